"""`actual_vs_expected` for grouped fits: each group's rows against its own fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import joined_levels
from mortglm._typing import Array
from mortglm.groups.group_fits import GroupFits
from mortglm.groups.outcomes import Outcomes
from mortglm.inference.actual_to_expected import GroupBy, GroupKey
from mortglm.samples.columns import aligned


def experience_by_group(
    fits: GroupFits, by: GroupBy, data: pd.DataFrame | None, compare: Callable[..., pd.DataFrame]
) -> pd.DataFrame:
    """Join the tables that `compare` gives for each group, under the groups' keys."""
    frame = fits.grouped.data if data is None else data
    rows_of = _rows_by_group(fits, data)
    asked = [] if by is None else by if isinstance(by, list | tuple) else [by]
    keys = [key for key in asked if not (isinstance(key, str) and key in fits.keys.names)]

    def of_group(group: int) -> pd.DataFrame:
        rows = rows_of[group]
        own_keys = [_key_of_rows(key, frame, rows) for key in keys]
        return compare(
            fits.results(group), own_keys, data=None if data is None else data.take(rows)
        )

    failures = {group: cause for group, cause in fits.failures.items() if group in rows_of}
    outcomes = Outcomes(fits.keys, failures)
    tables = outcomes.of_groups(np.setdiff1d(list(rows_of), list(failures)), of_group)
    outcomes.report("are left out")

    groups = sorted(tables)
    table = pd.concat([tables[group] for group in groups])
    labels = fits.keys[np.repeat(groups, [len(tables[group]) for group in groups])]
    has_levels = bool(keys) or table.index.names != [None]  # bands add levels too
    return table.set_axis(joined_levels(labels, table.index) if has_levels else labels)


def _rows_by_group(fits: GroupFits, data: pd.DataFrame | None) -> dict[int, Array]:
    """Return the positions of each group's rows, in `data` or else in the fitted frame."""
    if data is None:
        return {group: fits.grouped.rows_of(group) for group in range(len(fits.keys))}
    if data.empty:
        raise ValueError("Too few rows: the data are empty. Check the query.")
    names = list(fits.keys.names)
    msg.require_columns(data, *names)
    labels = data.set_index(names).index
    groups = fits.keys.get_indexer(labels)
    if (groups < 0).any():
        raise ValueError(
            f"No group has the {msg.listing(names)} {msg.listing(labels[groups < 0].unique(), 3)}. "
            "Leave out those rows, or fit a baseline for them."
        )
    return {int(group): np.flatnonzero(groups == group) for group in np.unique(groups)}


def _key_of_rows(key: GroupKey, frame: pd.DataFrame, rows: Array) -> GroupKey:
    """Return a key of ``by=`` for some of the rows."""
    if isinstance(key, str):
        return key
    labels = aligned(key, frame.index, "by")[rows]
    return pd.Series(labels, frame.index[rows], name=getattr(key, "name", None))
