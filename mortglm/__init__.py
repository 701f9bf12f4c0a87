"""Mortality models as statsmodels models."""

from mortglm import datasets
from mortglm._messages import DataWarning
from mortglm.base.saving.opening import load
from mortglm.closing import close_rates, hmd_life_tables, ungroup_ages
from mortglm.exposure import (
    central_exposure,
    initial_exposure,
    lexis_rates,
    regroup_ages,
    split_records,
)
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.simulation import Simulation
from mortglm.groups.fit import GroupedResults, fit_groups
from mortglm.io import read_hmd, read_table
from mortglm.laws import (
    Beard,
    Gompertz,
    Hazard,
    HeligmanPollard,
    KannistoLogit,
    KannistoMakeham,
    Law,
    LogitQ,
    Makeham,
    ParametricLaw,
    PerksNLS,
    ShiftedLogistic,
    Siler,
    Smooth,
    Thiele,
    plot_laws,
    plot_logit,
)
from mortglm.relational import Brass, RelativeHazard, ShiftedStandard, split_smokers
from mortglm.surfaces import (
    M6,
    M7,
    AgePeriodCohort,
    CairnsBlakeDowd,
    LeeCarter,
    LeeCarterPoisson,
    LiLee,
    LinearLink,
    RenshawHaberman,
    Surface,
)
from mortglm.tables import LifeTable
from mortglm.trend.model import ConvergingTrend
from mortglm.validation.backtest import backtest
from mortglm.validation.compare import compare, compare_laws
from mortglm.validation.experience import actual_vs_expected, fidelity
from mortglm.validation.graduation import graduation_tests
from mortglm.validation.nested import anova, lr_test
from mortglm.validation.stability import stability

__version__ = "0.1.0"

__all__ = [
    "M6",
    "M7",
    "AgePeriodCohort",
    "Beard",
    "Brass",
    "CairnsBlakeDowd",
    "ConvergingTrend",
    "DataWarning",
    "Forecast",
    "Gompertz",
    "GroupedResults",
    "Hazard",
    "HeligmanPollard",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LeeCarter",
    "LeeCarterPoisson",
    "LiLee",
    "LifeTable",
    "LinearLink",
    "LogitQ",
    "Makeham",
    "ParametricLaw",
    "PerksNLS",
    "RelativeHazard",
    "RenshawHaberman",
    "ShiftedLogistic",
    "ShiftedStandard",
    "Siler",
    "Simulation",
    "Smooth",
    "Surface",
    "Thiele",
    "actual_vs_expected",
    "anova",
    "backtest",
    "central_exposure",
    "close_rates",
    "compare",
    "compare_laws",
    "datasets",
    "fidelity",
    "fit_groups",
    "graduation_tests",
    "hmd_life_tables",
    "initial_exposure",
    "lexis_rates",
    "load",
    "lr_test",
    "plot_laws",
    "plot_logit",
    "read_hmd",
    "read_table",
    "regroup_ages",
    "split_records",
    "split_smokers",
    "stability",
    "ungroup_ages",
]
