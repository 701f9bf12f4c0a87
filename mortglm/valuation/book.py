"""A book of annuities, checked row by row."""

import difflib
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import label, listing, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.valuation.contracts import Contracts, odd_terms, require_frequency

_OLDEST = 125  # nobody has been as old, so such an age is a slip
_OPTIONS = ("deferred", "term")


class Book(NamedTuple):
    """Each life's age and yearly amount, its contract, and the label of its row."""

    ages: Array
    amounts: Array
    contracts: Contracts
    labels: pd.Index

    @classmethod
    def read(cls, frame: pd.DataFrame, table_ages: Array, **options: Any) -> Self:
        """Take the columns, and from `options` what they leave open."""
        if not isinstance(frame := to_frame(frame), pd.DataFrame):
            raise TypeError(
                f"book must be a DataFrame with the columns age and amount, not "
                f"{type(frame).__name__}."
            )
        require_columns(frame, "age", "amount")
        if len(frame) == 0:
            raise ValueError("The book has no rows.")
        _warn_of_unread_columns(frame, options)
        ages, amounts = _numbers(frame, "age"), _numbers(frame, "amount")
        youngest, oldest = table_ages[0], max(table_ages[-1] + 1, _OLDEST)
        _refuse(ages, ages < youngest, f"is below {label(youngest)}, the youngest fitted age,")
        _refuse(ages, ages > oldest, f"is over {label(oldest)}")
        _refuse(amounts, (amounts < 0) | np.isinf(amounts), "is negative or infinite")
        for name, default in zip(_OPTIONS, (0, None), strict=True):
            if name in frame.columns:
                if np.ndim(options[name]) or options[name] != default:
                    raise ValueError(
                        f"{name} is both a column of the book and a keyword: drop one."
                    )
                options[name] = _numbers(frame, name)
        if "deferred" in frame.columns:
            wait = options["deferred"]
            _refuse(wait, wait < 0, "is negative", "A pension in payment has 0.")
            _refuse(wait, ages + wait > oldest, f"runs past age {label(oldest)}", "Give years.")
        if "term" in frame.columns:
            require_frequency(options["frequency"])
            odd = odd_terms(options["term"].to_numpy(), options["frequency"])
            _refuse(options["term"], odd, "is negative, or holds no whole number of payments,")
        return cls(ages.to_numpy(), amounts.to_numpy(), Contracts(ages, **options), frame.index)

    @property
    def salt(self) -> int:
        """A number that tells books apart, so that their lives get other draws."""
        return zlib.crc32(np.array([self.ages, self.amounts], dtype="<f8").tobytes())


def _numbers(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[name]
    if isinstance(column, pd.DataFrame) or column.dtype.kind in "mM":
        raise ValueError(f"The book must have one column {name!r}, of plain numbers.")
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype == "category" else column, "coerce"
    )
    numbers = pd.Series(numbers.to_numpy(float, na_value=np.nan), frame.index, name=name)
    remedy = {"deferred": "A pension in payment has 0.", "term": "A term for life is np.inf."}
    _refuse(column, numbers.isna(), "is missing, or not a number,", remedy.get(name, ""))
    return numbers


def _refuse(column: pd.Series, marked: Any, fault: str, remedy: str = "") -> None:
    if (bad := column[np.asarray(marked)]).size:
        where = f"{rows(bad.index)}: {listing(bad)}"
        raise ValueError(f"The book's {column.name} {fault} in {where}. {remedy}".strip())


def _warn_of_unread_columns(frame: pd.DataFrame, options: dict[str, Any]) -> None:
    """Say if a column that is not read looks as if it was meant to be."""
    names = {str(name).lower(): name for name in frame.columns}
    for option, likeness, default in zip(_OPTIONS, (0.65, 0.85), (0, None), strict=True):
        is_given = option in frame.columns or np.ndim(options[option]) or options[option] != default
        if not is_given and (close := difflib.get_close_matches(option, names, 1, likeness)):
            warn(
                f"The book's column {names[close[0]]!r} is not read. Name it {option!r} if that is "
                "what it holds, or drop it."
            )
    for name in ("due", "frequency", "growth"):
        if name in names and (frame[names[name]] != options[name]).any():
            warn(
                f"The book's column {names[name]!r} is not read: all its lives get "
                f"{name}={options[name]}. Value each part with its own, and add the results."
            )
    for name in ("sex", "gender"):
        if name in names and frame[names[name]].nunique() > 1:
            warn(
                f"The book has several values of {names[name]!r}, but all its lives get the rates "
                "of one population. Value each part under its own, and add the results; or drop "
                "the column to confirm this."
            )
