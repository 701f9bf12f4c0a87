"""Forecasts of period and cohort indices, and the rates that follow from them."""

__all__: list[str] = []
