"""The two sources of paths, central and sampled: how each runs a query and labels its result."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _parallel as parallel
from mortglm._messages import warn
from mortglm._per_life import product_index
from mortglm._typing import Array
from mortglm.forecast.arguments import Times
from mortglm.forecast.projector import Limits, Paths, Sampler
from mortglm.plots.fans import LEVELS

# The paths in a batch. Each batch has its own seed, so changing this changes the draws.
BATCH_SIZE = 1000
# The most numbers that a result may take, over all its paths: 4 GB. docs/troubleshooting.md has it.
MAX_NUMBERS = 500_000_000

Query = Callable[..., Array]  # takes paths, and returns an array with one row for each path
LimitsFunction = Callable[..., Limits]  # takes `alphas` and `drift`, as `Projector.rate_limits`


class Spread(NamedTuple):
    """A central value at each time, and the lower and upper limits for each level of coverage."""

    centre: Array
    bands: dict[float, tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class CentralPath:
    """A forecast's one path. Its intervals are in closed form, and may allow for the `drift`."""

    path: Paths
    drift: bool

    def check_size(self, n_numbers: int, remedy: str) -> None:
        """Do nothing, as one path is always small."""

    def run(self, query: Query, salt: int | None = None) -> Array:
        """Return the query's result, with one row."""
        if salt is not None:
            raise ValueError("A forecast draws nothing, lifetimes included. Use simulate().")
        values, n_flat_tails = _run_query(query, copy(self.path))
        _warn_of_flat_tails(n_flat_tails, n_paths=1)
        return values

    def spread(self, query: Query, limits: LimitsFunction | None = None) -> Spread:
        """Return the query's result, with the bands that `limits` gives, if any."""
        bands = {}
        if limits is not None:
            intervals = limits([1 - level for level in LEVELS], drift=self.drift)
            if len(intervals) > 0:
                bands = dict(zip(LEVELS, intervals, strict=True))
        return Spread(self.run(query)[0], bands)

    def label(self, values: Array, labels: pd.Index | None, name: str) -> Any:
        """Return one row of values as a Series, or as a float if there are no labels."""
        if labels is None:
            return float(values[0, 0])
        return pd.Series(values[0], labels, name=name)

    def label_by_age(self, values: Array, ages: pd.Index | None, times: Times, name: str) -> Any:
        """Label an array of paths by ages by times. `ages` is None for a single age."""
        if times.is_scalar:
            return self.label(values.reshape(1, -1), ages, name)
        if ages is None:
            return self.label(values.reshape(1, -1), times.labels, name)
        return pd.DataFrame(values[0], ages, times.labels)

    def table_labels(self, times: pd.Index | None) -> pd.Index | None:
        """Return the labels of the life tables at these times. None is a single time."""
        return times


@dataclass(frozen=True, eq=False)
class SampledPaths:
    """A simulation's paths, which each query draws again from their seeds, a batch at a time.

    `batches` holds the size and the seed of each batch, and `labels` the labels of the paths.
    """

    sampler: Sampler
    batches: Sequence[tuple[int, np.random.SeedSequence]]
    labels: pd.Index
    n_jobs: int | None
    progress: bool

    def check_size(self, n_numbers: int, remedy: str) -> None:
        """Refuse a request that takes too much memory, at `n_numbers` for each path.

        `remedy` is what else to ask for, such as "fewer years".
        """
        n_paths = len(self.labels)
        total = n_paths * n_numbers
        if total <= MAX_NUMBERS:
            return
        max_paths = MAX_NUMBERS // n_numbers
        fewer_paths = f", or simulate with nsim={max_paths:,} or fewer" if max_paths > 0 else ""
        raise ValueError(
            f"On {n_paths:,} paths this would take {total:,} numbers ({8e-9 * total:,.1f} GB), "
            f"which is beyond the limit of {MAX_NUMBERS:,}. Ask for {remedy}{fewer_paths}."
        )

    def run(self, query: Query, salt: int | None = None) -> Array:
        """Return the query's result, with a row for each path.

        With a `salt`, the query also gets ``rng=``: a generator seeded by the salt and the batch.
        """
        tasks = [
            (self.sampler, query, salt, i * BATCH_SIZE, size, seed)
            for i, (size, seed) in enumerate(self.batches)
        ]
        results = parallel.run(
            _run_batch, tasks, n_jobs=self.n_jobs, progress=self.progress, label="Simulating"
        )

        values = np.empty(0)
        n_flat_tails = 0
        for i, (batch_values, batch_flat_tails) in enumerate(results):
            if i == 0:  # the shape of a result is known only now
                values = np.empty((len(self.labels), *batch_values.shape[1:]))
            values[i * BATCH_SIZE : (i + 1) * BATCH_SIZE] = batch_values
            n_flat_tails += batch_flat_tails
        _warn_of_flat_tails(n_flat_tails, n_paths=len(values))
        return values

    def spread(self, query: Query, limits: LimitsFunction | None = None) -> Spread:
        """Return the median and the quantiles of the query's result. `limits` is not needed."""
        values = self.run(query)
        bands = {}
        for level in LEVELS:
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            bands[level] = (lower, upper)
        return Spread(np.median(values, axis=0), bands)

    def label(self, values: Array, labels: pd.Index | None, name: str) -> pd.Series | pd.DataFrame:
        """Return values by path as a DataFrame, or as a Series if the columns have no labels."""
        if labels is None:
            return pd.Series(values[:, 0], self.labels, name=name)
        return pd.DataFrame(values, self.labels, labels, copy=False)

    def label_by_age(
        self, values: Array, ages: pd.Index | None, times: Times, name: str
    ) -> pd.Series | pd.DataFrame:
        """Label an array of paths by ages by times. `ages` is None for a single age."""
        columns = product_index(ages, None if times.is_scalar else times.labels)
        return self.label(values.reshape(len(values), -1), columns, name)

    def table_labels(self, times: pd.Index | None) -> pd.Index:
        """Return the labels of every path's life tables at these times. None is a single time."""
        return self.labels if times is None else pd.MultiIndex.from_product([self.labels, times])


def _run_query(query: Query, paths: Paths) -> tuple[Array, int]:
    """Return the query's result, and the number of paths on which it met a flat tail."""
    values = query(paths)
    return values, int(np.sum(paths.has_flat_tail))


def _run_batch(
    sampler: Sampler,
    query: Query,
    salt: int | None,
    start: int,
    size: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, int]:
    if salt is not None:
        query = partial(query, rng=np.random.default_rng([salt, *seed.generate_state(4)]))
    paths = sampler(start, size, copy(seed))  # a copy, because spawning changes a seed
    return _run_query(query, paths)


def _warn_of_flat_tails(n_flat_tails: int, n_paths: int) -> None:
    if n_flat_tails > 0:
        where = f"On {n_flat_tails} of {n_paths} paths, in" if n_paths > 1 else "In"
        warn(
            f"{where} some year, the old-age rates do not rise with age or reach 1, so "
            "Kannisto's law cannot extend them and the highest of them is held constant. To "
            "close on other ages, give close={'fit_ages': (first, last)}."
        )
