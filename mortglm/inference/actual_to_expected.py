"""Ratios of actual to expected deaths, by group, with the exact interval of Garwood (1936)."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special, stats

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import aligned
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole

# The name of a column, or a label for each row.
GroupKey: TypeAlias = str | pd.Series | pd.Categorical | pd.Index | Array
GroupBy: TypeAlias = GroupKey | Sequence[GroupKey] | None


def actual_to_expected_table(
    totals: pd.DataFrame, alpha: float, inflation: float | Array = 1.0, df: float | Array = np.inf
) -> pd.DataFrame:
    """Add to the columns ``actual`` and ``expected`` their ratio, its limits and the p-value of 1.

    Garwood's limits for the mean of a Poisson count A are quantiles of Gamma(A) and Gamma(A + 1).
    Both columns are first divided by `inflation`, the variance of the deaths over their mean.
    If that is an estimate with `df` degrees of freedom, each tail probability is converted between
    the normal distribution and Student's t.
    """
    actual = (totals["actual"] / inflation).to_numpy()
    expected = (totals["expected"] / inflation).to_numpy()
    has_deaths = actual > 0
    shape = np.where(has_deaths, actual, 1.0)  # the gamma functions need a positive one

    is_normal = np.isinf(df)
    tail = np.where(is_normal, alpha / 2, special.ndtr(stats.t.ppf(alpha / 2, df)))
    lower_mean = np.where(has_deaths, special.gammaincinv(shape, tail), 0.0)
    upper_mean = special.gammainccinv(actual + 1, tail)
    upper_tail = np.where(has_deaths, special.gammainc(shape, expected), 1.0)  # P(X >= actual)
    lower_tail = special.gammaincc(actual + 1, expected)  # P(X <= actual)
    smaller_tail = np.minimum(upper_tail, lower_tail)
    # Where the tail underflows, the normal deviate is that of the square roots of the counts.
    deviate = np.where(
        smaller_tail > 0, special.ndtri(smaller_tail), -2 * np.abs(actual**0.5 - expected**0.5)
    )
    smaller_tail = np.where(is_normal, smaller_tail, stats.t.cdf(deviate, df))
    return totals.assign(
        actual=integers_if_whole(totals["actual"]),
        ratio=actual / expected,
        lower=lower_mean / expected,
        upper=upper_mean / expected,
        pvalue=np.minimum(2 * smaller_tail, 1.0),
    )


def group_labels(by: GroupBy, sample: Sample, data: pd.DataFrame | None = None) -> list[pd.Series]:
    """Read ``by=``, and return for each of its keys the labels of the rows of `sample`.

    Pass the `data` that the sample was read from to allow columns that the sample did not keep.
    """
    positions = sample.subset[sample.positions]  # of the sample's rows in the user's data
    frame = sample.frame if data is None else data.iloc[positions]
    if by is None:
        by = []
    keys = by if isinstance(by, list | tuple) else [by]
    if not keys:
        return [pd.Series(["all"] * len(frame))]

    labels = []
    for key in keys:
        if isinstance(key, str):
            labels.append(_labels_from_column(key, frame, sample))
        else:
            labels.append(_labels_from_values(key, frame.index, sample, positions))
    return labels


def _labels_from_column(name: str, frame: pd.DataFrame, sample: Sample) -> pd.Series:
    """Look in `frame`, and then in the user's data, of which the sample keeps only some columns."""
    roles = sample.roles
    for columns in (frame, sample.user_data.frame):
        if columns is not None and name in columns.columns:
            msg.require_columns(columns, name)
            values = columns[name].array
            rows = slice(None) if columns is frame else sample.subset[sample.positions]
            return pd.Series(values[rows], name=name)

    if isinstance(sample, LivesSample):
        if name in ("year", "cohort") and "birth" not in roles:
            raise ValueError(f'The {name} of a life is known only if birth="<column>" is given.')
        if name == "cohort":
            return pd.Series(sample.cohorts(), name=name)
    elif name == "cohort" and "age" in roles and "year" in roles:
        cohorts = frame[roles["year"]] - frame[roles["age"]]
        return pd.Series(cohorts.array, name=name)
    known = frame if sample.user_data.frame is None else sample.user_data.frame
    raise ValueError(
        f"The model kept no column {name!r}. {msg.suggestion(name, known.columns)} For another "
        f"column of your data, pass by=data[{name!r}]."
    )


def _labels_from_values(
    values: GroupKey, index: pd.Index, sample: Sample, positions: Array
) -> pd.Series:
    """Read a label for each row of the user's data, or else for each row of the sample."""
    if np.ndim(values) != 1:
        raise ValueError(f"by takes names of columns, or Series or arrays, not {values!r}.")
    has_other_index = isinstance(values, pd.Series) and not values.index.equals(sample.data_index)
    if has_other_index or len(values) != len(sample.data_index):
        labels = aligned(values, index, "by")
    else:
        labels = aligned(values, sample.data_index, "by")[positions]
    return pd.Series(labels, name=getattr(values, "name", None))
