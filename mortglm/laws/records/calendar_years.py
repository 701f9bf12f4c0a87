"""The calendar years of a fit to individual lives, for its forecast and its tables by year.

Such a fit's formula sees exact times. A forecast has one rate for each age and calendar year, and
takes it from the middle of that year.
"""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.samples.sample import Sample

MID_YEAR = 0.5

_N_MONTHS = 12
_MAX_LOG_DIFFERENCE = 0.005  # between a year's mean rate and its middle's; a trend gives under 1e-3
_ROUNDING = 1e-9  # years, so that an exit on New Year's Day does not begin another year


def require_birth(sample: Sample) -> None:
    """Refuse lives without dates of birth, whose calendar years are unknown."""
    if "birth" not in sample.roles:
        raise ValueError(
            "A forecast needs the calendar years that the lives pass through. Fit again with "
            'birth="<column>".'
        )


def years_of_lives(sample: Sample) -> Array:
    """Return the calendar years from the first entry to the last exit."""
    last_exit = sample.numbers("exit year").max()
    return np.arange(np.floor(sample.numbers("year").min()), last_exit - _ROUNDING)


def observed_years(sample: Sample) -> Array:
    """Return those of `years_of_lives` in which some life is observed."""
    years = years_of_lives(sample)
    n_entered = np.searchsorted(np.sort(sample.numbers("year")), years + 1 - _ROUNDING)
    n_gone = np.searchsorted(np.sort(sample.numbers("exit year")), years + _ROUNDING)
    return years[n_entered > n_gone]


def require_no_seasons(fit: Fit, cells: pd.DataFrame, widths: Array) -> None:
    """Refuse rates whose mean over a year is not that of its middle, where the `cells` are."""

    if "year" not in fit.structure.variables:
        return
    months = (np.arange(_N_MONTHS) + 0.5) / _N_MONTHS - MID_YEAR
    shifts = np.append(months, 0)
    moved = cells.iloc[np.tile(np.arange(len(cells)), len(shifts))].reset_index(drop=True)
    moved["year"] += shifts.repeat(len(cells))
    with np.errstate(all="ignore"):
        predictor = fit.structure.predictor_on(moved, np.tile(widths, len(shifts)))
        rates = np.exp(predictor.at(fit.working_params).log_rate).reshape(len(shifts), -1)
        differences = np.log(rates[:-1].mean(axis=0) / rates[-1])
    if (np.abs(differences) > _MAX_LOG_DIFFERENCE).any():
        raise ValueError(
            "This fit's rates vary within a year, as with the seasons, and a forecast or a year's "
            "table has one rate for each year. Fit again without those terms, or use predict() or "
            "life_table(at={'year': ...}) at exact times."
        )
