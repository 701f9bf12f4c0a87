"""The errors of many groups' parameters, as one source with a block-diagonal covariance.

With a source for each group, every Jacobian would have a row for the values of all groups, and
memory would grow with the square of their number.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import block_diagonal, diagonal, selection
from mortglm.estimates.profile import NEAR_BOUND
from mortglm.estimates.sources import ErrorSource, IndependentErrors, Matrix, totals_of
from mortglm.fitting.fit import Fit
from mortglm.groups.group_fits import PooledFits
from mortglm.inference.parameter_errors import (
    ParameterErrors,
    bound_distance,
    in_standard_errors,
)

_DF_ROUNDING = 1e-6


class _BlockErrors(ErrorSource):
    """Independent blocks of errors, each with its size, degrees of freedom and `bound_distance`."""

    def __init__(self, key: Hashable, sizes: Array, dfs: Array, distances: Array) -> None:
        self.key = key
        self.starts = np.append(0, np.cumsum(sizes))
        self._block_of_entry = np.repeat(np.arange(len(sizes)), sizes)
        self._dfs = dfs
        self._distances = distances
        self.is_near_bound = bool((distances < NEAR_BOUND).any())

    @abstractmethod
    def _variances_by_block(self, rows: Matrix) -> sparse.csr_array:
        """Return each block's part of each row's variance, as rows by blocks."""

    def variances_of(self, rows: Matrix) -> Array:
        return self._variances_by_block(rows).sum(axis=1)

    def df_of(self, rows: Matrix) -> Array:
        """Combine the blocks' degrees of freedom as Welch and Satterthwaite do."""
        least = self.least_df_of(rows)
        if np.isinf(least).all():
            return least
        parts = self._variances_by_block(rows)
        with np.errstate(divide="ignore", invalid="ignore"):  # where a row has no error
            combined = parts.sum(axis=1) ** 2 / (parts**2 @ (1 / self._dfs))
        # With one block, rounding must not move its whole number.
        return np.where(combined > least + _DF_ROUNDING, combined, least)

    def least_df_of(self, rows: Matrix) -> Array:
        return self._least_of_blocks_used(self._dfs, rows)

    def bound_distance_of(self, rows: Matrix) -> Array:
        return self._least_of_blocks_used(self._distances, rows)

    def near_bound_of(self, rows: Matrix) -> Array:
        return self.bound_distance_of(rows) < NEAR_BOUND

    def _least_of_blocks_used(self, by_block: Array, rows: Matrix) -> Array:
        least = np.full(rows.shape[0], np.inf)
        if np.isfinite(by_block).any():
            row, entry = rows.nonzero()
            np.minimum.at(least, row, by_block[self._block_of_entry[entry]])
        return least


class PooledErrors(_BlockErrors):
    """The errors of groups that were solved together, in the pooled model's coordinates."""

    def __init__(self, pool: PooledFits, *, use_t: bool) -> None:
        n_groups, n_params = pool.working.shape
        key = hashlib.sha256(pool.working.astype("<f8").tobytes()).hexdigest()
        dfs = pool.statistic("df_resid", pool.groups) if use_t else np.full(n_groups, np.inf)
        super().__init__(key, np.full(n_groups, n_params), dfs, _bound_distances(pool))
        self._covariance = block_diagonal(pool.covariance)
        deaths = pool.spec.sample.before_estimator.deaths
        self.totals = totals_of(deaths.response, deaths.exposure)
        cells = np.column_stack([deaths.response, deaths.exposure])[pool.runs.rows()]
        self.population_totals = np.add.reduceat(cells, pool.runs.sizes.cumsum() - pool.runs.sizes)

    def _variances_by_block(self, rows: Matrix) -> sparse.csr_array:
        by_entry = sparse.csr_array(rows @ self._covariance * rows)
        return by_entry @ selection(self._block_of_entry, len(self._dfs))

    def covariance_of(self, rows: Matrix) -> Matrix:
        return rows @ self._covariance @ rows.T


def _bound_distances(pool: PooledFits) -> Array:
    """Return each group's `bound_distance`. Every bound is of the form "parameter >= 0"."""
    likelihood = pool.spec.likelihood
    of_rates, _ = likelihood.split(likelihood.bound_matrix)
    bounded = np.flatnonzero(of_rates.any(axis=0))
    is_active = likelihood.region.active(pool.working) @ likelihood.bound_matrix[:, bounded] > 0
    variances = pool.covariance[:, bounded, bounded]
    distances = in_standard_errors(pool.working[:, bounded], variances, is_active)
    return distances.min(axis=1, initial=np.inf)


class JoinedErrors(_BlockErrors):
    """The errors of groups that were fitted one by one, whose covariances keep their own form."""

    def __init__(self, fits: Mapping[int, Fit]) -> None:
        self._sources = [ParameterErrors(fit) for fit in fits.values()]
        self._block_of_group = {group: block for block, group in enumerate(fits)}
        keys = repr([source.key for source in self._sources])
        super().__init__(
            key=hashlib.sha256(keys.encode()).hexdigest(),
            sizes=np.array([source.size for source in self._sources], dtype=int),
            dfs=np.array([source.df for source in self._sources]),
            distances=np.array([bound_distance(fit) for fit in fits.values()]),
        )

    def totals_behind(self, rows: Matrix) -> set[Hashable]:
        return {self._sources[block].totals for block, _, _ in self._blocks_of(rows)}

    def near_bound_of(self, rows: Matrix) -> Array:
        is_near = np.zeros(rows.shape[0], dtype=bool)
        if self.is_near_bound:
            for block, used, weights in self._blocks_of(rows):
                is_near[used] |= self._sources[block].near_bound_of(weights)
        return is_near

    def adopt(self, group: int, values: Linearised) -> Linearised:
        """Return one group's values with their errors in the sources that all groups share."""
        block = self._block_of_group[group]
        own = self._sources[block]
        jacobians: dict[ErrorSource, Matrix] = {}
        for source, jacobian in values.jacobians.items():
            width = jacobian.shape[1]
            if source == own:
                jacobians[self] = _shifted(jacobian, self.starts[block], self.starts[-1])
            elif _is_further_error_of(own, source):
                size = width * len(self._sources)
                shared = IndependentErrors((self.key, *source.key[1:]), np.ones(size))  # type: ignore[index]
                sd = np.sqrt(source.variances_of(np.eye(width)))
                jacobians[shared] = _shifted(jacobian @ diagonal(sd), block * width, size)
            else:
                jacobians[source] = jacobian
        return Linearised(values.values, jacobians)

    def _variances_by_block(self, rows: Matrix) -> sparse.csr_array:
        entries: list[Sequence[Array]] = [[np.empty(0), np.arange(0), np.arange(0)]]
        for block, used, weights in self._blocks_of(rows):
            variances = self._sources[block].variances_of(weights)
            entries.append([variances, used, np.full(len(used), block)])
        return _from_entries(entries, (rows.shape[0], len(self._sources)))

    def covariance_of(self, rows: Matrix) -> Matrix:
        entries: list[Sequence[Array]] = [[np.empty(0), np.arange(0), np.arange(0)]]
        for block, used, weights in self._blocks_of(rows):
            covariance = self._sources[block].covariance_of(weights).ravel()
            entries.append([covariance, used.repeat(len(used)), np.tile(used, len(used))])
        return _from_entries(entries, (rows.shape[0], rows.shape[0]))

    def _blocks_of(self, rows: Matrix) -> Iterator[tuple[int, Array, Array]]:
        """Yield each block that is used, the rows that use it, and their weights on it."""
        columns = sparse.csc_array(rows)
        for block, source in enumerate(self._sources):
            entries = columns[:, self.starts[block] : self.starts[block + 1]].tocoo()
            used, row = np.unique(entries.row, return_inverse=True)
            if len(used):
                weights = np.zeros((len(used), source.size))
                weights[row, entries.col] = entries.data
                yield block, used, weights


def _from_entries(entries: list[Sequence[Array]], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix that has these sets of values, rows and columns."""
    values, *positions = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, tuple(positions)), shape=shape)


def _is_further_error_of(fit: ErrorSource, source: ErrorSource) -> bool:
    """Whether a source belongs to one fit, as the extrapolation of its smooths does."""
    key = source.key
    return isinstance(source, IndependentErrors) and isinstance(key, tuple) and key[0] == fit.key


def _shifted(jacobian: Matrix, first_column: int, n_columns: int) -> sparse.csr_array:
    """Return a Jacobian as some of the columns of a wider one."""
    narrow = sparse.csr_array(jacobian)
    shape = (narrow.shape[0], n_columns)
    return sparse.csr_array((narrow.data, narrow.indices + first_column, narrow.indptr), shape)
