"""The deaths that a forecast or a simulation expects in other rows, and their errors by path."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array
from mortglm.forecast.closing import closing_of
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.projector import Paths, Projector
from mortglm.forecast.simulation import Simulation
from mortglm.forecast.sources import BATCH_SIZE, SampledPaths
from mortglm.inference.death_variance import reported_weights
from mortglm.relational.fitted_standard import standard_of_forecast
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.validation.formula_deaths import cut_into_periods, elasticity, rates_in_standard

N_PATHS = 4000  # chance then moves a limit by about 2 % of its distance from the centre
_CELLS_AT_ONCE = 2000  # of a batch of paths, to bound the memory
_SMALLEST_SHARE = 1e-300  # so that a row which nobody reaches still has weights


class FutureCells:
    """Rows of one population, placed among the ages and years of its forecast or simulation."""

    def __init__(self, future: Forecast | Simulation, sample: Sample) -> None:
        self._future = future
        self._sample = sample
        self._projector = projector_of(future)
        self._central = self._projector.central()
        if "width" not in sample.roles and (finite_widths(self._projector.widths) != 1).any():
            raise ValueError("The baseline has age groups, so the data need a column 'width'.")
        # A part is one period of a row.
        self._row_of_part, years = cut_into_periods(sample, self._projector.period)
        self._year_of_part = self._projector.year_position(years, "The data")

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

    def errors(self, mean: Array, group: Array, n_groups: int, seed: int) -> Array:
        """Return how far each path moves the weighted sum of `mean`, as paths by groups."""
        sample = self._sample
        rates = sample.deaths.rate(mean)
        derivatives = reported_weights(sample) * mean * elasticity(sample, rates)
        entries = (derivatives, (group, np.arange(len(sample))))
        by_cell = sparse.csr_array(entries, shape=(n_groups, len(sample))) @ self._shares()

        cells = np.unique(by_cell.indices)
        year, age = np.divmod(cells, len(self._projector.ages))
        central_rates = self._central.rates(age, year)[0]
        query = partial(_change_in_totals, age, year, central_rates, by_cell[:, cells].tocsc())
        paths = self._paths(seed)
        paths.check_size(n_groups, "fewer groups")
        return paths.run(query)

    def _shares(self) -> sparse.csr_array:
        """Return each cell's share of a row's deaths in the life table, as rows by cells.

        The cells are years by ages, flattened. The first and the last age group stand for those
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
        part = np.repeat(np.arange(len(first)), last - first + 1)
        age = first[part] + np.arange(len(part)) - np.searchsorted(part, part)
        year = self._year_of_part[part]

        row = self._row_of_part[part]
        shares = deaths[year, age] / np.bincount(row, deaths[year, age])[row]
        cell = year * len(projector.ages) + age
        return sparse.csr_array((shares, (row, cell)), shape=(len(self._sample), deaths.size))

    def _paths(self, seed: int) -> SampledPaths:
        """Return a simulation's own paths, or draw some around a forecast."""
        source = self._future._source  # noqa: SLF001
        if isinstance(source, SampledPaths):
            return source
        self._projector.warn_if_smooth()
        sampler = self._projector.sampler(parameters=True, drift=source.drift, process=True)
        batches = parallel.seeded_chunks(N_PATHS, BATCH_SIZE, seed)
        return SampledPaths(sampler, batches, pd.RangeIndex(N_PATHS), n_jobs=None, progress=False)

    def _central_forecast(self) -> Forecast:
        if isinstance(self._future, Forecast):
            return self._future
        close = closing_of(self._future).close
        with msg.collect_warnings():  # the simulation has given these
            return Forecast(self._projector, close=close, drift_uncertainty=True)

    def _require_rates(self, is_absent: Array) -> None:
        if is_absent.any():
            ages = self._projector.ages
            raise ValueError(
                f"The baseline has no rate for {msg.rows(self._sample.frame.index[is_absent])}. "
                f"Its age groups start at {msg.listing(ages, 3)}, up to {msg.label(ages[-1])}. "
                "Leave out the ages that it lacks, and pool narrower groups with mg.regroup_ages."
            )


def projector_of(future: Forecast | Simulation) -> Projector:
    return future._projector  # noqa: SLF001


def _change_in_totals(
    age: Array, year: Array, central_rates: Array, weights: sparse.csc_array, paths: Paths
) -> Array:
    """Return the cells' relative changes from the central rates, summed by each row of weights."""
    totals: Array | float = 0.0
    for start in range(0, len(age), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        changes = paths.rates(age[cells], year[cells]) / central_rates[cells] - 1
        totals = totals + changes @ weights[:, cells].T
    return np.asarray(totals)
