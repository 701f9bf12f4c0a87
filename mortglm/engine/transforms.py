"""The scales on which a rate can be linear: its log, its logit, or the logit of q."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mortglm._typing import Array


class Transform(ABC):
    """An increasing function of the log rate, which may depend on the width of the age group."""

    label: str
    undefined: str  # the observations that have no value on this scale
    takes_zero = False

    @abstractmethod
    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        """Return the transformed rate, and its first two derivatives in the log rate."""

    @abstractmethod
    def inverse(self, value: Array, width: Array) -> Array:
        """Return the log rate."""

    def inside(self, log_rate: Array) -> Array:
        """Move crude log rates into the domain, for use as starting values."""
        return log_rate


class Log(Transform):
    label = "log rate"
    undefined = "no deaths, or no survivors"

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        return log_rate, np.ones_like(log_rate), np.zeros_like(log_rate)

    def inverse(self, value: Array, width: Array) -> Array:
        return value


class Logit(Transform):
    label = "logit of the rate"
    undefined = "no deaths, or a rate of 1 or more"

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        rest = -np.expm1(log_rate)
        return log_rate - np.log(rest), 1 / rest, (1 - rest) / rest**2

    def inverse(self, value: Array, width: Array) -> Array:
        return special.log_expit(value)

    def inside(self, log_rate: Array) -> Array:
        return np.minimum(log_rate, np.log(0.95))


class LogitProbability(Transform):
    """The logit of q, over the whole age group or over one year of it."""

    label = "logit q"
    undefined = "no deaths, or no survivors"

    def __init__(self, *, yearly: bool) -> None:
        self.yearly = yearly

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        hazard = np.exp(log_rate) * (1 if self.yearly else width)
        q = -np.expm1(-hazard)
        slope = hazard / q
        return np.log(q) + hazard, slope, slope * (1 - slope * (1 - q))

    def inverse(self, value: Array, width: Array) -> Array:
        return np.log(np.logaddexp(0, value) / (1 if self.yearly else width))


class Identity(Transform):
    label = "rate"
    undefined = "no survivors"
    takes_zero = True

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        rate = np.exp(log_rate)
        return rate, rate, rate

    def inverse(self, value: Array, width: Array) -> Array:
        return np.log(value)


TRANSFORMS: dict[str, Transform] = {
    "log": Log(),
    "logit": Logit(),
    "logit_q": LogitProbability(yearly=True),
    "identity": Identity(),
}
