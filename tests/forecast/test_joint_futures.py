"""The populations of a fit come in one future, each as it is alone, and correlated as they were."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*law's own table")
SEXES = ["female", "male"]


def fit(model, formula, data, **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit()


def by_sex(data, model=mg.LeeCarter, formula="deaths ~ 1"):
    return mg.fit_groups(model, formula, data, "sex", exposure="exposure")


def e65(future):
    return future.life_expectancy(65, year=2030, until=90)


def assert_same_distribution(found, expected):
    quantiles = [0.05, 0.25, 0.5, 0.75, 0.95]
    assert_allclose(found.quantile(quantiles), expected.quantile(quantiles), atol=found.std() / 7)


@pytest.fixture(scope="module")
def old(denmark):
    return denmark.query("65 <= age <= 89")


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mg.LiLee, "deaths ~ 1", {"population": "sex"}),
        (mg.LeeCarter, "deaths ~ sex", {}),
        (mg.Gompertz, "deaths ~ age + sex + year", {}),
        (mg.KannistoLogit, "deaths ~ age * sex + C(year)", {}),
        (mg.ConvergingTrend, "deaths ~ 1", {"population": "sex"}),
    ],
)
def test_at_is_a_view_of_the_whole_future(old, model, formula, options):
    res = fit(model, formula, old, **options)
    both = res.simulate(20, nsim=1100, rng=1)
    assert both.labels.equals(pd.Index(SEXES, name="sex"))
    together = e65(pickle.loads(pickle.dumps(both)))
    for sex in SEXES:
        at = {"sex": sex}
        assert_allclose(together[sex], e65(res.simulate(20, nsim=1100, rng=1, at=at)), rtol=1e-12)
        assert (
            res.forecast(20)
            .rates_conf_int()
            .loc[sex]
            .equals(res.forecast(20, at=at).rates_conf_int())
        )

    gap = together["male"] - together["female"]
    estimate = both.estimate("life_expectancy", age=65, year=2030, until=90)
    assert_allclose(estimate.contrast("sex").summary_frame()["se"], gap.std(), rtol=1e-3)
    male, female = (
        both[sex].estimate("survival", age=65, until=90, year=2030) for sex in SEXES[::-1]
    )
    survival = both.life_table(year=2030, until=90).survival(65, 90).unstack()
    assert_allclose(
        (male - female).summary_frame()["se"], survival.diff(axis=1)["male"].std(), rtol=1e-3
    )


def test_at_may_leave_some_covariates_open(old):
    data = pd.concat([old.assign(region="east"), old.assign(region="west", deaths=old.deaths * 2)])
    res = fit(mg.Gompertz, "deaths ~ age + year + region + sex", data)
    assert set(res.forecast(5).labels.names) == {"region", "sex"}
    rates = res.forecast(5, at={"sex": "male"}).rates
    assert_allclose(rates.loc["west"], 2 * rates.loc["east"])


def test_a_covariate_that_changes_by_year_names_no_population(old):
    noise = np.random.default_rng(0).normal(size=(2, 39))
    data = old.assign(heat=noise[(old.sex == "male") * 1, old.year - 1974])
    res = fit(mg.Gompertz, "deaths ~ age + year + sex + heat", data)
    with pytest.raises(ValueError, match="'heat', which changes with the year"):
        res.forecast(5)
    assert list(res.forecast(5, at={"heat": 0}).labels) == SEXES


def test_groups_have_the_correlation_of_their_past_changes(old):
    fits = by_sex(old)
    changes = np.array([np.diff(fits[sex].kappa) for sex in SEXES])
    future = fits.simulate(20, nsim=4000, rng=1)
    yearly = future.kappa.xs(2021, level="year", axis=1) - future.kappa.xs(
        2020, level="year", axis=1
    )
    assert_allclose(yearly.corr(), np.corrcoef(changes), atol=0.03)
    for sex in SEXES:
        assert_same_distribution(e65(future)[sex], e65(fits[sex].simulate(20, nsim=4000, rng=2)))
        assert fits.forecast(20)[sex].rates.equals(fits[sex].forecast(20).rates)
    chosen = fits.simulate(20, nsim=4000, rng=1, at={"sex": "male"})
    assert_allclose(e65(chosen), e65(future)["male"])


def test_groups_meet_each_year_together_whatever_their_pasts(old):
    rows = old.query("sex == 'male'")
    shorter = rows.query("year >= 1990 and year != 2000").assign(sex="copy")
    future = by_sex(pd.concat([rows, shorter])).simulate(5, rng=1, parameter_uncertainty=False)
    assert future.kappa.xs(2013, level="year", axis=1).corr().iloc[0, 1] > 0.9


def test_groups_draw_their_parameters_independently(old):
    future = by_sex(old, mg.Gompertz, "deaths ~ age + year").simulate(20, nsim=2000, rng=1)
    assert abs(e65(future).corr().iloc[0, 1]) < 0.07


def test_populations_within_groups_keep_their_common_index(old):
    data = pd.concat([old.assign(source="all"), old.query("year > 1990").assign(source="late")])
    fits = mg.fit_groups(mg.LeeCarter, "deaths ~ sex", data, "source", exposure="exposure")
    kappa = fits.simulate(3, nsim=50, rng=1).kappa
    assert kappa.columns.names == ["source", "sex", "year"]
    assert_allclose(kappa["late", "male"], kappa["late", "female"])


def test_groups_that_end_in_different_years_are_named(old):
    with pytest.raises(ValueError, match=r"sex male.*2011.*sex female.*2013"):
        by_sex(old.query("sex == 'female' or year <= 2010")).simulate(5)


def test_a_group_without_a_fit_is_left_out(old):
    with pytest.warns(mg.DataWarning, match="1 of 3 groups failed"):
        fits = by_sex(pd.concat([old, old[:25].assign(sex="few")]))
    with pytest.warns(mg.DataWarning, match="left out: few"):
        assert list(fits.forecast(5).labels) == SEXES


def test_a_law_with_an_index_for_each_population(old):
    res = fit(mg.Gompertz, "deaths ~ 0 + sex:age + sex:C(year)", old)
    levels = [res.params.filter(regex=rf"sex\[{sex}\]:C") for sex in SEXES]
    future = res.simulate(20, nsim=4000, rng=1)
    assert_allclose(e65(future).corr(), np.corrcoef(np.diff(levels)), atol=0.03)
    alone = res.simulate(20, nsim=4000, rng=2, at={"sex": "male"})
    assert_same_distribution(e65(future)["male"], e65(alone))


def test_results_do_not_depend_on_the_workers_or_the_horizon(old):
    for res in (by_sex(old), fit(mg.ConvergingTrend, "deaths ~ 1", old, population="sex")):
        expected = e65(res.simulate(20, nsim=2100, rng=1))
        assert_allclose(e65(res.simulate(25, nsim=2100, rng=1, n_jobs=2)), expected, rtol=1e-10)


def test_a_couple_comes_from_one_future_and_not_from_one_seed(old):
    fits = by_sex(old)
    future = fits.simulate(20, nsim=200, rng=1)
    terms = {"interest": 0, "deferred": 9, "term": 1}
    both_alive = future["male"].joint(future["female"], (70, 68)).annuity(**terms)
    expected = future["male"].annuity(70, **terms) * future["female"].annuity(68, **terms)
    assert_allclose(both_alive, expected)

    his, hers = (fits[sex].simulate(20, nsim=200, rng=1) for sex in SEXES)
    with pytest.warns(mg.DataWarning, match="same seed"):
        his.joint(hers, (70, 68))


def test_a_book_that_contradicts_at_is_not_passed_over(old):
    res = fit(mg.LeeCarter, "deaths ~ sex", old)
    book = pd.DataFrame({"age": [70], "amount": [1], "sex": ["female"]})
    with pytest.warns(mg.DataWarning, match="sex is female in row 0"):
        res.forecast(10, at={"sex": "male"}).value(book, interest=0, term=5)


def test_the_frame_and_the_chart_have_every_population(old):
    forecast = by_sex(old).forecast(5)
    assert mg.LifeTable.from_frame(forecast.to_frame()).labels.names == ["sex", "year"]
    legend = forecast.plot("rate", age=80).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == SEXES


def test_a_backtest_sets_a_joint_fit_against_separate_ones(old):
    joint = fit(mg.LiLee, "deaths ~ 1", old, population="sex")
    separate = by_sex(old)
    options = {"origins": [2007], "nsim": 50, "progress": False}
    both = mg.backtest({"joint": joint, "separate": separate}, 5, **options)
    at_men = {"at": {"sex": "male"}}
    men = mg.backtest({"joint": (joint, at_men), "separate": separate["male"]}, 5, **options)
    columns = ["year", "age", "forecast", "lower", "upper"]
    assert_allclose(both.forecasts.query("sex == 'male'")[columns], men.forecasts[columns])
    assert_allclose(both.simulations.query("sex == 'male'")["crps"], men.simulations["crps"])
    with pytest.raises(ValueError, match=r"different data.*'at'"):
        mg.backtest([joint, separate["male"]], 5)


def test_yearly_factors_of_lives_bridge_a_gap():
    rng = np.random.default_rng(0)
    born = rng.uniform(1915, 1925, 3000)
    entry = rng.choice([2000, 2005], len(born)) - born
    remaining = np.log1p(rng.exponential(size=len(born)) * 0.1 / np.exp(0.1 * entry - 10.5)) / 0.1
    lives = pd.DataFrame({"born": born, "entry": entry, "exit": entry + np.minimum(remaining, 4)})
    lives["died"] = (remaining < 4) * 1
    res = mg.Gompertz.from_records("died ~ age + C(year // 1)", lives, birth="born").fit()
    last = res.params["C(year // 1)[T.2008.0]"]
    assert_allclose(res.forecast(2).kappa, last + last / 8 * np.arange(1, 3))
