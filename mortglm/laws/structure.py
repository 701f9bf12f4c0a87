"""A law on any rows: its hazard, of an eta made of parts and of its shape parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor
from mortglm.fitting.fit import Fit
from mortglm.fitting.structure import Structure
from mortglm.laws import quadrature
from mortglm.laws.parts import Part, Varying
from mortglm.laws.predictor import Curve, LawPredictor
from mortglm.laws.quadrature import Nodes, Rule
from mortglm.laws.smooth.identifiability import learn_coordinates
from mortglm.samples.checks import warn_of_repeats
from mortglm.samples.columns import as_numbers, is_plain_number
from mortglm.samples.design import require_rows, row_keys
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import equal_groups, warn_of_unstated_width

Parts = Callable[[Sample, Nodes], list[Part]]

GROUP_WIDTH = "rates of age groups of width"
_ENOUGH_ROWS = 10_000


class LawStructure(Structure):
    """The structure of every law.

    Parameters
    ----------
    law : type
        The subclass of `Law`, for its hazard.
    sample : Sample
    parts : callable
        Learns the blocks of X from the sample, at the nodes given.
    shapes : dict
        The formula of each shape parameter.
    integrator : HazardIntegrator
    equation : str
        How a summary states the model.
    """

    predictor: Any  # that of the `integrator`
    rule: Rule
    coefficient_names: list[str]
    predictor_class: ClassVar[type[LawPredictor]] = LawPredictor
    by_calendar = False  # whether the rates follow the year though no part reads it
    sees_age = False  # whether the hazard reads the age itself
    reads: Sequence[str] = ()  # the columns that it needs besides those of its parts and shapes
    limits: Mapping[str, tuple[float, float]] = {}  # of the shapes that are not from 0 up

    def __init__(
        self,
        law: Any,
        sample: Sample,
        parts: Parts,
        shapes: Mapping[str, str],
        integrator: "HazardIntegrator",
        equation: str,
    ) -> None:
        self.law = law
        self.roles = sample.roles
        self.integrator = integrator
        self.integration = integrator.integration
        self.equation = [f"Model: {equation}.", *integrator.describe()]

        points = integrator.points(sample)
        self.prepare(points)
        nodes, matrix = self._learn_parts(points, parts, quadrature.RULES[self.integration])
        self.is_rough = nodes.rule.kind == "gauss" and (
            self.sees_age or bool(quadrature.rough_rows(matrix).any())
        )
        if self.is_rough and self._needs_grading(nodes, matrix, points.deaths.width):
            nodes, matrix = self._learn_parts(points, parts, quadrature.GRADED)
        self.shapes = {name: Varying(name, formula, points) for name, formula in shapes.items()}
        self._gather_parts()

        design = quadrature.over_nodes(matrix, self.rule.weights)
        self._learn_coordinates(design)
        predictor = integrator.predictor(self, sample, self._predictor(nodes, matrix))
        super().__init__(sample, design[-len(sample) :], predictor)
        integrator.complete(self, sample)

    def predictor_on(self, frame: pd.DataFrame, width: Array) -> LawPredictor:
        nodes = self.nodes(frame, width)
        matrix = self.matrix(nodes)
        if self.rule.kind == "gauss" and self._needs_grading(nodes, matrix, width):
            with suppress(ValueError):  # a spline cannot pass the nodes that it learnt from
                return self.by_rule(frame, width, quadrature.GRADED)
        return self._predictor(nodes, matrix)

    def at_points(self, frame: pd.DataFrame) -> LawPredictor:
        """Return the predictor of the hazard at exact ages."""
        nodes = Nodes(frame, frame, quadrature.RULES[None], fitted=False)
        return self._predictor(nodes, self.matrix(nodes))

    def nodes(self, frame: pd.DataFrame, width: Array, rule: Rule | None = None) -> Nodes:
        rule, spread = rule or self.rule, frame
        if self.integration is not None:
            spread = quadrature.at_nodes(frame, self.roles["age"], width, self.integration, rule)
        return Nodes(frame, spread, rule, fitted=False)

    def matrix(self, nodes: Nodes) -> Array:
        """Return X, as rows by nodes by coefficients."""
        blocks = [part.matrix(nodes) for part in self.parts]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)

    def drift(self, frame: pd.DataFrame, width: Array) -> Array:
        design: Any = self.designs[0]
        nodes = self.nodes(frame, width)
        return (
            design.drift(nodes.frame).reshape(-1, len(frame), len(self.rule.shares))
            @ self.rule.weights
        )

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        return self.integrator.warnings(fit)

    # What a law on a standard table changes.

    def prepare(self, points: Sample) -> None:
        """Check or read the integrator's points, before any design is built on them."""

    def offset(self, frame: pd.DataFrame) -> Array:
        """Return a known part of eta."""
        return np.zeros(len(frame))

    def curve(self, nodes: Nodes) -> Curve | None:
        """Return the hazard of these rows, if it differs from row to row."""
        return None

    def steps(self) -> Array | None:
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
        if self.integration is not None:
            return equal_groups(first, to_age, 1.0)
        if np.ptp(widths) == 0:
            return equal_groups(first, to_age, widths[0])
        if not np.allclose(np.diff(ages), widths[:-1]) or first not in ages:
            raise ValueError(
                "The age groups differ in width, so the law gives rates only for groups that "
                'follow on from one of them. Fit it with integration="exact" to free it of them.'
            )
        further = equal_groups(ages[-1], max(to_age, ages[-1]), widths[-1])
        ages, widths = np.r_[ages[:-1], further[0]], np.r_[widths[:-1], further[1]]
        wanted = (ages >= first) & (ages <= equal_groups(first, to_age, 1.0)[0][-1])
        return ages[wanted], widths[wanted]

    def is_open_at(self, sample: Sample, age: float) -> bool:
        """Whether the rate at this age is known to be that of an open group."""
        return False

    def check_cells(self, sample: Sample) -> None:
        """Warn of repeated cells, and refuse more parameters than there are distinct rows."""
        predictor = self.predictor
        design = [*self.exog.T, *(c for s in predictor.shapes.values() for c in s.design.T)]
        design += [predictor.offset, sample.numbers("age")] if self.sees_age else [predictor.offset]
        check_ages(sample, design)
        held = self.n_constraints + self.penalty.rank if self.penalty else 0
        count = len(predictor.names) - held
        require_rows(len(sample), count)
        if predictor.shapes and (cells := len(np.unique(row_keys(*design)))) < count:
            raise ValueError(
                f"The formula tells only {cells} kinds of row apart, too few for "
                f"{count} parameters: {msg.listing(predictor.shapes)} would be "
                "collinear with its terms. Use a smooth function of age, or a simpler law."
            )

    # Details.

    def _learn_parts(self, sample: Sample, parts: Parts, rule: Rule) -> tuple[Nodes, Array]:
        nodes = self.nodes(sample.frame, sample.numbers("width", 1.0), rule)._replace(fitted=True)
        self.rule, self.parts = rule, parts(sample, nodes)
        return nodes, self.matrix(nodes)

    def _learn_coordinates(self, exog: Array) -> None:
        """Whiten the design: a long one by some of its rows, provided that those are enough."""
        smooths, names, found = list(self.parts[0].smooths), self.coefficient_names, None
        if len(exog) >= _ENOUGH_ROWS and not smooths:
            with suppress(ValueError):
                found = learn_coordinates(exog[:: len(exog) // _ENOUGH_ROWS + 1], names, smooths)
        found = found or learn_coordinates(exog, names, smooths, has_level=self.has_level)
        self._basis, self._smoothing = found
        if self._smoothing is not None:
            self.penalty, self.n_constraints = Penalty.of(smooths), len(self._smoothing.constraints)

    def _gather_parts(self) -> None:
        """Collect the names, terms, variables and designs of the parts and the shapes."""
        names: list[str] = []
        self._runs: dict[str, slice] = {}
        self.terms = {}
        for part in self.parts:
            for own, found in ((part.terms, self.terms), (part.runs, self._runs)):
                found |= {
                    n: slice(s.start + len(names), s.stop + len(names)) for n, s in own.items()
                }
            names += part.names
        if not names and not self.sees_age:
            raise ValueError("A law needs at least one term: a formula's right side, or exog.")
        shapes = self.shapes.values()
        if clash := set(names) & {*(name for s in shapes for name in s.names), "dispersion"}:
            raise ValueError(f"Rename the column {clash.pop()!r}: a parameter has that name.")
        self.coefficient_names, (first, *others) = names, self.parts
        users: list[Part | Varying] = [first, *shapes, *others]
        used = (name for user in users for name in user.variables)
        self.variables = list(dict.fromkeys([*used, *self.reads]))
        self.designs = [d for part in self.parts for d in part.designs] + [s.design for s in shapes]

    def _needs_grading(self, nodes: Nodes, matrix: Array, width: Array) -> bool:
        age = as_numbers(nodes.rows[self.roles["age"]])
        if self.sees_age:
            return bool((age < width / 4).any())
        return quadrature.steep_at_birth(matrix, age, width)

    def by_rule(self, frame: pd.DataFrame, width: Array, rule: Rule) -> LawPredictor:
        nodes = self.nodes(frame, width, rule)
        return self._predictor(nodes, self.matrix(nodes))

    def _predictor(self, nodes: Nodes, matrix: Array) -> LawPredictor:
        new = None if nodes.fitted else nodes.rows
        stackable = self.predictor_class.stackable and all(p.stackable for p in self.parts)
        shapes = {name: shape.on(new) for name, shape in self.shapes.items()}
        shapes |= {name: shapes[name]._replace(limits=ends) for name, ends in self.limits.items()}
        flat = matrix.reshape(matrix.shape[0] * matrix.shape[1], matrix.shape[2])
        return self.predictor_class(
            law=self.law,
            curve=self.curve(nodes),
            design=(flat @ self._basis).reshape(matrix.shape),
            offset=self.offset(nodes.rows),
            rule=nodes.rule,
            coefficient_names=self.coefficient_names,
            basis=self._basis,
            shapes=shapes,
            coefficient_runs=self._runs,
            stackable=stackable and not self.is_rough,  # a rough integral is checked fit by fit
            smoothing=self._smoothing,
        )


class HazardIntegrator(ABC):
    """How a law's hazard is averaged over what a row covers: an age group, or a life.

    It holds no data, so one serves every sample of its kind.

    Parameters
    ----------
    integration : str or None
        The user's ``integration=``.
    """

    def __init__(self, integration: str | None = None) -> None:
        self.integration = integration

    def describe(self) -> list[str]:
        """Return the lines that follow the equation in a summary."""
        return [quadrature.DESCRIPTIONS[self.integration]] if self.integration else []

    @abstractmethod
    def points(self, sample: Sample) -> Sample:
        """Return the rows on which the designs are built. The last stand for the sample's own."""

    @abstractmethod
    def predictor(
        self, structure: LawStructure, sample: Sample, at_points: LawPredictor
    ) -> Predictor:
        """Return the predictor of the sample's rows, given that of its `points`."""

    @abstractmethod
    def complete(self, structure: LawStructure, sample: Sample) -> None:
        """Check a structure that has just been built, and set how it reads new rows."""

    @abstractmethod
    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        """Return the warnings on a fit's slope in age, and on the accuracy of its integrals."""


def warn_if_widths_unstated(sample: Sample) -> None:
    if "width" not in sample.roles and "age" in sample.roles:
        remedy = "Give width=, as a column or a number; width=1 confirms single ages."
        warn_of_unstated_width(sample.numbers("age"), remedy)


def check_ages(sample: Sample, design: list[Array]) -> None:
    """Refuse a stray age, and warn of rows that repeat a cell and these columns."""
    if "age" in sample.roles:
        _refuse_stray_negative_age(sample)
        axes = (sample.frame[sample.roles[r]] for r in ("age", "year") if r in sample.roles)
        cells = (as_numbers(a) if is_plain_number(a) else pd.factorize(a)[0] for a in axes)
        warn_of_repeats(sample, *cells, *design)


def _refuse_stray_negative_age(sample: Sample) -> None:
    """Refuse a code such as -1 among the ages. Many negative values are ages the user centred."""
    ages = sample.frame[sample.roles["age"]]
    if ages.dtype.kind in "if" and ages[ages < 0].nunique() == 1:
        remedy = "Correct or leave out those rows; to centre ages, write I(age - 80)."
        sample.refuse((ages < 0).to_numpy(bool, na_value=False), "age", "is negative", remedy)
