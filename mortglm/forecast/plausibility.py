"""Warning of a forecast whose rates lie far outside the range of the fitted years."""

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector, Sampler
from mortglm.schedules.ages import finite_widths

# Yearly changes in a log rate. An age may continue its own past trend, within what populations have
# kept up for decades: the rise among Russian men, and the fall among Japanese children.
_MAX_RISE = 0.03
_MAX_FALL = 0.12
_USUAL_FALL = 0.04  # which is allowed at any age, whatever its past

# The factor by which a rate may then pass its highest or its lowest fitted value.
_MAX_FACTOR_ABOVE = 3
_MAX_FACTOR_BELOW = 10  # too low a rate does less harm
_MAX_FACTOR_ABOVE_SIMULATED = 10

# Smaller excesses at many ages add up to a loss of life expectancy, in years.
_MAX_LOSS = 2.0  # about a decade's progress
_MAX_LOSS_SIMULATED = 4.0

_WIDTH_HORIZON = 30  # years; any interval grows wide in the end, so its width is judged up to here
_MAX_ERROR_SHARE = 0.25  # the share of the yearly changes' variance that is error of estimation
_MAX_SD_RATIO = 2.5  # of the yearly changes' standard deviation to a robust one, without a shock
_N_DEVIATIONS = 5  # of a random walk: over twice its 95 % limit, as the drift is uncertain too

_N_YEARS_CHECKED = 6
_N_PATHS = 200
_TAIL_PROBABILITY = 0.025
_MAX_AGES_LISTED = 12

_KIND = "implausible forecast"
_CENTRAL_SUBJECT = "The forecast rates run"
_SIMULATED_SUBJECT = "On one simulated path in 40, the rates run"
_SHOCK_REMEDY = (
    "A few years, as of a war or an epidemic, set the width of the intervals. Fit with weights= "
    "of 0 in those years."
)
_SMOOTH_REMEDY = (
    "A smooth carries on the slope of its last few years, and may bend at any time. Forecast fewer "
    "steps, or use a straight line in the year or C(year) in its place."
)
_NOISE_REMEDY = (
    "The deaths are so few that much of each year's change is chance, which a random walk takes "
    'to last. Pass method="linear", which does not, or pool the years.'
)


def warn_if_implausible(
    projector: Projector, central: Paths, sampler: Sampler | None = None
) -> None:
    """Warn if the central path, or one in 40 of the sampler's, lies far outside the past."""
    if projector.is_derived:  # its mortality is the user's choice, or has been checked
        return
    with np.errstate(all="ignore"):
        comparison = _ComparisonWithPast(projector, central)
        warning = comparison.central_warning(central)
        if warning is None and sampler is not None:
            # A fixed seed leaves the user's draws alone, and gives the same warning for all seeds.
            paths = sampler(0, _N_PATHS, np.random.SeedSequence(0))
            warning = comparison.simulated_warning(paths)
    if warning is not None and projector.extrapolates_smooth:
        warning = warning._replace(remedy=_SMOOTH_REMEDY)
    if warning is not None:
        msg.issue_warnings([warning])


class _ComparisonWithPast:
    """The range and the trends of the fitted rates, against which a few future years are checked.

    Log rates are ages by years, after any axis of paths.
    """

    def __init__(self, projector: Projector, central: Paths) -> None:
        self._projector = projector
        self._n_indices = sum(len(block.indices) for block in projector.blocks)
        self._fitted_positions = np.flatnonzero(projector.is_fitted)
        self._checked_positions = _positions_to_check(projector)
        self._fitted_years = projector.years[self._fitted_positions]
        self._checked_years = projector.years[self._checked_positions]
        self._horizons = self._checked_years - projector.years[projector.last_fitted]

        self._fitted = self._log_rates(central, self._fitted_positions)[0]
        self._highest = self._fitted.max(axis=1, keepdims=True)
        self._lowest = self._fitted.min(axis=1, keepdims=True)
        trends = _yearly_trends(self._fitted, self._fitted_years)
        self._highest_trend = trends.max(axis=1, keepdims=True)
        self._lowest_trend = trends.min(axis=1, keepdims=True)

    def central_warning(self, central: Paths) -> msg.WarningRecord | None:
        """Return the first warning that applies to the central path, if any does."""
        log_rates = self._log_rates(central, self._checked_positions)[0]

        excess = log_rates - self._highest
        allowed_rise = np.clip(self._highest_trend, 0, _MAX_RISE) * self._horizons
        is_too_high = ~(excess <= np.log(_MAX_FACTOR_ABOVE) + allowed_rise)  # true of NaN too
        if is_too_high.any():
            return self._range_warning(_CENTRAL_SUBJECT, excess, is_too_high)

        shortfall = self._lowest - log_rates
        allowed_fall = np.clip(-self._lowest_trend, _USUAL_FALL, _MAX_FALL) * self._horizons
        is_too_low = shortfall > np.log(_MAX_FACTOR_BELOW) + allowed_fall
        if is_too_low.any():
            return self._range_warning(_CENTRAL_SUBJECT, shortfall, is_too_low, side="lower")

        loss = self._years_lived(self._highest + allowed_rise) - self._years_lived(log_rates)
        adds_to_loss = (excess > allowed_rise) & (loss > _MAX_LOSS)
        if adds_to_loss.any():
            return self._range_warning(_CENTRAL_SUBJECT, excess, adds_to_loss)
        return self._reversal_warning(log_rates)

    def simulated_warning(self, paths: Paths) -> msg.WarningRecord | None:
        """Return the first warning that applies to the worst simulated paths, if any does."""
        log_rates = self._log_rates(paths, self._checked_positions)
        excess = np.quantile(log_rates, 1 - _TAIL_PROBABILITY, axis=0) - self._highest
        max_excess = np.log(_MAX_FACTOR_ABOVE_SIMULATED) + _MAX_RISE * self._horizons
        is_too_high = ~(excess <= max_excess)  # true of NaN too
        if is_too_high.any():
            return self._range_warning(_SIMULATED_SUBJECT, excess, is_too_high)

        past = self._years_lived(self._fitted)
        lower, median = np.quantile(self._years_lived(log_rates), [_TAIL_PROBABILITY, 0.5], axis=0)
        loss = np.minimum(past.min(), median) - lower
        is_soon = self._horizons <= _WIDTH_HORIZON
        excess_loss = is_soon * loss - _MAX_LOSS_SIMULATED
        if not excess_loss.max() > 0 or len(past) < 3:
            return None

        allowance, remedy = self._allowance_for_volatility(paths, past)
        adds_to_loss = (excess > 0) & (excess_loss > allowance)
        if adds_to_loss.any():
            return self._range_warning(_SIMULATED_SUBJECT, excess, adds_to_loss, remedy=remedy)
        return None

    def _allowance_for_volatility(
        self, paths: Paths, past: Array
    ) -> tuple[Array | float, str | None]:
        """Return the further loss that the `past` years lived justify, and any special remedy.

        A volatile past justifies a wide interval. The sampling error of few deaths does not, and
        neither does one shock.
        """
        changes = np.diff(past)
        volatility = changes.std()
        past_by_path = self._years_lived(self._log_rates(paths, self._fitted_positions))
        error_variance = np.diff(past_by_path).var(axis=0).mean()
        if error_variance > _MAX_ERROR_SHARE * volatility**2:
            return 0.0, _NOISE_REMEDY if self._n_indices else None
        if volatility > _MAX_SD_RATIO * stats.median_abs_deviation(changes, scale="normal"):
            return 0.0, _SHOCK_REMEDY
        return _N_DEVIATIONS * volatility * np.sqrt(self._horizons / self._projector.period), None

    def _reversal_warning(self, log_rates: Array) -> msg.WarningRecord | None:
        """Return a warning if progress is undone, though the rates stay within the fitted range."""
        if self._n_indices < 2:  # a single index only continues its trend
            return None
        first = self._fitted[:, :1]
        last = self._fitted[:, -1:]
        mean_change = (last - first) / max(np.ptp(self._fitted_years), 1)
        worst_trend = np.maximum(self._highest_trend, mean_change)
        allowed = last + np.maximum(worst_trend, 0) * self._horizons
        loss = self._years_lived(allowed) - self._years_lived(log_rates)
        if not loss.max() > _MAX_LOSS:
            return None

        worst = loss.argmax()
        ages = self._projector.ages[log_rates[:, worst] > allowed[:, worst]]
        text = (
            f"The forecast reverses the trend at age {msg.listing(ages, _MAX_AGES_LISTED)}. By "
            f"{msg.label(self._checked_years[worst])} lives are {loss.max():.1f} years "
            "shorter than if no age did worse than it has been doing."
        )
        remedy = "Use a model with fewer indices, such as LeeCarter, or ConvergingTrend."
        return msg.WarningRecord(text, SpecificationWarning, _KIND, remedy)

    def _range_warning(
        self,
        subject: str,
        log_factors: Array,
        is_outside: Array,
        *,
        side: str = "higher",
        remedy: str | None = None,
    ) -> msg.WarningRecord:
        """Name the ages of the cells that are outside the range, and the furthest such cell."""
        ages = self._projector.ages
        furthest = np.where(is_outside, log_factors, -np.inf).argmax()
        age, year = np.unravel_index(furthest, is_outside.shape)
        listed_ages = msg.listing(ages[is_outside.any(axis=1)], _MAX_AGES_LISTED)
        text = (
            f"{subject} far outside anything that the data have shown, at age {listed_ages}. By "
            f"{msg.label(self._checked_years[year])} the rate at age {msg.label(ages[age])} is "
            f"{np.exp(log_factors[age, year]):.3g} times {side} than in any fitted year."
        )
        if remedy is None:
            remedy = _general_remedy(self._n_indices)
        return msg.WarningRecord(text, SpecificationWarning, _KIND, remedy)

    def _log_rates(self, paths: Paths, year_positions: Array) -> Array:
        age, year = self._projector.cells(year_positions)
        return np.log(np.clip(paths.rates(age, year), 1e-300, 1e300))  # finite, even for 0 and inf

    def _years_lived(self, log_rates: Array) -> Array:
        """Return the expected years lived within the fitted ages, by the midpoint rule.

        This is rougher than a life table's value. The limits of the loss refer to this measure.
        """
        widths = finite_widths(self._projector.widths)[:, None]
        hazard = np.exp(log_rates) * widths
        midpoint_survival = np.exp(hazard / 2 - hazard.cumsum(axis=-2))
        return (widths * midpoint_survival).sum(axis=-2)


def _positions_to_check(projector: Projector) -> Array:
    """Return the positions of a few evenly spread forecast years, and of the width's horizon."""
    steps = np.linspace(0, projector.steps - 1, _N_YEARS_CHECKED).round().astype(int)
    steps_to_horizon = min(int(_WIDTH_HORIZON / projector.period), projector.steps)
    return projector.future[np.union1d(steps, [max(steps_to_horizon - 1, 0)])]


def _yearly_trends(log_rates: Array, years: Array) -> Array:
    """Return each age's least-squares slope over all the years, and over their later half."""
    slopes = []
    for first in (0, len(years) // 2):
        centred = years[first:] - years[first:].mean()
        sum_of_squares = centred @ centred
        if sum_of_squares == 0:  # a single year, whose slope is taken as 0
            sum_of_squares = 1.0
        slopes.append(log_rates[:, first:] @ centred / sum_of_squares)
    return np.column_stack(slopes)


def _general_remedy(n_indices: int) -> str:
    remedy = f"If those ages have few deaths, leave them out or pool them: {msg.POOLING_ADVICE}."
    if n_indices > 0:
        remedy += ' If all ages have few, pass method="linear".'
    remedy += " Otherwise fit more years"
    if n_indices > 1:
        remedy += ", or a model with fewer indices, such as LeeCarter"
    return remedy + "."
