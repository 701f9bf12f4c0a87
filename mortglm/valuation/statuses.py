"""What payments depend on: that one person is alive, or that two are."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule


class Status(Protocol):
    """A survival function, in years from the valuation, for each of many tables."""

    @property
    def breaks(self) -> Array:
        """The times at which the hazard may jump, ascending. The last starts the tail."""

    @property
    def tail_rate(self) -> Array | None:
        """The constant hazard after the last break; None if the table ends there."""

    def survival(self, times: Array) -> Array:
        """The probability that it lasts to each of the times, which form the last axis."""


@dataclass(frozen=True)
class Life:
    """A person who is alive `start` years after the first age of a schedule."""

    schedule: Schedule
    start: float = 0.0
    fractional: str | None = None

    @property
    def breaks(self) -> Array:
        return self.schedule.breaks - self.start

    @property
    def tail_rate(self) -> Array | None:
        return self.schedule.mx[..., -1] if self.schedule.is_open else None

    def survival(self, times: Array) -> Array:
        return self.schedule.survival(self.start + times, self.start, self.fractional)


@dataclass(frozen=True)
class Both:
    """Two independent lives, until the first death."""

    first: Life
    second: Life

    @property
    def breaks(self) -> Array:
        lives = self.first, self.second
        end = min((life.breaks[-1] for life in lives if life.tail_rate is None), default=np.inf)
        breaks = np.union1d(self.first.breaks, self.second.breaks)
        return breaks[breaks <= end]

    @property
    def tail_rate(self) -> Array | None:
        first, second = self.first.tail_rate, self.second.tail_rate
        return None if first is None or second is None else first + second

    def survival(self, times: Array) -> Array:
        return self.first.survival(times) * self.second.survival(times)
