"""A rate model laid out on a grid of years that runs to the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortglm._messages import label, listing, require_choice, require_count, require_number, warn
from mortglm._typing import Array
from mortglm.projection.blocks import Block
from mortglm.projection.index_models import BY_FORMULA, IndexModel, Order, arima, choose_model
from mortglm.projection.rate_model import Cells, Index, RateModel
from mortglm.tables.ages import whole_if_possible

_TICKS = 1_200_000  # in a year: months and decimal fractions are whole numbers of them


class Projector:
    """The fitted index models, and the cells whose rates they give.

    The options are those of ``forecast``.
    """

    def __init__(
        self,
        model: RateModel,
        steps: int,
        method: str | None,
        order: Order | None,
        gamma_order: Order | None,
        window: tuple[float | None, float | None] | None,
        jump_off: str,
    ) -> None:
        self.model, self.steps = model, require_count("steps", steps)
        self.period = _common_step(model.years)
        self.years = _grid(model.years[0], model.years[-1] + steps * self.period, self.period)
        self.last = len(self.years) - steps - 1
        self.future = np.arange(self.last + 1, len(self.years))
        self.fitted = np.isin(self.years[: self.last + 1].round(6), model.years.round(6))
        cohorts = self.years - model.ages[:, None]
        cohort_step = _common_step(np.unique(cohorts))
        self.cohort_position = np.rint((cohorts - cohorts.min()) / cohort_step).astype(int)

        times = {"year": self.years, "cohort": _grid(cohorts.min(), cohorts.max(), cohort_step)}
        chosen = {"year": choose_model(method, order), "cohort": arima(gamma_order, "gamma_order")}
        if method == "formula" and model.indices and not any(i.formula for i in model.indices):
            raise ValueError('method="formula" needs an index that a formula restricts.')
        self.blocks = [
            Block(
                group,
                [_model_of(index, method, chosen[index.axis]) for index in group],
                model.params,
                times[group[0].axis],
                _within(group[0].times, window if group[0].axis == "year" else None),
            )
            for group in _sharing_times(model.indices)
        ]
        self.jump_off = self._observed_start(jump_off)
        self._design = None
        if model.design is not None:
            age, year = np.meshgrid(model.ages, self.years, indexing="ij")
            self._design = model.design(age.ravel(), year.ravel()).reshape(*age.shape, -1)
        # These two hold the fit and its data, which workers and pickles can do without.
        self.model = replace(model, design=None, observed=None)

    def central(self) -> "Paths":
        """The one path on which every index follows its expectation."""
        params = self.model.params[None]
        return Paths(self, 1, params, [block.expected(params) for block in self.blocks])

    def cells(self, age: Array, year: Array) -> Cells:
        """The cells at these positions."""
        design = None if self._design is None else self._design[age, year]
        return Cells(age, self.years[year], design)

    def time_position(self, block: Block, age: Array, year: Array) -> Array:
        """Where the cells at these positions fall among a block's times."""
        return year if block.axis == "year" else self.cohort_position[age, year]

    def year_position(self, years: Array, purpose: str) -> Array:
        """The period that holds each calendar year, which must be on the grid."""
        position = np.floor((years - self.years[0]) / self.period + 1e-9).astype(int)
        if position.min() < 0:
            raise ValueError(
                f"{purpose} needs the year {label(years.min())}, but the fit starts in "
                f"{label(self.years[0])}. Ask for a later year, or start at an older age."
            )
        if position.max() >= len(self.years):
            raise ValueError(
                f"{purpose} needs rates up to {label(years.max())}, but steps={self.steps} ends in "
                f"{label(self.years[-1])}. Use steps={position.max() - self.last} or more."
            )
        return position

    def warn_of_gaps(self, positions: Array) -> None:
        """Say which of these past years have no fitted rates of their own."""
        missing = self.years[np.intersect1d(positions, np.flatnonzero(~self.fitted))]
        if len(missing) and self.blocks:
            warn(
                f"The fit has no estimate for {listing(missing)}, so the rates there come from "
                "the index model, given the years on both sides."
            )

    def warn_if_smooth(self) -> None:
        """Say that intervals are too narrow where a formula took the noise out of an index."""
        if names := [index.name for index in self.model.indices if index.formula]:
            warn(
                f"A formula keeps {listing(names)} smooth, so its past shows little or none of the "
                "yearly noise, and forecast intervals are too narrow. For intervals, leave it free."
            )

    def on_axis(self, axis: str) -> list[tuple[Block, int]]:
        """Each period or cohort index, as its block and its place there."""
        found = [(b, i) for b in self.blocks if b.axis == axis for i in range(len(b.indices))]
        if not found:
            raise AttributeError(f"The model has no index by {axis}.")
        return found

    def find(self, name: str) -> tuple[Block, int]:
        """An index's block and its place there."""
        places = ((b, i) for b in self.blocks for i in range(len(b.indices)))
        return next((b, i) for b, i in places if b.indices[i].name == name)

    def ahead(self, axis: str) -> Array:
        """The positions of the forecast years, or of the cohorts after the last estimated one."""
        if axis == "year":
            return self.future
        known = np.any([block.known for block, _ in self.on_axis(axis)], axis=0)
        return np.arange(np.flatnonzero(known)[-1] + 1, len(known))

    def age_position(self, ages: Array) -> Array:
        """The fitted age group that holds each age."""
        starts = self.model.ages
        position = np.searchsorted(starts, ages + 1e-9) - 1
        outside = (position < 0) | (ages + 1e-9 >= (starts + self.model.widths)[position])
        if outside.any():
            between = starts[0] < ages[outside][0] < starts[-1]
            hint = ", or give the model width= if its ages are groups" if between else ""
            raise ValueError(
                f"The fit has no rate at age {listing(ages[outside])}: its ages run from "
                f"{label(starts[0])} to {label(starts[-1])}. Ask for ages that were fitted{hint}."
            )
        return position

    def _observed_start(self, jump_off: str) -> Array | None:
        require_choice("jump_off", jump_off, ["fitted", "observed"])
        if jump_off == "fitted":
            return None
        if self.model.observed is None:
            raise ValueError("This model has no observed rates to start from: drop jump_off.")
        linked = self.model.to_linked(self.model.observed())
        if not (usable := np.isfinite(linked)).all():
            warn(
                f"The observed rate in {label(self.years[self.last])} is zero, infinite or "
                f"missing at age {listing(self.model.ages[~usable])}, where the forecast starts "
                "from the fitted rate."
            )
        return np.where(usable, linked, np.nan)


@dataclass
class Paths:
    """Some paths of every index (an array for each block), and the parameters behind them."""

    projector: Projector
    size: int
    params: Array
    values: Sequence[Array]
    flat_tail: Array | bool = False  # the paths on which a closing had to hold a rate constant

    def index(self, name: str) -> Array:
        """One index, as paths by times."""
        return self._by_name[name][1]

    def predictor(self, age: Array, year: Array) -> Array:
        """The model's own linked rates at these positions, with paths on a new first axis."""
        projector = self.projector
        indices = {
            name: series[:, projector.time_position(block, age, year)]
            for name, (block, series) in self._by_name.items()
        }
        linked = projector.model.predictor(self.params, indices, projector.cells(age, year))
        return np.broadcast_to(linked, (self.size, *np.broadcast_shapes(age.shape, year.shape)))

    def linked(self, age: Array, year: Array) -> Array:
        """The predictor, moved in forecast years to start from the observed rates if so asked."""
        linked = self.predictor(age, year)
        if self.projector.jump_off is None:
            return linked
        return linked + self._jump[:, age] * (year > self.projector.last)

    def rates(self, age: Array, year: Array) -> Array:
        """Death rates at these positions."""
        return self.projector.model.to_rates(self.linked(age, year), age)

    @cached_property
    def _by_name(self) -> dict[str, tuple[Block, Array]]:
        return {
            index.name: (block, index.floored(series))
            for block, values in zip(self.projector.blocks, self.values, strict=True)
            for index, series in zip(block.indices, values, strict=True)
        }

    @cached_property
    def _jump(self) -> Array:
        ages = np.arange(len(self.projector.model.ages))
        fitted = self.predictor(ages, np.array([self.projector.last]))
        return np.nan_to_num(self.projector.jump_off - fitted)


def _model_of(index: Index, method: str | None, chosen: IndexModel) -> IndexModel:
    if method == "formula" and index.formula is not None:
        return BY_FORMULA
    return index.model or chosen


def _common_step(times: Array) -> float:
    ticks = np.gcd.reduce(np.rint(np.diff(times) * _TICKS).astype(np.int64))
    step = float(ticks) / _TICKS or 1.0
    if np.ptp(times) / step > 5000:
        raise ValueError(
            f"A forecast needs years and ages on a regular grid, gaps allowed, and {listing(times)}"
            " are on none. Round them, to whole years for instance."
        )
    return step


def _grid(first: float, last: float, step: float) -> Array:
    return whole_if_possible(first + step * np.arange(round((last - first) / step) + 1))


def _sharing_times(indices: Sequence[Index]) -> list[list[Index]]:
    groups: dict[tuple[Any, ...], list[Index]] = {}
    for index in indices:
        groups.setdefault((index.axis, *index.times), []).append(index)
    return list(groups.values())


def _within(times: Array, window: tuple[float | None, float | None] | None) -> Array:
    if window is None:
        window = (None, None)
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise ValueError(
            f"window must be (first year, last year), such as ({label(times[len(times) // 2])}, "
            f"None), where None leaves an end open; not {window!r}."
        )
    first = -np.inf if window[0] is None else require_number("The window's start", window[0])
    last = np.inf if window[1] is None else require_number("The window's end", window[1])
    inside = (times >= first) & (times <= last)
    if not inside.any():
        raise ValueError(
            f"window={window!r} holds none of the fitted years, {label(times[0])} to "
            f"{label(times[-1])}."
        )
    return inside
