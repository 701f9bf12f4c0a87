"""The two sources of paths, central and sampled: how each runs a query and labels its result."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _parallel as parallel
from mortglm._messages import warn
from mortglm._per_life import product_index
from mortglm._typing import Array
from mortglm.forecast.common_shocks import sharing_draws
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.plots.fans import LEVELS

# The paths in a batch. Each batch has its own seed, so changing this changes the draws.
BATCH_SIZE = 1000
# The most numbers that a result may take, over all its paths: 4 GB. docs/troubleshooting.md has it.
MAX_NUMBERS = 500_000_000

Query = Callable[..., Array]  # takes paths, and returns an array with one row for each path
Job = tuple[Any, Query]  # what the source's `paths_of` gives for a population, and a query
LimitsFunction = Callable[..., Limits]  # takes `alphas` and `drift`, as `Projector.rate_limits`


class Spread(NamedTuple):
    """A central value at each time, and the lower and upper limits for each level of coverage."""

    centre: Array
    bands: dict[float, tuple[Array, Array]]


class PathIdentity(NamedTuple):
    """Equal for two simulations only if path i is the same future in both.

    An equal `seed` alone gives the paths of unrelated models the same shocks, by accident.
    """

    seed: Hashable
    nsim: int
    model: Hashable  # the `key` of the `Projectors`


@dataclass(frozen=True, eq=False)
class CentralPath:
    """A forecast's one path. Its intervals are in closed form, and may allow for the `drift`."""

    drift: bool
    labels = None  # of the paths

    def paths_of(self, projector: Projector) -> Paths:
        """Return what `run` needs of a population: its central path."""
        return projector.central()

    def check_size(self, n_numbers: int, remedy: str) -> None:
        """Do nothing, as one path is always small."""

    def run(self, jobs: Sequence[Job]) -> Array:
        """Return the result of each population's query, as one path by populations by its axes."""
        values, n_flat_tails = _run_queries((copy(path), query) for path, query in jobs)
        _warn_of_flat_tails(n_flat_tails, n_paths=1)
        return values

    def spread(self, job: Job, limits: LimitsFunction | None = None) -> Spread:
        """Return one population's result, with the bands that `limits` gives, if any."""
        bands = {}
        if limits is not None:
            intervals = limits([1 - level for level in LEVELS], drift=self.drift)
            if len(intervals) > 0:
                bands = dict(zip(LEVELS, intervals, strict=True))
        return Spread(self.run([job])[0, 0], bands)

    def label(self, values: Array, labels: pd.Index | None, name: str) -> Any:
        """Return one row of values as a Series, or as a float if there are no labels."""
        if labels is None:
            return float(values[0, 0])
        return pd.Series(values[0], labels, name=name)

    def label_grid(self, values: Array, rows: pd.Index | None, times: pd.Index) -> pd.DataFrame:
        """Label an array of one path by `rows` by times."""
        return pd.DataFrame(values[0], rows, times)


@dataclass(frozen=True, eq=False)
class SampledPaths:
    """A simulation's paths, which each query draws again from their seeds, a batch at a time.

    `batches` holds the size and the seed of each batch, and `labels` the labels of the paths.
    `parameters`, `drift` and `process` are the sources of uncertainty, as in `Projector.sampler`.
    """

    batches: Sequence[tuple[int, np.random.SeedSequence]]
    labels: pd.Index
    parameters: bool | Array
    drift: bool
    process: bool
    n_jobs: int | None
    progress: bool

    def paths_of(self, projector: Projector) -> Sampler:
        """Return what `run` needs of a population: its sampler."""
        return projector.sampler(parameters=self.parameters, drift=self.drift, process=self.process)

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

    def run(self, jobs: Sequence[Job]) -> Array:
        """Return the result of each population's query, as paths by populations by its axes."""
        tasks = [(jobs, i * BATCH_SIZE, size, seed) for i, (size, seed) in enumerate(self.batches)]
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

    def spread(self, job: Job, limits: LimitsFunction | None = None) -> Spread:
        """Return the median and quantiles of one population's result. `limits` is not needed."""
        values = self.run([job])[:, 0]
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

    def label_grid(self, values: Array, rows: pd.Index | None, times: pd.Index) -> pd.DataFrame:
        """Label an array of paths by `rows` by times."""
        flat = values.reshape(len(values), -1)
        return pd.DataFrame(flat, self.labels, product_index(rows, times), copy=False)


Source: TypeAlias = CentralPath | SampledPaths


def _run_queries(queries: Iterable[tuple[Paths, Query]]) -> tuple[Array, int]:
    """Return the results side by side, and the number of paths on which any met a flat tail."""
    results = []
    has_flat_tail: Array | bool = False
    for paths, query in queries:
        results.append(query(paths))
        has_flat_tail = has_flat_tail | paths.flat_tails()
    values = results[0][:, None] if len(results) == 1 else np.stack(results, axis=1)
    return values, int(np.sum(has_flat_tail))


def _run_batch(
    jobs: Sequence[Job],
    start: int,
    size: int,
    seed: np.random.SeedSequence,
) -> tuple[Array, int]:
    def draw(position: int) -> tuple[Paths, Query]:
        sampler, query = jobs[position]
        return sampler(start, size, copy(seed)), query  # a copy, because spawning changes a seed

    # The populations are drawn in turn, so that memory does not hold the paths of them all.
    with sharing_draws() if len(jobs) > 1 else nullcontext():
        return _run_queries(map(draw, range(len(jobs))))


def _warn_of_flat_tails(n_flat_tails: int, n_paths: int) -> None:
    if n_flat_tails > 0:
        where = f"On {n_flat_tails} of {n_paths} paths, in" if n_paths > 1 else "In"
        warn(
            f"{where} some year, the old-age rates do not rise with age or reach 1, so "
            "Kannisto's law cannot extend them and the highest of them is held constant. To "
            "close on other ages, give close={'fit_ages': (first, last)}."
        )
