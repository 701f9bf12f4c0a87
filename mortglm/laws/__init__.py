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

__all__ = [
    "Beard",
    "Gompertz",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LogitQ",
    "Makeham",
    "PerksNLS",
]
