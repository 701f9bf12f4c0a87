"""Covariances of the estimate: from the information, scaled, or as a sandwich."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.banded import BandedFactor
from mortglm.engine.families import Family
from mortglm.engine.information import BlockInverse, quadratic_forms
from mortglm.engine.likelihood import Coordinates, Point
from mortglm.samples.sample import Sample

_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
_EXACT = 1e-8  # one less the leverage of a row that is fitted exactly


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The arguments of ``fit`` that concern inference, checked."""

    scale: str | float | None = None
    cov_type: str = "nonrobust"
    groups: Array | None = None  # each fitted row's cluster, numbered from 0
    use_correction: bool = True
    use_t: bool | None = None

    @classmethod
    def read(
        cls, sample: Sample, scale: Any, cov_type: str | None, cov_kwds: Any, use_t: bool | None
    ) -> Self:
        if isinstance(scale, str):
            scale = {"x2": "X2"}.get(scale.lower(), scale.lower())
            sample.require_cells("An estimated scale", 'Use cov_type="HC0" or "cluster".')
            msg.require_choice("scale", scale, ("X2", "dev"))
        elif scale is not None:
            if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
                raise ValueError(f'scale must be "X2", "dev" or a positive number, not {scale!r}.')
            scale = float(scale)
        cov_type = cov_type or "nonrobust"
        cov_type = {name.lower(): name for name in _TYPES}.get(cov_type.lower(), cov_type)
        msg.require_choice("cov_type", cov_type, _TYPES)
        if cov_type == "nonrobust" and sample.is_by_amount:  # they are no numbers of lives
            cov_type = "HC0"

        keywords = dict(cov_kwds or {})
        groups, use_correction = None, True
        if cov_type == "cluster":
            groups = _clusters(sample, keywords.pop("groups", None))
            use_correction = bool(keywords.pop("use_correction", True))
        if keywords:
            raise ValueError(f"cov_type={cov_type!r} does not take {msg.listing(keywords)}.")
        return cls(scale, cov_type, groups, use_correction, use_t)

    @property
    def is_robust(self) -> bool:
        return self.cov_type != "nonrobust"

    def scale_for(self, family: Family) -> str | float:
        """Return the dispersion, or the name of the statistic that estimates it."""
        return self.scale or ("X2" if family.profiles_scale else 1.0)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of an estimate. Whole matrices are formed only when they are read.

    Attributes
    ----------
    inverse : array or BlockInverse
        The model's covariance in working coordinates, before `scale`.
    fixed : array of bool
        The reported parameters that have no variance.
    sandwich : array or None
        What replaces the model's covariance, in working coordinates.
    """

    scale: float
    inverse: Any
    coordinates: Coordinates
    fixed: Array
    sandwich: Array | None = None

    @cached_property
    def normalized(self) -> Array:
        """That of the reported parameters, by the model and before `scale`."""
        return self._to_reported(self._whole())

    @cached_property
    def robust(self) -> Array | None:
        return None if self.sandwich is None else self._to_reported(self.sandwich)

    @property
    def reported(self) -> Array:
        return self.normalized * self.scale if self.robust is None else self.robust

    @cached_property
    def working(self) -> Array:
        """The one in use, in working coordinates."""
        return self.scale * self._whole() if self.sandwich is None else self.sandwich

    @property
    def variances(self) -> Array:
        if self.sandwich is not None or self.coordinates.size:
            return np.diag(self.reported)
        return np.where(self.fixed, 0.0, self.scale * self._diagonal)

    @property
    def is_singular(self) -> bool:
        return bool(np.isnan(self._diagonal[~self.fixed]).any())

    def times(self, rows: Array) -> Array:
        """Return rows times the working covariance."""
        return rows @ self.working

    def along(self, rows: Any) -> Array:
        """Return the variances of rows, dense or sparse, times the leading working parameters."""
        size = rows.shape[1]
        return np.maximum((rows * (rows @ self.working[:size, :size])).sum(axis=1), 0)

    @cached_property
    def _diagonal(self) -> Array:
        return self.inverse.diagonal()

    def _whole(self) -> Array:
        return self.inverse.dense() if isinstance(self.inverse, BlockInverse) else self.inverse

    def _to_reported(self, covariance: Array) -> Array:
        if self.coordinates.size:
            covariance = self.coordinates.to_reported(self.coordinates.to_reported(covariance).T)
        reported = covariance + covariance.T
        reported /= 2
        reported[self.fixed], reported[:, self.fixed] = 0.0, 0.0
        return reported


class BandedCovariance(Covariance):
    """One too large to hold, whose `inverse` is the factored information."""

    inverse: BandedFactor

    @property
    def variances(self) -> Array:
        size = self.coordinates.size
        blocks = (
            self.coordinates.gradient_to_working(np.eye(size)),
            sparse.eye(len(self.fixed) - size),
        )
        return np.where(self.fixed, 0.0, self.along(sparse.block_diag(blocks, "csr")))

    @property
    def is_singular(self) -> bool:
        return not self.inverse.definite

    def times(self, rows: Array) -> Array:
        return self.scale * self.inverse.solve(rows.T).T

    def along(self, rows: Any) -> Array:
        return self.scale * np.maximum(self.inverse.variances(rows), 0)

    def _whole(self) -> Array:
        return self.inverse.inverse(self.inverse.size)


def inverse_information(
    point: Point, constraints: Array, *, expected: bool, compact: bool = False
) -> Any:
    """Invert the information inside the constraints; all NaN if that is no maximum.

    With `compact`, the result may be a `BlockInverse` and not an array.
    """
    size = point.params.shape[-1]
    with np.errstate(all="ignore"):
        factor: Any = point.information(expected=expected).factor(constraints)
        if not factor.definite.any():
            return np.full((*point.params.shape, size), np.nan)
        if compact and getattr(factor, "compact", None):
            return factor.compact()
        inverse = factor.inverse(size)
    inverse[~factor.definite] = np.nan
    return inverse


def sandwich(
    point: Point, influence: Array, constraints: Array, options: CovarianceOptions, df_resid: float
) -> Array:
    """Return the robust covariance, given how far each row moves the working parameters."""
    if point.derivatives.coupling is not None:
        raise ValueError('A robust covariance needs independent rows, not estimator="gls".')
    scores, count, correction = influence, len(influence), 1.0
    if options.groups is not None:
        scores = pd.DataFrame(scores).groupby(options.groups).sum().to_numpy()
        if options.use_correction:
            correction = len(scores) / (len(scores) - 1) * (count - 1) / df_resid
    elif options.cov_type == "HC1":
        correction = count / df_resid
    elif options.cov_type != "HC0":
        free = 1 - leverage(point, constraints)
        if (free < _EXACT).any():
            raise ValueError(
                f"{options.cov_type} is undefined: the model fits {np.sum(free < _EXACT)} of the "
                'rows exactly, whatever their deaths. Leave those rows out, or use scale="X2".'
            )
        scores = scores / (free if options.cov_type == "HC3" else np.sqrt(free))[:, None]
    return correction * scores.T @ scores


def leverage(point: Point, constraints: Array) -> Array:
    """Return the diagonal of the hat matrix."""
    jacobian = point.rates.jacobian()
    size = jacobian.shape[1]
    inverse = inverse_information(point, constraints, expected=True)[:size, :size]
    return point.derivatives.expected * quadratic_forms(jacobian, inverse)


def exact_rows_warnings(
    point: Point, constraints: Array, labels: pd.Index
) -> list[msg.WarningRecord]:
    """Tell of rows whose residual is zero whatever their deaths, which hides their scatter."""
    exact = 1 - leverage(point, constraints) < _EXACT
    if not exact.any():
        return []
    text = (
        f"The model fits {msg.rows(labels[exact])} exactly, whatever the deaths, so the robust "
        "standard errors of what rests on them are far too small."
    )
    return [
        msg.WarningRecord(
            text, kind="exact rows", remedy='Leave those rows out, or use scale="X2".'
        )
    ]


def lone_cluster_warnings(
    jacobian: Array, groups: Array, names: list[str]
) -> list[msg.WarningRecord]:
    """Tell of parameters that move the rates of one cluster alone."""
    slopes = np.abs(jacobian)
    reach = pd.DataFrame(slopes > 1e-9 * slopes.max(axis=0)).groupby(groups).any().sum()
    if not (confined := [names[index] for index in np.flatnonzero(reach == 1)]):
        return []
    text = (
        f"Each of {msg.listing(confined, 4)} rests on one cluster alone, so its cluster-robust "
        "standard error is far too small."
    )
    remedy = 'Cluster on something that cuts across these parameters, or use scale="X2".'
    return [msg.WarningRecord(text, kind="lone cluster", remedy=remedy)]


def _clusters(sample: Sample, groups: Any) -> Array:
    if groups is None:
        raise ValueError('cov_type="cluster" needs cov_kwds={"groups": ...}.')
    labels = sample.match(groups, "groups")
    if labels.ndim != 1:
        raise ValueError("groups must give one label for each row.")
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(f"groups is missing in {msg.rows(sample.frame.index[codes < 0])}.")
    if len(distinct) < 2:
        raise ValueError("A cluster-robust covariance needs at least two groups.")
    return codes
