"""Observed deaths beside a model's: their ratio by group, and the fidelity of the life table."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._per_life import warning_once
from mortglm._typing import Array, Seed
from mortglm.base.access import rates_fit_of
from mortglm.base.results import MortalityResults
from mortglm.engine.families import DeathFamily
from mortglm.exposure.spells import Window, WindowEnd
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.simulation import Simulation
from mortglm.groups.fit import GroupedResults, group_fits_of
from mortglm.inference.actual_to_expected import GroupBy, group_labels
from mortglm.inference.death_variance import reported_weights
from mortglm.inference.excess import excess_table
from mortglm.inference.row_groups import Bands
from mortglm.samples.amounts import Amounts
from mortglm.samples.columns import as_numbers
from mortglm.samples.population_labels import CONFIRM_STANDARD
from mortglm.samples.populations import table_columns
from mortglm.schedules.schedule import AGE_TOLERANCE, life_expectancy
from mortglm.validation.baselines import TableRequest, expected_by_fit, expected_by_future
from mortglm.validation.grouped_experience import experience_by_group
from mortglm.validation.refits import AnyResults


def actual_vs_expected(
    results: AnyResults | GroupedResults | Forecast | Simulation,
    by: GroupBy = None,
    *,
    data: pd.DataFrame | None = None,
    bands: Bands = None,
    amounts: Amounts = None,
    start: WindowEnd = None,
    end: WindowEnd = None,
    alpha: float = 0.05,
    confirm: str | None = None,
    rng: Seed = 0,
) -> pd.DataFrame:
    r"""Compare actual with expected deaths, by any grouping: their ratio, and the excess.

    The mean of A actual deaths has the exact Poisson limits of Garwood (1936),

    .. math:: A_l = \chi^2_{2A}(\alpha / 2) / 2, \qquad A_u = \chi^2_{2A+2}(1 - \alpha / 2) / 2.

    On new rows the E expected deaths have limits too, and those of the excess are

    .. math:: A - E - \sqrt{(A - A_l)^2 + (E_u - E)^2}, \qquad
              A - E + \sqrt{(A_u - A)^2 + (E - E_l)^2}.

    The ratio's limits are the values t at which a limit of A - t E is zero.

    Parameters
    ----------
    results
        The baseline: any fit with an exposure, a `Forecast` or a `Simulation`. A fit whose formula
        does not reach the years of `data` is forecast, with the default options. The results of
        `fit_groups` serve each row by its own group, whose keys are then outer levels of the index.
    by : str, Series, array_like or a list of these, optional
        Any columns of the data, ``"cohort"``, or a label for each row. By default there is one
        total. ``"age"``, ``"year"`` and ``"duration"`` run along individual lives, in whole years.
    data : DataFrame, optional
        Other rows, with the columns of the fit; or the same, with columns that the model did not
        keep. Over a row that is wider than the fitted cells, the rates are pooled by the fit's
        exposures, or where it has none by its life table's.
    bands : dict, optional
        For a column, the width of its bands or the values at which they start, as in
        ``{"age": [60, 70, 80], "year": 5}``. It need not be named in `by` too. The labels are
        intervals, closed on the left; values outside the list get an unbounded one.
    amounts : bool or str, optional
        By default, deaths are counted as they were fitted. False counts lives. For amounts, name a
        column of individual lives, or pass True for the cells of ``split_records(amounts=)``.
    start, end : date or float, optional
        The study window of the lives in `data`. If neither is given, it is the fit's.
    alpha : float
        0.05 gives 95 % limits.
    confirm : "standard", optional
        Declare that `data` are meant to be of another sex or population than the fit.
    rng : int or Generator
        For the 4,000 paths that give the error of a forecast. A `Simulation` has its own.

    Returns
    -------
    DataFrame
        For each group ``actual`` and ``expected``; their ``ratio``, with ``lower``, ``upper`` and
        the two-sided ``pvalue`` of a ratio of 1; and their difference ``excess``, with
        ``excess_lower`` and ``excess_upper``.

    Notes
    -----
    The limits of E come from the delta method for log E, with the errors of extrapolating smooths,
    or from the paths' totals. With n paths, no p-value is below 2 / (n + 1). In the rows that the
    baseline was fitted to, E is taken as known: it follows their deaths, so the limits err wide.

    Under another family, a scale, a robust covariance or amounts, A is divided by the ratio of its
    variance to its mean before Garwood's limits are taken, and they widen to Student's t if the
    fit's do. A robust variance comes from the group's own rows or clusters; with only one, or on
    other data, from all the fitted rows. With amounts a and expected deaths e, the ratio of the
    variance to the mean is :math:`\sum a^2 e / \sum a e`, times the deaths' mean amount over that
    expected; a few deaths move this last factor little.

    A `RelativeHazard` fitted to no deaths has no rates of its own: E is then the standard's.
    """
    msg.require_level(alpha)
    msg.require_choice("confirm", confirm, [None, CONFIRM_STANDARD])
    if data is not None:
        data = to_frame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}.")

    if isinstance(results, GroupedResults):
        compare = partial(
            actual_vs_expected,
            bands=bands,
            amounts=amounts,
            start=start,
            end=end,
            alpha=alpha,
            confirm=confirm,
            rng=rng,
        )
        return experience_by_group(group_fits_of(results), by, data, compare)

    window = Window(start, end)
    if window.is_given and (data is None or not _is_fit_to_lives(results)):
        raise ValueError(
            "start= and end= are the study window of the lives in data=, for a fit to lives. To "
            'compare periods of the fitted rows, use bands={"year": [...]}.'
        )

    request = TableRequest(by, bands, amounts, data, window)
    is_confirmed = confirm is not None
    with warning_once():  # each population's forecast repeats those of the fit
        if isinstance(results, Forecast | Simulation):
            expected = expected_by_future(results, request, rng, is_confirmed=is_confirmed)
        else:
            expected = expected_by_fit(results, request, rng, is_confirmed=is_confirmed)

    totals = expected.groups.totals(reported_weights(expected.groups.sample), expected.mean)
    return excess_table(totals, alpha, expected.variance, expected.error)


def _is_fit_to_lives(results: AnyResults | Forecast | Simulation) -> bool:
    if isinstance(results, Forecast | Simulation):
        return False
    return not rates_fit_of(results).sample.has_one_rate_per_row


def fidelity(
    results: MortalityResults,
    by: GroupBy = None,
    *,
    age: float | None = None,
    until: float | None = None,
) -> pd.DataFrame:
    r"""Measure how closely a fit follows the observed q and partial life expectancy.

    .. math:: q = 1 - e^{-n m}, \qquad
              e(x, x_1) = \int_x^{x_1} \exp\Big(-\int_x^u m\Big) \, du

    Parameters
    ----------
    results
        Any fit that knows its ages.
    by : str, Series, array_like or a list of these, optional
        What sets one life table apart from another; rows of one age in a table are pooled. By
        default each population and year is a table, and ``[]`` pools them all.
    age, until : float, optional
        The range of ages. By default, each table's own, without an open age group.

    Returns
    -------
    DataFrame
        For each table its range ``age`` to ``until``; the root mean squared error ``q_rmse``;
        the mean absolute error relative to the observed q, ``q_mape``, where that is not zero;
        the share ``q_r2`` of the variance of q explained; and ``observed_expectancy``,
        ``fitted_expectancy`` and their difference ``expectancy_error``, fitted less observed.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 4.1.
    """
    fit = rates_fit_of(results)
    fit.sample.require_cells("fidelity")
    sample = fit.sample.before_estimator
    log_rate = fit.deaths_statistics.log_rate
    deaths = sample.deaths
    ages = as_numbers(sample.frame[fit.sample.column_name("age", "A life table")])
    end_ages = ages + deaths.width

    first_age = _match_boundary("age", age, ages)
    last_age = _match_boundary("until", until, end_ages)
    in_range = np.isfinite(end_ages)
    if first_age is not None:
        in_range &= ages >= first_age
    if last_age is not None:
        in_range &= end_ages <= last_age
    if not in_range.any():
        raise ValueError(f"No closed age group lies between age={age} and until={until}.")

    if by is None:
        by = table_columns(sample, fit.structure.variables)
    keys = group_labels(by, sample)
    positions = pd.Series(np.arange(len(ages)))[in_range]
    life_tables = positions.groupby(keys, observed=True, dropna=False)
    mean = deaths.mean(log_rate)
    measures = [
        _fidelity_measures(
            ages[rows], deaths.select(rows.to_numpy()), mean[rows], first_age, last_age
        )
        for _, rows in life_tables
    ]
    table = pd.DataFrame(measures, index=life_tables.size().index)

    with_gaps = table.index[table["fitted_expectancy"].isna()]
    if len(with_gaps):
        msg.warn(
            f"The age groups of {msg.listing(with_gaps)} leave gaps in the range, so there is no "
            'life expectancy there. Choose age= and until=, or give the model width="<column>".'
        )
    return table


def partial_expectancy(ages: Array, widths: Array, rates: Array) -> Array:
    """Return the expected years lived over ascending closed age groups; NaN if they leave a gap.

    The last axis of `rates` is the age.
    """
    if not np.allclose(np.diff(ages), widths[:-1], rtol=0, atol=AGE_TOLERANCE):
        return np.full(rates.shape[:-1], np.nan)
    return life_expectancy(rates, widths)


def _fidelity_measures(
    ages: Array, deaths: DeathFamily, mean: Array, first_age: float | None, last_age: float | None
) -> dict[str, float]:
    """Return one life table's row of `fidelity`. `mean` holds the fitted deaths."""
    _, fitted = replace(deaths, response=mean).pooled_by_age(ages)
    ages, observed = deaths.pooled_by_age(ages)
    widths = observed.width
    rates = np.array([observed.rate(), fitted.rate()])

    q, fitted_q = -np.expm1(-widths * rates)
    errors = fitted_q - q
    mean_squared_error = np.mean(errors**2)

    start = ages[0]
    end = ages[-1] + widths[-1]
    observed_expectancy, fitted_expectancy = partial_expectancy(ages, widths, rates)
    spans_range = first_age in (None, start) and last_age in (None, end)
    if not spans_range:
        observed_expectancy = fitted_expectancy = np.nan

    return {
        "age": start,
        "until": end,
        "q_rmse": np.sqrt(mean_squared_error),
        "q_mape": np.mean(np.abs(errors[q > 0]) / q[q > 0]) if q.any() else np.nan,
        "q_r2": 1 - mean_squared_error / q.var() if q.var() != 0 else np.nan,
        "observed_expectancy": observed_expectancy,
        "fitted_expectancy": fitted_expectancy,
        "expectancy_error": fitted_expectancy - observed_expectancy,
    }


def _match_boundary(
    keyword: Literal["age", "until"], value: float | None, boundaries: Array
) -> float | None:
    """Return the boundary between age groups that equals `value`, but for rounding error."""
    if value is None:
        return None
    boundaries = np.unique(boundaries[np.isfinite(boundaries)])
    matches = boundaries[np.abs(boundaries - value) <= AGE_TOLERANCE]
    if not len(matches):
        verb = "starts" if keyword == "age" else "ends"
        raise ValueError(
            f"{keyword}={value} is not where a fitted age group {verb}: choose from "
            f"{msg.label(boundaries[0])} to {msg.label(boundaries[-1])}, between two groups."
        )
    return float(matches[0])
