"""``estimate`` for grouped fits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mortglm._typing import Array
from mortglm.base.access import estimand_of, fit_of
from mortglm.base.estimating import require_profile
from mortglm.base.results import MortalityResults
from mortglm.estimates.delta import Linearised, Reevaluation
from mortglm.estimates.estimand import Estimand
from mortglm.estimates.estimates import Estimates
from mortglm.groups.group_fits import GroupFits
from mortglm.groups.parts import Parts, select_groups
from mortglm.samples.populations import At
from mortglm.tables.quantities import QuantityLike


def estimate_by_group(
    fits: GroupFits, quantity: QuantityLike, at: At, method: str | None, keywords: Mapping[str, Any]
) -> Estimates:
    """Do the work of `GroupedResults.estimate`."""
    chosen = select_groups(fits, at, keywords)

    def ask(results: MortalityResults) -> Estimand:
        if method == "profile":
            require_profile(fit_of(results))
        return estimand_of(results, quantity, chosen.at, chosen.keywords)

    return _GroupedEstimand(Parts(fits, chosen, ask)).estimates(method)


class _GroupedEstimand(Estimand):
    """The values of one group after another."""

    def __init__(self, parts: Parts[Estimand]) -> None:
        self._parts = parts
        estimands = parts.answers
        self.values = np.concatenate([estimand.values for estimand in estimands])[parts.order]
        self.labels = parts.labels()
        self.title = estimands[0].title
        self.link = estimands[0].link

    def linearised(self) -> Linearised:
        joined = self._parts.join([estimand.linearised() for estimand in self._parts.answers])
        return replace(joined, reevaluator=self._reevaluation)

    def at_draws(self, params: Array) -> Array:
        raise TypeError("Grouped fits have no common parameters to draw. Bootstrap one: fits[key].")

    def _reevaluation(self, positions: Array) -> Reevaluation:
        by_group = [
            estimand.linearised().reevaluation(places)
            for estimand, places in self._parts.alone(positions)
        ]
        return lambda params: Linearised.concatenate([at(params) for at in by_group])
