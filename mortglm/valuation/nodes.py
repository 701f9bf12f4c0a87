"""A few *nodes* that stand for all the lives between two diagonals.

Among those lives, the survival to a payment depends only on a *point*: the birthday, and the
payment's time in the year. On any likely path, it is nearly the same weighted sum of the survival
to a few of the points. Those and their weights are found from trial paths around the central one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.valuation.lines import Diagonal, Line, snap, survival_from
from mortglm.valuation.skeleton import skeleton

_FEW_POINTS = 12  # so many are all kept
_TRIAL_LEVELS = np.array([0.6, 0.85, 1.2, 1.7])  # of the hazards, relative to the central path's
_TRIAL_NOISE = 0.05  # the standard deviation of each trial log hazard about its level
_N_FUNCTIONS = 32  # random sums of the trial survivals, over the years and the trials
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class PathTables:
    """A diagonal on a batch of paths, for `n_years`."""

    diagonal: Diagonal
    n_years: int

    @cached_property
    def by_year(self) -> Diagonal:
        """The diagonal, with all its years listed."""
        return self.diagonal.years(np.arange(self.n_years))

    @cached_property
    def hazards(self) -> Array:
        """The hazards of the earlier years, of each year and of the first: years by 3 by paths."""
        yearly = self.by_year.hazards
        hazards = np.empty((self.n_years, 3, yearly.shape[1]))
        hazards[0, 0] = 0
        np.cumsum(yearly[:-1], axis=0, out=hazards[1:, 0])
        hazards[:, 1] = yearly
        hazards[:, 2] = yearly[0]
        return hazards


@dataclass(frozen=True)
class Nodes:
    """Points between the diagonals at the positions `younger` and `older`.

    If there is a `check`, the last point is no node. It is the one that is worst interpolated, and
    `check` holds its weights.
    """

    younger: int
    older: int
    elapsed: float
    n_years: int
    birthdays: Array
    fractions: Array
    check: Array | None = None

    def condensed(self, central: Sequence[Diagonal]) -> tuple[Self, Array]:
        """Return the nodes of these points, and the weights as points by nodes."""
        cases, case_of_point = distinct_cases(self.birthdays.round(12), self.fractions.round(12))
        distinct = replace(self, birthdays=cases[:, 0], fractions=cases[:, 1])
        if len(cases) <= _FEW_POINTS:
            return distinct, np.eye(len(cases))[case_of_point]

        rng = np.random.default_rng(0)
        trials = [_trials(central[need], self.n_years, rng) for need in (self.younger, self.older)]
        survival = distinct.to_all_points(*trials).swapaxes(1, 2).reshape(-1, len(cases))
        functions = rng.standard_normal((_N_FUNCTIONS, len(survival))) @ survival
        order, weights = skeleton(functions, _TOLERANCE)
        kept = cases[order[: len(weights) + 1]]
        check = weights[:, order[len(weights)]] if len(weights) < len(cases) else None
        nodes = replace(self, birthdays=kept[:, 0], fractions=kept[:, 1], check=check)
        return nodes, weights.T[case_of_point]

    def survival(self, tables: Sequence[PathTables]) -> tuple[Array, Array | float]:
        """Return the survival as years by nodes by paths, and an annuity's relative error."""
        survival = self.to_all_points(tables[self.younger], tables[self.older])
        if self.check is None:
            return survival, 0.0
        annuities = survival.sum(axis=0)
        errors = np.abs(annuities[-1] - self.check @ annuities[:-1])
        return survival[:, :-1], errors / np.maximum(annuities[-1], 1)

    def to_all_points(self, younger: PathTables, older: PathTables) -> Array:
        """Return the survival as years by points by paths."""
        years = slice(self.n_years)
        if younger.diagonal.decay is not None or older.diagonal.decay is not None:
            birthdays = self.birthdays[:, None]
            line = Line(younger.by_year[years, None], older.by_year[years, None], birthdays)
            return line.survival(self.elapsed, self.fractions[:, None])

        # Constant hazards make `Line.survival` a product of matrices: times spent, and hazards.
        if self.younger == self.older:  # all are born at the new year
            return survival_from(self._times_spent[:, 3:] @ older.hazards[years])
        hazards = np.concatenate([younger.hazards[years], older.hazards[years]], axis=1)
        return survival_from(self._times_spent @ hazards)

    @cached_property
    def _times_spent(self) -> Array:
        """The factors of `PathTables.hazards`, of the younger diagonal and then of the older."""
        ends = np.column_stack(np.broadcast_arrays(1.0, self.fractions, self.elapsed))
        birthdays = self.birthdays[:, None]
        spent = np.hstack([np.minimum(ends, birthdays), snap(ends - birthdays)])
        return spent * np.tile([1, 1, -1], 2)


def _trials(central: Diagonal, n_years: int, rng: np.random.Generator) -> PathTables:
    listed = central.years(np.arange(n_years))
    noise = rng.normal(0, _TRIAL_NOISE, (n_years, len(_TRIAL_LEVELS)))
    factors = _TRIAL_LEVELS * np.exp(noise)
    hazards = listed.hazards * factors
    decay = (
        None
        if listed.decay is None
        else listed.decay + np.minimum(listed.hazards, 1) * (factors - 1)
    )
    return PathTables(Diagonal(hazards, decay), n_years)
