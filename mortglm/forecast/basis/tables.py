"""``LifeTable.project``: the future of each table of a set."""

from functools import partial

import pandas as pd

from mortglm import _messages as msg
from mortglm.forecast.basis.futures import followed_by
from mortglm.forecast.basis.projected import DEFAULT_STEPS, RatioProjector, ScaleProjector
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projected_tables import axis_of, with_projectors
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.forecast.simulation import Simulation
from mortglm.tables.basis_mixin import age_groups_of
from mortglm.tables.improvement import ImprovementScale
from mortglm.tables.life_table_base import (
    LifeTableBase,
    lone_table,
    population_of_tables,
    shared_labels,
    with_population,
)
from mortglm.tables.pairing import TIMES, named_levels, warn_of_other_sex


def project(
    tables: LifeTableBase, improvement: object, base_year: int, steps: int | None, on: str | None
) -> Forecast | Simulation:
    """Do as ``LifeTable.project`` does."""
    if msg.require_number("base_year", base_year) % 1 != 0:
        raise ValueError(f"base_year must be a whole calendar year, not {base_year}.")
    base_year = int(base_year)
    labels = _population_labels(tables.labels)

    if isinstance(improvement, Forecast | Simulation):
        make = partial(_by_future, tables, labels, axis_of(improvement), base_year, steps, on)
        return with_projectors(improvement, Projectors(labels, make), "law")

    scale = ImprovementScale.read(improvement)
    steps = DEFAULT_STEPS if steps is None else msg.require_count("steps", steps)
    make = partial(_by_scale, tables, labels, scale, base_year, steps, on)
    return Forecast(Projectors(labels, make), close="law", drift_uncertainty=True)


def _by_scale(
    tables: LifeTableBase,
    labels: pd.Index | None,
    scale: ImprovementScale,
    base_year: int,
    steps: int,
    on: str | None,
    position: int,
) -> Projector:
    table = _table_at(tables, labels, position)
    population = population_of_tables(table)
    factors = scale.factors(population, *age_groups_of(table), base_year, steps)
    return ScaleProjector(table, factors, base_year, on or "probability")


def _by_future(
    tables: LifeTableBase,
    labels: pd.Index | None,
    future: PopulationAxis,
    base_year: int,
    steps: int | None,
    on: str | None,
    position: int,
) -> Projector:
    table = _table_at(tables, labels, position)
    population = population_of_tables(table)
    other = followed_by(population, future, "The future")
    warn_of_other_sex(population, other.original.population, "follows a future")
    return RatioProjector(table, other, base_year, steps, on or "rate")


def _table_at(tables: LifeTableBase, labels: pd.Index | None, position: int) -> LifeTableBase:
    """Return one table, marked with the labels that hold for its future too."""
    table = lone_table(tables, position)
    population = dict(population_of_tables(table))
    if labels is not None:
        population |= shared_labels(labels[[position]])
    lasting = {name: value for name, value in population.items() if name not in TIMES}
    return with_population(table, lasting)


def _population_labels(labels: pd.Index | None) -> pd.Index | None:
    """Return the tables' labels without their one year, and with a name for each level."""
    if labels is None:
        return None
    levels = []
    for values in named_levels(labels):
        name = values.name
        if name in TIMES and values.nunique() > 1:
            raise ValueError(
                f"The tables are of several {name}s ({msg.listing(values.unique(), 3)}), but a "
                f"projection starts from one. Select the tables of one {name}."
            )
        if name not in TIMES:
            levels.append(values)
    if not levels:
        return None
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
