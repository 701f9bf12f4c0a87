"""Discounting: one rate of interest, or a curve of spot rates by term."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.schedules.ages import MAX_TABLE_AGE

SpotRates: TypeAlias = Mapping[float, float] | pd.Series
# What a user may give as interest: one rate, a rate for each age, or spot rates by term.
# ArrayLike includes the first three, but editors that use jedi need them named.
InterestLike: TypeAlias = int | float | Sequence[float] | ArrayLike | SpotRates

_ONLY_ZERO = np.zeros(1)


class Interest(NamedTuple):
    """A piecewise constant force of interest.

    Attributes
    ----------
    force : float
        The force of interest after the last of the `terms`.
    terms : array
        The years from the valuation between which the force is constant. The first is 0.
    cumulative_force : array
        The integral of the force from 0 to each of the `terms`.
    """

    force: float
    terms: Array = _ONLY_ZERO
    cumulative_force: Array = _ONLY_ZERO

    @classmethod
    def flat(cls, rate: float) -> Self:
        """Read one effective yearly rate, which holds for every term."""
        return cls(math.log1p(require_rate("interest", rate)))

    @classmethod
    def curve(cls, spot_rates: SpotRates) -> Self:
        """Read effective yearly spot rates by term. The last holds for all longer terms."""
        try:
            terms, rates = np.array(sorted(spot_rates.items()), dtype=float).T
        except (TypeError, ValueError):
            raise ValueError(
                "A curve of interest takes terms in years to rates, as in {1: 0.02, 10: 0.03}."
            ) from None
        _check_curve(terms, rates)

        spot_forces = np.log1p(rates)
        is_positive = terms > 0
        return cls(
            force=spot_forces[-1],
            terms=np.append(0, terms[is_positive]),
            cumulative_force=np.append(0, (terms * spot_forces)[is_positive]),
        )

    def discount(self, times: Array) -> Array:
        """Return the discount factor v(t): the present value of 1 paid at each time."""
        if len(self.terms) == 1:
            return np.exp(-self.force * times)
        within_curve = np.interp(times, self.terms, self.cumulative_force)
        beyond_curve = self.force * np.maximum(times - self.terms[-1], 0)
        return np.exp(-within_curve - beyond_curve)

    def force_at(self, times: Array) -> Array:
        """Return the force of interest at each time."""
        forward_forces = np.diff(self.cumulative_force) / np.diff(self.terms)
        forces = np.append(forward_forces, self.force)
        return forces[np.searchsorted(self.terms, times, side="right") - 1]


def is_curve(interest: InterestLike, age: ArrayLike | None) -> TypeGuard[SpotRates]:
    """Return whether `interest` holds rates by term, and not one rate or a rate for each age."""
    if isinstance(interest, Mapping):
        return True
    if not isinstance(interest, pd.Series) or interest.index.name != "term":
        return False

    if isinstance(age, pd.Series):
        matches_ages = age.index.name == "term" or age.index.equals(interest.index)
    else:
        matches_ages = np.asarray(age).shape == interest.shape
    if matches_ages:
        warn(
            "interest is indexed by term, but has a rate for each age, and is read as that. Pass "
            "interest.to_dict() for a curve, or interest.to_numpy() to confirm this."
        )
    return not matches_ages


def require_rate(name: str, rate: float) -> float:
    """Refuse a yearly rate that is missing, or so large that it must be a percentage."""
    if not -1 < rate < 1:
        raise ValueError(
            f"{name} must be a yearly rate between -1 and 1 (0.02 for 2 %), not {rate}."
        )
    return rate


def _check_curve(terms: Array, rates: Array) -> None:
    is_valid = (terms >= 0) & (terms <= MAX_TABLE_AGE)
    if not is_valid.all():
        raise ValueError(
            f"The terms of interest are years from the valuation, 0 to {MAX_TABLE_AGE}, not "
            f"{listing(terms[~is_valid])}."
        )
    is_repeated = np.diff(terms) == 0
    if is_repeated.any():
        raise ValueError(f"interest repeats the term {listing(terms[1:][is_repeated])}.")
    for term, rate in zip(terms, rates, strict=True):
        require_rate(f"interest at term {term:g}", rate)
