"""Positioning against a standard table, and forecasts of laws."""

from mortglm.relational.brass import Brass
from mortglm.relational.prospective import forecast, simulate
from mortglm.relational.relative_hazard import RelativeHazard
from mortglm.relational.shift import ShiftedStandard
from mortglm.relational.smokers import split_smokers

__all__ = ["Brass", "RelativeHazard", "ShiftedStandard", "forecast", "simulate", "split_smokers"]
