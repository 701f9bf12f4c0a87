"""A hazard in proportion to a standard's."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._frames import require_frame
from mortglm._typing import Array
from mortglm.fitting.estimating_equations import EqualTotals, FromLifetimes, MinimumChiSquare
from mortglm.fitting.estimators import NOT_CONVERGED, Estimator
from mortglm.fitting.fit import Fit
from mortglm.inference.actual_to_expected import actual_to_expected_table
from mortglm.inference.death_variance import (
    DeathVariance,
    death_variance,
    degrees_of_freedom,
    reported_weights,
)
from mortglm.inference.row_groups import Bands, RowGroups, divide_rows
from mortglm.laws.derivatives import Hazard
from mortglm.laws.design_parts import formula_parts
from mortglm.laws.fitted_deaths import deaths_along, fitted_deaths
from mortglm.laws.gompertz import Gompertz
from mortglm.laws.model import ESTIMATORS
from mortglm.laws.predictor import RowHazard
from mortglm.laws.quadrature import Nodes
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.relational.credibility import with_credibility
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.match_expectancy import MatchExpectancy
from mortglm.relational.model import RelationalModel, RelationalResults
from mortglm.relational.responses import Response, in_proportion, in_proportion_of_q
from mortglm.relational.structure import RelationalStructure
from mortglm.samples import formulas
from mortglm.samples.amounts import Amounts, counted_by
from mortglm.samples.columns import as_numbers
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

_NEARLY_ONE = 1 - 1e-15
_LIFE_COLUMNS = ("age", "width", "exposure", "deaths")


@dataclass(frozen=True, eq=False)
class _LogProbability:
    """The hazard at which q is exp(eta), or 1 if that is less."""

    width: Array  # rows by one node

    def __call__(self, eta: Array, *shapes: Array) -> Hazard:
        q = np.minimum(np.exp(np.minimum(eta, 0)), _NEARLY_ONE)
        derivative = q / (1 - q) / self.width * (q < _NEARLY_ONE)
        return Hazard(-np.log1p(-q) / self.width, (derivative,), {(0, 0): derivative / (1 - q)})

    def select(self, index: Any) -> Self:
        return type(self)(self.width[index])


class _ProportionalHazards(RelationalStructure):
    """The standard is an offset: its log hazard or, if the model `scales_q`, its log q."""

    def __init__(
        self,
        law: Any,
        sample: Sample,
        lookup: StandardLookup,
        integrator: HazardIntegrator,
        scales_q: bool,
    ) -> None:
        self.scales_q = scales_q
        equation = "q = exp(X b) * q of the standard" if scales_q else law.equation
        super().__init__(law, sample, formula_parts, lookup, integrator, equation)
        self.totals = None
        if sample.has_exposure:
            # Least squares leaves out the rows without deaths, which a ratio must count.
            rows = sample.before_estimator
            by_row = {"actual": rows.deaths.response, "expected": self.standard_deaths(rows, rows)}
            self.totals = pd.DataFrame(by_row).mul(reported_weights(rows), axis=0).sum()

    def standard_deaths(self, rows: Sample, fitted: Sample) -> Array:
        """Return the deaths that the standard expects in the `fitted` rows, or in their pieces."""
        if rows.has_one_rate_per_row:
            return rows.deaths.mean(np.log(self.lookup.hazards(rows.frame)))
        at_standard = np.zeros(len(self.predictor.names))
        if len(rows) == len(fitted):
            return rows.deaths.mean(self.predictor.at(at_standard).log_rate)
        return deaths_along(self, cast(LivesSample, rows), at_standard)

    def offset(self, frame: pd.DataFrame) -> Array:
        hazard = self.lookup.hazards(frame)
        if self.scales_q:
            return np.log(-np.expm1(-hazard * self.lookup.q_widths(frame)))
        return np.log(hazard)

    def row_hazard(self, nodes: Nodes) -> RowHazard | None:
        if not self.scales_q:
            return None
        return _LogProbability(self.lookup.q_widths(nodes.rows)[:, None])

    def response(self, nodes: Nodes) -> Response:
        return in_proportion_of_q if self.scales_q else in_proportion

    def check_cells(self, sample: Sample) -> None:
        if self.lookup.measure != "life":  # two lives may well be alike
            super().check_cells(sample)

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        if self.scales_q:
            self._check_q_below_one(fit)
        return super().warnings(fit)

    def _check_q_below_one(self, fit: Fit) -> None:
        log_q, _ = fit.point.rates.linear()
        if (log_q >= 0).any():
            where = self.lookup.describe_rows(fit.sample.frame, log_q >= 0)
            raise ValueError(
                f"The ratio times the standard's q reaches 1 {where}. Leave out those rows, or use "
                'estimator="mle", which scales the hazard.'
            )


class _AllowingNoDeaths(Estimator):
    """Maximum likelihood, even with no deaths: those still bound the ratio from above."""

    needs_deaths: ClassVar[bool] = False

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        if fit.converged or fit.sample.deaths.response.any():
            return super().warnings(fit)
        text = (
            "There are no deaths, so the mortality ratio is 0 and its logarithm has no finite "
            "estimate: the parameters, their standard errors and the fitted rates mean nothing."
        )
        remedy = "Use smr(), which gives the ratio's exact interval against the standard."
        return [msg.WarningRecord(text, ConvergenceWarning, NOT_CONVERGED, remedy)]


class RelativeHazardResults(RelationalResults):
    """A fitted relative hazard. ``np.exp(params)`` are ratios to the standard."""

    _fit: Fit[_ProportionalHazards]

    def smr(
        self, by: Any = None, *, bands: Bands = None, amounts: Amounts = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the standardised mortality ratio: the deaths over those that the standard expects.

        The interval (Garwood's) and the two-sided p-value of a ratio of 1 are exact for Poisson
        deaths, and on the safe side for binomial ones. If the fit has a scale, a dispersion, a
        robust covariance or amounts, they allow for it as `actual_vs_expected` does.

        Parameters
        ----------
        by : str, Series, array_like or a list of these, optional
            Give one ratio for each group of rows, as `actual_vs_expected` does: by any column of
            the data, and along individual lives by ``"age"``, ``"year"`` or ``"duration"``.
        bands : dict, optional
            For a column, the width of its bands or the values at which they start, as in
            ``{"age": [60, 70, 80], "year": 5}``.
        amounts : bool or str, optional
            By default, deaths are counted as they were fitted. False counts lives. For amounts,
            name a column of individual lives, or pass True for cells that have them.
        alpha : float
            One less the level of the interval.

        Returns
        -------
        DataFrame
            As from `actual_vs_expected`: ``actual``, ``expected``, ``ratio``, ``lower``, ``upper``
            and ``pvalue``, for each group or in one row ``"all"``. With ``amounts=``, the first
            two are sums of money.

            By the groups of a term ``re(group)``, it also has ``weighted_ratio``, the fitted deaths
            over the expected ones, with its limits ``weighted_lower`` and ``weighted_upper``.
            ``credibility`` is the weight I / (I + scale / sd**2) of the group's own data, where the
            information I is about its number of deaths.
        """
        msg.require_level(alpha)
        structure = self._fit.structure
        fitted = self._fit.sample.before_estimator
        if structure.totals is None:
            raise ValueError('A mortality ratio needs deaths and exposure="<column>".')
        if by is None and bands is None and amounts is None:
            totals = structure.totals.to_frame("all").T
            has_deaths = structure.totals["actual"] > 0
            df = degrees_of_freedom(self._fit) if has_deaths else np.inf
            return actual_to_expected_table(totals, alpha, self._total_inflation, df)

        fitted.require_data()
        groups = divide_rows(counted_by(fitted, amounts), by, bands)
        expected = structure.standard_deaths(groups.sample, fitted)
        totals = groups.totals(reported_weights(groups.sample), expected)
        table = actual_to_expected_table(totals, alpha, *self._variance(groups))
        if groups.sample is not fitted or bands:  # the groups are those of no random level
            return table
        return with_credibility(self._fit, table, groups.numbers, alpha)

    def remove_data(self) -> None:
        """Drop the data, as for any fit. The ratio of all the rows is kept."""
        if self._fit.structure.totals is not None:
            _ = self._total_inflation
        super().remove_data()

    @cached_property
    def _total_inflation(self) -> Array:
        return self._variance(divide_rows(self._fit.sample.before_estimator, None)).inflation

    @property
    def _is_poisson(self) -> bool:
        """Whether the deaths have Poisson's variance, or for the binomial family less."""
        fit = self._fit
        has_own_variance = fit.options.scale is not None or fit.options.is_robust
        return not (has_own_variance or fit.sample.family.extra_names)

    def _variance(self, groups: RowGroups) -> DeathVariance:
        """Return the variance of the deaths in groups of the fitted rows."""
        fit = self._fit
        rows = groups.sample
        if self._is_poisson and not rows.is_by_amount:
            df = degrees_of_freedom(fit) if rows.deaths.response.any() else np.inf
            return DeathVariance(np.ones(1), np.array([df]))
        return death_variance(fit, groups, fitted_deaths(fit, rows), are_fitted=True)

    def _summary_notes(self) -> list[str]:
        fit = self._fit
        if not fit.sample.has_exposure or fit.estimator.name == "lifetimes":
            return []
        smr = self.smr().loc["all"]
        is_exact = self._is_poisson and np.isinf(degrees_of_freedom(fit))
        interval = "exact 95 % Poisson" if is_exact else "95 %"
        by_amount = " by amount" if fit.sample.is_by_amount else ""
        return [
            f"Standardised mortality ratio{by_amount}: {smr['ratio']:.4f}, with the {interval} "
            f"interval {smr['lower']:.4f} to {smr['upper']:.4f}."
        ]


class RelativeHazard(RelationalModel[RelativeHazardResults]):
    r"""A hazard in proportion to that of a standard table.

    .. math:: \mu = e^{X b} \mu^{standard}

    With ``"deaths ~ 1"`` and person-years, ``exp(Intercept)`` is the standardised mortality ratio.
    The results' ``smr()`` gives its exact interval, even for a portfolio with no deaths.

    Parameters
    ----------
    endog, exog : array_like
        As for `Law`. Without `exog` the design is a constant.
    standard : str, array_like, Series, DataFrame, LifeTable, Forecast, Simulation or results
        A column's name or an array, with a value for each row; a Series by age, or by age and
        further named levels; a frame of ages by years; a long frame; one or many life tables; a
        forecast, with its closed tail; or any fit, matched on its covariates. A simulation is
        fitted as its central forecast, and the fit's ``simulate`` then follows its paths.
    standard_kind : {"rate", "probability"}, optional
        What the standard's values are. By default they are probabilities of dying in the age
        group under the binomial family, and otherwise central death rates.
    standard_age_basis : {"last", "nearest", "next"}, optional
        The birthday from which the standard counts ages. Its rate of age x then holds from the
        exact age x, x - 1/2 or x - 1. By default its ``attrs["age_basis"]``, or else "last".
    estimator : {"mle", "irls", "ols", "wls", "gls", "ratio", "chi2", "expectancy"}, optional
        "ratio" makes expected deaths add up to the observed ones, and "chi2" minimises the sum of
        (observed - expected)**2 / expected. Under the binomial family these two scale q instead
        of the hazard: :math:`q = e^{X b} q^{standard}`. For "expectancy" see `Brass`.
    **options
        ``expectancy_age``, and the keywords of `Law`.

    Notes
    -----
    A frame by age with a column ``mx`` or ``qx`` is read as that name says. A life table gives its
    q to the binomial family, and its m to the others. A standard with a single table applies to
    every row. If it is labelled with another sex or population than the rows, there is a warning,
    which ``confirm="standard"`` turns off.

    A standard by attained ``age`` and ``duration`` is select and ultimate: its lowest duration is
    the rows' duration 0, and its highest holds from then on. The fit's tables and forecasts are
    ultimate, unless ``at=`` gives the ``duration`` or the ``entry_age``.

    A row that spans several of the standard's ages or years (``year_width``) gets the standard's
    deaths over its person-years there, or its probability of dying there. Without exposures, the
    person-years are those of its life table. An open row runs to the end of the standard. An
    abridged standard serves its own groups and unions of them, but not single ages. It is an error
    if the standard lacks a row's age or year, or has no mortality or a q of 1 there.

    With no deaths the fit warns that its parameters have no finite estimate, though ``smr()`` still
    has an interval; other estimators than "mle" refuse such data. "chi2" warns when its bias
    exceeds half a standard error, which is common in small portfolios.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.1.2.
    """

    equation = "hazard = exp(X b) * hazard of the standard"
    hazard = staticmethod(Gompertz.hazard)

    _estimators = ESTIMATORS | {
        "mle": _AllowingNoDeaths,
        "irls": _AllowingNoDeaths,
        "ratio": EqualTotals,
        "chi2": MinimumChiSquare,
        "expectancy": MatchExpectancy,
        "lifetimes": FromLifetimes,
    }
    _results_class = RelativeHazardResults

    @classmethod
    def from_lifetimes(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        standard: Any,
        entry: str | float = 0.0,
        standard_kind: str | None = None,
        standard_age_basis: str | None = None,
        eval_env: Any = None,
        confirm: str | Collection[str] | None = None,
    ) -> Self:
        r"""Build the estimator from the ages at death of lives that were all followed to the end.

        With H the standard's cumulative hazard from entry to death, it regresses
        :math:`-\gamma - \log H` on X, where :math:`\gamma` is Euler's constant. The errors have
        variance :math:`\pi^2 / 6`. For censored lives, or a standard error 22 % smaller, use
        `from_records`.

        Parameters
        ----------
        formula : str
            The exact age at death on the left, as in ``"age_at_death ~ 1"``.
        data : DataFrame
            One row for each life.
        standard : Series, DataFrame or LifeTable
            By age. Tables may be picked by columns such as ``sex`` or ``cohort``, but not by year.
        entry : str or float
            The age from which each life was observed, or the column that holds it.
        standard_kind, standard_age_basis, eval_env, confirm
            As in the constructor and `from_formula`.

        Notes
        -----
        This estimator has no bootstrap, but takes ``cov_type="HC1"``.
        """
        data = require_frame(data)
        left, right = formulas.split(formula)
        msg.require_columns(data, left)
        if isinstance(entry, str):
            msg.require_columns(data, entry)
        for name in formulas.names_in(right).values:
            if name in _LIFE_COLUMNS:
                raise ValueError(f"Rename the covariate {name!r}: a life's own has that name.")

        start = as_numbers(data[entry]) if isinstance(entry, str) else np.full(len(data), entry)
        lived = as_numbers(data[left]) - start
        impossible = (lived <= 0) | np.isinf(lived)
        if impossible.any():
            raise ValueError(
                f"Column {left!r} must be a finite age above the age at entry, but is not in "
                f"{msg.rows(data.index[impossible])}. Give exact ages, not whole years."
            )

        lives = data.assign(age=start, width=lived, exposure=lived, deaths=1.0)
        environment = formulas.environment_of(eval_env, depth=1)
        return cls(
            Source(lives, "deaths", f"deaths ~ {right}", environment=environment),
            exposure="exposure",
            standard=standard,
            standard_kind=standard_kind,
            standard_age_basis=standard_age_basis,
            estimator="lifetimes",
            confirm=confirm,
        )

    def _build_structure(self, sample: Sample, estimator: Estimator) -> RelationalStructure:
        table = self._lookup.table
        if estimator.name == "lifetimes" and (table is None or "year" in table.keys):
            raise ValueError(
                "A life runs through many ages and years, so its standard must be a table by age: "
                "not a column, nor one for each year. Give one table, or one for each cohort."
            )
        scales_q = sample.family.counts_lives and estimator.name in ("ratio", "chi2")
        return _ProportionalHazards(type(self), sample, self._lookup, self._integrator, scales_q)
