"""Projecting a converging trend: its central path, its prediction limits and its random paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import elementwise

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast import targets
from mortglm.forecast.closing import Close
from mortglm.forecast.common_shocks import ShockWeights
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.trend.draws import CommonDraws, OwnDraws, with_common_factors
from mortglm.trend.method import (
    DRIFT_YEARS,
    SCALE_DF,
    Scenario,
    long_term_shape,
    permanent_variance,
)
from mortglm.trend.scenarios import ScenarioMixture

_MAX_SHIFT = 4.0  # of the log rate at ages 25 to 80, to meet a life expectancy
_MAX_LOG_RATE = 300.0  # nobody survives such a rate, and its exponential is still finite


class _Uncertainty(NamedTuple):
    """Which sources of uncertainty are drawn, as in ``simulate``."""

    parameters: bool
    drift: bool
    process: bool


class Coupling(NamedTuple):
    """What correlates a population's errors with those of the others in one future."""

    weights: ShockWeights
    mixtures: Sequence[ScenarioMixture]  # of all the populations


class _ScenarioPaths(NamedTuple):
    """The paths that follow one scenario."""

    positions: Array  # among all the paths
    central_log_rates: Array  # years by ages
    factors: Array  # the years after the scenario's last, by paths by factors
    loadings: Array  # factors by ages

    def log_rates(self, age: Array, year: Array) -> Array:
        """Return the log rates at flat arrays of positions, as cells by paths."""
        central = self.central_log_rates[year, age]
        log_rates = np.repeat(central[:, None], len(self.positions), axis=1)
        n_past_years = len(self.central_log_rates) - len(self.factors)
        steps = year - n_past_years
        for step in np.unique(steps[steps >= 0]):
            cells = np.flatnonzero(steps == step)
            log_rates[cells] += self.loadings[:, age[cells]].T @ self.factors[step].T
        return log_rates


@dataclass
class TrendPaths(Paths):
    """Paths that are stored as a few factors for each year, and made into rates only on request."""

    size: int
    by_scenario: list[_ScenarioPaths] = field(repr=False)

    def rates(self, age: Array, year: Array) -> Array:
        shape = np.broadcast_shapes(np.shape(age), np.shape(year))
        age = np.broadcast_to(age, shape).ravel()
        year = np.broadcast_to(year, shape).ravel()

        log_rates = np.empty((len(age), self.size))
        for paths in self.by_scenario:
            has_every_path = len(paths.positions) == self.size
            columns = slice(None) if has_every_path else paths.positions  # a slice is quicker
            log_rates[:, columns] = paths.log_rates(age, year)
        return _to_rates(log_rates.T).reshape(self.size, *shape)


class TrendProjector(Projector):
    """A mixture of scenarios, carried to the horizon and shifted to meet any `expectancy`.

    Without `steps`, the grid ends with the fitted years.
    """

    def __init__(
        self,
        mixture: ScenarioMixture,
        steps: int | None,
        expectancy: pd.Series | None,
        close: Close,
        *,
        widths_confirmed: bool,
        coupling: Coupling | None = None,
    ) -> None:
        self.widths_confirmed = widths_confirmed
        super().__init__(
            mixture.ages,
            mixture.widths,
            mixture.years,
            steps,
            keeps_q=mixture.keeps_q,
            period=mixture.period if mixture.period_is_stated else None,
        )
        self._scenarios = mixture.scenarios
        self._shock_weights = None
        if coupling is not None:
            self._scenarios = with_common_factors(mixture, coupling.mixtures)
            self._shock_weights = coupling.weights
        self._probabilities = mixture.probabilities

        by_scenario = []
        for scenario in self._scenarios:
            projected = scenario.central_log_rates(self._horizons(scenario))
            by_scenario.append(np.vstack([scenario.past_log_rates, projected]))
        self._central_log_rates = np.array(by_scenario)  # scenarios by years by ages

        if expectancy is not None:
            shape = long_term_shape(mixture.central_ages)
            shifts = self._shifts_to_meet(expectancy, shape, close)
            self._central_log_rates[:, self.future] += shifts[:, None] * shape

    def central(self) -> Paths:
        one_path = _ScenarioPaths(
            positions=np.arange(1),
            central_log_rates=np.tensordot(self._probabilities, self._central_log_rates, axes=1),
            factors=np.empty((0, 1, 0)),
            loadings=np.empty(0),
        )
        return TrendPaths(1, [one_path])

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        uncertainty = _Uncertainty(parameters=bool(parameters), drift=drift, process=process)
        return partial(self._draw_paths, uncertainty)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits:
        for alpha in alphas:
            msg.require_level(alpha)
        if drift:
            multipliers, multiplier_weights = _scale_quadrature()
        else:
            multipliers = np.ones(1)
            multiplier_weights = np.ones(1)

        # Given its scenario and its scale, a path is normal. So a log rate is a mixture of
        # normals, whose components are scenarios by scales. The cells are on a third axis.
        weights = np.outer(self._probabilities, multiplier_weights)
        means = self._future_means()[:, None]
        standard_deviations = np.sqrt(
            [self._variances(scenario, multipliers, drift=drift) for scenario in self._scenarios]
        )

        def quantile(probability: float) -> Array:
            log_rates = _normal_mixture_quantiles(probability, weights, means, standard_deviations)
            return _to_rates(log_rates).reshape(len(self.ages), -1)

        return [(quantile(alpha / 2), quantile(1 - alpha / 2)) for alpha in alphas]

    def log_rate_deviations(self) -> Array:
        """Return the standard deviations of the log rates, as ages by forecast years."""
        mean_multiplier = np.array([SCALE_DF / (SCALE_DF - 2)])  # the mean of df / chi-square
        within_scenarios = np.vstack(
            [self._variances(scenario, mean_multiplier, drift=True) for scenario in self._scenarios]
        )
        means = self._future_means()
        between_scenarios = (means - self._probabilities @ means) ** 2
        variances = self._probabilities @ (within_scenarios + between_scenarios)
        return np.sqrt(variances).reshape(len(self.ages), -1)

    def warn_of_gaps(self, positions: Array) -> None:
        missing_years = self.years[np.intersect1d(positions, np.flatnonzero(~self.is_fitted))]
        if len(missing_years) > 0:
            msg.warn(
                f"The fit has no data for {msg.listing(missing_years)}, so the rates there are "
                "interpolated between the years on both sides."
            )

    def _horizons(self, scenario: Scenario) -> Array:
        """Return the years from a scenario's last to each later year of the grid.

        A scenario that leaves out the last fitted years starts earlier than the forecast does.
        """
        n_steps = len(self.years) - len(scenario.past_log_rates)
        return self.period * np.arange(1, n_steps + 1)

    def _future_means(self) -> Array:
        """Return the central log rates as scenarios by cells, the cells as in `_variances`."""
        future_log_rates = self._central_log_rates[:, self.future]
        return future_log_rates.swapaxes(1, 2).reshape(len(self._scenarios), -1)

    def _variances(self, scenario: Scenario, multipliers: Array, *, drift: bool) -> Array:
        """Return the variances of the future log rates, as multipliers of scale**2 by cells.

        The cells are ages by forecast years, flattened.
        """
        horizons = self._horizons(scenario)[-self.steps :]
        by_horizon = permanent_variance(horizons) if drift else horizons
        by_age = np.sum(scenario.permanent_loadings**2, axis=0)
        permanent = scenario.scale**2 * np.outer(by_age, by_horizon)
        # The noise counts twice: in the jump-off rates, and in the forecast year.
        transitory = 2 * np.sum(scenario.transitory_loadings**2, axis=0)[:, None]
        variances = permanent * multipliers[:, None, None] + transitory
        return variances.reshape(len(multipliers), -1)

    def _shifts_to_meet(self, expectancy: pd.Series, shape: Array, close: Close) -> Array:
        """Return the multiple of `shape` that gives each forecast year its life expectancy."""
        target_paths = targets.read_targets(expectancy, self)
        if len(target_paths) > 1:
            raise ValueError("expectancy must be one Series by year, such as the paths' median.")
        target_by_year = target_paths[0]
        expectancy_of = targets.life_expectancy_function(self, close)
        future_log_rates = self._central_log_rates[:, self.future]
        log_rates = np.tensordot(self._probabilities, future_log_rates, axes=1)

        def shifted_expectancy(shifts: Array, rows: Array) -> Array:
            return expectancy_of(_to_rates(log_rates[rows] + shifts[:, None] * shape))

        shifts = targets.solve_shifts(shifted_expectancy, target_by_year, _MAX_SHIFT)
        is_unsolved = np.isnan(shifts)
        if is_unsolved.any():
            years = msg.listing(self.years[self.future][is_unsolved], 3)
            first_expectancy = expectancy_of(_to_rates(log_rates[:1]))[0]
            raise ValueError(
                f"No rates near the forecast's give a life expectancy of "
                f"{msg.listing(target_by_year[is_unsolved], 3)} in {years}. "
                f"The targets are the years still to live at age {msg.label(self.ages[0])}, for "
                f"which the forecast itself starts at {first_expectancy:.1f}."
            )
        return shifts

    def _draw_paths(
        self, uncertainty: _Uncertainty, start: int, size: int, seed: np.random.SeedSequence
    ) -> Paths:
        n_scenarios = len(self._scenarios)
        choice_seed, *scenario_seeds = seed.spawn(1 + n_scenarios)
        choice_rng = np.random.default_rng(choice_seed)
        scenario_of_path = choice_rng.choice(n_scenarios, size, p=self._probabilities)

        draws: OwnDraws | CommonDraws
        by_scenario = []
        for i, scenario in enumerate(self._scenarios):
            positions = np.flatnonzero(scenario_of_path == i)
            horizons = self._horizons(scenario)
            if self._shock_weights is None:
                draws = OwnDraws(scenario_seeds[i], len(positions))
            else:
                draws = CommonDraws(self._shock_weights, choice_seed, size, positions, self.steps)
            factors = _draw_factors(scenario, horizons, draws, uncertainty)
            loadings = np.vstack([scenario.permanent_loadings, scenario.transitory_loadings])
            paths = _ScenarioPaths(positions, self._central_log_rates[i], factors, loadings)
            by_scenario.append(paths)
        return TrendPaths(size, by_scenario)


def _draw_factors(
    scenario: Scenario, horizons: Array, draws: OwnDraws | CommonDraws, uncertainty: _Uncertainty
) -> Array:
    """Draw years by paths by factors. The permanent factors come first, then the transitory."""
    n_permanent = len(scenario.permanent_loadings)
    n_transitory = len(scenario.transitory_loadings)
    if uncertainty.process:
        factors = draws.yearly(len(horizons), n_permanent + n_transitory)
    else:
        factors = np.zeros((len(horizons), draws.n_paths, n_permanent + n_transitory))
    permanent = factors[..., :n_permanent]  # these two are views, which are changed in place
    transitory = factors[..., n_permanent:]

    period = horizons[0]
    permanent[:] = np.sqrt(period) * permanent.cumsum(axis=0)
    if uncertainty.drift:
        trend_errors, chi_square = draws.trend(n_permanent)
        permanent += horizons[:, None, None] * (DRIFT_YEARS**-0.5 * trend_errors)
        permanent *= np.sqrt(SCALE_DF / chi_square)
    permanent *= scenario.scale

    if uncertainty.parameters:
        transitory += draws.jump_off(n_transitory)
    return factors


def _scale_quadrature() -> tuple[Array, Array]:
    """Return nodes and weights for df / chi-square: the trapezoid rule in its log."""
    log_nodes = np.linspace(-2, 4, 16)
    density = np.exp(-SCALE_DF / 2 * (log_nodes + np.exp(-log_nodes)))
    return np.exp(log_nodes), density / density.sum()


def _normal_mixture_quantiles(
    probability: float, weights: Array, means: Array, standard_deviations: Array
) -> Array:
    """Return a quantile for each cell. The components are on two axes, and the cells on a third."""

    def cdf_less_probability(x: Array, cells: Array) -> Array:
        component_cdfs = special.ndtr((x - means[..., cells]) / standard_deviations[..., cells])
        return np.tensordot(weights, component_cdfs, axes=2) - probability

    # The mixture's quantile lies between the lowest and the highest of its components'.
    component_quantiles = means + special.ndtri(probability) * standard_deviations
    lower = component_quantiles.min(axis=(0, 1)) - 1e-6
    upper = component_quantiles.max(axis=(0, 1)) + 1e-6
    cells = np.arange(len(lower))
    root = elementwise.find_root(
        cdf_less_probability, (lower, upper), args=(cells,), tolerances={"xatol": 1e-9}
    )
    return root.x


def _to_rates(log_rates: Array) -> Array:
    return np.exp(np.minimum(log_rates, _MAX_LOG_RATE))
