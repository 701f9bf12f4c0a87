"""Models of mortality over ages and years."""

from mortglm.surfaces.cohort import M6, M7, AgePeriodCohort, CairnsBlakeDowd, LiLee, RenshawHaberman
from mortglm.surfaces.lee_carter import LeeCarter, LeeCarterPoisson
from mortglm.surfaces.model import Surface

__all__ = [
    "M6",
    "M7",
    "AgePeriodCohort",
    "CairnsBlakeDowd",
    "LeeCarter",
    "LeeCarterPoisson",
    "LiLee",
    "RenshawHaberman",
    "Surface",
]
