"""Forecasts and simulations from a fitted surface."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.forecast.index_models import MEAN_REVERTING
from mortglm.forecast.rate_model import Cells, Index, RateModel
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import Piece


@dataclass(frozen=True)
class _Term:
    by_age: Array | None  # the age piece's positions among the parameters
    index: str | None
    factor: int | None  # a column of the design


@dataclass(frozen=True)
class _Eta:
    """One population's predictor. The design holds the covariates, then the known factors."""

    n_covariates: int
    terms: list[_Term]

    def __call__(self, params: Array, indices: Mapping[str, Array], cells: Cells) -> Array:
        design = np.empty(0) if cells.design is None else cells.design
        count = self.n_covariates
        eta: Any = np.inner(params[:, :count], design[..., :count]) if count else 0.0
        for term in self.terms:
            value: Any = 1.0 if term.by_age is None else params[:, term.by_age[cells.age]]
            if term.factor is not None:
                value = value * design[..., term.factor]
            eta = eta + (value if term.index is None else value * indices[term.index])
        return eta


def rate_model(fit: Fit[SurfaceStructure], at: At) -> RateModel:
    """Describe a fitted surface, for one population."""
    structure, layout = fit.structure, fit.structure.layout
    chosen = Populations.one(fit.sample, structure.variables, at)
    population = _population(layout, chosen)
    by_age = {
        name: _runs(layout, piece)[population if piece.by_population else None]
        for name, piece in layout.pieces.items()
        if piece.axis == "age"
    }
    widths = structure.widths
    for positions in by_age.values():
        widths = widths[widths.index.isin(positions.index)]

    factors = [term.factor for term in layout.terms if term.factor is not None]
    terms, count = [], len(structure.covariates)
    for term in layout.terms:
        first, last = term.pieces[0], term.pieces[-1]
        column = count + factors.index(term.factor) if term.factor else None
        ages = by_age[first.name].loc[widths.index].to_numpy() if first.axis == "age" else None
        index = None if last.axis == "age" else _index_name(last, population)
        terms.append(_Term(ages, index, column))
    years, indices = _fitted_years(fit), _indices(layout)
    # A cohort index is known only where the age groups and the periods meet.
    by_cohort = any(index.axis == "cohort" for index in indices)
    period = period_length(fit.sample)
    return RateModel(
        ages=widths.index.to_numpy(),
        widths=widths.to_numpy(),
        years=years,
        params=fit.params,
        names=fit.names,
        cov=fit.covariance.reported,
        indices=indices,
        predictor=_Eta(count, terms),
        link="logit" if fit.sample.family.counts_lives else "log",
        design=partial(_design, structure, chosen, factors) if count or factors else None,
        straighten=partial(structure.gauge.straighten, fit.params),
        observed=partial(chosen.crude_rates, widths.index.to_numpy(), widths.to_numpy(), years[-1]),
        period=None if by_cohort and period != np.diff(years).min() else period,
        widths_confirmed="last age" in fit.sample.call.confirmed,
    )


def _fitted_years(fit: Fit[SurfaceStructure]) -> Array:
    layout = fit.structure.layout
    for name, piece in layout.pieces.items():
        if piece.axis == "year":
            return np.unique(layout.levels[name].get_level_values("year"))
    fit.sample.require_data()
    return np.unique(fit.sample.numbers("year"))


def _design(
    structure: SurfaceStructure, chosen: Populations, factors: list[str], age: Array, year: Array
) -> Array:
    frame = chosen.frame(age, years=year)
    cells = pd.DataFrame(structure.cells(frame))
    known = (structure.layout.factor(factor, cells) for factor in factors)
    return np.column_stack([structure.covariates_on(frame), *known])


def _runs(layout: Layout, piece: Piece) -> dict[Any, pd.Series]:
    """A piece's positions among the parameters, by level: for each population, or for None."""
    where = layout.where[piece.name]
    positions = pd.Series(np.arange(where.start, where.stop), layout.levels[piece.name])
    if not piece.by_population:
        return {None: positions}
    return {population: run.droplevel(0) for population, run in positions.groupby(level=0)}


def _index_name(piece: Piece, population: Any) -> str:
    return f"{piece.name}[{msg.label(population)}]" if piece.by_population else piece.name


def _indices(layout: Layout) -> list[Index]:
    """Every population's indices, so that one seed gives all populations the same future."""
    timed = [piece for piece in layout.pieces.values() if piece.axis != "age"]
    common_trend = any(piece.axis == "year" and not piece.by_population for piece in timed)
    indices = []
    for piece in timed:
        axis: Literal["year", "cohort"] = "year" if piece.axis == "year" else "cohort"
        reverts = common_trend and piece.by_population and axis == "year"
        for population, run in _runs(layout, piece).items():
            index = Index(
                _index_name(piece, population),
                times=run.index.to_numpy(),
                positions=run.to_numpy(),
                axis=axis,
                model=MEAN_REVERTING if reverts else None,
                formula=partial(layout.extension, piece, population)
                if piece.name in layout.restrict
                else None,
            )
            indices.append(index)
    return indices


def _population(layout: Layout, chosen: Populations) -> Any:
    """Return the level of the pieces that vary by population."""
    if (column := chosen.sample.roles.get("population")) is None:
        return None
    piece = next(piece for piece in layout.pieces.values() if piece.by_population)
    known = list(_runs(layout, piece))
    if column not in chosen.levels:
        raise ValueError(f"at[{column!r}] must be one population, such as {known[0]!r}.")
    (population,) = chosen.levels[column].tolist()
    msg.require_choice(f"at[{column!r}]", population, known)
    return population
