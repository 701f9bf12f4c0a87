"""Forecasts and simulations from a fitted surface."""

from mortglm.core.results import MortalityResults


class Forecasting(MortalityResults):
    """Forecasts and simulations from a fitted surface."""
