"""The covariance of an estimate: the scaled inverse information, or a sandwich.

The sandwiches HC0 to HC3 are those of White (1980) and of MacKinnon and White (1985).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.factors import Factor, Indefinite, Rows
from mortglm.engine.families import Family, Poisson
from mortglm.engine.likelihood import Coordinates, Point
from mortglm.exposure.amounts import DEATHS_SQUARED
from mortglm.fitting.clusters import TwoWayCovariance, one_way_covariance, read_clusters
from mortglm.samples.sample import Sample

_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
EXACT_FIT = 1e-8  # a row whose leverage is this near to 1 is fitted exactly


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """The arguments of ``fit`` that concern inference, after they have been checked."""

    scale: str | float | None = None
    cov_type: str = "nonrobust"
    groups: Array | None = None  # each fitted row's cluster, numbered from 0; or two columns
    use_correction: bool = True  # whether a clustered sandwich has the small-sample correction
    use_t: bool | None = None
    counts: Array | None = None  # the identical lives in each row, if a sandwich needs them
    squares: Array | None = None  # for sums of amounts, those of the squared amounts of the deaths

    @classmethod
    def read(
        cls,
        sample: Sample,
        scale: str | float | None,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
    ) -> Self:
        """Check the user's arguments, which have the names that statsmodels gives them."""
        scale = _read_scale(scale, sample)
        cov_type = _read_cov_type(cov_type, sample, scale)

        keywords = dict(cov_kwds or {})
        groups = None
        use_correction = True
        if cov_type == "cluster":
            groups = read_clusters(keywords.pop("groups", None), sample)
            use_correction = bool(keywords.pop("use_correction", True))
        if keywords:
            raise ValueError(f"cov_type={cov_type!r} does not take {msg.listing(keywords)}.")
        return cls(scale, cov_type, groups, use_correction, use_t).on_rows_of(sample)

    def on_rows_of(self, sample: Sample) -> Self:
        """Return the options with what a sandwich needs to know of the lives in each row."""
        counts = sample.counts if self.is_robust else None
        has_squares = sample.has_sums_of_amounts and self.cov_type == "HC0"
        squares = sample.numbers(DEATHS_SQUARED) if has_squares else None
        return replace(self, counts=counts, squares=squares)

    @property
    def is_robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def is_two_way(self) -> bool:
        """Whether the rows are clustered in two ways."""
        return self.groups is not None and self.groups.ndim == 2

    def scale_for(self, family: Family) -> str | float:
        """Return the scale, or the name of the statistic that estimates it."""
        if self.scale is not None:
            return self.scale
        return "X2" if family.profiles_scale else 1.0

    def fixes_variance(self, family: Family) -> bool:
        """Whether standard errors take the family's variance as it is, with no dispersion."""
        if self.scale is not None or self.is_robust:
            return False
        return not family.profiles_scale and not family.extra_names


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of an estimate. Dense matrices are formed only when they are read.

    Attributes
    ----------
    scale : float
        The factor of the model-based covariance.
    factor : Factor
        Its inverse is the model-based covariance in working coordinates, before `scale`.
    coordinates : Coordinates
    fixed : array of bool
        The reported parameters that have no variance.
    sandwich : Factor or None
        The robust covariance in working coordinates. If there is one, it is the one in use.
    """

    scale: float
    factor: Factor
    coordinates: Coordinates
    fixed: Array
    sandwich: Factor | None = None

    @cached_property
    def normalized(self) -> Array:
        """The model-based covariance of the reported parameters, before `scale`."""
        return self._to_reported(self.factor.inverse)

    @cached_property
    def robust(self) -> Array | None:
        """The robust covariance of the reported parameters, if one was asked for."""
        return None if self.sandwich is None else self._to_reported(self.sandwich.inverse)

    @property
    def reported(self) -> Array:
        """The covariance in use, of the reported parameters."""
        return self.normalized * self.scale if self.robust is None else self.robust

    @cached_property
    def working(self) -> Array:
        """The covariance in use, of the working parameters."""
        multiplier, factor = self._in_use
        return multiplier * factor.inverse

    @property
    def variances(self) -> Array:
        """The diagonal of `reported`."""
        multiplier, factor = self._in_use
        variances = multiplier * factor.diagonal()
        n_transformed = self.coordinates.size
        if n_transformed > 0:  # these reported parameters are combinations of the working ones
            combinations = self.coordinates.gradient_to_working(np.eye(n_transformed))
            variances[:n_transformed] = self.variances_of(combinations)
        return np.where(self.fixed, 0.0, variances)

    @property
    def is_singular(self) -> bool:
        """Whether the information could not be inverted."""
        return not self.factor.definite and not self.fixed.all()

    def left_multiply(self, rows: Rows) -> Array:
        """Return ``rows @ V``, where V is the `working` covariance. `rows` may be sparse.

        If `rows` has fewer columns than V, they are for the first parameters.
        """
        multiplier, factor = self._in_use
        return multiplier * factor.left_multiply(rows)

    def variances_of(self, rows: Rows) -> Array:
        """Return the variances of linear combinations: the diagonal of ``rows @ V @ rows.T``.

        V and `rows` are as in `left_multiply`.
        """
        multiplier, factor = self._in_use
        return multiplier * np.maximum(factor.variances(rows), 0)

    @property
    def _in_use(self) -> tuple[float, Factor]:
        """The covariance in use, as a multiple of a factor's inverse."""
        return (self.scale, self.factor) if self.sandwich is None else (1.0, self.sandwich)

    def _to_reported(self, covariance: Array) -> Array:
        """Convert a working covariance. The result is exactly symmetric, and 0 where `fixed`."""
        if self.coordinates.size > 0:
            covariance = self.coordinates.to_reported(self.coordinates.to_reported(covariance).T)
        reported = covariance + covariance.T
        reported /= 2
        reported[self.fixed] = 0.0
        reported[:, self.fixed] = 0.0
        return reported


def information_factor(point: Point, constraints: Array, *, expected: bool) -> Factor:
    """Factor the observed or `expected` information, subject to ``constraints @ change = 0``.

    If it is not positive definite there, all that the factor gives is NaN.
    """
    with np.errstate(all="ignore"):
        factor = point.information(expected=expected).factor(constraints)
    return factor if factor.definite.any() else Indefinite(factor.size)


def inverse_information(point: Point, constraints: Array, *, expected: bool) -> Array:
    """Return the inverse of `information_factor` as an array, for one problem or a stack."""
    factor = information_factor(point, constraints, expected=expected)
    if not factor.definite.any():
        return np.full((*point.params.shape, factor.size), np.nan)
    with np.errstate(all="ignore"):
        inverse = factor.inverse
    inverse[~factor.definite] = np.nan  # those problems of a stack that have no maximum
    return inverse


def sandwich_scores(point: Point, family: Family, options: CovarianceOptions) -> Array:
    """Return the scores of the rows, or whatever better estimates the sum of their outer products.

    A cell's sum of amounts has the variance of its deaths, which one residual hardly shows.
    """
    if options.squares is None or not isinstance(family, Poisson):
        return point.gradient_by_row()
    return (family.weights * np.sqrt(options.squares))[:, None] * point.rates.jacobian()


def sandwich(
    point: Point, influence: Array, constraints: Array, options: CovarianceOptions, df_resid: float
) -> Array:
    """Return the robust covariance of the working parameters, a multiple of ``U'U``.

    U is the `influence`, rows by parameters: each row's score times the inverse information. It is
    summed within clusters, or for HC2 and HC3 adjusted for leverage. A row of n identical lives
    counts as n rows. `df_resid` is the number of rows less that of the parameters.
    """
    if point.derivatives.coupling is not None:
        raise ValueError('A robust covariance needs independent rows, not estimator="gls".')
    n_obs: float = len(influence)
    if options.counts is not None:
        df_resid += options.counts.sum() - n_obs
        n_obs = options.counts.sum()

    if options.groups is not None:
        corrected = options.use_correction
        correction = (n_obs - 1) / df_resid if corrected else 1.0
        if not np.isfinite(influence).all():  # the information is singular
            return np.full((influence.shape[1], influence.shape[1]), np.nan)
        if options.is_two_way:
            two_way = TwoWayCovariance.of(influence, options.groups, corrected=corrected)
            return correction * two_way.matrix()
        return correction * one_way_covariance(influence, options.groups, corrected=corrected)

    if options.counts is not None:  # each of n lives has 1 / n of its row's influence
        influence = influence / np.sqrt(options.counts)[:, None]
    correction = 1.0
    if options.cov_type == "HC1":
        correction = n_obs / df_resid
    elif options.cov_type in ("HC2", "HC3"):
        residual_share = _residual_shares(point, constraints, options)
        n_exact = np.sum(residual_share < EXACT_FIT)
        if n_exact > 0:
            raise ValueError(
                f"{options.cov_type} is undefined: the model fits {n_exact} of the "
                'rows exactly, whatever their deaths. Leave those rows out, or use scale="X2".'
            )
        divisor = residual_share if options.cov_type == "HC3" else np.sqrt(residual_share)
        influence = influence / divisor[:, None]
    return correction * influence.T @ influence


def leverage(point: Point, constraints: Array) -> Array:
    """Return the diagonal of the hat matrix."""
    factor = information_factor(point, constraints, expected=True)
    return point.derivatives.expected * factor.variances(point.rates.compact_jacobian())


def exact_rows_warnings(
    point: Point, constraints: Array, options: CovarianceOptions, labels: pd.Index
) -> list[msg.WarningRecord]:
    """Warn of rows with a leverage of 1. Their residuals are 0, so a sandwich misses them."""
    is_exact = _residual_shares(point, constraints, options) < EXACT_FIT
    if not is_exact.any():
        return []
    text = (
        f"The model fits {msg.rows(labels[is_exact])} exactly, whatever the deaths, so the robust "
        "standard errors of what rests on them are far too small."
    )
    remedy = 'Leave those rows out, or use scale="X2".'
    return [msg.WarningRecord(text, kind="exact rows", remedy=remedy)]


def _residual_shares(point: Point, constraints: Array, options: CovarianceOptions) -> Array:
    """Return 1 less the leverage of each row, or of one of its identical lives."""
    counts = 1 if options.counts is None else options.counts
    return 1 - leverage(point, constraints) / counts


def _read_scale(scale: str | float | None, sample: Sample) -> str | float | None:
    if scale is None:
        return None
    if isinstance(scale, str):
        name = "X2" if scale.lower() == "x2" else scale.lower()
        sample.require_cells("An estimated scale", 'Use cov_type="HC0" or "cluster".')
        msg.require_choice("scale", name, ("X2", "dev"))
        return name
    if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
        raise ValueError(f'scale must be "X2", "dev" or a positive number, not {scale!r}.')
    return float(scale)


def _read_cov_type(cov_type: str | None, sample: Sample, scale: str | float | None) -> str:
    cov_type = cov_type or "nonrobust"
    by_lower_case = {name.lower(): name for name in _COV_TYPES}
    cov_type = by_lower_case.get(cov_type.lower(), cov_type)
    msg.require_choice("cov_type", cov_type, _COV_TYPES)
    # The information would take sums of money for numbers of lives.
    has_scale = sample.has_sums_of_amounts and scale is not None
    if cov_type == "nonrobust" and sample.is_by_amount and not has_scale:
        return "HC0"
    return cov_type
