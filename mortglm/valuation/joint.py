"""Annuities and insurances on two independent lives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_choice
from mortglm._per_life import distinct_cases, for_each_age, warning_once
from mortglm._typing import Array
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.fractional_ages import FRACTIONAL_ASSUMPTIONS
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.interest import InterestLike
from mortglm.valuation.lines import LifeOnLine
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import JointLife, Life, Status

# A float, a Series or a DataFrame: couples, tables and paths each add an axis if there are several.
Value = TypeVar("Value")

# Returns a life, from its age, the years for which it is followed, and whether death is insured.
LifeFactory = Callable[[float, float, bool], Life | LifeOnLine]

# The survival of each status is a linear combination of those of (x), (y) and (xy).
_STATUS_COEFFICIENTS = {"joint": (0, 0, 1), "last": (1, 1, -1), "reversionary": (0, 1, -1)}


class JointLives(Generic[Value]):
    r"""Two people whose deaths are independent. Made by ``joint``.

    ================== ============================================= ===========================
    ``status``         an annuity is paid                            its value
    ================== ============================================= ===========================
    ``"joint"``        while both live                               :math:`a_{xy}`
    ``"last"``         while either lives                            :math:`a_x + a_y - a_{xy}`
    ``"reversionary"`` to the second, after the death of the first   :math:`a_y - a_{xy}`
    ================== ============================================= ===========================

    Attributes
    ----------
    ages : tuple
    status : str
    """

    def __init__(
        self,
        lives: tuple[Callable[[], LifeFactory], Callable[[], LifeFactory]],
        ages: Any,
        status: str,
        label: Callable[[Array, pd.Index | None], Value],
    ) -> None:
        # `label` takes values as couples by tables, and the couples' index (None for one couple).
        # Each value makes its factories anew from `lives`, so that they may keep tables meanwhile.
        require_choice("status", status, _STATUS_COEFFICIENTS)
        self.ages = _as_pair(ages)
        self.status = status
        self._life_factories = lives
        self._label = label

        # Of the two ages, a Series or else a list sets the number and the labels of the couples.
        self._couples = max(self.ages, key=lambda age: (isinstance(age, pd.Series), np.ndim(age)))
        if np.size(self._couples) == 0:
            raise ValueError("ages is empty.")
        self._age_columns = [for_each_age("ages", age, self._couples) for age in self.ages]

    def annuity(
        self,
        *,
        interest: InterestLike,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        fractional: str | None = None,
    ) -> Value:
        """The present value of 1 a year while the status lasts; see ``LifeTable.annuity``."""
        contracts = Contracts(
            self._couples, interest, term, deferred, due=due, frequency=frequency, growth=growth
        )
        return self._present_values(contracts, fractional)

    def insurance(
        self,
        *,
        interest: InterestLike,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        fractional: str | None = None,
    ) -> Value:
        """The present value of 1 at the first death, or the last; see ``LifeTable.insurance``."""
        if self.status == "reversionary":
            raise ValueError(
                "An insurance is paid at the first death, with status='joint', or at the second, "
                "with status='last'. A reversion has only an annuity."
            )
        contracts = Contracts(
            self._couples,
            interest,
            term,
            deferred,
            on_death=True,
            endowment=endowment,
            frequency=frequency,
        )
        return self._present_values(contracts, fractional)

    def __repr__(self) -> str:
        if np.ndim(self._couples) == 0:
            return f"<JointLives: ages {self.ages}, status={self.status!r}>"
        return f"<JointLives: {np.size(self._couples)} couples, status={self.status!r}>"

    def _present_values(self, contracts: Contracts, fractional: str | None) -> Value:
        """Value each distinct combination of two ages and a contract once."""
        require_choice("fractional", fractional, [None, *FRACTIONAL_ASSUMPTIONS])
        cases, case_of_couple = distinct_cases(*self._age_columns, *contracts.columns)
        first_life, second_life = (make() for make in self._life_factories)
        order = np.lexsort([cases[:, 1], np.floor(cases[:, 0])])  # neighbours share their tables

        values = []
        with warning_once():
            for first_age, second_age, rate, term, deferment in cases[order]:
                payments = contracts.payments(rate, term, deferment)
                first = first_life(first_age, payments.horizon, payments.on_death)
                second = second_life(second_age, payments.horizon, payments.on_death)
                first = replace(first, fractional=fractional)
                second = replace(second, fractional=fractional)
                values.append(_status_value(payments, self.status, first, second))
        return self._label(
            np.array(values)[np.argsort(order)[case_of_couple]], self._couple_index()
        )

    def _couple_index(self) -> pd.Index | None:
        if isinstance(self._couples, pd.Series):
            return self._couples.index
        if np.ndim(self._couples) == 0:
            return None
        levels = [integers_if_whole(ages) for ages in self._age_columns]
        return pd.MultiIndex.from_arrays(levels, names=["age", "other"])


def _as_pair(ages: object) -> tuple[Any, ...]:
    """Return the user's ages as a tuple of two: each is a number, a list or a Series."""
    if isinstance(ages, tuple) and len(ages) == 2:
        return ages
    if isinstance(ages, list | np.ndarray) and np.shape(ages) == (2,):
        return tuple(ages)
    raise ValueError(
        "ages must be a pair, such as (65, 60), or for many couples a tuple of two "
        "lists, such as ([65, 70], [60, 68])."
    )


def _status_value(payments: Payments, status: str, first: Status, second: Status) -> Array | float:
    """Return the expected present value on a status, from those on (x), (y) and (xy)."""
    parts: list[Status] = [first, second, JointLife(first, second)]
    value: Array | float = 0
    for coefficient, part in zip(_STATUS_COEFFICIENTS[status], parts, strict=True):
        if coefficient != 0:
            value = value + coefficient * payments.value(part)
    return value
