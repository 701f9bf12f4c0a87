"""Predicted rates, probabilities and deaths for new rows, with delta-method intervals."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import TRANSFORMS, Transform
from mortglm.estimates.delta import Linearised, Reevaluation
from mortglm.estimates.functions import Elementwise
from mortglm.estimates.profile import warn_if_wald_misleads
from mortglm.estimates.sources import ErrorSource, IndependentErrors
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.inference.other_widths import Cells, ages_of_rows, cells_for, rates_are_by_group
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.inference.regrouped_rates import RegroupedRates
from mortglm.samples.columns import aligned, as_numbers
from mortglm.samples.random_terms import NewLevels
from mortglm.schedules.schedule import AGE_TOLERANCE

Exog: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | ArrayLike | None
# A keyword of ``predict``, such as ``exposure=``: the name of a column, or its values.
Column: TypeAlias = str | ArrayLike | None

_QUANTITIES = ("rate", "probability", "deaths", "linear", "mean")
_MAX_CUMULATIVE_HAZARD = 1e3  # stands for the infinite one of an open age group
_MOST_SEPARATE_LEVELS = 200
_EXACT_AGES_HINT = ' For the hazard at exact ages, fit a law with integration="exact".'


class NewLevelErrors(IndependentErrors):
    """The random effects of levels that the fit has not seen."""


class Prediction:
    """Predicted values with delta-method standard errors.

    Attributes
    ----------
    predicted, se : Series
        Also under the names that statsmodels' GLM uses, ``predicted_mean`` and ``se_mean``.
    """

    predicted: pd.Series
    predicted_mean: pd.Series
    se: pd.Series
    se_mean: pd.Series

    @np.errstate(all="ignore")  # a fit that diverged has warned already
    def __init__(self, fit: Fit, rows: "PredictionRows") -> None:
        self._rows = rows
        # The limits are symmetric around `_centre`, and `conf_int` transforms them back.
        predictor = linearised_log_rates(fit, rows, linear=rows.which == "linear")
        if rows.which == "linear":
            self._centre = predictor
            values = predictor.values
            derivative = np.ones(1)
        else:
            self._transform = _interval_transform(fit, predictor.values, rows.width)
            self._centre = predictor.apply(_on_scale(self._transform, rows.width))
            values, derivative = rows.quantity(predictor.values)

        self.predicted = pd.Series(rows.pad_incomplete(values), index=rows.index)
        self.se = pd.Series(rows.pad_incomplete(predictor.se * derivative), index=rows.index)
        self.predicted_mean = self.predicted
        self.se_mean = self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper confidence limits of the expected value.

        It warns if a shape lies so near to its bound that the profile's limits differ notably.
        """
        msg.require_level(alpha)
        warn_if_wald_misleads(self._centre, 'res.estimate("rate", age=...)')
        lower, upper = (self._transform_back(limits) for limits in self._centre.limits(alpha))
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._rows.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, index=self._rows.index, columns=names)

    def _transform_back(self, limits: Array) -> Array:
        """Turn limits on the interval's scale into limits of the predicted quantity."""
        rows = self._rows
        if rows.which != "linear":
            with np.errstate(all="ignore"):
                limits, _ = rows.quantity(self._transform.inverse(limits, rows.width))
        return rows.pad_incomplete(limits)


def predict(fit: Fit, exog: Exog = None, which: str = "rate", /, **columns: Column) -> pd.Series:
    """Predict for new rows; see `MortalityResults.predict`."""
    rows = PredictionRows(fit.spec, exog, which, columns)
    return pd.Series(rows.predict(fit.working_params), index=rows.index)


def get_prediction(fit: Fit, exog: Exog, which: str = "rate", /, **columns: Column) -> Prediction:
    """Predict for new rows, with standard errors; see `MortalityResults.get_prediction`."""
    return Prediction(fit, PredictionRows(fit.spec, exog, which, columns))


def linearised_log_rates(
    fit: Fit, rows: "PredictionRows", *, linear: bool = False, params: Array | None = None
) -> Linearised:
    """Return the log rates of the complete rows, or their `linear` predictor, with their errors.

    The errors are those of the parameters, and of any extrapolation. `params` are working
    parameters to use in place of the estimate.
    """
    rates = rows.rates(fit.working_params if params is None else params)
    jacobian: Array | sparse.csr_array
    if linear:
        values, jacobian = rates.linear()
    else:
        values = rates.log_rate
        jacobian = rates.jacobian() if fit.spec.penalty is None else rates.sparse_jacobian()

    source = ParameterErrors(fit)
    jacobians = dict(source.linearise(values, jacobian).jacobians)
    beyond_data = _smooth_errors(fit, rows, jacobian)
    if beyond_data.any():
        key = (source.key, "extrapolation", beyond_data.shape[1])
        jacobians[IndependentErrors(key, np.ones(beyond_data.shape[1]), df=source.df)] = beyond_data
    jacobians |= _new_level_sources(fit, rows, source, linear=linear)

    def reevaluator(positions: Array) -> Reevaluation:
        chosen = rows.take(fit.spec, positions)
        return lambda moved: linearised_log_rates(
            fit, chosen, linear=linear, params=moved.get(source)
        )

    return Linearised(values, jacobians, reevaluator)


def extrapolation_errors(
    fit: Fit, rows: "PredictionRows", jacobian: Array | sparse.sparray
) -> Array:
    """Return the errors of going beyond the smooths' grids, or to levels that were not fitted.

    The result has a row for each of `rows`, and a column for each independent error of variance 1:
    first each axis of each smooth, and then each random effect of each new level.
    """
    blocks = [_smooth_errors(fit, rows, jacobian)]
    for sd, new in zip(fit.random_sd, rows.new_levels(fit, linear=False), strict=True):
        blocks.append(sd * new.effects.toarray())
    return np.hstack(blocks)


def _new_level_sources(
    fit: Fit, rows: "PredictionRows", parameters: ParameterErrors, *, linear: bool
) -> dict[ErrorSource, sparse.csr_array]:
    """Return the effects of new levels as sources of error, with their Jacobians.

    Each level is a source, so that two separate predictions share just the levels that both have.
    Very many levels are one source, which only a prediction for the same levels shares.
    """
    jacobians: dict[ErrorSource, sparse.csr_array] = {}
    new_levels = rows.new_levels(fit, linear=linear)
    for term, sd, new in zip(fit.structure.random_terms, fit.random_sd, new_levels, strict=True):
        step = 1 if len(new.levels) <= _MOST_SEPARATE_LEVELS else len(new.levels)
        for first in range(0, len(new.levels), step):
            key = (parameters.key, term.name, *new.levels[first : first + step])
            jacobian = new.effects[:, first * term.n_per_level : (first + step) * term.n_per_level]
            variances = np.full(jacobian.shape[1], sd**2)
            jacobians[NewLevelErrors(key, variances, df=parameters.df)] = jacobian
    return jacobians


def _smooth_errors(fit: Fit, rows: "PredictionRows", jacobian: Array | sparse.sparray) -> Array:
    """Beyond its grid a smooth has no coefficients, but the penalty still allows it to curve."""
    penalty = fit.spec.penalty
    if penalty is None or not penalty.smooths:
        return np.empty((jacobian.shape[0], 0))
    is_smooth = ~penalty.is_random

    # A smooth's basis sums to 1 in each row. So its columns of the Jacobian sum to the row's
    # derivative with respect to the smooth's value.
    derivatives = np.array(
        [
            jacobian[:, smooth.positions].sum(axis=1)
            for smooth in penalty.smooths
            for _ in smooth.axes
        ]
    )
    unit_variances = (  # as they would be under a penalty of 1
        fit.penalty_scales[is_smooth, None] * rows.extrapolation_variance(fit) * derivatives**2
    )
    with np.errstate(all="ignore"):  # a penalty of zero gives an infinite error
        variances = np.where(
            unit_variances > 0, unit_variances / penalty.weights[is_smooth, None], 0.0
        )
        return np.sqrt(variances).T


def _interval_transform(fit: Fit, log_rate: Array, width: Array) -> Transform:
    """Return the scale on which to build intervals: the model's own, or else the log.

    On the model's own scale the rate is nearest to linear, and the limits stay in its range.
    """
    transform = fit.structure.transform
    transformed = transform.forward(log_rate, width)[0]
    return transform if np.isfinite(transformed).all() else TRANSFORMS["log"]


def _on_scale(transform: Transform, width: Array) -> Elementwise:
    """Return the function from log rates to the scale of a transform."""
    return Elementwise(
        lambda log_rate: transform.forward(log_rate, width)[0],
        lambda log_rate: transform.forward(log_rate, width)[1] * np.ones(len(log_rate)),
    )


class PredictionRows:
    """The rows to predict for, read and checked.

    Attributes
    ----------
    which : {"rate", "probability", "deaths", "linear"}
        The quantity to predict.
    index : Index
        The labels of all the rows.
    frame : DataFrame
        The complete rows: those with every value that the prediction needs.
    width, exposure : array
        Of the complete rows. The exposure is 1 unless deaths are predicted.
    """

    def __init__(
        self, spec: Specification, exog: Exog, which: str, columns: Mapping[str, Column]
    ) -> None:
        msg.require_choice("which", which, _QUANTITIES)
        sample = spec.sample
        structure = spec.structure
        is_binomial = sample.family.counts_lives
        if which == "mean" and sample.has_exposure:
            which = "deaths"
        elif which == "mean":
            which = "probability" if is_binomial else "rate"
        self.which = which
        self._uses_probability = which == "probability" or (which == "deaths" and is_binomial)

        # Gather the columns. `roles` gives the name of the column of each role, such as "age".
        roles = {"exposure": "exposure", "width": "width", **sample.roles}
        unknown = columns.keys() - roles.keys()
        if unknown:
            raise TypeError(f"predict() does not take {msg.listing(sorted(unknown))}.")
        frame = read_exog(spec, to_pandas(exog), columns)
        _require_unique_columns(frame, [*structure.variables, *roles.values(), *columns.values()])
        is_width_stated = roles["width"] in frame.columns or columns.get("width") is not None
        frame = _add_columns(spec, frame, roles, columns)
        frame = sample.with_default_width(frame, which)

        # Keep the rows that have every column that is needed.
        exposure_roles = _exposure_roles(sample.roles, columns) if which == "deaths" else []
        needed = structure.variables + [roles[role] for role in exposure_roles]
        # A width column of the user's own naming must not fall back to 1 unnoticed.
        has_width = roles["width"] in frame.columns or roles["width"] != "width"
        if has_width:
            needed.append(roles["width"])
        _require_columns(frame, needed, roles)
        self.index = frame.index
        self._is_complete = frame[list(dict.fromkeys(needed))].notna().all(axis=1).to_numpy()
        if not self._is_complete.all():
            frame = frame[self._is_complete]
        self.frame = frame

        width_matters = self._uses_probability or bool(structure.integration)
        if has_width:
            self.width = _non_negative_column(frame, roles["width"])
            if not is_width_stated:
                _warn_if_constant_width_is_doubtful(spec, frame, self.width)
        else:
            self.width = _unstated_width(spec, frame, width_matters=width_matters)
        self.exposure = _read_exposure(frame, roles, exposure_roles)

        if exog is None and not columns:
            self._cells = Cells(frame, self.width, spec.likelihood.predictor)
        elif frame.empty:
            raise ValueError("There is no complete row to predict for.")
        else:
            structure.check_new_rows(frame)
            self._cells = cells_for(
                spec, frame, self.width, which=which, is_probability=self._uses_probability
            )

        # Warn of keywords without effect. Whether a rate uses its width depends on the link and
        # the standard, so `rates` finds out by trying another width.
        passed_roles = [role for role, value in columns.items() if value is not None]
        if self._cells.regrouping is not None:  # the ages have placed the rows among the groups
            needed.append(roles["age"])
        _warn_of_unused([role for role in passed_roles if roles[role] not in needed], which)
        self._predictor_at_other_width: Predictor | None = None
        if "width" in passed_roles and not width_matters and not rates_are_by_group(spec):
            other_width = np.where(np.isinf(self.width), 1.0, 2 * self.width)
            with suppress(ValueError), msg.collect_warnings():
                other_frame = frame.assign(**{roles["width"]: other_width})
                self._predictor_at_other_width = structure.predictor_on(other_frame, other_width)

    def rates(self, working: Array) -> Rates:
        """Return the rates of the complete rows, at parameters in working coordinates."""
        cells = self._cells
        rate_params = working[..., : len(cells.predictor.names)]
        with np.errstate(all="ignore"):
            rates = self._evaluate(rate_params)
            if cells.regrouping is not None:
                rates = RegroupedRates(cells.regrouping, rates)
        self._warn_if_width_is_unused(rate_params, rates.log_rate)

        is_undefined = np.isnan(rates.log_rate)
        if is_undefined.any() and np.isfinite(working).all():
            labels = msg.rows(self.index[self._is_complete][is_undefined])
            raise ValueError(f"The parameters give a negative or undefined rate in {labels}.")
        return rates

    def take(self, spec: Specification, positions: Array) -> "PredictionRows":
        """Return the complete rows at these positions."""
        if len(positions) == len(self.frame):
            return self
        width_column = spec.sample.roles.get("width", "width")
        frame = self.frame.iloc[positions].assign(**{width_column: self.width[positions]})
        with msg.collect_warnings():  # all the rows have given theirs
            return PredictionRows(spec, frame, self.which, {})

    def predict(self, working: Array) -> Array:
        """Return the quantity `which` for all the rows, at parameters in working coordinates."""
        rates = self.rates(working)
        if self.which == "linear":
            values, _ = rates.linear()
        else:
            values, _ = self.quantity(rates.log_rate)
        return self.pad_incomplete(values)

    def extrapolation_variance(self, fit: Fit) -> Array:
        """Return `Structure.extrapolation_variance` of the complete rows."""
        cells = self._cells
        variances = fit.structure.extrapolation_variance(cells.frame, cells.width)
        if cells.regrouping is None:
            return variances
        rates = cast(RegroupedRates, self.rates(fit.working_params))
        return np.square(np.sqrt(variances) @ rates.weights.T)  # a row's cells err together

    def new_levels(self, fit: Fit, *, linear: bool) -> list[NewLevels]:
        """Return `Structure.new_levels` of the complete rows."""
        cells = self._cells
        params = fit.working_params[: len(cells.predictor.names)]
        by_term = fit.structure.new_levels(cells.frame, cells.width, params, linear=linear)
        if cells.regrouping is None or not by_term:
            return by_term
        rates = cast(RegroupedRates, self.rates(fit.working_params))
        return [new._replace(effects=rates.weights @ new.effects) for new in by_term]

    def quantity(self, log_rate: Array) -> tuple[Array, Array]:
        """Return the quantity `which`, and its derivative with respect to the log rate."""
        rate = np.exp(log_rate)
        if self._uses_probability:
            cumulative_hazard = np.minimum(self.width * rate, _MAX_CUMULATIVE_HAZARD)
            value = -np.expm1(-cumulative_hazard)
            derivative = cumulative_hazard * np.exp(-cumulative_hazard)
        else:
            value = derivative = rate

        if self.which == "deaths":
            return self.exposure * value, self.exposure * derivative
        return value, derivative

    def pad_incomplete(self, values: Array) -> Array:
        """Extend the values of the complete rows to all the rows, with NaN in the others."""
        padded = np.full(len(self.index), np.nan)
        padded[self._is_complete] = values
        return padded

    def _evaluate(self, rate_params: Array) -> Rates:
        """Return the rates of the cells."""
        return self._cells.predictor.at(rate_params)

    def _warn_if_width_is_unused(self, rate_params: Array, log_rate: Array) -> None:
        if self._predictor_at_other_width is None:
            return
        with np.errstate(all="ignore"):
            other_rates = self._predictor_at_other_width.at(rate_params)
        if np.array_equal(other_rates.log_rate, log_rate):
            remedy = (
                'Pass which="probability" for the chance of dying within that width. A law '
                'averages its rate over the width if it is fitted with integration="exact".'
            )
            msg.no_effect("width", "on this model's rates", remedy)


# Reading the arguments of ``predict``.


def read_exog(spec: Specification, exog: Exog, columns: Mapping[str, Column]) -> pd.DataFrame:
    """Return `exog` as a DataFrame, whichever form it has."""
    sample = spec.sample
    variables = spec.structure.variables
    if exog is None:
        if columns.keys() <= {"exposure", "offset", "width"}:  # the fitted rows
            sample.require_data()
            return sample.frame
        n_rows = max(np.asarray(values).size for values in columns.values())
        return pd.DataFrame(index=range(n_rows))

    if isinstance(exog, pd.DataFrame):
        return exog
    if isinstance(exog, Mapping):
        has_arrays = any(np.ndim(values) > 0 for values in exog.values())
        return pd.DataFrame(exog, index=None if has_arrays else [0])
    if isinstance(exog, pd.Series) and exog.name in variables:  # one column
        return exog.to_frame()
    if isinstance(exog, pd.Series) and set(variables) <= set(exog.index):  # one row
        return exog.to_frame().T.infer_objects()
    if sample.source.formula is not None:
        raise TypeError("A model built from a formula predicts from a DataFrame.")

    matrix = np.asarray(exog)
    names = sample.source.exog_names
    is_one_column = matrix.ndim < 2 and len(names) == 1
    matrix = matrix.reshape(-1, 1) if is_one_column else np.atleast_2d(matrix)
    if matrix.shape[1] != len(names):
        raise ValueError(f"exog needs {len(names)} columns: {msg.listing(names)}.")
    return pd.DataFrame(matrix, columns=names)


def _require_unique_columns(frame: pd.DataFrame, names: Iterable[Column]) -> None:
    if not frame.columns.is_unique:
        present = [name for name in names if isinstance(name, str) and name in frame.columns]
        msg.require_columns(frame, *present)


def _unstated_width(spec: Specification, frame: pd.DataFrame, *, width_matters: bool) -> Array:
    """Return the widths of rows that have none, and warn if their meaning is in doubt.

    Rows that all start where the fitted groups do have the rates of those groups.
    """
    structure = spec.structure
    fitted = structure.fitted_ages
    width = structure.default_width(frame)
    if "width" not in spec.sample.roles or (fitted.distinct_widths == 1).all():
        return width

    is_in_doubt = width_matters and not structure.has_single_ages and (width == 1).all()
    ages = ages_of_rows(fitted, frame)
    if ages is not None and rates_are_by_group(spec):
        own_width = fitted.width_at(ages)
        is_grouped = own_width > 1
        is_in_open_group = np.isinf(own_width) & (ages != fitted.groups[0][-1])
        if (is_grouped & ~fitted.is_group_start(ages)).any() or is_in_open_group.any():
            width = np.ones(len(frame))
            is_in_doubt = True
        elif width_matters:
            is_in_doubt = (is_grouped & (width == 1)).any()
        else:
            width = own_width
    elif ages is not None and width_matters and structure.integration is not None:
        is_in_doubt |= (fitted.width_at(ages) > 1).any()
    elif not width_matters and rates_are_by_group(spec):
        width = np.full(len(frame), fitted.distinct_widths[0])

    if is_in_doubt:
        msg.warn(
            "The model was fitted to age groups, but these rows have no width and count "
            "as single ages. Pass width=, which may be 1."
            + ("" if structure.reads_widths() else _EXACT_AGES_HINT)
        )
    return width


def _warn_if_constant_width_is_doubtful(
    spec: Specification, frame: pd.DataFrame, width: Array
) -> None:
    """Warn if rows take the one width that the model was given, but would then overlap."""
    if not (width > 1).any() or "width" not in spec.sample.roles:
        return
    ages = ages_of_rows(spec.structure.fitted_ages, frame)
    if ages is not None and (np.diff(np.unique(ages)) < width[0] - AGE_TOLERANCE).any():
        msg.warn(
            f"These rows have no width, and count as groups of {msg.label(width[0])} years like "
            "those fitted, though their ages lie closer together. Pass width=, which may be 1."
            + ("" if spec.structure.reads_widths() else _EXACT_AGES_HINT)
        )


def _add_columns(
    spec: Specification,
    frame: pd.DataFrame,
    roles: Mapping[str, str],
    columns: Mapping[str, Column],
) -> pd.DataFrame:
    """Add the model's constants and the keywords' values, under the names that the model uses."""
    constants = spec.sample.constants
    added = {name: value for name, value in constants.items() if name not in frame.columns}
    for role, name in roles.items():
        value = columns.get(role)
        if isinstance(value, str):
            msg.require_columns(frame, value)
            added[name] = frame[value].array
        elif value is not None:
            added[name] = aligned(value, frame.index, role)
    return frame.assign(**added) if added else frame


def _require_columns(frame: pd.DataFrame, needed: list[str], roles: Mapping[str, str]) -> None:
    for role, name in roles.items():
        was_given_as_values = name == f"_{role}"  # the name under which a model keeps those
        if was_given_as_values and name in needed and name not in frame.columns:
            raise ValueError(
                f"The model was given its {role} as values, not as the data's column of that "
                f"name. Pass {role}= here too, as values or as a column's name."
            )
    msg.require_columns(frame, *needed)


def _exposure_roles(fitted_roles: Mapping[str, str], columns: Mapping[str, Column]) -> list[str]:
    """Return the roles that make up the exposure: "exposure", "offset" or both."""
    if "offset" not in fitted_roles:
        return ["exposure"]
    if "exposure" in fitted_roles:
        return ["exposure", "offset"]
    # The model has an offset alone, for which ``exposure=`` may stand.
    passed_roles = [role for role in ("exposure", "offset") if columns.get(role) is not None]
    return passed_roles or ["offset"]


def _read_exposure(
    frame: pd.DataFrame, roles: Mapping[str, str], exposure_roles: list[str]
) -> Array:
    """Return ``exposure * exp(offset)``, of which only the `exposure_roles` count."""
    exposure = np.ones(1)
    if "exposure" in exposure_roles:
        exposure = _non_negative_column(frame, roles["exposure"])
    if "offset" in exposure_roles:
        exposure = exposure * np.exp(as_numbers(frame[roles["offset"]]))
    return exposure


def _non_negative_column(frame: pd.DataFrame, name: str) -> Array:
    values = as_numbers(frame[name])
    if (values < 0).any():
        raise ValueError(f"Column {name!r} is negative in {msg.rows(frame.index[values < 0])}.")
    return values


def _warn_of_unused(roles: list[str], which: str) -> None:
    for role in roles:
        if role in ("exposure", "offset"):
            remedy = 'Pass which="deaths" for the expected deaths.'
            msg.no_effect(role, f"on the prediction of which={which!r}", remedy)
        else:
            msg.no_effect(role, "on this prediction, as the model's equation does not use it")
