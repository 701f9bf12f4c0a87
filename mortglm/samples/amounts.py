"""Counting the same rows by lives or by amounts, whichever they were fitted by."""

from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np

from mortglm._typing import Array
from mortglm.exposure.amounts import (
    AMOUNT_COLUMNS,
    DEATHS_AMOUNT,
    EXPOSURE_AMOUNT,
    EXPOSURE_SQUARED,
)
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample

# The argument ``amounts=`` of a table: a column, True, False for lives, or None for the fit's own.
Amounts: TypeAlias = str | bool | None

SampleT = TypeVar("SampleT", bound=Sample)


def counted_by(sample: SampleT, amounts: Amounts) -> SampleT:
    """Return the same rows, counted as `amounts` says. Their rates stay the same."""
    if not isinstance(amounts, str | bool | None):
        raise TypeError("amounts takes the name of a column, True, or False for a table by lives.")
    if amounts is None or amounts is sample.is_by_amount:
        return sample
    if sample.has_one_rate_per_row:
        return _cells_by_lives(sample) if amounts is False else _cells_by_amounts(sample, amounts)

    roles = {role: name for role, name in sample.roles.items() if role != "amounts"}
    if amounts is False:
        return replace(sample, roles=roles)
    if amounts is True:
        raise ValueError('The fit is by lives, so name the column: amounts="<column>".')
    if "weights" in roles:
        raise ValueError("Pass amounts= or weights=, not both.")
    lives = _with_columns(sample, [amounts])
    lives = replace(lives, roles=roles | {"amounts": amounts})
    values = lives.numbers("amounts")
    is_invalid = ~np.isfinite(values) | (values < 0)
    fault = "is missing, negative or infinite"
    lives.check_rows(is_invalid, "amounts", fault, "Correct those rows.")
    return lives


def amount_of_a_death(sample: Sample) -> Array:
    """Return each row's mean amount, weighted by the amounts: a sum's variance over its mean."""
    if sample.has_sums_of_amounts:
        return _ratio(sample.numbers(EXPOSURE_SQUARED), sample.numbers("exposure"))
    return sample.numbers("amounts")


def in_lives(sample: Sample, mean: Array) -> tuple[Array, Array] | None:
    """Return the numbers of deaths and of expected deaths, in rows that are counted by amounts."""
    if not sample.has_sums_of_amounts:
        return sample.deaths.response, mean
    if not {"deaths", "exposure"} <= set(sample.frame.columns):
        return None
    rates = _ratio(mean, sample.numbers("exposure"))
    return as_numbers(sample.frame["deaths"]), rates * as_numbers(sample.frame["exposure"])


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _cells_by_lives(sample: SampleT) -> SampleT:
    cells = _with_columns(sample, ["deaths", "exposure"])
    roles = {role: name for role, name in sample.roles.items() if role not in AMOUNT_COLUMNS}
    source = replace(sample.source, response="deaths")
    return replace(cells, source=source, roles=roles | {"exposure": "exposure"})


def _cells_by_amounts(sample: SampleT, amounts: str | bool) -> SampleT:
    has_columns = all(map(sample.has_column, AMOUNT_COLUMNS))
    if amounts is not True or not has_columns or sample.family_name != "poisson":
        raise ValueError(
            "Cells are counted by amounts with amounts=True, under the Poisson family. They need "
            'the columns that mg.split_records(..., amounts="<column>") adds.'
        )
    cells = _with_columns(sample, list(AMOUNT_COLUMNS))
    roles = {**sample.roles, "exposure": EXPOSURE_AMOUNT}
    roles |= {name: name for name in AMOUNT_COLUMNS[2:]}
    return replace(cells, source=replace(sample.source, response=DEATHS_AMOUNT), roles=roles)


def _with_columns(sample: SampleT, names: list[str]) -> SampleT:
    columns = {name: sample.column(name, "data=, with that column") for name in names}
    return replace(sample, frame=sample.frame.assign(**columns))
