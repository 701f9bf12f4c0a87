"""The bootstrap (Efron 1979): refits of a model, by its own estimator, to resampled data."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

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
from mortglm.estimates.estimand import Estimand
from mortglm.estimates.estimates import Estimates
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.inference.prediction import NewLevelErrors
from mortglm.inference.resampling import Resampler, WithRandomMeans, choose_resampler, default_kind
from mortglm.samples.populations import At
from mortglm.tables.quantities import QuantityLike

# A chunk is the work that one worker does with one seed, so its size also decides the draws.
_MAX_CELLS_PER_CHUNK = 250_000
_MAX_DRAWS_IF_STACKED = 500
_MAX_DRAWS_IF_ONE_BY_ONE = 50

_REFIT_ERRORS = ValueError, np.linalg.LinAlgError  # from data that admit no start or no solution


# Takes the quantity, ``at`` and the other keywords of ``estimate``.
EstimandBuilder: TypeAlias = Callable[[QuantityLike, At, Mapping[str, Any]], Estimand]


class _Origin(NamedTuple):
    """The fit that was refitted, and how its results compute a quantity."""

    fit: Fit
    build_estimand: EstimandBuilder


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

    params: pd.DataFrame
    n_failed: int
    kind: str
    _origin: _Origin | None = None

    def __init__(
        self, params: pd.DataFrame, n_failed: int, kind: str, origin: _Origin | None = None
    ) -> None:
        self.params = params
        self.n_failed = n_failed
        self.kind = kind
        self._origin = origin

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter's draws."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the draws."""
        names = self.params.columns
        covariance = np.atleast_2d(np.cov(self.params, rowvar=False))
        return pd.DataFrame(covariance, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of level 1 - `alpha`, in columns 0 and 1."""
        msg.require_level(alpha)
        limits = np.quantile(self.params, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, index=self.params.columns)

    def estimate(self, quantity: QuantityLike, *, at: At = None, **keywords: Any) -> Estimates:
        """Return the fit's ``estimate``, with the refits' standard errors and percentile limits."""
        if self._origin is None:
            raise ValueError(
                "A pickled or copied bootstrap keeps its draws, but not the fit. Call estimate() "
                "before, and pickle its result."
            )
        fit, build_estimand = self._origin
        params = fit.coordinates.to_working(self.params.to_numpy())
        key = hashlib.sha256(params.tobytes()).hexdigest()
        estimand = build_estimand(quantity, at, keywords)
        sources = estimand.linearised().jacobians if fit.structure.random_terms else {}
        if any(isinstance(source, NewLevelErrors) for source in sources):
            raise ValueError(
                "The refits have no effects for a level that was not fitted. Use the fit's own "
                "estimate(), which counts the variance of the random term."
            )
        return estimand.bootstrapped(params, key, ParameterErrors(fit).totals)

    def __getstate__(self) -> dict[str, Any]:
        # The fit holds data and a formula, which stored draws should not need.
        return {**vars(self), "_origin": None}

    def __repr__(self) -> str:
        n_draws, n_params = self.params.shape
        counts = f"{n_draws} draws of {n_params} params, {self.n_failed} failed"
        return f"<Bootstrap, {self.kind}: {counts}>"


def bootstrap(
    fit: Fit,
    n: int,
    kind: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
    build_estimand: EstimandBuilder,
) -> Bootstrap:
    """Refit the model to `n` resampled data sets; see `MortalityResults.bootstrap`."""
    msg.require_count("n", n, of="refits", least=2)
    fit.require_refits("A bootstrap")
    kind = default_kind(fit) if isinstance(kind, Default) else str(kind)

    resampler = choose_resampler(fit, kind)
    if fit.structure.random_terms:
        resampler = WithRandomMeans.of(fit, resampler, kind)
    refitter = _Refitter(fit.spec, resampler, fit.working_params, fit.working_restriction)
    tasks = parallel.seeded_chunks(n, refitter.chunk_size, rng)
    chunks = parallel.run(
        refitter.draw_and_refit, tasks, n_jobs=n_jobs, progress=progress, label="Refitting"
    )
    draws = fit.coordinates.to_reported(np.vstack(list(chunks)))
    converged = np.isfinite(draws).all(axis=1)

    has_bounds = len(fit.likelihood.predictor.bounds()) > 0
    if not fit.estimator.maximises_loglike and not has_bounds and kind != "semiparametric":
        # Refitted to its own rates, an estimate in stages does not quite return to itself, so the
        # draws are recentred. A dispersion is not: data without noise cannot estimate it.
        shift = fit.params - fit.coordinates.to_reported(refitter.refit_to_mean())
        n_rate_params = len(fit.likelihood.predictor.names)
        draws[:, :n_rate_params] += shift[:n_rate_params]

    n_failed = n - int(converged.sum())
    if n_failed:
        _report_failed_refits(n_failed, n)

    # A parameter that the constraints determine gets its exact value, free of rounding error.
    is_determined = fit.active_set.determined
    draws[:, is_determined] = fit.params[is_determined]

    index = pd.Index(np.flatnonzero(converged), name="draw")
    params = pd.DataFrame(draws[converged], index=index, columns=fit.names)
    return Bootstrap(params, n_failed, kind, _Origin(fit, build_estimand))


@dataclass(frozen=True, eq=False)
class _Refitter:
    """Draws data sets and refits the model to them, on arrays and in working coordinates.

    Attributes
    ----------
    estimate : array
        The original estimate, from which the refits start.
    restriction : Constraints or None
        The constraints of ``fit_constrained``.
    """

    spec: Specification
    resampler: Resampler
    estimate: Array
    restriction: Constraints | None

    @property
    def chunk_size(self) -> int:
        """The number of draws in one chunk."""
        max_draws = _MAX_DRAWS_IF_STACKED if self.spec.stackable else _MAX_DRAWS_IF_ONE_BY_ONE
        return int(np.clip(_MAX_CELLS_PER_CHUNK // self.spec.nobs, 1, max_draws))

    def draw_and_refit(self, n_draws: int, seed: np.random.SeedSequence) -> Array:
        """Return one chunk's estimates, as draws by parameters. A failed refit is a row of NaN."""
        responses = self.resampler.draw(n_draws, np.random.default_rng(seed))
        if self._batch_bfgs is None:
            estimates = np.full((n_draws, len(self.estimate)), np.nan)
        else:
            estimates = self._batch_bfgs.maxima(self._likelihood, responses)

        # The full solver takes the other draws. Its last resort, None, is the model's own start.
        for start in (self.estimate, None):
            is_unsolved = np.isnan(estimates[:, 0])
            if is_unsolved.any():
                estimates[is_unsolved] = self._refit_all(responses[is_unsolved], start)
        return estimates

    def refit_to_mean(self) -> Array:
        """Return the estimate from data without noise: the expected value of the draws."""
        return self._refit(self.resampler.mean, [self.estimate])

    @cached_property
    def _batch_bfgs(self) -> BatchBFGS | None:
        """The fast solver for data sets that are close to the original one, if it applies."""
        estimator = self.spec.estimator
        if not estimator.maximises_loglike:
            return None
        likelihood = self._likelihood(self.resampler.mean)
        return BatchBFGS.of(likelihood, self.estimate, self.restriction, estimator.damping)

    def _refit_all(self, responses: Array, start: Array | None) -> Array:
        """Refit by the full solver: all data sets together if possible, or else one by one."""
        if self.spec.stackable:
            with suppress(*_REFIT_ERRORS):  # one bad data set must not fail the others
                stacked_starts = None if start is None else [np.tile(start, (len(responses), 1))]
                return self._refit(responses, stacked_starts)

        estimates = np.full((len(responses), len(self.estimate)), np.nan)
        for draw, response in enumerate(responses):
            with suppress(*_REFIT_ERRORS):
                estimates[draw] = self._refit(response, None if start is None else [start])
        return estimates

    def _refit(self, response: Array, starts: list[Array] | None) -> Array:
        """Return the estimate for one data set or a stack of them; NaN if it did not converge."""
        likelihood = self._likelihood(response, stacked=response.ndim == 2)
        solution = self.spec.estimator.solve(Problem(likelihood, starts, self.restriction))
        converged = np.asarray(solution.converged)
        return np.where(converged[..., None], solution.params, np.nan)

    def _likelihood(self, response: Array, *, stacked: bool = False) -> Likelihood:
        return self.resampler.likelihood(self.spec, response, stacked=stacked)


def _report_failed_refits(n_failed: int, n_draws: int) -> None:
    """Warn of the refits that failed, or raise an error if fewer than two are left."""
    cause = (
        f"{n_failed} of {n_draws} bootstrap refits did not converge, as happens when an age or a "
        "group draws no deaths, or the data barely determine a parameter."
    )
    remedy = "Pool sparse cells, or choose a simpler model."
    if n_draws - n_failed < 2:
        raise ValueError(f"{cause} {remedy}")
    msg.warn(
        f"{cause} They are left out, so the rest understate the uncertainty. {remedy}",
        ConvergenceWarning,
    )
