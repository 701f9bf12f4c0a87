"""The labelled projectors from which a future of several populations is built."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projector import Projector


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
    key : hashable, optional
        Equal for two sets only if one seed gives them the same future, as it does the populations
        of one fit. By default it is a checksum of the first population's rates.
    """

    labels: pd.Index | None
    make: Callable[[int], Projector]
    selection: Mapping[str, object] = field(default_factory=dict)
    key: Hashable = None

    @classmethod
    def of(cls, projectors: Sequence[Projector], labels: pd.Index | None = None) -> Self:
        """Label projectors that are already made."""
        return cls(labels, list(projectors).__getitem__)

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def map(self, function: Callable[[Projector], Projector]) -> Self:
        """Return the same populations, each with the projector that `function` makes of its own."""
        return replace(self, make=partial(_make_from, function, self.make))


def as_projectors(projectors: Projector | Projectors) -> Projectors:
    """Return a lone projector as a set of one."""
    return Projectors.of([projectors]) if isinstance(projectors, Projector) else projectors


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


def describe(labels: pd.Index, positions: Sequence[int] | Array) -> str:
    """Name some of the populations, for a message: "sex female, male"."""
    names = labels.names[0] if labels.nlevels == 1 else tuple(labels.names)
    listed = msg.listing(labels[np.asarray(positions)])
    return listed if names is None else f"{msg.label(names)} {listed}"


def _make_from(
    function: Callable[[Projector], Projector], make: Callable[[int], Projector], position: int
) -> Projector:
    return function(make(position))
