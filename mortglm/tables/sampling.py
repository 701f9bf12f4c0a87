"""The sampling variance of a table's rates: from Poisson deaths, or from a fit's covariance.

Both kinds apply the delta method. Their `variance` takes the gradient of one quantity in the
tables-by-ages log rates, and returns the variance of that quantity in each table.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from mortglm._messages import collect_warnings
from mortglm._typing import Array


class PoissonSampling(NamedTuple):
    """The sampling distribution of rates that come from independent Poisson deaths.

    Attributes
    ----------
    deaths, exposure : array
        Tables by ages.
    pooled_from : array
        For each table, the position of the first of the oldest ages that share one rate.
    person_years : array
        The total exposure of each table.
    """

    deaths: Array
    pooled_from: Array
    person_years: Array
    exposure: Array

    def select(self, rows: Array) -> "PoissonSampling":
        """Return the distribution of the tables at these positions."""
        return PoissonSampling._make(values[rows] for values in self)

    def variance(self, gradient: Array) -> Array:
        """Return the sum of gradient^2 / D: the log of a rate from D deaths has variance 1 / D."""
        deaths = self._pool(self.deaths)
        gradient = self._pool(gradient)
        terms = np.divide(gradient**2, deaths, out=np.zeros_like(gradient), where=deaths > 0)
        return terms.sum(axis=1)

    def total_deaths(self, intervals: Array) -> Array:
        """Return each table's deaths on which the rates of these consecutive intervals rest."""
        positions = np.arange(self.deaths.shape[1])
        first = np.minimum(intervals[0], self.pooled_from)[:, None]
        is_counted = (positions >= first) & (positions <= intervals[-1])
        return np.where(is_counted, self._pool(self.deaths), 0).sum(axis=1)

    def _pool(self, values: Array) -> Array:
        """Put the sum over the ages that share a rate at the first of them, and 0 at the others."""
        offset = np.arange(values.shape[1]) - self.pooled_from[:, None]
        total = np.where(offset >= 0, values, 0).sum(axis=1, keepdims=True)
        pooled = np.where(offset == 0, total, 0)
        return np.where(offset < 0, values, pooled)


class Linearisation(NamedTuple):
    """The linear approximation of a table's log rates in a fit's parameters, and their variance.

    Attributes
    ----------
    jacobian : array
        The derivatives of the log rates, as tables by ages by parameters.
    variances : callable
        Takes rows of weights on the parameters, and returns the variance of each weighted sum.
    df : float
        The degrees of freedom of t; ``inf`` for the normal distribution.
    fit_id : str
        The same for all the tables of one fit, wherever they have been stored.
    """

    jacobian: Array
    variances: Callable[[Array], Array]
    df: float
    fit_id: str

    @classmethod
    def from_fit(cls, fit: Any, jacobian: Array, variances: Callable[[Array], Array]) -> Self:
        """Take the degrees of freedom from a `Fit`, and identify it by a hash of its estimates."""
        estimates = np.asarray(fit.params, dtype="<f8").tobytes()
        fit_id = hashlib.sha256(estimates).hexdigest()[:16]
        df = float(fit.df_denom if fit.use_t else np.inf)
        return cls(jacobian, variances, df, fit_id)


@dataclass(frozen=True, eq=False)
class _LazyLinearisation:
    """A linearisation that is computed when first needed, once for all selections from a set."""

    compute: Callable[[], Linearisation]

    @cached_property
    def result(self) -> Linearisation:
        with collect_warnings():  # the table itself has given these warnings
            return self.compute()


@dataclass(frozen=True, eq=False)
class FitSampling:
    """The sampling distribution of rates that come from the estimated parameters of a fit.

    Attributes
    ----------
    source
        The linearisation of the whole set of tables.
    rows : array, optional
        The positions of the tables that have been selected from that set.
    """

    source: _LazyLinearisation | Linearisation
    rows: Array | None = None

    @classmethod
    def lazily(cls, compute: Callable[[], Linearisation]) -> Self:
        """Put off the Jacobian until a standard error is asked for."""
        return cls(_LazyLinearisation(compute))

    @cached_property
    def linearisation(self) -> Linearisation:
        """The linearisation of the selected tables."""
        source = self.source
        all_tables = source.result if isinstance(source, _LazyLinearisation) else source
        if self.rows is None:
            return all_tables
        return all_tables._replace(jacobian=all_tables.jacobian[self.rows])

    def select(self, rows: Array) -> Self:
        """Return the distribution of the tables at these positions."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def shares_parameters(self, other: "FitSampling") -> bool:
        """Whether both come from the same fit."""
        return self.linearisation.fit_id == other.linearisation.fit_id

    def variance(self, gradient: Array) -> Array:
        """Return g' V g, where g is the gradient in the parameters and V their covariance."""
        return self.quadratic_form(self.parameter_gradient(gradient))

    def parameter_gradient(self, gradient: Array) -> Array:
        """Turn a gradient in the log rates into one in the parameters, as tables by parameters."""
        return (gradient[:, None, :] @ self.linearisation.jacobian)[:, 0]

    def quadratic_form(self, parameter_gradient: Array) -> Array:
        """Return g' V g for each row g, where V is the covariance of the parameters."""
        variances = self.linearisation.variances(parameter_gradient)
        has_gradient = np.isfinite(parameter_gradient).all(axis=1)
        if not np.isfinite(variances[has_gradient]).all():
            raise ValueError(
                "The fit has no standard errors, so its life expectancy has none. Choose a "
                "simpler model, or use LifeTable.from_frame on the deaths and exposures."
            )
        return np.maximum(variances, 0)

    def __reduce__(self) -> tuple[type[Self], tuple[Linearisation]]:
        # A lazy source holds the fit, whose data and formula a stored table should not need.
        return type(self), (self.linearisation,)


Sampling: TypeAlias = PoissonSampling | FitSampling
