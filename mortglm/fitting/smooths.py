"""The summary of each smooth in a fit, and the errors and warnings about smooths."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.engine.penalty_selection import matching_weights
from mortglm.fitting.smooth_tests import NullModel, PenaltyEigenvectors, SmoothTest
from mortglm.fitting.specification import Specification
from mortglm.samples.formulas import names_in

if TYPE_CHECKING:
    from mortglm.fitting.fit import Fit

_INFANCY_Z = 4.0  # age 0 gets a warning if it is this many standard errors from a smooth
# Both are multiples of the information. Beside the first the data are lost in rounding error, and
# the second holds a coefficient fixed.
_HEAVIEST_PENALTY = 1e13
_FIXING_PENALTY = 1e12


class SmoothSummary(NamedTuple):
    """A smooth's effective degrees of freedom, its penalties, and the test that it is constant."""

    name: str
    edf: float
    penalties: Array  # one for each axis
    test: SmoothTest


def summarise_smooths(fit: "Fit") -> list[SmoothSummary]:
    """Return a summary of each smooth, if the fit has any."""
    penalty = fit.spec.penalty
    if penalty is None:
        return []
    edf_by_parameter = fit.penalised_information.edf_by_param
    return [
        SmoothSummary(
            name=smooth.name,
            edf=float(edf_by_parameter[smooth.positions].sum()),
            penalties=penalty.weights_of(smooth),
            test=_test_smooth(fit, smooth),
        )
        for smooth in penalty.smooths
    ]


def check_penalty_sizes(spec: Specification, working: Array) -> None:
    """Raise an error if a user's penalty is so large that the data are lost in rounding error."""
    penalty = spec.penalty
    if penalty is None or (penalty.is_free | penalty.is_random).all():
        return
    information = spec.at(working).rate_information(expected=True)
    limits = _HEAVIEST_PENALTY * matching_weights(penalty, information)
    is_too_heavy = (penalty.weights > limits) & ~penalty.is_free & ~penalty.is_random
    if is_too_heavy.any():
        first = int(is_too_heavy.argmax())
        smooth, _ = penalty.axes[first]
        raise ValueError(
            f"The penalty of {smooth.name} is too heavy to compute with. One of "
            f"{limits[first] / 1e3:.0e} makes it all but a polynomial; or write that polynomial."
        )


def infancy_warnings(fit: "Fit") -> list[msg.WarningRecord]:
    """Warn if age 0 lies far from a smooth of age, by a score test of a parameter for age 0."""
    sample = fit.sample
    age_column = sample.roles.get("age")
    if age_column is None:
        return []
    age_smooths = [smooth for smooth in _smooths_of(fit) if {age_column, "age"} & set(smooth.axes)]
    if not age_smooths or not fit.converged or not sample.has_one_rate_per_row:
        return []
    if sample.frame[age_column].dtype.kind not in "iuf":
        return []

    indicator = (sample.numbers("age") == 0).astype(float)[:, None]
    if not indicator.any():
        return []
    null = NullModel.from_information(fit.penalised_information)
    test = null.test(indicator, penalties=np.zeros(1), scale=fit.covariance.scale, df=None)
    if np.isnan(test.statistic) or test.statistic <= _INFANCY_Z**2:
        return []
    text = (
        f"Age 0 stands far off the curve of {age_smooths[0].name}. One penalty cannot serve both "
        "infancy and the other ages, which come out too rough, or wrong in childhood."
    )
    term = f"I({age_column} == 0)"
    if fit.structure.integration is not None:  # the formula then sees exact ages
        term = f"I({age_column} < {msg.label(sample.age_groups()[1][0])})"
    remedy = f"Free age 0 by adding the term {term} beside it, or start from age 1."
    return [msg.WarningRecord(text, kind="infancy", remedy=remedy)]


def extrapolation_warnings(fit: "Fit") -> list[msg.WarningRecord]:
    """Warn that every path of a forecast extrapolates a smooth of time in the same way."""
    time_columns = {"year", "cohort", fit.sample.roles.get("year")}
    time_smooths = [smooth for smooth in _smooths_of(fit) if time_columns & _columns_of(smooth)]
    if not time_smooths:
        return []
    text = (
        f"A forecast carries {time_smooths[0].name} on without new bends, so its intervals and "
        "simulations are far too narrow."
    )
    remedy = "get_prediction() on future years has bands that allow for bends."
    return [msg.WarningRecord(text, kind="smooth future", remedy=remedy)]


def _smooths_of(fit: "Fit") -> tuple[RoughnessPenalty, ...]:
    return () if fit.spec.penalty is None else fit.spec.penalty.smooths


def _columns_of(smooth: RoughnessPenalty) -> set[str]:
    """Return the names in a smooth's variables, which may be expressions."""
    return {name for axis in smooth.axes for name in names_in(f"I({axis})").values}


def _test_smooth(fit: "Fit", smooth: RoughnessPenalty) -> SmoothTest:
    """Test the model without this smooth against the fit, in the fit's linear approximation."""
    information = fit.penalised_information
    if fit.options.is_robust or not fit.sample.has_one_rate_per_row:
        return SmoothTest(np.nan, np.nan)
    if not information.factor.definite:
        return SmoothTest(np.nan, np.nan)
    constraints = information.constraint_matrix
    n_params = constraints.shape[1]
    columns = smooth.positions

    # Split the constraints into their parts on this smooth and on the other parameters.
    involves_smooth = constraints[:, columns].any(axis=1)
    on_smooth = np.zeros((involves_smooth.sum(), n_params))
    on_smooth[:, columns] = constraints[involves_smooth, columns]
    on_others = constraints.copy()
    on_others[:, columns] = 0.0
    on_others = on_others[independent_rows(on_others)]

    # Under the null hypothesis the coefficients are the smallest that the constraints allow: zeros,
    # or a constant for a loading that sums to 1. A very large ridge penalty holds them there.
    change = np.zeros(n_params)
    change[columns] = -fit.working_params[columns]
    change -= np.linalg.pinv(on_smooth) @ (on_smooth @ change)
    ridge = np.zeros(n_params)
    ridge[columns] = _FIXING_PENALTY * (information.penalised.diagonal()[columns] + 1)
    null = NullModel(
        information, information.penalised.plus_diagonal(ridge).factor(on_others), change
    )

    directions = PenaltyEigenvectors.of(smooth, n_params).projected(on_smooth)
    effects = information.point.rates.sparse_jacobian() @ directions.columns
    df = fit.df_denom if fit.use_t else None
    return null.test(effects, directions.eigenvalues, fit.covariance.scale, df)
