"""Warnings that a law's formulas give some rows, or all, no change with age."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.structure import LawStructure
from mortglm.samples.formulas import names_in, parse
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import SmoothDesign

_NARROWEST_AGES = 5  # over fewer years than this, a constant hazard is a usual approximation
# Covariates that explain this share of the variance of the ages stand for the age, as bands do.
_SHARE_OF_AGE = 0.25


def formula_warnings(
    structure: LawStructure, sample: Sample, *, expects_age: bool
) -> list[msg.WarningRecord]:
    """Warn of a group without a curve, and of a law whose hazard is constant.

    `expects_age` says that the model's name suggests a hazard that changes with age.
    """
    warnings = []
    for design in structure.designs:
        if isinstance(design, SmoothDesign):
            warnings += design.warnings()
    if expects_age and "constant" not in sample.call.confirmed and _lacks_age(structure, sample):
        age = sample.roles["age"]
        text = f"No term changes with {age}, so the hazard is the same at every age."
        remedy = (
            f'The law does not add that term itself: write "{sample.source.response} ~ {age} + '
            '...". If it is as you mean it, pass confirm="constant".'
        )
        warnings.append(msg.WarningRecord(text, kind="implausible constant", remedy=remedy))
    return warnings


def _lacks_age(structure: LawStructure, sample: Sample) -> bool:
    """Whether the rows cover several ages, and nothing in the model stands for age or duration."""
    age_column = sample.roles.get("age")
    if age_column is None or age_column in structure.variables or sample.source.formula is None:
        return False
    if structure.step_ages() is not None or _has_duration(structure, sample):
        return False
    is_lives = len(sample.time_varying_columns) > 0
    if sample.source.skip_plausibility and not is_lives:  # a refit
        return False
    if sample.frame[age_column].dtype.kind not in "iuf":
        return False
    ages = sample.numbers("age")
    if not np.isfinite(ages).all():
        return False

    by_group = pd.Series(ages).groupby(sample.groups)
    age_ranges = by_group.max() - by_group.min()
    if age_ranges.max() == 0:
        return is_lives
    if not is_lives and age_ranges.max() < _NARROWEST_AGES:
        return False
    return not _covariates_stand_for_age(structure, sample, ages)


def _has_duration(structure: LawStructure, sample: Sample) -> bool:
    """Whether a term is a duration: a column of that name, or one like ``I(year - start)``."""
    if any("duration" in name.lower() for name in structure.variables):
        return True
    if "year" not in sample.time_varying_columns:
        return False
    for formula in sample.call.formulas:
        for term in parse(formula).rhs_termlist:
            for factor in term.factors:
                columns = set(names_in(factor.code).values) & set(structure.variables)
                if "year" in columns and len(columns) > 1:
                    return True
    return False


def _covariates_stand_for_age(structure: LawStructure, sample: Sample, ages: Array) -> bool:
    """Whether a covariate is a function of the cells' ages, or the covariates predict the ages."""
    if not sample.time_varying_columns:
        for name in structure.variables:
            column = sample.frame[name]
            has_one_value_per_age = column.groupby(ages).nunique().max() == 1
            if has_one_value_per_age and column.nunique() > 1:
                return True

    # The designs of lives have the entries first, and then the exits.
    n_rows = len(ages)
    blocks = [np.ones((n_rows, 1))]
    for design in structure.designs:
        if isinstance(design, SmoothDesign):  # its variables serve, as its basis may be very large
            blocks.append(design.parametric.matrix()[:n_rows])
            for term in design.smooths:
                blocks.append(np.column_stack(term.values(None))[:n_rows])
        else:
            blocks.append(design.matrix()[:n_rows])
    covariates = np.hstack(blocks)
    residuals = ages - covariates @ np.linalg.lstsq(covariates, ages, rcond=None)[0]
    return bool(residuals.var() < (1 - _SHARE_OF_AGE) * ages.var())
