"""Forecasts in which recent improvement fades into a long-term rate."""
