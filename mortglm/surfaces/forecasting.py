"""Describing a fitted surface as a `RateModel`, from which forecasts and simulations are made."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.forecast.index_models import MEAN_REVERTING
from mortglm.forecast.rate_model import Cells, FittedGrid, Index, RateModel, TableConventions
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import ParameterVector


@dataclass(frozen=True)
class _ForecastTerm:
    """An age function times a known factor times an index. Any of them may be absent."""

    age_positions: Array | None  # of the age function among the parameters, by age
    factor_column: int | None  # of the design
    index_name: str | None


@dataclass(frozen=True)
class _ForecastPredictor:
    """One population's eta. The cells' design holds the covariates, and then the known factors."""

    n_covariates: int
    terms: list[_ForecastTerm]

    def __call__(self, params: Array, indices: Mapping[str, Array], cells: Cells) -> Array:
        design = np.empty(0) if cells.design is None else cells.design
        eta: Array | float = 0.0
        if self.n_covariates > 0:
            eta = np.inner(params[:, : self.n_covariates], design[..., : self.n_covariates])

        for term in self.terms:
            value: Array | float = 1.0
            if term.age_positions is not None:
                value = params[:, term.age_positions[cells.age]]
            if term.factor_column is not None:
                value = value * design[..., term.factor_column]
            if term.index_name is not None:
                value = value * indices[term.index_name]
            eta = eta + value
        return cast(Array, eta)


def rate_model(fit: Fit[SurfaceStructure], at: At) -> RateModel:
    """Describe a fitted surface, for the one population that `at` selects."""
    structure = fit.structure
    layout = structure.layout
    selection = Populations.one(fit.sample, structure.variables, at)
    population = _population_level(layout, selection)

    # A population may lack some of the ages.
    age_positions = _age_positions(layout, population)
    widths_by_age = structure.widths
    for positions in age_positions.values():
        widths_by_age = widths_by_age[widths_by_age.index.isin(positions.index)]
    ages = widths_by_age.index.to_numpy()
    widths = widths_by_age.to_numpy()

    n_covariates = len(structure.covariate_columns)
    factors = [term.factor for term in layout.terms if term.factor is not None]
    terms = []
    for term in layout.terms:
        positions_by_age = None
        index_name = None
        for vector in term.vectors:
            if vector.axis == "age":
                positions_by_age = age_positions[vector.name].loc[widths_by_age.index].to_numpy()
            else:
                index_name = _index_name(vector, population)
        column = None if term.factor is None else n_covariates + factors.index(term.factor)
        terms.append(_ForecastTerm(positions_by_age, column, index_name))
    has_design = n_covariates > 0 or len(factors) > 0

    years = _fitted_years(fit)
    indices = _indices(layout)
    period = period_length(fit.sample)
    has_cohort_index = any(index.axis == "cohort" for index in indices)
    if has_cohort_index and period != np.diff(years).min():
        period = None  # a cohort index is known only where the age groups and the periods meet

    return RateModel(
        grid=FittedGrid(ages, widths, years, period),
        params=fit.params,
        names=fit.names,
        cov=fit.covariance.reported,
        indices=indices,
        predictor=_ForecastPredictor(n_covariates, terms),
        link="logit" if fit.sample.family.counts_lives else "log",
        design=partial(_design, structure, selection, factors) if has_design else None,
        adjust_draws=partial(structure.identifiability.adjust_draws, fit.params),
        observed=partial(selection.crude_rates, ages, widths, years[-1]),
        conventions=TableConventions(widths_confirmed="last age" in fit.sample.call.confirmed),
        transform=structure.transform,
        error_distribution=fit.error_distribution,
    )


def _population_level(layout: Layout, selection: Populations) -> Hashable:
    """Return the selected level of ``population=``, or None if the model has no such column."""
    column = selection.sample.roles.get("population")
    if column is None:
        return None
    vector = next(vector for vector in layout.vectors.values() if vector.by_population)
    populations = list(_positions_by_population(layout, vector))
    if column not in selection.levels:
        raise ValueError(f"at[{column!r}] must be one population, such as {populations[0]!r}.")
    (population,) = selection.levels[column].tolist()
    msg.require_choice(f"at[{column!r}]", population, populations)
    return population


def _positions_by_population(layout: Layout, vector: ParameterVector) -> dict[Hashable, pd.Series]:
    """Return a vector's positions among the parameters, by level, for each population.

    A vector that all populations share has the one key None.
    """
    vector_slice = layout.positions[vector.name]
    levels = layout.levels[vector.name]
    positions = pd.Series(np.arange(vector_slice.start, vector_slice.stop), index=levels)
    if not vector.by_population:
        return {None: positions}
    return {population: group.droplevel(0) for population, group in positions.groupby(level=0)}


def _age_positions(layout: Layout, population: Hashable) -> dict[str, pd.Series]:
    """Return the positions of each age function's parameters, by age, in one population."""
    positions = {}
    for name, vector in layout.vectors.items():
        if vector.axis == "age":
            key = population if vector.by_population else None
            positions[name] = _positions_by_population(layout, vector)[key]
    return positions


def _fitted_years(fit: Fit[SurfaceStructure]) -> Array:
    layout = fit.structure.layout
    for name, vector in layout.vectors.items():
        if vector.axis == "year":
            return np.unique(layout.levels[name].get_level_values("year"))
    fit.sample.require_data()
    return np.unique(fit.sample.numbers("year"))


def _indices(layout: Layout) -> list[Index]:
    """Return the indices of every population, so that one seed gives them all the same future."""
    vectors = [vector for vector in layout.vectors.values() if vector.axis != "age"]
    has_common_trend = any(vector.axis == "year" and not vector.by_population for vector in vectors)

    indices = []
    for vector in vectors:
        axis: Literal["year", "cohort"] = "year" if vector.axis == "year" else "cohort"
        # As in the Li-Lee model, a population's deviation from a common trend does not last.
        is_mean_reverting = has_common_trend and vector.by_population and axis == "year"
        for population, positions in _positions_by_population(layout, vector).items():
            extrapolation = None
            if not layout.is_free(vector.name):
                extrapolation = partial(layout.index_extrapolation, vector, population)
            index = Index(
                _index_name(vector, population),
                times=positions.index.to_numpy(),
                positions=positions.to_numpy(),
                axis=axis,
                model=MEAN_REVERTING if is_mean_reverting else None,
                formula=extrapolation,
            )
            indices.append(index)
    return indices


def _index_name(vector: ParameterVector, population: Hashable) -> str:
    return f"{vector.name}[{msg.label(population)}]" if vector.by_population else vector.name


def _design(
    structure: SurfaceStructure, selection: Populations, factors: list[str], age: Array, year: Array
) -> Array:
    """Return the covariates and then the known factors, with a row for each age and year."""
    frame = selection.frame(age, years=year)
    cells = pd.DataFrame(structure.cell_columns(frame))
    covariates = structure.covariates_on(frame)
    factor_columns = [structure.layout.factor_on(factor, cells) for factor in factors]
    return np.column_stack([covariates, *factor_columns])
