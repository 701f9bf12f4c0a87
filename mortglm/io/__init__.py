"""Readers for mortality files."""

from mortglm.io.hmd_reader import read_hmd
from mortglm.io.table_reader import read_table

__all__ = ["read_hmd", "read_table"]
