"""Positioning against a standard table."""

from mortglm.relational.brass import Brass
from mortglm.relational.model import RelationalResults
from mortglm.relational.relative_hazard import RelativeHazard, RelativeHazardResults
from mortglm.relational.shifted_standard import ShiftedStandard, ShiftedStandardResults
from mortglm.relational.smokers import split_smokers

__all__ = [
    "Brass",
    "RelationalResults",
    "RelativeHazard",
    "RelativeHazardResults",
    "ShiftedStandard",
    "ShiftedStandardResults",
    "split_smokers",
]
