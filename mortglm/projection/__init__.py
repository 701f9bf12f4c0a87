"""Forecasts of period and cohort indices, and the rates that follow from them."""

from mortglm.laws.results import LawResults
from mortglm.projection.central import Forecast
from mortglm.projection.of_laws import ProjectableLaw
from mortglm.projection.simulation import Simulation

LawResults._projectable = ProjectableLaw

__all__ = ["Forecast", "Simulation"]
