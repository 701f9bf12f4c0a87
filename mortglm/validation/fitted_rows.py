"""Recognising the deaths that a model was fitted to, among the rows of other data.

A row that is wrongly taken as new gets limits that err wide, so every doubt is settled that way.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.observations import unless_by_chance
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE

_TOLERANCE = 1e-9  # of a sum of exposures or deaths, relative to its value


def is_same_sample(sample: Sample, fitted: Sample, variables: Sequence[str]) -> bool:
    """Return whether the rows are the fitted ones, in the same order."""
    columns = [*variables, fitted.source.response]
    has_same_exposure = np.array_equal(sample.deaths.exposure, fitted.deaths.exposure)
    return has_same_exposure and sample.frame[columns].equals(fitted.frame[columns])


def fitted_rows(sample: Sample, fitted: Sample, variables: Sequence[str]) -> Array:
    """Mark the rows whose deaths were fitted: as they are, or in other groups of ages or years."""
    axes = [fitted.roles.get(role, role) for role in ("age", "year")]
    names = [
        name
        for name in dict.fromkeys([*axes, "sex", *variables])
        if name in sample.frame and name in fitted.frame
    ]
    is_fitted = _identical_rows(sample, fitted, names)
    have_ages = "age" in sample.roles and "age" in fitted.roles
    if is_fitted.all() or not (have_ages and sample.has_one_rate_per_row):
        return is_fitted
    if any(each.frame[axes[0]].dtype.kind not in "iuf" for each in (sample, fitted)):
        return is_fitted

    labels = [name for name in names if name not in [*axes, fitted.roles.get("width")]]
    are_sums, _ = _sums_and_parts(sample, fitted, labels)
    _, are_parts = _sums_and_parts(fitted, sample, labels)
    return is_fitted | are_sums | are_parts


def _identical_rows(sample: Sample, fitted: Sample, names: list[str]) -> Array:
    """Mark the rows that equal a fitted one in these columns, the exposure and the deaths."""
    n_rows = len(sample)
    both = pd.concat([sample.frame[names], fitted.frame[names]], ignore_index=True)
    exposure = np.append(sample.deaths.exposure, fitted.deaths.exposure)
    deaths = np.append(sample.deaths.response, fitted.deaths.response)

    def is_in_fitted(*values: Array) -> Array:
        keys = [*(both[name] for name in names), *values, np.zeros(len(both))]
        numbers = both.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
        return np.isin(numbers[:n_rows], numbers[n_rows:])

    is_identical = is_in_fitted(exposure, deaths)
    # A life's exposure depends on its death, and a cell's does not.
    starts_alike = is_in_fitted(exposure) if sample.has_one_rate_per_row else is_in_fitted()
    return unless_by_chance(is_identical, starts_alike)


def _sums_and_parts(wide: Sample, narrow: Sample, labels: list[str]) -> tuple[Array, Array]:
    """Mark the cells of `wide` that are sums of cells of `narrow`, and those cells of `narrow`."""
    n_wide = len(wide)
    keys = [pd.concat([wide.frame[name], narrow.frame[name]]).to_numpy() for name in labels]
    is_inside = np.ones(len(narrow), dtype=bool)
    for role in ("age", "year"):
        if role not in wide.roles or role not in narrow.roles:
            continue
        starts = wide.numbers(role)
        lengths = wide.deaths.width if role == "age" else years_covered(wide)
        ends = pd.Series(starts + lengths).groupby(starts).max()
        times = np.append(starts, narrow.numbers(role)) + AGE_TOLERANCE
        position = np.searchsorted(ends.index, times) - 1
        is_inside &= ((position >= 0) & (times < ends.to_numpy()[position]))[n_wide:]
        keys.append(position)

    cells = pd.Series(keys[0]).groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    wide_cells = cells[:n_wide]
    narrow_cells = cells[n_wide:]

    def sums_agree(wide_values: Array, narrow_values: Array) -> Array:
        wide_sums = np.bincount(wide_cells, wide_values, len(cells))
        narrow_sums = np.bincount(narrow_cells, narrow_values * is_inside, len(cells))
        return np.isclose(wide_sums, narrow_sums, rtol=_TOLERANCE, atol=0)

    has_same_exposure = sums_agree(wide.deaths.exposure, narrow.deaths.exposure)
    has_same_deaths = sums_agree(wide.deaths.response, narrow.deaths.response)
    is_sum = unless_by_chance(has_same_exposure & has_same_deaths, has_same_exposure)
    return is_sum[wide_cells], is_sum[narrow_cells] & is_inside


def years_covered(sample: Sample) -> Array:
    """Return each cell's ``year_width``, which is 1 if it has none."""
    if "year_width" not in sample.frame:
        return np.ones(len(sample))
    return pd.to_numeric(sample.frame["year_width"], errors="coerce").fillna(1).to_numpy(float)
