"""The results of Linear-Link: rates derived from life expectancies, and forecasts of them."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._keywords import Default, forwards_keywords
from mortglm._typing import Array, Seed
from mortglm.fitting.fit import Fit
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.fitted_populations import projectors_of_fit, with_correlated_indices
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.index_models import Order
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.forecast.simulation import Simulation
from mortglm.forecast.targets import require_targets_by_population, targets_of_population
from mortglm.plots import surfaces as plots
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.surfaces.checks import life_table_widths
from mortglm.surfaces.linear_link.curves import Rotation
from mortglm.surfaces.linear_link.derived import DerivedLifeTable, DerivedTables
from mortglm.surfaces.linear_link.fitted import (
    model_life_table,
    observed_and_fitted_tables,
    population_tables,
)
from mortglm.surfaces.linear_link.observed import read_tables, table_expectancies
from mortglm.surfaces.linear_link.projector import LinkProjector, TimeSeriesOptions
from mortglm.surfaces.linear_link.structure import LinkStructure
from mortglm.surfaces.results import SurfaceResults
from mortglm.tables.life_table import LifeTable
from mortglm.tables.plausibility import rates_collapse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RATE_FLOOR = 1e-5  # the paper's, so that a year without deaths has a finite error
# That of every model's forecast, whose keywords these methods take.
_DEFAULT_GAMMA_ORDER = (1, 1, 0)
_N_AGES_PLOTTED = 6
# A target draws a warning if it is outside the fitted range by more than both of these: a number
# of years, and a share of the highest fitted life expectancy.
_MARGIN_YEARS = 5.0
_MARGIN_SHARE = 0.12


class LinearLinkResults(SurfaceResults):
    """A fitted Linear-Link model, with the Series ``beta``, ``nu`` and ``k``."""

    beta: pd.Series
    nu: pd.Series
    k: pd.Series
    _fit: Fit[LinkStructure]

    @property
    def expectancy(self) -> pd.Series:
        """The life expectancies that the fit is conditional on."""
        structure = self._fit.structure
        is_computed = "expectancy" not in self._fit.sample.roles
        if is_computed and structure.truncation_warning is not None:
            msg.warn(structure.truncation_warning)
        return structure.expectancy.copy()

    def derive(
        self,
        expectancy: ArrayLike | pd.Series,
        *,
        smooth: bool = True,
        rotate: bool | None = None,
        rotation_start: float = Rotation.start,
        rotation_end: float = Rotation.end,
        rotation_power: float = Rotation.power,
        anchor: int | None = None,
        at: At = None,
    ) -> DerivedTables:
        r"""Find the death rates that have a given life expectancy at age ``theta``.

        .. math:: \log m_x = \beta_x \log e + \nu_x k

        k is solved so that the rates give back e, to well within 1e-8 years. First nu is shifted
        to be non-negative, which makes the solution unique; a one-term model uses a constant nu.

        Parameters
        ----------
        expectancy : float, array_like or Series
            The targets, such as the ``life_expectancy`` of a forecast or a simulation.
        smooth : bool
            Smooth beta and nu by a cubic spline with one degree of freedom per five ages.
            Beta at age 0 stays as fitted.
        rotate : bool, optional
            Turn nu towards a pattern that is flat up to age 65, as e rises. By default this is
            done where ``theta`` is 0.
        rotation_start, rotation_end, rotation_power : float
            The life expectancies between which nu turns, and the power of the weight.
        anchor : int, optional
            Start from the smoothed mean log rates of this many last fitted years, and move from
            there by beta and nu.
        at : mapping, optional
            The value of each covariate and, with `anchor`, of the population.

        Notes
        -----
        A target that lies outside the fitted range by over 12 %, and at least five years, draws a
        warning. One that no table reaches is an error that gives the reachable range. The anchor's
        spline leaves out age 0, which would otherwise raise the rates at ages 1 to 4.
        """
        is_scalar = np.ndim(expectancy) == 0
        targets = _read_targets(expectancy)
        if rotate is None:
            rotate = self.model.theta == 0
        rotation = Rotation(rotation_start, rotation_end, rotation_power) if rotate else None
        model_table = model_life_table(
            self._fit, smooth=smooth, rotation=rotation, anchor=anchor, at=at
        )
        rates, k = model_table.solve(targets.to_numpy())

        msg.issue_warnings(self._fit.rate_warnings)
        self._warn_of_extrapolation(targets)
        self._warn_of_oldest_ages(rates, model_table.ages)
        return DerivedTables(
            rates=pd.DataFrame(rates.T, index=self.beta.index, columns=targets.index),
            k=pd.Series(k, index=targets.index, name="k"),
            expectancy=targets,
            lone=is_scalar,
        )

    @forwards_keywords(derive)
    def rates(self, expectancy: ArrayLike | pd.Series, **options: Any) -> pd.Series | pd.DataFrame:
        """Return the rates of `derive`, by age and target, with k in ``attrs["k"]``."""
        derived = self.derive(expectancy, **options)
        derived.rates.attrs["k"] = np.asarray(derived.k).tolist()
        return derived.rates

    # fmt: off
    @overload  # type: ignore[override]
    def life_table(self, expectancy: ArrayLike | pd.Series, **options: Any) -> DerivedLifeTable: ...
    @overload
    def life_table(
        self, *, year: ArrayLike | None = None, cohort: ArrayLike | None = None,
        age: float | None = None, until: float | None = None, close: Close = KANNISTO,
        at: At = None,
    ) -> LifeTable: ...
    # fmt: on
    @forwards_keywords(derive)
    def life_table(
        self,
        expectancy: ArrayLike | pd.Series | None = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        until: float | None = None,
        close: Close = KANNISTO,
        **options: Any,
    ) -> LifeTable:
        """Return the life table of `derive`, or one per target, with the attribute ``k``.

        Without `expectancy`, return the tables of the fitted rates as any surface does, from
        `year` or `cohort`, `age`, `until`, `close` and ``at``.
        """
        selection: dict[str, Any] = {"year": year, "cohort": cohort, "age": age, "until": until}
        if expectancy is None:
            at = options.pop("at", None)
            if options:
                raise ValueError(f"{min(options)}= is for a derived table: give an expectancy.")
            return super().life_table(at, close=close, **selection)

        has_selection = any(value is not None for value in selection.values())
        if has_selection or not isinstance(close, Default):
            raise ValueError(
                "year, cohort, age, until and close are for the tables of the fitted years. Give "
                "them or an expectancy, not both."
            )
        return self.derive(expectancy, **options).life_table()

    @forwards_keywords(derive)
    def errors(self, data: pd.DataFrame, **options: Any) -> pd.DataFrame:
        r"""Derive each year of `data` from its own life expectancy, and return the errors.

        .. math:: (\log m_{observed} - \log m_{derived}) / \log m_{observed}

        Rates are floored at 1e-5. ``errors.abs().mean()`` is the paper's measure for each year.

        Parameters
        ----------
        data : DataFrame
            One population, with the columns that the model was fitted to. Its life expectancy is
            computed from its own ages, the last being open.
        **options
            Those of `derive`.

        Returns
        -------
        DataFrame
            Ages by years.
        """
        tables, widths_by_age = read_tables(data, self._fit.sample, self._fit.structure.theta)
        targets = table_expectancies(tables, life_table_widths(widths_by_age))
        derived = self.rates(targets, **options)

        log_observed = np.log(tables.T.clip(lower=_RATE_FLOOR))
        log_derived = np.log(derived.clip(lower=_RATE_FLOOR))
        log_observed = log_observed.where(log_observed != 0)  # it is the divisor
        log_observed = log_observed.loc[log_observed.index.isin(log_derived.index)]
        return (log_observed - log_derived.loc[log_observed.index].to_numpy()) / log_observed

    @forwards_keywords(derive)
    def plot_errors(
        self, data: pd.DataFrame, *, ax: "Sequence[Axes] | None" = None, **options: Any
    ) -> "Figure":
        """Draw `errors` by age and year, and each year's mean; `ax` holds two Axes."""
        return plots.plot_errors(self.errors(data, **options), ax=ax)

    def plot_link(
        self, ages: Sequence[float] | None = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw the rates of some ages, six by default, against life expectancy on log scales."""
        fitted_ages = self.beta.index
        if ages is None:  # evenly spaced, without the oldest tenth
            positions = np.linspace(0, 0.9 * (len(fitted_ages) - 1), _N_AGES_PLOTTED).astype(int)
            ages = fitted_ages[positions].unique()
        plotted_ages = list(np.atleast_1d(ages))
        for age in plotted_ages:
            msg.require_choice("ages", age, fitted_ages)

        observed, fitted = observed_and_fitted_tables(self._fit)
        expectancy = self._fit.structure.expectancy
        return plots.plot_link(observed[plotted_ages], fitted[plotted_ages], expectancy, ax=ax)

    def forecast(
        self,
        steps: int,
        *,
        expectancy: pd.Series | None = None,
        anchor: int | None = None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = _DEFAULT_GAMMA_ORDER,
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        drift_uncertainty: bool = True,
        close: Close = KANNISTO,
        at: At = None,
    ) -> Forecast:
        """Forecast life expectancy, or take it as given, and `derive` each year's rates from it.

        By default the fit's life expectancy goes on as a random walk with drift, which the
        forecast has as ``kappa``. Intervals hold its uncertainty alone: beta and nu count as known.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        expectancy : Series, optional
            The life expectancy at ``theta`` for each forecast year, which ``life_expectancy()``
            then returns under the same `close`. The walk's intervals are put around it.
        anchor : int, optional
            As in `derive`, whose other options keep their defaults.
        method, order, window
            The time-series model of life expectancy, as for the period index of other models.
        gamma_order
            Refused: there is no cohort index.
        jump_off : {"fitted", "observed"}
            "observed" means ``anchor=1``.
        drift_uncertainty, close, at
            As for other models. With ``close=False`` the rates are those of `rates`.

        Returns
        -------
        Forecast
        """
        projectors = self._projectors(
            steps,
            user_expectancy=expectancy,
            anchor=_forecast_anchor(anchor, jump_off, gamma_order),
            close=close,
            at=at,
            series_options=TimeSeriesOptions(method=method, order=order, window=window),
        )
        return Forecast(projectors, close=close, drift_uncertainty=drift_uncertainty)

    def simulate(
        self,
        steps: int,
        *,
        nsim: int = 1000,
        rng: Seed = None,
        expectancy: pd.Series | pd.DataFrame | None = None,
        anchor: int | None = None,
        parameter_uncertainty: bool = True,
        drift_uncertainty: bool = True,
        process_uncertainty: bool = True,
        bootstrap: object = None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = _DEFAULT_GAMMA_ORDER,
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        close: Close = KANNISTO,
        at: At = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        """Simulate life expectancy, and give each path the rates that are derived from it.

        Those are interpolated between 500 solved tables, which meets a path's life expectancy to
        about 0.001 years.

        Parameters
        ----------
        expectancy : Series or DataFrame, optional
            A Series by year is the centre of the walk. A frame of paths by years, such as another
            simulation's ``life_expectancy()``, replaces the walk: its rows are taken in turn.
        parameter_uncertainty, bootstrap
            Beta and nu count as known, so the first has no effect and the second is refused.
        steps, anchor, method, order, gamma_order, window, jump_off, close, at
            As in `forecast`.
        nsim, rng, drift_uncertainty, process_uncertainty, n_jobs, progress
            As for other models.

        Returns
        -------
        Simulation
        """
        if bootstrap is not None:
            raise ValueError("Linear-Link's futures take beta and nu as known: drop bootstrap.")
        projectors = self._projectors(
            steps,
            user_expectancy=expectancy,
            anchor=_forecast_anchor(anchor, jump_off, gamma_order),
            close=close,
            at=at,
            series_options=TimeSeriesOptions(method=method, order=order, window=window),
        )
        if len(projectors) > 1:
            projectors = with_correlated_indices(projectors)
        return Simulation(
            projectors,
            nsim,
            rng,
            parameters=False,
            drift=drift_uncertainty,
            process=process_uncertainty,
            close=close,
            n_jobs=n_jobs,
            progress=progress,
        )

    def _projectors(self, steps: int, *, at: At, **options: Any) -> Projectors:
        """Return a projector for each population. The `options` are those of `_projector`."""
        structure = self._fit.structure
        variables = list(dict.fromkeys([*structure.table_keys, *structure.designs[0].variables]))
        projector_at = partial(self._projector, steps, **options)
        projectors = projectors_of_fit(self._fit.sample, variables, at, projector_at)
        if projectors.labels is not None:
            require_targets_by_population(options["user_expectancy"], projectors.labels)
        return projectors

    def _projector(
        self,
        steps: int,
        at: At,
        first: Projector | None,
        *,
        user_expectancy: pd.Series | pd.DataFrame | None,
        anchor: int | None,
        close: Close,
        series_options: TimeSeriesOptions,
    ) -> LinkProjector:
        fit = self._fit
        structure = fit.structure
        msg.issue_warnings(fit.rate_warnings)

        covariates = structure.designs[0].variables
        Populations.one(fit.sample, [*structure.table_keys, *covariates], at)  # checks every name
        at_tables = _select_names(at, structure.table_keys)
        at_covariates = _select_names(at, covariates)
        model_table = model_life_table(
            fit,
            smooth=True,
            rotation=Rotation() if self.model.theta == 0 else None,
            anchor=anchor,
            at=at_covariates if anchor is None else at_tables,
        )
        past = population_tables(fit, at_tables)
        projector = LinkProjector(
            model_table,
            past.expectancy,
            past.fitted.to_numpy(),
            steps,
            user_expectancy=targets_of_population(user_expectancy, at),
            close=close,
            series_options=series_options,
            period=period_length(fit.sample),
        )

        projector.observations = self._observations() if first is None else first.observations
        self._warn_of_extrapolation(pd.Series(projector.expectancy[projector.future]))
        if user_expectancy is None:
            msg.issue_warnings(final_shock_warnings(fit.sample.observed))
            if structure.truncation_warning is not None:
                msg.warn(structure.truncation_warning)
        return projector

    def _warn_of_oldest_ages(self, rates: Array, ages: Array) -> None:
        structure = self._fit.structure
        if structure.truncation_warning is not None:
            msg.warn(structure.truncation_warning)
        elif rates_collapse(rates, ages, life_table_widths(structure.widths)).any():
            msg.warn(
                "The derived rates fall at the oldest ages, where the fit had few deaths. Pool "
                "those ages with mg.regroup_ages, or fit to rates closed by mg.close_rates."
            )

    def _warn_of_extrapolation(self, targets: pd.Series) -> None:
        lowest = self._fit.structure.expectancy.min()
        highest = self._fit.structure.expectancy.max()
        margin = max(_MARGIN_YEARS, _MARGIN_SHARE * highest)
        is_far = (targets < lowest - margin) | (targets > highest + margin)
        if is_far.any():
            msg.warn(
                f"A life expectancy of {msg.listing(targets[is_far].round(1), 3)} is far outside "
                f"the fitted range, {lowest:.1f} to {highest:.1f}. The table has that life "
                "expectancy, but its pattern by age is an extrapolation."
            )


def _read_targets(expectancy: ArrayLike | pd.Series) -> pd.Series:
    """Check the life expectancies to derive from. Without labels, each is its own label."""
    try:
        values = np.atleast_1d(np.asarray(expectancy, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(
            "expectancy takes numbers. From a forecast or a simulation, pass its "
            "life_expectancy(age=, year=)."
        ) from None
    if values.ndim != 1 or values.size == 0:
        raise ValueError("expectancy takes one number or a list; from a simulation, one year's.")
    if np.isnan(values).any():
        raise ValueError(
            f"expectancy is missing at position {msg.listing(np.flatnonzero(np.isnan(values)))}."
        )

    if isinstance(expectancy, pd.Series):
        labels = expectancy.index
    else:
        labels = pd.Index(values, name="expectancy")
    return pd.Series(values, index=labels if labels.is_unique else None, name="expectancy")


def _forecast_anchor(anchor: int | None, jump_off: str, gamma_order: Order | None) -> int | None:
    """Check the keywords that only other models' forecasts need, and return the anchor."""
    if gamma_order != _DEFAULT_GAMMA_ORDER:
        raise ValueError("Linear-Link has no cohort index: drop gamma_order.")
    msg.require_choice("jump_off", jump_off, ["fitted", "observed"])
    if anchor is None and jump_off == "observed":
        return 1
    return anchor


def _select_names(at: At, names: Collection[str]) -> At:
    return {name: value for name, value in (at or {}).items() if name in names}
