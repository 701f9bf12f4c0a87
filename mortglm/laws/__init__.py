"""Parametric laws of mortality."""

from mortglm.laws.figures import plot_laws, plot_logit
from mortglm.laws.hazards import (
    Beard,
    Gompertz,
    KannistoLogit,
    KannistoMakeham,
    LogitQ,
    Makeham,
    PerksNLS,
)
from mortglm.laws.model import Law
from mortglm.laws.predictor import Hazard

__all__ = [
    "Beard",
    "Gompertz",
    "Hazard",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LogitQ",
    "Makeham",
    "PerksNLS",
    "plot_laws",
    "plot_logit",
]
