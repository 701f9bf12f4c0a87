"""Discounting: one rate of interest, or a curve of spot rates by term."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.schedules.ages import OLDEST_AGE

_NO_TERMS = np.zeros(1)


class Interest(NamedTuple):
    """The force of interest, summed up to each of the `terms`, which start at 0.

    It is constant between them, and `force` after the last.
    """

    force: float
    terms: Array = _NO_TERMS
    summed: Array = _NO_TERMS

    @classmethod
    def flat(cls, rate: float) -> Self:
        return cls(math.log1p(require_rate("interest", rate)))

    @classmethod
    def curve(cls, spot: Mapping[float, float] | pd.Series) -> Self:
        """Read effective yearly spot rates by term. The last holds for all longer terms."""
        try:
            terms, rates = np.array(sorted(spot.items()), dtype=float).T
        except (TypeError, ValueError):
            raise ValueError(
                "A curve of interest takes terms in years to rates, as in {1: 0.02, 10: 0.03}."
            ) from None
        if (odd := ~((terms >= 0) & (terms <= OLDEST_AGE))).any():
            raise ValueError(
                f"The terms of interest are years from the valuation, 0 to {OLDEST_AGE}, not "
                f"{listing(terms[odd])}."
            )
        if (repeated := np.diff(terms) == 0).any():
            raise ValueError(f"interest repeats the term {listing(terms[1:][repeated])}.")
        for term, rate in zip(terms, rates, strict=True):
            require_rate(f"interest at term {term:g}", rate)
        forces, later = np.log1p(rates), terms > 0
        return cls(forces[-1], np.append(0, terms[later]), np.append(0, (terms * forces)[later]))

    def discount(self, times: Array) -> Array:
        """The present value of 1 paid at each time."""
        if len(self.terms) == 1:
            return np.exp(-self.force * times)
        beyond = self.force * np.maximum(times - self.terms[-1], 0)
        return np.exp(-np.interp(times, self.terms, self.summed) - beyond)

    def force_at(self, times: Array) -> Array:
        forces = np.append(np.diff(self.summed) / np.diff(self.terms), self.force)
        return forces[np.searchsorted(self.terms, times, side="right") - 1]


def is_curve(interest: Any, age: Any) -> bool:
    """Tell rates by term from one rate, or one for each age."""
    if not (isinstance(interest, pd.Series) and interest.index.name == "term"):
        return isinstance(interest, Mapping)
    if isinstance(age, pd.Series):
        fits = age.index.name == "term" or age.index.equals(interest.index)
    else:
        fits = np.shape(age) == interest.shape
    if fits:
        warn(
            "interest is indexed by term, but has a rate for each age, and is read as that. Pass "
            "interest.to_dict() for a curve, or interest.to_numpy() to confirm this."
        )
    return not fits


def require_rate(name: str, rate: float) -> float:
    """Refuse a yearly rate that must be a percentage, or is missing."""
    if not -1 < rate < 1:
        raise ValueError(
            f"{name} must be a yearly rate between -1 and 1 (0.02 for 2 %), not {rate}."
        )
    return rate
