"""Choosing a finer quadrature rule for lives, if a term changes quickly along them.

The likelihood must not depend on the estimate, so the rule is chosen from the design alone. Each
column x gives a trial hazard exp(x / range of x). A rule's error is the largest relative change in
a life's mean of such a hazard, when each of its intervals is cut in three.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.laws.records.gauss_quadrature import GaussQuadrature, Refinement
from mortglm.laws.records.time_varying import TimeVaryingTerms, is_smooth
from mortglm.laws.structure import LawStructure
from mortglm.samples.lives import LivesSample
from mortglm.samples.smooths import SmoothDesign, SmoothTerm

# By rising cost. Quarters, tenths, months and weeks also meet the jumps of a seasonal factor.
_REFINEMENTS = [
    Refinement(intervals_per_year, n_nodes)
    for intervals_per_year, n_nodes in [
        (1, 6),
        (4, 3),
        (1, 10),
        (2, 10),
        (10, 3),
        (12, 3),
        (4, 10),
        (12, 6),
        (12, 10),
        (52, 3),
        (24, 10),
        (52, 6),
        (52, 12),
    ]
]
_ERROR_TO_REFINE = 3e-4  # a fit warns at 1e-3, and its terms may be stronger than the trial's
_ERROR_TO_ACCEPT = 1e-5
_LIVES_SCREENED = 200
_LIVES_REFINED = 20  # those with the largest errors
_SEASONAL_STEP = 0.25  # knots that are fewer years apart can follow a season
_STEPS_PER_WAVE = 6  # of the shortest wave that is expected in a penalised smooth
# The most numbers to store for the nodes (800 MB), and how many a node has besides its design.
_MAX_ENTRIES = 100_000_000
_ENTRIES_PER_NODE = 12
_ALLOWED_GROWTH = 4  # past that limit, a rule may still have this many times the usual nodes


def choose_refinement(
    structure: LawStructure, lives: LivesSample, terms: TimeVaryingTerms
) -> Refinement | None:
    """Return the cheapest accurate rule, or the best that memory allows; None for the usual one.

    The usual rule also stays if no rule is accurate, as for a jump at age 72.37.
    """
    if terms.are_linear or terms.hazard_is_piecewise_constant:
        return None
    with suppress(ValueError):  # a spline cannot pass the values that it was built on
        return _RuleTrials(structure, lives, terms).best_refinement()
    return None


def max_nodes(structure: LawStructure) -> int:
    """Return the most nodes that a refined rule may have, over all lives."""
    n_columns = sum(len(design.names) for design in structure.designs)
    return _MAX_ENTRIES // (n_columns + _ENTRIES_PER_NODE)


class _RuleTrials:
    """Tries rules on an evenly spaced selection of the lives."""

    def __init__(
        self, structure: LawStructure, lives: LivesSample, terms: TimeVaryingTerms
    ) -> None:
        self._structure = structure
        self._lives = lives
        self._terms = terms
        self._screened = np.arange(0, len(lives), len(lives) // _LIVES_SCREENED + 1)
        # Both are taken from the first trial, which is on all the screened lives.
        self._column_centres = np.empty(0)
        self._column_ranges: Array | None = None

    def best_refinement(self) -> Refinement | None:
        if not self._has_trial_terms():
            return None
        errors = self._errors(None, self._screened)
        if errors.max() <= _ERROR_TO_REFINE:
            return None

        worst_lives = self._screened[np.argsort(-errors)[:_LIVES_REFINED]]
        best = None
        smallest_error = errors.max()
        for refinement in _REFINEMENTS:
            error = self._errors(refinement, worst_lives).max()
            if error < smallest_error and self._fits_in_memory(refinement):
                best = refinement
                smallest_error = error
            if error <= _ERROR_TO_ACCEPT:
                return best
        return None

    def _has_trial_terms(self) -> bool:
        """Whether anything changes along a life but straight lines and slowly changing smooths."""
        slow_factors = set(self._lives.time_varying_columns)
        for design in self._structure.designs:
            if isinstance(design, SmoothDesign):
                slow_factors |= {term.name for term in design.smooths if not _can_be_quick(term)}
        return not self._terms.factors <= slow_factors

    def _errors(self, refinement: Refinement | None, rows: Array) -> Array:
        """Return a rule's error for each of the lives at these positions."""
        rule = GaussQuadrature(self._structure, self._lives, self._terms, refinement)
        log_means = []
        for finer in (True, False):
            nodes, weights = rule.nodes(self._lives.spans(rows), finer=finer)
            columns = self._trial_columns(nodes)
            if self._column_ranges is None:
                self._column_centres = columns.mean(axis=0)
                self._column_ranges = np.ptp(columns, axis=0)
            varies = self._column_ranges > 0
            scaled = (columns - self._column_centres)[:, varies] / self._column_ranges[varies]
            log_means.append(np.log(weights @ np.exp(np.clip(scaled, -2, 2))))
        return np.abs(log_means[0] - log_means[1]).max(axis=1, initial=0.0)

    def _trial_columns(self, nodes: pd.DataFrame) -> Array:
        """Return the columns of all the designs, less those of slowly changing smooths."""
        blocks = []
        for design in self._structure.designs:
            if isinstance(design, SmoothDesign):
                blocks.append(design.parametric.matrix(nodes))
                for term in filter(_can_be_quick, design.smooths):
                    blocks.append(_roughest_wave(term, nodes))
            else:
                blocks.append(design.matrix(nodes))
        return np.hstack(blocks)

    def _fits_in_memory(self, refinement: Refinement) -> bool:
        limit = max(max_nodes(self._structure), _ALLOWED_GROWTH * self._count_nodes(None))
        return self._count_nodes(refinement) <= limit

    def _count_nodes(self, refinement: Refinement | None) -> float:
        """Estimate a rule's number of nodes over all the lives."""
        rule = GaussQuadrature(self._structure, self._lives, self._terms, refinement)
        n_nodes = rule.count_nodes(self._lives.spans(self._screened))
        return n_nodes * len(self._lives) / len(self._screened)


def _can_be_quick(term: SmoothTerm) -> bool:
    """Whether a smooth is periodic, as in ``year % 1``, or the user gave it very close knots."""
    if not all(is_smooth(argument) for argument in term.arguments):
        return True
    return "segments" in term.name and any(axis.step < _SEASONAL_STEP for axis in term.axes)


def _roughest_wave(term: SmoothTerm, nodes: pd.DataFrame) -> Array:
    """Return for each axis a sine wave, as the roughest curve that a penalised fit would have.

    A single spline is far rougher, and would ask for needless nodes.
    """
    waves = []
    for axis, values in zip(term.axes, term.values(nodes), strict=True):
        waves.append(np.sin(2 * np.pi * values / (_STEPS_PER_WAVE * axis.step)))
    return np.column_stack(waves)
