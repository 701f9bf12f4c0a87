"""Brass's relational model."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.core.design import Design
from mortglm.core.keywords import passes_on
from mortglm.core.rows import Rows
from mortglm.laws.hazards import LogitQ
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.shapes import ShapeDesign
from mortglm.relational.model import RelationalModel


class Brass(RelationalModel):
    r"""Brass's model: the logit of q is linear in that of a standard.

    .. math:: \operatorname{logit} q = X b + s \operatorname{logit} q^{standard}

    The slope s is the parameter ``standard``. As in `LogitQ`, q is for one year, even in a wider
    age group, so a fit to groups serves single ages too. Predictions reach every age and year
    that the standard has.

    Parameters
    ----------
    endog, exog, standard, standard_kind
        As for `RelativeHazard`.
    slope : str
        A formula for s. ``"C(age)"`` gives ``standard[60]`` and so on, and ``"age"`` a line.
    estimator : {"mle", "irls", "ols", "wls", "gls", "chi2", "expectancy"}, optional
        "ols" regresses the observed logits. "expectancy" gives the best fit of those whose life
        expectancy at `expectancy_age` is the observed one, and never below it.
    expectancy_age : float, optional
        By default the youngest. The life expectancy ends where the data's ages do.
    **options
        As for `Law`.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 3.2.6.1.
    """

    equation = "logit q = X b + standard * logit q of the standard"
    default_transform = LogitQ.default_transform
    hazard = staticmethod(LogitQ.hazard)

    _estimators: ClassVar[tuple[str, ...]] = (*LogitQ._estimators, "chi2", "expectancy")

    @passes_on(RelationalModel.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, standard: Any, slope: str = "1", **options: Any
    ) -> None:
        if not isinstance(slope, str):
            raise TypeError(
                'slope= takes a formula such as "age". To fix its value, use '
                f'fit_constrained("standard = {slope}").'
            )
        self._slope_formula = slope
        super().__init__(endog, exog, standard=standard, **options)

    def _other_formulas(self) -> list[str]:
        return [self._slope_formula]

    def _learn(self, rows: Rows) -> LawPredictor:
        self._slope = ShapeDesign("standard", self._slope_formula, rows)
        return super()._learn(rows)

    def _other_designs(self) -> list[Design]:
        return [self._slope.design]

    def _coefficient_names(self) -> list[str]:
        if "standard" in self._design.names:
            raise ValueError("Brass adds the term 'standard' itself: take it out of the formula.")
        return [*self._design.names, *self._slope._names]

    def _terms(self) -> dict[str, slice]:
        own = slice(len(self._design.names), len(self._coefficient_names()))
        return super()._terms() | {"standard": own}

    def _variables(self) -> list[str]:
        return super()._variables() + self._slope.variables

    def _matrix(self, nodes: pd.DataFrame | None) -> Array:
        hazard = self._reference(self._rows.frame if nodes is None else nodes)
        logit = hazard + np.log(-np.expm1(-hazard))
        slopes = self._slope.on(nodes).design * logit[:, None]
        return np.concatenate([super()._matrix(nodes), slopes[:, None, :]], axis=-1)
