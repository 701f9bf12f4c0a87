"""Telling what a user means by ``standard=``."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.simulation import Simulation
from mortglm.tables import LifeTable
from mortglm.tables.grid import is_numbered
from mortglm.tables.plausibility import not_from_birth
from mortglm.tables.table import without_sampling

_NAMES = {"probability": r"q|n?qx|prob|probability", "rate": r"m|n?mx|mu|rates?|hazard"}


def as_table(
    standard: Any, data: pd.DataFrame, age: Any, year: Any
) -> LifeTable | pd.Series | pd.DataFrame | None:
    """Return a life table or a copy of values by age, or None if there is a value for each row.

    `age` and `year` are the model's keywords of those names.
    """
    if isinstance(standard, LifeTable):
        return without_sampling(standard)
    if isinstance(standard, Simulation) or hasattr(type(standard), "forecast"):
        raise ValueError(
            f"standard takes one set of rates, not {standard!r}. Pass a fit's forecast(steps), "
            "which holds its fitted years too, or a life table."
        )
    if isinstance(standard, Forecast):
        standard = standard.to_frame()
    elif isinstance(standard, dict):
        standard = pd.Series(standard).rename_axis("age")
    if not isinstance(standard, pd.Series | pd.DataFrame):
        return None
    usual = {name: role for name, role in [(age, "age"), (year, "year")] if isinstance(name, str)}
    if isinstance(standard, pd.DataFrame):
        if _is_long(standard, age):
            return LifeTable.from_frame(standard.rename(columns=usual))
        standard = standard.rename_axis(columns=[usual.get(n, n) for n in standard.columns.names])
    standard = standard.rename_axis([usual.get(name, name) for name in standard.index.names])
    if isinstance(standard, pd.Series):
        ages = data.get(age) if isinstance(age, str) else age
        if _is_by_row(standard, data, ages):
            return None
        if standard.index.nlevels > 1:
            return _unstacked(standard)
    values = pd.DataFrame(standard).select_dtypes("number").astype(float)
    if is_numbered(standard.index) and not_from_birth(values.to_numpy().T):
        msg.warn(
            f"The standard's ages are taken to be 0 to {len(standard) - 1}, but these look like "
            "the row numbers that pandas gives by default. Index it by age, as set_index does, or "
            'confirm them with standard.rename_axis("age").'
        )
    return standard.rename_axis("age").copy()


def named_column(standard: Any, age: Any, kind: str) -> tuple[pd.Series, str] | None:
    """Return the column of a frame by age whose name says what it holds, and that kind.

    Of rates and probabilities, it is the one of this `kind` if the frame has both.
    """
    if not isinstance(standard, pd.DataFrame) or _is_long(standard, age):
        return None
    for own in sorted(_NAMES, key=lambda other: other != kind):
        names = [name for name in standard.columns if re.fullmatch(_NAMES[own], str(name).lower())]
        if len(names) > 1:
            raise ValueError(f"The standard has the columns {msg.listing(names)}. Select one.")
        if names:
            return standard[names[0]], own
    return None


def check_name(standard: Any, age: Any, kind: str) -> None:
    """Warn if the name of a column or Series contradicts the way that it will be read."""
    names = [standard.name if isinstance(standard, pd.Series) else standard]
    if isinstance(standard, pd.DataFrame) and not _is_long(standard, age):
        names = [part for name in standard.columns for part in np.ravel(np.array(name, object))]
    other = "rate" if kind == "probability" else "probability"
    for name in (name for name in names if isinstance(name, str)):
        if any(re.fullmatch(_NAMES[other], word) for word in re.split(r"[\W_]+", name.lower())):
            msg.warn(
                f"The standard is named {name!r}, but this family reads each value as a {kind}. "
                f'Pass standard_kind="{other}" if that is what it holds, or "{kind}" to confirm.'
            )
            return


def _is_long(standard: pd.DataFrame, age: Any) -> bool:
    return bool({"age", age if isinstance(age, str) else "age"} & set(standard.columns))


def _is_by_row(values: pd.Series, data: pd.DataFrame, ages: Any) -> bool:
    index = values.index
    if "age" in index.names:
        return index.equals(data.index) and (ages is None or index.has_duplicates)
    if ages is None:
        return True
    if values.name in data.columns and (index.is_unique or index.equals(data.index)):
        own = values if index.equals(data.index) else values.reindex(data.index)
        if own.equals(data[values.name]) and not np.array_equal(ages, data.index):
            return True
    same = index.equals(data.index)
    covers_rows = same or (index.is_unique and data.index.isin(index).all())
    if not covers_rows or np.array_equal(ages, data.index):
        return False
    if not same and not (index.dtype.kind in "iuf" and index.max() <= msg.LONGEST_LIFE):
        return not set(index.names) & set(data.columns)
    covers_ages = index.nlevels == 1 and np.isin(ages, index).all()
    if covers_ages and (same or _fits_rows_better(values, data.index, np.asarray(ages))):
        raise ValueError(
            "The labels of standard could be ages or the data's rows. For ages pass "
            'standard.rename_axis("age"); for rows make it a column and pass its name.'
        )
    # Labels that could be ages are taken as such, so that any age they lack is an error.
    return same


def _fits_rows_better(values: pd.Series, labels: pd.Index, ages: Any) -> bool:
    """Tell whether the values follow the rows' ages more closely when read by row than by age."""
    by_row = pd.DataFrame({"age": ages, "value": values.reindex(labels).to_numpy()}).dropna()
    if by_row["age"].duplicated().any() and (by_row.groupby("age")["value"].nunique() == 1).all():
        return True
    by_age = by_row.assign(value=values.reindex(by_row["age"]).to_numpy())
    row_rank, age_rank = (x.corr("spearman").iloc[0, 1] for x in (by_row, by_age))
    return bool(row_rank > age_rank + 1e-9)


def _unstacked(values: pd.Series) -> pd.DataFrame:
    names = list(values.index.names)
    if "age" not in names or None in names:
        raise ValueError(
            "The levels of the standard's index need names: 'age', and the columns of the data "
            f"that the others match, such as 'year'. They are {names}."
        )
    if (repeated := values.index.duplicated()).any():
        raise ValueError(f"The standard repeats {msg.listing(values.index[repeated].unique())}.")
    return values.unstack([name for name in names if name != "age"])
