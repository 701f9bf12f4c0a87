"""Comparing, testing and validating fitted models."""

__all__: list[str] = []
