"""Noticing that the data end in a war, a pandemic or another outlying run of years."""

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.counts import deaths_and_person_years
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible

SHOCK = "shock"

# The figures alone cannot tell the pandemic in many countries from a hard winter or a change of
# trend in others. So years that are known to have been deadly need far less evidence.
_KNOWN = ((1914, 1919), (1939, 1945), (2020, 2022))
_CHANCE_IF_KNOWN, _CHANCE_OF_RISE, _CHANCE_OF_FALL = 0.03, 1e-6, 1e-9
_LEAST_EXCESS = 0.05  # or four standard errors of the count of deaths
_LEAST_NOISE = 0.01
_LONGEST_RUN = 7
_FEWEST_BEFORE, _TREND_YEARS, _NOISE_YEARS = 6, 10, 20


def final_shock_warnings(sample: Sample, *, mixes: bool = False) -> list[msg.WarningRecord]:
    """Return a note if the last years stand out from the trend before them.

    `mixes` says that the model reads a weight below 1 as a share of its futures.
    """
    if not len(sample) or not {"age", "year"} <= sample.roles.keys():
        return []
    code, years = pd.factorize(sample.numbers("year"), sort=True)
    if len(years) <= _FEWEST_BEFORE:
        return []
    if not len(excess := _outlying_run(years, *_yearly_levels(sample, code))):
        return []
    if _has_indicator(sample, code, len(years) - len(excess)):
        return []
    run, column = whole_if_possible(years[-len(excess) :]).tolist(), sample.roles["year"]
    peak = np.expm1(excess[np.abs(excess).argmax()])
    rows = f"data[{column!r}].isin({run})"
    remedy = f"To forecast from the years before, fit with weights=~{rows}."
    if mixes:
        remedy += f" To give both futures an even chance, use weights=1 - 0.5 * {rows}."
    text = (
        f"The data end in {msg.listing(run, _LONGEST_RUN)}, when death rates were "
        f"{'up to ' * (len(run) > 1)}{abs(100 * peak):.0f} % {'above' if peak > 0 else 'below'} "
        "their earlier trend. The forecast takes that shock as lasting."
    )
    return [msg.WarningRecord(text, kind=SHOCK, remedy=remedy)]


def _has_indicator(sample: Sample, year: Array, start: int) -> bool:
    """Tell whether a covariate of two values sets the last year apart from those before a run."""
    covariates = sample.frame.drop(columns=list(sample.roles.values()))
    before, last = covariates[year == start - 1], covariates[year == year.max()]
    return any(
        covariates[name].nunique() == 2 and not last[name].isin(before[name]).all()
        for name in covariates
    )


def _yearly_levels(sample: Sample, year: Array) -> tuple[Array, Array]:
    """Return the log of each year's deaths over those at the mean rates, and those deaths."""
    deaths, lived = deaths_and_person_years(sample)
    cell = pd.factorize(sample.numbers("age"))[0]
    for name in {"sex", sample.roles.get("population", "sex")} & set(sample.frame.columns):
        cell = cell + (cell.max() + 1) * (pd.factorize(sample.frame[name])[0] + 1)
    weights = 0.5 ** ((year.max() - year) / _TREND_YEARS)
    rates = np.bincount(cell, weights * deaths)[cell] / np.bincount(cell, weights * lived)[cell]
    total = np.bincount(year, deaths) + 0.5
    return np.log(total / (np.bincount(year, lived * rates) + 0.5)), total


def _outlying_run(years: Array, levels: Array, deaths: Array) -> Array:
    """Return the excess of the log level in each of the last years that stand out, if any do."""
    times, ordinary = years / np.diff(years).min(), np.ones(len(years), dtype=bool)
    for first, last in _KNOWN:
        ordinary &= (years < first) | (years > last)

    def from_year(start: int) -> tuple[Array, Array]:
        before = np.flatnonzero(ordinary[:start])[-_NOISE_YEARS - 1 :]
        if len(before) < _FEWEST_BEFORE:
            return np.zeros(1), np.full(1, 0.5)
        return _excess(times, levels, before, start, deaths[before[-_TREND_YEARS:]].mean())

    for first, last in _KNOWN:
        if first <= years[-1] <= last:
            excess, chance = from_year(int(np.searchsorted(years, first)))
            high, least = chance < 0.2, max(_LEAST_EXCESS, 4 / np.sqrt(deaths[-1]))
            if high[-1] and ((chance < _CHANCE_IF_KNOWN) & (excess > least)).any():
                return excess[high.argmax() :]
    for start in range(max(len(years) - _LONGEST_RUN, 0), len(years)):
        excess, chance = from_year(start)
        rise = chance[0] < _CHANCE_OF_RISE and (chance < _CHANCE_IF_KNOWN).all()
        fall = 1 - chance[0] < _CHANCE_OF_FALL and (1 - chance < _CHANCE_IF_KNOWN).all()
        if rise or fall:
            return excess
    return np.empty(0)


def _excess(
    times: Array, levels: Array, before: Array, start: int, deaths: float
) -> tuple[Array, Array]:
    """Return the excess over the trend of `before` from `start` on, and the chance of as much."""
    t, y = times[before], levels[before]
    first = max(len(t) - _TREND_YEARS - 1, 0)
    drift = (y[-1] - y[first]) / (t[-1] - t[first])
    changes = (np.diff(y) - np.diff(t) * (y[-1] - y[0]) / (t[-1] - t[0])) / np.sqrt(np.diff(t))
    noise = max(changes.std(ddof=1), np.sqrt(2 / deaths), _LEAST_NOISE)
    ahead = times[start:] - t[-1]
    excess = levels[start:] - np.mean(y[-3:] + drift * (t[-1] - t[-3:])) - drift * ahead
    # About half of a yearly change lasts, and the rest passes.
    return excess, special.stdtr(len(changes) - 1, -excess / noise / np.sqrt((ahead + 1) / 2))
