"""Bases of several populations: their factors, scales and blends are paired by label."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

ADULTS = DENMARK.query("year >= 1995 and age >= 60")
TABLES = mg.LifeTable.from_frame(ADULTS.query("year == 2012"))
EARLIER = mg.LifeTable.from_frame(ADULTS.query("year == 2005"))
TREND = mg.ConvergingTrend.from_formula("deaths ~ 1", ADULTS, **POISSON, population="sex").fit()
FORECAST = TREND.forecast(5)


def rates_in(year):
    """Return the observed rates as ages by sexes."""
    rows = ADULTS[ADULTS["year"] == year].set_index(["age", "sex"])
    return (rows["deaths"] / rows["exposure"]).unstack().to_numpy()


@pytest.mark.parametrize(
    "factors",
    [
        {"male": 0.9, "female": 0.7},
        {"Men": 0.9, "Women": 0.7, "total": 0.8},
        pd.Series([0.9, 0.7], pd.Index(["M", "F"], name="sex")),
    ],
)
def test_each_population_is_scaled_by_its_own_factor(factors):
    assert_allclose(TABLES.scaled(factors).rates, rates_in(2012) * [0.7, 0.9])
    by_row = np.repeat([0.7, 0.9], len(FORECAST.ages))[:, None]
    assert_allclose(FORECAST.scaled(factors).rates, FORECAST.rates * by_row)
    assert_allclose(FORECAST["male"].scaled(factors).rates, FORECAST["male"].rates * 0.9)
    paths = TREND.simulate(5, nsim=5, rng=1)
    scaled = paths.scaled(factors)
    assert_allclose(scaled.rates(70, year=2015), paths.rates(70, year=2015) * [0.7, 0.9])


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"male": 0.9}, "lacks sex female"),
        ({"male": 90, "female": 70}, "at most 10"),
        ({60: 0.9, 61: 0.8}, "the same at every age"),
    ],
)
def test_wrong_factors_are_refused(factors, message):
    for mortality in (TABLES, FORECAST):
        with pytest.raises(ValueError, match=message):
            mortality.scaled(factors)


def test_labels_without_a_name_are_found_by_their_words():
    rows = ADULTS.query("year == 2012")
    index = ["country", "sex", "age"]
    frame = pd.concat([rows.assign(country="A"), rows.assign(country="B")]).set_index(index)
    tables = mg.LifeTable.from_rates((frame["deaths"] / frame["exposure"]).unstack(index[:2]))
    by_country = {"B": 0.02, "A": 0.01}
    expected = np.tile(rates_in(2012), 2) * [0.01, 0.01, 0.02, 0.02]
    assert_allclose(tables.scaled(by_country).rates, expected)
    basis = tables.project(by_country, base_year=2012, steps=1)
    assert_allclose(basis.improvement()[2013].groupby("country").mean(), [0.01, 0.02])
    with pytest.raises(ValueError, match="The factor differs by"):
        tables.scaled({"A": 0.9})


def test_tables_blend_with_those_of_another_year():
    weights = np.clip((np.arange(60, 100) - 80) / 10, 0, 1)[:, None]
    expected = rates_in(2012) ** (1 - weights) * rates_in(2005) ** weights
    assert_allclose(TABLES.blend(EARLIER, ages=(80, 90)).rates, expected)


def test_a_blend_into_another_sex_warns_once():
    for first, other in [
        (TABLES, EARLIER["male"]),
        (FORECAST, EARLIER["male"]),
        (FORECAST, FORECAST["male"]),
    ]:
        with pytest.warns(mg.DataWarning, match="for sex female, but .* of sex male") as caught:
            first.blend(other, ages=(80, 90))
        assert len(caught) == 1


@pytest.mark.parametrize("forecast", [FORECAST, FORECAST["male"]])
def test_a_scale_comes_back_from_a_csv_file(forecast):
    scale = pd.read_csv(io.StringIO(forecast.improvement().to_csv()))
    again = forecast.life_table(year=2012).project(scale, base_year=2012, steps=5)
    assert_allclose(again.probabilities(), forecast.probabilities(), rtol=1e-12)


def test_a_scale_with_other_numbers_than_years_is_refused():
    with pytest.raises(ValueError, match="not by rate"):
        TABLES.project(pd.DataFrame({"age": [60, 61], "rate": 0.01}), base_year=2012)
