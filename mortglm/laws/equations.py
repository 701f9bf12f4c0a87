"""Laws that may be fitted by estimating equations, and the covariance of such estimates."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.covariance import inverse_information, sandwich
from mortglm.core.estimators import Estimator
from mortglm.core.families import DeathFamily, Family
from mortglm.core.likelihood import Likelihood, Point
from mortglm.core.rows import Rows
from mortglm.core.transforms import Transform
from mortglm.laws.criteria import CRITERIA, Criterion
from mortglm.laws.model import Law
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.results import LawResults

_TOLERABLE_BIAS = 0.5  # in standard errors; a 95 % interval then still covers 92 %


class Influence(NamedTuple):
    """An estimate's error to first order: the sum of the rows' `loadings` times their scores."""

    loadings: Array  # rows by working parameters
    centre: Array  # the expectation of each row's score
    variance: Array


class EquationEstimator(Estimator):
    """Adds the criteria, and "expectancy", which constrains the default estimator."""

    def __init__(
        self,
        rows: Rows,
        family: str,
        name: str | None,
        choices: Sequence[str],
        transform: Transform,
        sigma: Any = None,
    ) -> None:
        say.require_choice("estimator", name, [*choices, None])
        if name is None or name not in (*CRITERIA, "expectancy"):
            super().__init__(rows, family, name, choices, transform, sigma)
            return
        if name in CRITERIA and "exposure" not in rows.columns:
            raise ValueError(f'estimator={name!r} needs deaths and exposure="<column>".')
        if family == "negbin" or sigma is not None:
            raise ValueError(
                f'estimator={name!r} takes neither family="negbin" nor sigma=. To allow for '
                'overdispersion, pass scale="X2" to fit().'
            )
        super().__init__(rows, family, None, choices, transform)
        self.name, self.maximises = name, False

    def criterion(self, deaths: DeathFamily) -> Family:
        if self.name in CRITERIA:
            return CRITERIA[self.name].of(deaths)
        return super().criterion(deaths)


class EquationResults(LawResults):
    """A fitted law, whose covariance is a sandwich unless it maximises a likelihood."""

    model: "EquationLaw"

    def _find_covariance(self) -> None:
        cautions = list(self._cautions)
        super()._find_covariance()
        model, options = self.model, self._covariance
        held = model._coordinates.constraints_to_working(self._constraints + self._active).matrix
        with np.errstate(all="ignore"):
            point = model._likelihood.at(self._working)
            influence = model._influence(point, held)
        if influence is None:
            return
        loadings = influence.loadings
        plain = (loadings.T * influence.variance) @ loadings
        if np.isfinite(plain).all():  # whether the likelihood is concave here is beside the point
            added = self._cautions[len(cautions) :]
            self._cautions = cautions + [item for item in added if item[1] is say.DataWarning]
        self.normalized_cov_params = self._to_reported(plain)
        if options.cov_type == "nonrobust":
            self._working_cov = self.scale * plain
        else:
            moves = loadings * point.terms.score[:, None]
            self._working_cov = sandwich(point, moves, held, options, self.df_resid)
            self.cov_params_default = self._to_reported(self._working_cov)
        self._check_bias(self.scale * influence.centre @ loadings)

    def _check_bias(self, working_bias: Array) -> None:
        bias = self.model._coordinates.to_reported(working_bias)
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

    def _learn(self, rows: Rows) -> LawPredictor:
        predictor = super()._learn(rows)
        if not self._estimator.maximises:  # a stack would take the information for the covariance
            predictor.stackable = False
        return predictor

    def _influence(self, point: Point, held: Array) -> Influence | None:
        """Linearise the estimator, unless the inverse information is its covariance."""
        criterion = self._likelihood.family
        if not isinstance(criterion, Criterion):
            return None
        loadings = point.rates.jacobian() @ inverse_information(point, held, expected=True)
        return Influence(loadings, *criterion.score_moments(point.rates.log_rate))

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
