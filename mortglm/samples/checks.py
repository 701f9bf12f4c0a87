"""Checking a sample for impossible deaths, exposures and rates, and for repeated cells.

Values that are possible but unlikely are the subject of `plausibility`.
"""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.exposure.shared_exposure import HOW_TO_ADD_CAUSES, seem_shared
from mortglm.samples.design import row_hashes
from mortglm.samples.open_groups import LAW_LACKS
from mortglm.samples.plausibility import exposure_hint
from mortglm.samples.sample import Sample
from mortglm.tables.plausibility import too_large_for_rates

_LARGEST_OFFSET = 50  # a larger one cannot be the log of an exposure
_LARGEST_RATE = 5  # in a column that is named like deaths


def check_observations(sample: Sample, *, needs_deaths: bool = True) -> Sample:
    """Raise an error for impossible values, and leave out the rows that carry no information."""
    if "weights" in sample.roles:
        weights = _non_negative_numbers(sample, "weights")
        sample = sample.leave_out(weights == 0, "the weight is zero")

    if "width" in sample.roles:
        widths = sample.numbers("width")
        remedy = "Write inf for an open age group."
        sample.check_rows(widths <= 0, "width", "is zero or negative", remedy)
        if not sample.allows_open_groups:
            sample = leave_out_open_groups(sample, lacks=LAW_LACKS)
        elif sample.family.counts_lives:
            sample = leave_out_open_groups(sample, lacks="survivors")

    response = _non_negative_numbers(sample, "response")
    if "offset" in sample.roles:
        sample.check_rows(
            sample.numbers("offset") > _LARGEST_OFFSET,
            "offset",
            "is too large for the log of an exposure",
            "Pass person-years themselves as exposure=.",
        )
    if sample.has_exposure:
        exposure = _non_negative_numbers(sample, "exposure")
        _check_deaths(sample, response, exposure)
        sample = sample.leave_out(exposure == 0, "no exposure and no deaths")
    else:
        _check_rates(sample, response)

    if needs_deaths and not response.any():
        name = sample.source.response
        raise ValueError(f"Column {name!r} is zero in every row: there are no deaths.")
    return sample


def leave_out_open_groups(sample: Sample, lacks: str) -> Sample:
    """Leave out the open age groups, with a warning that such a group has no `lacks`."""
    return sample.leave_out(
        np.isinf(sample.numbers("width", default=1.0)),
        f"an open age group has no {lacks}",
        remedy="Select the closed ages to fit without this warning.",
    )


def warn_of_repeats(sample: Sample, *columns: Array) -> None:
    """Warn if some rows agree in all of `columns`: their age, their year and their design."""
    # Rows that differ in a weighted sum of the columns differ, and that is far quicker to see.
    sums = np.sort(sum(np.cos(position) * column for position, column in enumerate(columns)))
    if (sums[1:] > sums[:-1]).all():
        return
    cells = row_hashes(sample.groups, *columns)
    is_repeat = pd.Index(cells).duplicated()
    if not is_repeat.any():
        return

    advice = "Select one population"
    if "sex" in sample.frame.columns:
        sexes = pd.factorize(sample.frame["sex"])[0]
        is_repeat_in_one_sex = pd.Index(row_hashes(sample.groups, sexes, *columns)).duplicated()
        if is_repeat_in_one_sex.sum() < is_repeat.sum():
            advice = "Both sexes are in the data: select one"
    text = (
        "Repeated age-year cells that the formula does not tell apart, in "
        f"{msg.rows(sample.frame.index[is_repeat])}, are fitted as one population."
    )
    remedy = f"{advice}, or add what distinguishes the rows to the formula."
    if _look_like_causes(sample, cells):
        text += (
            " They repeat one exposure, as causes of death do, so the fitted rate is the mean of "
            "their rates and not the sum."
        )
        remedy = f"If they are causes, {HOW_TO_ADD_CAUSES}. Otherwise: {remedy}"
    msg.warn(text, kind="repeated cells", remedy=remedy)


def _look_like_causes(sample: Sample, cells: Array) -> bool:
    """Whether the rows of each cell have one exposure but different deaths."""
    if not sample.has_exposure:
        return False
    exposure = sample.numbers("exposure" if "exposure" in sample.roles else "offset")
    rows = pd.DataFrame({"table": sample.groups, "age": cells, "exposure": exposure})
    is_copy = rows.assign(deaths=sample.numbers("response")).duplicated()
    return bool(is_copy.sum() < rows.duplicated().sum()) and seem_shared(rows)


def _non_negative_numbers(sample: Sample, role: str) -> Array:
    """Return the column for `role`, or raise an error if a value is infinite or negative."""
    values = sample.numbers(role)
    for is_invalid, fault in [(np.isinf(values), "is infinite"), (values < 0, "is negative")]:
        if not is_invalid.any():
            continue
        hint = ""
        if role == "exposure":
            hint = exposure_hint(sample)
        elif role == "response" and is_invalid.mean() > 0.5:
            hint = " If these are logs, undo them with np.exp: the model takes its own."
        sample.check_rows(is_invalid, role, fault, f"Correct or leave out those rows.{hint}")
    return values


def _check_deaths(sample: Sample, deaths: Array, exposure: Array) -> None:
    """Raise an error for deaths without exposure, or for more deaths than lives."""
    lacks_exposure = (exposure == 0) & (deaths > 0)
    if lacks_exposure.any():
        fault = "is zero" if "exposure" in sample.roles else "gives no exposure"
        sample.check_rows(
            lacks_exposure,
            "exposure",
            f"{fault} though {sample.source.response!r} has deaths",
            "Deaths need exposure: correct or leave out those rows, or pool the oldest ages."
            + exposure_hint(sample),
        )
    if sample.family.counts_lives and (deaths > exposure).any():
        sample.check_rows(
            deaths > exposure,
            "response",
            f"exceeds the number alive in {sample.roles['exposure']!r}",
            'family="binomial" takes the number alive at the start; for person-years use '
            'family="poisson".' + exposure_hint(sample),
        )


def _check_rates(sample: Sample, rates: Array) -> None:
    """Raise an error for counts in the place of rates, or for probabilities above 1."""
    # Rates above 1 do occur at the highest ages, but not in bulk and not all as whole numbers.
    is_named_deaths = sample.source.response.lower() in ("deaths", "death", "dx", "d")
    look_like_counts = (
        too_large_for_rates(rates).any()
        or (rates == np.round(rates)).all()
        or (is_named_deaths and rates.max() > _LARGEST_RATE)
    )
    if look_like_counts:
        sample.check_rows(
            rates >= 1,
            "response",
            "looks like counts of deaths, not rates,",
            'Pass exposure="<column>" with counts. Rates are per person, not per 1,000.',
        )
    if sample.family.counts_lives:
        remedy = 'Without exposure=, family="binomial" takes probabilities.'
        sample.check_rows(rates > 1, "response", "is above 1", remedy)
