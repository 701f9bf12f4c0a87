"""The projectors of a scaled or a blended future, for each of its populations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mortglm.forecast.basis.blended import BlendedProjector
from mortglm.forecast.basis.followed import Followed
from mortglm.forecast.basis.projected import ScaleProjector
from mortglm.forecast.basis.scaled import ScaledProjector
from mortglm.forecast.closing import Closing
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.tables.factors import Factors
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import lone_table, population_of_tables
from mortglm.tables.pairing import Labels, position_of, warn_of_other_sex

# Makes a new projector of the population at a position.
Derivation = Callable[[PopulationAxis, int], Projector]


def scaled(axis: PopulationAxis, factors: Factors, on: str) -> Projectors:
    """Return the projectors of a future whose mortality is multiplied."""
    return _derived(axis, partial(_scaled, factors, on))


def blended(
    axis: PopulationAxis, other: PopulationAxis | LifeTable, ages: tuple[float, float]
) -> Projectors:
    """Return the projectors of a future that passes into another, or into a table."""
    return _derived(axis, partial(_blended, other, ages))


def followed_by(population: Labels, axis: PopulationAxis, subject: str) -> Followed:
    """Return the population of a future that has these labels. Errors call the future `subject`."""
    return Followed.of(axis, position_of(population, axis.labels, subject))


def _derived(axis: PopulationAxis, derive: Derivation) -> Projectors:
    """Return the projectors that `derive` makes of the labelled populations, and of any others."""
    covariates = axis.covariates
    if covariates is not None:
        covariates = replace(covariates, make=partial(_derived_at, axis, derive))
    make = partial(derive, axis.reference)
    return Projectors(axis.labels, make, axis.selection, covariates=covariates)


def _derived_at(axis: PopulationAxis, derive: Derivation, values: Mapping[str, Any]) -> Projector:
    return derive(axis.at(values), 0)


def _scaled(factors: Factors, on: str, axis: PopulationAxis, position: int) -> Projector:
    source = Followed.of(axis, position)
    return ScaledProjector(source, factors.of(source.original.population), on)


def _blended(
    other: PopulationAxis | LifeTable,
    ages: tuple[float, float],
    axis: PopulationAxis,
    position: int,
) -> Projector:
    first = Followed.of(axis, position)
    own = first.original
    population = own.population
    if isinstance(other, PopulationAxis):
        second = followed_by(population, other, "The other")
        warn_of_other_sex(population, second.original.population, "passes into a future")
        return BlendedProjector(first, second, *ages)

    table = lone_table(other, position_of(population, other.labels, "The other"))
    warn_of_other_sex(population, population_of_tables(table), "passes into one")
    no_change = np.ones((len(table.ages), len(own.years)))
    unchanging = ScaleProjector(table, no_change, own.years[0], "rate", own.period)
    return BlendedProjector(first, Followed(Closing(unchanging, "law"), unchanging), *ages)
