"""The maxima for many data sets that are all close to one whose maximum is known.

They share that one's inverse information, so a step is a gradient and a few matrix products, for
all data sets at once, and nothing is factored. Each corrects the shared matrix by the BFGS formula,
which halves the steps on sparse data and follows a curved ridge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood

# Of the first step's length, which is about one standard error in each parameter.
_PRECISION = 1e-7
_SHORT_STEP = 1e-4  # relative to 1 + |parameter|; on the way to infinity steps stay longer
_MOST_STEPS = 50
_WORTH_COPYING = 0.7  # the share still climbing at which the others are dropped from the arrays
_MOST_LOST = 0.25  # of the data sets; beyond it, the rest may each have several maxima


@dataclass(frozen=True, eq=False)
class BatchBFGS:
    """A known maximum, with the map from gradients, in rows, to Newton's steps there."""

    params: Array
    steps: Callable[[Array], Array]
    order: Any  # the predictor's `batch_order`

    @classmethod
    def of(
        cls, likelihood: Likelihood, params: Array, restriction: Constraints | None, damping: float
    ) -> Self | None:
        """Return None where the likelihood is no smooth hill around `params`.

        `damping` is the share by which the information's diagonal is raised.
        """
        order = likelihood.predictor.batch_order
        if order is None or likelihood.region.active(params).any():
            return None
        if restriction is None:
            held = likelihood.step_constraints(params)
        elif (straight := likelihood.straight_constraints(params, restriction)) is not None:
            held = straight
        else:
            return None
        with np.errstate(all="ignore"):
            information = likelihood.at(params).information()
            if damping:
                information = information.plus_diagonal(damping * information.diagonal())
            factor = information.factor(held)
        if not factor.definite:
            return None
        if isinstance(information, BandedInformation):
            return cls(params, lambda gradients: factor.solve(gradients.T).T, order)
        return cls(params, factor.inverse(len(params)).__rmatmul__, order)

    def maxima(self, likelihood_of: Callable[[Array], Likelihood], responses: Array) -> Array:
        """Return a row of parameters for each row of `responses`.

        It is NaN where the steps reach a bound, meet no concavity or do not contract. Such a data
        set needs the safeguards of the full solver.
        """
        likelihood = likelihood_of(np.asarray(responses, order=self.order))
        region, lost = likelihood.region, 0
        maxima = np.full((len(responses), len(self.params)), np.nan)
        with np.errstate(all="ignore"):
            climb = _Climb(self, likelihood.at(self.params[None]).gradient())
            for _ in range(_MOST_STEPS):
                usable = (climb.gain > 0) & (climb.gain <= climb.first_gain)
                lost += int((climb.going & ~usable).sum())
                if lost > _MOST_LOST * len(responses):
                    return np.full_like(maxima, np.nan)
                climb.going &= usable
                if len(region):
                    climb.going &= (region.slack(climb.params) > 0).all(-1)
                if (done := climb.going & climb.settled()).any():
                    maxima[climb.live[done]] = climb.params[done]
                    climb.going &= ~done
                if not (going := np.count_nonzero(climb.going)):
                    break
                if going <= _WORTH_COPYING * len(climb.live):
                    climb.keep(climb.going)
                    likelihood = likelihood_of(np.asarray(responses[climb.live], order=self.order))
                climb.params[~climb.going] = self.params  # they may have left the law's domain
                gradient = likelihood.at(climb.params).gradient()
                climb.advance(gradient, self.steps(gradient))
        found = ~np.isnan(maxima[:, 0])
        maxima[found] = likelihood.normalize(maxima[found])
        return maxima


class _Climb:
    """The data sets that are `going`, and some that have ended; one entry each in every array."""

    def __init__(self, around: BatchBFGS, gradient: Array) -> None:
        self.live, self.gradient = np.arange(len(gradient)), gradient
        self.going = np.ones(len(gradient), dtype=bool)
        self.step = around.steps(gradient)
        self.params = around.params + self.step
        self.first_gain = self.last_gain = self.gain = _dot(gradient, self.step)
        # Pairs of rows s and u, each of which adds s u' + u s' to the inverse information.
        self.corrections = np.empty((len(gradient), 0, gradient.shape[1]))

    def advance(self, gradient: Array, shared_step: Array) -> None:
        """Step on from the gradient at `params`. Without concavity the gain is NaN."""
        last, fall = self.step, self.gradient - gradient
        step = shared_step + _corrected(self.corrections, gradient)
        bend, expected = _dot(last, fall)[:, None], last - step
        bend[bend <= 0] = np.nan
        partner = ((1 + _dot(fall, expected)[:, None] / bend) / 2 * last - expected) / bend
        self.corrections = np.concatenate([self.corrections, last[:, None], partner[:, None]], 1)
        self.gradient, self.step = gradient, step + _corrected(self.corrections[:, -2:], gradient)
        self.params = self.params + self.step
        self.last_gain, self.gain = self.gain, _dot(gradient, self.step)

    def settled(self) -> Array:
        """Mark those whose error, about the last step times its contraction, is negligible."""
        error = self.gain * np.minimum(self.gain / self.last_gain, 1)
        if not (small := error <= _PRECISION**2 * self.first_gain).any():
            return small
        return small & (np.abs(self.step) <= _SHORT_STEP * (1 + np.abs(self.params))).all(-1)

    def keep(self, wanted: Array) -> None:
        for name, values in vars(self).items():
            setattr(self, name, values[wanted])


def _corrected(pairs: Array, gradient: Array) -> Array:
    """Return the sum of ``(s u' + u s') gradient`` over the pairs."""
    along = (pairs @ gradient[..., None]).reshape(len(pairs), -1, 2)
    return (along[..., ::-1].reshape(len(pairs), 1, -1) @ pairs)[:, 0]


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)
