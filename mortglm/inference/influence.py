"""How much each row moves a fit: leverage, and the one-step effects of leaving the row out.

See Pregibon (1981). The names are those of statsmodels' ``GLMInfluence``, which cannot serve here:
it inverts the raw Hessian, which is singular for a surface and leaves out a smooth's penalty.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.criteria import mean_derivatives
from mortglm.engine.likelihood import Point
from mortglm.fitting.covariance import EXACT_FIT, leverage
from mortglm.fitting.fit import Fit
from mortglm.plots.influence import plot_by_row, plot_influence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 10  # of the points of a plot


class RowInfluence:
    r"""The influence of each fitted row, in arrays with the names that statsmodels gives them.

    With the Jacobian :math:`J` of the log rates, each row's information :math:`w_i` on its log
    rate and any penalty :math:`P`, the leverage and Cook's distance are

    .. math:: h_i = w_i J_i (J' W J + P)^{-1} J_i', \qquad D_i = \frac{r_i^2 h_i}{k (1 - h_i)},

    for the studentised residual :math:`r_i` and :math:`k = \sum h_i` parameters. The penalties,
    a negative binomial dispersion and any estimate on its bound are held as they are. A row with a
    leverage of 1 alone determines some parameter, so its other measures are NaN.

    Attributes
    ----------
    hat_matrix_diag : array
        The leverages.
    resid : array
        The Pearson residuals over the root of ``scale``.
    """

    hat_matrix_diag: Array
    resid: Array

    def __init__(self, fit: Fit, observed: bool) -> None:
        _require_independent_maximum(fit)
        self._fit = fit
        self._point = _with_observed_weights(fit) if observed else fit.point
        self._n_rate_params = len(fit.likelihood.predictor.names)
        self._constraints = fit._active_constraints  # noqa: SLF001
        self.hat_matrix_diag = leverage(self._point, self._constraints)
        self.resid = fit.residuals("pearson") / np.sqrt(fit.covariance.scale)
        residual_share = 1 - self.hat_matrix_diag
        self._residual_share = np.where(residual_share < EXACT_FIT, np.nan, residual_share)

    @property
    def resid_studentized(self) -> Array:
        """`resid` over the root of one less the leverage."""
        return self.resid / np.sqrt(self._residual_share)

    @property
    def resid_studentized_external(self) -> Array:
        """The same, but with any estimated ``scale`` taken from the other rows."""
        fit = self._fit
        residuals = self.resid_studentized
        if not isinstance(fit.options.scale_for(fit.likelihood.family), str):
            return residuals
        with np.errstate(all="ignore"):
            return residuals * np.sqrt((fit.df_resid - 1) / (fit.df_resid - residuals**2))

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        """Cook's distances, and the share of the F distribution that lies above each."""
        fit = self._fit
        if fit.sample.has_one_rate_per_row:
            n_params = self.hat_matrix_diag.sum()
            squares = self.resid_studentized**2 * self.hat_matrix_diag / self._residual_share
        else:
            n_params = fit.n_params
            scores = self._point.gradient_by_row()
            squares = (scores * self._working_changes).sum(axis=1)
            squares /= self._residual_share * fit.covariance.scale
        distances = squares / n_params
        return distances, stats.f.sf(distances, n_params, fit.df_resid)

    @cached_property
    def d_params(self) -> Array:
        """The estimates less those without each row: rows by parameters, without a dispersion."""
        return self._parameter_changes(np.arange(self._n_rate_params))

    @property
    def params_one(self) -> Array:
        """The estimates without each row, by one step from the full fit."""
        return self._fit.params[: self._n_rate_params] - self.d_params

    @property
    def dfbetas(self) -> Array:
        """`d_params` over the fit's standard errors."""
        return self.d_params / self._standard_errors[: self._n_rate_params]

    @property
    def d_fittedvalues(self) -> Array:
        """Each row's fitted value, less that of the fit without the row."""
        deaths = self._fit.sample.deaths
        _, derivative, _ = mean_derivatives(deaths, self._point.rates.log_rate)
        return derivative * self._log_rate_changes

    @property
    def d_fittedvalues_scaled(self) -> Array:
        """`d_fittedvalues` over the standard errors of the fitted values."""
        variances = self._fit.covariance.variances_of(self._point.rates.sparse_jacobian())
        return self._log_rate_changes / np.sqrt(np.where(variances > 0, variances, np.nan))

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures, labelled like the fitted rows.

        The columns are ``dfb_<name>`` for each parameter but the coefficients of smooths, then
        ``cooks_d``, ``standard_resid``, ``hat_diag`` and ``dffits_internal``.
        """
        fit = self._fit
        positions = np.flatnonzero(~is_penalised(fit)[: self._n_rate_params])
        dfbetas = self._parameter_changes(positions) / self._standard_errors[positions]
        measures = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.d_fittedvalues_scaled,
        }
        names = [f"dfb_{fit.names[position]}" for position in positions]
        values = np.column_stack([dfbetas, *measures.values()])
        return pd.DataFrame(values, fit.sample.frame.index, [*names, *measures])

    def plot_influence(
        self,
        external: bool | None = None,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Figure":
        """Plot studentised residuals against leverage, with areas that show the influence.

        Parameters
        ----------
        external : bool, optional
            Whether to draw `resid_studentized_external`.
        alpha : float
            Rows are labelled if their residual is significant at this level, or their leverage is
            over twice the mean; but only the ten most influential of them.
        criterion : {"cooks", "dffits"}
            What the areas show.
        size, plot_alpha : float
            The width of the largest marker in points, and the markers' opacity.
        ax : Axes, optional
        **kwargs
            For Matplotlib's ``scatter``.
        """
        msg.require_level(alpha)
        if criterion.lower().startswith("coo"):
            influence = self.cooks_distance[0]
        else:
            msg.require_choice("criterion", criterion.lower(), ("cooks", "dffits"))
            influence = np.abs(self.d_fittedvalues_scaled)

        residuals = self.resid_studentized_external if external else self.resid_studentized
        is_outlier = np.abs(residuals) > stats.t.isf(alpha / 2, self._fit.df_resid)
        has_high_leverage = self.hat_matrix_diag > 2 * self.hat_matrix_diag.mean()
        notable = _largest(np.where(is_outlier | has_high_leverage, influence, np.nan))
        points = pd.DataFrame(
            {"leverage": self.hat_matrix_diag, "residual": residuals, "influence": influence}
        )
        style = {"alpha": plot_alpha, **kwargs}
        return plot_influence(points, self._labels(notable), size, style, ax=ax)

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | str | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
        idx: int | str | None = None,
        **kwds: Any,
    ) -> "Figure":
        """Plot one measure against the rows' positions.

        Parameters
        ----------
        y_var : str
            "cooks", "leverage", "resid_studentized", "dfbeta", or another attribute with a value
            for each row.
        threshold : float or "all", optional
            Label the rows whose absolute value exceeds this. By default, the ten largest.
        title : str, optional
        ax : Axes, optional
        idx : int or str, optional
            For "dfbeta", the parameter's position or name.
        **kwds
            For Matplotlib's ``scatter``.
        """
        values = self._measure(y_var, idx)
        if threshold is None:
            notable = _largest(values.abs().to_numpy())
        else:
            notable = np.flatnonzero(values.abs() > (-1 if threshold == "all" else threshold))
        return plot_by_row(values, self._labels(notable), title, kwds, ax=ax)

    def __repr__(self) -> str:
        return f"<Influence of {len(self.resid)} rows; see summary_frame() and plot_influence()>"

    def _measure(self, name: str, parameter: int | str | None) -> pd.Series:
        """Return what `plot_index` draws, named as its axis is to be."""
        if name.startswith("cook"):
            return pd.Series(self.cooks_distance[0], name="Cook's distance")
        if name.startswith(("hat", "lever")):
            return pd.Series(self.hat_matrix_diag, name="leverage")
        if name.startswith("resid_stu") and not name.endswith("external"):
            return pd.Series(self.resid_studentized, name="studentised residual")
        if name in ("dfbeta", "dfbetas"):
            names = self._fit.names[: self._n_rate_params]
            if isinstance(parameter, int | np.integer) and -len(names) <= parameter < len(names):
                parameter = names[parameter]
            msg.require_choice("idx", parameter, names)
            position = names.index(str(parameter))
            changes = self._parameter_changes(np.array([position]))[:, 0]
            return pd.Series(changes / self._standard_errors[position], name=f"dfbeta, {parameter}")

        others = ("resid", "resid_studentized_external", "d_fittedvalues", "d_fittedvalues_scaled")
        choices = ("cooks", "leverage", "resid_studentized", "dfbeta", *others)
        msg.require_choice("y_var", name, choices)
        return pd.Series(getattr(self, name), name=name)

    def _labels(self, positions: Sequence[int] | Array) -> dict[int, str]:
        index = self._fit.sample.frame.index
        return {int(position): msg.label(index[position]) for position in positions}

    @property
    def _standard_errors(self) -> Array:
        return np.where(self._fit.bse > 0, self._fit.bse, np.nan)

    @cached_property
    def _log_rate_changes(self) -> Array:
        """The change that each row causes in its own log rate."""
        if not self._fit.sample.has_one_rate_per_row:
            return (self._point.rates.jacobian() * self._working_changes).sum(axis=1)
        weights = self._point.derivatives.expected
        return self.hat_matrix_diag * self._score_factors / np.where(weights > 0, weights, np.nan)

    @cached_property
    def _score_factors(self) -> Array:
        """Each cell's score in its log rate, over one less its leverage."""
        root_weights = np.sqrt(self._point.derivatives.expected)
        return root_weights * self._fit.residuals("pearson") / self._residual_share

    @cached_property
    def _working_changes(self) -> Array:
        """For lives, the change that each causes in the working parameters."""
        scores = self._point.gradient_by_row()
        return self._solve(scores.T).T / self._residual_share[:, None]

    def _parameter_changes(self, positions: Array) -> Array:
        """Return some columns of `d_params`. All those of a large smooth may not fit in memory."""
        fit = self._fit
        selection = np.zeros((len(positions), len(fit.names)))
        selection[np.arange(len(positions)), positions] = 1
        combinations = fit.coordinates.gradient_to_working(selection).T
        if not fit.sample.has_one_rate_per_row:
            return self._working_changes @ combinations
        directions = self._solve(combinations)[: self._n_rate_params]
        return (self._point.rates.sparse_jacobian() @ directions) * self._score_factors[:, None]

    def _solve(self, columns: Array) -> Array:
        """Multiply by the inverse of the penalised information, under the fit's constraints."""
        information = self._point.information(expected=True)
        factor = information.factor(self._constraints)
        return factor.solve(columns) if factor.definite else np.full(columns.shape, np.nan)


def is_penalised(fit: Fit) -> Array:
    """Return the mask of the parameters that are coefficients of smooths, or random effects."""
    mask = np.zeros(len(fit.names), dtype=bool)
    if fit.spec.penalty is not None:
        for term in fit.spec.penalty.terms:
            mask[term.positions] = True
    return mask


def _require_independent_maximum(fit: Fit) -> None:
    fit.sample.require_data()
    estimator = fit.estimator
    if not estimator.maximises_loglike:
        raise ValueError(
            "A row's influence is measured by a step from the maximum of a likelihood, and "
            f"{estimator.label} is found {estimator.description}. Fit by maximum likelihood, or "
            "fit again without the rows in doubt."
        )
    if estimator.sigma is not None:
        raise ValueError(
            'Under estimator="gls" the rows are correlated, so none has a leverage of its own. '
            'Use estimator="wls", or fit again without the rows in doubt.'
        )


def _with_observed_weights(fit: Fit) -> Point:
    """Return the fit's point, with each row's observed information in place of the expected."""
    if fit.likelihood.family.covariance_from_expected:
        return fit.point
    point = copy.copy(fit.point)
    point.derivatives = point.derivatives._replace(expected=point.derivatives.observed)
    return point


def _largest(values: Array) -> Array:
    """Return the positions of the largest values that are not NaN."""
    return pd.Series(values).dropna().nlargest(_MOST_LABELS).index.to_numpy()
