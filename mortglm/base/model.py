"""The base of every model that has a likelihood."""

from typing import Any, ClassVar, Generic, Self, cast

from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from typing_extensions import TypeVar

from mortglm._memory import retain_freed_memory
from mortglm._typing import Array
from mortglm.base._compat import LabelledData
from mortglm.base.formula_model import FormulaModel
from mortglm.base.results import MortalityResults
from mortglm.base.wrapper import ResultsWrapper
from mortglm.engine.constraints import Constraints
from mortglm.engine.solver import Problem
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.derivatives import Derivatives
from mortglm.fitting.estimation import estimate
from mortglm.fitting.estimators import Estimator, EstimatorChoices
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.fitting.structure import Structure
from mortglm.inference.prediction import PredictionRows
from mortglm.samples.checks import check_observations
from mortglm.samples.plausibility import warn_if_implausible
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

Results_co = TypeVar("Results_co", bound=MortalityResults, default=MortalityResults, covariant=True)


class MortalityModel(FormulaModel, LikelihoodModel, Generic[Results_co]):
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

    _estimators: EstimatorChoices
    _results_class: ClassVar[type[MortalityResults]]  # `Results_co` tells it to type checkers
    _keywords: dict[str, Any]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        # Keeping the keywords lets any model be built again: on other rows, or from a file.
        self = super().__new__(cls)
        self._keywords = {
            name: value for name, value in options.items() if name not in ("endog", "exog")
        }
        return self

    def __init__(self, sample: Sample, estimator: Estimator) -> None:
        retain_freed_memory()
        self.family = sample.family_name
        self.estimator = estimator.name

        # Each step may leave out more rows.
        observed = check_observations(sample, needs_deaths=estimator.needs_deaths)
        observed = warn_if_implausible(observed)
        informative = self._select_rows(observed)
        sample = estimator.select_usable_rows(informative).with_larger_samples(
            informative, observed
        )

        structure = self._build_structure(sample, estimator)
        spec = Specification.of(sample, structure, estimator, type(self).__name__, self._keywords)
        self._spec = spec
        self._keywords = dict(spec.keywords)

        # The attributes that statsmodels expects.
        n_params = spec.n_params if spec.penalty is None else float("nan")
        self.nobs = spec.nobs
        self.df_resid = spec.nobs - n_params
        self.df_model = n_params - 1
        super().__init__(sample.deaths.response, structure.exog)
        self.exposure = sample.deaths.exposure if sample.has_exposure else None
        self._data_attr += ["exposure", "data.frame"]
        if sample.source.formula is not None:
            self.formula = sample.source.formula

    def fit(
        self,
        start_params: ArrayLike | None = None,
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
    ) -> Results_co:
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
            For "cluster": ``groups`` and ``use_correction`` (True). ``groups`` is the name of any
            column of the data, a Series or an array. For two-way clusters, it is a list of two of
            those, or a frame or array with two columns.
        use_t : bool, optional
            Use t and F rather than the normal and chi-square. By default they are used
            when the scale or the dispersion is estimated, or rows are clustered.
        disp : bool
            Print how the search ended.
        select : {"adjusted", "reml", "bic", "aic"}, optional
            How to choose the penalties that ``wh`` and ``ps`` terms leave open, and the standard
            deviations of ``re`` terms. The default, "adjusted", is REML with a flat prior on each
            of the latter. The choice allows for `scale`, a negative binomial's dispersion,
            amounts, and a robust `cov_type`.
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
        fit = estimate(
            self._spec,
            covariance,
            restriction=None,
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            disp=disp,
            select=select,
            **options,
        )
        return self._wrap(fit)

    def fit_constrained(
        self, constraints: Any, start_params: ArrayLike | None = None, **options: Any
    ) -> Results_co:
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
        unrestricted = spec.estimator.solve(Problem(spec.likelihood))
        restriction.require_independent_of(spec.likelihood.constraints(unrestricted.params))
        covariance = CovarianceOptions.read(
            spec.sample,
            options.pop("scale", None),
            options.pop("cov_type", None),
            options.pop("cov_kwds", None),
            options.pop("use_t", None),
        )
        fit = estimate(spec, covariance, restriction.independent(), start_params, **options)
        return self._wrap(fit)

    def predict(
        self, params: ArrayLike, exog: Any = None, which: str = "rate", **columns: Any
    ) -> Array:
        """Predict from given parameters; see the results' ``predict``."""
        return PredictionRows(self._spec, exog, which, columns).predict(
            self._spec.to_working(params)
        )

    def loglike(self, params: ArrayLike) -> float:
        """Return the complete, unpenalised log-likelihood; under least squares, a Gaussian one."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return each row's share of `loglike`."""
        return Derivatives(self._spec, params).loglikeobs()

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of `loglike`."""
        return Derivatives(self._spec, params).score()

    def score_obs(self, params: ArrayLike) -> Array:
        """Return the gradient of `loglikeobs`, rows by parameters."""
        return Derivatives(self._spec, params).score_obs()

    def hessian(self, params: ArrayLike) -> Array:
        """Return the second derivatives of `loglike`."""
        return Derivatives(self._spec, params).hessian()

    def information(self, params: ArrayLike) -> Array:
        """Return the expected (Fisher) information."""
        return Derivatives(self._spec, params).information()

    def _wrap(self, fit: Fit) -> Results_co:
        # The wrapper stands for the results in every way, ``isinstance`` included.
        return cast(Results_co, ResultsWrapper(self._results_class(self, fit)))

    # The hooks, in the order in which they are called.

    def _read_sample(self, source: Source, request: Request) -> Sample:
        """Copy the columns in use. A subclass adds to the request."""
        return read_sample(source, request)

    def _select_rows(self, sample: Sample) -> Sample:
        """Refuse or leave out the rows that this model cannot use."""
        return sample

    def _build_structure(self, sample: Sample, estimator: Estimator) -> Structure:
        """Build the model's equation, with the levels and knots of the rows to be fitted."""
        raise NotImplementedError

    # What statsmodels asks for.

    def _handle_data(self, *args: Any, **kwargs: Any) -> LabelledData:
        return LabelledData(self._spec)

    def _get_init_kwds(self) -> dict[str, Any]:
        sample = self._spec.sample
        roles = sample.roles.keys() & {*self._keywords, "age", "year", "width"}
        values_by_row = {role: sample.align(sample.roles[role], role) for role in roles}
        return self._keywords | values_by_row
