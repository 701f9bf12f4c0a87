"""Models of mortality over ages and years."""

__all__: list[str] = []
