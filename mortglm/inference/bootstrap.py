"""The bootstrap: refitting a model, by its own estimator, to data drawn from its fit."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._keywords import Default
from mortglm._typing import Array, Seed
from mortglm.engine.batch_bfgs import BatchBFGS
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import Problem
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.inference.resampling import Scheme, scheme_for

_CELLS_PER_CHUNK = 250_000
_MOST_STACKED, _MOST_IN_TURN = 500, 50
_NO_FIT = ValueError, np.linalg.LinAlgError  # from data that admit no start or no solution


class Bootstrap:
    """The estimates from a bootstrap's refits.

    Attributes
    ----------
    params : DataFrame
        Draws by parameters. A refit that failed has no row.
    n_failed : int
        The refits that did not converge.
    kind : str
        "parametric", "semiparametric", "residual" or "lives".
    """

    def __init__(self, params: pd.DataFrame, n_failed: int, kind: str) -> None:
        self.params, self.n_failed, self.kind = params, n_failed, kind

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter's draws."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the draws."""
        names = self.params.columns
        return pd.DataFrame(np.atleast_2d(np.cov(self.params, rowvar=False)), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of level 1 - `alpha`, in columns 0 and 1."""
        msg.require_level(alpha)
        limits = np.quantile(self.params, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, self.params.columns)

    def __repr__(self) -> str:
        draws, size = self.params.shape
        return f"<Bootstrap, {self.kind}: {draws} draws of {size} params, {self.n_failed} failed>"


def bootstrap(
    fit: Fit, n: int, kind: str, rng: Seed, n_jobs: int | None, progress: bool
) -> Bootstrap:
    msg.require_count("n", n, of="refits", least=2)
    fit.require_refits("A bootstrap")
    kind = fit.sample.bootstrap_kinds[0] if isinstance(kind, Default) else str(kind)
    refits = _Refits(fit.spec, scheme_for(fit, kind), fit.working, fit.imposed)
    chunks = parallel.seeded_chunks(n, refits.chunk_size, rng)
    done = parallel.run(refits, chunks, n_jobs=n_jobs, progress=progress, label="Refitting")
    draws = fit.coordinates.to_reported(np.vstack(list(done)))
    fitted = np.isfinite(draws).all(axis=1)
    unbounded = not len(fit.likelihood.predictor.bounds())
    if not fit.estimator.maximises_loglike and unbounded and kind != "semiparametric":
        # Refitted to its own rates, an estimate in stages does not quite return to itself.
        shift = fit.params - fit.coordinates.to_reported(refits.noiseless())
        own = len(fit.likelihood.predictor.names)  # a dispersion needs the noise
        draws[:, :own] += shift[:own]
    if failed := n - int(fitted.sum()):
        _report(failed, n)
    draws[:, fit.active_set.determined] = fit.params[fit.active_set.determined]  # free of rounding
    index = pd.Index(np.flatnonzero(fitted), name="draw")
    return Bootstrap(pd.DataFrame(draws[fitted], index, fit.names), failed, kind)


@dataclass(frozen=True, eq=False)
class _Refits:
    """Draws and refits one chunk, on plain arrays. A failed refit gives a row of NaN."""

    spec: Specification
    scheme: Scheme
    start: Array
    restriction: Constraints | None

    @property
    def chunk_size(self) -> int:
        most = _MOST_STACKED if self.spec.stackable else _MOST_IN_TURN
        return int(np.clip(_CELLS_PER_CHUNK // self.spec.nobs, 1, most))

    def __call__(self, count: int, seed: np.random.SeedSequence) -> Array:
        responses = self.scheme.draw(count, np.random.default_rng(seed))
        draws = np.full((count, len(self.start)), np.nan)
        if self._neighbourhood is not None:
            draws = self._neighbourhood.maxima(self._likelihood_of, responses)
        for start in (self.start, None):  # the last resort is the model's own start
            if (failed := np.isnan(draws[:, 0])).any():
                draws[failed] = self._refit_all(responses[failed], start)
        return draws

    def noiseless(self) -> Array:
        """Refit to the mean of the draws."""
        return self._refit(self.scheme.mean, [self.start])

    @cached_property
    def _neighbourhood(self) -> BatchBFGS | None:
        estimator = self.spec.estimator
        if not estimator.maximises_loglike:
            return None
        likelihood = self._likelihood_of(self.scheme.mean)
        return BatchBFGS.of(likelihood, self.start, self.restriction, estimator.damping)

    def _refit_all(self, responses: Array, start: Array | None) -> Array:
        if self.spec.stackable:
            with contextlib.suppress(*_NO_FIT):  # one bad data set must not fail the others
                tiled = None if start is None else [np.tile(start, (len(responses), 1))]
                return self._refit(responses, tiled)
        draws = np.full((len(responses), len(self.start)), np.nan)
        for draw, response in zip(draws, responses, strict=True):
            with contextlib.suppress(*_NO_FIT):
                draw[:] = self._refit(response, None if start is None else [start])
        return draws

    def _refit(self, response: Array, starts: list[Array] | None) -> Array:
        likelihood = self._likelihood_of(response, stacked=response.ndim == 2)
        found = self.spec.estimator.solve(Problem(likelihood, starts, self.restriction))
        return np.where(np.asarray(found.converged)[..., None], found.params, np.nan)

    def _likelihood_of(self, response: Array, *, stacked: bool = False) -> Likelihood:
        return self.scheme.likelihood(self.spec, response, stacked=stacked)


def _report(failed: int, total: int) -> None:
    cause = (
        f"{failed} of {total} bootstrap refits did not converge, as happens when an age or a "
        "group draws no deaths, or the data barely determine a parameter."
    )
    remedy = "Pool sparse cells, or choose a simpler model."
    if total - failed < 2:
        raise ValueError(f"{cause} {remedy}")
    msg.warn(
        f"{cause} They are left out, so the rest understate the uncertainty. {remedy}",
        ConvergenceWarning,
    )
