"""Life tables, annuities, and deaths and exposures from raw data."""

from mortglm.tables.exposure import central_exposure, initial_exposure
from mortglm.tables.lexis import lexis_rates
from mortglm.tables.life_table import LifeTable
from mortglm.tables.records import split_records
from mortglm.tables.regroup import regroup_ages

__all__ = [
    "LifeTable",
    "central_exposure",
    "initial_exposure",
    "lexis_rates",
    "regroup_ages",
    "split_records",
]
