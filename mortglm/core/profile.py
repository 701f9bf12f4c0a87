"""Likelihood-based intervals and tests."""

from mortglm.core.hypotheses import WaldTests


class Profiles(WaldTests):
    """Likelihood-based intervals and tests."""
