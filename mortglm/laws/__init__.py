"""Parametric laws of mortality."""

__all__: list[str] = []
