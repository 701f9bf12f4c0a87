"""The ages, years and cohorts at which a fitted surface's rates are not to be trusted."""

from typing import Any

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import VAGUE
from mortglm.fitting.fit import Fit
from mortglm.surfaces.layout import Placed

_REMEDIES = {
    "age": f"Cut the data to a range without these ages, or pool them: {msg.POOLING}.",
    "cohort": "Leave out the corner cohorts with clip_cohorts=, or cut the thin ages.",
    "year": "Leave those years out, or pool them with their neighbours.",
}
_MISSED = np.log(3)  # a model that is out by a factor of three does not describe that age
_BEYOND_CHANCE = 5.0  # standard errors, as every age is tested


def thin_warnings(fit: Fit) -> list[msg.WarningRecord]:
    """Name the levels whose own parameters leave a fitted rate open by a factor of five.

    All other parameters count as known, which is quick, understates the doubt, and lays it at
    the door of one level.
    """
    rates: Any = fit.point.rates
    layout, weights = fit.structure.layout, precision(fit)
    own: dict[tuple[str, ...], dict[Placed, Array]] = {}
    for placed, slope in rates.slopes().items():
        if placed.piece.name not in layout.restrict:
            own.setdefault(placed.piece.axes, {})[placed] = slope
    notes, explained = [], np.zeros(len(weights), dtype=bool)
    for axes in sorted(own, key=lambda axes: list(_REMEDIES).index(axes[-1])):
        placed = next(iter(own[axes]))
        vague = _variances(placed, list(own[axes].values()), weights) > VAGUE**2
        # A thin age's wild loading would make every year look thin too.
        thin = np.unique(placed.codes[vague & ~explained])
        if len(thin):
            explained |= np.isin(placed.codes, thin)
            names = msg.listing(other.piece.name for other in own[axes])
            levels = msg.listing(layout.levels[placed.piece.name][thin], 12)
            text = (
                f"Too few deaths at {' and '.join(axes)} {levels} to determine {names}: some "
                "fitted rates there could be five times higher or lower, and a forecast far more."
            )
            notes.append(
                msg.WarningRecord(text, kind=f"thin {axes[-1]}", remedy=_REMEDIES[axes[-1]])
            )
    return notes


def misfit_warnings(fit: Fit) -> list[msg.WarningRecord]:
    """Name the ages that a surface without a level for each age misses by far."""
    layout = fit.structure.layout
    free = (p for name, p in layout.pieces.items() if name not in layout.restrict)
    if not fit.converged or any(piece.axis == "age" for piece in free):
        return []
    ages, codes = np.unique(fit.sample.numbers("age"), return_inverse=True)
    deaths = fit.sample.deaths
    seen, fitted = (np.bincount(codes, deaths.weights * v) for v in (deaths.response, fit.fitted))
    with np.errstate(all="ignore"):
        ratio = seen / fitted
        # The square root steadies the variance of a count.
        distance = 2 * np.abs(np.sqrt(ratio) - 1) * np.sqrt(np.bincount(codes, precision(fit)))
        missed = (np.abs(np.log(ratio)) > _MISSED) & (distance > _BEYOND_CHANCE)
    if not missed.any():
        return []
    text = (
        f"The model cannot follow the data at age {msg.listing(ages[missed])}, where its rates are "
        "over three times too high or too low."
    )
    remedy = "Keep to the ages from about 50 to 100, or give each its own level, as LeeCarter does."
    return [msg.WarningRecord(text, kind="missed ages", remedy=remedy)]


def precision(fit: Fit) -> Array:
    """Return the information that each row has on its log rate."""
    expected = fit.point.derivatives.expected
    if fit.estimator.by_likelihood:
        return expected
    return expected / max(fit.covariance.scale, 1e-100)


def _variances(placed: Placed, slopes: list[Array], weights: Array) -> Array:
    """Return the variance that each row's log rate has from the parameters of its own level."""
    variances, done = np.zeros(len(weights)), list[tuple[Array, Array]]()
    with np.errstate(all="ignore"):
        for slope in slopes:  # Gram-Schmidt, within every level at once
            for other, size in done:
                slope = slope - other * (placed.total(weights * slope * other) / size)[placed.codes]
            done.append((slope, size := placed.total(weights * slope**2) + 1e-300))
            variances += slope**2 / size[placed.codes]
    return variances
