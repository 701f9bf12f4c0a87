"""Checking deaths, exposures and rates."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.design import row_keys
from mortglm.samples.plausibility import exposure_hint
from mortglm.samples.sample import Sample
from mortglm.tables.plausibility import too_large_for_rates

_LARGEST_OFFSET = 50


def check_observations(sample: Sample, *, needs_deaths: bool = True) -> Sample:
    """Refuse impossible values, and leave out the rows that carry no information."""
    if "weights" in sample.roles:
        sample = sample.leave_out(_non_negative(sample, "weights") == 0, "the weight is zero")
    if "width" in sample.roles:
        width = sample.numbers("width")
        remedy = "Write inf for an open age group."
        sample.refuse(width <= 0, "width", "is zero or negative", remedy)
        if sample.family.counts_lives or not sample.open_groups:
            lacks = "survivors" if sample.open_groups else "single age at which to evaluate a law"
            sample = leave_out_open_groups(sample, lacks)

    response = _non_negative(sample, "response")
    if "offset" in sample.roles:
        sample.refuse(
            sample.numbers("offset") > _LARGEST_OFFSET,
            "offset",
            "is too large for the log of an exposure",
            "Pass person-years themselves as exposure=.",
        )
    if sample.has_exposure:
        exposure = _non_negative(sample, "exposure")
        _check_deaths(sample, response, exposure)
        sample = sample.leave_out(exposure == 0, "no exposure and no deaths")
    else:
        _check_rates(sample, response)
    if needs_deaths and not response.any():
        name = sample.source.response
        raise ValueError(f"Column {name!r} is zero in every row: there are no deaths.")
    return sample


def leave_out_open_groups(sample: Sample, lacks: str) -> Sample:
    return sample.leave_out(
        np.isinf(sample.numbers("width", 1.0)),
        f"an open age group has no {lacks}",
        remedy="Select the closed ages to fit without this warning.",
    )


def warn_of_repeats(sample: Sample, *columns: Array) -> None:
    """Warn if rows agree in all of `columns`: their age, their year and their design."""
    # Rows that differ in a weighted sum differ, and that is far quicker to see.
    sums = np.sort(sum(np.cos(place) * column for place, column in enumerate(columns)))
    if (sums[1:] > sums[:-1]).all():
        return
    repeated = pd.Index(row_keys(sample.groups, *columns)).duplicated()
    if repeated.any():
        sexes = "sex" in sample.frame.columns and sample.frame["sex"].nunique() > 1
        select = "Both sexes are in the data: select one" if sexes else "Select one population"
        msg.warn(
            f"Repeated age-year cells that the formula does not tell apart, in "
            f"{msg.rows(sample.frame.index[repeated])}, are fitted as one population.",
            kind="repeated cells",
            remedy=f"{select}, or add what distinguishes the rows to the formula.",
        )


def _non_negative(sample: Sample, role: str) -> Array:
    values = sample.numbers(role)
    for bad, fault in [(np.isinf(values), "is infinite"), (values < 0, "is negative")]:
        if bad.any():
            hint = exposure_hint(sample) if role == "exposure" else ""
            if role == "response" and bad.mean() > 0.5:
                hint = " If these are logs, undo them with np.exp: the model takes its own."
            sample.refuse(bad, role, fault, f"Correct or leave out those rows.{hint}")
    return values


def _check_deaths(sample: Sample, deaths: Array, exposure: Array) -> None:
    if (unexposed := (exposure == 0) & (deaths > 0)).any():
        zero = "is zero" if "exposure" in sample.roles else "gives no exposure"
        sample.refuse(
            unexposed,
            "exposure",
            f"{zero} though {sample.source.response!r} has deaths",
            "Deaths need exposure: correct or leave out those rows, or pool the oldest ages."
            + exposure_hint(sample),
        )
    if sample.family.counts_lives and (deaths > exposure).any():
        sample.refuse(
            deaths > exposure,
            "response",
            f"exceeds the number alive in {sample.roles['exposure']!r}",
            'family="binomial" takes the number alive at the start; for person-years use '
            'family="poisson".' + exposure_hint(sample),
        )


def _check_rates(sample: Sample, rates: Array) -> None:
    # Rates above 1 do occur at the highest ages, but not in bulk and not all as whole numbers.
    named = sample.source.response.lower() in ("deaths", "death", "dx", "d")
    whole = (rates == np.round(rates)).all()
    if too_large_for_rates(rates).any() or whole or (named and rates.max() > 5):
        sample.refuse(
            rates >= 1,
            "response",
            "looks like counts of deaths, not rates,",
            'Pass exposure="<column>" with counts. Rates are per person, not per 1,000.',
        )
    if sample.family.counts_lives:
        remedy = 'Without exposure=, family="binomial" takes probabilities.'
        sample.refuse(rates > 1, "response", "is above 1", remedy)
