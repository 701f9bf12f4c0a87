"""What an estimator is asked to solve, and what one that maximises no likelihood cannot do."""

from collections.abc import Sequence
from typing import NamedTuple

from mortglm._typing import Array
from mortglm.core.constraints import Constraints
from mortglm.core.likelihood import Likelihood
from mortglm.core.solver import MAXITER, Solution, solve

_REFUSALS = {
    "constraints": "cannot be constrained",
    "method": 'takes no method= but "newton"',
    "start_params": "takes no start_params",
    "cov_type": 'has no robust covariance; pass scale="X2"',
}


class Problem(NamedTuple):
    """One fit, in working coordinates: to a model's own data, or to resampled."""

    likelihood: Likelihood
    starts: Sequence[Array] | None = None
    restriction: Constraints | None = None
    maxiter: int = MAXITER

    def maximise(self, *, scoring: bool = False) -> Solution:
        likelihood, starts, restriction, maxiter = self
        return solve(likelihood, starts, restriction=restriction, maxiter=maxiter, scoring=scoring)


class Procedure(NamedTuple):
    """An estimator that maximises neither a likelihood nor minus a sum of squares.

    It has no likelihood ratio, profile or score test, is never solved in a stack, and takes its
    covariance from a `Sensitivity`.
    """

    name: str  # as the user asked for it
    manner: str  # completes "is found ..."
    refuses: tuple[str, ...] = ()  # keys of _REFUSALS

    @classmethod
    def in_stages(cls, name: str) -> "Procedure":
        return cls(name, "in stages", ("constraints", "method"))

    def check(self, **asked: bool) -> None:
        """Refuse what was asked of the fit, if this estimator cannot give it."""
        for option in self.refuses:
            if asked.get(option):
                raise ValueError(f"{self.name} is found {self.manner}, so it {_REFUSALS[option]}.")
