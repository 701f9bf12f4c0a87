"""The model of Lee and Carter (1992), by least squares or by likelihood."""

from collections.abc import Collection
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from mortglm._keywords import forwards_keywords
from mortglm._messages import require_choice, require_count, warn
from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import solve
from mortglm.fitting.statistics import Statistics
from mortglm.samples.sample import Sample
from mortglm.surfaces.model import Surface
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.second_stage import SecondStage
from mortglm.surfaces.terms import require_few_bilinear_terms


class LeeCarterResults(SurfaceResults):
    """A fitted Lee-Carter model, with the Series ``alpha``, ``beta`` and ``kappa``."""

    alpha: pd.Series
    # With several bilinear terms, these two have a column for each.
    beta: pd.Series | pd.DataFrame
    kappa: pd.Series | pd.DataFrame

    @cached_property
    def explained_variance(self) -> float:
        """The share of the variation around each age's mean that the rest of the model explains.

        For the classical fit it is the leading squared singular values over their total, before
        any `adjust`. Under likelihood it is the share of the deviance.
        """
        fit = self._fit
        is_adjusted = not fit.estimator.maximises_loglike
        params = solve(fit.likelihood).params if is_adjusted else fit.working_params
        deviance = self._deviance(fit.likelihood, params)

        alpha_only = fit.structure.submodel_predictor(fit.sample, ["alpha"], with_covariates=False)
        null_likelihood = Likelihood(alpha_only, fit.likelihood.family)
        null_deviance = self._deviance(null_likelihood, solve(null_likelihood).params)
        return float(1 - deviance / null_deviance)

    def remove_data(self) -> None:
        """Drop the fitted rows, keeping what summaries, tests and predictions need."""
        _ = self.explained_variance  # it needs the rows, so it is cached now
        super().remove_data()

    def _deviance(self, likelihood: Likelihood, params: Array) -> float:
        """Return the deviance at these parameters, with the fit's own dispersion if it has one."""
        log_rate = likelihood.at(params).rates.log_rate
        return Statistics(likelihood.family, log_rate, self._fit.point.extra, 0).deviance

    def _summary_notes(self) -> list[str]:
        if self._fit.estimator.by_likelihood:
            return []
        return [f"It explains {self.explained_variance:.2%} of the variance around alpha."]


class LeeCarter(Surface[LeeCarterResults]):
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

    @forwards_keywords(Surface.__init__, without=["predictor", "restrict"])
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        alpha: str | None = None,
        beta: str | None = None,
        kappa: str | None = None,
        terms: int = 1,
        adjust: str | None = None,
        **options: Any,
    ) -> None:
        require_few_bilinear_terms(require_count("terms", terms))
        require_choice("adjust", adjust, (None, "deaths", "expectancy"))
        self.adjust = adjust
        if adjust is not None:
            self._estimators = dict.fromkeys(self._estimators, partial(SecondStage, target=adjust))

        suffixes = [""] if terms == 1 else [str(number + 1) for number in range(terms)]
        predictor = "alpha[age]"
        formulas = {"alpha": alpha}
        for suffix in suffixes:
            predictor += f" + beta{suffix}[age] * kappa{suffix}[year]"
            formulas[f"beta{suffix}"] = beta
            formulas[f"kappa{suffix}"] = kappa
        restrict = {name: formula for name, formula in formulas.items() if formula is not None}
        self._zero_moments = {f"kappa{suffix}": 1 for suffix in suffixes}
        super().__init__(endog, exog, predictor=predictor, restrict=restrict, **options)

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: pd.DataFrame,
            subset: Any = None,
            *,
            alpha: str | None = None,
            beta: str | None = None,
            kappa: str | None = None,
            terms: int = 1,
            adjust: str | None = None,
            exposure: str | ArrayLike | None = None,
            offset: str | ArrayLike | None = None,
            family: str = "poisson",
            estimator: str | None = None,
            weights: str | ArrayLike | None = None,
            clip_cohorts: int = 0,
            age: str | ArrayLike = "age",
            year: str | ArrayLike = "year",
            width: str | ArrayLike | None = "width",
            population: str | ArrayLike | None = None,
            missing: str | None = None,
            confirm: str | Collection[str] | None = None,
            open_group: str | None = None,
            eval_env: Any = None,
            **options: Any,
        ) -> Self:
            """Build the model from a patsy formula and a long frame. See `LeeCarter`."""


class LeeCarterPoisson(LeeCarter):
    r"""Lee-Carter with Poisson deaths (Brouhns, Denuit and Vermunt 2002).

    .. math:: D_{xt} \sim \operatorname{Poisson}(E_{xt} m_{xt}), \qquad
              \log m_{xt} = X b + \alpha_x + \beta_x \kappa_t

    This is `LeeCarter` with its default family, and takes the same arguments. Another family
    contradicts the name, and is fitted with a warning.
    """

    def _select_rows(self, sample: Sample) -> Sample:
        if self.family != "poisson":
            warn(
                f"This LeeCarterPoisson has family={self.family!r}, so its deaths are not "
                "Poisson. Use mg.LeeCarter, which is the same model for any family."
            )
        return super()._select_rows(sample)
