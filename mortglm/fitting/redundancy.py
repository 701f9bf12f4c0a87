"""Parameter redundancy: parameters that no data could identify, as a and b in a hazard a * b."""

import numpy as np
from scipy import linalg

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.likelihood import Point
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification

_COLLINEAR = 1e-12  # a singular value this small, relative to the largest, is rounding error


def redundancy_warnings(fit: Fit) -> list[msg.WarningRecord]:
    """Warn of a converged fit that has redundant parameters."""
    restriction = fit.working_restriction
    constraints = None if restriction is None else restriction.matrix
    text = describe_redundancy(fit.spec, fit.point, constraints)
    if text is None:
        return []
    return [msg.WarningRecord(f"The AIC and the tests are wrong, as {text}.", kind="redundant")]


def describe_redundancy(spec: Specification, point: Point, constraints: Array | None) -> str | None:
    """Return the words that name the redundant parameters and a remedy, or None if there are none.

    `constraints` is the matrix of the user's constraints. Surfaces and smooths are not examined,
    as their own constraints and penalties identify them.
    """
    if spec.structure.n_constraints > 0 or spec.penalty is not None:
        return None
    is_redundant = _collinear_columns(spec, point, constraints)
    if is_redundant is None or not is_redundant.any():
        return None

    # An estimate that has diverged can have collinear columns too. Those of a redundant model are
    # collinear everywhere, so try a point where every parameter is near 1 or below.
    moderate = np.tanh(point.params) + np.linspace(0.1, 0.2, len(point.params))
    elsewhere = _collinear_columns(spec, spec.at(moderate), constraints)
    if elsewhere is not None and not elsewhere.any():
        return None

    names = [spec.names[position] for position in np.flatnonzero(is_redundant)]
    return (
        f"the parameters {msg.listing(names)} are not identified: they can change together "
        "without changing any rate. Use a law with fewer parameters, or fix some with "
        "fit_constrained"
    )


def _collinear_columns(
    spec: Specification, point: Point, constraints: Array | None
) -> Array | None:
    """Mark the collinear columns of the log rates' Jacobian; return None if it is not finite."""
    with np.errstate(all="ignore"):
        jacobian = point.rates.jacobian()
        norms = np.linalg.norm(jacobian, axis=0)
    if not np.isfinite(norms).all():
        return None

    # Scaling keeps a parameter with a small effect, such as a level near 0, from being marked.
    scales = np.where(norms > 0, norms, 1.0)
    rows = np.asarray(np.linalg.qr(jacobian / scales, mode="r"))
    if constraints is not None:
        on_predictor, _ = spec.likelihood.split(constraints)
        rows = np.vstack([rows, linalg.orth((on_predictor / scales).T).T])
    null_space = linalg.null_space(rows, rcond=_COLLINEAR)
    return np.linalg.norm(null_space, axis=1) > 1e-6
