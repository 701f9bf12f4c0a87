"""The method ``estimate`` of every model's results."""

from collections.abc import Mapping
from typing import Any

from mortglm.estimates.estimand import Estimand
from mortglm.estimates.estimates import Estimates
from mortglm.estimates.profile import MAX_PROFILED_PARAMS
from mortglm.fitting.fit import Fit
from mortglm.samples.populations import At
from mortglm.tables.estimand import TableEstimand
from mortglm.tables.life_table import LifeTable
from mortglm.tables.quantities import Quantity, QuantityLike

# The keywords of ``estimate`` that are those of ``life_table``, and not the quantity's.
TABLE_KEYWORDS = ("year", "cohort", "close", "to_age", "last_width")


class EstimateMixin:
    """A mixin for results, which supply ``life_table``."""

    _fit: Fit

    def estimate(
        self, quantity: QuantityLike, *, at: At = None, method: str | None = None, **keywords: Any
    ) -> Estimates:
        r"""Estimate any quantity of the fitted life tables, with its joint error.

        By the delta method, a quantity :math:`g` has the covariance :math:`J V J'`, for its
        Jacobian in the parameters. Its profile limits are its extreme values where

        .. math:: 2 \big(\hat\ell - \ell(\theta)\big) / \phi \le z^2.

        Parameters
        ----------
        quantity : str or callable
            ``"rate"`` or ``"aging_rate"`` (the slope of the log rate) at ``age=``; the name of a
            method of `LifeTable`, such as ``"life_expectancy"``, ``"modal_age"`` or ``"annuity"``;
            or a smooth function of one `LifeTable`.
        at : dict, optional
            The values of covariates: for each, one value or a list. Those left open take each of
            their values in the data.
        method : {"delta", "profile"}, optional
            How limits and tests are found. By default they are profiled if a shape, such as
            ``beard``, lies within eight standard errors of its bound.
        **keywords
            The quantity's own, such as ``age`` or ``interest``; and ``year``, ``cohort``,
            ``close``, ``to_age`` and ``last_width``, as in ``life_table``. A law's rate is that of
            ``predict``, and takes ``width``.

        Returns
        -------
        Estimates
            With a level of the index for each covariate, year or age that varies.
        """
        if method == "profile":
            require_profile(self._fit)
        return self._estimand_of(quantity, at, keywords).estimates(method)

    def _estimand_of(self, quantity: QuantityLike, at: At, keywords: Mapping[str, Any]) -> Estimand:
        asked = Quantity(quantity, keywords, TABLE_KEYWORDS)
        starts, widths = self._fit.structure.fitted_ages.groups
        return self._estimand(asked, asked.table_keywords(starts + widths), at)

    def _estimand(self, quantity: Quantity, table_keywords: dict[str, Any], at: At) -> Estimand:
        """Return what ``estimate`` asks for. A model may have a better way than by its tables."""
        tables: LifeTable = self.life_table(at=at, **table_keywords)  # type: ignore[attr-defined]
        return TableEstimand(tables, quantity)


def require_profile(fit: Fit) -> None:
    """Raise an error if the fit's likelihood cannot be profiled."""
    fit.sample.require_data()
    fit.require_refits("A profile likelihood")
    fit.estimator.require_maximum("A profile likelihood")
    if len(fit.params) > MAX_PROFILED_PARAMS:
        raise ValueError(
            f"A profile likelihood takes at most {MAX_PROFILED_PARAMS} parameters, and this fit "
            f'has {len(fit.params):,}. Use method="delta".'
        )
