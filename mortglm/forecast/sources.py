"""Where a forecast and a simulation get their paths, and how each labels what it finds."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _parallel as parallel
from mortglm._messages import warn
from mortglm._per_life import stacked
from mortglm._typing import Array
from mortglm.forecast.projector import Limits, Paths, Sampler
from mortglm.plots.fans import LEVELS

# Each batch has its own seed, so changing this changes the draws.
BATCH = 1000

Query = Callable[..., Array]  # takes paths, and gives an array with one row for each path
ClosedForm = Callable[..., Limits | None]  # as a projector's `rate_limits`
Spread = tuple[Array, dict[float, tuple[Array, Array]]]  # a centre, and bands by level


@dataclass(frozen=True, eq=False)
class CentralPath:
    """One path, whose intervals come in closed form."""

    path: Paths
    drift: bool

    def run(self, query: Query, salt: int | None = None) -> Array:
        if salt is not None:
            raise ValueError("A forecast draws nothing, lifetimes included. Use simulate().")
        values, flat = _answer(query, copy(self.path))
        _warn_of_flat_tails(flat, 1)
        return values

    def spread(self, query: Query, limits: ClosedForm | None = None) -> Spread:
        found = limits and limits([1 - level for level in LEVELS], drift=self.drift)
        return self.run(query)[0], dict(zip(LEVELS, found, strict=True)) if found else {}

    def label(self, values: Array, times: pd.Index | None, lone: bool, name: str) -> Any:
        """Label paths-by-times values."""
        return float(values[0, 0]) if lone else pd.Series(values[0], times, name=name)

    def label_by_age(
        self, values: Array, ages: pd.Index | None, times: pd.Index, lone: bool, name: str
    ) -> Any:
        """Label paths-by-ages-by-times values; None is a lone age."""
        if ages is None or lone:
            index = times if ages is None else ages
            return self.label(values.reshape(1, -1), index, ages is None and lone, name)
        return pd.DataFrame(values[0], ages, times)

    def table_labels(self, times: pd.Index | None) -> pd.Index | None:
        """The labels of the tables at these times; None is a lone time."""
        return times


@dataclass(frozen=True, eq=False)
class SampledPaths:
    """Many paths, drawn again from their seeds for each question, a batch at a time."""

    sampler: Sampler
    batches: Sequence[tuple[int, np.random.SeedSequence]]
    labels: pd.Index
    n_jobs: int | None
    progress: bool

    def run(self, query: Query, salt: int | None = None) -> Array:
        """Answer on every path. With a `salt`, the query also gets its own draws, as ``rng=``."""
        tasks = [
            (self.sampler, query, salt, i * BATCH, *batch) for i, batch in enumerate(self.batches)
        ]
        answers = parallel.run(
            _answer_batch, tasks, n_jobs=self.n_jobs, progress=self.progress, label="Simulating"
        )
        values, flat_tails = np.empty(0), 0
        for i, (batch, flat) in enumerate(answers):
            if i == 0:
                values = np.empty((len(self.labels), *batch.shape[1:]))
            values[i * BATCH : (i + 1) * BATCH] = batch
            flat_tails += flat
        _warn_of_flat_tails(flat_tails, len(values))
        return values

    def spread(self, query: Query, limits: ClosedForm | None = None) -> Spread:
        values = self.run(query)
        bands = {p: np.quantile(values, [(1 - p) / 2, (1 + p) / 2], axis=0) for p in LEVELS}
        return np.median(values, axis=0), {p: (low, high) for p, (low, high) in bands.items()}

    def label(self, values: Array, times: pd.Index | None, lone: bool, name: str) -> Any:
        if lone:
            return pd.Series(values[:, 0], self.labels, name=name)
        return pd.DataFrame(values, self.labels, times, copy=False)

    def label_by_age(
        self, values: Array, ages: pd.Index | None, times: pd.Index, lone: bool, name: str
    ) -> Any:
        columns = stacked(ages, None if lone else times)
        return self.label(values.reshape(len(values), -1), columns, columns is None, name)

    def table_labels(self, times: pd.Index | None) -> pd.Index:
        return self.labels if times is None else pd.MultiIndex.from_product([self.labels, times])


def _answer(query: Query, paths: Paths) -> tuple[Array, int]:
    return query(paths), int(np.sum(paths.flat_tail))


def _answer_batch(
    sampler: Sampler,
    query: Query,
    salt: int | None,
    start: int,
    size: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, int]:
    if salt is not None:
        query = partial(query, rng=np.random.default_rng([salt, *seed.generate_state(4)]))
    return _answer(query, sampler(start, size, copy(seed)))  # spawning moves a seed on


def _warn_of_flat_tails(count: int, paths: int) -> None:
    if count:
        where = f"On {count} of {paths} paths, in" if paths > 1 else "In"
        warn(
            f"{where} some year, the old-age rates do not rise with age or reach 1, so "
            "Kannisto's law cannot extend them and the highest of them is held constant. To "
            "close on other ages, give close={'fit_ages': (first, last)}."
        )
