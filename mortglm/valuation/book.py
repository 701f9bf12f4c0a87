"""Reading a book (a portfolio) of annuities from a DataFrame, and checking each row."""

import difflib
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._frames import to_pandas
from mortglm._messages import label, listing, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.valuation.contracts import Contracts, is_invalid_term, require_frequency
from mortglm.valuation.interest import InterestLike

_OLDEST_AGE = 125  # nobody has been as old, so a greater age is a mistake

# The keywords that a column may replace.
_DEFAULTS = {"deferred": 0, "term": None}
# How similar to the keyword, by difflib's ratio, a column's name must be to cause a warning.
_SIMILARITY_CUTOFFS = {"deferred": 0.65, "term": 0.85}
_REMEDIES = {"deferred": "A pension in payment has 0.", "term": "A term for life is np.inf."}


class Book(NamedTuple):
    """Each life's age and yearly amount, its contract, and the label of its row."""

    ages: Array
    amounts: Array
    contracts: Contracts
    labels: pd.Index

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        table_ages: Array,
        *,
        interest: InterestLike,
        term: ArrayLike | None,
        deferred: ArrayLike,
        due: bool,
        frequency: float,
        growth: float,
    ) -> Self:
        """Read a user's book. Its columns ``deferred`` and ``term`` replace those keywords."""
        frame = as_book_frame(frame)
        keywords = {"deferred": deferred, "term": term}
        _warn_of_misspelt_columns(frame, keywords)
        _warn_of_unread_columns(frame, {"due": due, "frequency": frequency, "growth": growth})

        ages = _numeric_column(frame, "age")
        amounts = _numeric_column(frame, "amount")
        youngest = table_ages[0]
        oldest = max(table_ages[-1] + 1, _OLDEST_AGE)
        _check_rows(ages, ages < youngest, f"is below {label(youngest)}, the youngest fitted age,")
        _check_rows(ages, ages > oldest, f"is over {label(oldest)}")
        _check_rows(amounts, (amounts < 0) | np.isinf(amounts), "is negative or infinite")

        columns = _contract_columns(frame, keywords)
        if "deferred" in columns:
            _check_deferments(columns["deferred"], ages, oldest)
        if "term" in columns:
            _check_terms(columns["term"], frequency)

        contracts = Contracts(
            ages,
            interest,
            term=columns.get("term", term),
            deferred=columns.get("deferred", deferred),
            due=due,
            frequency=frequency,
            growth=growth,
        )
        return cls(ages.to_numpy(), amounts.to_numpy(), contracts, frame.index)

    @property
    def checksum(self) -> int:
        """A hash of the ages and amounts. Added to a seed, it gives each book its own draws."""
        return zlib.crc32(np.array([self.ages, self.amounts], dtype="<f8").tobytes())


def as_book_frame(book: object) -> pd.DataFrame:
    """Return a user's book as a pandas frame that has rows, and the columns of every book."""
    frame = to_pandas(book)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"book must be a DataFrame with the columns age and amount, not {type(frame).__name__}."
        )
    require_columns(frame, "age", "amount")
    if len(frame) == 0:
        raise ValueError("The book has no rows.")
    return frame


def _numeric_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as floats, and refuse any row that holds no number."""
    column = frame[name]
    is_repeated = isinstance(column, pd.DataFrame)
    if is_repeated or column.dtype.kind in "mM":  # NumPy's codes for durations and dates
        raise ValueError(f"The book must have one column {name!r}, of plain numbers.")

    entries = column.astype(object) if column.dtype == "category" else column
    floats = pd.to_numeric(entries, errors="coerce").to_numpy(float, na_value=np.nan)
    numbers = pd.Series(floats, frame.index, name=name)
    _check_rows(column, numbers.isna(), "is missing, or not a number,", _REMEDIES.get(name, ""))
    return numbers


def _contract_columns(frame: pd.DataFrame, keywords: dict[str, Any]) -> dict[str, pd.Series]:
    """Return the columns that replace one of the `keywords`."""
    columns = {}
    for name, value in keywords.items():
        if name not in frame.columns:
            continue
        if _differs_from_default(name, value):
            raise ValueError(f"{name} is both a column of the book and a keyword: drop one.")
        columns[name] = _numeric_column(frame, name)
    return columns


def _differs_from_default(name: str, value: ArrayLike) -> bool:
    return np.ndim(value) > 0 or value != _DEFAULTS[name]


def _check_deferments(deferments: pd.Series, ages: pd.Series, oldest: float) -> None:
    _check_rows(deferments, deferments < 0, "is negative", _REMEDIES["deferred"])
    is_too_long = ages + deferments > oldest
    _check_rows(deferments, is_too_long, f"runs past age {label(oldest)}", "Give years.")


def _check_terms(terms: pd.Series, frequency: float) -> None:
    require_frequency(frequency)
    is_invalid = is_invalid_term(terms.to_numpy(), frequency)
    _check_rows(terms, is_invalid, "is negative, or holds no whole number of payments,")


def _check_rows(column: pd.Series, is_invalid: ArrayLike, problem: str, remedy: str = "") -> None:
    """Raise an error that names the invalid rows of a column, if there are any."""
    invalid = column[np.asarray(is_invalid)]
    if len(invalid) > 0:
        where = f"{rows(invalid.index)}: {listing(invalid)}"
        raise ValueError(f"The book's {column.name} {problem} in {where}. {remedy}".strip())


def _warn_of_misspelt_columns(frame: pd.DataFrame, keywords: dict[str, Any]) -> None:
    """Warn of a column whose name is close to a keyword that the user has not otherwise given."""
    names = {str(name).lower(): name for name in frame.columns}
    for keyword, value in keywords.items():
        if keyword in frame.columns or _differs_from_default(keyword, value):
            continue
        matches = difflib.get_close_matches(
            keyword, names, n=1, cutoff=_SIMILARITY_CUTOFFS[keyword]
        )
        if matches:
            warn(
                f"The book's column {names[matches[0]]!r} is not read. Name it {keyword!r} if that "
                "is what it holds, or drop it."
            )


def _warn_of_unread_columns(frame: pd.DataFrame, shared: dict[str, float]) -> None:
    """Warn of a column that contradicts an option, or the one population, that all lives share."""
    names = {str(name).lower(): name for name in frame.columns}
    for option, value in shared.items():
        if option in names and (frame[names[option]] != value).any(axis=None):
            warn(
                f"The book's column {names[option]!r} is not read: all its lives get "
                f"{option}={value}. Value each part with its own, and add the results."
            )
    for name in ("sex", "gender"):
        if name in names and (frame[[names[name]]].nunique() > 1).any():
            warn(
                f"The book has several values of {names[name]!r}, but all its lives get the rates "
                "of one population. Value each part under its own, and add the results; or drop "
                "the column to confirm this."
            )
