"""Random shocks that are correlated between populations.

Every population of a simulation is drawn from the same seeds, and so sees the same independent
streams of normal numbers. Each takes its own weighted sum of those streams. The weights make its
shocks standard normal, as they are when it is simulated alone, and set their correlation with the
other populations' shocks.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mortglm._typing import Array

_MAX_KEPT_NUMBERS = 25_000_000  # of one batch; any further draws are repeated for each population
_MIN_COMMON_TIMES = 10

# What has been drawn for the current batch of paths, or None outside `sharing_draws`.
_kept: ContextVar[dict[Hashable, Array] | None] = ContextVar("kept", default=None)


@contextmanager
def sharing_draws() -> Iterator[None]:
    """Keep the results of `draw_once`, while the populations of one batch are drawn in turn."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def draw_once(what: Hashable, seed: np.random.SeedSequence, draw: Callable[[], Array]) -> Array:
    """Return ``draw()``, which must depend only on `what` and `seed`. Do not change the result."""
    kept = _kept.get()
    if kept is None:
        return draw()
    key = (what, seed.generate_state(4).tobytes())
    if key in kept:
        return kept[key]
    values = draw()
    if sum(array.size for array in kept.values()) < _MAX_KEPT_NUMBERS:
        kept[key] = values
    return values


def substream(seed: np.random.SeedSequence, *numbers: int) -> np.random.SeedSequence:
    """Return an independent seed for these numbers. Unlike ``spawn``, this leaves `seed` alone."""
    return np.random.SeedSequence([*seed.generate_state(4), *numbers])


@dataclass(frozen=True, eq=False)
class ShockWeights:
    """How one population's shocks follow from the streams.

    Attributes
    ----------
    common : array
        The common streams by the population's series. With `own`, each column has a norm of 1.
    own, number : float, int
        The weight of a stream that no other population has, and the number that names it.
    """

    common: Array
    own: float = 0.0
    number: int = 0

    def draw(
        self, seed: np.random.SeedSequence, n_past: int, n_future: int, shape: tuple[int, ...]
    ) -> Array:
        """Return standard normal shocks, as times by `shape` by series.

        The times are counted both ways from the end of the fit, so that populations with
        different pasts still meet the shocks of each future year together.
        """
        future = self._combine(substream(seed, 1), (n_future, *shape))
        if n_past == 0:
            return future
        past = self._combine(substream(seed, 2), (n_past, *shape))
        return np.concatenate([past[::-1], future])

    def _combine(self, seed: np.random.SeedSequence, shape: tuple[int, ...]) -> Array:
        terms = self._terms(seed, shape)
        shocks = next(terms)
        for term in terms:
            shocks += term
        return shocks

    def _terms(self, seed: np.random.SeedSequence, shape: tuple[int, ...]) -> Iterator[Array]:
        for number in np.flatnonzero(self.common.any(axis=1)).tolist():
            stream_seed = substream(seed, 2, number + 1)
            stream = draw_once(shape, stream_seed, partial(_normal, stream_seed, shape))
            yield stream[..., None] * self.common[number]
        if self.own != 0:
            yield _normal(substream(seed, 1, self.number + 1), (*shape, 1)).astype(float) * self.own


def weights_of_correlation(correlation: float | Array, n_populations: int) -> list[ShockWeights]:
    """Return the weights that give one series in each population this correlation, or matrix."""
    if np.ndim(correlation) == 0 and correlation >= 0 and n_populations > 2:
        common = np.sqrt(np.full((1, 1), correlation))
        own = float(np.sqrt(1 - correlation))
        return [ShockWeights(common, own, number) for number in range(n_populations)]

    matrix = np.where(np.eye(n_populations), 1.0, correlation)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    root = triangular_root(np.sqrt(np.maximum(eigenvalues, 0))[:, None] * eigenvectors.T)
    return [ShockWeights(root[:, [number]]) for number in range(n_populations)]


def weights_of_innovations(
    times: Sequence[Array], innovations: Sequence[Array]
) -> list[ShockWeights]:
    """Return the weights under which future shocks are correlated as the past ones were.

    Each population has its `times`, and `innovations` as times by series, with orthonormal columns.
    Only the times that they all have count, unless those are very few.
    """
    grid = reduce(np.intersect1d, times)
    if len(grid) < max(_MIN_COMMON_TIMES, *(values.shape[1] for values in innovations)):
        grid = reduce(np.union1d, times)

    columns = []
    for own_times, values in zip(times, innovations, strict=True):
        on_grid = np.zeros((len(grid), values.shape[1]))
        on_grid[np.isin(grid, own_times)] = values[np.isin(own_times, grid)]
        columns.append(nearest_orthonormal(on_grid))

    # The triangular factor has the same correlations, and needs at most a stream for each series.
    root = triangular_root(np.hstack(columns))
    ends = np.cumsum([values.shape[1] for values in columns])
    return [ShockWeights(part) for part in np.hsplit(root, ends[:-1])]


def nearest_orthonormal(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns: the factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def triangular_root(matrix: Array) -> Array:
    """Return the Cholesky factor R of ``matrix.T @ matrix``, even if that is singular."""
    root = np.asarray(np.linalg.qr(matrix, mode="r"))
    return root * np.copysign(1.0, root.diagonal())[:, None]


def _normal(seed: np.random.SeedSequence, shape: tuple[int, ...]) -> Array:
    # Drawing is most of a simulation's work, and this is NumPy's quickest way.
    return np.random.Generator(np.random.SFC64(seed)).standard_normal(shape, dtype=np.float32)
