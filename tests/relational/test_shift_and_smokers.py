import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

import mortglm as mg


def build(data, standard, formula="deaths ~ 1", **options):
    options |= {"exposure": "exposure", "standard": standard}
    return mg.ShiftedStandard.from_formula(formula, data, **options)


@pytest.mark.parametrize("estimator", ["mle", "chi2", "expectancy", "ols"])
@pytest.mark.parametrize("along", ["age", "year"])
def test_a_known_shift_is_recovered(portfolio, true_rate, by_year, along, estimator):
    shift = {"age": 0, "year": 0, along: -3.4}
    data = portfolio(lambda d: true_rate(d.age + shift["age"], d.year + shift["year"]), size=50_000)
    res = build(data, by_year, along=along, estimator=estimator).fit()
    assert res.converged
    assert abs(res.params.iloc[0] + 3.4) < 3 * res.bse.iloc[0] < 2


def test_chi2_agrees_with_a_search_on_the_standards_own_formula(portfolio, true_rate, rates):
    data = portfolio(lambda d: true_rate(d.age + 2.3))
    res = build(data, rates, estimator="chi2").fit()

    def chi2(shift):
        expected = data.exposure * true_rate(data.age + shift)
        return ((data.deaths - expected) ** 2 / expected).sum()

    assert_allclose(res.params, optimize.minimize_scalar(chi2, bounds=(0, 5)).x, atol=1e-3)
    distances = res.distances()["chi2"]
    assert (distances.index[0], distances.idxmin(), distances.index[-1]) == (-25, 2, 21)
    assert_allclose(distances, [chi2(shift) for shift in distances.index])


def test_life_expectancy_is_matched_on_a_rough_standard(denmark):
    men = denmark.query("sex == 'male' and 60 <= age <= 90")
    data = men.query("year == 2000")
    res = build(data, men, along="year", estimator="expectancy")
    res = res.fit()
    assert_allclose(res.params, 0, atol=1e-5)
    assert_allclose(res.distances().loc[0], 0, atol=1e-9)


def test_a_shift_for_each_sex_and_its_derivatives(portfolio, true_rate, rates):
    data = portfolio(lambda d: true_rate(d.age + np.where(d.sex == "m", 2, -4)), sexes="fm")
    model = build(data, rates, "deaths ~ 0 + sex")
    res = model.fit()
    assert (abs(res.params - [-4, 2]) < 3 * res.bse).all()
    at = np.array([-3.3, 1.6])
    assert_allclose(model.score(at), approx_fprime(at, model.loglike, centered=True), 1e-5)
    assert_allclose(model.hessian(at), approx_fprime(at, model.score, centered=True), 1e-5, 1e-3)
    assert res.life_table({"sex": "m"}).ages[-1] in (107, 108)
    with pytest.raises(ValueError, match="needs age 11"):
        res.predict({"age": 110, "sex": "m"})


def test_a_shifted_standard_forecasts(portfolio, true_rate, by_year):
    data = portfolio(lambda d: true_rate(d.age, d.year + 5), years=[2000, 2001])
    res = build(data, by_year, along="year").fit_constrained("Intercept = 5")
    assert_allclose(res.forecast(10).rates, by_year.loc[55:89, 2007:2016])


def test_a_standard_that_is_too_short(portfolio, true_rate, rates):
    data = portfolio(lambda d: true_rate(d.age + 5))
    with pytest.warns(mg.DataWarning, match="shifts of -25 to 2"):
        build(data, rates.loc[:91]).fit()
    for standard, options, message in [
        (rates.loc[55:89], {}, "no room"),
        (rates.loc[60:89], {}, "lacks ages 55"),
        ("reference", {}, "column cannot"),
        (rates, {"along": "year"}, "by age and year"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(data, standard, **options)


@pytest.mark.parametrize(
    ("prevalence", "attributable", "reduction"),
    [(0.40, 1 / 3, 0.5556), (0.28, 1 / 3, 0.6410), (0.26, 1 / 16, 0.2041), (0.14, 1 / 16, 0.3226)],
)
def test_planchets_table_of_smokers(rates, prevalence, attributable, reduction):
    """Section 2.2.2, whose 20.41 % goes with 26 % of smokers and not the printed 29 %."""
    split = mg.split_smokers(rates.loc[35:64], prevalence=prevalence, attributable=attributable)
    assert_allclose(1 - split.non_smoker / split.smoker, reduction, atol=5e-5)


def test_smokers_and_non_smokers_mix_back_to_the_table(rates):
    smoking = pd.Series(np.linspace(0.4, 0, len(rates)), rates.index)
    shares = {"prevalence": smoking[::-1], "attributable": smoking / 2}
    split = mg.split_smokers(mg.LifeTable.from_rates(rates), **shares)
    mixed = smoking * split["smoker"].rates + (1 - smoking) * split["non_smoker"].rates
    assert_allclose(mixed, rates)


def test_impossible_shares(rates):
    for prevalence, attributable, message in [
        (40, 0.3, "prevalence is not"),
        (0.4, 1, "attributable is not"),
        (0, 0.1, "nobody smokes"),
        (pd.Series({35: 0.4}), 0.1, "lacks ages 30"),
    ]:
        with pytest.raises(ValueError, match=message):
            mg.split_smokers(rates, prevalence=prevalence, attributable=attributable)
    with pytest.warns(mg.DataWarning, match="exceeds 1"):
        mg.split_smokers(rates, prevalence=0.1, attributable=0.3)


@pytest.mark.parametrize(("shift", "first", "last"), [(-2.66, 60, 99), (2.66, 55, 94)])
def test_only_the_rows_past_the_standards_end_are_extrapolated(shift, first, last):
    def rate(age):
        return np.exp(-10 + 0.09 * age + 0.3 * np.sin(age / 6))

    ages, own = np.arange(60, 95), np.arange(first, last + 1)
    data = pd.DataFrame({"age": ages, "exposure": 1e5, "deaths": 1e5 * rate(ages + shift)})
    model = build(data, pd.Series(rate(own), pd.Index(own, name="age")))
    with pytest.warns(mg.DataWarning, match="straight line"):
        res = model.fit()
    inside = (ages + shift > first + 1) & (ages + shift < last - 1)
    assert_allclose(model.predict([shift])[inside], rate(ages + shift)[inside], 1e-4)
    assert_allclose(res.params, shift, atol=0.05)
    at = np.array([shift + 0.2])
    assert_allclose(model.score(at), approx_fprime(at, model.loglike, centered=True)[0], 1e-5)
    table = res.life_table(to_age=99)
    assert table.ages[-1] == last
    assert_allclose(table.rates.loc[60:94], res.predict())


def test_the_distance_between_sums_of_life_expectancies(portfolio, true_rate, rates):
    data = portfolio(lambda d: true_rate(d.age + 2))
    totals = data.groupby("age")[["deaths", "exposure"]].sum()
    observed, shifted = (
        mg.LifeTable.from_rates(values, last_width=1).to_frame()["ex"].sum()
        for values in (totals.deaths / totals.exposure, rates.shift(-3).loc[totals.index])
    )
    distances = build(data, rates, estimator="expectancy").fit().distances()
    assert_allclose(distances.loc[3, "expectancy_sum"], shifted - observed)
