"""Comparing, testing and validating fitted models."""

from mortglm.core.results import MortalityResults
from mortglm.inference.backtesting import backtest
from mortglm.inference.comparison import compare, compare_laws
from mortglm.inference.experience import actual_vs_expected, fidelity
from mortglm.inference.graduation import graduation_tests
from mortglm.inference.likelihood_ratio import anova, lr_test
from mortglm.inference.windows import stability

MortalityResults._lr_test = lr_test

__all__ = [
    "actual_vs_expected",
    "anova",
    "backtest",
    "compare",
    "compare_laws",
    "fidelity",
    "graduation_tests",
    "lr_test",
    "stability",
]
