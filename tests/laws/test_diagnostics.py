"""The goodness-of-fit test, on laws and on a surface."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortglm as mg


def test_it_is_pearsons_test(old, fit):
    res = fit(mg.Gompertz, old, "deaths ~ age * sex")
    test, expected = res.goodness_of_fit(), stats.chisquare(old["deaths"], res.fittedvalues, ddof=3)
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((expected[0], 74, expected[1]))
    assert test.table.index.equals(old.index)
    assert res.model.fit(scale="X2").goodness_of_fit().pvalue == test.pvalue


def test_least_squares_is_judged_on_the_deaths_of_every_row(men, fit_cohort):
    data = men.assign(deaths=men["deaths"].mask(men["age"] == 99, 0))
    with pytest.warns(mg.DataWarning, match="Left out"):
        res = fit_cohort(mg.KannistoLogit, data, estimator="ols")
    q, alive = res.predict(data, which="probability"), data["exposure"]
    test = res.goodness_of_fit()
    assert test.df == 18
    assert test.statistic == pytest.approx(
        ((data["deaths"] - alive * q) ** 2 / (alive * q * (1 - q))).sum()
    )


@pytest.mark.parametrize("model", [mg.LeeCarterPoisson, mg.LeeCarter])
def test_a_surface(denmark, fit, model):
    data = denmark.query("sex == 'male' and 60 <= age < 70 and year > 2000")
    res = fit(model, data, "deaths ~ 1")
    test, expected = res.goodness_of_fit(), res.predict(which="deaths")
    assert test.df == 120 - (10 + 10 + 12 - 2)
    assert test.statistic == pytest.approx(((data["deaths"] - expected) ** 2 / expected).sum())


def test_thin_cells_warn_and_are_pooled_along_age_within_a_population(denmark, fit):
    data = denmark.query("year == 2012 and 30 <= age <= 98").sample(frac=1, random_state=0)
    data = data.assign(deaths=data["deaths"] // 40, exposure=data["exposure"] / 40)
    res = fit(mg.Gompertz, data, "deaths ~ age + sex")
    with pytest.warns(mg.DataWarning, match="min_expected=5"):
        res.goodness_of_fit()
    test = res.goodness_of_fit(min_expected=5)
    assert test.table["expected"].min() >= 5
    assert test.df == len(test.table) - 3

    ordered = data.sort_values(["sex", "age"])
    cells = ordered.groupby(ordered.index.isin(test.table.index).cumsum())
    assert (cells["sex"].nunique() == 1).all()
    assert list(cells["deaths"].sum()) == list(test.table["observed"])
    with pytest.raises(ValueError, match="no degrees of freedom"):
        res.goodness_of_fit(min_expected=1e6)


def test_pooled_pvalues_are_uniform_on_thin_data():
    age, rng = np.arange(40, 100), np.random.default_rng(2)
    design = pd.DataFrame({"const": 1.0, "age": age})
    draws = rng.poisson(100 * np.exp(-11 + 0.1 * age), (60, len(age)))
    fits = (mg.Gompertz(deaths, design, exposure=100).fit() for deaths in draws)
    pvalues = [res.goodness_of_fit(min_expected=5).pvalue for res in fits]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_it_needs_deaths(men):
    res = mg.Gompertz.from_formula("I(deaths / exposure) ~ age", men).fit()
    with pytest.raises(ValueError, match="exposure"):
        res.goodness_of_fit()
