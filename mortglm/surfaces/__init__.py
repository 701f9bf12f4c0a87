"""Models of mortality over ages and years."""

from mortglm.surfaces.cohort_models import M6, M7, AgePeriodCohort, CairnsBlakeDowd
from mortglm.surfaces.lee_carter import LeeCarter, LeeCarterPoisson, LeeCarterResults
from mortglm.surfaces.li_lee import LiLee
from mortglm.surfaces.linear_link.model import LinearLink
from mortglm.surfaces.linear_link.results import LinearLinkResults
from mortglm.surfaces.model import Surface
from mortglm.surfaces.renshaw_haberman import RenshawHaberman
from mortglm.surfaces.results import SurfaceResults

__all__ = [
    "M6",
    "M7",
    "AgePeriodCohort",
    "CairnsBlakeDowd",
    "LeeCarter",
    "LeeCarterPoisson",
    "LeeCarterResults",
    "LiLee",
    "LinearLink",
    "LinearLinkResults",
    "RenshawHaberman",
    "Surface",
    "SurfaceResults",
]
