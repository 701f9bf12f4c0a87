"""The groups of a table of actual and expected deaths: by columns, in bands, and along lives."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.inference.actual_to_expected import GroupBy, group_labels
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE

# The argument ``bands=``: for a column, the width of its bands or the values at which they start.
Bands: TypeAlias = Mapping[str, float | Sequence[float] | Array] | None

_MOST_BANDS = 10_000


class RowGroups(NamedTuple):
    """Rows that each lie in one group: cells, lives, or the pieces of lives."""

    sample: Sample
    rows: Array  # the position of each in the sample that was divided
    keys: list[pd.Series]  # the labels of each
    numbers: Array  # the position of each one's group in a table

    def totals(self, weights: Array, mean: Array) -> pd.DataFrame:
        """Return each group's weighted deaths, and the weighted sum of `mean`."""
        by_row = pd.DataFrame({"actual": self.sample.deaths.response, "expected": mean})
        return by_row.mul(weights, axis=0).groupby(self.keys, observed=True, dropna=False).sum()


def divide_rows(
    sample: Sample, by: GroupBy, bands: Bands = None, data: pd.DataFrame | None = None
) -> RowGroups:
    """Group the rows. A life is cut wherever it passes into another group."""
    if not isinstance(bands, Mapping | None):
        raise TypeError('bands takes a dict by column, such as {"age": [60, 70, 80], "year": 5}.')
    bands = bands or {}
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    names = [key for key in keys if isinstance(key, str)]
    keys += [name for name in bands if name not in names]

    divided = sample
    rows = np.arange(len(sample))
    running: dict[str, pd.Series] = {}
    if isinstance(sample, LivesSample):
        clocks = [name for name in sample.clocks if name in names or name in bands]
        if clocks:
            divided, rows, running = _along_lives(sample, clocks, bands)

    labels = []
    for key in keys:
        name = key if isinstance(key, str) else None
        if name is not None and name in running:
            labels.append(running[name])
            continue
        (values,) = group_labels([key], sample, data)
        if name is not None and name in bands:
            values = _bands_of_column(values, bands[name], sample)
        labels.append(values.take(rows).reset_index(drop=True))
    labels = labels or group_labels(None, divided)
    numbers = labels[0].groupby(labels, observed=True, dropna=False).ngroup().to_numpy()
    return RowGroups(divided, rows, labels, numbers)


def _along_lives(
    lives: LivesSample, clocks: list[str], bands: Mapping[str, float | Sequence[float] | Array]
) -> tuple[LivesSample, Array, dict[str, pd.Series]]:
    """Return the pieces of the lives, the life of each, and its label by each clock."""
    spans = lives.spans(np.arange(len(lives)))
    entries_and_exits = np.array([spans.start, spans.stop])
    starts = {}
    for clock in clocks:
        intercept, slope = lives.line(clock)
        times = intercept + slope * entries_and_exits
        starts[clock] = _band_starts(clock, bands.get(clock, 1), times)
        spans = spans.cut(starts[clock], intercept, slope)

    labels = {}
    for clock in clocks:
        intercept, slope = (values[spans.life] for values in lives.line(clock))
        middles = intercept + slope * (spans.start + spans.stop) / 2
        if clock in bands:
            labels[clock] = _band_labels(clock, middles, starts[clock])
        else:
            labels[clock] = pd.Series(np.floor(middles).astype(int), name=clock)
    return lives.pieces(spans), spans.life, labels


def _bands_of_column(
    column: pd.Series, bands: float | Sequence[float] | Array, sample: Sample
) -> pd.Series:
    """Return the band of each row. A cell's ages and years must all lie in one."""
    name = str(column.name)
    if column.dtype.kind not in "iuf":
        raise ValueError(f"Column {name!r} holds no numbers, so it has no bands. Name it in by.")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    starts = _band_starts(name, bands, values)
    labels = _band_labels(name, values, starts)

    lengths = None
    if sample.has_one_rate_per_row and name == sample.roles.get("age"):
        lengths = sample.deaths.width
    elif sample.has_one_rate_per_row and name == sample.roles.get("year"):
        lengths = np.asarray(sample.frame.get("year_width", 1), dtype=float)
    if lengths is not None:
        edges = starts if np.ndim(bands) > 0 else starts[:-1]  # the last band ends with the data
        first = np.searchsorted(edges, values + AGE_TOLERANCE)
        is_split = np.searchsorted(edges, values + lengths - AGE_TOLERANCE) > first
        if is_split.any():
            raise ValueError(
                f"A band of {name!r} starts inside {msg.rows(sample.frame.index[is_split])}. "
                "Start each band where a row starts."
            )
        is_beyond = values + lengths > starts[-1] + AGE_TOLERANCE
        if np.ndim(bands) == 0 and is_beyond.any():
            labels = _band_labels(name, values, edges)
    return labels


def _band_starts(name: str, bands: float | Sequence[float] | Array, values: Array) -> Array:
    """Return the starts that are listed, or the multiples of a width that enclose the `values`."""
    problem = f"bands[{name!r}] must be a width, or the rising values at which bands start"
    try:
        starts = np.asarray(bands, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{problem}, not {bands!r}.") from None
    if starts.ndim == 0 and 0 < starts < np.inf:
        finite = values[np.isfinite(values)]
        first = np.floor(finite.min() / starts)
        last = np.floor(finite.max() / starts + AGE_TOLERANCE) + 1
        if last - first > _MOST_BANDS:
            raise ValueError(f"bands[{name!r}] makes over {_MOST_BANDS:,} bands. Widen them.")
        return (starts * np.arange(first, last + 1)).round(10)
    if starts.ndim != 1 or not np.isfinite(starts).any() or not (np.diff(starts) > 0).all():
        raise ValueError(f"{problem}, not {bands!r}.")
    return starts[np.isfinite(starts)]


def _band_labels(name: str, values: Array, starts: Array) -> pd.Series:
    """Label values by intervals that are closed on the left. The outer two are unbounded."""
    intervals = pd.IntervalIndex.from_breaks([-np.inf, *starts, np.inf], closed="left")
    codes = np.where(np.isnan(values), -1, np.searchsorted(starts, values, side="right"))
    return pd.Series(pd.Categorical.from_codes(codes, intervals, ordered=True), name=name)
