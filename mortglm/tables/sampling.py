"""The sampling error of a table's rates: from Poisson deaths, or from a fit's parameters.

The method `linearise` of both kinds takes values with their gradient in the log rates, as tables
by values by ages, and gives the values' Jacobian in the source of the error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias
from uuid import UUID, uuid4

import numpy as np

from mortglm._messages import collect_warnings
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import block_diagonal, selection
from mortglm.estimates.sources import ErrorSource, IndependentErrors, totals_of
from mortglm.schedules.schedule import Schedule

# Takes other parameters for some sources, and returns tables and their `log_rates` there.
TablesReevaluation: TypeAlias = Callable[[Mapping[ErrorSource, Array]], tuple[Schedule, Linearised]]


@dataclass(frozen=True, eq=False)
class PoissonSampling:
    """The sampling distribution of rates that come from independent Poisson deaths.

    Attributes
    ----------
    deaths, exposure : array
        Tables by ages.
    pooled_from : array
        For each table, the position of the first of the oldest ages that share one rate.
    person_years : array
        The total exposure of each table.
    origin : (PoissonSampling, array), optional
        The set from which these tables were selected, and their positions in it.
    """

    deaths: Array
    pooled_from: Array
    person_years: Array
    exposure: Array
    origin: tuple["PoissonSampling", Array] | None = None
    key: UUID = field(default_factory=uuid4)

    def select(self, rows: Array) -> "PoissonSampling":
        """Return the distribution of the tables at these positions."""
        origin = (self, rows) if self.origin is None else (self.origin[0], self.origin[1][rows])
        return PoissonSampling(
            self.deaths[rows],
            self.pooled_from[rows],
            self.person_years[rows],
            self.exposure[rows],
            origin,
        )

    @property
    def is_pooled(self) -> Array:
        """The tables-by-ages mask of the oldest ages that share one rate."""
        return np.arange(self.deaths.shape[1]) >= self.pooled_from[:, None]

    @property
    def exposure_of_rates(self) -> Array:
        """The exposure on which each rate rests, which for the pooled ages is that of them all."""
        return self._pooled(self.exposure[:, None, :])[:, 0]

    def linearise(self, values: Array, gradient: Array) -> Linearised:
        """Apply the chain rule: the log of a rate from D deaths rises by 1 / D with each death."""
        deaths = self._pooled(self.deaths[:, None, :])
        by_deaths = self._pooled(gradient) / np.where(deaths > 0, deaths, np.inf)
        return self.linearise_in_deaths(values, by_deaths)

    def linearise_in_deaths(self, values: Array, gradient: Array) -> Linearised:
        """Return values whose `gradient` is in the deaths themselves."""
        jacobian = block_diagonal(gradient)
        if self.origin is None:
            return Linearised(values, {self._source: jacobian})
        whole, rows = self.origin
        cells = cells_of(rows, self.deaths.shape[1])
        return Linearised(values, {whole._source: jacobian @ selection(cells, whole.deaths.size)})  # noqa: SLF001

    def total_deaths(self, is_used: Array) -> Array:
        """Return each table's deaths on which the rates of a tables-by-ages mask rest."""
        return (self.deaths * (self._pooled(is_used[:, None, :])[:, 0] > 0)).sum(axis=1)

    @cached_property
    def _source(self) -> IndependentErrors:
        totals = totals_of(self.deaths, self.exposure)
        source = IndependentErrors(self.key, self.deaths.ravel(), totals=totals)
        source.population_totals = np.nansum([self.deaths, self.exposure], axis=2).T
        return source

    def _pooled(self, values: Array) -> Array:
        """Give each of the ages that share a rate their sum, in tables by values by ages."""
        is_pooled = self.is_pooled[:, None, :]
        return np.where(is_pooled, (values * is_pooled).sum(axis=-1, keepdims=True), values)


class ModelTables(ABC):
    """A set of life tables as a function of a fit's working parameters."""

    @abstractmethod
    def log_rates(self) -> Linearised:
        """Return the log central rates at the estimate, for one table after another."""

    @abstractmethod
    def reevaluation(self, tables: Array) -> TablesReevaluation:
        """Return the tables at these positions as a function of the parameters."""

    @abstractmethod
    def at_draws(self, params: Array) -> Schedule:
        """Return the whole set for one row of parameters after another."""

    @cached_property
    def cached_log_rates(self) -> Linearised:
        """`log_rates`, computed when first needed, and once for all selections from the set."""
        with collect_warnings():  # the table itself has given these warnings
            return self.log_rates()


@dataclass(frozen=True, eq=False)
class FitSampling:
    """The sampling distribution of rates that come from the estimated parameters of a fit.

    Attributes
    ----------
    model : ModelTables or Linearised
        The whole set of tables. Once it has been pickled, only its log rates are left.
    n_ages : int
    rows : array, optional
        The positions of the tables that have been selected from that set.
    """

    model: ModelTables | Linearised
    n_ages: int
    rows: Array | None = None

    @cached_property
    def log_rates(self) -> Linearised:
        """The log central rates of the selected tables."""
        whole = self.model.cached_log_rates if isinstance(self.model, ModelTables) else self.model
        return whole if self.rows is None else whole.take(cells_of(self.rows, self.n_ages))

    def select(self, rows: Array) -> Self:
        """Return the distribution of the tables at these positions."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def linearise(self, values: Array, gradient: Array) -> Linearised:
        """Apply the chain rule."""
        return self.log_rates.chain(values, block_diagonal(gradient))

    def __reduce__(self) -> tuple[type[Self], tuple[Linearised, int]]:
        # The model holds the fit, whose data and formula a stored table should not need.
        return type(self), (self.log_rates, self.n_ages)


Sampling: TypeAlias = PoissonSampling | FitSampling


def cells_of(tables: Array, n_ages: int) -> Array:
    """Return the positions of these tables' cells in a flattened array of tables by ages."""
    return (tables[:, None] * n_ages + np.arange(n_ages)).ravel()
