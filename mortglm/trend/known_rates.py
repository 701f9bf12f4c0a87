"""A trend's central rates as a `Fit` without parameters.

Predictions, residuals and ratios of actual to expected deaths need only each row's rate. In this
form, the code that computes them for every other model serves the trend too. Such a fit takes its
rates as known, so its likelihood and its covariance must never reach a user.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.factors import KnownInverse
from mortglm.engine.families import Family
from mortglm.engine.information import DenseInformation
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.covariance import Covariance, CovarianceOptions
from mortglm.fitting.estimators import choose_estimator, standard_estimators
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.specification import Specification
from mortglm.fitting.structure import Structure
from mortglm.samples.columns import as_numbers
from mortglm.samples.fitted_ages import FittedAges
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.trend.populations import TrendPopulations
from mortglm.trend.projector import TrendProjector

# Takes the position of a population and a year, and returns the projection that reaches that year.
ProjectorUpTo = Callable[[int, float], TrendProjector]


class LocatedRows(NamedTuple):
    """The positions of one population's rows in a frame, and in the grid of its projection."""

    rows: Array
    projector: TrendProjector
    age: Array
    year: Array


@dataclass(eq=False)
class _KnownRates(Rates):
    """Log rates whose Jacobian has no columns."""

    log_rate: Array

    def gradient(self, score: Array) -> Array:
        return np.empty(0)

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        return DenseInformation(np.empty((0, 0)))

    def jacobian(self) -> Array:
        return np.empty((len(self.log_rate), 0))

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self.jacobian()


class _KnownPredictor(Predictor):
    """A predictor without parameters."""

    def __init__(self, log_rate: Array) -> None:
        self.names = []
        self.basis = np.empty((0, 0))
        self.transform = TRANSFORMS["log"]
        self._log_rate = log_rate

    def at(self, params: Array) -> Rates:
        return _KnownRates(self._log_rate)

    def starts(self, family: Family) -> list[Array]:
        return [np.empty(0)]


class TrendStructure(Structure):
    """Looks up rows, by their population, age and year, on the trend's central path."""

    def __init__(
        self, sample: Sample, populations: TrendPopulations, projector_up_to: ProjectorUpTo
    ) -> None:
        self._populations = populations
        self._projector_up_to = projector_up_to
        self._age_column = sample.roles["age"]
        self._year_column = sample.roles["year"]
        self.designs = []
        self.variables = [self._age_column, self._year_column, *populations.columns]
        self.terms = {}
        self.equation = []
        self.fitted_ages = FittedAges(sample, self.variables, "levels")
        predictor = self.predictor_on(sample.frame, sample.deaths.width)
        super().__init__(sample, np.empty((len(sample), 0)), predictor)

    def predictor_on(self, frame: pd.DataFrame, width: Array) -> Predictor:
        log_rates = np.empty(len(frame))
        years = as_numbers(frame[self._year_column])
        for rows, projector, age, year in self.locate(frame):
            projector.warn_of_gaps(year)
            projector.warn_if_inside_periods(years[rows])
            log_rates[rows] = np.log(projector.central().rates(age, year)[0])
        return _KnownPredictor(log_rates)

    def default_width(self, frame: pd.DataFrame) -> Array:
        return self.fitted_ages.width_at(as_numbers(frame[self._age_column]))

    def locate(self, frame: pd.DataFrame) -> list[LocatedRows]:
        """Return each population's rows, with a projection that covers them."""
        years = as_numbers(frame[self._year_column])
        if not np.isfinite(years).all():
            where = msg.rows(frame.index[~np.isfinite(years)])
            raise ValueError(f"Column {self._year_column!r} holds no year in {where}.")
        ages = as_numbers(frame[self._age_column])
        populations = self._populations.positions(frame)

        located = []
        for population in np.unique(populations):
            rows = np.flatnonzero(populations == population)
            projector = self._projector_up_to(population, years[rows].max())
            age = self._age_positions(ages[rows], projector.ages)
            year = projector.year_position(years[rows], "A prediction")
            located.append(LocatedRows(rows, projector, age, year))
        return located

    @staticmethod
    def _age_positions(ages: Array, starts: Array) -> Array:
        positions = np.minimum(np.searchsorted(starts, ages - AGE_TOLERANCE), len(starts) - 1)
        is_fitted = np.abs(starts[positions] - ages) <= AGE_TOLERANCE
        if not is_fitted.all():
            raise ValueError(
                f"No fitted age group starts at age {msg.listing(np.unique(ages[~is_fitted]))}, "
                f"and the trend has rates only for its own: {msg.listing(starts, 3)}, up to "
                f"{msg.label(starts[-1])}. For older ages, use life_table(year=...)."
            )
        return positions


class _KnownRatesFit(Fit[TrendStructure]):
    """A fit that has no information matrix to invert."""

    @cached_property
    def covariance(self) -> Covariance:
        """An empty matrix, with the scale of the residuals: 1, unless there are rates alone."""
        scale = self.statistics.scale(self.options.scale_for(self.likelihood.family))
        factor = KnownInverse(np.empty((0, 0)))
        return Covariance(float(scale), factor, self.coordinates, np.empty(0, dtype=bool))


def fit_with_known_rates(
    sample: Sample, name: str, populations: TrendPopulations, projector_up_to: ProjectorUpTo
) -> Fit[TrendStructure]:
    """Return the fit of these rows. As on a surface, rates alone have residuals in their logs."""
    # A trend's weight is a share of the futures, so it must not multiply a row's deaths.
    roles = {role: column for role, column in sample.roles.items() if role != "weights"}
    sample = replace(sample, roles=roles)
    sample = sample.with_larger_samples(sample, sample)

    structure = TrendStructure(sample, populations, projector_up_to)
    estimators = standard_estimators("mle", "ols")
    estimator = choose_estimator(estimators, None, sample, structure.transform)
    spec = Specification.of(sample, structure, estimator, name, {})
    estimate = Estimate(params=np.empty(0), method="none", iterations=0, failure=None)
    return _KnownRatesFit(spec, estimate, None, CovarianceOptions())
