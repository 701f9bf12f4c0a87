"""A converging trend of several populations: each as it is alone, with correlated errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")


def fit(data, **options):
    return mg.ConvergingTrend.from_formula("deaths ~ 1", data, exposure="exposure", **options).fit()


def errors(res, nsim=4000, rng=1):
    return res.simulate(15, nsim=nsim, rng=rng).life_expectancy(65, year=2027, until=90)


@pytest.fixture(scope="module")
def old(denmark):
    return denmark.query("60 <= age <= 89")


@pytest.fixture(scope="module")
def three(old):
    return pd.concat([old, old.query("sex == 'male'").assign(sex="other")]).rename(
        columns={"sex": "group"}
    )


def test_each_population_is_as_it_is_alone(old):
    both = fit(old, population="sex")
    rows = old.query("sex == 'male'")
    men = fit(rows)
    assert_allclose(both.improvement["male"], men.improvement)
    assert_allclose(both.resid_deviance[rows.index], men.resid_deviance)
    assert_allclose(both.life_table(year=2020)["male"].rates, men.life_table(year=2020).rates)
    assert_allclose(both.forecast(9).rates_conf_int().loc["male"], men.forecast(9).rates_conf_int())
    later = old.query("year == 2012").assign(year=2020)
    limits = both.get_prediction(later).summary_frame()[later.sex == "male"]
    assert_allclose(limits, men.get_prediction(later[later.sex == "male"]).summary_frame())

    paths = both.simulate(9, nsim=8000, rng=1)["male"].rates([60, 89], year=[2013, 2021])
    expected = men.forecast(9).rates_conf_int(0.2).loc[paths.columns]
    assert_allclose(np.ptp(paths.quantile([0.1, 0.9]), axis=0), np.ptp(expected, axis=1), rtol=0.05)


@pytest.mark.parametrize(("given", "expected"), [(None, 0.7), (0, 0), (-0.5, -0.5), (1, 1)])
def test_errors_have_the_correlation(old, given, expected):
    found = errors(fit(old, population="sex", correlation=given)).corr().iloc[0, 1]
    assert found == pytest.approx(expected, abs=0.04)


def test_a_number_or_a_matrix_serves_many_populations(three):
    labels = ["other", "male", "female"]
    matrix = pd.DataFrame([[1, 0.2, 0], [0.2, 1, 0.8], [0, 0.8, 1]], labels, labels)
    found = errors(fit(three, population="group", correlation=matrix)).corr()
    assert_allclose(found.loc[labels, labels], matrix, atol=0.04)
    found = errors(fit(three, population="group", correlation=0.3)).corr()
    assert_allclose(found, 0.3 + 0.7 * np.eye(3), atol=0.04)


def test_populations_may_have_other_ages_and_scenarios(old):
    rows = old.query("sex == 'female' or age >= 65")
    weights = np.where((rows.sex == "male") & (rows.year == 2012), 0.5, 1)
    future = fit(rows, population="sex", weights=weights).simulate(3, nsim=4000, rng=1)
    assert 0.55 < future.life_expectancy(65, year=2015, until=90).corr().iloc[0, 1] < 0.75


def test_several_columns_are_saved_and_backtested(old, tmp_path):
    data = pd.concat([old.assign(country="a"), old.query("year > 1980").assign(country="b")])
    labels = pd.MultiIndex.from_product([["a", "b"], ["female", "male"]])
    matrix = pd.DataFrame(np.kron([[1, 0.2], [0.2, 1]], [[1, 0.7], [0.7, 1]]), labels, labels)
    res = fit(data, population=["country", "sex"], correlation=matrix)
    res.save(tmp_path / "trend.mortglm")
    assert errors(mg.load(tmp_path / "trend.mortglm"), 20).equals(errors(res, 20))
    assert res.forecast(3, at={"sex": "male"}).labels.name == "country"
    assert "b, female (sigma" in res.summary().as_text()

    options = {"origins": 2005, "nsim": 0, "progress": False}
    scored = mg.backtest(res, 3, **options).forecasts.query("country == 'a' and sex == 'male'")
    alone = mg.backtest(fit(old.query("sex == 'male'")), 3, **options).forecasts
    assert_allclose(scored["upper"], alone["upper"])


def test_each_population_meets_its_own_life_expectancy(denmark):
    both = fit(denmark, population="sex")
    targets = both.forecast(3).life_expectancy() + np.repeat([1, 2], 3)
    assert_allclose(both.forecast(3, expectancy=targets).life_expectancy(), targets)
    with pytest.raises(ValueError, match="level for 'sex'"):
        both.forecast(3, expectancy=targets["male"])


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (None, "differ in 'group', so give correlation="),
        (-0.6, "between -0.5 and 1"),
        ("high", "a row and a column for each"),
        (pd.DataFrame(np.eye(2), ["male", "female"], ["male", "female"]), "lacks other"),
        (np.ones((3, 3)) / 2, "1 on its diagonal"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "negative eigenvalue"),
    ],
)
def test_a_bad_correlation_is_refused(three, correlation, message):
    with pytest.raises(ValueError, match=message):
        fit(three, population="group", correlation=correlation)


def test_unknown_and_short_populations_are_named(old):
    both = fit(old, population="sex")
    with pytest.raises(ValueError, match="must be one of 'female', 'male', not 'men'"):
        both.forecast(3, at={"sex": "men"})
    with pytest.raises(ValueError, match="no population men"):
        both.predict(old[:2].assign(sex="men"))
    with pytest.raises(ValueError, match="For sex male: Too few years"):
        fit(old.query("sex == 'female' or year > 2005"), population="sex")
    with pytest.raises(ValueError, match="give population= too"):
        fit(old.query("sex == 'male'"), correlation=0.5)


def test_correlations_by_column_multiply(old, tmp_path):
    four = pd.concat([old.assign(country="A"), old.assign(country="B")], ignore_index=True)
    columns = ["country", "sex"]
    res = fit(four, population=columns, correlation={"sex": 0.7, "country": 0.3})
    matrix = np.kron([[1, 0.3], [0.3, 1]], [[1, 0.7], [0.7, 1]])
    assert_allclose(errors(res).corr(), matrix, atol=0.05)

    labels = res.forecast(1).labels.swaplevel()
    swapped = fit(four, population=columns, correlation=pd.DataFrame(matrix, labels, labels))
    res.save(tmp_path / "four.mortglm")
    for same in (swapped, mg.load(tmp_path / "four.mortglm")):
        assert_allclose(errors(same, nsim=5), errors(res, nsim=5))
    with pytest.raises(ValueError, match="for each of 'country', 'sex', but has 'sex'"):
        fit(four, population=columns, correlation={"sex": 0.7})


def test_each_population_may_have_its_own_long_term_rate(old, tmp_path):
    rates = {"male": 0.01, "female": "history"}
    res = fit(old, population="sex", long_term=rates)
    assert "by population" in str(res.summary())
    fits = [res, fit(old, population="sex", long_term=res.long_term)]
    fits.append(fit(old, population="sex", long_term=res.long_term.unstack("sex")))
    for number, each in enumerate(list(fits)):
        each.save(tmp_path / f"{number}.mortglm")
        fits.append(mg.load(tmp_path / f"{number}.mortglm"))
    for sex, rate in rates.items():
        alone = fit(old[old["sex"] == sex], long_term=rate).forecast(30).rates
        for each in fits:
            assert_allclose(each.forecast(30)[sex].rates, alone)
    with pytest.raises(ValueError, match="long_term lacks sex female"):
        fit(old, population="sex", long_term={"male": 0.01})
