"""Extending death rates to the oldest ages."""

from mortglm.closing.close import close_rates
from mortglm.closing.hmd import hmd_life_tables
from mortglm.closing.ungroup import ungroup_ages

__all__ = ["close_rates", "hmd_life_tables", "ungroup_ages"]
