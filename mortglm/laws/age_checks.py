"""Checks of the ages and the age groups in the sample of a law."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.age_terms import values_tested_for_equality
from mortglm.samples.checks import warn_of_repeats
from mortglm.samples.columns import as_numbers, has_numpy_numeric_dtype
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import warn_of_unstated_width


def warn_if_widths_unstated(sample: Sample) -> None:
    """Warn if ages such as 60, 65, 70 come without widths."""
    if "width" not in sample.roles and "age" in sample.roles:
        remedy = "Give width=, as a column or a number; width=1 confirms single ages."
        warn_of_unstated_width(sample.numbers("age"), remedy)


def check_no_test_of_exact_age(sample: Sample, integration: str | None) -> None:
    """Refuse a term such as ``I(age == 0)`` in a formula that is evaluated at exact ages."""
    column = sample.roles.get("age")
    is_from_earlier_release = len(sample.source.missing_corrections) > 0
    if column is None or is_from_earlier_release:
        return
    for formula in sample.call.formulas:
        for age in values_tested_for_equality(formula, column):
            ages = sample.numbers("age")
            widths = sample.numbers("width", default=1.0)
            if integration == "midpoint" and (ages + widths / 2 == age).any():
                continue
            group_widths = widths[(ages == age) & np.isfinite(widths)]
            is_group = sample.has_one_rate_per_row and len(group_widths) > 0
            end = msg.label(age + (group_widths[0] if is_group else 1))
            condition = f"{column} < {end}"
            if age != 0:
                condition = f"({column} >= {msg.label(age)}) & ({condition})"
            cause = f"With integration={integration!r}" if integration else "Along a life"
            raise ValueError(
                f"{cause} the formula is evaluated at exact ages, where {column} == "
                f"{msg.label(age)} holds for only an instant. Write I({condition})."
            )


def check_ages(sample: Sample, covariates: list[Array]) -> None:
    """Refuse a stray negative age, and warn of rows with the same age, year and `covariates`."""
    if "age" not in sample.roles:
        return
    _check_no_stray_negative_age(sample)

    keys = []
    for role in ("age", "year"):
        if role in sample.roles:
            column = sample.frame[sample.roles[role]]
            keys.append(
                as_numbers(column) if has_numpy_numeric_dtype(column) else pd.factorize(column)[0]
            )
    warn_of_repeats(sample, *keys, *covariates)


def _check_no_stray_negative_age(sample: Sample) -> None:
    """Refuse a code such as -1 among the ages. Many negative values are ages the user centred."""
    ages = sample.frame[sample.roles["age"]]
    if ages.dtype.kind in "if" and ages[ages < 0].nunique() == 1:
        is_negative = (ages < 0).to_numpy(bool, na_value=False)
        remedy = "Correct or leave out those rows; to centre ages, write I(age - 80)."
        sample.check_rows(is_negative, "age", "is negative", remedy)
