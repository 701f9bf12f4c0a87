"""Deaths and exposures from raw data: individual lives, Lexis triangles and age groups."""

from mortglm.exposure.conversion import central_exposure, initial_exposure
from mortglm.exposure.lexis import lexis_rates
from mortglm.exposure.records import split_records
from mortglm.exposure.regroup import regroup_ages

__all__ = ["central_exposure", "initial_exposure", "lexis_rates", "regroup_ages", "split_records"]
