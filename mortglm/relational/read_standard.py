"""Reading the user's ``standard=``: a table by age, or a value for each row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import require_no_times
from mortglm._typing import Array
from mortglm.base.access import is_model_class
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.simulation import Simulation
from mortglm.groups.fit import GroupedResults
from mortglm.relational.fitted_standard import (
    ServedRows,
    standard_of_fit,
    standard_of_forecast,
    standard_of_simulation,
)
from mortglm.relational.long_standard import standard_of_frame
from mortglm.relational.standard import Standard
from mortglm.tables import LifeTable
from mortglm.tables.age_basis import basis_of, with_basis
from mortglm.tables.grid import is_default_index
from mortglm.tables.long_frame import to_floats
from mortglm.tables.plausibility import seems_not_from_birth

# The names of columns that hold each kind of value.
_NAMES = {"probability": r"q|n?qx|prob|probability", "rate": r"m|n?mx|mu|rates?|hazard"}


def as_table(
    standard: Any, data: pd.DataFrame, age: Any, year: Any, width: Any
) -> Standard | pd.Series | pd.DataFrame | None:
    """Return a table or a copy of values by age, or None if there is a value for each row.

    `age`, `year` and `width` are the model's keywords of those names.
    """
    if is_own_keyword(standard):
        return Standard(**standard)
    if isinstance(standard, LifeTable):
        return Standard.of_life_table(standard)
    if isinstance(standard, Forecast):
        return standard_of_forecast(standard)
    if isinstance(standard, Simulation):
        return standard_of_simulation(standard)
    if isinstance(standard, GroupedResults) or _is_results_or_model(standard):
        rows = ServedRows(data, _numbers(data, age), _numbers(data, year), _numbers(data, width))
        return standard_of_fit(standard, rows)
    _refuse_collection(standard)
    if isinstance(standard, dict):
        standard = pd.Series(standard).rename_axis("age")
    if not isinstance(standard, pd.Series | pd.DataFrame):
        return None

    # Give the axes the usual names, whatever the data call them.
    role_of = {name: role for name, role in [(age, "age"), (year, "year")] if isinstance(name, str)}
    if isinstance(standard, pd.DataFrame):
        if _is_long(standard, age):
            return standard_of_frame(standard.rename(columns=role_of))
        names = [role_of.get(name, name) for name in standard.columns.names]
        standard = standard.rename_axis(columns=names)
    standard = standard.rename_axis([role_of.get(name, name) for name in standard.index.names])

    if isinstance(standard, pd.Series):
        ages = data.get(age) if isinstance(age, str) else age
        if _is_by_row(standard, data, ages):
            return None
        if standard.index.nlevels > 1:
            return with_basis(_unstacked(standard), basis_of(standard))

    numbers = pd.DataFrame(standard).select_dtypes("number")
    require_no_times(numbers, "standard")
    values = numbers.astype(float)
    if is_default_index(standard.index) and seems_not_from_birth(values.to_numpy().T):
        msg.warn(
            f"The standard's ages are taken to be 0 to {len(standard) - 1}, but these look like "
            "the row numbers that pandas gives by default. Index it by age, as set_index does, or "
            'confirm them with standard.rename_axis("age").'
        )
    return standard.rename_axis("age").copy()


def is_own_keyword(standard: Any) -> bool:
    """Whether this is a `Standard` as a model keeps it, which is not to be read again."""
    return isinstance(standard, dict) and "hazards" in standard


def named_column(standard: Any, age: Any, kind: str) -> tuple[pd.Series, str] | None:
    """Return the column of a frame by age whose name says what it holds, and that kind.

    Of rates and probabilities, it is the one of this `kind` if the frame has both.
    """
    if not isinstance(standard, pd.DataFrame) or _is_long(standard, age):
        return None
    for candidate in (kind, _other_kind(kind)):
        names = [name for name in standard.columns if _means(str(name), candidate)]
        if len(names) > 1:
            raise ValueError(f"The standard has the columns {msg.listing(names)}. Select one.")
        if names:
            return standard[names[0]], candidate
    return None


def warn_if_misnamed(standard: Any, age: Any, kind: str) -> None:
    """Warn if the name of a column or Series contradicts the way that it will be read."""
    names = [standard]
    if isinstance(standard, pd.Series):
        names = [standard.name]
    elif isinstance(standard, pd.DataFrame) and not _is_long(standard, age):
        names = [part for name in standard.columns for part in np.ravel(np.array(name, object))]

    other = _other_kind(kind)
    for name in names:
        if isinstance(name, str) and any(_means(word, other) for word in re.split(r"[\W_]+", name)):
            msg.warn(
                f"The standard is named {name!r}, but this family reads each value as a {kind}. "
                f'Pass standard_kind="{other}" if that is what it holds, or "{kind}" to confirm.'
            )
            return


def _refuse_collection(standard: Any) -> None:
    """Refuse a dict or a list of tables, forecasts or fits."""
    if not isinstance(standard, dict | list | tuple):
        return
    members = standard.values() if isinstance(standard, dict) else standard
    first = next(iter(members), None)
    if isinstance(first, LifeTable | Forecast | Simulation | pd.DataFrame) or _is_results_or_model(
        first
    ):
        raise ValueError(
            f"standard takes one object, not a {type(standard).__name__} of them. Join their rates "
            "in one long frame, with a column such as 'sex' that picks each row's table."
        )


def _is_results_or_model(value: Any) -> bool:
    return is_model_class(type(value)) or is_model_class(type(getattr(value, "model", None)))


def _numbers(data: pd.DataFrame, column: Any) -> Array:
    """Return the values of a keyword such as ``age=``, with NaN for whatever is no number."""
    values = data.get(column, np.nan) if isinstance(column, str) else column
    return to_floats(pd.Series(np.ravel(values)))


def _means(word: str, kind: str) -> bool:
    return re.fullmatch(_NAMES[kind], word.lower()) is not None


def _other_kind(kind: str) -> str:
    return "rate" if kind == "probability" else "probability"


def _is_long(standard: pd.DataFrame, age: Any) -> bool:
    """Whether a frame has the age as a column, and not as its index."""
    return bool({"age", age if isinstance(age, str) else "age"} & set(standard.columns))


def _is_by_row(values: pd.Series, data: pd.DataFrame, ages: Any) -> bool:
    """Whether a Series is labelled by the data's rows, and not by age. If in doubt, raise."""
    index = values.index
    has_same_index = index.equals(data.index)
    if "age" in index.names:
        return has_same_index and (ages is None or index.has_duplicates)
    if ages is None:
        return True
    if np.array_equal(ages, data.index):  # both readings agree
        return False
    if _is_column_of(values, data):
        return True

    covers_rows = has_same_index or (index.is_unique and data.index.isin(index).all())
    if not covers_rows:
        return False
    could_be_ages = index.dtype.kind in "iuf" and index.max() <= msg.MAX_LIFESPAN
    if not has_same_index and not could_be_ages:
        return not set(index.names) & set(data.columns)

    covers_ages = index.nlevels == 1 and np.isin(ages, index).all()
    if covers_ages and (has_same_index or _fits_rows_better(values, data.index, np.asarray(ages))):
        raise ValueError(
            "The labels of standard could be ages or the data's rows. For ages pass "
            'standard.rename_axis("age"); for rows make it a column and pass its name.'
        )
    # Labels that could be ages are taken as such, so that any age they lack is an error.
    return has_same_index


def _is_column_of(values: pd.Series, data: pd.DataFrame) -> bool:
    """Whether a Series is a column of the data, or of a frame that they were selected from."""
    if values.name not in data.columns:
        return False
    if values.index.equals(data.index):
        return values.equals(data[values.name])
    return values.index.is_unique and values.reindex(data.index).equals(data[values.name])


def _fits_rows_better(values: pd.Series, labels: pd.Index, ages: Array) -> bool:
    """Whether the values follow the rows' ages more closely when read by row than by age."""
    by_row = pd.DataFrame({"age": ages, "value": values.reindex(labels).to_numpy()}).dropna()
    if by_row["age"].duplicated().any() and (by_row.groupby("age")["value"].nunique() == 1).all():
        return True
    by_age = by_row.assign(value=values.reindex(by_row["age"]).to_numpy())
    correlation_by_row = by_row.corr("spearman").iloc[0, 1]
    correlation_by_age = by_age.corr("spearman").iloc[0, 1]
    return bool(correlation_by_row > correlation_by_age + 1e-9)


def _unstacked(values: pd.Series) -> pd.DataFrame:
    """Turn a Series by age and further levels into a frame of ages by tables."""
    names = list(values.index.names)
    if "age" not in names or None in names:
        raise ValueError(
            "The levels of the standard's index need names: 'age', and the columns of the data "
            f"that the others match, such as 'year'. They are {names}."
        )
    repeated = values.index.duplicated()
    if repeated.any():
        raise ValueError(f"The standard repeats {msg.listing(values.index[repeated].unique())}.")
    return values.unstack([name for name in names if name != "age"])
