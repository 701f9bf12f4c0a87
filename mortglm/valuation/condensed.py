"""The expected payments of a book on many paths, at a cost that does not grow with its members.

The payments are moved to the `nodes` of each line once. A path then needs only the survival to
those nodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortglm._per_life import rows_by
from mortglm._typing import Array
from mortglm.valuation.expected import expected_payments
from mortglm.valuation.lines import Diagonal
from mortglm.valuation.members import Instalments, Lives, Members, Totals
from mortglm.valuation.nodes import Nodes, PathTables

_MAX_ERROR = 3e-6  # a path on which the worst points err by more is summed life by life
_MAX_UNLISTED = 1e-8  # and so is one that leaves more than this share of a payment unlisted
_PATHS_AT_ONCE = 250
_MAX_SPOUSE_NUMBERS = 6_000_000  # years by nodes by the paths that are valued at once


class _Block(NamedTuple):
    """The payments to one group's members on one line.

    `while_alive` is years by nodes. `to_spouses` has a third axis, for the `spouse_nodes`.
    """

    group: int
    while_alive: Array
    to_spouses: Array | None = None
    spouse_nodes: slice = slice(0)


class _Guarantee(NamedTuple):
    """Guaranteed payments as years by nodes, for those alive at the nodes in one `year`."""

    group: int
    year: int
    payments: Array


class _Spouses(NamedTuple):
    """The nodes of all the spouses' lines, which are numbered one after another.

    `first_nodes` and `positions` say where each member's spouse is: on which line, and where among
    its lives. `weights` holds instalments by lives by nodes, under each line's first node.
    """

    lines: list[tuple[Nodes, slice, float]]  # each with its nodes' numbers and share of the book
    first_nodes: Array
    positions: Array
    weights: dict[int, Array]


class CondensedBook:
    """A book's payments on the nodes. `central` holds the diagonals of a typical path."""

    def __init__(self, members: Members, central: Sequence[Diagonal], totals: Totals) -> None:
        self._members = members
        self._totals = totals
        self._central = central
        self._years_alive = members.years_alive(central)[:, 0].astype(int)
        self._n_years = members.years_paid(self._years_alive)
        amounts = np.abs(members.book.amounts)
        self._shares = amounts / (amounts.sum() or 1.0)

        instalments = members.instalments()
        spouses = self._condense_spouses(instalments.fractions)
        self._spouse_lines = spouses.lines
        self._n_spouse_nodes = sum(weights.shape[-1] for weights in spouses.weights.values())
        self._lines: list[tuple[Nodes, list[_Block], float]] = []
        self._guarantees: list[tuple[Nodes, list[_Guarantee]]] = []
        for rows in self._by_line(members.own, np.arange(len(amounts))):
            self._add_line(rows, Instalments(*(part[:, rows] for part in instalments)), spouses)

    def expected_payments(self, diagonals: Sequence[Diagonal]) -> Array:
        """Return the discounted payments as groups by years by paths."""
        n_paths = diagonals[0].hazards.shape[1]
        per_path = self._n_years.max() * max(self._n_spouse_nodes, 1)
        size = int(np.clip(_MAX_SPOUSE_NUMBERS // per_path, 1, _PATHS_AT_ONCE))
        n_years = self._years_of_diagonals()
        sums = np.empty((*self._totals, n_paths))
        errors = np.empty(n_paths)
        for first in range(0, n_paths, size):
            paths = slice(first, first + size)
            tables = [
                PathTables(each[:, paths], n) for each, n in zip(diagonals, n_years, strict=True)
            ]
            sums[..., paths], errors[paths] = self._on_nodes(tables)

        years_alive = self._members.years_alive(diagonals, _MAX_UNLISTED)
        is_outlived = (years_alive > self._years_alive[:, None]).any(axis=0)
        is_extreme = is_outlived | ~(errors <= _MAX_ERROR)
        if is_extreme.any():
            extreme = [diagonal[:, is_extreme] for diagonal in diagonals]
            sums[..., is_extreme] = expected_payments(self._members, extreme, self._totals)
        return sums

    def _on_nodes(self, tables: Sequence[PathTables]) -> tuple[Array, Array]:
        """Return the payments as groups by years by paths, and each path's relative error."""
        fold = self._totals.fold
        n_paths = tables[0].diagonal.hazards.shape[1]
        sums = np.zeros((*self._totals, n_paths))
        errors = np.zeros(n_paths)

        spouses = np.zeros((self._n_years.max(), self._n_spouse_nodes, n_paths))
        for nodes, numbers, share in self._spouse_lines:
            alive, error = nodes.survival(tables)
            spouses[: len(alive), numbers] = alive[: len(spouses)]
            errors += share * error

        for nodes, blocks, share in self._lines:
            alive, error = nodes.survival(tables)
            errors += share * error
            for group, while_alive, to_spouses, spouse_nodes in blocks:
                sums[group] += fold((while_alive[:, None] @ alive[: len(while_alive)])[:, 0])
                if to_spouses is not None:
                    if_dead = to_spouses @ spouses[: len(to_spouses), spouse_nodes]
                    if_dead[: len(alive)] *= 1 - alive[: len(if_dead)]
                    sums[group] += fold(if_dead.sum(axis=1))
        for nodes, guarantees in self._guarantees:
            alive, _ = nodes.survival(tables)
            for group, year, payments in guarantees:
                sums[group] += fold(payments) @ alive[min(year, len(alive) - 1)]
        return sums, errors

    def _years_of_diagonals(self) -> Array:
        """Return for how many years the longest line beside each diagonal is followed."""
        n_years = self._years_alive.copy()
        for nodes, *_ in [*self._lines, *self._spouse_lines]:
            needs = [nodes.younger, nodes.older]
            n_years[needs] = np.maximum(n_years[needs], nodes.n_years)
        return n_years

    def _by_line(self, lives: Lives, rows: Array) -> list[Array]:
        """Split these members by the lines of their `lives`, in the order of population and age."""
        lines = rows_by(rows, lives.younger[rows], lives.older[rows])
        return sorted(lines, key=lambda line: self._members.needs[lives.older[line[0]]])

    def _nodes(self, lives: Lives, fractions: Array) -> tuple[Nodes, Array]:
        """Return the nodes of one line, and the weights as instalments by lives by nodes."""
        younger = lives.younger[0]
        older = lives.older[0]
        n_years = self._years_alive[[younger, older]].max()
        birthdays = np.tile(lives.birthdays, len(fractions))
        elapsed = self._members.clock.elapsed
        points = Nodes(younger, older, elapsed, n_years, birthdays, fractions.ravel())
        nodes, weights = points.condensed(self._central)
        return nodes, weights.reshape(*fractions.shape, -1)

    def _condense_spouses(self, fractions: Array) -> _Spouses:
        members = self._members
        lines: list[tuple[Nodes, slice, float]] = []
        first_nodes = np.zeros(len(self._shares), dtype=int)
        positions = np.zeros_like(first_nodes)
        by_line = {}
        n_nodes = 0
        for rows in self._by_line(members.spouses, np.flatnonzero(members.book.has_spouse)):
            nodes, weights = self._nodes(members.spouses.take(rows), fractions[:, rows])
            first_nodes[rows] = n_nodes
            numbers = slice(n_nodes, n_nodes + weights.shape[-1])
            share = float(self._shares[rows] @ members.book.spouse_shares[rows])
            lines.append((nodes, numbers, share))
            positions[rows] = np.arange(len(rows))
            by_line[n_nodes] = weights
            n_nodes = numbers.stop
        return _Spouses(lines, first_nodes, positions, by_line)

    def _add_line(self, rows: Array, instalments: Instalments, spouses: _Spouses) -> None:
        """Move the payments of the members at `rows`, who share a line, to its nodes."""
        members = self._members.take(rows)
        nodes, weights = self._nodes(members.own, instalments.fractions)
        payments, guaranteed = members.payments(instalments, self._n_years[rows].max())
        while_alive = payments if guaranteed is None else payments - guaranteed
        while_alive = while_alive[: nodes.n_years]

        blocks = []
        for alike in rows_by(np.arange(len(rows)), members.groups):
            on_nodes = np.tensordot(while_alive.take(alike, axis=2), weights[:, alike], 2)
            block = _Block(members.groups[alike[0]], on_nodes)
            married = alike[members.book.has_spouse[alike]]
            if len(married) > 0:
                paid = payments.take(married, axis=2) * members.book.spouse_shares[married]
                block = _with_spouses(block, paid, weights[:, married], spouses, rows[married])
            blocks.append(block)
        self._lines.append((nodes, blocks, self._shares[rows].sum()))
        if guaranteed is not None:
            self._add_guarantees(members, guaranteed.sum(axis=1))

    def _add_guarantees(self, members: Members, guaranteed: Array) -> None:
        """Move one line's guaranteed payments, as years by members, to the ends of deferment."""
        years, fractions = members.first_payable()
        nodes, (weights,) = self._nodes(members.own, fractions[None])
        guarantees = []
        for alike in rows_by(np.arange(len(years)), members.groups, years):
            payments = guaranteed[:, alike] @ weights[alike]
            guarantees.append(_Guarantee(members.groups[alike[0]], years[alike[0]], payments))
        n_years = min(years.max() + 1, nodes.n_years)
        self._guarantees.append((replace(nodes, n_years=n_years), guarantees))


def _with_spouses(
    block: _Block, paid: Array, weights: Array, spouses: _Spouses, rows: Array
) -> _Block:
    """Add the pensions of the spouses of the members at `rows`, who have these `weights`."""
    first_nodes = spouses.first_nodes[rows]
    by_first_node = {}
    for alike in rows_by(np.arange(len(rows)), first_nodes):
        others = spouses.weights[first_nodes[alike[0]]][:, spouses.positions[rows[alike]]]
        pairs = weights[:, alike, :, None] * others[:, :, None]
        by_first_node[first_nodes[alike[0]]] = np.tensordot(paid.take(alike, axis=2), pairs, 2)

    start = first_nodes.min()
    stop = first_nodes.max() + by_first_node[first_nodes.max()].shape[-1]
    to_spouses = np.zeros((len(paid), weights.shape[-1], stop - start))
    for first, payments in by_first_node.items():
        to_spouses[..., first - start : first - start + payments.shape[-1]] = payments
    return block._replace(to_spouses=to_spouses, spouse_nodes=slice(start, stop))
