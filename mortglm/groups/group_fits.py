"""What `fit_groups` keeps of each group's fit, so that later work needs no refit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import fit_of, results_of, specification_of
from mortglm.base.results import MortalityResults
from mortglm.base.wrapper import ResultsWrapper
from mortglm.engine.likelihood import Likelihood
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.specification import Specification
from mortglm.fitting.statistics import Statistics
from mortglm.groups.runs import Runs
from mortglm.groups.split import GroupedData
from mortglm.groups.stacked_fit import STATISTICS, PooledModel, StackEstimates


@dataclass(frozen=True, eq=False)
class PooledFits:
    """The groups that were solved in the stacks of one pooled model. All have converged.

    Attributes
    ----------
    spec, data_rows
        As in `PooledModel`. The model may have the rows of further groups.
    groups : array
        The groups' numbers, sorted. The other arrays have a row for each.
    working, covariance : array
        The estimates and their covariance, in the working coordinates of `spec`.
    statistics : array
        The columns are `STATISTICS`.
    """

    spec: Specification
    data_rows: Array
    groups: Array
    working: Array
    covariance: Array
    statistics: Array

    @classmethod
    def of(cls, model: PooledModel, stacks: Sequence[StackEstimates]) -> Self:
        groups = np.concatenate([stack.reported.groups for stack in stacks])
        order = np.argsort(groups)
        return cls(
            spec=model.spec,
            data_rows=model.data_rows,
            groups=groups[order],
            working=np.concatenate([stack.working for stack in stacks])[order],
            covariance=np.concatenate([stack.covariance for stack in stacks])[order],
            statistics=np.concatenate([stack.reported.statistics for stack in stacks])[order],
        )

    @cached_property
    def runs(self) -> Runs:
        """The rows of the `groups` in the pooled sample."""
        return Runs.of(self.spec.sample).of_groups(self.groups)

    def positions(self, groups: int | Array) -> Array:
        """Return the rows that these groups have in the arrays."""
        return np.searchsorted(self.groups, groups)

    def statistic(self, name: str, groups: Array) -> Array:
        """Return one of the `STATISTICS` for these groups."""
        return self.statistics[self.positions(groups), STATISTICS.index(name)]

    def statistics_of(self, batch: Runs, likelihood: Likelihood) -> Statistics:
        """Return the statistics of a batch of groups, whose runs are rows of `likelihood`."""
        stack = batch.stack(likelihood)
        rate_params, extra = stack.split(self.working[self.positions(batch.groups)])
        log_rate = stack.predictor.at(rate_params).log_rate
        return Statistics(stack.family, log_rate, extra, self.spec.n_params, batch.sizes)

    def working_in(self, spec: Specification, groups: Array) -> Array:
        """Return these groups' estimates in the working coordinates of one group's own model."""
        return self.working[self.positions(groups)] @ self.conversion_to(spec)

    def conversion_to(self, spec: Specification) -> Array:
        """Return the matrix that takes rows of `working` to the coordinates of another model."""
        reported = self.spec.coordinates.to_reported(np.eye(len(spec.names)))
        return spec.coordinates.to_working(reported)


@dataclass(frozen=True, eq=False)
class GroupFits:
    """The fits of all groups.

    Attributes
    ----------
    pools : list of PooledFits
        The groups that were solved together.
    singles : dict
        The results of those that were fitted one by one, converged or not.
    failures : dict
        The cause, for each group that has no estimate or has not converged.
    """

    grouped: GroupedData
    pools: list[PooledFits]
    singles: dict[int, MortalityResults]
    failures: dict[int, str]

    @property
    def keys(self) -> pd.Index:
        return self.grouped.keys

    @property
    def converged_singles(self) -> list[int]:
        """The groups that were fitted one by one, and reached a maximum."""
        return [group for group in self.singles if group not in self.failures]

    @cached_property
    def has_estimate(self) -> Array:
        """The mask of the groups that have `results`."""
        groups = [np.array(list(self.singles)), *(pool.groups for pool in self.pools)]
        return np.isin(np.arange(len(self.keys)), np.concatenate(groups))

    @cached_property
    def warning_kinds(self) -> set[str]:
        """The kinds of warning that came from estimates, and not from reading the data."""
        fits = [fit_of(results) for results in self.singles.values()]
        return {record.kind for fit in fits for record in fit.warnings}

    def results(self, group: int) -> MortalityResults:
        """Return one group's results. A stacked group's model is built, but not fitted again."""
        if group in self.singles:
            return self.singles[group]
        if not self.has_estimate[group]:
            raise ValueError(self.failures[group])

        pool = next(pool for pool in self.pools if group in pool.groups)
        params = pool.spec.coordinates.to_reported(pool.working[pool.positions(group)])
        with msg.collect_warnings():  # `fit_groups` has given these
            model = self.grouped.model_call(group).build_model()
        spec = specification_of(model)
        given = self.grouped.fit_options
        options = CovarianceOptions.read(
            spec.sample, given.get("scale"), None, None, given.get("use_t")
        )
        fit = Fit(spec, Estimate(params, "newton", iterations=0, failure=None), None, options)
        return ResultsWrapper(results_of(model, fit))

    def any_spec(self) -> Specification:
        """Return a model of some groups, for the columns that it reads."""
        return self.pools[0].spec if self.pools else fit_of(self.example()).spec

    def example(self) -> MortalityResults:
        """Return some group's results, for what all of them have in common."""
        self.require_some_estimate()
        return self.results(next(iter(self.singles), int(self.has_estimate.argmax())))

    def require_some_estimate(self) -> None:
        if not self.has_estimate.any():
            raise ValueError(
                f"{self.grouped.model_class.__name__} could be fitted to no group. In group "
                f"{msg.label(self.keys[0])}: {self.failures[0]}"
            )
