"""The quantities that ``estimate`` takes: a name with its keywords, or a function of one table."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._per_life import age_index
from mortglm._typing import Array
from mortglm.estimates.scales import Link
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


class Quantity:
    """One or more numbers for each life table.

    Attributes
    ----------
    name : str or None
        None for a user's function.
    keywords : dict
    title : str
    link : str
    """

    def __init__(self, quantity: QuantityLike, keywords: Mapping[str, Any]) -> None:
        self._quantity = quantity
        self.keywords = dict(keywords)
        self.name = None if callable(quantity) else quantity
        if callable(quantity):
            self.link: Link = "identity"
            words = getattr(quantity, "__name__", "").strip("_")
            words = "quantity" if words in ("", "<lambda>") else words
        elif isinstance(quantity, str) and quantity in LINKS:
            self.link = LINKS[quantity]
            words = quantity
        else:
            raise ValueError(
                f"There is no quantity {quantity!r}. {msg.suggestion(str(quantity), LINKS)} For "
                "any other, pass a function of one life table."
            )

        self.title = words.replace("_", " ")
        settings = {"standard": "by", "age": "at", "until": "until"}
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

    def cohort_extent(self) -> dict[str, float]:
        """Return the ``age`` and ``until`` of the shortest table that has the quantity."""
        extent = {}
        if self.youngest_age is not None and self.name != "aging_rate":
            extent["age"] = np.floor(self.youngest_age)
        ages = read_ages(self.keywords["age"]) if self.youngest_age is not None else None
        if self.name is not None and self.keywords.get("until") is not None:
            extent["until"] = np.ceil(self.keywords["until"])
        elif ages is not None and self.name in _FUNCTIONS:
            extent["until"] = np.floor(ages.max()) + (1 if self.name == "rate" else 2)
        elif ages is not None and self.keywords.get("term") is not None:
            years = np.max(self.keywords["term"]) + np.max(self.keywords.get("deferred", 0))
            extent["until"] = np.ceil(ages.max() + years)
        return extent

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
            f"{msg.listing(starts, 4)}, up to {msg.label(starts[-1])}. Ask for one of those, or fit "
            'a law with integration="exact".'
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
