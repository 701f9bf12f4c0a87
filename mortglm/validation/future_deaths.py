"""The deaths that a forecast or a simulation expects in other rows, and their errors by path."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._per_life import number_parts
from mortglm._typing import Array
from mortglm.forecast.around import simulations_around
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.projector import Projector
from mortglm.forecast.simulation import Simulation
from mortglm.inference.actual_to_expected import group_labels
from mortglm.inference.death_variance import reported_weights
from mortglm.relational.fitted_standard import standard_of_forecast
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.validation.formula_deaths import cut_into_periods, elasticity, rates_in_standard

Future: TypeAlias = Forecast | Simulation
Futures: TypeAlias = list[tuple[Array, Future]]  # each population's, with a mask of its rows

_N_PATHS = 4000  # chance then moves a limit by about 2 % of its distance from the centre
_YEARS_AT_ONCE = 10  # of all the paths, to bound the memory
_SMALLEST_SHARE = 1e-300  # so that a row which nobody reaches still has weights


class FutureCells:
    """Rows of one population, placed among the ages and years of its forecast or simulation."""

    def __init__(self, future: Future, sample: Sample) -> None:
        self._future = future
        self._sample = sample
        self._projector = projector_of(future)
        self._close = future._close  # noqa: SLF001
        self._central = self._projector.central()
        if "width" not in sample.roles and (finite_widths(self._projector.widths) != 1).any():
            raise ValueError("The baseline has age groups, so the data need a column 'width'.")
        # A part is one period of a row.
        self._row_of_part, years = cut_into_periods(sample, self._projector.period)
        self._year_of_part = self._projector.year_position(years, "A row of the data")

    def rates(self) -> Array:
        """Return each row's central rate. One that is no cell takes it from the closed tables."""
        sample = self._sample
        projector = self._projector
        projector.warn_of_gaps(self._year_of_part)
        projector.warn_if_inside_periods(sample.numbers("year"))

        ages = sample.numbers("age")
        age = np.maximum(np.searchsorted(projector.ages, ages + AGE_TOLERANCE) - 1, 0)
        year = self._year_of_part[np.searchsorted(self._row_of_part, np.arange(len(sample)))]
        rates = np.array(self._central.rates(age, year)[0])

        is_cell = np.isclose(ages, projector.ages[age], rtol=0, atol=AGE_TOLERANCE)
        if "width" in sample.roles:
            is_cell &= np.isclose(sample.deaths.width, projector.widths[age])
        is_cell &= np.bincount(self._row_of_part) == 1
        if not is_cell.all():
            standard = standard_of_forecast(self._central_forecast())
            rates[~is_cell] = rates_in_standard(standard, sample, ~is_cell)
        self._require_rates(np.isnan(rates))
        return rates

    def errors(self, simulation: Simulation, mean: Array, group: Array, n_groups: int) -> Array:
        """Return how far each path moves the weighted sum of `mean`, as paths by groups."""
        sample = self._sample
        projector = self._projector
        rates = sample.deaths.rate(mean)
        derivatives = reported_weights(sample) * mean * elasticity(sample, rates)
        entries = (derivatives, (group, np.arange(len(sample))))
        by_cell = sparse.csr_array(entries, shape=(n_groups, len(sample))) @ self._shares()

        errors = np.zeros((simulation.nsim, n_groups))
        age = np.unique(by_cell.indices // len(projector.years))[:, None]
        all_years = np.unique(self._year_of_part)
        for start in range(0, len(all_years), _YEARS_AT_ONCE):
            year = all_years[None, start : start + _YEARS_AT_ONCE]
            with msg.collect_warnings():  # `rates` gives these
                paths = simulation.rates(projector.ages[age[:, 0]], year=projector.years[year[0]])
            changes = paths.to_numpy() / self._central.rates(age, year).ravel() - 1
            cells = age * len(projector.years) + year
            errors += changes @ by_cell[:, cells.ravel()].T
        return errors

    def _shares(self) -> sparse.csr_array:
        """Return each cell's share of a row's deaths in the life table, as rows by cells.

        The cells are ages by years, flattened. The first and the last age group stand for those
        beyond them, whose rates are taken to err in the same proportion.
        """
        projector = self._projector
        rates = self._central.rates(*projector.cells(np.arange(len(projector.years))))[0].T
        hazards = rates * finite_widths(projector.widths)
        survivors = np.exp(hazards - np.cumsum(hazards, axis=1))
        deaths = np.maximum(-np.diff(survivors, append=0), _SMALLEST_SHARE)

        starts = self._sample.numbers("age")[self._row_of_part]
        ends = starts + self._sample.deaths.width[self._row_of_part]
        first = np.maximum(np.searchsorted(projector.ages, starts + AGE_TOLERANCE) - 1, 0)
        last = np.maximum(np.searchsorted(projector.ages, ends - AGE_TOLERANCE) - 1, first)
        part, younger_groups = number_parts(last - first + 1)
        age = first[part] + younger_groups
        year = self._year_of_part[part]

        row = self._row_of_part[part]
        shares = deaths[year, age] / np.bincount(row, deaths[year, age])[row]
        cell = age * len(projector.years) + year
        return sparse.csr_array((shares, (row, cell)), shape=(len(self._sample), deaths.size))

    def _central_forecast(self) -> Forecast:
        if isinstance(self._future, Forecast):
            return self._future
        with msg.collect_warnings():  # the simulation has given these
            return Forecast(self._projector, close=self._close, drift_uncertainty=True)

    def _require_rates(self, is_absent: Array) -> None:
        if is_absent.any():
            ages = self._projector.ages
            raise ValueError(
                f"The baseline has no rate for {msg.rows(self._sample.frame.index[is_absent])}. "
                f"Its age groups start at {msg.listing(ages, 3)}, up to {msg.label(ages[-1])}. "
                "Leave out the ages that it lacks, and pool narrower groups with mg.regroup_ages."
            )


def projector_of(future: Future) -> Projector:
    """Return the projector of a future, or of its first population."""
    return future._axis.projector(0)  # noqa: SLF001


def simulations_of(futures: list[Future], seed: int) -> list[Simulation]:
    """Return the populations' simulations, or draw one future around their forecasts."""
    forecasts = [future for future in futures if isinstance(future, Forecast)]
    if forecasts:
        return simulations_around(forecasts, _N_PATHS, seed)
    return [future for future in futures if isinstance(future, Simulation)]


def futures_of_rows(future: Future, sample: Sample, data: pd.DataFrame) -> Futures:
    """Return a mask of the rows of each population in `data`, with that population's future."""
    labels = future.labels
    if labels is None:
        return [(np.ones(len(sample), dtype=bool), future)]

    msg.require_columns(data, *labels.names)
    columns = pd.concat(group_labels(list(labels.names), sample, data), axis=1)
    of_rows = columns.set_index(list(labels.names)).index
    positions = labels.get_indexer(of_rows)
    if (positions < 0).any():
        raise ValueError(
            f"The baseline has no population {msg.listing(of_rows[positions < 0].unique())}, but "
            f"only {msg.listing(labels)}. Label the rows in the same way, or leave them out."
        )
    return [(positions == each, future[labels[each]]) for each in np.unique(positions)]
