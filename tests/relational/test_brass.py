import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mortglm as mg


def logit(rate):
    return np.log(np.expm1(rate))


def hazard(data):
    return np.logaddexp(0, -0.3 + 0.9 * logit(data.reference))


def build(data, standard, formula="deaths ~ 1", **options):
    return mg.Brass.from_formula(formula, data, exposure="exposure", standard=standard, **options)


@pytest.fixture
def data(portfolio):
    data = portfolio(hazard, family="binomial")
    return data.assign(ref=logit(data.reference), alive=data.exposure - data.deaths)


@pytest.fixture
def q(rates):
    return -np.expm1(-rates)


def test_likelihood_is_logistic_regression(data, q):
    res = build(data, q, family="binomial").fit()
    glm = smf.glm("deaths + alive ~ ref", data, family=sm.families.Binomial()).fit()
    assert list(res.params.index) == ["Intercept", "standard"]
    assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-6)
    assert_allclose(res.aic, glm.aic)
    assert res.wald_test("Intercept = -0.3, standard = 0.9").pvalue > 0.01
    assert list(res.wald_test_terms().table.index) == ["Intercept", "standard"]


def test_least_squares_is_a_regression_of_logits(data, q):
    ols = smf.ols("np.log(deaths / alive) ~ ref", data).fit()
    on_counts = build(data, q, family="binomial", estimator="ols").fit()
    on_q = mg.Brass.from_formula("I(deaths / exposure) ~ 1", data, standard=q, family="binomial")
    for res in (on_counts, on_q.fit()):
        assert_allclose([res.params, res.bse], [ols.params, ols.bse])


def test_person_years_recover_the_parameters(portfolio, rates):
    res = build(portfolio(hazard, size=10**6), rates).fit()
    assert (abs(res.params - [-0.3, 0.9]) < 3 * res.bse).all()


def test_coefficients_by_age(portfolio, by_year):
    data = portfolio(hazard, family="binomial", years=range(1990, 2020, 3)).query("age < 59")
    data = data.assign(ref=logit(data.reference), alive=data.exposure - data.deaths)
    options = {"family": "binomial", "standard_kind": "rate"}
    for formula in ("age", "C(age)"):
        res = build(data, by_year, f"deaths ~ {formula}", slope=formula, **options).fit()
        terms = "age * ref" if formula == "age" else "C(age) + C(age):ref"
        glm = smf.glm(f"deaths + alive ~ {terms}", data, family=sm.families.Binomial()).fit()
        assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-5)
    assert "standard[57]" in res.params


def test_it_reaches_the_standards_other_ages_and_years(portfolio, by_year):
    res = build(portfolio(hazard, years=range(2000, 2005)), by_year).fit()
    a, b = res.params
    wanted = np.logaddexp(0, a + b * logit(by_year))
    assert_allclose(res.predict(age=[30, 110], year=2040), wanted.loc[[30, 110], 2040])
    assert_allclose(res.forecast(36).rates, wanted.loc[55:89, 2005:])
    assert_allclose(res.life_table({"year": 2030}, age=30).rates, wanted[2030])
    with pytest.raises(ValueError, match="lacks year 2041"):
        res.forecast(37)


def test_a_closing_probability_of_one_stays_one(data, q):
    q[110] = 1.0
    res = build(data, q, family="binomial").fit()
    assert_allclose(res.predict(age=[110], which="probability"), 1)


def expectancy(q):
    table = mg.LifeTable.from_probabilities(pd.Series(np.asarray(q), range(55, 90)), last_width=1)
    return table.life_expectancy(60)


def test_life_expectancy_agrees_with_a_constrained_search(data, q):
    res = build(data, q, family="binomial", estimator="expectancy", expectancy_age=60).fit()
    observed = expectancy(data.deaths / data.exposure)
    assert 0 <= expectancy(res.predict(which="probability")) - observed < 1e-6

    def matching(slope):
        def gap(level):
            return expectancy(special.expit(level + slope * data.ref)) - observed

        return optimize.brentq(gap, -2, 2)

    def loss(slope):
        fitted = special.expit(matching(slope) + slope * data.ref)
        return -stats.binom.logpmf(data.deaths, data.exposure, fitted).sum()

    slope = optimize.minimize_scalar(loss, bounds=(0.8, 1), options={"xatol": 1e-7}).x
    assert_allclose(res.params, [matching(slope), slope], atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_life_expectancy_errors_are_the_delta_methods(family):
    """Differentiate the estimate in each row's deaths. Unequal exposures cost it precision."""
    ages = pd.Index(range(80, 86), name="age")
    standard = pd.Series(np.geomspace(0.1, 0.4, 6), ages)
    data = pd.DataFrame({"age": ages, "exposure": [200, 9000, 500, 8000, 300, 4000]})
    data["deaths"] = data.exposure * standard.to_numpy()

    def fit(data):
        return build(data, standard, family=family, estimator="expectancy").fit()

    res = fit(data)
    moved = [fit(data.assign(deaths=data.deaths + step)).params for step in 1e-2 * np.eye(6)]
    slopes = (np.array(moved) - res.params.to_numpy()) / 1e-2
    variance = data.deaths * (1 - standard.to_numpy() * (family == "binomial"))
    assert_allclose(res.cov_params(), (slopes.T * variance.to_numpy()) @ slopes, rtol=1e-3)
    assert (res.bse > 1.2 * build(data, standard, family=family).fit().bse).any()


def test_life_expectancy_from_rates_alone_and_with_an_open_group(denmark):
    data = denmark.query("year == 2012 and age >= 60").assign(m=lambda d: d.deaths / d.exposure)
    men, women = data.query("sex == 'male'"), data.query("sex == 'female'")
    standard = mg.LifeTable.from_frame(women)
    res = mg.Brass.from_formula("m ~ 1", men, standard=standard, estimator="expectancy").fit()
    assert_allclose(
        res.life_table().life_expectancy(60), mg.LifeTable.from_frame(men).life_expectancy(60)
    )


def test_bad_requests(data, rates):
    with pytest.raises(ValueError, match="gap or overlap after age 69"):
        build(data.query("age != 70"), rates, estimator="expectancy")
    with pytest.raises(ValueError, match="not among the fitted ages"):
        build(data, rates, estimator="expectancy", expectancy_age=20)
    with pytest.raises(ValueError, match="expectancy_age belongs"):
        build(data, rates, expectancy_age=60)
    with pytest.raises(ValueError, match="newton"):
        build(data, rates, estimator="expectancy").fit(method="bfgs")
    with pytest.raises(ValueError, match="collinear"):
        build(data, rates, "deaths ~ C(age // 2) + ref")
    with pytest.raises(TypeError, match="fit_constrained"):
        build(data, rates, slope=1)
