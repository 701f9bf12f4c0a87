"""Likelihood-ratio tests of grouped fits.

Groups that both models solved in stacks are tested together. If one model lies inside the other on
the rows of all those groups, it does so within each, and on the same bounds. A group that needs a
warning, an error or any more care is tested by itself.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._printed import PrintedTable, printed_table
from mortglm._typing import Array, Seed
from mortglm.fitting.fit import Fit
from mortglm.groups.alike import design_columns, hash_columns
from mortglm.groups.group_fits import PooledFits
from mortglm.groups.models import GroupedModel
from mortglm.groups.outcomes import Outcomes
from mortglm.inference.chi_bar_square import mixture_pvalue, mixture_weights
from mortglm.inference.likelihood_ratio import (
    distribution_name,
    likelihood_ratio_test,
    overdispersion_note,
    requested_scale,
    require_same_criterion,
    scaled_statistic,
    warn_of_simulation_options,
)
from mortglm.inference.nesting import CommonNesting, find_common_nesting
from mortglm.samples.design import row_hashes

_COLUMNS = ["statistic", "df", "pvalue", "distribution", "scale", "df_denom"]
_MOST_NOTES = 3  # under the table; those of smooth terms differ in every group


def lr_test_by_group(
    models: list[GroupedModel], *, nsim: int | None, rng: Seed, n_jobs: int | None, progress: bool
) -> PrintedTable:
    """Test two models in each group; see `mortglm.lr_test`."""
    keys = models[0].fits.keys
    failures = {group: model.failure(group) for model in models for group in model.fits.failures}
    outcomes = Outcomes(keys, failures)
    untested = np.setdiff1d(np.arange(len(keys)), list(failures))

    tables = []
    options: dict[str, Any] = {"nsim": nsim, "rng": rng, "n_jobs": n_jobs, "progress": progress}
    if nsim is None:
        warn_of_simulation_options(rng, n_jobs)
        options = {}
        tables = [table for table in _stacked_tests(*models) if len(table)]
    for table in tables:
        outcomes.succeed()
        untested = np.setdiff1d(untested, table.index)

    tests = outcomes.of_groups(untested, partial(_test_alone, models, options))
    outcomes.report("get NaN")

    if tests:
        tables.append(pd.DataFrame(list(tests.values()), index=list(tests)))
    table = pd.concat(tables).reindex(range(len(keys))).set_axis(keys)
    notes = table.pop("notes")
    table["overdispersed"] = table["overdispersed"].isin([True])  # a failed group has NaN
    return printed_table(table, notes=_footnotes(notes))


def _footnotes(notes: pd.Series) -> Iterator[str]:
    """Yield the commonest of the groups' notes, each with the groups that have it."""
    for note in notes[notes != ""].value_counts().index[:_MOST_NOTES]:
        has_note = notes == note
        where = "every group" if has_note.all() else msg.listing(notes.index[has_note], 3)
        yield f"In {where}: {note}"


def _test_alone(models: list[GroupedModel], options: dict[str, Any], group: int) -> dict[str, Any]:
    test = likelihood_ratio_test([model.fit(group) for model in models], **options)
    row = {name: getattr(test, name) for name in _COLUMNS}
    row["df_denom"] = np.nan if test.df_denom is None else float(test.df_denom)
    row["overdispersed"] = overdispersion_note(test.alternative) in test.notes
    row["notes"] = " ".join(test.notes)
    return row


def _stacked_tests(first: GroupedModel, second: GroupedModel) -> Iterator[pd.DataFrame]:
    """Yield the tests that can be made together, in tables that are indexed by group number."""
    for pools in product(first.fits.pools, second.fits.pools):
        by_size = sorted(
            zip((first, second), pools, strict=True), key=lambda pair: pair[1].spec.n_params
        )
        (small_model, small), (large_model, large) = by_size
        groups = _groups_with_same_rows(small, large)
        if not len(groups) or small.spec.n_params == large.spec.n_params:
            continue

        # Any one group shows whether the criteria compare, and what scale they have.
        examples = [small_model.fit(groups[0]), large_model.fit(groups[0])]
        try:
            require_same_criterion(*examples)
        except ValueError:
            continue
        nesting = _find_nesting(small, large, groups)
        if nesting is not None:
            yield _test_together(small, large, groups, nesting, examples)


def _test_together(
    small: PooledFits, large: PooledFits, groups: Array, nesting: CommonNesting, examples: list[Fit]
) -> pd.DataFrame:
    """Return the tests of those of the `groups` that have an ordinary p-value."""
    example = examples[-1]
    if example.estimator.by_likelihood:
        gain = large.statistic("llf", groups) - small.statistic("llf", groups)
    else:
        gain = (small.statistic("deviance", groups) - large.statistic("deviance", groups)) / 2

    requested = requested_scale(examples)
    df_denom = None
    scale: Any = requested or 1.0
    if isinstance(requested, str):
        df_denom = large.statistic("df_resid", groups)
        scale = large.statistic("pearson_chi2" if requested == "X2" else "deviance", groups)
        scale = scale / df_denom

    df = large.spec.n_params - small.spec.n_params
    weights = _mixture_weights(small, large, groups, nesting)
    dfs = np.arange(df + 1 - weights.shape[1], df + 1)
    with np.errstate(all="ignore"):
        statistic = scaled_statistic(gain, scale)
        pvalue = mixture_pvalue(statistic, dfs, weights, df_denom)

    is_overdispersed = np.zeros(len(groups), dtype=bool)
    if requested is None and example.options.fixes_variance(example.likelihood.family):
        is_overdispersed = _is_overdispersed(large, groups)
    notes = np.array(["", overdispersion_note(example.name)], dtype=object)
    columns = {
        "statistic": statistic if df_denom is None else statistic / df,
        "df": df,
        "pvalue": pvalue,
        "distribution": distribution_name(
            is_mixture=len(dfs) > 1, has_df_denom=df_denom is not None
        ),
        "scale": scale,
        "df_denom": np.nan if df_denom is None else df_denom,
        "overdispersed": is_overdispersed,
        "notes": notes[is_overdispersed.astype(int)],
    }
    is_ordinary = (statistic >= 0) & np.isfinite(statistic + weights.sum(axis=1))
    return pd.DataFrame(columns, index=groups)[is_ordinary]


def _groups_with_same_rows(small: PooledFits, large: PooledFits) -> Array:
    """Return the groups for which both criteria have the same observations, in the same order."""
    groups = np.intersect1d(small.groups, large.groups)
    groups = groups[small.statistic("nobs", groups) == large.statistic("nobs", groups)]
    runs = large.runs.of_groups(groups)
    first = small.spec.likelihood.family.select(small.runs.of_groups(groups).rows())
    second = large.spec.likelihood.family.select(runs.rows())
    differs = first.response != second.response
    differs |= first.exposure != second.exposure
    differs |= first.weights != second.weights
    return np.setdiff1d(groups, np.repeat(groups, runs.sizes)[differs])


def _find_nesting(small: PooledFits, large: PooledFits, groups: Array) -> CommonNesting | None:
    """Check the nesting on one row of each kind that the groups have."""
    pools = (small, large)
    rows = [pool.runs.of_groups(groups).rows() for pool in pools]
    hashes = [
        hash_columns(pool.spec.sample, design_columns(pool.spec))[own_rows].astype(float)
        for pool, own_rows in zip(pools, rows, strict=True)
    ]
    is_first = ~pd.Index(row_hashes(*hashes)).duplicated()
    return find_common_nesting(
        small.spec.likelihood.select(rows[0][is_first]),
        small.working[small.positions(groups[0])],
        large.spec.likelihood.select(rows[1][is_first]),
        large.working[large.positions(groups[0])],
    )


def _mixture_weights(
    small: PooledFits, large: PooledFits, groups: Array, nesting: CommonNesting
) -> Array:
    """Return each group's weights in the chi-bar-square, or NaN if they are not found."""
    n_bounds = len(nesting.bounds)
    if n_bounds < 2:  # no correlation matters
        return np.tile(mixture_weights(np.eye(n_bounds)), (len(groups), 1))

    weights = np.full((len(groups), n_bounds + 1), np.nan)
    for batch in large.runs.of_groups(groups).batches():
        null = small.runs.of_groups(batch.groups).stack(small.spec.likelihood)
        with np.errstate(all="ignore"):
            point = null.at(small.working[small.positions(batch.groups)])
            covariances = nesting.bound_covariances(point, batch.stack(large.spec.likelihood))
        is_found = np.isfinite(covariances).all(axis=(1, 2))
        rows = np.searchsorted(groups, batch.groups[is_found])
        for row, covariance in zip(rows, covariances[is_found], strict=True):
            own = mixture_weights(covariance)
            if len(own) == n_bounds + 1:
                weights[row] = own
    return weights


def _is_overdispersed(pool: PooledFits, groups: Array) -> Array:
    marks = np.zeros(len(groups), dtype=bool)
    for batch in pool.runs.of_groups(groups).batches():
        statistics = pool.statistics_of(batch, pool.spec.likelihood)
        marks[np.searchsorted(groups, batch.groups)] = statistics.is_overdispersed()
    return marks
