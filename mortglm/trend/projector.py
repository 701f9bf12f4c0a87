"""The future of a converging trend: its central path, its limits and its random paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast import targets
from mortglm.forecast.closing import Close
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.trend.method import DRIFT_YEARS, SCALE_DF, Scenario, lasting_variance, long_term_shape
from mortglm.trend.outlook import Outlook

_LARGEST_SHIFT = 4.0  # of the log rate at ages 25 to 80, to meet a life expectancy


class TrendProjector(Projector):
    """The courses of an outlook, carried to the horizon and moved to any given `expectancy`."""

    def __init__(
        self, outlook: Outlook, steps: int, expectancy: Any, close: Close, *, confirmed: bool
    ) -> None:
        self.widths_confirmed = confirmed
        grid = outlook.ages, outlook.widths, outlook.years, msg.require_count("steps", steps)
        period = outlook.period if outlook.period_is_stated else None
        super().__init__(*grid, keeps_q=outlook.keeps_q, period=period)
        self._courses, self._shares = outlook.courses, outlook.shares
        # The log rates, as courses by years by ages.
        self._centres = np.array(
            [np.vstack([c.smooth, c.central(self._years_on(c))]) for c in self._courses]
        )
        if expectancy is not None:
            shape = long_term_shape(outlook.centres)
            self._centres[:, self.future] += self._shifts(expectancy, shape, close) * shape

    def central(self) -> Paths:
        centre = np.tensordot(self._shares, self._centres, 1)
        return TrendPaths(1, [_Members(np.arange(1), centre, np.empty((0, 1, 0)), np.empty(0))])

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        return partial(self._draw, bool(parameters), drift, process)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits:
        # Given its course and its scale, a path is normal. So a log rate is a mixture of normals.
        factors, chances = _scale_factors() if drift else (np.ones(1), np.ones(1))
        variances = []
        for course in self._courses:
            ahead = self._years_on(course)[-self.steps :]
            growth = lasting_variance(ahead) if drift else ahead
            lasting = course.scale**2 * np.outer(np.sum(course.lasting**2, axis=0), growth)
            passing = 2 * np.sum(course.passing**2, axis=0)[:, None]
            variances.append((lasting * factors[:, None, None] + passing).reshape(len(factors), -1))
        centres = self._centres[:, self.future].swapaxes(1, 2).reshape(len(self._courses), 1, -1)
        mixture = np.outer(self._shares, chances), centres, np.sqrt(variances)

        def limit(level: float) -> Array:
            return _exp(_quantiles(level, *mixture)).reshape(len(self.ages), -1)

        for alpha in alphas:
            msg.require_level(alpha)
        return [(limit(alpha / 2), limit(1 - alpha / 2)) for alpha in alphas]

    def warn_of_gaps(self, positions: Array) -> None:
        if len(missing := self.years[np.intersect1d(positions, np.flatnonzero(~self.fitted))]):
            msg.warn(
                f"The fit has no data for {msg.listing(missing)}, so the rates there are "
                "interpolated between the years on both sides."
            )

    def _years_on(self, course: Scenario) -> Array:
        """Return how far each later year of the grid lies from a course's last."""
        return self.period * np.arange(1, len(self.years) - len(course.smooth) + 1)

    def _shifts(self, expectancy: Any, shape: Array, close: Close) -> Array:
        """Return the multiple of `shape` that gives each forecast year its life expectancy."""
        wanted, *others = targets.by_forecast_year(expectancy, self)
        if others:
            raise ValueError("expectancy must be one Series by year, such as the paths' median.")
        read = targets.as_forecast_reads(self, close)
        centre = np.tensordot(self._shares, self._centres[:, self.future], 1)
        shifts = targets.solve_shifts(
            lambda k, rows: read(_exp(centre[rows] + k[:, None] * shape)), wanted, _LARGEST_SHIFT
        )
        if (missed := np.isnan(shifts)).any():
            years = msg.listing(self.years[self.future][missed], 3)
            raise ValueError(
                f"No rates near the forecast's give a life expectancy of "
                f"{msg.listing(wanted[missed], 3)} in {years}. "
                f"The targets are the years still to live at age {msg.label(self.ages[0])}, for "
                f"which the forecast itself starts at {read(_exp(centre[:1]))[0]:.1f}."
            )
        return shifts[:, None]

    def _draw(
        self,
        parameters: bool,
        drift: bool,
        process: bool,
        start: int,
        size: int,
        seed: np.random.SeedSequence,
    ) -> Paths:
        first, *seeds = seed.spawn(1 + len(self._courses))
        followed = np.random.default_rng(first).choice(len(seeds), size, p=self._shares)
        groups = []
        for number, (course, own) in enumerate(zip(self._courses, seeds, strict=True)):
            paths, ahead = np.flatnonzero(followed == number), self._years_on(course)
            shocks = _shocks(course, ahead, len(paths), own, parameters, drift, process)
            loadings = np.vstack([course.lasting, course.passing])
            groups.append(_Members(paths, self._centres[number], shocks, loadings))
        return TrendPaths(size, groups)


class _Members(NamedTuple):
    """The paths that follow one course."""

    paths: Array
    centre: Array  # log rates, years by ages
    shocks: Array  # the last years by paths by factors
    loadings: Array  # factors by ages


@dataclass
class TrendPaths(Paths):
    """Paths kept as a few factors for each year, and made into rates only where asked."""

    size: int
    groups: list[_Members] = field(repr=False)

    def rates(self, age: Array, year: Array) -> Array:
        shape = np.broadcast_shapes(np.shape(age), np.shape(year))
        age, year = (np.broadcast_to(x, shape).ravel() for x in (age, year))
        log_rates = np.empty((len(age), self.size))
        for paths, centre, shocks, loadings in self.groups:
            own = np.repeat(centre[year, age][:, None], len(paths), axis=1)
            step = year - (len(centre) - len(shocks))
            for each in np.unique(step[step >= 0]):
                cells = np.flatnonzero(step == each)
                own[cells] += loadings[:, age[cells]].T @ shocks[each].T
            log_rates[:, paths if len(paths) < self.size else slice(None)] = own
        return _exp(log_rates.T).reshape(self.size, *shape)


def _shocks(
    course: Scenario,
    ahead: Array,
    size: int,
    seed: np.random.SeedSequence,
    parameters: bool,
    drift: bool,
    process: bool,
) -> Array:
    """Draw the lasting and then the passing factors, as years by paths by factors."""
    # A stream for each source, so that switching one off leaves the others' draws alone.
    start_rng, drift_rng, process_rng = map(np.random.default_rng, seed.spawn(3))
    count = len(course.lasting)
    # Time comes first, so that a longer horizon continues the same paths.
    shape = (len(ahead), size, count + len(course.passing))
    shocks = process_rng.standard_normal(shape) if process else np.zeros(shape)
    lasting, passing = shocks[..., :count], shocks[..., count:]
    lasting[:] = np.sqrt(ahead[0]) * lasting.cumsum(axis=0)
    if drift:
        lasting += ahead[:, None, None] * drift_rng.normal(0, DRIFT_YEARS**-0.5, (size, count))
        lasting *= np.sqrt(SCALE_DF / drift_rng.chisquare(SCALE_DF, (size, 1)))
    lasting *= course.scale
    if parameters:
        passing += start_rng.standard_normal(passing.shape[1:])
    return shocks


def _scale_factors() -> tuple[Array, Array]:
    """Return values of df / chi-square and their chances: the trapezoid rule in their log."""
    logs = np.linspace(-2, 4, 16)
    density = np.exp(-SCALE_DF / 2 * (logs + np.exp(-logs)))
    return np.exp(logs), density / density.sum()


def _quantiles(level: float, chances: Array, centres: Array, deviations: Array) -> Array:
    """Return a quantile of each mixture of normals, whose parts are on the first two axes."""

    def excess(x: Array, cells: Array) -> Array:
        below = special.ndtr((x - centres[..., cells]) / deviations[..., cells])
        return np.tensordot(chances, below, 2) - level

    each = centres + special.ndtri(level) * deviations
    bracket = each.min(axis=(0, 1)) - 1e-6, each.max(axis=(0, 1)) + 1e-6
    cells = np.arange(each.shape[-1])
    return elementwise.find_root(excess, bracket, args=(cells,), tolerances={"xatol": 1e-9}).x


def _exp(log_rates: Array) -> Array:
    return np.exp(np.minimum(log_rates, 300.0))  # as deadly as infinity, and finite
