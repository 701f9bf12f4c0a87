"""Kannisto's law, without and with a Makeham term. `Law` documents their arguments."""

from typing import ClassVar

from scipy import special

from mortglm._typing import Array
from mortglm.laws.derivatives import Hazard
from mortglm.laws.gompertz import add_makeham_term
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import TextbookForm


class KannistoLogit(Law[LawResults]):
    r"""Kannisto's law: the logit of the hazard is linear, so the hazard levels off at 1.

    .. math:: \mu = \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b

    Least squares regresses the logit of the observed rate on X (Doray 2008). See `Law` for the
    arguments.
    """

    equation = "exp(eta) / (1 + exp(eta))"
    default_transform = "logit"
    _textbook_form = TextbookForm(fixed_beard=1.0)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        value = special.expit(eta)
        derivative = value * (1 - value)
        second_derivative = derivative * (1 - 2 * value)
        return Hazard(value, first=(derivative,), second={(0, 0): second_derivative})


class KannistoMakeham(Law[LawResults]):
    r"""Kannisto's law, plus a risk that does not depend on age (Thatcher's law).

    .. math:: \mu = A + \frac{e^\eta}{1 + e^\eta}, \qquad \eta = X b, \quad A \ge 0

    A is the parameter ``makeham``. See `Law` for the arguments.
    """

    equation = "makeham + exp(eta) / (1 + exp(eta))"
    shape_names = ("makeham",)
    nested: ClassVar = {KannistoLogit: {"makeham": 0.0}}
    _textbook_form = TextbookForm(fixed_beard=1.0, is_additive=True)

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        return add_makeham_term(KannistoLogit.hazard(eta), *shapes)
