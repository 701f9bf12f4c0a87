"""Parametric laws of mortality."""

from mortglm.laws.derivatives import Hazard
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
from mortglm.laws.parametric import ParametricLaw
from mortglm.laws.plots import plot_laws, plot_logit
from mortglm.laws.shifted_logistic import ShiftedLogistic
from mortglm.laws.smooth import Smooth
from mortglm.laws.whole_life import HeligmanPollard, Siler, Thiele

__all__ = [
    "Beard",
    "Gompertz",
    "Hazard",
    "HeligmanPollard",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LogitQ",
    "Makeham",
    "ParametricLaw",
    "PerksNLS",
    "ShiftedLogistic",
    "Siler",
    "Smooth",
    "Thiele",
    "plot_laws",
    "plot_logit",
]
