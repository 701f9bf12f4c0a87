"""Batched BFGS refits for the bootstrap.

Resampled data sets all have their maxima near that of the original fit. They start there, and
share its inverse information H. So a step takes one gradient and a few matrix products, for all
data sets at once, and nothing is factored. Each data set corrects H by the BFGS formula (Nocedal
and Wright, 2006, chapter 6), which halves the number of steps on sparse data, and follows a curved
ridge of the likelihood. There is no line search: a data set that needs one is left to the solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood

# The error that may remain, as a share of the first step, which is about one standard error in
# each parameter.
_RELATIVE_ERROR = 1e-7
# The last step must also be this short, relative to 1 + |parameter|. Where a parameter diverges,
# the steps stay longer.
_CONVERGED_SIZE = 1e-4
_MAX_STEPS = 50
# Finished data sets are dropped from the arrays, which takes a copy, once no more than this share
# is still running.
_COMPACTION_SHARE = 0.7
# If more than this share of the data sets fail, the others may have several maxima, and all are
# left to the solver.
_MAX_FAILED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class BatchBFGS:
    """A known maximum, from which similar data sets are refitted.

    Attributes
    ----------
    params : array, (n_params,)
        The known maximum.
    newton_steps : callable
        Multiplies gradients, (n_sets, n_params), by the inverse information H at that maximum.
    batch_order : {"C", "F"}
        The order in memory of the predictor's log rates.
    """

    params: Array
    newton_steps: Callable[[Array], Array]
    batch_order: Literal["C", "F"]

    @classmethod
    def of(
        cls, likelihood: Likelihood, params: Array, restriction: Constraints | None, damping: float
    ) -> Self | None:
        """Prepare refits from the maximum `params`, or return None if the method does not apply.

        It needs a predictor that takes batches, no active bound, a linear form of any restricted
        constraints, and a positive definite information. `damping` is the share by which the
        diagonal of the information is raised.
        """
        order = likelihood.predictor.batch_order
        if order is None or likelihood.region.active(params).any():
            return None
        constraints: Array | None
        if restriction is None:
            constraints = likelihood.step_constraints(params)
        else:
            constraints = likelihood.linear_constraint_matrix(params, restriction)
        if constraints is None:
            return None

        with np.errstate(all="ignore"):
            information = likelihood.at(params).information()
            if damping:
                information = information.plus_diagonal(damping * information.diagonal())
            factor = information.factor(constraints)
        if not factor.definite:
            return None
        return cls(params, factor.left_multiply, order)

    def maxima(self, likelihood_of: Callable[[Array], Likelihood], responses: Array) -> Array:
        """Return the estimates, (n_sets, n_params), for the `responses`, (n_sets, n_rows).

        A row is NaN if its steps cross a bound, meet a region that is not concave, or do not
        shrink. Such a data set needs the safeguards of the full solver.
        """
        likelihood = likelihood_of(np.asarray(responses, order=self.batch_order))
        region = likelihood.region
        maxima = np.full((len(responses), len(self.params)), np.nan)
        n_failed = 0
        with np.errstate(all="ignore"):
            gradient = likelihood.at(self.params[None]).gradient()
            state = _BFGSState(self.params, gradient, self.newton_steps(gradient))
            for _ in range(_MAX_STEPS):
                is_contracting = (state.decrement > 0) & (state.decrement <= state.first_decrement)
                n_failed += int((state.is_running & ~is_contracting).sum())
                if n_failed > _MAX_FAILED_SHARE * len(responses):
                    return np.full_like(maxima, np.nan)
                state.is_running &= is_contracting
                if len(region):
                    state.is_running &= (region.slack(state.params) > 0).all(-1)

                converged = state.is_running & state.has_converged()
                if converged.any():
                    maxima[state.set_index[converged]] = state.params[converged]
                    state.is_running &= ~converged

                n_running = np.count_nonzero(state.is_running)
                if n_running == 0:
                    break
                if n_running <= _COMPACTION_SHARE * len(state.set_index):
                    state.keep(state.is_running)
                    remaining = np.asarray(responses[state.set_index], order=self.batch_order)
                    likelihood = likelihood_of(remaining)

                # The data sets that have ended may have left the domain of the law.
                state.params[~state.is_running] = self.params
                gradient = likelihood.at(state.params).gradient()
                state.advance(gradient, self.newton_steps(gradient))

        is_solved = ~np.isnan(maxima[:, 0])
        maxima[is_solved] = likelihood.normalize(maxima[is_solved])
        return maxima


class _BFGSState:
    """The state of the data sets, some of which may have ended. Every attribute has a row for each.

    `step` was computed from `gradient`, and has led to `params`. The `decrement` is their inner
    product, the squared length of the step in the metric of the information.
    """

    def __init__(self, start: Array, gradient: Array, step: Array) -> None:
        n_sets, n_params = gradient.shape
        self.set_index = np.arange(n_sets)  # in the original batch
        self.is_running = np.ones(n_sets, dtype=bool)
        self.gradient = gradient
        self.step = step
        self.params = start + step
        self.decrement = _row_dot(gradient, step)
        self.previous_decrement = self.decrement
        self.first_decrement = self.decrement
        # Pairs of rows s and u, each of which adds su' + us' to the inverse information.
        self.corrections = np.empty((n_sets, 0, n_params))

    def advance(self, gradient: Array, shared_step: Array) -> None:
        """Update the inverse information H, and take the next step.

        `gradient` is that at `params`, and `shared_step` its product with the uncorrected H. For
        the last step s and the fall y in the gradient, BFGS adds su' + us' to H, where

            u = ((1 + y'Hy / s'y) s / 2 - Hy) / s'y.

        If s'y is not positive, the criterion is not concave, and the step is NaN.
        """
        s = self.step
        y = self.gradient - gradient
        step = shared_step + _apply_corrections(self.corrections, gradient)
        h_y = s - step  # as s is H times the old gradient, and `step` is H times the new one
        s_y = _row_dot(s, y)[:, None]
        s_y[s_y <= 0] = np.nan
        u = ((1 + _row_dot(y, h_y)[:, None] / s_y) / 2 * s - h_y) / s_y
        self.corrections = np.concatenate([self.corrections, s[:, None], u[:, None]], axis=1)

        self.gradient = gradient
        self.step = step + _apply_corrections(self.corrections[:, -2:], gradient)
        self.params = self.params + self.step
        self.previous_decrement = self.decrement
        self.decrement = _row_dot(gradient, self.step)

    def has_converged(self) -> Array:
        """Mark the data sets whose error, about the last step times its contraction, is small."""
        squared_error = self.decrement * np.minimum(self.decrement / self.previous_decrement, 1)
        is_precise = squared_error <= _RELATIVE_ERROR**2 * self.first_decrement
        if not is_precise.any():
            return is_precise
        is_short = (np.abs(self.step) <= _CONVERGED_SIZE * (1 + np.abs(self.params))).all(-1)
        return is_precise & is_short

    def keep(self, mask: Array) -> None:
        """Drop all but the marked data sets."""
        for name, values in vars(self).items():
            setattr(self, name, values[mask])


def _apply_corrections(corrections: Array, gradient: Array) -> Array:
    """Return the sum of ``(su' + us') @ gradient`` over the pairs of rows s, u of `corrections`."""
    n_sets = len(corrections)
    products = (corrections @ gradient[..., None]).reshape(n_sets, -1, 2)  # s'g and u'g
    coefficients = products[..., ::-1].reshape(n_sets, 1, -1)  # u'g for s, and s'g for u
    return (coefficients @ corrections)[:, 0]


def _row_dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)
