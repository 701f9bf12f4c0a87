"""The quantities that ``estimate`` takes: a name with its keywords, or a function of one table."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._per_life import age_index
from mortglm._typing import Array
from mortglm.estimates.scales import Link
from mortglm.schedules.ages import MAX_TABLE_AGE
from mortglm.schedules.lifespan import log_rate_slopes
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.life_table_base import LifeTableBase, lone_tables, schedule_and_truncation

# The first argument of ``estimate``.
QuantityLike: TypeAlias = str | Callable[..., Any]

# The scale of each named quantity's limits. All but the first two are methods of `LifeTable`.
LINKS: dict[str, Link] = {
    "rate": "log",
    "aging_rate": "identity",
    "life_expectancy": "identity",
    "median_age": "identity",
    "modal_age": "identity",
    "disparity": "identity",
    "entropy": "identity",
    "survival": "logit",
    "death_probability": "logit",
    "standardized_rate": "log",
    "annuity": "identity",
    "insurance": "identity",
}
TIMES = ("year", "cohort")
BOOK_METHODS = ("value", "cash_flows")  # which sum over populations, and so are no `Quantity`


class Quantity:
    """One or more numbers for each life table.

    Of the user's `keywords`, those named in `table_keywords` choose the tables.

    Attributes
    ----------
    name : str or None
        None for a user's function.
    keywords : dict
        The quantity's own.
    title : str
    link : str
    """

    def __init__(
        self,
        quantity: QuantityLike,
        keywords: Mapping[str, Any],
        table_keywords: Collection[str] = (),
    ) -> None:
        self._quantity = quantity
        self.keywords = {k: v for k, v in keywords.items() if k not in table_keywords}
        self._table_keywords = {k: v for k, v in keywords.items() if k in table_keywords}
        self.name = None if callable(quantity) else quantity
        if callable(quantity):
            self.link: Link = "identity"
            words = getattr(quantity, "__name__", "").strip("_")
            words = "quantity" if words in ("", "<lambda>") else words
        elif isinstance(quantity, str) and quantity in LINKS:
            self.link = LINKS[quantity]
            words = quantity
        elif isinstance(quantity, str) and quantity in BOOK_METHODS:
            raise ValueError(
                f"Only a simulation estimates a book's {quantity}. Use the fit's "
                f"simulate(steps).estimate({quantity!r}, ...); for the error of the fit alone, "
                "simulate with drift_uncertainty=False and process_uncertainty=False."
            )
        else:
            raise ValueError(
                f"There is no quantity {quantity!r}. {msg.suggestion(str(quantity), LINKS)} For "
                "any other, pass a function of one life table."
            )

        self.title = words.replace("_", " ")
        word_for_age = "from" if self.name in ("standardized_rate", "modal_age") else "at"
        settings = {"standard": "by", "age": word_for_age, "until": "until"}
        for keyword, word in settings.items():
            if isinstance(self.keywords.get(keyword), str | float | int | np.number):
                self.title += f" {word} {msg.label(self.keywords[keyword])}"

    @property
    def youngest_age(self) -> float | None:
        """The least of the ages in ``age=``, if that was given to a named quantity."""
        age = self.keywords.get("age")
        if self.name is None or age is None:
            return None
        return float(read_ages(age).min())

    def table_keywords(self, group_ends: Array) -> dict[str, Any]:
        """Return the keywords of ``life_table`` for a model whose age groups have these ends.

        The tables stop where the quantity does, as later ages may need a closing or more years.
        """
        keywords = dict(self._table_keywords)
        if keywords.get("cohort") is not None:
            group_ends = np.arange(1.0, MAX_TABLE_AGE)  # a cohort's table has single ages
            if self.youngest_age is not None:
                keywords["age"] = max(np.floor(self.youngest_age) - (self.name == "aging_rate"), 0)
        until = self._oldest_age(group_ends)
        has_span = until > (self.youngest_age or 0)
        if until < np.inf and has_span and keywords.get("last_width") is None:
            keywords["until"] = until
        return keywords

    def _oldest_age(self, group_ends: Array) -> float:
        """Return the age up to which the quantity needs rates, which may be infinite."""
        keywords = self.keywords
        if self.name is None:
            return np.inf
        if keywords.get("until") is not None:
            return np.inf if np.ndim(keywords["until"]) else float(keywords["until"])
        if keywords.get("age") is None:
            return np.inf
        age = read_ages(keywords["age"]).max()
        if self.name in _FUNCTIONS:  # a slope needs the next group too
            later_ends = np.append(group_ends[group_ends > age + AGE_TOLERANCE], [np.inf] * 2)
            return later_ends[0 if self.name == "rate" else 1]
        if keywords.get("term") is None:
            return np.inf
        return np.ceil(age + np.max(keywords["term"]) + np.max(keywords.get("deferred", 0)))

    def of(self, tables: LifeTableBase) -> tuple[Array, pd.Index | None]:
        """Return the numbers as tables by values, and the values' labels; None for one value."""
        if callable(self._quantity):
            return _of_each_table(self._quantity, tables, self.keywords)
        function = _FUNCTIONS.get(self._quantity) or getattr(type(tables), self._quantity)
        try:
            inspect.signature(function).bind(tables, **self.keywords)
        except TypeError as error:
            keywords = list(inspect.signature(function).parameters)[1:]
            raise TypeError(
                f"The quantity {self.name!r} takes {msg.listing(keywords, 10)}: {error}."
            ) from None
        result = function(tables, **self.keywords)
        n_tables = 1 if tables.labels is None else len(tables.labels)
        values = np.asarray(result, dtype=float).reshape(-1, n_tables).T
        return values, age_index(self.keywords.get("age"))


def read_selection(at: object, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``at=``, together with the keywords that give `TIMES`."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict, such as {{'sex': 'male'}}, not a {type(at).__name__}.")
    given = dict(at or {})
    times = {name: keywords[name] for name in TIMES if keywords.get(name) is not None}
    if given.keys() & times.keys():
        raise ValueError(
            f"Give {msg.listing(given.keys() & times.keys())} once, and not in at= too."
        )
    return given | times


def read_ages(age: ArrayLike) -> Array:
    """Return the ages of ``age=`` as a flat array."""
    try:
        ages = np.atleast_1d(np.asarray(age, dtype=float))
    except (TypeError, ValueError):
        ages = np.full(1, np.nan)
    if ages.ndim > 1 or not len(ages) or not np.isfinite(ages).all():
        raise ValueError(f"age must be a number or a list of numbers, not {age!r}.")
    return ages


def _rate(tables: LifeTableBase, age: ArrayLike) -> Array:
    schedule, _ = schedule_and_truncation(tables)
    return schedule.mx[:, _intervals(tables, read_ages(age))].T


def _aging_rate(tables: LifeTableBase, age: ArrayLike) -> Array:
    schedule, _ = schedule_and_truncation(tables)
    intervals = _intervals(tables, read_ages(age))
    n_closed = np.isfinite(schedule.widths).sum()
    if n_closed < 2 or intervals.max() >= n_closed:
        raise ValueError("An aging rate needs two closed age groups, and the open group has none.")
    return log_rate_slopes(schedule)[:, intervals].T


def _intervals(tables: LifeTableBase, ages: Array) -> Array:
    """Return the position of the interval of each age, which must start it if it is wide."""
    starts = tables.ages.to_numpy(dtype=float)
    widths = tables.widths.to_numpy()
    intervals = np.searchsorted(starts, ages + AGE_TOLERANCE) - 1
    is_known = (intervals >= 0) & (ages - starts[intervals] < np.minimum(widths[intervals], 1))
    if not is_known.all():
        raise ValueError(
            f"There is no rate at age {msg.listing(ages[~is_known])}: the age groups start at "
            f"{msg.listing(starts, 4)}, up to {msg.label(starts[-1])}. Ask for one of those, or "
            'fit a law with integration="exact".'
        )
    return intervals


def _of_each_table(
    function: Callable[..., Any], tables: LifeTableBase, keywords: Mapping[str, Any]
) -> tuple[Array, pd.Index | None]:
    results = [function(table, **keywords) for table in lone_tables(tables)]
    first = results[0]
    if isinstance(first, Mapping):
        results = [pd.Series(result) for result in results]
        first = results[0]
    try:
        values = np.array(results, dtype=float)
    except (TypeError, ValueError):
        values = np.empty((0, 0, 0))
    if values.ndim > 2 or first is None:
        raise ValueError(
            "The function must return a number for each life table, or several as a Series, a dict "
            f"or a list, and not this {type(first).__name__}."
        )
    if values.ndim == 1:
        return values[:, None], None
    labels = first.index if isinstance(first, pd.Series) else pd.RangeIndex(values.shape[1])
    return values, labels.rename("quantity") if labels.names == [None] else labels


_FUNCTIONS = {"rate": _rate, "aging_rate": _aging_rate}
