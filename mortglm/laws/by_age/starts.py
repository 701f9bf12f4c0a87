"""Starting values for a law of age: the maxima for the rates of all rows pooled by age."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, Poisson
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.multistart import local_maxima
from mortglm.engine.transforms import TRANSFORMS
from mortglm.laws.by_age.parameters import LawParameter
from mortglm.laws.derivatives import call_hazard

if TYPE_CHECKING:
    from mortglm.laws.by_age.predictor import AgePredictor

# A law with no guess of its own draws random points, optimises the best of them, and keeps a few.
_N_DRAWN = 2000
_N_OPTIMISED = 30
_N_KEPT = 3
# The usual range, in powers of ten, of a parameter that is a level, a shape, a slope or an age.
_LOWEST_POWERS = (-6, -1, -2, 1)
_HIGHEST_POWERS = (-2, 1.3, -0.7, 2.3)
_LARGEST_PRECISION = 100.0  # of one age's log rate in that search, so that no age dominates

_MANY_ROWS = 3000  # with more, each start costs too much to try them all
_MOST_CELLS = 60  # with more cells, no start is made from a separate fit to each


def starts_by_age(predictor: "AgePredictor", family: Family) -> list[Array]:
    """Return the starts of a law of age, the most promising first."""
    is_stack = family.response.ndim == 2
    if is_stack:
        n_problems = len(family.response)
        best = [predictor.select(i).starts(family.select(i))[0] for i in range(n_problems)]
        return [np.array(best)]

    ages = predictor.row_hazard.ages @ predictor.rule.weights
    pooled = _PooledProblem(predictor, family, ages, np.ones(len(ages), dtype=bool))
    guesses = pooled.guesses()
    points = pooled.maxima(guesses)

    is_same_problem = (
        len(predictor.names) == len(predictor.shapes)
        and predictor.rule.kind == "point"
        and type(family) is Poisson
        and pooled.keeps_ages
    )
    if is_same_problem:
        points = points[:1]
    elif len(ages) <= _MANY_ROWS:  # another criterion may have other maxima
        points = np.vstack([points, guesses[:_N_KEPT]])
    else:
        points = points[:_N_KEPT]

    starts = _start_by_cell(predictor, family, ages)
    starts += [_same_in_every_row(predictor, point) for point in points]
    return [np.append(start, family.start_extra(predictor.at(start).log_rate)) for start in starts]


def _same_in_every_row(predictor: "AgePredictor", point: Array) -> Array:
    """Return the coefficients that give eta = 0, and the law's parameters the values `point`."""
    blocks = [np.zeros(len(predictor.coefficient_names))]
    for value, shape in zip(point, predictor.shapes.values(), strict=True):
        blocks.append(value * shape.unit)
    return np.concatenate(blocks)


def _start_by_cell(predictor: "AgePredictor", family: Family, ages: Array) -> list[Array]:
    """Return one start from each population's own maximum, or none if there are no populations.

    The sexes, for example, may differ in their accident humps.
    """
    shapes = predictor.shapes.values()
    cell_designs = [shape.design for shape in shapes if shape.is_by_cell]
    if not cell_designs:
        return []
    _, first_rows, row_cells = np.unique(
        np.hstack(cell_designs).round(9), return_index=True, return_inverse=True, axis=0
    )
    if len(first_rows) > _MOST_CELLS:
        return []

    maxima = []
    for cell in range(len(first_rows)):
        pooled = _PooledProblem(predictor, family, ages, row_cells.ravel() == cell)
        maxima.append(pooled.maxima(pooled.guesses())[0])

    # Each coefficient is the mean over the cells to which it applies.
    blocks = [np.zeros(len(predictor.coefficient_names))]
    for shape, cell_values in zip(shapes, np.array(maxima).T, strict=True):
        if shape.is_by_cell:
            indicators = shape.design[first_rows].round()
            blocks.append(cell_values @ indicators / indicators.sum(axis=0))
        else:
            blocks.append(cell_values.mean() * shape.unit)
    return [np.concatenate(blocks)]


class _PooledProblem:
    """The law without formulas, fitted to the Poisson deaths of some rows, pooled by age.

    A point holds one value of each of the law's parameters, on the fitted scale.

    Attributes
    ----------
    keeps_ages : bool
        Whether only rows of the same age were pooled.
    """

    def __init__(
        self, predictor: "AgePredictor", family: Family, ages: Array, is_included: Array
    ) -> None:
        deaths, exposure = _deaths_and_exposure(family)
        is_included = is_included & (exposure > 0)
        ages = ages[is_included]
        deaths = deaths[is_included]
        exposure = exposure[is_included]

        # Pool by month in the first year of life, and by year after it.
        completed_ages = np.where(ages < 1, np.floor(12 * ages) / 12, ages // 1)
        _, groups = np.unique(completed_ages, return_inverse=True)
        group_deaths = np.bincount(groups, deaths)
        group_exposure = np.bincount(groups, exposure)
        self._ages = np.bincount(groups, ages * exposure) / group_exposure
        self.keeps_ages = bool(np.allclose(self._ages[groups], ages))
        ones = np.ones(len(group_exposure))
        self._family = Poisson(group_deaths, group_exposure, width=ones, weights=ones)

        self._law = predictor.law
        self._parameters = predictor.row_hazard.parameters
        self._is_log = np.array([parameter.is_positive for parameter in self._parameters])
        self._lower, self._upper = np.array([shape.limits for shape in predictor.shapes.values()]).T

    def guesses(self) -> Array:
        """Return the law's own guesses as points, or else the best points of a random search."""
        law = self._law
        log_rate, _ = self._family.crude_log_rates()
        guesses = law.start(self._ages, np.exp(log_rate))
        if guesses is None:
            return self._random_search()
        if isinstance(guesses, Mapping):
            guesses = [guesses]

        rows = []
        for guess in guesses:
            if guess.keys() != set(law.parameters):
                raise ValueError(f"{law.__name__}.start must give a value for each parameter.")
            rows.append([guess[parameter.name] for parameter in self._parameters])
        columns = zip(self._parameters, np.array(rows, dtype=float).T, strict=True)
        points = np.column_stack(
            [parameter.to_fitted_scale(column) for parameter, column in columns]
        )
        return np.clip(points, self._lower, self._upper)

    def maxima(self, guesses: Array) -> Array:
        """Return roughly the distinct maxima that these guesses lead to, the highest first."""
        return self._optimise(self._family, guesses)

    def _optimise(self, family: Family, starts: Array) -> Array:
        points = local_maxima(
            self._log_rates, family, starts, (self._lower, self._upper), self._is_log
        )
        if len(points) == 0:
            raise ValueError(
                f"The hazard of {self._law.__name__} is not positive and finite at every age from "
                "its start. Check it at the youngest age, and give it start or bounds."
            )
        return points

    def _random_search(self) -> Array:
        """Optimise the best of many random points by least squares, which tolerates poor ones."""
        rng = np.random.default_rng(0)
        points = np.column_stack([_draw_values(parameter, rng) for parameter in self._parameters])

        log_rate, precision = self._family.crude_log_rates()
        least_squares = LeastSquares(
            log_rate,
            self._family.exposure,
            self._family.width,
            weights=np.minimum(precision, _LARGEST_PRECISION),
            transform=TRANSFORMS["log"],
            known_variance=True,
        )
        with np.errstate(all="ignore"):
            criteria = least_squares.derivatives(self._log_rates(points), np.empty(0)).value
        best_points = points[np.argsort(-criteria)[:_N_OPTIMISED]]
        return self._optimise(least_squares, best_points)[:_N_KEPT]

    def _log_rates(self, points: Array) -> Array:
        """Take points, (..., parameters), to their log rates, (..., ages)."""
        natural = np.where(self._is_log, np.exp(points), points)
        arguments = np.moveaxis(natural, -1, 0)[..., None]
        hazard = call_hazard(self._law.hazard, self._ages, *arguments)
        shape = (*points.shape[:-1], len(self._ages))
        return np.log(hazard + np.zeros(shape))  # the sum broadcasts a constant hazard


def _deaths_and_exposure(family: Family) -> tuple[Array, Array]:
    """Return weighted deaths and person-years that stand for the observations of any family."""
    if not isinstance(family, DeathFamily):
        log_rate, precision = (
            family.crude_log_rates()
        )  # a log rate's precision is its number of deaths
        return precision, precision * np.exp(-log_rate)

    deaths = family.weights * family.response
    exposure = family.weights * family.exposure
    if family.counts_lives:
        exposure = (exposure - deaths / 2) * family.width
    return deaths, exposure


def _draw_values(parameter: LawParameter, rng: np.random.Generator) -> Array:
    """Draw values on the fitted scale, of the sizes that parameters have, within the bounds."""
    lower, upper = parameter.limits
    if np.isfinite([lower, upper]).all():
        return rng.uniform(lower, upper, _N_DRAWN)

    level, shape, slope, age = 10 ** rng.uniform(_LOWEST_POWERS, _HIGHEST_POWERS, (_N_DRAWN, 4)).T
    kinds = [level, shape, slope, np.exp(slope), age]
    sizes = np.choose(rng.integers(len(kinds), size=_N_DRAWN), kinds)
    signs = rng.choice([-1, 1, 1], _N_DRAWN)
    values = np.log(sizes) if parameter.is_positive else sizes * signs

    # A value beyond a bound moves inside it, to the distance `sizes` from the bound.
    below_upper = np.where(values > upper, upper - sizes, values)
    return np.where(values < lower, lower + sizes, below_upper)
