"""The law in which the logit of q is linear. `Law` documents its arguments."""

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.laws.derivatives import Hazard
from mortglm.laws.model import Law
from mortglm.laws.results import LawResults
from mortglm.laws.textbook import TextbookForm


class LogitQ(Law[LawResults]):
    r"""The logit of the one-year probability of death is linear.

    .. math:: \mu = \log(1 + e^\eta), \qquad \operatorname{logit} q = \eta = X b

    Under the binomial family on single ages this is logistic regression. See `Law` for the
    arguments.
    """

    equation = "log(1 + exp(eta)), so that logit q = eta"
    default_transform = "logit_q"
    _textbook_form = TextbookForm(quantities=("B", "slope"))

    @staticmethod
    def hazard(eta: Array, *shapes: Array) -> Hazard:
        q = special.expit(eta)
        return Hazard(np.logaddexp(0, eta), first=(q,), second={(0, 0): q * (1 - q)})
