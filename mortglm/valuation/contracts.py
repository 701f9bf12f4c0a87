"""The options of an annuity or insurance, checked, for each of the lives asked about."""

import math
from numbers import Real
from typing import Any

import numpy as np

from mortglm._messages import require_number
from mortglm._per_life import for_each_age
from mortglm._typing import Array
from mortglm.valuation.interest import Interest, is_curve, require_rate
from mortglm.valuation.payments import Payments


class Contracts:
    """Payments on many lives, which may differ in interest, term and deferment.

    Attributes
    ----------
    columns : tuple of array
        Each life's rate (0 under a curve), term and deferment.
    reach : array
        The years for which each life's survival matters.
    """

    def __init__(self, age: Any, interest: Any, term: Any, deferred: Any, **shared: Any) -> None:
        self._curve = Interest.curve(interest) if is_curve(interest, age) else None
        hint = " For a curve, give a dict by term, or a Series whose index is named 'term'."
        rates = for_each_age("interest", interest if self._curve is None else 0, age, hint)
        term = for_each_age("term", math.inf if term is None else term, age)
        deferred = for_each_age("deferred", deferred, age)
        self._shared, payments = shared, Payments(Interest(0.0), term, deferred, **shared)
        for rate in rates[~(np.abs(rates) < 1)]:
            require_rate("interest", rate)
        _check(payments)
        if payments.frequency < math.inf:
            term = np.round(term * payments.frequency) / payments.frequency
        self.columns, self.reach = (rates, term, deferred), payments.reach

    def of(self, rate: float, term: Any, deferred: Any) -> Payments:
        """The payments of one row of the `columns`."""
        interest = Interest.flat(rate) if self._curve is None else self._curve
        return Payments(interest, term, deferred, **self._shared)


def odd_terms(term: Array, frequency: float) -> Array:
    """Mark the terms that are negative, or hold no whole number of payments."""
    count = np.where(term < math.inf, term, 0) * (frequency if frequency < math.inf else 0)
    return ~(term >= 0) | (np.abs(count - np.round(count)) > 1e-6)


def require_frequency(frequency: float) -> None:
    if not (frequency == math.inf or (1 <= frequency <= 366 and frequency == int(frequency))):
        raise ValueError(
            f"frequency must be 1 to 366 whole payments a year, not {frequency}. For continuous "
            "payment it is np.inf."
        )


def _check(payments: Payments) -> None:
    term, deferred, frequency = payments.term, payments.deferred, payments.frequency
    if (odd := ~((deferred >= 0) & (deferred < math.inf))).any():
        raise ValueError(f"deferred must be a number of years, 0 or more, not {deferred[odd][0]}.")
    require_frequency(frequency)
    if (odd := odd_terms(term, frequency)).any():
        raise ValueError(
            f"term must be 0 or more and hold a whole number of payments at {frequency} a year, "
            f"not {term[odd][0]}."
        )
    require_rate("growth", require_number("growth", payments.growth))
    endowment = payments.endowment
    if not (isinstance(endowment, Real | np.bool_) and 0 <= float(endowment) < math.inf):
        raise ValueError(f"endowment must be True, or an amount of 0 or more, not {endowment!r}.")
    if endowment and np.isinf(term).any():
        raise ValueError("An endowment is paid at the end of the term: give a finite term.")
