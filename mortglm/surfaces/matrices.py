"""Building a model from tables of ages by years, which are stacked into a long frame."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.base.formula_model import FormulaModel
from mortglm.io.labels import intervals, parse_age, parse_year
from mortglm.samples.columns import aligned, unmasked
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.grid import is_default_index
from mortglm.tables.plausibility import seems_not_from_birth

Matrix: TypeAlias = pd.DataFrame | ArrayLike


class MatrixModel(FormulaModel):
    """A model over ages and years, which can be built from matrices as well as from a formula."""

    @classmethod
    def from_matrices(
        cls,
        deaths: pd.DataFrame | ArrayLike,
        exposure: pd.DataFrame | ArrayLike | None = None,
        ages: ArrayLike | None = None,
        years: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from tables with a row per age and a column per year.

        Parameters
        ----------
        deaths : DataFrame or array_like
            Deaths, or rates if there is no `exposure`. NaN marks a missing cell. Labels may be
            text, such as "1-4", "85+" and "1990-1994", and the ages may be a column ``age``.
        exposure : DataFrame or array_like, optional
            DataFrames are matched by their labels.
        ages, years : array_like, optional
            The labels, for plain arrays or in the place of the tables' own.
        **options
            The keywords of the class; `weights` and `offset` are tables too. `width` has one
            value per age, and by default is what labels of text imply.
        """
        has_counts = exposure is not None or options.get("offset") is not None
        response = "deaths" if has_counts else "rate"
        tables = {response: deaths, "exposure": exposure, "weights": options.pop("weights", None)}
        if np.ndim(options.get("offset", 0)) > 0:
            tables["offset"] = options.pop("offset")
        given_tables = {name: table for name, table in tables.items() if table is not None}
        frame = _long_frame(given_tables, ages, years)

        # Each table is now a column. Linear-Link's `expectancy` has one value per year.
        options |= {name: name for name in given_tables if name != response}
        for name, axis in (("width", "age"), ("expectancy", "year")):
            if options.get(name) is not None:
                options[name] = _values_by_row(options[name], frame, axis, name)
        options.setdefault("eval_env", 1)  # the caller of this method
        return cls.from_formula(f"{response} ~ 1", frame, **({"missing": "drop"} | options))


class _Intervals(NamedTuple):
    """The age groups or the periods that a table's labels stand for."""

    starts: Array
    widths: Array | None  # None if the labels are numbers, which do not say


def _long_frame(
    tables: Mapping[str, Matrix], ages: ArrayLike | None, years: ArrayLike | None
) -> pd.DataFrame:
    """Return a frame with a row for each age and year, and a column for each table.

    DataFrames are matched to the first table by their labels.
    """
    tables = {name: _indexed_by_age(table) for name, table in tables.items()}
    first_table = next(iter(tables.values()))
    age_labels, year_labels = _labels(first_table, ages, years)
    age_groups = _parse_labels(age_labels, "ages")
    periods = _parse_labels(year_labels, "years")
    n_ages = len(age_labels)
    n_years = len(year_labels)

    columns = {
        "year": np.tile(periods.starts, n_ages),
        "age": np.repeat(age_groups.starts, n_years),
    }
    if age_groups.widths is not None:
        columns["width"] = np.repeat(age_groups.widths, n_years)
    if periods.widths is not None and np.ptp(periods.widths) == 0:
        columns["year_width"] = np.tile(periods.widths, n_ages)
    for name, table in tables.items():
        if isinstance(first_table, pd.DataFrame) and isinstance(table, pd.DataFrame):
            table = _match_labels(name, table, first_table)
        columns[name] = _flatten(name, table, n_ages, n_years)
    index = pd.MultiIndex.from_product([age_groups.starts, periods.starts])
    frame = pd.DataFrame(columns, index=index)

    # Labels 0, 1, 2, ... may be pandas' default. As ages they suit rates that start at birth.
    if ages is None and is_default_index(age_labels):
        rates_by_year = _approximate_rates(frame).reshape(n_ages, -1).T
        if seems_not_from_birth(rates_by_year):
            _warn_of_default_labels("ages", "row", n_ages)
    if years is None and is_default_index(year_labels):
        _warn_of_default_labels("years", "column", n_years)
    return frame


def _values_by_row(values: ArrayLike, frame: pd.DataFrame, axis: str, name: str) -> Array:
    """Give each row of a `long_frame` the value for its "age" or its "year"."""
    labels = frame.index.get_level_values(0 if axis == "age" else 1)
    distinct_labels = labels.unique()
    by_label = np.asarray(aligned(values, distinct_labels, name))
    return by_label[distinct_labels.get_indexer(labels)]


def _indexed_by_age(table: Matrix) -> Matrix:
    """Index a frame by its column of ages, which a file or a polars frame gives it."""
    converted = to_pandas(table)
    for name in getattr(converted, "columns", ()):
        if str(name).lower() == "age":
            msg.require_columns(converted, name)
            return converted.set_index(name)
    return converted


def _labels(
    table: Matrix, ages: ArrayLike | None, years: ArrayLike | None
) -> tuple[pd.Index, pd.Index]:
    """Return the labels of the rows and of the columns: the user's, or else the table's own."""
    if np.ndim(table) != 2:
        raise ValueError("from_matrices takes tables with a row per age and a column per year.")
    if isinstance(table, pd.DataFrame):
        age_labels = table.index if ages is None else pd.Index(to_pandas(ages))
        year_labels = table.columns if years is None else pd.Index(to_pandas(years))
    elif ages is None or years is None:
        raise ValueError("Pass ages= and years=, or DataFrames labelled by age and year.")
    else:
        age_labels = pd.Index(to_pandas(ages))
        year_labels = pd.Index(to_pandas(years))

    if all(map(_is_year, age_labels)) and not any(map(_is_year, year_labels)):
        raise ValueError("The rows are years and the columns ages. Transpose the tables.")
    return age_labels, year_labels


def _is_year(label: Hashable) -> bool:
    span = parse_year(str(label))
    return span is not None and span.start > 1000


def _parse_labels(labels: pd.Index, name: Literal["ages", "years"]) -> _Intervals:
    numbers = pd.to_numeric(labels.astype(object), errors="coerce")
    if numbers.hasnans:
        return _parse_text_labels(labels, name)
    _require_distinct_starts(numbers, labels, name)
    return _Intervals(numbers.to_numpy(), None)


def _parse_text_labels(labels: pd.Index, name: Literal["ages", "years"]) -> _Intervals:
    """Read labels such as "1-4", "85+" and "1990-1994"."""
    parse = parse_age if name == "ages" else parse_year
    spans = [parse(str(label)) for label in labels]
    interval_by_span = intervals(span for span in spans if span is not None)
    pairs = [(np.nan, np.nan) if span is None else interval_by_span[span] for span in spans]
    starts, widths = np.array(pairs, dtype=float).T
    _require_distinct_starts(pd.Index(starts), labels, name)

    order = np.argsort(starts)
    all_but_last = order[:-1]
    steps = np.diff(starts[order])
    has_no_ranges = all(
        span.kind == "bare" or np.isinf(width) for span, (_, width) in interval_by_span.items()
    )
    if has_no_ranges:
        # In "0", "1", "5", ..., "85+", each number starts a group that runs to the next.
        widths[all_but_last] = np.where(np.isinf(widths[all_but_last]), np.inf, steps)

    overlaps_next = widths[all_but_last] > steps
    if overlaps_next.any():
        raise ValueError(
            f"The {name} {msg.listing(labels[all_but_last[overlaps_next]])} overlap those that "
            "follow. Keep either the sums or their parts."
        )
    return _Intervals(integers_if_whole(starts), widths)


def _require_distinct_starts(starts: pd.Index, labels: pd.Index, name: str) -> None:
    if starts.hasnans or starts.has_duplicates:
        invalid_labels = labels[starts.isna() | starts.duplicated()]
        examples = '"1-4" or "85+"' if name == "ages" else '"1990-1994"'
        raise ValueError(
            f"The {name} must be distinct numbers, or labels such as {examples}, but include "
            f"{msg.listing(invalid_labels)}."
        )


def _match_labels(name: str, table: pd.DataFrame, first_table: pd.DataFrame) -> pd.DataFrame:
    """Put a table's rows and columns in the order of the first table's."""
    unmatched = [
        *first_table.index.symmetric_difference(table.index, sort=False),
        *first_table.columns.symmetric_difference(table.columns, sort=False),
    ]
    if unmatched:
        raise ValueError(f"{name} has other ages or years than the rest: {msg.listing(unmatched)}.")
    return table.loc[first_table.index, first_table.columns]


def _flatten(name: str, table: Matrix, n_ages: int, n_years: int) -> Array:
    """Return a table's values, age after age, with NaN for every kind of missing value."""
    if np.shape(table) != (n_ages, n_years):
        raise ValueError(
            f"{name} has shape {np.shape(table)}, but there are {n_ages} ages, which go "
            f"down the rows, and {n_years} years."
        )
    values = unmasked(table).ravel()
    if values.dtype == object:
        return np.where(pd.isna(values), np.nan, values)
    return values


def _approximate_rates(frame: pd.DataFrame) -> Array:
    """Return each row's rate. Text gives NaN here, and is refused later with a better message."""
    response = pd.to_numeric(frame["rate" if "rate" in frame else "deaths"], errors="coerce")
    exposure = pd.to_numeric(frame.get("exposure", 1.0), errors="coerce")
    return (response / exposure).to_numpy()


def _warn_of_default_labels(name: str, axis: str, count: int) -> None:
    msg.warn(
        f"The {name} are taken to be 0 to {count - 1}, but these look like the {axis} numbers that "
        f"pandas gives by default. Pass {name}=, which may be range({count}) to confirm them."
    )
