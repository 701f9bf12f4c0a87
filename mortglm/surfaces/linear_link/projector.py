"""Projecting Linear-Link: a path of life expectancy, and the rates that are derived from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd

from mortglm._messages import require_count
from mortglm._typing import Array
from mortglm.forecast import targets
from mortglm.forecast.closing import Close
from mortglm.forecast.index_models import Order
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.forecast.rate_model import Cells, FittedGrid, Index, RateModel
from mortglm.surfaces.linear_link.curves import MAX_MEAN_AGE, MIN_EXPECTANCY, ModelLifeTable

_INDEX_NAME = "expectancy"
_N_GRID_POINTS = 500  # tables that are solved; a simulation's many others are interpolated
# The grid covers the prediction interval with this alpha. A path outside gets the outermost table.
_GRID_ALPHA = 1e-6


class TimeSeriesOptions(TypedDict):
    """The keywords of ``forecast`` that choose the time-series model of life expectancy."""

    method: str | None
    order: Order | None
    window: tuple[float | None, float | None] | None


@dataclass(frozen=True, eq=False)
class _RateGrid:
    """Log rates, as tables by ages, at some ascending life expectancies."""

    expectancies: Array
    log_rates: Array

    def interpolate(self, expectancy: Array, age: Array) -> Array:
        """Return the rates at these positions of age, log-linearly in life expectancy."""
        position = np.interp(expectancy, self.expectancies, np.arange(len(self.expectancies)))
        below = np.floor(position).astype(int)
        above = np.ceil(position).astype(int)
        lower = self.log_rates[below, age]
        return np.exp(lower + (position - below) * (self.log_rates[above, age] - lower))


@dataclass
class LinkPaths(Paths):
    """Paths of life expectancy, whose future rates are interpolated only on request."""

    expectancy: Array  # paths by years
    past_rates: Array  # years by ages
    grid: _RateGrid

    def rates(self, age: Array, year: Array) -> Array:
        last = len(self.past_rates) - 1
        derived = self.grid.interpolate(self.expectancy[:, year], age)
        return np.where(year > last, derived, self.past_rates[np.minimum(year, last), age])

    def index(self, name: str) -> Array:
        return self.expectancy


class LinkProjector(Projector):
    """Life expectancy as a time series, and the rates that a model life table gives for it.

    Parameters
    ----------
    model_table : ModelLifeTable
    past_expectancy : Series
        One population's life expectancy by year.
    fitted_rates : array
        That population's rates, as years by ages.
    steps : int
    user_expectancy : Series, DataFrame or None
        The future's life expectancies, which hold under `close`. One path becomes the centre of
        the time series. A frame of paths by years replaces the time series.
    close : Close
    series_options : TimeSeriesOptions
    period : float or None
        The years that a row covers, if the data say so.

    Attributes
    ----------
    expectancy : array
        The central path, in all the years of the projector.
    """

    def __init__(
        self,
        model_table: ModelLifeTable,
        past_expectancy: pd.Series,
        fitted_rates: Array,
        steps: int,
        *,
        user_expectancy: pd.Series | pd.DataFrame | None,
        close: Close,
        series_options: TimeSeriesOptions,
        period: float | None,
    ) -> None:
        super().__init__(
            model_table.ages,
            model_table.widths,
            past_expectancy.index.to_numpy(),
            require_count("steps", steps),
            keeps_q=model_table.keeps_q,
            period=period,
        )
        series_model = _expectancy_as_index(past_expectancy, self.ages, self.widths, period)
        self._time_series = IndexProjector(series_model, steps, **series_options)
        self.blocks = self._time_series.blocks

        self.expectancy = self._time_series.central().index(_INDEX_NAME)[0].copy()
        self._shift = np.zeros(len(self.years))  # of the central path, from the time series' own
        self._user_paths: Array | None = None
        if user_expectancy is not None:
            self._centre_on(user_expectancy)

        self._model_table = model_table
        self._past_rates = self._fill_past(fitted_rates)
        if user_expectancy is not None:
            # The user's values must hold in the closed tables. The closing reads only the past,
            # but from a whole central path, so that path first gets a provisional future.
            self._central_grid = self._solve_grid(past_expectancy.to_numpy()[-1:])
            expectancy_of = targets.life_expectancy_function(self, close)
            self._model_table = replace(model_table, expectancy_of=expectancy_of)
        self._central_grid = self._solve_grid(self.expectancy[self.future])

    def central(self) -> Paths:
        return LinkPaths(self.expectancy[None], self._past_rates, self._central_grid)

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        paths = self._user_paths
        if paths is not None:
            # This raises an error if either extreme is unattainable.
            self._model_table.solve(np.array([paths.min(), paths.max()]))
            return partial(self._take_user_paths, paths, self._grid_covering(paths))

        limits: Array = np.array(self.index_limits(_INDEX_NAME, [_GRID_ALPHA], drift=drift))
        grid = self._grid_covering(limits)
        series_sampler = self._time_series.sampler(parameters=False, drift=drift, process=process)
        return partial(self._draw_paths, series_sampler, grid)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits:
        # The limits are alphas by 2 by years, and the rates alphas by 2 by ages by years.
        limits: Array = np.array(self.index_limits(_INDEX_NAME, alphas, drift=drift))
        ages = np.arange(len(self.ages))[:, None]
        rates = self._grid_covering(limits).interpolate(limits[:, :, None, :], ages)
        return [(pair.min(axis=0), pair.max(axis=0)) for pair in rates]

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        if self._user_paths is None:
            shift = self._shift[self.future]
            series_limits = self._time_series.index_limits(name, alphas, drift=drift)
            return [(lower + shift, upper + shift) for lower, upper in series_limits]

        limits = []
        for alpha in alphas:
            lower, upper = np.quantile(self._user_paths, [alpha / 2, 1 - alpha / 2], axis=0)
            limits.append((lower, upper))
        return limits

    def warn_of_gaps(self, positions: Array) -> None:
        self._time_series.warn_of_gaps(positions)

    def _centre_on(self, user_expectancy: pd.Series | pd.DataFrame) -> None:
        """Move the central path to the user's path, or to the median of the user's paths."""
        paths = targets.read_targets(user_expectancy, self)
        median = np.median(paths, axis=0)
        self._shift[self.future] = median - self.expectancy[self.future]
        self.expectancy[self.future] = median
        if isinstance(user_expectancy, pd.DataFrame):
            self._user_paths = paths

    def _fill_past(self, fitted_rates: Array) -> Array:
        """Return the rates of every past year. Those of a year without data are derived."""
        rates = np.empty((self.last_fitted + 1, len(self.ages)))
        rates[self.is_fitted] = fitted_rates
        gaps = np.flatnonzero(~self.is_fitted)
        if len(gaps) > 0:
            derived_rates, _ = self._model_table.solve(self.expectancy[gaps])
            rates[gaps] = derived_rates
        return rates

    def _solve_grid(self, expectancies: Array) -> _RateGrid:
        expectancies = np.unique(expectancies)
        rates, _ = self._model_table.solve(expectancies)
        return _RateGrid(expectancies, np.log(rates))

    def _grid_covering(self, expectancies: Array) -> _RateGrid:
        """Return an even grid over the attainable part of this range, with the central path."""
        extremes = [expectancies.min(), expectancies.max()]
        lowest, highest = np.clip(extremes, MIN_EXPECTANCY, MAX_MEAN_AGE)
        points = np.linspace(lowest, highest, _N_GRID_POINTS)
        points = points[self._model_table.is_attainable(points)]
        return self._solve_grid(np.append(points, self._central_grid.expectancies))

    def _draw_paths(
        self,
        series_sampler: Sampler,
        grid: _RateGrid,
        start: int,
        size: int,
        seed: np.random.SeedSequence,
    ) -> Paths:
        expectancy = series_sampler(start, size, seed).index(_INDEX_NAME) + self._shift
        return LinkPaths(expectancy, self._past_rates, grid)

    def _take_user_paths(
        self, paths: Array, grid: _RateGrid, start: int, size: int, seed: np.random.SeedSequence
    ) -> Paths:
        """Take the user's paths in turn, beginning again after the last."""
        expectancy = np.tile(self.expectancy, (size, 1))
        expectancy[:, self.future] = paths[np.arange(start, start + size) % len(paths)]
        return LinkPaths(expectancy, self._past_rates, grid)


def _expectancy_as_index(
    expectancy: pd.Series, ages: Array, widths: Array, period: float | None
) -> RateModel:
    """Describe life expectancy as a period index that is known exactly, for `IndexProjector`."""
    years = expectancy.index.to_numpy()
    n_years = len(years)
    return RateModel(
        grid=FittedGrid(ages, widths, years, period),
        params=expectancy.to_numpy(),
        names=[],
        cov=np.zeros((n_years, n_years)),
        indices=[Index(_INDEX_NAME, times=years, positions=np.arange(n_years))],
        predictor=_index_itself,
    )


def _index_itself(params: Array, indices: Mapping[str, Array], cells: Cells) -> Array:
    return indices[_INDEX_NAME]
