"""The future of Linear-Link: a path of life expectancy, and the tables derived from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import require_count
from mortglm._typing import Array
from mortglm.forecast import targets
from mortglm.forecast.closing import Close
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.forecast.rate_model import Cells, Index, RateModel
from mortglm.surfaces.linear_link.curves import Pattern

_INDEX = "expectancy"
_NODES = 500  # tables that are solved; a simulation's many others lie between two of them
_RAREST = 1e-6  # a path that strays further than this share of them gets the outermost table


class LinkProjector(Projector):
    """Life expectancy as a time series, moved to any that are `given`, with its tables.

    Parameters
    ----------
    pattern : Pattern
    expectancy, fitted : Series, array
        One population's life expectancy by year, and its fitted rates as years by ages.
    given : Series, DataFrame or None
        The future's life expectancies, which hold under `close`: one path, or paths by years.
    series : dict
        ``method``, ``order`` and ``window``.
    period : float or None
        The years that a row covers, if the data say so.
    """

    def __init__(
        self,
        pattern: Pattern,
        expectancy: pd.Series,
        fitted: Array,
        steps: int,
        given: Any,
        close: Close,
        series: dict[str, Any],
        period: float | None,
    ) -> None:
        years, count = expectancy.index.to_numpy(), len(expectancy)
        grid = pattern.ages, pattern.widths, years, require_count("steps", steps)
        super().__init__(*grid, keeps_q=pattern.keeps_q, period=period)
        index = Index(_INDEX, years, np.arange(count))
        values, certain = expectancy.to_numpy(), np.zeros((count, count))
        model = RateModel(self.ages, self.widths, years, values, [], certain, [index], _the_index)
        self._walk = IndexProjector(replace(model, period=period), steps, **series)
        self.blocks = self._walk.blocks

        self.expectancy = self._walk.central().index(_INDEX)[0].copy()
        self._moved, self._paths = np.zeros(len(self.years)), None
        if given is not None:
            paths = targets.by_forecast_year(given, self)
            centre = np.median(paths, axis=0)
            self._moved[self.future] = centre - self.expectancy[self.future]
            self.expectancy[self.future] = centre
            self._paths = paths if isinstance(given, pd.DataFrame) else None

        self._past = np.empty((self.last + 1, len(self.ages)))
        self._past[self.fitted] = fitted
        if len(gaps := np.flatnonzero(~self.fitted)):
            self._past[gaps] = pattern.solve(self.expectancy[gaps])[0]
        self._pattern = pattern
        if given is not None:
            self._centre = self._tables(values[-1:])  # a closing looks at the past of a whole path
            self._pattern = replace(pattern, reading=targets.as_forecast_reads(self, close))
        self._centre = self._tables(self.expectancy[self.future])

    def central(self) -> Paths:
        return LinkPaths(self.expectancy[None], self._past, self._centre)

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        if self._paths is not None:
            self._pattern.solve(np.array([self._paths.min(), self._paths.max()]))  # or says why not
            return partial(self._take, self._paths, self._tables_across(self._paths))
        tables = self._tables_across(np.array(self.index_limits(_INDEX, [_RAREST], drift=drift)))
        walk = self._walk.sampler(parameters=False, drift=drift, process=process)
        return partial(self._draw, walk, tables)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits:
        limits: Array = np.array(self.index_limits(_INDEX, alphas, drift=drift))
        ages = np.arange(len(self.ages))[:, None]
        rates = self._tables_across(limits).at(limits[:, :, None, :], ages)
        return [(ends.min(axis=0), ends.max(axis=0)) for ends in rates]

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        if self._paths is not None:
            ends = (np.quantile(self._paths, [a / 2, 1 - a / 2], axis=0) for a in alphas)
            return [(low, high) for low, high in ends]
        moved, limits = self._moved[self.future], self._walk.index_limits(name, alphas, drift=drift)
        return [(low + moved, high + moved) for low, high in limits]

    def warn_of_gaps(self, positions: Array) -> None:
        self._walk.warn_of_gaps(positions)

    def _tables(self, expectancies: Array) -> "_Tables":
        nodes = np.unique(expectancies)
        return _Tables(nodes, np.log(self._pattern.solve(nodes)[0]))

    def _tables_across(self, values: Array) -> "_Tables":
        low, high = np.clip([values.min(), values.max()], 1, 120)
        nodes = np.linspace(low, high, _NODES)
        return self._tables(np.append(nodes[self._pattern.reachable(nodes)], self._centre.nodes))

    def _draw(
        self, walk: Sampler, tables: "_Tables", start: int, size: int, seed: np.random.SeedSequence
    ) -> Paths:
        return LinkPaths(walk(start, size, seed).index(_INDEX) + self._moved, self._past, tables)

    def _take(
        self, paths: Array, tables: "_Tables", start: int, size: int, seed: np.random.SeedSequence
    ) -> Paths:
        values = np.tile(self.expectancy, (size, 1))
        values[:, self.future] = paths[np.arange(start, start + size) % len(paths)]
        return LinkPaths(values, self._past, tables)


@dataclass(frozen=True, eq=False)
class _Tables:
    """Log rates, as tables by ages, at some ascending life expectancies."""

    nodes: Array
    log_rates: Array

    def at(self, expectancy: Array, age: Array) -> Array:
        place = np.interp(expectancy, self.nodes, np.arange(len(self.nodes)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        low = self.log_rates[below, age]
        return np.exp(low + (place - below) * (self.log_rates[above, age] - low))


@dataclass
class LinkPaths(Paths):
    """Life expectancies, as paths by years, after the rates of the past."""

    expectancy: Array
    past: Array
    tables: _Tables

    def rates(self, age: Array, year: Array) -> Array:
        last = len(self.past) - 1
        derived = self.tables.at(self.expectancy[:, year], age)
        return np.where(year > last, derived, self.past[np.minimum(year, last), age])

    def index(self, name: str) -> Array:
        return self.expectancy


def _the_index(params: Array, indices: Any, cells: Cells) -> Array:
    return indices[_INDEX]
