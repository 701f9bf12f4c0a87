"""Checking that a surface's rows form a table that it can be fitted to."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.levels import distinct
from mortglm.samples.sample import Sample
from mortglm.surfaces.layout import Layout

_NO_DEATHS = {
    "age": f"Pool these ages ({msg.POOLING}), or cut the data to a range without them.",
    "year": "Leave those years out, or pool them with their neighbours.",
    "cohort": "Leave out the sparse corner cohorts with clip_cohorts=, or cut the ages.",
}


def age_widths(sample: Sample) -> pd.Series:
    """Check the ages and years, and return the width of each age."""
    age, year, width = sample.numbers("age"), sample.numbers("year"), sample.numbers("width", 1.0)
    sample.refuse(np.isinf(year), "year", "is infinite", "Correct or leave out those rows.")
    sample.refuse(
        (age < 0) | np.isinf(age), "age", "is negative or infinite", "Correct those rows."
    )
    ages, codes = distinct(age)
    widths = np.empty(len(ages))
    widths[codes[::-1]] = width[::-1]
    if "width" in sample.roles:
        sample.refuse(
            widths[codes] != width,
            "width",
            "differs from that of the same age elsewhere",
            "A surface needs the same age groups throughout; mg.regroup_ages makes them so.",
        )
    return pd.Series(widths, ages)


def table_widths(widths: pd.Series) -> Array:
    """Return the widths of a life table on these ages, whose last age is open."""
    ages, given = widths.index.to_numpy(), widths.to_numpy()
    gaps = ~np.isclose(np.diff(ages), given[:-1])
    if gaps.any():
        raise ValueError(
            f"A life table needs age groups that follow on from each other, but there is a gap or "
            f"an overlap after age {msg.listing(ages[:-1][gaps])}. For abridged ages, give each "
            "group's length in a column 'width'."
        )
    return np.append(given[:-1], np.inf)


def require_square_cells(sample: Sample) -> None:
    """Refuse a table whose diagonals are not cohorts."""
    ages, years = np.unique(sample.numbers("age")), np.unique(sample.numbers("year"))
    if min(len(ages), len(years)) < 2:
        raise ValueError("Too few rows: cohorts need at least two ages and two years.")
    widths = np.unique(sample.numbers("width") if "width" in sample.roles else np.diff(ages).min())
    period = np.diff(years).min()
    steps = np.concatenate([np.diff(ages), np.diff(years)]) / period
    if not (np.allclose(widths, period) and np.allclose(steps, np.round(steps))):
        raise ValueError(
            "Cohorts need age groups and periods of one equal width, but the age groups are "
            f"{msg.listing(widths if 'width' in sample.roles else np.unique(np.diff(ages)))} years "
            f"wide and the periods start {msg.listing(np.unique(np.diff(years)))} years apart. "
            "Regroup the data, or keep the ages whose width is that of the periods."
        )


def clip(sample: Sample, count: int) -> Sample:
    """Leave out the `count` oldest and the `count` youngest cohorts."""
    cohort = cohorts(sample.numbers("year"), sample.numbers("age"))
    born = np.unique(cohort)
    if 2 * count >= len(born):
        raise ValueError(f"clip_cohorts={count} leaves none of the {len(born)} cohorts.")
    outer = (cohort < born[count]) | (cohort > born[-count - 1])
    return sample.leave_out(outer, f"clip_cohorts={count}")


def cohorts(year: Array, age: Array) -> Array:
    return np.round(year - age, 9)


def require_information(layout: Layout, deaths: Array) -> None:
    """Refuse an age, year or cohort whose own parameters the data cannot give."""
    free = [p for t in layout.fitted for p in t.pieces if p.piece.name not in layout.restrict]
    for placed in {placed.piece.axes: placed for placed in free}.values():
        piece, levels = placed.piece, layout.levels[placed.piece.name]
        own = [other.piece.name for other in free if other.piece.axes == piece.axes]
        where = " and ".join(piece.axes)
        if (empty := placed.total(deaths) == 0).any():
            raise no_deaths(where, piece.axis, levels[empty])
        if (thin := np.bincount(placed.codes) < len(own)).any():
            raise ValueError(
                f"Too few rows at {where} {msg.listing(levels[thin])}: {msg.listing(own)} need "
                f"at least {len(own)} usable cells there. {_NO_DEATHS[piece.axis]}"
            )


def is_patchy(layout: Layout) -> bool:
    """Tell whether enough cells are missing that the table might fall apart into blocks."""
    placed = {p.piece.axis: p for term in layout.fitted for p in term.pieces}
    if not {"age", "year"} <= placed.keys():
        return False
    ages, years = placed["age"].size, placed["year"].size
    return ages * years - len(placed["age"].codes) >= min(ages, years)


def no_deaths(where: str, axis: str, levels: pd.Index) -> ValueError:
    return ValueError(
        f"There are no deaths at all at {where} {msg.listing(levels)}, so the rate there has no "
        f"finite log. {_NO_DEATHS[axis]}"
    )
