"""The structure of a law, which builds its predictor on the fitted rows and on new rows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.fitting.fit import Fit
from mortglm.fitting.redundancy import redundancy_warnings
from mortglm.fitting.structure import Structure
from mortglm.laws import quadrature
from mortglm.laws.age_checks import check_ages
from mortglm.laws.derivatives import is_built_in
from mortglm.laws.design_parts import DesignPart, ParameterFormula
from mortglm.laws.predictor import LawClass, LawPredictor, RowHazard
from mortglm.laws.quadrature import Nodes, QuadratureRule
from mortglm.laws.smooth.identifiability import PenaltyNullSpace, working_basis
from mortglm.laws.sparse_rates import SparseLawRates, join_columns
from mortglm.samples.along_lives import Durations
from mortglm.samples.columns import as_numbers
from mortglm.samples.design import require_rows, row_hashes, whitening_basis
from mortglm.samples.fitted_ages import FittedAges
from mortglm.samples.random_terms import NewLevels
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import equal_groups, integers_if_whole
from mortglm.valuation.book import DURATION

# Builds the blocks of columns of X from a sample and its quadrature nodes.
PartsBuilder = Callable[[Sample, Nodes], list[DesignPart]]

# The key, in ``params.attrs``, of the widest age group that was fitted without ``integration=``.
GROUP_WIDTH_KEY = "rates of age groups of width"
_OLDEST_AGE = 120  # that of a life table, by default
_ROWS_FOR_WHITENING = 10_000  # a longer design is whitened from about this many of its rows


class LawStructure(Structure):
    """The structure of every law: a hazard of ``eta = X b`` and of shape parameters.

    Parameters
    ----------
    law : type
        The subclass of `Law`, for its hazard.
    sample : Sample
    parts : callable
        Builds the blocks of columns of X from the sample, at the nodes given.
    shapes : dict
        The formula of each shape parameter.
    integrator : HazardIntegrator
        Averages the hazard over each row's age group, or along each life.
    equation : str
        How a summary states the model.

    Attributes
    ----------
    parts : list of Part
    shapes : dict
        The parameterisation of each shape, by name.
    rule : QuadratureRule
        The rule by which the hazard is averaged over an age group.
    coefficient_names : list of str
        The names of the coefficients of eta.
    has_sparse_smooths : bool
        Whether the smooths are among the sparse columns of X.
    needs_accuracy_check : bool
        Whether the hazard may not be smooth within an age group, so that a finer rule must check
        each fit.
    """

    predictor: Any  # of the class that the integrator builds
    rule: QuadratureRule
    coefficient_names: list[str]
    panels_per_year = 0  # if not 0, the hazard changes too quickly in age for `rule`

    # A subclass may set these.
    predictor_class: ClassVar[type[LawPredictor]] = LawPredictor
    uses_calendar_year = False  # whether the rates follow the year though no part reads it
    kept_open_group: tuple[float, float] | None = None  # of a standard; see `TableConventions`
    hazard_takes_age = False  # whether the age is an argument of the hazard itself
    extra_variables: Sequence[
        str
    ] = ()  # the columns that it needs besides those of its parts and shapes
    shape_limits: Mapping[str, tuple[float, float]] = {}  # where they are not 0 and infinity

    def __init__(
        self,
        law: LawClass,
        sample: Sample,
        parts: PartsBuilder,
        shapes: Mapping[str, str],
        integrator: "HazardIntegrator",
        equation: str,
    ) -> None:
        self.law = law
        self.roles = sample.roles
        self.integrator = integrator
        self.integration = integrator.integration
        self.equation = [f"Model: {equation}.", *integrator.describe()]

        # Build the designs of eta and of the shapes.
        points = integrator.design_points(sample)
        self.prepare_design_points(points)
        nodes, matrix = self._choose_rule_and_build_parts(points, parts)
        self.shapes = {
            name: ParameterFormula(name, formula, points) for name, formula in shapes.items()
        }
        self._sparse_terms = self.parts[0].sparse_terms
        self._collect_coefficients()
        self._check_coefficient_names()
        self._collect_variables_and_designs()
        self.fitted_ages = FittedAges(
            sample.before_estimator, self.variables, "number" if self._equation_takes_age else None
        )

        # Choose the coordinates in which the solver works.
        design = quadrature.sum_over_nodes(matrix, self.rule.weights)
        sparse_columns = self._sparse_columns(nodes)
        self._set_working_coordinates(design, sparse_columns)

        # Build the predictor of the sample's rows.
        point_predictor = self._predictor_of(nodes, matrix, sparse_columns)
        predictor = integrator.predictor(self, sample, point_predictor)
        exog = design[-len(sample) :]  # the last points stand for the sample's rows
        super().__init__(sample, exog, predictor)
        if sparse_columns is not None:
            self.exog = join_columns(exog, point_predictor.mean_sparse_columns()[-len(sample) :])
        integrator.finish_structure(self, sample)

    def durations(self, sample: Sample) -> Durations | None:
        return Durations.of_formula(sample) if DURATION in self.variables else None

    # Predictors and designs of new rows.

    def predictor_on(self, frame: pd.DataFrame, width: Array) -> LawPredictor:
        nodes = self.nodes(frame, width)
        matrix = self.design_matrix(nodes)
        if nodes.rule.kind == "gauss" and self._may_have_pole_at_birth(nodes, matrix, width):
            with suppress(ValueError):  # a spline cannot pass the nodes that it was built on
                return self.predictor_by_rule(frame, width, quadrature.TANH_SINH)
        return self._build_predictor(nodes, matrix)

    def predictor_by_rule(
        self, frame: pd.DataFrame, width: Array, rule: QuadratureRule
    ) -> LawPredictor:
        """Return the predictor of age groups, under a rule that need not be the fit's."""
        nodes = self.nodes(frame, width, rule)
        return self._build_predictor(nodes, self.design_matrix(nodes))

    def predictor_at_exact_ages(self, frame: pd.DataFrame) -> LawPredictor:
        """Return the predictor of the hazard at each row's age, with no averaging."""
        nodes = Nodes(frame, frame, quadrature.RULES[None], is_fitted=False)
        return self._build_predictor(nodes, self.design_matrix(nodes))

    def nodes(self, frame: pd.DataFrame, width: Array, rule: QuadratureRule | None = None) -> Nodes:
        """Return the quadrature nodes of new rows, by default under the fit's rule."""
        if rule is None and self.panels_per_year > 0:
            rule = quadrature.composite_rule(width, self.panels_per_year)
        elif rule is None:
            rule = self.rule
        nodes = self._nodes(frame, width, rule)
        if self.has_standard and self.integrator.rows_are_age_groups:
            return nodes._replace(frame=self.fitted_ages.formula_rows(frame, width))
        return nodes

    def _nodes(self, frame: pd.DataFrame, width: Array, rule: QuadratureRule) -> Nodes:
        if self.integration is None:
            return Nodes(frame, frame, rule, is_fitted=False)
        age_column = self.roles["age"]
        repeated = quadrature.repeat_at_nodes(frame, age_column, width, self.integration, rule)
        return Nodes(frame, repeated, rule, is_fitted=False)

    def design_matrix(self, nodes: Nodes) -> Array:
        """Return the dense columns of X, as rows by nodes by coefficients."""
        blocks = [part.matrix(nodes) for part in self.parts]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)

    def reads_widths(self) -> bool:
        if self.has_standard or self.roles.get("width") in self.variables:
            return True
        if self.integration == "midpoint":  # the levels of a factor are the fitted middles
            return "levels" not in self.fitted_ages.uses
        return self.integration is not None

    def extrapolation_variance(self, frame: pd.DataFrame, width: Array) -> Array:
        smooth_design: Any = self.designs[0]
        nodes = self.nodes(frame, width)
        variances = smooth_design.extrapolation_variance(nodes.frame)
        return variances.reshape(-1, len(frame), nodes.rule.n_nodes) @ nodes.rule.weights

    def new_levels(
        self, frame: pd.DataFrame, width: Array, params: Array, *, linear: bool
    ) -> list[NewLevels]:
        if not self.random_terms:
            return []
        nodes = self.nodes(frame, width)
        by_term = [term.new_levels(nodes.rows, nodes.frame) for term in self.random_terms]
        if all(new.levels.empty for new in by_term):
            return [new._replace(effects=sparse.csr_array((len(frame), 0))) for new in by_term]
        rates = SparseLawRates(self._build_predictor(nodes, self.design_matrix(nodes)), params)
        is_eta = linear and not self.hazard_takes_age
        return [
            new._replace(effects=rates.changes_from(new.effects, linear=is_eta)) for new in by_term
        ]

    def warnings(self, fit: "Fit[LawStructure]") -> list[msg.WarningRecord]:
        warnings = self.integrator.warnings(fit)
        # Newton's method can converge on a ridge. The package's own laws have none.
        if fit.converged and not is_built_in(self.law.hazard):
            warnings += redundancy_warnings(fit)
        return warnings

    def without_random_terms(self) -> Self:
        """Return a copy whose predictors of new rows have the dense columns alone."""
        structure = copy.copy(self)
        structure._sparse_terms = None  # noqa: SLF001
        structure.random_terms = ()
        structure.coefficient_names = [name for part in self.parts for name in part.names]
        readers = [*self.designs, *self.parts[1:]]
        others = {name for reader in readers for name in reader.variables}
        others.update(self.extra_variables)
        structure.variables = [name for name in self.variables if name in others]
        return structure

    # Methods that a subclass may override, as a law on a standard table does.

    def prepare_design_points(self, points: Sample) -> None:
        """Check or read the integrator's points, before any design is built on them."""

    def offset(self, frame: pd.DataFrame) -> Array:
        """Return the known term of eta in each row."""
        return np.zeros(len(frame))

    def row_hazard(self, nodes: Nodes) -> RowHazard | None:
        """Return the hazard function of these rows, if it differs from row to row."""
        return None

    def step_ages(self) -> Array | None:
        """Return the ages at which a known part of the hazard jumps, if there is such a part."""
        return None

    def needs_widths(self, sample: Sample) -> bool:
        """Whether the estimates change with the widths of the age groups."""
        return self.integration is not None or sample.family.counts_lives

    def age_groups(self, sample: Sample, first: float, to_age: float) -> tuple[Array, Array]:
        """Return the starts and widths of the age groups that the law's rates refer to.

        Without ``integration=`` a rate belongs to a group as wide as those fitted.
        """
        ages, widths = sample.age_groups()
        if self.ends_with_fitted_ages(sample):
            if self.integrator.rows_are_age_groups:
                return _fitted_groups_between(ages, widths, first, to_age)
            to_age = min(to_age, np.ceil(self.end_of_fitted_ages(sample)) - 1)
        if self.integration is not None:
            return equal_groups(first, to_age, 1.0)
        if np.ptp(widths) == 0:
            return equal_groups(first, to_age, widths[0])
        if not np.allclose(np.diff(ages), widths[:-1]) or first not in ages:
            raise ValueError(
                "The age groups differ in width, so the law gives rates only for groups that "
                'follow on from one of them. Fit it with integration="exact" to free it of them.'
            )

        # Beyond the fitted groups, repeat the width of the last.
        later_ages, later_widths = equal_groups(ages[-1], max(to_age, ages[-1]), widths[-1])
        ages = np.r_[ages[:-1], later_ages]
        widths = np.r_[widths[:-1], later_widths]
        single_ages, _ = equal_groups(first, to_age, 1.0)
        is_wanted = (ages >= first) & (ages <= single_ages[-1])
        return ages[is_wanted], widths[is_wanted]

    def is_open_at(self, sample: Sample, age: float) -> bool:
        """Whether the rate at this age is known to be that of an open group."""
        return self.fitted_ages.has_open_group and age == self.fitted_ages.groups[0][-1]

    def ends_with_fitted_ages(self, sample: Sample) -> bool:
        """Whether the rates end with the last fitted group: it is open, or a factor ends there."""
        fitted = self.fitted_ages
        if fitted.has_open_group and not self.has_standard:
            return True
        if fitted.is_curve or not fitted.uses:
            return False
        if self.integrator.rows_are_age_groups and not fitted.is_table:
            return False
        if "number" in fitted.uses and fitted.derived_names:
            return False  # the table's error asks for that column to be written in the formula

        # A factor such as C(age >= 65) has a level for every age, which only trying can show.
        end = min(self.end_of_fitted_ages(sample), _OLDEST_AGE)
        older_ages = np.arange(end, _OLDEST_AGE + 1)
        rows = sample.frame.iloc[np.zeros(len(older_ages), dtype=int)]
        try:
            rows = fitted.at_ages(rows, older_ages)
            for design in self.designs:
                design.matrix(rows)
        except ValueError:
            return True
        return False

    def end_of_fitted_ages(self, sample: Sample) -> float:
        """Return the age at which the last fitted group, or the last life, ends."""
        return float(np.nanmax(sample.numbers("age") + sample.numbers("width", default=1.0)))

    def table_keys(self, sample: Sample) -> list[Array]:
        """Return codes of the columns by which a standard tells rows apart, whatever its rates."""
        return []

    def row_keys(self) -> list[Array]:
        """Return columns in which two fitted rows agree only if their designs do."""
        if not self.predictor.is_sparse:
            return list(self.exog.T)
        return [self.exog @ np.random.default_rng(0).random(self.exog.shape[1])]

    def check_cells(self, sample: Sample) -> None:
        """Warn of repeated cells, and refuse more parameters than there are distinct rows."""
        predictor = self.predictor
        columns = self.row_keys()  # all that a row's rate depends on
        for shape in predictor.shapes.values():
            columns.extend(shape.design.T)
        columns.append(predictor.offset)
        if self.hazard_takes_age:
            columns.append(sample.numbers("age"))
        # A random curve or slope is zero at some ages, but tells its groups apart there too.
        groups = [term.fitted_codes for term in self.random_terms]
        check_ages(sample, [*columns, *groups, *self.table_keys(sample)])

        n_free = len(predictor.names)
        if self.penalty:
            n_free -= self.n_constraints + self.penalty.rank
        require_rows(len(sample), n_free)

        if not predictor.shapes:
            return
        n_distinct_rows = len(np.unique(row_hashes(*columns)))
        if n_distinct_rows < n_free:
            raise ValueError(
                f"The formula tells only {n_distinct_rows} kinds of row apart, too few for "
                f"{n_free} parameters: {msg.listing(predictor.shapes)} would be "
                "collinear with its terms. Use a smooth function of age, or a simpler law."
            )

    # The steps of `__init__`.

    def _choose_rule_and_build_parts(
        self, points: Sample, parts: PartsBuilder
    ) -> tuple[Nodes, Array]:
        """Use the rule of ``integration=``, but tanh-sinh for a hazard with a pole at birth."""
        nodes, matrix = self._build_parts(points, parts, quadrature.RULES[self.integration])
        self.needs_accuracy_check = self.rule.kind == "gauss" and (
            self.hazard_takes_age or quadrature.has_non_smooth_term(matrix)
        )
        if self.needs_accuracy_check and self._may_have_pole_at_birth(
            nodes, matrix, points.deaths.width
        ):
            return self._build_parts(points, parts, quadrature.TANH_SINH)
        return nodes, matrix

    def _build_parts(
        self, points: Sample, parts: PartsBuilder, rule: QuadratureRule
    ) -> tuple[Nodes, Array]:
        """Set `rule` and `parts`, and return the nodes of the points and X at those nodes."""
        widths = points.numbers("width", 1.0)
        nodes = self._nodes(points.frame, widths, rule)._replace(is_fitted=True)
        self.rule = rule
        self.parts = parts(points, nodes)
        return nodes, self.design_matrix(nodes)

    def _may_have_pole_at_birth(self, nodes: Nodes, matrix: Array, width: Array) -> bool:
        """Whether a group starts near age 0 and its hazard, like age**b, may not be smooth."""
        is_near_birth = as_numbers(nodes.rows[self.roles["age"]]) < width / 4
        if not is_near_birth.any():
            return False
        return self.hazard_takes_age or quadrature.has_non_smooth_term(matrix[is_near_birth])

    @property
    def _equation_takes_age(self) -> bool:
        """Whether the hazard, or a part that is not the user's formula, reads the age."""
        if self.has_standard:
            return False
        age_column = self.roles.get("age")
        return self.hazard_takes_age or any(age_column in part.variables for part in self.parts[1:])

    def _collect_coefficients(self) -> None:
        """Collect the names of the parts' coefficients, and the positions of terms and vectors."""
        self.coefficient_names = []
        self.terms = {}
        self._coefficient_vectors: dict[str, slice] = {}
        for part in self.parts:
            n_before = len(self.coefficient_names)
            self.terms |= _shift_slices(part.terms, n_before)
            self._coefficient_vectors |= _shift_slices(part.vectors, n_before)
            self.coefficient_names += part.names
        if self._sparse_terms is not None:
            self._sparse_terms.require_small_border(len(self.coefficient_names))
            self.coefficient_names += self._sparse_terms.names
            self.random_terms = self._sparse_terms.random

    def _check_coefficient_names(self) -> None:
        if not self.coefficient_names and not self.hazard_takes_age:
            raise ValueError("A law needs at least one term: a formula's right side, or exog.")
        reserved_names = {"dispersion"}
        for shape in self.shapes.values():
            reserved_names.update(shape.names)
        clashes = set(self.coefficient_names) & reserved_names
        if clashes:
            raise ValueError(f"Rename the column {clashes.pop()!r}: a parameter has that name.")

    def _collect_variables_and_designs(self) -> None:
        first_part, *other_parts = self.parts
        readers: list[DesignPart | ParameterFormula] = [
            first_part,
            *self.shapes.values(),
            *other_parts,
        ]
        variables = [name for reader in readers for name in reader.variables]
        self.variables = list(dict.fromkeys([*variables, *self.extra_variables]))

        self.designs = [design for part in self.parts for design in part.designs]
        self.designs += [shape.design for shape in self.shapes.values()]

    def _set_working_coordinates(self, design: Array, sparse_columns: SparseColumns | None) -> None:
        """Whiten the dense columns, and set the penalty and the constraints of any smooth terms."""
        n_dense = design.shape[1]
        names = self.coefficient_names[:n_dense]
        smooths = list(self.parts[0].smooths)
        random = [] if self._sparse_terms is None else self._sparse_terms.penalties(n_dense)
        self.penalty = Penalty.of(smooths, random)
        self._null_space: PenaltyNullSpace | None = None
        self.has_sparse_smooths = bool(smooths) and smooths[0].start >= n_dense
        if not smooths:
            self._basis = _whiten_from_some_rows(design, names)
            return

        if sparse_columns is not None and self.has_sparse_smooths:
            self._basis = whitening_basis(design, names)
            of_smooths = sparse_columns.matrix[:, : smooths[-1].positions.stop - n_dense]
            self._null_space = PenaltyNullSpace.of(join_columns(design, of_smooths), smooths)
        else:
            self._basis = working_basis(design, names, smooths)
            self._null_space = PenaltyNullSpace.of(design, smooths, has_level=self.has_level)
        self.n_constraints = len(self._null_space.constraints)

    def _sparse_columns(self, nodes: Nodes) -> SparseColumns | None:
        return None if self._sparse_terms is None else self._sparse_terms.columns(nodes)

    def _build_predictor(self, nodes: Nodes, matrix: Array) -> LawPredictor:
        """Return the predictor of the rows of `nodes`, whose dense columns of X are `matrix`."""
        return self._predictor_of(nodes, matrix, self._sparse_columns(nodes))

    def _predictor_of(
        self, nodes: Nodes, matrix: Array, sparse_columns: SparseColumns | None
    ) -> LawPredictor:
        shapes = {name: shape.design_on(nodes.new_rows) for name, shape in self.shapes.items()}
        for name, limits in self.shape_limits.items():
            shapes[name] = shapes[name]._replace(limits=limits)

        n_rows, n_nodes, n_columns = matrix.shape
        working_design = matrix.reshape(n_rows * n_nodes, n_columns) @ self._basis
        stackable = (
            self.predictor_class.stackable
            and all(part.stackable for part in self.parts)
            and not self.needs_accuracy_check  # that check takes one fit at a time
        )
        return self.predictor_class(
            law=self.law,
            row_hazard=self.row_hazard(nodes),
            design=working_design.reshape(matrix.shape),
            offset=self.offset(nodes.rows),
            rule=nodes.rule,
            coefficient_names=self.coefficient_names,
            basis=self._basis,
            shapes=shapes,
            coefficient_vectors=self._coefficient_vectors,
            stackable=stackable,
            null_space=self._null_space,
            sparse_columns=sparse_columns,
            start_penalty=self.penalty if self.has_sparse_smooths else None,
        )


class HazardIntegrator(ABC):
    """How a law's hazard is averaged over what a row covers: an age group, or a life.

    It holds no data, so one serves every sample of its kind.

    Parameters
    ----------
    integration : str or None
        The user's ``integration=``.
    """

    rows_are_age_groups: ClassVar[bool] = False

    def __init__(self, integration: str | None = None) -> None:
        self.integration = integration

    def describe(self) -> list[str]:
        """Return the lines that follow the equation in a summary."""
        return [quadrature.DESCRIPTIONS[self.integration]] if self.integration else []

    @abstractmethod
    def design_points(self, sample: Sample) -> Sample:
        """Return the rows on which the designs are built.

        The last ``len(sample)`` of them stand for the sample's rows in ``exog``.
        """

    @abstractmethod
    def predictor(
        self, structure: LawStructure, sample: Sample, point_predictor: LawPredictor
    ) -> Predictor:
        """Return the predictor of the sample's rows, given the predictor of its design points."""

    @abstractmethod
    def finish_structure(self, structure: LawStructure, sample: Sample) -> None:
        """Check a structure that has just been built, and set how it reads new rows."""

    @abstractmethod
    def warnings(self, fit: "Fit[LawStructure]") -> list[msg.WarningRecord]:
        """Return the warnings on a fit's slope in age, and on the accuracy of its integrals."""


def _fitted_groups_between(
    ages: Array, widths: Array, first: float, to_age: float
) -> tuple[Array, Array]:
    """Return the fitted groups from the one that starts at `first` to the one with `to_age`."""
    equal_groups(first, to_age, 1.0)  # for its checks
    if first not in ages:
        raise ValueError(
            f"Age is a factor in this model, so a table starts at one of {msg.listing(ages)}, and "
            f'not at {msg.label(first)}. A law or a smooth of age with integration="exact" has '
            "rates at any age."
        )
    is_wanted = (ages >= first) & (ages <= to_age)
    ages = ages[is_wanted]
    widths = widths[is_wanted]
    has_gap = ~np.isclose(np.diff(ages), widths[:-1])
    if has_gap.any():
        raise ValueError(
            "Age is a factor in this model, and its groups have a gap or an overlap after age "
            f"{msg.listing(ages[:-1][has_gap])}. Choose age= and to_age= on one side, or fit "
            "with each group's length in a column 'width'."
        )
    return integers_if_whole(ages), widths


def _shift_slices(slices: Mapping[str, slice], shift: int) -> dict[str, slice]:
    return {name: slice(where.start + shift, where.stop + shift) for name, where in slices.items()}


def _whiten_from_some_rows(design: Array, names: list[str]) -> Array:
    """Return a whitening basis, from a subset of a long design's rows if that has full rank."""
    if len(design) >= _ROWS_FOR_WHITENING:
        stride = len(design) // _ROWS_FOR_WHITENING + 1
        with suppress(ValueError):
            return whitening_basis(design[::stride], names)
    return whitening_basis(design, names)
