"""Age intervals of individual lives, and splitting them at birthdays or at new years."""

from typing import NamedTuple

import numpy as np

from mortglm._per_life import number_parts
from mortglm._typing import Array

_SHORTEST_SPAN = 1e-7  # a cut this near to the end of a span is not made


class Spans(NamedTuple):
    """Age intervals during which lives were observed. Each array has one entry for each span.

    Attributes
    ----------
    life : array of int
        The position of the life in its sample.
    start, stop : array
        The exact ages at which the span starts and ends.
    original : array of int
        The number of the original span, before any cuts.
    """

    life: Array
    start: Array
    stop: Array
    original: Array

    def cut(
        self, cut_points: Array, intercept: Array | float = 0.0, slope: Array | float = 1.0
    ) -> "Spans":
        """Split each span wherever the time ``intercept + slope * age`` passes one of `cut_points`.

        `cut_points` is sorted. `intercept` and `slope` are numbers, or have a value for each life.
        By default the time is the age; `LivesSample.calendar` makes it the calendar year.
        """
        intercepts = self._by_span(intercept)
        slopes = self._by_span(slope)
        first_cut = np.searchsorted(cut_points, intercepts + slopes * self.start + _SHORTEST_SPAN)
        end_cut = np.searchsorted(cut_points, intercepts + slopes * self.stop - _SHORTEST_SPAN)
        n_parts = np.maximum(end_cut - first_cut, 0) + 1

        # The parts of all spans are laid out in one array, span after span.
        end_part = np.cumsum(n_parts)
        first_part = end_part - n_parts
        span = np.repeat(np.arange(len(n_parts)), n_parts)

        # Part k of a span stops at its k-th cut, and the last part where the span stops.
        cut = np.arange(len(span)) + (first_cut - first_part)[span]
        cut = np.minimum(cut, len(cut_points) - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            stop = (cut_points[cut] - intercepts[span]) / slopes[span]
        stop[end_part - 1] = self.stop

        start = np.roll(stop, 1)
        start[first_part] = self.start
        return Spans(self.life[span], start, stop, self.original[span])

    def take(self, index: Array) -> "Spans":
        """Return the spans at these positions, or in this mask."""
        return Spans(self.life[index], self.start[index], self.stop[index], self.original[index])

    def split_evenly(self, n_parts: Array | int) -> "Spans":
        """Split each span into parts of equal length: one number of parts for all, or for each."""
        counts = np.broadcast_to(n_parts, self.life.shape)
        span, n_before = number_parts(counts)
        n_after = counts[span] - 1 - n_before

        parts = self.take(span)
        length = (parts.stop - parts.start) / counts[span]
        return parts._replace(
            start=parts.start + n_before * length, stop=parts.stop - n_after * length
        )

    def _by_span(self, by_life: Array | float) -> Array:
        """Return one value for each span, from a number or from one value for each life."""
        values = np.asarray(by_life)
        return values[self.life] if values.ndim else np.broadcast_to(values, self.life.shape)
