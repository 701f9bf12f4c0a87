import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortglm as mg
from mortglm.base.access import specification_of


def fit(data, standard, formula="deaths ~ 1", **options):
    return mg.RelativeHazard.from_formula(
        formula, data, exposure="exposure", standard=standard, **options
    ).fit()


def test_poisson_agrees_with_glm_and_recovers_the_ratios(portfolio, rates):
    data = portfolio(lambda d: d.reference * np.where(d.sex == "m", 1.2, 0.8), sexes="fm")
    res = fit(data, rates, "deaths ~ sex + age")
    offset = np.log(data.exposure * data.reference)
    glm = smf.glm("deaths ~ sex + age", data, family=sm.families.Poisson(), offset=offset).fit()
    assert_allclose(res.params, glm.params, atol=1e-8)
    assert_allclose(res.bse, glm.bse, rtol=1e-5)
    assert_allclose(res.aic, glm.aic)
    assert (abs(res.params - np.log([0.8, 1.5, 1])) < 3 * res.bse).all()


def test_binomial_is_a_complementary_log_log_regression(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference, family="binomial")
    res = fit(data, -np.expm1(-rates), family="binomial")
    outcome = np.column_stack([data.deaths, data.exposure - data.deaths])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.GLM(outcome, np.ones(len(data)), family, offset=np.log(data.reference)).fit()
    assert_allclose([res.params.iloc[0], res.llf], [glm.params[0], glm.llf])


def test_smr_has_the_exact_poisson_interval(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference, size=20, sexes="fm")
    res = fit(data, rates, "deaths ~ sex")
    smr, expected = res.smr().loc["all"], (data.exposure * data.reference).sum()
    actual = data.deaths.sum()
    assert_allclose(smr[["actual", "expected", "ratio"]], [actual, expected, actual / expected])
    assert_allclose(stats.poisson.sf(actual - 1, smr["lower"] * expected), 0.025)
    assert_allclose(stats.poisson.cdf(actual, smr["upper"] * expected), 0.025)
    tails = stats.poisson.cdf(actual, expected), stats.poisson.sf(actual - 1, expected)
    assert_allclose(smr["pvalue"], 2 * min(tails))
    assert_allclose(res.smr("sex")["ratio"], np.exp(res.params.cumsum()))
    assert res.smr(["sex", "age"]).index.names == ["sex", "age"]
    res.remove_data()
    assert f"{smr['upper']:.4f}" in str(res.summary())


def test_smr_of_a_group_without_deaths(portfolio, rates):
    data = portfolio(lambda d: d.reference * (d.sex == "m"), size=10, sexes="fm")
    smr = fit(data.query("(age < 70) == (sex == 'f')"), rates).smr("sex").loc["f"]
    assert_allclose(smr[["ratio", "lower", "upper"]], [0, 0, -np.log(0.025) / smr["expected"]])


def test_smr_counts_the_rows_that_least_squares_leaves_out(portfolio, rates):
    data = portfolio(lambda d: d.reference, size=30)
    with pytest.warns(mg.DataWarning, match="Left out"):
        ols = fit(data, rates, estimator="ols")
    assert_allclose(ols.smr(data.age > 70), fit(data, rates).smr(data.age > 70))


def test_ratio_and_chi2_on_q_have_their_closed_forms(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference, family="binomial")
    q = -np.expm1(-rates)
    expected = data.exposure * q[data.age].to_numpy()
    ratio = fit(data, q, family="binomial", estimator="ratio")
    alpha = data.deaths.sum() / expected.sum()
    variance = (alpha * expected * (1 - alpha * expected / data.exposure)).sum()
    assert_allclose(np.exp(ratio.params), alpha)
    assert_allclose(ratio.bse, np.sqrt(variance) / data.deaths.sum())
    assert_allclose(ratio.predict(age=[40, 100], which="probability"), alpha * q[[40, 100]])
    assert_allclose(ratio.llf, stats.binom.logpmf(data.deaths, 5000, alpha * expected / 5000).sum())

    chi2 = fit(data, q, family="binomial", estimator="chi2")
    assert_allclose(
        np.exp(chi2.params), np.sqrt((data.deaths**2 / expected).sum() / expected.sum())
    )
    assert "q = exp(X b) * q" in str(chi2.summary())


def test_chi2_with_covariates_agrees_with_scipy(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference)
    res = fit(data, rates, "deaths ~ I(age - 70)", estimator="chi2")

    def residuals(b):
        mean = data.exposure * data.reference * np.exp(b[0] + b[1] * (data.age - 70))
        return (data.deaths - mean) / np.sqrt(mean)

    assert_allclose(res.params, optimize.least_squares(residuals, [0, 0], ftol=1e-14).x, atol=1e-7)
    assert_allclose(res.model.fit(method="bfgs").params, res.params, atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_chi2_reports_its_own_spread_and_bias(portfolio, rates, family):
    """In sparse cells it is far noisier than maximum likelihood, and biased."""
    data = portfolio(lambda d: d.reference, size=40, family=family)
    unit = rates if family == "poisson" else -np.expm1(-rates)
    mean = 40 * unit[data.age].to_numpy()
    model = mg.RelativeHazard.from_formula(
        "deaths ~ 1", data, exposure="exposure", standard=unit, family=family, estimator="chi2"
    )
    with pytest.warns(mg.DataWarning, match="overstates mortality"):
        model.fit()
    rng = np.random.default_rng(1)
    shape = (50_000, len(mean))
    deaths = rng.poisson(mean, shape) if family == "poisson" else rng.binomial(40, mean / 40, shape)
    score = (deaths**2 / mean - mean).sum(axis=1) / 2
    likelihood = specification_of(model).likelihood
    truth = likelihood.predictor.at(np.zeros(1))
    centre, variance = likelihood.family.score_moments(truth.log_rate)
    slope = np.abs(truth.jacobian()[:, 0])
    assert_allclose([centre @ slope, variance @ slope**2], [score.mean(), score.var()], rtol=0.02)


def test_robust_errors_of_the_ratio_are_those_of_a_poisson_glm(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference, family="binomial")
    q = -np.expm1(-rates)
    options = {"exposure": "exposure", "standard": q, "family": "binomial", "estimator": "ratio"}
    res = mg.RelativeHazard.from_formula("deaths ~ age", data, **options).fit(cov_type="HC0")
    offset = np.log(5000 * q[data.age].to_numpy())
    glm = smf.glm("deaths ~ age", data, family=sm.families.Poisson(), offset=offset)
    assert_allclose(res.bse, glm.fit(cov_type="HC0").bse, rtol=1e-6)


def test_a_ratio_that_takes_q_past_one_is_refused():
    data = pd.DataFrame(
        {"age": [90, 91], "deaths": [40, 9], "exposure": [100, 10], "q": [0.1, 0.6]}
    )
    with pytest.raises(ValueError, match="reaches 1 at age 91"):
        fit(data, "q", family="binomial", estimator="ratio")


def test_likelihood_tests_refuse_other_estimators(portfolio, rates):
    data = portfolio(lambda d: 0.8 * d.reference)
    chi2, large = fit(data, rates, estimator="chi2"), fit(data, rates, "deaths ~ age")
    tests = [
        lambda: mg.lr_test(chi2, large),
        chi2.profile_conf_int,
        lambda: chi2.score_test("Intercept = 0"),
    ]
    for test in tests:
        with pytest.raises(ValueError, match="maximum of a likelihood"):
            test()
    assert_allclose(mg.compare({"chi2": chi2, "mle": large}).loc["chi2", "aic"], chi2.aic)


@pytest.fixture
def lives(rates):
    """Ages at death under 1.5 times the standard, by inverting its cumulative hazard."""
    rng = np.random.default_rng(0)
    edges, cumulative = np.r_[rates.index, 300], np.r_[0, np.cumsum(rates * np.r_[[1] * 80, 190])]
    entry = rng.uniform(40, 70, 3000)
    spent = rng.exponential(size=3000) / 1.5
    death = np.interp(np.interp(entry, edges, cumulative) + spent, cumulative, edges)
    return pd.DataFrame({"entry": entry, "death": death, "spent": spent, "x": rng.random(3000)})


def test_lifetimes(lives, rates):
    options = {"standard": mg.LifeTable.from_rates(rates), "entry": "entry"}
    res = mg.RelativeHazard.from_lifetimes("death ~ 1", lives, **options).fit()
    assert_allclose(res.params, -np.euler_gamma - np.log(lives.spent).mean())
    assert_allclose(res.bse, np.pi / np.sqrt(6 * 3000))
    assert abs(res.params.iloc[0] - np.log(1.5)) < 3 * res.bse.iloc[0]
    assert_allclose(res.predict(age=[80]), rates[80] * np.exp(res.params))

    res = mg.RelativeHazard.from_lifetimes("death ~ x", lives, **options).fit(cov_type="HC1")
    ols = smf.ols("I(-np.euler_gamma - np.log(spent)) ~ x", lives).fit(cov_type="HC1")
    assert_allclose([res.params, res.bse], [ols.params, ols.bse])


def test_lifetimes_refuse_what_they_cannot_use(lives, rates, by_year, portfolio):
    build = mg.RelativeHazard.from_lifetimes
    with pytest.raises(ValueError, match="above the age at entry"):
        build("death ~ 1", lives, standard=rates, entry=60)
    with pytest.raises(ValueError, match="bootstrap is not available"):
        build("death ~ 1", lives[lives.death < 110], standard=rates, entry="entry").fit().bootstrap(
            9
        )
    with pytest.raises(ValueError, match="lacks ages 0, 1"):
        build("death ~ 1", lives[:9], standard=rates)
    with pytest.raises(ValueError, match="one for each year"):
        build("death ~ 1", lives[:9].assign(year=2000), standard=by_year, entry="entry")
    with pytest.raises(ValueError, match="one row for each death"):
        fit(portfolio(lambda d: d.reference), rates, estimator="lifetimes")
