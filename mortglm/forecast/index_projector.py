"""Projecting a model whose period and cohort indices are forecast as time series."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
from scipy import special

from mortglm._messages import label, listing, require_choice, require_level, require_number, warn
from mortglm._typing import Array
from mortglm.forecast.blocks import Block
from mortglm.forecast.common_shocks import draw_once, substream
from mortglm.forecast.index_models import BY_FORMULA, IndexModel, Order, arima_model, choose_model
from mortglm.forecast.parameter_draws import ParameterDraws, ParameterSampler
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler, common_step, regular_grid
from mortglm.forecast.rate_model import MAX_LOG_RATE, Cells, Index, RateModel

Window = tuple[float | None, float | None]

_DIFFERENCE_STEP = 1e-4  # of a finite difference, in standard deviations
_DIRECTIONS_AT_ONCE = 100  # of the finite differences, to bound their memory
_SMOOTH_STREAM = 1  # sets the smooths' random numbers apart from the parameters'


class IndexProjector(Projector):
    """The fitted index models, and the cells whose rates they give.

    The options are those of ``forecast``. `first` is the projector of the first population of the
    same fit, whose draws of the parameters this one takes.

    Attributes
    ----------
    model : RateModel
    parameters : ParameterDraws
    design : array or None
        The model's design at every cell of the grid, as ages by years by columns.
    jump_off : array or None
        The observed rates of the last year on the scale of the link, if the forecast starts from
        them. An age without a usable rate has NaN.
    new_effects : list of str
        As `RateModel.new_effects` gives them on the grid.
    extrapolation_errors : array or None
        The model's, as ages by years by the smooths' axes; None if no smooth is extrapolated.
    """

    def __init__(
        self,
        model: RateModel,
        steps: int | None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = (1, 1, 0),
        window: Window | None = None,
        jump_off: str = "fitted",
        first: "IndexProjector | None" = None,
    ) -> None:
        grid = model.grid
        conventions = model.conventions
        self.smooth = conventions.smooth
        self.table_warnings = conventions.warnings
        self.widths_confirmed = conventions.widths_confirmed
        keeps_q = conventions.keeps_q or model.link != "log"
        super().__init__(
            grid.ages, grid.widths, grid.years, steps, keeps_q=keeps_q, period=grid.period
        )
        self.model = model
        first_parameters = None if first is None else first.parameters
        self.parameters: ParameterDraws = ParameterDraws(model, first_parameters)

        cohorts = self.years - self.ages[:, None]
        cohort_step = common_step(np.unique(cohorts))
        self._cohort_position = np.rint((cohorts - cohorts.min()) / cohort_step).astype(int)
        times_by_axis = {
            "year": self.years,
            "cohort": regular_grid(cohorts.min(), cohorts.max(), cohort_step),
        }

        if (
            first is not None
            and self.parameters.are_first
            and np.array_equal(first.ages, self.ages)
        ):
            self.blocks = first.blocks
        else:
            self.blocks = _fit_blocks(model, times_by_axis, method, order, gamma_order, window)

        self.jump_off = self._observed_jump_off(jump_off)
        self._store_model(model)

    def __getstate__(self) -> dict[str, Any]:
        # Those functions hold the fit and its data, which workers and pickles do not need.
        return vars(self) | {"_own_law": None, "_is_skewed": None}

    def by_own_law(self) -> "IndexProjector":
        if self._own_law is None:
            return cast(IndexProjector, super().by_own_law())  # raises the error
        if self.jump_off is not None:
            raise ValueError('close="law" follows the law at every age: drop jump_off="observed".')
        return self._on_ages_of(self._own_law())

    def _on_ages_of(self, model: RateModel) -> Self:
        """Return the same projection of the same model on other ages."""
        projector = copy(self)
        projector.ages = model.grid.ages
        projector.widths = model.grid.widths
        projector.kept_open_group = model.conventions.kept_open_group
        projector._store_model(model)  # noqa: SLF001
        return projector

    def central(self) -> "IndexPaths":
        return self._expected_paths(self.model.params[None])

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        # `parameters` is an array of draws, True for normal draws, or False for the estimates.
        draw_params = self.parameters.sampler(parameters)
        if draw_params is not None:
            self._warn_of_unbounded_smooths()
        return partial(self._draw_paths, draw_params=draw_params, drift=drift, process=process)

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        self.warn_if_smooth()
        models = [fit.model for block in self.blocks for fit in block.fits]
        if all(model == BY_FORMULA for model in models):  # there is no random index
            self.warn_if_skewed()
            return self._limits_from_parameters(alphas)

        path = self.central()
        age, year = self.cells(self.future)
        variances = [path.variance(k, age, year, drift=drift) for k in range(len(self.blocks))]
        centre = path.linked(age, year)[0]

        limits = []
        for alpha in alphas:
            # The blocks are independent, and each has its own degrees of freedom.
            quantiles = [_critical_value(alpha, block.df, drift=drift) for block in self.blocks]
            squared_half_width = np.tensordot(np.square(quantiles), variances, 1)
            half_width = np.sqrt(np.maximum(squared_half_width, 0))
            lower = self.model.to_rates(centre - half_width, age)
            upper = self.model.to_rates(centre + half_width, age)
            limits.append((lower, upper))
        return limits

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        block, i = self.find_index(name)
        index = block.indices[i]
        future = self.future_positions(block.axis)
        centre = block.expected(self.model.params[None])[i, 0, future]
        standard_error = np.sqrt(block.error_covariance(drift=drift)[future, i, i])

        limits = []
        for alpha in alphas:
            half_width = _critical_value(alpha, block.df, drift=drift) * standard_error
            limits.append((index.floored(centre - half_width), index.floored(centre + half_width)))
        return limits

    def time_position(self, block: Block, age: Array, year: Array) -> Array:
        """Return where the cells at these positions fall among a block's times."""
        return year if block.axis == "year" else self._cohort_position[age, year]

    def warn_of_gaps(self, positions: Array) -> None:
        missing = self.years[np.intersect1d(positions, np.flatnonzero(~self.is_fitted))]
        if len(missing) > 0 and self.blocks:
            warn(
                f"The fit has no estimate for {listing(missing)}, so the rates there come from "
                "the index model, given the years on both sides."
            )

    def warn_if_skewed(self) -> None:
        """Warn if all the error is that of parameters whose normal distribution misleads."""
        if not self.blocks and self._is_skewed is not None and self._is_skewed():
            warn(
                "A shape of the law lies on or near its bound, where its error is far from normal. "
                "So the intervals of this future may be far too narrow at the oldest or youngest "
                "ages.",
                kind="near bound",
                remedy='Use res.estimate("rate", age=..., year=...), which profiles them, or '
                "simulate with bootstrap=res.bootstrap(n).",
            )

    def _limits_from_parameters(self, alphas: Sequence[float]) -> Limits | None:
        """Return the limits of ``get_prediction``: the delta method, with the smooths' errors."""
        model = self.model
        if not np.isfinite(model.cov).all():
            return None
        age, year = self.cells(self.future)

        def log_rates(params: Array) -> Array:
            return np.log(self._expected_paths(params).rates(age, year))

        # The columns of the root are independent errors, so their effects' squares add up.
        changes = _DIFFERENCE_STEP * self.parameters.root.T
        variance = np.zeros((len(self.ages), self.steps))
        for start in range(0, len(changes), _DIRECTIONS_AT_ONCE):
            batch = changes[start : start + _DIRECTIONS_AT_ONCE]
            differences = log_rates(model.params + batch) - log_rates(model.params - batch)
            variance += np.square(differences / (2 * _DIFFERENCE_STEP)).sum(axis=0)
        if self.extrapolation_errors is not None:
            variance += np.square(self.extrapolation_errors[age, year]).sum(axis=-1)

        centre = log_rates(model.params[None])[0]
        limits = []
        for alpha in alphas:
            require_level(alpha)
            half_width = model.error_distribution.isf(alpha / 2) * np.sqrt(variance)
            lower = model.add_errors(centre, -half_width, age)
            upper = model.add_errors(centre, half_width, age)
            with np.errstate(over="ignore"):
                limits.append((np.exp(lower), np.exp(upper)))
        return limits

    def _expected_paths(self, params: Array) -> "IndexPaths":
        """Return the path of the indices' expected values, for each row of parameters."""
        values = [block.expected(params) for block in self.blocks]
        return IndexPaths(self, len(params), params, values)

    def _warn_of_unbounded_smooths(self) -> None:
        if self.extrapolation_errors is not None and np.isinf(self.extrapolation_errors).any():
            warn(
                "A smooth with a penalty of 0 could do anything beyond the data. The paths carry "
                "it on without new bends, so they vary far too little. Give it a penalty."
            )

    def _store_model(self, model: RateModel) -> None:
        """Evaluate the model's design on the grid, and keep the model without its callbacks."""
        self.design = None if model.design is None else self._on_grid(model.design)
        self.extrapolation_errors = None
        self.new_effects = []
        if model.new_effects is not None:
            age, year = np.meshgrid(self.ages, self.years, indexing="ij")
            self.new_effects = model.new_effects(age.ravel(), year.ravel())
        self.extrapolates_smooth = False
        if model.extrapolation_errors is not None:
            errors = self._on_grid(model.extrapolation_errors)
            if errors.any():
                self.extrapolation_errors = errors
            n_of_smooths = errors.shape[-1] - len(self.new_effects)
            self.extrapolates_smooth = bool(errors[..., :n_of_smooths].any())
        self._own_law = model.by_own_law
        self._is_skewed = model.is_skewed
        # The callbacks hold the fit and its data, which workers and pickles do not need.
        self.model = replace(
            model,
            design=None,
            observed=None,
            by_own_law=None,
            extrapolation_errors=None,
            new_effects=None,
            is_skewed=None,
        )
        self.model = replace(self.model, cov=self.parameters.cov)  # of which one copy is kept

    def _on_grid(self, function: Callable[[Array, Array], Array]) -> Array:
        """Evaluate a function of flat ages and years; return ages by years by its columns."""
        age, year = np.meshgrid(self.ages, self.years, indexing="ij")
        return function(age.ravel(), year.ravel()).reshape(*age.shape, -1)

    def _draw_paths(
        self,
        start: int,
        size: int,
        seed: np.random.SeedSequence,
        *,
        draw_params: ParameterSampler | None,
        drift: bool,
        process: bool,
    ) -> "IndexPaths":
        """Draw a batch of parameters, refit the indices to each, and draw their paths."""
        params_seed, *block_seeds = seed.spawn(1 + len(self.blocks))
        if self.fit_number > 0:
            params_seed = substream(params_seed, self.fit_number)
        params = self.model.params[None]
        if draw_params is not None:
            params = draw_params(start, size, params_seed)

        values = []
        for block, block_seed in zip(self.blocks, block_seeds, strict=True):
            draw = partial(block.draw, params, size, block_seed, drift=drift, process=process)
            values.append(draw_once(id(block), block_seed, draw))
        return IndexPaths(self, size, params, values, None if draw_params is None else params_seed)

    def _observed_jump_off(self, jump_off: str) -> Array | None:
        require_choice("jump_off", jump_off, ["fitted", "observed"])
        if jump_off == "fitted":
            return None
        if self.model.observed is None:
            raise ValueError("This model has no observed rates to start from: drop jump_off.")
        linked = self.model.to_linked(self.model.observed())
        is_usable = np.isfinite(linked)
        if not is_usable.all():
            warn(
                f"The observed rate in {label(self.years[self.last_fitted])} is zero, infinite or "
                f"missing at age {listing(self.ages[~is_usable])}, where the forecast starts "
                "from the fitted rate."
            )
        return np.where(is_usable, linked, np.nan)


@dataclass
class IndexPaths(Paths):
    """A batch of paths of every index, and the parameters behind them.

    Attributes
    ----------
    size : int
        The number of paths.
    params : array
        Paths by parameters, or one row for all the paths.
    values : sequence of array
        For each block, its indices by paths by times.
    params_seed : SeedSequence or None
        If the parameters were drawn, their seed. The smooths' extrapolation errors, which stand for
        coefficients beyond the grids, are then drawn too.
    """

    projector: IndexProjector
    size: int
    params: Array
    values: Sequence[Array]
    params_seed: np.random.SeedSequence | None = None

    def rates(self, age: Array, year: Array) -> Array:
        model = self.projector.model
        linked = self.linked(age, year)
        standard_errors = self.projector.extrapolation_errors
        if standard_errors is None or self.params_seed is None:
            return model.to_rates(linked, age)

        # As in a law's life table, each axis of each smooth has one error for all the cells.
        standard_errors = np.nan_to_num(standard_errors[age, year], posinf=0.0)
        rng = np.random.default_rng([_SMOOTH_STREAM, *self.params_seed.generate_state(4)])
        names = self.projector.new_effects
        normal = [rng.standard_normal((self.size, standard_errors.shape[-1] - len(names)))]
        for name in names:
            seed = substream(self.params_seed, zlib.crc32(name.encode()), 1)
            normal.append(np.random.default_rng(seed).standard_normal((self.size, 1)))
        errors = np.inner(np.hstack(normal), standard_errors)
        log_rates = model.add_errors(np.log(model.to_rates(linked, age)), errors, age)
        return np.exp(np.clip(log_rates, -MAX_LOG_RATE, MAX_LOG_RATE))

    def with_projector(self, projector: Projector) -> "IndexPaths":
        if projector is self.projector:
            return self
        return replace(self, projector=cast(IndexProjector, projector))

    def index(self, name: str) -> Array:
        _, series = self._series_by_name[name]
        return series

    def predictor(self, age: Array, year: Array) -> Array:
        """Return the model's predictor at these positions, with paths on a new first axis."""
        linked = self.projector.model.predictor(self.params, *self.predictor_arguments(age, year))
        cells_shape = np.broadcast_shapes(age.shape, year.shape)
        return np.broadcast_to(linked, (self.size, *cells_shape))

    def predictor_arguments(self, age: Array, year: Array) -> tuple[dict[str, Array], Cells]:
        """Return the indices and the cells at these positions, as a `RateModel` takes them."""
        projector = self.projector
        indices = {
            name: series[:, projector.time_position(block, age, year)]
            for name, (block, series) in self._series_by_name.items()
        }
        design = None if projector.design is None else projector.design[age, year]
        return indices, Cells(age, projector.years[year], design)

    def linked(self, age: Array, year: Array) -> Array:
        """Return the predictor, shifted in forecast years if they start from the observed rates."""
        linked = self.predictor(age, year)
        if self.projector.jump_off is None:
            return linked
        is_future = year > self.projector.last_fitted
        return linked + self._jump_off_shift[:, age] * is_future

    def variance(self, block_number: int, age: Array, year: Array, *, drift: bool) -> Array:
        """Return the variance that one block gives the predictor, around a single path.

        This is the delta method, which is exact if the predictor is linear in the block's indices.
        """
        block = self.projector.blocks[block_number]
        covariance = block.error_covariance(drift=drift)
        centre = self.predictor(age, year)[0]

        derivatives = []
        for i, largest_variance in enumerate(covariance.max(axis=0).diagonal()):
            step = _DIFFERENCE_STEP * np.sqrt(largest_variance)
            if step == 0:
                step = 1.0
            values = [array.copy() for array in self.values]
            values[block_number][i] += step
            moved = replace(self, values=values).predictor(age, year)[0]
            derivatives.append((moved - centre) / step)

        gradient = np.array(derivatives)
        cell_covariance = covariance[self.projector.time_position(block, age, year)]
        return np.einsum("i...,...ij,j...->...", gradient, cell_covariance, gradient)

    @cached_property
    def _series_by_name(self) -> dict[str, tuple[Block, Array]]:
        """Each index's block, and its values as paths by times."""
        by_name = {}
        for block, values in zip(self.projector.blocks, self.values, strict=True):
            for index, series in zip(block.indices, values, strict=True):
                by_name[index.name] = (block, index.floored(series))
        return by_name

    @cached_property
    def _jump_off_shift(self) -> Array:
        """The observed less the fitted predictor in the last fitted year, as paths by ages."""
        ages = np.arange(len(self.projector.ages))
        fitted = self.predictor(ages, np.array([self.projector.last_fitted]))
        return np.nan_to_num(self.projector.jump_off - fitted)


def _critical_value(alpha: float, df: int, *, drift: bool) -> float:
    """Return the two-sided critical value: Student's t if the drift is uncertain, else normal."""
    require_level(alpha)
    return -special.stdtrit(df, alpha / 2) if drift else -special.ndtri(alpha / 2)


def _fit_blocks(
    model: RateModel,
    times_by_axis: Mapping[str, Array],
    method: str | None,
    order: Order | None,
    gamma_order: Order | None,
    window: Window | None,
) -> list[Block]:
    model_by_axis = {
        "year": choose_model(method, order),
        "cohort": arima_model(gamma_order, "gamma_order"),
    }
    has_formula = any(index.formula is not None for index in model.indices)
    if method == "formula" and model.indices and not has_formula:
        raise ValueError('method="formula" needs an index that a formula restricts.')

    blocks = []
    for indices in _group_by_times(model.indices):
        axis = indices[0].axis
        models = [_model_of(index, method, model_by_axis[axis]) for index in indices]
        in_window = _in_window(indices[0].times, window if axis == "year" else None)
        blocks.append(Block(indices, models, model.params, times_by_axis[axis], in_window))
    return blocks


def _model_of(index: Index, method: str | None, default: IndexModel) -> IndexModel:
    if method == "formula" and index.formula is not None:
        return BY_FORMULA
    return default if index.model is None else index.model


def _group_by_times(indices: Sequence[Index]) -> list[list[Index]]:
    """Group the indices that have the same axis and the same times."""
    groups: dict[tuple[str | float, ...], list[Index]] = {}
    for index in indices:
        groups.setdefault((index.axis, *index.times), []).append(index)
    return list(groups.values())


def _in_window(times: Array, window: Window | None) -> Array:
    """Check a user's window, and return whether each time lies in it."""
    if window is None:
        window = (None, None)
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise ValueError(
            f"window must be (first year, last year), such as ({label(times[len(times) // 2])}, "
            f"None), where None leaves an end open; not {window!r}."
        )
    first = -np.inf if window[0] is None else require_number("The window's start", window[0])
    last = np.inf if window[1] is None else require_number("The window's end", window[1])
    is_inside = (times >= first) & (times <= last)
    if not is_inside.any():
        raise ValueError(
            f"window={window!r} holds none of the fitted years, {label(times[0])} to "
            f"{label(times[-1])}."
        )
    return is_inside
