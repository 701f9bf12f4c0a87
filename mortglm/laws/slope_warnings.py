"""Warnings that the data do not determine a law's slope in age."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import AgeSlope
from mortglm.fitting.fit import Fit
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.quadrature import sum_over_nodes
from mortglm.laws.structure import LawStructure

_STEP_SLOPE = 1.0  # eta that rises faster than this with each year of age is a step
_SIMPLER_LAW_REMEDY = "Use a law without shape parameters, such as Gompertz, or add data."


class EtaByAge(NamedTuple):
    """The rows by which a fit's slope in age is judged."""

    labels: pd.Index
    ages: Array
    eta: Array
    design: Array  # the Jacobian of eta, in working coordinates


def dense_linear_predictor(predictor: LawPredictor, working: Array) -> tuple[Array, Array]:
    """Return eta and its Jacobian, without the sparse terms, which their penalties determine."""
    design = sum_over_nodes(predictor.design, predictor.rule.weights)
    return design @ working[: design.shape[1]] + predictor.offset, design


def step_warnings(rows: EtaByAge) -> list[msg.WarningRecord]:
    """Warn if a fit failed to converge because its hazard tends to a step in age.

    This happens with individual lives, whose ages at death are known exactly.
    """
    unused_covariance = np.eye(rows.design.shape[1])
    is_finite = np.isfinite(rows.eta)
    slope = AgeSlope.of(rows.eta, rows.design, unused_covariance, rows.ages, is_finite).slope
    if np.isnan(slope) or abs(slope) <= _STEP_SLOPE:
        return []
    text = (
        f"The likelihood runs to a step: the law's slope in age has reached {slope:.2g}, "
        "where that of adult mortality is "
        "about 0.1."
    )
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=_SIMPLER_LAW_REMEDY)]


def slope_warnings(
    fit: Fit[LawStructure], eta_by_age: Callable[[Fit[LawStructure]], EtaByAge]
) -> list[msg.WarningRecord]:
    """Warn of a converged law that is a step in age, or whose eta is undetermined in some rows."""
    if (
        fit.structure.predictor.row_hazard is not None
    ):  # its eta has a scale of its own, such as years
        return []
    if fit.structure.has_sparse_smooths:  # the dense columns alone say nothing of eta
        return []
    with np.errstate(all="ignore"):
        rows = eta_by_age(fit)
    every_row = np.ones(len(rows.eta), dtype=bool)
    covariance = fit.covariance.left_multiply(np.eye(rows.design.shape[1]))
    age_slope = AgeSlope.of(rows.eta, rows.design, covariance, rows.ages, every_row)
    if not age_slope.is_undetermined:
        return []

    undetermined = msg.listing(_least_determined_coefficients(fit, rows.design))
    if age_slope.is_too_steep:
        cause = (
            f"The law has turned into a step, with a slope in age of {age_slope.slope:.2g} "
            f"(standard error {age_slope.standard_error:.2g}) where that of adult mortality is "
            "about 0.1."
        )
    else:
        where = msg.rows(rows.labels[age_slope.undetermined_rows])
        cause = f"Eta has a standard error of up to {age_slope.row_errors.max():.2g}, in {where}."
    remedy = (
        _SIMPLER_LAW_REMEDY
        if fit.structure.shapes
        else "Add ages or data, use fewer terms, or borrow a table's slope with mg.RelativeHazard."
    )
    text = f"The data cannot determine {undetermined}. {cause}"
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=remedy)]


def _least_determined_coefficients(fit: Fit[LawStructure], design: Array) -> list[str]:
    """Return the coefficients that add the most to the error of eta, the largest first.

    A coefficient's contribution is its standard error times the range of its column.
    """
    standard_errors = np.nan_to_num(fit.bse[: design.shape[1]])
    column_ranges = np.ptp(fit.coordinates.gradient_to_reported(design), axis=0)
    contributions = standard_errors * column_ranges
    threshold = contributions.max() / 2
    return [fit.names[i] for i in np.argsort(-contributions) if contributions[i] >= threshold]
