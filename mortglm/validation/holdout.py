"""One step of a back-test: fit up to an origin, forecast, and compare with the held-out years."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup, fit_of, fit_or_setup
from mortglm.base.results import MortalityResults
from mortglm.engine.families import Binomial, DeathFamily, Poisson
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.fit import Fit
from mortglm.inference.resampling import max_deaths
from mortglm.samples.columns import as_numbers
from mortglm.samples.periods import period_length
from mortglm.samples.populations import table_columns
from mortglm.samples.reading import read_new_data
from mortglm.validation.covariates import covariates_of
from mortglm.validation.formula_forecasts import can_predict_by_formula, formula_simulation_options
from mortglm.validation.refits import AnyResults, refit
from mortglm.validation.scoring_rules import score_expectancies

TIME_TOLERANCE = 1e-9  # the rounding error of a year, or of a number of periods


class Split(NamedTuple):
    """A division of the data in time: the years to fit, and the later cells to forecast."""

    first_year: float
    origin: float  # the last year that is fitted
    is_held_out: Array  # for each row of `Holdout.cells`


class SplitOutcome(NamedTuple):
    """How one model did on one split.

    Attributes
    ----------
    error : str or None
        Why there is no forecast. If so, the two frames are None.
    forecasts, simulations : DataFrame or None
        The rows of `Backtest.forecasts` and `Backtest.simulations`.
    """

    converged: bool
    warnings: list[msg.WarningRecord]
    error: str | None = None
    forecasts: pd.DataFrame | None = None
    simulations: pd.DataFrame | None = None


class Holdout:
    """A model with its data, ready to be refitted and scored on any `Split`.

    Attributes
    ----------
    name : Hashable
        What the back-test calls the model.
    cells : DataFrame
        The ``year``, ``age``, ``width`` and ``observed`` response of every row that could be
        forecast, also of those that the fit to all the years left out. If the options have an
        ``at``, they are the rows of that population, though the refits take them all.
    """

    def __init__(
        self, name: Hashable, results: AnyResults, forecast_options: Mapping[str, Any]
    ) -> None:
        self.name = name
        self.model_class = type(results.model)
        self._forecast_options = dict(forecast_options)
        at = self._forecast_options.pop("at", None)
        self._full_fit = fit_or_setup(results)

        sample = self._full_fit.sample
        sample.require_cells("A back-test")
        if isinstance(self._full_fit, Fit):
            self._variables = self._full_fit.structure.variables
        else:
            self._variables = self._full_fit.keywords.get("population", [])
        self._age_column = sample.column_name("age", "A back-test")
        self._year_column = sample.column_name("year", "A back-test")

        needed = [*self._variables, self._age_column, self._year_column]
        with msg.collect_warnings():  # the model has warned of these rows already
            rows = read_new_data(sample, sample.source.frame, needed, "drop")
        self._population_columns = [
            column for column in table_columns(rows, self._variables) if column != self._year_column
        ]
        if at is not None:
            rows = rows.leave_out(~self._is_at(rows.frame, at), "they are of other populations")
        self._frame = rows.frame
        self._deaths = rows.deaths
        self.cells = pd.DataFrame(
            {
                "year": np.asarray(rows.frame[self._year_column]),
                "age": rows.frame[self._age_column].array,
                **{column: rows.frame[column].array for column in self._population_columns},
                "width": self._deaths.width,
                "observed": self._deaths.response,
            }
        )

    def evaluate(self, split: Split, alpha: float, nsim: int, seed: int) -> SplitOutcome:
        """Fit the split's earlier years, and score the forecast of its held-out cells."""
        is_held_out = split.is_held_out
        if not is_held_out.any():
            cause = "The years that follow have no data, or zero weight."
            return SplitOutcome(converged=False, warnings=[], error=cause)

        years = as_numbers(self._full_fit.sample.source.frame[self._year_column])
        is_fitted = (years >= split.first_year) & (years <= split.origin)
        with msg.collect_warnings() as warnings:
            try:
                results = refit(self.model_class, self._full_fit, is_fitted)
                fit = fit_or_setup(results)
                by_formula = can_predict_by_formula(fit, self._frame[is_held_out])
                if by_formula:
                    rates = self._predict_rates(results, is_held_out, alpha)
                else:
                    rates = self._forecast_rates(results, is_held_out, alpha)
                forecasts = self._score_rates(fit, rates, is_held_out, alpha)

                simulations = None
                if nsim:
                    simulations = self._score_simulations(
                        results, is_held_out, nsim, seed, by_formula=by_formula
                    )
            except ValueError as error:
                return SplitOutcome(converged=False, warnings=warnings, error=str(error))

        converged = getattr(results, "converged", True)  # a method without a likelihood has none
        return SplitOutcome(converged, warnings, forecasts=forecasts, simulations=simulations)

    def _is_at(self, frame: pd.DataFrame, at: Mapping[str, Any]) -> Array:
        """Return the mask of the rows that have the values in `at`."""
        if not isinstance(at, Mapping) or not all(map(pd.api.types.is_scalar, at.values())):
            raise ValueError(
                f"Here at chooses the rows to score, as in {{'sex': 'male'}}; not {at!r}."
            )
        axes = (self._age_column, self._year_column)
        covariates = [name for name in self._variables if name not in axes]
        is_member = np.ones(len(frame), dtype=bool)
        for name, value in at.items():
            if name not in covariates:
                raise ValueError(f"at names {name!r}, which is no covariate of {self.name}.")
            msg.require_choice(f"at[{name!r}]", value, frame[name][is_member].unique().tolist())
            is_member &= (frame[name] == value).to_numpy()
        return is_member

    # The two ways to get rates. Each returns three rows: the rates, their lower limits and their
    # upper limits.

    def _predict_rates(self, results: AnyResults, is_held_out: Array, alpha: float) -> Array:
        # Only results with a likelihood have a formula to predict by.
        prediction = cast(MortalityResults, results).get_prediction(self._frame[is_held_out])
        return np.column_stack([prediction.predicted, prediction.conf_int(alpha)]).T

    def _forecast_rates(self, results: AnyResults, is_held_out: Array, alpha: float) -> Array:
        rates = np.full((3, len(self.cells)), np.nan)
        for rows, arguments in self._populations_to_forecast(results, is_held_out):
            forecast = results.forecast(**arguments, **self._forecast_options)
            cells = pd.MultiIndex.from_frame(self.cells.iloc[rows][["age", "year"]])
            table = forecast.rates_conf_int(alpha).assign(rate=forecast.rates.to_numpy().ravel())
            rates[:, rows] = table.reindex(cells)[["rate", "lower", "upper"]].to_numpy().T
        return rates[:, is_held_out]

    # Scores.

    def _score_rates(
        self, fit: Fit | Setup, rates: Array, is_held_out: Array, alpha: float
    ) -> pd.DataFrame:
        """Return the held-out cells with their forecasts, deviances and coverage."""
        deaths = self._deaths.select(is_held_out)
        rate, lower, upper = rates
        if np.isnan(rate).any():
            ages = self.cells["age"][is_held_out][np.isnan(rate)].unique()
            raise ValueError(f"The fitted years give no forecast for age {msg.listing(ages)}.")

        observed = deaths.rate()
        cells = self.cells[is_held_out].drop(columns="observed")
        cells = cells.assign(observed=observed, forecast=rate, lower=lower, upper=upper)
        with np.errstate(all="ignore"):
            log_rates = np.log([rate, lower, upper])
            if fit.sample.has_exposure:
                cells["deviance"] = _unit_deviance(deaths, log_rates[0])
                lowest, highest = _prediction_limits_of_deaths(fit, deaths, log_rates, alpha)
            else:
                cells["deviance"] = np.nan
                lowest, highest = _prediction_limits_of_rates(fit, deaths, log_rates, alpha)

        is_covered = (lowest <= observed) & (observed <= highest)
        return cells.assign(covered=np.where(np.isnan(lowest + highest), np.nan, is_covered))

    def _score_simulations(
        self, results: AnyResults, is_held_out: Array, nsim: int, seed: int, *, by_formula: bool
    ) -> pd.DataFrame:
        """Score simulated life expectancies, for each population and year."""
        options = self._forecast_options
        if by_formula:
            options = formula_simulation_options(fit_of(results))
        cells = self.cells.assign(observed=self._deaths.rate())

        scores = []
        for rows, arguments in self._populations_to_forecast(results, is_held_out):
            paths = results.simulate(**arguments, **options, nsim=nsim, rng=seed, progress=False)
            scores.append(score_expectancies(paths, cells.iloc[rows], self._population_columns))
        return pd.concat(scores)

    # The arguments of ``forecast`` and ``simulate``.

    def _populations_to_forecast(
        self, results: AnyResults, is_held_out: Array
    ) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Yield the positions of each population's held-out cells, with ``steps`` and ``at``."""
        steps = self._count_steps(results, is_held_out)
        keys = [self.cells[column] for column in self._population_columns]
        if not keys:  # there is one population
            keys = [np.zeros(len(self.cells))]

        for rows in self.cells.groupby(keys, observed=True).indices.values():
            held_out_rows = rows[is_held_out[rows]]
            if not len(held_out_rows):
                continue
            arguments: dict[str, Any] = {"steps": steps}
            axes = [self._age_column, self._year_column]
            covariates = covariates_of(self._frame.iloc[rows], self._variables, axes)
            if covariates:
                arguments["at"] = covariates
            yield held_out_rows, arguments

    def _count_steps(self, results: AnyResults, is_held_out: Array) -> int:
        """Return the number of periods from the last fitted year to the last held-out one."""
        sample = fit_or_setup(results).sample
        last_fitted = sample.numbers("year").max()
        last_held_out = self.cells["year"][is_held_out].max()
        spacing = np.diff(np.unique(self.cells["year"])).min()
        period = min(spacing, period_length(sample) or spacing)
        return int(np.ceil((last_held_out - last_fitted) / period - TIME_TOLERANCE))


def _unit_deviance(deaths: DeathFamily, log_rate: Array) -> Array:
    """Return each cell's Poisson or binomial deviance, which no model's dispersion affects."""
    family_class = Binomial if deaths.counts_lives else Poisson
    family = family_class(deaths.response, deaths.exposure, deaths.width, deaths.weights)
    return family.unit_deviance(deaths.mean(log_rate), np.empty(0))


def _prediction_limits_of_deaths(
    fit: Fit | Setup, deaths: DeathFamily, log_rates: Array, alpha: float
) -> Array:
    """Return lower and upper limits of the observed rates, allowing for the variance of deaths.

    The rows of `log_rates` are the forecast and its two limits. The power 2/3 of a count with mean
    m and variance v m^2 is nearly normal, with mean (1 - v / 9) and standard deviation
    2/3 sqrt(v), both times m^(2/3).
    """
    means = deaths.mean(log_rates)
    mean = means[0]
    extra = np.empty(0)
    scale = 1.0
    if isinstance(fit, Fit):
        extra = fit.point.extra
        # A robust covariance does not take the family's variance on trust, so that is measured.
        default_scale = "X2" if fit.options.is_robust else None
        scale = fit.comparison_scale(fit.options.scale or default_scale)
    relative_variance = deaths.variance(mean, extra) * scale / mean**2

    normal_quantiles = special.ndtri(alpha / 2) * np.array([[1], [-1]])  # lower, upper
    deviations = normal_quantiles * 2 / 3 * np.sqrt(relative_variance)
    count_quantiles = mean * np.maximum(1 - relative_variance / 9 + deviations, 0) ** 1.5

    limits = _add_in_quadrature(means, count_quantiles - mean)
    return deaths.rate(np.clip(limits, 0, max_deaths(deaths)))


def _prediction_limits_of_rates(
    fit: Fit | Setup, observed: DeathFamily, log_rates: Array, alpha: float
) -> Array:
    """Return the same limits for rates without an exposure, allowing for the residual variance."""
    if isinstance(fit, Fit):
        transform = fit.estimator.transform
        variance = fit.covariance.scale / observed.weights
    else:
        transform = TRANSFORMS["log"]
        variance = np.full(len(observed.width), fit.residual_variance)

    transformed = transform.forward(log_rates, observed.width)[0]
    limits = _add_in_quadrature(transformed, special.ndtri(alpha / 2) * np.sqrt(variance))
    return np.exp(transform.inverse(limits, observed.width))


def _add_in_quadrature(forecast: Array, noise: Array) -> Array:
    """Widen each side of an interval, of length a, to sqrt(a^2 + noise^2).

    The rows of `forecast` are the centre and its two limits. The result has the two new limits.
    """
    centre = forecast[0]
    half_widths = np.hypot(forecast[1:] - centre, noise)
    return centre + np.array([[-1], [1]]) * half_widths
