"""Telling when the data cannot give a law its slope, for one problem or a stack."""

from typing import NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.information import quadratic_forms
from mortglm.samples.sample import Sample

# A log rate with this standard error has a 95 % interval of five times either way.
VAGUE = np.log(5) / 1.96
# Adult mortality rises by about 0.1 a year on the log scale, and nowhere by three times that.
_STEEPEST = 0.3
# Where eta is open by a factor of 10,000 either way, it could give any rate that humans have.
_UNKNOWN = np.log(1e4) / 1.96


class AgeSlope(NamedTuple):
    """The mean slope of eta in age, and how well the data give it."""

    slope: Array
    error: Array
    span: Array  # of the ages
    row_errors: Array  # of each row's eta

    @classmethod
    def of(cls, eta: Array, design: Array, covariance: Array, ages: Array, used: Array) -> Self:
        """Measure the rows that are `used`; `covariance` starts with the design's coefficients."""
        size, used = design.shape[-1], used & np.isfinite(ages)
        covariance, ages = covariance[..., :size, :size], np.where(used, ages, 0.0)
        with np.errstate(all="ignore"):
            centred = (ages - ages.sum(-1, keepdims=True) / used.sum(-1, keepdims=True)) * used
            contrast = centred / np.square(centred).sum(-1, keepdims=True)
            error, row_errors = (
                np.sqrt(np.abs(quadratic_forms(rows, covariance)))
                for rows in (contrast[..., None, :] @ design, design)
            )
            return cls((contrast * eta).sum(-1), error[..., 0], np.ptp(centred, -1), row_errors)

    @property
    def is_step(self) -> Array:
        """Steeper than mortality is, and not because the data clearly say so."""
        return (np.abs(self.slope) > _STEEPEST) & (self.error * self.span > VAGUE)

    @property
    def unknown_rows(self) -> Array:
        return self.row_errors > _UNKNOWN

    @property
    def in_doubt(self) -> Array:
        return self.is_step | self.unknown_rows.any(-1)


def ages_of(sample: Sample) -> Array:
    """Return each row's age, or NaN where the model knows of none."""
    return sample.numbers("age") if "age" in sample.roles else np.full(len(sample), np.nan)
