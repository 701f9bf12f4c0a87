"""Plausibility checks of the deaths, the rates and the exposure."""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.column_names import meanings
from mortglm.samples.plausibility.sample_view import (
    AMPLE_DEATHS,
    UNITS_PER_YEAR,
    SampleView,
    time_unit,
)
from mortglm.tables.plausibility import too_small_for_groups

_LARGEST_LOG_EXPOSURE = 25
_HIGH_YOUNG_RATE = 0.3  # at ages 2 to 59
_RISING_AGES = 8  # the last ages, over which a life table's q must rise


def rates_warning(view: SampleView) -> str | None:
    """Without an exposure, look for probabilities as rates or the reverse, and rates per 1,000."""
    if view.sample.has_exposure:
        return None
    name = view.response_name
    is_named_rate = "central rate" in view.response_meanings
    is_named_probability = "probability" in view.response_meanings

    yearly_rates = view.response
    if view.sample.family.counts_lives:
        if is_named_rate and not is_named_probability:
            return (
                f'Column {name!r} is named like a death rate, but family="binomial" fits it as a '
                "probability of dying. For rates, leave out family=."
            )
        yearly_rates = view.response / view.sample.numbers("width", default=1.0)
    elif (is_named_probability and not is_named_rate) or _rises_to_one(view.response, view.ages):
        return (
            f"Column {name!r} looks like probabilities of dying, but is fitted as deaths per "
            'person-year. For probabilities, pass family="binomial".'
        )

    is_young = _is_young(view.ages)
    is_high = yearly_rates > _HIGH_YOUNG_RATE
    share_high = view.share_by_group(is_high, among=is_young)
    n_high = view.sum_by_group(is_high & is_young)
    suspect_groups = (share_high > 0.25) & (n_high >= 3)
    if suspect_groups.any() or ("scaled" in view.response_meanings and yearly_rates.max() > 1):
        where = view.in_rows(suspect_groups) if suspect_groups.any() else ""
        return (
            f"Column {name!r} looks like a rate per 100, per 1,000 or per 100,000{where}, but is "
            "fitted as one per person. Divide it by that number."
        )
    return None


def deaths_warning(view: SampleView) -> str | None:
    """With an exposure, look for rates or probabilities in the place of deaths."""
    if not view.sample.has_exposure:
        return None
    deaths = view.response
    exposure = view.sample.numbers("exposure")
    name_meanings = view.response_meanings

    # By the name. That can mislead: "m" may be the deaths of males, and "deaths_qx" those that a
    # table expects. Such a name counts only if the values are small too.
    mostly_below_one = view.share_by_group(deaths < 1, among=deaths > 0) > 0.75
    is_named_rate = bool(name_meanings & {"rate", "central rate", "probability"})
    name_is_clear = "rate" in name_meanings or (
        "deaths" not in name_meanings and len(view.response_name) > 1
    )
    suspect_groups = is_named_rate & (mostly_below_one | name_is_clear)

    # By the values: far fewer deaths than in any population.
    if mostly_below_one.any():
        fewest_deaths = view.sum_by_group(exposure * _lowest_rates(view.ages)) / 2
        suspect_groups |= mostly_below_one & (view.sum_by_group(deaths) < fewest_deaths)
    if not suspect_groups.any() or (exposure == 1).all():
        return None

    keyword = "exposure" if "exposure" in view.sample.roles else "offset"
    return (
        f"Column {view.response_name!r} looks like rates or probabilities"
        f"{view.in_rows(suspect_groups)}, but with {keyword}= it is taken for deaths, and divided "
        f"by the exposure again. Put the deaths on the left, or pass {keyword}=None"
        f"{_family_advice(view)}."
    )


def exposure_warning(view: SampleView) -> str | None:
    """Look for an exposure that is a log, counted twice, in other units, or really the deaths."""
    sample = view.sample
    if not sample.has_exposure:
        return None
    name = sample.roles.get("exposure", "")
    name_meanings = meanings(name)
    exposure = sample.numbers("exposure")  # times exp(offset)

    if "exposure" in sample.roles and "offset" in sample.roles:
        is_squared = np.allclose(exposure, np.exp(2 * sample.numbers("offset")), rtol=1e-3, atol=0)
        if is_squared and (exposure != 1).any():
            return "The offset is the log of the exposure, which so counts twice. Make one None."

    could_be_log = "exposure" in sample.roles and bool(exposure.max() < _LARGEST_LOG_EXPOSURE)
    if could_be_log and (sample.call.exposure_is_log or "log" in name_meanings):
        return (
            "The exposure looks like a logarithm, but exposure= takes it unlogged: "
            f"{_log_advice(view)}."
        )

    unit = time_unit(name)
    if unit is not None and not np.isnan(view.ages).all():
        return (
            f"The exposure {name!r} seems to be in {unit}, but rates and life tables need "
            f"person-years. Divide it by {UNITS_PER_YEAR[unit]}, and rename it."
        )

    only_exposure_is_scaled = "scaled" in name_meanings and "scaled" not in view.response_meanings
    if only_exposure_is_scaled and (view.response % 1 == 0).all():
        return (
            f"The exposure {name!r} is named as if in thousands, or the like, but the deaths are "
            "not. Multiply it out to person-years, and rename it."
        )

    text = _summed_lives_warning(view)
    if text is not None:
        return text
    return _excess_deaths_warning(view, could_be_log=could_be_log)


def _summed_lives_warning(view: SampleView) -> str | None:
    """Look for numbers alive summed over the ages of a group, which make its q that of one year."""
    sample = view.sample
    if not sample.family.counts_lives or not np.isfinite(view.ages).all():
        return None
    ages, pooled = sample.deaths.pooled_by_age(view.ages)
    with np.errstate(all="ignore"):
        qx = -np.expm1(-pooled.rate() * pooled.width)
        is_too_low = too_small_for_groups(qx, ages, pooled.width)
    if view.response[np.isin(view.ages, ages[is_too_low])].sum() < AMPLE_DEATHS:
        return None
    return (
        "Too few die in the oldest age groups, as if the exposure were a sum over each group's "
        'ages. family="binomial" takes the number alive at its start; for person-years, such as '
        'mg.regroup_ages adds up, use family="poisson".'
    )


def _excess_deaths_warning(view: SampleView, *, could_be_log: bool) -> str | None:
    """Look for far more deaths than in any population, and name the likely causes."""
    all_exposure = view.sample.numbers("exposure")
    most_expected = view.sum_by_group(all_exposure * _highest_rates(view.ages))
    limit = most_expected + 5 * np.sqrt(np.abs(most_expected)) + 10  # allows for Poisson variation
    suspect_groups = view.sum_by_group(view.response) > limit
    if not suspect_groups.any():
        return None
    rows = view.rows_of(suspect_groups)
    deaths = view.response[rows]
    exposure = all_exposure[rows]
    ages = view.ages[rows]

    causes = []
    if could_be_log:
        causes.append(f"If the exposure is a logarithm, {_log_advice(view)}.")
    causes.append("If the exposure is in thousands, multiply it by 1,000.")
    if deaths.sum() > exposure.sum():
        swapped = "If the exposure is swapped with the deaths, exchange the two."
        is_named_deaths = "deaths" in meanings(view.sample.roles.get("exposure", ""))
        is_old = ages > np.median(ages)
        rate_falls_with_age = (
            deaths[is_old].sum() * exposure[~is_old].sum()
            < deaths[~is_old].sum() * exposure[is_old].sum()
        )
        if is_named_deaths or (rate_falls_with_age and not could_be_log):
            causes = [swapped]
        elif rate_falls_with_age or not is_old.any():
            causes.append(swapped)
    return (
        f"There are {deaths.sum():,.0f} deaths on an exposure of {exposure.sum():,.6g}"
        f"{view.in_rows(suspect_groups)}, far more than people die. {' '.join(causes)}"
    )


def _rises_to_one(values: Array, ages: Array) -> bool:
    """Whether values rise steadily to exactly 1 at a high last age, as a life table's q does."""
    last_age = ages.max()  # NaN if the ages are unknown
    if values.max() != 1 or np.isnan(last_age) or last_age < 80:
        return False
    if not np.array_equal(values == 1, ages == last_age):
        return False
    last_values = pd.Series(values).groupby(ages).mean().to_numpy()[-_RISING_AGES:]
    return len(last_values) == _RISING_AGES and bool((np.diff(last_values) > 0).all())


def _is_young(ages: Array) -> Array:
    """Return the mask of the ages, after infancy and before old age, at which few die."""
    return (ages >= 2) & (ages < 60)


def _lowest_rates(ages: Array) -> Array:
    """Return about half the rates of the longest-lived populations: a Gompertz law with a floor."""
    return np.fmax(0.015 * np.exp(0.13 * (np.minimum(ages, 99) - 80)), 4e-5)


def _highest_rates(ages: Array) -> Array:
    """Return rates far above those of any population. An unknown age gets the highest."""
    return np.select([_is_young(ages), ages < 90], [0.5, 1.0], default=2.0)


def _family_advice(view: SampleView) -> str:
    """Return the words that advise another family for a response of rates, if it needs one."""
    family = view.sample.family_name
    suitable = "binomial" if "probability" in view.response_meanings else "poisson"
    # A plain "rate" may well be a probability, if the user has chosen the binomial.
    may_be_right = family == "binomial" and "central rate" not in view.response_meanings
    if family == suitable or may_be_right:
        return ""
    return f' and family="{suitable}"'


def _log_advice(view: SampleView) -> str:
    """Return what to do with the log of an exposure."""
    if view.sample.family.counts_lives:
        return "pass its exponential"
    return "pass it as offset=, with exposure=None"  # None is not every model's default
