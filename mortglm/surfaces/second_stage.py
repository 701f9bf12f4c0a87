"""The second stage of Lee and Carter (1992): refitting kappa to one statistic for each year.

The statistic is the year's total deaths or, as in Lee and Miller (2001), its life expectancy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.criteria import mean_derivatives
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimators import StagewiseEstimator
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import Schedule, expectancy_gradient, life_expectancy
from mortglm.surfaces.checks import life_table_widths
from mortglm.surfaces.rows import one_entry_per_row
from mortglm.surfaces.structure import SurfaceStructure

_MAXITER = 50
_DIFFERENCE_STEP = 1e-5  # in kappa, for the derivatives of Newton's method
# For the log of the fitted statistic over the observed: where Newton's method stops, and what is
# accepted as a root.
_STOP_TOLERANCE = 1e-13
_ROOT_TOLERANCE = 1e-10
# Where Newton's method fails, a root is sought among these changes of the most sensitive log rate.
_SEARCH_CHANGES = np.geomspace(0.01, 30, 100)
_N_BISECTIONS = 60  # enough to reach the precision of a float


@dataclass(eq=False)
class SecondStage(StagewiseEstimator):
    """Least squares, after which each year's kappa is refitted to match the `target`.

    The second stage uses every informative row, also those without deaths, which least squares
    leaves out.

    Attributes
    ----------
    target : {"deaths", "expectancy"}
    """

    target: str = "deaths"

    @property
    def label(self) -> str:
        return f"adjust={self.target!r}"

    def describe(self) -> list[str]:
        statistic = "total deaths" if self.target == "deaths" else "life expectancy"
        return [f"kappa is refitted to each year's {statistic}."]

    def prepare(self, sample: Sample, structure: SurfaceStructure) -> None:
        layout = structure.layout
        if self.by_likelihood:
            raise ValueError('adjust= is the second stage of least squares; add estimator="ols".')
        has_one_term = "kappa" in layout.vectors  # several are named kappa1, kappa2, ...
        if not (has_one_term and layout.is_free("alpha") and layout.is_free("kappa")):
            raise ValueError("adjust= needs one bilinear term, and alpha and kappa unrestricted.")
        if self.target == "deaths" and not self.has_exposure:
            raise ValueError('adjust="deaths" needs exposure=; from rates use "expectancy".')

        frame = sample.before_estimator.frame
        self._deaths = sample.before_estimator.deaths
        self._predictor = structure.predictor_on(frame, self._deaths.width)
        self._in_first_stage = self.criterion(self._deaths).weights > 0
        self._alpha = self._predictor.vectors["alpha"]
        self._beta = self._predictor.vectors["beta"]
        self._kappa = self._predictor.vectors["kappa"]

        if self.target == "expectancy":
            self._widths = life_table_widths(structure.widths)
            cell_codes = self._beta.codes * self._kappa.size + self._kappa.codes
            if len(np.unique(cell_codes)) < len(frame):
                raise ValueError('adjust="expectancy" needs one row for each age and year.')

    def solve(self, problem: Problem) -> Solution:
        first_stage = super().solve(problem)
        params = self._refit_kappa(problem.likelihood, first_stage.params)
        return first_stage._replace(params=params)

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        """Chain the least-squares estimate to the linearised equations of the second stage.

        The first stage moves the parameters by V u, where V is its inverse information and u the
        change in its gradient. The second adds M (d - G V u). Here d is the change in the observed
        statistics, G the Jacobian of the fitted ones, and M the change in the parameters that
        raises each year's fitted statistic by 1.
        """
        params = point.params
        jacobian = point.rates.sparse_jacobian()
        inverse = inverse_information(point, constraints, expected=True)

        # Rows by years: the derivative of each year's statistic in each row's log rate.
        in_log_rates = one_entry_per_row(
            self._statistic_derivatives(params)[self._in_first_stage],
            self._kappa.codes[self._in_first_stage],
            self._kappa.size,
        )
        statistic_jacobian = (in_log_rates.T @ jacobian).toarray()
        in_own_kappa = np.diag(statistic_jacobian[:, self._kappa.positions])
        per_unit_statistic = self._shift_matrix(params) / in_own_kappa

        through_first_stage = inverse - per_unit_statistic @ statistic_jacobian @ inverse
        bread = np.hstack([through_first_stage, per_unit_statistic])
        # A row's score over its expected information is the change in its observed log rate.
        in_scores = sparse.diags_array(1 / point.derivatives.expected) @ in_log_rates
        return Sensitivity(bread, sparse.hstack([jacobian, in_scores]).tocsr())

    def _refit_kappa(self, likelihood: Likelihood, params: Array) -> Array:
        """Return the parameters at which each year's fitted statistic is the observed one."""
        eta = self._predictor.at(params).eta
        beta = self._beta.row_values(params)
        observed_rates = np.exp(self._observed_log_rates(likelihood))
        if self.target == "expectancy":
            # A life table needs finite rates, and a positive one in its open group.
            is_last_age = self._beta.codes == self._beta.size - 1
            is_unusable = np.isinf(observed_rates) | (is_last_age & (observed_rates == 0))
            observed_rates = np.where(is_unusable, self._rates(eta), observed_rates)
        observed = self._statistics(observed_rates, params)

        def log_ratios(kappa_shifts: Array) -> Array:
            rates = self._rates(eta + beta * kappa_shifts[self._kappa.codes])
            return np.log(self._statistics(rates, params) / observed)

        with np.errstate(all="ignore"):
            kappa_shifts = _newton_roots(log_ratios, self._kappa.size)
            is_solved = np.abs(log_ratios(kappa_shifts)) < _ROOT_TOLERANCE
            if not is_solved.all():
                distances = _SEARCH_CHANGES / np.abs(beta).max()
                nearest = _nearest_roots(log_ratios, self._kappa.size, distances)
                kappa_shifts = np.where(is_solved, kappa_shifts, nearest)
                is_solved = np.abs(log_ratios(kappa_shifts)) < _ROOT_TOLERANCE
        if not is_solved.all():
            years = self._predictor.layout.levels["kappa"][~is_solved]
            raise ValueError(
                f"No kappa gives the observed {self.target} in {msg.listing(years)}, as beta "
                "changes sign. Leave out adjust=, or fit by likelihood."
            )
        return params + self._shift_matrix(params) @ kappa_shifts

    def _shift_matrix(self, params: Array) -> Array:
        """Return the change in the parameters when one year's kappa rises by 1, for each year.

        Kappa is centred again, and alpha takes up the difference. The result is parameters by
        years.
        """
        n_years = self._kappa.size
        matrix = np.zeros((len(params), n_years))
        matrix[self._kappa.positions] = np.eye(n_years) - 1 / n_years
        matrix[self._alpha.positions] = params[self._beta.positions, None] / n_years
        return matrix

    def _rates(self, eta: Array) -> Array:
        return np.exp(self._predictor.transform.inverse(eta, self._deaths.width))

    def _observed_log_rates(self, likelihood: Likelihood) -> Array:
        """Return the rows' log rates, from `likelihood`: in a bootstrap it has resampled ones."""
        with np.errstate(divide="ignore"):
            log_rates = self._deaths.log_rate(self._deaths.response)
        family = likelihood.family
        from_response = self._predictor.transform.inverse(family.response, family.width)
        log_rates[self._in_first_stage] = np.where(family.weights > 0, from_response, -np.inf)
        return log_rates

    def _statistics(self, rates: Array, params: Array) -> Array:
        """Return each year's total deaths or life expectancy, from the rows' rates."""
        if self.target == "deaths":
            with np.errstate(divide="ignore"):
                return self._kappa.sum_by_level(self._deaths.mean(np.log(rates)))
        return life_expectancy(self._rate_table(rates, params), self._widths)

    def _statistic_derivatives(self, params: Array) -> Array:
        """Return, for each row, the derivative of its year's statistic in its log rate."""
        log_rate = self._predictor.at(params).log_rate
        if self.target == "deaths":
            return mean_derivatives(self._deaths, log_rate)[1]
        schedule = Schedule(self._rate_table(np.exp(log_rate), params), self._widths)
        return expectancy_gradient(schedule)[self._kappa.codes, self._beta.codes]

    def _rate_table(self, rates: Array, params: Array) -> Array:
        """Arrange the rows' rates as years by ages. A missing cell gets its rate under `params`."""
        alpha = params[self._alpha.positions]
        beta = params[self._beta.positions]
        kappa = params[self._kappa.positions]
        eta = alpha + np.outer(kappa, beta)
        table = np.exp(self._predictor.transform.inverse(eta, finite_widths(self._widths)))
        table[self._kappa.codes, self._beta.codes] = rates
        return table


def _newton_roots(function: Callable[[Array], Array], n_equations: int) -> Array:
    """Solve separate equations, each in one unknown, by Newton's method from zero.

    Where beta changes sign, an equation may have two roots or none. SciPy's ``newton`` warns if it
    has none, and its bracketing methods can step over a pair of roots.
    """
    roots = np.zeros(n_equations)
    for _ in range(_MAXITER):
        values = function(roots)
        if not (np.abs(values) > _STOP_TOLERANCE).any():
            break
        differences = function(roots + _DIFFERENCE_STEP) - values
        roots = roots - values * _DIFFERENCE_STEP / differences
    return roots


def _nearest_roots(function: Callable[[Array], Array], n_equations: int, distances: Array) -> Array:
    """Find each equation's change of sign nearest to zero, and bisect it. Without one, give NaN.

    Newton's method can overshoot from near a turning point, or circle around one. This search goes
    out from zero on both sides, through the ascending `distances`.
    """
    sign_at_zero = np.sign(function(np.zeros(n_equations)))
    inner = np.zeros(n_equations)
    outer = np.full(n_equations, np.nan)
    for previous, distance in pairwise([0.0, *distances]):
        for side in (1, -1):
            values = function(np.full(n_equations, side * distance))
            is_first_change = np.isnan(outer) & (values * sign_at_zero < 0)
            inner[is_first_change] = side * previous
            outer[is_first_change] = side * distance

    for _ in range(_N_BISECTIONS):
        middle = (inner + outer) / 2
        has_changed = function(middle) * sign_at_zero < 0
        inner = np.where(has_changed, inner, middle)
        outer = np.where(has_changed, middle, outer)
    return outer
