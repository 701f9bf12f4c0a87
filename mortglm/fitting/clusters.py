"""Clusters of rows: reading them, and the cluster-robust covariance in one way or two.

Two-way clustering is that of Cameron, Gelbach and Miller (2011). Clusters are an array of each
row's cluster, numbered from 0, which has two columns for two-way clustering.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.samples.sample import Sample

_MAX_WAYS = 2
_NEGLIGIBLE_DERIVATIVE = 1e-9  # as a share of the largest for the same parameter
_NEGLIGIBLE_SINGULAR_VALUE = 1e-9  # as a share of the largest
_NEGLIGIBLE_INFLUENCE = 1e-13  # as a share of the largest: rounding error on a fixed parameter
_ROUNDING_ERROR = 1e-8  # of a variance, as a share of that for independent rows


def cluster_columns(groups: Any) -> list[Any]:
    """Split the user's ``groups`` into one or two columns, each a name or values."""
    is_labelled = isinstance(groups, pd.DataFrame)  # a table of polars or Arrow has no row labels
    groups = to_pandas(groups)
    if isinstance(groups, str | pd.Series):
        return [groups]
    if not pd.api.types.is_list_like(groups) or isinstance(groups, set | dict):
        raise TypeError(
            f"groups takes a column's name, a label for each row, or two of those, not {groups!r}."
        )

    if is_labelled:
        columns = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= _MAX_WAYS:
        columns = list(groups)
    elif np.ndim(groups) == 2:
        columns = list(np.asarray(groups).T)
    else:
        columns = [groups]
    if not 1 <= len(columns) <= _MAX_WAYS:
        raise ValueError(f"groups must have one column or two, not {len(columns)}.")
    return columns


def read_clusters(groups: Any, sample: Sample) -> Array:
    """Return the clusters of the sample's rows, from the user's ``groups``."""
    if groups is None:
        raise ValueError('cov_type="cluster" needs cov_kwds={"groups": ...}.')
    if isinstance(groups, list | tuple) and len(groups) > _MAX_WAYS:
        is_names = all(isinstance(name, str) and sample.has_column(name) for name in groups)
        if is_names:
            raise ValueError(f"groups must have one column or two, not {len(groups)}.")
    ways = [_read_column(column, sample) for column in cluster_columns(groups)]
    return ways[0] if len(ways) == 1 else np.column_stack(ways)


def count_clusters(groups: Array) -> list[int]:
    """Return the number of clusters in each way of clustering."""
    return [int(codes.max()) + 1 for codes in _ways(groups)]


def largest_design_effect(groups: Array, counts: Array | None) -> float:
    """Return the mean size of an observation's cluster, summed over the ways of clustering.

    Perfect correlation within the clusters would multiply a variance by about that much.
    """
    sizes = [np.bincount(codes, counts) for codes in _ways(groups)]
    return float(sum(size @ size / size.sum() for size in sizes))


def one_way_covariance(influence: Array, codes: Array, *, corrected: bool) -> Array:
    """Return ``U'U`` for the sums U within the G clusters, times G / (G - 1) if `corrected`."""
    sums = pd.DataFrame(influence).groupby(codes).sum().to_numpy()
    correction = len(sums) / (len(sums) - 1) if corrected else 1.0
    return correction * sums.T @ sums


class TwoWayCovariance(NamedTuple):
    """The covariance by the first clusters, plus that by the second, less that by both together.

    It is held in the directions in which independent rows would give the identity. So its repair,
    where it is negative, does not depend on the parameters' units, and keeps their constraints.

    Attributes
    ----------
    row_basis : array, rows by directions
        Orthonormal columns, with ``influence = row_basis @ loadings``.
    loadings : array, directions by parameters
    variances : array
        Of the directions, which are uncorrelated. A negative one is replaced by 0.
    n_negative : int
        The number that were replaced.
    """

    row_basis: Array
    loadings: Array
    variances: Array
    n_negative: int

    @classmethod
    def of(cls, influence: Array, groups: Array, *, corrected: bool) -> Self:
        """Compute it from each row's `influence` on the parameters, which must be finite."""
        norms = np.linalg.norm(influence, axis=0)
        is_free = norms > _NEGLIGIBLE_INFLUENCE * norms.max()
        standardised = influence[:, is_free] / norms[is_free]
        basis, singular_values, _ = np.linalg.svd(standardised, full_matrices=False)
        basis = basis[
            :, singular_values > _NEGLIGIBLE_SINGULAR_VALUE * singular_values.max(initial=0)
        ]

        first, second = _ways(groups)
        both = first * (second.max() + 1) + second
        covariance = one_way_covariance(basis, first, corrected=corrected)
        covariance += one_way_covariance(basis, second, corrected=corrected)
        covariance -= one_way_covariance(basis, both, corrected=corrected)

        variances, rotation = np.linalg.eigh(covariance)
        n_negative = int(np.sum(variances < -_ROUNDING_ERROR))
        basis = basis @ rotation
        return cls(basis, basis.T @ influence, np.maximum(variances, 0), n_negative)

    def matrix(self) -> Array:
        """Return the covariance of the parameters."""
        return (self.loadings.T * self.variances) @ self.loadings

    def warnings(self) -> list[msg.WarningRecord]:
        """Warn if the covariance had to be repaired."""
        if self.n_negative == 0:
            return []
        text = (
            f"The two-way clustered variance is negative in {self.n_negative} of "
            f"{len(self.variances)} directions, as happens with few clusters for the parameters. "
            "There it is set to zero, so some combinations of the parameters look exact, and "
            "joint tests are unreliable."
        )
        remedy = "Cluster on each column alone, and take the larger standard error."
        return [msg.WarningRecord(text, kind="negative variance", remedy=remedy)]


def lone_cluster_warnings(
    jacobian: Array, groups: Array, names: list[str]
) -> list[msg.WarningRecord]:
    """Warn of parameters that affect the rates of only one cluster, in either way of clustering."""
    magnitudes = np.abs(jacobian)
    affects_row = pd.DataFrame(magnitudes > _NEGLIGIBLE_DERIVATIVE * magnitudes.max(axis=0))
    is_confined = [affects_row.groupby(codes).any().sum() == 1 for codes in _ways(groups)]
    confined = [names[position] for position in np.flatnonzero(np.any(is_confined, axis=0))]
    if not confined:
        return []
    text = (
        f"Each of {msg.listing(confined, 4)} rests on one cluster alone, so its cluster-robust "
        "standard error is far too small."
    )
    remedy = (
        'Cluster on something that cuts across these parameters, or on cells use scale="X2". '
        "The groups of a random term need no clustering."
    )
    return [msg.WarningRecord(text, kind="lone cluster", remedy=remedy)]


def _ways(groups: Array) -> Array:
    """Return the clusters with a row for each way of clustering."""
    return np.atleast_2d(groups.T)


def _read_column(column: Any, sample: Sample) -> Array:
    """Return each row's cluster, numbered from 0, from a column's name or from labels."""
    if isinstance(column, str):
        labels = sample.column(column, "groups")
    elif np.ndim(column) == 1:
        labels = sample.align(to_pandas(column), "groups")
    else:
        raise ValueError("groups must give one label for each row.")
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(f"groups is missing in {msg.rows(sample.frame.index[codes < 0])}.")
    if len(distinct) < 2:
        raise ValueError("A cluster-robust covariance needs at least two groups.")
    return codes
