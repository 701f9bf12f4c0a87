"""The wording that errors and warnings share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# The most that may be asked for. docs/troubleshooting.md states them.
LIMITS = {"steps": 1_000, "nsim": 10_000_000, "refits": 1_000_000}
LONGEST_LIFE = 150  # years; a greater number is no age and no life expectancy
# Numbers alive do not add up over ages, and wider ages alone leave no diagonals.
POOLING = 'mg.regroup_ages(data, 5) pools ages, but not for cohort models or family="binomial"'


class DataWarning(UserWarning):
    """Rows were left out, or the data or request look like a mistake."""


class WarningRecord(NamedTuple):
    """A warning as a value. Code tells notes apart by `kind`, and never by their words."""

    text: str
    category: type[Warning] = DataWarning
    kind: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


_held: ContextVar[list[WarningRecord] | None] = ContextVar("held", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[WarningRecord]]:
    """Collect our warnings rather than issue them. Unlike a filter, this is safe in threads."""
    notes: list[WarningRecord] = []
    token = _held.set(notes)
    try:
        yield notes
    finally:
        _held.reset(token)


def warn(
    text: str, category: type[Warning] = DataWarning, *, kind: str = "", remedy: str = ""
) -> None:
    """Issue a warning; one that names rows or ages needs a `kind` to be known by."""
    issue_warnings([WarningRecord(text, category, kind, remedy)])


def no_effect(keyword: str, when: str, remedy: str = "Leave it out.") -> None:
    """Warn of a keyword that is accepted, so that old programs run, but that changes nothing."""
    warn(f"{keyword}= has no effect {when}.", kind="no effect", remedy=remedy)


def issue_warnings(notes: Iterable[WarningRecord]) -> None:
    """Issue warnings that point at the user's line, however deep they arise."""
    if (held := _held.get()) is not None:
        held.extend(notes)
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mortglm."):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(str(note), note.category, stacklevel=level)


def label(value: Any) -> str:
    """Write a value as a user would: 65 for 65.0."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(label, value)) + ")"
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


def population(values: Any, names: Sequence[Any]) -> str:
    """Write a population for a legend. A number means nothing without its column's name."""
    parts = []
    for name, value in zip(names, values if isinstance(values, tuple) else [values], strict=True):
        is_plain = isinstance(value, str) or name in (None, "year")
        parts.append(label(value) if is_plain else f"{name} = {label(value)}")
    return ", ".join(parts)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Write the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(label(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def rows(labels: Collection[Any]) -> str:
    """Name rows by their index labels: "row 3" or "rows 3, 4"."""
    return f"row{'' if len(labels) == 1 else 's'} {listing(labels)}"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """Offer the known name closest to a misspelt one, or list them."""
    names = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(name.lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"There are: {listing(names.values(), most=12)}."


def require_columns(data: pd.DataFrame, *names: str) -> None:
    """Refuse a frame that lacks one of the columns."""
    for name in names:
        if name not in data.columns:
            raise ValueError(
                f"The data have no column {name!r}. {suggestion(str(name), data.columns)}"
            )


def require_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not one of its choices."""
    allowed = list(choices)
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def require_level(alpha: float) -> None:
    """Refuse a significance level outside 0 to 1."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95 %, not {alpha}.")


def require_count(name: str, value: Any, *, of: str | None = None, least: int = 1) -> int:
    """Refuse anything but a whole number within the `LIMITS` of `name`, or of what it counts."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        kind = f"a whole number of {of}" if of else "a whole number"
        raise ValueError(f"{name} must be {kind}, at least {least}, not {value!r}.")
    if int(value) > (most := LIMITS.get(of or name, np.inf)):
        raise ValueError(f"{name}={value:,} is beyond the limit of {most:,}. Ask for fewer.")
    return int(value)


def require_number(name: str, value: Any) -> float:
    """Refuse anything but one finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return float(value)
