"""Warnings about input that can be fitted, but is probably not what the user meant.

Each check returns the text of its warning, or None. If groups are to be fitted separately, each
group is judged alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mortglm import _messages as msg
from mortglm.samples.plausibility.deaths_and_exposure import (
    deaths_warning,
    exposure_warning,
    rates_warning,
)
from mortglm.samples.plausibility.rows_and_formula import (
    caret_warning,
    individual_lives_warning,
    open_group_warning,
    years_warning,
)
from mortglm.samples.plausibility.sample_view import SampleView, ages_warning
from mortglm.samples.sample import Sample

# A check's name is the word with which ``confirm=`` turns it off.
_CHECKS: dict[str, Callable[[SampleView], str | None]] = {
    "rate": rates_warning,
    "deaths": deaths_warning,
    "exposure": exposure_warning,
    "age": ages_warning,
    "last age": open_group_warning,
    "year": years_warning,
    "width": individual_lives_warning,
    "xor": caret_warning,
}
# The last two need more than a sample, so a law and a relational model run them.
CHECK_NAMES = (*_CHECKS, "constant", "standard")


def warn_if_implausible(sample: Sample, only: str | None = None) -> Sample:
    """Run the checks that the user has not turned off, or just the one named `only`.

    Issue their warnings, and return the sample with those texts among its notes.
    """
    if sample.source.skip_plausibility:
        return sample
    view = SampleView(sample)
    warnings = []
    for name, check in _CHECKS.items():
        if only not in (None, name) or name in sample.call.confirmed:
            continue
        text = check(view)
        if text is not None:
            remedy = f'If it is as you mean it, pass confirm="{name}".'
            warnings.append(msg.WarningRecord(text, kind=f"implausible {name}", remedy=remedy))
    if not warnings:
        return sample

    msg.issue_warnings(warnings)
    texts = tuple(warning.text for warning in warnings)
    return replace(sample, notes=sample.notes + texts)


def exposure_hint(sample: Sample) -> str:
    """Return the likely cause of an invalid exposure, to add to its error; "" if none is seen."""
    with np.errstate(all="ignore"):
        text = exposure_warning(SampleView(sample))
    return "" if text is None else f" {text}"
