"""Slips in what a row stands for, and in the formula."""

import ast

import numpy as np

from mortglm import _messages as msg
from mortglm.samples.formulas import carets
from mortglm.samples.plausibility.rows import AMPLE_DEATHS, Rows
from mortglm.tables.plausibility import ends_in_open_group


def slip_in_open_group(rows: Rows) -> str | None:
    """A last age that holds all older ones too, in a model that takes it for one age group."""
    sample = rows.sample
    if sample.open_groups or sample.family.counts_lives or not np.isfinite(rows.ages).all():
        return None
    ages, counts = (found[-12:] for found in np.unique(rows.ages, return_counts=True))
    oldest = np.flatnonzero(rows.ages >= ages[0])
    ages, pooled = sample.deaths.select(oldest).pooled_by_age(rows.ages[oldest])
    # The pooled rates compare only if each age pools the same populations.
    alike = len(ages) == len(counts) and np.ptp(counts) == 0
    ample = not sample.has_exposure or pooled.response[-1] >= AMPLE_DEATHS
    if not (alike and ample and ends_in_open_group(pooled.rate(), ages, pooled.width)):
        return None
    last = msg.label(ages[-1])
    return (
        f"The rate at the last age, {last}, lies far above the trend, like that of the open group "
        f"{last}+, which this model cannot fit. Leave that age out."
    )


def slip_in_years(rows: Rows) -> str | None:
    """Dates written as numbers, and years of two digits that pass the end of a century."""
    name = rows.sample.roles.get("year")
    if name not in rows.sample.call.needed or (years := rows.numeric("year")) is None:
        return None
    first, last = years.min(), years.max()
    if last >= 10_000:
        divisor = 10_000 if 1e7 <= last < 3e7 else 100 if 1e5 <= last < 3e5 else None
        how = f", as in data[{name!r}] // {divisor}" if divisor else ""
        return (
            f"Column {name!r} reaches {msg.label(last)}, which looks like a date and not a year, "
            f"so trends and forecasts would not be by the year. Give the year alone{how}."
        )
    if first >= 0 and 90 <= last <= 99:
        steps = np.sort(np.diff(np.unique(years)))
        if len(steps) > 1 and steps[-1] > 5 * max(steps[-2], first + 100 - last):
            return (
                f"Column {name!r} looks like years of two digits, which puts this century before "
                "the last. Write the years in full."
            )
    return None


def slip_in_lives(rows: Rows) -> str | None:
    """Rows that are single lives, each followed over several years of age."""
    died, sample = rows.response, rows.sample
    if not sample.has_exposure or died.max() != 1 or (died % 1).any():
        return None
    exposure, width = sample.numbers("exposure"), sample.numbers("width", 1.0)
    if (width == 1).all():  # then only exact ages tell lives from cells
        ages = rows.ages[rows.ages * 2 % 1 > 0]
        lives = exposure.mean() > 1.5 and len(np.unique(ages % 1)) > max(len(died) / 100, 12)
    elif not 1 < width.mean() < np.inf:
        return None
    elif (exposure == 1).all():  # a span fixed in advance is right, and no shorter for the dead
        error = width.std() / np.sqrt(died.sum())
        lives = error > 0 and (died.all() or width[died == 1].mean() < width.mean() - 2 * error)
    else:
        lives = np.allclose(width, exposure, rtol=0.01)
    if not lives:
        return None
    return (
        "The rows look like individual lives, each with the time for which it was observed. They "
        "are fitted as age groups, which puts deaths at the wrong ages and biases the estimates. "
        "Fit the lives with from_records, or count them with mg.split_records and fit the deaths "
        "and exposure that it gives."
    )


def slip_in_caret(rows: Rows) -> str | None:
    """R's power, which in Python is an exclusive or."""
    frame = rows.sample.frame

    def is_logical(node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            return node.id in frame.columns and frame[node.id].dtype.kind == "b"
        return isinstance(node, ast.Compare)

    for formula in rows.sample.call.formulas:
        for code, node in carets(formula):
            if not (is_logical(node.left) or is_logical(node.right)):
                power = code.replace("^", "**")
                return (
                    f"In {code}, ^ is Python's exclusive or, and not a power as in R. Write "
                    f"{power if power.endswith(')') else f'I({power})'}."
                )
    return None
