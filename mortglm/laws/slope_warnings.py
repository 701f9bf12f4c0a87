"""What a law's converged fit may still leave undetermined."""

from typing import Any

import numpy as np

from mortglm import _messages as msg
from mortglm.fitting.age_slope import AgeSlope, ages_of
from mortglm.fitting.fit import Fit

_ENOUGH_LIVES = 10_000
_STEP = 1.0  # a slope in age
_WITHOUT_SHAPES = "Use a law without shape parameters, such as Gompertz, or add data."


def step_warnings(fit: Fit) -> list[msg.WarningRecord]:
    """Say if a fit to lives has failed on its way to a step, which ages known exactly invite."""
    _, ages, eta, design = _rows_to_judge(fit)
    found = AgeSlope.of(eta, design, np.eye(design.shape[1]), ages, np.isfinite(eta))
    if not abs(found.slope) > _STEP:
        return []
    text = (
        f"The likelihood runs to a step: the law's slope in age has reached {found.slope:.2g}, "
        "where that of adult mortality is about 0.1."
    )
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=_WITHOUT_SHAPES)]


def slope_warnings(fit: Fit, *, has_shapes: bool) -> list[msg.WarningRecord]:
    """Warn of a law that has turned into a step, or whose eta could be anything in some rows."""
    labels, ages, eta, design = _rows_to_judge(fit)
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
        if has_shapes
        else "Add ages or data, use fewer terms, or borrow a table's slope with mg.RelativeHazard."
    )
    text = f"The data cannot determine {loose}. {cause}"
    return [msg.WarningRecord(text, kind="undetermined slope", remedy=remedy)]


@np.errstate(all="ignore")
def _rows_to_judge(fit: Fit) -> tuple[Any, ...]:
    """Return the rows' labels, ages, eta and design; of many lives, those of some exits."""
    sample = fit.sample
    if not sample.of_lives:
        return sample.frame.index, ages_of(sample), *fit.point.rates.linear()
    rows = slice(None, None, len(sample) // _ENOUGH_LIVES + 1)
    ages, exits = ages_of(sample) + sample.numbers("width"), fit.structure.predictor.exits
    return sample.frame.index[rows], ages[rows], *exits.select(rows).at(fit.working).linear()
