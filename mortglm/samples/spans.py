"""Parts of lives between two ages, and cutting them at birthdays or new years."""

from typing import Any, NamedTuple

import numpy as np

from mortglm._typing import Array

_SLIVER = 1e-7  # no piece is cut off that is shorter


class Spans(NamedTuple):
    """Parts of lives, by age. `owner` numbers what each part was cut from."""

    life: Array
    start: Array
    stop: Array
    owner: Array

    def cut(self, marks: Array, origin: Any = 0.0, pace: Any = 1.0) -> "Spans":
        """Cut wherever a clock passes one of `marks`; by life, it reads ``origin + pace * age``."""
        origin, pace = (
            np.broadcast_to(x[self.life] if np.ndim(x) else x, self.life.shape)
            for x in (origin, pace)
        )
        first = np.searchsorted(marks, origin + pace * self.start + _SLIVER)
        counts = (
            np.maximum(np.searchsorted(marks, origin + pace * self.stop - _SLIVER) - first, 0) + 1
        )
        ends = np.cumsum(counts)
        part = np.repeat(np.arange(len(counts)), counts)
        mark = np.minimum(np.arange(len(part)) + (first - ends + counts)[part], len(marks) - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            stop = (marks[mark] - origin[part]) / pace[part]
        stop[ends - 1] = self.stop
        start = np.roll(stop, 1)
        start[ends - counts] = self.start
        return Spans(self.life[part], start, stop, self.owner[part])

    def take(self, index: Array) -> "Spans":
        return Spans(*(values[index] for values in self))

    def thirds(self) -> "Spans":
        parts = self.take(np.arange(len(self.life)).repeat(3))
        step, place = (parts.stop - parts.start) / 3, np.arange(len(parts.life)) % 3
        return parts._replace(
            start=parts.start + place * step, stop=parts.stop - (2 - place) * step
        )
