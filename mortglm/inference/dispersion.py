"""The interval of the negative binomial's dispersion, by the Cox-Reid adjusted profile likelihood.

At a dispersion d, let b be the estimate of the other parameters and I their information. Then

    adjusted log-likelihood(d) = log-likelihood(b, d) - log det I(b, d) / 2.

The adjustment needs d to be orthogonal to the other parameters, as it is (Cox and Reid 1987).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate, linalg

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.solver import Status, solve
from mortglm.fitting.fit import Fit

_MAX_REFITS = 60  # on each side of the estimate
_MAX_DISPERSION = 1e6  # beyond it, the profile is linear in the log of the dispersion
_ZERO_DISPERSION = 1e-9  # in units of `DispersionProfile.unit`
_TABULATED_TAIL = 0.0005  # the refits cover the 99.9 % interval, or 4 to 10 standard errors
_SPLINE_DEGREE = 5


class _Refit(NamedTuple):
    """The model refitted with its dispersion fixed."""

    params: Array  # the dispersion is last
    loglike: float  # the adjusted log-likelihood, divided by the scale
    sd: float  # of the dispersion, with all other parameters fixed

    @property
    def dispersion(self) -> float:
        return self.params[-1]


@dataclass(frozen=True, eq=False)
class DispersionProfile:
    """The adjusted profile at a dozen or so dispersions, which give every interval without data.

    An estimator that maximises no likelihood, such as one in stages, keeps its rates while the
    dispersion varies.

    Attributes
    ----------
    grid : array
        Ascending values of ``log(1 + dispersion / unit)``, in which the profile is nearly a
        parabola.
    loglikes : array
        The profile on the grid, less its largest value.
    unit : float
        The dispersion that doubles the variance of the largest cell.
    converged : bool
        Whether every refit converged.
    """

    grid: Array
    loglikes: Array
    unit: float
    converged: bool

    @classmethod
    def tabulate(cls, fit: Fit, scale: float) -> Self:
        """Refit on each side of the estimate, in steps, until the profile has dropped far."""
        unit = 1 / float(fit.fitted.max())
        quantile = np.clip(fit.error_distribution.isf(_TABULATED_TAIL), 4, 10)
        max_drop = quantile**2 / 2
        at_estimate = _refit(fit, fit.working_params, fit.params[-1], scale)
        if at_estimate is None:
            return cls(np.empty(0), np.empty(0), unit, converged=False)

        refits = [at_estimate]
        converged = True
        for direction in (1, -1):
            last = at_estimate
            for _ in range(_MAX_REFITS):
                drop = max(refit.loglike for refit in refits) - last.loglike
                if drop > max_drop or _is_at_end_of_range(last.dispersion, direction, unit):
                    break
                dispersion = _next_dispersion(last, direction, drop, unit)
                new_refit = _refit(fit, last.params, dispersion, scale)
                if new_refit is None:
                    converged = False
                    break
                refits.append(new_refit)
                last = new_refit

        points = sorted((refit.dispersion, refit.loglike) for refit in refits)
        dispersions, loglikes = np.array(points).T
        return cls(np.log1p(dispersions / unit), loglikes - loglikes.max(), unit, converged)

    def limits(self, quantile: float) -> Array:
        """Return the two dispersions at which the profile is ``quantile**2 / 2`` below its maximum.

        They are NaN if the refits that they need have failed.
        """
        grid = self.grid
        if len(grid) < 3:
            return np.full(2, np.nan)
        degree = min(_SPLINE_DEGREE, len(grid) - 1)
        spline = interpolate.make_interp_spline(grid, self.loglikes, degree)
        profile = interpolate.PPoly.from_spline(spline, extrapolate=False)
        maximum = np.nanmax(profile([*profile.derivative().roots(), *grid]))
        cutoff = maximum - quantile**2 / 2
        crossings = list(profile.solve(cutoff))

        # At either end of the grid, the profile may still be above the cutoff.
        for end, direction in ((0, -1), (-1, 1)):
            excess = self.loglikes[end] - cutoff
            if excess <= 0:
                continue
            if direction < 0 and grid[0] <= _ZERO_DISPERSION:
                crossings.append(0.0)
            elif not self.converged:
                return np.full(2, np.nan)
            else:  # a level beyond those tabulated: follow the tangent
                rate_of_drop = -direction * float(spline(grid[end], nu=1))
                distance = excess / rate_of_drop if rate_of_drop > 0 else np.inf
                crossings.append(grid[end] + direction * distance)

        ends = np.maximum([min(crossings), max(crossings)], 0.0)
        with np.errstate(over="ignore"):
            return self.unit * np.expm1(ends)


def estimates_dispersion(fit: Fit) -> bool:
    """Return whether the fit has estimated a dispersion above its bound, which has a profile."""
    has_free_dispersion = bool(fit.sample.family.extra_names) and not fit.active_set.determined[-1]
    return has_free_dispersion and fit.converged and not fit.active_set.on_bound[-1]


def dispersion_profile(fit: Fit) -> DispersionProfile | None:
    """Return the adjusted profile of the fit's dispersion, or None if it estimates none."""
    if not estimates_dispersion(fit):
        return None
    scale = fit.covariance.scale
    if fit.options.is_robust and fit.bse[-1] > 0:
        # The robust variance over the model-based one.
        scale = fit.bse[-1] ** 2 / fit.covariance.normalized[-1, -1]
    return DispersionProfile.tabulate(fit, scale)


def _is_at_end_of_range(dispersion: float, direction: int, unit: float) -> bool:
    if direction > 0:
        return dispersion > _MAX_DISPERSION
    return dispersion <= _ZERO_DISPERSION * unit


def _next_dispersion(last: _Refit, direction: int, drop: float, unit: float) -> float:
    """Return the dispersion one step from `last`, where the profile is `drop` below its maximum."""
    position = np.log1p(last.dispersion / unit)
    # A step is one standard error, but is kept short near the maximum.
    step = min(last.sd / (last.dispersion + unit), 0.25 + drop / 20)
    if direction < 0 and position < 1.3 * step:  # leave no tiny last step to zero
        return 0.0
    return unit * np.expm1(position + direction * step)


def _refit(fit: Fit, start: Array, dispersion: float, scale: float) -> _Refit | None:
    """Refit the other parameters at this dispersion. Return None if that fails."""
    likelihood = fit.likelihood
    n_params = len(start)
    last_parameter = np.eye(1, n_params, n_params - 1)
    equation = f"dispersion = {dispersion:g}"
    restriction = Constraints(last_parameter, np.array([dispersion]), (equation,))
    if fit.working_restriction is not None:
        restriction = fit.working_restriction + restriction

    params = np.append(start[:-1], dispersion)
    if fit.estimator.maximises_loglike:
        try:
            solution = solve(likelihood, [params], restriction=restriction)
        except (ValueError, np.linalg.LinAlgError):
            return None
        # Parameters that diverge still leave the likelihood at its supremum.
        if solution.status not in (Status.CONVERGED, Status.UNBOUNDED):
            return None
        params[:-1] = solution.params[:-1]

    with np.errstate(all="ignore"):
        point = fit.spec.at(params)
        information = point.information(expected=True)
        if likelihood.penalty is None:
            free_basis = linalg.null_space((likelihood.constraints(params) + restriction).matrix)
            log_determinant = np.linalg.slogdet(free_basis.T @ information.dense() @ free_basis)[1]
        else:
            log_determinant = PenalisedInformation(likelihood, params, restriction).log_determinant
        loglike = float(point.value - log_determinant / 2) / scale
        sd = np.sqrt(scale / information.diagonal()[-1])

    if np.isfinite(loglike) and sd > 0:
        return _Refit(params, loglike, sd)
    return None
