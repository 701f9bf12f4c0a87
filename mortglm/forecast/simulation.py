"""Simulated futures."""

from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _parallel as parallel
from mortglm._messages import label, require_count
from mortglm._typing import Array, Seed
from mortglm.forecast.closing import Close
from mortglm.forecast.plausibility import check_future
from mortglm.forecast.projector import Projector
from mortglm.forecast.quantities import Quantities, indices_at
from mortglm.forecast.reader import as_times
from mortglm.forecast.sources import BATCH, SampledPaths


class Simulation(Quantities):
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
        self.nsim = require_count("nsim", nsim)
        batches = parallel.seeded_chunks(self.nsim, BATCH, rng)
        sampler = projector.sampler(parameters=parameters, drift=drift, process=process)
        labels = pd.RangeIndex(self.nsim, name="path")
        super().__init__(projector, SampledPaths(sampler, batches, labels, n_jobs, progress), close)
        check_future(projector, projector.central(), sampler)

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
        values = self._source.run(methodcaller("rates", at_age[:, None], at_year[None, :]))
        levels = [index for index, x in [(ages, age), (years, year)] if x is None or np.ndim(x)]
        columns = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product([ages, years])
        return self._source.label(values.reshape(self.nsim, -1), columns, not levels, "rate")

    def __repr__(self) -> str:
        years = f"{label(self.years[0])} to {label(self.years[-1])}"
        return f"<Simulation: {self.nsim} paths, {years}>"

    def _indices(self, axis: str) -> pd.DataFrame:
        found, ahead = self._projector.on_axis(axis), self._projector.ahead(axis)
        names = [block.indices[i].name for block, i in found]
        times = pd.Index(found[0][0].times[ahead], name=axis)
        columns = times if len(names) == 1 else pd.MultiIndex.from_product([names, times])
        return self._source.label(
            self._source.run(partial(indices_at, names, ahead)), columns, False, axis
        )
