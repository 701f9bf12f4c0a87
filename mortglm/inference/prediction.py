"""Rates, probabilities and deaths for new rows, with intervals."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.samples.columns import aligned, as_numbers

_QUANTITIES = ("rate", "probability", "deaths", "linear", "mean")


class Prediction:
    """Predicted values with delta-method standard errors.

    Attributes
    ----------
    predicted, se : Series
        Also under the names that statsmodels' GLM uses, ``predicted_mean`` and ``se_mean``.
    """

    @np.errstate(all="ignore")  # a fit that ran away has warned already
    def __init__(self, fit: Fit, rows: "NewRows") -> None:
        self._rows, self._errors = rows, fit.error_distribution
        rates = rows.rates(fit.working)
        if rows.which == "linear":
            self._centre, jacobian = rates.linear()
            value, slope, stretch = self._centre, np.ones(1), np.ones(1)
        else:
            # The interval is built where the rate is nearest to linear, so it keeps its range.
            self._transform = fit.structure.transform
            jacobian = rates.jacobian() if fit.spec.penalty is None else rates.sparse_jacobian()
            with np.errstate(all="ignore"):
                if not np.isfinite(self._transform.forward(rates.log_rate, rows.width)[0]).all():
                    self._transform = TRANSFORMS["log"]
            self._centre, stretch, _ = self._transform.forward(rates.log_rate, rows.width)
            value, slope = rows.quantity(rates.log_rate)
        beyond = np.square(extrapolation_errors(fit, rows, jacobian)).sum(axis=1)
        sd = np.sqrt(fit.covariance.along(jacobian) + beyond)
        self._sd = sd * stretch
        self.predicted = self.predicted_mean = pd.Series(rows.spread(value), rows.index)
        self.se = self.se_mean = pd.Series(rows.spread(sd * slope), rows.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper confidence limits of the expected value."""
        msg.require_level(alpha)
        rows, half = self._rows, self._errors.isf(alpha / 2) * self._sd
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


def extrapolation_errors(fit: Fit, rows: "NewRows", jacobian: Any) -> Array:
    """Return the error from the bends that smooths may take past their grids: rows by axes."""
    if (penalty := fit.spec.penalty) is None:
        return np.empty((jacobian.shape[0], 0))
    # A smooth's weights sum to 1 in each row, so its columns sum to the row's slope in it.
    slopes = np.array([jacobian[:, smooth.where].sum(axis=1) for smooth, _ in penalty.axes])
    drifts = fit.covariance.scale * fit.structure.drift(rows.frame, rows.width) * slopes**2
    with np.errstate(all="ignore"):  # without a penalty, nothing holds it
        return np.sqrt(np.where(drifts > 0, drifts / penalty.weights[:, None], 0.0)).T


def predict(fit: Fit, exog: Any = None, which: str = "rate", /, **columns: Any) -> pd.Series:
    rows = NewRows(fit.spec, exog, which, columns)
    return pd.Series(rows.predict(fit.working), rows.index)


def prediction(fit: Fit, exog: Any, which: str = "rate", /, **columns: Any) -> Prediction:
    return Prediction(fit, NewRows(fit.spec, exog, which, columns))


class NewRows:
    """The rows to predict for, checked, with the predictor of the complete ones."""

    def __init__(
        self, spec: Specification, exog: Any, which: str, columns: Mapping[str, Any]
    ) -> None:
        msg.require_choice("which", which, _QUANTITIES)
        sample, structure = spec.sample, spec.structure
        self._lives = sample.family.counts_lives
        if which == "mean":
            plain = "probability" if self._lives else "rate"
            which = "deaths" if sample.has_exposure else plain
        self.which = which
        roles = {"exposure": "exposure", "width": "width", **sample.roles}
        if unknown := columns.keys() - roles.keys():
            raise TypeError(f"predict() does not take {msg.listing(sorted(unknown))}.")
        frame = _frame(spec, to_pandas(exog), roles, columns)
        frame = sample.with_default_width(frame, which)

        sizes = _exposure_roles(sample.roles, columns) if which == "deaths" else []
        needed = structure.variables + [roles[role] for role in sizes]
        # A width column of the user's own naming must not fall back to 1 unnoticed.
        has_width = roles["width"] in frame.columns or roles["width"] != "width"
        needed += [roles["width"]] * has_width
        for role, name in roles.items():
            if name == f"_{role}" and name in needed and name not in frame.columns:
                raise ValueError(
                    f"The model was given its {role} as values, not as the data's column of that "
                    f"name. Pass {role}= here too, as values or as a column's name."
                )
        msg.require_columns(frame, *needed)
        self.index = frame.index
        self._complete = frame[list(dict.fromkeys(needed))].notna().all(axis=1).to_numpy()
        self.frame = frame = frame if self._complete.all() else frame[self._complete]

        self.width = (
            _positive(frame, roles["width"]) if has_width else structure.default_width(frame)
        )
        over_group = which == "probability" or (which == "deaths" and self._lives)
        matters = over_group or structure.integration
        if matters and not has_width and not structure.has_single_ages and (self.width == 1).all():
            msg.warn(
                "The model was fitted to age groups, but these rows have no width and count as "
                "single ages. Pass width=, which may be 1."
            )
        self.exposure = _positive(frame, roles["exposure"]) if "exposure" in sizes else np.ones(1)
        if "offset" in sizes:
            self.exposure = self.exposure * np.exp(as_numbers(frame[roles["offset"]]))
        if exog is None and not columns:
            self._predictor = spec.likelihood.predictor
        elif frame.empty:
            raise ValueError("There is no complete row to predict for.")
        else:
            self._predictor = structure.predictor_on(frame, self.width)

        given = [role for role, value in columns.items() if value is not None]
        _warn_of_unused([role for role in given if roles[role] not in needed], which)
        # Whether a rate reads its width depends on the link and the standard, so try another.
        self._other_width: Predictor | None = None
        if "width" in given and not matters:
            other = np.where(np.isinf(self.width), 1.0, 2 * self.width)
            with suppress(ValueError), msg.collect_warnings():
                wider = frame.assign(**{roles["width"]: other})
                self._other_width = structure.predictor_on(wider, other)

    def rates(self, working: Array) -> Rates:
        own = working[: len(self._predictor.names)]
        with np.errstate(all="ignore"):
            rates = self._predictor.at(own)
            other = None if self._other_width is None else self._other_width.at(own)
        if other is not None and np.array_equal(other.log_rate, rates.log_rate):
            remedy = (
                'Pass which="probability" for the chance of dying within that width. A law '
                'averages its rate over the width if it is fitted with integration="exact".'
            )
            msg.no_effect("width", "on this model's rates", remedy)
        if (undefined := np.isnan(rates.log_rate)).any() and np.isfinite(working).all():
            where = msg.rows(self.index[self._complete][undefined])
            raise ValueError(f"The parameters give a negative or undefined rate in {where}.")
        return rates

    def predict(self, working: Array) -> Array:
        rates = self.rates(working)
        linear = self.which == "linear"
        return self.spread(rates.linear()[0] if linear else self.quantity(rates.log_rate)[0])

    def quantity(self, log_rate: Array) -> tuple[Array, Array]:
        """Return what was asked for, and its derivative in the log rate."""
        value = slope = np.exp(log_rate)
        if self.which == "probability" or (self.which == "deaths" and self._lives):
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


def _warn_of_unused(roles: list[str], which: str) -> None:
    for role in roles:
        if role in ("exposure", "offset"):
            remedy = 'Pass which="deaths" for the expected deaths.'
            msg.no_effect(role, f"on the prediction of which={which!r}", remedy)
        else:
            msg.no_effect(role, "on this prediction, as the model's equation does not use it")


def _frame(
    spec: Specification, exog: Any, roles: Mapping[str, str], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """Gather the new rows under the column names that the model was fitted with."""
    sample, variables = spec.sample, spec.structure.variables
    if exog is None and columns.keys() <= {"exposure", "offset", "width"}:
        sample.require_data()
        frame = sample.frame
    elif exog is None:
        frame = pd.DataFrame(index=range(max(np.size(values) for values in columns.values())))
    elif isinstance(exog, pd.DataFrame):
        frame = exog
    elif isinstance(exog, Mapping):
        frame = pd.DataFrame(exog, index=None if any(map(np.ndim, exog.values())) else [0])
    elif isinstance(exog, pd.Series) and exog.name in variables:
        frame = exog.to_frame()
    elif isinstance(exog, pd.Series) and set(variables) <= set(exog.index):
        frame = exog.to_frame().T.infer_objects()
    elif sample.source.formula is None:
        matrix, names = np.asarray(exog), sample.source.exog_names
        matrix = (
            matrix.reshape(-1, 1) if matrix.ndim < 2 and len(names) == 1 else np.atleast_2d(matrix)
        )
        if matrix.shape[1] != len(names):
            raise ValueError(f"exog needs {len(names)} columns: {msg.listing(names)}.")
        frame = pd.DataFrame(matrix, columns=names)
    else:
        raise TypeError("A model built from a formula predicts from a DataFrame.")

    added = {name: value for name, value in sample.constants.items() if name not in frame.columns}
    for role, name in roles.items():
        value = columns.get(role)
        if isinstance(value, str):
            msg.require_columns(frame, value)
            added[name] = frame[value].array
        elif value is not None:
            added[name] = aligned(value, frame.index, role)
    return frame.assign(**added) if added else frame


def _exposure_roles(fitted: Mapping[str, str], columns: Mapping[str, Any]) -> list[str]:
    """Return the roles that make up the exposure. ``exposure=`` may stand for a lone offset."""
    given = [role for role in ("exposure", "offset") if columns.get(role) is not None]
    if "offset" not in fitted:
        return ["exposure"]
    return ["exposure", "offset"] if "exposure" in fitted else given or ["offset"]


def _positive(frame: pd.DataFrame, name: str) -> Array:
    values = as_numbers(frame[name])
    if (values < 0).any():
        raise ValueError(f"Column {name!r} is negative in {msg.rows(frame.index[values < 0])}.")
    return values
