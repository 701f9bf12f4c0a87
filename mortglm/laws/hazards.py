"""The two laws that the relational models import."""

from mortglm.laws.gompertz import Gompertz
from mortglm.laws.logit_q import LogitQ

__all__ = ["Gompertz", "LogitQ"]
