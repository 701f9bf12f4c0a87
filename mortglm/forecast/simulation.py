"""Monte Carlo simulation of future death rates."""

from functools import partial
from operator import methodcaller
from typing import overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _parallel as parallel
from mortglm._messages import label, require_count
from mortglm._typing import Array, Seed
from mortglm.forecast.arguments import Number, Numbers, read_numbers
from mortglm.forecast.closing import Close
from mortglm.forecast.display import rates_html
from mortglm.forecast.plausibility import warn_if_implausible
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.projector import Projector, indices_at
from mortglm.forecast.sources import BATCH_SIZE, SampledPaths


class Simulation(ProjectedTables[pd.Series, pd.DataFrame]):
    """Simulated futures of mortality. Made by ``res.simulate``.

    Every result has one row for each path, and row i is the same future in all of them. The paths
    are not stored, so memory goes only to the results. One that would take over 4 GB is refused.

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
        batches = parallel.seeded_chunks(self.nsim, BATCH_SIZE, rng)
        sampler = projector.sampler(parameters=parameters, drift=drift, process=process)
        labels = pd.RangeIndex(self.nsim, name="path")
        super().__init__(projector, SampledPaths(sampler, batches, labels, n_jobs, progress), close)
        warn_if_implausible(projector, projector.central(), sampler)

    @property
    def kappa(self) -> pd.DataFrame:
        """The period index as paths by years; if there are several, ``kappa[name]`` picks one."""
        return self._indices("year")

    @property
    def gamma(self) -> pd.DataFrame:
        """The cohort index, as paths by the cohorts after the last one estimated."""
        return self._indices("cohort")

    @overload
    def rates(self, age: Number, *, year: Number) -> pd.Series: ...
    @overload
    def rates(self, age: Number, *, year: Numbers | None = None) -> pd.DataFrame: ...
    @overload
    def rates(
        self, age: Numbers | None = None, *, year: Number | Numbers | None = None
    ) -> pd.DataFrame: ...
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
        ages = self.ages if age is None else pd.Index(read_numbers("age", age), name="age")
        years = self.years if year is None else pd.Index(read_numbers("year", year), name="year")
        age_positions = projector.age_position(ages.to_numpy())
        year_positions = projector.year_position(years.to_numpy(), "The request")
        projector.warn_of_gaps(year_positions)
        self._source.check_size(len(ages) * len(years), "fewer ages or years, with age= and year=")
        query = methodcaller("rates", age_positions[:, None], year_positions[None, :])
        values = self._source.run(query)

        is_one_age = age is not None and np.ndim(age) == 0
        is_one_year = year is not None and np.ndim(year) == 0
        if is_one_age and is_one_year:
            columns = None
        elif is_one_age:
            columns = years
        elif is_one_year:
            columns = ages
        else:
            columns = pd.MultiIndex.from_product([ages, years])
        return self._source.label(values.reshape(self.nsim, -1), columns, "rate")

    def __repr__(self) -> str:
        years = f"{label(self.years[0])} to {label(self.years[-1])}"
        return f"<Simulation: {self.nsim} paths, {years}>"

    def _repr_html_(self) -> str:
        note = (
            "Death rates of the central forecast, at some of the ages and years. The simulated "
            "paths are not stored. Call rates(), life_expectancy(), life_table(), annuity() or "
            "value() for a result on each path, or plot() for a fan chart."
        )
        return rates_html(self, self._projector, note)

    def _indices(self, axis: str) -> pd.DataFrame:
        names = self._projector.index_names(axis)
        future = self._projector.future_positions(axis)
        times = self._projector.future_times(axis)
        columns = times if len(names) == 1 else pd.MultiIndex.from_product([names, times])
        self._source.check_size(len(columns), "fewer steps")
        values = self._source.run(partial(indices_at, names, future))
        return self._source.label(values, columns, axis)
