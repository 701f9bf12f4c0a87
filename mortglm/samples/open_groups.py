"""The keyword ``open_group``: whether a model fits an open age group such as 85+."""

from dataclasses import replace

import numpy as np

from mortglm import _messages as msg
from mortglm.samples.fitted_ages import FittedAges
from mortglm.samples.formulas import names_in
from mortglm.samples.sample import Sample

LAW_LACKS = "single age at which to evaluate a law"


def read_open_group(sample: Sample, open_group: str | None) -> Sample:
    """Check the user's ``open_group=``, and leave out the open groups if it says so."""
    msg.require_choice("open_group", open_group, (None, "keep", "drop"))
    if open_group == "keep" and sample.family.counts_lives:
        raise cannot_keep_error(
            'family="binomial" learns nothing from a group in which everybody dies',
            remedy='fit person-years with family="poisson"',
        )
    if open_group != "drop":
        return sample
    is_open = np.isinf(sample.numbers("width", default=1.0))
    return replace(sample.leave_out(is_open, 'open_group="drop"'), allows_open_groups=False)


def read_open_group_of_law(
    sample: Sample, open_group: str | None, *, equation_needs_age: bool
) -> Sample:
    """Do as `read_open_group`, for a law. It can keep an open group only if age is a factor."""
    sample = read_open_group(sample, open_group)
    if sample.allows_open_groups or sample.family.counts_lives:
        return sample

    if open_group == "keep":
        if equation_needs_age or _reads_age_as_number(sample):
            raise cannot_keep_error(
                "this model reads the age as a number, and an open group has no single age",
                remedy='make age a factor, as in mg.Gompertz with "deaths ~ C(age)" and without '
                "integration=",
            )
        return replace(sample, allows_open_groups=True)

    # `check_observations` leaves out the open groups that could not be kept.
    if "width" not in sample.roles or equation_needs_age:
        return sample
    is_open = np.isinf(sample.numbers("width")) & (sample.numbers("weights", default=1.0) != 0)
    if not is_open.any() or _reads_age_as_number(sample):
        return sample
    remedy = 'This formula needs no exact age, so open_group="keep" fits those rows too.'
    return sample.leave_out(is_open, f"an open age group has no {LAW_LACKS}", remedy=remedy)


def cannot_keep_error(reason: str, remedy: str) -> ValueError:
    return ValueError(
        f'open_group="keep" is not possible: {reason}. Pass open_group="drop", or {remedy}.'
    )


def _reads_age_as_number(sample: Sample) -> bool:
    names = list(sample.source.exog_names)
    for formula in sample.call.formulas:
        names += names_in(formula).values
    variables = [name for name in dict.fromkeys(names) if name in sample.frame.columns]
    return sample.roles.get("width") in variables or "number" in FittedAges(sample, variables).uses
