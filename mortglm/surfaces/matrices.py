"""From tables of ages by years to a long frame."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm.samples.columns import aligned, unmasked


def long_frame(tables: dict[str, Any], ages: Any, years: Any) -> pd.DataFrame:
    """Stack tables of ages by years. Labelled ones are matched to the first by their labels."""
    first = next(iter(tables.values()))
    if np.ndim(first) != 2:
        raise ValueError("from_matrices takes tables with a row per age and a column per year.")
    labelled = isinstance(first, pd.DataFrame)
    if not labelled and (ages is None or years is None):
        raise ValueError("Pass ages= and years=, or DataFrames labelled by age and year.")
    ages = _numbers(first.index if ages is None else ages, "ages")
    years = _numbers(first.columns if years is None else years, "years")
    if ages.min() > 1000 > years.max():
        raise ValueError("The rows are years and the columns ages. Transpose the tables.")

    columns = {"year": np.tile(years, len(ages)), "age": np.repeat(ages, len(years))}
    for name, table in tables.items():
        if labelled and isinstance(table, pd.DataFrame):
            odd = [*first.index.symmetric_difference(table.index, sort=False)]
            odd += [*first.columns.symmetric_difference(table.columns, sort=False)]
            if odd:
                raise ValueError(
                    f"{name} has other ages or years than the rest: {say.listing(odd)}."
                )
            table = table.loc[first.index, first.columns]
        if np.shape(table) != (len(ages), len(years)):
            raise ValueError(
                f"{name} has shape {np.shape(table)}, but there are {len(ages)} ages, which go "
                f"down the rows, and {len(years)} years."
            )
        columns[name] = unmasked(table).ravel()
    return pd.DataFrame(columns, pd.MultiIndex.from_product([ages, years]))


def spread(values: Any, frame: pd.DataFrame, axis: int, name: str) -> Any:
    """Give each row of `long_frame` the value for its age (axis 0) or year (axis 1)."""
    labels = frame.index.get_level_values(axis)
    distinct = labels.unique()
    return np.asarray(aligned(values, distinct, name))[distinct.get_indexer(labels)]


def _numbers(labels: Any, name: str) -> Any:
    numbers = pd.to_numeric(pd.Index(labels), errors="coerce")
    if numbers.hasnans or numbers.has_duplicates:
        odd = pd.Index(labels)[numbers.isna() | numbers.duplicated()]
        raise ValueError(f"The {name} must be distinct numbers, but include {say.listing(odd)}.")
    return numbers.to_numpy()
