"""The populations of a converging trend: their scenarios, and the correlation of their errors."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projectors import for_each_population
from mortglm.samples.population_labels import names_sexes
from mortglm.samples.sample import Sample
from mortglm.tables.pairing import Labels, labels_of_each, position_of
from mortglm.trend.scenarios import LongTerm, ScenarioMixture

# The user's correlation=.
Correlation: TypeAlias = float | Mapping[str, float] | pd.DataFrame | ArrayLike

# About that of the two sexes' forecast errors in the same country.
CORRELATION_OF_SEXES = 0.7
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class TrendPopulations:
    """A mixture of scenarios for each population, which is estimated from its rows alone.

    Attributes
    ----------
    labels : Index or None
        The populations; None if the user has given no ``population=``.
    mixtures : list of ScenarioMixture
    correlation : float or array
        That of any two populations' errors, or a matrix in the order of the `labels`.
    """

    labels: pd.Index | None
    mixtures: list[ScenarioMixture]
    correlation: float | Array

    @classmethod
    def of(
        cls,
        sample: Sample,
        columns: list[str],
        long_term: LongTerm,
        correlation: Correlation | None,
    ) -> Self:
        """Estimate the trend of each population that the `columns` tell apart."""
        if not columns:
            if correlation is not None:
                raise ValueError("correlation is between populations: give population= too.")
            return cls(None, [ScenarioMixture.of(sample, long_term)], 1.0)

        labels = sample.frame[columns].drop_duplicates().set_index(columns).sort_index().index
        positions = _positions(labels, sample.frame)
        populations = labels_of_each(labels, {})

        def estimate(position: int) -> ScenarioMixture:
            own_long_term = _long_term_of(populations[position], long_term)
            return ScenarioMixture.of(_only(sample, positions == position), own_long_term)

        checked = _read_correlation(correlation, labels)
        return cls(labels, for_each_population(labels, estimate), checked)

    @property
    def columns(self) -> list[str]:
        """The columns that tell the populations apart."""
        return [] if self.labels is None else [str(name) for name in self.labels.names]

    def positions(self, frame: pd.DataFrame) -> Array:
        """Return the position of each row's population."""
        if self.labels is None:
            return np.zeros(len(frame), dtype=int)
        return _positions(self.labels, frame)

    def rows_of(self, sample: Sample, position: int) -> Sample:
        """Return one population's part of the sample."""
        return _only(sample, self.positions(sample.frame) == position)


def is_by_population(long_term: LongTerm, columns: Collection[str]) -> bool:
    """Whether ``long_term=`` is labelled by the populations of these columns, and not just ages."""
    if not columns or not isinstance(long_term, pd.Series | pd.DataFrame | Mapping):
        return False
    labels = _as_series(long_term).index
    if labels.nlevels > 1 or labels.name in columns:
        return True
    return len(labels) > 0 and bool(pd.to_numeric(labels, errors="coerce").isna().all())


def _long_term_of(population: Labels, long_term: LongTerm) -> LongTerm:
    """Return one population's part of ``long_term=``."""
    if not is_by_population(long_term, population):
        return long_term
    series = _as_series(long_term)
    if "age" not in series.index.names:
        return series.iloc[position_of(population, series.index, "long_term", is_strict=True)]
    labels = series.index.droplevel("age")
    distinct = labels.unique()
    position = position_of(population, distinct, "long_term", is_strict=True)
    own = series[distinct.get_indexer(labels) == position]
    return own.set_axis(own.index.get_level_values("age"))


def _as_series(long_term: LongTerm) -> pd.Series:
    """Return labelled rates as a Series. A frame is of ages by populations."""
    if isinstance(long_term, pd.DataFrame):
        return pd.Series(long_term.rename_axis("age").unstack())
    return pd.Series(long_term)


def _only(sample: Sample, is_member: Array) -> Sample:
    return sample.leave_out(~is_member, "they are of other populations")


def _positions(labels: pd.Index, frame: pd.DataFrame) -> Array:
    columns = list(labels.names)
    members = frame[columns].set_index(columns).index
    positions = labels.get_indexer(members)
    is_unknown = positions < 0
    if is_unknown.any():
        raise ValueError(
            f"The fit has no population {msg.listing(members[is_unknown].unique())}, as in "
            f"{msg.rows(frame.index[is_unknown])}. By {msg.listing(columns)} it has "
            f"{msg.listing(labels)}."
        )
    return positions


def _read_correlation(correlation: Correlation | None, labels: pd.Index) -> float | Array:
    """Check the user's ``correlation=``; return a number, or a matrix in the order of `labels`."""
    if correlation is None:
        return _default_correlation(labels)
    if isinstance(correlation, Real) and not isinstance(correlation, bool):
        lowest = -1 / max(len(labels) - 1, 1)
        if not lowest <= float(correlation) <= 1:
            raise ValueError(
                f"The correlation of {len(labels)} populations must lie between {lowest:.3g} and "
                f"1, not {correlation}."
            )
        return float(correlation)

    if isinstance(correlation, Mapping):
        correlation = _by_columns(correlation, labels)
    if isinstance(correlation, pd.DataFrame):
        correlation = _in_order(correlation, labels)
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(
            "correlation must be a number, a dict by column, or a matrix with a row and a column "
            f"for each of {msg.listing(labels)}."
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("correlation must be symmetric, with 1 on its diagonal and no NaN.")
    if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise ValueError(
            "No errors can have these correlations: the matrix has a negative eigenvalue. "
            "statsmodels' corr_nearest gives the nearest one that is possible."
        )
    return matrix


def _default_correlation(labels: pd.Index) -> float:
    levels = labels.to_frame(index=False)
    varying = [name for name in levels if levels[name].nunique() > 1]
    others = [name for name in varying if not names_sexes(name, levels[name].unique())]
    if others:
        raise ValueError(
            f"The populations differ in {msg.listing(map(repr, others))}, so give correlation=: "
            "that of their forecast errors, as a number, a dict by column or a frame by "
            f"population. It has been about {CORRELATION_OF_SEXES} between the sexes of a country, "
            "and 0.15 between countries."
        )
    return CORRELATION_OF_SEXES


def _by_columns(correlations: Mapping[str, float], labels: pd.Index) -> Array:
    """Return for each pair the product of the correlations of the columns in which it differs."""
    if set(correlations) != set(labels.names):
        raise ValueError(
            f"correlation must have a number for each of {msg.listing(map(repr, labels.names))}, "
            f"but has {msg.listing(map(repr, correlations)) or 'none'}."
        )
    matrix = np.ones((len(labels), len(labels)))
    for name, value in correlations.items():
        codes, _ = labels.get_level_values(name).factorize()
        differs = codes[:, None] != codes
        matrix[differs] *= msg.require_number(f"correlation[{name!r}]", value)
    return matrix


def _in_order(correlation: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return the rows and columns of these populations."""
    for number, axis in enumerate(correlation.axes):
        if axis.nlevels > 1 and set(axis.names) == set(labels.names):
            correlation = correlation.set_axis(axis.reorder_levels(labels.names), axis=number)
    for axis in correlation.axes:
        missing = [label for label in labels if label not in axis.tolist()]
        if missing or axis.has_duplicates:
            fault = f"lacks {msg.listing(missing)}" if missing else "repeats a label"
            raise ValueError(
                f"correlation {fault}. Label its rows and its columns by "
                f"{msg.listing(labels.names)}."
            )
    return correlation.loc[list(labels), list(labels)]
