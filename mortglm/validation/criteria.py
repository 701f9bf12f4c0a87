"""The columns of `compare`, for the fits of one data set or for those of many groups."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._per_life import joined_levels
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.groups.models import GroupedModel
from mortglm.groups.outcomes import Outcomes
from mortglm.groups.statistics import comparison_statistics
from mortglm.inference.design_effects import total_design_effect, with_common_covariance
from mortglm.inference.same_data import require_comparable, warn_if_unconverged

_STATISTICS = ("n_params", "llf", "deviance", "aic", "bic")
_IF_UNCONVERGED = "the comparison may understate the likelihood there"


class _Dispersion(NamedTuple):
    """The scale of QAIC, and the number of parameters that it counts for each fit."""

    scale: float | Array
    n_params: Array


class Criteria(NamedTuple):
    """The columns of a table with a row for each fit, and the scale of QAIC if it has that."""

    columns: dict[str, Array]
    scale: float | None


def information_criteria(fits: Sequence[Fit]) -> Criteria:
    """Compare fits to the same data."""
    for fit in fits[1:]:
        require_comparable(fits[0], fit)
    warn_if_unconverged(list(fits), _IF_UNCONVERGED)
    if fits[0].sample.is_by_amount:
        msg.warn(
            "Weighted by amounts, these are no true likelihoods, and AIC and BIC favour the larger "
            "models too much. Rank the fits by qaic, which allows for that."
        )

    statistics = {
        name: np.array([getattr(fit.comparison_statistics, name) for fit in fits])
        for name in _STATISTICS
    }
    dispersion = _dispersion_for_qaic(fits, _largest_first(statistics))
    columns = _criteria(statistics, dispersion)
    columns["converged"] = np.array([fit.converged for fit in fits])
    return Criteria(columns, None if dispersion is None else float(dispersion.scale))


def _criteria(statistics: dict[str, Array], dispersion: _Dispersion | None) -> dict[str, Array]:
    """Return the statistics and how the fits rank. The fits are on the last axis; NaN is none."""
    columns = {name: statistics[name] for name in _STATISTICS}
    columns["delta_aic"] = _above_best(columns["aic"])
    columns["delta_bic"] = _above_best(columns["bic"])
    columns["weight"] = _akaike_weights(columns["aic"])
    if dispersion is not None:
        qaic = -2 * columns["llf"] / dispersion.scale + 2 * dispersion.n_params
        columns["qaic"] = qaic
        columns["delta_qaic"] = _above_best(qaic)
        columns["qaic_weight"] = _akaike_weights(qaic)
    return columns


def _above_best(criterion: Array) -> Array:
    return criterion - np.fmin.reduce(criterion, axis=-1, keepdims=True)


def _akaike_weights(criterion: Array) -> Array:
    """Return weights that are proportional to exp(-criterion / 2), and sum to one."""
    return special.softmax(np.where(np.isnan(criterion), -np.inf, -criterion / 2), axis=-1)


def _largest_first(statistics: dict[str, Array]) -> Array:
    """Return the order of the fits by their parameters, and then by their likelihood."""
    return np.lexsort([-statistics["llf"], -statistics["n_params"]])


# The scale of QAIC.


def _dispersion_for_qaic(fits: Sequence[Fit], order: Array) -> _Dispersion | None:
    """Return what QAIC needs, or None if it does not apply. `order` puts the largest fit first."""
    largest_first = [fits[position] for position in order]
    if any(fit.options.is_robust for fit in fits):
        totals = np.empty(len(fits))
        totals[order[::-1]] = _total_design_effects(largest_first[::-1])
        if (totals > 0).all():
            scale = float(totals[order[0]] / largest_first[0].n_params)
            return _Dispersion(scale, totals / scale + 1)
        msg.warn(
            "These criteria make no use of the robust covariance. That needs fits by "
            'estimator="mle" that have standard errors, and no very large smooth. Fit those, or '
            "use wald_test."
        )

    requested = _scale_for_qaic(largest_first)
    if requested is None:
        return None
    n_params = np.array([fit.comparison_statistics.n_params for fit in fits])
    n_scale_params = 1 if isinstance(requested, str) else 0
    return _Dispersion(largest_first[0].comparison_scale(requested), n_params + n_scale_params)


def _total_design_effects(fits: Sequence[Fit]) -> list[float]:
    """Return each fit's sum of design effects, or NaN unless all maximise the same likelihood."""
    for fit in fits:
        is_maximum = fit.estimator.by_likelihood and fit.estimator.maximises_loglike
        if not is_maximum or fit.spec.is_large_smooth or fit.df_resid == 0:
            return [np.nan] * len(fits)
    return [total_design_effect(fit) for fit in with_common_covariance(fits)]


def _scale_for_qaic(fits: Sequence[Fit]) -> str | float | None:
    """Return the first ``scale=`` that any fit has, or None if QAIC does not apply."""
    if not fits[0].sample.has_exposure or any(fit.sample.family.extra_names for fit in fits):
        return None
    return next((fit.options.scale for fit in fits if fit.options.scale), None)


# Many groups.


def compare_by_group(models: Sequence[GroupedModel]) -> pd.DataFrame:
    """Compare the models within each group. The arrays in here are groups by models."""
    keys = models[0].fits.keys
    has_row = np.column_stack([model.fits.has_estimate for model in models])
    is_unfitted = ~has_row.any(axis=1)
    failures = {group: models[0].failure(group) for group in np.flatnonzero(is_unfitted).tolist()}
    outcomes = Outcomes(keys, failures)
    columns: dict[str, Array] = {}

    def store(where: tuple[Array | int, ...], values: dict[str, Array]) -> None:
        for name, column in values.items():
            columns.setdefault(name, np.full(has_row.shape, np.nan))[where] = column

    together, criteria = _compare_together(models, has_row)
    store((together,), criteria)
    if len(together):
        outcomes.succeed()

    others = np.setdiff1d(np.flatnonzero(~is_unfitted), together)
    alone = outcomes.of_groups(others, partial(_compare_alone, models))
    for group, criteria in alone.items():
        store((group, has_row[group]), criteria)
    has_row[np.setdiff1d(others, list(alone))] = False
    outcomes.report("are left out")

    columns["converged"] = np.ones(has_row.shape, dtype=bool)
    for position, model in enumerate(models):
        has_failed = np.isin(np.arange(len(keys)), list(model.fits.failures))
        columns["converged"][:, position] = ~has_failed
        _warn_of_failures(model, has_failed & has_row.any(axis=1))

    groups, positions = np.nonzero(has_row)
    names = pd.Index([model.name for model in models], name="model", tupleize_cols=False)
    index = joined_levels(keys[groups], names[positions])
    table = pd.DataFrame({name: column[has_row] for name, column in columns.items()}, index=index)
    has_fractions = (table["n_params"] % 1).any()  # as a penalty leaves
    return table if has_fractions else table.astype({"n_params": int})


def _compare_alone(models: Sequence[GroupedModel], group: int) -> dict[str, Array]:
    """Return the columns of those models that have an estimate in the group."""
    fits = [model.fit(group) for model in models if model.fits.has_estimate[group]]
    with msg.collect_warnings() as records:  # unconverged fits are reported model by model
        columns, scale = information_criteria(fits)
    msg.issue_warnings(record for record in records if record.category is not ConvergenceWarning)
    del columns["converged"]
    return columns if scale is None else columns | {"scale": np.array(scale)}


def _compare_together(
    models: Sequence[GroupedModel], has_row: Array
) -> tuple[Array, dict[str, Array]]:
    """Return the groups that can be compared from their statistics alone, and their columns."""
    nothing: tuple[Array, dict[str, Array]] = (np.arange(0), {})
    if not any(model.fits.pools for model in models):  # each group's `Fit` is at hand
        return nothing

    by_model = [comparison_statistics(model.fits) for model in models]
    hashes = np.column_stack([statistics.data_hashes for statistics in by_model])
    has_same_data = ((hashes == hashes.max(axis=1, keepdims=True)) | ~has_row).all(axis=1)
    candidates = np.flatnonzero(has_same_data & has_row.any(axis=1))
    examples = _examples(models, has_row, candidates)
    if examples is None:
        return nothing

    statistics = {
        name: np.column_stack([model.values[name][candidates] for model in by_model])
        for name in by_model[0].values
    }
    requested = _scale_for_qaic(examples)
    if requested is None:
        return candidates, _criteria(statistics, None)

    largest = _largest_first(statistics)[:, :1]
    scale = np.full(largest.shape, requested if not isinstance(requested, str) else np.nan)
    if isinstance(requested, str):
        total = statistics["pearson_chi2" if requested == "X2" else "deviance"]
        df_resid = np.where(statistics["df_resid"] > 0, statistics["df_resid"], np.nan)
        scale = np.take_along_axis(total / df_resid, largest, axis=1)
    n_params = statistics["n_params"] + isinstance(requested, str)
    columns = _criteria(statistics, _Dispersion(scale, n_params)) | {"scale": scale}
    has_scale = scale[:, 0] > 0
    return candidates[has_scale], {name: column[has_scale] for name, column in columns.items()}


def _examples(models: Sequence[GroupedModel], has_row: Array, groups: Array) -> list[Fit] | None:
    """Return the fits of one of the `groups`, if what holds for them holds in every group."""
    complete = groups[has_row[groups].all(axis=1)]
    if not len(complete):
        return None
    fits = [model.fit(int(complete[0])) for model in models]
    scales = {fit.options.scale for fit in fits} - {None}
    if len(scales) > 1 or any(fit.options.is_robust for fit in fits):
        return None
    try:
        for fit in fits[1:]:
            require_comparable(fits[0], fit)
    except ValueError:
        return None
    return fits


def _warn_of_failures(model: GroupedModel, is_failed: Array) -> None:
    """Warn of those groups of a mask in which a model has no row, or has not converged."""
    fits = model.fits
    unfitted = np.flatnonzero(is_failed & ~fits.has_estimate)
    if len(unfitted):
        keys = fits.keys[unfitted]
        msg.warn(
            f"Left out {model.name} in {len(keys)} of {len(fits.keys)} groups: "
            f"{msg.listing(keys, 3)}. In group {msg.label(keys[0])}: {fits.failures[unfitted[0]]}"
        )
    unconverged = fits.keys[is_failed & fits.has_estimate]
    if len(unconverged):
        msg.warn(
            f"{model.name} did not converge in {len(unconverged)} of {len(fits.keys)} groups "
            f"({msg.listing(unconverged, 3)}), so {_IF_UNCONVERGED}.",
            ConvergenceWarning,
        )
