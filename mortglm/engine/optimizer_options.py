"""Which of statsmodels' optimiser keywords act here, which do nothing, and which are refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm import _messages as msg

# What each method takes besides a callback. "minimize" hands all else to SciPy, which checks it.
TAKES = {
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
# These would meet the search's own coordinates, and not the parameters.
_OF_PARAMETERS = (
    *("bounds", "constraints", "start_direc", "direc", "initial_simplex", "fhess_p", "hessp"),
    *("hess", "jac", "loglike_and_score", "fargs", "cov_params_func", "extra_fit_funcs"),
)
_NOT_FOR_SCIPY = ("tol", "niter", "retall", "full_output", "skip_hessian", "warn_convergence")
_INSTEAD = {"retall": "To keep each step's parameters, pass callback=steps.append."}


def effective_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that act. Refuse those that would mislead, and warn of idle ones."""
    if method == "newton" and (unknown := options.keys() - {"full_output", "tol"}):
        raise TypeError(f"fit() does not take {msg.listing(sorted(unknown))}.")
    given = {name: value for name, value in options.items() if _asks(name, value)}
    if method == "basinhopping" and "rng" in given and "seed" not in given:
        given["seed"] = given.pop("rng")
    inner = given.get("minimizer", {})
    refused = [name for name in _OF_PARAMETERS if name in given or _asks(name, inner.get(name))]
    if refused := refused + ["the minimizer's callback"] * ("callback" in inner):
        raise TypeError(
            f"fit() does not take {msg.listing(refused)}: the search runs in coordinates of its "
            "own. The model keeps its own bounds; to hold a parameter at another, use "
            'fit_constrained("name = value").'
        )
    for name in list(given):
        passed_on = method == "minimize" and name not in _NOT_FOR_SCIPY
        if not passed_on and name not in (*TAKES[method], "callback"):
            own = f"It takes {msg.listing(TAKES[method], 8)}."
            usual = own if TAKES[method] else "It always runs to rounding error, and reports all."
            msg.no_effect(name, f"under method={method!r}", _INSTEAD.get(name, usual))
            del given[name]
    return given


def _asks(name: str, value: Any) -> bool:
    """Whether an option asks for anything but what is done without it."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return False
    if name == "bounds" and isinstance(value, list | tuple | np.ndarray):
        return bool(np.isfinite(np.array(value, dtype=float)).any())
    if name in ("full_output", "retall"):
        return bool(value) == (name == "retall")
    return True
