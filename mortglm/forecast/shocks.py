"""Detecting a mortality shock, such as a war or a pandemic, in the last years of the data.

Each year gets one level of log mortality. The last years are then tested as outliers from a random
walk with drift that is fitted to the years before them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.counts import deaths_and_person_years
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole

SHOCK = "shock"  # the kind of the warning

# The figures alone cannot tell the pandemic in many countries from a hard winter or a change of
# trend in others. So years that are known to have been deadly need far less evidence.
_KNOWN_SHOCKS = ((1914, 1919), (1939, 1945), (2020, 2022))

# Limits of one-sided p-values.
_P_SIGNIFICANT = 0.03  # for some year of a known shock, and for every year of any other
_P_ELEVATED = 0.2  # for the first and the last year of a known shock
_P_RISE = 1e-6  # for the first year of any other rise
_P_FALL = 1e-9  # for the first year of a fall

_MIN_EXCESS = 0.05  # of the log level in a known shock, or else four Poisson standard errors
_MIN_NOISE = 0.01  # the standard deviation of a yearly change in the log level
_MAX_SHOCK_YEARS = 7

# Numbers of ordinary years before a shock.
_MIN_BASELINE_YEARS = 6
_TREND_YEARS = 10
_NOISE_YEARS = 20


class _YearlyLevels(NamedTuple):
    """Each year's log ratio of actual to expected deaths, and its actual deaths."""

    years: Array
    levels: Array
    deaths: Array


def final_shock_warnings(sample: Sample, *, mixes: bool = False) -> list[msg.WarningRecord]:
    """Return a warning if the last years are outliers from the trend before them.

    `mixes` says that the model reads a weight below 1 as a share of its simulated paths.
    """
    if len(sample) == 0 or "age" not in sample.roles or "year" not in sample.roles:
        return []
    if sample.time_varying_columns:  # a life's year is only that of its entry
        return []
    year_codes, years = pd.factorize(sample.numbers("year"), sort=True)
    if len(years) <= _MIN_BASELINE_YEARS:
        return []
    excess = _final_excess(_yearly_levels(sample, year_codes, years))
    if len(excess) == 0:
        return []
    shock_start = len(years) - len(excess)
    if _has_indicator(sample, year_codes, shock_start):
        return []

    shock_years = integers_if_whole(years[shock_start:]).tolist()
    peak = np.expm1(excess[np.abs(excess).argmax()])
    qualifier = "up to " if len(shock_years) > 1 else ""
    direction = "above" if peak > 0 else "below"
    text = (
        f"The data end in {msg.listing(shock_years, _MAX_SHOCK_YEARS)}, when death rates were "
        f"{qualifier}{abs(100 * peak):.0f} % {direction} their earlier trend. The forecast takes "
        "that shock as lasting."
    )

    rows = f"data[{sample.roles['year']!r}].isin({shock_years})"
    remedy = f"To forecast from the years before, fit with weights=~{rows}."
    if mixes:
        remedy += f" To give both futures an even chance, use weights=1 - 0.5 * {rows}."
    return [msg.WarningRecord(text, kind=SHOCK, remedy=remedy)]


def _has_indicator(sample: Sample, year_codes: Array, shock_start: int) -> bool:
    """Return whether a binary covariate separates the last year from that before the shock."""
    covariates = sample.frame.drop(columns=list(sample.roles.values()))
    before = covariates[year_codes == shock_start - 1]
    last = covariates[year_codes == year_codes.max()]
    return any(
        covariates[name].nunique() == 2 and not last[name].isin(before[name]).all()
        for name in covariates
    )


def _yearly_levels(sample: Sample, year_codes: Array, years: Array) -> _YearlyLevels:
    """Standardise each year's deaths indirectly, by the mean rates of each age and population."""
    deaths, exposure = deaths_and_person_years(sample)
    stratum, _ = pd.factorize(sample.numbers("age"))
    population_columns = {"sex", sample.roles.get("population", "sex")}
    for name in population_columns & set(sample.frame.columns):
        codes, _ = pd.factorize(sample.frame[name])
        stratum = stratum + (stratum.max() + 1) * (codes + 1)  # a missing value has the code -1

    # In the standard rates, a year's weight halves with every `_TREND_YEARS` before the last.
    weights = 0.5 ** ((year_codes.max() - year_codes) / _TREND_YEARS)
    stratum_deaths = np.bincount(stratum, weights * deaths)[stratum]
    stratum_exposure = np.bincount(stratum, weights * exposure)[stratum]
    standard_rates = stratum_deaths / stratum_exposure

    # Half a death keeps the logarithm finite.
    actual = np.bincount(year_codes, deaths) + 0.5
    expected = np.bincount(year_codes, exposure * standard_rates) + 0.5
    return _YearlyLevels(years, np.log(actual / expected), actual)


def _final_excess(series: _YearlyLevels) -> Array:
    """Return the excess log level in each year of a final shock; empty if there is none."""
    years = series.years
    for first, last in _KNOWN_SHOCKS:
        if first <= years[-1] <= last:
            excess, p_values = _excess_from(series, int(np.searchsorted(years, first)))
            min_excess = max(_MIN_EXCESS, 4 / np.sqrt(series.deaths[-1]))
            is_elevated = p_values < _P_ELEVATED
            is_significant = (p_values < _P_SIGNIFICANT) & (excess > min_excess)
            if is_elevated[-1] and is_significant.any():
                return excess[is_elevated.argmax() :]

    for start in range(max(len(years) - _MAX_SHOCK_YEARS, 0), len(years)):
        excess, p_values = _excess_from(series, start)
        is_rise = p_values[0] < _P_RISE and (p_values < _P_SIGNIFICANT).all()
        is_fall = 1 - p_values[0] < _P_FALL and (1 - p_values < _P_SIGNIFICANT).all()
        if is_rise or is_fall:
            return excess
    return np.empty(0)


def _excess_from(series: _YearlyLevels, start: int) -> tuple[Array, Array]:
    """Return each excess over the earlier trend from position `start` on, and its upper p-value."""
    is_ordinary = np.ones(len(series.years), dtype=bool)
    for first, last in _KNOWN_SHOCKS:
        is_ordinary &= (series.years < first) | (series.years > last)
    baseline = np.flatnonzero(is_ordinary[:start])[-_NOISE_YEARS - 1 :]
    if len(baseline) < _MIN_BASELINE_YEARS:
        return np.zeros(1), np.full(1, 0.5)  # no evidence either way

    all_times = series.years / np.diff(series.years).min()
    times = all_times[baseline]
    levels = series.levels[baseline]

    # The noise is that of the changes around the baseline's own drift, and at least Poisson's.
    gaps = np.diff(times)
    expected_changes = gaps * (levels[-1] - levels[0]) / (times[-1] - times[0])
    innovations = (np.diff(levels) - expected_changes) / np.sqrt(gaps)
    mean_deaths = series.deaths[baseline[-_TREND_YEARS:]].mean()
    noise = max(innovations.std(ddof=1), np.sqrt(2 / mean_deaths), _MIN_NOISE)

    # The trend has the recent drift, and passes through the mean of the last three years.
    recent = max(len(times) - _TREND_YEARS - 1, 0)
    drift = (levels[-1] - levels[recent]) / (times[-1] - times[recent])
    last_level = np.mean(levels[-3:] + drift * (times[-1] - times[-3:]))
    horizons = all_times[start:] - times[-1]
    excess = series.levels[start:] - last_level - drift * horizons

    # About half of a yearly change is permanent, and the rest is transient.
    t_statistics = excess / noise / np.sqrt((horizons + 1) / 2)
    return excess, special.stdtr(len(innovations) - 1, -t_statistics)
