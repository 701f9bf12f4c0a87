"""Starting values for a law of age: the maxima for the rates of all rows pooled by age."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, Poisson
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.multistart import climb
from mortglm.engine.transforms import TRANSFORMS
from mortglm.laws.by_age.parameters import LawParameter
from mortglm.laws.derivatives import call

_TRIED, _FOLLOWED, _KEPT = 2000, 30, 3  # points of a search that has no guess to go by
_SIZES = (-6, -1, -2, 1), (-2, 1.3, -0.7, 2.3)  # the powers of ten of a level, shape, slope and age
_MANY_ROWS = 3000
_MOST_CELLS = 60


def starts_by_age(predictor: Any, family: Family) -> list[Array]:
    """Return the starts of an `AgePredictor`, the most promising first."""
    if family.response.ndim == 2:
        problems = range(len(family.response))
        return [np.array([predictor.select(i).starts(family.select(i))[0] for i in problems])]
    ages = predictor.curve.ages @ predictor.rule.weights
    pooled = _Pooled(predictor, family, ages, np.ones(len(ages), dtype=bool))
    guesses = pooled.guesses()
    points = pooled.maxima(guesses)
    is_plain = len(predictor.names) == len(predictor.shapes) and predictor.rule.kind == "point"
    if is_plain and type(family) is Poisson and pooled.is_exact:
        points = points[:1]
    elif len(ages) <= _MANY_ROWS:  # another criterion may have other maxima
        points = np.vstack([points, guesses[:_KEPT]])
    else:
        points = points[:_KEPT]
    shapes, none = predictor.shapes.values(), np.zeros(len(predictor.coefficient_names))
    starts = [
        np.concatenate([none, *(x * shape.unit for x, shape in zip(point, shapes, strict=True))])
        for point in points
    ]
    starts = _by_cell(predictor, family, ages) + starts
    return [np.append(start, family.start_extra(predictor.at(start).log_rate)) for start in starts]


def _by_cell(predictor: Any, family: Family, ages: Array) -> list[Array]:
    """Start from each population's own maximum, as the sexes may differ in their humps."""
    shapes = predictor.shapes.values()
    if not (varying := [shape.design for shape in shapes if shape.by_cell]):
        return []
    _, first, cell = np.unique(np.hstack(varying).round(9), True, True, axis=0)
    if len(first) > _MOST_CELLS:
        return []
    cells = (_Pooled(predictor, family, ages, cell.ravel() == i) for i in range(len(first)))
    values = np.array([own.maxima(own.guesses())[0] for own in cells])
    params = [np.zeros(len(predictor.coefficient_names))]
    for shape, own in zip(shapes, values.T, strict=True):
        if shape.by_cell:
            members = shape.design[first].round()
            params.append(own @ members / members.sum(axis=0))
        else:
            params.append(own.mean() * shape.unit)
    return [np.concatenate(params)]


class _Pooled:
    """The law without formulas, on Poisson deaths by age."""

    def __init__(self, predictor: Any, family: Family, ages: Array, rows: Array) -> None:
        if isinstance(family, DeathFamily):
            deaths, years = family.weights * family.response, family.weights * family.exposure
            years = (years - deaths / 2) * family.width if family.counts_lives else years
        else:
            log_rate, deaths = family.crude()
            years = deaths * np.exp(-log_rate)
        rows = rows & (years > 0)
        ages, deaths, years = ages[rows], deaths[rows], years[rows]
        cell = np.unique(
            np.where(ages < 1, np.floor(12 * ages) / 12, ages // 1), return_inverse=True
        )[1]
        deaths, total, years = (np.bincount(cell, x) for x in (deaths, ages * years, years))
        self._ages, ones = total / years, np.ones(len(years))
        self.is_exact = bool(np.allclose(self._ages[cell], ages))
        self._family, self._letters = Poisson(deaths, years, ones, ones), predictor.curve.letters
        self._law, self._logged = predictor.law, np.array([own.logged for own in self._letters])
        self._box = tuple(np.array([shape.limits for shape in predictor.shapes.values()]).T)

    def guesses(self) -> Array:
        """Return the law's own guesses, or else the best that a search finds."""
        law, letters = self._law, self._letters
        given = law.start(self._ages, np.exp(self._family.crude()[0]))
        if given is None:
            return self._search()
        points = []
        for guess in [given] if isinstance(given, Mapping) else given:
            if guess.keys() != set(law.parameters):
                raise ValueError(f"{law.__name__}.start must give a value for each parameter.")
            points.append([guess[own.name] for own in letters])
        columns = zip(letters, np.array(points, dtype=float).T, strict=True)
        return np.clip(np.column_stack([own.to_fitted(x) for own, x in columns]), *self._box)

    def maxima(self, guesses: Array) -> Array:
        """Return roughly the distinct maxima that these guesses lead to, the highest first."""
        return self._climb(self._family, guesses)

    def _climb(self, family: Family, starts: Array) -> Array:
        points = climb(self._log_rates, family, starts, self._box, self._logged)
        if not len(points):
            raise ValueError(
                f"The hazard of {self._law.__name__} is not positive and finite at every age from "
                "its start. Check it at the youngest age, and give it start or bounds."
            )
        return points

    def _search(self) -> Array:
        """Follow the best of many points by least squares, which forgives a wild start."""
        rng = np.random.default_rng(0)
        points = np.column_stack([_scattered(letter, rng) for letter in self._letters])
        log_rate, precision = self._family.crude()
        rows = log_rate, self._family.exposure, self._family.width, np.minimum(precision, 100.0)
        squares = LeastSquares(*rows, TRANSFORMS["log"], True)
        with np.errstate(all="ignore"):
            values = squares.derivatives(self._log_rates(points), np.empty(0)).value
        points = points[np.argsort(-values)[:_FOLLOWED]]
        return self._climb(squares, points)[:_KEPT]

    def _log_rates(self, points: Array) -> Array:
        own = np.where(self._logged, np.exp(points), points)
        hazard = call(self._law.hazard, self._ages, *np.moveaxis(own, -1, 0)[..., None])
        return np.log(hazard + np.zeros((*points.shape[:-1], len(self._ages))))


def _scattered(letter: LawParameter, rng: np.random.Generator) -> Array:
    """Draw values of the sizes that parameters have, as far as the bounds allow."""
    lower, upper = letter.limits
    if np.isfinite([lower, upper]).all():
        return rng.uniform(lower, upper, _TRIED)
    level, shape, slope, age = 10 ** rng.uniform(*_SIZES, (_TRIED, 4)).T
    size = np.choose(rng.integers(5, size=_TRIED), [level, shape, slope, np.exp(slope), age])
    signs = rng.choice([-1, 1, 1], _TRIED)
    values = np.log(size) if letter.logged else size * signs
    return np.where(values < lower, lower + size, np.where(values > upper, upper - size, values))
