"""From one population's rows to a mixture of scenarios, one for each distinct weight.

A row's weight is the share of the futures that use it. With the weights 0.3 and 1, one scenario
is estimated from every row and has the probability 0.3. The other is estimated from the rows of
weight 1 and has the probability 0.7.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.exposure.shared_exposure import HOW_TO_ADD_CAUSES
from mortglm.forecast.projector import common_step
from mortglm.samples.counts import deaths_and_person_years
from mortglm.samples.periods import period_length
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole
from mortglm.surfaces.checks import age_widths
from mortglm.tables.grid import is_default_index
from mortglm.trend.method import History, Scenario, estimate_scenario, long_term_shape, min_periods

LongTerm: TypeAlias = float | pd.Series | pd.DataFrame | Mapping | str  # the user's long_term=

_MAX_SCENARIOS = 10
_MAX_IMPROVEMENT = 0.1  # a year: anything above must have been meant as a percentage
_MAX_OPEN_EXPECTANCY = 20.0  # years still to live at the start of an open age group


@dataclass(frozen=True, eq=False)
class ScenarioMixture:
    """The scenarios of one population, and the grid of ages and years that they share.

    Attributes
    ----------
    ages, widths, central_ages : array
        The age groups, and where their deaths are centred.
    years : array
        The years that have data. Every scenario starts in the first.
    period, period_is_stated : float, bool
        The years from one table to the next, and whether the data say that a row covers them.
    scenarios : list of Scenario
        The first uses every row.
    probabilities : array
        The share of the paths that follows each scenario.
    keeps_q : bool
        What the rates are, as in `model_schedule`.
    residual_variance : float
        The variance of the observed log rates around the smoothed ones.
    """

    ages: Array
    widths: Array
    central_ages: Array
    years: Array
    period: float
    period_is_stated: bool
    scenarios: list[Scenario]
    probabilities: Array
    keeps_q: bool
    residual_variance: float

    @classmethod
    def of(cls, sample: Sample, long_term: LongTerm) -> Self:
        widths_by_age = age_widths(sample)
        ages = integers_if_whole(widths_by_age.index)
        widths = widths_by_age.to_numpy()
        row_years = sample.numbers("year")
        years = integers_if_whole(np.unique(row_years))
        stated_period = period_length(sample)
        period = common_step(np.union1d(years, years[0] + (stated_period or 0)))

        # Each row's position in a table of evenly spaced years by ages.
        year_codes = np.rint((row_years - years[0]) / period).astype(int)
        age_codes = np.searchsorted(ages, sample.numbers("age"))
        _require_one_population(sample, year_codes * len(ages) + age_codes)

        deaths, exposure = deaths_and_person_years(sample)
        is_last_age = age_codes == len(ages) - 1
        last_deaths, last_exposure = np.array([deaths, exposure])[:, is_last_age].sum(axis=1)
        central_ages = _central_ages(ages, widths, last_deaths, last_exposure)
        long_term_by_age = _read_long_term(long_term, ages, central_ages)

        weights = sample.numbers("weights", 1.0)
        thresholds = _distinct_weights(sample, weights)
        scenarios = []
        for threshold in thresholds:
            is_used = weights >= threshold
            cells = (year_codes[is_used], age_codes[is_used])
            _require_enough_years(row_years[is_used], period)
            _require_every_age(ages, ages[age_codes[is_used]], threshold)
            history = History(
                ages=central_ages,
                period=period,
                deaths=_as_table(deaths[is_used], cells, len(ages)),
                exposure=_as_table(exposure[is_used], cells, len(ages)),
                starts_at_birth=ages[0] == 0,
            )
            scenarios.append(estimate_scenario(history, long_term_by_age))

        smoothed_log_rates = scenarios[0].past_log_rates[year_codes, age_codes]
        return cls(
            ages=ages,
            widths=widths,
            central_ages=central_ages,
            years=years,
            period=period,
            period_is_stated=stated_period is not None,
            scenarios=scenarios,
            probabilities=np.diff(thresholds, prepend=0),
            keeps_q=sample.family.counts_lives,
            residual_variance=_residual_variance(deaths, exposure, smoothed_log_rates),
        )

    # The means of the scenarios' estimates, weighted by their probabilities.

    @property
    def jump_off(self) -> Array:
        return self.probabilities @ np.array([s.jump_off for s in self.scenarios])

    @property
    def recent_improvement(self) -> Array:
        return self.probabilities @ np.array([s.recent_improvement for s in self.scenarios])

    @property
    def long_term_improvement(self) -> Array:
        return self.probabilities @ np.array([s.long_term_improvement for s in self.scenarios])

    @property
    def scale(self) -> float:
        return float(self.probabilities @ np.array([s.scale for s in self.scenarios]))


def _as_table(values: Array, cells: tuple[Array, Array], n_ages: int) -> Array:
    """Arrange the rows' values as years by ages, up to their last year, with zeros elsewhere."""
    year_codes, age_codes = cells
    table = np.zeros((year_codes.max() + 1, n_ages))
    table[year_codes, age_codes] = values
    return table


def _residual_variance(deaths: Array, exposure: Array, log_rates: Array) -> float:
    has_deaths = deaths > 0
    residuals = np.log(deaths[has_deaths] / exposure[has_deaths]) - log_rates[has_deaths]
    return np.mean(residuals**2)


def _require_one_population(sample: Sample, cell_codes: Array) -> None:
    sample.check_rows(
        pd.Index(cell_codes).duplicated(),
        "age",
        "repeats within a year",
        'ConvergingTrend takes one population at a time: name their columns, as in population="sex"'
        ", select one, or add up their deaths and exposures by year and age. If the rows are "
        f"causes of death, {HOW_TO_ADD_CAUSES}.",
    )


def _distinct_weights(sample: Sample, weights: Array) -> Array:
    """Check the weights, and return their distinct values, ascending to 1."""
    meaning = "Here a weight is the share of the futures that use the row, from 0 to 1."
    sample.check_rows(weights > 1, "weights", "is above 1", meaning)
    values = np.union1d(weights, 1.0)
    if len(values) > _MAX_SCENARIOS:
        raise ValueError(
            f"weights has {len(values)} different values, and at most {_MAX_SCENARIOS} are taken. "
            f"{meaning} Give 1 to ordinary years, and 0 or 0.5 to those of a shock."
        )
    return values


def _require_enough_years(row_years: Array, period: float) -> None:
    n_periods = len(np.unique(row_years))
    n_needed = min_periods(period)
    if n_periods < n_needed:
        unit = "years" if period == 1 else f"periods of {msg.label(period)} years"
        raise ValueError(
            f"Too few years: ConvergingTrend measures its own past errors, which takes {n_needed} "
            f"{unit} of full weight, and there are {n_periods}. With a shorter history, fit "
            "mg.RelativeHazard to the forecast of a larger population."
        )


def _require_every_age(ages: Array, row_ages: Array, min_weight: float) -> None:
    missing_ages = np.setdiff1d(ages, row_ages)
    if len(missing_ages) > 0:
        of_weight = " of weight 1" if min_weight == 1 else ""
        raise ValueError(f"Age {msg.listing(missing_ages)} has no row{of_weight}. Leave it out.")


def _central_ages(ages: Array, widths: Array, last_deaths: float, last_exposure: float) -> Array:
    """Return each group's middle in completed years; an open one's is its mean age at death.

    `last_deaths` and `last_exposure` are the totals of the last age group.
    """
    open_expectancy = min(last_exposure / max(last_deaths, 0.5), _MAX_OPEN_EXPECTANCY)
    return ages + np.where(np.isinf(widths), open_expectancy, widths / 2) - 0.5


def _read_long_term(long_term: LongTerm, ages: Array, central_ages: Array) -> Array | None:
    """Return the long-term improvement by age, or None for the population's own."""
    if isinstance(long_term, str) and long_term == "history":
        return None
    if isinstance(long_term, Mapping):
        long_term = pd.Series(long_term).rename_axis("age")

    if isinstance(long_term, pd.Series) and len(long_term) > 0:
        return _interpolate_long_term(long_term, ages)
    if isinstance(long_term, Real) and not isinstance(long_term, bool):
        value = np.array([long_term], dtype=float)
        _check_improvements(value)
        return value * long_term_shape(central_ages)
    raise ValueError(
        f'long_term must be a number, a Series by age or "history", not {long_term!r}.'
    )


def _interpolate_long_term(long_term: pd.Series, ages: Array) -> Array:
    knots = pd.to_numeric(long_term.index, errors="coerce")
    values = pd.to_numeric(long_term.to_numpy(), errors="coerce")
    is_age = (knots >= 0) & (knots <= msg.MAX_LIFESPAN)
    if knots.has_duplicates or not is_age.all():
        raise ValueError(f"long_term must be labelled by ages, not {msg.listing(long_term.index)}.")
    if is_default_index(long_term.index) and 0 < knots[-1] < ages[-1]:
        raise ValueError(
            f"long_term is labelled 0 to {len(long_term) - 1}, as pandas numbers rows, but the "
            f"ages run to {msg.label(ages[-1])}. Index it by age, as in pd.Series(values, "
            'ages), or confirm its labels with rename_axis("age").'
        )

    order = np.argsort(knots)
    interpolated = np.interp(ages, knots[order], values[order])
    _check_improvements(values)
    return interpolated


def _check_improvements(values: Array) -> None:
    is_valid = np.abs(values) < _MAX_IMPROVEMENT
    if not is_valid.all():
        raise ValueError(
            f"long_term is a yearly fall, such as 0.015 for 1.5 %, and must lie between "
            f"-{_MAX_IMPROVEMENT} and {_MAX_IMPROVEMENT}; not {msg.listing(values[~is_valid])}."
        )
