"""A last look at a forecast, for rates far outside anything that the fitted years have shown."""

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector, Sampler
from mortglm.schedules.ages import finite_widths

# An age may go on at the pace of its own past, on the log scale and by year, within what
# populations have kept up for decades: Russian men's rise, and the fall among Japanese children.
_FASTEST_RISE, _FASTEST_FALL = 0.03, 0.12
_USUAL_FALL = 0.04  # which any age may take up, whatever its past
# How far a rate may then pass its highest or lowest fitted value. Too low a rate does less harm.
_ABOVE, _BELOW, _ABOVE_BY_CHANCE = 3, 10, 10
# Smaller excesses at many ages add up. These years of life are about a decade's progress, and two.
_LOST, _LOST_BY_CHANCE = 2.0, 4.0
_GENERATION = 30  # years; any interval grows wide in the end, so its width is judged by then
_NOISY = 0.25  # the share of the yearly changes' variance that is error of estimation
_SHOCKED = 2.5  # the yearly changes' standard deviation over a robust one, if a few years set it
_DEVIATIONS = 5  # of a random walk: over twice its 95 % reach, as the drift is uncertain too
_MOST_YEARS, _PATHS, _TAIL = 6, 200, 0.025

_KIND = "implausible forecast"
_FAR = "far outside anything that the data have shown"
_CENTRAL, _RARELY = "The forecast rates run", "On one simulated path in 40, the rates run"
_REMEDY = f"If those ages have few deaths, leave them out or pool them: {msg.POOLING}."
_LINE = ' If all ages have few, pass method="linear".'
_SIMPLER = ", or a model with fewer indices, such as LeeCarter"
_SHOCK_REMEDY = (
    "A few years, as of a war or an epidemic, set the width of the intervals. Fit with weights= "
    "of 0 in those years."
)
_NOISE_REMEDY = (
    "The deaths are so few that much of each year's change is chance, which a random walk takes "
    'to last. Pass method="linear", which does not, or pool the years.'
)


def check_future(projector: Projector, central: Paths, sampler: Sampler | None = None) -> None:
    """Warn if the central path, or one in 40 of the sampler's, leaves the past far behind."""
    with np.errstate(all="ignore"):
        past = _Past(projector, central)
        note = past.judge_centre(central)
        if note is None and sampler is not None:
            # A seed of its own leaves the user's draws alone, and gives every seed one verdict.
            note = past.judge_spread(sampler(0, _PATHS, np.random.SeedSequence(0)))
    msg.issue_warnings([note] if note else [])


class _Past:
    """What the fitted years have shown. Log rates are ages by years, after any axis of paths."""

    def __init__(self, projector: Projector, central: Paths) -> None:
        self._projector, self._fitted = projector, np.flatnonzero(projector.fitted)
        picks = np.linspace(0, projector.steps - 1, _MOST_YEARS).round().astype(int)
        generation = min(int(_GENERATION / projector.period), projector.steps)
        self._ahead = projector.future[np.union1d(picks, [max(generation - 1, 0)])]
        self._elapsed = projector.years[self._ahead] - projector.years[projector.last]
        self._known = known = self._log_rates(central, self._fitted)[0]
        self._highest, self._lowest = known.max(1, keepdims=True), known.min(1, keepdims=True)
        self._indices = sum(len(block.indices) for block in projector.blocks)
        self._paces = _paces(known, projector.years[self._fitted])

    def judge_centre(self, central: Paths) -> msg.WarningRecord | None:
        rates = self._log_rates(central, self._ahead)[0]
        rise = np.clip(self._paces.max(1, keepdims=True), 0, _FASTEST_RISE) * self._elapsed
        fall = np.clip(-self._paces.min(1, keepdims=True), _USUAL_FALL, _FASTEST_FALL)
        above, below = rates - self._highest, self._lowest - rates
        lost = self._years_lived(self._highest + rise) - self._years_lived(rates)
        return (
            self._note(_CENTRAL, above, ~(above <= np.log(_ABOVE) + rise))
            or self._note(_CENTRAL, below, below > np.log(_BELOW) + fall * self._elapsed, "lower")
            or self._note(_CENTRAL, above, (above > rise) & (lost > _LOST))
            or self._reversal(rates)
        )

    def _reversal(self, rates: Array) -> msg.WarningRecord | None:
        """Notice progress being undone, though the rates stay within those of long ago."""
        if self._indices < 2:  # one index only goes on as it has
            return None
        years, last = self._projector.years, self._known[:, -1:]
        overall = (last - self._known[:, :1]) / max(np.ptp(years[self._fitted]), 1)
        pace = np.maximum(self._paces.max(1, keepdims=True), overall)
        allowed = last + np.maximum(pace, 0) * self._elapsed
        lost = self._years_lived(allowed) - self._years_lived(rates)
        if not lost.max() > _LOST:
            return None
        ages = self._projector.ages[(rates > allowed)[:, lost.argmax()]]
        text = (
            f"The forecast reverses the trend at age {msg.listing(ages, 12)}. By "
            f"{msg.label(years[self._ahead][lost.argmax()])} lives are {lost.max():.1f} years "
            "shorter than if no age did worse than it has been doing."
        )
        remedy = "Use a model with fewer indices, such as LeeCarter, or ConvergingTrend."
        return msg.WarningRecord(text, SpecificationWarning, _KIND, remedy)

    def judge_spread(self, paths: Paths) -> msg.WarningRecord | None:
        rates = self._log_rates(paths, self._ahead)
        above = np.quantile(rates, 1 - _TAIL, axis=0) - self._highest
        wild = ~(above <= np.log(_ABOVE_BY_CHANCE) + _FASTEST_RISE * self._elapsed)
        if note := self._note(_RARELY, above, wild):
            return note
        lived, soon = self._years_lived(self._known), self._elapsed <= _GENERATION
        lower, median = np.quantile(self._years_lived(rates), [_TAIL, 0.5], axis=0)
        lost = soon * (np.minimum(lived.min(), median) - lower) - _LOST_BY_CHANCE
        if not lost.max() > 0 or len(lived) < 3:
            return None
        # A turbulent past earns a wide interval; the chance in few deaths, or one shock, does not.
        yearly, drawn = (
            np.diff(lived).std(),
            self._years_lived(self._log_rates(paths, self._fitted)),
        )
        if np.diff(drawn).var(axis=0).mean() > _NOISY * yearly**2:
            return self._note(_RARELY, above, (above > 0) & (lost > 0), remedy=_NOISE_REMEDY)
        if yearly > _SHOCKED * stats.median_abs_deviation(np.diff(lived), scale="normal"):
            return self._note(_RARELY, above, (above > 0) & (lost > 0), remedy=_SHOCK_REMEDY)
        earned = _DEVIATIONS * yearly * np.sqrt(self._elapsed / self._projector.period)
        return self._note(_RARELY, above, (above > 0) & (lost > earned))

    def _note(
        self, subject: str, excess: Array, wild: Array, side: str = "higher", remedy: str = ""
    ) -> msg.WarningRecord | None:
        """Name the ages of the `wild` cells, and the one that is furthest beyond the past."""
        if not wild.any():
            return None
        ages, years = self._projector.ages, self._projector.years[self._ahead]
        age, year = np.unravel_index(np.where(wild, excess, -np.inf).argmax(), wild.shape)
        text = (
            f"{subject} {_FAR}, at age {msg.listing(ages[wild.any(axis=1)], 12)}. By "
            f"{msg.label(years[year])} the rate at age {msg.label(ages[age])} is "
            f"{np.exp(excess[age, year]):.3g} times {side} than in any fitted year."
        )
        line, simpler = _LINE * (self._indices > 0), _SIMPLER * (self._indices > 1)
        remedy = remedy or f"{_REMEDY}{line} Otherwise fit more years{simpler}."
        return msg.WarningRecord(text, SpecificationWarning, _KIND, remedy)

    def _log_rates(self, paths: Paths, years: Array) -> Array:
        return np.log(np.clip(paths.rates(*self._projector.cells(years)), 1e-300, 1e300))

    def _years_lived(self, log_rates: Array) -> Array:
        """Return, roughly, the life expectancy within the fitted ages."""
        widths = finite_widths(self._projector.widths)[:, None]
        hazard = np.exp(log_rates) * widths
        return (widths * np.exp(hazard / 2 - hazard.cumsum(axis=-2))).sum(axis=-2)


def _paces(log_rates: Array, years: Array) -> Array:
    """Return each age's yearly trend, over all the years and over their later half."""
    trends = []
    for first in (0, len(years) // 2):
        centred = years[first:] - years[first:].mean()
        trends.append(log_rates[:, first:] @ centred / (centred @ centred or 1.0))
    return np.column_stack(trends)
