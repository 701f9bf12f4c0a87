"""The results of every model that has a likelihood.

A user gets them inside a `ResultsWrapper`, which labels the arrays. The annotations say what the
user gets, so code in here reads arrays from ``self._fit``.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from mortglm import _messages as msg
from mortglm._keywords import Default
from mortglm._typing import Array, Seed
from mortglm.base.access import set_specification
from mortglm.base.diagnostics import DiagnosticsMixin
from mortglm.base.estimating import EstimateMixin
from mortglm.base.markup import Summary, Summary2
from mortglm.base.naming import named_fits
from mortglm.base.saving import document
from mortglm.base.saving.archive import File
from mortglm.base.summary import (
    SummaryContent,
    as_summary,
    as_summary2,
    parameter_table,
    summary_content,
)
from mortglm.engine.penalty import Penalty
from mortglm.fitting.clusters import count_clusters
from mortglm.fitting.fit import Fit
from mortglm.forecast.methods import ForecastingMixin
from mortglm.inference import wald
from mortglm.inference.bootstrap import Bootstrap, bootstrap
from mortglm.inference.death_variance import observations_of
from mortglm.inference.dispersion import DispersionProfile, dispersion_profile
from mortglm.inference.likelihood_ratio import likelihood_ratio_test, size_key
from mortglm.inference.nonlinear import NonlinearTest, nonlinear_test
from mortglm.inference.pairwise import t_test_pairwise
from mortglm.inference.prediction import Prediction, get_prediction, predict
from mortglm.inference.profile import profile_intervals
from mortglm.inference.residuals import GoodnessOfFit, goodness_of_fit, plot_fit_residuals
from mortglm.inference.score import score_test
from mortglm.samples.observations import Observations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _ResultsType(type):
    """Makes wrapped results an instance of the class that ``fit`` is annotated to return."""

    def __instancecheck__(cls, instance: Any) -> bool:
        if isinstance(instance, LikelihoodResultsWrapper):
            instance = vars(instance).get("_results")
        return super().__instancecheck__(instance)


class MortalityResults(
    DiagnosticsMixin,
    EstimateMixin,
    ForecastingMixin,
    LikelihoodModelResults,
    metaclass=_ResultsType,
):
    """A fitted mortality model, with all that statsmodels' likelihood results offer.

    Attributes
    ----------
    params : Series
        The formula's coefficients, then the model's own parameters, then the family's.
    nobs : int
        The rows fitted.
    df_resid : int or float
        ``nobs - df_resid`` is `edf`, the number of free, or effective, parameters.
    scale : float
        The dispersion that multiplies the covariance.
    converged : bool
        Whether the fit reached a maximum.
    """

    params: pd.Series
    nobs: int
    df_resid: float
    scale: float
    converged: bool
    _fit: Fit

    def __init__(self, model: Any, fit: Fit) -> None:
        self._fit = fit
        super().__init__(model, fit.params, None, fit.covariance.scale)
        del self.normalized_cov_params  # a large smooth forms it only when it is read
        self._cache: dict[str, Any] = {}

        self.nobs = fit.spec.nobs
        self.df_resid = fit.df_resid
        self.df_model = fit.n_params - 1
        self.converged = fit.converged
        self.mle_retvals = {"converged": fit.converged, "iterations": fit.estimate.iterations}
        self.mle_settings = {"optimizer": fit.estimate.method}

        self.cov_type = fit.options.cov_type
        self.cov_kwds: dict[str, Any] = {}
        if fit.covariance.robust is not None:
            self.cov_params_default = fit.covariance.robust
        if fit.options.groups is not None:
            n_groups = count_clusters(fit.options.groups)
            self.n_groups = tuple(n_groups) if fit.options.is_two_way else n_groups[0]
            self.df_resid_inference = fit.df_denom
            self.cov_kwds["groups"] = fit.options.groups
            self.cov_kwds["use_correction"] = fit.options.use_correction

    def initialize(self, model: Any, params: Array, **kwargs: Any) -> None:
        """Set up the results, as statsmodels does. Another model or estimate is refused."""
        same_params = np.array_equal(params, self._fit.params, equal_nan=True)
        same_model = model is getattr(self, "model", model)
        if kwargs or not same_params or not same_model:
            raise ValueError(
                "A fit cannot be changed. To evaluate other parameters, use model.predict(params) "
                "or model.loglike(params)."
            )
        super().initialize(model, self._fit.params)

    # The estimate and its statistics.

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The model's covariance, before `scale`. With a penalty P, it is (I + P)^-1."""
        return self._fit.covariance.normalized

    @property
    def edf(self) -> float:
        """The number of free parameters; with a penalty P, the trace of (I + P)^-1 I."""
        return self._fit.n_params

    @property
    def penalties(self) -> pd.Series:
        """The penalties of the ``wh`` and ``ps`` terms, given or chosen, by term and axis."""
        penalty = self._fit.spec.penalty or Penalty.none()
        labels = [(smooth.name, axis) for smooth in penalty.smooths for axis in smooth.axes]
        index = pd.MultiIndex.from_tuples(labels, names=["term", "axis"])
        return pd.Series(penalty.weights[~penalty.is_random], index, dtype=float, name="penalty")

    @property
    def bse(self) -> pd.Series:
        """Standard errors. An estimate on its bound has none."""
        return self._fit.bse

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors; NaN for those that a constraint fixes."""
        bse = self._fit.bse
        return self._fit.params / np.where(bse > 0, bse, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return 2 * self._fit.error_distribution.sf(np.abs(self.tvalues))

    @property
    def use_t(self) -> bool:
        """Whether every test and interval refers to t and F. It can be set."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = self._fit.using_t(bool(value))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> pd.DataFrame | Any:
        """Return the covariance under the model's constraints, as statsmodels does."""
        if scale is not None and (cov_p is not None or self._fit.options.is_robust):
            msg.no_effect("scale", "on a robust or a given covariance", "Multiply the result.")
        if cov_p is not None:
            cov_p = wald.read_covariance(self._fit, cov_p)
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level 1 - `alpha`, in columns 0 and 1.

        The negative binomial's ``dispersion`` has that of ``profile_conf_int(reml=True)``, which
        allows for the estimate's downward bias, and so may lie above it.

        A dispersion of zero has no interval here, and ``profile_conf_int`` gives its upper limit.
        An estimator in stages, such as Li-Lee's, holds its rates while the dispersion is profiled.
        """
        return wald.confidence_limits(self._fit, alpha, self._dispersion_profile)

    @cached_property
    def _dispersion_profile(self) -> DispersionProfile | None:
        return dispersion_profile(self._fit)

    @property
    def on_bound(self) -> list[str]:
        """The parameters whose estimate lies on its bound."""
        return self._fit.on_bound

    @property
    def llf(self) -> float:
        """The complete log-likelihood; under least squares, the Gaussian one."""
        return float(self._fit.statistics.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 llf + 2 k, for k free parameters."""
        return float(self._fit.statistics.aic)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, -2 llf + k log(n), for k free parameters and n rows.

        On lives, a row counts as ``weights=`` of them.
        """
        return float(self._fit.statistics.bic)

    @property
    def deviance(self) -> float:
        """The sum of squared deviance residuals; under least squares, of weighted errors."""
        return float(self._fit.statistics.deviance)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return float(self._fit.statistics.pearson_chi2)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title
            Replace the name of the left side, of the parameters, or of the table.
        alpha : float
            One less the level of the intervals.
        full : bool
            List every parameter. Otherwise a long vector, such as ``alpha``, shows five, and a
            smooth or random term has one line.
        """
        return as_summary(self, self._summary_content(yname, xname, title, alpha, full))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        full: bool = False,
    ) -> Summary2:
        """Summarise as `summary` does, with tables that are DataFrames."""
        return as_summary2(self._summary_content(yname, xname, title, alpha, full), float_format)

    # Fitted values and predictions.

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected left side: deaths if there is an exposure, otherwise the rate."""
        return self._fit.fitted

    @property
    def resid_response(self) -> pd.Series:
        """The left side less `fittedvalues`."""
        return self._fit.sample.deaths.response - self._fit.fitted

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations, not counting `scale`."""
        return self._fit.residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed square roots of each row's deviance."""
        return self._fit.residuals("deviance")

    def predict(self, exog: Any = None, which: str = "rate", **columns: Any) -> pd.Series:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        exog : DataFrame, optional
            A frame with the columns that the model uses, or a design for a model built from
            arrays. A row with a missing value gets NaN.
        which : {"rate", "probability", "deaths", "linear", "mean"}
            The death rate m; the probability ``q = 1 - exp(-width * m)``; the expected deaths,
            which need an exposure; the linear predictor; or the expected left side of the formula.
        **columns
            ``exposure``, ``width``, ``age`` or ``year``: values, or another column's name.
            One that has no effect warns, as ``exposure`` does unless deaths are asked for.
            Each row gets the rate of its own width, whatever age groups were fitted.

        Returns
        -------
        Series
            Labelled like the rows.
        """
        return predict(self._fit, exog, which, **columns)

    def get_prediction(self, exog: Any = None, which: str = "rate", **columns: Any) -> Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals."""
        return get_prediction(self._fit, exog, which, **columns)

    def goodness_of_fit(self, *, min_expected: float | None = None) -> GoodnessOfFit:
        r"""Test the expected deaths against the observed ones, whatever the estimator.

        .. math:: X^2 = \sum (D - \hat D)^2 / \operatorname{Var} D

        The variance is the family's, without ``scale``. Rows that least squares left out count
        too. The degrees of freedom are the cells less the free parameters, which presumes an
        efficient estimator: after unweighted least squares the p-value errs low.

        Parameters
        ----------
        min_expected : float, optional
            Pool neighbouring ages until each cell expects this many deaths; 5 is usual. Without
            it, cells too thin for the chi-square test draw a warning.
        """
        return goodness_of_fit(self._fit, min_expected)

    def plot_residuals(
        self,
        against: str | Sequence[str] | None = None,
        *,
        kind: str = "deviance",
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot the residuals over the root of ``scale``; a good fit leaves standard normal noise.

        Parameters
        ----------
        against : str or list of str, optional
            The panels: "age", "year", "cohort", "fitted", "normal" (a quantile plot), "map"
            (ages by years), or a column that the model uses. By default, all of the first six
            that the data allow. In a map, cells that were not fitted are grey.
        kind : {"deviance", "pearson"}
            The residuals.
        ax : Axes or sequence of Axes, optional
            One for each panel. "map" alone draws each sex or population apart, unless it is given
            a single Axes. The residual maps of one figure share a scale and a colour bar.
        """
        return plot_fit_residuals(self._fit, against, kind, ax)

    # Tests and intervals.

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        One that restates or contradicts the model's constraints is refused. One about an
        estimate on its bound gets a warning and no p-value.
        """
        return wald.t_test(self._fit, r_matrix, cov_p, use_t)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test each difference between two levels of a factor, as statsmodels does.

        `term_name` is a factor of the formula, or a parameter with a value for each level, such
        as ``"kappa"``. A pair that a constraint fixes has no test, and `method` does not count it.
        As in statsmodels, `alpha` sets the ``reject`` columns, and the intervals are of 95 %.
        If the factor interacts with a number, the levels are compared where that number is 0,
        with a warning if no data lie there.
        """
        return t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"beta[65] = beta[80]"``, as statsmodels does.

        A hypothesis that restates or contradicts the model's constraints is refused. One about
        an estimate on its bound gets a warning and no p-value.
        """
        return wald.wald_test(self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula against zero, and each parameter vector for being level.

        A vector is ``alpha``, ``beta``, ``kappa`` and the like: its row tests that all its values
        are equal. A smooth term has the test of the summary, with its effective degrees of
        freedom. The arguments are those of statsmodels' method.
        """
        return wald.wald_test_terms(
            self._fit, skip_single, extra_constraints, combine_terms, scalar
        )

    def wald_test_nonlinear(
        self, func: Callable[[pd.Series], Any], value: Any = 0.0
    ) -> NonlinearTest:
        """Estimate a smooth function of the parameters, and test that it equals `value`.

        Its covariance is :math:`G V G'`, for the fit's covariance :math:`V` and the function's
        Jacobian :math:`G`, which is found by central differences.

        Parameters
        ----------
        func : callable
            Takes a Series like ``params``, and returns a number, or several as a Series, a dict
            or an array.
        value : float or array_like
            The function's value under the null hypothesis.

        Returns
        -------
        NonlinearTest
            With ``effect``, ``sd``, ``conf_int()``, ``summary_frame()``, and the joint test's
            ``statistic``, ``df`` and ``pvalue``.

        Notes
        -----
        A parameter that is estimated on its bound is taken as fixed there, with a warning.
        """
        return nonlinear_test(self._fit, func, value)

    def score_test(self, r_matrix: Any = None) -> ContrastResults:
        r"""Test linear hypotheses by the score at the best fit that meets them.

        The statistic is :math:`U' I^{-1} U / \phi`, for the score :math:`U` and the expected
        information :math:`I` at that fit, and this fit's ``scale``. Under a robust ``cov_type``
        the score's variance is a sandwich.

        Parameters
        ----------
        r_matrix : str, tuple or array_like, optional
            In any form that ``wald_test`` takes. On the results of ``fit_constrained``, the
            default is to test its constraints.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``: chi-square, or F under ``use_t``.

        Notes
        -----
        If the hypothesis puts a parameter on its bound, as ``"makeham = 0"`` or
        ``"dispersion = 0"`` does, only a score that points away from the bound counts, and the
        p-value is the mean of those on q and q - 1 degrees of freedom, for q hypotheses. That is
        right in large samples with one bound, and conservative with more.
        """
        return score_test(self._fit, r_matrix)

    def compare_lr_test(self, restricted: "MortalityResults") -> tuple[float, float, float]:
        """Return the statistic, p-value and degrees of freedom of `mortglm.lr_test`."""
        small, large = named_fits((restricted, self))
        if size_key(small) > size_key(large):
            raise ValueError("The restricted fit must have fewer free parameters than this one.")
        test = likelihood_ratio_test([small, large])
        return test.statistic, test.pvalue, test.df

    def profile_conf_int(
        self,
        params: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        reml: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        r"""Return the values of each parameter that a likelihood-ratio test does not reject.

        With the other parameters refitted at each value, the limits solve
        :math:`2 (\hat\ell - \ell(\theta)) / \phi = z^2`, where :math:`\phi` is ``scale`` and
        :math:`z` the normal or, under ``use_t``, Student quantile. Under least squares the left
        side is the rise in the sum of squares over :math:`\phi`. Under a robust ``cov_type``,
        :math:`\phi` is the parameter's robust variance over its model-based one.

        Parameters
        ----------
        params : str or list of str, optional
            Names of parameters, or of vectors such as ``"beta"``. By default, all.
        alpha : float
            One less the level of the intervals.
        reml : bool
            Profile ``dispersion`` by the adjusted likelihood of Cox and Reid, which subtracts half
            the log determinant of the other parameters' information. Like REML, it removes the
            downward bias that many parameters cause, so the interval may lie above the estimate.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar if the work takes more than a moment.

        Returns
        -------
        DataFrame
            The limits in columns 0 and 1, as from ``conf_int``. An interval stops at a
            parameter's bound. A limit is infinite if the data set none, and NaN, with a
            warning, if the refits fail.
        """
        return profile_intervals(self._fit, params, alpha, reml, n_jobs, progress)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = Default("parametric"),
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit the model, with its estimator and constraints, to `n` resampled data sets.

        Parameters
        ----------
        n : int
            The number of refits.
        kind : {"parametric", "semiparametric", "residual", "lives"}
            "parametric" draws deaths around the fitted ones, and "semiparametric" around the
            observed ones, with ``scale / weights`` times the family's variance. "residual" adds
            resampled Pearson residuals to the fit; under a robust ``cov_type`` each row keeps its
            own residual, and each cluster gets a random sign; it is then the default. A fit to
            records has only "lives", which draws lives or their clusters with replacement.
        rng : int or Generator, optional
            One seed gives the same draws for any `n_jobs` and any joblib backend.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar if the work takes more than a moment.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``cov_params()``, ``conf_int()``, ``estimate()`` and
            ``n_failed``. Refits that fail are left out, with a ``ConvergenceWarning`` that counts
            them.

        Notes
        -----
        Least squares that estimates its error variance, or is given `sigma`, is a normal model
        of the transformed rate, and the parametric bootstrap draws from that.

        No resampling has the variance of two-way clusters. There each row's residual, or each
        life's weight, gets a normal multiplier, correlated so as to give that variance.

        The residual bootstrap of least squares works on the transformed scale, and rates alone have
        no semiparametric one.
        Negative binomial draws ignore the weights, as ``dispersion`` already measures the rows'
        scatter. The residual bootstrap cuts off negative deaths, and warns if over 5 % are. A refit
        that fails is tried again from the model's own start before it is left out.
        """
        return bootstrap(self._fit, n, kind, rng, n_jobs, progress, self._estimand_of)

    # Keeping a fit.

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit to a file that `mortglm.load` opens, in this release and later ones.

        The file holds the columns that the model uses, its formula and options, and the
        estimate; it holds no pickle. A path is replaced whole or not at all.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. The suffix ``.mortglm`` is customary.
        remove_data : bool
            Statsmodels' argument. True is refused: a fit is rebuilt from its rows.

        Notes
        -----
        A formula may use numbers, text, lists, arrays and pandas objects, the modules of NumPy,
        SciPy, pandas, patsy and ``math``, and their plain functions, such as ``log`` or ``expit``.
        Any other function or object on its right side is refused: make that term a column.
        """
        fit = self._fit.without_data() if remove_data else self._fit
        document.save(fit, type(self.model), fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Open a saved fit, unwrapped as in statsmodels. Prefer `mortglm.load`."""
        return document.load(fname, None)

    def remove_data(self) -> None:
        """Drop the fitted rows, keeping what summaries, tests and predictions need."""
        if len(self._fit.sample):
            _ = self._dispersion_profile  # its refits need the rows
            self._fit = self._fit.without_data()
            set_specification(self.model, self._fit.spec)
            super().remove_data()

    def _summary_content(
        self,
        yname: str | None,
        xname: list[str] | None,
        title: str | None,
        alpha: float,
        full: bool,
    ) -> SummaryContent:
        model_notes = self._summary_notes()
        parameters = parameter_table(self, xname, alpha)
        return summary_content(
            self._fit, parameters, model_notes, yname, title, full=full, alpha=alpha
        )

    def _observations(self) -> Observations:
        return observations_of(self._fit).with_rows(self._fit.sample.before_estimator)

    def _summary_notes(self) -> list[str]:
        """Return the lines of a summary that follow the equation."""
        return []
