"""The structure of a surface: its covariates, its layout and its identifiability constraints."""

from collections.abc import Collection
from typing import ClassVar

import numpy as np
import pandas as pd

from mortglm._messages import WarningRecord, issue_warnings
from mortglm._typing import Array
from mortglm.engine.transforms import Transform
from mortglm.fitting.fit import Fit
from mortglm.fitting.structure import Structure
from mortglm.samples.age_terms import Use
from mortglm.samples.checks import warn_of_repeats
from mortglm.samples.columns import as_numbers
from mortglm.samples.design import require_rows, terms_among, whitening_basis
from mortglm.samples.fitted_ages import FittedAges
from mortglm.samples.formulas import names_in
from mortglm.samples.sample import Sample
from mortglm.surfaces import checks, diagnostics
from mortglm.surfaces.constraints import (
    IdentifiabilityConstraints,
    LinearConstraint,
    zero_moment_constraints,
)
from mortglm.surfaces.identification import (
    MAX_ADDED_PER_VECTOR,
    check_collinear_covariates,
    missing_constraints,
)
from mortglm.surfaces.layout import CellColumns, Layout
from mortglm.surfaces.predictor import SurfacePredictor
from mortglm.surfaces.rows import TermOnRows
from mortglm.surfaces.terms import SurfaceDefinition


class SurfaceStructure(Structure):
    """The structure of every surface.

    Attributes
    ----------
    definition : SurfaceDefinition
    roles : dict
        The names of the data's columns for "age", "year" and so on.
    widths : Series
        The width of each age.
    covariate_columns : array of int
        The columns of the formula's design that are X: all but a constant.
    layout : Layout
    identifiability : IdentifiabilityConstraints
    """

    predictor: SurfacePredictor
    # The names that factors and restrictions may use, whatever the data's columns are called.
    provided_names: ClassVar[tuple[str, ...]] = ("age", "year", "cohort", "population")

    def __init__(self, definition: SurfaceDefinition, sample: Sample, link: Transform) -> None:
        self.definition = definition
        self.roles = sample.roles
        self.transform = link
        self.widths = checks.age_widths(sample.before_estimator)
        exog, covariate_names = self._set_covariates(sample)
        self._user_columns = self._columns_in_user_formulas(sample)
        self.variables = self._required_columns()

        left_side = "logit q" if sample.family.counts_lives else "log m"
        covariate_term = "X b + " if covariate_names else ""
        self.equation = [f"Model: {left_side} = {covariate_term}{definition.predictor}."]

        cells = self.cell_columns(sample.frame)
        self.layout = Layout(
            definition, definition.terms, cells, sample.source, len(covariate_names)
        )
        for design in self.layout.smooth_designs.values():
            issue_warnings(design.warnings())
        self._param_names = covariate_names + self.layout.param_names()

        self._require_every_age(sample)
        checks.require_estimable_levels(self.layout, sample.deaths.response)
        self._warn_of_repeated_cells(sample, cells, exog)
        self._basis = whitening_basis(exog, covariate_names)
        check_collinear_covariates(self.layout, exog, covariate_names)

        super().__init__(sample, exog, self._identify(sample, exog))
        self.n_constraints = len(self.identifiability)
        self.penalty = self.layout.penalty()
        age_use: Use = "levels" if self.layout.has_free_age_vector else "number"
        self.fitted_ages = FittedAges(sample.before_estimator, self.variables, age_use)

    def predictor_on(self, frame: pd.DataFrame, width: Array) -> SurfacePredictor:
        terms = self.layout.terms_on(self.cell_columns(frame), frame.index)
        return self._build_predictor(terms, self.covariates_on(frame), width)

    def default_width(self, frame: pd.DataFrame) -> Array:
        ages = as_numbers(frame[self.roles["age"]])
        return self.widths.reindex(ages, fill_value=1.0).to_numpy()

    def extrapolation_variance(self, frame: pd.DataFrame, width: Array) -> Array:
        cells = pd.DataFrame(self.cell_columns(frame))
        return np.vstack(
            [design.extrapolation_variance(cells) for design in self.layout.smooth_designs.values()]
        )

    def warnings(self, fit: Fit) -> list[WarningRecord]:
        few_deaths = diagnostics.few_deaths_warnings(fit, self.layout)
        return few_deaths + diagnostics.lack_of_fit_warnings(fit, self.layout)

    def covariates_on(self, frame: pd.DataFrame) -> Array:
        """Return the covariates X of new rows."""
        return self.designs[0].matrix(frame)[:, self.covariate_columns]

    def cell_columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return the columns that parameter vectors and known factors are functions of."""
        cells = {name: frame[name].to_numpy() for name in self._user_columns}
        cells["age"] = as_numbers(frame[self.roles["age"]])
        cells["year"] = as_numbers(frame[self.roles["year"]])
        cells["cohort"] = checks.birth_years(cells["year"], cells["age"])
        if "population" in self.roles:
            cells["population"] = frame[self.roles["population"]].to_numpy()
        return cells

    def stated_constraints(self) -> list[LinearConstraint] | None:
        """Return the linear constraints that identify the model, or None to have them found."""
        if self.definition.zero_moments is None:
            return None
        constraints = []
        for name, n_moments in self.definition.zero_moments.items():
            for degree in range(n_moments):
                constraints += zero_moment_constraints(self.layout, name, degree)
        return constraints

    def submodel_predictor(
        self, sample: Sample, names: Collection[str], *, with_covariates: bool = True
    ) -> SurfacePredictor:
        """Return a predictor of the fitted rows, with only the terms made of the named vectors."""
        terms = tuple(
            term
            for term in self.definition.terms
            if all(vector.name in names for vector in term.vectors)
        )
        n_covariates = len(self.covariate_columns) if with_covariates else 0
        cells = self.cell_columns(sample.frame)
        layout = Layout(self.definition, terms, cells, sample.source, n_covariates)
        constraints = [c for c in self.identifiability.linear if c.vector_name in names]
        return SurfacePredictor(
            names=self._param_names[:n_covariates] + layout.param_names(),
            layout=layout,
            identifiability=IdentifiabilityConstraints(layout, constraints),
            terms=layout.fitted_terms,
            exog=self.exog[:, :n_covariates],
            basis=self._basis[:n_covariates, :n_covariates],
            transform=self.transform,
            width=sample.deaths.width,
        )

    def _set_covariates(self, sample: Sample) -> tuple[Array, list[str]]:
        """Store the design of the model's formula; return the covariates X and their names."""
        design = sample.design()
        matrix = design.matrix()
        if sample.source.formula is None:
            is_constant = (matrix == 1).all(axis=0)
        else:
            is_constant = np.array([name == "Intercept" for name in design.names], dtype=bool)

        self.designs = [design]
        self.covariate_columns = np.flatnonzero(~is_constant)
        self.terms = terms_among(design, self.covariate_columns)
        names = [design.names[column] for column in self.covariate_columns]
        return matrix[:, self.covariate_columns], names

    def _columns_in_user_formulas(self, sample: Sample) -> list[str]:
        """Return the data's columns that the user's factors and restrictions name."""
        columns = []
        for formula in self.definition.user_formulas:
            for name in names_in(formula).values:
                if name in sample.frame.columns and name not in self.provided_names:
                    columns.append(name)
        return columns

    def _required_columns(self) -> list[str]:
        """Return the columns that a prediction needs, each once."""
        axes = [self.roles[role] for role in ("age", "year", "population") if role in self.roles]
        return list(dict.fromkeys([*self.designs[0].variables, *axes, *self._user_columns]))

    def _require_every_age(self, sample: Sample) -> None:
        """Refuse an age whose rows least squares has all left out, as likelihood would."""
        if sample.before_estimator is sample:
            return
        lost_ages = self.widths.index.difference(sample.numbers("age"))
        if len(lost_ages) > 0 and self.layout.has_free_age_vector:
            raise checks.no_deaths_error(("age",), lost_ages)

    def _warn_of_repeated_cells(self, sample: Sample, cells: CellColumns, exog: Array) -> None:
        """Warn of rows that are the same in everything that the model uses."""
        keys = [cells["age"], cells["year"]]
        if "population" in cells:
            keys.append(pd.factorize(cells["population"])[0])
        keys += [term.factor for term in self.layout.fitted_terms if term.factor is not None]
        keys += list(exog.T)
        warn_of_repeats(sample, *keys)

    def _identify(self, sample: Sample, exog: Array) -> SurfacePredictor:
        """Set the identifiability constraints, and return the predictor of the fitted rows."""
        layout = self.layout
        stated = self.stated_constraints()
        self.identifiability = IdentifiabilityConstraints(layout, stated or [])
        predictor = self._build_predictor(layout.fitted_terms, exog, sample.deaths.width)
        if stated is not None and _is_surely_identified(layout, exog):
            return predictor  # which saves an eigendecomposition

        max_constraints = len(self.identifiability) + MAX_ADDED_PER_VECTOR * len(layout.vectors)
        require_rows(len(sample), layout.n_params - max_constraints)
        added = missing_constraints(predictor, may_add=stated is None)
        if not added:
            return predictor
        self.identifiability = IdentifiabilityConstraints(layout, added)
        return predictor.with_identifiability(self.identifiability)

    def _build_predictor(
        self, terms: list[TermOnRows], exog: Array, width: Array
    ) -> SurfacePredictor:
        return SurfacePredictor(
            names=self._param_names,
            layout=self.layout,
            identifiability=self.identifiability,
            terms=terms,
            exog=exog,
            basis=self._basis,
            transform=self.transform,
            width=width,
        )


def _is_surely_identified(layout: Layout, exog: Array) -> bool:
    """Tell whether a model's stated constraints are known to suffice.

    They are for a static age function and at most one age-period term, without covariates or
    restrictions, on a table with few missing cells.
    """
    if exog.size > 0 or layout.restrictions:
        return False
    axes_by_term = [[vector.axis for vector in term.vectors] for term in layout.terms]
    if axes_by_term not in ([["age"]], [["age"], ["age", "year"]]):
        return False
    return not _may_be_disconnected(layout)


def _may_be_disconnected(layout: Layout) -> bool:
    """Tell whether enough cells are missing that the table might fall apart into blocks."""
    by_axis = {on_rows.vector.axis: on_rows for on_rows in layout.fitted_vectors.values()}
    if "age" not in by_axis or "year" not in by_axis:
        return False
    n_ages = by_axis["age"].size
    n_years = by_axis["year"].size
    n_missing = n_ages * n_years - len(by_axis["age"].codes)
    return n_missing >= min(n_ages, n_years)
