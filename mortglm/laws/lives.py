"""A law along individual lives: its hazard at each death, and its mean from entry to exit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family, Poisson
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.jets import Jet
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.lives import LifeRates, Lives
from mortglm.engine.predictor import Predictor
from mortglm.engine.solver import solve
from mortglm.laws.predictor import LawPredictor

# Lobatto's rule, whose last node is the exit.
_SHARES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_BATCH = 16_384
_SAMPLED = 300  # deaths, and survivors, for each parameter of a first fit


class Mean(ABC):
    """The mean hazard of each life, at given parameters."""

    value: Array

    @abstractmethod
    def slope(self, weights: Array) -> Array:
        """Return the weighted sum of its gradients."""

    @abstractmethod
    def bend(self, weights: Array) -> Array:
        """Return the weighted sum of its Hessians."""

    @abstractmethod
    def slopes(self) -> Array:
        """Return its gradients, as lives by parameters."""


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Means as weighted sums of the hazard at some points, which lives may share."""

    points: LawPredictor
    shares: Any  # sparse, lives by points
    last: Array  # each life's point that is nearest to its exit

    def at(self, params: Array) -> "_Summed":
        return _Summed(self, params)

    def by_points(self, lives: Any = slice(None)) -> "Quadrature":
        return Quadrature(self.points, self.shares[lives], self.last[lives])


class _Summed(Mean):
    def __init__(self, path: Quadrature, params: Array) -> None:
        self._shares, self.rates = path.shares, path.points.at(params)
        self._hazard = np.exp(self.rates.log_rate)
        self.value = self._shares @ self._hazard

    def spread(self, weights: Array) -> Array:
        """Return each point's weighted hazard."""
        return self._hazard * (self._shares.T @ weights)

    def slope(self, weights: Array) -> Array:
        return self.rates.gradient(self.spread(weights))

    def bend(self, weights: Array) -> Array:
        own = self.spread(weights)
        return self.rates.information(own, -own).dense()

    def slopes(self) -> Array:
        return self._shares @ (self._hazard[:, None] * self.rates.jacobian())


@dataclass(frozen=True, eq=False)
class Straight:
    """Means in closed form, where eta runs along a straight line and the shapes hold still."""

    exits: LawPredictor
    start: Array  # the design at entry
    rise: Array  # and its change until the exit
    mean: Callable[..., Jet]  # of eta at entry, its rise, and the shapes

    def at(self, params: Array) -> "_Closed":
        return _Closed(self, params)

    def by_points(self, lives: Any = slice(None)) -> Quadrature:
        """Return nearly the same means by quadrature."""
        rows, count = np.arange(len(self.start))[lives], len(_SHARES)
        design = self.start[rows, None] + self.rise[rows, None] * _SHARES[:, None]
        points = self.exits.select(rows.repeat(count))
        points = replace(points, design=design.reshape(-1, 1, design.shape[-1]))
        ends = np.arange(len(rows) + 1) * count
        shares = sparse.csr_array((np.tile(_WEIGHTS, len(rows)), np.arange(ends[-1]), ends))
        return Quadrature(points, shares, ends[1:] - 1)


class _Closed(Mean):
    """Works through the lives in batches that fit the processor's cache."""

    def __init__(self, path: Straight, params: Array) -> None:
        shapes, slices = path.exits.shapes.values(), path.exits.slices
        designs = [path.start, path.rise, *(shape.design for shape in shapes)]
        self._slices, self._size, self._batches = [slices[0], *slices], len(params), []
        for first in range(0, len(path.start), _BATCH):
            rows = slice(first, first + _BATCH)
            own = [design[rows] for design in designs]
            arguments = [x @ params[where] for x, where in zip(own, self._slices, strict=True)]
            self._batches.append((rows, own, path.mean(*Jet.arguments(arguments))))
        self.value = np.concatenate([jet.value for *_, jet in self._batches])

    def slope(self, weights: Array) -> Array:
        total = np.zeros(self._size)
        for rows, designs, jet in self._batches:
            for i, first in jet.first.items():
                total[self._slices[i]] += (weights[rows] * first) @ designs[i]
        return total

    def bend(self, weights: Array) -> Array:
        total = np.zeros((self._size, self._size))
        for rows, designs, jet in self._batches:
            for (i, j), second in jet.second.items():
                block = gram(designs[i], weights[rows] * second, designs[j])
                total[self._slices[i], self._slices[j]] += block / (1 + (i == j))
        return total + total.T

    def slopes(self) -> Array:
        total = np.zeros((len(self.value), self._size), order="F")
        for rows, designs, jet in self._batches:
            for i, first in jet.first.items():
                total[rows, self._slices[i]] += designs[i] * np.reshape(first, (-1, 1))
        return total


def _by_columns(predictor: LawPredictor) -> LawPredictor:
    """Store a long, narrow design by columns, along which NumPy is then much quicker."""
    return replace(predictor, design=np.asfortranarray(predictor.design[:, 0])[:, None])


class LivesPredictor(Predictor):
    """The law at each life's exit, and the `path` on which its hazard is averaged."""

    def __init__(self, exits: LawPredictor, path: Quadrature | Straight, died: Array) -> None:
        self.exits, self.path, self.deaths = exits, path, _by_columns(exits.select(died))
        self.names, self.basis, self.transform = exits.names, exits.basis, exits.transform
        self.curve, self.shapes, self.slices = exits.curve, exits.shapes, exits.slices

    def at(self, params: Array) -> "_Rates":
        return _Rates(self, params)

    def bounds(self) -> Array:
        return self.exits.bounds()

    def limits(self) -> Array:
        return self.exits.limits()

    def constraints(self, params: Array) -> Constraints:
        return self.exits.constraints(params)

    def runs(self) -> dict[str, slice]:
        return self.exits.runs()

    def starts(self, family: Family) -> list[Array]:
        """Start as for Poisson deaths at the points; with many lives, from the fit to some."""
        if not isinstance(family, Lives):  # mean hazards that are to be matched
            points, deaths = self._as_counts(
                slice(None), np.exp(family.crude()[0]), family.exposure
            )
            return [np.append(s, family.start_extra(s)) for s in points.starts(deaths)]
        weights, most = family.weights, _SAMPLED * len(self.names) * (2 + len(self.shapes))
        if self.curve is None and len(weights) > 5 * most:
            kinds = family.died, np.flatnonzero(family.response == 0)
            steps = [len(rows) // most + 1 for rows in kinds]
            rows = np.concatenate([own[::step] for own, step in zip(kinds, steps, strict=True)])
            scaled = weights[rows] * np.where(family.response[rows], *steps)
            counts = scaled * family.response[rows], scaled * family.exposure[rows]
            points, deaths = self._as_counts(rows, *counts)
            # A constant rate is a nearer start than the crude rates of single deaths.
            level = replace(deaths, response=deaths.exposure * counts[0].sum() / counts[1].sum())
            starts = points.starts(deaths if self.shapes else level)
            if (found := solve(Likelihood(points, deaths), starts, maxiter=30)).converged:
                return [found.params]
        counts = weights * family.response, weights * family.exposure
        points, deaths = self._as_counts(slice(None), *counts)
        return points.starts(deaths)

    def _as_counts(self, lives: Any, died: Array, years: Array) -> tuple[LawPredictor, Poisson]:
        path = self.path.by_points(lives)
        exposure = path.shares.T @ years
        used = np.flatnonzero(exposure > 0)
        deaths, ones = np.bincount(path.last, died, len(exposure))[used], np.ones(len(used))
        return _by_columns(path.points.select(used)), Poisson(deaths, exposure[used], ones, ones)


class _Rates(LifeRates):
    def __init__(self, predictor: LivesPredictor, params: Array) -> None:
        self._predictor, self._params, self._mean = predictor, params, predictor.path.at(params)
        self.log_rate, self.at_deaths = np.log(self._mean.value), predictor.deaths.at(params)

    def gradient(self, score: Array) -> Array:
        return self._mean.slope(score / self._mean.value)

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))
        matrix = self._mean.bend(-score / self._mean.value)
        if (outer := weights + score).any():  # the likelihood of lives leaves none
            matrix += gram(self._jacobian, outer, self._jacobian)
        return DenseInformation(matrix)

    def integrated_information(self, expected: Array) -> Array:
        mean = self._predictor.path.by_points().at(self._params)
        return mean.rates.information(mean.spread(expected / mean.value), None).dense()

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        """Return eta at each exit."""
        return self._predictor.exits.at(self._params).linear()

    @cached_property
    def _jacobian(self) -> Array:
        return self._mean.slopes() / self._mean.value[:, None]
