"""The integral of a hazard along lives, by Gauss quadrature between cut points.

Each life is cut into intervals wherever its hazard may jump, and at least every five years of age.
A Gauss-Legendre rule is applied to each interval. One that starts at birth, where the hazard may be
infinite, takes the tanh-sinh rule, and a piecewise-constant hazard needs only the midpoint. A
`Refinement` makes the intervals shorter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.quadrature import QuadratureRule
from mortglm.laws.records.mean_hazards import MeanHazards, PoissonCounts
from mortglm.laws.records.node_blocks import BlockRates, NodeBlocks
from mortglm.laws.records.time_varying import TimeVaryingTerms, has_select_standard
from mortglm.laws.structure import LawStructure
from mortglm.samples.design import row_hashes
from mortglm.samples.lives import LivesSample
from mortglm.samples.spans import Spans

# The cut points.
_WHOLE_AGES = np.arange(1.0, 151)
_WHOLE_YEARS = np.arange(1.0, 10_001)
_AGES_NEAR_BIRTH = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1, 2.5])
_EVERY_FIFTH_AGE = np.arange(5, 151, 5.0)
_ACCIDENT_HUMP_AGES = np.arange(5, 50, 2.5)

_MOST_DENSE_ENTRIES = 2_000_000  # of the design of smooths at the nodes
_LARGEST_AGE = 200  # a column with a larger median holds calendar years


class Refinement(NamedTuple):
    """A rule for a hazard that changes quickly: so many intervals a year, of so many nodes."""

    intervals_per_year: int
    n_nodes: int


@dataclass(frozen=True, eq=False)
class QuadratureIntegral:
    """Mean hazards as ``weights @ (the hazard at the nodes)``. Lives may share nodes."""

    nodes: LawPredictor | NodeBlocks  # of the hazard at each node
    weights: sparse.csr_array  # lives by nodes
    last_nodes: Array  # each life's node that is nearest to its exit

    def at(self, params: Array) -> "QuadratureMeans":
        return QuadratureMeans(self, params)

    def poisson_counts(self, deaths: Array, exposure: Array) -> PoissonCounts:
        node_exposure = self.weights.T @ exposure
        node_deaths = np.bincount(self.last_nodes, deaths, len(node_exposure))
        return PoissonCounts(self.nodes, node_deaths, node_exposure)


class QuadratureMeans(MeanHazards):
    """A `QuadratureIntegral` at given parameters."""

    def __init__(self, integral: QuadratureIntegral, params: Array) -> None:
        self._quadrature_weights = integral.weights
        self._node_rates = integral.nodes.at(params)
        self._node_hazards = np.exp(self._node_rates.log_rate)
        self.value = self._quadrature_weights @ self._node_hazards

    def gradient(self, weights: Array) -> Array:
        return self._node_rates.gradient(self._weighted_hazards(weights))

    def hessian(self, weights: Array) -> Array:
        # With J the gradient of log h, the Hessian of h is h (J J' + the Hessian of log h).
        weighted_hazards = self._weighted_hazards(weights)
        return self._node_rates.information(weighted_hazards, -weighted_hazards).dense()

    def jacobian(self) -> Array:
        if isinstance(self._node_rates, BlockRates):
            weights = self._quadrature_weights @ sparse.diags_array(self._node_hazards)
            return self._node_rates.summed_jacobian(weights)
        node_jacobian = self._node_hazards[:, None] * self._node_rates.jacobian()
        return self._quadrature_weights @ node_jacobian

    def expected_information(self, expected: Array) -> Array:
        weighted_hazards = self._weighted_hazards(expected / self.value)
        return self._node_rates.information(weighted_hazards, None).dense()

    def _weighted_hazards(self, weights: Array) -> Array:
        """Return each node's term in ``weights @ value``."""
        return self._node_hazards * (self._quadrature_weights.T @ weights)


class _PlacedNodes(NamedTuple):
    """The quadrature nodes in some intervals."""

    lives: Array  # for each node, a life whose covariates apply there
    ages: Array
    weights: sparse.csr_array  # spans by nodes


class GaussQuadrature:
    """Builds the `QuadratureIntegral` of lives, with as few nodes as the law's hazard allows."""

    def __init__(
        self,
        structure: LawStructure,
        lives: LivesSample,
        terms: TimeVaryingTerms,
        refinement: Refinement | None = None,
        select_periods: Array | None = None,
    ) -> None:
        # The durations at which a term may jump: any whole number, unless they are known.
        self._durations = np.append(0, _WHOLE_AGES) if select_periods is None else select_periods
        self._refinement = refinement
        self._structure = structure
        self._lives = lives
        self._terms = terms
        self._step_ages = structure.step_ages()  # of a standard table, or None

    def integral(self, spans: Spans, *, finer: bool = False) -> QuadratureIntegral:
        """Return the integral over each span; ``spans.original`` must number them from 0.

        `finer` cuts every interval in three, which shows how accurate the integral is.
        """
        lives, ages, weights = self._all_nodes(spans, finer=finer)
        last_nodes = _oldest_nodes(weights, ages)

        def rows_of(nodes: Array | slice) -> pd.DataFrame:
            return self._lives.rows_at_ages(lives[nodes], ages[nodes])

        n_entries = len(ages) * len(self._structure.coefficient_names)
        takes_blocks = self._structure.parts[0].smooths and not self._structure.random_terms
        if n_entries <= _MOST_DENSE_ENTRIES or not takes_blocks:
            nodes = self._structure.predictor_at_exact_ages(rows_of(slice(None)))
            return QuadratureIntegral(nodes, weights, last_nodes)
        blocks, order = NodeBlocks.of(self._structure, rows_of, len(ages))
        last_nodes = np.argsort(order)[last_nodes]
        return QuadratureIntegral(blocks, weights[:, order], last_nodes)

    def nodes(self, spans: Spans, *, finer: bool = False) -> tuple[pd.DataFrame, sparse.csr_array]:
        """Return a row of data for each node of `integral`, and the weights: spans by nodes."""
        lives, ages, weights = self._all_nodes(spans, finer=finer)
        return self._lives.rows_at_ages(lives, ages), weights

    def _all_nodes(self, spans: Spans, *, finer: bool) -> _PlacedNodes:
        intervals = self._cut(spans)
        if finer:
            intervals = intervals.split_evenly(3)

        # A hazard may be infinite at birth, so an interval from there takes the tanh-sinh rule.
        may_have_pole = intervals.start == 0
        if self._terms.hazard_is_piecewise_constant:
            may_have_pole[:] = False
        from_birth = self._place_nodes(intervals.take(may_have_pole), quadrature.TANH_SINH, spans)
        later = self._place_nodes(intervals.take(~may_have_pole), self._rule(), spans)

        node_lives = np.concatenate([from_birth.lives, later.lives])
        node_ages = np.concatenate([from_birth.ages, later.ages])
        weights = sparse.hstack([from_birth.weights, later.weights], format="csr")
        weights.sort_indices()
        return _PlacedNodes(node_lives, node_ages, weights)

    def count_nodes(self, spans: Spans) -> int:
        """Return about how many nodes the spans have, if they share none."""
        return len(self._cut(spans).life) * self._rule().n_nodes

    def _cut(self, spans: Spans) -> Spans:
        """Cut where the hazard may jump, and often enough for the rule to be accurate."""
        terms = self._terms
        if self._step_ages is not None:
            spans = spans.cut(self._step_ages)
        if terms.uses_year and (
            self._structure.uses_calendar_year or "year" in terms.jump_variables
        ):
            intercept, slope = self._lives.calendar
            spans = spans.cut(_WHOLE_YEARS, intercept, slope)
        if has_select_standard(self._structure, self._lives):
            spans = spans.cut(_WHOLE_AGES, *self._lives.line("duration"))
        if terms.hazard_is_piecewise_constant:
            return spans

        if terms.can_jump:
            spans = spans.cut(_WHOLE_AGES)
            spans = self._cut_at_durations(spans, self._durations)
        cut_ages = _EVERY_FIFTH_AGE
        if self._structure.hazard_takes_age:  # an accident hump may be narrow
            cut_ages = np.union1d(cut_ages, _ACCIDENT_HUMP_AGES)
        spans = spans.cut(np.append(_AGES_NEAR_BIRTH, cut_ages))
        if self._refinement is None:
            return spans
        return self._cut_within_years(spans, self._refinement.intervals_per_year)

    def _cut_within_years(self, spans: Spans, per_year: int) -> Spans:
        """Cut at each 1 / `per_year` of the times in which a term can jump, as months do."""
        jump_variables = self._terms.jump_variables
        fractions_of_ages = np.arange(_WHOLE_AGES[-1] * per_year) / per_year
        if self._terms.uses_year and "year" in jump_variables:
            intercept, slope = self._lives.calendar
            new_year_before_birth = np.floor(intercept)
            spans = spans.cut(fractions_of_ages, intercept - new_year_before_birth, slope)
        if "age" in jump_variables:
            spans = spans.cut(fractions_of_ages)
        spans = self._cut_at_durations(spans, fractions_of_ages)

        # Leap days make a year of the calendar a little longer or shorter than one of age.
        n_parts = np.ceil(0.99 * per_year * (spans.stop - spans.start))
        return spans.split_evenly(np.maximum(n_parts, 1).astype(int))

    def _cut_at_durations(self, spans: Spans, durations: Array) -> Spans:
        """Cut at these times since entry, or since the column in ``I(age - onset < 2)``."""
        lives = self._lives
        if self._terms.uses_duration and "duration" in self._terms.jump_variables:
            spans = spans.cut(durations, *lives.line("duration"))
        constant_columns = set(lives.frame.columns) - set(lives.time_varying_columns)
        for name in sorted(self._terms.jump_variables & constant_columns):
            if lives.frame[name].dtype.kind not in "iuf":
                continue
            event_time = lives.frame[name].to_numpy(dtype=float)
            if "year" in lives.time_varying_columns and np.median(event_time) > _LARGEST_AGE:
                intercept, slope = lives.calendar
                spans = spans.cut(durations, intercept - event_time, slope)
            else:
                spans = spans.cut(durations, -event_time)
        return spans

    def _rule(self) -> QuadratureRule:
        """Return the rule for the intervals that `_cut` gives."""
        if self._terms.hazard_is_piecewise_constant:
            return quadrature.RULES["midpoint"]
        if self._refinement is not None:
            return quadrature.gauss_legendre(self._refinement.n_nodes)
        has_short_intervals = self._terms.can_jump or self._step_ages is not None
        if has_short_intervals and not self._structure.hazard_takes_age:
            return quadrature.gauss_legendre(3)
        return quadrature.gauss_legendre(6)

    def _place_nodes(self, intervals: Spans, rule: QuadratureRule, spans: Spans) -> _PlacedNodes:
        """Apply a rule to intervals of the `spans`. Those with the same hazard share nodes."""
        lengths = intervals.stop - intervals.start
        groups, distinct_keys = pd.factorize(self._hazard_keys(intervals, lengths))
        n_groups = len(distinct_keys)
        representatives = np.empty(n_groups, dtype=int)  # one interval of each group
        representatives[groups] = np.arange(len(groups))

        node_lives = intervals.life[representatives].repeat(rule.n_nodes)
        starts = intervals.start[representatives, None]
        node_ages = starts + lengths[representatives, None] * rule.fractions

        fractions_of_span = lengths / (spans.stop - spans.start)[intervals.original]
        group_weights = sparse.csr_array(
            (fractions_of_span, (intervals.original, groups)), shape=(len(spans.life), n_groups)
        )
        node_weights = sparse.kron(group_weights, [rule.weights], format="csr")
        return _PlacedNodes(node_lives, node_ages.ravel(), node_weights)

    def _hazard_keys(self, intervals: Spans, lengths: Array) -> Array:
        """Return a key for each interval, which is equal for intervals with the same hazard."""
        lives = self._lives
        is_piecewise_constant = self._terms.hazard_is_piecewise_constant
        middles = intervals.start + lengths / 2

        columns = []
        for name in self._structure.variables:
            if name not in lives.time_varying_columns:
                codes, _ = pd.factorize(lives.frame[name])
                columns.append(codes[intervals.life].astype(float))

        if is_piecewise_constant:  # only the standard's age group matters
            step_ages = np.empty(0) if self._step_ages is None else self._step_ages
            columns.append(np.searchsorted(step_ages, middles).astype(float))
        else:
            columns += [intervals.start, intervals.stop]

        for clock in ("year", "duration"):
            if clock not in lives.time_varying_columns or clock not in self._structure.variables:
                continue
            intercept, slope = (values[intervals.life] for values in lives.line(clock))
            if is_piecewise_constant:
                columns.append(np.floor(intercept + slope * middles))
            else:
                columns += [intercept, slope]
        return row_hashes(*columns)


def _oldest_nodes(weights: sparse.csr_array, node_ages: Array) -> Array:
    """Return, for each row of `weights`, the column of the oldest node that it uses."""
    row_starts = weights.indptr[:-1]
    stored_ages = node_ages[weights.indices]  # of each stored entry of the matrix
    oldest_ages = np.maximum.reduceat(stored_ages, row_starts)
    is_oldest = stored_ages == oldest_ages.repeat(np.diff(weights.indptr))
    return np.maximum.reduceat(np.where(is_oldest, weights.indices, 0), row_starts)
