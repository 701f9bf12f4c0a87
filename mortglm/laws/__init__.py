"""Parametric laws of mortality."""

from mortglm.laws.by_age.model import ParametricLaw
from mortglm.laws.by_age.whole_life import HeligmanPollard, Siler, Thiele
from mortglm.laws.derivatives import Hazard
from mortglm.laws.gompertz import Gompertz, Makeham
from mortglm.laws.kannisto import KannistoLogit, KannistoMakeham
from mortglm.laws.logit_q import LogitQ
from mortglm.laws.model import Law
from mortglm.laws.perks import Beard, PerksNLS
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
