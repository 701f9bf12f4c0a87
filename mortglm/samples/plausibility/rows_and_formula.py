"""Plausibility checks of what a row stands for, and of the formula."""

import ast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.samples.formulas import carets
from mortglm.samples.plausibility.sample_view import AMPLE_DEATHS, SampleView
from mortglm.tables.plausibility import ends_in_open_group

_OLDEST_AGES = 12  # the number of ages whose trend the last is compared with


def open_group_warning(view: SampleView) -> str | None:
    """Look for a last age that holds all older ages too, in a model that takes it as closed."""
    sample = view.sample
    if sample.allows_open_groups or sample.family.counts_lives or not np.isfinite(view.ages).all():
        return None
    distinct_ages, rows_per_age = np.unique(view.ages, return_counts=True)
    rows_per_age = rows_per_age[-_OLDEST_AGES:]
    oldest_rows = np.flatnonzero(view.ages >= distinct_ages[-_OLDEST_AGES:].min())
    ages, pooled = sample.deaths.select(oldest_rows).pooled_by_age(view.ages[oldest_rows])

    # The pooled rates can be compared only if each age pools the same populations.
    if len(ages) != len(rows_per_age) or np.ptp(rows_per_age) != 0:
        return None
    if sample.has_exposure and pooled.response[-1] < AMPLE_DEATHS:
        return None
    if not ends_in_open_group(pooled.rate(), ages, pooled.width):
        return None
    last_age = msg.label(ages[-1])
    return (
        f"The rate at the last age, {last_age}, lies far above the trend, like that of the open "
        f"group {last_age}+, but is fitted as a closed one. Leave that age out, or if age is a "
        'factor, give it a width of inf and pass open_group="keep".'
    )


def years_warning(view: SampleView) -> str | None:
    """Look for dates written as numbers, and for two-digit years that pass the end of a century."""
    name = view.sample.roles.get("year")
    if name not in view.sample.call.required_columns:
        return None
    years = view.numeric("year")
    if years is None:
        return None
    first = years.min()
    last = years.max()

    if last >= 10_000:
        example = ""
        if 1e7 <= last < 3e7:  # YYYYMMDD
            example = f", as in data[{name!r}] // 10000"
        elif 1e5 <= last < 3e5:  # YYYYMM
            example = f", as in data[{name!r}] // 100"
        return (
            f"Column {name!r} reaches {msg.label(last)}, which looks like a date and not a year, "
            f"so trends and forecasts would not be by the year. Give the year alone{example}."
        )

    if first >= 0 and 90 <= last <= 99:
        # Years such as 0, 1, 2, 98, 99 have one large gap, and it is not between 99 and 0.
        gaps = np.sort(np.diff(np.unique(years)))
        gap_across_century = first + 100 - last
        if len(gaps) > 1 and gaps[-1] > 5 * max(gaps[-2], gap_across_century):
            return (
                f"Column {name!r} looks like years of two digits, which puts this century before "
                "the last. Write the years in full."
            )
    return None


def individual_lives_warning(view: SampleView) -> str | None:
    """Look for rows that are single lives, each followed over several years of age."""
    if not _look_like_lives(view):
        return None
    return (
        "The rows look like individual lives, each with the time for which it was observed. They "
        "are fitted as age groups, which puts deaths at the wrong ages and biases the estimates. "
        "Fit the lives with from_records, or count them with mg.split_records and fit the deaths "
        "and exposure that it gives."
    )


def caret_warning(view: SampleView) -> str | None:
    """Look for R's power ``^``, which in Python is an exclusive or."""
    frame = view.sample.frame
    for formula in view.sample.call.formulas:
        for code, operation in carets(formula):
            if _is_boolean(operation.left, frame) or _is_boolean(operation.right, frame):
                continue
            corrected = code.replace("^", "**")
            if not corrected.endswith(")"):
                corrected = f"I({corrected})"
            return (
                f"In {code}, ^ is Python's exclusive or, and not a power as in R. "
                f"Write {corrected}."
            )
    return None


def _look_like_lives(view: SampleView) -> bool:
    """Whether each row has 0 or 1 deaths, and a time observed as its exposure or its width."""
    sample = view.sample
    died = view.response
    if not sample.has_exposure or died.max() != 1 or (died % 1 != 0).any():
        return False
    exposure = sample.numbers("exposure")
    width = sample.numbers("width", default=1.0)

    if (width == 1).all():
        # Then only exact ages distinguish lives from cells, whose ages are whole or half years.
        exact_ages = view.ages[view.ages * 2 % 1 > 0]
        n_fractions = len(np.unique(exact_ages % 1))
        return bool(exposure.mean() > 1.5 and n_fractions > max(len(died) / 100, 12))
    if not 1 < width.mean() < np.inf:
        return False
    if not (exposure == 1).all():
        return np.allclose(width, exposure, rtol=0.01)

    # A width that was fixed in advance is right, and is no shorter for those who died.
    standard_error = width.std() / np.sqrt(died.sum())
    is_shorter_for_deaths = width[died == 1].mean() < width.mean() - 2 * standard_error
    return bool(standard_error > 0 and (died.all() or is_shorter_for_deaths))


def _is_boolean(operand: ast.expr, frame: pd.DataFrame) -> bool:
    """Whether an operand is a comparison or a boolean column."""
    if isinstance(operand, ast.Name):
        return operand.id in frame.columns and frame[operand.id].dtype.kind == "b"
    return isinstance(operand, ast.Compare)
