"""Annuities and insurances on two independent lives."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_choice
from mortglm._per_life import distinct_cases, for_each_age, warning_once
from mortglm._typing import Array
from mortglm.schedules.ages import whole_if_possible
from mortglm.schedules.fractional_ages import WITHIN
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import Both, Life, Status

# Gives the person of an age, who is followed for so many years, and may be insured against death.
LifeAt = Callable[[float, float, bool], Life]
# Labels values, as pairs of lives by tables. A lone pair has no index.
Label = Callable[[Array, pd.Index | None], Any]

# Each status survives with this multiple of the first life's, the second's and both's survival.
_STATUSES = {"joint": (0, 0, 1), "last": (1, 1, -1), "reversionary": (0, 1, -1)}
_REMEMBERED = 32  # lives; each of a simulation's takes a pass over the paths, and some megabytes


class JointLives:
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

    def __init__(self, lives: tuple[LifeAt, LifeAt], ages: Any, status: str, label: Label) -> None:
        require_choice("status", status, _STATUSES)
        if not isinstance(ages, tuple) or len(ages) != 2:
            if not (isinstance(ages, list | np.ndarray) and np.shape(ages) == (2,)):
                raise ValueError(
                    "ages must be a pair, such as (65, 60), or for many couples a tuple of two "
                    "lists, such as ([65, 70], [60, 68])."
                )
            ages = tuple(ages)
        self._lives, self._label, self.ages, self.status = lives, label, ages, status
        self._like = max(ages, key=lambda age: (isinstance(age, pd.Series), np.ndim(age)))
        if np.size(self._like) == 0:
            raise ValueError("ages is empty.")
        self._ages = [for_each_age("ages", age, self._like) for age in ages]

    def annuity(
        self,
        *,
        interest: Any,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        fractional: str | None = None,
    ) -> Any:
        """The present value of 1 a year while the status lasts; see ``LifeTable.annuity``."""
        shared = {"due": due, "frequency": frequency, "growth": growth}
        return self._value(Contracts(self._like, interest, term, deferred, **shared), fractional)

    def insurance(
        self,
        *,
        interest: Any,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        fractional: str | None = None,
    ) -> Any:
        """The present value of 1 at the first death, or the last; see ``LifeTable.insurance``."""
        if self.status == "reversionary":
            raise ValueError(
                "An insurance is paid at the first death, with status='joint', or at the second, "
                "with status='last'. A reversion has only an annuity."
            )
        shared = {"on_death": True, "endowment": endowment, "frequency": frequency}
        return self._value(Contracts(self._like, interest, term, deferred, **shared), fractional)

    def __repr__(self) -> str:
        who = f"{np.size(self._like)} couples" if np.ndim(self._like) else f"ages {self.ages}"
        return f"<JointLives: {who}, status={self.status!r}>"

    def _value(self, contracts: Contracts, fractional: str | None) -> Any:
        require_choice("fractional", fractional, [None, *WITHIN])
        cases, position = distinct_cases(*self._ages, *contracts.columns)
        lives, values = [lru_cache(_REMEMBERED)(life) for life in self._lives], []
        with warning_once():
            for case in cases:
                payments = contracts.of(*case[2:])
                first, second = (
                    replace(life(age, payments.reach, payments.on_death), fractional=fractional)
                    for life, age in zip(lives, case[:2], strict=True)
                )
                values.append(_combined(payments, self.status, first, second))
        return self._label(np.array(values)[position], self._index())

    def _index(self) -> pd.Index | None:
        if isinstance(self._like, pd.Series):
            return self._like.index
        if np.ndim(self._like) == 0:
            return None
        return pd.MultiIndex.from_arrays(
            [*map(whole_if_possible, self._ages)], names=["age", "other"]
        )


def _combined(payments: Payments, status: str, first: Life, second: Life) -> Any:
    parts: list[Status] = [first, second, Both(first, second)]
    signs = _STATUSES[status]
    return sum(sign * payments.value(part) for sign, part in zip(signs, parts, strict=True) if sign)
