"""The statistics by which a model is compared with others, for all its groups at once."""

from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.engine.likelihood import Likelihood
from mortglm.fitting.specification import Specification
from mortglm.fitting.statistics import Statistics
from mortglm.groups.alike import sum_by_group
from mortglm.groups.group_fits import GroupFits, PooledFits
from mortglm.groups.runs import Runs
from mortglm.samples.design import row_hashes

_NAMES = ("n_params", "llf", "deviance", "aic", "bic", "pearson_chi2", "df_resid")


class ComparisonStatistics(NamedTuple):
    """Each group's `Fit.comparison_statistics`.

    Attributes
    ----------
    values : dict
        An array for each statistic, with NaN for a group that has no estimate.
    data_hashes : array
        Two fits of one kind have the same observations if their hashes are equal.
    """

    values: dict[str, Array]
    data_hashes: Array


def comparison_statistics(fits: GroupFits) -> ComparisonStatistics:
    values = {name: np.full(len(fits.keys), np.nan) for name in _NAMES}
    hashes = np.zeros(len(fits.keys), dtype=np.uint64)

    def store(groups: int | Array, statistics: Statistics) -> None:
        for name in _NAMES:
            values[name][groups] = getattr(statistics, name)

    for pool in fits.pools:
        spec = pool.spec
        sample = spec.sample.before_estimator if spec.sample.has_exposure else spec.sample
        hashes[pool.groups] = sum_by_group(_observation_hashes(spec), sample, pool.groups)
        if spec.estimator.by_likelihood or not sample.has_exposure:
            _copy_own_statistics(pool, values)
            continue
        # Least squares is judged by the likelihood of the deaths, in every row.
        predictor = spec.structure.predictor_on(sample.frame, sample.deaths.width)
        for batch in Runs.of(sample).of_groups(pool.groups).batches():
            store(batch.groups, pool.statistics_of(batch, Likelihood(predictor, sample.deaths)))

    for group, results in fits.singles.items():
        fit = fit_of(results)
        store(group, fit.comparison_statistics)
        hashes[group] = _observation_hashes(fit.spec).sum()
    return ComparisonStatistics(values, hashes)


def _copy_own_statistics(pool: PooledFits, values: dict[str, Array]) -> None:
    for name, column in values.items():
        is_constant = name == "n_params"
        column[pool.groups] = (
            pool.spec.n_params if is_constant else pool.statistic(name, pool.groups)
        )


def _observation_hashes(spec: Specification) -> Array:
    """Return a hash of each row that counts in a comparison."""
    sample = spec.sample
    family = sample.before_estimator.deaths if sample.has_exposure else spec.likelihood.family
    return row_hashes(family.response, family.exposure, family.weights)
