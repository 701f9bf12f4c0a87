"""Issuing warnings, checking common arguments, and the wording that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

# The largest counts that a user may ask for. docs/troubleshooting.md states them.
LIMITS = {"steps": 1_000, "nsim": 10_000_000, "refits": 1_000_000}
MAX_LIFESPAN = 150  # years; a greater number cannot be an age or a life expectancy
# Advice for sparse data. Its exceptions arise because the numbers alive cannot be summed over ages,
# and because cohorts need age groups as wide as the periods.
POOLING_ADVICE = (
    'mg.regroup_ages(data, 5) pools ages, but not for cohort models or family="binomial"'
)


class DataWarning(UserWarning):
    """Rows were left out, or the data or request look like a mistake."""


class WarningRecord(NamedTuple):
    """A warning kept as a value.

    Attributes
    ----------
    text : str
        What has happened.
    category : type
        The class of the warning.
    kind : str
        A fixed key. Code recognises a warning by it, and never by its text.
    remedy : str
        What the user can do, which follows the text in the message.
    """

    text: str
    category: type[Warning] = DataWarning
    kind: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


# The list of the innermost `collect_warnings`, or None outside it.
_collected: ContextVar[list[WarningRecord] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[WarningRecord]]:
    """Collect our warnings rather than issue them. Unlike a filter, this is safe in threads."""
    records: list[WarningRecord] = []
    token = _collected.set(records)
    try:
        yield records
    finally:
        _collected.reset(token)


def warn(
    text: str, category: type[Warning] = DataWarning, *, kind: str = "", remedy: str = ""
) -> None:
    """Issue a warning. If its text varies, as when it names rows or ages, give it a `kind`."""
    issue_warnings([WarningRecord(text, category, kind, remedy)])


def no_effect(keyword: str, when: str, remedy: str = "Leave it out.") -> None:
    """Warn of a keyword that is accepted, so that old programs run, but that changes nothing."""
    warn(f"{keyword}= has no effect {when}.", kind="no effect", remedy=remedy)


def issue_warnings(records: Iterable[WarningRecord]) -> None:
    """Issue warnings that point at the user's line: the nearest caller outside the package."""
    collected = _collected.get()
    if collected is not None:
        collected.extend(records)
        return
    stacklevel = 1
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mortglm."):
        stacklevel += 1
        frame = frame.f_back
    for record in records:
        warnings.warn(str(record), record.category, stacklevel=stacklevel)


def label(value: object) -> str:
    """Write a value as a user would: 65 for 65.0."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(label, value)) + ")"
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


def population(values: object, names: Sequence[Hashable]) -> str:
    """Write a population for a legend, from its `values` in the columns `names`.

    A number other than a year means nothing alone, so it follows the name of its column.
    """
    key = values if isinstance(values, tuple) else (values,)
    parts = []
    for name, value in zip(names, key, strict=True):
        is_clear_alone = isinstance(value, str) or name in (None, "year")
        parts.append(label(value) if is_clear_alone else f"{name} = {label(value)}")
    return ", ".join(parts)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Write the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(label(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def rows(labels: Collection[object]) -> str:
    """Name rows by their index labels: "row 3" or "rows 3, 4"."""
    noun = "row" if len(labels) == 1 else "rows"
    return f"{noun} {listing(labels)}"


def suggestion(name: str, known: Iterable[object]) -> str:
    """Suggest the known name closest to a misspelt one, or list the known names."""
    names = {str(item).lower(): str(item) for item in known}
    matches = difflib.get_close_matches(name.lower(), names, n=1)
    if matches:
        return f"Did you mean {names[matches[0]]!r}?"
    return f"There are: {listing(names.values(), most=12)}."


def require_columns(data: pd.DataFrame, *names: str) -> None:
    """Raise an error if the frame lacks one of the columns, or has several of its name."""
    for name in names:
        if name not in data.columns:
            raise ValueError(
                f"The data have no column {name!r}. {suggestion(str(name), data.columns)}"
            )
        count = 1 if data.columns.is_unique else list(data.columns).count(name)
        if count > 1:
            raise ValueError(f"The data have {count} columns named {name!r}.")


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise an error unless the option `name` has one of the `choices` as its value."""
    allowed = list(choices)
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def require_level(alpha: float) -> None:
    """Raise an error unless the significance level lies between 0 and 1."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95 %, not {alpha}.")


def require_count(name: str, value: object, *, of: str | None = None, least: int = 1) -> int:
    """Return `value` as an int. Raise an error unless it is a whole number within its limits.

    The upper limit is the entry of `LIMITS` for `of`, which is what is counted, or else for `name`.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        kind = f"a whole number of {of}" if of else "a whole number"
        raise ValueError(f"{name} must be {kind}, at least {least}, not {value!r}.")
    limit = LIMITS.get(of or name, np.inf)
    if int(value) > limit:
        raise ValueError(f"{name}={value:,} is beyond the limit of {limit:,}. Ask for fewer.")
    return int(value)


def require_number(name: str, value: object) -> float:
    """Return `value` as a float. Raise an error unless it is one finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return float(value)
