"""Warnings about rows that take a rate from the standard's last age that is not theirs."""

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.relational.standard import Standard, is_certain_death
from mortglm.samples.population_labels import CONFIRM_STANDARD
from mortglm.schedules.schedule import AGE_TOLERANCE

_CONFIRM = f'If it is as you mean it, pass confirm="{CONFIRM_STANDARD}".'


def warn_of_end(standard: Standard, table: Array, age: Array, width: Array, measure: str) -> None:
    """Warn of rows that misread the standard's end. The arguments are as in its `mortality`."""
    ends = age + width - 2 * AGE_TOLERANCE
    is_served = ends < standard.ages[-1] + standard.widths[-1]
    is_served |= np.isinf(width) & (standard.is_open is not False)
    is_served |= measure == "life" and bool(standard.is_open)
    is_served &= table >= 0  # the other rows are an error
    table = table[is_served]
    ends = ends[is_served]
    _warn_if_past_data(standard, table, ends)
    if measure == "life":
        _warn_if_certain_death(standard, table, ends)
    else:
        _warn_if_part_of_open_group(standard, table, ends)


def _warn_if_past_data(standard: Standard, table: Array, ends: Array) -> None:
    if standard.data_ends is None:
        return
    data_ends = standard.data_ends[table]
    passes = ends > data_ends
    if passes.any():
        msg.warn(
            f"The standard seems to stop at age {msg.label(data_ends[passes].min())}, but some "
            "rows go on beyond it. They keep its last rate, so it expects too few deaths.",
            kind="past the standard's data",
            remedy=(
                "Extend it with mg.close_rates, or if its last age is an open group, give that a "
                f"width of inf. {_CONFIRM}"
            ),
        )


def _warn_if_part_of_open_group(standard: Standard, table: Array, ends: Array) -> None:
    if standard.open_starts is None:
        return
    starts = standard.open_starts[table]
    is_part = np.isfinite(ends) & (ends > starts)
    if is_part.any():
        msg.warn(
            f"The standard ends in the open group {msg.label(starts[is_part].min())}+, whose rate "
            "is that of all older ages together, but it serves rows that are not open.",
            kind="part of the standard's open group",
            remedy=(
                "If those rows are open too, give them a width of inf. If not, leave them out, or "
                f"split the group with mg.close_rates. {_CONFIRM}"
            ),
        )


def _warn_if_certain_death(standard: Standard, table: Array, ends: Array) -> None:
    is_certain = is_certain_death(standard.hazards * standard.widths)
    starts = np.where(is_certain, standard.ages, np.inf).min(axis=1)[table]
    reaches = ends > starts
    if reaches.any():
        msg.warn(
            f"The standard has q = 1 at age {msg.label(starts[reaches].min())}, which some lives "
            "pass. Its hazard there is infinite, so their expected deaths mean nothing.",
            kind="certain death in the standard",
            remedy=f"Censor the lives at that age, or extend it with mg.close_rates. {_CONFIRM}",
        )
