"""Laws that may be fitted by estimating equations, and the covariance of such estimates."""

from typing import Any, ClassVar

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.covariance import inverse_information
from mortglm.core.estimators import Estimator
from mortglm.core.families import DeathFamily, Family
from mortglm.core.likelihood import Likelihood, Point
from mortglm.core.problem import Procedure
from mortglm.core.rows import Rows
from mortglm.core.sensitivity import Sensitivity
from mortglm.laws.criteria import CRITERIA, ChiSquare
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults

_EQUATIONS = (*CRITERIA, "expectancy")
_TOLERABLE_BIAS = 0.5  # in standard errors; a 95 % interval then still covers 92 %


class EquationEstimator(Estimator):
    """Adds the criteria, and "expectancy", which constrains the default estimator."""

    @property
    def by_likelihood(self) -> bool:
        return self.has_exposure if self.name in _EQUATIONS else super().by_likelihood

    def criterion(self, deaths: DeathFamily) -> Family:
        if self.name in CRITERIA:
            return CRITERIA[self.name].of(deaths)
        return super().criterion(deaths)

    def _check(self, rows: Rows) -> None:
        if self.name not in _EQUATIONS:
            super()._check(rows)
        elif self.name in CRITERIA and not self.has_exposure:
            raise ValueError(f'estimator={self.name!r} needs deaths and exposure="<column>".')
        elif self.family.extra_names or self.sigma is not None:
            raise ValueError(
                f'estimator={self.name!r} takes neither family="negbin" nor sigma=. To allow for '
                'overdispersion, pass scale="X2" to fit().'
            )


class EquationResults(LawResults):
    """A fitted law, whose covariance is a sandwich unless it maximises a likelihood."""

    model: "EquationLaw"

    def _review(self) -> None:
        super()._review()
        if not isinstance(criterion := self.model._likelihood.family, ChiSquare):
            return
        point, (bread, design, _) = self._linearised()
        centre = self.scale * criterion.score_moments(point.rates.log_rate)[0]
        bias = self.model._coordinates.to_reported(bread @ (centre @ design))
        se = np.sqrt(np.maximum(np.diag(self._to_reported(self._working_cov)), 0))
        size = np.abs(bias) / np.where(se > 0, se, np.inf)
        if self.converged and size.max() > _TOLERABLE_BIAS:
            message = (
                "Minimum chi-square overstates mortality, by about half a death in each row. Here "
                f"that moves {self.model.exog_names[size.argmax()]} by about {size.max():.1f} "
                'standard errors, which its interval ignores. Pool rows, or use estimator="mle".'
            )
            self._cautions.append((message, say.DataWarning))


class EquationLaw(Law):
    """A law whose estimator need not maximise `loglike`, which stays that of the deaths."""

    _results_class: ClassVar[type[EquationResults]] = EquationResults

    def _estimator_class(self, name: str | None) -> type[Estimator]:
        return EquationEstimator

    def _procedure(self) -> Procedure | None:
        if self.estimator not in CRITERIA:
            return None
        return Procedure(
            f'estimator="{self.estimator}"', f"by {CRITERIA[self.estimator].description}"
        )

    def _sensitivity(self, point: Point, held: Array) -> Sensitivity:
        criterion: Any = self._likelihood.family
        variance = criterion.score_moments(point.rates.log_rate)[1]
        bread = inverse_information(point, held, expected=True)
        return Sensitivity(bread, point.rates.jacobian(), variance)

    def _at(self, params: Any) -> Point:
        if self.estimator not in CRITERIA:
            return super()._at(params)
        with np.errstate(all="ignore"):
            return Likelihood(self._likelihood.predictor, self._deaths).at(self._working(params))

    def _estimator_notes(self) -> list[str]:
        if self.estimator not in CRITERIA:
            return []
        return [
            f"Fitted by {CRITERIA[self.estimator].description}, with that estimator's own standard "
            "errors. The likelihood and AIC are those of the deaths, short of their maximum."
        ]
