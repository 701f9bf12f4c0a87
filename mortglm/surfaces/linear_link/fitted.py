"""What a Linear-Link fit gives for deriving rates: its fitted tables, and its model life table."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.samples.populations import At, Populations
from mortglm.schedules.ages import finite_widths
from mortglm.surfaces.checks import life_table_widths
from mortglm.surfaces.linear_link.curves import (
    ModelLifeTable,
    Rotation,
    non_negative,
    smoothing_spline,
)
from mortglm.surfaces.linear_link.observed import observed_tables
from mortglm.surfaces.linear_link.structure import LinkStructure


class PopulationTables(NamedTuple):
    """One population's rates, as years by ages, and its life expectancy by year."""

    observed: pd.DataFrame
    fitted: pd.DataFrame
    expectancy: pd.Series


def model_life_table(
    fit: Fit[LinkStructure], *, smooth: bool, rotation: Rotation | None, anchor: int | None, at: At
) -> ModelLifeTable:
    """Return the curves that rates are derived from. The arguments are as in ``derive``."""
    structure = fit.structure
    life_table_widths(structure.widths)  # to refuse gaps between the ages
    ages = structure.widths.index.to_numpy()
    widths = structure.widths.to_numpy()

    beta = fit.params[structure.parameter_slices["beta"]]
    nu = (
        fit.params[structure.parameter_slices["nu"]]
        if "nu" in structure.parameter_slices
        else np.ones(len(ages))
    )
    if smooth:
        beta = np.where(ages == 0, beta, smoothing_spline(ages, widths, beta))
        nu = smoothing_spline(ages, widths, nu)

    if anchor is None:
        intercept = _covariate_effect(fit, ages, at)
    else:
        recent_eta, recent_log_expectancy = _recent_means(fit, anchor, at)
        if smooth:
            recent_eta = _smooth_after_infancy(ages, widths, recent_eta)
        intercept = recent_eta - beta * recent_log_expectancy

    return ModelLifeTable(
        ages=ages,
        widths=widths,
        intercept=intercept,
        beta=beta,
        nu=non_negative(nu),
        rotation=rotation,
        transform=structure.transform,
        keeps_q=fit.sample.family.counts_lives,
    )


def observed_and_fitted_tables(fit: Fit[LinkStructure]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the observed and the fitted rates, each as tables by ages."""
    structure = fit.structure
    sample = fit.sample.before_estimator
    observed = observed_tables(sample, structure.table_keys)
    n_tables, n_ages = observed.shape

    # One row of each table is repeated for every age, so that missing cells get a fitted rate.
    cells = sample.frame.reset_index(drop=True)
    cells = cells.drop_duplicates(structure.table_keys).sort_values(structure.table_keys)
    cells = cells.iloc[np.repeat(np.arange(len(cells)), n_ages)]
    cells = cells.drop(columns=sample.roles.get("width", []))
    cells = cells.assign(**{sample.roles["age"]: np.tile(observed.columns, n_tables)})

    predictor = structure.predictor_on(cells, structure.default_width(cells))
    rates = np.exp(predictor.at(fit.working_params).log_rate).reshape(n_tables, n_ages)
    return observed, pd.DataFrame(rates, index=observed.index, columns=observed.columns)


def population_tables(fit: Fit[LinkStructure], at: At) -> PopulationTables:
    """Return the tables of the one population that `at` selects."""
    structure = fit.structure
    observed, fitted = observed_and_fitted_tables(fit)
    keys = observed.index.to_frame(index=False)
    population = Populations.one(fit.sample, structure.table_keys, at, over_years=False)
    is_selected = population.members(keys)
    if not is_selected.any():
        raise ValueError(f"No fitted year has {dict(at or {})}.")

    years = keys.iloc[is_selected, -1]
    expectancy = structure.expectancy[is_selected].set_axis(years)
    return PopulationTables(observed[is_selected], fitted[is_selected], expectancy)


def _covariate_effect(fit: Fit[LinkStructure], ages: Array, at: At) -> Array:
    """Return X b at each age."""
    structure = fit.structure
    variables = structure.designs[0].variables
    if structure.roles["year"] in variables:
        raise ValueError("A derived table has no year, but the formula uses one. Use anchor=.")
    population = Populations.one(fit.sample, variables, at, over_years=False)
    covariates = structure.covariates_on(population.frame(ages))
    return covariates @ fit.params[: covariates.shape[1]]


def _recent_means(fit: Fit[LinkStructure], n_years: int, at: At) -> tuple[Array, float]:
    """Return the means, over the last years, of the observed eta by age and of log(e)."""
    observed, fitted, expectancy = population_tables(fit, at)
    if not isinstance(n_years, Integral) or not 1 <= int(n_years) <= len(observed):
        raise ValueError(f"anchor counts years, from 1 to {len(observed)}, not {n_years!r}.")
    last_years = slice(-int(n_years), None)

    # A zero or missing rate has no log, so the fitted one takes its place.
    rates = observed.where(observed > 0, fitted).to_numpy()[last_years]
    widths = finite_widths(fit.structure.widths)
    eta, _, _ = fit.structure.transform.forward(np.log(rates), widths)
    return eta.mean(axis=0), float(np.log(expectancy.iloc[last_years]).mean())


def _smooth_after_infancy(ages: Array, widths: Array, eta: Array) -> Array:
    """Smooth eta without age 0, whose high rate would raise the spline at ages 1 to 4."""
    if ages[0] != 0:
        return smoothing_spline(ages, widths, eta)
    return np.append(eta[0], smoothing_spline(ages[1:], widths[1:], eta[1:]))
