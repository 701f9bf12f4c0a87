"""How a fit ended, in the user's terms."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.core.solver import Solution, Status

if TYPE_CHECKING:
    from mortglm.core.model import MortalityModel

_ASTRAY = 1e4  # a parameter this large has run away, though its last step may have been small


class Outcome(NamedTuple):
    """The reported estimate. With the model, it is all that results are built from."""

    params: Array
    method: str
    iterations: int
    failure: str | None  # why the fit has not converged

    @classmethod
    def of(cls, solution: Solution, method: str, model: "MortalityModel") -> Self:
        params = model._coordinates.to_reported(solution.params)
        return cls(params, method, int(solution.iterations), failure(solution, model))


def failure(solution: Solution, model: "MortalityModel") -> str | None:
    """Say why one problem has not converged, and what to do."""
    if solution.converged:
        return None
    params, step = model._coordinates.to_reported(np.array([solution.params, solution.step]))
    pace = np.nan_to_num(np.abs(step) / (1 + np.abs(params)))
    if (astray := np.abs(params) > _ASTRAY).any():
        pace = astray * 1.0
    fastest = [index for index in np.argsort(-pace) if pace[index] > 0.2 * pace.max()]
    moving = listing((model.exog_names[index] for index in fastest), 4) or "the parameters"
    cause = {
        Status.MAXITER: f"after {solution.iterations} iterations {moving} had not settled. "
        "Raise maxiter, or if the likelihood is nearly flat, choose a simpler model",
        Status.UNBOUNDED: f"the likelihood has no finite maximum: {moving} can move without "
        "end. Look for a group or an age with no deaths, or for rates above the law's plateau; "
        "or choose a simpler model",
        Status.STALLED: "no step raises the likelihood, though this is not a maximum. "
        "The data may not determine every parameter; choose a simpler model",
    }[Status(int(solution.status))]
    return f"The fit did not converge: {cause}."
