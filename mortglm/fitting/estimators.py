"""Maximum likelihood and least squares, in the base class of every estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family
from mortglm.engine.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.optimizers import METHODS
from mortglm.engine.solver import Problem, Solution, solve
from mortglm.engine.transforms import Transform
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample

NOT_CONVERGED = "not converged"  # the `kind` of that warning
_LEAST_SQUARES_NAMES = {"wls": "weighted least squares", "gls": "generalised least squares"}
# The options of a fit that an estimator may not support, each with the end of its error message.
_UNSUPPORTED = {
    "constraints": "cannot be constrained",
    "method": 'takes no method= but "newton"',
    "start_params": "takes no start_params",
    "cov_type": 'has no robust covariance; pass scale="X2"',
}


@dataclass(eq=False)
class Estimator:
    """Maximum likelihood ("mle", "irls") or least squares ("ols", "wls", "gls").

    Any other estimator is a subclass. If it does not maximise the model's `loglike`, it sets
    `maximises_loglike` to False and gives its covariance through `sensitivity`. It then has no
    likelihood-ratio, profile or score test, and is never solved in a stack of data sets.

    An argument ``fit`` is a `Fit` by this estimator, and ``structure`` is a `Structure`. They are
    annotated `Any` because `Fit` imports this module, and subclasses take narrower types.

    Attributes
    ----------
    name : str
        The user's ``estimator=``.
    transform : Transform
        The scale on which least squares fits the rates, such as their log.
    has_exposure : bool
        Whether the data have an exposure.
    sigma : array or None
        The covariance of the errors, for "gls".
    """

    name: str
    transform: Transform
    has_exposure: bool
    sigma: Any = None

    maximises_loglike: ClassVar[bool] = True
    description: ClassVar[str] = ""  # completes "it is found ...", unless it `maximises_loglike`
    unsupported_options: ClassVar[
        tuple[str, ...]
    ] = ()  # the keys of `_UNSUPPORTED` that apply to it
    iterates: ClassVar[bool] = True  # False for an estimate in closed form
    needs_deaths: ClassVar[bool] = True  # whether data without any deaths are an error
    damping: ClassVar[float] = 0.0  # of the steps of refits, as in `BatchBFGS`

    @property
    def by_likelihood(self) -> bool:
        """Whether `loglike` is that of the deaths, and not the Gaussian one of least squares."""
        return self.name in ("mle", "irls")

    @property
    def label(self) -> str:
        """The estimator as the user asked for it, for messages."""
        return f'estimator="{self.name}"'

    @property
    def least_squares_name(self) -> str:
        """What a summary calls this estimator, if it is not `by_likelihood`."""
        return _LEAST_SQUARES_NAMES.get(self.name, "least squares")

    # Setting up. A model calls these three in this order.

    def check(self, sample: Sample) -> None:
        """Raise an error for options that do not go together."""
        name = self.name
        family = sample.family_name
        has_dispersion = bool(sample.family.extra_names)
        if not self.has_exposure and (self.by_likelihood or has_dispersion):
            option = f"estimator={name!r}" if self.by_likelihood else f"family={family!r}"
            raise ValueError(f'{option} needs deaths and exposure="<column>".')
        if has_dispersion and not self.by_likelihood:
            raise ValueError(f"family={family!r} is fitted by likelihood, not estimator={name!r}.")
        if name == "wls" and not self.has_exposure and "weights" not in sample.roles:
            raise ValueError('estimator="wls" needs exposure=, to derive weights, or weights=.')
        if (name == "gls") != (self.sigma is not None):
            raise ValueError('estimator="gls" and sigma=, the errors\' covariance, go together.')
        if self.sigma is not None and "weights" in sample.roles:
            raise ValueError("Pass sigma= or weights=, not both.")

    def select_usable_rows(self, sample: Sample) -> Sample:
        """Return the sample without the rows that this estimator cannot use."""
        if self.by_likelihood:
            return sample
        transform = self.transform
        reason = (
            f"least squares on the {transform.label} cannot use a row with "
            f"{transform.undefined_for}"
        )
        if self._has_delta_weights and transform.takes_zero:
            reason += ", or a variance of zero"
        return sample.leave_out(
            self._uncorrelated_least_squares(sample.deaths).weights == 0,
            reason,
            remedy="Maximum likelihood, with deaths and exposure=, uses every row.",
        )

    def prepare(self, sample: Sample, structure: Any) -> None:
        """Compute and store what every fit of this model will need."""
        if self.sigma is not None:
            self.sigma = _sigma_of_sample(self.sigma, sample)

    # Estimating.

    def criterion(self, deaths: DeathFamily) -> Family:
        """Return the function of the rates that is to be maximised for these deaths."""
        if self.by_likelihood:
            return deaths
        least_squares = self._uncorrelated_least_squares(deaths)
        if self.sigma is None:
            return least_squares
        return GeneralizedLeastSquares.with_covariance(least_squares, self.sigma)

    def solve(self, problem: Problem) -> Solution:
        """Find the estimate, for the model's own data or for resampled data."""
        if problem.restriction is not None and problem.starts is None:
            # The unrestricted estimate is the first start for the restricted one.
            likelihood = problem.likelihood
            with np.errstate(all="ignore"):
                starts = likelihood.predictor.starts(likelihood.family)
            unrestricted = solve(likelihood, starts)
            problem = problem._replace(starts=[unrestricted.params, *starts])
        return problem.maximise(scoring=self.name == "irls")

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        """Linearise an estimator that does not maximise `loglike`.

        `constraints` is the matrix of the active ones: ``constraints @ params`` cannot change.
        """
        raise NotImplementedError

    def estimate_scale(self, fit: Any, statistic: str) -> float:
        """Estimate the scale by the `statistic` "X2" or "dev"."""
        return float(fit.statistics.scale(statistic))

    # Reporting.

    def describe(self) -> list[str]:
        """Return the lines that follow the equation in a summary."""
        return []

    def notes(self, fit: Any) -> list[str]:
        """Return the notes under a summary that say what the standard errors do not allow for."""
        offer_negbin = self.by_likelihood and not fit.sample.family.counts_lives
        return overdispersion_note(fit.overdispersion, offer_negbin=offer_negbin)

    def warnings(self, fit: Any) -> list[msg.WarningRecord]:
        """Return the warnings about the estimate, such as that it has not converged."""
        if fit.converged:
            return []
        return [msg.WarningRecord(fit.estimate.failure, ConvergenceWarning, NOT_CONVERGED)]

    # Errors for what an estimator cannot do.

    def check_fit_options(self, method: str, **is_used: bool) -> None:
        """Raise an error for an unknown optimiser, or for one of the `unsupported_options`.

        The keywords are keys of `_UNSUPPORTED`, and say whether the user has passed that option.
        """
        msg.require_choice("method", method, METHODS)
        is_used["method"] = method != "newton"
        for option in self.unsupported_options:
            if is_used.get(option, False):
                raise ValueError(
                    f"{self.label} is found {self.description}, so it {_UNSUPPORTED[option]}."
                )

    def require_maximum(self, what: str) -> None:
        """Raise an error that `what` needs a maximum of `loglike`, unless the estimate is one."""
        if not self.maximises_loglike:
            raise ValueError(
                f"{what} needs an estimator that finds the maximum of a likelihood or the least "
                f"sum of squares, and {self.label} does neither: it is found {self.description}. "
                "Use wald_test, bootstrap() or mg.compare."
            )

    def require_refits(self, what: str) -> None:
        """Raise an error if `what`, which fits again, would say nothing about this estimator."""

    def without_data(self) -> Self:
        """Return a copy with the dataclass's fields only, and nothing else that `prepare` set."""
        return replace(self)

    @property
    def _has_delta_weights(self) -> bool:
        """Whether the weights of least squares are inverse variances, by the delta method."""
        return self.name == "wls" and self.has_exposure

    def _uncorrelated_least_squares(self, deaths: DeathFamily) -> LeastSquares:
        """Return the least-squares criterion of these deaths, with uncorrelated errors."""
        return LeastSquares.of(deaths, self.transform, delta_weights=self._has_delta_weights)


class StagewiseEstimator(Estimator):
    """An estimator in stages, each of which holds the estimates of the earlier ones fixed."""

    unsupported_options: ClassVar[tuple[str, ...]] = ("constraints", "method")
    maximises_loglike: ClassVar[bool] = False
    description: ClassVar[str] = "in stages"


# A model's estimators by name. The first is the default when there is an exposure.
EstimatorChoices: TypeAlias = dict[str, Callable[..., Estimator]]


def standard_estimators(*names: str) -> EstimatorChoices:
    """Return the choices for these names of the base `Estimator`, such as "mle" and "ols"."""
    return dict.fromkeys(names, Estimator)


def choose_estimator(
    choices: EstimatorChoices,
    name: str | None,
    sample: Sample,
    transform: Transform,
    sigma: ArrayLike | None = None,
) -> Estimator:
    """Return the estimator that the user's ``estimator=`` names, or the default one."""
    if name is None:
        if sigma is not None:
            name = "gls"
        elif sample.has_exposure:
            name = next(iter(choices))
        else:
            name = "ols"
    msg.require_choice("estimator", name, choices)
    estimator = choices[name](name, transform, sample.has_exposure, sigma)
    estimator.check(sample)
    return estimator


def overdispersion_note(ratio: float | None, *, offer_negbin: bool) -> list[str]:
    """Return the summary's note on a `Fit.overdispersion`, if there is any."""
    if ratio is None:
        return []
    remedy = 'Pass scale="X2" to fit()'
    if offer_negbin:
        remedy += ', or family="negbin" to the model'
    return [
        f"Overdispersion: Pearson's chi2 is {ratio:.2f} times its degrees of freedom, so these "
        f"standard errors are too small, by a factor of about {np.sqrt(ratio):.2f}. {remedy}."
    ]


def _sigma_of_sample(sigma: ArrayLike, sample: Sample) -> Array:
    """Return the user's ``sigma=``, a matrix or its diagonal, as a matrix on the sample's rows."""
    matrix = np.array(sigma, dtype=float)
    if matrix.ndim == 1:
        matrix = np.diag(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"sigma must be a square matrix or its diagonal, not {matrix.shape}.")
    kept = sample.positions_in(len(matrix), "sigma")
    return matrix[np.ix_(kept, kept)]
