"""Slips in the deaths, the rates and the exposure."""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.column_names import meanings
from mortglm.samples.plausibility.rows import AMPLE_DEATHS, PER_YEAR, Rows
from mortglm.tables.plausibility import too_small_for_groups

_LARGEST_LOG = 25  # of any exposure


def slip_in_rates(rows: Rows) -> str | None:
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


def slip_in_deaths(rows: Rows) -> str | None:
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


def slip_in_exposure(rows: Rows) -> str | None:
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
    if could_be_log and (sample.call.logged or "log" in says):
        return f"The exposure looks like a logarithm, but exposure= takes it unlogged: {unlog}."
    if (unit := min(says & PER_YEAR.keys(), default=None)) and not np.isnan(rows.ages).all():
        return (
            f"The exposure {name!r} seems to be in {unit}, but rates and life tables need "
            f"person-years. Divide it by {PER_YEAR[unit]}, and rename it."
        )
    if "scaled" in says and not (rows.response % 1).any() and "scaled" not in rows.says:
        return (
            f"The exposure {name!r} is named as if in thousands, or the like, but the deaths are "
            "not. Multiply it out to person-years, and rename it."
        )
    return _summed_lives(rows) or _too_many_deaths(rows, unlog if could_be_log else None)


def _summed_lives(rows: Rows) -> str | None:
    """Numbers alive added up over the ages of a group, which make its q that of one year."""
    sample = rows.sample
    if not sample.family.counts_lives or not np.isfinite(rows.ages).all():
        return None
    ages, pooled = sample.deaths.pooled_by_age(rows.ages)
    with np.errstate(all="ignore"):
        low = too_small_for_groups(-np.expm1(-pooled.rate() * pooled.width), ages, pooled.width)
    if rows.response[np.isin(rows.ages, ages[low])].sum() < AMPLE_DEATHS:
        return None
    return (
        "Too few die in the oldest age groups, as if the exposure were a sum over each group's "
        'ages. family="binomial" takes the number alive at its start; for person-years, such as '
        'mg.regroup_ages adds up, use family="poisson".'
    )


def _too_many_deaths(rows: Rows, unlog: str | None) -> str | None:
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
