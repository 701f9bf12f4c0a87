"""Finding, by its labels, the table or scale or future that belongs to a population."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import label, listing

# A population's labels by their names. That of a level without a name has the key None.
Labels: TypeAlias = Mapping[Hashable, object]


def labels_of_each(labels: pd.Index | None, shared: Mapping[str, object]) -> list[Labels]:
    """Return the labels of each population of a set, with those that they all share."""
    common: dict[Hashable, object] = dict(shared.items())
    if labels is None:
        return [common]
    rows = labels if labels.nlevels > 1 else zip(labels.get_level_values(0))
    return [common | dict(zip(labels.names, row, strict=True)) for row in rows]


def position_of(population: Labels, labels: pd.Index | None, subject: str) -> int:
    """Return the position of a population among `labels`, whose owner errors call `subject`."""
    if labels is None:
        return 0
    matches = np.ones(len(labels), dtype=bool)
    for level, name in enumerate(labels.names):
        values = labels.get_level_values(level)
        key = _key_of(population, name, is_only_level=labels.nlevels == 1)
        noun = name or "label"
        if key not in population:
            if values.nunique() == 1:
                continue
            raise ValueError(
                f"{subject} differs by {noun} ({listing(values.unique())}), but the mortality that "
                f"it is to serve has no {noun}. Select one {noun} of it."
            )
        wanted = population[key]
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


def _key_of(population: Labels, name: Hashable, *, is_only_level: bool) -> Hashable:
    """Return the key of a level's label. An only level pairs with one that has no name."""
    if name in population or not is_only_level:
        return name
    if name is None and len(population) == 1:
        return next(iter(population))
    return "sex" if name is None and "sex" in population else None


def _text(value: object) -> str:
    return label(value).strip().lower()
