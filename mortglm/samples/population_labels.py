"""The warning that a standard of one population serves the rows of another."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from mortglm import _messages as msg
from mortglm.samples.formulas import names_in
from mortglm.samples.sample import Sample
from mortglm.tables.book_labels import IS_SELECT
from mortglm.tables.pairing import plain_text, sex_of, sexes_differ
from mortglm.valuation.book import DURATION

CONFIRM_STANDARD = "standard"  # the word with which ``confirm=`` turns the warning off

# A table of one year is commonly the standard of other years.
_TIMES = ("age", "width", "year", "year_width", "cohort", "duration")


def sex_in_name(name: Hashable) -> dict[str, Any]:
    """Return the label that the name of a Series or a column gives, as "female" does."""
    is_word = isinstance(name, str) and len(name) > 1  # "m" is a rate
    return {"sex": name} if is_word and sex_of(name) is not None else {}


def names_sexes(name: Hashable, labels: Iterable[Any]) -> bool:
    """Whether a column is the sex, by its name or by its labels."""
    if plain_text(name) in ("sex", "gender"):
        return True
    return {sex_of(label) for label in labels} == {"female", "male"}


def population_of(
    sample: Sample, variables: Collection[str] = (), at: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the sex and the other labels in which a fit's rows all agree, or that `at` selects."""
    frame = sample.frame
    population: dict[str, Any] = {IS_SELECT: True} if DURATION in variables else {}
    for name in dict.fromkeys(["sex", *variables]):
        if name not in frame or (name != "sex" and frame[name].dtype.kind in "iuf"):
            continue
        if at is not None and name in at:
            if pd.api.types.is_scalar(at[name]):
                population[name] = at[name]
            continue
        labels = frame[name].unique()
        if len(labels) == 1 and not pd.isna(labels[0]):
            population[name] = labels[0]
    return population


def warn_of_other_population(
    population: Mapping[str, Any], sample: Sample, data: pd.DataFrame
) -> None:
    """Warn if the rows of `sample`, which was read from `data`, have other labels than these."""
    in_formulas = {name for text in sample.call.formulas for name in names_in(text).values}
    positions = sample.subset[sample.positions]
    for name, label in population.items():
        if name not in data.columns:
            continue
        values = data[name].iloc[positions].dropna().unique()
        if name in in_formulas and len(values) > 1:  # the model estimates the difference
            continue
        warn_of_other_labels(name, label, values)


def warn_of_other_labels(name: str, label: Any, values: Iterable[Any]) -> None:
    """Warn if some of the rows' values in the column `name` are not the standard's `label`."""
    others = [] if name in _TIMES else [value for value in values if differ(name, label, value)]
    if others:
        msg.warn(
            f"The standard is for {name} {msg.label(label)}, but it serves rows with {name} "
            f"{msg.listing(others)}.",
            kind="other population",
            remedy=(
                f"Give a standard for their {name}, or one with a table for each. If it is as "
                f'you mean it, pass confirm="{CONFIRM_STANDARD}".'
            ),
        )


def differ(name: str, of_standard: Any, of_row: Any) -> bool:
    """Whether two labels are known to name different populations."""
    if name != "sex":
        return plain_text(of_standard) != plain_text(of_row)
    return sexes_differ(of_standard, of_row)
