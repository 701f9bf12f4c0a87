"""What a fit says of each of its smooths, and when one penalty cannot serve."""

from typing import Any, NamedTuple

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.engine.penalty_selection import matching_weights
from mortglm.fitting.smooth_tests import Directions, Null, SmoothTest
from mortglm.fitting.specification import Specification
from mortglm.samples.formulas import mentions

_INFANT_PEAK = 4.0  # in standard errors
_DROWNING = 1e13  # times the information


class SmoothSummary(NamedTuple):
    """A smooth's effective degrees of freedom, and the test that it is level."""

    name: str
    edf: float
    penalties: Array
    test: SmoothTest


def summarise_smooths(fit: Any) -> list[SmoothSummary]:
    balance, penalty = fit.penalised_information, fit.spec.penalty
    return [
        SmoothSummary(
            smooth.name,
            float(balance.shares[smooth.where].sum()),
            penalty.weights_of(smooth),
            _test(fit, smooth),
        )
        for smooth in penalty.smooths
    ]


def require_bearable(spec: Specification, params: Array) -> None:
    """Refuse a given penalty beside which the data would be lost in rounding."""
    penalty: Any = spec.penalty
    limits = _DROWNING * matching_weights(penalty, spec.at(params).rate_information(expected=True))
    for index in np.flatnonzero((penalty.weights > limits) & ~penalty.open):
        raise ValueError(
            f"The penalty of {penalty.axes[index][0].name} is too heavy to compute with. One of "
            f"{limits[index] / 1e3:.0e} makes it all but a polynomial; or write that polynomial."
        )


def infancy_warnings(fit: Any) -> list[msg.WarningRecord]:
    """Warn if age 0 stands far off a smooth of age, so that a parameter of its own would tell."""
    sample, age = fit.sample, fit.sample.roles.get("age")
    names = [s.name for s in fit.spec.penalty.smooths if {age, "age"} & set(s.axes)]
    if not (names and age and fit.converged and sample.frame[age].dtype.kind in "iuf"):
        return []
    if not sample.has_one_rate_per_row:
        return []
    infants = (sample.numbers("age") == 0)[:, None] * 1.0
    test = Null.at(fit.penalised_information).test(infants, np.zeros(1), fit.covariance.scale, None)
    if not test.statistic > _INFANT_PEAK**2:
        return []
    text = (
        f"Age 0 stands far off the curve of {names[0]}. One penalty cannot serve both infancy and "
        "the other ages, which come out too rough, or wrong in childhood."
    )
    remedy = f"Free age 0 by adding the term I({age} == 0) beside it, or start from age 1."
    return [msg.WarningRecord(text, kind="infancy", remedy=remedy)]


def extrapolation_warnings(fit: Any) -> list[msg.WarningRecord]:
    """Say that a forecast's paths all carry a smooth of time on in the same way."""
    times = {"year", "cohort", fit.sample.roles.get("year")}
    smooths = fit.spec.penalty.smooths if fit.spec.penalty else ()
    names = [s.name for s in smooths for x in s.axes if times & {*mentions(f"I({x})").values}]
    if not names:
        return []
    text = (
        f"A forecast carries {names[0]} on without new bends, so its intervals and simulations "
        "are far too narrow."
    )
    remedy = "get_prediction() on future years has bands that allow for bends."
    return [msg.WarningRecord(text, kind="smooth future", remedy=remedy)]


def _test(fit: Any, smooth: RoughnessPenalty) -> SmoothTest:
    """Test, in the fit's linearisation, the model without this smooth against the fit."""
    balance: PenalisedInformation = fit.penalised_information
    if fit.options.is_robust or not fit.sample.has_one_rate_per_row or not balance.factor.definite:
        return SmoothTest(np.nan, np.nan)
    size, where = balance.held.shape[1], smooth.where
    own = balance.held[:, where].any(axis=1)
    inside = np.zeros((own.sum(), size))
    inside[:, where] = balance.held[own, where]
    # Its least values that the constraints allow: zeros, or a level for a loading that sums to 1.
    change = np.zeros(size)
    change[where] = -fit.working[where]
    change -= np.linalg.pinv(inside) @ (inside @ change)
    stiffness = np.zeros(size)
    stiffness[where] = 1e12 * (balance.total.diagonal()[where] + 1)
    rest = balance.held.copy()
    rest[:, where] = 0.0
    factor = balance.total.plus_diagonal(stiffness).factor(rest[independent_rows(rest)])
    directions = Directions.of(smooth, size).within(inside)
    effects = balance.point.rates.sparse_jacobian() @ directions.columns
    df = fit.df_denom if fit.use_t else None
    return Null(balance, factor, change).test(effects, directions.costs, fit.covariance.scale, df)
