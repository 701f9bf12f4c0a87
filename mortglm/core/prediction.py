"""Rates, probabilities and deaths for new rows, with intervals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import aligned, as_numbers
from mortglm.core.estimate import Estimate
from mortglm.core.predictor import Rates
from mortglm.core.transforms import TRANSFORMS

if TYPE_CHECKING:
    from mortglm.core.model import MortalityModel

_QUANTITIES = ("rate", "probability", "deaths", "linear", "mean")


class Prediction:
    """Predicted values with delta-method standard errors.

    Attributes
    ----------
    predicted, se : Series
        Also under the names that statsmodels' GLM uses, ``predicted_mean`` and ``se_mean``.
    """

    @np.errstate(all="ignore")  # a fit that ran away has warned already
    def __init__(self, rows: "NewRows", working: Array, covariance: Array, law: Any) -> None:
        self._rows, self._law = rows, law
        rates = rows.rates(working)
        if rows.which == "linear":
            self._centre, jacobian = rates.linear()
            value, slope, stretch = self._centre, np.ones(1), np.ones(1)
        else:
            # The interval is built where the rate is nearest to linear, so it keeps its range.
            self._transform, jacobian = rows.model._transform, rates.jacobian()
            with np.errstate(all="ignore"):
                if not np.isfinite(self._transform.forward(rates.log_rate, rows.width)[0]).all():
                    self._transform = TRANSFORMS["log"]
            self._centre, stretch, _ = self._transform.forward(rates.log_rate, rows.width)
            value, slope = rows.quantity(rates.log_rate)
        size = jacobian.shape[1]
        sd = np.sqrt(np.maximum(((jacobian @ covariance[:size, :size]) * jacobian).sum(axis=1), 0))
        self._sd = sd * stretch
        self.predicted = self.predicted_mean = pd.Series(rows.spread(value), rows.index)
        self.se = self.se_mean = pd.Series(rows.spread(sd * slope), rows.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper confidence limits of the expected value."""
        say.require_level(alpha)
        rows, half = self._rows, self._law.isf(alpha / 2) * self._sd
        limits = [self._centre - half, self._centre + half]
        if rows.which != "linear":
            with np.errstate(all="ignore"):
                limits = [rows.quantity(self._transform.inverse(x, rows.width))[0] for x in limits]
        lower, upper = map(rows.spread, limits)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=rows.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, index=self._rows.index, columns=names)


class Predictions(Estimate):
    """Prediction from a fit."""

    def predict(self, exog: Any = None, which: str = "rate", **columns: Any) -> pd.Series:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        exog : DataFrame, optional
            A frame with the columns that the model uses, or a design for a model built from
            arrays. A row with a missing value gets NaN.
        which : {"rate", "probability", "deaths", "linear", "mean"}
            The death rate m; the probability ``q = 1 - exp(-width * m)``; the expected deaths,
            which need an exposure; the linear predictor; or the expected left side of the formula.
        **columns
            ``exposure``, ``width``, ``age`` or ``year``: values, or another column's name.

        Returns
        -------
        Series
            Labelled like the rows.
        """
        rows = NewRows(self.model, exog, which, columns)
        return pd.Series(rows.predict(self._working), rows.index)

    def get_prediction(self, exog: Any = None, which: str = "rate", **columns: Any) -> Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals."""
        rows = NewRows(self.model, exog, which, columns)
        return Prediction(rows, self._working, self._working_cov, self._wald_law)


class NewRows:
    """The rows to predict for, checked, with the predictor of the complete ones."""

    def __init__(
        self, model: "MortalityModel", exog: Any, which: str, columns: Mapping[str, Any]
    ) -> None:
        say.require_choice("which", which, _QUANTITIES)
        estimator, roles = model._estimator, model._rows.columns
        if which == "mean":
            plain = "probability" if estimator.family.counts_lives else "rate"
            which = "deaths" if estimator.has_exposure else plain
        self.model, self.which = model, which
        roles = {"exposure": "exposure", "width": "width"} | roles
        if unknown := columns.keys() - roles.keys():
            raise TypeError(f"predict() does not take {say.listing(sorted(unknown))}.")
        frame = _frame(model, exog, roles, columns)

        needed = model._variables() + [roles["exposure"]] * (which == "deaths")
        # A width column of the user's own naming must not fall back to 1 unnoticed.
        has_width = roles["width"] in frame.columns or roles["width"] != "width"
        needed += [roles["width"]] * has_width
        for role, name in roles.items():
            if name == f"_{role}" and name in needed and name not in frame.columns:
                raise ValueError(
                    f"The model was given its {role} as values, not as the data's column of that "
                    f"name. Pass {role}= here too, as values or as a column's name."
                )
        say.require_columns(frame, *needed)
        self.index = frame.index
        self._complete = frame[list(dict.fromkeys(needed))].notna().all(axis=1).to_numpy()
        frame = frame if self._complete.all() else frame[self._complete]

        self.width = _positive(frame, roles["width"]) if has_width else model._default_width(frame)
        over_group = which == "probability" or (which == "deaths" and estimator.family.counts_lives)
        matters = over_group or getattr(model, "integration", None)
        if matters and not has_width and not model._has_single_ages and (self.width == 1).all():
            say.warn(
                "The model was fitted to age groups, but these rows have no width and count as "
                "single ages. Pass width=, which may be 1."
            )
        self.exposure = _positive(frame, roles["exposure"]) if which == "deaths" else np.ones(0)
        if exog is None and not columns:
            self._predictor = model._likelihood.predictor
        elif frame.empty:
            raise ValueError("There is no complete row to predict for.")
        else:
            self._predictor = model._predictor_on(frame, self.width)

    def rates(self, working: Array) -> Rates:
        with np.errstate(all="ignore"):
            rates = self._predictor.at(working[: len(self._predictor.names)])
        if (undefined := np.isnan(rates.log_rate)).any() and np.isfinite(working).all():
            where = say.rows(self.index[self._complete][undefined])
            raise ValueError(f"The parameters give a negative or undefined rate in {where}.")
        return rates

    def predict(self, working: Array) -> Array:
        rates = self.rates(working)
        linear = self.which == "linear"
        return self.spread(rates.linear()[0] if linear else self.quantity(rates.log_rate)[0])

    def quantity(self, log_rate: Array) -> tuple[Array, Array]:
        """Return what was asked for, and its derivative in the log rate."""
        value = slope = np.exp(log_rate)
        lives = self.model._estimator.family.counts_lives
        if self.which == "probability" or (self.which == "deaths" and lives):
            hazard = np.minimum(self.width * value, 1e3)  # nobody survives an open group
            value, slope = -np.expm1(-hazard), hazard * np.exp(-hazard)
        if self.which == "deaths":
            return self.exposure * value, self.exposure * slope
        return value, slope

    def spread(self, values: Array) -> Array:
        """Put NaN back in the incomplete rows."""
        full = np.full(len(self.index), np.nan)
        full[self._complete] = values
        return full


def _frame(
    model: "MortalityModel", exog: Any, roles: Mapping[str, str], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """Gather the new rows under the column names that the model was fitted with."""
    rows = model._rows
    if exog is None and columns.keys() <= {"exposure", "width"}:
        model._require_data()
        frame = rows.frame
    elif exog is None:
        frame = pd.DataFrame(index=range(max(np.size(values) for values in columns.values())))
    elif isinstance(exog, pd.DataFrame):
        frame = exog
    elif isinstance(exog, Mapping):
        frame = pd.DataFrame(exog, index=None if any(map(np.ndim, exog.values())) else [0])
    elif isinstance(exog, pd.Series) and exog.name in model._variables():
        frame = exog.to_frame()
    elif isinstance(exog, pd.Series) and set(model._variables()) <= set(exog.index):
        frame = exog.to_frame().T.infer_objects()
    elif rows.formula is None:
        matrix, names = np.asarray(exog), rows.exog_names
        matrix = (
            matrix.reshape(-1, 1) if matrix.ndim < 2 and len(names) == 1 else np.atleast_2d(matrix)
        )
        if matrix.shape[1] != len(names):
            raise ValueError(f"exog needs {len(names)} columns: {say.listing(names)}.")
        frame = pd.DataFrame(matrix, columns=names)
    else:
        raise TypeError("A model built from a formula predicts from a DataFrame.")

    added = {name: value for name, value in rows.constants.items() if name not in frame.columns}
    for role, name in roles.items():
        value = columns.get(role)
        if isinstance(value, str):
            say.require_columns(frame, value)
            added[name] = frame[value].array
        elif value is not None:
            added[name] = aligned(value, frame.index, role)
    return frame.assign(**added) if added else frame


def _positive(frame: pd.DataFrame, name: str) -> Array:
    values = as_numbers(frame[name])
    if (values < 0).any():
        raise ValueError(f"Column {name!r} is negative in {say.rows(frame.index[values < 0])}.")
    return values
