"""Life tables."""

from mortglm.tables.life_table import LifeTable

__all__ = ["LifeTable"]
