"""The effect of each column of the formula's design on the death rate.

The definitions and names are those of statsmodels' ``DiscreteMargins``, which cannot serve here:
it takes the rate to depend on the design alone, and every parameter to have a column.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import sparse
from statsmodels.stats.weightstats import DescrStatsW

from mortglm import _messages as msg
from mortglm._printed import PrintedTable, printed_table
from mortglm._typing import Array
from mortglm.engine.predictor import Predictor
from mortglm.estimates.delta import Linearised
from mortglm.fitting.fit import Fit
from mortglm.inference.influence import is_penalised
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.inference.prediction import PredictionRows
from mortglm.samples.formulas import names_in
from mortglm.samples.smooths import AnyDesign

# Values of some columns of the design, by position or name; or rows of the whole design.
AtExog: TypeAlias = Mapping[int | str, ArrayLike] | ArrayLike | None

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PLACES = {
    "overall": "averaged over the rows",
    "mean": "at the means of the columns",
    "median": "at the medians of the columns",
    "zero": "with the columns at zero",
    "all": "in each row",
}
_STEP = 1e-5  # of a central difference: the most by which it moves the linear predictor


class MarginalEffects:
    """Marginal effects, in arrays with the names that statsmodels gives them.

    Attributes
    ----------
    names : list of str
        The columns of the design that have an effect.
    margeff : array
        Their effects; under ``at="all"``, rows by columns.
    margeff_options : dict
        ``at`` and ``method``.
    """

    names: list[str]
    margeff: Array
    margeff_options: dict[str, str]

    def __init__(
        self, fit: Fit, names: list[str], effects: Array, gradients: Array, options: dict[str, str]
    ) -> None:
        self.names = names
        self.margeff = effects
        self.margeff_options = options
        self._fit = fit
        self._gradients = gradients

    @property
    def margeff_se(self) -> Array:
        """The standard errors, by the delta method."""
        return self._linearised.se

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects."""
        return self._linearised.covariance()

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors; NaN where a constraint fixes the coefficient."""
        is_fixed = self._fit.active_set.fixed[[self._fit.names.index(n) for n in self.names]]
        return np.where(is_fixed, np.nan, self._linearised.statistics(null=0.0))

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        return self._linearised.pvalues(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each effect's lower and upper limit, of level 1 - `alpha`."""
        msg.require_level(alpha)
        return np.column_stack(self._linearised.limits(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, tests and limits, under statsmodels' names for the columns."""
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        effect = _METHODS[self.margeff_options["method"]]
        columns = [effect, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self.names, columns)

    def summary(self, alpha: float = 0.05) -> PrintedTable:
        """Return a finished table of the effects, for text, HTML or LaTeX."""
        values = [self.margeff_se, self.conf_int(alpha), self.tvalues, self.pvalues]
        columns = ["estimate", "se", "lower", "upper", "statistic", "pvalue"]
        table = pd.DataFrame(np.column_stack([self.margeff, *values]), self.names, columns)
        effect = _METHODS[self.margeff_options["method"]]
        place = _PLACES[self.margeff_options["at"]]
        quantity = "probability of death" if self._fit.sample.family.counts_lives else "death rate"
        note = f"y is the {quantity}. The limits are of {100 * (1 - alpha):g} %."
        return printed_table(table, f"Marginal effects {effect}, {place}", [note])

    def __repr__(self) -> str:
        if self.margeff_options["at"] == "all":
            return f"<Marginal effects of {msg.listing(self.names)} in each row>"
        return repr(self.summary())

    @cached_property
    def _linearised(self) -> Linearised:
        if self.margeff_options["at"] == "all":
            raise ValueError(
                'Under at="all" there are only the effects, in margeff. For standard errors, '
                'use at="overall", "mean" or "median".'
            )
        return ParameterErrors(self._fit).linearise(self.margeff, self._gradients)


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: AtExog, dummy: bool, count: bool
) -> MarginalEffects:
    """Compute the effects; see `DiagnosticsMixin.get_margeff`."""
    at = at.lower() if isinstance(at, str) else at
    method = method.lower()
    _check_options(at, method, is_discrete=dummy or count)
    fit.sample.require_data()
    exog = _covariates(fit)
    _warn_of_shared_variables(fit, exog, dummy=dummy)

    rows = _Rows(fit, exog, method, dummy=dummy, count=count)
    by_setting = [rows.effects(setting) for setting in _settings(fit, exog, at, atexog)]
    effects = np.vstack([effect.by_row for effect in by_setting])
    if at != "all":
        effects = np.tile(rows.shares, len(by_setting)) @ effects / len(by_setting)
    gradients = np.mean([effect.gradients for effect in by_setting], axis=0)
    names = [fit.names[position] for position in exog.columns]
    return MarginalEffects(fit, names, effects, gradients, {"method": method, "at": at})


class _Effects(NamedTuple):
    by_row: Array  # rows by columns
    gradients: Array  # of the mean effects: columns by working parameters


class _Rows:
    """The fitted rows, whose covariates `exog` can be given other values."""

    def __init__(
        self, fit: Fit, exog: pd.DataFrame, method: str, *, dummy: bool, count: bool
    ) -> None:
        self._fit = fit
        self._exog = exog
        self._method = method
        self._params, _ = fit.likelihood.split(fit.working_params)
        self.shares = fit.sample.deaths.weights / fit.sample.deaths.weights.sum()
        which = "probability" if fit.sample.family.counts_lives else "rate"
        self._quantity = PredictionRows(fit.spec, None, which, {}).quantity

        rounded = exog.round(10)  # a mean over an age group's nodes has rounding errors
        is_dummy = rounded.isin([0, 1]).all()
        is_count = ((rounded % 1 == 0) & (rounded >= 0)).all() & ~is_dummy
        self._is_dummy = is_dummy & dummy
        self._is_count = is_count & count

    def effects(self, setting: pd.DataFrame) -> _Effects:
        """Return each column's effect, with the covariates as in `setting`."""
        predictor = self._fit.likelihood.predictor
        for position in setting.columns:
            change = (setting[position] - self._exog[position]).to_numpy()
            if change.any():
                predictor = predictor.with_column_shifted(position, change)

        by_row = np.empty(setting.shape)
        gradients = np.zeros((setting.shape[1], len(self._fit.names)))
        for number, position in enumerate(setting.columns):
            values = setting[position].to_numpy()
            down, up = self._shifts(position, values)
            factor = (values if self._method.endswith("ex") else 1) / (up - down)
            below = self._evaluate(predictor.with_column_shifted(position, down), factor)
            above = self._evaluate(predictor.with_column_shifted(position, up), factor)
            by_row[:, number] = above[0] - below[0]
            gradients[number, : len(self._params)] = above[1] - below[1]
        return _Effects(by_row, gradients)

    def _shifts(self, position: int, values: Array) -> tuple[Array, Array]:
        """Return the two shifts of a column between which its effect is measured."""
        if self._is_dummy[position]:
            return -values, 1 - values
        step = 1.0
        if not self._is_count[position]:
            step = _STEP / max(abs(self._fit.params[position]), 1 / np.ptp(self._exog[position]))
        return np.full(len(values), -step), np.full(len(values), step)

    def _evaluate(self, predictor: Predictor, factor: Array) -> tuple[Array, Array]:
        """Return `factor` times y or log y in each row, and the gradient of the mean of that."""
        with np.errstate(all="ignore"):
            rates = predictor.at(self._params)
            values, derivative = self._quantity(rates.log_rate)
            if self._method.startswith("ey"):
                derivative = derivative / values
                values = np.log(values)
            return factor * values, rates.gradient(self.shares * factor * derivative)


def _check_options(at: str, method: str, *, is_discrete: bool) -> None:
    if isinstance(at, Mapping):
        raise ValueError("Here at= is statsmodels' argument. Pass values of columns as atexog=.")
    msg.require_choice("at", at, _PLACES)
    msg.require_choice("method", method, _METHODS)
    if is_discrete and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError(
            'dummy= and count= need method="dydx" or "eydx", and at="overall", "mean" or "all".'
        )


def _covariates(fit: Fit) -> pd.DataFrame:
    """Return the formula's columns that vary and are no smooth's, labelled by their positions."""
    structure = fit.structure
    in_formula = np.zeros(len(fit.names), dtype=bool)
    for name in structure.terms.keys() & structure.designs[0].terms.keys():
        in_formula[structure.terms[name]] = True
    positions = np.flatnonzero(in_formula & ~is_penalised(fit))

    matrix: Any = structure.exog[:, positions]  # sparse under a large smooth
    exog = pd.DataFrame(matrix.toarray() if sparse.issparse(matrix) else matrix, columns=positions)
    exog = exog.loc[:, exog.max() > exog.min()]
    if exog.empty:
        raise ValueError(
            "The formula has no covariate outside a smooth, so there is no marginal effect. For "
            'the effect of age, use estimate("aging_rate", age=...); for that of the year, '
            'estimate("rate", age=...).contrast("year").'
        )
    return exog


def _warn_of_shared_variables(fit: Fit, exog: pd.DataFrame, *, dummy: bool) -> None:
    """Warn if a column cannot change alone, as its variable is in other columns too."""
    design, *other_designs = fit.structure.designs
    if design.formula is None:
        return
    uses = Counter(name for other in other_designs for name in other.variables)
    for random in fit.structure.random_terms:  # its groups do not count, as effects average zero
        uses.update(names_in(f"I({random.argument})").values if random.argument else ())
    reported = set()
    for term, where in fit.structure.terms.items():
        if term not in design.terms:
            continue
        variables = set(names_in(term).values)
        uses.update(variables)
        columns = exog.loc[:, where.start : where.stop - 1]
        if not columns.empty:
            reported |= variables
        # To set one level of a factor to 1 would put the rows of its other levels in two at once.
        if columns.shape[1] > 1 and (dummy or _is_spline(design, term)):
            uses.update(variables)  # so that they count as used twice
    shared = [name for name in design.variables if name in reported and uses[name] > 1]
    if shared:
        msg.warn(
            f"The model has {msg.listing(shared)} in more than one column. As in statsmodels, each "
            "effect is that of one column with the others held fixed, and not that of the "
            'variable. Use estimate("rate", age=...).contrast(...), or estimate("aging_rate").'
        )


def _is_spline(design: AnyDesign, term: str) -> bool:
    """Whether a term has a numeric factor of several columns, as ``cr(age, df=4)`` has."""
    info: patsy.DesignInfo = design.info
    factors = info.terms[info.term_names.index(term)].factors
    return any((info.factor_infos[factor].num_columns or 0) > 1 for factor in factors)


def _settings(fit: Fit, exog: pd.DataFrame, at: str, atexog: AtExog) -> list[pd.DataFrame]:
    """Return the rows' covariates, for each setting over which the effects are averaged."""
    weights = fit.sample.deaths.weights
    values = exog
    if isinstance(atexog, Mapping):
        values = exog.copy()
        for key, value in atexog.items():
            column = np.broadcast_to(np.asarray(value, dtype=float), len(exog))
            values[_position_of(fit, exog, key)] = column
    elif atexog is not None:
        matrix = np.atleast_2d(np.asarray(atexog, dtype=float))
        n_columns = fit.structure.exog.shape[1]
        if matrix.ndim != 2 or matrix.shape[1] != n_columns:
            raise ValueError(f"atexog must be a dict, or have the {n_columns} columns of exog.")
        values = pd.DataFrame(matrix)[exog.columns]
        weights = weights if len(values) == len(exog) else np.ones(len(values))
    if not np.isfinite(values.to_numpy()).all():
        raise ValueError("atexog holds missing or infinite values.")

    points = values.to_numpy()
    if at == "mean":
        points = np.average(points, axis=0, weights=weights)[None]
    elif at == "median":
        points = DescrStatsW(points, weights).quantile(0.5, return_pandas=False)
    elif at == "zero":
        points = np.zeros((1, exog.shape[1]))
    elif len(values) == len(exog):
        return [values]
    return [pd.DataFrame(np.tile(point, (len(exog), 1)), columns=exog.columns) for point in points]


def _position_of(fit: Fit, exog: pd.DataFrame, key: int | str) -> int:
    """Return the position in the design of a column that `atexog` names or numbers."""
    positions = {fit.names[position]: position for position in exog.columns}
    if key not in positions and key not in exog.columns:
        choices = msg.listing(f"{name!r} ({position})" for name, position in positions.items())
        raise ValueError(f"atexog sets {key!r}, but the columns that it can set are {choices}.")
    return int(positions.get(str(key), key))
