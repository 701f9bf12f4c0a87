"""What a fitted law offers beyond other models."""

from mortglm.core.results import MortalityResults


class LawResults(MortalityResults):
    """A fitted law."""
