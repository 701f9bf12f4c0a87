"""The parametric bootstrap test: a likelihood ratio's null distribution, by simulation.

It serves where the statistic is no chi-square (Davison and Hinkley 1997, chapter 4).
"""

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

_DRAWS_PER_CHUNK = 25


@dataclass(frozen=True, eq=False)
class SimulatedNull:
    """Draws deaths from the smaller fit, and refits both models to them.

    Attributes
    ----------
    row_order : array
        The positions in `small` of the rows of `large`.
    scale : float
        The dispersion of the draws.
    scale_estimator : {"X2", "dev", None}
        How each draw's dispersion is estimated; None if it is known.
    """

    small: Fit
    large: Fit
    row_order: Array
    scale: float
    scale_estimator: str | float | None

    def pvalue(
        self, observed: float, nsim: int, rng: Seed, *, n_jobs: int | None, progress: bool
    ) -> tuple[float, str]:
        """Return the p-value of the `observed` statistic, and a note on how it was found.

        The statistic is T = 2 (llf of `large` - llf of `small`) / scale, and the p-value is
        (1 + the number of draws with T >= observed) / (1 + the number of draws).
        """
        msg.require_count("nsim", nsim, of="refits")
        self.large.sample.require_cells(
            "nsim=",
            "Lives cannot be drawn anew, as a death hides when observation would have ended.",
        )
        if not self.large.estimator.by_likelihood:
            raise ValueError('nsim= draws deaths, so it needs fits with estimator="mle".')

        tasks = parallel.seeded_chunks(nsim, _DRAWS_PER_CHUNK, rng)
        chunks = parallel.run(self._simulate, tasks, n_jobs=n_jobs, progress=progress, label="Null")
        statistics, converged = np.vstack(list(chunks)).T

        note = f"The p-value is from {nsim} data sets simulated under the null."
        # A refit that is still moving along a ridge is very near its likelihood's supremum.
        n_unconverged = np.count_nonzero(np.isfinite(statistics) & (converged == 0))
        if n_unconverged:
            note += f" In {n_unconverged} a refit did not converge, and counts as it stood."
        n_failed = np.count_nonzero(~np.isfinite(statistics))
        if n_failed:
            note += f" {n_failed} could not be fitted, and are left out."
            msg.warn(note, ConvergenceWarning)

        n_as_large = np.count_nonzero(statistics >= observed)
        return (1 + n_as_large) / (1 + nsim - n_failed), note

    def _simulate(self, n_draws: int, seed: np.random.SeedSequence) -> Array:
        """Return a row for each draw: its statistic, and 1 if it converged; NaN if it failed."""
        resampler = scaled_counts(self.small, self.small.fitted, self.scale)
        draws = resampler.draw(n_draws, np.random.default_rng(seed))
        outcomes = np.full((n_draws, 2), np.nan)
        for draw, deaths in enumerate(draws):
            with suppress(ValueError), np.errstate(all="ignore"):
                outcomes[draw] = self._statistic(deaths)
        return outcomes

    def _statistic(self, deaths: Array) -> tuple[float, bool]:
        """Return the statistic of one data set, and whether both refits converged."""
        small, small_converged = _refit(self.small, deaths)
        large, large_converged = _refit(self.large, deaths[self.row_order])
        scale = large.scale(self.scale_estimator or self.scale)
        return 2 * (large.llf - small.llf) / scale, small_converged and large_converged


def _refit(fit: Fit, deaths: Array) -> tuple[Statistics, bool]:
    """Return the statistics of the model refitted to `deaths`, and whether it converged."""
    likelihood = fit.spec.likelihood_with_response(deaths)
    solution = fit.estimator.solve(Problem(likelihood, restriction=fit.working_restriction))
    point = likelihood.at(solution.params)
    statistics = Statistics(likelihood.family, point.rates.log_rate, point.extra, fit.n_params)
    return statistics, bool(solution.converged)
