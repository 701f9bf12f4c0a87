"""Goodness of fit and residual plots."""

from mortglm.core.estimate import Estimate


class Diagnostics(Estimate):
    """Goodness of fit and residual plots."""
