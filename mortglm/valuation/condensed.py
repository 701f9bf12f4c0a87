"""The expected payments of a book on many paths, at a cost that does not grow with its members.

Among the lives between two diagonals, survival to a payment depends only on the birthday and on the
payment's time in the year. It is smooth in those two, except where the birthday passes the payment
or the valuation. So within each such *piece*, a few *nodes* stand for all the points, with the
weights of polynomial interpolation. The payments are moved to the nodes once, for all the paths.
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mortglm._per_life import distinct_cases, rows_by
from mortglm._typing import Array
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.expected import expected_payments
from mortglm.valuation.lines import BEYOND_TABLE, Diagonal, Line, snap, survival_from
from mortglm.valuation.members import Instalments, Lives, Members, Totals
from mortglm.valuation.skeleton import skeleton

_DEGREES = range(3, 13)
_CENTRAL_ERROR = 5e-8  # the bound on a line's relative error that chooses its degree
_MAX_ERROR = 1e-6  # a path whose bound for the whole book is greater is summed life by life
_MAX_UNLISTED = 1e-8  # and so is one that leaves more than this share of a payment unlisted
_FEW_POINTS = 12  # a piece with no more keeps them all
_RANK_TOLERANCE = 1e-10
_PATHS_AT_ONCE = 125


class _Nodes(NamedTuple):
    """The nodes of the lives between two diagonals, which are followed for `n_years`."""

    younger: int
    older: int
    birthdays: Array
    fractions: Array
    n_years: int
    degree: int

    def survival(self, diagonals: Sequence[Diagonal], elapsed: float) -> Array:
        """Return the survival to the nodes, as years by nodes by paths."""
        years = np.arange(self.n_years)
        younger = diagonals[self.younger].years(years)
        older = diagonals[self.older].years(years)
        if younger.decay is not None or older.decay is not None:
            line = Line(younger[:, None], older[:, None], self.birthdays[:, None])
            return line.survival(elapsed, self.fractions[:, None])

        # Constant hazards make `Line.survival` a product of matrices: times spent, and hazards.
        hazards = np.zeros((self.n_years, 6, younger.hazards.shape[1]))
        for column, diagonal in enumerate((younger, older)):
            np.cumsum(diagonal.hazards[:-1], axis=0, out=hazards[1:, column])
            hazards[:, 2 + column] = diagonal.hazards
            hazards[:, 4 + column] = -diagonal.hazards[0]
        times = []
        for fraction in (1.0, self.fractions, elapsed):
            times += [np.minimum(fraction, self.birthdays), snap(fraction - self.birthdays)]
        return survival_from(np.column_stack(times) @ hazards)


class _Points(NamedTuple):
    """Points of some lines: each one's line, and its weights on some of that line's nodes."""

    nodes: list[_Nodes]
    lines: Array
    first_nodes: Array
    weights: Array  # points by the nodes from the first on, padded with zeros

    def on_nodes(self, points: Array) -> Array:
        """Return the weights of these points of one line, as points by all its nodes."""
        n_nodes = len(self.nodes[self.lines[points[0]]].birthdays)
        columns = self.first_nodes[points, None] + np.arange(self.weights.shape[1])
        weights = np.zeros((len(points), n_nodes + self.weights.shape[1]))
        np.put_along_axis(weights, columns, self.weights[points], axis=1)
        return weights[:, :n_nodes]


class _Block(NamedTuple):
    """The payments to one group's members on one line, as years by nodes."""

    group: int
    while_alive: Array
    to_spouses: list[tuple[int, Array]]  # by the spouses' line: years by own nodes by its nodes


class _Guarantee(NamedTuple):
    """Guaranteed payments as years by nodes, for those alive at the nodes in one `year`."""

    group: int
    year: int
    payments: Array


class CondensedBook:
    """A book's payments on the nodes. `central` holds the diagonals of a typical path."""

    def __init__(self, members: Members, central: Sequence[Diagonal], totals: Totals) -> None:
        self._members = members
        self._totals = totals
        self._central = central
        self._years_alive = members.years_alive(central)[:, 0].astype(int)
        self._n_years = members.years_paid(self._years_alive)

        instalments = members.instalments()
        fractions = instalments.fractions
        everyone = np.arange(len(members.groups))
        married = np.flatnonzero(members.book.has_spouse)
        self._n_instalments = len(fractions)
        spouse_points = self._condense(members.spouses.take(married), fractions[:, married])
        self._spouses = spouse_points.nodes

        self._lines: list[tuple[_Nodes, list[_Block]]] = []
        self._guarantees: list[tuple[_Nodes, list[_Guarantee]]] = []
        self._shares: list[float] = []
        spouse_numbers = np.cumsum(members.book.has_spouse) - 1
        amounts = np.abs(members.book.amounts)
        for rows in rows_by(everyone, members.own.younger, members.own.older):
            own = Instalments(*(column[:, rows] for column in instalments))
            self._add_line(rows, own, spouse_points, spouse_numbers)
            self._add_guarantees(rows[members.book.guarantees[rows] > 0])
            self._shares.append(amounts[rows].sum() / (amounts.sum() or 1.0))

    def expected_payments(self, diagonals: Sequence[Diagonal]) -> Array:
        """Return the discounted payments as groups by years by paths."""
        n_paths = diagonals[0].hazards.shape[1]
        size = _PATHS_AT_ONCE
        parts = [
            self._on_nodes([diagonal[:, first : first + size] for diagonal in diagonals])
            for first in range(0, n_paths, size)
        ]
        sums = np.concatenate(parts, axis=-1)
        is_inaccurate = self._is_inaccurate(diagonals)
        if is_inaccurate.any():
            extreme = [diagonal[:, is_inaccurate] for diagonal in diagonals]
            sums[..., is_inaccurate] = expected_payments(self._members, extreme, self._totals)
        return sums

    def _on_nodes(self, diagonals: Sequence[Diagonal]) -> Array:
        elapsed = self._members.clock.elapsed
        fold = self._totals.fold
        sums = np.zeros((*self._totals, diagonals[0].hazards.shape[1]))
        spouses = [nodes.survival(diagonals, elapsed) for nodes in self._spouses]
        for nodes, blocks in self._lines:
            alive = nodes.survival(diagonals, elapsed)
            for group, while_alive, to_spouses in blocks:
                sums[group] += fold((while_alive[:, None] @ alive)[:, 0])
                if not to_spouses:
                    continue
                n_years = max(len(payments) for _, payments in to_spouses)
                if_dead = np.zeros((n_years, *alive.shape[1:]))
                for line, payments in to_spouses:
                    if_dead[: len(payments)] += payments @ spouses[line][: len(payments)]
                if_dead[: len(alive)] *= 1 - alive[:n_years]
                sums[group] += fold(if_dead.sum(axis=1))
        for nodes, guarantees in self._guarantees:
            alive = nodes.survival(diagonals, elapsed)
            for group, year, payments in guarantees:
                sums[group] += fold(payments) @ alive[year]
        return sums

    def _is_inaccurate(self, diagonals: Sequence[Diagonal]) -> Array:
        """Mark the paths whose hazards are too high for the nodes, or too low for the years."""
        years_alive = self._members.years_alive(diagonals, _MAX_UNLISTED)
        is_outlived = (years_alive > self._years_alive[:, None]).any(axis=0)
        error: Array | float = 0.0
        for (nodes, _), share in zip(self._lines, self._shares, strict=True):
            if nodes.degree > 0:
                error = error + share * _error_bound(diagonals[nodes.younger], nodes.degree)
        return is_outlived | ~(np.asarray(error) <= _MAX_ERROR)

    def _add_line(
        self, rows: Array, instalments: Instalments, spouse_points: _Points, spouse_numbers: Array
    ) -> None:
        """Move the payments of the members at `rows`, who share a line, to its nodes."""
        members = self._members.take(rows)
        points = self._condense(members.own, instalments.fractions)
        (nodes,) = points.nodes
        payments, guaranteed = members.payments(instalments, self._n_years[rows].max())
        while_alive = payments if guaranteed is None else payments - guaranteed
        weights = points.on_nodes(np.arange(len(points.lines)))
        n_married = len(spouse_points.lines) // self._n_instalments

        blocks = []
        everyone = np.arange(len(rows))
        instalment_numbers = np.arange(self._n_instalments)[:, None]
        for in_group in rows_by(everyone, members.groups):
            own = (instalment_numbers * len(rows) + in_group).ravel()
            on_nodes = _flat(while_alive)[: nodes.n_years].take(own, axis=1) @ weights[own]
            married = in_group[members.book.has_spouse[in_group]]
            to_spouses = []
            for alike in rows_by(married, spouse_points.lines[spouse_numbers[rows[married]]]):
                own = (instalment_numbers * len(rows) + alike).ravel()
                other = (instalment_numbers * n_married + spouse_numbers[rows[alike]]).ravel()
                line = spouse_points.lines[other[0]]
                shares = np.tile(members.book.spouse_shares[alike], self._n_instalments)
                pairs = weights[own, :, None] * spouse_points.on_nodes(other)[:, None]
                paid = _flat(payments)[: self._spouses[line].n_years].take(own, axis=1) * shares
                to_spouses.append((line, np.tensordot(paid, pairs, 1)))
            on_nodes = np.pad(on_nodes, [(0, nodes.n_years - len(on_nodes)), (0, 0)])
            blocks.append(_Block(members.groups[in_group[0]], on_nodes, to_spouses))
        self._lines.append((nodes, blocks))

    def _add_guarantees(self, rows: Array) -> None:
        """Move guaranteed payments of one line's members to nodes at the ends of the deferments."""
        if len(rows) == 0:
            return
        members = self._members.take(rows)
        years, fractions = members.first_payable()
        points = self._condense(members.own, fractions[None])
        _, guaranteed = members.payments(members.instalments(), self._n_years[rows].max())
        by_member = np.sum(guaranteed, axis=1)  # type: ignore[arg-type]
        guarantees = []
        for alike in rows_by(np.arange(len(rows)), members.groups, years):
            payments = by_member[:, alike] @ points.on_nodes(alike)
            guarantees.append(_Guarantee(members.groups[alike[0]], years[alike[0]], payments))
        self._guarantees.append((points.nodes[0]._replace(n_years=years.max() + 1), guarantees))

    def _condense(self, lives: Lives, fractions: Array) -> _Points:
        """Choose the nodes for the points of instalments by lives, which are then numbered flat."""
        n_lives = len(lives.birthdays)
        lines = np.zeros(fractions.size, dtype=int)
        first_nodes = np.zeros(fractions.size, dtype=int)
        pieces = []
        nodes = []
        for rows in rows_by(np.arange(n_lives), lives.younger, lives.older):
            younger = lives.younger[rows[0]]
            older = lives.older[rows[0]]
            degree = _least_degree(self._central[younger])
            points = (np.arange(len(fractions))[:, None] * n_lives + rows).ravel()
            birthdays = np.tile(lives.birthdays[rows], len(fractions))
            times = fractions[:, rows].ravel()
            sides = (
                birthdays > 0,
                times > birthdays + AGE_TOLERANCE,
                self._members.clock.elapsed > birthdays,
            )

            chosen = np.empty(0, dtype=int)
            is_exact = True
            for piece in rows_by(np.arange(len(points)), *sides):
                few, weights, keeps_all = _choose_nodes(birthdays[piece], times[piece], degree)
                first_nodes[points[piece]] = len(chosen)
                pieces.append((points[piece], weights))
                chosen = np.append(chosen, piece[few])
                is_exact &= keeps_all
            lines[points] = len(nodes)
            n_years = max(self._years_alive[younger], self._years_alive[older])
            degree = 0 if is_exact else degree
            nodes.append(_Nodes(younger, older, birthdays[chosen], times[chosen], n_years, degree))

        all_weights = np.zeros((fractions.size, max((len(w) for _, w in pieces), default=0)))
        for points, weights in pieces:
            all_weights[points, : len(weights)] = weights.T
        return _Points(nodes, lines, first_nodes, all_weights)


def _choose_nodes(birthdays: Array, times: Array, degree: int) -> tuple[Array, Array, bool]:
    """Return a piece's nodes, their weights as nodes by points, and whether they are all of it."""
    cases, case_of_point = distinct_cases(birthdays.round(12), times.round(12))
    _, first_points = np.unique(case_of_point, return_index=True)
    if len(cases) <= _FEW_POINTS:
        return first_points, np.eye(len(cases))[:, case_of_point], True
    first, second = (chebvander(2 * column - 1, degree).T for column in cases.T)
    powers = np.arange(degree + 1 if np.ptp(times) > 0 else 1)
    polynomials = np.vstack([first[: degree + 1 - power] * second[power] for power in powers])
    few, weights = skeleton(polynomials, _RANK_TOLERANCE)
    return first_points[few], weights[:, case_of_point], False


def _least_degree(diagonal: Diagonal) -> int:
    enough = (degree for degree in _DEGREES if _error_bound(diagonal, degree)[0] <= _CENTRAL_ERROR)
    return next(enough, _DEGREES[-1])


def _error_bound(diagonal: Diagonal, degree: int) -> Array:
    """Return the relative error of an annuity on each table, by Chebyshev's bound for each year."""
    hazards = diagonal.hazards[diagonal.hazards[:, 0] < BEYOND_TABLE]
    if len(hazards) == 0:
        return np.zeros(diagonal.hazards.shape[1])
    entering = survival_from(np.cumsum(hazards, axis=0) - hazards)
    errors = entering.copy()
    if diagonal.decay is not None:
        decay = diagonal.decay[: len(hazards)]
        hazards = np.where(np.isnan(decay), hazards, np.abs(decay))
    with np.errstate(over="ignore"):
        for _ in range(degree + 1):
            errors *= hazards
    errors *= 2 / (4 ** (degree + 1) * factorial(degree + 1))
    return np.minimum(errors, entering).sum(axis=0) / entering.sum(axis=0)


def _flat(payments: Array) -> Array:
    return payments.reshape(len(payments), -1)
