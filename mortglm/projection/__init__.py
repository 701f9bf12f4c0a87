"""Forecasts of period and cohort indices, and the rates that follow from them."""

from mortglm.projection.forecast import Forecast
from mortglm.projection.simulation import Simulation

__all__ = ["Forecast", "Simulation"]
