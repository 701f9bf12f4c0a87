"""A trend's predictions for future rows, with the intervals of its forecast."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import Prediction, PredictionRows
from mortglm.trend.known_rates import TrendStructure
from mortglm.trend.projector import TrendProjector

_NO_PAST_INTERVALS = (
    "ConvergingTrend measures the errors of its forecasts, and not those of its smoothing, so it "
    "has intervals only for the years after {year}."
)


class TrendPrediction(Prediction):
    """Predicted values, with the limits of ``Forecast.rates_conf_int``. Past years have NaN."""

    def __init__(self, fit: Fit[TrendStructure], rows: PredictionRows) -> None:
        self._rows = rows
        _require_fitted_widths(fit, rows)
        with msg.collect_warnings():  # reading the rows has issued these
            self._located = fit.structure.locate(rows.frame)
        self._is_future = np.zeros(len(rows.frame), dtype=bool)
        for part in self._located:
            self._is_future[part.rows] = part.year > part.projector.last_fitted
        self._check_years()

        log_rate = rows.rates(fit.working_params).log_rate
        values, derivative = self._quantity(log_rate)
        log_rate_sd = self._of_rows(lambda projector: [projector.log_rate_deviations()], 1)[0]
        self.predicted = pd.Series(rows.pad_incomplete(values), index=rows.index)
        self.se = pd.Series(rows.pad_incomplete(log_rate_sd * derivative), index=rows.index)
        self.predicted_mean = self.predicted
        self.se_mean = self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper prediction limits of the expected value."""
        rate_limits = self._of_rows(
            lambda projector: projector.rate_limits([alpha], drift=True)[0], 2
        )
        columns = {}
        for name, rates in zip(("lower", "upper"), rate_limits, strict=True):
            limits, _ = self._quantity(np.log(rates))
            columns[name] = self._rows.pad_incomplete(limits)
        return pd.DataFrame(columns, index=self._rows.index)

    def _check_years(self) -> None:
        last_year = max(part.projector.years[part.projector.last_fitted] for part in self._located)
        reason = _NO_PAST_INTERVALS.format(year=msg.label(last_year))
        if not self._is_future.any():
            raise ValueError(
                f"{reason} Pass rows of later years, or use forecast(steps).rates_conf_int(). "
                "For fitted years use predict(), or for intervals there fit mg.Smooth."
            )
        if not self._is_future.all():
            msg.warn(f"{reason} The rows of earlier years have NaN.")

    def _quantity(self, log_rate: Array) -> tuple[Array, Array]:
        """Return what is predicted, and its derivative with respect to the log rate."""
        if self._rows.which == "linear":
            return log_rate, np.ones(1)
        return self._rows.quantity(log_rate)

    def _of_rows(self, tables_of: Callable[[TrendProjector], Sequence[Array]], count: int) -> Array:
        """Look up each complete row in `count` tables of ages by forecast years; NaN if past."""
        values = np.full((count, len(self._is_future)), np.nan)
        for rows, projector, age, year in self._located:
            is_future = self._is_future[rows]
            if is_future.any():
                steps = year[is_future] - projector.last_fitted - 1
                tables = np.array(tables_of(projector))
                values[:, rows[is_future]] = tables[:, age[is_future], steps]
        return values


def _require_fitted_widths(fit: Fit[TrendStructure], rows: PredictionRows) -> None:
    fitted_width = fit.structure.default_width(rows.frame)
    if not np.allclose(np.maximum(rows.width, 1), np.maximum(fitted_width, 1)):
        raise ValueError(
            "The trend has intervals only for the age groups that it was fitted to. For other "
            "widths, use predict(), or pool the rates of simulate(steps)."
        )
