"""Estimators that solve an estimating equation. The model's `loglike` stays that of the deaths."""

from typing import ClassVar, cast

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


class EstimatingEquation(Estimator):
    """The base class of estimators by an estimating equation. They estimate no dispersion."""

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


class MEstimator(EstimatingEquation):
    """Maximises a function of the expected deaths other than their likelihood.

    Its covariance is a sandwich, with the variances of the scores that the model implies.
    """

    criterion_type: ClassVar[type[criteria.Criterion]]

    def check(self, sample: Sample) -> None:
        if not self.has_exposure:
            raise ValueError(f'estimator={self.name!r} needs deaths and exposure="<column>".')
        super().check(sample)

    def criterion(self, deaths: DeathFamily) -> criteria.Criterion:
        return self.criterion_type.of(deaths)

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        criterion = cast(criteria.Criterion, likelihood.family)
        _, score_variances = criterion.score_moments(point.rates.log_rate)
        bread = inverse_information(point, constraints, expected=True)
        return Sensitivity(bread, point.rates.jacobian(), score_variances)

    def describe(self) -> list[str]:
        return [
            f"Fitted {self.description}, with that estimator's own standard errors. The likelihood "
            "and AIC are those of the deaths, short of their maximum."
        ]


class EqualTotals(MEstimator):
    """Makes the total of the expected deaths equal that of the observed, within each term."""

    criterion_type = criteria.Ratio
    description = "by equating expected to observed deaths"


class MinimumChiSquare(MEstimator):
    """Minimises Pearson's statistic. Its scores do not have mean 0, so it is biased."""

    criterion_type = criteria.ChiSquare
    description = "by minimum chi-square"

    def warnings(self, fit: Fit) -> list[WarningRecord]:
        """Warn if the first-order bias of some parameter is large beside its standard error."""
        point, sensitivity = fit.linearised()
        score_means, _ = self.criterion(fit.sample.deaths).score_moments(point.rates.log_rate)
        score_means = fit.covariance.scale * score_means
        bias = fit.coordinates.to_reported(sensitivity.bread @ (score_means @ sensitivity.design))
        relative_bias = np.abs(bias) / np.where(fit.bse > 0, fit.bse, np.inf)
        is_biased = relative_bias.max() > _TOLERABLE_BIAS
        if not fit.converged or not is_biased:
            return super().warnings(fit)
        text = (
            "Minimum chi-square overstates mortality, by about half a death in each row. Here "
            f"that moves {fit.names[relative_bias.argmax()]} by about {relative_bias.max():.1f} "
            "standard errors, which its interval ignores."
        )
        return [WarningRecord(text, kind="biased", remedy='Pool rows, or use estimator="mle".')]


class FromLifetimes(MEstimator):
    """Least squares on the log of each life's cumulative hazard at its death."""

    criterion_type = criteria.Lifetimes
    description = "by least squares on the log cumulative hazard of each life"

    def require_refits(self, what: str) -> None:
        # Resampling the deaths cannot change this estimate.
        raise ValueError(
            f'{what} is not available for lifetimes. For a check, fit with cov_type="HC1".'
        )
