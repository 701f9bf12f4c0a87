"""The results of every model, and the wrapper that labels them."""

from collections.abc import Callable
from typing import Any, ClassVar

from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from mortglm.core.bootstrap import Resampling
from mortglm.core.delta import DeltaMethod
from mortglm.core.diagnostics import Diagnostics
from mortglm.core.prediction import Predictions
from mortglm.core.profile import Profiles
from mortglm.core.score import ScoreTests
from mortglm.core.storage import Storage, load
from mortglm.core.summary import Summaries


class MortalityResults(
    Summaries, Predictions, Profiles, ScoreTests, DeltaMethod, Resampling, Diagnostics, Storage
):
    """A fitted mortality model, with all that statsmodels' likelihood results offer.

    Attributes
    ----------
    params : Series
        The formula's coefficients, then the model's own parameters, then the family's.
    nobs : int
        The rows fitted.
    df_resid : int
        ``nobs - df_resid`` is the number of free parameters.
    scale : float
        The dispersion that multiplies the covariance.
    converged : bool
        Whether the fit reached a maximum.
    """

    # `mortglm.inference` lies above this folder, and supplies its test when it is imported.
    _lr_test: ClassVar[Callable[[Any, Any], Any]]

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Return the statistic, p-value and degrees of freedom of `mortglm.lr_test`."""
        if restricted.df_resid < self.df_resid:
            raise ValueError("The restricted fit must have fewer free parameters than this one.")
        test = MortalityResults._lr_test(restricted, ResultsWrapper(self))
        return test.statistic, test.pvalue, test.df


class ResultsWrapper(LikelihoodResultsWrapper):
    """Attaches the labels of rows and parameters, and otherwise is the results."""

    _wrap_attrs: ClassVar[dict[str, str]] = LikelihoodResultsWrapper._wrap_attrs | dict.fromkeys(
        ("resid_response", "resid_pearson", "resid_deviance"), "rows"
    )

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance under the model's constraints, as statsmodels does."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = not args and not kwargs.keys() & {"r_matrix", "column"}
        return self.model.data.wrap_output(covariance, "cov") if whole else covariance

    def save(self, *args: Any, **kwargs: Any) -> None:
        """See `MortalityResults.save`."""
        self._results.save(*args, **kwargs)

    @classmethod
    def load(cls, fname: Any) -> "ResultsWrapper":
        """See `mortglm.load`."""
        return load(fname)

    def __repr__(self) -> str:
        model = self.model
        return f"<{type(model).__name__} results: {self.nobs} rows, AIC {self.aic:.2f}>"

    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}


wrapper.populate_wrapper(ResultsWrapper, MortalityResults)
