"""A law's rate, or its aging rate, at any ages: straight from its equation, without a table."""

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import age_index, product_index
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.estimand import Estimand
from mortglm.estimates.functions import EXP, Function, Linear, block_diagonal
from mortglm.fitting.fit import Fit
from mortglm.inference.fit_stack import log_rates_of, rate_rows
from mortglm.laws.structure import LawStructure
from mortglm.laws.table_rows import TableRows
from mortglm.tables.quantities import Quantity, read_ages

_AGE_STEP = 1e-3  # years, of the central difference
_KINK = 1e-3  # a larger change of slope within one step shows a jump or a corner


class RateEstimand(Estimand):
    """A function of the log rates of the rows in `frame`, which `function` gives."""

    def __init__(
        self,
        fit: Fit[LawStructure],
        quantity: Quantity,
        table_rows: TableRows,
        frame: pd.DataFrame,
        function: Function,
    ) -> None:
        self._rows = rate_rows(fit, frame)
        self._function = function
        self.log_rates = log_rates_of(fit, self._rows)
        self.values = function(self.log_rates.values)
        self.labels = product_index(table_rows.labels, age_index(quantity.keywords["age"]))
        self.title = quantity.title
        self.link = quantity.link

    def linearised(self) -> Linearised:
        return self.log_rates.apply(self._function)

    def at_draws(self, params: Array) -> Array:
        return self._function(np.array([self._rows.rates(draw).log_rate for draw in params]))


def rate_estimand(
    fit: Fit[LawStructure], quantity: Quantity, table_rows: TableRows
) -> RateEstimand:
    """Return the rates that ``predict`` gives."""
    _require_keywords(quantity, ["age", "width"])
    ages = read_ages(quantity.keywords["age"])
    width = quantity.keywords.get("width")
    widths = None if width is None else np.broadcast_to(np.asarray(width, dtype=float), ages.shape)
    return RateEstimand(fit, quantity, table_rows, table_rows.frame(ages, widths), EXP)


def aging_rate_estimand(
    fit: Fit[LawStructure], quantity: Quantity, table_rows: TableRows
) -> RateEstimand | None:
    """Return the derivative of the log hazard in age, or None if the hazard moves in steps."""
    _require_keywords(quantity, ["age"])
    structure = fit.structure
    if structure.has_standard or "levels" in structure.fitted_ages.uses:
        return None
    ages = read_ages(quantity.keywords["age"])
    # A width of 0 gives the hazard at an exact age. Without integration, the formula reads the age.
    widths = np.zeros(3 * len(ages))
    if structure.integration is None:
        fitted = structure.fitted_ages
        widths = np.repeat(fitted.width_at(ages) if fitted.is_table else np.ones(len(ages)), 3)
    frame = table_rows.frame((ages[:, None] + _AGE_STEP * np.array([-1, 0, 1])).ravel(), widths)

    slope = np.array([-1, 0, 1]) / (2 * _AGE_STEP)
    n_values = len(ages) * (1 if table_rows.labels is None else len(table_rows.labels))
    function = Linear(block_diagonal(np.tile(slope, (n_values, 1, 1))))
    estimand = RateEstimand(fit, quantity, table_rows, frame, function)
    changes_of_slope = np.diff(estimand.log_rates.values.reshape(-1, 3), n=2) / _AGE_STEP
    return None if (np.abs(changes_of_slope) > _KINK).any() else estimand


def _require_keywords(quantity: Quantity, allowed: list[str]) -> None:
    if "age" not in quantity.keywords or not quantity.keywords.keys() <= set(allowed):
        raise TypeError(
            f"The quantity {quantity.name!r} needs age=, and takes {msg.listing(allowed)}; it was "
            f"given {msg.listing(quantity.keywords) or 'nothing'}. Covariates go in at=."
        )
