"""From tables of ages by years to a long frame."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.io.labels import intervals, parse_age, parse_year
from mortglm.samples.columns import aligned, unmasked
from mortglm.schedules.ages import whole_if_possible
from mortglm.tables.grid import is_numbered
from mortglm.tables.plausibility import not_from_birth


def long_frame(tables: dict[str, Any], ages: Any, years: Any) -> pd.DataFrame:
    """Stack tables of ages by years. Labelled ones are matched to the first by their labels."""
    tables = {name: _by_age(table) for name, table in tables.items()}
    first = next(iter(tables.values()))
    if np.ndim(first) != 2:
        raise ValueError("from_matrices takes tables with a row per age and a column per year.")
    labelled = isinstance(first, pd.DataFrame)
    if not labelled and (ages is None or years is None):
        raise ValueError("Pass ages= and years=, or DataFrames labelled by age and year.")
    own_ages, own_years = ages is None, years is None
    down = first.index if own_ages else pd.Index(to_pandas(ages))
    across = first.columns if own_years else pd.Index(to_pandas(years))
    if all(map(_is_year, down)) and not any(map(_is_year, across)):
        raise ValueError("The rows are years and the columns ages. Transpose the tables.")
    (ages, widths), (years, periods) = _read(down, "ages"), _read(across, "years")

    columns = {"year": np.tile(years, len(ages)), "age": np.repeat(ages, len(years))}
    if widths is not None:
        columns["width"] = np.repeat(widths, len(years))
    if periods is not None and np.ptp(periods) == 0:
        columns["year_width"] = np.tile(periods, len(ages))
    for name, table in tables.items():
        if labelled and isinstance(table, pd.DataFrame):
            odd = [*first.index.symmetric_difference(table.index, sort=False)]
            odd += [*first.columns.symmetric_difference(table.columns, sort=False)]
            if odd:
                raise ValueError(
                    f"{name} has other ages or years than the rest: {msg.listing(odd)}."
                )
            table = table.loc[first.index, first.columns]
        if np.shape(table) != (len(ages), len(years)):
            raise ValueError(
                f"{name} has shape {np.shape(table)}, but there are {len(ages)} ages, which go "
                f"down the rows, and {len(years)} years."
            )
        values = unmasked(table).ravel()
        columns[name] = (
            np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
        )
    frame = pd.DataFrame(columns, pd.MultiIndex.from_product([ages, years]))
    if own_ages and is_numbered(down) and not_from_birth(_rates(frame).reshape(len(ages), -1).T):
        _warn_of_numbering("ages", "row", len(ages))
    if own_years and is_numbered(across):
        _warn_of_numbering("years", "column", len(years))
    return frame


def spread(values: Any, frame: pd.DataFrame, axis: int, name: str) -> Any:
    """Give each row of `long_frame` the value for its age (axis 0) or year (axis 1)."""
    labels = frame.index.get_level_values(axis)
    distinct = labels.unique()
    return np.asarray(aligned(values, distinct, name))[distinct.get_indexer(labels)]


def _by_age(table: Any) -> Any:
    """Index a frame by its column of ages, which a file or a polars frame gives it."""
    table = to_pandas(table)
    names = [name for name in getattr(table, "columns", ()) if str(name).lower() == "age"]
    return table.set_index(names[0]) if names else table


def _is_year(label: Any) -> bool:
    span = parse_year(str(label))
    return span is not None and span.start > 1000


def _read(labels: pd.Index, name: str) -> tuple[Array, Array | None]:
    """Return where each age group or period starts and, if the labels say so, its width."""
    starts, widths = pd.to_numeric(labels.astype(object), errors="coerce"), None
    if starts.hasnans:
        spans = [(parse_age if name == "ages" else parse_year)(str(label)) for label in labels]
        found = intervals(span for span in spans if span is not None)
        pairs = [(np.nan, np.nan) if span is None else found[span] for span in spans]
        starts, widths = np.array(pairs, dtype=float).T
        starts = pd.Index(starts)
    if starts.hasnans or starts.has_duplicates:
        odd = labels[starts.isna() | starts.duplicated()]
        such = '"1-4" or "85+"' if name == "ages" else '"1990-1994"'
        raise ValueError(
            f"The {name} must be distinct numbers, or labels such as {such}, but include "
            f"{msg.listing(odd)}."
        )
    if widths is None:
        return starts.to_numpy(), None
    order = np.argsort(starts.to_numpy())
    steps = np.diff(starts.to_numpy()[order])
    if all(span.kind == "bare" or np.isinf(width) for span, (_, width) in found.items()):
        # In "0", "1", "5", ..., "85+", each number starts a group that runs to the next.
        widths[order[:-1]] = np.where(np.isinf(widths[order[:-1]]), np.inf, steps)
    if (overlap := widths[order[:-1]] > steps).any():
        raise ValueError(
            f"The {name} {msg.listing(labels[order[:-1][overlap]])} overlap those that follow. "
            "Keep either the sums or their parts."
        )
    return whole_if_possible(starts.to_numpy()), widths


def _rates(frame: pd.DataFrame) -> Array:
    """Return the rates, roughly: text is refused later, in better words."""
    values = pd.to_numeric(frame["rate" if "rate" in frame else "deaths"], errors="coerce")
    return (values / pd.to_numeric(frame.get("exposure", 1.0), errors="coerce")).to_numpy()


def _warn_of_numbering(name: str, axis: str, count: int) -> None:
    msg.warn(
        f"The {name} are taken to be 0 to {count - 1}, but these look like the {axis} numbers that "
        f"pandas gives by default. Pass {name}=, which may be range({count}) to confirm them."
    )
