"""Doing one thing for many groups, and reporting their warnings and errors together."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array

Result = TypeVar("Result")

_N_TRIES = 8  # if so many groups from all over are refused, the others are not tried


class GroupWarning(NamedTuple):
    group: int | None  # None for a warning of many groups at once
    record: msg.WarningRecord


class Outcomes:
    """The warnings and errors of one call on many groups. An error stops only its own group.

    Parameters
    ----------
    keys : Index
        The labels of all the groups.
    failures : dict
        The groups that are known to have no result, each with the cause.
    """

    def __init__(self, keys: pd.Index, failures: Mapping[int, str]) -> None:
        self._keys = keys
        self._causes = dict(failures)
        self._warnings: list[GroupWarning] = []
        self._errors: list[ValueError] = []
        self._has_result = False

    def of_group(self, group: int, work: Callable[[], Result]) -> Result | None:
        """Return what `work` gives for one group, or None if it raises an error."""
        try:
            return self._run(work, group)
        except ValueError as error:
            self._refuse([group], error)
            return None

    def of_groups(self, groups: Array, work: Callable[[int], Result]) -> dict[int, Result]:
        """Do as `of_group` does for each, where that is slow. A faulty call is refused early."""
        first = _spread_over(groups)
        results = {}
        for number, group in enumerate([*first.tolist(), *np.setdiff1d(groups, first).tolist()]):
            if number == len(first) and not self._has_result:
                break
            result = self.of_group(group, partial(work, group))
            if result is not None:
                results[group] = result
        return results

    def of_stack(
        self, groups: Array, work: Callable[[Array], Result]
    ) -> list[tuple[Array, Result]]:
        """Return sets of the `groups` with what `work` gives for them; if possible, one set."""
        with suppress(ValueError):
            return [(groups, self._run(partial(work, groups), None))]

        # The groups are alike, so if some from all over the stack are refused, they all are.
        errors = [_error_of(partial(work, group[None])) for group in _spread_over(groups)]
        if errors[0] is not None and None not in errors:
            self._refuse(groups.tolist(), errors[0])
            return []
        return [found for half in np.array_split(groups, 2) for found in self.of_stack(half, work)]

    def succeed(self) -> None:
        """Note that some group has a result, which was found in another way."""
        self._has_result = True

    def report(self, consequence: str) -> None:
        """Issue each kind of warning once. Raise an error if no group has a result.

        `consequence` says what becomes of the groups without one, as in "get NaN".
        """
        if self._errors and not self._has_result:
            raise self._errors[0]
        warn_once_of_each_kind(self._warnings, self._keys)
        if not self._causes:
            return

        groups = sorted(self._causes)
        keys = self._keys[groups]
        cause = f"In group {msg.label(keys[0])}: {self._causes[groups[0]]}"
        if not self._has_result:
            raise ValueError(f"Every group has failed. {cause}")
        msg.warn(
            f"{len(groups)} of {len(self._keys)} groups failed, and {consequence}: "
            f"{msg.listing(keys, 3)}. {cause}"
        )

    def _run(self, work: Callable[[], Result], group: int | None) -> Result:
        with msg.collect_warnings() as records:
            result = work()
        self._warnings += [GroupWarning(group, record) for record in records]
        self._has_result = True
        return result

    def _refuse(self, groups: list[int], error: ValueError) -> None:
        self._causes |= dict.fromkeys(groups, str(error))
        self._errors.append(error)


def _spread_over(groups: Array) -> Array:
    """Return a few of the groups, evenly spaced from the first to the last."""
    return groups[np.linspace(0, len(groups) - 1, min(len(groups), _N_TRIES), dtype=int)]


def _error_of(work: Callable[[], object]) -> ValueError | None:
    try:
        with msg.collect_warnings():
            work()
    except ValueError as error:
        return error
    return None


def warn_once_of_each_kind(warnings: list[GroupWarning], keys: pd.Index) -> None:
    warnings_by_kind: dict[msg.WarningRecord, list[GroupWarning]] = {}
    for warning in warnings:
        kind = warning.record
        if kind.kind:  # texts of one kind differ, as they name rows
            kind = kind._replace(text="")
        warnings_by_kind.setdefault(kind, []).append(warning)

    for kind, alike in warnings_by_kind.items():
        msg.warn(_combined_text(alike, keys), kind.category, kind=kind.kind)


def _combined_text(warnings: list[GroupWarning], keys: pd.Index) -> str:
    """Return the first pooled model's text, and the first group's with the names of the others."""
    of_pooled_models = [warning for warning in warnings if warning.group is None]
    of_single_fits = [warning for warning in warnings if warning.group is not None]

    lines = []
    if of_pooled_models:
        lines.append(str(of_pooled_models[0].record))
    if of_single_fits:
        affected = keys[list(dict.fromkeys(warning.group for warning in of_single_fits))]
        line = f"In group {msg.label(affected[0])}: {of_single_fits[0].record}"
        if len(affected) > 1:
            line += f" Likewise in {msg.listing(affected[1:], 3)}."
        lines.append(line)
    return "\n".join(lines)
