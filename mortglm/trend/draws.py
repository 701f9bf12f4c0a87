"""The random numbers behind a trend's paths: of one population, or correlated between several."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.common_shocks import ShockWeights, nearest_orthonormal, substream
from mortglm.trend.method import SCALE_DF, Scenario
from mortglm.trend.scenarios import ScenarioMixture


class OwnDraws:
    """The draws for the paths of one scenario, in a population that is simulated alone."""

    def __init__(self, seed: np.random.SeedSequence, n_paths: int) -> None:
        self.n_paths = n_paths
        # A stream for each source, so that switching one off leaves the others' draws alone.
        self._jump_off, self._trend, self._yearly = map(np.random.default_rng, seed.spawn(3))

    def yearly(self, n_years: int, n_factors: int) -> Array:
        """Return standard normal shocks, as years by paths by factors."""
        # Time comes first, so that a longer horizon continues the same paths.
        return self._yearly.standard_normal((n_years, self.n_paths, n_factors))

    def trend(self, n_factors: int) -> tuple[Array, Array]:
        """Return standard normal errors as paths by factors, and a column of chi-squares."""
        normal = self._trend.standard_normal((self.n_paths, n_factors))
        return normal, self._trend.chisquare(SCALE_DF, (self.n_paths, 1))

    def jump_off(self, n_factors: int) -> Array:
        """Return standard normal errors, as paths by factors."""
        return self._jump_off.standard_normal((self.n_paths, n_factors))


class CommonDraws:
    """The same draws, in one of several populations.

    They are made for all the `size` paths of the batch, of which the scenario takes those at
    `positions`, because other populations may have other scenarios. A path has one chi-square for
    all the populations, which leaves the correlation of their errors that of the normal draws.
    """

    def __init__(
        self,
        weights: ShockWeights,
        seed: np.random.SeedSequence,
        size: int,
        positions: Array,
        steps: int,
    ) -> None:
        self.n_paths = len(positions)
        self._weights = weights
        self._size = size
        self._positions = slice(None) if self.n_paths == size else positions  # a slice is quicker
        self._steps = steps
        self._jump_off, self._trend, self._scale, self._yearly = (
            substream(seed, number) for number in range(1, 5)
        )

    def yearly(self, n_years: int, n_factors: int) -> Array:
        return self._normal(self._yearly, n_years - self._steps, self._steps, n_factors)

    def trend(self, n_factors: int) -> tuple[Array, Array]:
        chi_square = np.random.default_rng(self._scale).chisquare(SCALE_DF, (self._size, 1))
        return self._normal(self._trend, 0, 1, n_factors)[0], chi_square[self._positions]

    def jump_off(self, n_factors: int) -> Array:
        return self._normal(self._jump_off, 0, 1, n_factors)[0]

    def _normal(
        self, seed: np.random.SeedSequence, n_past: int, n_future: int, n_factors: int
    ) -> Array:
        shocks = self._weights.draw(seed, n_past, n_future, (self._size, n_factors))
        return shocks[..., 0][:, self._positions]


def with_common_factors(
    mixture: ScenarioMixture, mixtures: Sequence[ScenarioMixture]
) -> list[Scenario]:
    """Return a population's scenarios with factors that mean the same in all the `mixtures`.

    Loadings can be rotated without changing the covariance that they give. They are turned as near
    as can be to the first population's, so that correlated factors give correlated rates.
    """
    scenarios = [scenario for other in mixtures for scenario in other.scenarios]
    n_permanent = max(len(scenario.permanent_loadings) for scenario in scenarios)
    n_transitory = max(len(scenario.transitory_loadings) for scenario in scenarios)
    first = scenarios[0]
    # For each of this population's ages, the nearest of the first population's.
    ages = np.abs(mixture.ages[:, None] - mixtures[0].ages).argmin(axis=1)

    def rotate(loadings: Array, target: Array, n_factors: int) -> Array:
        padded = np.pad(target[:, ages], [(0, n_factors - len(target)), (0, 0)])
        return nearest_orthonormal(padded @ loadings.T) @ loadings

    return [
        replace(
            own,
            permanent_loadings=rotate(
                own.permanent_loadings, first.permanent_loadings, n_permanent
            ),
            transitory_loadings=rotate(
                own.transitory_loadings, first.transitory_loadings, n_transitory
            ),
        )
        for own in mixture.scenarios
    ]
