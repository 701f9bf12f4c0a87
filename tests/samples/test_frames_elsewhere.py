"""Whatever else takes a long frame takes every kind of frame and index."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, OLD, SQUARE, STANDARD, fitted
from tests.samples.kinds import KINDS

YEAR = DENMARK.query("year == 2012")[["sex", "year", "age", "width", "deaths", "exposure"]]
LIVES = pd.DataFrame(
    {"sex": ["female", "male"] * 3, "birth": 1930.5, "entry": 2000.0, "died": [True, False] * 3}
).assign(exit=2000.7 + np.arange(6), last=70.2 + np.arange(6))
TRIANGLES = pd.DataFrame(
    {"sex": "male", "year": 2000, "age": [60, 60, 61, 61], "cohort": [1940, 1939, 1939, 1938]}
).assign(deaths=[5, 6, 7, 8])
CENSUS = pd.DataFrame(
    {"sex": "male", "year": [2000, 2000, 2001, 2001], "age": [60, 61] * 2, "population": 900}
)
CALLS = {
    "life table": lambda to: mg.LifeTable.from_frame(to(YEAR)).to_frame(),
    "regroup": lambda to: mg.regroup_ages(to(YEAR), "abridged", open_age=90),
    "initial": lambda to: mg.initial_exposure(to(OLD)),
    "central": lambda to: mg.central_exposure(to(OLD)),
    "records": lambda to: mg.split_records(to(LIVES), by="sex"),
    "lexis": lambda to: mg.lexis_rates(to(TRIANGLES), to(CENSUS)),
    "close": lambda to: mg.close_rates(to(YEAR)),
    "predict": lambda to: fitted("gompertz").predict(to(OLD), "deaths"),
    "experience": lambda to: mg.actual_vs_expected(fitted("gompertz"), "sex", data=to(OLD)),
    "errors": lambda to: fitted("linear-link").errors(to(SQUARE)),
    "plot": lambda to: mg.plot_logit(to(OLD)).axes[0].lines[0].get_ydata(),
    "lifetimes": lambda to: (
        mg.RelativeHazard.from_lifetimes("last ~ sex", to(LIVES), standard=STANDARD, entry=69.5)
        .fit()
        .params
    ),
}


def numbers(result):
    return pd.DataFrame(result).select_dtypes("number").to_numpy(dtype=float)


@cache
def plain(call):
    return numbers(CALLS[call](lambda data: data))


@pytest.mark.filterwarnings("ignore:The data stop at age 81")
@pytest.mark.parametrize("kind", ["polars", "arrow columns", "index of columns"])
@pytest.mark.parametrize("call", CALLS)
def test_any_frame_gives_the_same_numbers(call, kind):
    assert plain(call).size
    assert_allclose(numbers(CALLS[call](KINDS[kind])), plain(call))
