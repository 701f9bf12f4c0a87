"""Forecasts and simulations from a fitted surface."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.results import MortalityResults
from mortglm.projection.covariates import Scenario
from mortglm.projection.index_models import MEAN_REVERTING
from mortglm.projection.methods import Projectable
from mortglm.projection.rate_model import Cells, Index, RateModel
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.terms import Piece

if TYPE_CHECKING:
    from mortglm.surfaces.model import Surface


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


class Forecasting(Projectable, MortalityResults):
    """Forecasts and simulations from a fitted surface."""

    model: "Surface"

    def _rate_model(self, at: Mapping[str, Any]) -> RateModel:
        model, layout, roles = self.model, self.model._layout, self.model._rows.columns
        scenario = Scenario(at, model._variables(), roles["age"], roles["year"], model._rows.frame)
        population = _population(layout, at, roles.get("population"))
        by_age = {
            name: _runs(layout, piece)[population if piece.by_population else None]
            for name, piece in layout.pieces.items()
            if piece.axis == "age"
        }
        widths = model._widths
        for positions in by_age.values():
            widths = widths[widths.index.isin(positions.index)]

        factors = [term.factor for term in layout.terms if term.factor is not None]
        terms = []
        for term in layout.terms:
            first, last = term.pieces[0], term.pieces[-1]
            column = len(model._covariates) + factors.index(term.factor) if term.factor else None
            ages = by_age[first.name].loc[widths.index].to_numpy() if first.axis == "age" else None
            index = None if last.axis == "age" else _index_name(last, population)
            terms.append(_Term(ages, index, column))
        has_design = len(model._covariates) or factors
        years = self._fitted_years()
        return RateModel(
            ages=widths.index.to_numpy(),
            widths=widths.to_numpy(),
            years=years,
            params=self.params,
            names=model.exog_names,
            cov=self.cov_params(),
            indices=_indices(layout),
            predictor=_Eta(len(model._covariates), terms),
            link="logit" if model.family == "binomial" else "log",
            design=partial(self._design_at, scenario, factors) if has_design else None,
            straighten=partial(model._gauge.straighten, self.params),
            observed=partial(self._observed_rates, scenario, widths, years[-1]),
        )

    def _fitted_years(self) -> Array:
        layout = self.model._layout
        for name, piece in layout.pieces.items():
            if piece.axis == "year":
                return np.unique(layout.levels[name].get_level_values("year"))
        self.model._require_data()
        return np.unique(self.model._rows.numbers("year"))

    def _design_at(self, scenario: Scenario, factors: list[str], age: Array, year: Array) -> Array:
        model, frame = self.model, scenario.frame(age, year)
        cells = pd.DataFrame(model._cells(frame))
        covariates = model._design.matrix(frame)[:, model._covariates]
        return np.column_stack([covariates, *(model._layout.factor(f, cells) for f in factors)])

    def _observed_rates(self, scenario: Scenario, widths: pd.Series, year: float) -> Array:
        self.model._require_data()
        ages = widths.index.to_numpy()
        rows = self.model._unclipped or self.model._informative
        return scenario.observed(*rows, ages, widths.to_numpy(), year)


def _runs(layout: Layout, piece: Piece) -> dict[Any, pd.Series]:
    """A piece's positions among the parameters, by level: for each population, or for None."""
    where = layout.where[piece.name]
    positions = pd.Series(np.arange(where.start, where.stop), layout.levels[piece.name])
    if not piece.by_population:
        return {None: positions}
    return {population: run.droplevel(0) for population, run in positions.groupby(level=0)}


def _index_name(piece: Piece, population: Any) -> str:
    return f"{piece.name}[{say.label(population)}]" if piece.by_population else piece.name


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


def _population(layout: Layout, at: Mapping[str, Any], column: str | None) -> Any:
    if column is None:
        return None
    piece = next(piece for piece in layout.pieces.values() if piece.by_population)
    known = list(_runs(layout, piece))
    if not pd.api.types.is_scalar(at[column]):
        raise ValueError(f"at[{column!r}] must be one population, such as {known[0]!r}.")
    say.require_choice(f"at[{column!r}]", at[column], known)
    return at[column]
