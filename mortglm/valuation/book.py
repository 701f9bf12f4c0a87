"""Reading a book (a portfolio) of pensions from a DataFrame, and checking each row."""

import datetime
import difflib
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._frames import to_pandas
from mortglm._messages import label, listing, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.valuation.contracts import Contracts, is_invalid_term, require_frequency
from mortglm.valuation.dates import DateLike, ages_at
from mortglm.valuation.interest import Interest, InterestLike
from mortglm.valuation.payments import Payments

By: TypeAlias = str | Sequence[str] | None

DURATION = "duration"
ENTRY_AGE = "entry_age"  # in a book or in ``at=``, it makes the duration run from that age
# The columns that may say when a member entered. Of several, the first is read.
ENTRY_COLUMNS = (ENTRY_AGE, "entry", DURATION)

_OLDEST_AGE = 125  # nobody has been as old, so a greater age is a mistake
_DAY = 1 / 365  # two ways of counting the years between dates differ by less

# The keywords that a column may replace.
_DEFAULTS = {"deferred": 0, "term": None, "growth": 0}
# How similar to one that is read, by difflib's ratio, a column's name must be to cause a warning.
_SIMILARITY_CUTOFFS = {"deferred": 0.65, "term": 0.85, "growth": 0.7, "guarantee": 0.7}
_REMEDIES = {
    "deferred": "A pension in payment has 0.",
    "term": "A term for life is np.inf.",
    "growth": "A level pension has 0.",
    "guarantee": "A pension without one has 0.",
    "spouse_share": "A spouse without a pension has 0.",
}
_TO_REACH_YOUNGER_AGES = (
    "A law's life_table(age=...) can start younger, and the forecast of a fit on a standard "
    "reaches down as far as the standard does."
)


class Terms(NamedTuple):
    """The keywords of ``value`` and ``cash_flows`` that say what is paid, and its interest."""

    interest: InterestLike
    term: ArrayLike | None
    deferred: ArrayLike
    due: bool
    frequency: float
    growth: float


@dataclass(frozen=True)
class Book:
    """Each member's pension, as arrays, and the terms that all share.

    Attributes
    ----------
    rates : array
        Of interest; 0 under a `curve`.
    spouse_ages, spouse_shares : array
        NaN and 0 for a member without a spouse.
    """

    ages: Array
    amounts: Array
    rates: Array
    terms: Array
    deferments: Array
    growths: Array
    guarantees: Array
    spouse_ages: Array
    spouse_shares: Array
    curve: Interest | None
    due: bool
    frequency: float

    @classmethod
    def read(cls, frame: pd.DataFrame, terms: Terms, when: float | DateLike | None) -> Self:
        """Read a book from `as_book_frame`. `when` is the time at which births become ages."""
        keywords = {name: getattr(terms, name) for name in _DEFAULTS}
        _warn_of_misspelt_columns(frame, keywords)
        _warn_of_unread_columns(frame, {"due": terms.due, "frequency": terms.frequency})

        ages = _ages(frame, "age", "birth", when)
        amounts = numeric_column(frame, "amount")
        _check_rows(amounts, (amounts < 0) | np.isinf(amounts), "is negative or infinite")

        columns = _contract_columns(frame, keywords)
        if "deferred" in columns:
            _check_years(columns["deferred"], ages)
        if "term" in columns:
            _check_terms(columns["term"], terms.frequency)
        growths = columns.get("growth", pd.Series(terms.growth, frame.index))
        contracts = Contracts(
            ages,
            terms.interest,
            term=columns.get("term", terms.term),
            deferred=columns.get("deferred", terms.deferred),
            due=terms.due,
            frequency=terms.frequency,
            growth=terms.growth,
        )
        _check_rows(growths, growths.abs() >= 1, "is no yearly rate", "Give 0.02 for 2 %.")
        guarantees = np.zeros(len(frame))
        if "guarantee" in frame.columns:
            guarantees = _check_years(numeric_column(frame, "guarantee"), ages).to_numpy()

        rates, years_paid, deferments = contracts.columns
        spouse_ages, spouse_shares = _spouses(frame, when)
        return cls(
            ages=ages.to_numpy(),
            amounts=amounts.to_numpy(),
            rates=rates,
            terms=years_paid,
            deferments=deferments,
            growths=growths.to_numpy(dtype=float),
            guarantees=guarantees,
            spouse_ages=spouse_ages,
            spouse_shares=spouse_shares,
            curve=contracts.curve,
            due=bool(terms.due),
            frequency=terms.frequency,
        )

    def take(self, members: Array) -> Self:
        """Return the members at these positions."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: dict[str, Any] = {
            name: value[members] for name, value in values.items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)

    @property
    def has_spouse(self) -> Array:
        """Whether each member has a spouse with a pension."""
        return self.spouse_shares > 0

    @property
    def horizons(self) -> Array:
        """The years from the valuation for which each member's survival matters."""
        level = Payments(Interest(0.0), self.terms, self.deferments, self.due, self.frequency)
        return level.horizon

    @property
    def gain(self) -> float:
        """The greatest force at which any member's discounted payments grow in the long run."""
        force = np.log1p(self.rates) if self.curve is None else self.curve.force
        return float((np.log1p(self.growths) - force).max())

    @property
    def checksum(self) -> int:
        """A hash of the ages and amounts. Added to a seed, it gives each book its own draws."""
        return zlib.crc32(np.array([self.ages, self.amounts], dtype="<f8").tobytes())

    def require_finite_value(self, hazard: float, members: Array) -> None:
        """Refuse pensions for life among these members, if they outgrow an open group's hazard."""
        for_life = self.take(members & np.isinf(self.terms))
        if len(for_life.ages) > 0 and hazard <= for_life.gain:
            raise ValueError(
                "The annuity has no finite value: in the open age group, deaths do not outweigh "
                "the interest and growth. Give a term, or a higher interest."
            )

    def require_ages(self, frame: pd.DataFrame, youngest: Array, end: Array) -> None:
        """Refuse ages outside the tables, whose limits have rows for members and for spouses."""
        lives = zip(("", "spouse_"), (self.ages, self.spouse_ages), youngest, end, strict=True)
        for prefix, values, first, last in lives:
            is_given = f"{prefix}age" in frame.columns
            name = f"{prefix}age" if is_given else f"age from {prefix}birth"
            ages = pd.Series(values, frame.index, name=name)
            limit = label(first[np.argmax(values < first)])
            too_young = f"is below {limit}, the youngest age with a rate,"
            _check_rows(ages, values < first, too_young, _TO_REACH_YOUNGER_AGES)
            _check_rows(ages, np.isinf(last) & (values > _OLDEST_AGE), f"is over {_OLDEST_AGE}")
            limit = label(last[np.argmax(values >= last)])
            _check_rows(ages, values >= last, f"is not below {limit}, where the table ends,")


def as_book_frame(book: object) -> pd.DataFrame:
    """Return a user's book as a pandas frame that has rows, and the columns of every book."""
    frame = to_pandas(book)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"book must be a DataFrame with the columns age and amount, not {type(frame).__name__}."
        )
    require_columns(frame, "birth" if "birth" in frame.columns else "age", "amount")
    if len(frame) == 0:
        raise ValueError("The book has no rows.")
    return frame


def read_groups(frame: pd.DataFrame, by: By) -> tuple[Array, pd.Index | None]:
    """Return the number of each member's group, and the groups' labels. A blank is a label too."""
    names: list[Hashable] = [by] if isinstance(by, str) else list(() if by is None else by)
    if not names:
        return np.zeros(len(frame), dtype=int), None
    require_columns(frame, *names)  # type: ignore[arg-type]
    groups = frame.reset_index(drop=True).groupby(names, dropna=False, observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def _ages(frame: pd.DataFrame, age: str, birth: str, when: float | DateLike | None) -> pd.Series:
    """Return exact ages, from the column `age` or `birth`. Of both, only a date takes `birth`."""
    is_date = isinstance(when, str | datetime.date | np.datetime64)
    if age in frame.columns and not (is_date and birth in frame.columns):
        return numeric_column(frame, age)
    if when is None:
        raise ValueError(f"The book's {birth} gives no ages without a time. Pass date= or year=.")
    _check_rows(frame[birth], frame[birth].isna(), "is missing")
    ages = pd.Series(ages_at(frame, birth, when), frame.index, name=age)
    _check_rows(frame[birth], ages < 0, "is after the valuation")
    _check_rows(frame[birth], ages > _OLDEST_AGE, f"gives an age over {_OLDEST_AGE}")
    if age in frame.columns:
        differs = (pd.to_numeric(frame[age], errors="coerce") - ages).abs().to_numpy() >= 1
        if differs.any():
            warn(
                f"The book's {age} is a year or more from what its {birth} gives in "
                f"{rows(frame.index[differs])}, and is not read. Drop one of the two."
            )
    return ages


def _spouses(frame: pd.DataFrame, when: float | DateLike | None) -> tuple[Array, Array]:
    """Return each spouse's age and share. A blank age, or a share of 0, is no spouse."""
    ages = np.full(len(frame), np.nan)
    shares = np.zeros(len(frame))
    names = [name for name in ("spouse_age", "spouse_birth") if name in frame.columns]
    if not names:
        if "spouse_share" in frame.columns:
            raise ValueError("The book has spouse_share, but neither spouse_age nor spouse_birth.")
        return ages, shares
    require_columns(frame, *names)
    is_married = ~_is_blank(frame[names])
    if not is_married.any():
        return ages, shares
    if "spouse_share" not in frame.columns:
        raise ValueError(
            f"The book has {names[0]}, but no column spouse_share. Add it: 0.5 gives a spouse half "
            "of the member's pension."
        )
    married = frame.loc[is_married, [*names, "spouse_share"]]
    given = numeric_column(married, "spouse_share")
    _check_rows(given, (given < 0) | (given > 1), "is not between 0 and 1", "Give 0.5 for half.")
    shares[is_married] = given
    ages[is_married] = _ages(married, "spouse_age", "spouse_birth", when)
    return np.where(shares > 0, ages, np.nan), shares


def read_entry_ages(frame: pd.DataFrame, ages: Array, when: float | DateLike) -> Array:
    """Return each member's age at entry, which is NaN where the book does not say."""
    names = [name for name in ENTRY_COLUMNS if name in frame.columns]
    require_columns(frame, *names)
    durations = np.full(len(frame), np.nan)
    for name in names:
        own = _durations(frame, name, ages, when)
        differs = np.abs(own - durations) >= 1
        if differs.any():
            warn(
                f"The book's {name} is a year or more from what its {names[0]} gives in "
                f"{rows(frame.index[differs])}, and is not read. Drop one of the two."
            )
        durations = np.where(np.isnan(durations), own, durations)
    return ages - durations


def _durations(frame: pd.DataFrame, name: str, ages: Array, when: float | DateLike) -> Array:
    """Return the years since entry by one of the `ENTRY_COLUMNS`; NaN for a blank."""
    durations = np.full(len(frame), np.nan)
    is_given = ~_is_blank(frame[[name]])
    if not is_given.any():
        return durations
    given = frame.loc[is_given, [name]]
    column = given[name]
    # As in `from_records`, an entry is a date, a decimal year or an age.
    is_age = column.dtype.kind in "iuf" and column.max() <= _OLDEST_AGE
    if name == DURATION:
        years = numeric_column(given, name).to_numpy()
    elif name == ENTRY_AGE or is_age:
        years = ages[is_given] - numeric_column(given, name).to_numpy()
    else:
        years = ages_at(given, name, when)
    remedy = "A member who has yet to enter has a blank."
    _check_rows(column, years < -_DAY, "puts the entry after the valuation", remedy)
    _check_rows(column, years > ages[is_given] + _DAY, "puts the entry before the birth")
    durations[is_given] = np.maximum(years, 0)
    return durations


def _is_blank(columns: pd.DataFrame) -> Array:
    """Mark the rows that have no value in any of these columns."""
    return (columns.isna() | (columns.astype(object) == "")).all(axis=1).to_numpy()


def numeric_column(frame: pd.DataFrame, name: str) -> pd.Series:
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
        columns[name] = numeric_column(frame, name)
        agrees = name == "growth" and (columns[name] == value).all()
        if _differs_from_default(name, value) and not agrees:
            raise ValueError(f"{name} is both a column of the book and a keyword: drop one.")
    return columns


def _differs_from_default(name: str, value: ArrayLike) -> bool:
    return np.ndim(value) > 0 or value != _DEFAULTS[name]


def _check_years(years: pd.Series, ages: pd.Series) -> pd.Series:
    """Return a column of years from now, unless some are negative or longer than any life."""
    _check_rows(years, years < 0, "is negative", _REMEDIES[str(years.name)])
    is_too_long = (years > 0) & (ages + years > _OLDEST_AGE) & (ages <= _OLDEST_AGE)
    _check_rows(years, is_too_long, f"runs past age {_OLDEST_AGE}", "Give years.")
    return years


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
    for keyword, cutoff in _SIMILARITY_CUTOFFS.items():
        is_given = keyword in keywords and _differs_from_default(keyword, keywords[keyword])
        if keyword in frame.columns or is_given:
            continue
        matches = difflib.get_close_matches(keyword, names, n=1, cutoff=cutoff)
        if matches:
            warn(
                f"The book's column {names[matches[0]]!r} is not read. Name it {keyword!r} if that "
                "is what it holds, or drop it."
            )


def _warn_of_unread_columns(frame: pd.DataFrame, shared: dict[str, float]) -> None:
    """Warn of a column that contradicts an option that all lives share."""
    names = {str(name).lower(): name for name in frame.columns}
    for option, value in shared.items():
        if option in names and (frame[names[option]] != value).any(axis=None):
            warn(
                f"The book's column {names[option]!r} is not read: all its lives get "
                f"{option}={value}. Value each part with its own, and add the results."
            )
