"""Checking deaths, exposures and rates, and binding them to a family."""

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.design import row_keys
from mortglm.core.families import DeathFamily
from mortglm.core.rows import Rows
from mortglm.tables.plausibility import too_large_for_rates


def observe(rows: Rows, family: type[DeathFamily]) -> DeathFamily:
    """Bind `family` to the rows. Rates and probabilities count as deaths per unit of exposure."""
    roles = ("exposure", "width", "weights")
    return family(rows.numbers("response"), *(rows.numbers(role, 1.0) for role in roles))


def check_observations(rows: Rows, family: type[DeathFamily], *, open_groups: bool) -> None:
    """Refuse impossible values, and leave out the rows that carry no information."""
    if "weights" in rows.columns:
        rows.leave_out(_non_negative(rows, "weights") == 0, "the weight is zero")
    if "width" in rows.columns:
        width = rows.numbers("width")
        rows.refuse(width <= 0, "width", "is zero or negative", "Write inf for an open age group.")
        if family.counts_lives or not open_groups:
            rows.leave_out(
                np.isinf(width),
                "an open age group has no "
                + ("survivors" if open_groups else "single age at which to evaluate a law"),
                remedy="Select the closed ages to fit without this warning.",
            )

    response = _non_negative(rows, "response")
    if "exposure" in rows.columns:
        _check_deaths(rows, family, response, _non_negative(rows, "exposure"))
    else:
        _check_rates(rows, family, response)
    if not response.any():
        raise ValueError(f"Column {rows.response!r} is zero in every row: there are no deaths.")


def warn_of_repeats(rows: Rows, *columns: Array) -> None:
    """Warn if rows agree in all of `columns`: their age, their year and their design."""
    repeated = pd.Index(row_keys(rows.groups, *columns)).duplicated()
    if repeated.any():
        sexes = "sex" in rows.frame.columns and rows.frame["sex"].nunique() > 1
        say.warn(
            f"Repeated age-year cells that the formula does not tell apart, in "
            f"{say.rows(rows.frame.index[repeated])}, are fitted as one population. "
            + ("Both sexes are in the data: select one, " if sexes else "Select one population, ")
            + "or add what distinguishes the rows to the formula."
        )


def _non_negative(rows: Rows, role: str) -> Array:
    values = rows.numbers(role)
    rows.refuse(np.isinf(values), role, "is infinite", "Correct or leave out those rows.")
    rows.refuse(values < 0, role, "is negative", "Correct or leave out those rows.")
    return values


def _check_deaths(rows: Rows, family: type[DeathFamily], deaths: Array, exposure: Array) -> None:
    rows.refuse(
        (exposure == 0) & (deaths > 0),
        "exposure",
        f"is zero though {rows.response!r} has deaths",
        "Deaths need exposure: correct or leave out those rows, or pool the oldest ages.",
    )
    if family.counts_lives:
        rows.refuse(
            deaths > exposure,
            "response",
            f"exceeds the number alive in {rows.columns['exposure']!r}",
            'family="binomial" takes the number alive at the start; for person-years use '
            'family="poisson".',
        )
    rows.leave_out(exposure == 0, "no exposure and no deaths")


def _check_rates(rows: Rows, family: type[DeathFamily], rates: Array) -> None:
    # Rates above 1 do occur at the highest ages, but not in bulk and not all as whole numbers.
    named = rows.response.lower() in ("deaths", "death", "dx", "d")
    whole = (rates == np.round(rates)).all()
    if too_large_for_rates(rates).any() or whole or (named and rates.max() > 5):
        rows.refuse(
            rates >= 1,
            "response",
            "looks like counts of deaths, not rates,",
            'Pass exposure="<column>" with counts. Rates are per person, not per 1,000.',
        )
    if family.counts_lives:
        remedy = 'Without exposure=, family="binomial" takes probabilities.'
        rows.refuse(rates > 1, "response", "is above 1", remedy)
