"""Back-tests with a rolling origin (Tashman 2000): refit, forecast, and score the forecasts."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array, Seed
from mortglm.base.access import is_model_class
from mortglm.base.model import MortalityModel
from mortglm.base.naming import named_results
from mortglm.groups.fit import GroupedResults
from mortglm.plots.validation import plot_horizons
from mortglm.samples.sample import LEFT_OUT
from mortglm.surfaces import LinearLink
from mortglm.trend.model import ConvergingTrend
from mortglm.validation.experience import partial_expectancy
from mortglm.validation.grouped_holdout import GroupedHoldout
from mortglm.validation.holdout import TIME_TOLERANCE, Holdout, Split, SplitOutcome
from mortglm.validation.refits import AnyResults, warn_once

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# What `backtest` takes: a model, fitted or not; one with its forecast options; or several.
Model: TypeAlias = AnyResults | GroupedResults | MortalityModel | ConvergingTrend
ModelEntry: TypeAlias = Model | tuple[Model, Mapping[str, Any]]
Models: TypeAlias = Model | Sequence[ModelEntry] | Mapping[Any, ModelEntry]

_DEFAULT_N_ORIGINS = 5
_DEFAULT_NSIM = 1000
_FORECAST_OPTIONS = ("method", "order", "gamma_order", "jump_off", "anchor", "drift_uncertainty")

# The columns of `Backtest.table`, with their titles in a plot.
_FORECAST_MEASURES = {
    "bias": "mean error of the log rate",
    "rmse": "RMSE of the log rate",
    "mape": "mean absolute relative error",
    "deviance": "mean deviance",
    "coverage": "coverage of the death rates",
    "expectancy_mae": "mean absolute error of life expectancy, years",
}
_SIMULATION_MEASURES = {
    "expectancy_80": "coverage of life expectancy's 80 % intervals",
    "expectancy_95": "coverage of life expectancy's 95 % intervals",
    "expectancy_crps": "CRPS of life expectancy, years",
}


class Backtest:
    """Forecasts from rolling origins, with their errors. Made by `backtest`.

    Attributes
    ----------
    table : DataFrame
        By model and horizon: the number of ``cells``; the mean ``bias`` and ``rmse`` of the log
        rate, forecast less observed, and the relative error ``mape`` of the rate, over the cells
        with deaths; the mean Poisson or binomial ``deviance``; the ``coverage`` of the observed
        rates; and ``expectancy_mae``, in years of life expectancy over the closed ages. With
        simulations, ``expectancy_80`` and ``expectancy_95`` are the shares of the observed life
        expectancies that intervals of those levels hold, and ``expectancy_crps`` is their mean
        continuous ranked probability score, in years.
    overall : DataFrame
        The same, over all horizons.
    forecasts : DataFrame
        One row for each model, origin and cell: the ``observed`` rate, its ``forecast``, the
        limits ``lower`` and ``upper`` of the underlying rate, and whether the observed one is
        ``covered`` once those allow for its sampling variance.
    simulations : DataFrame or None
        One row for each model, origin, population and year: the ``observed`` life expectancy, the
        ``median`` of the simulated ones, ``covered_80``, ``covered_95`` and ``crps``.
    fits : DataFrame
        By model and origin: whether the refit ``converged``, and its ``error``, if any.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    forecasts: pd.DataFrame
    simulations: pd.DataFrame | None
    fits: pd.DataFrame

    def __init__(
        self,
        forecasts: pd.DataFrame,
        fits: pd.DataFrame,
        alpha: float,
        simulations: pd.DataFrame | None = None,
    ) -> None:
        self.forecasts = forecasts
        self.fits = fits
        self.simulations = simulations
        self._alpha = alpha

        errors = _cell_errors(forecasts)
        self.table = _summarise(errors, simulations, by=["model", "horizon"])
        self.overall = _summarise(errors, simulations, by=["model"])

    def plot(
        self,
        which: str | Sequence[str] = ("rmse", "coverage"),
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw columns of `table` against the horizon, with a line for each model.

        Parameters
        ----------
        which : str or list of str
            One panel for each.
        ax : Axes or sequence of Axes, optional
        """
        titles = _FORECAST_MEASURES | _SIMULATION_MEASURES
        ideal_values = {
            "bias": 0,
            "coverage": 1 - self._alpha,
            "expectancy_80": 0.8,
            "expectancy_95": 0.95,
        }
        measures = [which] if isinstance(which, str) else which

        panels = {}
        targets = {}
        for measure in measures:
            if measure in _SIMULATION_MEASURES and self.simulations is None:
                raise ValueError(f"{measure} needs simulations: run backtest with nsim=1000.")
            msg.require_choice("which", measure, titles)
            curves = {model: self.table[measure].xs(model) for model in self.overall.index}
            panels[titles[measure]] = pd.DataFrame(curves)
            targets[titles[measure]] = ideal_values.get(measure)
        return plot_horizons(panels, targets, ax=ax)

    def __repr__(self) -> str:
        return self.overall.to_string(float_format="{:.3f}".format)


def backtest(
    models: Models,
    steps: int,
    *,
    origins: Sequence[float] | float | None = None,
    window: float | None = None,
    alpha: float = 0.05,
    nsim: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Refit models at rolling origins, and measure forecast error and coverage by horizon.

    A model whose formula covers future years, as a law with a ``year`` term does, forecasts by
    ``get_prediction``; any other by ``forecast``. Covariates take their actual future values.
    All models are scored on the cells and origins that they have in common.

    Parameters
    ----------
    models : dict, list or one model
        Fits to all the years, whose options, constraints and ``scale`` carry over; or models not
        yet fitted. In a dict, a pair ``(fit, options)`` gives a fit its own forecast options.
        Among them, ``at={"sex": "male"}`` scores one population of a fit to several. The result
        of `fit_groups` counts as one model, so a joint fit can be set against separate ones.
    steps : int
        How many periods to forecast from each origin: years, if the data are yearly.
    origins : list of int, optional
        The last fitted year of each refit. By default, the last five that leave `steps` to score.
    window : int, optional
        Fit only this many years up to each origin. By default, all of them.
    alpha : float
        0.05 checks 95 % intervals.
    nsim : int, optional
        Also simulate this many paths from each refit, and score their life expectancies. That
        takes several times as long, so the default is 0, or 1000 if a `ConvergingTrend` takes part.
    rng : int or Generator
        For the simulations.
    n_jobs : int, optional
        The number of joblib workers. It does not change the results.
    progress : bool
        Show a progress bar when the work takes more than a moment.
    **options
        For ``forecast``: ``method``, ``order``, ``gamma_order``, ``jump_off``, ``anchor`` and
        ``drift_uncertainty``. Each goes to the models whose forecast takes it.

    Returns
    -------
    Backtest
        With ``table``, ``overall``, ``forecasts`` and ``plot()``.

    Notes
    -----
    For ``coverage``, each side of an interval is combined in quadrature with the same side of the
    deaths' own distribution, under the fit's family and ``scale``. The intervals of simulated life
    expectancies are not widened so, and in a small population hold less than their level says.

    If one model cannot be fitted at an origin, that origin is left out for all, with a warning.
    """
    msg.require_level(alpha)
    msg.require_count("steps", steps)
    if window is not None and not (np.ndim(window) == 0 and window > 0):
        raise ValueError(f"window must be a number of years, not {window!r}.")
    holdouts = _read_models(models, options)
    if nsim is None:
        has_trend = any(issubclass(holdout.model_class, ConvergingTrend) for holdout in holdouts)
        nsim = _DEFAULT_NSIM if has_trend else 0
    elif nsim != 0:
        msg.require_count("nsim", nsim)

    shared_masks = _shared_cells(holdouts)
    years = np.unique(holdouts[0].cells["year"][shared_masks[0]])
    origins = _default_origins(years, steps) if origins is None else _check_origins(origins, years)
    period = np.diff(years).min()
    seeds = np.random.default_rng(rng).integers(2**63, size=len(origins)).tolist()

    # Refit and score each model at each origin.
    keys = []
    tasks = []
    for holdout, is_shared in zip(holdouts, shared_masks, strict=True):
        for origin, seed in zip(origins, seeds, strict=True):
            horizons = (holdout.cells["year"].to_numpy() - origin) / period
            is_held_out = is_shared & (horizons > 0) & (horizons <= steps + TIME_TOLERANCE)
            first_year = -np.inf if window is None else origin + period - window
            keys.append(_Key(holdout.name, origin))
            tasks.append((holdout, Split(first_year, origin, is_held_out), alpha, nsim, seed))
    evaluated = parallel.run(_evaluate, tasks, n_jobs=n_jobs, progress=progress, label="Back-test")
    outcomes = dict(zip(keys, evaluated, strict=True))

    failed_origins = _report_failed_origins(outcomes, len(origins))
    _warn_of_refits(outcomes)
    scored = {key: outcome for key, outcome in outcomes.items() if key.origin not in failed_origins}

    forecasts = _concat({key: outcome.forecasts for key, outcome in scored.items()}, period)
    simulations = None
    if nsim:
        simulations = _concat({key: outcome.simulations for key, outcome in scored.items()}, period)
    fits = pd.DataFrame(
        [(outcome.converged, outcome.error) for outcome in outcomes.values()],
        index=pd.MultiIndex.from_tuples([tuple(key) for key in keys], names=["model", "origin"]),
        columns=["converged", "error"],
    )
    return Backtest(forecasts, fits, alpha, simulations)


class _Key(NamedTuple):
    """Identifies one refit."""

    model: Hashable
    origin: float


def _evaluate(holdout: Holdout | GroupedHoldout, *arguments: Any) -> SplitOutcome:
    return holdout.evaluate(*arguments)


# Reading the arguments.


def _read_models(
    models: Models, shared_options: Mapping[str, Any]
) -> list[Holdout | GroupedHoldout]:
    """Fit the models that are not yet fitted, and give each its name and its forecast options."""
    entries: list[Any]
    if isinstance(models, Mapping):
        entries = list(models.values())
    elif isinstance(models, list | tuple):
        entries = list(models)
    else:
        entries = [models]
    pairs = [entry if isinstance(entry, tuple) else (entry, {}) for entry in entries]
    _check_option_names(shared_options, _FORECAST_OPTIONS)
    for _, model_options in pairs:
        _check_option_names(model_options, (*_FORECAST_OPTIONS, "at"))

    with msg.collect_warnings():  # only the refits are scored, so only their warnings matter
        fitted = [model.fit() if is_model_class(type(model)) else model for model, _ in pairs]
    examples = [_one_fit(results) for results in fitted]
    collection = (
        dict(zip(models, examples, strict=True)) if isinstance(models, Mapping) else examples
    )

    holdouts: list[Holdout | GroupedHoldout] = []
    for (name, example), results, (_, model_options) in zip(
        named_results((collection,)), fitted, pairs, strict=True
    ):
        options = _forecast_options(name, example, shared_options, model_options)
        kind = GroupedHoldout if isinstance(results, GroupedResults) else Holdout
        holdouts.append(kind(name, results, options))
    return holdouts


def _one_fit(results: AnyResults | GroupedResults) -> AnyResults:
    """Return the fit, or the first of several groups' fits, for its name and its keywords."""
    if not isinstance(results, GroupedResults):
        return results
    with msg.collect_warnings():
        return results[results.params.index[0]]


def _check_option_names(options: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in options:
        if name not in known:
            hint = msg.suggestion(name, known)
            if name == "at":
                hint = "Give it to one model, as in {name: (fit, {'at': ...})}."
            raise TypeError(f"backtest() takes no {name!r}. {hint}")


def _forecast_options(
    name: Hashable,
    results: AnyResults,
    shared_options: Mapping[str, Any],
    model_options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the model's own options, with those of the shared ones that its forecast accepts."""
    accepted = set(inspect.signature(results.forecast).parameters)
    if isinstance(results.model, LinearLink):  # which has the keyword only to refuse it
        accepted.discard("gamma_order")
    refused = model_options.keys() - accepted
    if refused:
        raise TypeError(f"The forecast of {name} takes no {msg.listing(sorted(refused))}.")
    applicable = {option: value for option, value in shared_options.items() if option in accepted}
    return {**applicable, **model_options}


def _shared_cells(holdouts: list[Holdout | GroupedHoldout]) -> list[Array]:
    """Mark each model's cells of the ages and years that all have. There, the data must agree."""
    indexes = [
        pd.MultiIndex.from_frame(holdout.cells[["year", "age"]].astype(float))
        for holdout in holdouts
    ]
    shared = reduce(pd.Index.intersection, indexes)
    masks = [index.isin(shared) for index in indexes]

    columns = ["year", "age", "observed"]
    shared_data = [
        holdout.cells.loc[mask, columns].sort_values(columns).to_numpy(dtype=float)
        for holdout, mask in zip(holdouts, masks, strict=True)
    ]
    first = shared_data[0]
    for holdout, other in zip(holdouts[1:], shared_data[1:], strict=True):
        is_same = first.shape == other.shape and np.allclose(first, other, rtol=1e-10, atol=0)
        if len(first) == 0 or not is_same:
            raise ValueError(
                f"{holdouts[0].name} and {holdout.name} are fitted to different data, so "
                "their errors do not compare. Build every model on the same deaths, or "
                "score one population of a joint fit, as in {name: (fit, {'at': {'sex': 'male'}})}."
            )
    return masks


def _default_origins(years: Array, steps: int) -> list[float]:
    """Return the last few origins that have three years to fit and `steps` periods to score."""
    span = _describe_span(years)
    period = np.diff(years).min() if len(years) > 1 else 1
    candidates = years[2:-1]
    next_years = years[3:]
    last_forecast_years = candidates + steps * period

    # Before a long gap in the data, an origin has nothing to score.
    has_data_to_score = next_years <= last_forecast_years + TIME_TOLERANCE
    origins = candidates[has_data_to_score & (last_forecast_years <= years[-1])]
    if not len(origins):
        raise ValueError(f"Too few years to fit three and then forecast {steps}: {span}.")
    return origins[-_DEFAULT_N_ORIGINS:].tolist()


def _check_origins(origins: Sequence[float] | float, years: Array) -> list[float]:
    """Return the user's origins, sorted and without repeats."""
    span = _describe_span(years)
    distinct = np.unique(origins)
    invalid = distinct[~np.isin(distinct, years[:-1])]
    if len(invalid) or not len(distinct):
        raise ValueError(
            f"origins must be years of the data before the last, and {span}; not "
            f"{msg.listing(invalid) or 'none'}."
        )
    return distinct.tolist()


def _describe_span(years: Array) -> str:
    return f"the data run from {msg.label(years[0])} to {msg.label(years[-1])}"


# Collecting the outcomes.


def _report_failed_origins(outcomes: dict[_Key, SplitOutcome], n_origins: int) -> set[float]:
    """Return the origins at which some model failed, with a warning; an error if that is all."""
    errors = {key: outcome.error for key, outcome in outcomes.items() if outcome.error is not None}
    failed_origins = {key.origin for key in errors}
    if errors:
        first = next(iter(errors))
        cause = f"{first.model} cannot forecast from {msg.label(first.origin)}. {errors[first]}"
        if len(failed_origins) == n_origins:
            raise ValueError(cause)
        listing = msg.listing(sorted(failed_origins))
        msg.warn(f"Left out the origins {listing} for every model. {cause}")
    return failed_origins


def _warn_of_refits(outcomes: dict[_Key, SplitOutcome]) -> None:
    """Issue the refits' own warnings, and one for all those that did not converge."""
    records = []
    for outcome in outcomes.values():
        # The models warned of their unusable rows when they were built.
        records += [record for record in outcome.warnings if record.kind != LEFT_OUT]
    warn_once(records)

    unconverged = [
        tuple(key)
        for key, outcome in outcomes.items()
        if not outcome.converged and not outcome.error
    ]
    if unconverged:
        msg.warn(
            f"The refits {msg.listing(unconverged)} did not converge, and are scored as they are.",
            ConvergenceWarning,
        )


def _concat(frames: Mapping[_Key, pd.DataFrame], period: float) -> pd.DataFrame:
    """Join the refits' frames, with ``model``, ``origin`` and ``horizon`` as the first columns."""
    labelled = [
        frame.assign(model=[key.model] * len(frame), origin=key.origin)  # a name may be a tuple
        for key, frame in frames.items()
    ]
    table = pd.concat(labelled, ignore_index=True)
    horizons = (table["year"] - table["origin"]) / period
    table["horizon"] = np.ceil(horizons - TIME_TOLERANCE).astype(int)

    first_columns = ["model", "origin", "horizon"]
    other_columns = [name for name in table.columns if name not in first_columns]
    return table[first_columns + other_columns]


# Measures of error.


def _cell_errors(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's contribution to `_FORECAST_MEASURES`. That to ``rmse`` is a square."""
    observed = forecasts["observed"]
    has_log = (observed > 0) & np.isfinite(observed)
    ratio = forecasts["forecast"] / observed.where(has_log)
    return forecasts[["model", "horizon", "deviance"]].assign(
        bias=np.log(ratio),
        rmse=np.log(ratio) ** 2,
        mape=(ratio - 1).abs(),
        coverage=forecasts["covered"],
        expectancy_mae=_expectancy_errors(forecasts),
    )


def _expectancy_errors(forecasts: pd.DataFrame) -> Array:
    """Return each life table's absolute error of life expectancy in its first row; else NaN."""
    errors = np.full(len(forecasts), np.nan)
    cells = forecasts[np.isfinite(forecasts["width"])].sort_values("age", kind="stable")
    if len(cells) == 0:
        return errors

    # A life table is one model, origin, year and population: all the columns but these.
    by_age = ["age", "width", "observed", "forecast", "lower", "upper", "deviance", "covered"]
    keys = [name for name in cells.columns if name not in by_age]
    table_numbers = cells.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    order = np.argsort(table_numbers, kind="stable")
    table_starts = np.flatnonzero(np.diff(table_numbers[order])) + 1

    values = cells[["age", "width", "observed", "forecast"]].to_numpy(dtype=float).T
    ages, widths = values[:2]
    rates = values[2:]
    for rows in np.split(order, table_starts):
        observed, forecast = partial_expectancy(ages[rows], widths[rows], rates[:, rows])
        errors[cells.index[rows[0]]] = abs(forecast - observed)
    return errors


def _summarise(
    errors: pd.DataFrame, simulations: pd.DataFrame | None, by: list[str]
) -> pd.DataFrame:
    """Average the `_cell_errors` and the simulations' scores, with the models in their order."""
    groups = errors.sort_values("horizon", kind="stable").groupby(by, sort=False)
    table = groups[list(_FORECAST_MEASURES)].mean()
    table.insert(0, "cells", groups.size())
    if simulations is not None:
        means = simulations.groupby(by, sort=False)[["covered_80", "covered_95", "crps"]].mean()
        table[list(_SIMULATION_MEASURES)] = means.reindex(table.index).to_numpy()
    table = table.assign(rmse=np.sqrt(table["rmse"]))
    return table.loc[list(errors["model"].unique())]
