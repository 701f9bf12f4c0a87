"""The ``forecast`` and ``simulate`` methods, for the results of any model that can forecast."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from mortglm._messages import issue_warnings, warn
from mortglm._typing import Array, Seed
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.fitted_populations import projectors_of_fit, with_correlated_indices
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.index_models import Order
from mortglm.forecast.index_projector import IndexProjector, Window
from mortglm.forecast.projectors import Projectors, checksum
from mortglm.forecast.rate_model import RateModel
from mortglm.forecast.simulation import NSIM, Simulation
from mortglm.samples.observations import Observations
from mortglm.samples.populations import At


class BootstrapDraws(Protocol):
    """The result of ``res.bootstrap(n)``, as far as a simulation reads it."""

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, with a row for each refit."""


class _Options(NamedTuple):
    """The options of ``forecast`` that every population's `IndexProjector` takes."""

    steps: int
    method: str | None
    order: Order | None
    gamma_order: Order | None
    window: Window | None
    jump_off: str


class ForecastingMixin:
    """A mixin for results, which supply ``_rate_model``."""

    _fit: Any = None  # the `Fit`, if the rates come from one
    _projector_class = IndexProjector
    _probe_class: type | None = None  # a `Probe`, if any values of the covariates can be projected

    def forecast(
        self,
        steps: int,
        *,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = (1, 1, 0),
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        drift_uncertainty: bool = True,
        close: Close = KANNISTO,
        at: Mapping[str, Any] | None = None,
    ) -> Forecast:
        r"""Forecast the indices, and from them rates, life tables and annuities.

        By default each period index is a random walk with drift, and the innovations of several
        are correlated:

        .. math:: \kappa_t = \kappa_{t-1} + d + \varepsilon_t, \quad \varepsilon_t \sim N(0, \Sigma)

        On real data such intervals are too narrow: in 16 countries, Lee-Carter's 95 % intervals
        held 65 % of the life expectancies that followed. `ConvergingTrend` does far better.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        method : {"random_walk", "linear", "arima", "formula"}, optional
            The model of the period indices. The default is ``"random_walk"``, or ``"arima"`` if
            there is an ``order``. ``"linear"`` is a straight line with independent errors.
            ``"formula"`` carries each restricted index on by its own formula, without errors.
        order : (p, d, q), optional
            With a mean if d = 0, and a drift if d = 1. By default the (p, 1, q) of lowest AIC,
            with p and q up to 2.
        gamma_order : (p, d, q) or None
            The same for a cohort index; None chooses by AIC.
        window : (first, last), optional
            The years that the period indices' model is estimated from; None leaves an end open.
            The forecast still starts from the last fitted year.
        jump_off : {"fitted", "observed"}
            The rates of the last year from which the forecast starts.
        drift_uncertainty : bool
            Whether intervals allow for the drift and the variance being estimates.
        close : "kannisto", "law", dict or False
            Life tables go on from the last fitted age to 120 by Kannisto's law, fitted to each
            year's rates and adjusted to keep an open group's rate. A dict sets its ``fit_ages``,
            ``from_age`` or ``to_age``. "law" gives a law the ages and rates of its own
            ``life_table``. False treats the last fitted age as an open group.
        at : dict, optional
            The population and the covariates to forecast, by column: ``{"sex": "male"}``. A value
            may also be a Series by year or by age, or a function of a frame of ages and years.
            By default every population of the data, in one future. A covariate with many values,
            such as a pension, may be left for ``value`` to read from each member.

        Returns
        -------
        Forecast

        Notes
        -----
        **ARIMA.** The coefficients maximise the exact Gaussian likelihood of the differenced index.
        That often has several maxima, so the search has eight fixed starts for each coefficient. An
        MA root may lie on the unit circle, and an AR root that tends to it stops just short. The
        choice by AIC passes over an order whose best fit has a root of modulus 1.01 or less. A
        cohort index's model supplies the unborn cohorts, and the clipped ones at both ends.

        **Gaps and periods.** A change across missing years counts as all the years that it spans. A
        table that passes through such a year takes its index from the years on both sides, with a
        warning. With periods of several years, ``year=2017`` means the period that holds 2017. A
        model with a cohort index always has periods, whatever its ``year_width``.

        **The start.** ``method="linear"`` starts from the line, and not from the last index. Under
        ``jump_off="observed"``, an age without a rate keeps its fitted one, with a warning.

        **Closing.** Kannisto's law is fitted to ages 80 to 95, or to the last 16 years of age if
        the data end sooner. In an open group, a cohort keeps the curve of the year in which it
        enters. Where old-age rates do not rise with age, the highest is held constant, with a
        warning. A law's forecast warns if its own tables differ from the closed ones by over 0.02
        years.

        **Age groups.** Period tables use the graduated rule of `LifeTable`, and a binomial fit
        keeps its q. Cohort tables have single ages, over which each group's rate is spread in the
        shape of the last fitted year.

        **Covariates.** A column that is any function of age, or a polynomial in age and year up to
        the third degree, is carried on for you. Setting it to one value draws a warning.
        """
        options = _Options(steps, method, order, gamma_order, window, jump_off)
        projectors, _ = self._index_projectors(at, options)
        return Forecast(projectors, close=close, drift_uncertainty=drift_uncertainty)

    def simulate(
        self,
        steps: int,
        *,
        nsim: int = NSIM,
        rng: Seed = None,
        parameter_uncertainty: bool = True,
        drift_uncertainty: bool = True,
        process_uncertainty: bool = True,
        bootstrap: BootstrapDraws | pd.DataFrame | None = None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = (1, 1, 0),
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        close: Close = KANNISTO,
        at: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        """Simulate futures: draw the parameters, refit the index models, and draw a path.

        The refit estimates drift, variance and starting point anew on every path. An ARIMA
        model's order and its AR and MA coefficients stay those of the fit itself.

        Parameters
        ----------
        steps : int
            As in `forecast`.
        nsim : int
            The number of paths. A fit to a simulated standard has as many as that by default.
        rng : int or Generator, optional
            One seed gives the same paths for any ``n_jobs`` and ``steps``. It is no way to link
            populations: leave out `at`, and they all come on common paths.
        parameter_uncertainty : bool
            Draw the fitted parameters, by default from their asymptotic normal distribution.
        drift_uncertainty : bool
            Draw each path's drift and variance around their estimates.
        process_uncertainty : bool
            Draw the indices' future innovations.
        bootstrap : result of ``res.bootstrap(n)``, optional
            Take the parameters from these refits, each in turn.
        method, order, gamma_order, window, jump_off, close, at
            As in `forecast`.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar when a result takes more than a moment.

        Returns
        -------
        Simulation

        Notes
        -----
        A simulation warns if, within 30 years, one path in 40 has far fewer years lived over the
        fitted ages than the worst fitted year. The limit is 4 years, plus five standard deviations
        of a random walk with the past's yearly changes, unless chance or one shock sets their size.

        References
        ----------
        Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.2.1.
        """
        options = _Options(steps, method, order, gamma_order, window, jump_off)
        projectors, first = self._index_projectors(at, options)
        if bootstrap is not None and not parameter_uncertainty:
            raise ValueError("bootstrap draws the parameters: drop parameter_uncertainty=False.")
        if process_uncertainty:
            first.warn_if_smooth()
        parameters: bool | Array = parameter_uncertainty
        if bootstrap is not None:
            parameters = _bootstrap_params(bootstrap, first.model)
        elif parameter_uncertainty:
            first.warn_if_skewed()
        if first.model.has_own_indices and len(projectors) > 1:
            projectors = with_correlated_indices(projectors)
        return Simulation(
            projectors,
            nsim,
            rng,
            parameters=parameters,
            drift=drift_uncertainty,
            process=process_uncertainty,
            close=close,
            n_jobs=n_jobs,
            progress=progress,
            identity=first.followed_paths,
        )

    def _rate_model(self, at: Mapping[str, Any] | None) -> RateModel:
        """Describe the fit, for the population and covariates in ``at``."""
        raise NotImplementedError

    def _observations(self) -> Observations:
        """Describe the fit's deaths, for ``actual_vs_expected``."""
        return Observations()

    def _index_projectors(self, at: At, options: _Options) -> tuple[Projectors, IndexProjector]:
        """Return the projectors of the populations that `at` leaves open, and the first one."""
        projector_at = partial(self._index_projector, options)
        if self._fit is None:
            projectors = Projectors.of([projector_at(at, None)])
        else:
            sample = self._fit.sample
            structure = self._fit.structure
            at = structure.complete_at(sample, at, over_years=True)
            probe_at = None if self._probe_class is None else partial(self._probe_class, self._fit)
            projectors = projectors_of_fit(
                sample, structure.variables, at, projector_at, probe_at, structure.durations(sample)
            )
        first = cast(IndexProjector, projectors.make(0))
        key = None if self._fit is None else checksum(first.model.params)
        return replace(projectors, key=key), first

    def _index_projector(
        self, options: _Options, at: At, first: IndexProjector | None
    ) -> IndexProjector:
        """Project one population, and repeat those of the fit's warnings that concern its rates."""
        model = self._rate_model(at)
        if self._fit is not None:
            issue_warnings(
                record._replace(text=f"The fit behind this forecast is in doubt. {record.text}")
                for record in self._fit.rate_warnings
            )
        projector = self._projector_class(model, *options, first)
        projector.observations = self._observations() if first is None else first.observations
        return projector


def _bootstrap_params(bootstrap: BootstrapDraws | pd.DataFrame, model: RateModel) -> Array:
    """Return a bootstrap's parameters as records by name, without the refits that failed."""
    draws = bootstrap if isinstance(bootstrap, pd.DataFrame) else getattr(bootstrap, "params", None)
    if not isinstance(draws, pd.DataFrame):
        raise ValueError(
            "bootstrap must be the result of res.bootstrap(n), or a DataFrame with one row for "
            f"each draw of the parameters, not {type(bootstrap).__name__}."
        )
    if set(draws.columns) != {*model.names, *model.other_names}:
        raise ValueError("bootstrap has other parameters than this fit. Use this fit's bootstrap.")

    values = draws.to_numpy(dtype=float)
    is_complete = np.isfinite(values).all(axis=1)
    if not is_complete.any():
        raise ValueError("bootstrap holds no complete draw of the parameters.")
    n_incomplete = np.count_nonzero(~is_complete)
    if n_incomplete > 0:
        warn(f"{n_incomplete} of {len(values)} bootstrap draws are incomplete and left out.")

    return np.asarray(draws[is_complete].astype(float).to_records(index=False))
