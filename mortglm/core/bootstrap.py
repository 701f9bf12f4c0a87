"""The bootstrap: refitting a model, by its own estimator, to data drawn from its fit."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as say
from mortglm._typing import Array, Seed
from mortglm.core import parallel
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import inverse_information
from mortglm.core.estimate import Estimate
from mortglm.core.likelihood import Likelihood
from mortglm.core.problem import Problem
from mortglm.core.resampling import Scheme, scheme_for

if TYPE_CHECKING:
    from mortglm.core.model import MortalityModel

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
        "parametric", "semiparametric" or "residual".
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
        say.require_level(alpha)
        limits = np.quantile(self.params, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, self.params.columns)

    def __repr__(self) -> str:
        draws, size = self.params.shape
        return f"<Bootstrap, {self.kind}: {draws} draws of {size} params, {self.n_failed} failed>"


class Resampling(Estimate):
    """The bootstrap."""

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = "parametric",
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit the model, with its estimator and constraints, to `n` resampled data sets.

        Parameters
        ----------
        n : int
            The number of refits.
        kind : {"parametric", "semiparametric", "residual"}
            "parametric" draws deaths around the fitted ones, and "semiparametric" around the
            observed ones, with ``scale / weights`` times the family's variance. "residual" adds
            resampled Pearson residuals to the fit; under a robust ``cov_type`` each row keeps its
            own residual, and each cluster gets a random sign.
        rng : int or Generator, optional
            One seed gives the same draws for any `n_jobs` and any joblib backend.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar if the work takes more than a moment.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``cov_params()``, ``conf_int()`` and ``n_failed``. Refits
            that fail are left out, with a ``ConvergenceWarning`` that counts them.

        Notes
        -----
        Least squares that estimates its error variance, or is given `sigma`, is a normal model
        of the transformed rate, and the parametric bootstrap draws from that.
        """
        if not isinstance(n, Integral) or n < 2:
            raise ValueError(f"n must be a whole number of refits, at least 2, not {n!r}.")
        self._require_converged("A bootstrap")
        refits = _Refits(self.model, scheme_for(self, kind), self._working, self._imposed)
        chunks = parallel.seeded_chunks(n, refits.chunk_size, rng)
        done = parallel.run(refits, chunks, n_jobs=n_jobs, progress=progress, label="Refitting")
        draws = self.model._coordinates.to_reported(np.vstack(list(done)))
        fitted = np.isfinite(draws).all(axis=1)
        unbounded = not len(self.model._likelihood.predictor.bounds())
        if self.model._procedure() and unbounded and kind != "semiparametric":
            # Refitted to its own rates, an estimate in stages does not quite return to itself.
            shift = self.params - self.model._coordinates.to_reported(refits.noiseless())
            own = len(self.model._likelihood.predictor.names)  # a dispersion needs the noise
            draws[:, :own] += shift[:own]
        if failed := n - int(fitted.sum()):
            _report(failed, n)
        draws[:, self._determined] = self.params[self._determined]  # free of rounding
        index = pd.Index(np.flatnonzero(fitted), name="draw")
        return Bootstrap(pd.DataFrame(draws[fitted], index, self.model.exog_names), failed, kind)


@dataclass(frozen=True, eq=False)
class _Refits:
    """Draws and refits one chunk, on plain arrays. A failed refit gives a row of NaN."""

    model: "MortalityModel"
    scheme: Scheme
    start: Array
    restriction: Constraints | None

    @property
    def chunk_size(self) -> int:
        most = _MOST_STACKED if self.model._stackable else _MOST_IN_TURN
        return int(np.clip(_CELLS_PER_CHUNK // self.model.nobs, 1, most))

    def __call__(self, count: int, seed: np.random.SeedSequence) -> Array:
        responses = self.scheme.draw(count, np.random.default_rng(seed))
        draws = self._refit_all(responses, self.start)
        if (failed := np.isnan(draws[:, 0])).any():
            draws[failed] = self._refit_all(responses[failed], None)  # from the model's own start
        return draws

    def noiseless(self) -> Array:
        """Refit to the mean of the draws."""
        return self._refit(self.scheme.mean, [self.start])

    def _refit_all(self, responses: Array, start: Array | None) -> Array:
        if self.model._stackable:
            with contextlib.suppress(*_NO_FIT):  # one bad data set must not fail the others
                tiled = None if start is None else [np.tile(start, (len(responses), 1))]
                return self._refit(responses, tiled)
        draws = np.full((len(responses), len(self.start)), np.nan)
        for draw, response in zip(draws, responses, strict=True):
            with contextlib.suppress(*_NO_FIT):
                draw[:] = self._refit(response, None if start is None else [start])
        return draws

    def _refit(self, response: Array, starts: list[Array] | None) -> Array:
        likelihood = self._likelihood(response)
        if starts is not None and self._inverse is not None:
            starts = [self._one_step(likelihood)]
        found = self.model._estimate(Problem(likelihood, starts, self.restriction))
        return np.where(np.asarray(found.converged)[..., None], found.params, np.nan)

    @cached_property
    def _inverse(self) -> Array | None:
        """The inverse information at the fit, where it can give every refit its first step."""
        likelihood = self.model._likelihood
        special = self.restriction or len(likelihood.bounds) or self.model._procedure()
        if self.model._stackable or special:
            return None
        held = likelihood.step_constraints(self.start)
        return inverse_information(likelihood.at(self.start), held, expected=True)

    def _one_step(self, likelihood: Likelihood) -> Array:
        step = self._inverse @ likelihood.at(self.start).gradient()
        # No line search guards this step, so a long one is left to the solver.
        return self.start + step if (np.abs(step) < 1 + np.abs(self.start)).all() else self.start

    def _likelihood(self, response: Array) -> Likelihood:
        model, predictor = self.model, self.model._likelihood.predictor
        family: Any = model._deaths if self.scheme.gives_deaths else model._likelihood.family
        if response.ndim == 2:
            rows = np.broadcast_to(np.arange(model.nobs), response.shape)
            predictor, family = predictor.select(rows), family.select(rows)
        family = replace(family, response=response)
        if self.scheme.gives_deaths:
            family = model._estimator.criterion(family)
        return Likelihood(predictor, family)


def _report(failed: int, total: int) -> None:
    cause = (
        f"{failed} of {total} bootstrap refits did not converge, as happens when an age or a "
        "group draws no deaths, or the data barely determine a parameter."
    )
    remedy = "Pool sparse cells, or choose a simpler model."
    if total - failed < 2:
        raise ValueError(f"{cause} {remedy}")
    say.warn(
        f"{cause} They are left out, so the rest understate the uncertainty. {remedy}",
        ConvergenceWarning,
    )
