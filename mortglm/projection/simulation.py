"""Simulated futures, drawn again from their seeds for each question, a batch at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label
from mortglm._typing import Array, Seed
from mortglm.plots.fans import LEVELS
from mortglm.projection.lifelines import Close
from mortglm.projection.outlook import Outlook, Query, Spread, as_times
from mortglm.projection.projector import Paths, Projector, require_count

# Each batch has its own seed, so changing this changes the draws.
BATCH = 1000


@dataclass(frozen=True)
class Sampler:
    """Draws any batch of paths, always the same.

    The parameters are rows of ``draws`` in turn, or else normal with covariance ``root @ root.T``,
    or else the estimates.
    """

    projector: Projector
    nsim: int
    entropy: list[int]
    draws: Array | None
    root: Array | None
    drift: bool
    process: bool

    @classmethod
    def create(
        cls,
        projector: Projector,
        nsim: int,
        rng: Seed,
        *,
        parameters: bool | Array,
        drift: bool,
        process: bool,
    ) -> "Sampler":
        """``parameters`` is an array of draws, True for the normal law, or False for none."""
        nsim = require_count("nsim", nsim)
        entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
        if isinstance(parameters, np.ndarray):
            return cls(projector, nsim, entropy, parameters, None, drift, process)
        root = _covariance_root(projector.model.cov) if parameters else None
        return cls(projector, nsim, entropy, None, root, drift, process)

    def answer(self, query: Query, start: int) -> tuple[Array, bool]:
        """Answer a query on the batch whose first path is ``start``."""
        size, blocks = min(BATCH, self.nsim - start), self.projector.blocks
        first, *seeds = np.random.SeedSequence([*self.entropy, start]).spawn(1 + len(blocks))
        params = self.projector.model.params[None]
        if self.draws is not None:
            params = self.draws[np.arange(start, start + size) % len(self.draws)]
        elif self.root is not None:
            normal = np.random.default_rng(first).standard_normal((size, self.root.shape[1]))
            params = params + normal @ self.root.T
        values = [
            block.draw(params, size, seed, drift=self.drift, process=self.process)
            for block, seed in zip(blocks, seeds, strict=True)
        ]
        paths = Paths(self.projector, size, params, values)
        return query(paths), paths.flat_tail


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
        self, sampler: Sampler, *, close: Close, n_jobs: int | None, progress: bool
    ) -> None:
        super().__init__(sampler.projector, close)
        self._sampler, self._n_jobs, self._progress = sampler, n_jobs, progress
        self.nsim = sampler.nsim
        self._paths = pd.RangeIndex(self.nsim, name="path")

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

    def _run(self, query: Query) -> tuple[Array, bool]:
        from joblib import Parallel, delayed
        from tqdm import tqdm

        starts = range(0, self.nsim, BATCH)
        tasks = (delayed(self._sampler.answer)(query, start) for start in starts)
        batches = Parallel(self._n_jobs, return_as="generator")(tasks)
        shown = tqdm(batches, "Simulating", len(starts), False, delay=2, disable=not self._progress)
        values, flat_tail = np.empty(0), False
        for (batch, flat), start in zip(shown, starts, strict=True):
            if start == 0:
                values = np.empty((self.nsim, *batch.shape[1:]))
            values[start : start + BATCH] = batch
            flat_tail |= flat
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
