"""Life tables, annuities, and deaths and exposures from raw data."""

from mortglm.tables.life_table import LifeTable

__all__ = ["LifeTable"]
