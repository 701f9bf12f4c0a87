"""Drawing. Matplotlib is imported only when a plot is made."""

__all__: list[str] = []
