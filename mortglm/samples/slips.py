"""Input that can be fitted, but is probably not what was meant.

Each check returns its warning, or None. Where groups are to be fitted apart, each is judged alone.
"""

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.samples.formulas import carets
from mortglm.samples.sample import Sample
from mortglm.samples.wording import meanings
from mortglm.tables.plausibility import ends_in_open_group, too_small_for_groups

_OLDEST = 150
_AMPLE_DEATHS = 100  # with fewer, a rate jumps by chance
_LARGEST_LOG = 25  # of any exposure
_PER_YEAR = {"days": 365.25, "weeks": 52.18, "months": 12}


class _Rows:
    """What the checks ask of a sample, each worked out once."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.left = sample, sample.source.response
        self.response, self.says = sample.numbers("response"), meanings(sample.source.response)
        self._groups = None if sample.source.groups is None else pd.factorize(sample.groups)[0]

    def numeric(self, role: str) -> Array | None:
        """Return a role's values, unless it is absent or holds labels."""
        name = self.sample.roles.get(role)
        usable = name is not None and self.sample.frame[name].dtype.kind in "iuf"
        return self.sample.numbers(role) if usable else None

    @cached_property
    def ages(self) -> Array:
        """The ages in years, or NaN if they are unknown or cannot be those of people."""
        ages = self.numeric("age")
        if ages is None or "age" in self.sample.clues.confirmed or _ages(self) or (ages < 0).any():
            return np.full(len(self.response), np.nan)
        return ages

    def total(self, values: Array) -> Array:
        """Sum within each group."""
        return (
            values.sum(keepdims=True) if self._groups is None else np.bincount(self._groups, values)
        )

    def share(self, marked: Array, among: Array) -> Array:
        return self.total(marked & among) / np.maximum(self.total(among), 1)

    def of(self, groups: Array) -> Array:
        """Mark the rows of the marked groups."""
        return groups.repeat(len(self.response)) if self._groups is None else groups[self._groups]

    def where(self, groups: Array) -> str:
        return "" if groups.all() else f" in {say.rows(self.sample.frame.index[self.of(groups)])}"


def warn_of_slips(sample: Sample, only: str | None = None) -> Sample:
    """Warn of each likely slip that the user has not confirmed, and note it for the summary."""
    if sample.source.searched:
        return sample
    rows, notes = _Rows(sample), []
    for subject, check in _CHECKS.items():
        wanted = only in (None, subject) and subject not in sample.clues.confirmed
        if wanted and (text := check(rows)):
            remedy = f'If it is as you mean it, pass confirm="{subject}".'
            notes.append(say.Note(text, kind=f"slip in {subject}", remedy=remedy))
    say.issue(notes)
    return replace(sample, notes=(*sample.notes, *(n.text for n in notes))) if notes else sample


def exposure_hint(sample: Sample) -> str:
    """Return what probably lies behind an exposure that has to be refused, if anything does."""
    with np.errstate(all="ignore"):
        text = _exposure(_Rows(sample))
    return f" {text}" if text else ""


def _rates(rows: _Rows) -> str | None:
    """Without an exposure: probabilities for rates or the reverse, and rates per 1,000."""
    if rows.sample.has_exposure:
        return None
    left, says, values, ages = rows.left, rows.says, rows.response, rows.ages
    if rows.sample.family.counts_lives:
        if "central rate" in says and "probability" not in says:
            return (
                f'Column {left!r} is named like a death rate, but family="binomial" fits it as a '
                "probability of dying. For rates, leave out family=."
            )
        values = values / rows.sample.numbers("width", 1.0)
    elif ("probability" in says and "central rate" not in says) or _ends_in_one(values, ages):
        return (
            f"Column {left!r} looks like probabilities of dying, but is fitted as deaths per "
            'person-year. For probabilities, pass family="binomial".'
        )
    young, high = (ages >= 2) & (ages < 60), values > 0.3
    large = (rows.share(high, young) > 0.25) & (rows.total(high & young) >= 3)
    if large.any() or ("scaled" in says and values.max() > 1):
        return (
            f"Column {left!r} looks like a rate per 100, per 1,000 or per 100,000"
            f"{rows.where(large) if large.any() else ''}, but is fitted as one per person. "
            "Divide it by that number."
        )
    return None


def _ends_in_one(values: Array, ages: Array) -> bool:
    """Whether values rise steadily to exactly 1 at the last age, as a life table's q does."""
    if values.max() != 1 or not ages.max() >= 80 or ((values == 1) != (ages == ages.max())).any():
        return False
    last = pd.Series(values).groupby(ages).mean().to_numpy()[-8:]
    return len(last) == 8 and bool((np.diff(last) > 0).all())


def _deaths(rows: _Rows) -> str | None:
    """With an exposure: rates or probabilities in the place of deaths."""
    if not rows.sample.has_exposure:
        return None
    values, exposure = rows.response, rows.sample.numbers("exposure")
    small = rows.share(values < 1, values > 0) > 0.75
    named = bool(rows.says & {"rate", "central rate", "probability"})
    # "m" may be the deaths of males, and "deaths_qx" those that a table expects.
    plainly = "rate" in rows.says or ("deaths" not in rows.says and len(rows.left) > 1)
    suspect = named & (small | plainly)
    if small.any():
        # About half the rates of the longest-lived populations.
        least = np.fmax(0.015 * np.exp(0.13 * (np.minimum(rows.ages, 99) - 80)), 4e-5)
        suspect |= small & (rows.total(values) < rows.total(exposure * least) / 2)
    if not suspect.any() or (exposure == 1).all():
        return None
    keyword = "exposure" if "exposure" in rows.sample.roles else "offset"
    suited = "binomial" if "probability" in rows.says else "poisson"
    given = rows.sample.family_name
    moves = given != suited and (given != "binomial" or "central rate" in rows.says)
    family = f' and family="{suited}"' * moves
    return (
        f"Column {rows.left!r} looks like rates or probabilities{rows.where(suspect)}, but with "
        f"{keyword}= it is taken for deaths, and divided by the exposure again. Put the deaths on "
        f"the left, or pass {keyword}=None{family}."
    )


def _exposure(rows: _Rows) -> str | None:
    """An exposure that is logged, counted twice, in other units, or swapped with the deaths."""
    sample = rows.sample
    if not sample.has_exposure:
        return None
    name, exposure = sample.roles.get("exposure"), sample.numbers("exposure")
    says = meanings(name or "")
    if name and "offset" in sample.roles:
        doubled = np.allclose(exposure, np.exp(2 * sample.numbers("offset")), 1e-3, 0)
        if doubled and (exposure != 1).any():
            return "The offset is the log of the exposure, which so counts twice. Make one None."
    as_offset = "pass it as offset=, with exposure=None"  # which is not the default everywhere
    unlog = "pass its exponential" if sample.family.counts_lives else as_offset
    could_be_log = name is not None and bool(exposure.max() < _LARGEST_LOG)
    if could_be_log and (sample.clues.logged or "log" in says):
        return f"The exposure looks like a logarithm, but exposure= takes it unlogged: {unlog}."
    if (unit := min(says & _PER_YEAR.keys(), default=None)) and not np.isnan(rows.ages).all():
        return (
            f"The exposure {name!r} seems to be in {unit}, but rates and life tables need "
            f"person-years. Divide it by {_PER_YEAR[unit]}, and rename it."
        )
    if "scaled" in says and not (rows.response % 1).any() and "scaled" not in rows.says:
        return (
            f"The exposure {name!r} is named as if in thousands, or the like, but the deaths are "
            "not. Multiply it out to person-years, and rename it."
        )
    return _summed_lives(rows) or _too_many_deaths(rows, unlog if could_be_log else None)


def _summed_lives(rows: _Rows) -> str | None:
    """Numbers alive added up over the ages of a group, which make its q that of one year."""
    sample = rows.sample
    if not sample.family.counts_lives or not np.isfinite(rows.ages).all():
        return None
    ages, pooled = sample.deaths.pooled_by_age(rows.ages)
    with np.errstate(all="ignore"):
        low = too_small_for_groups(-np.expm1(-pooled.rate() * pooled.width), ages, pooled.width)
    if rows.response[np.isin(rows.ages, ages[low])].sum() < _AMPLE_DEATHS:
        return None
    return (
        "Too few die in the oldest age groups, as if the exposure were a sum over each group's "
        'ages. family="binomial" takes the number alive at its start; for person-years, such as '
        'mg.regroup_ages adds up, use family="poisson".'
    )


def _too_many_deaths(rows: _Rows, unlog: str | None) -> str | None:
    """Name the slips that could give rates far above any population's, beyond chance."""
    exposure, says = (
        rows.sample.numbers("exposure"),
        meanings(rows.sample.roles.get("exposure", "")),
    )
    ages, deaths = rows.ages, rows.total(rows.response)
    most = rows.total(
        exposure * np.where(ages < 90, np.where((ages >= 2) & (ages < 60), 0.5, 1), 2)
    )
    if not (excess := deaths > most + 5 * np.sqrt(np.abs(most)) + 10).any():
        return None
    chosen = rows.of(excess)
    died, lived, ages = rows.response[chosen], exposure[chosen], ages[chosen]
    swapped = "it is swapped with the deaths, exchange the two"
    causes = [f"it is a logarithm, {unlog}"] if unlog else []
    causes += ["it is in thousands, multiply it by 1,000"]
    if died.sum() > lived.sum():
        old = ages > np.median(ages)
        falls = died[old].sum() * lived[~old].sum() < died[~old].sum() * lived[old].sum()
        if "deaths" in says or (falls and not unlog):
            causes = [swapped]
        elif falls or not old.any():
            causes.append(swapped)
    return (
        f"There are {died.sum():,.0f} deaths on an exposure of {lived.sum():,.6g}"
        f"{rows.where(excess)}, far more than people die. "
        + " ".join(f"If {cause.replace('it', 'the exposure', 1)}." for cause in causes)
    )


def _ages(rows: _Rows) -> str | None:
    """Ages in days or months, dates in their place, and codes such as 999."""
    if (name := rows.sample.roles.get("age")) is None:
        return None
    in_years = "Give each age in years."
    if (kind := rows.sample.frame[name].dtype.kind) in "mM":
        return f"Column {name!r} holds {'dates' if kind == 'M' else 'durations'}. {in_years}"
    if (ages := rows.numeric("age")) is None:
        return None
    unit, beyond = min(meanings(name) & _PER_YEAR.keys(), default=None), ages > _OLDEST
    beyond &= np.isfinite(ages)  # the model refuses the rest
    rename = " Leave the unit out of the new column's name." if unit else ""
    if unit is None:
        if not beyond.any():
            return None
        low, high = ages[beyond].min(), ages[beyond].max()
        if low >= 1e7 or (beyond.all() and low >= 1600 and high <= 2200):
            return (
                f"Column {name!r} is the age, but holds dates or calendar years, such as "
                f"{say.label(high)}. {in_years}"
            )
        if low > 2 * ages[~beyond].max(initial=0) > 0 and high - low < 3:
            return (
                f"Column {name!r} is {say.label(high)} in "
                f"{say.rows(rows.sample.frame.index[beyond])}, which looks like a code for an "
                "unknown age or a total. Leave out those rows."
            )
        unit = "days" if high > 12 * _OLDEST else "months"
    return (
        f"Column {name!r} reaches {say.label(np.nanmax(ages))}, and looks like an age in {unit}, "
        f"but life tables and forecasts count in years. Divide it by {_PER_YEAR[unit]}, and "
        f"likewise any width or exposure that is in {unit}.{rename}"
    )


def _open_group(rows: _Rows) -> str | None:
    """A last age that holds all older ones too, in a model that takes it for one age group."""
    sample = rows.sample
    if sample.open_groups or sample.family.counts_lives or not np.isfinite(rows.ages).all():
        return None
    counts = np.unique(rows.ages, return_counts=True)[1]
    ages, pooled = sample.deaths.pooled_by_age(rows.ages)
    # The pooled rates compare only if each age pools the same populations.
    alike = len(ages) == len(counts) and np.ptp(counts[-12:]) == 0
    ample = not sample.has_exposure or pooled.response[-1] >= _AMPLE_DEATHS
    if not (alike and ample and ends_in_open_group(pooled.rate(), ages, pooled.width)):
        return None
    last = say.label(ages[-1])
    return (
        f"The rate at the last age, {last}, lies far above the trend, like that of the open group "
        f"{last}+, which this model cannot fit. Leave that age out."
    )


def _years(rows: _Rows) -> str | None:
    """Dates written as numbers, and years of two digits that pass the end of a century."""
    name = rows.sample.roles.get("year")
    if name not in rows.sample.clues.needed or (years := rows.numeric("year")) is None:
        return None
    first, last = years.min(), years.max()
    if last >= 10_000:
        divisor = 10_000 if 1e7 <= last < 3e7 else 100 if 1e5 <= last < 3e5 else None
        how = f", as in data[{name!r}] // {divisor}" if divisor else ""
        return (
            f"Column {name!r} reaches {say.label(last)}, which looks like a date and not a year, "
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


def _lives(rows: _Rows) -> str | None:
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
        "Count the lives with mg.split_records, and fit the deaths and exposure that it gives."
    )


def _caret(rows: _Rows) -> str | None:
    """R's power, which in Python is an exclusive or."""
    frame = rows.sample.frame

    def is_logical(node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            return node.id in frame.columns and frame[node.id].dtype.kind == "b"
        return isinstance(node, ast.Compare)

    for formula in rows.sample.clues.formulas:
        for code, node in carets(formula):
            if not (is_logical(node.left) or is_logical(node.right)):
                power = code.replace("^", "**")
                return (
                    f"In {code}, ^ is Python's exclusive or, and not a power as in R. Write "
                    f"{power if power.endswith(')') else f'I({power})'}."
                )
    return None


# By the word with which ``confirm=`` silences each.
_CHECKS: dict[str, Callable[[_Rows], str | None]] = {
    "rate": _rates,
    "deaths": _deaths,
    "exposure": _exposure,
    "age": _ages,
    "last age": _open_group,
    "year": _years,
    "width": _lives,
    "xor": _caret,
}
SUBJECTS = tuple(_CHECKS)
