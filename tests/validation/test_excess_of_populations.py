"""Excess deaths on futures of several populations, against sums over their simulated rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

BOTH = DENMARK.query("year >= 1990 and 60 <= age <= 89").sort_values(["sex", "age", "year"])
LATER = BOTH.query("year > 2009")
Z = stats.norm.isf(0.025)


def unrelated_sexes():
    """Give each sex good and bad years of its own, so that the two do not move in step."""
    past = BOTH.query("year <= 2009")
    year = past.groupby(["sex", "year"]).ngroup()
    shocks = np.random.default_rng(3).normal(0, 0.03, year.max() + 1)
    return past.assign(deaths=np.round(past["deaths"] * np.exp(shocks[year])))


PAST = unrelated_sexes()
BY_SEX = POISSON | {"population": "sex"}
FITS = {
    "trend": mg.ConvergingTrend.from_formula("deaths ~ 1", PAST, **BY_SEX, correlation=0.2).fit(),
    "Li-Lee": mg.LiLee.from_formula("deaths ~ 1", PAST, **BY_SEX).fit(),
    "law": mg.Gompertz.from_formula("deaths ~ 0 + age:sex + C(year):sex", PAST, **POISSON).fit(),
    "groups": mg.fit_groups(mg.LeeCarter, "deaths ~ 1", PAST, "sex", **POISSON),
}
TABLES = mg.LifeTable.from_frame(PAST.query("year == 2009"))
BASES = {
    "scaled": lambda future: future.scaled({"female": 0.9, "male": 0.8}),
    "scaled twice": lambda future: future.scaled(0.9).scaled(0.9, on="probability"),
    "followed": lambda future: TABLES.project(future, base_year=2009),
    "blended": lambda future: future.blend(TABLES, ages=(80, 85)),
}


def simulated_deaths(simulation):
    """Return the expected deaths as paths by the rows of `LATER`."""
    return simulation.rates(range(60, 90)).to_numpy() * LATER["exposure"].to_numpy()


def assert_has_the_spread(row, deaths):
    """The limits are those of the ratio, so their width in logs is the one to compare."""
    error = np.diff(np.log(np.quantile(deaths.sum(axis=1), [0.025, 0.975])))[0] / (2 * Z)
    expected = np.hypot(error, row["actual"] ** -0.5)
    assert np.log(row["upper"] / row["lower"]) / (2 * Z) == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize("name", FITS)
def test_each_sex_and_the_total_have_the_spread_of_the_joint_future(name):
    res = FITS[name]
    forecast = res.forecast(3)
    simulation = res.simulate(3, nsim=4000, rng=1)
    central = forecast.rates.to_numpy().ravel() * LATER["exposure"]
    deaths = simulated_deaths(simulation)

    for baseline in [forecast, simulation] + [res] * (name != "groups"):
        by_sex = mg.actual_vs_expected(baseline, "sex", data=LATER.sample(frac=1, random_state=0))
        assert_allclose(by_sex["expected"], central.groupby(LATER["sex"]).sum())
        for sex, row in by_sex.iterrows():
            assert_has_the_spread(row, deaths[:, LATER["sex"] == sex])
        assert_has_the_spread(mg.actual_vs_expected(baseline, data=LATER).iloc[0], deaths)


def test_a_total_leaves_the_forecast_as_it_was():
    forecast = FITS["groups"].forecast(3)
    men = LATER.query("sex == 'male'")
    before = mg.actual_vs_expected(forecast, data=men)
    mg.actual_vs_expected(forecast, data=LATER)
    pd.testing.assert_frame_equal(mg.actual_vs_expected(forecast, data=men), before)


@pytest.mark.parametrize("name", ["trend", "groups"])
@pytest.mark.parametrize("basis", BASES)
def test_a_basis_keeps_the_error_of_the_forecast_that_it_is_made_from(name, basis):
    res = FITS[name]
    deaths = simulated_deaths(BASES[basis](res.simulate(3, nsim=4000, rng=1)))
    total = mg.actual_vs_expected(BASES[basis](res.forecast(3)), data=LATER)
    assert_has_the_spread(total.iloc[0], deaths)


def test_a_table_and_a_scale_count_as_known():
    row = mg.actual_vs_expected(TABLES.project(0.01, base_year=2009), data=LATER).iloc[0]
    assert_has_the_spread(row, np.ones((2, 1)))


def test_the_forecast_of_a_fund_follows_the_paths_that_the_nation_has():
    nation = FITS["trend"].simulate(3, nsim=1200, rng=1)
    rows = PAST.query("year == 2009")
    fund = mg.RelativeHazard.from_formula("deaths ~ 1", rows, **POISSON, standard=nation).fit()
    total = mg.actual_vs_expected(fund.forecast(3), data=LATER)
    assert_has_the_spread(total.iloc[0], simulated_deaths(fund.simulate(3, rng=2)))


def test_rows_must_name_populations_that_the_future_has():
    forecast = FITS["trend"].forecast(3)
    with pytest.raises(ValueError, match="no column 'sex'"):
        mg.actual_vs_expected(forecast, data=LATER.drop(columns="sex"))
    with pytest.raises(ValueError, match="no population other, but only female, male"):
        mg.actual_vs_expected(forecast, data=LATER.replace({"sex": {"male": "other"}}))
