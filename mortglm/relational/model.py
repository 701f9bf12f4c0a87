"""The base of the models that position a population against a standard table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._keywords import passes_on
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import Form
from mortglm.relational.read_standard import as_table, check_name, named_column
from mortglm.relational.reference import Reference
from mortglm.relational.standard import Standard
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.tables import LifeTable


class RelationalResults(LawResults):
    """A population positioned against a standard. A forecast follows the standard's later years."""


class RelationalModel(Law):
    """A law that gives each row a hazard from a standard. See `RelativeHazard`."""

    _results_class: ClassVar[type[RelationalResults]] = RelationalResults
    _textbook = Form(quantities=(), of_age_alone=False)

    @passes_on(Law.__init__, without=["makeham", "beard"])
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
        msg.require_choice("standard_kind", standard_kind, [None, "rate", "probability"])
        if standard is None:
            raise ValueError("standard= takes a column's name, values by age, or a LifeTable.")
        if options.get("integration") is not None:
            raise ValueError("The standard already covers each age group: drop integration=.")
        if expectancy_age is not None:
            if options.get("estimator") != "expectancy":
                raise ValueError('expectancy_age belongs to estimator="expectancy".')
            matching = partial(self._estimators["expectancy"], age=expectancy_age)
            self._estimators = self._estimators | {"expectancy": matching}
        standard = to_frame(standard)
        counts_lives = options.get("family") == "binomial"
        kind = standard_kind or ("probability" if counts_lives else "rate")
        if (column := named_column(standard, options.get("age"), kind)) is not None:
            standard, kind = column[0], standard_kind or column[1]
            self._keywords["standard_kind"] = kind
        elif standard_kind is None:
            check_name(standard, options.get("age"), kind)
        self._keywords["standard"] = standard
        of_lives = options.get("exit") is not None
        measure = "hazard" if counts_lives else "rate"
        measure = "life" if of_lives or options.get("estimator") == "lifetimes" else measure
        self._reference = Reference(
            None, kind, measure, {}
        )  # `_read_sample` adds the table and the roles
        if exog is None and not isinstance(endog, Source | str):
            source = Source.of(endog, None)
            endog = replace(source, formula=f"Q({source.response!r}) ~ 1")
        super().__init__(endog, exog, **options)

    def _read_sample(self, source: Source, request: Request) -> Sample:
        given, roles, data = self._keywords["standard"], request.roles, source.frame
        table, values = None, as_table(given, data, roles["age"], roles["year"])
        if values is None:
            _require_along_lives(None, roles)
            request = _with_column(request, data, given)
        else:
            # The model is rebuilt from its keywords, so they must mean the same on other rows.
            self._keywords["standard"] = values
            if isinstance(values, LifeTable) and self._keywords.get("standard_kind") is not None:
                raise ValueError("A life table has rates and probabilities: drop standard_kind.")
            table = _standard(values, self._reference.kind, data, roles["width"])
            _require_along_lives(table, roles)
            request = _with_keys(request, data, table.keys)
        if self._reference.measure == "life":  # these rows are meant to be lives
            request = replace(request, confirm=("width", "exposure"))
        sample = super()._read_sample(source, replace(request, open_groups=True))
        self._reference = replace(self._reference, table=table, roles=sample.roles)
        return sample


def _standard(values: Any, kind: str, data: pd.DataFrame, width: Any) -> Standard:
    if isinstance(values, LifeTable):
        return Standard.of_life_table(values)
    if isinstance(width, str):
        width = data.get(width, 1.0)
    widths = np.asarray(pd.to_numeric(np.ravel(width), errors="coerce"), dtype=float)
    return Standard.of_values(values, kind, widths[np.isfinite(widths)].max(initial=1.0))


def _require_along_lives(table: Standard | None, roles: Mapping[str, Any]) -> None:
    if "exit" not in roles:
        return
    if table is None:
        raise ValueError("A life runs through many ages: give standard= as a table, not a column.")
    if "year" in table.keys and "birth" not in roles:
        raise ValueError('The standard has a table for each year, so lives need birth="<column>".')


def _with_column(request: Request, data: pd.DataFrame, standard: Any) -> Request:
    """Ask for the standard's value in each row."""
    if isinstance(standard, str):
        msg.require_columns(data, standard)
    # A gap in the standard is an error, not an incomplete row, unless the user says so.
    optional = [*request.optional, *["standard"] * (request.missing != "drop")]
    return replace(request, roles={**request.roles, "standard": standard}, optional=optional)


def _with_keys(request: Request, data: pd.DataFrame, keys: list[str]) -> Request:
    """Ask for the age, and for the columns that pick each row's table."""
    roles, optional = dict(request.roles), set(request.optional) - {"age"}
    if _is_default(roles["age"], "age") and "age" not in data:
        raise ValueError('A standard by age needs the ages: give age="<column>" or values.')
    for key in keys:
        needed = "year" if key == "cohort" and key not in data else key
        if needed not in data and _is_default(roles.get(needed, needed), needed):
            raise ValueError(
                f"The standard has a table for each {key}, but the data have no column "
                f"{needed!r}. Add it, or select one table."
            )
        roles = {needed: needed} | roles
        optional -= {needed}
    return replace(request, roles=roles, optional=optional)


def _is_default(value: Any, role: str) -> bool:
    return value is None or (isinstance(value, str) and value == role)
