"""Forecasts of period and cohort indices, and the rates that follow from them."""

from mortglm.projection.any_model import forecast, simulate
from mortglm.projection.central import Forecast
from mortglm.projection.simulation import Simulation

__all__ = ["Forecast", "Simulation", "forecast", "simulate"]
