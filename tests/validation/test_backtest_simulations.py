import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg
from mortglm.validation.scoring_rules import covers, crps

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

OLD = mg.datasets.load_denmark().query("sex == 'male' and age >= 70")


def fit(model, data=OLD, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()


def test_crps_of_a_normal_law():
    paths = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(paths, 0.7) == pytest.approx(exact, abs=1e-3)


def test_every_kind_of_model_is_scored_on_its_own_refit():
    classes = {"trend": mg.ConvergingTrend, "link": mg.LinearLink, "LC": mg.LeeCarter}
    test = mg.backtest({n: fit(c) for n, c in classes.items()}, 6, origins=[2000, 2005], nsim=2000)
    for name, model in classes.items():
        past = fit(model, OLD.query("year <= 2005"))
        chosen = f"model == {name!r} and origin == 2005 and year == 2011"
        assert_allclose(test.forecasts.query(chosen).forecast, past.forecast(6).rates[2011])
        paths = past.simulate(6, nsim=2000, rng=5).life_expectancy(year=2011, until=99)
        row = test.simulations.query(chosen).iloc[0]
        seen = OLD.query("year == 2011 and age < 99")
        rates = (seen.deaths / seen.exposure).to_numpy()
        lived = (-np.diff(np.exp(-rates.cumsum()), prepend=1) / rates).sum()
        assert row.observed == pytest.approx(lived)
        expected = (paths - lived).abs().mean() - paths.diff().abs().mean() / 2
        assert row.crps == pytest.approx(expected, abs=0.03)
        assert row.covered_95 == (0.025 < (paths < lived).mean() < 0.975)
    means = test.simulations.query("model == 'LC' and horizon == 6")[["covered_80", "crps"]].mean()
    assert_allclose(test.table.loc[("LC", 6), ["expectancy_80", "expectancy_crps"]], means)
    assert len(test.plot(["expectancy_95", "expectancy_crps"]).axes[0].lines) == 4


def test_true_paths_cover_as_they_say():
    draws = np.random.default_rng(0).normal(size=(2000, 20))
    assert np.mean([covers(x[1:], x[0], 0.8) for x in draws]) == pytest.approx(0.8, abs=0.025)


def test_simulations_are_scored_on_request_or_beside_a_trend():
    lc = fit(mg.LeeCarter)
    trend = fit(mg.ConvergingTrend, long_term=0.01)
    plain = mg.backtest(lc, 2, origins=2010, jump_off="observed")
    assert plain.simulations is None
    with pytest.raises(ValueError, match="nsim=1000"):
        plain.plot("expectancy_crps")
    both = mg.backtest(
        [lc, trend.model, fit(mg.ConvergingTrend)], 2, origins=2010, jump_off="observed"
    )
    assert both.overall.index[1] == "ConvergingTrend (long_term=0.01)"
    assert_allclose(both.overall.iloc[0, :-3], plain.overall.iloc[0])
    assert both.overall.notna().all(axis=None)
    assert mg.backtest(trend, 2, origins=2010, nsim=0).simulations is None
    with pytest.raises(TypeError, match="takes no jump_off"):
        mg.backtest({"trend": (trend, {"jump_off": "observed"})}, 2)


def test_a_trend_of_rates_alone():
    res = fit(mg.ConvergingTrend, formula="I(deaths / exposure) ~ 1", exposure=None)
    assert mg.backtest(res, 3, nsim=50).overall.coverage.item() > 0.9


def test_a_fault_in_a_prediction_is_not_hidden_by_a_forecast(monkeypatch):
    res = fit(mg.LeeCarter, kappa="year")

    def broken(*_):
        raise ValueError("broken")

    monkeypatch.setattr("mortglm.base.results.get_prediction", broken)
    with pytest.raises(ValueError, match="broken"):
        mg.backtest(res, 2, origins=2010)


@pytest.mark.parametrize("kappa", ["bs(year, df=4)", "C(year // 2)"])
def test_a_formula_that_ends_with_the_data_is_forecast(kappa):
    with pytest.warns(mg.DataWarning, match="keeps kappa smooth"):
        found = mg.backtest(fit(mg.LeeCarter, kappa=kappa), 1, origins=2009).forecasts
    expected = fit(mg.LeeCarter, OLD.query("year <= 2009"), kappa=kappa).forecast(1).rates
    assert_allclose(found.forecast, expected[2010])


def test_origins_followed_only_by_years_without_weight():
    res = fit(mg.LeeCarter, weights=~OLD.year.isin([2009, 2010]))
    assert mg.backtest(res, 2).fits.index.unique("origin").tolist() == list(range(2003, 2008))
    with pytest.warns(mg.DataWarning, match="origins 2008.*zero weight"):
        mg.backtest(res, 2, origins=[2007, 2008])


def test_censuses_are_forecast_to_the_next_one(denmark):
    men = denmark.query("sex == 'male' and 60 <= age <= 89 and year % 5 == 0")
    scores = [
        mg.backtest(mg.LeeCarter.from_formula("deaths ~ 1", rows, exposure="exposure"), 1).overall
        for rows in (men, men.assign(year_width=1))
    ]
    assert_allclose(*(score["rmse"] for score in scores))
