"""The ratio of actual to expected deaths, and the groups that it is taken over."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import aligned
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible


def ratio_table(totals: pd.DataFrame, alpha: float, inflation: Any = 1.0) -> pd.DataFrame:
    """Add to ``actual`` and ``expected`` their ratio, its exact limits and the p-value of 1.

    The limits are Garwood's, for Poisson deaths in lumps of `inflation`, their variance over mean.
    """
    actual, expected = ((totals[name] / inflation).to_numpy() for name in ("actual", "expected"))
    some = actual > 0
    count = np.where(some, actual, 1.0)
    at_least = np.where(some, special.gammainc(count, expected), 1.0)
    at_most = special.gammaincc(actual + 1, expected)
    return totals.assign(
        actual=whole_if_possible(totals["actual"]),
        ratio=actual / expected,
        lower=some * special.gammaincinv(count, alpha / 2) / expected,
        upper=special.gammainccinv(actual + 1, alpha / 2) / expected,
        pvalue=np.minimum(2 * np.minimum(at_least, at_most), 1.0),
    )


def groupings(by: Any, sample: Sample, data: pd.DataFrame | None = None) -> list[pd.Series]:
    """Read ``by=`` for the rows of `sample`. The `data` that it was read from has more columns."""
    positions = sample.subset[sample.positions]
    frame = sample.frame if data is None else data.iloc[positions]
    keys = [] if by is None else by if isinstance(by, list | tuple) else [by]
    labels = [_labels(key, frame, sample, positions) for key in keys]
    return labels or [pd.Series(["all"] * len(frame))]


def _labels(key: Any, frame: pd.DataFrame, sample: Sample, positions: Array) -> pd.Series:
    roles = sample.roles
    if isinstance(key, str) and key in ("age", "year") and key in roles:  # a life has many
        sample.require_cells(f"by={key!r}")
    if not isinstance(key, str):
        if np.ndim(key) != 1:
            raise ValueError(f"by takes names of columns, or Series or arrays, not {key!r}.")
        labelled = isinstance(key, pd.Series) and not key.index.equals(sample.data_index)
        if labelled or len(key) != len(sample.data_index):
            values = aligned(key, frame.index, "by")
        else:
            values = aligned(key, sample.data_index, "by")[positions]
        return pd.Series(values, name=getattr(key, "name", None))
    if key == "cohort" and key not in frame.columns and roles.keys() >= {"age", "year"}:
        return pd.Series((frame[roles["year"]] - frame[roles["age"]]).array, name=key)
    if key not in frame.columns:
        raise ValueError(
            f"The model kept no column {key!r}. {msg.suggestion(key, frame.columns)} For another "
            f"column of your data, pass by=data[{key!r}]."
        )
    return pd.Series(frame[key].array, name=key)
