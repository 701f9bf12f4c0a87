"""Life tables, annuities, and deaths and exposures from raw data."""

__all__: list[str] = []
