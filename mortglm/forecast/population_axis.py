"""The populations of a future: running a query on each, selecting some, and labelling results."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import product_index
from mortglm._typing import Array
from mortglm.forecast.arguments import Times
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.covariates import Covariates
from mortglm.forecast.plausibility import warn_if_implausible
from mortglm.forecast.projection import Projection
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors, describe, for_each_population, stack
from mortglm.forecast.sources import Query, Source
from mortglm.tables.life_table_base import shared_labels

Result = TypeVar("Result")

# So many populations are projected at once, so that their warnings come with the call that makes
# the future. Any others wait until they are used.
_MADE_AT_ONCE = 12


class PopulationAxis:
    """A `Projection` for each population, and the one source of all their paths.

    Attributes
    ----------
    labels, selection, covariates
        As in `Projectors`.
    source : CentralPath or SampledPaths
    """

    def __init__(
        self,
        labels: pd.Index | None,
        make: Callable[[int], Projection],
        source: Source,
        selection: Mapping[str, object],
        covariates: Covariates | None = None,
        close: Close = None,
    ) -> None:
        self.labels = labels
        self.source = source
        self.selection = selection
        self._close = close
        self.covariates: Covariates | None = None  # while the first populations are made
        self._make: Callable[[int], Projection] | None = make
        self._made: dict[int, Projection] = {}
        for_each_population(None if labels is None else labels[:_MADE_AT_ONCE], self.__getitem__)
        self.covariates = covariates

    def __getstate__(self) -> dict[str, Any]:
        # The covariates hold the fit and its data, which are kept only if books need them.
        covariates = self.covariates
        is_needed = covariates is not None and (covariates.unset or covariates.follows_lives)
        return vars(self) if is_needed else vars(self) | {"covariates": None}

    @classmethod
    def of(cls, projectors: Projectors, source: Source, close: Close, *, checks: bool) -> Self:
        """Project each population. With `checks`, warn of a future that is implausible."""
        make = partial(_project, projectors, source, close, checks)
        return cls(
            projectors.labels, make, source, projectors.selection, projectors.covariates, close
        )

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def __getitem__(self, position: int) -> Projection:
        if self.covariates is not None:
            self.covariates.require_set()
        if position not in self._made and self._make is not None:
            projection = self._make(position)
            if position > 0:
                self._require_same_years(projection.projector)
            self._made[position] = projection
            if len(self._made) == len(self):
                self._make = None  # it holds the fit and its data, which a pickle does not need
        return self._made[position]

    @property
    def reference(self) -> Self:
        """The same populations, with any unset covariates at their typical values."""
        if self.covariates is None or not self.covariates.unset:
            return self
        reference = copy(self)
        reference.covariates = None
        return reference

    @property
    def fixed_values(self) -> dict[str, Any]:
        """The `selection`, without the covariates that vary with age or year."""
        return {name: value for name, value in self.selection.items() if value is not ...}

    def at(self, values: Mapping[str, Any], number: int = 0) -> Self:
        """Return the one population that the `covariates` make of these values."""
        make = cast(Covariates, self.covariates).make
        projector = make({**self.fixed_values, **values})
        projector.population = {**projector.population, **values}
        projectors = Projectors.of([projector])
        projection = _project(projectors, self.source, self._close, False, 0)
        return type(self)(None, [replace(projection, number=number)].__getitem__, self.source, {})

    def projector(self, position: int) -> Projector:
        """Return the projector of the population at `position`."""
        return self[position].projector

    def take(self, positions: Array, labels: pd.Index | None) -> Self:
        """Return the populations at these positions under new `labels`, on the same paths."""
        selection = dict(self.selection)
        if self.labels is not None:
            remaining = [] if labels is None else labels.names
            shared = shared_labels(self.labels[positions])
            selection |= {name: value for name, value in shared.items() if name not in remaining}
        make = partial(self.reference._taken, positions)  # noqa: SLF001
        return type(self)(labels, make, self.source, selection, self.covariates, self._close)

    def paired_with(self, other: Self) -> tuple[Self, Self]:
        """Return these populations and the others with the same labels. A lone one is repeated."""
        if other.labels is None:
            return self, other.take(np.zeros(len(self), dtype=int), self.labels)
        if self.labels is None:
            return self.take(np.zeros(len(other), dtype=int), other.labels), other
        if set(self.labels) != set(other.labels):
            raise ValueError(
                f"Futures are paired by label, but one has {msg.listing(self.labels, 3)} and the "
                f"other {msg.listing(other.labels, 3)}. Select the same labels, or one population, "
                "with future[label]."
            )
        return self, other.take(other.labels.get_indexer(self.labels), self.labels)

    def each(self, function: Callable[[Projection], Result]) -> list[Result]:
        """Apply `function` to each population. Its errors and warnings say whose they are."""
        return for_each_population(self.labels, lambda position: function(self[position]))

    def run(self, query_of: Callable[[Projection], Query]) -> Array:
        """Run each population's query in one pass; return paths by populations by its own axes."""
        return self.run_queries(self.each(query_of))

    def run_queries(self, queries: Iterable[Query]) -> Array:
        """Do as `run` does, with the queries already made."""
        jobs = [(self[position].paths, query) for position, query in enumerate(queries)]
        return self.source.run(jobs)

    def check_size(self, n_numbers: int, remedy: str) -> None:
        """Refuse too large a request, at `n_numbers` for each path and population."""
        if len(self) > 1:
            remedy = f"fewer populations, with future[label], or {remedy}"
        self.source.check_size(n_numbers * len(self), remedy)

    def label(self, values: Array, labels: pd.Index | None, name: str) -> Any:
        """Label an array of paths by populations by `labels`, which are None for one value."""
        flat = values.reshape(len(values), -1)
        return self.source.label(flat, product_index(self.labels, labels), name)

    def label_by_age(self, values: Array, ages: pd.Index | None, times: Times, name: str) -> Any:
        """Label paths by populations by ages by times. `ages` is None for a single age."""
        if ages is None or times.is_scalar:
            return self.label(values, ages if times.is_scalar else times.labels, name)
        rows = ages if self.labels is None else product_index(self.labels, ages)
        by_row = values.reshape(len(values), -1, len(times.labels))
        return self.source.label_grid(by_row, rows, times.labels)

    def table_labels(self, times: pd.Index | None) -> pd.Index | None:
        """Return the labels of life tables by path, population and time. None is a single time."""
        return product_index(self.source.labels, self.labels, times)

    def stack(self, function: Callable[[Projection], Any]) -> Any:
        """Return a pandas object of each population, with the population outermost in the rows."""
        return stack(self.labels, self.each(function))

    def _taken(self, positions: Array, position: int) -> Projection:
        return self[int(positions[position])]

    def _require_same_years(self, projector: Projector) -> None:
        years = projector.forecast_years()
        first_years = self.projector(0).forecast_years()
        # Tables of fitted years are no future, and say for themselves if a year is lacking.
        is_future = len(years) > 0 and len(first_years) > 0
        if self.labels is not None and is_future and not years.equals(first_years):
            raise ValueError(
                f"The forecast is of {msg.listing(years, 3)}, but that of "
                f"{describe(self.labels, [0])} is of {msg.listing(first_years, 3)}. One future "
                "needs the same years: end the data of all the populations in the same year."
            )


def _project(
    projectors: Projectors, source: Source, close: Close, checks: bool, position: int
) -> Projection:
    projector = projectors.make(position)
    if projectors.labels is not None:
        own_labels = shared_labels(projectors.labels[[position]])
        projector.population = {**projector.population, **own_labels}
    paths = source.paths_of(projector)
    closing = Closing(projector, close).with_younger_ages()
    projection = Projection(projector, paths, closing, position)
    if checks:
        warn_if_implausible(projector, projection.central, paths if callable(paths) else None)
    return projection
