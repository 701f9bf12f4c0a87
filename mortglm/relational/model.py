"""The base of the models that position a population against a standard table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._keywords import forwards_keywords
from mortglm.base.saving.archive import File
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import TextbookForm
from mortglm.relational.fund_projector import FundProjector
from mortglm.relational.fund_rates import FundRateModelBuilder
from mortglm.relational.lookup import LookupAlongLives, StandardLookup
from mortglm.relational.read_standard import (
    as_table,
    is_own_keyword,
    named_column,
    warn_if_misnamed,
)
from mortglm.relational.select import (
    DURATION,
    as_select,
    require_running_duration,
    seems_select,
    warn_of_durations,
)
from mortglm.relational.standard import Standard
from mortglm.relational.standard_end import warn_of_end
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.corrections import Correction
from mortglm.samples.population_labels import CONFIRM_STANDARD, warn_of_other_population
from mortglm.samples.reading import Request
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.age_basis import AGE_BASIS, years_ahead


class RelationalResults(LawResults):
    """A population positioned against a standard. A forecast follows the standard's later years.

    If the standard is a `Simulation`, path i of ``simulate`` follows its path i, and adds the
    fit's own uncertainty. If it is a central forecast, ``simulate`` warns that the risk of its
    trend is left out.
    """

    _builder_class = FundRateModelBuilder
    _projector_class = FundProjector

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit to a file, as for any fit. A simulation as the standard is refused."""
        table = cast(RelationalStructure, self._fit.structure).lookup.table
        if table is not None and table.simulation is not None:
            raise ValueError(
                "The fit cannot be saved: a file cannot hold its standard, which is a simulation. "
                "Save the standard's own fit, simulate that with the same rng, and fit this again. "
                "Or pickle this fit; a pickle opens only under the same versions of the libraries."
            )
        super().save(fname, remove_data)


Results_co = TypeVar(
    "Results_co", bound=RelationalResults, default=RelationalResults, covariant=True
)


class RelationalModel(Law[Results_co]):
    """A law that gives each row a hazard from a standard. See `RelativeHazard`."""

    _results_class: ClassVar[type[RelationalResults]] = RelationalResults
    _textbook_form = TextbookForm(quantities=(), needs_only_age=False)

    @forwards_keywords(Law.__init__, without=["makeham", "beard"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        standard: Any,
        standard_kind: str | None = None,
        standard_age_basis: str | None = None,
        expectancy_age: float | None = None,
        **options: Any,
    ) -> None:
        msg.require_choice("standard_kind", standard_kind, [None, "rate", "probability"])
        years_ahead(standard_age_basis, "standard_age_basis")  # for its check
        self._age_basis = standard_age_basis
        if standard is None:
            raise ValueError("standard= takes a column's name, values by age, or a LifeTable.")
        if options.get("integration") is not None:
            raise ValueError("The standard already covers each age group: drop integration=.")
        if expectancy_age is not None:
            if options.get("estimator") != "expectancy":
                raise ValueError('expectancy_age belongs to estimator="expectancy".')
            matching = partial(self._estimators["expectancy"], age=expectancy_age)
            self._estimators = self._estimators | {"expectancy": matching}

        is_binomial = options.get("family") == "binomial"
        kind = standard_kind or ("probability" if is_binomial else "rate")
        self._kind = self._read_kind(to_frame(standard), standard_kind, kind, options.get("age"))
        self._measure = "hazard" if is_binomial else "rate"
        self._lookup_class: type[StandardLookup] = StandardLookup
        if options.get("exit") is not None:
            self._measure = "life"
            self._lookup_class = LookupAlongLives
        elif options.get("estimator") == "lifetimes":
            self._measure = "life"

        if exog is None and not isinstance(endog, Source | str):  # the design is a constant
            source = Source.from_arrays(endog, None)
            endog = replace(source, formula=f"Q({source.response!r}) ~ 1")
        super().__init__(endog, exog, **options)

    def _read_kind(self, standard: Any, stated: str | None, kind: str, age: Any) -> str:
        """Return whether the standard holds rates or probabilities, and keep it as a keyword.

        `stated` is the user's ``standard_kind``, and `kind` is that or else the family's.
        """
        column = named_column(standard, age, kind)
        if column is not None:
            standard, named_kind = column
            kind = stated or named_kind
            self._keywords["standard_kind"] = kind
        elif stated is None:
            warn_if_misnamed(standard, age, kind)
        self._keywords["standard"] = standard
        return kind

    def _read_sample(self, source: Source, request: Request) -> Sample:
        standard = self._keywords["standard"]
        roles = request.roles
        data = source.frame
        table = None
        width = 0.0 if self._measure == "life" else roles["width"]
        values = as_table(standard, data, roles["age"], roles["year"], width)
        # The model is rebuilt from its keywords, so they must mean the same on other rows.
        if isinstance(values, Standard):
            if self._keywords.get("standard_kind") is not None:
                raise ValueError("A life table has rates and probabilities: drop standard_kind.")
            table = values
        elif values is not None:
            self._keywords["standard"] = values
            table = _as_standard(values, self._kind, data, roles["width"])
        if table is not None and not is_own_keyword(standard):
            table = self._meeting_rows(
                table, data if request.user_frame is None else request.user_frame
            )
        elif table is None and self._age_basis is not None:
            raise ValueError("A column has no ages of its own: drop standard_age_basis.")
        if table is not None:
            depends_on_rows = table.is_select or AGE_BASIS in table.population
            if isinstance(values, Standard) or depends_on_rows:
                self._keywords["standard"] = dict(vars(table))
                self._keywords.pop("standard_kind", None)

        if self._lookup_class is LookupAlongLives:
            _check_standard_of_lives(table, roles)
        if table is None:
            request = _with_column(request, data, standard)
            request = _confirming(request, "constant")  # the column brings the change with age
        else:
            request = _with_keys(request, data, table.keys)
        if self._measure == "life":  # these rows are meant to be lives
            request = _confirming(request, "width", "exposure")

        sample = super()._read_sample(source, replace(request, open_groups=True))
        self._lookup = self._lookup_class(
            table,
            self._kind,
            self._measure,
            sample.roles,
            pools=source.applies(Correction.POOLED_STANDARD),
            cuts_cohorts=source.applies(Correction.COHORTS_OF_WIDE_ROWS),
        )
        if table is None:
            return sample
        if table.is_select and self._measure == "life":
            require_running_duration(table, sample)
        self._warn_of_standard(table, sample, data)
        return sample

    def _meeting_rows(self, table: Standard, data: pd.DataFrame) -> Standard:
        """Return the standard with the way in which its ages and durations meet the data's."""
        if not table.is_select and seems_select(table, data):
            table = as_select(table)
        basis = self._age_basis or table.population.get(AGE_BASIS)
        if basis is None:
            return table
        shift = years_ahead(basis)
        if self._measure != "life":  # a life's ages are exact
            shift -= years_ahead(data.attrs.get(AGE_BASIS))
        return replace(table, age_shift=shift, population={**table.population, AGE_BASIS: basis})

    def _warn_of_standard(self, table: Standard, sample: Sample, data: pd.DataFrame) -> None:
        # A refit skips the checks. So do lives, though these apply to them.
        if sample.source.skip_plausibility and self._lookup_class is not LookupAlongLives:
            return
        frame = sample.frame
        ages = sample.numbers("age") + table.age_shift
        widths = self._lookup.widths(frame)
        table.warn_if_extrapolated(ages + widths - 2 * AGE_TOLERANCE)
        if CONFIRM_STANDARD in sample.call.confirmed:
            return
        warn_of_other_population(table.population, sample, data)
        if self._measure != "life":
            warn_of_durations(table, data)
        tables = table.table_numbers(self._lookup.keys(frame), len(frame))
        warn_of_end(table, tables, ages, widths, self._measure)


def _as_standard(values: Any, kind: str, data: pd.DataFrame, width: Any) -> Standard:
    """Read values by age, whose groups are taken to be no wider than the data's."""
    if isinstance(width, str):
        width = data.get(width, 1.0)
    widths = np.asarray(pd.to_numeric(np.ravel(width), errors="coerce"), dtype=float)
    return Standard.of_values(values, kind, widest=widths[np.isfinite(widths)].max(initial=1.0))


def _check_standard_of_lives(table: Standard | None, roles: Mapping[str, Any]) -> None:
    if table is None:
        raise ValueError("A life runs through many ages: give standard= as a table, not a column.")
    if "year" in table.keys and "birth" not in roles:
        raise ValueError('The standard has a table for each year, so lives need birth="<column>".')


def _confirming(request: Request, *words: str) -> Request:
    """Add these words to the user's ``confirm=``."""
    confirm = [request.confirm] if isinstance(request.confirm, str) else request.confirm
    return replace(request, confirm=[*words, *(confirm or [])])


def _with_column(request: Request, data: pd.DataFrame, standard: Any) -> Request:
    """Ask for the standard's value in each row."""
    if isinstance(standard, str):
        msg.require_columns(data, standard)
    optional = list(request.optional)
    if request.missing != "drop":  # a gap in the standard is then an error, and no incomplete row
        optional.append("standard")
    return replace(request, roles={**request.roles, "standard": standard}, optional=optional)


def _with_keys(request: Request, data: pd.DataFrame, keys: list[str]) -> Request:
    """Ask for the age, and for the columns that pick each row's table."""
    roles = dict(request.roles)
    optional = set(request.optional) - {"age"}
    if _is_default(roles["age"], "age") and "age" not in data:
        raise ValueError('A standard by age needs the ages: give age="<column>" or values.')
    for key in keys:
        needed = "year" if key == "cohort" and key not in data else key
        if needed not in data and _is_default(roles.get(needed, needed), needed):
            how = ", as split_records does with duration=" if key == DURATION else ""
            raise ValueError(
                f"The standard has a table for each {key}, but the data have no column "
                f"{needed!r}. Add it{how}, or select one table."
            )
        roles = {needed: needed} | roles
        optional -= {needed}
    return replace(request, roles=roles, optional=optional)


def _is_default(value: Any, role: str) -> bool:
    return value is None or (isinstance(value, str) and value == role)
