"""The Lee-Carter model."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from mortglm._messages import require_choice, require_count, warn
from mortglm._typing import Array
from mortglm.core.keywords import passes_on
from mortglm.core.likelihood import Likelihood, Point
from mortglm.core.problem import Problem, Procedure
from mortglm.core.rows import Rows
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.solver import Solution, solve
from mortglm.surfaces.gauge import Condition, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.model import Surface
from mortglm.surfaces.results import SurfaceResults
from mortglm.surfaces.second_stage import SecondStage


class LeeCarterResults(SurfaceResults):
    """A fitted Lee-Carter model, with the Series ``alpha``, ``beta`` and ``kappa``."""

    @cached_property
    def explained_variance(self) -> float:
        """The share of the variation around each age's mean that the rest of the model explains.

        For the classical fit it is the leading squared singular values over their total, before
        any `adjust`. Under likelihood it is the share of the deviance.
        """
        likelihood, extra = self.model._likelihood, self._point.extra
        params = solve(likelihood).params if self.model._procedure() else self._working
        levels = Likelihood(self.model._part(["alpha"], covariates=False), likelihood.family)
        deviances = [
            np.square(part.family.resid_deviance(part.at(at).rates.log_rate, extra)).sum()
            for part, at in [(likelihood, params), (levels, solve(levels).params)]
        ]
        return float(1 - deviances[0] / deviances[1])

    def _notes(self, shown: int) -> list[str]:
        notes = super()._notes(shown)
        if not self.model._estimator.by_likelihood:
            share = f"{self.explained_variance:.2%}"
            notes.insert(1, f"It explains {share} of the variance around alpha.")
        return notes

    def _lasting(self) -> list[str]:
        return [*super()._lasting(), "explained_variance"]


class LeeCarter(Surface):
    r"""The Lee-Carter model: each age follows one index of the period, at its own pace.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t,
              \qquad \sum_x \beta_x = 1, \quad \sum_t \kappa_t = 0

    Here eta is the log rate, or logit q under ``family="binomial"``. ``estimator="ols"``, the
    default for rates alone, is the classical fit by singular value decomposition.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    alpha, beta, kappa : str, optional
        A formula that confines the piece, such as ``beta="bs(age, df=10)"`` or ``kappa="year"``.
    terms : int
        The number of bilinear terms. Several are named ``beta1``, ``kappa1``, ``beta2``, ...;
        they are orthogonal to each other, and in order of size.
    adjust : {"deaths", "expectancy"}, optional
        After least squares, refit each year's kappa so that the fit gives that year's total
        deaths, or its life expectancy at the first age. Standard errors cover both stages.
    **options
        ``exposure``, ``family``, ``estimator``, ``weights``, ``clip_cohorts`` and the other
        keywords of `Surface`.
    """

    _results_class = LeeCarterResults
    adjust: str | None
    _second_stage: SecondStage | None

    @passes_on(Surface.__init__, without=["predictor", "restrict"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        alpha: str | None = None,
        beta: str | None = None,
        kappa: str | None = None,
        terms: int = 1,
        adjust: str | None = None,
        **options: Any,
    ) -> None:
        require_count("terms", terms)
        numbers = [""] if terms == 1 else [str(number + 1) for number in range(terms)]
        products = " + ".join(f"beta{number}[age] * kappa{number}[year]" for number in numbers)
        formulas = {"alpha": alpha}
        for number in numbers:
            formulas |= {f"beta{number}": beta, f"kappa{number}": kappa}
        restrict = {name: formula for name, formula in formulas.items() if formula is not None}
        predictor = f"alpha[age] + {products}"
        require_choice("adjust", adjust, (None, "deaths", "expectancy"))
        self.adjust = adjust
        super().__init__(endog, exog, predictor=predictor, restrict=restrict, **options)
        self._second_stage = None if adjust is None else SecondStage(self, adjust)

    def _estimate(self, problem: Problem) -> Solution:
        first = super()._estimate(problem)
        if self._second_stage is None:
            return first
        return first._replace(params=self._second_stage.refit(problem.likelihood, first.params))

    def _procedure(self) -> Procedure | None:
        return None if self.adjust is None else Procedure.in_stages(f"adjust={self.adjust!r}")

    def _sensitivity(self, point: Point, held: Array) -> Sensitivity:
        return cast(SecondStage, self._second_stage).sensitivity(point, held)

    def _equation(self) -> list[str]:
        target = {"deaths": "total deaths", "expectancy": "life expectancy"}.get(self.adjust or "")
        return super()._equation() + [f"kappa is refitted to each year's {target}."] * bool(target)

    def _remove_data(self) -> None:
        super()._remove_data()
        self._second_stage = None

    def _conditions(self, layout: Layout) -> list[Condition]:
        indices = (name for name, piece in layout.pieces.items() if piece.axis == "year")
        return [condition for name in indices for condition in centred(layout, name)]

    def _known_identified(self) -> bool:
        return len(self._parsed) == 2


class LeeCarterPoisson(LeeCarter):
    r"""Lee-Carter with Poisson deaths (Brouhns, Denuit and Vermunt 2002).

    .. math:: D_{xt} \sim \operatorname{Poisson}(E_{xt} m_{xt}), \qquad
              \log m_{xt} = X b + \alpha_x + \beta_x \kappa_t

    This is `LeeCarter` with its default family, and takes the same arguments. Another family
    belies the name, and is fitted with a warning.
    """

    def _check_rows(self, rows: Rows) -> None:
        if self.family != "poisson":
            warn(
                f"This LeeCarterPoisson has family={self.family!r}, so its deaths are not "
                "Poisson. Use mg.LeeCarter, which is the same model for any family."
            )
        super()._check_rows(rows)
