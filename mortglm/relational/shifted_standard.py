"""A standard moved along the ages or the calendar years."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from mortglm import _messages as msg
from mortglm._keywords import forwards_keywords
from mortglm._typing import Array
from mortglm.engine.criteria import ChiSquare
from mortglm.engine.families import Family
from mortglm.engine.solver import Problem, Solution
from mortglm.fitting.estimating_equations import MinimumChiSquare
from mortglm.fitting.estimators import Estimator, standard_estimators
from mortglm.fitting.fit import Fit
from mortglm.laws.age_checks import check_ages
from mortglm.laws.design_parts import formula_parts
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.quadrature import Nodes
from mortglm.laws.structure import HazardIntegrator
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.match_expectancy import MatchExpectancy
from mortglm.relational.model import RelationalModel, RelationalResults
from mortglm.relational.responses import ByShift, Response
from mortglm.relational.shifted_curve import ShiftedCurve, Shifts
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.populations import At
from mortglm.samples.sample import Sample
from mortglm.tables import LifeTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_STARTS = 3


class _ShiftPredictor(LawPredictor):
    row_hazard: ShiftedCurve
    stackable = False

    @property
    def unit(self) -> Array:
        """The coefficients that come closest to a shift of 1 in every row."""
        return np.linalg.pinv(self.design[:, 0]).sum(axis=1)

    def unpenalised_starts(self, family: Family) -> list[Array]:
        """Start at the best whole shifts: a rough standard gives several local maxima."""
        shifts, log_rates = self.row_hazard.covered_shifts()
        extra = np.zeros(len(family.extra_names))
        values = np.array([family.derivatives(row, extra).value for row in log_rates])
        best = np.argsort(-values)[:_N_STARTS]
        unit = self.unit
        return [np.append(shifts[i] * unit, family.start_extra(log_rates[i])) for i in best]


class _ShiftStructure(RelationalStructure):
    """Eta is the shift, and each row's hazard is the standard's as a function of it."""

    predictor: _ShiftPredictor
    predictor_class = _ShiftPredictor

    def __init__(
        self,
        law: Any,
        sample: Sample,
        lookup: StandardLookup,
        integrator: HazardIntegrator,
        along: str,
    ) -> None:
        self._along = along
        super().__init__(law, sample, formula_parts, lookup, integrator, law.equation.format(along))

    def prepare_design_points(self, points: Sample) -> None:
        self.shifts = Shifts(self.lookup, points, self._along)

    def row_hazard(self, nodes: Nodes) -> ShiftedCurve:
        return self.shifts.curve(nodes.rows)

    def response(self, nodes: Nodes) -> Response:
        first, second = self.shifts.covered[:2]
        return ByShift(self._along, first, second - first)

    def check_cells(self, sample: Sample) -> None:
        # Rows that read different tables are distinct, though their designs are alike.
        check_ages(sample, [*self.row_keys(), *self.table_keys(sample)])

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        fitted, _ = fit.point.rates.linear()
        low, high = self.shifts.covered[[0, -1]]
        if not (fitted.min() < low - 1e-6 or fitted.max() > high + 1e-6):
            return []
        text = (
            f"The standard covers these rows only for shifts of {msg.label(low)} to "
            f"{msg.label(high)}, so the rows that pass its end rest on a straight line."
        )
        remedy = f"Extend the standard, or fit fewer {self.shifts.along}s."
        return [msg.WarningRecord(text, kind="beyond the standard", remedy=remedy)]


class _MatchByShift(MatchExpectancy):
    """A rough standard may match at several shifts: this starts at the match that fits best."""

    def solve(self, problem: Problem) -> Solution:
        if problem.restriction is not None:
            return super().solve(problem)
        likelihood = problem.likelihood
        predictor: Any = likelihood.predictor
        observed = self.expectancy.observed(likelihood.family)
        unit = predictor.unit

        def gap(shift: float) -> float:
            return self.expectancy.fitted(predictor.at(shift * unit).log_rate) - observed

        shifts = predictor.row_hazard.covered_shifts()[0]
        gaps = np.array([gap(shift) for shift in shifts])
        crossings = np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)
        matches = [optimize.brentq(gap, shifts[i], shifts[i + 1]) * unit for i in crossings]
        if matches:
            best = max(matches, key=lambda params: float(likelihood.at(params).value))
            problem = problem._replace(starts=[best])
        return super().solve(problem)


class ShiftedStandardResults(RelationalResults):
    """A fitted shift. The parameters are in years."""

    _fit: Fit[_ShiftStructure]

    def distances(self) -> pd.DataFrame:
        """Return the distance from the data to the standard at each whole shift.

        The columns are ``chi2``, the sum of (observed - expected)**2 / expected, and ``deviance``.
        Under ``estimator="expectancy"`` there are also ``expectancy``, the shifted standard's life
        expectancy less the observed one, and ``expectancy_sum``, the same summed over the ages.
        """
        fit = self._fit
        deaths = fit.sample.deaths
        fit.sample.require_cells("distances()", "Use profile_conf_int() for the shift's interval.")
        shifts, log_rates = fit.structure.predictor.row_hazard.covered_shifts()
        columns = {
            "chi2": -2 * ChiSquare.of(deaths).derivatives(log_rates, np.empty(0)).value,
            "deviance": np.square(deaths.resid_deviance(log_rates, fit.point.extra)).sum(axis=1),
        }
        if isinstance(fit.estimator, MatchExpectancy):
            gaps = np.array([fit.estimator.expectancy.gaps_by_age(row) for row in log_rates])
            columns |= {"expectancy": gaps[:, 0], "expectancy_sum": gaps.sum(axis=1)}
        return pd.DataFrame(columns, index=pd.Index(shifts, name="shift"))

    def life_table(
        self,
        at: At = None,
        *,
        params: Any = None,
        age: float | None = None,
        to_age: float = 120,
        last_width: float | None = None,
        year: Any = None,
        cohort: Any = None,
        until: float | None = None,
    ) -> LifeTable:
        """Return the shifted table, as far as the standard reaches; see a law's ``life_table``."""
        to_age = self._within_standard(to_age)
        return super().life_table(
            at,
            params=params,
            age=age,
            to_age=to_age,
            last_width=last_width,
            year=year,
            cohort=cohort,
            until=until,
        )

    @forwards_keywords(RelationalResults.plot)
    def plot(self, at: At = None, *, to_age: float | None = 120, **options: Any) -> "Figure":
        """Plot observed and fitted rates, as far as the standard reaches; see `plot_laws`."""
        if to_age:
            to_age = self._within_standard(to_age)
        return super().plot(at, to_age=to_age, **options)

    def _within_standard(self, to_age: float) -> float:
        largest_shift = self._fit.point.rates.linear()[0].max()
        return min(to_age, self._fit.structure.shifts.last_age(largest_shift))


class ShiftedStandard(RelationalModel[ShiftedStandardResults]):
    r"""A standard table, read a number of years further on in age or in calendar time.

    .. math:: \mu_{x,t} = \mu^{standard}_{x + s, t} \quad \text{or} \quad \mu^{standard}_{x, t + s},
        \qquad s = X b

    With ``"deaths ~ 1"`` the shift is ``Intercept``, and ``"deaths ~ 0 + sex"`` gives one for each
    sex. Between whole shifts, the log rate is interpolated by local cubics. The results'
    ``distances()`` compares the whole shifts.

    Parameters
    ----------
    endog, exog, standard, standard_kind, standard_age_basis
        As for `RelativeHazard`, except that the standard cannot be a column. It must reach beyond
        the data's ages or years.
    along : {"age", "year"}
        What is shifted.
    estimator : {"mle", "chi2", "expectancy", "ols", "wls"}, optional
        "chi2" minimises the sum of (observed - expected)**2 / expected, and "expectancy" matches
        the observed life expectancy at ``expectancy_age``.
    **options
        ``expectancy_age``, and the keywords of `Law`.

    Notes
    -----
    Rows that the shift takes past the standard's end follow a straight line from there, with a
    warning.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.6.2.
    """

    equation = "hazard = hazard of the standard at {} + X b"

    _estimators = (
        standard_estimators("mle")
        | {"chi2": MinimumChiSquare, "expectancy": _MatchByShift}
        | standard_estimators("ols", "wls")
    )
    _results_class = ShiftedStandardResults

    @forwards_keywords(RelationalModel.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, standard: Any, along: str = "age", **options: Any
    ) -> None:
        msg.require_choice("along", along, ["age", "year"])
        self.along = along
        super().__init__(endog, exog, standard=standard, **options)

    def _build_structure(self, sample: Sample, estimator: Estimator) -> RelationalStructure:
        return _ShiftStructure(type(self), sample, self._lookup, self._integrator, self.along)
