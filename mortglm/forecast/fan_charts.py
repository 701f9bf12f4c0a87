"""Fan charts of a forecast's or a simulation's indices, rates and life expectancies."""

from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import label, population, require_choice
from mortglm._typing import Array
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import (
    Projection,
    checked_lifelines,
    evaluate_on_paths,
    life_expectancy_of,
)
from mortglm.forecast.projector import Limits, Projector, indices_at
from mortglm.forecast.sources import Source, Spread
from mortglm.plots.axes import AxesLike
from mortglm.plots.fans import Fan, plot_fans, plot_population_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POPULATIONS = 10  # the colours of Matplotlib's cycle


def plot_future(
    axis: PopulationAxis, which: str | None, ages: Array, until: float | None, ax: AxesLike
) -> "Figure":
    """Draw the fans that ``plot`` is asked for, with a colour for each population."""
    if len(axis) > _MAX_POPULATIONS:
        raise ValueError(
            f"A chart shows up to {_MAX_POPULATIONS} populations, and this future has {len(axis)}. "
            "Choose some, as in future[future.labels[:4]].plot()."
        )
    which = _choose_subject(axis.projector(0), which)
    if which == "rate":
        fans = axis.each(partial(_rate_fans, source=axis.source, ages=ages))
    elif which == "life_expectancy":
        fans = axis.each(partial(_expectancy_fans, source=axis.source, ages=ages, until=until))
    else:
        fans = axis.each(partial(_index_fans, source=axis.source, name=which))

    if axis.labels is None:
        return plot_fans(fans[0], log=which == "rate", ax=ax)
    names = [population(values, axis.labels.names) for values in axis.labels]
    return plot_population_fans(dict(zip(names, fans, strict=True)), log=which == "rate", ax=ax)


def _choose_subject(projector: Projector, which: str | None) -> str | None:
    """Check what `plot` is asked to draw, and return it. None stands for every period index."""
    axis_of_index = _axis_of_index(projector)
    has_period_index = "year" in axis_of_index.values()
    if which == "kappa" and has_period_index and "kappa" not in axis_of_index:
        return None  # as in res.kappa, this means kappa1, kappa2 and so on
    require_choice("which", which, [None, *axis_of_index, "rate", "life_expectancy"])
    if which is None and not has_period_index:
        return "rate"
    return which


def _index_fans(projection: Projection, source: Source, name: str | None) -> dict[str, Fan]:
    """Return the fan of one index, or without a name of every period index, by title."""
    axis_of_index = _axis_of_index(projection.projector)
    if name is None:
        names = [index for index, axis in axis_of_index.items() if axis == "year"]
    else:
        names = [name]
    return {index: _index_fan(projection, source, index) for index in names}


def _rate_fans(projection: Projection, source: Source, ages: Array) -> dict[str, Fan]:
    """Return the fan of the death rate at each age, by title."""
    return {f"death rate at age {label(age)}": _rate_fan(projection, source, age) for age in ages}


def _expectancy_fans(
    projection: Projection, source: Source, ages: Array, until: float | None
) -> dict[str, Fan]:
    """Return the fan of period life expectancy at each age, by title."""
    fans = {}
    for age in ages:
        span = f"at age {label(age)}" if until is None else f"from {label(age)} to {label(until)}"
        fans[f"life expectancy {span}, years"] = _expectancy_fan(projection, source, age, until)
    return fans


def _axis_of_index(projector: Projector) -> dict[str, str]:
    axes: dict[str, str] = {}
    for block in projector.blocks:
        axes |= {index.name: index.axis for index in block.indices}
    return axes


def _index_fan(projection: Projection, source: Source, name: str) -> Fan:
    projector = projection.projector
    block, _ = projector.find_index(name)
    future = projector.future_positions(block.axis)
    past = slice(future[0])
    estimates = np.where(block.is_estimated, projector.central().index(name)[0], np.nan)

    def limits(alphas: list[float], drift: bool) -> Limits:
        projector.warn_if_smooth()
        return projector.index_limits(name, alphas, drift=drift)

    _check_size(source, len(future))
    spread = source.spread((projection.paths, partial(indices_at, [name], future)), limits)
    times = pd.Index(block.times, name=block.axis)
    history = pd.Series(estimates[past], times[past])
    return Fan(history, pd.Series(spread.centre, times[future]), spread.bands)


def _rate_fan(projection: Projection, source: Source, age: float) -> Fan:
    projector = projection.projector
    position = projector.age_position(np.array([age]))
    row = position[0]

    def limits(alphas: list[float], drift: bool) -> Limits:
        at_all_ages = projector.rate_limits(alphas, drift=drift)
        if at_all_ages is None:
            return []
        return [(lower[row], upper[row]) for lower, upper in at_all_ages]

    _check_size(source, projector.steps)
    query = methodcaller("rates", position, projector.future)
    spread = source.spread((projection.paths, query), limits)
    past = projector.central().rates(position, np.arange(projector.last_fitted + 1))
    return _fan_by_year(projector, past[0], spread)


def _expectancy_fan(projection: Projection, source: Source, age: float, until: float | None) -> Fan:
    projector = projection.projector
    _check_size(source, projector.steps)
    future_lines = checked_lifelines(projection, age, until, projector.forecast_years())
    future_tasks = [(life_expectancy_of, line) for line in future_lines]
    spread = source.spread((projection.paths, partial(evaluate_on_paths, future_tasks)))

    past_years = projector.years[: projector.last_fitted + 1]
    past_lines = [Lifeline(projection.closing, age, until, year=year) for year in past_years]
    past_tasks = [(life_expectancy_of, line) for line in past_lines]
    past = evaluate_on_paths(past_tasks, projector.central())
    return _fan_by_year(projector, past[0], spread)


def _check_size(source: Source, n_times: int) -> None:
    source.check_size(2 * n_times, "fewer steps")  # a quantile copies the values


def _fan_by_year(projector: Projector, past: Array, spread: Spread) -> Fan:
    """Return a fan whose history is `past`, with gaps in the years that were not fitted."""
    past_years = projector.years[: projector.last_fitted + 1]
    history = pd.Series(past, past_years).where(projector.is_fitted)
    return Fan(history, pd.Series(spread.centre, projector.forecast_years()), spread.bands)
