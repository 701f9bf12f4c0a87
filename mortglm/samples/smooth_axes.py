"""One axis of a smooth: B-splines on evenly spaced knots, with a difference penalty.

These are the P-splines of Eilers and Marx (1996). Whittaker-Henderson smoothing is the case with
one coefficient for each cell.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.banded import padded_rows

MAX_PER_AXIS = 1_000  # coefficients
_MAX_EXTRAPOLATION = 5_000  # coefficients beyond the data
_GRID_TOLERANCE = 1e-6  # a value this near to a knot, in steps, is on it
# Rows: the powers 0 to 3 of the position within a segment. Columns: its four cubic B-splines.
_CUBIC_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Axis(NamedTuple):
    """B-splines on even knots: cubic for ``ps``, and for ``wh`` linear, with a knot in each cell.

    Beyond the `span` of the data a smooth continues as a polynomial of degree ``order - 1``, which
    has no penalty. The polynomial passes through the smooth's last `order` values, one step apart.
    For ``wh`` those values are the last coefficients.
    """

    name: str  # of the variable
    origin: float  # where the first segment starts
    step: float  # the distance between knots
    size: int  # the number of coefficients
    cubic: bool
    order: int  # of the differences that are penalised
    span: tuple[float, float]  # the lowest and highest values in the data
    continues_values: bool = False  # beyond `span`; otherwise the coefficients are continued

    @classmethod
    def of_splines(cls, name: str, values: Array, segments: int, order: int) -> Self:
        """Return an axis of equal segments over the sorted `values`, and 1 % more at each end."""
        data_range = values[-1] - values[0]
        return cls(
            name,
            origin=values[0] - 0.01 * data_range,
            step=1.02 * data_range / segments,
            size=segments + 3,
            cubic=True,
            order=order,
            span=(values[0], values[-1]),
            continues_values=True,
        )

    @classmethod
    def of_cells(cls, name: str, values: Array, order: int) -> Self:
        """Return the regular grid of the sorted `values`, in which some cells may be empty."""
        gaps = np.diff(values)
        steps = gaps / gaps.min()
        whole_steps = np.round(steps)
        _, counts = np.unique(whole_steps, return_counts=True)
        smallest_is_commonest = counts.argmax() == 0
        if not smallest_is_commonest or np.abs(steps - whole_steps).max() > _GRID_TOLERANCE:
            raise ValueError(
                f"wh() needs a regular grid, but the values of {name} are irregular: they lie "
                f"{msg.listing(np.unique(gaps.round(9)))} apart. Use ps(), which takes any "
                "spacing; mg.ungroup_ages splits age groups into single ages."
            )
        n_steps = whole_steps.sum()
        return cls(
            name,
            origin=values[0],
            step=(values[-1] - values[0]) / n_steps,
            size=int(n_steps) + 1,
            cubic=False,
            order=order,
            span=(values[0], values[-1]),
        )

    @property
    def labels(self) -> list[str]:
        """What the coefficients are called: a spline's number, or a cell's value."""
        numbers = np.arange(self.size)
        values = numbers if self.cubic else self.origin + self.step * numbers
        return [msg.label(value) for value in values]

    @property
    def differences(self) -> Array:
        """The difference matrix D. The penalty on the coefficients a is a multiple of |D a|^2."""
        return np.diff(np.eye(self.size), self.order, axis=0)

    def matrix(self, values: Array) -> Array:
        """Return the basis: the weight of each coefficient (columns) at each value (rows)."""
        matrix = self._spline_matrix(values)
        if not self.continues_values:
            return matrix

        # The last cubic spline has almost no data under it, and would turn the curve round.
        lags = np.arange(self.order)
        for end, outwards in zip(self.span, (-self.step, self.step), strict=True):
            steps_beyond = (values - end) / outwards
            is_beyond = steps_beyond > _GRID_TOLERANCE
            if is_beyond.any():
                at_last_values = self._spline_matrix(end - lags * outwards)
                matrix[is_beyond] = self._newton_weights(steps_beyond[is_beyond]) @ at_last_values
        return matrix

    def entries(self, values: Array) -> tuple[Array, Array]:
        """Return the columns and the weights of the few entries in each row of `matrix`."""
        indices, weights = self._nonzero_splines(values)
        is_in_span = self.span[0] <= values.min(initial=np.inf)
        is_in_span &= values.max(initial=-np.inf) <= self.span[1]
        if self.cubic and is_in_span:
            return indices, weights
        distinct, inverse = np.unique(values, return_inverse=True)
        columns, weights = padded_rows(sparse.csr_array(self.matrix(distinct)))
        return columns[inverse], weights[inverse]

    def extrapolation_variance(self, values: Array) -> Array:
        """Return the variance at each value if the differences beyond the ends are N(0, 1).

        The differences near an end count too, in so far as the polynomial does not follow them.
        """
        indices, weights = self._nonzero_splines(values)
        variance = np.zeros(len(values))
        for steps_beyond, _ in self._beyond_ends(indices):
            for step in range(1, steps_beyond.max(initial=0) + 1):
                # The effect on each coefficient of the difference that is `step` beyond the end.
                effects = special.comb(steps_beyond - step + self.order - 1, self.order - 1)
                effects = np.where(steps_beyond >= step, effects, 0.0)
                variance += (weights * effects).sum(axis=1) ** 2
        if not self.continues_values:
            return variance

        # This gap is 0 for a polynomial, so it is D'w for some weights w. Summing undoes D'.
        effects = self._spline_matrix(values) - self.matrix(values)
        for _ in range(self.order):
            effects = effects.cumsum(axis=1)[:, :-1]
        return variance + np.square(effects).sum(axis=1)

    def _spline_matrix(self, values: Array) -> Array:
        """Return the basis under which the coefficients continue as a polynomial."""
        indices, weights = self._nonzero_splines(values)
        matrix = np.zeros((len(values), self.size))
        rows = np.arange(len(values))[:, None]
        is_inside = (indices >= 0) & (indices < self.size)
        columns = np.where(is_inside, indices, 0)
        np.add.at(matrix, (rows, columns), np.where(is_inside, weights, 0.0))

        for steps_beyond, end_columns in self._beyond_ends(indices):
            is_beyond = steps_beyond > 0
            if is_beyond.any():
                weights_beyond = np.where(is_beyond, weights, 0.0)[..., None]
                end_weights = self._newton_weights(np.maximum(steps_beyond, 0))
                matrix[:, end_columns] += (weights_beyond * end_weights).sum(axis=1)
        return matrix

    def _newton_weights(self, steps_beyond: Array) -> Array:
        """Return the weights of the last `order` terms of a polynomial sequence in a later term.

        By Newton's backward formula, m steps beyond the end the k-th difference has the weight
        C(m + k - 1, k). The result has one more axis than `steps_beyond`, for the terms, inwards.
        """
        lags = np.arange(self.order)
        backward_differences = (-1.0) ** lags * special.comb(lags[:, None], lags)
        binomials = special.poch(steps_beyond[..., None], lags) / special.factorial(lags)
        return binomials @ backward_differences

    def _beyond_ends(self, indices: Array) -> list[tuple[Array, Array]]:
        """Return for each end how far `indices` lie beyond it, and its `order` columns, inwards."""
        lags = np.arange(self.order)
        last = self.size - 1
        return [(-indices, lags), (indices - last, last - lags)]

    def _nonzero_splines(self, values: Array) -> tuple[Array, Array]:
        """Return the indices and heights of the B-splines that cover each value.

        Both have a row for each value, and 4 columns (cubic) or 2. The knots are taken to go on
        without end, so an index may be negative, or `size` or more.
        """
        positions = (values - self.origin) / self.step
        is_too_far = np.abs(positions) > self.size + _MAX_EXTRAPOLATION
        if is_too_far.any():
            raise ValueError(
                f"{self.name} is {msg.listing(values[is_too_far])}, too far from the "
                f"{msg.label(self.span[0])} to {msg.label(self.span[1])} on which it was smoothed."
            )
        nearest_knots = positions.round()
        is_on_knot = np.abs(positions - nearest_knots) < _GRID_TOLERANCE
        positions = np.where(is_on_knot, nearest_knots, positions)

        segment = np.floor(positions[:, None])
        fraction = positions[:, None] - segment
        if self.cubic:
            weights = np.vander(fraction[:, 0], 4, increasing=True) @ _CUBIC_SPLINES
        else:
            weights = np.hstack([1 - fraction, fraction])
        return segment.astype(int) + np.arange(weights.shape[1]), weights
