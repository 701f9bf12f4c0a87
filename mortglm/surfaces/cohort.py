"""The standard rivals of Lee-Carter. `Surface` documents the arguments that they share."""

from typing import Any, ClassVar

from mortglm.surfaces.gauge import Condition, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.model import Surface

_LEVEL_AND_SLOPE = "kappa1[year] + center(age) * kappa2[year]"


class _Preset(Surface):
    _predictor: ClassVar[str]

    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, predictor=self._predictor, **options)


class CairnsBlakeDowd(_Preset):
    r"""The Cairns-Blake-Dowd model (M5): a straight line in age for each year.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t

    The usual form, for logit q, is ``family="binomial"``. See `Surface` for the arguments.
    """

    _predictor = _LEVEL_AND_SLOPE


class AgePeriodCohort(_Preset):
    r"""The age-period-cohort model.

    .. math:: \eta_{xt} = X b + \alpha_x + \kappa_t + \gamma_{t-x}, \qquad
              \sum \kappa_t = \sum \gamma_c = \sum c \gamma_c = 0

    See `Surface` for the arguments.
    """

    _predictor = "alpha[age] + kappa[year] + gamma[cohort]"


class M6(_Preset):
    r"""Cairns-Blake-Dowd with a cohort effect.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t + \gamma_{t-x},
              \qquad \sum \gamma_c = \sum c \gamma_c = 0

    See `Surface` for the arguments.
    """

    _predictor = f"{_LEVEL_AND_SLOPE} + gamma[cohort]"


class M7(_Preset):
    r"""Cairns-Blake-Dowd with a curvature in age and a cohort effect.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t
              + ((x - \bar x)^2 - s^2) \kappa^{(3)}_t + \gamma_{t-x}

    Here :math:`s^2` is the mean of :math:`(x - \bar x)^2`, and :math:`\gamma` has no level,
    linear trend or quadratic trend. See `Surface` for the arguments.
    """

    _predictor = f"{_LEVEL_AND_SLOPE} + center(center(age)**2) * kappa3[year] + gamma[cohort]"


class RenshawHaberman(_Preset):
    r"""Lee-Carter with a cohort effect.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t + \gamma_{t-x}, \qquad
              \sum \beta_x = 1, \quad \sum \kappa_t = \sum \gamma_c = 0

    When kappa is close to a straight line, a trend can pass from it to gamma at almost no cost,
    and the likelihood has a flat ridge or no finite maximum. The fit then says so.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    cohort_trend : bool
        False constrains gamma to have no linear trend, which removes the ridge at the price of
        one free parameter (Hunt and Villegas 2015).
    **options
        The keywords of `Surface`.
    """

    _predictor = "alpha[age] + beta[age] * kappa[year] + gamma[cohort]"

    def __init__(
        self, endog: Any, exog: Any = None, *, cohort_trend: bool = True, **options: Any
    ) -> None:
        self.cohort_trend = cohort_trend
        super().__init__(endog, exog, **options)

    def _conditions(self, layout: Layout) -> list[Condition]:
        level = centred(layout, "kappa") + centred(layout, "gamma")
        return level if self.cohort_trend else level + centred(layout, "gamma", 1)


class LiLee(_Preset):
    r"""The Li-Lee model: a trend common to several populations, and a term for each."""

    _predictor = (
        "alpha[population, age] + beta[age] * kappa[year]"
        " + b[population, age] * k[population, year]"
    )
