"""The rates of any age groups, from those of the groups that a model has rates for.

A wanted group is cut into *spans* where the model's groups meet. Within a model's group the log
hazard is a straight line, whose slope comes from the neighbouring groups, and whose level keeps
the group's rate. The wanted rate is the mean over its spans.

A central rate is a mean over person-years, which are here those of the life table. The hazard
behind a probability, ``-log(1 - q) / n``, is a mean over age.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mortglm._typing import Array
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.predictor import Rates

_SMALL_EXPONENT = 1e-4  # below this, a series replaces a difference that would cancel


@dataclass(frozen=True)
class Regrouping:
    """The spans of each wanted group. The arrays are rows by spans, but for the last two.

    A *cell* is a row at which the model is evaluated.

    Attributes
    ----------
    is_span : array of bool
        False where a row has no more spans.
    cell, younger, older : array of int
        The cell that holds the span, and the two from which its slope is taken.
    distance : array
        The years between the middles of those two; infinite if the hazard is taken as flat.
    start, length, cell_width : array
        The years from the cell's start to the span's, the span's length, and the cell's.
    by_person_years : array of bool
        For each row, whether its mean is over person-years and not over age.
    has_central_rates : bool
        Whether the cells' rates are means over person-years.
    """

    is_span: Array
    cell: Array
    younger: Array
    older: Array
    distance: Array
    start: Array
    length: Array
    cell_width: Array
    by_person_years: Array
    has_central_rates: bool

    def log_rates(self, cell_log_rates: Array) -> tuple[Array, sparse.csr_array]:
        """Return the rows' log rates, and their Jacobian in the cells' log rates."""
        slope = (cell_log_rates[self.older] - cell_log_rates[self.younger]) / self.distance
        span_log_rates, d_level, d_slope = self._span_log_rates(cell_log_rates[self.cell], slope)
        log_rates, d_span = self._log_mean(np.exp(span_log_rates))

        d_older = d_span * d_slope / self.distance
        entries = np.array([d_span * d_level, d_older, -d_older])[:, self.is_span]
        cells = np.array([self.cell, self.older, self.younger])[:, self.is_span]
        rows = np.tile(np.nonzero(self.is_span)[0], 3)
        shape = (len(log_rates), len(cell_log_rates))
        return log_rates, sparse.csr_array((entries.ravel(), (rows, cells.ravel())), shape=shape)

    def _span_log_rates(self, level: Array, slope: Array) -> tuple[Array, Array, Array]:
        """Return each span's log rate, and its derivatives in its cell's log rate and slope.

        With survivors ``exp(-m t)``, a rate is proportional to the mean of ``exp((slope - m) t)``
        over that of ``exp(-m t)``.
        """
        decline = np.exp(level) if self.has_central_rates else np.zeros(level.shape)
        deaths, d_deaths = self._log_ratio_to_cell(slope - decline)
        lives, d_lives = self._log_ratio_to_cell(-decline)
        return level + (deaths - lives), 1 - decline * (d_deaths - d_lives), d_deaths

    def _log_ratio_to_cell(self, growth: Array) -> tuple[Array, Array]:
        """Return the log of a span's mean of exp(growth t) over its cell's, and the derivative."""
        ratio = special.exprel(growth * self.length) / special.exprel(growth * self.cell_width)
        derivative = _mean_time(growth, self.length) - _mean_time(growth, self.cell_width)
        return growth * self.start + np.log(ratio), self.start + derivative

    def _log_mean(self, rates: Array) -> tuple[Array, Array]:
        """Return the log of each row's mean rate, and its derivative in each span's log rate."""
        decline = np.where(self.by_person_years[:, None] & self.is_span, rates, 0.0)
        hazard = decline * self.length
        hazard_before = np.cumsum(hazard, axis=1) - hazard
        years = np.exp(-hazard_before) * self.length * special.exprel(-hazard)
        is_exact_age = self.length.sum(axis=1) == 0
        years[is_exact_age, 0] = 1.0

        deaths = (years * rates).sum(axis=1, keepdims=True)
        mean = deaths / years.sum(axis=1, keepdims=True)

        # A higher rate also lowers the years lived in its own span and in all later ones.
        excess = years * (rates - mean)
        later_excess = np.cumsum(excess[:, ::-1], axis=1)[:, ::-1] - excess
        lost = decline * _mean_time(-decline, self.length) * excess + hazard * later_excess
        return np.log(mean[:, 0]), (years * rates - lost) / deaths


class RegroupedRates(Rates):
    """The rates of the wanted groups. `weights` is their Jacobian in the cells' log rates."""

    def __init__(self, regrouping: Regrouping, cell_rates: Rates) -> None:
        self._cell_rates = cell_rates
        self.log_rate, self.weights = regrouping.log_rates(cell_rates.log_rate)

    def gradient(self, score: Array) -> Array:
        return self._cell_rates.gradient(score @ self.weights)

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        """Return the expected information, as these rates are never fitted."""
        jacobian = self.jacobian()
        return DenseInformation(gram(jacobian, weights, jacobian))

    def jacobian(self) -> Array:
        return self.sparse_jacobian().toarray()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        return sparse.csr_array(self.weights @ self._cell_rates.sparse_jacobian(linear=linear))

    def linear(self) -> tuple[Array, Array]:
        eta, jacobian = self._cell_rates.linear()
        return self.weights @ eta, self.weights @ jacobian


def _mean_time(growth: Array, length: Array) -> Array:
    """Return the mean of t from 0 to `length`, under the weight exp(growth t)."""
    exponent = growth * length
    is_small = np.abs(exponent) < _SMALL_EXPONENT
    safe = np.where(is_small, 1.0, exponent)
    return length * np.where(is_small, 0.5 + exponent / 12, -1 / np.expm1(-safe) - 1 / safe)
