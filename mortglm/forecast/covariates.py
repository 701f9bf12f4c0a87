"""The covariates of a future, at values beyond those of its labelled populations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projector import Projector
from mortglm.samples.along_lives import Durations, YearOfBirth


class Probe(Protocol):
    """A quick view of how a fit's rates depend on its covariates, without projecting them."""

    @property
    def quantities(self) -> Sequence[str]:
        """The covariates that are read as numbers, and not as labels."""

    def log_rates(self, values: pd.DataFrame, n_draws: int) -> Array:
        """Return the log rates of a few cells, as cells by the rows of `values`.

        The cells are repeated for each of `n_draws` other values of the coefficients.
        """


@dataclass(frozen=True, eq=False)
class Covariates:
    """How to project any member of a book.

    Attributes
    ----------
    make : callable
        Returns the projector of the population with these values, by name.
    probe : Probe
    unset : dict
        A typical value of each covariate that has too many values to label populations. The
        labelled projectors stand at those, and are no answer to any question of the user's.
    durations : Durations, optional
        If the rates change with the time since a member's entry.
    births : YearOfBirth, optional
        If they follow a standard by cohort.
    """

    make: Callable[[Mapping[str, Any]], Projector]
    probe: Probe
    unset: Mapping[str, float]
    durations: Durations | None = None
    births: YearOfBirth | None = None

    @property
    def follows_lives(self) -> bool:
        """Whether a life's rates depend on when it entered or was born."""
        return self.durations is not None or self.births is not None

    def require_set(self) -> None:
        """Refuse to give the rates of a population whose covariates are not all known."""
        if self.unset:
            raise ValueError(
                f"The rates depend on {msg.listing(map(repr, self.unset))}. Say what to forecast, "
                f"as in at={dict(self.unset)}. Only value and cash_flows do without, as they read "
                "each member's own from the book."
            )
