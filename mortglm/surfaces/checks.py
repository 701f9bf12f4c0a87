"""Checking that a surface's rows form a table that it can be fitted to."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.levels import levels_and_codes
from mortglm.samples.sample import Sample
from mortglm.surfaces.layout import Layout

_REMEDIES = {
    "age": f"Pool these ages ({msg.POOLING_ADVICE}), or cut the data to a range without them.",
    "year": "Leave those years out, or pool them with their neighbours.",
    "cohort": "Leave out the sparse corner cohorts with clip_cohorts=, or cut the ages.",
}


def age_widths(sample: Sample) -> pd.Series:
    """Check the ages and years, and return the width of each age."""
    row_ages = sample.numbers("age")
    row_years = sample.numbers("year")
    row_widths = sample.numbers("width", 1.0)
    sample.check_rows(
        np.isinf(row_years), "year", "is infinite", "Correct or leave out those rows."
    )
    is_invalid_age = (row_ages < 0) | np.isinf(row_ages)
    sample.check_rows(is_invalid_age, "age", "is negative or infinite", "Correct those rows.")

    ages, codes = levels_and_codes(row_ages)
    widths = np.empty(len(ages))
    widths[codes[::-1]] = row_widths[::-1]  # in reverse, so that each age keeps its first row's
    if "width" in sample.roles:
        sample.check_rows(
            widths[codes] != row_widths,
            "width",
            "differs from that of the same age elsewhere",
            "A surface needs the same age groups throughout; mg.regroup_ages makes them so.",
        )
    return pd.Series(widths, index=ages)


def life_table_widths(widths_by_age: pd.Series) -> Array:
    """Check that the age groups have no gaps, and return their widths with the last one open."""
    ages = widths_by_age.index.to_numpy()
    closed_widths = widths_by_age.to_numpy()[:-1]
    has_gap = ~np.isclose(np.diff(ages), closed_widths)
    if has_gap.any():
        raise ValueError(
            f"A life table needs age groups that follow on from each other, but there is a gap or "
            f"an overlap after age {msg.listing(ages[:-1][has_gap])}. For abridged ages, give each "
            "group's length in a column 'width'."
        )
    return np.append(closed_widths, np.inf)


def require_square_cells(sample: Sample) -> None:
    """Refuse a table whose diagonals are not cohorts."""
    ages = np.unique(sample.numbers("age"))
    years = np.unique(sample.numbers("year"))
    if min(len(ages), len(years)) < 2:
        raise ValueError("Too few rows: cohorts need at least two ages and two years.")

    age_steps = np.diff(ages)
    year_steps = np.diff(years)
    has_widths = "width" in sample.roles
    widths = np.unique(sample.numbers("width") if has_widths else age_steps.min())
    period = year_steps.min()
    steps_in_periods = np.concatenate([age_steps, year_steps]) / period
    is_on_grid = np.allclose(steps_in_periods, np.round(steps_in_periods))
    if not (np.allclose(widths, period) and is_on_grid):
        shown_widths = widths if has_widths else np.unique(age_steps)
        raise ValueError(
            "Cohorts need age groups and periods of one equal width, but the age groups are "
            f"{msg.listing(shown_widths)} years wide and the periods start "
            f"{msg.listing(np.unique(year_steps))} years apart. "
            "Regroup the data, or keep the ages whose width is that of the periods."
        )


def clip_cohorts(sample: Sample, count: int) -> Sample:
    """Leave out the `count` oldest and the `count` youngest cohorts."""
    row_cohorts = birth_years(sample.numbers("year"), sample.numbers("age"))
    cohorts = np.unique(row_cohorts)
    if 2 * count >= len(cohorts):
        raise ValueError(f"clip_cohorts={count} leaves none of the {len(cohorts)} cohorts.")
    is_clipped = (row_cohorts < cohorts[count]) | (row_cohorts > cohorts[-count - 1])
    return sample.leave_out(is_clipped, f"clip_cohorts={count}")


def birth_years(year: Array, age: Array) -> Array:
    """Return each row's cohort, rounded so that fractional ages and years give equal values."""
    return np.round(year - age, 9)


def require_estimable_levels(layout: Layout, deaths: Array) -> None:
    """Refuse an age, year or cohort that has no deaths, or fewer rows than free parameters."""
    for axes, vectors in layout.free_vectors_by_axes().items():
        on_rows = vectors[0]  # they all have the same levels
        levels = layout.levels[on_rows.name]
        has_no_deaths = on_rows.sum_by_level(deaths) == 0
        if has_no_deaths.any():
            raise no_deaths_error(axes, levels[has_no_deaths])

        has_too_few_rows = np.bincount(on_rows.codes) < len(vectors)
        if has_too_few_rows.any():
            names = msg.listing([vector.name for vector in vectors])
            raise ValueError(
                f"Too few rows at {' and '.join(axes)} {msg.listing(levels[has_too_few_rows])}: "
                f"{names} need at least {len(vectors)} usable cells there. {_REMEDIES[axes[-1]]}"
            )


def no_deaths_error(axes: tuple[str, ...], levels: pd.Index) -> ValueError:
    return ValueError(
        f"There are no deaths at all at {' and '.join(axes)} {msg.listing(levels)}, so the rate "
        f"there has no finite log. {_REMEDIES[axes[-1]]}"
    )
