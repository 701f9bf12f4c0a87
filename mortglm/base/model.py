"""The base of every model: the statsmodels face of a `Specification`."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from statsmodels.base.model import LikelihoodModel

from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.base._compat import LabelledData
from mortglm.base.results import MortalityResults, ResultsWrapper
from mortglm.engine.constraints import Constraints
from mortglm.engine.solver import Problem
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.derivatives import Derivatives
from mortglm.fitting.estimation import estimate
from mortglm.fitting.estimators import Choices, Estimator
from mortglm.fitting.specification import Specification
from mortglm.fitting.structure import Structure
from mortglm.inference.prediction import NewRows
from mortglm.samples import formulas
from mortglm.samples.checks import check_observations
from mortglm.samples.plausibility import warn_if_implausible
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source


class MortalityModel(LikelihoodModel):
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
        `nobs` less the number of free parameters; NaN with smooth terms, where it takes a fit.
    """

    _estimators: Choices
    _results_class: ClassVar[type[MortalityResults]]
    _keywords: dict[str, Any]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        # Keeping the keywords lets any model be built again: on other rows, or from a file.
        self = super().__new__(cls)
        self._keywords = {k: v for k, v in options.items() if k not in ("endog", "exog")}
        return self

    def __init__(self, sample: Sample, estimator: Estimator) -> None:
        self.family, self.estimator = sample.family_name, estimator.name
        observed = warn_if_implausible(
            check_observations(sample, needs_deaths=estimator.needs_deaths)
        )
        informative = self._select_rows(observed)
        sample = estimator.adopt(informative).within(informative, observed)
        structure = self._build_structure(sample, estimator)
        spec = Specification.of(sample, structure, estimator, type(self).__name__, self._keywords)
        self._spec, self._keywords = spec, dict(spec.keywords)

        free = spec.n_params if spec.penalty is None else float("nan")
        self.nobs, self.df_resid, self.df_model = spec.nobs, spec.nobs - free, free - 1
        super().__init__(sample.deaths.response, structure.exog)
        self.exposure = sample.deaths.exposure if sample.has_exposure else None
        self._data_attr += ["exposure", "data.frame"]
        if sample.source.formula is not None:
            self.formula = sample.source.formula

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
            One row per cell, from pandas, polars or Arrow. It is never changed.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where to find the names that are not columns; by default, where you call from.
        **options
            The keywords of the class. Those that give a value per row take a column's name, a
            Series (matched by its labels), or an array as long as `data`.
        """
        if not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(data) if isinstance(data, Mapping) else to_pandas(data)
        if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
            raise TypeError("from_formula takes a formula as text, and then a pandas DataFrame.")
        environment = formulas.environment_of(eval_env, depth=1)
        response = formulas.split(formula)[0]
        # Every model's constructor takes a source in the place of ``endog``.
        source: Any = Source(data, response, formula, environment=environment, subset=subset)
        return cls(source, **options)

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
        select: str | None = None,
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
            Use t and F rather than the normal and chi-square. By default they are used
            when the scale or the dispersion is estimated, or rows are clustered.
        disp : bool
            Print how the search ended.
        select : {"reml", "bic", "aic"}, optional
            How to choose the penalties that ``wh`` and ``ps`` terms leave open; by default,
            "reml". The choice allows for `scale`, and for a negative binomial's dispersion.
        **options
            For statsmodels' optimisers, whose tolerances and steps are in standard errors here.
            A ``callback`` gets the parameters. ``bounds`` and ``constraints`` are refused: use
            `fit_constrained`. An option that has no effect, as ``tol`` on Newton's method, warns.

        Returns
        -------
        results
            A fit that has not converged comes with a ``ConvergenceWarning`` that says why.
        """
        covariance = CovarianceOptions.read(self._spec.sample, scale, cov_type, cov_kwds, use_t)
        search = start_params, method, maxiter, disp, select
        fit = estimate(self._spec, covariance, None, *search, **options)
        return ResultsWrapper(self._results_class(self, fit))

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
        spec = self._spec
        restriction = Constraints.parse(constraints, spec.names)
        free = spec.estimator.solve(Problem(spec.likelihood))
        restriction.require_new(spec.likelihood.constraints(free.params))
        settings = [options.pop(name, None) for name in ("scale", "cov_type", "cov_kwds", "use_t")]
        covariance = CovarianceOptions.read(spec.sample, *settings)
        fit = estimate(spec, covariance, restriction.independent(), start_params, **options)
        return ResultsWrapper(self._results_class(self, fit))

    def predict(self, params: Any, exog: Any = None, which: str = "rate", **columns: Any) -> Array:
        """Predict from given parameters; see the results' ``predict``."""
        return NewRows(self._spec, exog, which, columns).predict(self._spec.to_working(params))

    def loglike(self, params: Any) -> float:
        """Return the complete, unpenalised log-likelihood; under least squares, a Gaussian one."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's share of `loglike`."""
        return Derivatives(self._spec, params).loglikeobs()

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return Derivatives(self._spec, params).score()

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, rows by parameters."""
        return Derivatives(self._spec, params).score_obs()

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of `loglike`."""
        return Derivatives(self._spec, params).hessian()

    def information(self, params: Any) -> Array:
        """Return the expected (Fisher) information."""
        return Derivatives(self._spec, params).information()

    # The hooks, in the order in which they are called.

    def _read_sample(self, source: Source, request: Request) -> Sample:
        """Copy the columns in use. A subclass adds to the request."""
        return read_sample(source, request)

    def _select_rows(self, sample: Sample) -> Sample:
        """Refuse or leave out the rows that this model cannot use."""
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> Structure:
        """Learn the model's equation from the rows to be fitted."""
        raise NotImplementedError

    # What statsmodels asks for.

    def _handle_data(self, *args: Any, **kwargs: Any) -> LabelledData:
        return LabelledData(self._spec)

    def _get_init_kwds(self) -> dict[str, Any]:
        sample = self._spec.sample
        per_row = sample.roles.keys() & {*self._keywords, "age", "year", "width"}
        return self._keywords | {role: sample.match(sample.roles[role], role) for role in per_row}
