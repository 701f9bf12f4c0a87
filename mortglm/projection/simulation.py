"""Simulated futures, drawn again from their seeds for each question, a batch at a time."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, require_count
from mortglm._typing import Array, Seed
from mortglm.core import parallel
from mortglm.plots.fans import LEVELS
from mortglm.projection.lifelines import Close
from mortglm.projection.outlook import Outlook, Query, Spread, as_times
from mortglm.projection.projector import Paths, Projector

# Each batch has its own seed, so changing this changes the draws.
BATCH = 1000


@dataclass(frozen=True)
class Sampler:
    """Draws paths, with the index models refitted on each."""

    projector: Projector
    draws: Array | None  # of the parameters, taken in turn
    root: Array | None  # of the covariance of normal parameter draws
    drift: bool
    process: bool

    def answer(
        self, query: Query, start: int, size: int, seed: np.random.SeedSequence
    ) -> tuple[Array, int]:
        """Answer a query on the batch whose first path is ``start``."""
        blocks = self.projector.blocks
        first, *seeds = copy(seed).spawn(1 + len(blocks))  # spawning moves a seed on
        params = self.projector.model.params[None]
        if self.draws is not None:
            params = self.draws[np.arange(start, start + size) % len(self.draws)]
        elif self.root is not None:
            normal = np.random.default_rng(first).standard_normal((size, len(self.root)))
            params = params + normal @ self.root.T
            straighten = self.projector.model.straighten
            params = params if straighten is None else straighten(params)
        values = [
            block.draw(params, size, own, drift=self.drift, process=self.process)
            for block, own in zip(blocks, seeds, strict=True)
        ]
        paths = Paths(self.projector, size, params, values)
        return query(paths), int(np.sum(paths.flat_tail))


class Simulation(Outlook):
    """Simulated futures of mortality. Made by ``res.simulate``.

    Every result has one row for each path, and row i is the same future in all of them. The paths
    are not stored, so memory goes only to the results.

    Attributes
    ----------
    nsim : int
    ages, years : Index
        The fitted ages and the simulated years.
    """

    def __init__(
        self,
        projector: Projector,
        nsim: int,
        rng: Seed,
        *,
        parameters: bool | Array,
        drift: bool,
        process: bool,
        close: Close,
        n_jobs: int | None,
        progress: bool,
    ) -> None:
        # `parameters` is an array of draws, True for the normal law, or False for the estimates.
        super().__init__(projector, close)
        self.nsim = require_count("nsim", nsim)
        self._paths = pd.RangeIndex(self.nsim, name="path")
        self._batches = parallel.seeded_chunks(self.nsim, BATCH, rng)
        self._n_jobs, self._progress = n_jobs, progress
        draws = parameters if isinstance(parameters, np.ndarray) else None
        normal = draws is None and parameters
        root = _covariance_root(projector.model.cov) if normal else None
        self._sampler = Sampler(projector, draws, root, drift, process)

    @property
    def kappa(self) -> pd.DataFrame:
        """The period index as paths by years; if there are several, ``kappa[name]`` picks one."""
        return self._indices("year")

    @property
    def gamma(self) -> pd.DataFrame:
        """The cohort index, as paths by the cohorts after the last one estimated."""
        return self._indices("cohort")

    def rates(
        self, age: ArrayLike | None = None, *, year: ArrayLike | None = None
    ) -> pd.Series | pd.DataFrame:
        """Death rates on each path.

        Parameters
        ----------
        age, year : int or list of int, optional
            By default every fitted age and every simulated year, at 8 bytes for each path, age
            and year.

        Returns
        -------
        Series or DataFrame
            The columns are the ages, the years or both, whichever was not a single number.
        """
        projector = self._projector
        ages = self.ages if age is None else pd.Index(as_times("age", age), name="age")
        years = self.years if year is None else pd.Index(as_times("year", year), name="year")
        at_age = projector.age_position(ages.to_numpy())
        at_year = projector.year_position(years.to_numpy(), "The request")
        projector.warn_of_gaps(at_year)
        values = self._evaluate(partial(Paths.rates, age=at_age[:, None], year=at_year[None, :]))
        levels = [index for index, x in [(ages, age), (years, year)] if x is None or np.ndim(x)]
        columns = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product([ages, years])
        return self._label(values.reshape(self.nsim, -1), columns, not levels, "rate")

    def __repr__(self) -> str:
        years = f"{label(self.years[0])} to {label(self.years[-1])}"
        return f"<Simulation: {self.nsim} paths, {years}>"

    def _indices(self, axis: str) -> pd.DataFrame:
        found, ahead = self._projector.on_axis(axis), self._projector.ahead(axis)
        names = [block.indices[i].name for block, i in found]
        times = pd.Index(found[0][0].times[ahead], name=axis)
        columns = times if len(names) == 1 else pd.MultiIndex.from_product([names, times])
        return self._label(self._evaluate(partial(_indices, names, ahead)), columns, False, axis)

    def _run(self, query: Query) -> tuple[Array, int]:
        tasks = [(query, i * BATCH, *batch) for i, batch in enumerate(self._batches)]
        answers = parallel.run(
            self._sampler.answer,
            tasks,
            n_jobs=self._n_jobs,
            progress=self._progress,
            label="Simulating",
        )
        values, flat_tail = np.empty(0), 0
        for i, (batch, flat) in enumerate(answers):
            if i == 0:
                values = np.empty((self.nsim, *batch.shape[1:]))
            values[i * BATCH : (i + 1) * BATCH] = batch
            flat_tail += flat
        return values, flat_tail

    def _label(self, values: Array, times: pd.Index, lone: bool, name: str) -> Any:
        if lone:
            return pd.Series(values[:, 0], self._paths, name=name)
        return pd.DataFrame(values, self._paths, times, copy=False)

    def _table_labels(self, times: pd.Index | None) -> pd.Index:
        return self._paths if times is None else pd.MultiIndex.from_product([self._paths, times])

    def _index_spread(self, name: str, ahead: Array) -> Spread:
        return _quantiles(self._evaluate(partial(_indices, [name], ahead)))

    def _rate_spread(self, age: Array) -> Spread:
        return _quantiles(self.rates(self.ages[age[0]]).to_numpy())

    def _expectancy_spread(self, age: float, until: float | None) -> Spread:
        return _quantiles(self.life_expectancy(age, until=until).to_numpy())


def _indices(names: list[str], ahead: Array, paths: Paths) -> Array:
    return np.hstack([paths.index(name)[:, ahead] for name in names])


def _quantiles(values: Array) -> Spread:
    limits = {p: np.quantile(values, [(1 - p) / 2, (1 + p) / 2], axis=0) for p in LEVELS}
    return np.median(values, axis=0), {p: (low, high) for p, (low, high) in limits.items()}


def _covariance_root(covariance: Array) -> Array:
    """A matrix R with R R' equal to a covariance that may be singular."""
    if not np.isfinite(covariance).all():
        raise ValueError(
            "Some parameters have no standard error, so they cannot be drawn from a normal law. "
            "Give bootstrap=res.bootstrap(n), or parameter_uncertainty=False."
        )
    # As correlations, so that the smallest variances are not lost beside the largest.
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # Unlike the eigenvectors, the symmetric root is unique, so a seed means the same everywhere.
    roots = np.sqrt(np.where(values > 1e-13 * values[-1], values, 0.0))
    return scale[:, None] * (vectors * roots) @ vectors.T
