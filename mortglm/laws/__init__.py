"""Parametric laws of mortality."""

from mortglm.laws.by_age.model import ParametricLaw
from mortglm.laws.by_age.whole_life import HeligmanPollard, Siler, Thiele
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
from mortglm.laws.plots import plot_laws, plot_logit
from mortglm.laws.shifted_logistic import ShiftedLogistic
from mortglm.laws.smooth.model import Smooth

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
