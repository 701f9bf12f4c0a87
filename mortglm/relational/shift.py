"""A standard moved along the ages or the calendar years."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import optimize

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.families import Family
from mortglm.core.keywords import passes_on
from mortglm.core.problem import Problem
from mortglm.core.rows import Rows
from mortglm.core.solver import Solution
from mortglm.laws.criteria import ChiSquare
from mortglm.laws.curves import CurvePredictor
from mortglm.laws.populations import At
from mortglm.laws.predictor import LawPredictor
from mortglm.relational.model import RelationalModel, RelationalResults
from mortglm.relational.shifted_curve import ShiftedCurve
from mortglm.relational.standard import CERTAIN, Standard
from mortglm.tables import LifeTable
from mortglm.tables.ages import whole_if_possible

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ShiftedStandardResults(RelationalResults):
    """A fitted shift. The parameters are in years."""

    model: "ShiftedStandard"

    def distances(self) -> pd.DataFrame:
        """Return the distance from the data to the standard at each whole shift.

        The columns are ``chi2``, the sum of (observed - expected)**2 / expected, and ``deviance``.
        Under ``estimator="expectancy"`` there are also ``expectancy``, the shifted standard's life
        expectancy less the observed one, and ``expectancy_sum``, the same summed over the ages.
        """
        model, none = self.model, np.empty(0)
        predictor: Any = model._likelihood.predictor
        log_rates, deaths = predictor.curve.at_common()[1], model._deaths
        columns = {
            "chi2": -2 * ChiSquare.of(deaths).terms(log_rates, none).value,
            "deviance": np.square(deaths.resid_deviance(log_rates, self._point.extra)).sum(axis=1),
        }
        if (target := model._expectancy) is not None:
            gaps = np.array([target.gaps_by_age(row) for row in log_rates])
            columns |= {"expectancy": gaps[:, 0], "expectancy_sum": gaps.sum(axis=1)}
        return pd.DataFrame(columns, index=pd.Index(model._shifts, name="shift"))

    def life_table(
        self,
        at: At = None,
        *,
        params: Any = None,
        age: float | None = None,
        to_age: float = 120,
        last_width: float | None = None,
    ) -> LifeTable:
        """Return the shifted table, as far as the standard reaches; see a law's ``life_table``."""
        to_age = self._within_reach(to_age)
        return super().life_table(at, params=params, age=age, to_age=to_age, last_width=last_width)

    @passes_on(RelationalResults.plot)
    def plot(self, at: At = None, *, to_age: float | None = 120, **options: Any) -> "Figure":
        """Plot observed and fitted rates, as far as the standard reaches; see `plot_laws`."""
        return super().plot(at, to_age=to_age and self._within_reach(to_age), **options)

    def _within_reach(self, to_age: float) -> float:
        if self.model.along == "year":
            return to_age
        shifts = self.model._grid[: self.model._common.stop]
        above = np.searchsorted(shifts, self._point.rates.linear()[0].max(), side="right")
        return min(to_age, self.model._table.ages[-1] - shifts[min(above, len(shifts) - 1)])

    def _review(self) -> None:
        super()._review()
        fitted, (low, high) = self._point.rates.linear()[0], self.model._shifts[[0, -1]]
        if fitted.min() < low - 1e-6 or fitted.max() > high + 1e-6:
            message = (
                f"The standard covers these rows only for shifts of {say.label(low)} to "
                f"{say.label(high)}, so the rows that pass its end rest on a straight line. "
                f"Extend the standard, or fit fewer {self.model.along}s."
            )
            self._cautions.append((message, say.DataWarning))


class ShiftedStandard(RelationalModel):
    r"""A standard table, read a number of years further on in age or in calendar time.

    .. math:: \mu_{x,t} = \mu^{standard}_{x + s, t} \quad \text{or} \quad \mu^{standard}_{x, t + s},
        \qquad s = X b

    With ``"deaths ~ 1"`` the shift is ``Intercept``, and ``"deaths ~ 0 + sex"`` gives one for each
    sex. Between whole shifts, the log rate is interpolated by local cubics. The results'
    ``distances()`` compares the whole shifts.

    Parameters
    ----------
    endog, exog, standard, standard_kind
        As for `RelativeHazard`, except that the standard cannot be a column. It must reach beyond
        the data's ages or years.
    along : {"age", "year"}
        What is shifted.
    estimator : {"mle", "chi2", "expectancy", "ols", "wls"}, optional
        "chi2" minimises the sum of (observed - expected)**2 / expected, and "expectancy" matches
        the observed life expectancy at ``expectancy_age``.
    **options
        ``expectancy_age``, and the keywords of `Law`.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.6.2.
    """

    _estimators: ClassVar[tuple[str, ...]] = ("mle", "chi2", "expectancy", "ols", "wls")
    _results_class = ShiftedStandardResults
    equation = "hazard = hazard of the standard at {} + X b"

    @passes_on(RelationalModel.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, standard: Any, along: str = "age", **options: Any
    ) -> None:
        say.require_choice("along", along, ["age", "year"])
        self.along = along
        super().__init__(endog, exog, standard=standard, **options)

    def _check_standard(self, rows: Rows) -> None:
        """Find the longest run of whole shifts at which the standard covers every row."""
        if self._standard is None:
            raise ValueError("A column cannot be shifted: give standard= as a table by age.")
        self._table: Standard = self._standard
        if self.along == "age":
            own, step = self._table.ages, self._table.widths[-1]
            wanted = rows.numbers("age")
        elif (position := self._time_key()) is not None and self._table.labels is not None:
            own = np.unique(self._table.labels.get_level_values(position))
            wanted, step = self._keys(rows.frame)[position], np.diff(own).min()
        else:
            raise ValueError('along="year" needs a standard by age and year.')
        # The grid is anchored where the earliest row meets the standard's first value.
        anchor, earlier = own[0] - wanted.min(), np.ceil(np.ptp(wanted) / step)
        shifts = anchor + step * np.arange(-earlier, np.ptp(own) / step + 0.5)
        covered: Any = np.isfinite(self._log_rates(rows.frame, shifts)).all(axis=0)
        runs = np.split(np.arange(len(shifts)), np.flatnonzero(np.diff(covered)) + 1)
        common = max((run[covered[run]] for run in runs), key=len)
        if len(common) < 2:
            self._reference(rows.frame)  # names what the standard lacks, if that is the cause
            raise ValueError(
                f"The standard leaves no room for a shift: its {self.along}s must reach beyond the "
                f"data's. Extend it, or fit fewer {self.along}s."
            )
        self._grid, self._common = whole_if_possible(shifts), slice(common[0], common[-1] + 1)
        self._shifts = self._grid[self._common]

    def _time_key(self) -> int | None:
        keys = self._table.keys
        return next((keys.index(key) for key in ("year", "cohort") if key in keys), None)

    def _log_rates(self, frame: pd.DataFrame, shifts: Array) -> Array:
        """Return the standard as rows by shifts, with NaN where it has no usable value."""
        keys, width = self._keys(frame), self._widths(frame)
        age = as_numbers(frame[self._rows.columns["age"]])
        table, rates = self._table.tables(keys, len(age)), np.empty((len(age), len(shifts)))
        for column, shift in enumerate(shifts):
            if self.along == "year":
                moved = [k + shift if i == self._time_key() else k for i, k in enumerate(keys)]
                table = self._table.tables(moved, len(age))
            at = age + shift * (self.along == "age")
            rates[:, column] = self._table.over(table, at, width, self._measure)
        usable = (rates > 0) & (rates * self._spans(frame)[:, None] < CERTAIN - 1e-6)
        return np.log(np.where(usable, rates, np.nan))

    def _assemble(self, matrix: Array, frame: pd.DataFrame | None) -> LawPredictor:
        plain = super()._assemble(matrix, frame)
        frame = self._rows.frame if frame is None else frame
        name, places = "age", as_numbers(frame[self._rows.columns["age"]])
        if self.along == "year":
            position = self._time_key() or 0
            name, places = self._table.keys[position], self._keys(frame)[position]
        curve = ShiftedCurve(
            self._log_rates(frame, self._grid), self._grid, self._common, places, name
        )
        return _Predictor.of(plain, curve)

    def _estimate(self, problem: Problem) -> Solution:
        likelihood = problem.likelihood
        if (target := self._expectancy) is not None and problem.restriction is None:
            # A rough standard may match at several shifts: start at the match that fits best.
            predictor: Any = likelihood.predictor
            observed = target.observed(likelihood.family)

            def gap(shift: float) -> float:
                return target.fitted(predictor.at(shift * predictor.unit).log_rate) - observed

            gaps = np.array([gap(shift) for shift in self._shifts])
            crossings = np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)
            roots = [optimize.brentq(gap, *self._shifts[i : i + 2]) for i in crossings]
            matches = [root * predictor.unit for root in roots]
            if matches:
                best = max(matches, key=lambda params: float(likelihood.at(params).value))
                problem = problem._replace(starts=[best])
        return super()._estimate(problem)

    def _equation(self) -> list[str]:
        first, *rest = super()._equation()
        return [first.format(self.along), *rest]


class _Predictor(CurvePredictor):
    curve: ShiftedCurve
    stackable = False

    @property
    def unit(self) -> Array:
        """The coefficients that come closest to a shift of 1 in every row."""
        return np.linalg.pinv(self.design[:, 0]).sum(axis=1)

    def starts(self, family: Family) -> list[Array]:
        """Start at the best whole shifts: a rough standard gives several local maxima."""
        extra, (shifts, log_rates) = np.zeros(len(family.extra_names)), self.curve.at_common()
        values = np.array([family.terms(row, extra).value for row in log_rates])
        best, unit = np.argsort(-values)[:3], self.unit
        return [np.append(shifts[i] * unit, family.start_extra(log_rates[i])) for i in best]
