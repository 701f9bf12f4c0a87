"""Reading several models that were fitted to the same groups, to be compared group by group."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from mortglm import _messages as msg
from mortglm.base.access import fit_of
from mortglm.base.naming import Results, named_results, read_collection
from mortglm.fitting.fit import Fit
from mortglm.groups.fit import GroupedResults, group_fits_of
from mortglm.groups.group_fits import GroupFits


class GroupedModel(NamedTuple):
    """One model's fits to every group, with its name in a comparison."""

    name: Hashable
    fits: GroupFits

    def fit(self, group: int) -> Fit:
        return fit_of(self.fits.results(group)).named(self.name)

    def failure(self, group: int) -> str:
        return f"{self.name}: {self.fits.failures[group]}"


def read_models(arguments: tuple[Any, ...]) -> Results:
    """Do as `read_collection` does, though grouped results can be iterated, as a list can."""
    is_lone = len(arguments) == 1 and isinstance(arguments[0], GroupedResults)
    return list(arguments) if is_lone else read_collection(arguments)


def named_groups(collection: Results) -> list[GroupedModel] | None:
    """Name results as `named_fits` does, if they are those of `fit_groups`; otherwise give None."""
    pairs = list(enumerate(collection) if isinstance(collection, list) else collection.items())
    is_grouped = [isinstance(results, GroupedResults) for _, results in pairs]
    if not any(is_grouped):
        return None
    if not all(is_grouped):
        raise TypeError(
            "Grouped fits compare only with other grouped fits. Fit every model with "
            "mg.fit_groups, or take one group's results with fits[key]."
        )

    names = [name for name, _ in pairs]
    all_fits = [group_fits_of(results) for _, results in pairs]
    if isinstance(collection, list):
        examples = tuple(fits.example() for fits in all_fits)
        names = [name for name, _ in named_results(examples)]
    models = [GroupedModel(name, fits) for name, fits in zip(names, all_fits, strict=True)]
    for model in models[1:]:
        _require_same_groups(models[0], model)
    return models


def _require_same_groups(first: GroupedModel, second: GroupedModel) -> None:
    keys = first.fits.keys
    others = second.fits.keys
    if keys.names != others.names:
        difference = f"one is by {msg.listing(keys.names)}, and one by {msg.listing(others.names)}"
    elif keys.equals(others):
        return
    else:
        lone: pd.Index = keys.symmetric_difference(others, sort=False)
        difference = f"only one has {msg.listing(lone, 3)}" if len(lone) else "their order differs"
    raise ValueError(
        f"{first.name} and {second.name} are fitted to different groups: {difference}. Fit both "
        "to the same data, with the same by=."
    )
