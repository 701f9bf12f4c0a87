"""Positioning a small population against a standard table."""

__all__: list[str] = []
