"""Drawing a fit's parameters for one population, in step with the fit's other populations."""

import zlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import structured_to_unstructured

from mortglm._typing import Array
from mortglm.forecast.common_shocks import draw_once, substream, triangular_root
from mortglm.forecast.rate_model import RateModel

_MIN_EIGENVALUE = 1e-13  # relative to the largest; a smaller one is rounding error

# Draws paths by parameters, from the number of a batch's first path, its size and its seed.
ParameterSampler = Callable[[int, int, np.random.SeedSequence], Array]


class _Conditional(NamedTuple):
    """The distribution of a population's own parameters, given those that the first has too."""

    in_first: Array  # each named parameter's position among the first's; -1 for its own
    slopes: Array  # shared by own
    root: Array  # triangular, own by own


class ParameterDraws:
    """The normal distribution of a `RateModel`'s parameters.

    A later population takes the `first` one's draws of the parameters that both have. Any others,
    such as its random effects, are drawn given those, from a stream for each name.

    Attributes
    ----------
    are_first : bool
        Whether these are just the first population's parameters, derived ones included.
    cov : array
        Their covariance, which in that case is the first population's copy.
    """

    def __init__(self, model: RateModel, first: "ParameterDraws | None") -> None:
        self.names = list(model.names)
        self.estimates = model.params
        self.cov = model.cov
        self.are_first = False
        if first is not None and first.names == self.names:
            self.are_first = np.array_equal(first.estimates, self.estimates)
            self.cov = first.cov if self.are_first else model.cov
        self._first = first
        self._derived = model.derived
        self._adjust = model.adjust_draws

    @cached_property
    def root(self) -> Array:
        """A matrix R with R R' equal to the covariance."""
        if self._first is not None and self.are_first:
            return self._first.root
        return _covariance_root(self.cov)

    def sampler(self, parameters: bool | Array) -> ParameterSampler | None:
        """Return a sampler of normal draws if `parameters` is True, and None if it is False.

        An array's rows are taken in turn. It has a column, or a field, for each named parameter.
        """
        if isinstance(parameters, np.ndarray):
            if parameters.dtype.names is not None:
                parameters = structured_to_unstructured(parameters[self.names])
            return partial(_take_in_turn, self._with_derived(parameters))
        if not parameters:
            return None
        if self._first is None:
            return partial(self._draw_normal, self.root)
        draw_first = partial(self._first._draw_normal, self._first.root)  # noqa: SLF001
        if self.are_first:
            return draw_first
        return partial(self._draw_given, draw_first, self._first, self._conditional(self._first))

    def _draw_normal(
        self, root: Array, start: int, size: int, seed: np.random.SeedSequence
    ) -> Array:
        def draw() -> Array:
            normal = np.random.default_rng(seed).standard_normal((size, len(root)))
            params = self.estimates + normal @ root.T
            return params if self._adjust is None else self._adjust(params)

        return draw_once(id(root), seed, draw)

    def _draw_given(
        self,
        draw_first: ParameterSampler,
        first: "ParameterDraws",
        conditional: _Conditional,
        start: int,
        size: int,
        seed: np.random.SeedSequence,
    ) -> Array:
        is_own = conditional.in_first < 0
        errors = np.empty((size, len(self.names)))
        shared = conditional.in_first[~is_own]
        errors[:, ~is_own] = draw_first(start, size, seed)[:, shared] - first.estimates[shared]

        normal = np.empty((is_own.sum(), size))
        for row, position in zip(normal, np.flatnonzero(is_own), strict=True):
            name_seed = substream(seed, zlib.crc32(self.names[position].encode()), 1)
            row[:] = np.random.default_rng(name_seed).standard_normal(size)
        errors[:, is_own] = errors[:, ~is_own] @ conditional.slopes + normal.T @ conditional.root
        return self._with_derived(self.estimates[: len(self.names)] + errors)

    def _conditional(self, first: "ParameterDraws") -> _Conditional:
        in_first = pd.Index(first.names).get_indexer(self.names)
        shared = np.flatnonzero(in_first >= 0)
        own = np.flatnonzero(in_first < 0)
        if len(own) == 0:
            return _Conditional(in_first, np.empty((len(shared), 0)), np.empty((0, 0)))

        # Regress the own parameters' loadings on the shared ones', which are scaled for accuracy.
        norms = np.linalg.norm(self.root[shared], axis=1, keepdims=True)
        scale = np.where(norms > 0, norms, 1.0)
        design = (self.root[shared] / scale).T
        slopes, *_ = np.linalg.lstsq(design, self.root[own].T, rcond=np.sqrt(_MIN_EIGENVALUE))
        # Under a triangular root a parameter depends on the earlier ones alone. So the regions of
        # one country get the same draw of its effect, if the formula has the country first.
        root = triangular_root(self.root[own].T - design @ slopes)
        return _Conditional(in_first, slopes / scale, root)

    def _with_derived(self, params: Array) -> Array:
        """Return rows of the named parameters, followed by those that are derived from them."""
        return params if self._derived is None else np.hstack([params, params @ self._derived.T])


def _take_in_turn(draws: Array, start: int, size: int, seed: np.random.SeedSequence) -> Array:
    return draws[np.arange(start, start + size) % len(draws)]


def _covariance_root(covariance: Array) -> Array:
    """Return a matrix R with R R' equal to a covariance that may be singular."""
    if not np.isfinite(covariance).all():
        raise ValueError(
            "Some parameters have no standard error, so they cannot be drawn from a normal "
            "distribution. Mend what the fit warned of, or give parameter_uncertainty=False. If "
            "the fit has converged, bootstrap=res.bootstrap(n) serves too."
        )
    # As correlations, so that the smallest variances are not lost beside the largest.
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    is_positive = eigenvalues > _MIN_EIGENVALUE * eigenvalues[-1]
    roots = np.sqrt(np.where(is_positive, eigenvalues, 0.0))
    # Unlike the eigenvectors, the symmetric root is unique, so a seed means the same everywhere.
    return scale[:, None] * (eigenvectors * roots) @ eigenvectors.T
