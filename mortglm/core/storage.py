"""Saving a fit."""

from mortglm.core.estimate import Estimate


class Storage(Estimate):
    """Saving a fit."""
