"""The integral of a hazard along lives, in closed form.

It applies where eta is a straight line along each life, or along each piece of it.
`perks_mean` has the formulas in eta, and this file carries their derivatives to the parameters.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.jets import Jet
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records import narrow_matrices
from mortglm.laws.records.gauss_quadrature import QuadratureIntegral
from mortglm.laws.records.mean_hazards import Integral, MeanHazards, PoissonCounts
from mortglm.laws.records.perks_mean import PerksMean, perks_mean_of
from mortglm.laws.records.pieces import Pieces
from mortglm.laws.records.sum_over_pieces import sum_over_pieces
from mortglm.laws.records.terms import FormulaTerms
from mortglm.laws.records.time_varying import TimeVaryingTerms
from mortglm.laws.structure import LawStructure
from mortglm.samples.lives import BEFORE_EXIT, LivesSample

_BATCH_SIZE = 16_384  # lives whose arrays fit the processor's cache
_LIVES_SCREENED = 100
_RANK_TOLERANCE = 1e-14  # of an eigenvalue, relative to the largest
_TEST_FRACTION = 0.38  # of each life, at which the design must lie on its line; an arbitrary point

# The five-point Gauss-Lobatto rule on [0, 1], whose last node is the exit.
_LOBATTO_FRACTIONS = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def closed_form_integral(
    structure: LawStructure,
    lives: LivesSample,
    terms: TimeVaryingTerms,
    entry_design: Array,
    exits: LawPredictor,
) -> "ClosedFormIntegral | None":
    """Return the lives' integral in closed form, or None if it has none.

    `entry_design` is the design of eta at each entry, and `exits` is the predictor at each exit.
    """
    for shape in structure.shapes.values():
        if set(shape.variables) & set(lives.time_varying_columns):
            return None
    if exits.row_hazard is not None or structure.step_ages() is not None:
        return None
    mean = perks_mean_of(structure.law)
    if mean is None or terms.can_jump:
        return None

    def rise_of(rows: slice) -> Array:
        # The design at an exit is taken just before it, so its rise is scaled to the whole life.
        durations = lives.numbers("width")[rows]
        rise = np.array(exits.design[rows, 0], order="F")
        rise -= entry_design[rows]
        rise *= (durations / (durations - np.minimum(BEFORE_EXIT, durations / 2)))[:, None]
        return rise

    def is_line(rows: slice) -> bool:
        spans = lives.spans(np.arange(len(lives))[rows])
        test_ages = spans.start + _TEST_FRACTION * (spans.stop - spans.start)
        test_rows = lives.rows_at_ages(spans.life, test_ages)
        test_design = structure.predictor_at_exact_ages(test_rows).design[:, 0]
        on_line = entry_design[rows] + _TEST_FRACTION * rise_of(rows)
        return np.allclose(test_design, on_line, rtol=0, atol=1e-9)

    # A term such as I(age - 80) is still a line, as its values show. A few lives show most curves.
    if not terms.are_linear and not (is_line(slice(_LIVES_SCREENED)) and is_line(slice(None))):
        return None
    entry_design = np.asfortranarray(entry_design)
    return ClosedFormIntegral.of(entry_design, rise_of(slice(None)), exits, mean)


def closed_form_by_pieces(
    structure: LawStructure, lives: LivesSample, exits: LawPredictor, formula: FormulaTerms
) -> Integral | None:
    """Return the lives' integral if eta is a line between the jumps of its steps, or else None."""
    if exits.row_hazard is not None or structure.step_ages() is not None:
        return None
    mean = perks_mean_of(structure.law)
    if mean is None:
        return None
    for term in formula.terms:
        others = [factor for factor in term.running if not factor.is_step]
        if others and (len(others) > 1 or term.smooth is not None or not others[0].is_line):
            return None
    steps = [factor for factor in formula.running if factor.is_step]
    try:
        pieces = Pieces(structure, lives, steps)
        # The line is taken through two points that are clear of the jumps.
        early = structure.predictor_at_exact_ages(pieces.rows(fraction=0.25))
        late = structure.predictor_at_exact_ages(pieces.rows(fraction=0.75))
    except ValueError:
        return None
    rise = np.asfortranarray(2 * (late.design[:, 0] - early.design[:, 0]))
    entry_design = np.asfortranarray(early.design[:, 0] - rise / 4)
    return sum_over_pieces(ClosedFormIntegral.of(entry_design, rise, late, mean), pieces.spans)


@dataclass(frozen=True, eq=False)
class ClosedFormIntegral:
    """Mean hazards in closed form, for an eta that is linear and shapes that are constant.

    The design of eta rises from entry to exit by ``rise_coordinates @ rise_directions``. There are
    few directions, often only that of the age, so the rise costs little.
    """

    exits: LawPredictor  # of the hazard at each exit
    entry_design: Array  # lives by coefficients
    rise_coordinates: Array  # lives by directions
    rise_directions: Array  # directions by coefficients
    mean: PerksMean

    @classmethod
    def of(cls, entry_design: Array, rise: Array, exits: LawPredictor, mean: PerksMean) -> Self:
        """Factorise the rise of the design, lives by coefficients, by its principal directions."""
        eigenvalues, eigenvectors = np.linalg.eigh(narrow_matrices.gram(rise, 1.0, rise))
        directions = eigenvectors.T[eigenvalues > _RANK_TOLERANCE * eigenvalues.max()]
        scores = (directions @ rise.T).T  # in Fortran order
        exits = replace(exits, design=(entry_design + rise)[:, None])
        return cls(exits, entry_design, scores, directions, mean)

    def at(self, params: Array) -> MeanHazards:
        return _ClosedFormMeans(self, params)

    def select(self, lives: Array) -> Self:
        """Return the integral of the lives at these positions."""
        return replace(
            self,
            exits=self.exits.select(lives),
            entry_design=narrow_matrices.take_rows(self.entry_design, lives),
            rise_coordinates=narrow_matrices.take_rows(self.rise_coordinates, lives),
        )

    def poisson_counts(self, deaths: Array, exposure: Array) -> PoissonCounts:
        lives = np.flatnonzero(exposure)
        return self.as_quadrature(lives).poisson_counts(deaths[lives], exposure[lives])

    def as_quadrature(self, rows: Array) -> QuadratureIntegral:
        """Return nearly the same integral, of the lives at these positions, by Lobatto's rule."""
        n_nodes = len(_LOBATTO_WEIGHTS)
        rise = self.rise_coordinates[rows] @ self.rise_directions
        design = self.entry_design[rows, None] + rise[:, None] * _LOBATTO_FRACTIONS[:, None]
        nodes = self.exits.select(rows.repeat(n_nodes))
        nodes = replace(nodes, design=design.reshape(-1, 1, design.shape[-1]))

        # Each life has its own nodes, one life after another.
        row_starts = np.arange(len(rows) + 1) * n_nodes
        columns = np.arange(len(rows) * n_nodes)
        weights = sparse.csr_array((np.tile(_LOBATTO_WEIGHTS, len(rows)), columns, row_starts))
        return QuadratureIntegral(nodes, weights, last_nodes=row_starts[1:] - 1)


class _Batch(NamedTuple):
    """Some consecutive lives."""

    rows: slice
    designs: list[Array]  # of each argument of `PerksMean`
    means: Jet  # with the derivatives in those arguments


class _ClosedFormMeans(MeanHazards):
    """A `ClosedFormIntegral` at given parameters.

    The arguments of `PerksMean` are eta's start, its rise, and then the shapes. Argument i is
    ``designs[i] @ loadings[i] @ params``.
    """

    def __init__(self, integral: ClosedFormIntegral, params: Array) -> None:
        self._integral = integral
        self._params = params
        exits = integral.exits
        self._n_params = len(params)
        identity = np.eye(self._n_params)
        eta_loading = identity[exits.eta_slice]
        self._loadings = [eta_loading, integral.rise_directions @ eta_loading]
        designs = [integral.entry_design, integral.rise_coordinates]
        for name, shape in exits.shapes.items():
            self._loadings.append(identity[exits.shape_slices[name]])
            designs.append(shape.design)
        coefficients = [loading @ params for loading in self._loadings]

        self._batches = []
        for first_row in range(0, len(integral.entry_design), _BATCH_SIZE):
            rows = slice(first_row, first_row + _BATCH_SIZE)
            batch_designs = [design[rows] for design in designs]
            arguments = list(map(narrow_matrices.times_vector, batch_designs, coefficients))
            means = integral.mean(*Jet.arguments(arguments))
            self._batches.append(_Batch(rows, batch_designs, means))
        self.value = np.concatenate([batch.means.value for batch in self._batches])

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros(self._n_params)
        for rows, designs, means in self._batches:
            for i, derivative in means.first.items():
                gradient += (weights[rows] * derivative) @ designs[i] @ self._loadings[i]
        return gradient

    def hessian(self, weights: Array) -> Array:
        half = np.zeros((self._n_params, self._n_params))  # the Hessian is this plus its transpose
        for rows, designs, means in self._batches:
            for (i, j), derivative in means.second.items():
                block = narrow_matrices.gram(designs[i], weights[rows] * derivative, designs[j])
                term = self._loadings[i].T @ block @ self._loadings[j]
                half += term / 2 if i == j else term
        return half + half.T

    def expected_information(self, expected: Array) -> Array:
        if self._integral.mean.is_gompertz:  # the Hessian of h is then grad h grad h' / h
            return self.hessian(expected / self.value)
        matrix = np.zeros((self._n_params, self._n_params))
        for batch in self._batches:
            rows = np.arange(len(expected))[batch.rows]
            means = self._integral.as_quadrature(rows).at(self._params)
            matrix += means.expected_information(expected[rows])
        return matrix

    def jacobian(self) -> Array:
        jacobian = np.zeros((len(self.value), self._n_params), order="F")
        for rows, designs, means in self._batches:
            for i, derivative in means.first.items():
                jacobian[rows] += (designs[i] * np.reshape(derivative, (-1, 1))) @ self._loadings[i]
        return jacobian
