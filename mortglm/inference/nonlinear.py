"""Wald tests and intervals for nonlinear functions of the parameters, by the delta method."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.fitting.fit import Fit
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.inference.wald import chi2_or_f_test, wald_statistic

FunctionValue: TypeAlias = ArrayLike | pd.Series | dict[str, float]

_STEP = 1e-3  # of the central differences, in standard errors
_STEP_OFF_BOUND = 1e-7  # absolute, as an estimate on its bound has no standard error
# A function is constant if its standard error is below this share of the change that it shows
# when the constraints are ignored.
_CONSTANT_TOLERANCE = 1e-7


class NonlinearTest:
    """A function of the parameters, with its standard error and a Wald test.

    Attributes
    ----------
    effect, sd : float or Series
        The function at the estimate, and its standard error.
    """

    effect: float | pd.Series
    sd: float | pd.Series

    def __init__(
        self, fit: Fit, values: Linearised, labels: pd.Index, null: Array, scalar: bool
    ) -> None:
        self._fit = fit
        self._values = values
        self._null = null
        self._labels = labels
        effect = pd.Series(values.values, labels)
        sd = pd.Series(values.se, labels)
        self.effect = float(effect.iloc[0]) if scalar else effect
        self.sd = float(sd.iloc[0]) if scalar else sd

    @property
    def statistic(self) -> float:
        """The joint statistic of all the values: chi-square, or F under ``use_t``."""
        return float(self._joint_test.statistic)

    @property
    def pvalue(self) -> float:
        """The p-value of the joint test."""
        return float(self._joint_test.pvalue)

    @property
    def df(self) -> int:
        """The number of values tested."""
        return len(self._values)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each value's interval of level 1 - `alpha`, in columns 0 and 1."""
        msg.require_level(alpha)
        return pd.DataFrame(np.transpose(self._values.limits(alpha)), self._labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each value: its estimate, its own test, and its interval."""
        lower, upper = self.conf_int(alpha).to_numpy().T
        statistics = self._values.statistics(self._null)
        columns = {
            "effect": self._values.values,
            "sd": self._values.se,
            "t" if self._fit.use_t else "z": statistics,
            "pvalue": self._values.pvalues(statistics),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, self._labels)

    def __repr__(self) -> str:
        return f"Wald test by the delta method\n{self.summary_frame()}"

    @cached_property
    def _joint_test(self) -> ContrastResults:
        # Computed on demand: many values of few parameters have intervals, but no joint test.
        statistic = wald_statistic(self._values.values - self._null, self._values.covariance())
        return chi2_or_f_test(self._fit, statistic, self.df)


def nonlinear_test(
    fit: Fit, func: Callable[[pd.Series], FunctionValue], value: FunctionValue
) -> NonlinearTest:
    """Test that ``func(params) = value``; see `MortalityResults.wald_test_nonlinear`.

    The function's Jacobian comes from central differences in each working parameter that can vary.
    """
    if not callable(func):
        raise TypeError("func must be a function of the parameters. For text, use wald_test.")
    names = pd.Index(fit.names)
    returned = func(pd.Series(fit.params.copy(), index=names))
    effect = _as_series(returned)
    is_scalar = not isinstance(returned, dict) and np.ndim(returned) == 0
    at_estimate = effect.to_numpy()
    null = _null_values(value, effect.index)

    def change(step: Array) -> Array:
        """Return f(params + step) - f(params)."""
        at_step = _as_series(func(pd.Series(fit.params + step, index=names)))
        return at_step.to_numpy() - at_estimate

    source = ParameterErrors(fit)
    steps = _STEP * source.working_se()
    jacobian = np.zeros((len(effect), len(steps)))
    for position in np.flatnonzero(steps > 0).tolist():
        step = fit.coordinates.to_reported(steps[position] * np.eye(1, len(steps), position)[0])
        step[fit.active_set.fixed] = 0.0
        jacobian[:, position] = (change(step) - change(-step)) / (2 * steps[position])

    sd = source.linearise(at_estimate, jacobian).se
    if np.isfinite(sd).all():
        jacobian[_find_constant_values(fit, change, sd, effect.index)] = np.nan
    values = source.linearise(at_estimate, jacobian)
    return NonlinearTest(fit, values, effect.index, null, scalar=is_scalar)


def _find_constant_values(
    fit: Fit, change: Callable[[Array], Array], sd: Array, labels: pd.Index
) -> Array:
    """Mark the function's values that cannot vary. Warn of them, or of a use of a bound."""
    # Unequal steps in all parameters, so that the constraints do not hold and nothing cancels.
    direction = np.random.default_rng(0).uniform(0.5, 1, len(fit.params))
    unconstrained_change = change(_STEP * direction * np.nan_to_num(fit.bse)) / _STEP
    is_constant = sd <= _CONSTANT_TOLERANCE * np.abs(unconstrained_change)

    on_bound = fit.active_set.on_bound
    if is_constant.any():
        msg.warn(
            f"The function ({msg.listing(labels[is_constant])}) does not vary with the free "
            "parameters: a constraint or a bound fixes it, so it has no standard error."
        )
    elif on_bound.any() and change(np.where(on_bound, _STEP_OFF_BOUND * direction, 0.0)).any():
        msg.warn(
            f"The function uses {msg.listing(fit.on_bound)}, estimated on its bound and "
            "taken as fixed there, so the interval may be too narrow. bootstrap() lets it vary."
        )
    return is_constant


def _as_series(returned: FunctionValue) -> pd.Series:
    """Check what the user's function has returned, and give it as a Series of floats."""
    if isinstance(returned, pd.Series | dict):
        values = pd.Series(returned)
    elif np.ndim(returned) <= 1:
        values = pd.Series(np.ravel(returned))
    else:
        raise ValueError("func must return a number or a flat list of numbers, not a table.")

    values = values.astype(float)
    if values.empty or not np.isfinite(values.to_numpy()).all():
        raise ValueError("func must return finite numbers at the estimate and close around it.")
    return values


def _null_values(value: FunctionValue, labels: pd.Index) -> Array:
    """Read ``value=``: one number, or one for each of the function's `labels`."""
    if isinstance(value, pd.Series | dict):
        value = pd.Series(value).reindex(labels)
    null = np.asarray(value, dtype=float)
    if null.shape not in ((), (len(labels),)) or not np.isfinite(null).all():
        raise ValueError(f"value must be a number, or one for each of {msg.listing(labels)}.")
    return null
