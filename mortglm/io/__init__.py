"""Readers for mortality files."""

__all__: list[str] = []
