"""The results of a converging trend: its rates and residuals, its forecasts and its summary."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.base.access import Setup
from mortglm.base.markup import Summary
from mortglm.base.saving import document
from mortglm.base.saving.archive import File
from mortglm.fitting.fit import Fit
from mortglm.forecast.arguments import read_times
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.common_shocks import ShockWeights, weights_of_correlation
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.life_tables import read_until
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.projector import steps_to_reach
from mortglm.forecast.projectors import Projectors, checksum, for_each_population, select, stack
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.forecast.simulation import Simulation
from mortglm.forecast.sources import CentralPath
from mortglm.forecast.targets import require_targets_by_population, targets_of_population
from mortglm.inference.prediction import Prediction, PredictionRows, predict
from mortglm.inference.residuals import plot_fit_residuals
from mortglm.plots.surfaces import plot_improvement
from mortglm.samples.observations import Observations
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At, Populations, split_year_from
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import MAX_TABLE_AGE, last_step
from mortglm.tables.life_table import LifeTable
from mortglm.trend.known_rates import TrendStructure, fit_with_known_rates
from mortglm.trend.method import cumulative_improvement
from mortglm.trend.populations import TrendPopulations
from mortglm.trend.prediction import TrendPrediction
from mortglm.trend.projector import Coupling, TrendProjector
from mortglm.trend.refusals import refuse_member
from mortglm.trend.scenarios import ScenarioMixture
from mortglm.trend.summary import describe_range, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mortglm.trend.model import ConvergingTrend

_YEARS_PLOTTED = 30  # of the future, by default
_YEARS_AVERAGED = 5  # in the plot, where single years would show little but noise


class TrendResults:
    """A fitted `ConvergingTrend`.

    Its rates are the smoothed ones in the fitted years, and the central forecast after them. It has
    no parameters and no likelihood, so ``params``, ``aic``, tests and the like raise an
    `AttributeError` that says what to use.

    Attributes
    ----------
    model : ConvergingTrend
    nobs : int
        The rows used.
    """

    def __init__(
        self, model: "ConvergingTrend", setup: Setup, populations: TrendPopulations
    ) -> None:
        self.model = model
        self.nobs = len(setup.sample)
        self._setup = setup
        self._populations = populations

    @property
    def improvement(self) -> pd.Series:
        """The recent yearly fall of the log rate, by age: 0.02 is about 2 % a year."""
        return self._by_age(attrgetter("recent_improvement"), "improvement")

    @property
    def long_term(self) -> pd.Series:
        """The yearly fall into which `improvement` fades, by age."""
        return self._by_age(attrgetter("long_term_improvement"), "long_term")

    @property
    def fittedvalues(self) -> pd.Series:
        """The left side at the smoothed rates: deaths if there is an exposure, else the rate."""
        return self._by_row(self._rates_fit.fitted)

    @property
    def resid_response(self) -> pd.Series:
        """The left side less `fittedvalues`."""
        return self._by_row(self._setup.sample.deaths.response - self._rates_fit.fitted)

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations. Rates alone have those of their logs."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed square roots of each row's deviance. For rates alone, as `resid_pearson`."""
        return self._residuals("deviance")

    def predict(self, exog: Any = None, which: str = "rate", **columns: Any) -> pd.Series:
        """Predict for rows of fitted or future years; by default, for the fitted rows.

        Parameters
        ----------
        exog : DataFrame, optional
            With the year, and the age at which a fitted group starts. A row with a missing value
            gets NaN.
        which : {"rate", "probability", "deaths", "linear", "mean"}
            As in the ``predict`` of other models. "linear" is the log rate.
        **columns
            ``exposure``, ``age`` or ``year``: values, or another column's name.

        Returns
        -------
        Series
            Labelled like the rows. In future years these are the rates of `forecast`.
        """
        return predict(self._rates_fit, exog, which, **columns)

    def get_prediction(self, exog: Any = None, which: str = "rate", **columns: Any) -> Prediction:
        """Predict for future years as `predict` does, with the intervals of `forecast`.

        The method does not measure the error of its smoothing, so fitted years have no intervals.
        """
        fit = self._rates_fit
        return TrendPrediction(fit, PredictionRows(fit.spec, exog, which, columns))

    def life_table(
        self,
        at: At = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        until: float | None = None,
        close: Close = "kannisto",
    ) -> LifeTable:
        """Return the life tables of fitted or future years, which are those of `forecast`.

        Parameters
        ----------
        at : dict, optional
            The population; by default all of them. A year here is the same as `year`.
        year, cohort : int or list of int, optional
            For period tables, by default of every fitted year; or the years of birth.
        age, until : float, optional
            The table's first age, and the age at which to stop.
        close : "kannisto", dict or False
            How the table goes on beyond the fitted ages, as in `forecast`.
        """
        at, year = split_year_from(at, self._setup.sample, year, cohort)
        positions, _ = self._selected(at)
        mixtures = [self._populations.mixtures[position] for position in positions]
        fitted_years = reduce(np.intersect1d, [mixture.years for mixture in mixtures])
        if year is None and cohort is None:
            year = fitted_years
        last_year = read_times(year, cohort, default=fitted_years).labels.max()
        if cohort is not None:
            last_year += np.ceil(min(read_until(until), MAX_TABLE_AGE)) - 1

        make = partial(self._projector_up_to, year=last_year)
        projectors = Projectors(self._populations.labels, make).where(at or {})
        central = CentralPath(drift=False)
        tables: ProjectedTables = ProjectedTables(projectors, central, close)
        return tables.life_table(year=year, cohort=cohort, age=age, until=until)

    def forecast(
        self,
        steps: int,
        *,
        expectancy: pd.Series | None = None,
        drift_uncertainty: bool = True,
        close: Close = KANNISTO,
        at: At = None,
    ) -> Forecast:
        """Forecast the rates, and from them life tables and annuities.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        expectancy : Series, optional
            The period life expectancy at the youngest fitted age, for each forecast year. That
            year's log rates move by a multiple of the default long-term rate's shape, until
            ``life_expectancy()`` returns it. The intervals move with them. For several populations
            it has them as an outer level.
        drift_uncertainty : bool
            Whether intervals allow for an error in the trend, and in the size of the shocks.
        close : "kannisto", dict or False
            As in the ``forecast`` of other models. False treats the last fitted age as open.
        at : dict, optional
            The population, as in ``{"sex": "male"}``. By default all of them, in one future.

        Returns
        -------
        Forecast
        """
        projectors = self._projectors(steps, expectancy, close, at)
        return Forecast(projectors, close=close, drift_uncertainty=drift_uncertainty)

    def simulate(
        self,
        steps: int,
        *,
        nsim: int = 1000,
        rng: Seed = None,
        expectancy: pd.Series | None = None,
        parameter_uncertainty: bool = True,
        drift_uncertainty: bool = True,
        process_uncertainty: bool = True,
        close: Close = KANNISTO,
        at: At = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        r"""Simulate futures around the forecast. After h years, a path's log rate departs by

        .. math:: \sigma g_x (e_{x1} + \dots + e_{xh} + h e_{x0} / \sqrt 5) + u_{x0} + u_{xh}

        The lasting shocks e are standard normal and correlated over ages, and g falls from 2 at
        birth to 0.6 at 100. Each path draws its own sigma, around a value set by the method's past
        errors. The passing noise u has a quarter of the covariance of the past yearly falls.
        Between populations, e and u have the model's ``correlation``.

        Parameters
        ----------
        steps, expectancy, close, at
            As in `forecast`.
        nsim : int
            The number of paths.
        rng : int or Generator, optional
            One seed gives the same paths for any ``n_jobs``, ``steps`` and ``at``.
        parameter_uncertainty : bool
            Draw the error of the starting rates, :math:`u_0`.
        drift_uncertainty : bool
            Draw sigma, and the error of the trend, :math:`e_0`.
        process_uncertainty : bool
            Draw each future year's e and u.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar when a result takes more than a moment.

        Returns
        -------
        Simulation
        """
        return Simulation(
            self._projectors(steps, expectancy, close, at),
            nsim,
            rng,
            parameters=parameter_uncertainty,
            drift=drift_uncertainty,
            process=process_uncertainty,
            close=close,
            n_jobs=n_jobs,
            progress=progress,
        )

    def summary(self, *, full: bool = False) -> Summary:
        """Set the recent improvement beside the long-term rate; `full` lists every age."""
        populations = self._populations

        def warn_of_shock(position: int) -> None:
            msg.issue_warnings(_shock_warnings(populations.rows_of(self._setup.sample, position)))

        with msg.collect_warnings() as warnings:
            for_each_population(populations.labels, warn_of_shock)
        return summarise(self, self._setup, populations, warnings, full=full)

    def plot(
        self, steps: int | None = None, *, at: At = None, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw past and projected improvement as a heat map over ages and years.

        The past is smoothed over ages, and averaged over five years.

        Parameters
        ----------
        steps : int, optional
            As in `forecast`; by default, 30 years.
        at : dict, optional
            The population. By default each has a panel.
        ax : Axes, optional
            Or a list of them, for several populations.
        """
        positions, labels = self._selected(at)
        titles = ["the map"]
        if labels is not None:
            titles = [msg.population(values, labels.names) for values in labels]
        falls = {
            title: _falls_to_plot(self._populations.mixtures[position], steps)
            for title, position in zip(titles, positions, strict=True)
        }
        return plot_improvement(falls, ax=ax)

    def plot_residuals(
        self,
        against: str | Sequence[str] | None = None,
        *,
        kind: str = "deviance",
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot the residuals around the smoothed rates, as other models' ``plot_residuals`` does.

        Each year is smoothed by itself, so expect no pattern by year. One by cohort or by age shows
        what the smoothing misses.
        """
        sample = self._setup.sample.leave_out(self._lacks_residual(), "the log rate is infinite")
        return plot_fit_residuals(self._fit_with_known_rates(sample), against, kind, ax)

    def save(self, fname: File) -> None:
        """Write the data and the options to a path or a binary file, for `mortglm.load`."""
        document.save(self._setup, type(self.model), fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Open a saved fit, as `mortglm.load` does."""
        return document.load(fname, None)

    if not TYPE_CHECKING:  # so that type checkers and editors still report a missing member

        def __getattr__(self, name: str) -> Any:
            refuse_member("ConvergingTrend", name)
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        # That fit refers back to these results, and is quickly built again.
        return {name: value for name, value in vars(self).items() if name != "_rates_fit"}

    def __repr__(self) -> str:
        years = describe_range([mixture.years for mixture in self._populations.mixtures])
        return f"<{self._setup.name} results: {self.nobs} rows, {years}>"

    def _by_age(self, values_of: Callable[[ScenarioMixture], Array], name: str) -> pd.Series:
        parts = [
            pd.Series(values_of(mixture), index=pd.Index(mixture.ages, name="age"), name=name)
            for mixture in self._populations.mixtures
        ]
        return stack(self._populations.labels, parts)

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._setup.sample.frame.index)

    @cached_property
    def _rates_fit(self) -> Fit[TrendStructure]:
        return self._fit_with_known_rates(self._setup.sample)

    def _fit_with_known_rates(self, sample: Sample) -> Fit[TrendStructure]:
        return fit_with_known_rates(
            sample, self._setup.name, self._populations, self._projector_up_to
        )

    def _residuals(self, kind: str) -> pd.Series:
        residuals = self._rates_fit.residuals(kind)
        return self._by_row(np.where(self._lacks_residual(), np.nan, residuals))

    def _lacks_residual(self) -> Array:
        """Return the mask of the rows, among rates alone, whose log rate is infinite."""
        return self._rates_fit.likelihood.family.weights == 0

    def _selected(self, at: At) -> tuple[Array, pd.Index | None]:
        """Return the positions and the labels of the populations that have the values in `at`."""
        labels = self._populations.labels
        if labels is None or not isinstance(at, Mapping) or not at:
            if at is not None:
                Populations.one(self._setup.sample, [], at)  # raises an error for any covariate
            return np.arange(len(self._populations.mixtures)), labels
        return select(labels, at)

    def _projectors(
        self, steps: int, expectancy: pd.Series | None, close: Close, at: At
    ) -> Projectors:
        """Return the projectors of the populations in `at`, whose errors are correlated."""
        steps = msg.require_count("steps", steps)
        _, labels = self._selected(at)
        if labels is not None:
            require_targets_by_population(expectancy, labels)
        populations = self._populations
        if len(populations.mixtures) == 1:
            return Projectors(labels, partial(self._projector, steps, expectancy, close, None))

        weights = weights_of_correlation(populations.correlation, len(populations.mixtures))
        key = checksum(np.hstack([mixture.jump_off for mixture in populations.mixtures]))
        make = partial(self._projector, steps, expectancy, close, weights)
        return Projectors(populations.labels, make, key=key).where(at or {})

    def _projector_up_to(self, position: int, year: float) -> TrendProjector:
        """Return the shortest projection of a population that has rates for a calendar year."""
        mixture = self._populations.mixtures[position]
        steps = steps_to_reach(year, mixture.years[-1], mixture.period)
        return self._projector(steps, None, KANNISTO, None, position)

    def _projector(
        self,
        steps: int | None,
        expectancy: pd.Series | None,
        close: Close,
        weights: Sequence[ShockWeights] | None,
        position: int,
    ) -> TrendProjector:
        populations = self._populations
        sample = populations.rows_of(self._setup.sample, position)
        if steps is not None:
            msg.issue_warnings(_shock_warnings(sample))
        labels = {name: sample.frame[name].iloc[0] for name in populations.columns}
        projector = TrendProjector(
            populations.mixtures[position],
            steps,
            targets_of_population(expectancy, labels),
            close,
            widths_confirmed="last age" in sample.call.confirmed,
            coupling=None if weights is None else Coupling(weights[position], populations.mixtures),
        )
        projector.population = population_of(sample) | labels
        projector.observations = Observations.of(sample).with_rows(sample)
        return projector


def _shock_warnings(sample: Sample) -> list[msg.WarningRecord]:
    """Warn of a shock in the last years, unless the user has already lowered their weight."""
    has_lower_weight = sample.numbers("weights", 1.0) < 1
    full_weight = sample.leave_out(has_lower_weight, "the user doubts them")
    return final_shock_warnings(full_weight, mixes=True)


def _falls_to_plot(
    mixture: ScenarioMixture, steps: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the past and the future improvements, as ages by years."""
    if steps is None:
        steps = math.ceil(_YEARS_PLOTTED / mixture.period)
    else:
        steps = msg.require_count("steps", steps)

    improvements = _improvement_table(mixture, steps)
    window = max(round(_YEARS_AVERAGED / mixture.period), 1)
    past = improvements.iloc[:-steps].rolling(window, min_periods=1, center=True).mean()
    future = improvements.iloc[-steps:]
    return past.T, future.T


def _improvement_table(mixture: ScenarioMixture, steps: int) -> pd.DataFrame:
    """Return the past and the projected improvements, as years by the age groups' middles."""
    past_log_rates = mixture.scenarios[0].past_log_rates
    horizons = mixture.period * np.arange(steps + 1)[:, None]
    cumulative = cumulative_improvement(
        mixture.recent_improvement, mixture.long_term_improvement, horizons
    )
    falls = np.vstack([-np.diff(past_log_rates, axis=0), np.diff(cumulative, axis=0)])

    years = mixture.years[0] + mixture.period * np.arange(1, len(past_log_rates) + steps)
    widths = np.where(np.isinf(mixture.widths), last_step(mixture.ages), mixture.widths)
    middle_ages = mixture.ages + (widths - 1) / 2
    return pd.DataFrame(falls / mixture.period, index=years, columns=middle_ages)
