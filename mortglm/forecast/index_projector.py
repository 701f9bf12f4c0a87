"""The future of a model whose period and cohort indices are forecast as time series."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy import special

from mortglm._messages import label, listing, require_choice, require_level, require_number, warn
from mortglm._typing import Array
from mortglm.forecast.blocks import Block
from mortglm.forecast.index_models import BY_FORMULA, IndexModel, Order, arima, choose_model
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler, common_step, evenly
from mortglm.forecast.rate_model import Cells, Index, RateModel


class IndexProjector(Projector):
    """The fitted index models, and the cells whose rates they give.

    The options are those of ``forecast``.
    """

    def __init__(
        self,
        model: RateModel,
        steps: int | None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = (1, 1, 0),
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
    ) -> None:
        keeps_q, self.smooth = model.keeps_q or model.link != "log", model.smooth
        self.table_warnings, self.widths_confirmed = model.table_warnings, model.widths_confirmed
        grid = model.ages, model.widths, model.years, steps
        super().__init__(*grid, keeps_q=keeps_q, period=model.period)
        self.model, cohorts = model, self.years - model.ages[:, None]
        cohort_step = common_step(np.unique(cohorts))
        self._cohort_position = np.rint((cohorts - cohorts.min()) / cohort_step).astype(int)

        times = {"year": self.years, "cohort": evenly(cohorts.min(), cohorts.max(), cohort_step)}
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
        self._lay_out(model)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own_law": None}

    def by_own_law(self) -> "IndexProjector":
        if self._own_law is None:
            return cast(IndexProjector, super().by_own_law())
        if self.jump_off is not None:
            raise ValueError('close="law" follows the law at every age: drop jump_off="observed".')
        other, model = copy(self), self._own_law()
        other.ages, other.widths = model.ages, model.widths
        other._lay_out(model)  # noqa: SLF001
        return other

    def central(self) -> "IndexPaths":
        params = self.model.params[None]
        return IndexPaths(self, 1, params, [block.expected(params) for block in self.blocks])

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        # `parameters` is an array of draws, True for normal draws, or False for the estimates.
        draws = parameters if isinstance(parameters, np.ndarray) else None
        root = _covariance_root(self.model.cov) if draws is None and parameters else None
        return partial(self._draw, draws, root, drift, process)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        if not self.blocks:
            return None
        self.warn_if_smooth()
        path, (age, year) = self.central(), self.cells(self.future)
        variances = [path.variance(k, age, year, drift) for k in range(len(self.blocks))]
        centre, limits, to_rates = path.linked(age, year)[0], [], self.model.to_rates
        for alpha in alphas:
            quantiles = [_quantile(alpha, block.df, drift) for block in self.blocks]
            reach = np.sqrt(np.maximum(np.tensordot(np.square(quantiles), variances, 1), 0))
            limits.append((to_rates(centre - reach, age), to_rates(centre + reach, age)))
        return limits

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        (block, i), params = self.find(name), self.model.params
        ahead, floored = self.ahead(block.axis), block.indices[i].floored
        centre = block.expected(params[None])[i, 0, ahead]
        sd = np.sqrt(block.error_covariance(drift=drift)[ahead, i, i])
        reaches = (_quantile(alpha, block.df, drift) * sd for alpha in alphas)
        return [(floored(centre - reach), floored(centre + reach)) for reach in reaches]

    def time_position(self, block: Block, age: Array, year: Array) -> Array:
        """Where the cells at these positions fall among a block's times."""
        return year if block.axis == "year" else self._cohort_position[age, year]

    def warn_of_gaps(self, positions: Array) -> None:
        missing = self.years[np.intersect1d(positions, np.flatnonzero(~self.fitted))]
        if len(missing) and self.blocks:
            warn(
                f"The fit has no estimate for {listing(missing)}, so the rates there come from "
                "the index model, given the years on both sides."
            )

    def _lay_out(self, model: RateModel) -> None:
        self.design, self._own_law = None, model.by_own_law
        if model.design is not None:
            age, year = np.meshgrid(model.ages, self.years, indexing="ij")
            self.design = model.design(age.ravel(), year.ravel()).reshape(*age.shape, -1)
        # These hold the fit and its data, which workers and pickles can do without.
        self.model = replace(model, design=None, observed=None, by_own_law=None)

    def _draw(
        self,
        draws: Array | None,
        root: Array | None,
        drift: bool,
        process: bool,
        start: int,
        size: int,
        seed: np.random.SeedSequence,
    ) -> "IndexPaths":
        """Draw parameters, in turn or by a covariance's root, and refit the indices to each."""
        first, *seeds = seed.spawn(1 + len(self.blocks))
        params, straighten = self.model.params[None], self.model.straighten
        if draws is not None:
            params = draws[np.arange(start, start + size) % len(draws)]
        elif root is not None:
            params = (
                params + np.random.default_rng(first).standard_normal((size, len(root))) @ root.T
            )
            params = params if straighten is None else straighten(params)
        values = [
            block.draw(params, size, own, drift=drift, process=process)
            for block, own in zip(self.blocks, seeds, strict=True)
        ]
        return IndexPaths(self, size, params, values)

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
class IndexPaths(Paths):
    """Some paths of every index (an array for each block), and the parameters behind them."""

    projector: IndexProjector
    size: int
    params: Array
    values: Sequence[Array]

    def rates(self, age: Array, year: Array) -> Array:
        return self.projector.model.to_rates(self.linked(age, year), age)

    def under(self, projector: Any) -> "IndexPaths":
        return self if projector is self.projector else replace(self, projector=projector)

    def index(self, name: str) -> Array:
        return self._by_name[name][1]

    def predictor(self, age: Array, year: Array) -> Array:
        """The model's own linked rates at these positions, with paths on a new first axis."""
        projector = self.projector
        indices = {
            name: series[:, projector.time_position(block, age, year)]
            for name, (block, series) in self._by_name.items()
        }
        design = None if projector.design is None else projector.design[age, year]
        cells = Cells(age, projector.years[year], design)
        linked = projector.model.predictor(self.params, indices, cells)
        return np.broadcast_to(linked, (self.size, *np.broadcast_shapes(age.shape, year.shape)))

    def linked(self, age: Array, year: Array) -> Array:
        """The predictor, moved in forecast years to start from the observed rates if so asked."""
        linked = self.predictor(age, year)
        if self.projector.jump_off is None:
            return linked
        return linked + self._jump[:, age] * (year > self.projector.last)

    def variance(self, k: int, age: Array, year: Array, drift: bool) -> Array:
        """A lone path's variance from one block: exact if the predictor is linear in it."""
        block = self.projector.blocks[k]
        covariance = block.error_covariance(drift=drift)
        centre, slopes = self.predictor(age, year)[0], []
        for i, variance in enumerate(covariance.max(axis=0).diagonal()):
            step = 1e-4 * np.sqrt(variance) or 1.0
            values = [array.copy() for array in self.values]
            values[k][i] += step
            slopes.append((replace(self, values=values).predictor(age, year)[0] - centre) / step)
        at_cells = covariance[self.projector.time_position(block, age, year)]
        return np.einsum("i...,...ij,j...->...", np.array(slopes), at_cells, np.array(slopes))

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


def _quantile(alpha: float, df: int, drift: bool) -> float:
    require_level(alpha)
    return -special.stdtrit(df, alpha / 2) if drift else -special.ndtri(alpha / 2)


def _model_of(index: Index, method: str | None, chosen: IndexModel) -> IndexModel:
    if method == "formula" and index.formula is not None:
        return BY_FORMULA
    return index.model or chosen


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


def _covariance_root(covariance: Array) -> Array:
    """A matrix R with R R' equal to a covariance that may be singular."""
    if not np.isfinite(covariance).all():
        raise ValueError(
            "Some parameters have no standard error, so they cannot be drawn from a normal "
            "distribution. Mend what the fit warned of, or give parameter_uncertainty=False. If "
            "the fit has converged, bootstrap=res.bootstrap(n) serves too."
        )
    # As correlations, so that the smallest variances are not lost beside the largest.
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # Unlike the eigenvectors, the symmetric root is unique, so a seed means the same everywhere.
    roots = np.sqrt(np.where(values > 1e-13 * values[-1], values, 0.0))
    return scale[:, None] * (vectors * roots) @ vectors.T
