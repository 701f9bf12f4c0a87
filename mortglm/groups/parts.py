"""Asking the same of every group: once for each stack of groups that are alike, and for each other.

The answers are *parts*, which `Parts` puts in the order of the groups and labels by their keys.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._per_life import joined_levels
from mortglm._typing import Array
from mortglm.base.access import fit_of, results_of
from mortglm.base.results import MortalityResults
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import block_diagonal, selection
from mortglm.groups.alike import alike_groups
from mortglm.groups.errors import JoinedErrors, PooledErrors
from mortglm.groups.group_fits import GroupFits, PooledFits
from mortglm.groups.outcomes import Outcomes
from mortglm.inference.fit_stack import Stack, StackedFit
from mortglm.samples.populations import At, is_list
from mortglm.tables.sampling import cells_of

# Of a stack. An exact life table takes the hazard at a hundred points in each year of age.
_MAX_GROUPS = 2000
_MAX_GROUPS_IF_EXACT = 100


class Labelled(Protocol):
    labels: pd.Index | None


Answer = TypeVar("Answer", bound=Labelled)


class Selection(NamedTuple):
    """The groups that a call asks for, and the arguments that are left for each.

    Attributes
    ----------
    groups : array
        In the order of the results.
    keys : Index or None
        The labels of all groups, without the columns for which one value was chosen.
    """

    groups: Array
    keys: pd.Index | None
    at: At
    keywords: dict[str, Any]


def select_groups(fits: GroupFits, at: At, keywords: Mapping[str, Any]) -> Selection:
    """Take the values of the columns ``by`` out of `at`, and out of the keyword ``year``."""
    names = [name for name in fits.keys.names if name not in fits.any_spec().structure.variables]
    wanted = {}
    if isinstance(at, Mapping):
        wanted = {name: value for name, value in at.items() if name in names}
        at = {name: value for name, value in at.items() if name not in names} or None
    keywords = dict(keywords)
    if "year" in names and "year" not in wanted and keywords.get("year") is not None:
        wanted["year"] = keywords.pop("year")

    ranks = []  # of each group, in each column; -1 if it is not wanted
    for name in fits.keys.names:
        column = fits.keys.get_level_values(name)
        if name in wanted:
            ranks.append(_read_levels(name, wanted[name], column).get_indexer(column))
        else:
            ranks.append(column.factorize(sort=True, use_na_sentinel=False)[0])
    order = np.lexsort(ranks[::-1])
    groups = order[np.min(ranks, axis=0)[order] >= 0]
    if not len(groups):
        raise ValueError(
            f"No group has all of {wanted}. The groups are {msg.listing(fits.keys, 3)}."
        )

    fixed = [name for name, value in wanted.items() if not is_list(value)]
    keys = None if len(fixed) == fits.keys.nlevels else fits.keys.droplevel(fixed)
    return Selection(groups, keys, at, keywords)


def _read_levels(name: str, value: object, column: pd.Index) -> pd.Index:
    levels = pd.Index(value if is_list(value) else [value]).unique()
    unknown = levels[~levels.isin(column)]
    if len(unknown):
        raise ValueError(
            f"No group has the {name} {msg.listing(unknown)}. Each has a fit of its own, so choose "
            f"among {msg.listing(column.unique())}."
        )
    return levels


class Part(NamedTuple, Generic[Answer]):
    """The answer for one group, or for a stack: then for one of its groups after another."""

    groups: Array
    answer: Answer
    is_stack: bool

    @property
    def own_labels(self) -> pd.Index | None:
        """The labels of what each of the groups has; None if that is one thing."""
        labels = self.answer.labels
        if labels is None or not self.is_stack:
            return labels
        return None if labels.nlevels == 1 else labels[: self.size].droplevel(0)

    @property
    def size(self) -> int:
        """The number of tables, or of values, that each of the groups has."""
        labels = self.answer.labels
        return 1 if labels is None else len(labels) // len(self.groups)


class Parts(Generic[Answer]):
    """What `ask` gives for each selected group. It takes results, which may stand for a stack.

    An *item* is one table, or one value.

    Attributes
    ----------
    parts : list of Part
    order : array
        For each item in the order of the groups, its position among those of the parts.
    """

    def __init__(
        self, fits: GroupFits, chosen: Selection, ask: Callable[[MortalityResults], Answer]
    ) -> None:
        self._fits = fits
        self._chosen = chosen
        self._ask = ask
        self.parts = list(self._ask_all())

        rank = np.empty(len(fits.keys), dtype=int)
        rank[chosen.groups] = np.arange(len(chosen.groups))
        groups = np.concatenate([part.groups.repeat(part.size) for part in self.parts])
        self.order = np.argsort(rank[groups], kind="stable")
        self._group_of_item = groups[self.order]
        places = [np.tile(np.arange(part.size), len(part.groups)) for part in self.parts]
        self._place_in_group = np.concatenate(places)[self.order]

    @property
    def answers(self) -> list[Answer]:
        return [part.answer for part in self.parts]

    def labels(self) -> pd.Index | None:
        """Return the items' labels: the keys, and then the levels that vary within a group."""
        keys = self._chosen.keys
        outer = None if keys is None else keys[self._group_of_item]
        own = [part.own_labels for part in self.parts]
        if all(labels is None for labels in own):
            return outer

        starts = np.cumsum([0, *(part.size for part in self.parts[:-1])])
        start_of_item = starts.repeat([part.size * len(part.groups) for part in self.parts])
        inner = self._one_after_another(own)[start_of_item[self.order] + self._place_in_group]
        return inner if outer is None else joined_levels(outer, inner)

    def join(self, values: Sequence[Linearised], per_item: int = 1) -> Linearised:
        """Join some values of each part, of which there are `per_item` to an item."""
        shared = [
            own if part.is_stack else self._errors_of_singles.adopt(int(part.groups[0]), own)
            for part, own in zip(self.parts, values, strict=True)
        ]
        joined = shared[0] if len(shared) == 1 else Linearised.concatenate(shared)
        if (np.diff(self.order) < 0).any():
            joined = joined.take(cells_of(self.order, per_item))
        return Linearised(joined.values, joined.jacobians)

    def alone(self, items: Array) -> Iterator[tuple[Answer, Array]]:
        """Yield the answer of each group that has some of these items, and their places in it.

        The `items` ascend. Such an answer rests on the group's own `Fit`, which can be profiled.
        """
        groups = self._group_of_item[items]
        for run in np.split(items, np.flatnonzero(np.diff(groups)) + 1):
            with msg.collect_warnings():  # the parts have given these
                answer = self._ask(self._fits.results(int(self._group_of_item[run[0]])))
            yield answer, self._place_in_group[run]

    def _ask_all(self) -> Iterator[Part[Answer]]:
        fits = self._fits
        wanted = set(self._chosen.groups.tolist())
        failures = {group: cause for group, cause in fits.failures.items() if group in wanted}
        outcomes = Outcomes(fits.keys, failures)

        by_year = any(self._chosen.keywords.get(name) is not None for name in ("year", "cohort"))
        for pool in fits.pools:
            for groups, results_for in _stacks(fits, pool, self._chosen.groups, by_year=by_year):
                for some, answer in outcomes.of_stack(
                    groups, partial(self._ask_stack, results_for)
                ):
                    yield Part(some, answer, is_stack=True)

        for group in fits.converged_singles:
            if group in wanted:
                single = outcomes.of_group(group, partial(self._ask, fits.singles[group]))
                if single is not None:
                    yield Part(np.array([group]), single, is_stack=False)
        outcomes.report("are left out")

    def _ask_stack(self, results_for: Callable[[Array], MortalityResults], groups: Array) -> Answer:
        return self._ask(results_for(groups))

    @cached_property
    def _errors_of_singles(self) -> JoinedErrors:
        fits = {group: fit_of(self._fits.singles[group]) for group in self._fits.converged_singles}
        return JoinedErrors(fits)

    def _one_after_another(self, labels: list[pd.Index | None]) -> pd.Index:
        """Append the parts' own labels, though a group with one sex has no level for the sex."""
        known = [index for index in labels if index is not None]
        if len(known) == len(labels) and all(index.names == known[0].names for index in known):
            return known[0].append(known[1:])

        frames = [
            pd.DataFrame(index=[0]) if index is None else index.to_frame(index=False)
            for index in labels
        ]
        columns = max(frames, key=lambda frame: frame.shape[1]).columns
        for part, frame in zip(self.parts, frames, strict=True):
            rows = fit_of(self._fits.results(int(part.groups[0]))).sample.frame
            for name in columns.difference(frame.columns).intersection(rows.columns):
                frame[name] = rows[name].iloc[0] if rows[name].nunique() == 1 else np.nan
        joined = pd.concat([frames[0].reindex(columns=columns)[:0], *frames])
        return joined.set_index(list(joined.columns)).index


def _stacks(
    fits: GroupFits, pool: PooledFits, wanted: Array, *, by_year: bool
) -> Iterator[tuple[Array, Callable[[Array], MortalityResults]]]:
    """Yield sets of `wanted` groups, each with a function that gives the results of any stack."""
    most = _MAX_GROUPS_IF_EXACT if pool.spec.structure.integration == "exact" else _MAX_GROUPS
    is_wanted = np.isin(np.arange(len(fits.keys)), wanted)
    source = None
    for alike in alike_groups(pool, by_year=by_year):
        groups = alike[is_wanted[alike]]
        if not len(groups):
            continue
        example = fits.results(int(groups[0]))
        source = source or PooledErrors(pool, use_t=example.use_t)
        results_for = partial(_stack_results, fits.keys, pool, source, example)
        for start in range(0, len(groups), most):
            yield groups[start : start + most], results_for


def _stack_results(
    keys: pd.Index, pool: PooledFits, source: PooledErrors, example: MortalityResults, groups: Array
) -> MortalityResults:
    """Return results that stand for all these groups, which are like the `example`."""
    fit = fit_of(example)
    conversion = pool.conversion_to(fit.spec).T
    entries = selection(cells_of(pool.positions(groups), len(conversion)), pool.working.size)
    derivatives = block_diagonal(np.tile(conversion, (len(groups), 1, 1))) @ entries
    # A level named "sex" would change the rule for infants from that of the group's own table.
    labels = keys[groups].to_flat_index().rename(None)
    stack = Stack(labels, pool.working_in(fit.spec, groups), source, sparse.csr_array(derivatives))
    stacked = StackedFit(fit.spec, fit.estimate, None, fit.options, stack=stack)
    return results_of(example.model, stacked)
