"""A likelihood ratio's distribution by simulation, for nulls under which it is no chi-square."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array, Seed
from mortglm.engine.solver import Problem
from mortglm.fitting.fit import Fit
from mortglm.fitting.statistics import Statistics
from mortglm.inference.resampling import scaled_counts

_CHUNK = 25


@dataclass(frozen=True, eq=False)
class NullDraws:
    """Deaths drawn from the smaller fit, with both models fitted to them again.

    Attributes
    ----------
    order : array
        The positions in `small` of the rows of `large`.
    scale : float
        The dispersion of the draws.
    estimated_by : {"X2", "dev", None}
        How each draw's dispersion is measured, if it is not known.
    """

    small: Fit
    large: Fit
    order: Array
    scale: float
    estimated_by: str | float | None

    def pvalue(
        self, gain: float, nsim: int, rng: Seed, n_jobs: int | None, progress: bool
    ) -> tuple[float, str]:
        """Return the chance of twice a scaled gain in log-likelihood this large, and its source."""
        msg.require_count("nsim", nsim, of="refits")
        self.large.sample.require_cells(
            "nsim=",
            "Lives cannot be drawn anew, as a death hides when observation would have ended.",
        )
        if not self.large.estimator.by_likelihood:
            raise ValueError('nsim= draws deaths, so it needs fits with estimator="mle".')
        chunks = parallel.seeded_chunks(nsim, _CHUNK, rng)
        done = parallel.run(self._chunk, chunks, n_jobs=n_jobs, progress=progress, label="Null")
        gains, converged = np.vstack(list(done)).T
        note = f"The p-value is from {nsim} data sets simulated under the null."
        # A fit that is still climbing a ridge has all but reached its likelihood's bound.
        if unsettled := np.count_nonzero(np.isfinite(gains) & (converged == 0)):
            note += f" In {unsettled} a refit did not converge, and counts as it stood."
        if failed := np.count_nonzero(~np.isfinite(gains)):
            note += f" {failed} could not be fitted, and are left out."
            msg.warn(note, ConvergenceWarning)
        return (1 + np.count_nonzero(gains >= gain)) / (1 + nsim - failed), note

    def _chunk(self, count: int, seed: np.random.SeedSequence) -> Array:
        scheme = scaled_counts(self.small, self.small.fitted, self.scale)
        outcomes = np.full((count, 2), np.nan)
        draws = scheme.draw(count, np.random.default_rng(seed))
        for outcome, draw in zip(outcomes, draws, strict=True):
            with suppress(ValueError), np.errstate(all="ignore"):
                outcome[:] = self._gain(draw)
        return outcomes

    def _gain(self, draw: Array) -> tuple[float, bool]:
        small, small_converged = _refit(self.small, draw)
        large, large_converged = _refit(self.large, draw[self.order])
        scale = large.scale(self.estimated_by or self.scale)
        return 2 * (large.llf - small.llf) / scale, small_converged and large_converged


def _refit(fit: Fit, deaths: Array) -> tuple[Statistics, bool]:
    likelihood = fit.spec.likelihood_of(deaths)
    found = fit.estimator.solve(Problem(likelihood, restriction=fit.imposed))
    point = likelihood.at(found.params)
    statistics = Statistics(likelihood.family, point.rates.log_rate, point.extra, fit.n_params)
    return statistics, bool(found.converged)
