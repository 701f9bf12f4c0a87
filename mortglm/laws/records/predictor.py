"""A law along individual lives: its hazard at each death, and its mean from entry to exit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family, Poisson
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.jets import Jet
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.solver import solve
from mortglm.engine.survival_likelihood import LifeRates, Lives
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.closed_form import Logistic

# Lobatto's rule, whose last node is the exit.
_SHARES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_BATCH, _NARROW = 16_384, 5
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
    rise: Array  # its change until the exit is ``rise @ directions``
    directions: Array
    mean: Logistic

    @classmethod
    def between(cls, start: Array, rise: Array, exits: LawPredictor, mean: Logistic) -> Self:
        """Keep the change of the design in the few directions that it takes."""
        sizes, directions = np.linalg.eigh(_gram(rise, 1.0, rise))
        directions = directions.T[sizes > 1e-14 * sizes.max()]
        exits = replace(exits, design=(start + rise)[:, None])
        return cls(exits, start, (directions @ rise.T).T, directions, mean)

    def at(self, params: Array) -> "_Closed":
        return _Closed(self, params)

    def of(self, lives: Array) -> Self:
        start, rise = _rows(self.start, lives), _rows(self.rise, lives)
        return replace(self, exits=self.exits.select(lives), start=start, rise=rise)

    def by_points(self, lives: Any = slice(None)) -> Quadrature:
        """Return nearly the same means by quadrature."""
        rows, count = np.arange(len(self.start))[lives], len(_SHARES)
        rise = self.rise[rows] @ self.directions
        design = self.start[rows, None] + rise[:, None] * _SHARES[:, None]
        points = self.exits.select(rows.repeat(count))
        points = replace(points, design=design.reshape(-1, 1, design.shape[-1]))
        ends = np.arange(len(rows) + 1) * count
        shares = sparse.csr_array((np.tile(_WEIGHTS, len(rows)), np.arange(ends[-1]), ends))
        return Quadrature(points, shares, ends[1:] - 1)


class _Closed(Mean):
    """Works through the lives in batches that fit the processor's cache."""

    def __init__(self, path: Straight, params: Array) -> None:
        own, *others = (np.eye(len(params))[where] for where in path.exits.slices)
        # Each argument of the mean is its design, times its loading, times the parameters.
        designs = [path.start, path.rise, *(shape.design for shape in path.exits.shapes.values())]
        self._loadings, self._size = [own, path.directions @ own, *others], len(params)
        coefficients, self._batches = [loading @ params for loading in self._loadings], []
        for first in range(0, len(path.start), _BATCH):
            rows = slice(first, first + _BATCH)
            batch = [design[rows] for design in designs]
            arguments = Jet.arguments([*map(_times, batch, coefficients)])
            self._batches.append((rows, batch, path.mean(*arguments)))
        self.value = np.concatenate([jet.value for *_, jet in self._batches])

    def slope(self, weights: Array) -> Array:
        total = np.zeros(self._size)
        for rows, designs, jet in self._batches:
            for i, first in jet.first.items():
                total += (weights[rows] * first) @ designs[i] @ self._loadings[i]
        return total

    def bend(self, weights: Array) -> Array:
        total = np.zeros((self._size, self._size))
        for rows, designs, jet in self._batches:
            for (i, j), second in jet.second.items():
                block = _gram(designs[i], weights[rows] * second, designs[j])
                total += self._loadings[i].T @ block @ self._loadings[j] / (1 + (i == j))
        return total + total.T

    def slopes(self) -> Array:
        total = np.zeros((len(self.value), self._size), order="F")
        for rows, designs, jet in self._batches:
            for i, first in jet.first.items():
                total[rows] += designs[i] * np.reshape(first, (-1, 1)) @ self._loadings[i]
        return total


class _LogLinear(Rates):
    """Rates whose logs are eta itself."""

    def __init__(self, design: Array, params: Array) -> None:
        self._design, self.log_rate = design, design @ params

    def gradient(self, score: Array) -> Array:
        return score @ self._design

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if not weights.any():  # as in the likelihood of lives
            return DenseInformation(np.zeros((self._design.shape[1],) * 2))
        return DenseInformation(gram(self._design, weights, self._design))

    def jacobian(self) -> Array:
        return self._design

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self._design


# NumPy is much quicker along the columns of a long, narrow design than across them.


def _by_columns(predictor: LawPredictor) -> LawPredictor:
    return replace(predictor, design=np.asfortranarray(predictor.design[:, 0])[:, None])


def _rows(design: Array, rows: Array) -> Array:
    return design.T.take(rows, axis=1).T


def _times(design: Array, coefficients: Array) -> Array:
    return design[:, 0] * coefficients[0] if len(coefficients) == 1 else design @ coefficients


def _gram(left: Array, weights: Any, right: Array) -> Array:
    if not 0 < right.shape[1] <= _NARROW:
        return gram(left, np.asarray(weights), right)
    return np.array([(weights * column) @ left for column in right.T]).T


class LivesPredictor(Predictor):
    """The law at each life's exit, and the `path` on which its hazard is averaged."""

    def __init__(self, exits: LawPredictor, path: Quadrature | Straight, died: Array) -> None:
        self.exits, self.path = exits, path
        self.at_deaths: Callable[[Array], Rates]
        if isinstance(path, Straight) and path.mean.is_exponential:
            self.at_deaths = partial(_LogLinear, _rows(exits.design[:, 0], died))
        else:
            self.at_deaths = _by_columns(exits.select(died)).at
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
            some = family.select(rows)
            some = replace(some, weights=some.weights * np.where(some.response, *steps))
            if (found := solve(*self._first_fit(rows, some), maxiter=30)).converged:
                return [found.params]
        counts = weights * family.response, weights * family.exposure
        points, deaths = self._as_counts(slice(None), *counts)
        return points.starts(deaths)

    def _first_fit(self, rows: Array, some: Lives) -> tuple[Likelihood, list[Array]]:
        """Return the likelihood of some of the lives, and its starts."""
        counts = some.weights * some.response, some.weights * some.exposure
        if isinstance(self.path, Straight) and not self.shapes:
            path = self.path.of(rows)
            points, ones = path.exits, np.ones(len(rows))
            deaths = Poisson(*counts, ones, ones)
            likelihood = Likelihood(LivesPredictor(points, path, some.died), some)
        else:
            points, deaths = self._as_counts(rows, *counts)
            likelihood = Likelihood(points, deaths)
        # A constant rate is a nearer start than the crude rates of single deaths.
        level = replace(deaths, response=deaths.exposure * counts[0].sum() / counts[1].sum())
        return likelihood, points.starts(deaths if self.shapes else level)

    def _as_counts(self, lives: Any, died: Array, years: Array) -> tuple[LawPredictor, Poisson]:
        path = self.path.by_points(lives)
        exposure = path.shares.T @ years
        used = np.flatnonzero(exposure > 0)
        deaths, ones = np.bincount(path.last, died, len(exposure))[used], np.ones(len(used))
        return _by_columns(path.points.select(used)), Poisson(deaths, exposure[used], ones, ones)


class _Rates(LifeRates):
    def __init__(self, predictor: LivesPredictor, params: Array) -> None:
        self._predictor, self._params, self._mean = predictor, params, predictor.path.at(params)
        self.log_rate, self.at_deaths = np.log(self._mean.value), predictor.at_deaths(params)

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
