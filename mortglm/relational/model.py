"""The base of the models that position a population against a standard table."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.keywords import passes_on
from mortglm.core.likelihood import Point
from mortglm.core.problem import Problem, Procedure
from mortglm.core.rows import Rows, Source
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.solver import Solution
from mortglm.laws.equations import EquationLaw, EquationResults
from mortglm.laws.predictor import LawPredictor
from mortglm.projection.law_population import CALENDAR
from mortglm.relational.expectancy import Expectancy
from mortglm.relational.reading import as_table, check_name, named_column
from mortglm.relational.standard import CERTAIN, TOO_LARGE, Standard, as_hazards, implausible
from mortglm.tables import LifeTable
from mortglm.tables.ages import finite_widths, whole_if_possible


class RelationalResults(EquationResults):
    """A population positioned against a standard. A forecast follows the standard's later years."""


class RelationalModel(EquationLaw):
    """A law that gives each row a hazard from a standard. See `RelativeHazard`."""

    _fits_open_groups = True
    _results_class: ClassVar[type[RelationalResults]] = RelationalResults

    @passes_on(EquationLaw.__init__, without=["makeham", "beard"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        standard: Any,
        standard_kind: str | None = None,
        expectancy_age: float | None = None,
        **options: Any,
    ) -> None:
        say.require_choice("standard_kind", standard_kind, [None, "rate", "probability"])
        if standard is None:
            raise ValueError("standard= takes a column's name, values by age, or a LifeTable.")
        if options.get("integration") is not None:
            raise ValueError("The standard already covers each age group: drop integration=.")
        if expectancy_age is not None and options.get("estimator") != "expectancy":
            raise ValueError('expectancy_age belongs to estimator="expectancy".')
        counts_lives = options.get("family") == "binomial"
        self._kind = standard_kind or ("probability" if counts_lives else "rate")
        if (column := named_column(standard, options.get("age"), self._kind)) is not None:
            standard, standard_kind = column[0], standard_kind or column[1]
            self._kind = standard_kind
            self._options |= {"standard": standard, "standard_kind": standard_kind}
        self._given, self._expectancy_age = standard, expectancy_age
        self._measure = "hazard" if counts_lives else "rate"
        if options.get("estimator") == "lifetimes":
            self._measure = "life"
        if standard_kind is None:
            check_name(standard, options.get("age"), self._kind)
        if exog is None and not isinstance(endog, Source | str):
            source = Source.of(endog, None)
            endog = replace(source, formula=f"Q({source.response!r}) ~ 1")
        super().__init__(endog, exog, **options)

    def _gather(self, source: Source, roles: dict[str, Any], missing: str | None) -> Rows:
        table = as_table(self._given, source.frame, roles["age"], roles["year"])
        self._standard: Standard | None = None
        optional = {"age", "year", "width"}
        if table is None:
            roles = roles | {"standard": self._given}
            if isinstance(self._given, str):
                say.require_columns(source.frame, self._given)
            if missing != "drop":  # a gap in the standard is an error, not an incomplete row
                optional.add("standard")
        else:
            # The model is rebuilt from its options, so they must mean the same on other rows.
            self._options["standard"] = table
            self._standard = self._read(table, source, roles["width"])
            if _is_default(roles["age"], "age") and "age" not in source.frame:
                raise ValueError('A standard by age needs the ages: give age="<column>" or values.')
            optional -= {"age"}
            for key in self._standard.keys:
                needed = "year" if key == "cohort" and key not in source.frame else key
                if needed not in source.frame and _is_default(roles.get(needed, needed), needed):
                    raise ValueError(
                        f"The standard has a table for each {key}, but the data have no column "
                        f"{needed!r}. Add it, or select one table."
                    )
                roles = {needed: needed} | roles
                optional -= {needed}
        del self._given
        formulas = self._other_formulas()
        return Rows(source, roles, optional=optional, other_formulas=formulas, missing=missing)

    def _read(self, table: Any, source: Source, width: Any) -> Standard:
        if isinstance(table, LifeTable):
            if self._options.get("standard_kind") is not None:
                raise ValueError("A life table has rates and probabilities: drop standard_kind.")
            return Standard.of_life_table(table)
        if isinstance(width, str):
            width = source.frame.get(width, 1.0)
        widths = np.asarray(pd.to_numeric(np.ravel(width), errors="coerce"), dtype=float)
        return Standard.of_values(table, self._kind, widths[np.isfinite(widths)].max(initial=1.0))

    def _other_formulas(self) -> list[str]:
        return []

    def _learn(self, rows: Rows) -> LawPredictor:
        self._check_standard(rows)
        self._expectancy = None
        if self.estimator == "expectancy":
            self._expectancy = Expectancy(rows, self._deaths, self._expectancy_age)
            self._expectancy_span = self._expectancy.age, self._expectancy.until
        return super()._learn(rows)

    def _check_standard(self, rows: Rows) -> None:
        certain = self._reference(rows.frame) * self._spans(rows.frame) > CERTAIN - 1e-6
        if certain.any() and self._measure != "life":
            raise ValueError(
                f"The standard has q = 1 {self._where(rows.frame, certain)}, which no model can "
                "move. Leave out those rows."
            )
        if self._standard is None or self._measure != "hazard" or "width" in rows.columns:
            return
        if (self._standard.width_at(rows.numbers("age")) > 1).any():
            raise ValueError(
                "The standard has age groups of several years, but without a column 'width' the "
                "data's probabilities are for one year. Give width=."
            )

    def _age_groups(self, age: float, to_age: float) -> tuple[Array, Array]:
        """Return the standard's groups; a column of the data reaches only the fitted ones."""
        if self._standard is not None:
            ages, widths = self._standard.ages, self._standard.widths
            if age not in ages:
                raise ValueError(f"The standard has no age group that starts at {say.label(age)}.")
        else:
            rows = self._rows
            cells = [rows.numbers("age"), self._spans(rows.frame), rows.numbers("standard")]
            ages, widths, _ = np.unique(cells, axis=1)
            if (np.diff(ages) == 0).any():
                raise ValueError(
                    "The standard is a column with several values at one age. For a table or a "
                    "plot, give standard= as a table by age and by what else it varies with."
                )
        wanted = (ages >= age) & (ages <= to_age)
        return whole_if_possible(ages[wanted]), widths[wanted]

    def _is_open_at(self, age: float) -> bool:
        if (standard := self._standard) is not None:
            return bool(standard.is_open and not standard.is_cut and age == standard.ages[-1])
        return bool(
            np.isinf(self._widths(self._rows.frame)[self._rows.numbers("age") == age]).any()
        )

    def _depends_on_width(self) -> bool:
        return self._standard is not None or super()._depends_on_width()

    def _reference(self, frame: pd.DataFrame) -> Array:
        """Return the standard's hazard in each row."""
        width = self._widths(frame)
        if self._standard is None:
            values = self._column(frame, width)
        else:
            keys, age = self._keys(frame), as_numbers(frame[self._rows.columns["age"]])
            values = self._standard.over(
                self._standard.tables(keys, len(age)), age, width, self._measure
            )
            if (absent := np.isnan(values)).any():
                gaps = self._standard.describe_gaps(
                    [key[absent] for key in keys], age[absent], width[absent]
                )
                raise ValueError(
                    f"The standard lacks {gaps}. Extend it, or keep to what it covers."
                )
        if (values == 0).any():
            raise ValueError(
                f"The standard has no mortality {self._where(frame, values == 0)}. Smooth it, or "
                "leave out those rows."
            )
        return values

    def _column(self, frame: pd.DataFrame, width: Array) -> Array:
        name = self._rows.columns["standard"]
        values = as_numbers(frame[name])
        if (absent := np.isnan(values)).any():
            raise ValueError(
                f"The standard, column {name!r}, lacks a value {self._where(frame, absent)}. "
                'Extend it, or pass missing="drop" to leave those rows out.'
            )
        faults = [
            ((values < 0) | np.isinf(values), "The standard is negative or infinite", ""),
            (implausible(values, self._kind), *TOO_LARGE[self._kind]),
        ]
        for bad, fault, remedy in faults:
            if bad.any():
                where = f"in column {name!r}, {say.rows(frame.index[bad])}"
                raise ValueError(f"{fault} {where}. {remedy}".strip())
        return as_hazards(values, width) if self._kind == "probability" else values

    def _keys(self, frame: pd.DataFrame) -> list[Array]:
        """Return the columns that pick each row's table."""
        roles, keys = self._rows.columns, []
        for key in self._standard.keys if self._standard else []:
            if key in roles and key != "year":
                keys.append(frame[roles[key]].to_numpy())
                continue
            year = as_numbers(frame[CALENDAR if CALENDAR in frame else roles["year"]])
            keys.append(year if key == "year" else year - as_numbers(frame[roles["age"]]))
        return keys

    @property
    def _by_calendar(self) -> bool:
        return self._standard is not None and bool({"year", "cohort"} & set(self._standard.keys))

    def _widths(self, frame: pd.DataFrame) -> Array:
        name = self._rows.columns.get("width", "width")
        return as_numbers(frame[name]) if name in frame else self._default_width(frame)

    def _spans(self, frame: pd.DataFrame) -> Array:
        """Return the years that each row's q covers: one, in an open group."""
        return finite_widths(self._widths(frame))

    def _default_width(self, frame: pd.DataFrame) -> Array:
        if self._standard is None or "width" not in self._rows.columns:
            return np.ones(len(frame))
        return self._standard.width_at(as_numbers(frame[self._rows.columns["age"]]))

    def _where(self, frame: pd.DataFrame, chosen: Array) -> str:
        if (age := self._rows.columns.get("age")) in frame:
            return f"at age {say.listing(np.unique(frame[age][chosen]))}"
        return f"in {say.rows(frame.index[chosen])}"

    def _variables(self) -> list[str]:
        roles = self._rows.columns
        own = ["standard"] if self._standard is None else ["age", *self._standard.keys]
        return super()._variables() + [roles[key if key in roles else "year"] for key in own]

    def _equation(self) -> list[str]:
        notes = self._estimator_notes()
        if self.estimator == "expectancy":
            age, until = map(say.label, self._expectancy_span)
            span = f"at age {age}" if until == "inf" else f"from age {age} to {until}"
            notes.append(
                f"The fit is the best of those whose life expectancy {span} is the observed one, "
                "and the standard errors allow for that being an estimate."
            )
        return [f"Model: {self.equation}.", *notes]

    def _estimate(self, problem: Problem) -> Solution:
        if self._expectancy is None:
            return super()._estimate(problem)
        return self._expectancy.match(problem)

    def _procedure(self) -> Procedure | None:
        if self.estimator != "expectancy":
            return super()._procedure()
        return Procedure('estimator="expectancy"', "by holding a life expectancy", ("method",))

    def _sensitivity(self, point: Point, held: Array) -> Sensitivity:
        if self._expectancy is None:
            return super()._sensitivity(point, held)
        return self._expectancy.sensitivity(point, held)

    def _remove_data(self) -> None:
        super()._remove_data()
        self._expectancy = None


def _is_default(value: Any, role: str) -> bool:
    return value is None or (isinstance(value, str) and value == role)
