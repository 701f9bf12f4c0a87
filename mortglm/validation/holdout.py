"""One model's forecast from one origin, set beside the deaths that followed."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup, basis_of, fit_of
from mortglm.engine.families import Binomial, DeathFamily, Poisson
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.fit import Fit
from mortglm.samples.columns import as_numbers
from mortglm.samples.periods import period_length
from mortglm.samples.populations import table_columns
from mortglm.samples.reading import read_alike
from mortglm.validation.refits import refit
from mortglm.validation.routes import options_of_formula, reaches
from mortglm.validation.scores import score_expectancies


class Trial(NamedTuple):
    """What a worker sends back."""

    cells: pd.DataFrame | None
    converged: bool
    error: str | None
    notes: list[msg.WarningRecord]
    simulated: pd.DataFrame | None = None


class Holdout:
    """A model's data, to be split in time.

    Attributes
    ----------
    cells : DataFrame
        The ``year``, ``age``, ``width`` and ``observed`` response of every row that could be
        forecast, also of those that the fit to all the years left out.
    """

    def __init__(self, name: Any, results: Any, options: Mapping[str, Any]) -> None:
        self.name, self._model_class, self._options = name, type(results.model), options
        self._basis = basis = basis_of(results)
        own = basis.sample
        own.require_cells("A back-test")
        self._variables = variables = basis.structure.variables if isinstance(basis, Fit) else []
        self._age, self._year = (own.column(role, "A back-test") for role in ("age", "year"))
        with msg.collect_warnings():  # the model has told of these rows already
            rows = read_alike(own, own.source.frame, [*variables, self._age, self._year], "drop")
        self._frame, self._deaths = rows.frame, rows.deaths
        self._populations = [n for n in table_columns(rows, variables) if n != self._year]
        self.cells = pd.DataFrame(
            {
                "year": rows.frame[self._year].array,
                "age": rows.frame[self._age].array,
                **{name: rows.frame[name].array for name in self._populations},
                "width": self._deaths.width,
                "observed": self._deaths.response,
            }
        )

    def trial(
        self, first: float, origin: float, wanted: Array, alpha: float, nsim: int, seed: int
    ) -> Trial:
        """Fit the years from `first` to `origin`, and forecast the `wanted` cells."""
        if not wanted.any():
            return Trial(None, False, "The years that follow have no data, or zero weight.", [])
        years = as_numbers(self._basis.sample.source.frame[self._year])
        with msg.collect_warnings() as notes:
            try:
                results = refit(
                    self._model_class, self._basis, (years >= first) & (years <= origin)
                )
                by_formula = reaches(basis_of(results), self._frame[wanted])
                route = self._predict if by_formula else self._forecast
                cells = self._judge(basis_of(results), route(results, wanted, alpha), wanted, alpha)
                scores = self._simulate(results, wanted, by_formula, nsim, seed) if nsim else None
            except ValueError as error:
                return Trial(None, False, str(error), notes)
        return Trial(cells, getattr(results, "converged", True), None, notes, scores)

    def _judge(self, past: Fit | Setup, rates: Array, wanted: Array, alpha: float) -> pd.DataFrame:
        deaths, (rate, lower, upper) = self._deaths.select(wanted), rates
        if np.isnan(rate).any():
            ages = msg.listing(self.cells["age"][wanted][np.isnan(rate)].unique())
            raise ValueError(f"The fitted years give no forecast for age {ages}.")
        observed = deaths.rate()
        cells = self.cells[wanted].drop(columns="observed")
        cells = cells.assign(observed=observed, forecast=rate, lower=lower, upper=upper)
        with np.errstate(all="ignore"):
            centre = np.log([rate, lower, upper])
            if past.sample.has_exposure:
                plain = Binomial if deaths.counts_lives else Poisson
                unit = plain(deaths.response, deaths.exposure, deaths.width, deaths.weights)
                cells["deviance"] = unit.unit_deviance(deaths.mean(centre[0]), np.empty(0))
                low, high = _count_limits(past, deaths, centre, alpha)
            else:
                cells["deviance"] = np.nan
                low, high = _rate_limits(past, deaths, centre, alpha)
        covered = (low <= observed) & (observed <= high)
        return cells.assign(covered=np.where(np.isnan(low + high), np.nan, covered))

    def _predict(self, results: Any, wanted: Array, alpha: float) -> Array:
        """Return the rates and their limits, by the model's formula."""
        prediction = results.get_prediction(self._frame[wanted])
        return np.column_stack([prediction.predicted, prediction.conf_int(alpha)]).T

    def _forecast(self, results: Any, wanted: Array, alpha: float) -> Array:
        """Return the rates and their limits, by the model's forecast."""
        rates = np.full((3, len(self.cells)), np.nan)
        for ahead, arguments in self._futures(results, wanted):
            forecast = results.forecast(**arguments, **self._options)
            cells = pd.MultiIndex.from_frame(self.cells.iloc[ahead][["age", "year"]])
            limits = forecast.rates_conf_int(alpha).assign(rate=forecast.rates.to_numpy().ravel())
            rates[:, ahead] = limits.reindex(cells)[["rate", "lower", "upper"]].to_numpy().T
        return rates[:, wanted]

    def _simulate(
        self, results: Any, wanted: Array, by_formula: bool, nsim: int, seed: int
    ) -> pd.DataFrame:
        """Score simulated life expectancies, for each population and year."""
        options = options_of_formula(fit_of(results)) if by_formula else self._options
        cells, scores = self.cells.assign(observed=self._deaths.rate()), []
        for ahead, arguments in self._futures(results, wanted):
            paths = results.simulate(**arguments, **options, nsim=nsim, rng=seed, progress=False)
            scores.append(score_expectancies(paths, cells.iloc[ahead], self._populations))
        return pd.concat(scores)

    def _futures(self, results: Any, wanted: Array) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Yield each population's wanted cells, and the arguments that forecast them."""
        sample = basis_of(results).sample
        last, spacing = sample.numbers("year").max(), np.diff(np.unique(self.cells["year"])).min()
        period = min(spacing, period_length(sample) or spacing)
        steps = int(np.ceil((self.cells["year"][wanted].max() - last) / period - 1e-9))
        keys = [self.cells[name] for name in self._populations] or np.zeros(len(self.cells))
        for members in self.cells.groupby(keys, observed=True).indices.values():
            if len(ahead := members[wanted[members]]):
                at = self._covariates(self._frame.iloc[members])
                yield ahead, {"steps": steps, **({"at": at} if at else {})}

    def _covariates(self, rows: pd.DataFrame) -> dict[str, Any]:
        """Return one population's covariates, past and future, as ``at=`` takes them."""
        axes = [self._age, self._year]
        known = rows.drop_duplicates(axes).set_index(axes)
        return {
            name: known[name].iloc[0]
            if known[name].nunique() == 1
            else partial(_look_up, known[name])
            for name in self._variables
            if name not in axes
        }


def _look_up(known: pd.Series, cells: pd.DataFrame) -> Array:
    # A cell without data is never judged, so any value will do there.
    found = known.index.get_indexer(pd.MultiIndex.from_frame(cells[list(known.index.names)]))
    return known.to_numpy()[found]


def _count_limits(past: Fit | Setup, deaths: DeathFamily, log_rates: Array, alpha: float) -> Array:
    """Widen the limits of the rates by the chance variation of the deaths."""
    means, extra, scale = deaths.mean(log_rates), np.empty(0), 1.0
    if isinstance(past, Fit):
        extra, scale = past.point.extra, past.dispersion(past.options.scale)
    mean = means[0]
    spread = deaths.variance(mean, extra) * scale / mean**2
    # The power 2/3 of a count is nearly normal.
    reach = special.ndtri(alpha / 2) * np.array([[1], [-1]]) * 2 / 3 * np.sqrt(spread)
    chance = mean * np.maximum(1 - spread / 9 + reach, 0) ** 1.5
    most = deaths.exposure if deaths.counts_lives else np.inf
    return deaths.rate(np.clip(_combined(means, chance - mean), 0, most))


def _rate_limits(past: Fit | Setup, rates: DeathFamily, log_rates: Array, alpha: float) -> Array:
    """Widen the limits of the rates by the residual variance of least squares."""
    if isinstance(past, Fit):
        transform, variance = past.estimator.transform, past.covariance.scale / rates.weights
    else:
        transform, variance = TRANSFORMS["log"], np.full(len(rates.width), past.scatter)
    chance = special.ndtri(alpha / 2) * np.sqrt(variance)
    limits = _combined(transform.forward(log_rates, rates.width)[0], chance)
    return np.exp(transform.inverse(limits, rates.width))


def _combined(forecast: Array, chance: Array) -> Array:
    """Add two independent errors in quadrature, on each side of the centre."""
    return forecast[0] + np.array([[-1], [1]]) * np.hypot(forecast[1:] - forecast[0], chance)
