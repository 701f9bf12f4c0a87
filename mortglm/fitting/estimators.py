"""The way of estimating: likelihood and least squares, and what other estimators may change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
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

NOT_CONVERGED = "not converged"
_LEAST_SQUARES = {"wls": "weighted least squares", "gls": "generalised least squares"}
_REFUSALS = {
    "constraints": "cannot be constrained",
    "method": 'takes no method= but "newton"',
    "start_params": "takes no start_params",
    "cov_type": 'has no robust covariance; pass scale="X2"',
}


@dataclass(eq=False)
class Estimator:
    """Maximum likelihood ("mle", "irls") or least squares ("ols", "wls", "gls").

    Any other estimator is a subclass. One that maximises neither says so in `maximises_loglike`, and gives
    its covariance through `sensitivity`; it then has no likelihood ratio, profile or score test,
    and is never solved in a stack. Methods that take a ``fit`` take a `Fit` by this estimator.

    Attributes
    ----------
    name : str
        The user's ``estimator=``.
    transform : Transform
        The scale of least squares.
    has_exposure : bool
    sigma : array or None
        The errors' covariance, for "gls".
    """

    name: str
    transform: Transform
    has_exposure: bool
    sigma: Any = None

    maximises_loglike: ClassVar[bool] = True
    description: ClassVar[str] = ""  # completes "it is found ...", unless it `maximises_loglike`
    refuses: ClassVar[tuple[str, ...]] = ()  # keys of _REFUSALS
    iterates: ClassVar[bool] = True
    needs_deaths: ClassVar[bool] = True  # whether data without any are refused
    damping: ClassVar[float] = 0.0  # of the steps of refits, as in `BatchBFGS`

    @property
    def by_likelihood(self) -> bool:
        """Whether `loglike` is that of the deaths, and not the Gaussian one of least squares."""
        return self.name in ("mle", "irls")

    @property
    def label(self) -> str:
        """The estimator as the user asked for it."""
        return f'estimator="{self.name}"'

    @property
    def least_squares(self) -> str:
        """What a summary calls this estimator, if it is not `by_likelihood`."""
        return _LEAST_SQUARES.get(self.name, "least squares")

    # Setting up, in this order.

    def check(self, sample: Sample) -> None:
        """Refuse options that do not go together."""
        name, family, dispersed = self.name, sample.family_name, sample.family.extra_names
        if not self.has_exposure and (self.by_likelihood or dispersed):
            asked = f"estimator={name!r}" if self.by_likelihood else f"family={family!r}"
            raise ValueError(f'{asked} needs deaths and exposure="<column>".')
        if dispersed and not self.by_likelihood:
            raise ValueError(f"family={family!r} is fitted by likelihood, not estimator={name!r}.")
        if name == "wls" and not self.has_exposure and "weights" not in sample.roles:
            raise ValueError('estimator="wls" needs exposure=, to derive weights, or weights=.')
        if (name == "gls") != (self.sigma is not None):
            raise ValueError('estimator="gls" and sigma=, the errors\' covariance, go together.')
        if self.sigma is not None and "weights" in sample.roles:
            raise ValueError("Pass sigma= or weights=, not both.")

    def adopt(self, sample: Sample) -> Sample:
        """Leave out the rows that this estimator cannot use."""
        if self.by_likelihood:
            return sample
        scale = self.transform
        reason = f"least squares on the {scale.label} cannot use a row with {scale.undefined}"
        if self.name == "wls" and self.has_exposure and scale.takes_zero:
            reason += ", or a variance of zero"
        return sample.leave_out(
            self._independent(sample.deaths).weights == 0,
            reason,
            remedy="Maximum likelihood, with deaths and exposure=, uses every row.",
        )

    def prepare(self, sample: Sample, structure: Any) -> None:
        """Work out what every fit will need. `without_data` keeps only the dataclass's fields."""
        if self.sigma is not None:
            self.sigma = _cut(np.array(self.sigma, dtype=float), sample)

    # Estimating.

    def criterion(self, deaths: DeathFamily) -> Family:
        """Return what is to be maximised for these deaths."""
        if self.by_likelihood:
            return deaths
        plain = self._independent(deaths)
        if self.sigma is None:
            return plain
        return GeneralizedLeastSquares.with_covariance(plain, self.sigma)

    def solve(self, problem: Problem) -> Solution:
        """Find the estimate, for the model's own data or for resampled."""
        if problem.restriction is not None and problem.starts is None:
            likelihood = problem.likelihood
            with np.errstate(all="ignore"):
                starts = likelihood.predictor.starts(likelihood.family)
            problem = problem._replace(starts=[solve(likelihood, starts).params, *starts])
        return problem.maximise(scoring=self.name == "irls")

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        """Linearise an estimator that is no maximum of `loglike`, where ``held @ params`` cannot move."""
        raise NotImplementedError

    def scatter(self, fit: Any, statistic: str) -> float:
        """Estimate the scale by "X2" or "dev"."""
        return float(fit.statistics.scale(statistic))

    # Reporting.

    def describe(self) -> list[str]:
        """Return the lines that follow the equation in a summary."""
        return []

    def notes(self, fit: Any) -> list[str]:
        """Say in a summary what the standard errors leave out."""
        negbin = self.by_likelihood and not fit.sample.family.counts_lives
        return overdispersion_note(fit.overdispersion, offer_negbin=negbin)

    def warnings(self, fit: Any) -> list[msg.WarningRecord]:
        """Return what is doubtful in the estimate."""
        failure = fit.estimate.failure
        return [msg.WarningRecord(failure, ConvergenceWarning, NOT_CONVERGED)] if failure else []

    # Refusing.

    def require(self, method: str, **asked: bool) -> None:
        """Refuse an unknown optimiser, and what was asked of a fit if this cannot give it."""
        msg.require_choice("method", method, METHODS)
        asked["method"] = method != "newton"
        for option in filter(asked.get, self.refuses):
            raise ValueError(
                f"{self.label} is found {self.description}, so it {_REFUSALS[option]}."
            )

    def require_maximum(self, what: str) -> None:
        if not self.maximises_loglike:
            raise ValueError(
                f"{what} needs an estimator that finds the maximum of a likelihood or the least "
                f"sum of squares, and {self.label} does neither: it is found {self.description}. "
                "Use wald_test, bootstrap() or mg.compare."
            )

    def require_refits(self, what: str) -> None:
        """Refuse work that rests on fitting again, where that would say nothing."""

    def without_data(self) -> Self:
        return replace(self)

    def _independent(self, deaths: DeathFamily) -> LeastSquares:
        delta_weights = self.name == "wls" and self.has_exposure
        return LeastSquares.of(deaths, self.transform, delta_weights=delta_weights)


class InStages(Estimator):
    """An estimator that holds what an earlier stage has found."""

    refuses: ClassVar[tuple[str, ...]] = ("constraints", "method")
    maximises_loglike: ClassVar[bool] = False
    description: ClassVar[str] = "in stages"


# A model's estimators by name. The first is the default when there is an exposure.
Choices: TypeAlias = dict[str, Callable[..., Estimator]]


def plain(*names: str) -> Choices:
    return dict.fromkeys(names, Estimator)


def choose_estimator(
    choices: Choices, name: str | None, sample: Sample, transform: Transform, sigma: Any = None
) -> Estimator:
    """Read the user's ``estimator=``."""
    if name is None:
        name = "gls" if sigma is not None else next(iter(choices)) if sample.has_exposure else "ols"
    msg.require_choice("estimator", name, choices)
    estimator = choices[name](name, transform, sample.has_exposure, sigma)
    estimator.check(sample)
    return estimator


def overdispersion_note(ratio: float | None, *, offer_negbin: bool) -> list[str]:
    if ratio is None:
        return []
    return [
        f"Overdispersion: Pearson's chi2 is {ratio:.2f} times its degrees of freedom, so these "
        f"standard errors are too small, by a factor of about {np.sqrt(ratio):.2f}. "
        'Pass scale="X2" to fit()' + (', or family="negbin" to the model.' if offer_negbin else ".")
    ]


def _cut(sigma: Array, sample: Sample) -> Array:
    sigma = np.diag(sigma) if sigma.ndim == 1 else sigma
    if sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1]:
        raise ValueError(f"sigma must be a square matrix or its diagonal, not {sigma.shape}.")
    kept = sample.positions_in(len(sigma), "sigma")
    return sigma[np.ix_(kept, kept)]
