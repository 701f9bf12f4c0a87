"""Dividing a book into parts, each with the projections of its members and of their spouses.

A covariate such as the pension may differ for every member. A value is smooth in the rates, so a
few members' covariates then stand for all: each member counts in the part of each of those, with
the weights of an interpolation.
"""

import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import distinct_cases, rows_by
from mortglm._typing import Array
from mortglm.forecast.covariates import Covariates
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Projection
from mortglm.tables import book_labels
from mortglm.valuation.book import numeric_column
from mortglm.valuation.skeleton import skeleton

_FEW_VALUES = 12  # so many are each projected, without interpolation
_N_DRAWS = 4  # of the coefficients, so that the interpolation holds on a simulation's paths too
_N_FUNCTIONS = 64  # of the rates, that the interpolation is to hold for; at least 1.5 for each node
_CUMULATIVE_HAZARDS = (0.01, 10.0)  # the range of those functions, for a typical member
_TOLERANCE = 1e-8


class Part(NamedTuple):
    """Members who differ in no covariate but their sex.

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


def split_book(axis: PopulationAxis, frame: pd.DataFrame, has_spouse: Array) -> list[Part]:
    """Return the parts of a book, by the columns that tell the future's populations apart."""
    covariates = axis.covariates
    names: list[Hashable] = [] if axis.labels is None else list(axis.labels.names)
    names += [] if covariates is None else list(covariates.unset)
    population = axis.reference.projector(0).population
    book_labels.warn_of_unread_labels(frame, names, has_spouse, axis.selection, population)
    if covariates is not None:
        _require_measurements(frame, covariates)
    lives = book_labels.covariates_of(frame, names, has_spouse, "future")
    n_members = len(frame)

    sex = book_labels.sex_among(names)
    others = [name for name in names if name != sex]
    numbers = () if covariates is None else covariates.probe.quantities
    quantities = [name for name in others if name in numbers]
    codes = {name: pd.factorize(lives[name])[0] for name in names}
    for name in quantities:
        lives[name] = np.tile(numeric_column(frame, str(name)), 2)

    def split(rows: Array, by: Sequence[Hashable]) -> list[Array]:
        return rows_by(rows, np.zeros(len(rows)), *(codes[name][rows] for name in by))

    parts: list[Part] = []
    for rows in split(np.arange(n_members), [name for name in others if name not in quantities]):
        if quantities:
            _, cases = distinct_cases(*(codes[name][rows] for name in quantities))
            if cases.max() >= _FEW_VALUES and covariates is not None:
                own = _Lives(axis, lives, rows, sex)
                parts += own.interpolated(covariates, quantities, cases)
                continue
        for alike in split(rows, quantities):
            parts.append(_Lives(axis, lives, alike, sex).exact())
    return parts


class _Lives:
    """The members at `rows` and their spouses, among the `lives` of ``covariates_of``."""

    def __init__(
        self, axis: PopulationAxis, lives: pd.DataFrame, rows: Array, sex: Hashable | None
    ) -> None:
        self._axis = axis
        self._rows = rows
        self._lives = lives.iloc[np.append(rows, rows + len(lives) // 2)]
        sexes = np.zeros(2 * len(rows)) if sex is None else self._lives[sex]
        self._sexes = pd.factorize(sexes)[0]
        self._of_each_sex = self._lives.iloc[np.unique(self._sexes, return_index=True)[1]]

    def exact(self) -> Part:
        """Return the one part of members who have the same covariates."""
        return self._part(self._of_each_sex, np.ones(len(self._rows)))

    def interpolated(
        self, covariates: Covariates, quantities: Sequence[Hashable], cases: Array
    ) -> Iterator[Part]:
        """Yield a part for each node. `cases` numbers the members' distinct `quantities`."""
        distinct = self._lives.iloc[np.unique(cases, return_index=True)[1]][list(quantities)]
        n_draws = 0 if self._axis.source.labels is None else _N_DRAWS
        log_rates = []
        for labels in self._of_each_sex.drop(columns=quantities).to_dict("records") or [{}]:
            values = distinct.assign(**{**self._axis.fixed_values, **labels})
            log_rates.append(_probe(covariates, values, quantities, n_draws))
        nodes, weights = _interpolation(np.vstack(log_rates))

        first = None
        for node, node_weights in zip(nodes, weights, strict=True):
            at_node = {str(name): distinct[name].iloc[node] for name in quantities}
            part = self._part(self._of_each_sex.assign(**at_node), node_weights[cases])
            first = first or part
            yield part._replace(number=first.number)  # a member dies in step in all its parts

    def _part(self, of_each_sex: pd.DataFrame, weights: Array) -> Part:
        projections = [self._project(of_each_sex, sex) for sex in range(len(of_each_sex))]
        sexes = self._sexes.reshape(2, -1)
        return Part(self._rows, weights, projections, sexes, projections[0].number)

    def _project(self, of_each_sex: pd.DataFrame, sex: int) -> Projection:
        """Return the labelled population with this row's values, or else project a new one."""
        axis = self._axis
        row = of_each_sex.iloc[[sex]]
        position = 0
        if axis.labels is not None:
            position = int(book_labels.positions_among(axis.labels, row)[0])
        if position >= 0 and (axis.covariates is None or not axis.covariates.unset):
            return axis[position]

        is_own = np.where(self._sexes == sex, -1, 0)
        if axis.covariates is None and axis.labels is not None:
            book_labels.require_known(axis.labels, self._lives, is_own, "future")
        values: dict[Any, Any] = row.to_dict("records")[0]
        try:
            return axis.at(values, number=zlib.crc32(repr(values).encode()))[0]
        except ValueError as error:
            if position < 0 and axis.labels is not None:
                book_labels.require_known(axis.labels, self._lives, is_own, "future", str(error))
            where = msg.rows(self._lives.index[is_own < 0].unique())
            raise ValueError(f"Cannot value {where} of the book, at {values}. {error}") from None


def _require_measurements(frame: pd.DataFrame, covariates: Covariates) -> None:
    missing = {name: value for name, value in covariates.unset.items() if name not in frame.columns}
    if missing:
        raise ValueError(
            f"The rates depend on {msg.listing(map(repr, missing))}, which the book does not say. "
            f"Add that column, or forecast with one value, as in at={missing}."
        )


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
