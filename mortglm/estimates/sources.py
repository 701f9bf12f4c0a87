"""Sources of error: random vectors, such as a fit's parameters, that are independent of others."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.estimates.functions import diagonal

Matrix: TypeAlias = Array | sparse.csr_array


class LikelihoodRegion(Protocol):
    """A likelihood around its maximum, in coordinates z such that its deviance is about z'z.

    Attributes
    ----------
    estimate, root : array
        The parameters are ``estimate + root @ z``.
    bounds, slack : array
        They are feasible where ``bounds @ z + slack >= 0``.
    """

    estimate: Array
    root: Array
    bounds: Array
    slack: Array

    def deviance(self, params: Array) -> tuple[float, Array]:
        """Return twice the fall from the maximum, and its gradient in the parameters."""

    def scale_for(self, rows: Array) -> float:
        """Return what to divide the deviance by, for values that have these gradients."""


class ErrorSource(ABC):
    """A random vector with covariance V. The methods take `rows` of weights on its entries.

    Attributes
    ----------
    key : hashable
        Two sources with one key are the same random vector.
    df : float
        The degrees of freedom with which V was estimated; ``inf`` if it is known.
    is_near_bound : bool
        Whether an estimate lies so near to a bound that it is far from normal.
    totals : hashable, optional
        `totals_of` its data. Two sources that share them are not independent after all.
    population_totals : array, optional
        If the entries are those of one population after another, as many for each: the deaths and
        the exposure of each, as two columns.
    """

    key: Hashable
    df = np.inf
    is_near_bound = False
    totals: Hashable = None
    population_totals: Array | None = None

    @abstractmethod
    def variances_of(self, rows: Matrix) -> Array:
        """Return the diagonal of ``rows @ V @ rows.T``."""

    @abstractmethod
    def covariance_of(self, rows: Matrix) -> Matrix:
        """Return ``rows @ V @ rows.T``."""

    def df_of(self, rows: Matrix) -> Array:
        """Return the degrees of freedom of each row's variance."""
        if self.df == np.inf:
            return np.full(rows.shape[0], np.inf)
        return np.where(is_nonzero(rows), self.df, np.inf)

    def least_df_of(self, rows: Matrix) -> Array:
        """Return the least degrees of freedom among the fits that each row uses."""
        return self.df_of(rows)

    def near_bound_of(self, rows: Matrix) -> Array:
        """Mark the rows that `is_near_bound` concerns."""
        if not self.is_near_bound:
            return np.zeros(rows.shape[0], dtype=bool)
        return is_nonzero(rows)

    def bound_distance_of(self, rows: Matrix) -> Array:
        """Return each row's distance from a bound, by which rows from several fits are ranked."""
        return np.where(self.near_bound_of(rows), 0.0, np.inf)

    def totals_behind(self, rows: Matrix) -> set[Hashable]:
        """Return `totals`, and those of each population that the rows use, if there are many."""
        if self.population_totals is None:
            return {self.totals}
        entries_each = rows.shape[1] // len(self.population_totals)
        used = np.unique(rows.nonzero()[1] // entries_each)
        return {self.totals, *(totals_of(*self.population_totals[each]) for each in used)}

    def region(self) -> LikelihoodRegion | None:
        """Return the likelihood of these parameters, if there is one that can be profiled."""
        return None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ErrorSource) and self.key == other.key


class IndependentErrors(ErrorSource):
    """Errors that are independent of each other, with these variances."""

    def __init__(
        self, key: Hashable, variances: Array, *, df: float = np.inf, totals: Hashable = None
    ) -> None:
        self.key = key
        self.df = df
        self.totals = totals
        self._variances = variances

    def variances_of(self, rows: Matrix) -> Array:
        return rows**2 @ self._variances

    def covariance_of(self, rows: Matrix) -> Matrix:
        return rows @ diagonal(self._variances) @ rows.T


def totals_of(deaths: Array, exposure: Array) -> Hashable:
    """Return the sums by which the same data are recognised, in whatever order they come."""
    return f"{np.nansum(deaths):.9g}", f"{np.nansum(exposure):.9g}"


def is_nonzero(rows: Matrix) -> Array:
    """Mark the rows that have an entry other than 0."""
    return abs(rows).sum(axis=1) != 0


def dense(matrix: Matrix) -> Array:
    """Return a matrix as an array."""
    return matrix.toarray() if isinstance(matrix, sparse.csr_array | sparse.csc_array) else matrix
