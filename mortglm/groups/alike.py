"""Sets of groups that are alike: the model of any one of them reads new rows as the others do.

A model takes its age groups and its populations from its rows. So groups are alike if they have
the same rows, but for the deaths, exposures and weights.
"""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.specification import Specification
from mortglm.groups.group_fits import PooledFits
from mortglm.groups.runs import Runs
from mortglm.samples.design import row_hashes
from mortglm.samples.sample import Sample

_OBSERVED_ROLES = ("response", "exposure", "offset", "weights")
_MAX_MEAN_STEP = (
    1.5  # between ages; below it they are known to be single ages, with or without gaps
)


def alike_groups(pool: PooledFits, *, by_year: bool = False) -> list[Array]:
    """Split a pool's groups into sets that are alike.

    Unless `by_year`, their years may differ where the model does not use the year.
    """
    spec = pool.spec
    columns = design_columns(spec, by_year=by_year)
    if "sex" in spec.sample.frame:  # a life table knows its sex, even if the model does not
        columns.append("sex")

    # The rows that least squares leaves out count too.
    keys = row_hashes(*(
        sum_by_group(hash_columns(sample, columns), sample, pool.groups).astype(float)
        for sample in (spec.sample, spec.sample.before_estimator)
    ))  # fmt: skip
    if not by_year and len(np.unique(keys)) > 1 and _is_curve_on_single_ages(spec):
        keys = _keys_by_youngest_age(pool, columns, keys)
    return [pool.groups[where] for where in pd.Series(keys).groupby(keys).indices.values()]


def design_columns(spec: Specification, *, by_year: bool = False) -> list[str]:
    """Return the columns on which a row's rate can depend."""
    ignored = _OBSERVED_ROLES if by_year else (*_OBSERVED_ROLES, "year")
    roles = [name for role, name in spec.sample.roles.items() if role not in ignored]
    return list(dict.fromkeys([*spec.structure.variables, *roles]))


def hash_columns(sample: Sample, columns: list[str]) -> Array:
    """Return a hash of each row's values in these columns, which holds within this sample."""
    codes = [pd.factorize(sample.frame[name])[0] for name in columns]
    return row_hashes(np.ones(len(sample)), *codes)


def sum_by_group(hashes: Array, sample: Sample, groups: Array) -> Array:
    """Return the sum of the rows' hashes in each of the `groups`: a hash of them in any order."""
    runs = Runs.of(sample)
    return np.add.reduceat(hashes, runs.starts)[np.searchsorted(runs.groups, groups)]


def has_single_ages(spec: Specification) -> bool:
    """Whether every fitted row is one year of age wide."""
    return bool((spec.structure.fitted_ages.distinct_widths == 1).all())


def _is_curve_on_single_ages(spec: Specification) -> bool:
    fitted = spec.structure.fitted_ages
    if not has_single_ages(spec) or len(fitted.groups[0]) == 0:
        return False
    return bool((fitted.groups[0] % 1 == 0).all()) and (fitted.is_curve or not fitted.uses)


def _keys_by_youngest_age(pool: PooledFits, columns: list[str], keys: Array) -> Array:
    """Return keys that ignore which of the later ages a group has, where that cannot matter.

    A curve goes on past gaps and past the oldest age. If each of a group's populations has the
    youngest age, then none of its covariates follows the age.
    """
    sample = pool.spec.sample
    ages = sample.numbers("age")
    rows = pd.DataFrame({"group": sample.groups, "age": ages})
    by_group = rows.groupby("group")["age"]
    is_youngest = ages == by_group.transform("min").to_numpy()
    span = (by_group.max() - by_group.min()).loc[pool.groups].to_numpy()
    has_small_steps = span < _MAX_MEAN_STEP * (by_group.nunique().loc[pool.groups].to_numpy() - 1)

    populations = hash_columns(sample, [name for name in columns if name != sample.roles["age"]])
    cells = pd.Index(row_hashes(populations.astype(float), sample.groups))
    starts_late = np.isin(pool.groups, sample.groups[~cells.isin(cells[is_youngest])])

    youngest_rows = np.where(is_youngest, hash_columns(sample, columns), np.uint64(0))
    coarse_keys = sum_by_group(youngest_rows, sample, pool.groups)
    return np.where(has_small_steps & ~starts_late, coarse_keys, keys)
