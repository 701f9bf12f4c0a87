"""The scales on which a rate can be modelled: log, logit, logit of q, and identity."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mortglm._typing import Array

_MAX_STARTING_RATE = 0.95  # under the logit, which needs a rate below 1


class Transform(ABC):
    """An increasing function of the log rate, which may depend on the width of the age group."""

    label: str
    undefined_for: str  # for messages: the observations that have no value on this scale
    takes_zero = False  # whether a rate of zero has a value

    @abstractmethod
    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        """Return the transformed rate, and its first two derivatives in the log rate."""

    @abstractmethod
    def inverse(self, value: Array, width: Array) -> Array:
        """Return the log rate whose transform is `value`."""

    def clip_to_domain(self, log_rate: Array) -> Array:
        """Move crude log rates into the transform's domain, for use as starting values."""
        return log_rate


class Log(Transform):
    label = "log rate"
    undefined_for = "no deaths, or no survivors"

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        return log_rate, np.ones_like(log_rate), np.zeros_like(log_rate)

    def inverse(self, value: Array, width: Array) -> Array:
        return value


class Logit(Transform):
    label = "logit of the rate"
    undefined_for = "no deaths, or a rate of 1 or more"

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        complement = -np.expm1(log_rate)  # 1 - rate
        return log_rate - np.log(complement), 1 / complement, (1 - complement) / complement**2

    def inverse(self, value: Array, width: Array) -> Array:
        return special.log_expit(value)

    def clip_to_domain(self, log_rate: Array) -> Array:
        return np.minimum(log_rate, np.log(_MAX_STARTING_RATE))


class LogitProbability(Transform):
    """The logit of the probability q of dying in the age group, or if `yearly` in one year."""

    label = "logit q"
    undefined_for = "no deaths, or no survivors"

    def __init__(self, *, yearly: bool) -> None:
        self.yearly = yearly

    def forward(self, log_rate: Array, width: Array) -> tuple[Array, Array, Array]:
        cumulative_hazard = np.exp(log_rate) * self._years(width)
        q = -np.expm1(-cumulative_hazard)
        derivative = cumulative_hazard / q
        second_derivative = derivative * (1 - derivative * (1 - q))
        return np.log(q) + cumulative_hazard, derivative, second_derivative

    def inverse(self, value: Array, width: Array) -> Array:
        return np.log(np.logaddexp(0, value) / self._years(width))

    def _years(self, width: Array) -> Array | int:
        return 1 if self.yearly else width


class Identity(Transform):
    label = "rate"
    undefined_for = "no survivors"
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
