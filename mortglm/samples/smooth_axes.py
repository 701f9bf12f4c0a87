"""One axis of a smooth: evenly spaced coefficients, and the curve through them."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array

MOST_PER_AXIS = 1_000
_FARTHEST = 5_000  # coefficients beyond the data
_ON_GRID = 1e-6  # of a step
# Rows: the powers 0 to 3 of the place within a segment. Columns: its four cubic B-splines.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Axis(NamedTuple):
    """B-splines on even knots: cubic for ``ps``, and for ``wh`` linear, with a knot in each cell.

    Past either end the coefficients go on as the polynomial that the penalty leaves free.
    """

    name: str
    origin: float  # where the first segment starts
    step: float
    size: int
    cubic: bool
    order: int
    span: tuple[float, float]  # of the data

    @classmethod
    def of_splines(cls, name: str, values: Array, segments: int, order: int) -> Self:
        """Lay equal segments over the sorted `values`, and 1 % beyond at each end."""
        low, reach = values[0], values[-1] - values[0]
        origin, step = low - 0.01 * reach, 1.02 * reach / segments
        return cls(name, origin, step, segments + 3, True, order, (low, values[-1]))

    @classmethod
    def of_cells(cls, name: str, values: Array, order: int) -> Self:
        """Find the regular grid of the sorted `values`, which may leave some cells empty."""
        gaps = np.diff(values)
        steps = gaps / gaps.min()
        whole = np.round(steps)
        usual = np.unique(whole, return_counts=True)[1].argmax() == 0
        if not usual or np.abs(steps - whole).max() > _ON_GRID:
            raise ValueError(
                f"wh() needs a regular grid, but the values of {name} are irregular: they lie "
                f"{msg.listing(np.unique(gaps.round(9)))} apart. Use ps(), which takes any "
                "spacing; mg.ungroup_ages splits age groups into single ages."
            )
        step, span = (values[-1] - values[0]) / whole.sum(), (values[0], values[-1])
        return cls(name, values[0], step, int(whole.sum()) + 1, False, order, span)

    @property
    def labels(self) -> list[str]:
        """What the coefficients are called: a spline's number, or a cell's value."""
        places = np.arange(self.size)
        return list(map(msg.label, places if self.cubic else self.origin + self.step * places))

    @property
    def differences(self) -> Array:
        return np.diff(np.eye(self.size), self.order, axis=0)

    def matrix(self, values: Array) -> Array:
        """Return the weight of each coefficient at each value."""
        places, weights = self._window(values)
        matrix, rows = np.zeros((len(values), self.size)), np.arange(len(values))[:, None]
        within = (places >= 0) & (places < self.size)
        np.add.at(matrix, (rows, places * within), weights * within)
        lags = np.arange(self.order)
        # Newton's backward formula: m steps on, the k-th difference counts C(m + k - 1, k) times.
        backward = (-1.0) ** lags * special.comb(lags[:, None], lags)
        for beyond, ends in self._overhangs(places):
            if (beyond > 0).any():
                counts = special.comb(beyond[..., None] + lags - 1, lags) * (beyond > 0)[..., None]
                matrix[:, ends] += (weights[..., None] * counts).sum(axis=1) @ backward
        return matrix

    def drift(self, values: Array) -> Array:
        """Return the variance that unit differences past the ends add to the curve."""
        places, weights = self._window(values)
        variance = np.zeros(len(values))
        for beyond, _ in self._overhangs(places):
            for step in range(1, beyond.max(initial=0) + 1):
                counts = special.comb(beyond - step + self.order - 1, self.order - 1)
                variance += (weights * counts * (beyond >= step)).sum(axis=1) ** 2
        return variance

    def _overhangs(self, places: Array) -> list[tuple[Array, Array]]:
        """Return, for each end, how far the places lie past it, and its coefficients, inwards."""
        lags, last = np.arange(self.order), self.size - 1
        return [(-places, lags), (places - last, last - lags)]

    def _window(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients that bear on each value, on an endless grid, with weights."""
        places = (values - self.origin) / self.step
        if (far := np.abs(places) > self.size + _FARTHEST).any():
            raise ValueError(
                f"{self.name} is {msg.listing(values[far])}, too far from the "
                f"{msg.label(self.span[0])} to {msg.label(self.span[1])} on which it was smoothed."
            )
        places = np.where(np.abs(places - places.round()) < _ON_GRID, places.round(), places)
        first, part = np.divmod(places[:, None], 1)
        weights = part ** np.arange(4) @ _CUBIC if self.cubic else np.hstack([1 - part, part])
        return first.astype(int) + np.arange(weights.shape[1]), weights
