"""X'WX of a tensor-product smooth, from its two axes alone (Currie, Durban and Eilers 2006)."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.samples.smooths import SmoothDesign


class _Margin(NamedTuple):
    """One axis: each row's distinct value, and there the products of neighbouring weights."""

    codes: Array
    steps: Array  # from a coefficient to the neighbours that a row can join it with
    products: Array  # values by coefficients by steps

    @classmethod
    def of(cls, codes: Array, basis: Array, *, both_ways: bool) -> Self:
        reach = np.count_nonzero(basis, axis=1).max() - 1
        steps, size = np.arange(-reach * both_ways, reach + 1), basis.shape[1]
        wide = np.pad(basis, ((0, 0), (reach, reach)))
        neighbours = wide[:, reach + np.arange(size)[:, None] + steps]
        return cls(codes, steps, basis[..., None] * neighbours)

    @property
    def flat(self) -> Array:
        return self.products.reshape(len(self.products), -1)


class Tensor:
    """The largest smooth term of a design, on the rows that it learnt from.

    Attributes
    ----------
    inside : array of int
        Its coefficients, with the axis that gives the narrower band running fastest.
    """

    def __init__(self, design: SmoothDesign) -> None:
        term = max(design.smooths, key=lambda term: term.size)
        turn = np.argsort([max(axis.order, 3 * axis.cubic) / axis.size for axis in term.axes])
        cells = np.arange(term.size).reshape([axis.size for axis in term.axes]).transpose(turn)
        curves = [curve for curve in design.curves if curve.term is term]
        self.inside = np.concatenate([curve.where.start + cells.ravel() for curve in curves])
        values, margins = term.values(None), list[_Margin]()
        by = np.ones((len(values[0]), 1)) if term.by is None else term.by.matrix()
        self._squares = [by[:, curve.level or 0] ** 2 for curve in curves]
        for axis in turn:
            distinct, codes = np.unique(values[axis], return_inverse=True)
            basis = term.axes[axis].matrix(distinct)
            margins.append(_Margin.of(codes, basis, both_ways=bool(margins)))
        single = _Margin.of(np.zeros(len(by), dtype=int), np.ones((1, 1)), both_ways=True)
        self._slow, self._fast = [*margins, single][:2]

    def band(self, weights: Array) -> dict[int, Array]:
        """Return X'WX as `BandedInformation` holds it."""
        slow, fast = self._slow, self._fast
        (rows, down, _), (columns, across, _) = slow.products.shape, fast.products.shape
        offsets = slow.steps[:, None] * across + fast.steps
        steps = np.unique(offsets[offsets >= 0]).tolist()
        band = {step: np.zeros((len(self._squares), down, across)) for step in steps}
        for curve, squares in enumerate(self._squares):
            table = sparse.coo_array((weights * squares, (slow.codes, fast.codes)), (rows, columns))
            table = table.toarray() if rows * columns <= 4 * len(weights) else table
            sums = (slow.flat.T @ (table @ fast.flat)).reshape(down, len(slow.steps), across, -1)
            for i, j in np.argwhere(offsets >= 0):
                band[offsets[i, j]][curve] += sums[:, i, :, j]
        return {step: values.ravel() for step, values in band.items()}
