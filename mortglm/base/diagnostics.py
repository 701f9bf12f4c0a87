"""The diagnostics and effects of statsmodels' GLM results, for every model with a likelihood."""

from functools import cached_property

from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.fitting.statistics import Statistics
from mortglm.inference.influence import RowInfluence
from mortglm.inference.marginal_effects import AtExog, MarginalEffects, marginal_effects
from mortglm.inference.null_model import null_statistics, pseudo_rsquared


class DiagnosticsMixin:
    """Marginal effects, influence, and the comparison with a null model."""

    _fit: Fit

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: AtExog = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        r"""Return the effect of each column of the formula's design on the death rate.

        .. math:: \frac{\sum_i w_i \, \partial y_i / \partial x_{ij}}{\sum_i w_i}

        Here y is the rate, or under the binomial family the probability of death, and w is
        ``weights=`` or ``amounts=``. The exposure plays no part. A life has its hazard at exit.
        Smooths, shapes, a standard and a surface's terms stay as they are in each row.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The mean of the rows' effects; the effect with every column at its mean, its median or
            zero; or each row's effect, without standard errors.
        method : {"dydx", "eydx", "dyex", "eyex"}
            An "e" puts y or x on the log scale.
        atexog : dict or array, optional
            Values for some columns, by name or by position in ``model.exog``; or rows like its own.
        dummy, count : bool
            Take a column of 0 and 1 from 0 to 1, and any other of whole numbers from x - 1 to
            x + 1 (halved), in place of the derivative.

        Warns
        -----
        DataWarning
            If a variable is in several columns, as under ``age * sex``. Each effect then holds the
            other columns fixed, as in statsmodels, and ``estimate`` gives that of the variable.
        """
        return marginal_effects(self._fit, at, method, atexog, dummy, count)

    def get_influence(self, observed: bool = True) -> RowInfluence:
        """Return each row's leverage, studentised residual, Cook's distance and dfbetas.

        `observed` weights each row by the observed information on its log rate, and not by the
        expected. The two differ only under the binomial and negative binomial families.
        """
        return RowInfluence(self._fit, observed)

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Return each row's leverage, as in `get_influence`."""
        return self.get_influence(observed).hat_matrix_diag

    @property
    def llnull(self) -> float:
        """The log-likelihood of one rate for all rows, or of one multiple of the standard.

        A negative binomial keeps this fit's dispersion.
        """
        return float(self._null_statistics.llf)

    @property
    def null_deviance(self) -> float:
        """The deviance of the model of `llnull`."""
        return float(self._null_statistics.deviance)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        r"""Return Cox and Snell's ("cs") or McFadden's ("mcf") pseudo R-squared.

        .. math:: R^2_\text{cs} = 1 - e^{2 (\ell_0 - \ell) / n}, \qquad
            R^2_\text{mcf} = 1 - \ell / \ell_0

        Here :math:`\ell_0` is `llnull`, and n is that of ``bic``. Under least squares the first is
        the ordinary R-squared.
        """
        return pseudo_rsquared(self._fit, self.llnull, kind)

    @cached_property
    def _null_statistics(self) -> Statistics:
        return null_statistics(self._fit).without_data()
