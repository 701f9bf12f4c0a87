"""The laws. Each is a hazard with its derivatives; `Law` documents the arguments."""

from typing import ClassVar

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.fitting.estimators import plain
from mortglm.laws.derivatives import Hazard
from mortglm.laws.model import Law
from mortglm.laws.taylor import PerksResults, Taylor
from mortglm.laws.textbook import Form


class Gompertz(Law):
    r"""Gompertz's law: the hazard grows exponentially.

    .. math:: \mu = e^\eta, \qquad \eta = X b

    Under the Poisson family this is a log-linear GLM. ``"deaths ~ np.log(age)"`` is Weibull's
    law, and ``"deaths ~ age + I(age**2)"`` the quadratic model. See `Law` for the arguments.
    """

    equation = "exp(eta)"
    _textbook = Form()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        value = np.exp(eta)
        return Hazard(value, (value,), {(0, 0): value})


class KannistoLogit(Law):
    r"""Kannisto's law: the logit of the hazard is linear, so the hazard levels off at 1.

    .. math:: \mu = \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b

    Least squares regresses the logit of the observed rate on X (Doray 2008). See `Law` for the
    arguments.
    """

    equation = "exp(eta) / (1 + exp(eta))"
    default_transform = "logit"
    _textbook = Form(beard=1.0)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        value = special.expit(eta)
        slope = value * (1 - value)
        return Hazard(value, (slope,), {(0, 0): slope * (1 - 2 * value)})


class LogitQ(Law):
    r"""The logit of the one-year probability of death is linear.

    .. math:: \mu = \log(1 + e^\eta), \qquad \operatorname{logit} q = \eta = X b

    Under the binomial family on single ages this is logistic regression. See `Law` for the
    arguments.
    """

    equation = "log(1 + exp(eta)), so that logit q = eta"
    default_transform = "logit_q"
    _textbook = Form(quantities=("B", "slope"))

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        q = special.expit(eta)
        return Hazard(np.logaddexp(0, eta), (q,), {(0, 0): q * (1 - q)})


class Makeham(Law):
    r"""Makeham's law: Gompertz's, plus a risk that does not depend on age.

    .. math:: \mu = A + e^\eta, \qquad \eta = X b, \quad A \ge 0

    A is the parameter ``makeham``. See `Law` for the arguments.
    """

    equation = "makeham + exp(eta)"
    shape_names = ("makeham",)
    nested: ClassVar = {Gompertz: {"makeham": 0.0}}
    _textbook = Form()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        return _plus_constant(Gompertz.hazard(eta), *shapes)


class KannistoMakeham(Law):
    r"""Kannisto's law, plus a risk that does not depend on age (Thatcher's law).

    .. math:: \mu = A + \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b, \quad A \ge 0

    A is the parameter ``makeham``. See `Law` for the arguments.
    """

    equation = "makeham + exp(eta) / (1 + exp(eta))"
    shape_names = ("makeham",)
    nested: ClassVar = {KannistoLogit: {"makeham": 0.0}}
    _textbook = Form(beard=1.0, additive=True)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        return _plus_constant(KannistoLogit.hazard(eta), *shapes)


class Beard(Law):
    r"""Beard's law: Gompertz's under a gamma frailty, which levels off at 1 / k.

    .. math:: \mu = \frac{e^\eta}{1 + k e^\eta}, \qquad \eta = X b, \quad k \ge 0

    k is the parameter ``beard``: 0 gives Gompertz and 1 Kannisto. See `Law` for the arguments.
    """

    equation = "exp(eta) / (1 + beard exp(eta))"
    shape_names = ("beard",)
    nested: ClassVar = {Gompertz: {"beard": 0.0}, KannistoLogit: {"beard": 1.0}}
    _textbook = Form()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        value, (d_eta, _, d_beard), second = PerksNLS.hazard(eta, np.zeros(1), *shapes)
        pairs = {(0, 0): second[0, 0], (0, 1): second[0, 2], (1, 1): second[2, 2]}
        return Hazard(value, (d_eta, d_beard), pairs)


class PerksNLS(Law):
    r"""Perks' logistic law, which contains Gompertz's, Makeham's, Beard's and Kannisto's.

    .. math:: \mu = \frac{A + e^\eta}{1 + k e^\eta}, \qquad \eta = X b, \quad A, k \ge 0

    A is the parameter ``makeham`` and k is ``beard``, the textbook C / B. The default estimator,
    "irls", is iteratively reweighted nonlinear least squares, finished by Newton steps. Its
    fixed point is the maximum-likelihood estimate, so its AIC compares with the other laws'.
    "ols" and "wls" keep the weights fixed. "taylor" is Doray's (2008) pair of linear
    regressions, which is biased unless A is near 0 and k near 1. See `Law` for the arguments.

    The Taylor estimator writes the odds as
    :math:`\mu / (1 - \mu) = (\beta + \gamma z) / (1 - \delta z)`, where :math:`z = e^{b x}`,
    :math:`\beta = A / (1 - A)`, :math:`\gamma = B / (1 - A)` and
    :math:`\delta = (B - C) / (1 - A)`. To first order in :math:`\delta` they are a quadratic in z.
    It takes b, and any covariates' coefficients, from Kannisto's OLS, regresses the odds on that
    quadratic with z centred, and solves for A, B and C. If that gives a negative A or k, or no real
    root, it warns and minimises the same sum of squares within the bounds.

    Its standard errors and bootstrap follow the noise through both regressions, but do not cover
    the bias. It takes no constraints, shape formulas or robust covariance. Under
    ``integration="exact"`` it uses the mean of eta over each age group.
    """

    equation = "(makeham + exp(eta)) / (1 + beard exp(eta))"
    shape_names = ("makeham", "beard")
    nested: ClassVar = {
        Makeham: {"beard": 0.0},
        Beard: {"makeham": 0.0},
        KannistoMakeham: {"beard": 1.0},  # to first order in makeham; exactly, 1 / (1 + makeham)
    }
    _estimators = plain("irls", "mle", "ols", "wls", "gls") | {"taylor": Taylor}
    _results_class = PerksResults
    _textbook = Form()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        makeham, beard = shapes
        growth = np.exp(eta)
        damping = 1 / (1 + beard * growth)
        logistic = 1 / (np.exp(-eta) + beard)  # finite where growth overflows
        value = makeham * damping + logistic
        slope = logistic * damping * (1 - makeham * beard)
        second = {
            (0, 0): slope * (2 * damping - 1),
            (0, 1): -beard * logistic * damping,
            (0, 2): -logistic * (slope + value * damping),
            (1, 2): -logistic * damping,
            (2, 2): 2 * value * logistic**2,
        }
        return Hazard(value, (slope, damping, -value * logistic), second)


def _plus_constant(ageing: Hazard, makeham: Array) -> Hazard:
    return Hazard(makeham + ageing.value, (*ageing.first, 1.0), ageing.second)
