"""The terms of a law's formula whose columns are sparse: large smooths, and random effects."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.penalty import RandomEffects
from mortglm.engine.sparse_columns import BlockColumns, SparseColumns
from mortglm.laws.quadrature import Nodes
from mortglm.laws.smooth.tensor import BandColumns, TensorGram
from mortglm.samples.random_terms import RandomTerm
from mortglm.samples.smooths import (
    MAX_DENSE_COEFFICIENTS,
    SmoothDesign,
    too_many_coefficients_error,
)

_MAX_BLOCK_SIZE = 64  # a block is factored by a loop over its columns


class SparseTerms:
    """The last columns of X: the `smooths`, if they are given, and then the `random` terms.

    In the information, the largest smooth is a band or the largest random terms are blocks. The
    other columns are its border, whose size is limited.

    Attributes
    ----------
    names : list of str
        The names of the coefficients.
    n_smooth_columns : int
    random : list of RandomTerm
    """

    def __init__(self, smooths: SmoothDesign | None, random: Sequence[RandomTerm]) -> None:
        self._smooths = smooths
        self.random = list(random)
        self.names = [] if smooths is None else smooths.names[len(smooths.parametric.names) :]
        self.n_smooth_columns = len(self.names)
        self._starts = []
        for term in random:
            self._starts.append(len(self.names))
            self.names += term.names_of(term.levels)

        self._inner = _choose_blocks(random, self._starts, len(self.names))
        self._tensor_gram = None
        if smooths is not None and self.n_smooth_columns > self._inner.size:
            self._inner = TensorGram.band_positions(smooths) - len(smooths.parametric.names)
            self.require_small_border(len(smooths.parametric.names), is_band=True)
            self._tensor_gram = TensorGram(smooths)

    def require_small_border(self, n_dense: int, *, is_band: bool = False) -> None:
        """Refuse too many coefficients outside the band or the blocks."""
        n_border = n_dense + len(self.names) - self._inner.size
        if n_border <= MAX_DENSE_COEFFICIENTS:
            return
        if is_band:
            count = f"Beside its largest smooth, the formula has {n_border:,}"
            remedy = "For many groups, write re(group), or use mg.fit_groups."
            raise too_many_coefficients_error(count, MAX_DENSE_COEFFICIENTS, remedy)
        raise ValueError(
            f"Beside its largest random term and those with the same groups, the formula has "
            f"{n_border:,} coefficients, and the limit is {MAX_DENSE_COEFFICIENTS:,}. Leave out a "
            "term, pool its levels, or fit parts of the data apart with mg.fit_groups."
        )

    def penalties(self, n_dense: int) -> list[RandomEffects]:
        """Return the penalty of each random term, where X starts with `n_dense` other columns."""
        pairs = zip(self.random, self._starts, strict=True)
        return [term.penalty(n_dense + start) for term, start in pairs]

    def columns(self, nodes: Nodes) -> SparseColumns:
        """Return the columns, with a row for each node of each row."""
        blocks = [] if self._smooths is None else self._smooths.blocks(nodes.new_frame)
        blocks += [term.matrix(nodes.new_rows, nodes.new_frame) for term in self.random]
        matrix = sparse.csr_array(sparse.hstack(blocks, format="csr"))
        if self._tensor_gram is None:
            return BlockColumns(matrix, self._inner)
        return BandColumns(matrix, self._inner, self._tensor_gram)


def _choose_blocks(terms: Sequence[RandomTerm], starts: list[int], n_columns: int) -> Array:
    """Return the columns to eliminate by blocks, as (block_size, n_blocks).

    A block holds the effects within one level of some term: its own, and those of the terms that
    are nested in it. Blocks have one size, so any further effects of a level join the border, and
    so do all those of a level with too few. Of the terms and sizes, take the quickest to factor.
    """
    best = np.empty((1, 0), dtype=int)
    least_cost = np.inf
    for outer in terms:
        if outer.changes_along_lives:  # then a life touches several levels
            continue
        owners = np.full(n_columns, -1)
        for term, start in zip(terms, starts, strict=True):
            levels = term.levels_within(outer)
            if levels is not None:
                owners[start : start + term.size] = levels.repeat(term.n_per_level)

        nested = np.flatnonzero(owners >= 0)
        by_level = nested[np.argsort(owners[nested], kind="stable")]
        counts = np.bincount(owners[nested])
        firsts = counts.cumsum() - counts
        for size in np.unique(np.minimum(counts, _MAX_BLOCK_SIZE)).tolist():
            blocks = by_level[firsts[counts >= size] + np.arange(size)[:, None]]
            n_border = n_columns - blocks.size
            cost = blocks.size * (size + n_border) ** 2 + n_border**3
            if cost < least_cost:
                best = blocks
                least_cost = cost
    return best
