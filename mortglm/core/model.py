"""The base of every model: a statsmodels likelihood made of a family and a predictor."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core import formulas
from mortglm.core._compat import LabelledData
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import CovarianceOptions
from mortglm.core.derivatives import Derivatives
from mortglm.core.design import ColumnDesign, Design, require_rows
from mortglm.core.estimators import Estimator
from mortglm.core.families import DeathFamily
from mortglm.core.likelihood import Coordinates, Likelihood, Point
from mortglm.core.observations import check_observations, observe
from mortglm.core.optimizers import METHODS, solve_by
from mortglm.core.outcome import Outcome
from mortglm.core.prediction import NewRows
from mortglm.core.predictor import Predictor
from mortglm.core.problem import Problem, Procedure
from mortglm.core.results import MortalityResults, ResultsWrapper
from mortglm.core.rows import Rows, Source
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.solver import MAXITER, Solution, better, feasible, solve


class MortalityModel(Derivatives):
    """What laws and surfaces share: the likelihood, its derivatives, and fitting.

    Attributes
    ----------
    family : str
        "poisson", "binomial" or "negbin".
    estimator : str
        The estimator in use, such as "mle" or "ols".
    nobs : int
        The rows that are fitted.
    df_resid : int
        `nobs` less the number of free parameters.
    """

    _results_class: ClassVar[type[MortalityResults]] = MortalityResults
    _fits_open_groups: ClassVar[bool] = False
    _options: dict[str, Any]
    _design: Design | ColumnDesign

    def __new__(cls, *args: Any, **options: Any) -> Self:
        # Keeping the keywords lets any model be built again: on other rows, or from a file.
        model = super().__new__(cls)
        model._options = {k: v for k, v in options.items() if k not in ("endog", "exog")}
        return model

    def __init__(self, rows: Rows, estimator: Estimator) -> None:
        self._rows, self._estimator = rows, estimator
        self.family, self.estimator = estimator.family_name, estimator.name
        check_observations(rows, estimator.family, open_groups=self._fits_open_groups)
        self._check_rows(rows)
        # Least squares may leave out more rows; comparisons by the deaths' likelihood do not.
        self._informative = rows.frame, observe(rows, estimator.family)
        self._informative_positions = rows.positions_in(len(rows._given_index), "data")
        self._deaths = estimator.adopt(rows, self._informative[1])

        self._restate_options()
        predictor = self._learn(rows)
        self._kept_likelihood = Likelihood(predictor, estimator.criterion(self._deaths))
        self._coordinates = Coordinates(predictor.basis)
        self._transform = predictor.transform
        self._has_single_ages = bool((self._deaths.width == 1).any())
        self.nobs, self.df_resid = len(rows), len(rows) - self._count_free()
        self.df_model = self.nobs - self.df_resid - 1
        require_rows(self.nobs, self.nobs - self.df_resid + self._likelihood.family.profiles_scale)

        super().__init__(self._deaths.response, self.exog)
        self.exposure = self._deaths.exposure if "exposure" in rows.columns else None
        if rows.formula is not None:
            self.formula = rows.formula

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        subset: Any = None,
        *,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a patsy formula and a long frame.

        Parameters
        ----------
        formula : str
            Deaths on the left, with ``exposure=``; otherwise a rate, or a probability under
            ``family="binomial"``.
        data : DataFrame
            One row per cell. It is never changed.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where to find the names that are not columns; by default, where you call from.
        **options
            The keywords of the class. Those that give a value per row take a column's name, a
            Series (matched by its labels), or an array as long as `data`.
        """
        if isinstance(data, Mapping):
            data = pd.DataFrame(data)
        if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
            raise TypeError("from_formula takes a formula as text, and then a pandas DataFrame.")
        environment = formulas.environment_of(eval_env, depth=1)
        response = formulas.split(formula)[0]
        source = Source(data, response, formula, environment=environment, subset=subset)
        return cls._from_source(source, options)

    def predict(self, params: Any, exog: Any = None, which: str = "rate", **columns: Any) -> Array:
        """Predict from given parameters; see the results' ``predict``."""
        return NewRows(self, exog, which, columns).predict(self._working(params))

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        *,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        disp: bool = False,
        **options: Any,
    ) -> ResultsWrapper:
        """Fit the model.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start. The model has its own start, and falls back on it if these fail.
        method : str
            "newton" is a safeguarded Newton method with bounds. Any other of statsmodels'
            optimisers ("bfgs", "lbfgs", "nm", "powell", ...) may be named.
        maxiter : int, optional
            The most iterations.
        scale : {"X2", "dev"} or float, optional
            Multiply the covariance by a dispersion: Pearson's statistic or the deviance over
            ``df_resid``, or a given number.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            The covariance. The default inverts the observed information.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column's name, a Series or an array; and
            ``use_correction`` (True).
        use_t : bool, optional
            Use t and F rather than the normal and chi-square laws. By default they are used
            when the scale or the dispersion is estimated, or rows are clustered.
        disp : bool
            Let statsmodels' optimisers print their progress.
        **options
            Passed to statsmodels' optimisers. Newton's method always runs to rounding error,
            whatever ``tol`` is.

        Returns
        -------
        results
            A fit that has not converged comes with a ``ConvergenceWarning`` that says why.
        """
        covariance = CovarianceOptions.read(self._rows, scale, cov_type, cov_kwds, use_t)
        return self._fit(None, covariance, start_params, method, maxiter, disp, **options)

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **options: Any
    ) -> ResultsWrapper:
        """Fit under linear constraints, such as ``"beard = 1"`` or ``"beta[65] = beta[80]"``.

        Parameters
        ----------
        constraints : str, tuple or array_like
            In any form that ``t_test`` takes. They add to the model's own.
        start_params : array_like, optional
            Where to start; it need not meet the constraints.
        **options
            As for `fit`.
        """
        restriction = Constraints.parse(constraints, self.exog_names)
        free = self._estimate(Problem(self._likelihood))
        restriction.require_new(self._likelihood.constraints(free.params))
        settings = [options.pop(name, None) for name in ("scale", "cov_type", "cov_kwds", "use_t")]
        covariance = CovarianceOptions.read(self._rows, *settings)
        return self._fit(restriction.independent(), covariance, start_params, **options)

    # What a subclass supplies.

    def _check_rows(self, rows: Rows) -> None:
        """Refuse or leave out rows that this model cannot use."""

    def _learn(self, rows: Rows) -> Predictor:
        """Learn the designs, set `_design` and `exog`, and return the fitted rows' predictor."""
        raise NotImplementedError

    def _predictor_on(self, frame: pd.DataFrame, width: Array) -> Predictor:
        """Return the predictor of new rows, which are complete in `_variables`."""
        raise NotImplementedError

    def _variables(self) -> list[str]:
        """Return the columns that a prediction needs."""
        return list(self._design.variables)

    def _other_designs(self) -> list[Design]:
        """Return the designs that a stackable predictor has besides `_design`."""
        return []

    def _terms(self) -> dict[str, slice]:
        """Return the positions of each term of the formula among the parameters."""
        return self._design.terms

    def _default_width(self, frame: pd.DataFrame) -> Array:
        """Return the widths of new rows that come without any."""
        return np.ones(len(frame))

    def _equation(self) -> list[str]:
        """Return the lines by which a summary states the model."""
        raise NotImplementedError

    def _count_free(self) -> int:
        return len(self._likelihood.names)

    def _estimate(self, problem: Problem) -> Solution:
        """Apply the model's estimator."""
        if problem.restriction is not None and problem.starts is None:
            likelihood = problem.likelihood
            with np.errstate(all="ignore"):
                starts = likelihood.predictor.starts(likelihood.family)
            problem = problem._replace(starts=[solve(likelihood, starts).params, *starts])
        return problem.maximise(scoring=self.estimator == "irls")

    def _procedure(self) -> Procedure | None:
        """Describe the estimator, if `_estimate` does not maximise `loglike`."""
        return None

    def _sensitivity(self, point: Point, held: Array) -> Sensitivity:
        """Linearise a `_procedure` at its estimate, where ``held @ params`` cannot move."""
        raise NotImplementedError

    # Shared machinery.

    @property
    def _stackable(self) -> bool:
        """Whether the solver can fit many data sets at once."""
        # A stack of correlated problems would hold rows squared numbers for each.
        plain = self._procedure() is None and self.estimator != "gls"
        return plain and self._likelihood.predictor.stackable

    def _require_maximum(self, what: str) -> None:
        if procedure := self._procedure():
            raise ValueError(
                f"{what} needs an estimator that finds the maximum of a likelihood or the least "
                f"sum of squares, and {procedure.name} does neither: it is found "
                f"{procedure.manner}. Use wald_test, bootstrap() or mg.compare."
            )

    def _check_request(self, method: str, **asked: bool) -> None:
        """Refuse an unknown optimiser, and what `Procedure.check` does."""
        say.require_choice("method", method, METHODS)
        if procedure := self._procedure():
            procedure.check(method=method != "newton", **asked)

    def _fit(
        self,
        restriction: Constraints | None,
        covariance: CovarianceOptions,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        **options: Any,
    ) -> ResultsWrapper:
        likelihood, coordinates = self._likelihood, self._coordinates
        self._check_request(
            method,
            constraints=restriction is not None,
            start_params=start_params is not None,
            cov_type=covariance.cov_type != "nonrobust",
        )
        imposed = None if restriction is None else coordinates.constraints_to_working(restriction)
        start = None if start_params is None else self._feasible_start(start_params, imposed)
        if method == "newton":
            if unknown := options.keys() - {"full_output", "tol"}:
                raise TypeError(f"fit() does not take {say.listing(sorted(unknown))}.")
            problem = Problem(likelihood, None, imposed, MAXITER if maxiter is None else maxiter)
            solution = self._estimate(
                problem if start is None else problem._replace(starts=[start])
            )
            if start is not None and maxiter is None and not solution.converged:
                solution = better(solution, self._estimate(problem))  # the start may be at fault
        else:
            options = {"maxiter": 10_000 if maxiter is None else maxiter, "disp": disp, **options}
            solution = solve_by(method, likelihood, start, imposed, options)
        outcome = Outcome.of(solution, method, self)
        results = self._results_class(self, outcome, restriction, covariance)
        results._warn()
        return ResultsWrapper(results)

    def _feasible_start(self, start_params: Any, imposed: Constraints | None) -> Array:
        start = self._working(start_params)
        with np.errstate(all="ignore"):
            usable = np.isfinite(self._likelihood.normalize(start)).all()
            if not usable or not np.isfinite(self._likelihood.at(start).value):
                raise ValueError(
                    "The likelihood is undefined or degenerate at start_params. Leave them out, "
                    "and the model finds its own start."
                )
            return feasible(self._likelihood, start, imposed)

    def _restate_options(self) -> None:
        """Make the keywords apply to ``_rows.given``, the model's own copy of its data."""
        rows = self._rows
        for role in rows.columns.keys() & self._options.keys():
            self._options[role] = rows.constants.get(rows.columns[role], rows.columns[role])
        if self._estimator.sigma is not None:
            self._options["sigma"] = self._estimator.sigma  # cut to the fitted rows

    def _rebuild(self, wanted: Array | None = None, **changes: Any) -> Self:
        """Return the same model on some of ``_rows.given``, or with other keywords."""
        self._require_data()
        rows, options = self._rows, self._options | changes
        wanted = np.ones(len(rows.given), dtype=bool) if wanted is None else wanted
        if options.get("sigma") is not None:
            kept = wanted[rows.positions_in(len(wanted), "data")]
            options["sigma"] = options["sigma"][np.ix_(kept, kept)]
        return self._from_source(rows.source(rows.given[wanted]), options)

    @classmethod
    def _from_source(cls, source: Any, options: dict[str, Any]) -> Self:
        """Call the subclass's constructor, which takes a `Source` in the place of ``endog``."""
        return cls(source, **options)

    def _deaths_at(self, params: Any) -> tuple[DeathFamily, Array, Array]:
        """Return the deaths' family on every informative row, its log rates and own parameters."""
        own, extra = self._likelihood.split(self._working(params))
        (frame, deaths), predictor = self._informative, self._likelihood.predictor
        if len(frame) != self.nobs:
            predictor = self._predictor_on(frame, deaths.width)
        return deaths, predictor.at(own).log_rate, extra

    def _handle_data(self, endog: Array, exog: Array, *args: Any, **kwargs: Any) -> LabelledData:
        return LabelledData(endog, exog, self._rows, self._design, self._likelihood.names)

    def _get_init_kwds(self) -> dict[str, Any]:
        roles = self._rows.columns
        per_row = roles.keys() & self._options.keys()
        return self._options | {role: self._rows.match(roles[role], role) for role in per_row}

    def _remove_data(self) -> None:
        self._rows = self._rows.without_data()
        self._kept_likelihood = self.exposure = self.data.frame = None
        del self._deaths, self._informative, self._informative_positions
