"""A last look at a forecast, for rates far outside anything that the fitted years have shown."""

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector, Sampler

# An age may go on at the pace of its own past, on the log scale and by year, within what
# populations have kept up for decades: Russian men's rise, and the fall among Japanese children.
_FASTEST_RISE, _FASTEST_FALL = 0.03, 0.12
_USUAL_FALL = 0.04  # which any age may take up, whatever its past
# How far a rate may then pass its highest or lowest fitted value. Too low a rate does less harm.
_ABOVE, _BELOW, _ABOVE_BY_CHANCE = 3, 10, 10
_MOST_YEARS, _PATHS, _TAIL = 12, 200, 0.025
_REMEDY = (
    "If those ages have few deaths, pool them with mg.regroup_ages. Otherwise fit more years, or "
    "a model with fewer indices, such as LeeCarter."
)


def check_future(projector: Projector, central: Paths, sampler: Sampler | None = None) -> None:
    """Warn if the central path, or one in 40 of the sampler's, leaves the past far behind."""
    past = np.flatnonzero(projector.fitted)
    picks = np.unique(np.linspace(0, projector.steps - 1, _MOST_YEARS).round().astype(int))
    ahead = projector.future[picks]
    elapsed = projector.years[ahead] - projector.years[projector.last]
    known, rates = (_log_rates(central, projector, years)[0] for years in (past, ahead))
    highest, lowest = known.max(axis=1, keepdims=True), known.min(axis=1, keepdims=True)
    paces = _paces(known, projector.years[past])
    rise = np.clip(paces.max(axis=1, keepdims=True), 0, _FASTEST_RISE)
    fall = np.clip(-paces.min(axis=1, keepdims=True), _USUAL_FALL, _FASTEST_FALL)

    def report(subject: str, excess: Array, allowed: Array, words: str) -> bool:
        """Warn where a log rate is further beyond the past than is allowed."""
        wild = ~(excess <= allowed)
        if wild.any():
            age, year = np.unravel_index(np.where(wild, excess, -np.inf).argmax(), wild.shape)
            say.warn(
                f"{subject} far outside anything that the data have shown, at age "
                f"{say.listing(projector.ages[wild.any(axis=1)], 12)}. By "
                f"{say.label(projector.years[ahead[year]])} the rate at age "
                f"{say.label(projector.ages[age])} is {np.exp(min(excess[age, year], 700)):.3g} "
                f"times {words} than in any fitted year.",
                kind="implausible forecast",
                remedy=_REMEDY,
            )
        return bool(wild.any())

    subject = "The forecast rates run"
    if report(subject, rates - highest, np.log(_ABOVE) + rise * elapsed, "higher"):
        return
    if report(subject, lowest - rates, np.log(_BELOW) + fall * elapsed, "lower"):
        return
    if sampler is not None:
        # A seed of its own leaves the user's draws alone, and gives every seed one verdict.
        paths = sampler(0, _PATHS, np.random.SeedSequence(0))
        upper = np.quantile(_log_rates(paths, projector, ahead), 1 - _TAIL, axis=0)
        allowed = np.log(_ABOVE_BY_CHANCE) + _FASTEST_RISE * elapsed
        report("On one simulated path in 40, the rates run", upper - highest, allowed, "higher")


def _log_rates(paths: Paths, projector: Projector, years: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log(np.clip(paths.rates(*projector.cells(years)), 1e-300, 1e300))


def _paces(log_rates: Array, years: Array) -> Array:
    """Return each age's yearly trend, over all the years and over their later half."""
    trends = []
    for first in (0, len(years) // 2):
        centred = years[first:] - years[first:].mean()
        trends.append(log_rates[:, first:] @ centred / (centred @ centred or 1.0))
    return np.column_stack(trends)
