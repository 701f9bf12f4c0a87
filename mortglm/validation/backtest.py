"""Back-tests: refit at rolling origins, and score the forecasts against what followed."""

import inspect
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array, Seed
from mortglm.base.access import is_model_class
from mortglm.base.naming import named_results
from mortglm.plots.validation import plot_horizons
from mortglm.samples.sample import LEFT_OUT
from mortglm.surfaces import LinearLink
from mortglm.trend.model import ConvergingTrend
from mortglm.validation.experience import partial_expectancy
from mortglm.validation.holdout import Holdout, Trial
from mortglm.validation.refits import warn_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_ORIGINS = 5
_DEFAULT_PATHS = 1000
_FORECAST_OPTIONS = ("method", "order", "gamma_order", "jump_off", "anchor", "drift_uncertainty")
_MEASURES = {
    "bias": "mean error of the log rate",
    "rmse": "RMSE of the log rate",
    "mape": "mean absolute relative error",
    "deviance": "mean deviance",
    "coverage": "coverage of the death rates",
    "expectancy_mae": "mean absolute error of life expectancy, years",
}
_SIMULATED = {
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
        ``covered`` once those allow for its chance variation.
    simulations : DataFrame or None
        One row for each model, origin, population and year: the ``observed`` life expectancy, the
        ``median`` of the simulated ones, ``covered_80``, ``covered_95`` and ``crps``.
    fits : DataFrame
        By model and origin: whether the refit ``converged``, and its ``error``, if any.
    """

    def __init__(
        self,
        forecasts: pd.DataFrame,
        fits: pd.DataFrame,
        alpha: float,
        simulations: pd.DataFrame | None = None,
    ) -> None:
        self.forecasts, self.fits, self.simulations = forecasts, fits, simulations
        self._alpha = alpha
        usable = (forecasts["observed"] > 0) & np.isfinite(forecasts["observed"])
        ratio = forecasts["forecast"] / forecasts["observed"].where(usable)
        scores = forecasts[["model", "horizon", "deviance"]].assign(
            bias=np.log(ratio),
            rmse=np.log(ratio) ** 2,
            mape=(ratio - 1).abs(),
            coverage=forecasts["covered"],
            expectancy_mae=_expectancy_errors(forecasts),
        )
        self.table, self.overall = (
            _summarise(scores, simulations, by) for by in (["model", "horizon"], ["model"])
        )

    def plot(
        self, which: str | Sequence[str] = ("rmse", "coverage"), *, ax: Any = None
    ) -> "Figure":
        """Draw columns of `table` against the horizon, with a line for each model.

        Parameters
        ----------
        which : str or list of str
            One panel for each.
        ax : Axes or sequence of Axes, optional
        """
        panels, targets, titles = {}, {}, _MEASURES | _SIMULATED
        aims = {"coverage": 1 - self._alpha, "bias": 0, "expectancy_80": 0.8, "expectancy_95": 0.95}
        for name in [which] if isinstance(which, str) else which:
            if name in _SIMULATED and self.simulations is None:
                raise ValueError(f"{name} needs simulations: run backtest with nsim=1000.")
            msg.require_choice("which", name, titles)
            curves = {model: self.table[name].xs(model) for model in self.overall.index}
            panels[titles[name]], targets[titles[name]] = pd.DataFrame(curves), aims.get(name)
        return plot_horizons(panels, targets, ax=ax)

    def __repr__(self) -> str:
        return self.overall.to_string(float_format="{:.3f}".format)


def backtest(
    models: Any,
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

    A model whose formula reaches future years, as a law with a ``year`` term does, forecasts by
    ``get_prediction``; any other by ``forecast``. Covariates take their actual future values.
    All models are scored on the cells and origins that they have in common.

    Parameters
    ----------
    models : dict, list or one model
        Fits to all the years, whose options, constraints and ``scale`` carry over; or models not
        yet fitted. In a dict, a pair ``(fit, options)`` gives a fit its own forecast options.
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
    fits, holdouts = _holdouts(models, options)
    if nsim is None:
        nsim = _DEFAULT_PATHS * any(isinstance(fit.model, ConvergingTrend) for fit in fits)
    elif nsim != 0:
        msg.require_count("nsim", nsim)
    shared = _shared_cells(holdouts)
    years = np.unique(holdouts[0].cells["year"][shared[0]])
    origins = _origins(origins, years, steps)
    period = np.diff(years).min()

    tasks, seeds = [], np.random.default_rng(rng).integers(2**63, size=len(origins)).tolist()
    for holdout, scored in zip(holdouts, shared, strict=True):
        for origin, seed in zip(origins, seeds, strict=True):
            ahead = (holdout.cells["year"].to_numpy() - origin) / period
            wanted = scored & (ahead > 0) & (ahead <= steps + 1e-9)
            first = -np.inf if window is None else origin + period - window
            tasks.append((holdout, first, origin, wanted, alpha, nsim, seed))
    work = parallel.run(Holdout.trial, tasks, n_jobs=n_jobs, progress=progress, label="Back-test")
    keys = [(holdout.name, origin) for holdout, _, origin, *_ in tasks]
    trials = dict(zip(keys, work, strict=True))

    failed = _report(trials, origins)
    kept = {key: trial for key, trial in trials.items() if key[1] not in failed}
    cells = _stacked({key: trial.cells for key, trial in kept.items()}, period)
    simulated = {key: trial.simulated for key, trial in kept.items()}
    refits = pd.DataFrame(
        [(trial.converged, trial.error) for trial in trials.values()],
        pd.MultiIndex.from_tuples(keys, names=["model", "origin"]),
        ["converged", "error"],
    )
    return Backtest(cells, refits, alpha, _stacked(simulated, period) if nsim else None)


def _stacked(frames: Mapping[tuple[Any, float], Any], period: float) -> pd.DataFrame:
    """Join frames by model and origin, with those and the horizon as the first columns."""
    parts = [f.assign(model=[name] * len(f), origin=origin) for (name, origin), f in frames.items()]
    rows = pd.concat(parts, ignore_index=True)
    rows["horizon"] = np.ceil((rows["year"] - rows["origin"]) / period - 1e-9).astype(int)
    return rows[list(dict.fromkeys(["model", "origin", "horizon", *rows.columns]))]


def _holdouts(models: Any, options: Mapping[str, Any]) -> tuple[list[Any], list[Holdout]]:
    named = isinstance(models, Mapping)
    entries = models.values() if named else models if isinstance(models, list | tuple) else [models]
    pairs = [entry if isinstance(entry, tuple) else (entry, {}) for entry in entries]
    for name in (name for _, own in pairs for name in {**options, **own}):
        if name not in _FORECAST_OPTIONS:
            raise TypeError(
                f"backtest() takes no {name!r}. {msg.suggestion(name, _FORECAST_OPTIONS)}"
            )
    with msg.collect_warnings():  # only the refits are judged
        fitted = [model.fit() if is_model_class(type(model)) else model for model, _ in pairs]
    holdouts = []
    given = dict(zip(models, fitted, strict=True)) if named else fitted
    for (name, results), (_, own) in zip(named_results((given,)), pairs, strict=True):
        taken = set(inspect.signature(results.forecast).parameters)
        if isinstance(results.model, LinearLink):  # which has the keyword only to refuse it
            taken -= {"gamma_order"}
        if refused := own.keys() - taken:
            raise TypeError(f"The forecast of {name} takes no {msg.listing(sorted(refused))}.")
        shared = {key: value for key, value in options.items() if key in taken}
        holdouts.append(Holdout(name, results, shared | own))
    return fitted, holdouts


def _shared_cells(holdouts: list[Holdout]) -> list[Array]:
    """Mark, for each model, the ages and years that all have; there, the data must agree."""
    places = [pd.MultiIndex.from_frame(h.cells[["year", "age"]].astype(float)) for h in holdouts]
    common = reduce(pd.Index.intersection, places)
    masks = [place.isin(common) for place in places]
    columns = ["year", "age", "observed"]
    first, *others = (
        holdout.cells.loc[mask, columns].sort_values(columns).to_numpy(dtype=float)
        for holdout, mask in zip(holdouts, masks, strict=True)
    )
    for holdout, other in zip(holdouts[1:], others, strict=True):
        if not len(first) or first.shape != other.shape or not np.allclose(first, other, 1e-10, 0):
            raise ValueError(
                f"{holdouts[0].name} and {holdout.name} are fitted to different data, so "
                "their errors do not compare. Build every model on the same deaths."
            )
    return masks


def _origins(origins: Any, years: Array, steps: int) -> list[float]:
    span = f"the data run from {msg.label(years[0])} to {msg.label(years[-1])}"
    if origins is None:
        period = np.diff(years).min(initial=np.ptp(years) or 1)
        starts, ends = years[2:-1], years[2:-1] + steps * period
        possible = starts[(years[3:] <= ends + 1e-9) & (ends <= years[-1])]  # gaps score nothing
        if not len(possible):
            raise ValueError(f"Too few years to fit three and then forecast {steps}: {span}.")
        return possible[-_DEFAULT_ORIGINS:].tolist()
    chosen = np.unique(origins)
    if not len(chosen) or not np.isin(chosen, years[:-1]).all():
        raise ValueError(
            f"origins must be years of the data before the last, and {span}; not "
            f"{msg.listing(chosen[~np.isin(chosen, years[:-1])]) or 'none'}."
        )
    return chosen.tolist()


def _report(trials: dict[tuple[Any, float], Trial], origins: list[float]) -> set[float]:
    """Warn of what went wrong, and return the origins at which some model failed."""
    errors = {key: trial.error for key, trial in trials.items() if trial.error is not None}
    failed = {origin for _, origin in errors}
    if errors:
        (name, origin), error = next(iter(errors.items()))
        cause = f"{name} cannot forecast from {msg.label(origin)}. {error}"
        if len(failed) == len(origins):
            raise ValueError(cause)
        msg.warn(f"Left out the origins {msg.listing(sorted(failed))} for every model. {cause}")
    notes = (note for trial in trials.values() for note in trial.notes)
    # The models told of their unusable rows when they were built.
    warn_once(note for note in notes if note.kind != LEFT_OUT)
    unconverged = [key for key, trial in trials.items() if not (trial.converged or trial.error)]
    if unconverged:
        msg.warn(
            f"The refits {msg.listing(unconverged)} did not converge, and are scored as they are.",
            ConvergenceWarning,
        )
    return failed


def _expectancy_errors(forecasts: pd.DataFrame) -> Array:
    """Return each life table's absolute error in its first row, and NaN in its others."""
    cells = forecasts[np.isfinite(forecasts["width"])].sort_values("age", kind="stable")
    values = ["age", "width", "observed", "forecast", "lower", "upper", "deviance", "covered"]
    tables = cells.groupby(
        [name for name in cells if name not in values], observed=True, dropna=False, sort=False
    )
    columns, errors = cells[values[:4]].to_numpy(dtype=float).T, np.full(len(forecasts), np.nan)
    number = tables.ngroup().to_numpy()
    order = np.argsort(number, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(number[order])) + 1) if len(order) else ():
        observed, forecast = partial_expectancy(
            columns[0, rows], columns[1, rows], columns[2:, rows]
        )
        errors[cells.index[rows[0]]] = abs(forecast - observed)
    return errors


def _summarise(scores: pd.DataFrame, simulated: pd.DataFrame | None, by: list[str]) -> pd.DataFrame:
    groups = scores.sort_values("horizon", kind="stable").groupby(by, sort=False)
    table = groups[list(_MEASURES)].mean()
    table.insert(0, "cells", groups.size())
    if simulated is not None:
        means = simulated.groupby(by, sort=False)[["covered_80", "covered_95", "crps"]].mean()
        table[list(_SIMULATED)] = means.reindex(table.index).to_numpy()
    return table.assign(rmse=np.sqrt(table["rmse"])).loc[list(scores["model"].unique())]
