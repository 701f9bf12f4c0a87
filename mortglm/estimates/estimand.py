"""An estimand: labelled quantities, as a function of a model's parameters or of a table's rates."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.draws import Drawn, warn_of_missing_draws
from mortglm.estimates.estimates import Estimates
from mortglm.estimates.scales import Link, Scale


class Estimand(ABC):
    """What a call of ``estimate`` asks for.

    Attributes
    ----------
    values : array
        At the estimate.
    labels : Index or None
        None for a lone value.
    title : str
    link : str
        The scale of the limits.
    """

    values: Array
    labels: pd.Index | None
    title: str
    link: Link

    @abstractmethod
    def linearised(self) -> Linearised:
        """Return the values with their Jacobians."""

    @abstractmethod
    def at_draws(self, params: Array) -> Array:
        """Return the values at each row of a fit's working parameters, as draws by values."""

    def scale(self) -> Scale:
        """Return the scale of the limits."""
        return Scale.of(self.link, len(self.values))

    def estimates(self, method: str | None) -> Estimates:
        """Return the values with the error of the delta method, or with profiled limits."""
        msg.require_choice("method", method, (None, "delta", "profile"))
        return Estimates(self.linearised(), self.labels, self.title, self.scale(), None, method)

    def bootstrapped(self, params: Array, key: Hashable, totals: Hashable) -> Estimates:
        """Return the values with the error of refits, which have these working parameters."""
        drawn = Drawn(self.values, self.at_draws(params), key, totals)
        warn_of_missing_draws(drawn, self.labels, self.title)
        return Estimates(drawn, self.labels, self.title, self.scale())
