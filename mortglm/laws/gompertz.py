"""Gompertz's and Makeham's laws. `Law` documents their arguments."""

from typing import ClassVar

import numpy as np

from mortglm._typing import Array
from mortglm.laws.derivatives import Hazard
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import TextbookForm


class Gompertz(Law[LawResults]):
    r"""Gompertz's law: the hazard grows exponentially.

    .. math:: \mu = e^\eta, \qquad \eta = X b

    Under the Poisson family this is a log-linear GLM. ``"deaths ~ np.log(age)"`` is Weibull's
    law, and ``"deaths ~ age + I(age**2)"`` the quadratic model. See `Law` for the arguments.
    """

    equation = "exp(eta)"
    _textbook_form = TextbookForm()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        value = np.exp(eta)
        return Hazard(value, first=(value,), second={(0, 0): value})


class Makeham(Law[LawResults]):
    r"""Makeham's law: Gompertz's, plus a risk that does not depend on age.

    .. math:: \mu = A + e^\eta, \qquad \eta = X b, \quad A \ge 0

    A is the parameter ``makeham``. See `Law` for the arguments.
    """

    equation = "makeham + exp(eta)"
    shape_names = ("makeham",)
    nested: ClassVar = {Gompertz: {"makeham": 0.0}}
    _textbook_form = TextbookForm()

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        return add_makeham_term(Gompertz.hazard(eta), *shapes)


def add_makeham_term(hazard: Hazard, makeham: Array) -> Hazard:
    """Return ``makeham + hazard``, with `makeham` as its last argument."""
    return Hazard(makeham + hazard.value, first=(*hazard.first, 1.0), second=hazard.second)
