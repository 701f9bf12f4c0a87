"""The corrections that changed some model's estimates. An older saved fit is rebuilt without them.

Code that makes such a correction asks `Source.applies`, and otherwise does as the older release
did. A saved estimate then keeps the likelihood that it maximised.
"""

from enum import Enum


class Correction(Enum):
    """Saved files hold a member's name. Its value says what a fit without it has done."""

    POOLED_STANDARD = "averaged over ages or years without the standard's exposures, if it has any"
    BOOLEAN_FACTOR = "gave no curve to the rows where a true/false factor in by= is false"
    CONTRASTS = "ignored the reference level of a factor in by=, or took its contrasts for groups"
    KNOTS = "placed the knots of a smooth on rows that were not fitted"
    QUADRATURE = "integrated the hazard along the lives by too coarse a rule"
    SHARED_NODES = "integrated the hazard at nodes of each life's own"
    PENALTY_SELECTION = "chose the penalties without regard to amounts, counts or clusters"
    NUMBER_TYPES = "read a column by its type, such as text or Decimal, and not by its numbers"
    LME4_BAR = "read a term such as (1 | region) as a bitwise or, and not as a random effect"
    COHORTS_OF_WIDE_ROWS = "gave all the ages and years of a row the standard of one cohort"
