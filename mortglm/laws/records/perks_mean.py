"""The mean of Perks' hazard, and of its special cases, while eta runs along a straight line.

Let eta go from s to s + r, let k be ``beard``, and let ``g(r) = (exp(r) - 1) / r``. Then

- the mean of ``exp(eta)`` is ``exp(s) g(r)``;
- the mean of ``exp(eta) / (1 + k exp(eta))`` is ``u log(1 + k u r) / (k u r)``, where
  ``u = g(r) / (exp(-s) + k)``.

In these forms, neither the means nor their derivatives lose digits where r or k is near 0.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine._negbin import log1p_ratio
from mortglm.engine.jets import Jet
from mortglm.laws.derivatives import evaluate_hazard
from mortglm.laws.predictor import LawClass, LawPredictor

# For small r, g and its first two derivatives come from Taylor series. The coefficient of r**n in
# derivative d is 1 / (n! (n + d + 1)); the rows are by d, and the columns by n.
_SERIES_BELOW = 0.02
_POWERS = np.arange(7)
_SERIES = 1 / special.factorial(_POWERS) / (_POWERS + np.arange(1, 4)[:, None])

# The arbitrary shapes at which a law's hazard is compared with each case of Perks'.
_TEST_SHAPES = {"makeham": 0.003, "beard": 0.7}


class PerksMean(NamedTuple):
    """The mean of ``(makeham + exp(eta)) / (1 + beard exp(eta))`` along a straight line in eta.

    Attributes
    ----------
    shape_names : tuple of str
        Which of ``makeham`` and ``beard`` are parameters of the law.
    fixed_beard : float or None
        The value of ``beard`` if it is no parameter; None if the hazard has no denominator.
    is_additive : bool
        Whether ``makeham`` stands outside the fraction.
    """

    shape_names: tuple[str, ...]
    fixed_beard: float | None
    is_additive: bool

    @property
    def is_gompertz(self) -> bool:
        return not self.shape_names and self.fixed_beard is None

    def __call__(self, start: Jet, rise: Jet, *shapes: Jet) -> Jet:
        """Return the mean. Eta's `start` and `rise` must be the jets' arguments 0 and 1."""
        shapes_by_name: dict[str, Any] = dict(zip(self.shape_names, shapes, strict=True))
        makeham = shapes_by_name.get("makeham")
        beard = shapes_by_name.get("beard", self.fixed_beard)

        mean = _gompertz_mean(start, rise) if beard is None else _beard_mean(start, rise, beard)
        if makeham is None:
            return mean
        if self.is_additive or beard is None:
            return makeham + mean
        return makeham + (1 - makeham * beard) * mean


def perks_mean_of(law: LawClass) -> PerksMean | None:
    """Return the mean of a law's hazard, or None if that hazard is no case of Perks'.

    The hazard is recognised by its values, so a user's own law may qualify too.
    """
    if not set(law.shape_names) <= _TEST_SHAPES.keys():
        return None
    eta = np.linspace(-20, 8, 15)  # from negligible hazards to any plateau
    shapes = [np.full(len(eta), _TEST_SHAPES[name]) for name in law.shape_names]
    hazard = evaluate_hazard(law.hazard, eta, *shapes).value

    no_rise = np.zeros(len(eta))  # the mean is then the hazard itself
    for fixed_beard, is_additive in product((None, 1.0), (False, True)):
        candidate = PerksMean(law.shape_names, fixed_beard, is_additive)
        mean = candidate(*Jet.arguments([eta, no_rise, *shapes]))
        if np.allclose(mean.value, hazard, rtol=1e-12, atol=0):
            return candidate
    return None


def is_proportional(predictor: LawPredictor) -> bool:
    """Whether a predictor's hazard is ``exp(eta)``."""
    if predictor.row_hazard is not None or predictor.shapes:
        return False
    mean = perks_mean_of(predictor.law)
    return mean is not None and mean.is_gompertz


def _gompertz_mean(start: Jet, rise: Jet) -> Jet:
    """Return the mean of ``exp(eta)``."""
    results = _exprel_with_derivatives(rise.value)
    results *= np.exp(start.value)
    value, d_rise, d2_rise = results
    # Differentiating in the start changes nothing, so three arrays serve for all six entries.
    first = {0: value, 1: d_rise}
    second = {(0, 0): value, (0, 1): d_rise, (1, 1): d2_rise}
    return Jet(value, first, second)


def _beard_mean(start: Jet, rise: Jet, beard: Jet | float) -> Jet:
    """Return the mean of ``exp(eta) / (1 + beard exp(eta))``."""
    g = rise.chain(*_exprel_with_derivatives(rise.value))
    u = g / (np.exp(-start) + beard)
    kur = beard * u * rise
    return u * kur.chain(*log1p_ratio(kur.value))


def _exprel_with_derivatives(r: Array) -> Array:
    """Return ``g(r) = (exp(r) - 1) / r`` and its first two derivatives, as three rows."""
    results = np.empty((3, len(r)))
    value, derivative, second_derivative = results  # views, which are filled in place

    expm1 = np.expm1(r)
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = 1 / r
        np.multiply(expm1, inverse, out=value)
        exp = np.add(expm1, 1, out=expm1)
        np.multiply(exp - value, inverse, out=derivative)
        np.multiply(exp - 2 * derivative, inverse, out=second_derivative)

    small = np.flatnonzero(np.abs(r) < _SERIES_BELOW)
    if len(small) > 0:
        results[:, small] = _SERIES @ np.vander(r[small], len(_POWERS), increasing=True).T
    return results
