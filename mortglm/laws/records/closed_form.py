"""The mean of a logistic law's hazard while eta runs along a straight line, in closed form.

Each is written so that neither it nor its derivatives cancel where eta's rise, or `beard`, is 0.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine._negbin import log1p_ratio
from mortglm.engine.jets import Jet
from mortglm.laws.derivatives import evaluate

_SERIES_BELOW = 0.02
# Of the mean of s**k exp(x s) for s from 0 to 1, by k and then by the power of x.
_POWERS = np.arange(7)
_SERIES = 1 / special.factorial(_POWERS) / (_POWERS + np.arange(1, 4)[:, None])


class Logistic(NamedTuple):
    """The mean of ``(makeham + exp(eta)) / (1 + beard exp(eta))``.

    A term that is none of the shapes `names` is absent, or for ``beard`` may be a number. If
    `additive`, ``makeham`` stands outside the fraction.
    """

    names: tuple[str, ...]
    beard: float | None
    additive: bool

    @property
    def is_exponential(self) -> bool:
        return not self.names and self.beard is None

    def __call__(self, start: Jet, rise: Jet, *shapes: Jet) -> Jet:
        """Take eta's start and its rise as the arguments numbered 0 and 1."""
        given: dict[str, Any] = dict(zip(self.names, shapes, strict=True))
        makeham, beard = given.get("makeham"), given.get("beard", self.beard)
        growth = _mean_exponential(rise.value)
        mean: Any
        if beard is None:  # differentiating in the start changes nothing, which saves arrays
            growth *= np.exp(start.value)
            value, slope, bend = growth
            mean = Jet(value, {0: value, 1: slope}, {(0, 0): value, (0, 1): slope, (1, 1): bend})
        else:
            mean = rise.chain(*growth) / (np.exp(-start) + beard)
            excess = beard * mean * rise
            mean = mean * excess.chain(*log1p_ratio(excess.value))
        if makeham is None:
            return mean
        return makeham + (mean if self.additive or beard is None else (1 - makeham * beard) * mean)


def closed_form(law: Any) -> Logistic | None:
    """Return a law's mean from eta's start, its rise and the shapes, if its hazard is logistic."""
    names, eta = law.shape_names, np.linspace(-20, 8, 15)
    if not {*names} <= {"makeham", "beard"}:
        return None
    shapes = [np.full(15, {"makeham": 0.003, "beard": 0.7}[name]) for name in names]
    wanted = evaluate(law.hazard, eta, *shapes).value
    for beard, additive in product((None, 1.0), (False, True)):
        mean = Logistic(names, beard, additive)
        if np.allclose(mean(*Jet.arguments([eta, 0 * eta, *shapes])).value, wanted, 1e-12, 0):
            return mean
    return None


def _mean_exponential(x: Array) -> Array:
    """Return (exp(x) - 1) / x and its first two derivatives."""
    small = np.flatnonzero(np.abs(x) < _SERIES_BELOW)
    whole, results = np.expm1(x), np.empty((3, len(x)))
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = 1 / x
        value = np.multiply(whole, inverse, out=results[0])
        whole += 1
        slope = np.multiply(whole - value, inverse, out=results[1])
        np.multiply(whole - 2 * slope, inverse, out=results[2])
    if len(small):
        results[:, small] = _SERIES @ np.vander(x[small], 7, True).T
    return results
