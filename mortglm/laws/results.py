"""`LawResults`: the results of a fitted law, with its textbook parameters, tables and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm.base.results import MortalityResults
from mortglm.estimates.estimand import Estimand
from mortglm.fitting.fit import Fit
from mortglm.forecast.rate_model import RateModel
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.laws.covariate_probe import LawProbe
from mortglm.laws.forecasting import LawRateModelBuilder
from mortglm.laws.life_tables import fitted_life_table
from mortglm.laws.plots import plot_laws
from mortglm.laws.random_effects import draw_random_effects, random_effect_tables
from mortglm.laws.rate_estimand import aging_rate_estimand, rate_estimand
from mortglm.laws.records.kaplan_meier import draw_survival
from mortglm.laws.smooth.plots import draw_smooths
from mortglm.laws.structure import LawStructure
from mortglm.laws.table_rows import TableExtent, TableRows
from mortglm.laws.textbook import textbook_params
from mortglm.samples.populations import At, Populations
from mortglm.tables.life_table import LifeTable
from mortglm.tables.quantities import Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LawResults(MortalityResults):
    """A fitted law.

    Its methods answer for each combination of covariates in the data. ``at={"sex": "male"}``
    picks one, and may also set a number to a value that the data lack.

    A forecast needs numeric columns for the age and the year. Terms in a numeric year are carried
    on as they are. Where there is a coefficient for each year, through ``C(year)`` or a column of
    periods, those are forecast as time series. A Makeham or Beard term stops at zero.
    """

    _fit: Fit[LawStructure]
    _probe_class = LawProbe
    _builder_class = LawRateModelBuilder

    def law_params(self, at: At = None) -> pd.DataFrame:
        r"""Return the textbook parameters, with delta-method standard errors.

        .. math:: \mu(x) = \frac{A + B e^{b x}}{1 + C e^{b x}}

        In `KannistoMakeham`, A stands outside the fraction. `LogitQ` has only the B and b of
        :math:`q / (1 - q) = B e^{b x}`. A law whose eta is no straight line in age is refused.

        Parameters
        ----------
        at : dict, optional
            The values of covariates. Those left open become outer levels of the index.

        Returns
        -------
        DataFrame
            The ``estimate`` and ``se`` of ``A``, ``B``, ``C``, ``slope`` (b), ``plateau`` (the
            hazard's limit) and ``frailty_variance``, which is b / (plateau - A). What the law
            fixes has a standard error of 0, and what rests on a bound has none.

        Notes
        -----
        The plateau and the frailty variance are NaN unless the hazard rises with age.
        """
        fit = self._fit
        populations = Populations.every(fit.sample, fit.structure.variables, at)
        table = textbook_params(fit, self.model._textbook_form, populations)  # noqa: SLF001
        table.attrs.update(fit.structure.params_attrs)
        return table

    def life_table(
        self,
        at: At = None,
        *,
        params: ArrayLike | None = None,
        age: float | None = None,
        to_age: float = 120,
        last_width: float | None = None,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        until: float | None = None,
    ) -> LifeTable:
        """Return the law's life table.

        It has single ages, unless the law was fitted to age groups without ``integration=``.
        If age is a factor, the table ends with the last fitted group at the latest.

        Parameters
        ----------
        at : dict, optional
            The values of covariates. Those left open give one table for each of their values.
        params : Series or array_like, optional
            Use these rather than the estimates, as in
            ``lambda p: res.life_table(params=p).life_expectancy(80)``.
        age : float, optional
            The first age; by default, the youngest fitted.
        to_age : float
            The age of the last, open group, within which the hazard is constant.
        last_width : float, optional
            As in ``LifeTable.from_rates``.
        year, cohort : int or list of int, optional
            The years of period tables, or the years of birth. A list adds a last level to the
            labels. A cohort c has at age x the rate of the year c + x, and by default its table
            starts no earlier than the first fitted year. A fit to lives gives a whole year the
            rates of its middle, as a forecast does; ``at={"year": t}`` is the instant t.
        until : float, optional
            The age at which to stop, with a closed last group.

        Notes
        -----
        A column that is a function of age within each population, such as age times a dummy for
        men, is followed along age: at any age if it is a straight line, and otherwise at the fitted
        ages only.
        """
        extent = TableExtent(age, to_age, until, last_width)
        return fitted_life_table(self._fit, at, params, extent, year=year, cohort=cohort)

    def plot(
        self,
        at: At = None,
        *,
        to_age: float | None = 120,
        alpha: float | None = 0.05,
        log: bool = True,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot observed and fitted rates with a confidence band; see `plot_laws`."""
        return plot_laws([self], at, to_age=to_age, alpha=alpha, log=log, ax=ax)

    def plot_smooths(
        self, *, alpha: float = 0.05, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Plot each ``wh`` or ``ps`` term of the formula, on the scale of eta.

        A curve has a pointwise band of level 1 - `alpha`, which counts the uncertainty of the
        overall level too. A two-dimensional term takes two of the Axes in `ax`: a map, and one of
        its fall along the second variable.
        """
        return draw_smooths(self._fit, alpha, ax)

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviation of each ``re`` term, given or estimated."""
        names = [term.name for term in self._fit.structure.random_terms]
        return pd.Series(self._fit.random_sd, pd.Index(names, name="term"), name="sd")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each ``re`` term, its effects on eta by level.

        A frame has the columns ``estimate`` and ``se``, and the 95 % limits ``lower`` and
        ``upper``. That of a curve has a row for each level and each value of its variable.
        """
        return random_effect_tables(self._fit, alpha=0.05)

    def plot_random_effects(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot each ``re`` term, or the one named, on the scale of eta.

        Levels and slopes are sorted, each with its interval of level 1 - `alpha`: a caterpillar
        plot. A term of curves has a line for each level.
        """
        return draw_random_effects(self._fit, term, alpha, ax)

    @property
    def resid_martingale(self) -> pd.Series:
        """Deaths less expected deaths: for a life, 1 or 0 less its hazard's integral."""
        return pd.Series(self.resid_response, self._fit.sample.frame.index)

    def plot_survival(
        self,
        by: ArrayLike | None = None,
        *,
        age: float | None = None,
        alpha: float | None = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the fitted survival of individual lives against Kaplan-Meier's, with late entry.

        The fitted curve is that of the mean hazard of the lives at risk at each age, so it allows
        for their covariates and calendar years.

        Parameters
        ----------
        by : str, Series or array_like, optional
            Draw both curves for each value of a column of the model, or of these labels.
        age : float, optional
            The age from which survival is counted; by default, the first at which each group has
            ten lives at risk.
        alpha : float or None
            One less the level of Greenwood's pointwise band. None draws no band.
        ax : Axes, optional
        """
        return draw_survival(self._fit, by, age, alpha, ax)

    def _estimand(self, quantity: Quantity, table_keywords: dict[str, Any], at: At) -> Estimand:
        fit = self._fit
        if quantity.name in ("rate", "aging_rate"):
            rows = TableRows(fit, at, table_keywords.get("year"), table_keywords.get("cohort"))
            from_equation = rate_estimand if quantity.name == "rate" else aging_rate_estimand
            estimand = from_equation(fit, quantity, rows)
            if estimand is not None:
                msg.issue_warnings(fit.rate_warnings)
                return estimand

        # A law also has rates below the fitted ages.
        youngest = quantity.youngest_age
        if youngest is not None and "age" in fit.sample.roles:
            first_ages, widths = fit.sample.age_groups()
            if youngest < first_ages[0]:
                n_earlier = np.ceil((first_ages[0] - youngest) / widths[0])
                table_keywords.setdefault("age", max(first_ages[0] - n_earlier * widths[0], 0))
        return super()._estimand(quantity, table_keywords, at)

    def _rate_model(self, at: At) -> RateModel:
        fit = self._fit
        builder = self._builder_class(fit, at)
        msg.issue_warnings(final_shock_warnings(fit.sample.observed))
        return builder.rate_model()
