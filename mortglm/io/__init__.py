"""Readers for mortality files."""

from mortglm.io.hmd import read_hmd

__all__ = ["read_hmd"]
