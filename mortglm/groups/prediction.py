"""Predictions of grouped fits: each row by its own group, or by every group that agrees with it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._per_life import joined_levels
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.fitting.specification import Specification
from mortglm.groups.alike import alike_groups, has_single_ages
from mortglm.groups.group_fits import GroupFits, PooledFits
from mortglm.groups.outcomes import Outcomes
from mortglm.inference.prediction import Column, Exog, read_exog
from mortglm.inference.stacked_rows import StackedRows
from mortglm.samples.columns import aligned

_KEYWORDS_FOR_FITTED_ROWS = {"exposure", "offset", "width"}


class _Request(NamedTuple):
    """The arguments of ``predict``, with a pair of a group and a row for each value to return."""

    frame: pd.DataFrame | None  # None for the rows as they were fitted
    which: str
    columns: Mapping[str, Any]  # names of columns, or a value for each row
    groups: Array  # of each pair; -1 where a row's key is missing
    rows: Array  # in `frame`, or else in the user's data
    index: pd.Index

    def arguments(self, rows: Array) -> tuple[pd.DataFrame | None, dict[str, Column]]:
        """Return ``exog`` and the other keywords, for some of the rows."""
        if self.frame is None:
            return None, {}
        columns = {
            name: values if values is None or isinstance(values, str) else values[rows]
            for name, values in self.columns.items()
        }
        return self.frame.take(rows), columns


def predict_by_group(
    fits: GroupFits, exog: Exog, which: str, columns: Mapping[str, Column]
) -> pd.Series:
    """Do the work of `GroupedResults.predict`."""
    if exog is None and columns.keys() <= _KEYWORDS_FOR_FITTED_ROWS:
        request = _request_for_fitted_rows(fits, which, columns)
    else:
        request = _request_for_new_rows(fits, exog, which, columns)

    is_asked = np.isin(np.arange(len(fits.keys)), request.groups)
    failures = {group: cause for group, cause in fits.failures.items() if is_asked[group]}
    outcomes = Outcomes(fits.keys, failures)
    if fits.has_estimate.any() and len(failures) == is_asked.sum():
        outcomes.succeed()  # only failed groups were asked for, and NaN is their answer
    values = np.full(len(request.groups), np.nan)

    for pool in fits.pools:
        groups = pool.groups[is_asked[pool.groups]]
        for spec, alike in _specifications(fits, pool, groups, request):
            work = partial(_predict_stack, pool, spec, request)
            for _, (pairs, predicted) in outcomes.of_stack(alike, work):
                values[pairs] = predicted

    pairs_by_group = pd.Series(request.groups).groupby(request.groups).indices
    for group in fits.converged_singles:
        if is_asked[group]:
            pairs = pairs_by_group[group]
            frame, keywords = request.arguments(request.rows[pairs])
            single = outcomes.of_group(
                group, partial(fits.singles[group].predict, frame, which, **keywords)
            )
            values[pairs] = np.nan if single is None else single

    outcomes.report("get NaN")
    return pd.Series(values, index=request.index)


def _specifications(
    fits: GroupFits, pool: PooledFits, groups: Array, request: _Request
) -> list[tuple[Specification, Array]]:
    """Return sets of the `groups`, each with a model that reads the rows as their own do."""
    if not len(groups):
        return []
    if request.frame is None:
        return [(pool.spec, groups)]
    # Between single ages, it does not matter which ones a group has.
    if has_single_ages(pool.spec):
        frame, columns = request.arguments(np.arange(len(request.frame)))
        with suppress(ValueError), msg.collect_warnings():
            if StackedRows(pool.spec, frame, request.which, columns).has_single_ages:
                return [(pool.spec, groups)]
    sets = [np.intersect1d(alike, groups) for alike in alike_groups(pool)]
    return [(fit_of(fits.results(alike[0])).spec, alike) for alike in sets if len(alike)]


def _predict_stack(
    pool: PooledFits, spec: Specification, request: _Request, groups: Array
) -> tuple[Array, Array]:
    """Return the positions of these groups' pairs, and their predictions."""
    pairs = np.flatnonzero(np.isin(request.groups, groups))
    if request.frame is None:
        rows = StackedRows(spec, None, request.which, {})
        row_of_pair = pd.Index(pool.data_rows).get_indexer(request.rows[pairs])
    else:
        distinct_rows, row_of_pair = np.unique(request.rows[pairs], return_inverse=True)
        frame, columns = request.arguments(distinct_rows)
        rows = StackedRows(spec, frame, request.which, columns)
    working = pool.working_in(spec, groups)
    fit_of_pair = np.searchsorted(groups, request.groups[pairs])
    return pairs, rows.paired(fit_of_pair, row_of_pair, working[0]).predict(working)


# Pairing the rows with groups.


def _request_for_fitted_rows(
    fits: GroupFits, which: str, columns: Mapping[str, Column]
) -> _Request:
    """Pair the rows that each group fitted with it, and every row of a group that has no fit."""
    grouped = fits.grouped
    unfitted = np.flatnonzero(~fits.has_estimate)
    groups = [np.repeat(unfitted, grouped.sizes[unfitted])]
    rows = [grouped.rows_of(unfitted)]
    frames = [pd.DataFrame(index=rows[0])]
    for pool in fits.pools:
        positions = pool.runs.rows()
        groups.append(np.repeat(pool.groups, pool.runs.sizes))
        rows.append(pool.data_rows[positions])
        frames.append(pool.spec.sample.frame.take(positions))
    for group, results in fits.singles.items():
        sample = fit_of(results).sample
        groups.append(np.full(len(sample), group))
        rows.append(grouped.fitted_rows(group, sample))
        frames.append(sample.frame)

    order = np.argsort(np.concatenate(rows))
    data_rows = np.concatenate(rows)[order]
    index = grouped.data.index[data_rows]
    group_of_row = np.concatenate(groups)[order]
    if not columns:
        return _Request(None, which, columns, group_of_row, data_rows, index)
    frame = pd.concat(frames, ignore_index=True).take(order).set_axis(index)
    columns = _aligned_columns(columns, index)
    return _Request(frame, which, columns, group_of_row, np.arange(len(frame)), index)


def _request_for_new_rows(
    fits: GroupFits, exog: Exog, which: str, columns: Mapping[str, Column]
) -> _Request:
    frame = read_exog(fits.any_spec(), to_pandas(exog), columns)
    columns = _aligned_columns(columns, frame.index)
    keys = fits.keys.to_frame(index=False)
    given = [name for name in keys if name in frame.columns]
    msg.require_columns(frame, *given)

    key_codes, row_codes = _shared_codes(keys[given], frame[given])
    is_complete = len(given) == keys.shape[1]
    is_unknown = row_codes < 0
    if is_complete:
        is_unknown &= frame[given].notna().all(axis=1).to_numpy()
    if is_unknown.any():
        first = tuple(frame[given][is_unknown].iloc[0])
        raise ValueError(
            f"No group has the {msg.listing(given)} of {msg.rows(frame.index[is_unknown])}, such "
            f"as {msg.listing(first)}. Leave out those rows; or drop those columns, and every "
            "group predicts every row."
        )
    if is_complete:  # the codes are then the groups' numbers
        return _Request(frame, which, columns, row_codes, np.arange(len(frame)), frame.index)

    of_groups = pd.DataFrame({"code": key_codes, "group": np.arange(len(keys))})
    of_rows = pd.DataFrame({"code": row_codes, "row": np.arange(len(frame))})
    pairs = of_groups.merge(of_rows, on="code")
    others = fits.keys.droplevel(given) if given else fits.keys
    ranks, _ = others.factorize(sort=True)
    order = np.lexsort([pairs["row"], ranks[pairs["group"]]])
    groups = pairs["group"].to_numpy()[order]
    rows = pairs["row"].to_numpy()[order]
    index = joined_levels(others[groups], frame.index[rows])
    return _Request(frame, which, columns, groups, rows, index)


def _shared_codes(keys: pd.DataFrame, rows: pd.DataFrame) -> tuple[Array, Array]:
    """Number the distinct `keys` in order, and give each row its key's number, or else -1."""
    if keys.shape[1] == 0:
        return np.zeros(len(keys), dtype=int), np.zeros(len(rows), dtype=int)
    labels = pd.MultiIndex.from_frame(keys)
    distinct = labels.unique()
    return distinct.get_indexer(labels), distinct.get_indexer(pd.MultiIndex.from_frame(rows))


def _aligned_columns(columns: Mapping[str, Column], index: pd.Index) -> dict[str, Column]:
    return {
        name: values if values is None or isinstance(values, str) else aligned(values, index, name)
        for name, values in columns.items()
    }
