"""The scale on which limits are symmetric and tests are made, and the gamma interval of a rate."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias
from uuid import uuid4

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import Elementwise, selection
from mortglm.estimates.sources import IndependentErrors

Link: TypeAlias = Literal["identity", "log", "logit"]

_FEW_DEATHS = 10  # below which a Poisson count is far from normal


@dataclass(frozen=True, eq=False)
class Scale:
    """For each value, the transformation ``link((value - shift) / factor)``.

    The shift and the factor record arithmetic with constants, so that the limits of a ratio in per
    cent, ``100 * (ratio - 1)``, are those of the ratio.

    Attributes
    ----------
    largest_weight : array
        For a weighted sum of Poisson counts, the weight of the death that counts most. It is NaN
        for other values.
    is_gamma : bool
        Whether such a sum has a gamma interval even if it rests on many deaths.
    """

    link: Link
    shift: Array
    factor: Array
    largest_weight: Array
    is_gamma: bool = False

    @classmethod
    def of(cls, link: Link, size: int) -> Self:
        """Return the plain scale of so many values."""
        return cls(link, np.zeros(size), np.ones(size), np.full(size, np.nan))

    @property
    def is_proportional(self) -> bool:
        """Whether the values are positive by their nature, as rates and ratios are."""
        return self.link == "log" and not self.shift.any() and bool((self.factor > 0).all())

    @property
    def one_death(self) -> Array:
        """The most that one more death would add to each value; NaN if it is no sum of deaths."""
        return self.factor * self.largest_weight

    @property
    def function(self) -> Elementwise:
        """The transformation to this scale."""
        return Elementwise(self._forward, self._derivative)

    def inverse(self, transformed: Array) -> Array:
        """Transform back from this scale."""
        if self.link == "log":
            transformed = np.exp(transformed)
        elif self.link == "logit":
            transformed = special.expit(transformed)
        return self.shift + self.factor * transformed

    def take(self, positions: Array) -> "Scale":
        """Return the scale of the values at these positions."""
        weights = self.largest_weight[positions]
        return Scale(
            self.link, self.shift[positions], self.factor[positions], weights, self.is_gamma
        )

    def after(self, factor: Array, constant: Array) -> Self:
        """Return the scale of ``factor * value + constant``."""
        factor = np.where(factor == 0, 1.0, factor)  # the result is then a constant
        return replace(self, shift=factor * self.shift + constant, factor=factor * self.factor)

    def has_few_deaths(self, values: Array, se: Array) -> Array:
        """Mark the sums of Poisson counts that are less precise than a count of ten."""
        has_few = (se == 0) | ((values - self.shift) ** 2 < (_FEW_DEATHS - 0.5) * se**2)
        return has_few & ~np.isnan(self.largest_weight)

    def has_gamma(self, values: Array, se: Array) -> Array:
        """Mark the values that take `gamma_limits`."""
        return ~np.isnan(self.largest_weight) if self.is_gamma else self.has_few_deaths(values, se)

    def gamma_limits(self, values: Array, se: Array, alpha: float) -> tuple[Array, Array]:
        """Return the limits of Fay and Feuer (1997); NaN where there is no `largest_weight`.

        The lower is a quantile of the gamma distribution that has the sum's mean and variance. The
        upper is that of the sum with one more death, of the largest weight.
        """
        mean = (values - self.shift) / self.factor
        variance = (se / self.factor) ** 2
        weight = self.largest_weight
        with np.errstate(invalid="ignore", divide="ignore"):  # where there is no death
            lower = np.where(variance > 0, _gamma_quantile(alpha / 2, mean, variance), 0.0)
        upper = _gamma_quantile(1 - alpha / 2, mean + weight, variance + weight**2)
        return self.shift + self.factor * lower, self.shift + self.factor * upper

    def _forward(self, values: Array) -> Array:
        plain = (values - self.shift) / self.factor
        if self.link == "identity":
            return plain
        return np.log(plain) if self.link == "log" else special.logit(plain)

    def _derivative(self, values: Array) -> Array:
        plain = (values - self.shift) / self.factor
        if self.link == "identity":
            return 1 / self.factor
        return 1 / (self.factor * (plain if self.link == "log" else plain * (1 - plain)))


def with_gamma_errors(values: Linearised, scale: Scale) -> Linearised:
    """Give each sum of few deaths the standard error that reaches its upper 95 % gamma limit.

    Its own is too small whenever its deaths are few by chance, and is 0 if there are none.
    """
    if np.isnan(scale.largest_weight).all():
        return values
    positions = np.flatnonzero(scale.has_few_deaths(values.values, values.se))
    if not len(positions):
        return values
    se = values.se[positions]
    _, upper = scale.take(positions).gamma_limits(values.values[positions], se, 0.05)
    variances = ((upper - values.values[positions]) / special.ndtri(0.975)) ** 2
    further = IndependentErrors(uuid4(), variances - se**2)
    jacobian = selection(positions, len(values)).T.tocsr()
    return Linearised(values.values, {**values.jacobians, further: jacobian})


def _gamma_quantile(probability: float, mean: Array, variance: Array) -> Array:
    return special.gammaincinv(mean**2 / variance, probability) * variance / mean
