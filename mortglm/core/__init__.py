"""The base model and results, the families, the solver and formula handling."""

from mortglm.core.groups import GroupedResults, fit_groups
from mortglm.core.storage import load

__all__ = ["GroupedResults", "fit_groups", "load"]
