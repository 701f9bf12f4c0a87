"""Following a fitted law along age, with its covariates held still."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.laws.age_columns import AgeColumns
from mortglm.tables.ages import whole_if_possible

if TYPE_CHECKING:
    from mortglm.laws.model import Law

At: TypeAlias = Mapping[str, Any] | None


class Populations:
    """The combinations of covariates in a law's data, with those in `at` set as given.

    Attributes
    ----------
    levels : DataFrame
        One row for each population, and one column for each covariate.
    labels : Index or None
        The values of the covariates that differ between populations; None if none does.
    """

    def __init__(self, model: "Law", at: At, *, most: int = 500) -> None:
        model._require_data()
        rows = model._rows
        if "age" not in rows.columns:
            raise ValueError('The model knows no ages. Build it with age="<column>" or age=values.')
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f'at takes the values of covariates, as in {{"sex": "male"}}: {at!r}.')
        self._model, self.age = model, rows.columns["age"]
        self.width = rows.columns.get("width", "width")
        self.ages, self.widths = rows.numbers("age"), rows.numbers("width", 1.0)
        self.ages, self.widths = (v[~np.isnan(self.ages)] for v in (self.ages, self.widths))

        frame, at = rows.frame, dict(at or {})
        names = [name for name in dict.fromkeys(model._variables()) if name != self.age]
        varied = [name for name in names if frame[name].nunique() > 1]
        self._moving = AgeColumns(rows, varied, held=at)
        if self._moving.masked:
            raise ValueError(
                f"Column {self._moving.masked[0]!r} moves with age in some rows and is 0 in the "
                f"others, and the formula does not say which. {self._moving.remedy()}"
            )
        names = [name for name in names if name not in self._moving.tied]
        for name, value in at.items():
            if name not in names:
                known = say.suggestion(name, names) if names else "It has none."
                raise ValueError(f"at names {name!r}, which is no covariate of the model. {known}")
            if np.ndim(value) or pd.isna(value):
                raise ValueError(f"at takes one value for {name!r}, not {value!r}.")

        free = [name for name in names if name in varied and name not in at]
        levels = frame[names].drop_duplicates(free).sort_values(free) if free else frame[names][:1]
        if len(levels) > most:
            example = ", ".join(f"{name!r}: {levels[name].tolist()[-1]!r}" for name in free)
            raise ValueError(
                f"The data hold {len(levels)} values of {say.listing(free)}, and at most {most} "
                f"can be shown. Choose, as in at={{{example}}}."
            )
        self.levels = levels.reset_index(drop=True).assign(**at)
        self.labels = self.levels.set_index(free).index if free else None

    def __len__(self) -> int:
        return len(self.levels)

    def grid(self, age: float | None, to_age: float) -> tuple[Array, Array]:
        """Return the starts and widths of the age groups that the law's rates refer to.

        Without ``integration=`` a rate belongs to a group as wide as those fitted.
        """
        first = self.ages.min() if age is None else age
        if (own := self._model._age_groups(first, to_age)) is not None:
            return own
        if self._model.integration is not None:
            return steps(first, to_age, 1.0)
        if np.ptp(self.widths) == 0:
            return steps(first, to_age, self.widths[0])
        ages, widths = np.unique([self.ages, self.widths], axis=1)
        if not np.allclose(np.diff(ages), widths[:-1]) or first not in ages:
            raise ValueError(
                "The age groups differ in width, so the law gives rates only for groups that "
                'follow on from one of them. Fit it with integration="exact" to free it of them.'
            )
        further = steps(ages[-1], max(to_age, ages[-1]), widths[-1])
        ages, widths = np.r_[ages[:-1], further[0]], np.r_[widths[:-1], further[1]]
        wanted = (ages >= first) & (ages <= steps(first, to_age, 1.0)[0][-1])
        return ages[wanted], widths[wanted]

    def frame(self, ages: Array, widths: Array) -> pd.DataFrame:
        """Return the rows of these age groups, for one population after another."""
        columns = {self.age: ages}
        if self.width not in self.levels.columns:
            columns[self.width] = widths
        frame = self.levels.iloc[np.repeat(np.arange(len(self)), len(ages))]
        columns = {name: np.tile(values, len(self)) for name, values in columns.items()}
        columns |= {n: self._moving.follow(n, self.levels, ages) for n in self._moving.tied}
        return frame.reset_index(drop=True).assign(**columns)

    def members(self, frame: pd.DataFrame, position: int) -> Array:
        """Mark the rows of `frame` that belong to one population."""
        same = [frame[name] == values.iloc[position] for name, values in self.levels.items()]
        return np.logical_and.reduce([frame[self.age].notna(), *same]).astype(bool)


def steps(age: float, to_age: float, width: float) -> tuple[Array, Array]:
    """Return the starts and widths of equal groups from `age`, the last of which holds `to_age`."""
    if not -np.inf < age <= to_age < np.inf:
        raise ValueError(f"to_age must be a finite age of at least {say.label(age)}, not {to_age}.")
    ages = age + width * np.arange(int((to_age - age) / width + 1e-9) + 1)
    return whole_if_possible(ages), np.full(len(ages), float(width))


def names_of(labels: pd.Index | None) -> list[str]:
    """Write each population's label for a legend."""
    return [""] if labels is None else [say.label(label).strip("()") for label in labels]
