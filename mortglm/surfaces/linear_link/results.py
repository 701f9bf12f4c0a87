"""A fitted Linear-Link model, and the tables that it derives."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._keywords import passes_on
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.forecast.closing import Close
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.plots import surfaces as plots
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.schedules.ages import finite_widths
from mortglm.surfaces.checks import table_widths
from mortglm.surfaces.linear_link import curves
from mortglm.surfaces.linear_link.derived import DerivedLifeTable, DerivedTables
from mortglm.surfaces.linear_link.forecasting import LinkForecasting
from mortglm.surfaces.linear_link.observed import expectancies, observed_tables, tables_of
from mortglm.surfaces.linear_link.projector import LinkProjector
from mortglm.surfaces.linear_link.structure import LinkStructure
from mortglm.surfaces.results import SurfaceResults
from mortglm.tables.plausibility import collapsing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_RATE_FLOOR = 1e-5  # the paper's, so that a year without deaths has a finite error


class LinearLinkResults(LinkForecasting, SurfaceResults):
    """A fitted Linear-Link model, with the Series ``beta``, ``nu`` and ``k``."""

    _fit: Fit[LinkStructure]

    @property
    def expectancy(self) -> pd.Series:
        """The life expectancies that the fit is conditional on."""
        if self._fit.structure.cut_short and "expectancy" not in self._fit.sample.roles:
            msg.warn(self._fit.structure.cut_short)
        return self._fit.structure.expectancy.copy()

    def derive(
        self,
        expectancy: Any,
        *,
        smooth: bool = True,
        rotate: bool | None = None,
        rotation_start: float = curves.Rotation.start,
        rotation_end: float = curves.Rotation.end,
        rotation_power: float = curves.Rotation.power,
        anchor: int | None = None,
        at: At = None,
    ) -> DerivedTables:
        r"""Find the death rates that have a given life expectancy at age ``theta``.

        .. math:: \log m_x = \beta_x \log e + \nu_x k

        k is solved so that the rates give back e, to well within 1e-8 years. First nu is lifted
        to be non-negative, which makes the solution unique; a one-term model uses a level nu.

        Parameters
        ----------
        expectancy : float, array_like or Series
            The targets, such as the ``life_expectancy`` of a forecast or a simulation.
        smooth : bool
            Smooth beta and nu by a cubic spline with one degree of freedom per five ages.
            Beta at age 0 stays as fitted.
        rotate : bool, optional
            Turn nu towards a pattern that is level up to age 65, as e rises. By default this is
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
        spline leaves out age 0, which would otherwise lift the rates at ages 1 to 4.
        """
        lone, targets = np.ndim(expectancy) == 0, _targets(expectancy)
        rotate = self.model.theta == 0 if rotate is None else rotate
        rotation = curves.Rotation(rotation_start, rotation_end, rotation_power) if rotate else None
        pattern = self._pattern(smooth, rotation, anchor, at)
        rates, k = pattern.solve(targets.to_numpy())
        msg.issue_warnings(self._fit.rate_warnings)
        self._warn_if_far(targets)
        self._warn_of_tail(rates, pattern)
        table = pd.DataFrame(rates.T, self.beta.index, targets.index)
        return DerivedTables(table, pd.Series(k, targets.index, name="k"), targets, lone)

    @passes_on(derive)
    def rates(self, expectancy: Any, **options: Any) -> pd.Series | pd.DataFrame:
        """Return the rates of `derive`, by age and target, with k in ``attrs["k"]``."""
        derived = self.derive(expectancy, **options)
        derived.rates.attrs["k"] = np.asarray(derived.k).tolist()
        return derived.rates

    @passes_on(derive)
    def life_table(self, expectancy: Any, **options: Any) -> DerivedLifeTable:  # type: ignore[override]
        """Return the life table of `derive`, or one per target, with the attribute ``k``."""
        return self.derive(expectancy, **options).life_table()

    @passes_on(derive)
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
        tables, widths = tables_of(data, self._fit.sample, self._fit.structure.theta)
        derived = self.rates(expectancies(tables, table_widths(widths)), **options)
        observed, derived = (np.log(x.clip(lower=_RATE_FLOOR)) for x in (tables.T, derived))
        observed = observed.where(observed != 0).loc[observed.index.isin(derived.index)]
        return (observed - derived.loc[observed.index].to_numpy()) / observed

    @passes_on(derive)
    def plot_errors(self, data: pd.DataFrame, *, ax: Any = None, **options: Any) -> "Figure":
        """Draw `errors` by age and year, and each year's mean; `ax` holds two Axes."""
        return plots.plot_errors(self.errors(data, **options), ax=ax)

    def plot_link(self, ages: Sequence[float] | None = None, *, ax: Any = None) -> "Figure":
        """Draw the rates of some ages, six by default, against life expectancy on log scales."""
        known = self.beta.index
        if ages is None:
            ages = known[np.linspace(0, 0.9 * (len(known) - 1), 6).astype(int)].unique()
        chosen = list(np.atleast_1d(ages))
        for age in chosen:
            msg.require_choice("ages", age, known)
        observed, fitted = self._observed_and_fitted()
        return plots.plot_link(
            observed[chosen], fitted[chosen], self._fit.structure.expectancy, ax=ax
        )

    def _projector(
        self, steps: int, given: Any, anchor: Any, close: Close, at: At, series: dict[str, Any]
    ) -> LinkProjector:
        fit, structure = self._fit, self._fit.structure
        msg.issue_warnings(fit.rate_warnings)
        covariates = structure.designs[0].variables
        Populations.one(fit.sample, [*structure.keys, *covariates], at)  # checks every name
        of_tables, of_level = (
            {name: value for name, value in (at or {}).items() if name in names}
            for names in (structure.keys, covariates)
        )
        rotation = curves.Rotation() if self.model.theta == 0 else None
        pattern = self._pattern(True, rotation, anchor, of_level if anchor is None else of_tables)
        _, fitted, own = self._tables_at(of_tables)
        projector = LinkProjector(
            pattern, own, fitted.to_numpy(), steps, given, close, series, period_length(fit.sample)
        )
        self._warn_if_far(pd.Series(projector.expectancy[projector.future]))
        if given is None:
            msg.issue_warnings(final_shock_warnings(fit.sample.observed))
            if structure.cut_short:
                msg.warn(structure.cut_short)
        return projector

    def _pattern(
        self, smooth: bool, rotation: curves.Rotation | None, anchor: Any, at: At
    ) -> curves.Pattern:
        structure = self._fit.structure
        ages, widths = structure.widths.index.to_numpy(), structure.widths.to_numpy()
        table_widths(structure.widths)

        def smoothed(values: Array, first: int = 0) -> Array:
            if not smooth:
                return values
            rest = curves.smooth(ages[first:], widths[first:], values[first:])
            return np.append(values[:first], rest)

        beta = np.where(ages == 0, self.beta, smoothed(self.beta.to_numpy()))
        nu = self.nu.to_numpy() if "nu" in structure.runs else np.ones(len(ages))
        if anchor is None:
            level = self._covariate_level(ages, at)
        else:
            recent, log_expectancy = self._recent(anchor, at)
            # Infant mortality is left out of the spline, which it would lift at ages 1 to 4.
            level = smoothed(recent, first=int(ages[0] == 0)) - beta * log_expectancy
        nu, keeps_q = curves.non_negative(smoothed(nu)), self._fit.sample.family.counts_lives
        return curves.Pattern(ages, widths, level, beta, nu, rotation, structure.transform, keeps_q)

    def _covariate_level(self, ages: Array, at: At) -> Array:
        structure, variables = self._fit.structure, self._fit.structure.designs[0].variables
        if structure.roles["year"] in variables:
            raise ValueError("A derived table has no year, but the formula uses one. Use anchor=.")
        population = Populations.one(self._fit.sample, variables, at, over_years=False)
        design = structure.covariates_on(population.frame(ages))
        return design @ self.params[: design.shape[1]]

    def _recent(self, years: Any, at: At) -> tuple[Array, float]:
        """Return the mean of the last years' eta by age, and of their log life expectancy."""
        structure, (observed, fitted, expectancy) = self._fit.structure, self._tables_at(at)
        if not isinstance(years, Integral) or not 1 <= int(years) <= len(observed):
            raise ValueError(f"anchor counts years, from 1 to {len(observed)}, not {years!r}.")
        # A zero or missing rate has no log, so the fitted one stands in.
        rates = observed.where(observed > 0, fitted).to_numpy()[-int(years) :]
        eta = structure.transform.forward(np.log(rates), finite_widths(structure.widths))[0]
        return eta.mean(axis=0), float(np.log(expectancy.iloc[-int(years) :]).mean())

    def _tables_at(self, at: At) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        """Return one population's observed and fitted tables, and its life expectancy by year."""
        structure, (observed, fitted) = self._fit.structure, self._observed_and_fitted()
        keys = observed.index.to_frame(index=False)
        population = Populations.one(self._fit.sample, structure.keys, at, over_years=False)
        if not (chosen := population.members(keys)).any():
            raise ValueError(f"No fitted year has {dict(at or {})}.")
        expectancy = structure.expectancy[chosen].set_axis(keys.iloc[chosen, -1])
        return observed[chosen], fitted[chosen], expectancy

    def _observed_and_fitted(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return both kinds of rate, as tables by ages."""
        structure = self._fit.structure
        rows = self._fit.sample.informative
        observed, frame, roles = observed_tables(rows, structure.keys), rows.frame, rows.roles
        cells = frame.drop_duplicates(structure.keys).sort_values(structure.keys)
        cells = cells.iloc[np.repeat(np.arange(len(cells)), observed.shape[1])]
        cells = cells.drop(columns=roles.get("width", []))
        cells = cells.assign(**{roles["age"]: np.tile(observed.columns, len(observed))})
        widths = structure.default_width(cells)
        rates = structure.predictor_on(cells, widths).at(self._fit.working).log_rate
        return observed, pd.DataFrame(np.exp(rates).reshape(observed.shape), *observed.axes)

    def _warn_of_tail(self, rates: Array, pattern: curves.Pattern) -> None:
        if self._fit.structure.cut_short:
            msg.warn(self._fit.structure.cut_short)
        elif collapsing(rates, pattern.ages, table_widths(self._fit.structure.widths)).any():
            msg.warn(
                "The derived rates fall at the oldest ages, where the fit had few deaths. Pool "
                "those ages with mg.regroup_ages, or fit to rates closed by mg.close_rates."
            )

    def _warn_if_far(self, targets: pd.Series) -> None:
        low, high = self._fit.structure.expectancy.min(), self._fit.structure.expectancy.max()
        margin = max(5.0, 0.12 * high)
        if (far := (targets < low - margin) | (targets > high + margin)).any():
            msg.warn(
                f"A life expectancy of {msg.listing(targets[far].round(1), 3)} is far outside the "
                f"fitted range, {low:.1f} to {high:.1f}. The table has that life expectancy, but "
                "its pattern by age is an extrapolation."
            )


def _targets(expectancy: Any) -> pd.Series:
    """Label targets by themselves, unless they come with labels."""
    try:
        values = np.atleast_1d(np.asarray(expectancy, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(
            "expectancy takes numbers. From a forecast or a simulation, pass its "
            "life_expectancy(age=, year=)."
        ) from None
    if values.ndim != 1 or not values.size:
        raise ValueError("expectancy takes one number or a list; from a simulation, one year's.")
    if np.isnan(values).any():
        raise ValueError(
            f"expectancy is missing at position {msg.listing(np.flatnonzero(np.isnan(values)))}."
        )
    if isinstance(expectancy, pd.Series):
        index = expectancy.index
    else:
        index = pd.Index(values, name="expectancy")
    return pd.Series(values, index if index.is_unique else None, name="expectancy")
