"""The labelled projectors from which a future of several populations is built."""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.covariates import Covariates
from mortglm.forecast.projector import Projector

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Projectors:
    """A projector for each population, which is made only when it is needed.

    A simulation gives every projector's sampler the same seeds. Populations that are not to move
    in step must draw accordingly.

    Attributes
    ----------
    labels : Index or None
        The populations, with a level for each column that tells them apart; None for just one.
    make : callable
        Returns the projector at a position. For a future to pickle, this must.
    selection : dict
        The values by which the user has chosen these populations from others, as with ``at=``.
        One that varies with age or year is ``...``.
    key : hashable, optional
        Equal for two sets only if one seed gives them the same future, as it does the populations
        of one fit. By default it is a checksum of the first population's rates.
    covariates : Covariates, optional
        If the model can project populations besides these.
    """

    labels: pd.Index | None
    make: Callable[[int], Projector]
    selection: Mapping[str, object] = field(default_factory=dict)
    key: Hashable = None
    covariates: Covariates | None = None

    @classmethod
    def of(cls, projectors: Sequence[Projector], labels: pd.Index | None = None) -> Self:
        """Label projectors that are already made."""
        return cls(labels, list(projectors).__getitem__)

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def each(self) -> list[Projector]:
        """Make all the projectors."""
        return for_each_population(self.labels, self.make)

    def where(self, values: Mapping[str, object]) -> Self:
        """Return the populations that have these values, without those levels of the labels."""
        if not values or self.labels is None:
            return self
        positions, labels = select(self.labels, values)
        make = partial(_make_at, self.make, positions)
        return replace(self, labels=labels, make=make, selection={**self.selection, **values})

    def map(self, function: Callable[[Projector], Projector]) -> Self:
        """Return the same populations, each with the projector that `function` makes of its own."""
        return replace(self, make=partial(_make_from, function, self.make), covariates=None)


def as_projectors(projectors: Projector | Projectors) -> Projectors:
    """Return a lone projector as a set of one."""
    return Projectors.of([projectors]) if isinstance(projectors, Projector) else projectors


def checksum(values: Array) -> int:
    """Return a hash of numbers, for the `key` of `Projectors`."""
    return zlib.crc32(np.asarray(values, dtype=float).tobytes())


def locate(labels: pd.Index, key: object) -> tuple[Array, pd.Index | None]:
    """Return the positions that ``[key]`` selects, and their labels; None if it names just one."""
    try:
        positions = pd.Series(np.arange(len(labels)), index=labels).loc[key]
    except (KeyError, TypeError, pd.errors.IndexingError):
        raise KeyError(
            f"There is no population {key!r}. By {msg.listing(labels.names)} there are: "
            f"{msg.listing(labels, most=12)}."
        ) from None
    if np.ndim(positions) == 0:
        return np.atleast_1d(positions), None
    if len(positions) == 0:
        raise KeyError("That selects no population.")
    return positions.to_numpy(), positions.index


def select(labels: pd.Index, at: Mapping[str, object]) -> tuple[Array, pd.Index | None]:
    """Return what `locate` does, for an ``at=`` that gives some levels of the labels a value."""
    is_selected = np.ones(len(labels), dtype=bool)
    for name, value in at.items():
        msg.require_choice("A key of at", name, labels.names)
        level = labels.get_level_values(name)
        if not pd.api.types.is_scalar(value):
            raise ValueError(f"at[{name!r}] must be one value. For several, use future[labels].")
        msg.require_choice(f"at[{name!r}]", value, level[is_selected].unique().tolist())
        is_selected &= level == value
    remaining = None if len(at) == labels.nlevels else labels[is_selected].droplevel(list(at))
    return np.flatnonzero(is_selected), remaining


def for_each_population(labels: pd.Index | None, function: Callable[[int], Result]) -> list[Result]:
    """Apply `function` to each position. Its errors and warnings say whose they are."""
    if labels is None:
        return [function(0)]
    results = []
    records_by_position: dict[int, list[msg.WarningRecord]] = {}
    for position in range(len(labels)):
        with msg.collect_warnings() as records:
            try:
                results.append(function(position))
            except ValueError as error:
                error.args = (f"For {describe(labels, [position])}: {error}",)
                raise
        records_by_position[position] = records
    _issue_once(records_by_position, labels)
    return results


def stack(labels: pd.Index | None, parts: Sequence[Any], axis: Literal[0, 1] = 0) -> Any:
    """Join a pandas object of each population, with the population as the outer level of `axis`."""
    if labels is None:
        return parts[0]
    names = [*labels.names, *parts[0].axes[axis].names]
    return pd.concat(parts, axis=axis, keys=list(labels), names=names)


def describe(labels: pd.Index, positions: Sequence[int] | Array) -> str:
    """Name some of the populations, for a message: "sex female, male"."""
    names = labels.names[0] if labels.nlevels == 1 else tuple(labels.names)
    listed = msg.listing(labels[np.asarray(positions)])
    return listed if names is None else f"{msg.label(names)} {listed}"


def _make_from(
    function: Callable[[Projector], Projector], make: Callable[[int], Projector], position: int
) -> Projector:
    return function(make(position))


def _make_at(make: Callable[[int], Projector], positions: Array, position: int) -> Projector:
    return make(int(positions[position]))


def _issue_once(
    records_by_position: Mapping[int, list[msg.WarningRecord]], labels: pd.Index
) -> None:
    """Issue each kind of warning once, and name its populations unless it is the same for all."""
    by_kind: dict[str, dict[int, list[msg.WarningRecord]]] = {}
    for position, records in records_by_position.items():
        for record in dict.fromkeys(records):
            by_position = by_kind.setdefault(record.kind or record.text, {})
            by_position.setdefault(position, []).append(record)

    for by_position in by_kind.values():
        first, *others = by_position
        records = by_position[first]
        is_alike = all(by_position[position] == records for position in others)
        if is_alike and len(by_position) == len(records_by_position):
            msg.issue_warnings(records)
            continue
        subject = f"For {describe(labels, [first])}"
        if others:
            subject += f" (and likewise {msg.listing(labels[np.array(others)])})"
        msg.issue_warnings(record._replace(text=f"{subject}: {record.text}") for record in records)
