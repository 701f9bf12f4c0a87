"""Finding, by its labels, the table or scale or future that belongs to a population."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import label, listing, warn

Labels: TypeAlias = Mapping[str, object]  # of one population, by their names

TIMES = ("year", "cohort")  # the labels that say when a table holds, and not for whom
_SEXES = {
    "female": ("f", "female", "females", "woman", "women", "w"),
    "male": ("m", "male", "males", "man", "men"),
    "total": ("t", "total", "both", "all", "unisex", "persons"),
}


def named_levels(labels: pd.Index) -> list[pd.Index]:
    """Return the levels of a set's labels. One without a name is called "sex", or else "table"."""
    levels = [labels.get_level_values(position) for position in range(labels.nlevels)]
    for position, level in enumerate(levels):
        if level.name is None:
            are_sexes = all(sex_of(value) is not None for value in level)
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


def position_of(
    population: Labels, labels: pd.Index | None, subject: str, *, is_strict: bool = False
) -> int:
    """Return the position of a population among `labels`, whose owner errors call `subject`.

    A level with just one value serves a population that has no such label, unless `is_strict`.
    """
    if labels is None:
        return 0
    matches = np.ones(len(labels), dtype=bool)
    for values in named_levels(labels):
        noun = _noun_of(values, population)
        if not is_strict and values.nunique() == 1 and (noun in TIMES or noun not in population):
            continue
        if noun not in population:
            raise ValueError(
                f"{subject} differs by {noun} ({listing(values.unique())}), but the mortality that "
                f"it is to serve has no label named {noun!r}. Select one, or give the labels of "
                "both the same name with rename_axis."
            )
        wanted = population[noun]
        is_wanted = np.array([_key(noun, value) == _key(noun, wanted) for value in values])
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


def warn_of_other_sex(own: Labels, other: Labels, relation: str) -> None:
    """Warn if the `other` is known to be of another sex. `relation` says how it serves."""
    if "sex" in own and "sex" in other and sexes_differ(other["sex"], own["sex"]):
        warn(
            f"The table is for sex {label(own['sex'])}, but it {relation} of sex "
            f"{label(other['sex'])}.",
            kind="other population",
            remedy="Give one of its own sex, or one for each sex.",
        )


def sexes_differ(of_standard: object, of_served: object) -> bool:
    """Whether a standard is known to be of another sex. One of both sexes serves either."""
    standard_sex = sex_of(of_standard)
    served_sex = sex_of(of_served)
    if standard_sex is None and served_sex is None:  # codes, such as 1 and 2
        return plain_text(of_standard) != plain_text(of_served)
    return standard_sex in ("female", "male") and served_sex not in (None, standard_sex)


def sex_of(value: object) -> str | None:
    """Return "female", "male" or "total" if a label is a word for one of them."""
    text = plain_text(value)
    return next((sex for sex, spellings in _SEXES.items() if text in spellings), None)


def plain_text(value: object) -> str:
    """Return a label as it is compared, without case or padding."""
    return label(value).strip().lower()


def _noun_of(level: pd.Index, population: Labels) -> str:
    """Return a level's name, or else that of the population's label that is among its words."""
    words = {value for value in level if isinstance(value, str)}
    found = [name for name, value in population.items() if value in words]
    return found[0] if found and level.name not in population else str(level.name)


def _key(noun: str, value: object) -> str:
    """Return what two labels of the same population have in common, as "M" and "male" do."""
    sex = sex_of(value) if noun == "sex" else None
    return sex or plain_text(value)
