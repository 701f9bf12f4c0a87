"""The Lee-Carter model."""

from functools import cached_property, partial
from typing import Any

from mortglm._keywords import passes_on
from mortglm._messages import require_choice, require_count, warn
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import solve
from mortglm.fitting.statistics import Statistics
from mortglm.samples.sample import Sample
from mortglm.surfaces.model import Surface
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.second_stage import SecondStage
from mortglm.surfaces.terms import require_few_products


class LeeCarterResults(SurfaceResults):
    """A fitted Lee-Carter model, with the Series ``alpha``, ``beta`` and ``kappa``."""

    @cached_property
    def explained_variance(self) -> float:
        """The share of the variation around each age's mean that the rest of the model explains.

        For the classical fit it is the leading squared singular values over their total, before
        any `adjust`. Under likelihood it is the share of the deviance.
        """
        fit, whole = self._fit, self._fit.likelihood
        params = fit.working if fit.estimator.maximises_loglike else solve(whole).params
        alpha = fit.structure.part(fit.sample, ["alpha"], covariates=False)
        levels = Likelihood(alpha, whole.family)
        left, total = (
            Statistics(whole.family, part.at(at).rates.log_rate, fit.point.extra, 0).deviance
            for part, at in [(whole, params), (levels, solve(levels).params)]
        )
        return float(1 - left / total)

    def remove_data(self) -> None:
        """Drop the fitted rows, keeping what summaries, tests and predictions need."""
        _ = self.explained_variance
        super().remove_data()

    def _summary_notes(self) -> list[str]:
        if self._fit.estimator.by_likelihood:
            return []
        return [f"It explains {self.explained_variance:.2%} of the variance around alpha."]


class LeeCarter(Surface):
    r"""The Lee-Carter model: each age follows one index of the period, at its own pace.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t,
              \qquad \sum_x \beta_x = 1, \quad \sum_t \kappa_t = 0

    Here eta is the log rate, or logit q under ``family="binomial"``. ``estimator="ols"``, the
    default for rates alone, is the classical fit by singular value decomposition.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    alpha, beta, kappa : str, optional
        A formula that confines the piece, such as ``beta="bs(age, df=10)"`` or ``kappa="year"``.
        It may hold a smooth term, as in ``beta="ps(age)"``; see `Smooth`.
    terms : int
        The number of bilinear terms. Several are named ``beta1``, ``kappa1``, ``beta2``, ...;
        they are orthogonal to each other, and in order of size.
    adjust : {"deaths", "expectancy"}, optional
        After least squares, refit each year's kappa so that the fit gives that year's total
        deaths, or its life expectancy at the first age. Standard errors cover both stages.
    **options
        ``exposure``, ``family``, ``estimator``, ``weights``, ``clip_cohorts`` and the other
        keywords of `Surface`.
    """

    _results_class = LeeCarterResults

    @passes_on(Surface.__init__, without=["predictor", "restrict"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        alpha: str | None = None,
        beta: str | None = None,
        kappa: str | None = None,
        terms: int = 1,
        adjust: str | None = None,
        **options: Any,
    ) -> None:
        require_few_products(require_count("terms", terms))
        numbers = [""] if terms == 1 else [str(number + 1) for number in range(terms)]
        products = " + ".join(f"beta{number}[age] * kappa{number}[year]" for number in numbers)
        formulas = {"alpha": alpha}
        for number in numbers:
            formulas |= {f"beta{number}": beta, f"kappa{number}": kappa}
        restrict = {name: formula for name, formula in formulas.items() if formula is not None}
        predictor = f"alpha[age] + {products}"
        require_choice("adjust", adjust, (None, "deaths", "expectancy"))
        self.adjust, self._zero_moments = adjust, {f"kappa{number}": 1 for number in numbers}
        if adjust is not None:
            self._estimators = dict.fromkeys(self._estimators, partial(SecondStage, target=adjust))
        super().__init__(endog, exog, predictor=predictor, restrict=restrict, **options)


class LeeCarterPoisson(LeeCarter):
    r"""Lee-Carter with Poisson deaths (Brouhns, Denuit and Vermunt 2002).

    .. math:: D_{xt} \sim \operatorname{Poisson}(E_{xt} m_{xt}), \qquad
              \log m_{xt} = X b + \alpha_x + \beta_x \kappa_t

    This is `LeeCarter` with its default family, and takes the same arguments. Another family
    belies the name, and is fitted with a warning.
    """

    def _select_rows(self, sample: Sample) -> Sample:
        if self.family != "poisson":
            warn(
                f"This LeeCarterPoisson has family={self.family!r}, so its deaths are not "
                "Poisson. Use mg.LeeCarter, which is the same model for any family."
            )
        return super()._select_rows(sample)
