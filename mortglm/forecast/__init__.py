"""Forecasts and simulated futures, from a description of rates that names no model."""
