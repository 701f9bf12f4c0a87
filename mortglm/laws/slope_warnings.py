"""What a law's converged fit may still leave undetermined."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import AgeSlope
from mortglm.fitting.fit import Fit

_STEP = 1.0  # a slope in age
_WITHOUT_SHAPES = "Use a law without shape parameters, such as Gompertz, or add data."


class EtaByAge(NamedTuple):
    """The rows by which a fit's slope in age is judged."""

    labels: pd.Index
    ages: Array
    eta: Array
    design: Array


def step_warnings(rows: EtaByAge) -> list[msg.WarningRecord]:
    """Say if a fit to lives has failed on its way to a step, which ages known exactly invite."""
    _, ages, eta, design = rows
    found = AgeSlope.of(eta, design, np.eye(design.shape[1]), ages, np.isfinite(eta))
    if not abs(found.slope) > _STEP:
        return []
    text = (
        f"The likelihood runs to a step: the law's slope in age has reached {found.slope:.2g}, "
        "where that of adult mortality is about 0.1."
    )
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=_WITHOUT_SHAPES)]


def slope_warnings(fit: Fit, eta_by_age: Callable[[Fit], EtaByAge]) -> list[msg.WarningRecord]:
    """Warn of a law that has turned into a step, or whose eta could be anything in some rows."""
    if fit.structure.predictor.curve is not None:  # its eta has a scale of its own, such as years
        return []
    with np.errstate(all="ignore"):
        labels, ages, eta, design = eta_by_age(fit)
    found = AgeSlope.of(eta, design, fit.covariance.working, ages, np.ones(len(eta), dtype=bool))
    if not found.in_doubt:
        return []
    size = design.shape[1]
    # Each coefficient's part in the doubt: its error, times the spread of its column.
    reach = np.nan_to_num(fit.bse[:size]) * np.ptp(fit.coordinates.gradient_to_reported(design), 0)
    loose = msg.listing(fit.names[i] for i in np.argsort(-reach) if reach[i] >= reach.max() / 2)
    if found.is_step:
        cause = (
            f"The law has turned into a step, with a slope in age of {found.slope:.2g} (standard "
            f"error {found.error:.2g}) where that of adult mortality is about 0.1."
        )
    else:
        where = msg.rows(labels[found.unknown_rows])
        cause = f"Eta has a standard error of up to {found.row_errors.max():.2g}, in {where}."
    remedy = (
        _WITHOUT_SHAPES
        if fit.structure.shapes
        else "Add ages or data, use fewer terms, or borrow a table's slope with mg.RelativeHazard."
    )
    text = f"The data cannot determine {loose}. {cause}"
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=remedy)]
