import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark()
WOMEN = DENMARK.query("sex == 'female'")


def fit(data, formula="deaths ~ 1", **options):
    return mg.LinearLink.from_formula(formula, data, exposure="exposure", **options).fit()


@pytest.fixture(scope="module")
def link():
    return fit(WOMEN)


def test_its_own_future_is_a_random_walk_of_life_expectancy(link):
    forecast = link.forecast(10, close=False)
    steps = link.expectancy.diff().dropna()
    h = 10
    centre = link.expectancy[2012] + h * steps.mean()
    assert forecast.life_expectancy(year=2022) == pytest.approx(centre, abs=1e-8)
    assert_allclose(forecast.rates[2022], link.rates(centre))
    reach = stats.t.ppf(0.975, 37) * steps.std() * np.sqrt(h + h**2 / 38)
    assert_allclose(forecast.kappa_conf_int().loc[2022], [centre - reach, centre + reach])
    limits = forecast.rates_conf_int().xs(2022, level="year")
    assert_allclose(limits.lower, link.rates(centre + reach), rtol=1e-4)

    simulation = link.simulate(10, nsim=4000, rng=1, close=False)
    assert_allclose(simulation.life_expectancy(year=2022), simulation.kappa[2022], atol=1e-3)
    above = simulation.rates(70, year=2022) > limits.upper[70]
    assert above.mean() == pytest.approx(0.025, abs=0.01)


def test_the_past_is_the_fit(link):
    past = link.forecast(1).to_frame().query("year <= 2012")
    assert_allclose(past.rate, link.predict())


@pytest.mark.parametrize("close", ["kannisto", False])
def test_given_life_expectancies(link, close):
    targets = pd.Series({2013: 82.0, 2014: 81.0, 2015: 85.0})
    forecast = link.forecast(3, expectancy=targets, close=close, anchor=3)
    assert_allclose(forecast.life_expectancy(), targets, atol=1e-8)
    if not close:
        assert_allclose(forecast.rates, link.rates(targets, anchor=3))
    around = link.simulate(3, expectancy=targets, close=close, rng=1).life_expectancy()
    assert_allclose(around.median(), targets, atol=0.05)
    taken = link.simulate(3, expectancy=around[:20], nsim=30, close=close).life_expectancy()
    assert_allclose(taken, around.iloc[np.arange(30) % 20], atol=1e-3)


@pytest.mark.parametrize(("formula", "population"), [("deaths ~ 1", "sex"), ("deaths ~ sex", None)])
def test_one_of_several_populations(formula, population):
    res = fit(DENMARK.query("age >= 60 and year != 2000"), formula, population=population)
    own = res.expectancy["male"]
    for anchor in (None, 2):
        forecast = res.forecast(1, at={"sex": "male"}, anchor=anchor, close=False)
        assert forecast.life_expectancy(year=2013) == pytest.approx(
            own[2012] + (own[2012] - own[1974]) / 38
        )
    with pytest.warns(mg.DataWarning, match="no estimate for 2000"):
        assert forecast.life_expectancy(year=2000) == pytest.approx(own[[1999, 2001]].mean())
    assert res.forecast(1, anchor=anchor, close=False)["male"].rates.equals(forecast.rates)


def test_the_keywords_of_other_models(link):
    assert_allclose(link.forecast(2, jump_off="observed").rates, link.forecast(2, anchor=1).rates)
    recent = link.forecast(2, window=(2000, None)).index_models.drift.item()
    assert recent == pytest.approx(link.expectancy.loc[2000:].diff().mean())
    for options in ({"gamma_order": (0, 1, 0)}, {"bootstrap": pd.DataFrame()}, {"at": {"x": 1}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            link.simulate(2, **options)
    with pytest.raises(ValueError, match="reachable range"):
        link.forecast(1, expectancy={2013: 150})
