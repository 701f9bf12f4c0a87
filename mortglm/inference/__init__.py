"""Comparing, testing and validating fitted models."""

from mortglm.inference.comparison import compare, compare_laws
from mortglm.inference.likelihood_ratio import anova, lr_test

__all__ = ["anova", "compare", "compare_laws", "lr_test"]
