"""Finding the population of each member of a book."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortglm import _messages as msg


def split_by_population(
    book: pd.DataFrame, labels: pd.Index | None, selection: Mapping[str, object]
) -> dict[int, pd.DataFrame]:
    """Return the rows of each population that has any, by its position among the `labels`.

    `selection` holds the values by which these populations were chosen from others.
    """
    _warn_of_unselected(book, selection)
    if labels is None:
        return {0: book}
    names = list(labels.names)
    missing = [name for name in names if name not in book.columns]
    if missing:
        raise ValueError(
            f"The future's populations differ in {msg.listing(map(repr, missing))}, which the book "
            f"does not say. Add that column, or value it under one: future[{labels[0]!r}]."
        )
    msg.require_columns(book, *names)

    members = book.set_index(names).index
    positions = labels.get_indexer(members)
    is_unknown = positions < 0
    if is_unknown.any():
        raise ValueError(
            f"The book's {msg.listing(names)} is {msg.listing(members[is_unknown].unique())} in "
            f"{msg.rows(book.index[is_unknown])}, and the future has only {msg.listing(labels)}."
        )
    rows_by_position = pd.RangeIndex(len(book)).groupby(positions)
    return {position: book.iloc[np.asarray(rows)] for position, rows in rows_by_position.items()}


def _warn_of_unselected(book: pd.DataFrame, selection: Mapping[str, object]) -> None:
    """Warn of members whose columns say that they are of a population that was not selected."""
    for name, value in selection.items():
        if name not in book.columns:
            continue
        msg.require_columns(book, name)
        others = book[name][book[name] != value]
        if len(others) > 0:
            msg.warn(
                f"The book's {name} is {msg.listing(others.unique())} in {msg.rows(others.index)}, "
                f"but all its lives get the rates of {name} {msg.label(value)}.",
                remedy=(
                    "Value it on the future of all the populations, which gives each life its "
                    "own; or drop the column to confirm this."
                ),
            )
