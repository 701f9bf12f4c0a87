"""The base model and results, the families, the solver and formula handling."""

__all__: list[str] = []
