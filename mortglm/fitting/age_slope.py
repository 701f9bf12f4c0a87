"""Measuring whether the data determine a law's slope in age, for one fit or a stack of fits."""

from typing import NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.information import quadratic_forms
from mortglm.samples.sample import Sample

# A log rate with this standard error has a 95 % interval of a factor of 5 either way.
LARGE_STANDARD_ERROR = np.log(5) / 1.96
# With a factor of 10,000 either way, the interval holds any rate that humans have.
_UNDETERMINED = np.log(1e4) / 1.96
# Adult mortality rises by about 0.1 a year on the log scale, and nowhere by three times that.
_STEEPEST_SLOPE = 0.3


class AgeSlope(NamedTuple):
    """The least-squares slope of the linear predictor eta on age, with standard errors.

    For a stack of fits, each field has a first axis with one entry for each fit.
    """

    slope: Array
    standard_error: Array  # the standard error of the slope
    age_range: Array  # the range of the ages
    row_errors: Array  # the standard error of each row's eta

    @classmethod
    def of(cls, eta: Array, design: Array, covariance: Array, ages: Array, used: Array) -> Self:
        """Measure the slope over the rows in the mask `used`.

        `covariance` is that of the parameters, of which the first are the coefficients of `design`.
        """
        n_columns = design.shape[-1]
        covariance = covariance[..., :n_columns, :n_columns]
        used = used & np.isfinite(ages)
        ages = np.where(used, ages, 0.0)
        with np.errstate(all="ignore"):
            mean_age = ages.sum(-1, keepdims=True) / used.sum(-1, keepdims=True)
            centred = (ages - mean_age) * used  # 0 in the other rows
            contrast = centred / np.square(centred).sum(-1, keepdims=True)  # slope = contrast'eta
            slope_variance = quadratic_forms(contrast[..., None, :] @ design, covariance)[..., 0]
            row_variances = quadratic_forms(design, covariance)
            return cls(
                slope=(contrast * eta).sum(-1),
                standard_error=np.sqrt(np.abs(slope_variance)),
                age_range=np.ptp(centred, -1),
                row_errors=np.sqrt(np.abs(row_variances)),
            )

    @property
    def is_too_steep(self) -> Array:
        """Whether the slope is steeper than that of human mortality, and poorly determined."""
        return (np.abs(self.slope) > _STEEPEST_SLOPE) & (
            self.standard_error * self.age_range > LARGE_STANDARD_ERROR
        )

    @property
    def undetermined_rows(self) -> Array:
        """The mask of the rows whose eta the data do not determine."""
        return self.row_errors > _UNDETERMINED

    @property
    def is_undetermined(self) -> Array:
        """Whether the slope or some row's eta is undetermined, so that a warning is due."""
        return self.is_too_steep | self.undetermined_rows.any(-1)


def ages_of(sample: Sample) -> Array:
    """Return each row's age, or NaN if the model has no ages."""
    return sample.numbers("age", default=np.nan)
