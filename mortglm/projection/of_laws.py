"""Forecasts of a law: its terms in the year go on, and its yearly coefficients become indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.constraints import independent_rows
from mortglm.laws.curves import CurvePredictor
from mortglm.laws.predictor import LawPredictor
from mortglm.projection.law_population import Population
from mortglm.projection.methods import Projectable
from mortglm.projection.rate_model import Cells, Index, RateModel


class ProjectableLaw(Projectable):
    """Forecasts a fitted law, whose own results lie below this folder and cannot."""

    def __init__(self, results: Any) -> None:
        self._results, self.converged = results, results.converged

    def _rate_model(self, at: Mapping[str, Any]) -> RateModel:
        return LawFuture(self._results, at).rate_model()


class LawFuture:
    """A law's rates in any year.

    They are the last fitted year's, moved by the terms that can be evaluated in the future, and
    by the change in the indices. Each index of eta multiplies one profile over the ages.
    """

    def __init__(self, results: Any, at: Mapping[str, Any]) -> None:
        self._results, self._model = results, results.model
        self._population = Population(self._model, at)
        self._size, self._coordinates = len(results.params), self._model._coordinates
        self._loadings: dict[str, Array] = {}  # of each index, as years by parameters
        self._profiles: dict[str, Array] = {}  # of each index of eta, as ages by nodes
        if self._population.factors:
            self._find_profiles()
            self._find_yearly_shapes()
        count = len(self._population.years)
        self._positions = {
            name: self._size + count * number + np.arange(count)
            for number, name in enumerate(self._loadings)
        }

    def rate_model(self) -> RateModel:
        population = self._population
        whole = np.vstack([np.eye(self._size), *self._loadings.values()])
        indices = [
            Index(name, population.years, where, floor=-np.inf if name in self._profiles else 0.0)
            for name, where in self._positions.items()
        ]
        return RateModel(
            ages=population.ages,
            widths=population.widths,
            years=population.years,
            params=whole @ np.asarray(self._results.params),
            names=self._model.exog_names,
            cov=whole @ np.asarray(self._results.cov_params()) @ whole.T,
            indices=indices,
            predictor=self._log_rates,
            design=self._lay_out,
            observed=population.observed,
            derived=whole[self._size :],
        )

    def __getstate__(self) -> dict[str, Any]:
        # Once the cells are laid out, workers and pickles can do without the fit and its data.
        return {
            k: v for k, v in vars(self).items() if k not in ("_results", "_model", "_population")
        }

    def _lay_out(self, age: Array, year: Array) -> Array:
        """Keep the predictor of the distinct cells, and give each cell its row there."""
        frame = self._population.cells(age, year, np.full(len(year), self._population.years[-1]))
        row = frame.groupby(list(frame), sort=False, observed=True).ngroup().to_numpy()
        first = np.unique(row, return_index=True)[1]
        self._grid = self._predictor(frame.iloc[first])
        return row[:, None]

    def _log_rates(self, params: Array, indices: Mapping[str, Array], cells: Cells) -> Array:
        grid, row = self._grid, np.asarray(cells.design)[..., 0]
        distinct, back = np.unique(row, return_inverse=True)
        back, paths = back.reshape(row.shape), (-1, *[1] * row.ndim)
        working = self._coordinates.to_working(params[:, grid.slices[0]])
        shapes = [
            np.maximum(params[:, where] @ shape.design[distinct].T, 0)[:, back]
            if name not in indices
            else indices[name]
            for (name, shape), where in zip(grid.shapes.items(), grid.slices[1:], strict=True)
        ]
        changes = {
            name: indices[name] - params[:, self._positions[name][-1]].reshape(paths)
            for name in self._profiles
        }
        rate: Any = 0.0
        for node, weight in enumerate(grid.node_weights):
            eta = (working @ grid.design[distinct, node].T + grid.offset[distinct])[:, back]
            for name, change in changes.items():
                eta = eta + change * self._profiles[name][cells.age, node]
            if isinstance(grid, CurvePredictor):
                return grid.curve.select(row)(eta)[0]
            rate = rate + weight * grid.law.hazard(np.minimum(eta, 100.0), *shapes).value
        return np.log(rate)

    def _find_profiles(self) -> None:
        """Write the part of X that changes with the factor as profiles times loadings."""
        years = self._population.years
        last = np.full(len(years), years[-1])
        matrix = self._matrix(last, years)
        if self._population.changes_otherwise:
            change = self._matrix(years, years) - self._matrix(years, last)
            if not np.allclose(change, matrix - matrix[-1]):
                raise ValueError(
                    f"The yearly coefficients of {say.listing(self._population.factors)} multiply "
                    "something that itself changes by year, which cannot be forecast. Take that "
                    "interaction out of the model."
                )
        columns = np.flatnonzero((matrix != matrix[-1]).any(axis=(0, 1, 2)))
        if not len(columns):
            return
        moving = matrix[..., columns].reshape(len(years), -1, len(columns))
        column, year = np.nonzero(moving.any(axis=1).T)
        kept = independent_rows(moving[year, :, column])
        profiles = moving[year[kept], :, column[kept]]
        lengths = np.linalg.norm(profiles, axis=1, keepdims=True)
        loadings = np.zeros((len(profiles), len(years), self._size))
        loadings[..., columns] = (
            np.linalg.pinv((profiles / lengths).T) / lengths @ moving
        ).swapaxes(0, 1)
        terms = self._model._coefficient_names()
        for profile, loading, term in zip(profiles, loadings, columns[column[kept]], strict=True):
            name = "level" if np.ptp(profile) == 0 else self._without_factor(terms[term])
            while name in self._loadings or name in self._model.shape_names:
                name += "'"
            self._profiles[name], self._loadings[name] = profile.reshape(matrix.shape[1:3]), loading

    def _find_yearly_shapes(self) -> None:
        years = self._population.years
        frame = self._population.table(np.full(len(years), years[-1]), years)
        slices = self._model._likelihood.predictor.slices[1:]
        for (name, shape), where in zip(self._model._shapes.items(), slices, strict=True):
            if not set(shape.variables) & set(self._population.factors):
                continue
            design = shape.on(frame).design.reshape(len(years), len(self._population.ages), -1)
            if not np.allclose(design, design[:, :1]):
                raise ValueError(f"A {name} that changes by both year and age cannot be forecast.")
            self._loadings[name] = np.zeros((len(years), self._size))
            self._loadings[name][:, where] = design[:, 0]

    def _matrix(self, years: Array, factor_years: Array) -> Array:
        """Return X as years by ages by nodes by coefficients."""
        frame = self._population.table(years, factor_years)
        matrix = self._model._matrix(self._model._at_nodes(frame, self._population.width(frame)))
        return matrix.reshape(len(years), -1, *matrix.shape[1:])

    def _predictor(self, frame: pd.DataFrame) -> LawPredictor:
        return self._model._predictor_on(frame, self._population.width(frame))

    def _without_factor(self, term: str) -> str:
        starts = tuple(s for f in self._population.factors for s in (f"C({f}", f"{f}["))
        return ":".join(part for part in term.split(":") if not part.startswith(starts)) or term
