"""Mortality models as statsmodels models."""

from mortglm import datasets
from mortglm._messages import DataWarning
from mortglm.base.results import MortalityResults
from mortglm.base.saving.opening import load
from mortglm.closing import close_rates, hmd_life_tables, ungroup_ages
from mortglm.estimates.estimates import Estimates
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
    LawResults,
    LogitQ,
    Makeham,
    ParametricLaw,
    ParametricResults,
    PerksNLS,
    PerksResults,
    ShiftedLogistic,
    ShiftedLogisticResults,
    Siler,
    Smooth,
    SmoothResults,
    Thiele,
    plot_laws,
    plot_logit,
)
from mortglm.relational import (
    Brass,
    RelationalResults,
    RelativeHazard,
    RelativeHazardResults,
    ShiftedStandard,
    ShiftedStandardResults,
    split_smokers,
)
from mortglm.surfaces import (
    M6,
    M7,
    AgePeriodCohort,
    CairnsBlakeDowd,
    LeeCarter,
    LeeCarterPoisson,
    LeeCarterResults,
    LiLee,
    LinearLink,
    LinearLinkResults,
    RenshawHaberman,
    Surface,
    SurfaceResults,
)
from mortglm.tables import LifeTable
from mortglm.trend.model import ConvergingTrend
from mortglm.trend.results import TrendResults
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
    "Estimates",
    "Forecast",
    "Gompertz",
    "GroupedResults",
    "Hazard",
    "HeligmanPollard",
    "KannistoLogit",
    "KannistoMakeham",
    "Law",
    "LawResults",
    "LeeCarter",
    "LeeCarterPoisson",
    "LeeCarterResults",
    "LiLee",
    "LifeTable",
    "LinearLink",
    "LinearLinkResults",
    "LogitQ",
    "Makeham",
    "MortalityResults",
    "ParametricLaw",
    "ParametricResults",
    "PerksNLS",
    "PerksResults",
    "RelationalResults",
    "RelativeHazard",
    "RelativeHazardResults",
    "RenshawHaberman",
    "ShiftedLogistic",
    "ShiftedLogisticResults",
    "ShiftedStandard",
    "ShiftedStandardResults",
    "Siler",
    "Simulation",
    "Smooth",
    "SmoothResults",
    "Surface",
    "SurfaceResults",
    "Thiele",
    "TrendResults",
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
