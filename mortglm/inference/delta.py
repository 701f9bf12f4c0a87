"""Wald tests and intervals for nonlinear functions of the parameters, by the delta method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.wald import distance, joint_test

_STEP = 1e-3  # in standard errors
_CONSTANT_BELOW = 1e-7  # of the change that a step across the constraints makes


class NonlinearTest:
    """A function of the parameters, with its standard error and a Wald test.

    Attributes
    ----------
    effect, sd : float or Series
        The function at the estimate, and its standard error.
    """

    def __init__(
        self, fit: Fit, effect: pd.Series, covariance: Array, null: Array, scalar: bool
    ) -> None:
        self._fit, self._covariance, self._gap = fit, covariance, effect.to_numpy() - null
        self._effect, self._sd = effect, pd.Series(np.sqrt(np.diag(covariance)), effect.index)
        self.effect = float(effect.iloc[0]) if scalar else effect
        self.sd = float(self._sd.iloc[0]) if scalar else self._sd

    @property
    def statistic(self) -> float:
        """The joint statistic of all the values: chi-square, or F under ``use_t``."""
        return float(self._joint.statistic)

    @property
    def pvalue(self) -> float:
        """The p-value of the joint test."""
        return float(self._joint.pvalue)

    @property
    def df(self) -> int:
        """The number of values tested."""
        return len(self._gap)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each value's interval of level 1 - `alpha`, in columns 0 and 1."""
        msg.require_level(alpha)
        half = self._fit.error_distribution.isf(alpha / 2) * self._sd
        return pd.DataFrame({0: self._effect - half, 1: self._effect + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each value: its estimate, its own test, and its interval."""
        ratio, (lower, upper) = self._gap / self._sd, self.conf_int(alpha).to_numpy().T
        columns = {"effect": self._effect, "sd": self._sd, "t" if self._fit.use_t else "z": ratio}
        pvalue = 2 * self._fit.error_distribution.sf(np.abs(ratio.to_numpy()))
        return pd.DataFrame(columns).assign(pvalue=pvalue, lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"Wald test by the delta method\n{self.summary_frame()}"

    @cached_property
    def _joint(self) -> ContrastResults:
        # Computed on demand: many values of few parameters have intervals, but no joint test.
        return joint_test(self._fit, distance(self._gap, self._covariance), self.df)


def nonlinear_test(fit: Fit, func: Callable[[pd.Series], Any], value: Any) -> NonlinearTest:
    if not callable(func):
        raise TypeError("func must be a function of the parameters. For text, use wald_test.")
    names = pd.Index(fit.names)
    first = func(pd.Series(fit.params.copy(), names))
    effect, scalar = _as_series(first), np.ndim(first) == 0 and not isinstance(first, dict)

    def change(step: Array) -> Array:
        return _as_series(func(pd.Series(fit.params + step, names))).to_numpy() - centre

    centre, null = effect.to_numpy(), _null(value, effect.index)
    covariance = np.full((len(effect), len(effect)), np.nan)
    if np.isfinite(fit.covariance.working).all():
        slopes = np.array([change(step) - change(-step) for step in _STEP * _axes(fit)])
        slopes = slopes.reshape(-1, len(effect)) / (2 * _STEP)
        covariance = slopes.T @ slopes
        constant = _constant(fit, change, np.sqrt(np.diag(covariance)), effect.index)
        covariance[constant], covariance[:, constant] = np.nan, np.nan
    return NonlinearTest(fit, effect, covariance, null, scalar)


def _axes(fit: Fit) -> Array:
    """Return rows A with A'A the covariance; they keep the constraints and bounds reached."""
    sd = np.sqrt(np.maximum(np.diag(fit.covariance.working), 0))
    sd = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(fit.covariance.working / sd / sd[:, None])
    kept = values > 1e-14 * values.max()
    axes = fit.coordinates.to_reported((vectors[:, kept] * values[kept] ** 0.5).T * sd)
    axes[:, fit.active_set.fixed] = 0.0
    return axes


def _constant(fit: Fit, change: Callable[[Array], Array], sd: Array, labels: pd.Index) -> Array:
    """Mark the values that cannot vary, and warn of them and of those that use a bound."""
    uneven = np.random.default_rng(0).uniform(0.5, 1, len(fit.params))
    across = change(_STEP * uneven * np.nan_to_num(fit.bse)) / _STEP
    constant = sd <= _CONSTANT_BELOW * np.abs(across)
    if constant.any():
        msg.warn(
            f"The function ({msg.listing(labels[constant])}) does not vary with the free "
            "parameters: a constraint or a bound fixes it, so it has no standard error."
        )
    elif fit.active_set.on_bound.any() and change(1e-7 * uneven * fit.active_set.on_bound).any():
        msg.warn(
            f"The function uses {msg.listing(fit.on_bound)}, estimated on its bound and "
            "taken as fixed there, so the interval may be too narrow. bootstrap() lets it vary."
        )
    return constant


def _as_series(result: Any) -> pd.Series:
    if np.ndim(result) > 1:
        raise ValueError("func must return a number or a flat list of numbers, not a table.")
    values = pd.Series(result if isinstance(result, pd.Series | dict) else np.ravel(result))
    values = values.astype(float)
    if values.empty or not np.isfinite(values.to_numpy()).all():
        raise ValueError("func must return finite numbers at the estimate and close around it.")
    return values


def _null(value: Any, labels: pd.Index) -> Array:
    if isinstance(value, pd.Series | dict):
        value = pd.Series(value).reindex(labels)
    null = np.asarray(value, dtype=float)
    if null.shape not in ((), (len(labels),)) or not np.isfinite(null).all():
        raise ValueError(f"value must be a number, or one for each of {msg.listing(labels)}.")
    return null
