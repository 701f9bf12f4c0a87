"""Readers for mortality files."""

from mortglm.io.hmd import read_hmd
from mortglm.io.table import read_table

__all__ = ["read_hmd", "read_table"]
