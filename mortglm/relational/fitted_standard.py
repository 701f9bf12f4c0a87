"""Tabulating a fit or a forecast as a standard. The table is all that a model keeps of it."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from patsy import PatsyError

from mortglm import _messages as msg
from mortglm._per_life import number_parts
from mortglm._typing import Array
from mortglm.base.access import Setup, fit_or_setup
from mortglm.fitting.fit import Fit
from mortglm.forecast.closing import Closing, closing_of
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.simulation import Simulation, central_forecast
from mortglm.groups.fit import GroupedResults
from mortglm.inference.other_widths import END_OF_EARLY_CHILDHOOD, rates_are_by_group
from mortglm.inference.prediction import PredictionRows
from mortglm.laws.structure import LawStructure
from mortglm.relational.pooling import ExposedCells, with_exposures
from mortglm.relational.select import DURATION, select_period
from mortglm.relational.standard import Standard, as_hazards, split_labels
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.periods import period_length
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import Populations, table_columns
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.life_table import LifeTable
from mortglm.tables.model_rates import is_grouped, model_schedule

_LAST_AGE = 120  # as in a law's life table
_YEARS_AHEAD = 125  # enough to follow a cohort from birth
_YEARS_BEFORE = 30  # room for a shift along the years
_MAX_CELLS = 5_000_000
_ALONG_LIVES = ("age", "year", DURATION)

_Candidate = TypeVar("_Candidate")


class ServedRows(NamedTuple):
    """The data that a standard is to serve, with their ages and years; NaN if they have none.

    The `widths` of their age groups are 0 for lives, which meet every age.
    """

    data: pd.DataFrame
    ages: Array
    years: Array
    widths: Array


def standard_of_fit(results: Any, rows: ServedRows) -> Standard:
    """Tabulate a fit by age and by its covariates, with its exposures."""
    if isinstance(results, GroupedResults):
        fitted = [key for key in results if key not in results.failures]
        labels = results.params.loc[fitted].index.to_frame(index=False)
        return Standard.stacked([standard_of_fit(results[key], rows) for key in fitted], labels)

    fit = fit_or_setup(results)
    sample = fit.sample
    sample.require_data()
    sample.column_name("age", "A fit as a standard")
    if isinstance(fit, Setup):
        variables = []
        period = period_length(sample) or np.diff(np.unique(sample.numbers("year"))).min()
        standard = standard_of_forecast(results.forecast(math.ceil(_YEARS_AHEAD / period)))
    else:
        variables = fit.structure.variables
        msg.issue_warnings(fit.rate_warnings)
        with msg.collect_warnings():
            if isinstance(fit.structure, LawStructure):
                standard = _standard_of_law(cast(Fit[LawStructure], fit), rows)
            else:
                standard = _standard_of_surface(results, fit)

    labels = population_of(sample, variables)
    standard = replace(standard, population={**standard.population, **labels})
    if not (sample.has_exposure and sample.has_one_rate_per_row):
        return standard
    return with_exposures(standard, _exposed_cells(fit, standard.keys))


def standard_of_simulation(simulation: Simulation) -> Standard:
    """Take a simulation's central forecast, and keep the simulation for its paths."""
    with msg.collect_warnings():  # the simulation has issued them
        standard = standard_of_forecast(central_forecast(simulation))
    return replace(standard, simulation=simulation, gives_tail=True)


def standard_of_forecast(forecast: Forecast) -> Standard:
    """Take the closed tables of a forecast's fitted and projected years, for each population."""
    if forecast.labels is not None:
        standards = [standard_of_forecast(forecast[label]) for label in forecast.labels]
        return Standard.stacked(standards, forecast.labels.to_frame(index=False))
    is_derived = closing_of(forecast).projector.is_derived
    return replace(_standard_of_population(forecast), is_forecast=True, gives_tail=is_derived)


def _standard_of_population(forecast: Forecast) -> Standard:
    closing = closing_of(forecast)
    projector = closing.projector
    cells = forecast.to_frame()
    try:
        with msg.collect_warnings():
            standard = _of_model_table(forecast.life_table(year=projector.years))
    except ValueError:  # too few old ages to close it, or a gap between its ages
        standard = Standard.of_life_table(LifeTable.from_frame(cells))
        return replace(standard, population=projector.population)

    if projector.smooth and projector.observations.family_name != "binomial":
        # Under integration="exact", the mean hazard was fitted to deaths per person-year.
        standard = replace(standard, rates=standard.hazards)

    open_cells = cells[np.isinf(cells["width"])]
    if len(open_cells) > 0:
        standard = _with_open_group(standard, open_cells["age"].iloc[0], open_cells["rate"])

    kept_open_group = None
    if closing.open_position is not None:
        kept_open_group = (float(closing.ages[closing.open_position]), closing.last_fitted_year)
    return replace(
        standard,
        population=projector.population,
        kept_open_group=kept_open_group,
        extrapolated_from=closing.extrapolated_from,
    )


def _with_open_group(standard: Standard, age: float, rates: pd.Series | Array) -> Standard:
    """Keep the rates of a model's own open group, if the closed tables have its first age."""
    if age not in standard.ages:
        return standard
    return replace(standard, open_age=float(age), open_rates=np.atleast_1d(rates).astype(float))


def _of_model_table(table: LifeTable) -> Standard:
    """Read a model's life table. At single ages the model's rate is the mean hazard."""
    standard = Standard.of_life_table(table)
    if is_grouped(standard.widths):
        return standard
    return replace(standard, rates=standard.hazards)


def _exposed_cells(fit: Fit | Setup, keys: list[str]) -> ExposedCells:
    sample = fit.sample.before_estimator
    columns = [sample.roles["year"] if key == "year" else key for key in keys]
    fitted_rate = None if isinstance(fit, Setup) else np.exp(fit.deaths_statistics.log_rate)
    return ExposedCells(
        keys=[sample.frame[name].to_numpy() for name in columns],
        age=sample.numbers("age"),
        width=sample.deaths.width,
        exposure=sample.deaths.exposure,
        counts_lives=sample.family.counts_lives,
        fitted_rate=fitted_rate,
    )


def _standard_of_surface(results: Any, fit: Fit) -> Standard:
    """Take the life tables of each population in the fitted years."""
    sample = fit.sample
    variables = fit.structure.variables
    keys = [
        name
        for name in table_columns(sample, variables)
        if name in variables and name != sample.roles["year"]
    ]
    has_open_group = bool(np.isinf(sample.deaths.width).any())

    def tabulate(at: dict[Any, Any] | None) -> Standard:
        # A subclass's own `life_table` may take other arguments.
        unclosed = _of_model_table(SurfaceResults.life_table(results, at, close=False))
        try:
            closed = _of_model_table(SurfaceResults.life_table(results, at))
        except ValueError:  # too few old ages
            return replace(unclosed, is_open=has_open_group)
        model = rate_model(cast(Fit[SurfaceStructure], fit), at)
        closing = Closing(IndexProjector(model, steps=None), "kannisto")
        closed = replace(closed, extrapolated_from=closing.extrapolated_from)
        if not has_open_group:
            return closed
        return _with_open_group(closed, unclosed.ages[-1], unclosed.rates[:, -1])

    if not keys:
        return tabulate(None)
    labels = sample.frame[keys].drop_duplicates()
    return Standard.stacked([tabulate(at) for at in labels.to_dict("records")], labels)


def _standard_of_law(fit: Fit[LawStructure], rows: ServedRows) -> Standard:
    """Tabulate a law over as many ages, years and covariate values as its formula reaches."""
    sample = fit.sample
    year = sample.roles.get("year", "year")
    runs_along_lives = year in sample.time_varying_columns and year in fit.structure.variables
    at: dict[str, Any] = {year: np.floor(sample.numbers("year").min())} if runs_along_lives else {}
    table = fit.structure.lookup.table if isinstance(fit.structure, RelationalStructure) else None
    if table is not None and table.is_select:
        at[DURATION] = np.arange(select_period(table) + 1)
        if DURATION in rows.data and (rows.widths == 0).all():
            rows = _at_durations(rows, fit.structure.variables, at[DURATION])
    elif DURATION in fit.structure.variables and DURATION in sample.time_varying_columns:
        raise ValueError(
            "The standard's formula reads the exact duration, which no table holds. Pass the fit's "
            'life_table({"duration": ...}), or use mg.actual_vs_expected(fit, data=lives).'
        )
    populations = Populations.every(sample, fit.structure.variables, at, most=len(sample))
    keys = [] if populations.labels is None else list(populations.labels.names)
    if runs_along_lives:
        keys.append(year)

    def predict(levels: pd.DataFrame, groups: tuple[Array, Array]) -> Array:
        ages, widths = groups
        if len(levels) * len(ages) > _MAX_CELLS:
            raise ValueError(
                f"The standard's covariates, {msg.listing(keys)}, have too many values to "
                "tabulate. Put its predict(data) in a column, and pass that as standard=."
            )
        if runs_along_lives:  # a table is for a whole calendar year
            levels = levels.assign(**{year: levels[year] + 0.5})
        frame = replace(populations, levels=levels).frame(ages, widths=widths)
        rates = PredictionRows(fit.spec, frame, "rate", {}).predict(fit.working_params)
        return rates.reshape(len(levels), len(ages))

    groups, _ = _first_that_works(
        _candidate_ages(fit, rows), lambda groups: predict(populations.levels[:1], groups)
    )
    levels, rates = _first_that_works(
        _candidate_levels(fit, populations.levels, keys, rows),
        lambda levels: predict(levels, groups),
    )
    labels = pd.MultiIndex.from_frame(levels[keys].rename(columns={year: "year"})) if keys else None
    return _of_predictions(fit, rates, *groups, labels)


def _at_durations(rows: ServedRows, variables: list[str], durations: Array) -> ServedRows:
    """Give lives each of a select table's durations, which they pass in turn."""
    covariates = [name for name in variables if name in rows.data and name not in _ALONG_LIVES]
    data = rows.data[covariates].drop_duplicates() if covariates else pd.DataFrame(index=[0])
    return rows._replace(data=data.merge(pd.DataFrame({DURATION: durations}), how="cross"))


def _of_predictions(
    fit: Fit[LawStructure], rates: Array, ages: Array, widths: Array, labels: pd.Index | None
) -> Standard:
    """Make a standard of a law's rates, as tables by ages."""
    structure = fit.structure
    is_open = bool(
        np.isinf(widths[-1]) or ages[-1] + widths[-1] > _LAST_AGE
    ) or structure.is_open_at(fit.sample, ages[-1])
    if np.isinf(widths[-1]):
        widths = np.append(widths[:-1], widths[-2] if len(widths) > 1 else 1.0)

    hazards = rates
    if is_grouped(widths) and len(ages) > 1:
        keeps_q = fit.sample.family.counts_lives
        with np.errstate(all="ignore"):
            schedule = model_schedule(rates, ages, widths, keeps_q=keeps_q)
            if keeps_q:
                rates = schedule.mx
            else:
                hazards = as_hazards(schedule.qx, widths)
    keys, population = split_labels(labels)
    return Standard(
        ages.astype(float), widths, rates, hazards, keys, is_open, population=population
    )


def _first_that_works(
    candidates: Iterable[_Candidate], predict: Callable[[_Candidate], Array]
) -> tuple[_Candidate, Array]:
    """Return the first candidate at which the formula has a value, and the rates there."""
    *wider, fitted = candidates
    for candidate in wider:
        with suppress(ValueError, PatsyError), np.errstate(all="ignore"):
            rates = predict(candidate)
            if np.isfinite(rates).all():
                return candidate, rates
    return fitted, predict(fitted)


def _candidate_ages(fit: Fit[LawStructure], rows: ServedRows) -> list[tuple[Array, Array]]:
    """Return sets of age groups: the whole of life, then narrower ones, then those fitted."""
    fitted_ages, fitted_widths = fit.sample.age_groups()
    first = fitted_ages[0]
    step = fitted_widths[0]
    youngest = np.fmin.reduce(rows.ages, initial=first)
    oldest = np.fmax.reduce(rows.ages, initial=fitted_ages[-1])
    first_ages = [first % step, first - step * np.ceil((first - youngest) / step), first]

    candidates = []
    for last_age in (_LAST_AGE, oldest):
        for first_age in dict.fromkeys(first_ages):
            with suppress(ValueError):
                candidates.append(fit.structure.age_groups(fit.sample, first_age, last_age))
    candidates.append((fitted_ages, fitted_widths))
    if not _serves_parts_of_groups(fit, rows):
        return candidates
    return [*(_in_single_ages(*groups) for groups in candidates), *candidates]


def _serves_parts_of_groups(fit: Fit[LawStructure], rows: ServedRows) -> bool:
    """Whether the rows cut the fitted age groups, within which a curve has rates to give them."""
    fitted = fit.structure.fitted_ages
    if not (rates_are_by_group(fit.spec) and fitted.is_table and fitted.is_curve):
        return False
    ages, widths = np.broadcast_arrays(rows.ages, rows.widths)
    own_widths = fitted.width_at(ages)
    is_part = (widths < own_widths - AGE_TOLERANCE) | ~fitted.is_group_start(ages)
    return bool((is_part & (own_widths > 1) & np.isfinite(own_widths)).any())


def _in_single_ages(ages: Array, widths: Array) -> tuple[Array, Array]:
    """Cut the closed groups into years of age. Those of small children have no line within them."""
    is_cut = np.isin(widths, np.arange(2, _LAST_AGE)) & (ages >= END_OF_EARLY_CHILDHOOD)
    group, years_older = number_parts(np.where(is_cut, widths, 1).astype(int))
    new_ages = integers_if_whole(ages[group] + years_older)
    return new_ages, np.where(is_cut, 1.0, widths)[group]


def _candidate_levels(
    fit: Fit, levels: pd.DataFrame, keys: list[Any], rows: ServedRows
) -> list[pd.DataFrame]:
    """Return sets of populations: with the rows' covariates and other years, and those fitted."""
    other_columns = levels.drop(columns=keys)
    if not keys or (other_columns.nunique() > 1).any():  # those would have to follow the keys
        return [levels]
    year = fit.sample.roles.get("year", "year")
    covariates = [name for name in keys if name != year]

    fitted = levels.drop(columns=year) if year in keys else levels
    fitted = fitted.drop_duplicates(covariates) if covariates else fitted.iloc[:1]
    candidates = [fitted]
    if covariates and set(covariates) <= set(rows.data.columns):
        constants = {name: values.iloc[0] for name, values in other_columns.items()}
        served = rows.data[covariates].dropna().drop_duplicates().assign(**constants)
        both = pd.concat([fitted, served], ignore_index=True).drop_duplicates(covariates)
        candidates.insert(0, both)
    if year not in keys:
        return candidates

    crossed = []
    for years in _candidate_years(fit, rows):
        crossed += [frame.merge(pd.DataFrame({year: years}), how="cross") for frame in candidates]
    return [*crossed, levels]


def _candidate_years(fit: Fit, rows: ServedRows) -> list[Array]:
    """Return sets of years: far beyond the data, those of the fit and the rows, and the fit's."""
    sample = fit.sample
    fitted = np.unique(sample.numbers("year"))
    step = 1.0
    if not sample.has_one_rate_per_row:
        fitted = np.arange(np.floor(fitted[0]), sample.numbers("exit year").max())
    elif "year_width" in sample.frame:
        step = period_length(sample) or 1.0

    def grid(first: float, last: float) -> Array:
        steps = np.arange(np.floor((first - fitted[0]) / step), (last - fitted[0]) // step + 1)
        return np.union1d(fitted[0] + step * steps, fitted)

    first = np.fmin.reduce(rows.years, initial=fitted[0])
    last = np.fmax.reduce(rows.years, initial=fitted[-1])
    return [grid(first - _YEARS_BEFORE, last + _YEARS_AHEAD), grid(first, last), fitted]
