"""Extending death rates to the oldest ages."""

__all__: list[str] = []
