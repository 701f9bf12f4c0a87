"""Positioning against a standard table."""

from mortglm.relational.brass import Brass
from mortglm.relational.relative_hazard import RelativeHazard
from mortglm.relational.shifted_standard import ShiftedStandard
from mortglm.relational.smokers import split_smokers

__all__ = ["Brass", "RelativeHazard", "ShiftedStandard", "split_smokers"]
