"""Parametric laws of mortality."""

from mortglm.laws.by_age.model import ParametricLaw, ParametricResults
from mortglm.laws.by_age.whole_life import HeligmanPollard, Siler, Thiele
from mortglm.laws.derivatives import Hazard
from mortglm.laws.gompertz import Gompertz, Makeham
from mortglm.laws.kannisto import KannistoLogit, KannistoMakeham
from mortglm.laws.logit_q import LogitQ
from mortglm.laws.model import Law
from mortglm.laws.perks import Beard, PerksNLS, PerksResults
from mortglm.laws.plots import plot_laws, plot_logit
from mortglm.laws.results import LawResults
from mortglm.laws.shifted_logistic import ShiftedLogistic, ShiftedLogisticResults
from mortglm.laws.smooth.model import Smooth, SmoothResults

__all__ = [
    "Beard",
    "Gompertz",
    "Hazard",
    "HeligmanPollard",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LawResults",
    "LogitQ",
    "Makeham",
    "ParametricLaw",
    "ParametricResults",
    "PerksNLS",
    "PerksResults",
    "ShiftedLogistic",
    "ShiftedLogisticResults",
    "Siler",
    "Smooth",
    "SmoothResults",
    "Thiele",
    "plot_laws",
    "plot_logit",
]
