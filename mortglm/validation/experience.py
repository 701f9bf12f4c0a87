"""Observed deaths beside a model's: their ratio by group, and the fidelity of the life table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.engine.families import DeathFamily
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import predict
from mortglm.inference.ratios import groupings, ratio_table
from mortglm.samples.columns import as_numbers
from mortglm.samples.populations import table_columns
from mortglm.samples.reading import read_alike
from mortglm.schedules.schedule import SAME_AGE, life_expectancy


def actual_vs_expected(
    results: Any, by: Any = None, *, data: pd.DataFrame | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    r"""Compare actual with expected deaths, by any grouping.

    With A actual and E expected deaths, the limits of the ratio are the exact Poisson ones,

    .. math:: \chi^2_{2A}(\alpha / 2) / 2E \quad \text{and} \quad
              \chi^2_{2A+2}(1 - \alpha / 2) / 2E.

    Under another family, or with ``scale=``, A and E are first divided by the ratio of the
    variance to the mean. E is taken as known, so on the fitted rows the limits err wide.
    A `RelativeHazard` fitted to no deaths has no rates of its own: E is then the standard's.

    Parameters
    ----------
    results
        Any fit with an exposure.
    by : str, Series, array_like or a list of these, optional
        Columns, ``"cohort"``, or a label for each row, such as ``pd.cut(data.age, ...)``. By
        default there is one total.
    data : DataFrame, optional
        Other rows to judge the fit by; or the same, with columns that the model did not keep.
    alpha : float
        0.05 gives 95 % limits.

    Returns
    -------
    DataFrame
        For each group ``actual``, ``expected``, ``ratio``, ``lower``, ``upper``, and the
        two-sided ``pvalue`` of a ratio of 1.
    """
    msg.require_level(alpha)
    fit = fit_of(results)
    if data is not None or fit.sample.is_by_amount:
        fit.sample.require_cells("A ratio on other data, or by amount,")
    fit.sample.column("exposure", "A count of expected deaths")
    if not fit.converged and not fit.sample.deaths.response.any():
        standard = fit.estimate._replace(params=np.zeros(len(fit.params)))
        fit = Fit(fit.spec, standard, None, CovarianceOptions())
    rows, log_rate = fit.sample.informative, fit.informative.log_rate
    if data is not None:
        data = to_frame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
        rows = read_alike(fit.sample, data, fit.structure.variables)
        log_rate = np.log(predict(fit, rows.frame).to_numpy())

    deaths = rows.deaths
    mean = deaths.mean(log_rate)
    variance = deaths.variance(mean, fit.point.extra) * fit.dispersion(fit.options.scale)
    sums = pd.DataFrame({"actual": deaths.response, "expected": mean, "variance": variance})
    keys = groupings(by, rows, data)
    table = sums.mul(deaths.weights, axis=0).groupby(keys, observed=True, dropna=False).sum()

    inflation = table.pop("variance") / table["expected"]
    return ratio_table(table, alpha, inflation)


def fidelity(
    results: Any, by: Any = None, *, age: float | None = None, until: float | None = None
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
    fit = fit_of(results)
    fit.sample.require_cells("fidelity")
    sample, log_rate = fit.sample.informative, fit.informative.log_rate
    frame, deaths = sample.frame, sample.deaths
    ages = as_numbers(frame[fit.sample.column("age", "A life table")])
    first, last = _edge("age", age, ages), _edge("until", until, ages + deaths.width)
    inside = ages >= (-np.inf if first is None else first)
    inside &= ages + deaths.width <= (np.finfo(float).max if last is None else last)
    if not inside.any():
        raise ValueError(f"No closed age group lies between age={age} and until={until}.")

    by = table_columns(sample, fit.structure.variables) if by is None else by
    keys = groupings(by, sample)
    groups = pd.Series(np.arange(len(frame)))[inside].groupby(keys, observed=True, dropna=False)
    mean = deaths.mean(log_rate)
    measures = [
        _fidelity(ages[rows], deaths.select(rows.to_numpy()), mean[rows], first, last)
        for _, rows in groups
    ]
    table = pd.DataFrame(measures, index=groups.size().index)
    if len(broken := table.index[table["fitted_expectancy"].isna()]):
        msg.warn(
            f"The age groups of {msg.listing(broken)} leave gaps in the range, so there is no "
            'life expectancy there. Choose age= and until=, or give the model width="<column>".'
        )
    return table


def partial_expectancy(ages: Array, widths: Array, rates: Array) -> Array:
    """Return the years lived over ascending closed age groups, or NaN if they leave a gap."""
    if not np.allclose(np.diff(ages), widths[:-1], rtol=0, atol=SAME_AGE):
        return np.full(rates.shape[:-1], np.nan)
    return life_expectancy(rates, widths)


def _fidelity(
    ages: Array, deaths: DeathFamily, mean: Array, first: float | None, last: float | None
) -> dict[str, float]:
    fitted = replace(deaths, response=mean).pooled_by_age(ages)[1]
    ages, observed = deaths.pooled_by_age(ages)
    rates, widths = np.array([observed.rate(), fitted.rate()]), observed.width
    q, fitted_q = -np.expm1(-widths * rates)
    errors, start, end = fitted_q - q, ages[0], ages[-1] + widths[-1]
    expectancies = partial_expectancy(ages, widths, rates)
    if first not in (None, start) or last not in (None, end):
        expectancies = np.full(2, np.nan)
    return {
        "age": start,
        "until": end,
        "q_rmse": np.sqrt(np.mean(errors**2)),
        "q_mape": np.mean(np.abs(errors[q > 0]) / q[q > 0]) if q.any() else np.nan,
        "q_r2": 1 - np.mean(errors**2) / q.var() if q.var() else np.nan,
        "observed_expectancy": expectancies[0],
        "fitted_expectancy": expectancies[1],
        "expectancy_error": expectancies[1] - expectancies[0],
    }


def _edge(name: str, value: float | None, edges: Array) -> float | None:
    """Return the boundary between age groups that `value` names."""
    if value is None:
        return None
    edges = np.unique(edges[np.isfinite(edges)])
    if not (near := np.abs(edges - value) <= SAME_AGE).any():
        verb = "starts" if name == "age" else "ends"
        raise ValueError(
            f"{name}={value} is not where a fitted age group {verb}: choose from "
            f"{msg.label(edges[0])} to {msg.label(edges[-1])}, between two groups."
        )
    return float(edges[near][0])
