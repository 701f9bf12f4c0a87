"""Estimators that solve an estimating equation, while `loglike` stays that of the deaths."""

from typing import Any, ClassVar

import numpy as np

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine import criteria
from mortglm.engine.families import DeathFamily
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample

_TOLERABLE_BIAS = 0.5  # in standard errors; a 95 % interval then still covers 92 %


class Equation(Estimator):
    """An estimator that uses the deaths where there are any, and knows no dispersion."""

    maximises_loglike = False

    @property
    def by_likelihood(self) -> bool:
        return self.has_exposure

    def check(self, sample: Sample) -> None:
        if sample.family.extra_names or self.sigma is not None:
            raise ValueError(
                f'estimator={self.name!r} takes neither family="negbin" nor sigma=. To allow for '
                'overdispersion, pass scale="X2" to fit().'
            )


class ByCriterion(Equation):
    """Maximises another criterion of the expected deaths. Its covariance is a sandwich."""

    kind: ClassVar[type[criteria.Criterion]]

    def check(self, sample: Sample) -> None:
        if not self.has_exposure:
            raise ValueError(f'estimator={self.name!r} needs deaths and exposure="<column>".')
        super().check(sample)

    def criterion(self, deaths: DeathFamily) -> criteria.Criterion:
        return self.kind.of(deaths)

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        criterion: Any = likelihood.family
        variance = criterion.score_moments(point.rates.log_rate)[1]
        bread = inverse_information(point, held, expected=True)
        return Sensitivity(bread, point.rates.jacobian(), variance)

    def describe(self) -> list[str]:
        return [
            f"Fitted {self.description}, with that estimator's own standard errors. The likelihood and "
            "AIC are those of the deaths, short of their maximum."
        ]


class EqualTotals(ByCriterion):
    kind = criteria.Ratio
    description = "by equating expected to observed deaths"


class MinimumChiSquare(ByCriterion):
    kind = criteria.ChiSquare
    description = "by minimum chi-square"

    def warnings(self, fit: Fit) -> list[WarningRecord]:
        point, (bread, design, _) = fit.linearised()
        moments = self.criterion(fit.sample.deaths).score_moments(point.rates.log_rate)
        centre = fit.covariance.scale * moments[0]
        bias = fit.coordinates.to_reported(bread @ (centre @ design))
        size = np.abs(bias) / np.where(fit.bse > 0, fit.bse, np.inf)
        if not (fit.converged and size.max() > _TOLERABLE_BIAS):
            return super().warnings(fit)
        text = (
            "Minimum chi-square overstates mortality, by about half a death in each row. Here "
            f"that moves {fit.names[size.argmax()]} by about {size.max():.1f} standard errors, "
            "which its interval ignores."
        )
        return [WarningRecord(text, kind="biased", remedy='Pool rows, or use estimator="mle".')]


class FromLifetimes(ByCriterion):
    kind = criteria.Lifetimes
    description = "by least squares on the log cumulative hazard of each life"

    def require_refits(self, what: str) -> None:
        # Resampling deaths cannot move this estimate.
        raise ValueError(
            f'{what} is not available for lifetimes. For a check, fit with cov_type="HC1".'
        )
