"""The chance in a table's rates, as data: the deaths behind them, or a fit's covariance.

Each kind turns `slopes`, the derivatives of one quantity in the tables-by-ages log rates, into the
variance of that quantity in each table.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from mortglm._messages import collect_warnings
from mortglm._typing import Array


class Counted(NamedTuple):
    """Independent Poisson deaths. Each table's ages from `pooled_from` on share one rate."""

    deaths: Array
    pooled_from: Array
    person_years: Array  # of each whole table

    def select(self, rows: Array) -> "Counted":
        return Counted(*(field[rows] for field in self))

    def variance(self, slopes: Array) -> Array:
        """The log of a rate that rests on D deaths has variance 1 / D."""
        deaths, slopes = self._pooled(self.deaths), self._pooled(slopes)
        return np.divide(slopes**2, deaths, out=np.zeros_like(slopes), where=deaths > 0).sum(axis=1)

    def deaths_behind(self, ages: Array) -> Array:
        """The deaths that the rates at these consecutive positions rest on."""
        position = np.arange(self.deaths.shape[1])
        first = np.minimum(ages[0], self.pooled_from)[:, None]
        return (self._pooled(self.deaths) * (position >= first) * (position <= ages[-1])).sum(
            axis=1
        )

    def _pooled(self, values: Array) -> Array:
        """Gather the values of the ages that share a rate at the first of them."""
        beyond = np.arange(values.shape[1]) - self.pooled_from[:, None]
        total = (values * (beyond >= 0)).sum(axis=1, keepdims=True)
        return np.where(beyond < 0, values, total * (beyond == 0))


class Linearised(NamedTuple):
    """How a fit's parameters move the log rates, and how they vary themselves.

    Attributes
    ----------
    jacobian : array
        Tables by ages by parameters.
    variances : callable
        Gives the variance of each row of weights on the parameters.
    df : float
        The degrees of freedom of t; ``inf`` for the normal distribution.
    fit : str
        The same for all the tables of one fit, wherever they have been stored.
    """

    jacobian: Array
    variances: Callable[[Array], Array]
    df: float
    fit: str

    @classmethod
    def of(cls, fit: Any, jacobian: Array, variances: Callable[[Array], Array]) -> Self:
        """Take the degrees of freedom from a `Fit`, and name it by its estimates."""
        name = hashlib.sha256(np.asarray(fit.params, dtype="<f8").tobytes()).hexdigest()[:16]
        return cls(jacobian, variances, float(fit.df_denom if fit.use_t else np.inf), name)


@dataclass(frozen=True, eq=False)
class _Pending:
    """Work that is done when first needed, and once for all the tables picked from a set."""

    work: Callable[[], Linearised]

    @cached_property
    def result(self) -> Linearised:
        with collect_warnings():  # the table itself has given these warnings
            return self.work()


@dataclass(frozen=True, eq=False)
class Fitted:
    """The error that tables have from the parameters of a fit."""

    source: _Pending | Linearised
    rows: Array | None = None

    @classmethod
    def lazily(cls, work: Callable[[], Linearised]) -> Self:
        return cls(_Pending(work))

    @cached_property
    def linearised(self) -> Linearised:
        whole = self.source.result if isinstance(self.source, _Pending) else self.source
        return whole if self.rows is None else whole._replace(jacobian=whole.jacobian[self.rows])

    def select(self, rows: Array) -> Self:
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def shares_parameters(self, other: "Fitted") -> bool:
        return self.linearised.fit == other.linearised.fit

    def gradient(self, slopes: Array) -> Array:
        """The quantity's derivatives in the parameters, as tables by parameters."""
        return (slopes[:, None, :] @ self.linearised.jacobian)[:, 0]

    def variance_along(self, gradient: Array) -> Array:
        variances = self.linearised.variances(gradient)
        if not np.isfinite(variances[np.isfinite(gradient).all(axis=1)]).all():
            raise ValueError(
                "The fit has no standard errors, so its life expectancy has none. Choose a "
                "simpler model, or use LifeTable.from_frame on the deaths and exposures."
            )
        return np.maximum(variances, 0)

    def variance(self, slopes: Array) -> Array:
        return self.variance_along(self.gradient(slopes))

    def __reduce__(self) -> tuple[Any, ...]:
        # The pending work holds the fit, whose data and formula a stored table should not need.
        return type(self), (self.linearised,)


Sampling: TypeAlias = Counted | Fitted
