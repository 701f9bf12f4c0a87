"""The levels of each parameter vector of a surface, and its positions among the parameters."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.levels import levels_and_codes
from mortglm.engine.penalty import Penalty
from mortglm.samples.design import Design
from mortglm.samples.formulas import Namespace, names_in
from mortglm.samples.smooths import SmoothDesign
from mortglm.samples.source import Source
from mortglm.schedules.ages import integers_if_whole
from mortglm.surfaces.restrictions import (
    extrapolation_matrix,
    restriction_design,
    roughness_penalties,
)
from mortglm.surfaces.rows import TermOnRows, VectorOnRows
from mortglm.surfaces.terms import (
    ParameterVector,
    SurfaceDefinition,
    Term,
    factor_formula,
    vectors_by_name,
)

# Each row's age, year, cohort and population, and the user's columns that formulas name.
CellColumns: TypeAlias = Mapping[str, Array]

MAX_AGES = 2_000
MAX_PARAMETERS = 20_000


class Layout:
    """What a surface takes from its fitted rows: levels, restrictions and known factors.

    The covariates' coefficients are the first parameters. The parameter vectors follow, in the
    order of the predictor.

    Parameters
    ----------
    definition : SurfaceDefinition
    terms : tuple of Term
        All of the definition's terms, or some of them.
    cells : dict
        The columns of the fitted rows.
    source : Source
        For the user's objects that formulas may name.
    n_covariates : int

    Attributes
    ----------
    vectors, positions, levels : dict
        By name: each `ParameterVector`, its slice of the parameters, and its sorted levels.
    restrictions, restriction_designs : dict
        By name: each restricted vector's formula, and the design of that formula.
    smooth_designs : dict
        The restriction designs that have a smooth term.
    n_params : int
        The number of parameters, with the covariates' coefficients.
    fitted_vectors, fitted_terms : dict, list
        The vectors, by name, and the terms on the fitted rows.
    """

    def __init__(
        self,
        definition: SurfaceDefinition,
        terms: tuple[Term, ...],
        cells: CellColumns,
        source: Source,
        n_covariates: int,
    ) -> None:
        self.terms = terms
        self.vectors = vectors_by_name(terms)
        self.restrictions = {
            name: formula for name, formula in definition.restrict.items() if name in self.vectors
        }

        distinct_axes = {vector.axes for vector in self.vectors.values()}
        factorized = {axes: _factorize(cells, axes) for axes in distinct_axes}
        self.levels: dict[str, pd.Index] = {}
        self.positions: dict[str, slice] = {}
        self.fitted_vectors: dict[str, VectorOnRows] = {}
        self.n_params = n_covariates
        for name, vector in self.vectors.items():
            codes, levels = factorized[vector.axes]
            self.levels[name] = levels
            self.positions[name] = slice(self.n_params, self.n_params + len(levels))
            self.fitted_vectors[name] = VectorOnRows(vector, self.positions[name], codes)
            self.n_params += len(levels)
        self._check_size()

        self.restriction_designs = {
            name: restriction_design(self.fitted_vectors[name], formula, cells, source)
            for name, formula in self.restrictions.items()
        }
        self.smooth_designs = {
            name: design
            for name, design in self.restriction_designs.items()
            if isinstance(design, SmoothDesign)
        }

        factor_namespace = Namespace(np=np) if definition.is_built_in else source.environment
        self._factor_designs: dict[str, Design] = {}
        self.fitted_terms: list[TermOnRows] = []
        for term in terms:
            vectors = tuple(self.fitted_vectors[vector.name] for vector in term.vectors)
            factor = None
            if term.factor is not None:
                design, factor = _factor_design(term.factor, cells, factor_namespace)
                self._factor_designs[term.factor] = design
            self.fitted_terms.append(TermOnRows(vectors, factor))

    @property
    def free_vectors(self) -> list[VectorOnRows]:
        """The vectors that no formula restricts, on the fitted rows."""
        return [on_rows for on_rows in self.fitted_vectors.values() if self.is_free(on_rows.name)]

    @property
    def has_free_age_vector(self) -> bool:
        return any(on_rows.vector.axis == "age" for on_rows in self.free_vectors)

    def is_free(self, name: str) -> bool:
        return name not in self.restrictions

    def free_vectors_by_axes(self) -> dict[tuple[str, ...], list[VectorOnRows]]:
        """Return the `free_vectors` in groups that have the same levels."""
        groups: dict[tuple[str, ...], list[VectorOnRows]] = {}
        for on_rows in self.free_vectors:
            groups.setdefault(on_rows.vector.axes, []).append(on_rows)
        return groups

    def param_names(self) -> list[str]:
        """Return the names of the vectors' parameters, such as ``alpha[60]``."""
        labels_by_axes: dict[tuple[str, ...], list[str]] = {}
        names = []
        for name, vector in self.vectors.items():
            if vector.axes not in labels_by_axes:
                labels_by_axes[vector.axes] = _level_labels(self.levels[name])
            names += [f"{name}[{label}]" for label in labels_by_axes[vector.axes]]
        return names

    def penalty(self) -> Penalty | None:
        penalties = []
        for name, design in self.smooth_designs.items():
            penalties += roughness_penalties(name, design, self.positions[name].start)
        return Penalty.of(penalties)

    def levels_by_population(self, name: str) -> list[Array]:
        """Return, for each population, the positions of its levels within a vector."""
        levels = self.levels[name]
        if not self.vectors[name].by_population:
            return [np.arange(len(levels))]
        population_codes = levels.codes[0]
        return [np.flatnonzero(population_codes == code) for code in np.unique(population_codes)]

    def terms_on(self, cells: CellColumns, index: pd.Index) -> list[TermOnRows]:
        """Return the terms on new rows."""
        frame = pd.DataFrame(dict(cells), index=index)
        terms = []
        for term in self.terms:
            vectors = tuple(self._vector_on(vector, frame) for vector in term.vectors)
            factor = None if term.factor is None else self.factor_on(term.factor, frame)
            terms.append(TermOnRows(vectors, factor))
        return terms

    def factor_on(self, expression: str, frame: pd.DataFrame) -> Array:
        """Evaluate a term's known factor on new cells."""
        return self._factor_designs[expression].matrix(frame)[:, 0]

    def index_extrapolation(
        self, vector: ParameterVector, population: Hashable, times: Array
    ) -> Array:
        """Return the matrix from one population's values of a restricted index to other times."""
        levels = self.levels[vector.name]
        if vector.by_population:
            in_population = levels.get_level_values(0) == population
        else:
            in_population = np.ones(len(levels), dtype=bool)
        frame = pd.DataFrame({vector.axis: times, "population": population})
        return extrapolation_matrix(self.restriction_designs[vector.name], frame, in_population)

    def _check_size(self) -> None:
        if self.n_params <= MAX_AGES:  # then neither limit can be passed
            return
        age_counts = [
            self.levels[name].get_level_values("age").nunique()
            for name, vector in self.vectors.items()
            if vector.axis == "age"
        ]
        if max(age_counts, default=0) > MAX_AGES or self.n_params > MAX_PARAMETERS:
            counts = (f"{len(levels):,} for {name}" for name, levels in self.levels.items())
            raise ValueError(
                f"The surface would have {self.n_params:,} parameters: {msg.listing(counts)}. The "
                f"limit is {MAX_PARAMETERS:,} parameters, and {MAX_AGES:,} ages. Group the ages "
                "and years; mg.split_records does so for individual lives."
            )

    def _vector_on(self, vector: ParameterVector, frame: pd.DataFrame) -> VectorOnRows:
        """Look up the levels of new rows. Only a restricted vector has values at new levels."""
        levels = self.levels[vector.name]
        positions = self.positions[vector.name]
        if vector.by_population:
            row_levels = pd.MultiIndex.from_arrays([frame[axis] for axis in vector.axes])
        else:
            row_levels = pd.Index(frame[vector.axis])

        codes = levels.get_indexer(row_levels)
        if (codes >= 0).all():
            return VectorOnRows(vector, positions, codes)
        if vector.name in self.restriction_designs:
            extrapolation = extrapolation_matrix(self.restriction_designs[vector.name], frame)
            return VectorOnRows(vector, positions, np.arange(len(frame)), extrapolation)

        remedy = "" if vector.axis == "age" else " For years ahead, use forecast()."
        raise ValueError(
            f"The fit has no {vector.name} for {' and '.join(vector.axes)} "
            f"{msg.listing(row_levels[codes < 0].unique())}; it covers {msg.label(levels[0])} to "
            f"{msg.label(levels[-1])}.{remedy}"
        )


def _factorize(cells: CellColumns, axes: tuple[str, ...]) -> tuple[Array, pd.Index]:
    """Return each row's position among the levels of these axes, and the sorted levels."""
    axis = axes[-1]
    values, codes = levels_and_codes(cells[axis])
    levels = pd.Index(integers_if_whole(values), name=axis)
    if len(axes) == 1:
        return codes, levels

    population_codes, populations = pd.factorize(cells["population"], sort=True)
    pair_codes, pairs = pd.factorize(population_codes * len(levels) + codes, sort=True)
    pair_levels = pd.MultiIndex(
        levels=[np.asarray(populations), levels], codes=divmod(pairs, len(levels)), names=axes
    )
    return pair_codes, pair_levels


def _level_labels(levels: pd.Index) -> list[str]:
    if levels.dtype.kind == "i":
        return [str(level) for level in levels.tolist()]
    labels = [msg.label(level) for level in levels.tolist()]
    if levels.nlevels > 1:
        return [label[1:-1] for label in labels]  # without the parentheses of a tuple
    return labels


def _factor_design(
    expression: str, cells: CellColumns, namespace: Namespace
) -> tuple[Design, Array]:
    """Return the design of a known factor, and the factor's value in each fitted row."""
    formula = factor_formula(expression)
    frame = pd.DataFrame({name: cells[name] for name in names_in(formula).values if name in cells})
    if frame.empty:
        raise ValueError(f"The factor {expression} is a constant, which its piece absorbs.")

    # Using the distinct rows makes center(age) subtract the mean of the ages, not of the rows.
    distinct_row = frame.groupby(list(frame.columns), sort=False, observed=True).ngroup()
    design = Design(formula, frame.drop_duplicates(), namespace)
    if len(design.names) != 1:
        raise ValueError(f"The factor {expression} must give one number for each row.")
    return design, design.matrix()[distinct_row.to_numpy(), 0]
