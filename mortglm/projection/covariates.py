"""The population and covariates that a user chooses to forecast, with ``at=``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.families import DeathFamily


class Scenario:
    """A value for each of a model's columns other than age and year.

    Parameters
    ----------
    at : mapping
        The user's choice.
    needed : sequence of str
        The columns that the model reads.
    age, year : str
        The names of these two columns.
    data : DataFrame
        The fitted rows, from which messages take an example.
    """

    def __init__(
        self, at: Mapping[str, Any], needed: Sequence[str], age: str, year: str, data: pd.DataFrame
    ) -> None:
        self._at, self._age, self._year = at, age, year
        open_ = [name for name in needed if name not in (age, year)]
        if unused := [name for name in at if name not in open_]:
            takes = f"It takes {listing(map(repr, open_))}." if open_ else "Leave at out."
            raise ValueError(f"at names {unused[0]!r}, which this forecast does not use. {takes}")
        if missing := [name for name in open_ if name not in at]:
            example = {name: next(iter(data.get(name, ())), ...) for name in open_}
            raise ValueError(
                f"The rates depend on {listing(map(repr, missing))}. Say what to forecast, as in "
                f"at={example}."
            )

    def frame(self, age: Any, year: Any) -> pd.DataFrame:
        """The model's columns for these cells."""
        cells = pd.DataFrame({self._age: np.asarray(age), self._year: np.asarray(year)})
        return cells.assign(**{name: self._column(name, cells) for name in self._at})

    def observed(
        self, frame: pd.DataFrame, deaths: DeathFamily, ages: Array, widths: Array, year: float
    ) -> Array:
        """One year's crude rates in the rows that have the chosen values; NaN at other ages."""
        age = pd.Index(ages).get_indexer(as_numbers(frame[self._age]))
        chosen = (as_numbers(frame[self._year]) == year) & (age >= 0)
        rows = frame[chosen]
        wanted = self.frame(rows[self._age], rows[self._year])
        same = [rows[name].to_numpy() == wanted[name].to_numpy() for name in self._at]
        chosen[chosen] = np.all(same, axis=0)
        return deaths.select(chosen).pooled(age[chosen], widths).rate()

    def _column(self, name: str, cells: pd.DataFrame) -> Any:
        value = self._at[name]
        if callable(value):
            return value(cells)
        if isinstance(value, pd.Series):
            key = self._age if value.index.name == self._age else self._year
            found = value.reindex(cells[key])
            if len(lacking := found.index[found.isna()].unique()):
                raise ValueError(
                    f"at[{name!r}] has no value for {key} {listing(lacking)}. It must cover the "
                    "fitted years and ages as well as the forecast."
                )
            return found.to_numpy()
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise ValueError(
                f"at[{name!r}] must be one value, a Series by year or age, or a function of a "
                f"frame of cells, not {value!r}. Make one forecast for each level."
            )
        return value
