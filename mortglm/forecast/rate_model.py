"""The description of a fitted model that a forecast needs.

A model's results inherit from ``ForecastingMixin`` and return a :class:`RateModel` from
``_rate_model``. Lee-Carter's predictor, for instance, is::

    def predictor(params, indices, cells):
        return params[:, alpha[cells.age]] + params[:, beta[cells.age]] * indices["kappa"]

where ``alpha`` and ``beta`` hold positions in the parameter vector.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import stats

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.transforms import TRANSFORMS, Transform
from mortglm.forecast.index_models import IndexModel
from mortglm.schedules.ages import finite_widths

MAX_LOG_RATE = 300.0  # such a rate leaves no survivors, and unlike infinity gives no NaN


@dataclass(frozen=True)
class Index:
    """A period or cohort index: a sequence of parameters that is forecast as a time series.

    Attributes
    ----------
    name : str
    times : array
        The years or cohorts that have an estimate, ascending. There may be gaps.
    positions : array of int
        Where each estimate stands in the parameter vector.
    axis : {"year", "cohort"}
        A cell's cohort is its year less its age.
    model : IndexModel, optional
        By default the one that the user chooses for indices on this axis.
    formula : callable, optional
        If a formula made the series smooth, so that its roughness says little of the future:
        ``formula(times)`` is the matrix that takes the estimates to its values at other times.
    floor : float
        The series is modelled freely, and counts as this wherever it falls lower.
    """

    name: str
    times: Array
    positions: Array
    axis: Literal["year", "cohort"] = "year"
    model: IndexModel | None = None
    formula: Callable[[Array], Array] | None = None
    floor: float = -np.inf

    def floored(self, values: Array) -> Array:
        """Return the values, raised to the floor where they are below it."""
        return values if self.floor == -np.inf else np.maximum(values, self.floor)


@dataclass(frozen=True)
class Cells:
    """Age-year cells, as arrays with equally many axes that broadcast against each other.

    Attributes
    ----------
    age : array of int
        Positions in ``FittedGrid.ages``.
    year : array
        The year at which each cell's period starts.
    design : array or None
        The cells' rows of ``RateModel.design``, with the columns on one more axis at the end.
    """

    age: Array
    year: Array
    design: Array | None


@dataclass(frozen=True)
class FittedGrid:
    """The ages and years for which a model has fitted rates.

    Attributes
    ----------
    ages, widths : array
        The age groups, ascending. The last width may be infinite.
    years : array
        The fitted years, ascending. The forecast starts after the last.
    period : float, optional
        The years that a row covers, if the data say so.
    """

    ages: Array
    widths: Array
    years: Array
    period: float | None = None


@dataclass(frozen=True)
class TableConventions:
    """How a model's rates become life tables.

    Attributes
    ----------
    keeps_q, smooth : bool
        What the rates are, as in `model_schedule`. The logit link always keeps q.
    widths_confirmed : bool
        Whether the user has declared that the last age is no open group, however it looks.
    kept_open_group : (float, float), optional
        The age and the last fitted year of an open group whose rate the tail of the model's own
        life table keeps.
    warnings : sequence of WarningRecord
        Warnings that come with its life tables, and not with its rates.
    """

    keeps_q: bool = False
    smooth: bool = False
    widths_confirmed: bool = False
    kept_open_group: tuple[float, float] | None = None
    warnings: Sequence[WarningRecord] = ()


@dataclass(frozen=True)
class RateModel:
    """A fitted model's rates, as a function of its parameters and indices.

    Attributes
    ----------
    grid : FittedGrid
    params : array
    names : sequence of str
        The parameters' names, by which a bootstrap's draws are matched.
    other_names : collection of str
        The fit's further parameters, which a bootstrap has too, and which these rates do not draw.
    cov : array
        The covariance of ``params``, which may be singular.
    indices : sequence of Index
        May be empty. Indices on one axis with the same times get correlated innovations.
    has_own_indices : bool
        Whether the fit's other populations have other indices. If not, they have these.
    predictor : callable
        ``predictor(params, indices, cells)`` gives the linked rate, with paths on the first axis
        and the cells on the others. ``params`` is paths by parameters, or a single row that serves
        every path. ``indices`` maps each name to its value at each path and cell.
    link : {"log", "logit"}
        Whether the predictor is the log of the death rate, or the logit of q over the age group.
    design : callable, optional
        ``design(age, year)`` gives a row of covariates for each entry of two flat arrays. It is
        called once, for every cell up to the horizon, so it may be slow.
    observed : callable, optional
        Returns the observed death rate of each age in the last year, NaN where there is none.
    derived : array, optional
        If ``params`` goes on past ``names``, the matrix that gives the rest from the named ones.
    adjust_draws : callable, optional
        Adjusts normal draws of ``params`` whose rates would be far from normal.
    conventions : TableConventions
    by_own_law : callable, optional
        Returns the same model, with the same indices, on the ages of its own life table.
    transform : Transform
        The scale on which the rate's error is nearest to normal, as in ``get_prediction``.
    error_distribution
        SciPy's normal or t distribution, of an estimate's error over its standard error.
    extrapolation_errors : callable, optional
        If the model has smooths: ``extrapolation_errors(age, year)`` gives the standard errors of
        the log rates that come from going beyond their grids. It is called as `design` is, and has
        a column for each axis of each smooth, and for each effect of a new level of a random term.
    new_effects : callable, optional
        Called in the same way, it gives the names of those effects, which are the last columns.
        Populations have the same draw of an effect just if it has the same name.
    is_skewed : callable, optional
        Returns whether a shape is so near its bound that the rates' errors are far from normal.
    """

    grid: FittedGrid
    params: Array
    names: Sequence[str]
    cov: Array
    indices: Sequence[Index]
    predictor: Callable[[Array, Mapping[str, Array], Cells], Array]
    has_own_indices: bool = False
    link: Literal["log", "logit"] = "log"
    design: Callable[[Array, Array], Array] | None = None
    observed: Callable[[], Array] | None = None
    derived: Array | None = None
    other_names: Collection[str] = ()
    adjust_draws: Callable[[Array], Array] | None = None
    conventions: TableConventions = TableConventions()
    by_own_law: Callable[[], "RateModel"] | None = None
    transform: Transform = TRANSFORMS["log"]
    error_distribution: Any = stats.norm
    extrapolation_errors: Callable[[Array, Array], Array] | None = None
    new_effects: Callable[[Array, Array], list[str]] | None = None
    is_skewed: Callable[[], bool] | None = None

    def to_rates(self, linked: Array, age: Array) -> Array:
        """Apply the inverse link: return death rates, from the predictor at these age positions."""
        if self.link == "log":
            return np.exp(np.minimum(linked, MAX_LOG_RATE))
        # The rate is -log(1 - q) / width, and -log(1 - q) = log(1 + exp(logit q)).
        return np.logaddexp(0.0, linked) / finite_widths(self.grid.widths)[age]

    def add_errors(self, log_rates: Array, errors: Array, age: Array) -> Array:
        """Move log rates at these age positions by `errors`, linearly on the `transform`'s scale.

        That keeps a rate within the model's range. One outside the scale's domain moves in its log.
        """
        widths = self.grid.widths[age]
        with np.errstate(all="ignore"):
            centre, derivative, _ = self.transform.forward(log_rates, widths)
            moved = self.transform.inverse(centre + derivative * errors, widths)
        is_on_scale = np.isfinite(centre) & ~np.isnan(moved) & (errors != 0)
        return np.where(is_on_scale, moved, log_rates + errors)

    def to_linked(self, rates: Array) -> Array:
        """Apply the link: return the predictor, from a death rate for each age."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.link == "log":
                return np.log(rates)
            odds = np.expm1(rates * finite_widths(self.grid.widths))
            return np.log(odds)
