"""Finding, by its labels, the table or scale or future that belongs to a population."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import label, listing
from mortglm.schedules.ax_rules import MALE_SHARE

Labels: TypeAlias = Mapping[str, object]  # of one population, by their names


def named_levels(labels: pd.Index) -> list[pd.Index]:
    """Return the levels of a set's labels. One without a name is called "sex", or else "table"."""
    levels = [labels.get_level_values(position) for position in range(labels.nlevels)]
    for position, level in enumerate(levels):
        if level.name is None:
            are_sexes = all(_text(value) in MALE_SHARE for value in level)
            levels[position] = level.rename("sex" if are_sexes else f"table{position or ''}")
    return levels


def labels_of_each(labels: pd.Index | None, shared: Labels) -> list[Labels]:
    """Return the labels of each population of a set, with those that they all share."""
    if labels is None:
        return [shared]
    levels = named_levels(labels)
    return [
        {**shared, **{str(level.name): level[position] for level in levels}}
        for position in range(len(labels))
    ]


def position_of(population: Labels, labels: pd.Index | None, subject: str) -> int:
    """Return the position of a population among `labels`, whose owner errors call `subject`."""
    if labels is None:
        return 0
    matches = np.ones(len(labels), dtype=bool)
    for values in named_levels(labels):
        noun = str(values.name)
        if noun not in population:
            if values.nunique() == 1:
                continue
            raise ValueError(
                f"{subject} differs by {noun} ({listing(values.unique())}), but the mortality that "
                f"it is to serve has no label named {noun!r}. Select one, or give the labels of "
                "both the same name with rename_axis."
            )
        wanted = population[noun]
        is_wanted = np.array([_text(value) == _text(wanted) for value in values])
        if not (matches & is_wanted).any():
            raise ValueError(
                f"{subject} lacks {noun} {label(wanted)}: it has "
                f"{listing(values[matches].unique())}. Give both the same labels, or select the "
                "populations that they share."
            )
        matches &= is_wanted
    if matches.sum() > 1:
        raise ValueError(f"{subject} repeats {listing(labels[matches])}. Select one.")
    return int(matches.argmax())


def _text(value: object) -> str:
    return label(value).strip().lower()
