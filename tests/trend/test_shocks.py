import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.source import Source

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

MEN = mg.datasets.load_denmark().query("sex == 'male' and 60 <= age <= 98")
MODELS = [
    (mg.ConvergingTrend, "deaths ~ 1"),
    (mg.LinearLink, "deaths ~ 1"),
    (mg.LeeCarter, "deaths ~ 1"),
    (mg.M6, "deaths ~ 1"),
    (mg.Gompertz, "deaths ~ age + year"),
    (mg.Gompertz, "deaths ~ age + C(year)"),
]


def shocked(factor, years, data=MEN):
    return data.assign(deaths=data.deaths * np.where(data.year.isin(years), factor, 1))


def sample_of(data):
    roles = {"exposure": "exposure", "age": "age", "year": "year"}
    return read_sample(Source(data, "deaths", "deaths ~ 1"), Request(roles, "poisson"))


def named_years(sample):
    notes = final_shock_warnings(sample)
    return [int(year) for note in notes for year in re.findall(r"\d{4}", note.text)]


@pytest.mark.parametrize(("model", "formula"), MODELS)
def test_a_forecast_names_the_years_and_a_remedy_that_works(model, formula):
    def fit(rows, **options):
        return model.from_formula(formula, rows, exposure="exposure", **options).fit()

    data = shocked(1.25, [2011, 2012])
    res = fit(data)
    for future in (res.forecast, res.simulate):
        with pytest.warns(mg.DataWarning, match="end in 2011, 2012") as caught:
            future(3)
    out, *mixed = re.findall(r"weights=(.*?\]\))\.", str(caught[0].message))
    found = fit(data, weights=eval(out)).forecast(5).rates
    assert_allclose(found, fit(MEN.query("year <= 2010")).forecast(5).rates, rtol=1e-6)
    assert len(mixed) == (model is mg.ConvergingTrend)
    for text in mixed:
        assert (fit(data, weights=eval(text)).forecast(3).rates[2015] > found[2015]).all()


def test_a_shock_that_the_formula_holds_draws_no_warning():
    data = shocked(1.25, [2012]).assign(shock=lambda d: 1 * (d.year == 2012))
    res = mg.Gompertz.from_formula("deaths ~ age + year + shock", data, exposure="exposure").fit()
    plain = mg.Gompertz.from_formula("deaths ~ age + year", MEN, exposure="exposure").fit()
    assert_allclose(res.forecast(1, at={"shock": 0}).rates, plain.forecast(1).rates, rtol=0.02)


def test_what_counts_as_a_shock():
    assert named_years(sample_of(shocked(0.5, [2012]))) == [2012]
    assert not named_years(sample_of(shocked(1.3, [2010, 2011])))
    assert not named_years(sample_of(shocked(1.08, [2012])))
    assert named_years(sample_of(shocked(1.08, [2020], MEN.assign(year=MEN.year + 8)))) == [2020]
    assert not named_years(sample_of(MEN.assign(year=MEN.year + 8)))


def test_noise_is_no_shock():
    rng, data = np.random.default_rng(0), MEN.assign(year=MEN.year + 10)  # ends in a known one
    for share in np.repeat([1e-4, 1e-3, 1e-2], 30):
        deaths = rng.poisson(share * MEN.deaths)
        assert not final_shock_warnings(
            sample_of(data.assign(deaths=deaths, exposure=share * MEN.exposure))
        )


@pytest.mark.parametrize("country", ["FRA", "ISL", "RUS", "USA"])
def test_real_countries(real_data, country):
    data = pd.read_csv(real_data / "countries" / f"{country}.csv.gz")
    sample = sample_of(data.query("sex == 'male' and age <= 99 and exposure > 0"))
    years = sample.numbers("year")
    found = {last: named_years(sample.leave_out(years > last, "")) for last in np.unique(years)}
    expected = {2020: [2020], 2021: [2020, 2021], 2022: [2020, 2021, 2022]}
    assert {k: v for k, v in found.items() if v} == (expected if country in "FRA USA" else {})


def test_the_wars(real_data):
    men = pd.read_csv(real_data / "france.csv").query("sex == 'male' and age <= 99")
    assert named_years(sample_of(men.query("year <= 1918"))) == list(range(1914, 1919))
    assert named_years(sample_of(men.query("year <= 1945"))) == list(range(1940, 1946))
