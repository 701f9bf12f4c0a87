"""Which of statsmodels' optimiser keywords act here, which do nothing, and which are refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm import _messages as msg

# What each method takes besides a callback. "minimize" passes all else to SciPy, which checks it.
OPTIONS_BY_METHOD = {
    "newton": (),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun", "epsilon", "approx_grad", "iprint"),
    "nm": ("xtol", "ftol", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method",),
}
# A user states these in terms of the parameters, but the optimiser works in other coordinates.
_REFUSED_OPTIONS = (
    "bounds",
    "constraints",
    "start_direc",
    "direc",
    "initial_simplex",
    "fhess_p",
    "hessp",
    "hess",
    "jac",
    "loglike_and_score",
    "fargs",
    "cov_params_func",
    "extra_fit_funcs",
)
_NOT_FOR_SCIPY = ("tol", "niter", "retall", "full_output", "skip_hessian", "warn_convergence")


def effective_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that have an effect under `method`.

    An option that would mislead raises an error, and one without effect gives a warning.
    """
    if method == "newton":
        unknown = options.keys() - {"full_output", "tol"}
        if unknown:
            raise TypeError(f"fit() does not take {msg.listing(sorted(unknown))}.")

    requested = {name: value for name, value in options.items() if _is_request(name, value)}
    if method == "basinhopping" and "rng" in requested and "seed" not in requested:
        requested["seed"] = requested.pop("rng")
    _check_none_refused(requested)

    effective = {}
    for name, value in requested.items():
        goes_to_scipy = method == "minimize" and name not in _NOT_FOR_SCIPY
        if goes_to_scipy or name == "callback" or name in OPTIONS_BY_METHOD[method]:
            effective[name] = value
        else:
            msg.no_effect(name, f"under method={method!r}", _remedy(name, method))
    return effective


def _check_none_refused(options: Mapping[str, Any]) -> None:
    """Raise an error for a refused option, also among those of basin hopping's local minimiser."""
    local_options = options.get("minimizer", {})
    refused = [
        name
        for name in _REFUSED_OPTIONS
        if name in options or _is_request(name, local_options.get(name))
    ]
    if "callback" in local_options:
        refused.append("the minimizer's callback")
    if refused:
        raise TypeError(
            f"fit() does not take {msg.listing(refused)}: the search runs in coordinates of its "
            "own. The model keeps its own bounds; to hold a parameter at another, use "
            'fit_constrained("name = value").'
        )


def _remedy(name: str, method: str) -> str:
    """Return the advice for an option that has no effect under `method`."""
    if name == "retall":
        return "To keep each step's parameters, pass callback=steps.append."
    if OPTIONS_BY_METHOD[method]:
        return f"It takes {msg.listing(OPTIONS_BY_METHOD[method], 8)}."
    return "It always runs to rounding error, and reports all."


def _is_request(name: str, value: object) -> bool:
    """Return whether an option asks for anything other than what is done without it."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return False
    if name == "bounds" and isinstance(value, list | tuple | np.ndarray):
        return bool(np.isfinite(np.array(value, dtype=float)).any())
    if name == "full_output":
        return not value
    if name == "retall":
        return bool(value)
    return True
