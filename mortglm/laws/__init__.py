"""Parametric laws of mortality."""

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
from mortglm.laws.plots import plot_laws, plot_logit
from mortglm.laws.predictor import Hazard
from mortglm.laws.shifted_logistic import ShiftedLogistic
from mortglm.laws.smooth import Smooth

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
    "ShiftedLogistic",
    "Smooth",
    "plot_laws",
    "plot_logit",
]
