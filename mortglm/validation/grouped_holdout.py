"""One step of a back-test of `fit_groups`: each group is refitted alone, and all are scored."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.forecast.projectors import select
from mortglm.groups.fit import GroupedResults
from mortglm.validation.holdout import Holdout, Split, SplitOutcome


class GroupedHoldout:
    """A `Holdout` for each group, with the interface of one. The cells gain the groups' keys."""

    def __init__(
        self, name: Hashable, fits: GroupedResults, forecast_options: Mapping[str, Any]
    ) -> None:
        self.name = name
        keys = fits.params.index
        at = forecast_options.get("at")
        if isinstance(at, Mapping):
            of_groups = {column: at[column] for column in keys.names if column in at}
            keys = keys[select(keys, of_groups)[0]]
            at = {column: value for column, value in at.items() if column not in of_groups}

        options = {**forecast_options, "at": at}
        with msg.collect_warnings():  # only the refits are scored, so only their warnings matter
            self._holdouts = [Holdout(name, fits[key], options) for key in keys]
        self._keys = keys
        self.model_class = self._holdouts[0].model_class
        self.cells = self._join({i: holdout.cells for i, holdout in enumerate(self._holdouts)})

    def evaluate(self, split: Split, alpha: float, nsim: int, seed: int) -> SplitOutcome:
        """Do as `Holdout.evaluate` does. If one group cannot be forecast, the split fails."""
        ends = np.cumsum([len(holdout.cells) for holdout in self._holdouts])
        masks = np.split(split.is_held_out, ends[:-1])
        # A group with nothing to score is passed over. If all are such, the first says so.
        groups = [group for group, mask in enumerate(masks) if mask.any()] or [0]

        outcomes = {}
        for group in groups:
            own_split = split._replace(is_held_out=masks[group])
            outcome = self._holdouts[group].evaluate(own_split, alpha, nsim, seed)
            if outcome.error is not None:
                return outcome._replace(
                    error=f"In group {msg.label(self._keys[group])}: {outcome.error}"
                )
            outcomes[group] = outcome

        simulations = {group: outcome.simulations for group, outcome in outcomes.items()}
        return SplitOutcome(
            converged=all(outcome.converged for outcome in outcomes.values()),
            warnings=[record for outcome in outcomes.values() for record in outcome.warnings],
            forecasts=self._join({group: outcome.forecasts for group, outcome in outcomes.items()}),
            simulations=self._join(simulations) if nsim else None,
        )

    def _join(self, frames: Mapping[int, Any]) -> pd.DataFrame:
        """Join frames that are by the position of their group, with a column for each key."""
        keys = self._keys.to_frame().to_dict("records")
        labelled = [frame.assign(**keys[group]) for group, frame in frames.items()]
        return pd.concat(labelled, ignore_index=True)
