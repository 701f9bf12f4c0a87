"""Statuses, on whose survival payments depend: a single life, or the joint life of two."""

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
        """Return the probability that the status survives to each time, as tables by times."""


@dataclass(frozen=True)
class Life:
    """The status (x): a person who is alive `start` years after the first age of a schedule.

    `fractional` names the assumption for fractional ages, as in ``LifeTable.survival``.
    """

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
class JointLife:
    """The joint-life status (xy) of two independent lives, which fails at the first death."""

    first: Status
    second: Status

    @property
    def breaks(self) -> Array:
        lives = (self.first, self.second)
        table_ends = [life.breaks[-1] for life in lives if life.tail_rate is None]
        breaks = np.union1d(self.first.breaks, self.second.breaks)
        return breaks[breaks <= min(table_ends, default=np.inf)]

    @property
    def tail_rate(self) -> Array | None:
        first_rate = self.first.tail_rate
        second_rate = self.second.tail_rate
        if first_rate is None or second_rate is None:
            return None
        return first_rate + second_rate

    def survival(self, times: Array) -> Array:
        return self.first.survival(times) * self.second.survival(times)
