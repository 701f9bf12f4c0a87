"""The age-period-cohort model, and the Cairns-Blake-Dowd models M5, M6 and M7.

The numbers are those of Cairns and others (2009).
"""

from collections.abc import Mapping

from mortglm.surfaces.model import FixedPredictorSurface

_LINE_IN_AGE = "kappa1[year] + center(age) * kappa2[year]"


class CairnsBlakeDowd(FixedPredictorSurface):
    r"""The Cairns-Blake-Dowd model (M5): a straight line in age for each year.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t

    The usual form, for logit q, is ``family="binomial"``. See `Surface` for the arguments.
    """

    _predictor = _LINE_IN_AGE


class AgePeriodCohort(FixedPredictorSurface):
    r"""The age-period-cohort model.

    .. math:: \eta_{xt} = X b + \alpha_x + \kappa_t + \gamma_{t-x}, \qquad
              \sum \kappa_t = \sum \gamma_c = \sum c \gamma_c = 0

    See `Surface` for the arguments.
    """

    _predictor = "alpha[age] + kappa[year] + gamma[cohort]"
    _zero_moments: Mapping[str, int] = {"kappa": 1, "gamma": 2}


class M6(FixedPredictorSurface):
    r"""Cairns-Blake-Dowd with a cohort effect.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t + \gamma_{t-x},
              \qquad \sum \gamma_c = \sum c \gamma_c = 0

    See `Surface` for the arguments.
    """

    _predictor = f"{_LINE_IN_AGE} + gamma[cohort]"
    _zero_moments: Mapping[str, int] = {"gamma": 2}


class M7(FixedPredictorSurface):
    r"""Cairns-Blake-Dowd with a curvature in age and a cohort effect.

    .. math:: \eta_{xt} = X b + \kappa^{(1)}_t + (x - \bar x) \kappa^{(2)}_t
              + ((x - \bar x)^2 - s^2) \kappa^{(3)}_t + \gamma_{t-x}

    Here :math:`s^2` is the mean of :math:`(x - \bar x)^2`, and :math:`\gamma` has no level,
    linear trend or quadratic trend. See `Surface` for the arguments.
    """

    _predictor = f"{_LINE_IN_AGE} + center(center(age)**2) * kappa3[year] + gamma[cohort]"
    _zero_moments: Mapping[str, int] = {"gamma": 3}
