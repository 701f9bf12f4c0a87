"""Matching new rows to the age groups that a model has rates for.

Without ``integration=``, a model's rate at an age is that of the fitted group which starts there.
A row of another width is made up from such groups; `regrouped_rates` has the arithmetic.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.predictor import Predictor
from mortglm.fitting.specification import Specification
from mortglm.fitting.structure import Structure
from mortglm.inference.regrouped_rates import Regrouping
from mortglm.samples.columns import as_numbers
from mortglm.samples.fitted_ages import FittedAges
from mortglm.schedules.ages import MAX_TABLE_AGE
from mortglm.schedules.schedule import AGE_TOLERANCE

_LAST_AGE = 120  # from here on the hazard of an open group is constant, as in a law's life table
_OPEN_LENGTH = 1e6  # stands for the infinite length of an open group
_END_OF_INFANCY = 1
END_OF_EARLY_CHILDHOOD = 5  # until then the log hazard is far from a straight line
_REMEDY = (
    "Use rows of the fitted age groups, or fit groups like these; a law or a smooth of age that "
    'is fitted with integration="exact" has a rate for any group.'
)


class Cells(NamedTuple):
    """The rows at which a model is evaluated, and how the wanted rows follow from them."""

    frame: pd.DataFrame
    width: Array
    predictor: Predictor
    regrouping: Regrouping | None = None  # None if the cells are the wanted rows


class _Grid(NamedTuple):
    """Consecutive age groups that a model has rates for."""

    starts: Array
    widths: Array


class _Spans(NamedTuple):
    """The parts of rows that each lie in one group of a `_Grid`, as arrays of rows by spans."""

    is_span: Array  # False where a row has no more spans
    group: Array
    younger: Array  # the groups between which the slope is taken; `group` if there is none
    older: Array
    start: Array  # in years from the start of the group
    length: Array
    is_cut: Array  # whether the span is only a part of a group that is over a year wide
    is_beyond: Array  # whether it passes the end of its group, and no other group follows there

    @property
    def has_slope(self) -> Array:
        return self.older > self.younger


def ages_of_rows(fitted: FittedAges, frame: pd.DataFrame) -> Array | None:
    """Return the rows' ages, or None if they cannot be placed among the fitted groups."""
    if fitted.age_column not in frame.columns or not fitted.is_table:
        return None
    try:
        ages = as_numbers(frame[fitted.age_column])
    except ValueError:
        return None
    return ages if (np.abs(ages) <= MAX_TABLE_AGE).all() else None


def rates_are_by_group(spec: Specification) -> bool:
    """Whether the model's equation gives the rates of the fitted age groups, and of no others."""
    structure = spec.structure
    if structure.reads_widths():
        return False
    fitted = structure.fitted_ages
    if len(fitted.groups[0]) > 0:
        return bool(fitted.uses)
    # The model knows no ages, so any column with a number may hold them.
    frame = spec.sample.frame
    has_number = any(frame[name].dtype.kind in "iuf" for name in structure.variables)
    return bool(fitted.uses) or (has_number and "width" in spec.sample.roles)


def cells_for(
    spec: Specification, frame: pd.DataFrame, width: Array, *, which: str, is_probability: bool
) -> Cells:
    """Return the cells that give the rates of new rows, and warn of rates that are not known."""
    structure = spec.structure
    fitted = structure.fitted_ages
    is_other = _has_other_width(spec, frame, width)
    width = np.where(is_other, width, _whole_years(spec, frame, width))
    if not is_other.any():
        return Cells(frame, width, structure.predictor_on(frame, width))

    ages = ages_of_rows(fitted, frame)
    if _is_integrated(structure) and fitted.age_column in frame.columns:
        ages = as_numbers(frame[fitted.age_column])
    if ages is not None and which != "linear":
        with suppress(ValueError):  # the model may have no rate for some of the groups
            return _regrouped_cells(
                spec, frame, ages, width, is_other=is_other, is_probability=is_probability
            )

    predictor = structure.predictor_on(frame, width)
    _warn(frame.index[is_other], "The prediction is that of a fitted group, whatever their width.")
    return Cells(frame, width, predictor)


def _whole_years(spec: Specification, frame: pd.DataFrame, width: Array) -> Array:
    """Widen parts of a year of age to their fitted group, whose q a binomial surface gives."""
    structure = spec.structure
    if not spec.sample.family.counts_lives or (width >= 1).all() or structure.reads_widths():
        return width
    ages = ages_of_rows(structure.fitted_ages, frame)
    return width if ages is None else structure.fitted_ages.width_at(ages)


def _has_other_width(spec: Specification, frame: pd.DataFrame, width: Array) -> Array:
    """Mark the rows whose rate the model's equation does not give as it stands."""
    structure = spec.structure
    fitted = structure.fitted_ages
    no_rows = np.zeros(len(frame), dtype=bool)
    if _is_integrated(structure):
        return np.isinf(width)
    if not spec.sample.has_one_rate_per_row:  # lives have no groups
        return no_rows
    if len(fitted.distinct_widths) == 1 and (width == fitted.distinct_widths).all():
        return no_rows
    if structure.reads_widths() and not structure.has_standard:
        return no_rows

    # The hazard is taken as constant within a year of age.
    ages = ages_of_rows(fitted, frame)
    if structure.has_standard:
        return no_rows if ages is None else _spans_several_ratios(fitted, ages, width)
    if ages is None:
        is_other = ~np.isin(np.maximum(width, 1), np.maximum(fitted.distinct_widths, 1))
    else:
        own_width = fitted.width_at(ages)
        is_own = np.isclose(width, own_width, rtol=0, atol=AGE_TOLERANCE)
        is_own &= np.isfinite(width) | (ages == fitted.groups[0][-1])
        is_other = ~is_own & ((width > own_width) | (own_width > 1))
    return is_other if is_other.any() and rates_are_by_group(spec) else no_rows


def _spans_several_ratios(fitted: FittedAges, ages: Array, width: Array) -> Array:
    """Mark the rows over which a formula's adjustment to a standard has no one value.

    The standard has a rate for any row, and `FittedAges.formula_rows` reads a curve at its middle.
    That leaves the open rows, and those that cover several levels of a factor.
    """
    starts, widths = fitted.groups
    positions = fitted.position_of(ages)
    is_wider = (width > widths[positions]) & (ages < starts[-1] + widths[-1])
    if not is_wider.any() or not fitted.uses:
        return np.zeros(len(ages), dtype=bool)
    return is_wider & np.isinf(width) if fitted.uses == {"number"} else is_wider


def _regrouped_cells(
    spec: Specification,
    frame: pd.DataFrame,
    ages: Array,
    width: Array,
    *,
    is_other: Array,
    is_probability: bool,
) -> Cells:
    """Cut the marked rows into spans. Each of the other rows is one span, and its own cell."""
    structure = spec.structure
    fitted = structure.fitted_ages
    starts = ages[is_other]
    ends = starts + np.minimum(width[is_other], _OPEN_LENGTH)
    is_integrated = _is_integrated(structure)
    grid = _single_ages(starts) if is_integrated else _model_groups(fitted, starts, ends)
    spans = _cut_into_spans(fitted, grid, starts, ends)

    # A cell is a pair of a row and a group. The rows that keep their own width come first.
    own_cells = np.arange(np.count_nonzero(~is_other))
    row_numbers = np.flatnonzero(is_other)[:, None]
    pairs = row_numbers * len(grid.starts) + np.array([spans.group, spans.younger, spans.older])
    distinct_pairs, codes = np.unique(pairs, return_inverse=True)
    cell, younger, older = len(own_cells) + codes.reshape(pairs.shape)
    cell_rows, cell_groups = np.divmod(distinct_pairs, len(grid.starts))

    cell_width = np.append(width[~is_other], grid.widths[cell_groups])
    cell_frame = fitted.at_ages(frame.iloc[cell_rows], grid.starts[cell_groups])
    if len(own_cells) > 0:
        cell_frame = pd.concat([frame[~is_other], cell_frame])
    cell_frame = cell_frame.assign(**{spec.sample.roles.get("width", "width"): cell_width})
    predictor = structure.predictor_on(cell_frame, cell_width)

    def on_all_rows(values: Array, first_span: Array | float, others: float = 0) -> Array:
        """Extend an array of rows by spans to the rows that keep their own width."""
        extended = np.full((len(frame), values.shape[1]), others, dtype=values.dtype)
        extended[is_other] = values
        extended[~is_other, 0] = first_span
        return extended

    # A span without a slope has its cell's rate, so it counts as the whole of that cell.
    has_slope = spans.has_slope
    middles = grid.starts + np.minimum(grid.widths, _OPEN_LENGTH) / 2
    distance = np.where(has_slope, middles[spans.older] - middles[spans.younger], np.inf)
    has_central_rates = not spec.sample.family.counts_lives
    regrouping = Regrouping(
        is_span=on_all_rows(spans.is_span, first_span=True),
        cell=on_all_rows(cell, own_cells),
        younger=on_all_rows(younger, own_cells),
        older=on_all_rows(older, own_cells),
        distance=on_all_rows(distance, np.inf, others=np.inf),
        start=on_all_rows(np.where(has_slope, spans.start, 0.0), 0),
        length=on_all_rows(spans.length, 1),
        cell_width=on_all_rows(np.where(has_slope, grid.widths[spans.group], spans.length), 1),
        by_person_years=np.isinf(width) | (has_central_rates and not is_probability),
        has_central_rates=has_central_rates,
    )
    if not is_integrated:
        _warn_of_unknown_rates(fitted, grid, spans, frame.index[is_other])
    return Cells(cell_frame, cell_width, predictor, regrouping)


def _cut_into_spans(fitted: FittedAges, grid: _Grid, starts: Array, ends: Array) -> _Spans:
    """Cut ranges of age where the grid's groups meet. Its last group serves all older ages."""
    first = np.searchsorted(grid.starts, starts + AGE_TOLERANCE) - 1
    last = np.maximum(np.searchsorted(grid.starts, ends - AGE_TOLERANCE) - 1, first)
    group = first[:, None] + np.arange((last - first).max() + 1)
    is_span = group <= last[:, None]
    group = np.minimum(group, last[:, None])

    start_age = np.maximum(grid.starts[group], starts[:, None])
    end_age = np.minimum(np.append(grid.starts[1:], np.inf)[group], ends[:, None])
    start = start_age - grid.starts[group]
    length = np.where(is_span, end_age - start_age, 0.0)

    group_width = grid.widths[group]
    is_beyond = is_span & (start + length > group_width + AGE_TOLERANCE)
    reaches_end = length >= np.minimum(group_width, MAX_TABLE_AGE) - AGE_TOLERANCE
    is_whole = (start <= AGE_TOLERANCE) & reaches_end
    is_cut = is_span & ~is_whole & ~is_beyond & (group_width > 1)

    younger, older = _neighbours(fitted, grid, group)
    has_slope = is_cut & np.isfinite(group_width) & (older > younger)
    younger = np.where(has_slope, younger, group)
    older = np.where(has_slope, older, group)
    return _Spans(is_span, group, younger, older, start, length, is_cut, is_beyond)


def _warn_of_unknown_rates(
    fitted: FittedAges, grid: _Grid, spans: _Spans, labels: pd.Index
) -> None:
    """Warn of the rows whose rates rest on an assumption that the model does not make."""
    is_interpolated = spans.has_slope
    if fitted.is_curve:
        is_interpolated = is_interpolated & (grid.starts[spans.group] < END_OF_EARLY_CHILDHOOD)
    else:
        is_beyond = spans.is_beyond.any(axis=1)
        _warn(labels[is_beyond], "Where the fit has no rate, that of the group before is used.")
    is_flat = spans.is_cut & ~spans.has_slope
    _warn(labels[is_flat.any(axis=1)], "They get the rate of the whole fitted group.")
    _warn(labels[is_interpolated.any(axis=1)], "Their rates are interpolated from the fit's.")


def _is_integrated(structure: Structure) -> bool:
    """Whether the model has a hazard at exact ages, which it averages over any closed group."""
    return structure.integration is not None and structure.reads_widths()


def _single_ages(starts: Array) -> _Grid:
    ages = np.arange(np.floor(starts.min()), max(_LAST_AGE, starts.max()) + 1)
    return _Grid(ages, np.ones(len(ages)))


def _model_groups(fitted: FittedAges, starts: Array, ends: Array) -> _Grid:
    """Return the fitted groups. On a curve, more like them fill gaps and cover these ranges."""
    ages, widths = fitted.groups
    if not fitted.is_curve:
        positions = fitted.position_of(starts)
        if (starts < ages[0]).any() or (starts >= (ages + widths)[positions]).any():
            raise ValueError("The fit has no rate at some of these ages.")
        return _Grid(ages, widths)

    n_before = max(np.ceil((ages[0] - starts.min()) / widths[0] - AGE_TOLERANCE), 0)
    earlier = ages[0] - widths[0] * np.arange(n_before, 0, -1)
    closed_ends = ends[ends <= MAX_TABLE_AGE]
    last_end = max(_LAST_AGE, ages[-1], starts.max(), closed_ends.max(initial=0))
    last_end += 2 * AGE_TOLERANCE  # so that a group may start there
    runs = [earlier]
    for age, width, end in zip(ages, widths, np.append(ages[1:], last_end), strict=True):
        runs.append(np.arange(age, end - AGE_TOLERANCE, width) if np.isfinite(width) else [age])
    all_ages = np.concatenate(runs)
    return _Grid(all_ages, fitted.width_at(all_ages))


def _neighbours(fitted: FittedAges, grid: _Grid, groups: Array) -> tuple[Array, Array]:
    """Return the two groups between which each group's slope is taken.

    They are its neighbours. The group itself stands in for one that holds infants or is open, and
    for one that is beyond the fitted ages when the group itself is not.
    """
    fitted_ages = fitted.groups[0]
    is_fitted = (grid.starts >= fitted_ages[0]) & (grid.starts <= fitted_ages[-1])
    is_usable = np.isfinite(grid.widths) & (grid.starts >= _END_OF_INFANCY)

    def neighbour(step: int) -> Array:
        other = np.clip(groups + step, 0, len(grid.starts) - 1)
        return np.where(is_usable[other] & (is_fitted[other] | ~is_fitted[groups]), other, groups)

    return neighbour(-1), neighbour(1)


def _warn(labels: pd.Index, consequence: str) -> None:
    if len(labels) > 0:
        text = f"The age groups in {msg.rows(labels)} are not those fitted. {consequence}"
        msg.warn(text, kind="other width", remedy=_REMEDY)
