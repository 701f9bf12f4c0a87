"""The bootstrap."""

from mortglm.core.estimate import Estimate


class Resampling(Estimate):
    """The bootstrap."""
