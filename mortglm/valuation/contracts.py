"""The options of an annuity or an insurance, checked, for each of many lives."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortglm._messages import require_number
from mortglm._per_life import for_each_age
from mortglm._typing import Array
from mortglm.valuation.interest import Interest, InterestLike, is_curve, require_rate
from mortglm.valuation.payments import Payments, Years

_CURVE_HINT = " For a curve, give a dict by term, or a Series whose index is named 'term'."
_WHOLE_NUMBER_TOLERANCE = 1e-6  # of a count of payments, as a term such as 7 / 12 is rounded


class Contracts:
    """A contract for each life. They may differ in interest, term and deferment.

    `shared` holds the other fields of `Payments`, which are the same for all the lives.

    Attributes
    ----------
    curve : Interest or None
        The spot rates by term, if those were given.
    columns : tuple of array
        Each life's rate of interest (0 under a curve), term and deferment.
    horizon : array
        The years for which each life's survival matters.
    """

    def __init__(
        self,
        age: ArrayLike | None,
        interest: InterestLike,
        term: ArrayLike | None,
        deferred: ArrayLike,
        **shared: Any,
    ) -> None:
        self._shared = shared
        self.curve = Interest.curve(interest) if is_curve(interest, age) else None
        rates = for_each_age("interest", interest if self.curve is None else 0, age, _CURVE_HINT)
        terms = for_each_age("term", math.inf if term is None else term, age)
        deferments = for_each_age("deferred", deferred, age)

        payments = Payments(Interest(0.0), terms, deferments, **shared)
        is_valid_rate = np.abs(rates) < 1
        if not is_valid_rate.all():
            require_rate("interest", rates[~is_valid_rate][0])
        _check_payments(payments)

        if payments.frequency < math.inf:
            terms = np.round(terms * payments.frequency) / payments.frequency
        self.columns = (rates, terms, deferments)
        self.horizon = payments.horizon

    def payments(self, rate: float, term: Years, deferred: Years) -> Payments:
        """Return the payments of one row of the `columns`."""
        interest = Interest.flat(rate) if self.curve is None else self.curve
        return Payments(interest, term, deferred, **self._shared)


def is_invalid_term(terms: Array, frequency: float) -> Array:
    """Return whether each term is negative or missing, or holds no whole number of payments."""
    finite_terms = np.where(terms < math.inf, terms, 0)
    n_payments = finite_terms * (frequency if frequency < math.inf else 0)
    is_fractional = np.abs(n_payments - np.round(n_payments)) > _WHOLE_NUMBER_TOLERANCE
    return ~(terms >= 0) | is_fractional


def require_frequency(frequency: float) -> None:
    """Refuse a number of payments a year that is not whole, or is more than daily."""
    if frequency == math.inf:
        return
    if not (1 <= frequency <= 366 and frequency == int(frequency)):
        raise ValueError(
            f"frequency must be 1 to 366 whole payments a year, not {frequency}. For continuous "
            "payment it is np.inf."
        )


def _check_payments(payments: Payments) -> None:
    deferments = payments.deferred
    is_valid = (deferments >= 0) & (deferments < math.inf)
    if not is_valid.all():
        raise ValueError(
            f"deferred must be a number of years, 0 or more, not {deferments[~is_valid][0]}."
        )

    require_frequency(payments.frequency)
    is_invalid = is_invalid_term(payments.term, payments.frequency)
    if is_invalid.any():
        raise ValueError(
            f"term must be 0 or more and hold a whole number of payments at {payments.frequency} "
            f"a year, not {payments.term[is_invalid][0]}."
        )

    require_rate("growth", require_number("growth", payments.growth))

    endowment = payments.endowment
    if not (isinstance(endowment, Real | np.bool_) and 0 <= float(endowment) < math.inf):
        raise ValueError(f"endowment must be True, or an amount of 0 or more, not {endowment!r}.")
    if endowment and np.isinf(payments.term).any():
        raise ValueError("An endowment is paid at the end of the term: give a finite term.")
