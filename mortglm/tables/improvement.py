"""Reading an improvement scale, and the factors by which it moves a table's mortality."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from mortglm._frames import to_pandas
from mortglm._messages import label, listing, require_number
from mortglm._typing import Array
from mortglm.schedules.ages import MAX_TABLE_AGE, finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.grid import is_default_index
from mortglm.tables.long_frame import to_floats
from mortglm.tables.pairing import Labels, named_levels, position_of

_COLUMN = "improvement"
_NUMBERS = ("age", "width", "year", "year_width", _COLUMN)
_MAX_TYPICAL = 0.1  # a year: a median this large must have been meant as a percentage
_FORMS = (
    "a number, a Series by age, a frame of ages by years, a frame with the columns 'age' and "
    "'improvement', a Forecast or a Simulation"
)


@dataclass(frozen=True)
class ImprovementScale:
    """The share by which mortality falls in a year, for one population or several.

    Attributes
    ----------
    parts : list of DataFrame
        For each population the column ``improvement``, and ``age`` and ``year`` if it varies so.
    labels : Index or None
        Those of the populations.
    """

    parts: list[pd.DataFrame]
    labels: pd.Index | None

    @classmethod
    def read(cls, scale: object) -> "ImprovementScale":
        """Read any of the forms that ``project`` takes, other than a future."""
        frame = _as_long_frame(scale)
        for name in frame.columns.intersection(_NUMBERS):
            values = to_floats(frame[name])
            is_unreadable = np.isnan(values)
            if name != _COLUMN and is_unreadable.any():
                raise ValueError(
                    f"The scale's {name}s must be numbers, not "
                    f"{listing(frame[name][is_unreadable].unique())}."
                )
            frame[name] = values
        _check_values(frame)

        keys = [name for name in frame.select_dtypes(exclude=float) if name not in _NUMBERS]
        if "cohort" in frame and "year" not in frame:
            raise ValueError(
                "The scale is by cohort. Give it by age and year, where year = cohort + age."
            )
        keys = [name for name in keys if name != "cohort"]
        if not keys:
            return cls([frame], None)
        groups = frame.groupby(keys, sort=False, observed=True, dropna=False)
        parts = [part for _, part in groups]
        return cls(parts, pd.MultiIndex.from_frame(pd.concat(part[keys][:1] for part in parts)))

    def factors(
        self, population: Labels, ages: Array, widths: Array, base_year: int, steps: int
    ) -> Array:
        """Return the products of 1 - i(x, t), as ages by the years from the base year on."""
        part = self.parts[position_of(population, self.labels, "The scale")]
        if "age" not in part:
            part = part.assign(age=ages[0])
        if "year" not in part:
            part = part.assign(year=base_year + 1)
        repeated = part.duplicated(["age", "year"])
        if repeated.any():
            raise ValueError(
                f"The scale repeats age {listing(part['age'][repeated].unique())}. Select one "
                "scale, or tell them apart by a column such as 'sex'."
            )

        grid = part.pivot(index="age", columns="year", values=_COLUMN)
        grid = grid.iloc[:, _year_positions(part, grid.columns.to_numpy(), base_year, steps)]
        shares = _age_shares(grid.index.to_numpy(), _lengths(part, "age", "width"), ages, widths)
        is_missing = grid.isna() & (shares.sum(axis=0)[:, None] > 0)
        if is_missing.to_numpy().any():
            raise ValueError(
                f"The scale has no value at age {listing(grid.index[is_missing.any(axis=1)])}, "
                f"first in {label(grid.columns[is_missing.any(axis=0)][0])}. Fill it in, with 0 "
                "for no improvement."
            )
        improvements = shares @ grid.fillna(0).to_numpy()
        return np.cumprod(np.pad(1 - improvements, [(0, 0), (1, 0)], constant_values=1), axis=1)


def _as_long_frame(scale: object) -> pd.DataFrame:
    """Return a new frame with a column for the improvement, and one for all that it varies by."""
    if isinstance(scale, Real):
        return pd.DataFrame({_COLUMN: [require_number("The improvement", scale)]})
    values = pd.Series(scale) if isinstance(scale, dict) else to_pandas(scale)
    if not isinstance(values, pd.Series | pd.DataFrame):
        remedy = " Pass its forecast(steps)." if hasattr(values, "forecast") else ""
        raise TypeError(f"project takes {_FORMS}; not {type(scale).__name__}.{remedy}")
    if values.empty:
        raise ValueError("The scale is empty.")

    if isinstance(values, pd.DataFrame) and _COLUMN in list(values.columns):
        levels = [name for name in values.index.names if name and name not in values.columns]
        if values.shape[1] == 1:
            return _as_long_frame(values[_COLUMN])
        return (values.reset_index(levels) if levels else values).reset_index(drop=True)
    if isinstance(values, pd.DataFrame) and "age" in list(values.columns):
        values = _with_years_as_columns(values)

    if isinstance(values, pd.Series) and values.name == _COLUMN and is_default_index(values.index):
        raise ValueError(
            "The scale's index looks like pandas' row numbers. Pass the whole frame, with its "
            "column 'age', or confirm that these are ages with rename_axis('age')."
        )

    axes = [_named(values.index, "age")]
    if isinstance(values, pd.DataFrame):
        axes.append(_named(values.columns, "year"))
        if "age" in axes[1].names or "year" in axes[0].names:  # years by ages
            axes = [_named(values.index, "year"), _named(values.columns, "age")]
    frame = axes[0].to_frame(index=False)
    if len(axes) > 1:
        frame = frame.merge(axes[1].to_frame(index=False), how="cross")
    return frame.assign(**{_COLUMN: values.to_numpy().ravel()})


def _with_years_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Index a frame by its ages and labels, as when a scale's CSV file is read back."""
    is_year = np.isfinite(to_floats(frame.columns.to_series()))
    keys = list(frame.columns[~is_year])
    numbers = [name for name in frame[keys].select_dtypes("number") if name not in _NUMBERS]
    if numbers or not is_year.any():
        raise ValueError(
            "The scale has a column 'age', but none named 'improvement', so its other numbers must "
            f"be headed by years, and not by {listing(numbers or keys)}. Rename them, or if there "
            "is one for each population, use set_index('age')."
        )
    return frame.set_index(keys, append=any(frame.index.names))


def _named(axis: pd.Index, default: str) -> pd.Index:
    """Name an axis: numbers are the `default`, and text labels populations."""
    if axis.nlevels > 1:
        if None in axis.names:
            raise ValueError(
                "The levels of the scale need names, such as 'sex', 'age' and 'year'. They are "
                f"{list(axis.names)}."
            )
        return axis
    name = str(axis.name).lower()
    if name in ("age", "year", "cohort"):
        return axis.rename(name)
    if np.isfinite(to_floats(axis.to_series())).any():
        return axis.rename(default)
    return named_levels(axis)[0]


def _check_values(frame: pd.DataFrame) -> None:
    if "age" in frame and not frame["age"].between(0, MAX_TABLE_AGE).all():
        raise ValueError(
            f"The scale's ages are {listing(frame['age'].unique(), 3)}. Transpose a frame of years "
            "by ages, or name its axes with rename_axis."
        )
    values = frame[_COLUMN].dropna().to_numpy()
    sizes = np.abs(values[values != 0])
    if len(sizes) > 0 and (np.median(sizes) >= _MAX_TYPICAL or values.max() >= 1):
        raise ValueError(
            "An improvement is the share by which mortality falls in a year, such as 0.015 for "
            f"1.5 %, but the scale reaches {label(values[np.abs(values).argmax()])}. Divide per "
            "cent by 100, and take yearly factors from 1."
        )
    if np.isinf(values).any():
        raise ValueError("The scale has an infinite improvement.")


def _lengths(part: pd.DataFrame, axis: str, column: str) -> Array:
    """Return the years that each of a scale's ages, or years, covers. They are in rising order."""
    if column not in part:
        return np.ones(part[axis].nunique())
    return part.groupby(axis)[column].first().to_numpy()


def _year_positions(part: pd.DataFrame, starts: Array, base_year: int, steps: int) -> Array:
    """Return which of a scale's years holds each projected one. The last carries on."""
    years = base_year + np.arange(1, steps + 1)
    if starts[-1] <= MAX_TABLE_AGE < base_year:
        raise ValueError(
            f"The scale's years are {listing(starts, 3)}, which are no calendar years. Label them "
            f"so, with {base_year + 1} for the first year after the base year."
        )
    if starts[0] > years[0]:
        raise ValueError(
            f"A table for {base_year} needs the improvement of {years[0]}, but the scale starts in "
            f"{label(starts[0])}. Add the years between, or give a table for a later base_year."
        )
    positions = np.searchsorted(starts, years, side="right") - 1
    ends = starts + _lengths(part, "year", "year_width")
    in_gap = (years >= ends[positions]) & (years < starts[-1])
    if in_gap.any():
        raise ValueError(
            f"The scale lacks the year {listing(years[in_gap])}. Give it every year up to its "
            "last, or the years that each row covers in a column 'year_width'."
        )
    return positions


def _age_shares(starts: Array, lengths: Array, ages: Array, widths: Array) -> Array:
    """Return the share of each of a scale's ages in each of a table's. Its end ages carry on."""
    ends = np.append(np.minimum(starts[:-1] + lengths[:-1], starts[1:]), np.inf)
    starts = np.append(-np.inf, starts[1:])
    table_ends = ages + finite_widths(widths)
    overlap = np.minimum(table_ends[:, None], ends) - np.maximum(ages[:, None], starts)
    overlap = np.where(overlap > AGE_TOLERANCE, overlap, 0.0)
    totals = overlap.sum(axis=1)
    if (totals == 0).any():
        raise ValueError(
            f"The scale lacks age {listing(ages[totals == 0])}, between ages that it has. "
            "Interpolate it, or give the lengths of its age groups in a column 'width'."
        )
    return overlap / totals[:, None]
