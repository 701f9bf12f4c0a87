"""Predictions from a stack of fits of one model, in which each row has its own parameters."""

import copy
from dataclasses import fields, replace
from typing import Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.information import Information
from mortglm.engine.predictor import Predictor, Rates
from mortglm.inference.prediction import PredictionRows
from mortglm.inference.regrouped_rates import Regrouping


class StackedRows(PredictionRows):
    """Rows to predict for, whose `paired` copies take the working parameters of many fits.

    Those are an array of fits by parameters. A row of a Jacobian is then the derivative in the
    parameters of that row's own fit.
    """

    _fit_of_cell: Array | None = None

    @property
    def has_single_ages(self) -> bool:
        """Whether each complete row is one year of age wide."""
        return bool((self.width == 1).all())

    def paired(self, fits: Array, rows: Array, example: Array) -> Self:
        """Return a row for each pair of a position in the stack and a position in these rows.

        `example` has the parameters of any one fit, at which to warn of a width without effect.
        """
        if self._predictor_at_other_width is not None:
            self.rates(example)
        pairs = copy.copy(self)
        pairs._pair(fits, rows)  # noqa: SLF001
        return pairs

    def for_each_fit(self, working: Array) -> Self:
        """Return all these rows for each fit of the stack, one fit after another."""
        fits, rows = np.indices([len(working), len(self.index)]).reshape(2, -1)
        return self.paired(fits, rows, working[0])

    def _evaluate(self, rate_params: Array) -> Rates:
        if self._fit_of_cell is None:
            return super()._evaluate(rate_params)
        return _RatesByRow(self._cells.predictor, rate_params[self._fit_of_cell])

    def _pair(self, fits: Array, rows: Array) -> None:
        is_complete = self._is_complete[rows]
        complete_rows = (np.cumsum(self._is_complete) - 1)[rows[is_complete]]
        self.index = self.index[rows]
        self._is_complete = is_complete
        self._predictor_at_other_width = None
        self.width = self.width[complete_rows]
        if len(self.exposure) > 1:
            self.exposure = self.exposure[complete_rows]

        regrouping = self._cells.regrouping
        cells = complete_rows
        self._fit_of_cell = fits[is_complete]
        if regrouping is not None:
            regrouping, owners, cells = _with_own_cells(regrouping, complete_rows)
            self._fit_of_cell = self._fit_of_cell[owners]
        predictor = self._cells.predictor.select(cells[:, None])
        self._cells = self._cells._replace(predictor=predictor, regrouping=regrouping)


class _RatesByRow(Rates):
    """The rates of a stack of problems of one row each, as if they were the rows of one."""

    def __init__(self, predictor: Predictor, params: Array) -> None:
        self._stack = predictor.at(params)
        self.log_rate = self._stack.log_rate[:, 0]

    def jacobian(self) -> Array:
        return self._stack.jacobian()[:, 0]

    def linear(self) -> tuple[Array, Array]:
        eta, jacobian = self._stack.linear()
        return eta[:, 0], jacobian[:, 0]

    def gradient(self, score: Array) -> Array:
        return self._stack.gradient(score[:, None])

    def information(self, weights: Array, score: Array | None) -> Information:
        return self._stack.information(weights[:, None], None if score is None else score[:, None])


def _with_own_cells(regrouping: Regrouping, rows: Array) -> tuple[Regrouping, Array, Array]:
    """Return the regrouping of these rows, in which a row that is repeated shares no cell.

    Also returns, for each new cell, its position in `rows` and the old cell that it copies.
    """
    values = {field.name: getattr(regrouping, field.name) for field in fields(regrouping)}
    selected = {name: value[rows] for name, value in values.items() if np.ndim(value) > 0}
    old_cells = np.array([selected["cell"], selected["younger"], selected["older"]])
    n_cells = old_cells.max(initial=0) + 1
    pairs = np.arange(len(rows))[:, None] * n_cells + old_cells
    distinct_pairs, codes = np.unique(pairs, return_inverse=True)
    selected["cell"], selected["younger"], selected["older"] = codes.reshape(pairs.shape)
    owners, cells = np.divmod(distinct_pairs, n_cells)
    return replace(regrouping, **selected), owners, cells
