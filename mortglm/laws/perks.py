"""Perks' law, and Beard's special case of it. `Law` documents their arguments."""

from typing import ClassVar

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.estimators import standard_estimators
from mortglm.laws.derivatives import Hazard
from mortglm.laws.gompertz import Gompertz, Makeham
from mortglm.laws.kannisto import KannistoLogit, KannistoMakeham
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.taylor import Taylor, compare_estimates, refit_by_default_estimator
from mortglm.laws.textbook import TextbookForm


class Beard(Law[LawResults]):
    r"""Beard's law: Gompertz's under a gamma frailty, which levels off at 1 / k.

    .. math:: \mu = \frac{e^\eta}{1 + k e^\eta}, \qquad \eta = X b, \quad k \ge 0

    k is the parameter ``beard``: 0 gives Gompertz and 1 Kannisto. See `Law` for the arguments.
    """

    equation = "exp(eta) / (1 + beard exp(eta))"
    shape_names = ("beard",)
    nested: ClassVar = {Gompertz: {"beard": 0.0}, KannistoLogit: {"beard": 1.0}}
    _textbook_form = TextbookForm()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        # Perks' hazard at makeham = 0. There beard is argument 2, and here it is argument 1.
        perks = PerksNLS.hazard(eta, np.zeros(1), *shapes)
        first = (perks.first[0], perks.first[2])
        second = {
            (0, 0): perks.second[0, 0],
            (0, 1): perks.second[0, 2],
            (1, 1): perks.second[2, 2],
        }
        return Hazard(perks.value, first, second)


class PerksResults(LawResults):
    """A fit of Perks' law."""

    def distance_from_full_fit(self) -> pd.DataFrame:
        """Set this estimate, such as the Taylor one, beside that of the default estimator.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``full``, their ``difference``, and ``in_se``, the
            difference in standard errors of the full fit.
        """
        return compare_estimates(self._fit, refit_by_default_estimator(self._fit))


class PerksNLS(Law[PerksResults]):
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
    _estimators = standard_estimators("irls", "mle", "ols", "wls", "gls") | {"taylor": Taylor}
    _results_class = PerksResults
    _textbook_form = TextbookForm()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        makeham, beard = shapes
        damping = 1 / (1 + beard * np.exp(eta))
        logistic = 1 / (np.exp(-eta) + beard)  # exp(eta) * damping, but finite if exp overflows
        value = makeham * damping + logistic

        # The arguments are numbered: 0 is eta, 1 is makeham and 2 is beard.
        d_eta = logistic * damping * (1 - makeham * beard)
        d_makeham = damping
        d_beard = -value * logistic
        second = {
            (0, 0): d_eta * (2 * damping - 1),
            (0, 1): -beard * logistic * damping,
            (0, 2): -logistic * (d_eta + value * damping),
            (1, 2): -logistic * damping,
            (2, 2): 2 * value * logistic**2,
        }
        return Hazard(value, (d_eta, d_makeham, d_beard), second)
