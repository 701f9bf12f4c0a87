"""Monte Carlo simulation of future death rates."""

from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _parallel as parallel
from mortglm._keywords import DefaultCount
from mortglm._messages import label, require_count, warn
from mortglm._typing import Array, Seed
from mortglm.estimates.estimates import Estimates
from mortglm.forecast.arguments import Number, Numbers, read_numbers
from mortglm.forecast.closing import Close
from mortglm.forecast.display import rates_html
from mortglm.forecast.estimates import estimates_from_paths
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.projected_tables import ProjectedTables, projectors_of
from mortglm.forecast.projection import Projection
from mortglm.forecast.projector import Paths, Projector, indices_at
from mortglm.forecast.projectors import Projectors, as_projectors, checksum, stack
from mortglm.forecast.sources import BATCH_SIZE, PathIdentity, Query, SampledPaths
from mortglm.tables.quantities import QuantityLike

NSIM = DefaultCount(1000)


class Simulation(ProjectedTables[pd.Series, pd.DataFrame]):
    """Simulated futures of mortality. Made by ``res.simulate``.

    Every result has one row for each path, and row i is the same future in all of them. The paths
    are not stored, so memory goes only to the results. One that would take over 4 GB is refused.

    A simulation of several populations has them as the outer level of the columns of every result,
    and ``simulation["male"]`` is the simulation of one, on the same paths.

    Attributes
    ----------
    nsim : int
    """

    _checks_plausibility = True

    def __init__(
        self,
        projector: Projector | Projectors,
        nsim: int,
        rng: Seed,
        *,
        parameters: bool | Array,
        drift: bool,
        process: bool,
        close: Close,
        n_jobs: int | None,
        progress: bool,
        identity: PathIdentity | None = None,
    ) -> None:
        # `identity` is that of another simulation, whose paths these follow one by one.
        self.nsim = _read_nsim(nsim, identity)
        batches = parallel.seeded_chunks(self.nsim, BATCH_SIZE, rng)
        labels = pd.RangeIndex(self.nsim, name="path")
        source = SampledPaths(batches, labels, parameters, drift, process, n_jobs, progress)
        projectors = as_projectors(projector)
        super().__init__(projectors, source, close)

        seed = tuple(batches[0][1].generate_state(4).tolist())
        model = _checksum(self._axis.reference[0]) if projectors.key is None else projectors.key
        self._identity = (identity or PathIdentity(seed, self.nsim, model))._replace(nsim=self.nsim)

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
            The columns are the ages, the years or both, whichever was not a single number. Several
            populations add an outer level.
        """
        ages = self.ages if age is None else pd.Index(read_numbers("age", age), name="age")
        years = self.years if year is None else pd.Index(read_numbers("year", year), name="year")
        self._axis.check_size(len(ages) * len(years), "fewer ages or years, with age= and year=")
        values = self._axis.run(partial(_rates_query, ages.to_numpy(), years.to_numpy()))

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
        return self._axis.label(values, columns, "rate")

    def estimate(self, quantity: QuantityLike, **keywords: Any) -> Estimates:
        """Estimate any quantity of the life tables, with the paths' spread as its error.

        Parameters
        ----------
        quantity : str or callable
            As in a fit's ``estimate``. An annuity or insurance follows its cohort, as in `annuity`.
            ``"value"`` takes ``book=`` and the other arguments of `value`, and so does
            ``"cash_flows"``.
        **keywords
            ``year`` or ``cohort``, as in `life_expectancy`; ``at``, to select populations; and the
            quantity's own.

        Returns
        -------
        Estimates
            The paths' mean, which for a rate is geometric, their standard deviation, and their
            quantiles as limits. Contrasts and arithmetic are taken path by path.
        """
        projector = self._axis.reference.projector(0)
        group_ends = projector.ages + projector.widths
        return estimates_from_paths(self, quantity, keywords, group_ends, self.nsim, self._identity)

    def __repr__(self) -> str:
        years = f"{label(self.years[0])} to {label(self.years[-1])}"
        return f"<Simulation: {self._describe_populations()}{self.nsim} paths, {years}>"

    def _repr_html_(self) -> str:
        note = (
            "Death rates of the central forecast, at some of the ages and years. The simulated "
            "paths are not stored. Call rates(), life_expectancy(), life_table(), annuity() or "
            "value() for a result on each path, or plot() for a fan chart."
        )
        return rates_html(self, self._axis, note)

    def _can_pair_with(self, other: ProjectedTables) -> bool:
        if not isinstance(other, Simulation) or other.nsim != self.nsim:
            return False
        other_identity = identity_of(other)
        if other_identity != self._identity and other_identity.seed == self._identity.seed:
            warn(
                "These simulations are of different models but have the same seed, which ties "
                "their paths together by accident.",
                kind="same seed",
                remedy=(
                    "Simulate both populations in one future, from a fit with population= or from "
                    "fit_groups, and pair future[label] with future[other label]."
                ),
            )
        return True

    def _indices(self, axis: str) -> pd.DataFrame:
        # The populations may have different indices, so each takes a pass of its own.
        return stack(self.labels, self._axis.each(partial(self._indices_of, axis)), axis=1)

    def _indices_of(self, axis: str, projection: Projection) -> pd.DataFrame:
        projector = projection.projector
        names = projector.index_names(axis)
        times = projector.future_times(axis)
        columns = times if len(names) == 1 else pd.MultiIndex.from_product([names, times])
        self._axis.check_size(len(columns), "fewer steps")
        query = partial(indices_at, names, projector.future_positions(axis))
        values = self._axis.source.run([(projection.paths, query)])
        return self._axis.source.label(values[:, 0], columns, axis)


def identity_of(simulation: Simulation) -> PathIdentity:
    """Return the identity of a simulation's paths, which its views and derived futures share."""
    return simulation._identity  # noqa: SLF001


def central_forecast(simulation: Simulation) -> Forecast:
    """Return the forecast around which a simulation's paths are drawn."""
    close = simulation._close  # noqa: SLF001
    return Forecast(projectors_of(simulation), close=close, drift_uncertainty=True)


def _read_nsim(nsim: int, followed: PathIdentity | None) -> int:
    """Return the number of paths. Paths that follow others are by default as many as those."""
    if followed is None:
        return require_count("nsim", nsim)
    if isinstance(nsim, DefaultCount):
        return followed.nsim
    if require_count("nsim", nsim) > followed.nsim:
        raise ValueError(
            f"Each path follows one of the standard's, which has only {followed.nsim:,}. Leave out "
            f"nsim={nsim}, or simulate the standard with as many."
        )
    return int(nsim)


def _rates_query(ages: Array, years: Array, projection: Projection) -> Query:
    projector = projection.projector
    projector.check_cohorts(ages[:, None], years)
    if ages.min() < projector.ages[0]:  # a standard may reach further
        projector = projection.closing.projector
    age_positions = projector.age_position(ages)
    year_positions = projector.year_position(years, "The request")
    projector.warn_of_gaps(year_positions)
    return partial(_rates_on, projector, age_positions[:, None], year_positions[None, :])


def _rates_on(projector: Projector, age: Array, year: Array, paths: Paths) -> Array:
    return paths.with_projector(projector).rates(age, year)


def _checksum(projection: Projection) -> int:
    """Return a hash of a population's rates in its last fitted year."""
    projector = projection.projector
    cells = projector.cells(np.array([projector.last_fitted]))
    return checksum(projection.central.rates(*cells))
