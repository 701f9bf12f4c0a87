"""Doray's linearisation of Perks' law."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import mortglm as mg


def regressions(age, rate):
    """Section 4 of the paper: the slope, and the coefficients of 1, z and z squared."""
    slope = sm.OLS(special.logit(rate), sm.add_constant(age)).fit().params[1]
    powers = np.exp(slope * (age - 90))[:, None] ** np.arange(3)
    return slope, sm.OLS(rate / (1 - rate), powers).fit().params


def by_the_paper(age, rate):
    slope, (beta, eta, psi) = regressions(age, rate)
    gamma = np.roots([1, -eta, beta * psi]).max()
    a = beta / (1 + beta)
    b = gamma * (1 - a)
    c = b - psi / gamma * (1 - a)
    return np.array([np.log(b) - 90 * slope, slope, a, c / b])


def observed(cohort):
    rate = -np.log1p(-cohort["deaths"] / cohort["exposure"])
    return cohort["age"].to_numpy() + 0.5, rate.to_numpy()


@pytest.fixture(scope="module")
def res(men, fit_cohort):
    return fit_cohort(mg.PerksNLS, men, estimator="taylor")


def test_it_is_the_papers_two_regressions(res, men):
    assert_allclose(res.params, by_the_paper(*observed(men)), rtol=1e-8)


def test_it_is_exact_for_kannistos_law():
    age = np.arange(80, 105)
    data = pd.DataFrame({"age": age, "rate": special.expit(-11 + 0.11 * age)})
    estimate = mg.PerksNLS.from_formula("rate ~ age", data, estimator="taylor").fit().params
    assert_allclose(estimate, [-11, 0.11, 0, 1], atol=1e-7)


def test_the_covariance_is_the_delta_method_through_both_regressions(men, fit_cohort):
    # The neglected terms are multiples of residuals, so take rates that the expansion fits.
    age = observed(men)[0]
    z = np.exp(0.1 * (age - 90))
    odds = (0.01 + 0.25 * z) * (1 + 0.03 * z)
    rate = odds / (1 + odds)
    q = -np.expm1(-rate)
    res = fit_cohort(mg.PerksNLS, men.assign(deaths=men["exposure"] * q), estimator="taylor")
    jacobian = optimize.approx_fprime(rate, lambda rate: by_the_paper(age, rate), 1e-7)
    variance = (q / (1 - q) / men["exposure"]).to_numpy()
    assert_allclose(res.cov_params(), (jacobian * variance) @ jacobian.T, rtol=0.02)


def test_standard_errors_match_the_scatter_of_refits(men, fit_cohort):
    large = men.assign(deaths=100 * men["deaths"], exposure=100 * men["exposure"])
    res = fit_cohort(mg.PerksNLS, large, estimator="taylor")
    draws = res.bootstrap(400, kind="semiparametric", rng=1, progress=False)
    assert draws.n_failed == 0
    assert_allclose(draws.bse, res.bse, rtol=0.15)


def test_a_negative_beard_is_held_at_zero_and_reported(canada, fit_cohort):
    women = canada.query("sex == 'female'")
    age, rate = observed(women)
    raw = by_the_paper(age, rate)
    with pytest.warns(mg.DataWarning, match=f"beard = {raw[3]:.4g}, outside Perks' law"):
        res = fit_cohort(mg.PerksNLS, women, estimator="taylor")
    assert res.on_bound == ["beard"]

    def odds(age, level, a):
        growth = np.exp(level + raw[1] * age) / (1 - a)
        return (a / (1 - a) + growth) * (1 + growth)

    best = optimize.curve_fit(odds, age, rate / (1 - rate), [-11, 0.01], xtol=1e-13, ftol=1e-13)[0]
    assert_allclose(res.params[["Intercept", "makeham"]], best, rtol=1e-6)


def test_a_negative_makeham_with_covariates(old, fit):
    with pytest.warns(mg.DataWarning, match="makeham = -0.00"):
        res = fit(mg.PerksNLS, old, "deaths ~ age * sex", estimator="taylor")
    kannisto = fit(mg.KannistoLogit, old, "deaths ~ age * sex", estimator="ols")
    assert res.on_bound == ["makeham"]
    assert_allclose(res.params.iloc[1:4], kannisto.params.iloc[1:])


def test_no_real_root():
    age = np.arange(60.0, 100)
    rate = 0.05 + np.exp(0.2 * (age - 108))
    beta, eta, psi = regressions(age, rate)[1]
    assert eta**2 < 4 * beta * psi or eta < 0 < beta * psi
    data = pd.DataFrame({"age": age, "rate": rate})
    with pytest.warns(mg.DataWarning, match="no real root"):
        res = mg.PerksNLS.from_formula("rate ~ age", data, estimator="taylor").fit()
    assert res.on_bound


def test_the_distance_from_the_full_fit_is_reported(res, men, fit_cohort):
    full, table = fit_cohort(mg.PerksNLS, men), res.distance_from_full_fit()
    assert_allclose(table["in_se"], (res.params - full.params) / full.bse)
    light = pickle.loads(pickle.dumps(res))
    light.remove_data()
    assert f"Intercept by {table['in_se'].abs().max():.1f} of" in " ".join(light.summary().notes)


def test_scale_is_measured_around_the_full_fit(res, men, fit_cohort):
    full = fit_cohort(mg.PerksNLS, men)
    ratio = np.sqrt(full.pearson_chi2 / full.df_resid)
    assert_allclose(res.model.fit(scale="X2").bse, ratio * res.bse)


def test_rows_without_a_logit_are_reported(men, fit_cohort):
    data = men.assign(deaths=men["deaths"].mask(men["age"] == 99, 1500))
    with pytest.warns(mg.DataWarning) as caught:
        res = fit_cohort(mg.PerksNLS, data, estimator="taylor")
    assert "a rate of 1 or more" in str(caught[0].message)
    assert res.nobs == 19


def test_grouped_fits_use_it(res, men):
    data = pd.concat([men.assign(year=year) for year in range(4)], ignore_index=True)
    options = {"exposure": "exposure", "family": "binomial", "integration": "midpoint"}
    fits = mg.fit_groups(
        mg.PerksNLS, "deaths ~ age", data, by="year", estimator="taylor", **options
    )
    assert_allclose(fits.params, [res.params] * 4)
    assert_allclose(fits.bse, [res.bse] * 4)


def test_what_it_cannot_do_is_refused(res, men, old, fit, fit_cohort):
    attempts = {
        "constrained": lambda: res.model.fit_constrained("beard = 1"),
        "direct": lambda: res.model.fit(method="bfgs"),
        "robust": lambda: res.model.fit(cov_type="HC0"),
        "does neither": res.profile_conf_int,
        "intercept": lambda: fit_cohort(mg.PerksNLS, men, "deaths ~ 0 + age", estimator="taylor"),
        "makeham=": lambda: fit(mg.PerksNLS, old, makeham="sex", estimator="taylor"),
        "must be one of": lambda: fit_cohort(mg.Beard, men, estimator="taylor"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ValueError, match=message):
            attempt()


def test_a_fit_to_lives_is_the_full_fit():
    rng = np.random.default_rng(1)
    ages = 60 + np.log1p(rng.exponential(size=2000) * 10) / 0.1
    lives = pd.DataFrame({"entry": 60.0, "exit": ages, "died": 1})
    results = mg.PerksNLS.from_records("died ~ age", lives).fit()
    assert (results.distance_from_full_fit()["difference"] == 0).all()
