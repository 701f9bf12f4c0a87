"""The law of a likelihood ratio by simulation, for nulls under which no chi-square law holds."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as say
from mortglm._typing import Array, Seed
from mortglm.core import parallel
from mortglm.core.likelihood import Likelihood
from mortglm.core.problem import Problem
from mortglm.core.resampling import Counts
from mortglm.inference.fits import Fit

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
        say.require_count("nsim", nsim)
        if not self.large.model._estimator.by_likelihood:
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
            say.warn(note, ConvergenceWarning)
        return (1 + np.count_nonzero(gains >= gain)) / (1 + nsim - failed), note

    def _chunk(self, count: int, seed: np.random.SeedSequence) -> Array:
        null, deaths = self.small.results, self.small.model._deaths
        lump = self.scale if self.small.is_negbin else self.scale / deaths.weights
        scheme = Counts(deaths, null.fittedvalues, null._point.extra, lump)
        outcomes = np.full((count, 2), np.nan)
        draws = scheme.draw(count, np.random.default_rng(seed))
        for outcome, draw in zip(outcomes, draws, strict=True):
            with suppress(ValueError), np.errstate(all="ignore"):
                outcome[:] = self._gain(draw)
        return outcomes

    def _gain(self, draw: Array) -> tuple[float, bool]:
        llfs, converged = [], True
        for fit, response in ((self.small, draw), (self.large, draw[self.order])):
            family = replace(fit.model._deaths, response=response)
            likelihood = Likelihood(fit.likelihood.predictor, family)
            found = fit.model._estimate(Problem(likelihood, restriction=fit.results._imposed))
            point = likelihood.at(found.params)
            at = point.rates.log_rate, point.extra
            llfs.append(family.loglikeobs(*at).sum())
            converged &= bool(found.converged)
        scale = self.scale
        if self.estimated_by:
            residuals = family.resid_pearson if self.estimated_by == "X2" else family.resid_deviance
            scale = np.square(residuals(*at)).sum() / self.large.results.df_resid
        return 2 * (llfs[1] - llfs[0]) / scale, converged
