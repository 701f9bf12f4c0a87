"""Letting many lives share the nodes at which their hazard is evaluated.

One clock is the main one: the age, the year or a duration. Each life is cut into pieces where a
step function of another clock jumps. Along a piece, each term must then be one of these:

- a *curve*: a function of the main clock, which the pieces of a group have in common;
- a *constant*;
- a *line* in another clock, which is a line in the main clock plus a constant.

The hazard is evaluated for each group on the `panels` of the main clock, whatever the number of
lives. If it is ``exp(eta)``, the constants only multiply a piece's integral. Under any other law
they divide the groups further.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.quadrature import Nodes
from mortglm.laws.records import panels
from mortglm.laws.records.clocks import AGE, Clock
from mortglm.laws.records.gauss_quadrature import Refinement
from mortglm.laws.records.mean_hazards import Integral
from mortglm.laws.records.panels import RULE, PanelWeights
from mortglm.laws.records.perks_mean import is_proportional
from mortglm.laws.records.pieces import Groups, Pieces
from mortglm.laws.records.shared_integral import Multipliers, SharedIntegral
from mortglm.laws.records.sum_over_pieces import sum_over_pieces
from mortglm.laws.records.terms import FormulaTerms, Term, columns_of, covariates_of
from mortglm.laws.structure import LawStructure
from mortglm.samples.lives import LivesSample

_MAX_NODES_PER_LIFE = 4  # a life's own nodes would be a dozen or more
_MAX_ENTRIES = 10_000_000  # of the nodes' design
_PIECES_PER_NODE = 10  # with fewer, multipliers are quicker than further groups
_PANELS_PER_YEAR = 2
_PANELS_PER_YEAR_OF_AGE_LAW = 4  # an accident hump may be narrow
_SHORTEST_PIECE = 1e-10  # years; a shorter one may be lost in the rounding of a calendar year
_TRIAL_STRENGTH = 2.0  # the range of an ordinary column's effect on a trial log hazard


def shared_integral(
    structure: LawStructure,
    lives: LivesSample,
    exits: LawPredictor,
    formula: FormulaTerms,
    refinement: Refinement | None,
) -> Integral | None:
    """Return the lives' integral on shared nodes, or None if too few lives have one hazard."""
    if structure.hazard_takes_age:
        if lives.numbers("age").min() < 1:  # the hazard may have a pole at birth
            return None
    elif exits.row_hazard is not None:
        return None

    for clock in [AGE] if structure.hazard_takes_age else _clocks_to_try(formula):
        # A term may have no value in a panel that no life of its group passes through.
        with suppress(_NotSharedError, ValueError):
            return _Builder(structure, lives, exits, formula, clock).integral(refinement)
    return None


class _NotSharedError(Exception):
    """The lives cannot share the nodes of this clock."""


def _clocks_to_try(formula: FormulaTerms) -> list[Clock]:
    """Return the clocks of the terms. Those of mere lines come last, as they may need more cuts."""
    factors = sorted(formula.running, key=lambda factor: factor.is_line)
    return list(dict.fromkeys(clock for factor in factors for clock in factor.clocks))


class _Builder:
    """Builds the `SharedIntegral` on one main clock."""

    def __init__(
        self,
        structure: LawStructure,
        lives: LivesSample,
        exits: LawPredictor,
        formula: FormulaTerms,
        clock: Clock,
    ) -> None:
        self._structure = structure
        self._lives = lives
        self._exits = exits
        self._formula = formula
        self._clock = clock
        self._curves: list[Term] = []
        self._constants: list[Term] = []  # the lines too, for the constant that each has
        self._lines: list[Term] = []
        for term in formula.terms:
            self._sort(term)

        # `_rows_at` moves the origins, so that they cannot serve as covariates too.
        self._curve_clocks = {other for term in self._curves for other in term.clocks}
        if covariates_of(self._curves) & {other.origin for other in self._curve_clocks}:
            raise _NotSharedError

    def integral(self, refinement: Refinement | None) -> Integral:
        can_multiply = is_proportional(self._exits)
        if self._lines and not can_multiply:
            raise _NotSharedError
        factors = self._formula.running
        steps = [item for item in factors if item.is_step and self._clock not in item.clocks]
        pieces = Pieces(self._structure, self._lives, steps)

        covariates = covariates_of(self._curves + self._lines)
        groups = pieces.groups(covariates, self._curve_clocks - {self._clock})
        starts, stops = pieces.times(self._clock)
        stops = np.maximum(stops, starts + _SHORTEST_PIECE)
        edges = self._edges(pieces, groups, starts.min(), stops.max(), refinement)

        has_multipliers = len(self._lines) > 0
        if not has_multipliers:
            same_hazard = pieces.groups(self._other_variables(), pieces.clocks)
            n_nodes = len(same_hazard.members) * len(edges) * RULE.n_nodes
            has_multipliers = can_multiply and n_nodes * _PIECES_PER_NODE > len(starts)
            groups = groups if has_multipliers else same_hazard
        if len(edges) > self._max_panels(groups):
            raise _NotSharedError

        weights, placement = PanelWeights.of_means(starts, stops, groups.codes, edges)
        node_times = placement.starts[:, None] + weights.widths[:, None] * RULE.fractions
        node_times = panels.within(node_times.ravel(), edges)
        node_groups = placement.groups.repeat(RULE.n_nodes)
        nodes = self._nodes(pieces, groups.members[node_groups], node_times)

        multipliers = None
        if has_multipliers:
            multipliers, common = self._multipliers(pieces, groups, node_groups, node_times)
            nodes = replace(nodes, design=nodes.design + common[:, None])
        else:
            rows = pieces.rows(groups.members)
            constants = self._working_design(self._constants, rows)[node_groups]
            offset = self._structure.offset(rows)[node_groups]
            nodes = replace(nodes, design=nodes.design + constants[:, None], offset=offset)
        integral = SharedIntegral(nodes, weights, placement.last_panels, multipliers)
        return sum_over_pieces(integral, pieces.spans)

    def _sort(self, term: Term) -> None:
        """Put a term among the curves, the constants or the lines."""
        others = [factor for factor in term.running if factor.clocks != {self._clock}]
        if all(factor.is_step for factor in others):
            (self._curves if self._clock in term.clocks else self._constants).append(term)
        elif term.smooth is None and len(term.running) == 1 and others[0].is_line:
            self._lines.append(term)
            self._constants.append(term)
        else:
            raise _NotSharedError

    def _other_variables(self) -> set[str]:
        """Return the columns, besides the clocks, on which the hazard depends."""
        variables = covariates_of(self._formula.terms) | set(self._structure.extra_variables)
        for shape in self._structure.shapes.values():
            variables.update(shape.variables)
        return variables - set(self._lives.time_varying_columns)

    def _max_panels(self, groups: Groups) -> int:
        n_columns = len(self._structure.coefficient_names) + len(self._structure.shapes)
        max_nodes = min(_MAX_NODES_PER_LIFE * len(self._lives), _MAX_ENTRIES // n_columns)
        return max_nodes // (len(groups.members) * RULE.n_nodes)

    def _edges(
        self,
        pieces: Pieces,
        groups: Groups,
        first: float,
        last: float,
        refinement: Refinement | None,
    ) -> Array:
        """Return the edges of panels in which polynomials follow every curve of every group."""
        per_year = _PANELS_PER_YEAR
        if self._structure.hazard_takes_age:
            per_year = _PANELS_PER_YEAR_OF_AGE_LAW
        if refinement is not None:  # its intervals end at the jumps of a season
            per_year = np.lcm(per_year, refinement.intervals_per_year)
        grid = np.arange(np.ceil(first * per_year + 1e-6), last * per_year - 1e-6) / per_year
        grid = np.r_[first, grid, last]

        n_ordinary = len(columns_of([term for term in self._curves if term.smooth is None]))
        members = groups.members
        centres = ranges = None  # of each column, from the first call, which covers all the panels

        def trial_hazards(times: Array) -> Array:
            nonlocal centres, ranges
            rows = self._rows_at(pieces, np.tile(members, len(times)), times.repeat(len(members)))
            columns = self._formula.dense_matrix(self._curves, rows)
            if ranges is None:
                centres = columns.mean(axis=0)
                ranges = np.ptp(columns, axis=0)
            scaled = (columns - centres) / np.where(ranges > 0, ranges, 1.0)
            # One spline of a smooth is far rougher than their penalised sum, so it stays as it is.
            scaled[:, :n_ordinary] = np.exp(_TRIAL_STRENGTH * scaled[:, :n_ordinary].clip(-2, 2))
            return scaled.reshape(len(times), -1)

        edges = panels.fit_edges(trial_hazards, grid, self._max_panels(groups))
        if edges is None:
            raise _NotSharedError
        may_have_pole = first < 1e-6 and edges[1] < panels.NARROWEST_PANEL
        if may_have_pole and self._clock == AGE:  # only the tanh-sinh rule integrates that
            raise _NotSharedError
        return edges

    def _rows_at(self, pieces: Pieces, members: Array, times: Array) -> pd.DataFrame:
        """Return these pieces with the main clock at `times`, and other clocks at their middles."""
        rows = pieces.rows(members)
        time, origin = self._clock
        if origin is not None:
            return rows.assign(**{origin: rows[time].to_numpy() - times})
        moved = {time: times}
        for other in self._curve_clocks:
            if other.time == time and other.origin is not None:
                moved[other.origin] = times - (rows[time] - rows[other.origin]).to_numpy()
        return rows.assign(**moved)

    def _nodes(self, pieces: Pieces, members: Array, times: Array) -> LawPredictor:
        """Return the predictor of these pieces at `times`, with only the curves in its eta."""
        rows = self._rows_at(pieces, members, times)
        row_hazard = self._structure.row_hazard(Nodes(rows, rows, quadrature.RULES[None], False))
        return replace(
            self._exits.select(pieces.spans.life[members]),
            design=self._working_design(self._curves, rows)[:, None],
            offset=np.zeros(len(times)),
            row_hazard=row_hazard,
        )

    def _working_design(self, terms: list[Term], rows: pd.DataFrame) -> Array:
        return self._formula.matrix(terms, rows) @ self._exits.basis[columns_of(terms)]

    def _multipliers(
        self, pieces: Pieces, groups: Groups, node_groups: Array, node_times: Array
    ) -> tuple[Multipliers, Array]:
        """Return each piece's multiplier, and what the lines add to the design of the nodes."""
        rows = pieces.rows()
        design = self._formula.matrix(self._constants, rows)
        columns = columns_of(self._constants)
        loading = self._exits.basis[columns]

        # A line rises by `slopes` in a year. Leap days are ignored in that rise.
        now = pieces.rows(groups.members)
        later = now.assign(**{name: now[name] + 1 for name in self._lives.time_varying_columns})
        rises = self._formula.dense_matrix(self._lines, later)
        rises = rises - self._formula.dense_matrix(self._lines, now)
        slopes = np.zeros((len(now), len(columns)))
        slopes[:, np.isin(columns, columns_of(self._lines))] = rises

        # The lines and a dense design are centred, so that no exponential overflows.
        middles = np.mean(pieces.times(self._clock), axis=0)
        mean_time = middles.mean()
        common = slopes[node_groups] * (node_times - mean_time)[:, None]
        if isinstance(design, np.ndarray):
            design = np.asfortranarray(
                design - slopes[groups.codes] * (middles - mean_time)[:, None]
            )
            means = design.mean(axis=0)
            design -= means
            common += means
            varies = design.any(axis=0)
            multipliers = Multipliers(
                design[:, varies], loading[varies], self._structure.offset(rows)
            )
        else:
            by_piece = sparse.csr_array(slopes)[groups.codes]
            design = design - sparse.diags_array(middles - mean_time) @ by_piece
            multipliers = Multipliers(design, loading, self._structure.offset(rows))
        return multipliers, common @ loading
