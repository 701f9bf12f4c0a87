"""Dividing a book into parts, each with the projections of its members and of their spouses.

A covariate such as the pension may differ for every member. A value is smooth in the rates, so a
few members' covariates then stand for all: each member counts in the part of each of those, with
the weights of an interpolation. In the same way, a member who entered between two birthdays counts
among the entrants at each.
"""

import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import distinct_cases, rows_by
from mortglm._typing import Array
from mortglm.forecast.covariates import Covariates
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Projection
from mortglm.samples.along_lives import Durations, SinceEntry, YearOfBirth
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables import book_labels
from mortglm.valuation.book import DURATION, ENTRY_COLUMNS, Book, numeric_column, read_entry_ages
from mortglm.valuation.dates import DateLike, decimal_year
from mortglm.valuation.lines import Clock, snap
from mortglm.valuation.skeleton import skeleton

_FEW_VALUES = 12  # so many are each projected, without interpolation
_N_DRAWS = 4  # of the coefficients, so that the interpolation holds on a simulation's paths too
_N_FUNCTIONS = 64  # of the rates, that the interpolation is to hold for; at least 1.5 for each node
_CUMULATIVE_HAZARDS = (0.01, 10.0)  # the range of those functions, for a typical member
_TOLERANCE = 1e-8

# Columns of the lives beside the book's own. NaN leaves a life the rates that the future has.
_ENTRY_AGE = "_entry_age"
_PARITY = "_parity"  # of the year of birth


class Part(NamedTuple):
    """Members who differ in no covariate but those in which a spouse may, such as the sex.

    Attributes
    ----------
    rows, weights : array
        Their positions in the book, and the share of each one's amount that is valued here.
    populations : array of int
        The position among `projections` of each member, and in a second row of each spouse.
    number : int
        Sets the drawn lifetimes of these members apart from those of an equal book.
    """

    rows: Array
    weights: Array
    projections: Sequence[Projection]
    populations: Array
    number: int


def split_book(
    axis: PopulationAxis,
    frame: pd.DataFrame,
    book: Book,
    when: float | DateLike,
    *,
    period: bool,
) -> list[Part]:
    """Return the parts of a book, by the columns that tell the future's populations apart."""
    covariates = axis.covariates
    names: list[Hashable] = [] if axis.labels is None else list(axis.labels.names)
    names += [] if covariates is None else list(covariates.unset)
    lives = _read_lives(axis, frame, names, book, when, period)
    n_members = len(frame)

    personal = list(book_labels.spouse_columns(names))
    if not book.has_spouse.any():  # so that many cohorts can be interpolated
        personal = [name for name in personal if name != "cohort"]
    others = [name for name in names if name not in personal]
    numbers = () if covariates is None else covariates.probe.quantities
    quantities = [name for name in others if name in numbers]
    codes = {name: pd.factorize(lives[name])[0] for name in names}
    for name in quantities:
        lives[name] = np.tile(numeric_column(lives[:n_members], str(name)), 2)

    def split(rows: Array, by: Sequence[Hashable]) -> list[Array]:
        return rows_by(rows, np.zeros(len(rows)), *(codes[name][rows] for name in by))

    parts: list[Part] = []
    for rows in split(np.arange(n_members), [name for name in others if name not in quantities]):
        if quantities:
            _, cases = distinct_cases(*(codes[name][rows] for name in quantities))
            if cases.max() >= _FEW_VALUES and covariates is not None:
                own = _Lives(axis, lives, rows, personal)
                parts += _in_step(own.interpolated(covariates, quantities, cases))
                continue
        for alike in split(rows, quantities):
            parts += _in_step(_Lives(axis, lives, alike, personal).exact())
    return parts


def _read_lives(
    axis: PopulationAxis,
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    book: Book,
    when: float | DateLike,
    period: bool,
) -> pd.DataFrame:
    """Return the lives of ``covariates_of``, with their ages at entry and their parities."""
    covariates = axis.covariates
    selection = dict(axis.selection)
    population = dict(axis.reference.projector(0).population)
    labels = list(names)
    entry_ages = np.full(len(frame), np.nan)
    parities = np.full(2 * len(frame), np.nan)

    if covariates is not None and covariates.durations is not None:
        durations = covariates.durations
        entry_ages = read_entry_ages(frame, book.ages, when)
        is_ultimate = book.ages - entry_ages >= durations.select_period - AGE_TOLERANCE
        entry_ages[is_ultimate] = -np.inf
        if DURATION in names and frame.columns.isin(ENTRY_COLUMNS).any():
            frame = frame.assign(duration=durations.bands[-1])  # that of spouses, and of blanks
        labels = [name for name in names if name != DURATION]
        selection.pop(DURATION, None)
        population.pop(book_labels.IS_SELECT, None)

    if covariates is not None and covariates.births is not None and not period:
        ages = np.append(book.ages, np.where(book.has_spouse, book.spouse_ages, book.ages))
        clock = Clock.at(when if isinstance(when, float) else decimal_year(when))
        born = clock.year - clock.birthdays(ages)[0]
        _warn_of_other_cohorts(frame, born[: len(frame)])
        parities = born % 2
        selection.pop("cohort", None)

    book_labels.require_covariates(frame, names, "future")
    book_labels.warn_of_unread_labels(frame, labels, book.has_spouse, selection, population)
    lives = book_labels.covariates_of(frame, names, book.has_spouse, "future")
    lives[_ENTRY_AGE] = np.append(entry_ages, np.where(book.has_spouse, np.nan, entry_ages))
    lives[_PARITY] = parities
    return lives


def _warn_of_other_cohorts(frame: pd.DataFrame, born: Array) -> None:
    if "cohort" not in frame.columns:
        return
    msg.require_columns(frame, "cohort")
    differs = pd.to_numeric(frame["cohort"], errors="coerce").to_numpy() != born
    if differs.any():
        msg.warn(
            f"The book's cohort is not the year of birth that its ages give in "
            f"{msg.rows(frame.index[differs])}, and is not read. Correct the ages, or drop it."
        )


def _in_step(parts: Iterable[Part]) -> list[Part]:
    """Give the parts one number, so that a member dies in step in all that it counts in."""
    first, *others = parts
    return [first, *(part._replace(number=first.number) for part in others)]


class _Lives:
    """The members at `rows` and their spouses, among the `lives` of `_read_lives`.

    The `personal` covariates may differ between them.
    """

    def __init__(
        self, axis: PopulationAxis, lives: pd.DataFrame, rows: Array, personal: Sequence[Hashable]
    ) -> None:
        self._axis = axis
        self._rows = rows
        self._lives = lives.iloc[np.append(rows, rows + len(lives) // 2)]
        self._personal = list(personal)
        self._projections: dict[str, Projection] = {}

    def exact(self) -> Iterator[Part]:
        """Yield the parts of members who have the same covariates."""
        return self._by_entry(self._lives, np.ones(len(self._rows)))

    def interpolated(
        self, covariates: Covariates, quantities: Sequence[Hashable], cases: Array
    ) -> Iterator[Part]:
        """Yield the parts of each node. `cases` numbers the members' distinct `quantities`."""
        distinct = self._lives.iloc[np.unique(cases, return_index=True)[1]][list(quantities)]
        n_draws = 0 if self._axis.source.labels is None else _N_DRAWS
        kinds = self._lives.drop(columns=[*quantities, _ENTRY_AGE, _PARITY]).drop_duplicates()
        log_rates = []
        for labels in kinds.to_dict("records") or [{}]:
            values = distinct.assign(**{**self._axis.fixed_values, **labels})
            log_rates.append(_probe(covariates, values, quantities, n_draws))
        nodes, weights = _interpolation(np.vstack(log_rates))

        for node, node_weights in zip(nodes, weights, strict=True):
            at_node = {str(name): distinct[name].iloc[node] for name in quantities}
            yield from self._by_entry(self._lives.assign(**at_node), node_weights[cases])

    def _by_entry(self, lives: pd.DataFrame, weights: Array) -> Iterator[Part]:
        """Yield a part for each whole age at entry, and one for the next if some lie between."""
        n_members = len(self._rows)
        entry_ages = lives[_ENTRY_AGE].to_numpy()
        whole_ages = np.floor(entry_ages + AGE_TOLERANCE)
        with np.errstate(invalid="ignore"):  # past the select period, both are infinite
            fractions = snap(np.nan_to_num(entry_ages - whole_ages))
        for members in rows_by(np.arange(n_members), whole_ages[:n_members]):
            both = np.append(members, members + n_members)
            for later, shares in enumerate([1 - fractions[members], fractions[members]]):
                if shares.any():
                    entrants = lives.iloc[both].assign(**{_ENTRY_AGE: whole_ages[both] + later})
                    yield self._part(entrants, self._rows[members], weights[members] * shares)

    def _part(self, lives: pd.DataFrame, rows: Array, weights: Array) -> Part:
        columns = [*self._personal, _ENTRY_AGE, _PARITY]
        _, kinds = distinct_cases(*(pd.factorize(lives[name])[0] for name in columns))
        projections = [self._project(lives, kinds == kind) for kind in range(kinds.max() + 1)]
        return Part(rows, weights, projections, kinds.reshape(2, -1), projections[0].number)

    def _project(self, lives: pd.DataFrame, is_own: Array) -> Projection:
        """Return the labelled population of the marked lives, or else project a new one."""
        axis = self._axis
        row = lives.iloc[[is_own.argmax()]]
        values: dict[Any, Any] = row.to_dict("records")[0]
        running = self._running(values.pop(_ENTRY_AGE), values.pop(_PARITY))
        position = 0
        if axis.labels is not None:
            position = int(book_labels.positions_among(axis.labels, row)[0])
        if position >= 0 and not running and (axis.covariates is None or not axis.covariates.unset):
            return axis[position]

        positions = np.where(is_own, -1, 0)
        if axis.covariates is None and axis.labels is not None:
            book_labels.require_known(axis.labels, lives, positions, "future")
        key = repr(values | running)
        if key in self._projections:
            return self._projections[key]
        try:
            self._projections[key] = axis.at(values | running, number=zlib.crc32(key.encode()))[0]
        except ValueError as error:
            self._require_known(lives, is_own, str(error))
            self._require_rates(row.drop(columns=[_ENTRY_AGE, _PARITY]))
            where = msg.rows(lives.index[is_own].unique())
            raise ValueError(f"Cannot value {where} of the book, at {values}. {error}") from None
        return self._projections[key]

    def _running(self, entry_age: float, parity: float) -> dict[str, Any]:
        """Return the ``at=`` that gives a life its own duration and cohort."""
        covariates = cast(Covariates, self._axis.covariates)
        at: dict[str, Any] = {}
        if not np.isnan(entry_age):
            at[DURATION] = SinceEntry(cast(Durations, covariates.durations), entry_age)
        if not np.isnan(parity):
            at["cohort"] = replace(cast(YearOfBirth, covariates.births), parity=parity)
        return at

    def _require_rates(self, row: pd.DataFrame) -> None:
        """Refuse a life by the probe, whose errors name its row and not those of a projection."""
        covariates = cast(Covariates, self._axis.covariates)
        if len(row.columns) > 0:
            _probe(covariates, row, list(row.columns), n_draws=0)

    def _require_known(self, lives: pd.DataFrame, is_own: Array, cause: str) -> None:
        """Refuse the marked lives if they have a level that the fit lacks, and cannot project."""
        labels = self._axis.labels
        if labels is None:
            return
        # Any value of a quantity serves, so the values that were fitted are no guide.
        quantities = cast(Covariates, self._axis.covariates).probe.quantities
        factors = [name for name in labels.names if name not in quantities]
        if not factors:
            return
        known = labels.to_frame().set_index(factors).index.unique()
        positions = np.where(is_own, book_labels.positions_among(known, lives), 0)
        book_labels.require_known(known, lives, positions, "future", cause)


def _probe(
    covariates: Covariates, values: pd.DataFrame, quantities: Sequence[Hashable], n_draws: int
) -> Array:
    """Return the probe's log rates, and name the rows that have none."""
    try:
        with np.errstate(all="ignore"):
            log_rates = covariates.probe.log_rates(values, n_draws)
    except ValueError as error:
        if len(values) == 1:
            raise ValueError(
                f"Cannot value {msg.rows(values.index)} of the book, at "
                f"{values.to_dict('records')[0]}. {error}"
            ) from None
        for half in (values.iloc[: len(values) // 2], values.iloc[len(values) // 2 :]):
            _probe(covariates, half, quantities, 0)
        raise
    is_undefined = ~np.isfinite(log_rates).all(axis=0)
    if is_undefined.any():
        raise ValueError(
            f"The book's {msg.listing(quantities)} gives no finite rate in "
            f"{msg.rows(values.index[is_undefined])}."
        )
    return log_rates


def _interpolation(log_rates: Array) -> tuple[Array, Array]:
    """Return the nodes and weights that give the survival at any multiple of each row of rates."""
    relative = np.exp(log_rates - np.median(log_rates, axis=1, keepdims=True))
    n_functions = _N_FUNCTIONS
    while True:
        hazards = np.geomspace(*_CUMULATIVE_HAZARDS, n_functions)[:, None]
        functions = np.exp(-hazards * relative[np.arange(n_functions) % len(relative)])
        order, weights = skeleton(functions, _TOLERANCE)
        if 1.5 * len(weights) <= n_functions:
            return order[: len(weights)], weights
        n_functions *= 2
