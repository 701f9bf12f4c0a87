"""Lee and Carter's second stage: refitting kappa to each year's deaths or life expectancy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.criteria import mean_derivatives
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimators import InStages
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import Schedule, expectancy_gradient, life_expectancy
from mortglm.surfaces.checks import table_widths
from mortglm.surfaces.structure import SurfaceStructure


@dataclass(eq=False)
class SecondStage(InStages):
    """Matches one figure a year. Cells without deaths count here, though not in least squares."""

    target: str = "deaths"

    @property
    def label(self) -> str:
        return f"adjust={self.target!r}"

    def describe(self) -> list[str]:
        figure = "total deaths" if self.target == "deaths" else "life expectancy"
        return [f"kappa is refitted to each year's {figure}."]

    def prepare(self, sample: Sample, structure: SurfaceStructure) -> None:
        layout, target = structure.layout, self.target
        if self.by_likelihood:
            raise ValueError('adjust= is the second stage of least squares; add estimator="ols".')
        if "kappa" not in layout.pieces or layout.restrict.keys() & {"alpha", "kappa"}:
            raise ValueError("adjust= needs one bilinear term, and alpha and kappa unrestricted.")
        if target == "deaths" and not self.has_exposure:
            raise ValueError('adjust="deaths" needs exposure=; from rates use "expectancy".')
        frame, self._deaths = sample.informative.frame, sample.informative.deaths
        self._layout = layout
        self._all: Any = structure.predictor_on(frame, self._deaths.width)
        self._used = self.criterion(self._deaths).weights > 0
        self._age, self._year = self._all.placed[1:]
        if target == "expectancy":
            self._widths = table_widths(structure.widths)
            if len(np.unique(self._age.codes * self._year.size + self._year.codes)) < len(frame):
                raise ValueError('adjust="expectancy" needs one row for each age and year.')

    def solve(self, problem: Problem) -> Solution:
        first = super().solve(problem)
        return first._replace(params=self._refit(problem.likelihood, first.params))

    def _refit(self, likelihood: Likelihood, params: Array) -> Array:
        eta, beta = self._all.at(params).eta, self._age.by_row(params)
        rates = self._rates(eta)
        observed = np.exp(self._observed_log_rates(likelihood))
        if self.target == "expectancy":
            # An open group needs a positive rate, and a table finite ones.
            is_last = self._age.codes == self._age.size - 1
            observed = np.where(np.isinf(observed) | is_last & (observed == 0), rates, observed)
        wanted = self._figures(observed, params)

        def excess(shift: Array) -> Array:
            moved = self._rates(eta + beta * shift[self._year.codes])
            return np.log(self._figures(moved, params) / wanted)

        with np.errstate(all="ignore"):
            shift = _roots(excess, self._year.size)
            failed = ~(np.abs(excess(shift)) < 1e-10)
        if failed.any():
            raise ValueError(
                f"No kappa gives the observed {self.target} in "
                f"{msg.listing(self._layout.levels['kappa'][failed])}, as beta changes sign. "
                "Leave out adjust=, or fit by likelihood."
            )
        return params + self._moves(params) @ shift

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        """Chain the least-squares estimate to the linearised equations of the second stage."""
        params = point.params
        rates: Any = point.rates
        jacobian = rates.sparse_jacobian()
        first = inverse_information(point, held, expected=True)

        count, years = len(rates.eta), self._year.size
        entries = self._pull(params)[self._used], self._year.codes[self._used], np.arange(count + 1)
        pull = sparse.csr_array(entries, shape=(count, years))  # of a year's figure, by log rate
        response = (pull.T @ jacobian).toarray()
        moves = self._moves(params) / np.diag(response[:, self._year.where])
        # A row's score over its expected information is the change in its observed log rate.
        design = sparse.hstack(
            [jacobian, sparse.diags_array(1 / point.derivatives.expected) @ pull]
        )
        return Sensitivity(np.hstack([first - moves @ response @ first, moves]), design.tocsr())

    def _moves(self, params: Array) -> Array:
        """Return the change in the parameters as each kappa rises by 1 and all are recentred."""
        years = self._year.size
        moves = np.zeros((len(params), years))
        moves[self._year.where] = np.eye(years) - 1 / years
        moves[self._layout.where["alpha"]] = params[self._age.where, None] / years
        return moves

    def _rates(self, eta: Array) -> Array:
        return np.exp(self._all.transform.inverse(eta, self._deaths.width))

    def _observed_log_rates(self, likelihood: Likelihood) -> Array:
        """Read the rates from the criterion, which in a bootstrap holds resampled ones."""
        family = likelihood.family
        with np.errstate(divide="ignore"):
            log_rates = self._deaths.log_rate(self._deaths.response)
        fitted = self._all.transform.inverse(family.response, family.width)
        log_rates[self._used] = np.where(family.weights > 0, fitted, -np.inf)
        return log_rates

    def _figures(self, rates: Array, params: Array) -> Array:
        """Return each year's total deaths or life expectancy."""
        if self.target == "deaths":
            with np.errstate(divide="ignore"):
                return self._year.total(self._deaths.mean(np.log(rates)))
        return life_expectancy(self._table(rates, params), self._widths)

    def _table(self, rates: Array, params: Array) -> Array:
        """Lay rates out as years by ages; a missing cell keeps its first-stage rate."""
        alpha, beta, kappa = (params[placed.where] for placed in self._all.placed)
        widths = finite_widths(self._widths)
        table = np.exp(self._all.transform.inverse(alpha + np.outer(kappa, beta), widths))
        table[self._year.codes, self._age.codes] = rates
        return table

    def _pull(self, params: Array) -> Array:
        """Return the derivative of its year's figure in each row's log rate."""
        log_rate = self._all.at(params).log_rate
        if self.target == "deaths":
            return mean_derivatives(self._deaths, log_rate)[1]
        schedule = Schedule(self._table(np.exp(log_rate), params), self._widths)
        return expectancy_gradient(schedule)[self._year.codes, self._age.codes]


def _roots(excess: Callable[[Array], Array], count: int) -> Array:
    """Run Newton's method from zero on separate equations. SciPy's warns where one has no root."""
    shift, nudge = np.zeros(count), 1e-5
    for _ in range(50):
        value = excess(shift)
        if not (np.abs(value) > 1e-13).any():
            break
        shift = shift - value * nudge / (excess(shift + nudge) - value)
    return shift
