"""The rows that a model is fitted to, and an account of those left out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import FAMILIES, DeathFamily
from mortglm.samples import formulas
from mortglm.samples.columns import aligned, as_numbers
from mortglm.samples.design import ColumnDesign, Design
from mortglm.samples.source import Source

LEFT_OUT = "left out"


class CallDetails(NamedTuple):
    """What the search for slips must know of the call, beyond the rows."""

    confirmed: frozenset[str]  # as in ``confirm=``
    formulas: tuple[str, ...]
    needed: frozenset[str]  # the columns without which the model could not be built
    logged: bool  # whether the exposure is the log of a column of the user's data


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of a model's own copy of its data. Leaving rows out gives a new sample.

    Attributes
    ----------
    source : Source
        The formula, the objects that it uses, and the columns in use on all rows of the subset.
    roles : dict
        The column that plays each part, such as "exposure" or "age".
    constants : dict
        For a column that was passed as one value, that value.
    family_name : str
    open_groups : bool
        Whether the model can give an open age group a rate.
    data_index, subset : Index, array
        The labels of the user's frame, and the positions there of the source's rows.
    frame, positions : DataFrame, array
        The rows of this sample, and their positions in the source.
    clues : CallDetails
    notes : tuple of str
        What was left out or changed, and why.
    """

    source: Source
    roles: Mapping[str, str]
    constants: Mapping[str, Any]
    family_name: str
    open_groups: bool
    data_index: pd.Index
    subset: Array
    frame: pd.DataFrame
    positions: Array
    call: CallDetails
    notes: tuple[str, ...] = ()
    _informative: "Sample | None" = None
    _observed: "Sample | None" = None

    # What a row is. `LivesSample` gives the other answers.
    row_name: ClassVar[str] = "grouped deaths"
    has_chi_square: ClassVar[bool] = True  # whether Pearson's statistic follows a chi-square
    has_one_rate_per_row: ClassVar[bool] = True  # whether a row's score is that of one log rate
    bootstrap_kinds: ClassVar[tuple[str, ...]] = ("parametric", "semiparametric", "residual")

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def informative(self) -> "Sample":
        """These rows, and those that only least squares had to leave out."""
        return self._informative or self

    @property
    def observed(self) -> "Sample":
        """Every row with a valid observation, also those that the model has set aside."""
        return self._observed or self

    @property
    def running(self) -> list[str]:
        """The columns that change within a row. A cell has one age and one year."""
        return []

    @property
    def is_by_amount(self) -> bool:
        """Whether the rows are weighted by sums of money, and not by numbers of lives."""
        return "amounts" in self.roles

    @property
    def family(self) -> type[DeathFamily]:
        return FAMILIES[self.family_name]

    @property
    def has_exposure(self) -> bool:
        return "exposure" in self.roles or "offset" in self.roles

    @cached_property
    def deaths(self) -> DeathFamily:
        """The observations. Rates and probabilities count as deaths per unit of exposure."""
        self.require_data()
        others = (self.numbers(role, 1.0) for role in ("exposure", "width", "weights"))
        return self.family(self.numbers("response"), *others)

    @property
    def groups(self) -> Array:
        """Each row's group, if the source has groups; otherwise zeros."""
        groups = self.source.groups
        return np.zeros(len(self), int) if groups is None else groups[self.positions]

    def column(self, role: str, purpose: str) -> str:
        """Return the name of the column that plays `role`, without which `purpose` is lost."""
        role = "offset" if role == "exposure" and "offset" in self.roles else role
        if role not in self.roles:
            raise ValueError(f'{purpose} needs a model that was built with {role}="<column>".')
        return self.roles[role]

    def numbers(self, role: str, default: float | None = None) -> Array:
        """Return the column that plays `role`, as floats. The exposure includes any offset."""
        if role == "exposure" and "offset" in self.roles:
            if role not in self._numbers:
                own = as_numbers(self.frame[self.roles[role]]) if role in self.roles else 1.0
                self._numbers[role] = own * np.exp(self.numbers("offset"))
            return self._numbers[role]
        if default is not None and role not in self.roles:
            return np.full(len(self), default)
        if role not in self._numbers:
            self._numbers[role] = as_numbers(self.frame[self._name(role)])
        return self._numbers[role]

    def age_groups(self) -> tuple[Array, Array]:
        """Return the starts and widths of the distinct age groups."""
        ages = self.numbers("age")
        has_age = ~np.isnan(ages)
        starts, pooled = self.deaths.select(has_age).pooled_by_age(ages[has_age])
        return starts, pooled.width

    def crude_rates(self, rows: Array) -> pd.Series:
        """Return the observed rates of the marked rows, by the middle of each age group."""
        starts, pooled = self.deaths.select(rows).pooled_by_age(self.numbers("age")[rows])
        rates = pd.Series(pooled.rate(), pd.Index(starts + pooled.width / 2, name="age"))
        return rates[np.isfinite(rates)].rename("rate")

    def with_default_width(self, frame: pd.DataFrame, which: str) -> pd.DataFrame:
        """Give new rows the width that the prediction `which` implies. Cells imply none."""
        return frame

    def design(self, frame: pd.DataFrame | None = None) -> Design | ColumnDesign:
        """Learn the design of the model's right side, from `frame` or from these rows."""
        frame, source = self.frame if frame is None else frame, self.source
        if source.formula is None:
            return ColumnDesign(source.exog_names, frame)
        return Design(formulas.split(source.formula)[1], frame, source.environment)

    def source_of(self, frame: pd.DataFrame) -> Source:
        """Return a source with the same formula or design, on other data."""
        return replace(self.source, frame=frame, groups=None)

    def leave_out(self, unwanted: Array, reason: str, *, remedy: str | None = None) -> Self:
        """Return the other rows, with a note of why. With a `remedy`, also warn."""
        if not unwanted.any():
            return self
        note = f"Left out {msg.rows(self.frame.index[unwanted])}: {reason}."
        if unwanted.all():
            raise ValueError(f"Too few rows: none is left to fit. {note}")
        if remedy is not None:
            msg.warn(note, kind=LEFT_OUT, remedy=remedy)
        frame, positions = self.frame[~unwanted], self.positions[~unwanted]
        return replace(self, frame=frame, positions=positions, notes=(*self.notes, note))

    def within(self, informative: "Sample", observed: "Sample") -> Self:
        """Return these rows with the wider samples that they were cut from."""
        if self is observed:
            return self
        wider = None if informative is self else informative
        return replace(self, _informative=wider, _observed=observed)

    def refuse(self, bad: Array, role: str, fault: str, remedy: str) -> None:
        """Raise an error that names the column and the rows, if any is bad."""
        if bad.any():
            where = msg.rows(self.frame.index[bad])
            error = BadRows(f"Column {self._name(role)!r} {fault} in {where}. {remedy}")
            error.groups = self.groups[bad]
            raise error

    def positions_in(self, length: int, name: str) -> Array:
        """Locate these rows in an array that covers the data, the subset, or just them."""
        if length == len(self.data_index):
            return self.subset[self.positions]
        if length == len(self.subset):
            return self.positions
        if length == len(self):
            return np.arange(length)
        raise ValueError(
            f"{name} has {length} rows, but the data have {len(self.data_index)}, "
            f"of which {len(self)} are fitted."
        )

    def match(self, values: Any, name: str) -> Array:
        """Return a column, a Series or an array, cut to these rows."""
        if isinstance(values, str):
            if values not in self.frame.columns:
                raise ValueError(
                    f"The model kept no column {values!r}. Pass data[{values!r}] as {name}."
                )
            return self.frame[values].to_numpy()
        in_order = (self.data_index, self.source.frame.index)
        if isinstance(values, pd.Series) and not any(map(values.index.equals, in_order)):
            return np.asarray(aligned(values, self.frame.index, name))
        return np.asarray(values)[self.positions_in(len(values), name)]

    def without_data(self) -> Self:
        """Return what prediction needs: the names, and no rows."""
        frame, none = self.frame.iloc[:0].copy(), np.arange(0)
        empty = replace(self, frame=frame, positions=none, data_index=frame.index, subset=none)
        return replace(empty, source=self.source_of(frame), _informative=None, _observed=None)

    def require_data(self) -> None:
        if not len(self):
            raise ValueError("This needs the data, which remove_data() has dropped. Fit again.")

    def require_cells(self, what: str, remedy: str = "") -> None:
        """Refuse `what`, which needs cells of a table, if the rows are something else."""

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        return {}

    def _name(self, role: str) -> str:
        if role == "exposure" and role not in self.roles:
            return self.roles["offset"]
        return self.source.response if role == "response" else self.roles[role]


class BadRows(ValueError):
    """Some rows hold impossible values; `groups` has the group of each."""

    groups: Array
