"""From the labels of estimates to the matrices of contrasts and means, and to aligned pairs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.estimates.functions import selection

# The argument ``level``: the name of a level of the index, or several.
Levels: TypeAlias = str | Sequence[Hashable] | None
Weights: TypeAlias = pd.Series | Mapping[Hashable, float] | Sequence[float] | Array | None

_MAX_CONTRASTS = 2_000_000


class Strata(NamedTuple):
    """The rows of an index, split by all its levels but those that are compared within each.

    Attributes
    ----------
    compared : Index
        For each row, its labels in the levels that are compared.
    labels : Index or None
        Those of each stratum; None if there is no other level.
    codes : array of int
        Each row's stratum, numbered in order of appearance.
    """

    compared: pd.Index
    labels: pd.Index | None
    codes: Array

    @classmethod
    def of(cls, index: pd.Index | None, level: Levels) -> "Strata":
        """Split `index`, to compare this level or these; by default, all."""
        if index is None:
            raise ValueError(
                "There is only one estimate. Ask for several, with a list in age= or in at=."
            )
        names = read_levels(index, level)
        others = [name for name in index.names if name not in names]
        if not others:
            return cls(index, None, np.zeros(len(index), dtype=int))
        codes, labels = _keep_levels(index, others).factorize(use_na_sentinel=False)
        return cls(_keep_levels(index, names), labels.set_names(others), codes)

    @classmethod
    def by(cls, index: pd.Index | None, level: Levels) -> "Strata":
        """Split `index` by this level or these, to compare all the others."""
        cls.of(index, level)  # checks the names
        names = read_levels(cast(pd.Index, index), level)
        others = [name for name in cast(pd.Index, index).names if name not in names]
        if not others:
            raise ValueError(f"Within each {msg.listing(names)} there is nothing to compare.")
        return cls.of(index, others)

    def members(self) -> list[Array]:
        """Return the positions of the rows of each stratum."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])

    def means(self, weights: Array) -> sparse.csr_array:
        """Return the matrix that gives each stratum's weighted mean."""
        totals = np.bincount(self.codes, weights)
        if not (totals > 0).all():
            raise ValueError("Some mean has no positive weight.")
        rows = np.flatnonzero(weights)
        shares = weights[rows] / totals[self.codes[rows]]
        shape = (len(totals), len(self.codes))
        return sparse.csr_array((shares, (self.codes[rows], rows)), shape=shape)

    def warn_if_unbalanced(self, weights: Array) -> None:
        """Warn if the strata's means are over different labels, unless no two share any."""
        if self.labels is None:
            return
        is_used = weights > 0
        codes, labels = self.compared[is_used].factorize(use_na_sentinel=False)
        is_short = np.bincount(self.codes[is_used], minlength=len(self.labels)) < len(labels)
        if is_short.any() and len(labels) < len(codes):
            msg.warn(
                f"Some {msg.listing(self.compared.names)} has no estimate in "
                f"{msg.listing(self.labels[is_short], 3)}, so the means are over different "
                "populations, and cannot be compared.",
                kind="unbalanced mean",
                remedy="Select the rows that all have, or estimate from one fit to them all.",
            )

    def first_label(self) -> Hashable:
        """Return the first label of the fullest stratum, which a gap in another does not move."""
        return self.compared[np.argmax(self.codes == np.bincount(self.codes).argmax())]

    def least(self, keys: Array) -> Array:
        """Return for each row the position of the one in its stratum that has the least key."""
        order = np.lexsort([keys, self.codes])  # NaN comes last
        return order[np.flatnonzero(np.diff(self.codes[order], prepend=-1))][self.codes]

    def references(self, label: Hashable) -> Array:
        """Return for each row the position of the one in its stratum that has this label.

        A row that is alone in its stratum is its own reference.
        """
        is_reference = self.compared.isin([label])
        name = msg.listing(self.compared.names)
        if not is_reference.any():
            raise ValueError(
                f'against must be "mean", "pairs" or a level of {name}, not {label!r}. '
                f"{msg.suggestion(str(label), self.compared.unique())}"
            )
        references = np.full(self.codes.max() + 1, -1)
        is_reference = is_reference | (np.bincount(self.codes) == 1)[self.codes]
        references[self.codes[is_reference]] = np.flatnonzero(is_reference)
        if self.labels is not None and (references < 0).any():
            raise ValueError(
                f"There is no estimate for {name} {msg.label(label)} in "
                f"{msg.listing(self.labels[references < 0])}. Choose another with against=."
            )
        return references[self.codes]


class Contrasts(NamedTuple):
    """Each contrast is ``values[rows] - (means @ values)[references]``.

    The `means` keep the matrices small where all the levels are set against their mean.
    """

    rows: Array
    references: Array
    means: sparse.csr_array
    index: pd.Index
    reference: str  # what each level is set against


def read_levels(index: pd.Index, level: Levels) -> list[Hashable]:
    """Return the names of the chosen levels of an index; by default, of all."""
    if level is None:
        return list(index.names)
    names: list[Hashable] = list(level) if is_list_like(level) else [level]
    for name in names:
        if name not in index.names:
            raise ValueError(
                f"The estimates do not vary by {name!r}, but by {msg.listing(index.names)}. To let "
                "a covariate, the age or the year vary, give estimate() a list of its values."
            )
    return names


def require_comparisons(index: pd.Index, strata: Strata) -> None:
    """Refuse labels that are repeated, or strata of which none has two rows."""
    if not index.is_unique:
        raise ValueError(f"The labels {msg.listing(index[index.duplicated()])} are repeated.")
    if np.bincount(strata.codes).max() < 2:
        raise ValueError(
            f"A contrast needs two values of {msg.listing(strata.compared.names)} that agree in "
            "every other level. For levels that change together, name them all in a list."
        )


def select(index: pd.Index | None, at: Mapping[str, object]) -> tuple[Array, pd.Index | None]:
    """Return the positions and the labels of the rows that ``at=`` names.

    A list orders its level, and a lone value drops it.
    """
    names = [] if index is None else list(index.names)
    unknown = [name for name in at if name not in names]
    if index is None or unknown:
        levels = f"only by {msg.listing(names)}" if names else "there is only one"
        raise ValueError(f"The populations do not vary by {msg.listing(unknown)}: {levels}.")

    ranks = []  # of each row, in each level; -1 if it is not wanted
    for position, name in enumerate(names):
        column = index.get_level_values(position)
        wanted = column.unique()
        if name in at:
            wanted = pd.Index(at[name] if is_list_like(at[name]) else [at[name]]).unique()
        if not wanted.isin(column).all():
            raise ValueError(
                f"No population has the {name} {msg.listing(wanted[~wanted.isin(column)])}. "
                f"Choose among {msg.listing(column.unique())}."
            )
        ranks.append(wanted.get_indexer(column))
    order = np.lexsort(ranks[::-1])
    rows = order[np.min(ranks, axis=0)[order] >= 0]
    if not len(rows):
        raise ValueError(f"No population has all of {dict(at)}.")
    kept = [name for name in names if name not in at or is_list_like(at[name])]
    return rows, _keep_levels(index[rows], kept) if kept else None


def contrasts(index: pd.Index | None, level: Levels, against: Hashable, sign: str) -> Contrasts:
    """Return the contrasts of `Estimates.contrast`. `sign` joins the labels of a pair."""
    strata = Strata.of(index, level)
    index = cast(pd.Index, index)
    size = len(index)
    require_comparisons(index, strata)
    identity = selection(np.arange(size), size)

    if against == "mean":
        strata.warn_if_unbalanced(np.ones(size))
        means = strata.means(np.ones(size))
        return Contrasts(np.arange(size), strata.codes, means, index, "the mean")

    if against == "pairs":
        earlier, later = _pairs(strata)
        labels = _pair_labels(index, strata, later, earlier, sign)
        return Contrasts(later, earlier, identity, labels, "pairs")

    label = strata.first_label() if against is None else against
    reference = strata.references(label)
    rows = np.flatnonzero(reference != np.arange(size))
    return Contrasts(rows, reference[rows], identity, index[rows], msg.label(label))


def _pairs(strata: Strata) -> tuple[Array, Array]:
    """Return the positions of the earlier and of the later row of each pair in a stratum."""
    sizes = np.bincount(strata.codes)
    n_pairs = (sizes * (sizes - 1) // 2).sum()
    if n_pairs > _MAX_CONTRASTS:
        raise ValueError(
            f"That would be {n_pairs:,} pairs, and the limit is {_MAX_CONTRASTS:,}. Use "
            'against="mean", or rank().'
        )
    pairs = [rows[np.array(np.triu_indices(len(rows), k=1))] for rows in strata.members()]
    earlier, later = np.hstack(pairs)
    return earlier, later


def _pair_labels(
    index: pd.Index, strata: Strata, later: Array, earlier: Array, sign: str
) -> pd.Index:
    """Label each pair by its stratum, and by a text such as "b - a" in each compared level."""
    frame = index[later].to_frame(index=False)
    for position, name in enumerate(index.names):
        if name in strata.compared.names:
            texts = np.array([msg.label(value) for value in index.get_level_values(position)])
            frame.isetitem(position, texts.astype(object)[later] + sign + texts[earlier])
    labels = pd.MultiIndex.from_frame(frame, names=index.names)
    return labels if labels.nlevels > 1 else labels.get_level_values(0)


def read_weights(weights: Weights, index: pd.Index, strata: Strata) -> Array:
    """Return a weight for each row: by label, or in the order of the averaged levels."""
    if weights is None:
        return np.ones(len(index))
    if isinstance(weights, pd.Series | Mapping):
        series = pd.Series(weights)
        if series.index.names == [None] * strata.compared.nlevels:
            series = series.rename_axis(strata.compared.names)
        numbers = series.to_numpy(dtype=float)[positions_in(series.index, index, "The weights")]
    else:
        codes, labels = strata.compared.factorize()
        if np.asarray(weights).shape != (len(labels),):
            raise ValueError(f"weights needs one number for each of {msg.listing(labels)}.")
        numbers = np.asarray(weights, dtype=float)[codes]
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise ValueError("The weights must be finite, and not negative.")
    return numbers


def align(first: pd.Index | None, second: pd.Index | None) -> tuple[pd.Index | None, Array, Array]:
    """Pair two sets of labels, and return those of the pairs with their positions in each.

    The set with fewer levels is repeated over the other's. None stands for a lone value.
    """
    if first is None or (second is not None and second.nlevels > first.nlevels):
        size = 1 if second is None else len(second)
        return second, positions_in(first, second, "The estimates on the left"), np.arange(size)
    return first, np.arange(len(first)), positions_in(second, first, "The values on the right")


def positions_in(labels: pd.Index | None, index: pd.Index | None, subject: str) -> Array:
    """Return the position in `labels` of each row of `index`, which may have further levels."""
    if labels is None or index is None:
        return np.zeros(1 if index is None else len(index), dtype=int)
    if labels.equals(index) and labels.names == index.names:
        return np.arange(len(index))
    if labels.names == [None] * index.nlevels:
        labels = labels.set_names(index.names)
    if not set(labels.names) <= set(index.names):
        raise ValueError(
            f"{subject} are labelled by {msg.listing(labels.names)}, and the estimates by "
            f"{msg.listing(index.names)}. The levels of one must be among the other's."
        )
    if not labels.is_unique:
        raise ValueError(f"{subject} repeat {msg.listing(labels[labels.duplicated()])}.")
    wanted = _keep_levels(index, labels.names)
    positions = labels.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(f"{subject} lack {msg.listing(wanted[positions < 0].unique())}.")
    return positions


def _keep_levels(index: pd.Index, names: Sequence[Hashable]) -> pd.Index:
    if list(names) == list(index.names):
        return index
    levels = [index.get_level_values(index.names.index(name)) for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
