"""Statsmodels' wrapper around results, which turns their arrays into labelled pandas objects."""

from typing import Any, ClassVar

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from mortglm.base.access import fit_of
from mortglm.base.results import MortalityResults
from mortglm.base.saving import document
from mortglm.base.saving.archive import File


class ResultsWrapper(LikelihoodResultsWrapper):
    """Attaches the labels of rows and parameters, and otherwise is the results."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **LikelihoodResultsWrapper._wrap_attrs,  # noqa: SLF001
        **dict.fromkeys(("resid_response", "resid_pearson", "resid_deviance"), "rows"),
    }
    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}

    @property
    def params(self) -> pd.Series:
        """The estimates. Their ``attrs`` hold what is needed to read them apart from the fit."""
        params = self.model.data.wrap_output(self._results.params, "columns")
        if isinstance(params, pd.Series):
            params.attrs.update(fit_of(self).structure.params_attrs)
        return params

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance under the model's constraints, as statsmodels does."""
        covariance = self._results.cov_params(*args, **kwargs)
        selectors = [*args[:2], kwargs.get("r_matrix"), kwargs.get("column")]
        if any(selector is not None for selector in selectors):
            return covariance  # of contrasts or of some parameters, which the labels do not fit
        return self.model.data.wrap_output(covariance, "cov")

    @property
    def use_t(self) -> bool:
        """See `MortalityResults.use_t`. Without this, setting it would mark only the wrapper."""
        return bool(self._results.use_t)

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._results.use_t = value

    def save(self, *args: Any, **kwargs: Any) -> None:
        """See `MortalityResults.save`."""
        self._results.save(*args, **kwargs)

    @classmethod
    def load(cls, fname: File) -> "ResultsWrapper":
        """See `mortglm.load`."""
        return cls(document.load(fname, None))

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results: {self.nobs} rows, AIC {self.aic:.2f}>"


wrapper.populate_wrapper(ResultsWrapper, MortalityResults)
