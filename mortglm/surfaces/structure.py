"""A surface on any rows: its layout of pieces, and the constraints that identify them."""

from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.transforms import Transform
from mortglm.fitting.structure import Structure
from mortglm.samples.checks import warn_of_repeats
from mortglm.samples.columns import as_numbers
from mortglm.samples.design import require_rows, terms_among, whitening_basis
from mortglm.samples.formulas import mentions
from mortglm.samples.sample import Sample
from mortglm.surfaces import checks, doubts
from mortglm.surfaces.gauge import Condition, Gauge, centred
from mortglm.surfaces.identification import missing_conditions, refuse_spanned_covariates
from mortglm.surfaces.layout import Layout, PlacedTerm
from mortglm.surfaces.predictor import SurfacePredictor
from mortglm.surfaces.terms import Equation


class SurfaceStructure(Structure):
    """The structure of every surface.

    Attributes
    ----------
    widths : Series
        The width of each age.
    covariates : array of int
        The columns of the formula's design that are X: all but a constant.
    layout, gauge
        Where the pieces lie, and their constraints.
    """

    predictor: SurfacePredictor
    # The names that pieces' formulas may use, whatever the columns are called.
    provided: ClassVar[tuple[str, ...]] = ("age", "year", "cohort", "population")

    def __init__(self, stated: Equation, sample: Sample, link: Transform) -> None:
        self.stated, self.roles, self.transform = stated, sample.roles, link
        self.widths = checks.age_widths(sample.informative)
        exog, names = self._learn_covariates(sample)
        used = (name for formula in stated.formulas for name in mentions(formula).values)
        self._columns = [n for n in used if n in sample.frame.columns and n not in self.provided]
        axes = [self.roles[role] for role in ("age", "year", "population") if role in self.roles]
        self.variables = list(dict.fromkeys([*self.designs[0].variables, *axes, *self._columns]))
        left = "logit q" if sample.family.counts_lives else "log m"
        self.equation = [f"Model: {left} = {'X b + ' * bool(names)}{stated.text}."]

        cells, objects = self.cells(sample.frame), sample.source.environment
        self.layout = layout = Layout(stated, stated.terms, cells, objects, len(names))
        self._names = names + layout.names()
        self._require_ages(sample)
        checks.require_information(layout, sample.deaths.response)
        populations = [pd.factorize(cells["population"])[0]] if "population" in cells else []
        factors = [term.factor for term in layout.fitted if term.factor is not None]
        warn_of_repeats(sample, cells["age"], cells["year"], *populations, *factors, *exog.T)
        self._basis = whitening_basis(exog, names)
        refuse_spanned_covariates(layout, exog, names)
        super().__init__(sample, exog, self._identify(sample, exog))
        self.n_constraints, self.penalty = len(self.gauge), layout.penalty()

    def predictor_on(self, frame: pd.DataFrame, width: Array) -> SurfacePredictor:
        terms = self.layout.place(self.cells(frame), frame.index)
        return self._assemble(terms, self.covariates_on(frame), width)

    def default_width(self, frame: pd.DataFrame) -> Array:
        ages = as_numbers(frame[self.roles["age"]])
        return self.widths.reindex(ages, fill_value=1.0).to_numpy()

    def drift(self, frame: pd.DataFrame, width: Array) -> Array:
        cells = pd.DataFrame(self.cells(frame))
        return np.vstack([design.drift(cells) for design in self.layout.smooth.values()])

    def warnings(self, fit: Any) -> list[WarningRecord]:
        return doubts.thin_warnings(fit) + doubts.misfit_warnings(fit)

    def covariates_on(self, frame: pd.DataFrame) -> Array:
        return self.designs[0].matrix(frame)[:, self.covariates]

    def cells(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the values that pieces and factors are functions of."""
        cells = {name: frame[name].to_numpy() for name in self._columns}
        cells |= {axis: as_numbers(frame[self.roles[axis]]) for axis in ("age", "year")}
        cells["cohort"] = checks.cohorts(cells["year"], cells["age"])
        if "population" in self.roles:
            cells["population"] = frame[self.roles["population"]].to_numpy()
        return cells

    def conditions(self) -> list[Condition] | None:
        """Return the conditions that identify the model, or None to have them found."""
        if (moments := self.stated.zero_moments) is None:
            return None
        powers = ((name, degree) for name, count in moments.items() for degree in range(count))
        return [condition for power in powers for condition in centred(self.layout, *power)]

    def part(
        self, sample: Sample, pieces: Collection[str], *, covariates: bool = True
    ) -> SurfacePredictor:
        """Return the predictor of the fitted rows that has only the terms made of `pieces`."""
        terms = tuple(t for t in self.stated.terms if all(p.name in pieces for p in t.pieces))
        cells, objects = self.cells(sample.frame), sample.source.environment
        count = len(self.covariates) * covariates
        layout = Layout(self.stated, terms, cells, objects, count)
        return SurfacePredictor(
            self._names[:count] + layout.names(),
            layout,
            Gauge(layout, [c for c in self.gauge.conditions if c.piece in pieces]),
            layout.fitted,
            self.exog[:, :count],
            self._basis[:count, :count],
            self.transform,
            sample.deaths.width,
        )

    def _learn_covariates(self, sample: Sample) -> tuple[Array, list[str]]:
        design = sample.design()
        matrix = design.matrix()
        if sample.source.formula is None:
            constant = (matrix == 1).all(axis=0)
        else:
            constant = np.array([name == "Intercept" for name in design.names], dtype=bool)
        self.designs, self.covariates = [design], np.flatnonzero(~constant)
        self.terms = terms_among(design, self.covariates)
        return matrix[:, self.covariates], [design.names[column] for column in self.covariates]

    def _identify(self, sample: Sample, exog: Array) -> SurfacePredictor:
        """Set the gauge, and return the predictor of the fitted rows."""
        layout, conditions = self.layout, self.conditions()
        self.gauge = Gauge(layout, conditions or [])
        predictor = self._assemble(layout.fitted, exog, sample.deaths.width)
        # Stated conditions surely suffice for a level and one product on a full table, which
        # saves an eigendecomposition.
        shape = [[piece.axis for piece in term.pieces] for term in layout.terms]
        plain = conditions is not None and shape in ([["age"]], [["age"], ["age", "year"]])
        if not plain or exog.size or layout.restrict or checks.is_patchy(layout):
            # A lower bound, as the search may add four conditions to each piece.
            require_rows(len(sample), layout.size - len(self.gauge) - 4 * len(layout.pieces))
            if found := missing_conditions(predictor, may_add=conditions is None):
                self.gauge = Gauge(layout, found)
                return predictor.with_gauge(self.gauge)
        return predictor

    def _assemble(self, terms: list[PlacedTerm], exog: Array, width: Array) -> SurfacePredictor:
        shared = self._names, self.layout, self.gauge
        return SurfacePredictor(*shared, terms, exog, self._basis, self.transform, width)

    def _require_ages(self, sample: Sample) -> None:
        """Refuse an age that least squares has lost altogether, as likelihood would."""
        if sample.informative is not sample:
            lost = self.widths.index.difference(sample.numbers("age"))
            free = (p for name, p in self.layout.pieces.items() if name not in self.stated.restrict)
            if len(lost) and any(piece.axis == "age" for piece in free):
                raise checks.no_deaths("age", "age", lost)
