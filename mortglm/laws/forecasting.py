"""Forecasts of a law: its terms in the year go on, and its yearly coefficients become indices."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.fitting.fit import Fit
from mortglm.forecast.rate_model import Cells, Index, RateModel
from mortglm.laws.life_tables import grouping_warnings
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.structure import LawStructure
from mortglm.samples.formulas import mentions
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.schedules.ages import whole_if_possible

# Holds the year of a cell while the year's own column is held at a level that the formula knows.
CALENDAR = "_calendar_year"


class _Rows:
    """Builds the rows that a law needs, for one population at any ages and years.

    Attributes
    ----------
    factors : list of str
        The columns that the model gives one coefficient for each year, or several.
    changes_otherwise : bool
        Whether anything else in a row changes with the year.
    """

    def __init__(self, fit: Fit[LawStructure], at: At, own_table: bool) -> None:
        sample, structure = fit.sample, fit.structure
        sample.require_data()
        sample.require_cells(
            "A forecast", "For one year's rates, use life_table(at={'year': 2040})."
        )
        roles, frame = sample.roles, sample.frame
        for role in ("age", "year"):
            if role not in roles:
                raise ValueError(
                    f"A forecast needs the {role} at which each row starts, as a number. Add a "
                    f'column {role!r}, or name it with {role}="<column>", and fit again.'
                )
        self._age, self._year, self._width = (
            roles["age"],
            roles["year"],
            roles.get("width", "width"),
        )
        ages, self.widths = sample.age_groups()
        if (np.diff(ages) == 0).any():
            raise ValueError("A forecast needs the same age groups in every year.")
        if own_table:
            ages, self.widths = structure.age_groups(sample, ages[0], 120)
        self.ages = whole_if_possible(ages)
        self.years = whole_if_possible(np.unique(sample.numbers("year")))

        self._periods = {
            name: frame[name].groupby(frame[self._year].to_numpy()).first()
            for name in _with_levels(structure, len(self.years))
            if len(frame[list({name, self._year})].drop_duplicates()) == len(self.years)
        }
        self.factors = list(self._periods)
        others = [n for n in structure.variables if n not in (self._width, *self.factors)]
        self.population = population = Populations.one(sample, others, at)
        self._uses_year, self._by_calendar = (
            self._year in structure.variables,
            structure.by_calendar,
        )
        moves = bool(population.given or population.tied)
        self.changes_otherwise = self._by_calendar or self._year in others or moves

    def cells(self, age: Array, year: Array, factor_year: Array) -> pd.DataFrame:
        """Return the rows of these ages and years, with the factors at those of `factor_year`."""
        cells = self.population.frame(age, years=year)
        if not self._uses_year:
            del cells[self._year]
        cells[self._width] = self.width(cells)
        if self._by_calendar:
            cells[CALENDAR] = year
        for name, values in self._periods.items():
            cells[name] = values.reindex(factor_year).array
        return cells

    def table(self, years: Array, factor_years: Array) -> pd.DataFrame:
        """Return the rows of every age in each year."""
        count = len(self.ages)
        ages = np.tile(self.ages, len(years))
        return self.cells(ages, years.repeat(count), factor_years.repeat(count))

    def width(self, cells: pd.DataFrame) -> Array:
        return self.widths[np.searchsorted(self.ages, cells[self._age])]


def _with_levels(structure: LawStructure, count: int) -> list[str]:
    """Return the columns that some term reads as having `count` levels, if that is several."""
    found = []
    for design in structure.designs:
        if not design.variables or design.info is None:
            continue
        for factor, info in design.info.factor_infos.items():
            if len(info.categories or ()) == count > 1:
                found += [n for n in mentions(factor.code).values if n in design.variables]
    return list(dict.fromkeys(found))


class LawFuture:
    """A law's rates in any year.

    They are the last fitted year's, moved by the terms that can be evaluated in the future, and
    by the change in the indices. Each index of eta multiplies one profile over the ages.
    """

    def __init__(self, fit: Fit[LawStructure], at: At, *, own_table: bool = False) -> None:
        self._fit, self._structure, self._at = fit, fit.structure, at
        self._rows = _Rows(fit, at, own_table)
        self._size, self._coordinates = len(fit.params), fit.coordinates
        self._loadings: dict[str, Array] = {}  # of each index, as years by parameters
        self._profiles: dict[str, Array] = {}  # of each index of eta, as ages by nodes
        if self._rows.factors:
            self._find_profiles()
            self._find_yearly_shapes()
        count = len(self._rows.years)
        self._positions = {
            name: self._size + count * number + np.arange(count)
            for number, name in enumerate(self._loadings)
        }

    def rate_model(self) -> RateModel:
        rows, exact = self._rows, self._structure.integration == "exact"
        whole = np.vstack([np.eye(self._size), *self._loadings.values()])
        floors = {name: s.limits[0] for name, s in self._structure.predictor.shapes.items()}
        indices = [
            Index(name, rows.years, where, floor=floors.get(name, -np.inf))
            for name, where in self._positions.items()
        ]
        return RateModel(
            ages=rows.ages,
            widths=rows.widths,
            years=rows.years,
            params=whole @ self._fit.params,
            names=self._fit.names,
            cov=whole @ self._fit.covariance.reported @ whole.T,
            indices=indices,
            predictor=self._log_rates,
            design=self._lay_out,
            observed=partial(rows.population.crude_rates, rows.ages, rows.widths, rows.years[-1]),
            derived=whole[self._size :],
            keeps_q=self._fit.sample.family.counts_lives or exact,
            smooth=exact,
            period=period_length(self._fit.sample),
            widths_confirmed="last age" in self._fit.sample.call.confirmed,
            table_warnings=grouping_warnings(self._fit),
            by_own_law=self._on_own_table,
        )

    def _on_own_table(self) -> RateModel:
        with msg.collect_warnings():  # `at` has had its say
            other = LawFuture(self._fit, self._at, own_table=True).rate_model()
        if other.params.shape != (own := self.rate_model().params).shape or not np.allclose(
            other.params, own
        ):
            raise ValueError('The yearly coefficients do not reach other ages: drop close="law".')
        return other

    def __getstate__(self) -> dict[str, Any]:
        # Once the cells are laid out, workers and pickles can do without the fit and its data.
        return {
            k: v for k, v in vars(self).items() if k not in ("_fit", "_structure", "_rows", "_at")
        }

    def _lay_out(self, age: Array, year: Array) -> Array:
        """Keep the predictor of the distinct cells, and give each cell its row there."""
        frame = self._rows.cells(age, year, np.full(len(year), self._rows.years[-1]))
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
            np.clip(params[:, where] @ shape.design[distinct].T, *shape.limits)[:, back]
            if name not in indices
            else np.minimum(indices[name], shape.limits[1])
            for (name, shape), where in zip(grid.shapes.items(), grid.slices[1:], strict=True)
        ]
        changes = {
            name: indices[name] - params[:, self._positions[name][-1]].reshape(paths)
            for name in self._profiles
        }
        rate: Any = 0.0
        for node, weight in enumerate(grid.rule.weights):
            eta = (working @ grid.design[distinct, node].T + grid.offset[distinct])[:, back]
            for name, change in changes.items():
                eta = eta + change * self._profiles[name][cells.age, node]
            arguments = (value[..., None] for value in (np.minimum(eta, 100.0), *shapes))
            chosen = row if len(grid.rule.weights) == 1 else (row[..., None], node)
            rate = rate + weight * grid.hazard(*arguments, rows=chosen).value[..., 0]
        return np.log(rate)

    def _find_profiles(self) -> None:
        """Write the part of X that changes with the factor as profiles times loadings."""
        years = self._rows.years
        last = np.full(len(years), years[-1])
        matrix = self._matrix(last, years)
        if self._rows.changes_otherwise:
            change = self._matrix(years, years) - self._matrix(years, last)
            if not np.allclose(change, matrix - matrix[-1]):
                raise ValueError(
                    f"The yearly coefficients of {msg.listing(self._rows.factors)} multiply "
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
        terms = self._structure.coefficient_names
        for profile, loading, term in zip(profiles, loadings, columns[column[kept]], strict=True):
            name = "level" if np.ptp(profile) == 0 else self._without_factor(terms[term])
            while name in self._loadings or name in self._structure.shapes:
                name += "'"
            self._profiles[name], self._loadings[name] = profile.reshape(matrix.shape[1:3]), loading

    def _find_yearly_shapes(self) -> None:
        years = self._rows.years
        frame = self._rows.table(np.full(len(years), years[-1]), years)
        slices = self._structure.predictor.slices[1:]
        for (name, shape), where in zip(self._structure.shapes.items(), slices, strict=True):
            if not set(shape.variables) & set(self._rows.factors):
                continue
            design = shape.on(frame).design.reshape(len(years), len(self._rows.ages), -1)
            if not np.allclose(design, design[:, :1]):
                raise ValueError(f"A {name} that changes by both year and age cannot be forecast.")
            self._loadings[name] = np.zeros((len(years), self._size))
            self._loadings[name][:, where] = design[:, 0]

    def _matrix(self, years: Array, factor_years: Array) -> Array:
        """Return X as years by ages by nodes by coefficients."""
        frame = self._rows.table(years, factor_years)
        matrix = self._structure.matrix(self._structure.nodes(frame, self._rows.width(frame)))
        return matrix.reshape(len(years), len(self._rows.ages), *matrix.shape[1:])

    def _predictor(self, frame: pd.DataFrame) -> LawPredictor:
        return self._structure.predictor_on(frame, self._rows.width(frame))

    def _without_factor(self, term: str) -> str:
        starts = tuple(s for f in self._rows.factors for s in (f"C({f}", f"{f}["))
        return ":".join(part for part in term.split(":") if not part.startswith(starts)) or term
