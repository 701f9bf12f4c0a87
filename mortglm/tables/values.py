"""What a life table says that annuities and insurances are worth."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortglm._messages import label, require_choice, warn
from mortglm._per_life import by_life_and_table, warning_once
from mortglm._typing import Array
from mortglm.schedules.fractional_ages import WITHIN
from mortglm.tables.table import Table, built_from
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.joint import JointLives
from mortglm.valuation.statuses import Life

_NOBODY = 1e-5  # a share of the lives that no insurance's fifth decimal would show


class Values(Table):
    """The annuities and insurances of `LifeTable`."""

    def annuity(
        self,
        age: ArrayLike | None = None,
        *,
        interest: Any,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        fractional: str | None = None,
    ) -> Any:
        r"""The present value of a life annuity of 1 a year, paid at the end of each year.

        .. math:: a_x = \sum_{k \ge 1} (1 + g)^{k - 1} (1 + i_k)^{-k} \, {}_kp_x

        Parameters
        ----------
        age : float or list of float, optional
            The age at valuation; the table's first by default.
        interest : float, one for each age, or a curve
            The effective yearly rate: 0.02 for 2 %. A curve holds spot rates by years from the
            valuation, as a dict or as a Series whose index is named ``"term"``. Forward rates are
            constant between its terms, and its last spot rate holds for all longer ones.
        due : bool
            Pay at the start of each period instead.
        term : float, or one for each age, optional
            Pay for at most this many years, counted from the end of the deferment.
        deferred : float, or one for each age
            Years before the first period starts.
        frequency : int or np.inf
            Payments a year, each of ``1 / frequency``; ``np.inf`` pays continuously.
        growth : float
            The first year of payments is of 1, and each later one this much more than the one
            before: 0.02 for 2 %. Nothing grows during the deferment.
        fractional : str, optional
            As in `survival`.

        Notes
        -----
        Series with a value for each age are matched by their labels. A Series of spot rates that is
        as long as a list of ages is read as a rate for each age, with a warning; a dict never is.
        On a closed table, a `term` that goes beyond its end is an error.
        """
        shared = {"due": due, "frequency": frequency, "growth": growth}
        return self._value(age, Contracts(age, interest, term, deferred, **shared), fractional)

    def insurance(
        self,
        age: ArrayLike | None = None,
        *,
        interest: Any,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        fractional: str | None = None,
    ) -> Any:
        r"""The present value of 1, paid at the end of the year of death.

        .. math:: A_x = \sum_{k \ge 1} (1 + i_k)^{-k} \, ({}_{k-1}p_x - {}_kp_x)

        Parameters
        ----------
        age, interest, fractional
            As in `annuity`.
        term : float, or one for each age, optional
            Cover this many years, counted from the end of the deferment; by default, all of life.
        deferred : float, or one for each age
            Years before the cover starts.
        endowment : bool or float
            Also pay 1, or this amount, to those alive at the end of the term.
        frequency : int or np.inf
            Pay at the end of this part of a year: 12 for the month of death, and ``np.inf`` for
            its moment.
        """
        shared = {"on_death": True, "endowment": endowment, "frequency": frequency}
        return self._value(age, Contracts(age, interest, term, deferred, **shared), fractional)

    def joint(self, other: "Values", ages: Any, *, status: str = "joint") -> JointLives:
        """A person of this table and one of another, for annuities and insurances on both.

        Parameters
        ----------
        other : LifeTable
            The second person's. Two sets of tables are paired by label.
        ages : pair
            The two ages. For many couples, a tuple of two lists or Series.
        status : {"joint", "last", "reversionary"}
            See `JointLives`.
        """
        other, labels = self._paired(other)
        lives = partial(life_in, self), partial(life_in, other)
        return JointLives(lives, ages, status, partial(by_life_and_table, labels))

    def _value(self, age: ArrayLike | None, contracts: Contracts, fractional: str | None) -> Any:
        require_choice("fractional", fractional, [None, *WITHIN])
        ages = np.asarray(self.ages[0] if age is None else age, dtype=float)

        def value(start: float, *options: float) -> Array:
            payments, life = contracts.of(*options), Life(self._schedule, start, fractional)
            if payments.term < np.inf:
                self._end(start, self.ages[0] + start + payments.reach)
            elif payments.on_death:
                _warn_if_outlived(life, self.ages[0] + start)
            return payments.value(life)

        with warning_once():
            self._warn_of_tail((ages + contracts.reach).max(initial=0))
            return self._at(age, value, *contracts.columns)


def life_in(table: Table, age: float, years: float, on_death: bool) -> Life:
    """Return a table's person of this age, who will be followed for so many years."""
    table.life_expectancy(age, age + years if years < np.inf else None)  # checks both ends
    life = Life(built_from(table)[0], age - table.ages[0])
    if on_death and years == np.inf:
        _warn_if_outlived(life, age)
    return life


def _warn_if_outlived(life: Life, age: float) -> None:
    end = life.breaks[-1:]
    if life.tail_rate is None and (left := life.survival(end).max()) > _NOBODY:
        warn(
            f"{100 * left:.2g} % of those aged {label(age)} outlive the table, which ends at "
            f"{label(age + end[0])}, and the insurance pays nothing for them.",
            kind="outlived",
            remedy="Give a term, or extend the table with close_rates.",
        )
