"""The interval of the negative binomial's dispersion, from the adjusted profile of Cox and Reid."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate, linalg

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.solver import Status, solve
from mortglm.fitting.fit import Fit

_MOST_REFITS = 60  # on each side of the estimate
_LARGEST = 1e6  # a dispersion beyond which the profile is a line in its logarithm


class _Refit(NamedTuple):
    params: Array  # the dispersion is last
    height: float  # the adjusted log-likelihood, over the scale
    sd: float  # of the dispersion, with all else held


@dataclass(frozen=True, eq=False)
class DispersionProfile:
    """The profile at a dozen or so dispersions, which give every level's interval without data.

    It is the log-likelihood less half the log determinant of the information on the other
    parameters, to all of which the dispersion is orthogonal. An estimator that maximises nothing,
    as one in stages, keeps its rates while the dispersion moves.

    Attributes
    ----------
    places, heights : array
        The profile against ``log(1 + dispersion / unit)``, in which it is nearly a parabola.
    unit : float
        The dispersion that doubles the variance of the largest cell.
    is_whole : bool
        Whether every refit converged.
    """

    places: Array
    heights: Array
    unit: float
    is_whole: bool

    @classmethod
    def of(cls, fit: Fit, scale: float) -> Self:
        """Refit on each side of the estimate, a standard error at a time, until far below."""
        unit = 1 / float(fit.fitted.max())
        depth = np.clip(fit.error_distribution.isf(0.0005), 4, 10) ** 2 / 2
        first = _refit(fit, fit.working, fit.params[-1], scale)
        if first is None:
            return cls(np.empty(0), np.empty(0), unit, False)
        refits, is_whole = [first], True
        for sign in (1, -1):
            last = first
            for _ in range(_MOST_REFITS):
                value, fall = last.params[-1], max(r.height for r in refits) - last.height
                if fall > depth or (value > _LARGEST if sign > 0 else value <= 1e-9 * unit):
                    break
                place = np.log1p(value / unit)
                step = min(last.sd / (value + unit), 0.25 + fall / 20)
                place = 0.0 if sign < 0 and place < 1.3 * step else place + sign * step
                if (found := _refit(fit, last.params, unit * np.expm1(place), scale)) is None:
                    is_whole = False
                    break
                refits.append(last := found)
        values, heights = np.array(sorted((r.params[-1], r.height) for r in refits)).T
        return cls(np.log1p(values / unit), heights - heights.max(), unit, is_whole)

    def limits(self, quantile: float) -> Array:
        """Return where the profile is ``quantile**2 / 2`` below its top; NaN if refits failed."""
        places, heights = self.places, self.heights
        if len(places) < 3:
            return np.full(2, np.nan)
        spline = interpolate.make_interp_spline(places, heights, min(5, len(places) - 1))
        curve = interpolate.PPoly.from_spline(spline, extrapolate=False)
        level = np.nanmax(curve([*curve.derivative().roots(), *places])) - quantile**2 / 2
        ends = list(curve.solve(level))
        for end, sign in ((0, -1), (-1, 1)):
            if (left := heights[end] - level) <= 0:
                continue
            fall = -sign * float(spline(places[end], 1))
            if sign < 0 and places[0] <= 1e-9:
                ends.append(0.0)
            elif not self.is_whole:
                return np.full(2, np.nan)
            else:  # a level beyond those tabulated: follow the tangent
                ends.append(places[end] + sign * (left / fall if fall > 0 else np.inf))
        with np.errstate(over="ignore"):
            return self.unit * np.expm1(np.maximum([min(ends), max(ends)], 0.0))


def estimates_dispersion(fit: Fit) -> bool:
    """Whether the fit has found a dispersion above its bound, which therefore has a profile."""
    free = bool(fit.sample.family.extra_names) and not fit.active_set.determined[-1]
    return free and fit.converged and not fit.active_set.on_bound[-1]


def dispersion_profile(fit: Fit) -> DispersionProfile | None:
    if not estimates_dispersion(fit):
        return None
    scale = fit.covariance.scale
    if fit.options.is_robust and fit.bse[-1] > 0:
        scale = fit.bse[-1] ** 2 / fit.covariance.normalized[-1, -1]
    return DispersionProfile.of(fit, scale)


def _refit(fit: Fit, start: Array, value: float, scale: float) -> _Refit | None:
    likelihood, size = fit.likelihood, len(start)
    held = Constraints(np.eye(1, size, size - 1), np.array([value]), (f"dispersion = {value:g}",))
    held = held if fit.imposed is None else fit.imposed + held
    params = np.append(start[:-1], value)
    if fit.estimator.maximises_loglike:
        try:
            found = solve(likelihood, [params], restriction=held)
        except (ValueError, np.linalg.LinAlgError):
            return None
        # Parameters that drift off without end still leave the likelihood at its supremum.
        if found.status not in (Status.CONVERGED, Status.UNBOUNDED):
            return None
        params[:-1] = found.params[:-1]
    with np.errstate(all="ignore"):
        point = fit.spec.at(params)
        information = point.information(expected=True)
        if likelihood.penalty is None:
            free = linalg.null_space((likelihood.constraints(params) + held).matrix)
            penalty = np.linalg.slogdet(free.T @ information.dense() @ free)[1] / 2
        else:
            penalty = PenalisedInformation(likelihood, params, held).log_determinant / 2
        height = float(point.value - penalty) / scale
        sd = np.sqrt(scale / information.diagonal()[-1])
    return _Refit(params, height, sd) if np.isfinite(height) and sd > 0 else None
