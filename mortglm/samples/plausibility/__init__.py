"""Input that can be fitted, but is probably not what was meant.

Each check returns its warning, or None. Where groups are to be fitted apart, each is judged alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mortglm import _messages as msg
from mortglm.samples.plausibility.counts import slip_in_deaths, slip_in_exposure, slip_in_rates
from mortglm.samples.plausibility.layout import (
    slip_in_caret,
    slip_in_lives,
    slip_in_open_group,
    slip_in_years,
)
from mortglm.samples.plausibility.rows import Rows, slip_in_ages
from mortglm.samples.sample import Sample

# By the word with which ``confirm=`` silences each.
_CHECKS: dict[str, Callable[[Rows], str | None]] = {
    "rate": slip_in_rates,
    "deaths": slip_in_deaths,
    "exposure": slip_in_exposure,
    "age": slip_in_ages,
    "last age": slip_in_open_group,
    "year": slip_in_years,
    "width": slip_in_lives,
    "xor": slip_in_caret,
}
SUBJECTS = tuple(_CHECKS)


def warn_if_implausible(sample: Sample, only: str | None = None) -> Sample:
    """Warn of each likely slip that the user has not confirmed, and note it for the summary."""
    if sample.source.searched:
        return sample
    rows, notes = Rows(sample), []
    for subject, check in _CHECKS.items():
        wanted = only in (None, subject) and subject not in sample.call.confirmed
        if wanted and (text := check(rows)):
            remedy = f'If it is as you mean it, pass confirm="{subject}".'
            notes.append(msg.WarningRecord(text, kind=f"slip in {subject}", remedy=remedy))
    msg.issue_warnings(notes)
    return replace(sample, notes=(*sample.notes, *(n.text for n in notes))) if notes else sample


def exposure_hint(sample: Sample) -> str:
    """Return what probably lies behind an exposure that has to be refused, if anything does."""
    with np.errstate(all="ignore"):
        text = slip_in_exposure(Rows(sample))
    return f" {text}" if text else ""
