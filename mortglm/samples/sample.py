"""The rows that a model is fitted to, with a note of those that were left out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import FAMILIES, DeathFamily
from mortglm.exposure.amounts import DEATHS_AMOUNT, EXPOSURE_SQUARED
from mortglm.samples import formulas
from mortglm.samples.columns import aligned, as_numbers
from mortglm.samples.design import ColumnDesign, Design
from mortglm.samples.source import Source

LEFT_OUT = "left out"  # the `kind` of the warning that rows were left out


class CallDetails(NamedTuple):
    """What the plausibility checks need to know of the user's call, besides the rows."""

    confirmed: frozenset[str]  # the checks that ``confirm=`` has turned off
    formulas: tuple[str, ...]  # the model's own formula, and those of its other parameters
    required_columns: frozenset[str]  # without these the model could not be built
    exposure_is_log: bool  # whether the exposure is the log of a column of the user's data


class UserData:
    """The user's frame, in which a fit can look up a column that the model does not use.

    The values are shared with the user's frame, and are not copied. A pickle holds none of them.
    """

    def __init__(self, frame: pd.DataFrame | None = None) -> None:
        self.frame = None if frame is None else frame.copy(deep=False)

    def __contains__(self, name: str) -> bool:
        return self.frame is not None and name in self.frame.columns

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return UserData, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class BadRows(ValueError):
    """Some rows hold impossible values. `groups` has the group of each such row."""

    groups: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of a model's own copy of its data. Each row is a cell of a table of deaths.

    A sample never changes: leaving rows out gives a new one. There are three sets of rows, each
    inside the one before: the user's data, the ``subset=`` of them, and this sample.

    A column is found by its *role*: "response" (the left side of the formula), "exposure",
    "offset", "age", "width" (of the age group), "year", "weights", and any that a model adds.

    Attributes
    ----------
    source : Source
        The formula, the objects that it uses, and the columns in use on all rows of the subset.
    roles : dict
        The name of the column for each role.
    constants : dict
        For a column that was passed as one value, that value.
    family_name : str
        The user's ``family=``.
    allows_open_groups : bool
        Whether the model can give an open age group a rate.
    data_index : Index
        The row labels of the user's data.
    subset : array of int
        The positions of the source's rows in the user's data.
    frame : DataFrame
        The rows of this sample.
    positions : array of int
        The positions of this sample's rows in the source.
    call : CallDetails
        What the plausibility checks need, besides the rows.
    user_data : UserData
        All columns of the user's data.
    notes : tuple of str
        What was left out or changed, and why. A summary prints these.
    """

    source: Source
    roles: Mapping[str, str]
    constants: Mapping[str, Any]
    family_name: str
    allows_open_groups: bool
    data_index: pd.Index
    subset: Array
    frame: pd.DataFrame
    positions: Array
    call: CallDetails
    user_data: UserData
    notes: tuple[str, ...] = ()
    _informative: "Sample | None" = None
    _observed: "Sample | None" = None

    # These describe a row that is a cell. `LivesSample` overrides them.
    row_name: ClassVar[str] = "grouped deaths"
    has_chi_square: ClassVar[bool] = True  # whether Pearson's statistic follows a chi-square
    has_one_rate_per_row: ClassVar[bool] = True  # whether a row's score is that of one log rate
    bootstrap_kinds: ClassVar[tuple[str, ...]] = ("parametric", "semiparametric", "residual")

    def __len__(self) -> int:
        return len(self.positions)

    # The columns.

    @property
    def family(self) -> type[DeathFamily]:
        """The distribution of the deaths."""
        return FAMILIES[self.family_name]

    @property
    def has_exposure(self) -> bool:
        return "exposure" in self.roles or "offset" in self.roles

    @property
    def is_by_amount(self) -> bool:
        """Whether the rows are weighted by sums of money, and not by numbers of lives."""
        return "amounts" in self.roles or self.has_sums_of_amounts

    @property
    def has_sums_of_amounts(self) -> bool:
        """Whether the cells' deaths and exposure are money, of which the variance is known."""
        return EXPOSURE_SQUARED in self.roles

    @property
    def has_money_as_deaths(self) -> bool:
        """Whether the deaths are money, by their name."""
        return self.source.response == DEATHS_AMOUNT

    @property
    def counts(self) -> Array | None:
        """The number of identical lives in each row, or None if each row is one observation.

        A cell is one observation whatever its weight, which only multiplies its log-likelihood.
        """
        return None

    @property
    def n_observations(self) -> int:
        """The n of BIC and of small-sample corrections: the rows, or the lives that they count."""
        counts = self.counts
        return len(self) if counts is None else int(counts.sum())

    @property
    def time_varying_columns(self) -> list[str]:
        """The time-varying columns, which change within a row. A cell has none."""
        return []

    @property
    def running_columns(self) -> list[str]:
        """The `time_varying_columns` of these rows, or of the lives that they are moments of."""
        return self.time_varying_columns

    @cached_property
    def deaths(self) -> DeathFamily:
        """The observations, with their distribution.

        Rates and probabilities are taken as deaths on an exposure of 1. Sums of amounts get one
        weight, at which their variance is Poisson's on average.
        """
        self.require_data()
        weights = self.numbers("weights", default=1.0)
        if self.has_sums_of_amounts:
            weights = (
                weights * self.numbers("exposure").sum() / self.numbers(EXPOSURE_SQUARED).sum()
            )
        return self.family(
            self.numbers("response"),
            self.numbers("exposure", default=1.0),
            self.numbers("width", default=1.0),
            weights,
        )

    @property
    def groups(self) -> Array:
        """Each row's group number in `fit_groups`. All are 0 if the source has no groups."""
        if self.source.groups is None:
            return np.zeros(len(self), int)
        return self.source.groups[self.positions]

    def column_name(self, role: str, purpose: str) -> str:
        """Return the name of the column for `role`, or raise an error that `purpose` needs it."""
        if role == "exposure" and "offset" in self.roles:
            role = "offset"
        if role not in self.roles:
            raise ValueError(f'{purpose} needs a model that was built with {role}="<column>".')
        return self.roles[role]

    def numbers(self, role: str, default: float | None = None) -> Array:
        """Return the column for `role` as floats, or `default` in each row if there is none.

        The exposure is multiplied by ``exp(offset)`` if there is an offset.
        """
        if role in self._numbers_by_role:
            return self._numbers_by_role[role]
        if role == "exposure" and "offset" in self.roles:
            exposure = as_numbers(self.frame[self.roles[role]]) if role in self.roles else 1.0
            values = exposure * np.exp(self.numbers("offset"))
        elif default is not None and role not in self.roles:
            return np.full(len(self), default)
        else:
            values = as_numbers(self.frame[self._column_name(role)])
        self._numbers_by_role[role] = values
        return values

    def age_groups(self) -> tuple[Array, Array]:
        """Return the starts and widths of the distinct age groups."""
        ages = self.numbers("age")
        has_age = ~np.isnan(ages)
        starts, pooled = self.deaths.select(has_age).pooled_by_age(ages[has_age])
        return starts, pooled.width

    def crude_rates(self, rows: Array) -> pd.Series:
        """Return the observed rates of the rows in a mask, by the middle of each age group."""
        starts, pooled = self.deaths.select(rows).pooled_by_age(self.numbers("age")[rows])
        rates = pd.Series(pooled.rate(), pd.Index(starts + pooled.width / 2, name="age"))
        return rates[np.isfinite(rates)].rename("rate")

    # Other data for the same model.

    def with_default_width(self, frame: pd.DataFrame, which: str) -> pd.DataFrame:
        """Give new rows the width that the prediction `which` implies. Cells imply none."""
        return frame

    def design(self, frame: pd.DataFrame | None = None) -> Design | ColumnDesign:
        """Build the design of the formula's right side, from `frame` or from these rows."""
        if frame is None:
            frame = self.frame
        if self.source.formula is None:
            return ColumnDesign(self.source.exog_names, frame)
        _, right_side = formulas.split(self.source.formula)
        return Design(right_side, frame, self.source.environment)

    def source_with_data(self, frame: pd.DataFrame) -> Source:
        """Return a source with the same formula or design, on other data."""
        return replace(self.source, frame=frame, groups=None)

    # Leaving rows out.

    def leave_out(self, unwanted: Array, reason: str, *, remedy: str | None = None) -> Self:
        """Return the sample without the rows in a mask, and with a note of the `reason`.

        With a `remedy`, also issue a warning.
        """
        if not unwanted.any():
            return self
        note = f"Left out {msg.rows(self.frame.index[unwanted])}: {reason}."
        if unwanted.all():
            raise ValueError(f"Too few rows: none is left to fit. {note}")
        if remedy is not None:
            msg.warn(note, kind=LEFT_OUT, remedy=remedy)
        return replace(
            self,
            frame=self.frame[~unwanted],
            positions=self.positions[~unwanted],
            notes=(*self.notes, note),
        )

    @property
    def before_estimator(self) -> "Sample":
        """The sample before the estimator left rows out, as least squares does with no deaths."""
        return self._informative or self

    @property
    def observed(self) -> "Sample":
        """Every row with a valid observation, also those that the model has left out."""
        return self._observed or self

    def with_larger_samples(self, informative: "Sample", observed: "Sample") -> Self:
        """Return this sample with the two larger samples that it was taken from."""
        if self is observed:
            return self
        if self is informative:
            return replace(self, _informative=None, _observed=observed)
        return replace(self, _informative=informative, _observed=observed)

    def without_data(self) -> Self:
        """Return what a prediction needs: the names of the columns, and no rows."""
        frame = self.frame.iloc[:0].copy()
        no_rows = np.arange(0)
        return replace(
            self,
            source=self.source_with_data(frame),
            data_index=frame.index,
            subset=no_rows,
            frame=frame,
            positions=no_rows,
            user_data=UserData(),
            _informative=None,
            _observed=None,
        )

    # Matching the user's other arguments to the rows.

    def positions_in(self, length: int, name: str) -> Array:
        """Return the positions of these rows in the user's array `name`, which has `length` rows.

        The array may cover the user's data, the subset, or this sample.
        """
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

    def has_column(self, name: str) -> bool:
        """Whether `column` can find this name."""
        return name in self.frame.columns or name in self.user_data

    def column(self, name: str, purpose: str) -> Array:
        """Return any column of the user's data on these rows, for the argument `purpose`."""
        # A life's age and year in `frame` are those at entry, and not the user's columns.
        is_overwritten = name in self.time_varying_columns and name in self.user_data
        if name in self.frame.columns and not is_overwritten:
            return self.frame[name].to_numpy()

        data = self.user_data.frame
        if data is None or name not in data.columns:
            names = self.frame.columns if data is None else data.columns
            hint = msg.suggestion(name, names)
            raise ValueError(
                f"The model's data have no column {name!r}. {hint} If it was added later, or the "
                f"fit was saved, pass data[{name!r}] as {purpose}."
            )
        if isinstance(data[name], pd.DataFrame):
            raise ValueError(f"The data have {data[name].shape[1]} columns named {name!r}.")
        return data[name].to_numpy()[self.subset[self.positions]]

    def align(self, values: Any, name: str) -> Array:
        """Return one value for each row, from a column's name, a Series or an array."""
        if isinstance(values, str):
            if values in self.frame.columns:
                return self.frame[values].to_numpy()
            return self.column(values, name)
        if isinstance(values, pd.Series):
            labels = values.index
            if not labels.equals(self.data_index) and not labels.equals(self.source.frame.index):
                return np.asarray(aligned(values, self.frame.index, name))
        return np.asarray(values)[self.positions_in(len(values), name)]

    # Errors.

    def check_rows(self, bad: Array, role: str, fault: str, remedy: str) -> None:
        """Raise `BadRows` if the mask `bad` has any row, naming the column and those rows."""
        if bad.any():
            where = msg.rows(self.frame.index[bad])
            error = BadRows(f"Column {self._column_name(role)!r} {fault} in {where}. {remedy}")
            error.groups = self.groups[bad]
            raise error

    def require_data(self) -> None:
        """Raise an error if ``remove_data()`` has dropped the rows."""
        if not len(self):
            raise ValueError("This needs the data, which remove_data() has dropped. Fit again.")

    def require_cells(self, what: str, remedy: str = "") -> None:
        """Raise an error that `what` needs cells of a table, if the rows are something else."""

    @cached_property
    def _numbers_by_role(self) -> dict[str, Array]:
        """The cache of `numbers`."""
        return {}

    def _column_name(self, role: str) -> str:
        if role == "response":
            return self.source.response
        if role == "exposure" and role not in self.roles:
            return self.roles["offset"]
        return self.roles[role]
