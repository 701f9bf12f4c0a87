"""The rows that a model is fitted to, and an account of those left out."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core import formulas
from mortglm.core.columns import aligned, as_numbers, unmasked
from mortglm.core.design import ColumnDesign, Design

# Kept where the data have them, though no formula uses them: plots and checks group by these.
_DESCRIPTIVE = ("sex", "year", "age")


@dataclass(frozen=True, eq=False)
class Source:
    """Data with a formula, or arrays gathered into a frame."""

    frame: pd.DataFrame
    response: str
    formula: str | None = None
    exog_names: list[str] = field(default_factory=list)  # the design, when there is no formula
    environment: Any = field(default_factory=dict)
    subset: Any = None
    groups: Array | None = None  # each row's group, when groups are to be fitted apart

    @classmethod
    def of(cls, endog: Any, exog: Any) -> "Source":
        """Gather the arguments of an array constructor; ``from_formula`` passes a Source."""
        if isinstance(endog, Source):
            return endog
        if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
            endog = endog.iloc[:, 0]
        if isinstance(endog, str):
            raise TypeError("To fit a formula, call from_formula(formula, data).")
        labelled = [
            item.index for item in (endog, exog) if isinstance(item, pd.Series | pd.DataFrame)
        ]
        index = labelled[0] if labelled else pd.RangeIndex(len(endog))
        columns = {name: aligned(v, index, "exog") for name, v in named_columns(exog).items()}
        response = str(getattr(endog, "name", None) or "y")
        if response in columns:
            raise ValueError(f"{response!r} names both endog and a column of exog.")
        frame = pd.DataFrame({response: aligned(endog, index, "endog"), **columns}, index=index)
        return cls(frame, response, exog_names=list(columns))


class Rows:
    """A private copy of the columns that a model uses, cut down as rows are left out.

    Parameters
    ----------
    source
        The data, with their formula or design.
    roles
        For each part that a column can play ("exposure", "age"), its name, its values, or None.
    optional
        The roles whose column may be absent while it goes by the role's own name.
    other_formulas
        Further right sides that the model will evaluate on these rows.
    provided
        Names in `other_formulas` that the model itself supplies.
    missing
        "drop", "raise" or "none" (also raises). By default a formula drops incomplete rows with
        a warning, and arrays raise.
    """

    def __init__(
        self,
        source: Source,
        roles: Mapping[str, Any],
        *,
        optional: Collection[str] = (),
        other_formulas: Iterable[str] = (),
        provided: Collection[str] = (),
        missing: str | None = None,
    ) -> None:
        say.require_choice("missing", missing, (None, "drop", "raise", "none"))
        data = source.frame
        self.formula, self.response = source.formula, source.response
        self.exog_names = source.exog_names
        self.columns: dict[str, str] = {}  # role -> column
        self.constants: dict[str, Any] = {}  # column -> the one value passed for it
        self.notes: list[str] = []

        sides = [] if self.formula is None else [formulas.split(self.formula)[1]]
        computed = self.response not in data.columns
        left = [f"0 + {self.response}"] if computed else []
        used, self.namespace = formulas.capture(sides + left, data.columns, source.environment)
        others, known = list(other_formulas), [*data.columns, *provided]
        more, objects = formulas.capture(others, known, source.environment)
        self.namespace.update(objects)
        used += [name for name in more if name not in provided]
        sides += others
        columns = {name: _column(data, name) for name in [*self.exog_names, *used]}
        for name, value in list(self.namespace.items()):
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(data),):
                columns[name] = aligned(self.namespace.pop(name), data.index, name)
            elif isinstance(value, pd.DataFrame) and _reordered(value.index, data.index):
                raise ValueError(
                    f"The formula takes values from the frame {name!r}, whose rows are not those "
                    "of the data, in order. Name the data's own columns instead."
                )
        needed = [*self.exog_names, *(n for s in sides for n in formulas.mentions(s).values)]
        if computed:
            frame = pd.DataFrame(columns, index=data.index)
            columns[self.response] = _evaluate(self.response, frame, self.namespace)
        else:
            columns[self.response] = _column(data, self.response)
        for role, value in roles.items():
            self._assign(role, value, data, columns, role in optional)
        needed += [self.response, *(c for role, c in self.columns.items() if role not in optional)]
        needed += [self.columns["width"]] if "width" in self.columns else []
        for name in _DESCRIPTIVE:
            if name in data.columns and name not in columns:
                columns[name] = _column(data, name)

        self._given_index, self._groups = data.index, source.groups
        self.frame = pd.DataFrame(columns, index=data.index, copy=True)
        self._positions = np.arange(len(data))
        if source.subset is not None:
            self._keep(chosen_rows(source.subset, data.index))
        self.given, self._subset_positions = self.frame, self._positions
        self._drop_missing([name for name in dict.fromkeys(needed) if name in columns], missing)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def groups(self) -> Array:
        """Each row's group, if the source has groups; otherwise zeros."""
        return np.zeros(len(self), int) if self._groups is None else self._groups[self._positions]

    def numbers(self, role: str, default: float | None = None) -> Array:
        """Return the column that plays `role`, as floats."""
        if default is not None and role not in self.columns:
            return np.full(len(self), default)
        return as_numbers(self.frame[self.response if role == "response" else self.columns[role]])

    def design(self, frame: pd.DataFrame | None = None) -> Design | ColumnDesign:
        """Learn the design of the model's right side, from `frame` or from these rows."""
        frame = self.frame if frame is None else frame
        if self.formula is None:
            return ColumnDesign(self.exog_names, frame)
        return Design(formulas.split(self.formula)[1], frame, self.namespace)

    def source(self, frame: pd.DataFrame) -> Source:
        """Return a source with the same formula or design, on other data."""
        return Source(frame, self.response, self.formula, self.exog_names, self.namespace)

    def leave_out(self, unwanted: Array, reason: str, *, remedy: str | None = None) -> None:
        """Drop rows and note why. With a `remedy`, which may be empty, also warn."""
        if not unwanted.any():
            return
        note = f"Left out {say.rows(self.frame.index[unwanted])}: {reason}."
        if unwanted.all():
            raise ValueError(f"Too few rows: none is left to fit. {note}")
        self.notes.append(note)
        if remedy is not None:
            say.warn(f"{note} {remedy}".strip())
        self._keep(~unwanted)

    def refuse(self, bad: Array, role: str, fault: str, remedy: str) -> None:
        """Raise an error that names the column and the rows, if any is bad."""
        if bad.any():
            column = self.response if role == "response" else self.columns[role]
            where = say.rows(self.frame.index[bad])
            error = BadRows(f"Column {column!r} {fault} in {where}. {remedy}")
            error.groups = self.groups[bad]
            raise error

    def positions_in(self, length: int, name: str) -> Array:
        """Locate the fitted rows in an array that covers the data, the subset, or just them."""
        if length == len(self._given_index):
            return self._positions
        if length == len(self._subset_positions):
            return np.searchsorted(self._subset_positions, self._positions)
        if length == len(self):
            return np.arange(length)
        raise ValueError(
            f"{name} has {length} rows, but the data have {len(self._given_index)}, "
            f"of which {len(self)} are fitted."
        )

    def match(self, values: Any, name: str) -> Array:
        """Return a column, a Series or an array, cut to the fitted rows."""
        if isinstance(values, str):
            if values not in self.frame.columns:
                raise ValueError(
                    f"The model kept no column {values!r}. Pass data[{values!r}] as {name}."
                )
            return self.frame[values].to_numpy()
        in_order = (self._given_index, self.given.index)
        if isinstance(values, pd.Series) and not any(map(values.index.equals, in_order)):
            return np.asarray(aligned(values, self.frame.index, name))
        return np.asarray(values)[self.positions_in(len(values), name)]

    def without_data(self) -> Self:
        """Return what prediction needs: the names, and no rows."""
        empty = object.__new__(type(self))
        vars(empty).update(vars(self))
        empty.frame = empty.given = self.frame.iloc[:0].copy()
        empty._given_index = empty.frame.index
        empty._positions = empty._subset_positions = np.arange(0)
        return empty

    def _assign(
        self, role: str, value: Any, data: pd.DataFrame, columns: dict[str, Any], optional: bool
    ) -> None:
        if value is None:
            return
        if isinstance(value, str):
            if optional and value == role and value not in data.columns:
                return
            columns[value] = _column(data, value)
            self.columns[role] = value
            return
        values, name = aligned(value, data.index, role), role
        # A column of that name with other values must not be taken for these in a prediction.
        if name in data.columns and not np.array_equal(_column(data, name), values):
            name = f"_{role}"
        columns[name], self.columns[role] = values, name
        if np.ndim(value) == 0:
            self.constants[name] = value

    def _keep(self, wanted: Array) -> None:
        self.frame, self._positions = self.frame[wanted], self._positions[wanted]

    def _drop_missing(self, names: list[str], missing: str | None) -> None:
        if not len(self):
            raise ValueError("Too few rows: the data are empty. Check the query or the subset.")
        gaps = {name: gap for name in names if (gap := pd.isna(self.frame[name].array)).any()}
        if not gaps:
            return
        incomplete = np.logical_or.reduce(list(gaps.values()))
        reason = f"a value is missing in column {say.listing(map(repr, gaps))}"
        if missing == "drop" or (missing is None and self.formula is not None):
            remedy = None if missing else 'Pass missing="drop" to accept this without a warning.'
            self.leave_out(incomplete, reason, remedy=remedy)
        else:
            raise MissingValues(
                f"In {say.rows(self.frame.index[incomplete])}, {reason}. "
                'Pass missing="drop" to leave such rows out.'
            )


class BadRows(ValueError):
    """Some rows hold impossible values; `groups` has the group of each."""

    groups: Array


class MissingValues(MissingDataError, ValueError):
    """The error that statsmodels raises for NaN, and a ValueError like all other bad input."""


def named_columns(exog: Any) -> dict[str, Any]:
    """Split a design into columns, with statsmodels' names where it has none."""
    if exog is None:
        return {}
    if isinstance(exog, pd.Series):
        return {str(exog.name or "x1"): exog}
    if isinstance(exog, pd.DataFrame):
        if not exog.columns.is_unique:
            raise ValueError("Two columns of exog have the same name.")
        return {str(name): exog[name] for name in exog.columns}
    matrix = unmasked(exog)
    columns = list(matrix.T) if matrix.ndim == 2 else [matrix]
    if info := getattr(exog, "design_info", None):
        return dict(zip(info.column_names, columns, strict=True))
    names = [f"x{number + 1}" for number in range(len(columns))]
    ones = [position for position, column in enumerate(columns) if (column == 1).all()]
    if ones:
        names = [*names[: ones[0]], "const", *names[ones[0] : -1]]
    return dict(zip(names, columns, strict=True))


def _reordered(index: pd.Index, expected: pd.Index) -> bool:
    return len(index) == len(expected) and not index.equals(expected)


def _column(data: pd.DataFrame, name: str) -> Any:
    say.require_columns(data, name)
    if isinstance(column := data[name], pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}.")
    return column.array


def _evaluate(expression: str, frame: pd.DataFrame, namespace: formulas.Namespace) -> Any:
    """Compute the left side of a formula, keeping the NaN that `missing` then deals with."""
    helpers = {"I": lambda values: values, "Q": frame.__getitem__}
    try:
        with np.errstate(all="ignore"):
            values = eval(expression, {**helpers, **namespace}, dict(frame.items()))
    except Exception as error:
        raise ValueError(f"Cannot evaluate {expression!r}: {error}") from error
    return aligned(values, frame.index, expression)


def chosen_rows(subset: Any, index: pd.Index) -> Array:
    """Read statsmodels' ``subset``: a mask, or row labels."""
    if isinstance(subset, str):
        raise TypeError("subset takes a mask or row labels. For a condition, use data.query().")
    if isinstance(subset, slice):
        return np.isin(np.arange(len(index)), pd.Series(np.arange(len(index)), index).loc[subset])
    if pd.api.types.infer_dtype(subset) == "boolean":
        return pd.array(aligned(subset, index, "subset")).to_numpy(dtype=bool, na_value=False)
    labels = pd.Index(subset)
    if (unknown := ~labels.isin(index)).any():
        raise ValueError(f"subset names {say.rows(labels[unknown])}, which the data do not have.")
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset names a row twice. To repeat rows, pass data.loc[subset].")
    return index.isin(labels)
