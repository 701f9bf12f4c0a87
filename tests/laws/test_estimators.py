"""Likelihood and least squares against statsmodels' linear models and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import mortglm as mg


@pytest.fixture(scope="module", params=[1, 4], ids="width {}".format)
def cohort(request, men):
    """Table 1 in age groups, with Doray's logits, design and variances (equations 3 and 4)."""
    width = request.param
    groups = men.groupby(men["age"] // width * width)
    data = groups.agg(deaths=("deaths", "sum"), exposure=("exposure", "first")).reset_index()
    p = 1 - data["deaths"] / data["exposure"]
    rate = -np.log(p) / width
    variance = (1 - p) / (data["exposure"] * p) / (width * rate * (1 - rate)) ** 2
    design = sm.add_constant(data["age"].to_numpy() + width / 2)
    return data.assign(width=width), special.logit(rate).to_numpy(), design, variance.to_numpy()


def assert_same(res, other, rtol=1e-7):
    assert_allclose(res.params, other.params, rtol=rtol)
    assert_allclose(res.cov_params(), other.cov_params(), rtol=rtol)


def test_ols_is_the_regression_of_logits(cohort, fit_cohort):
    data, logits, design, _ = cohort
    res, other = fit_cohort(mg.KannistoLogit, data, estimator="ols"), sm.OLS(logits, design).fit()
    assert_same(res, other)
    assert_allclose(res.conf_int(), other.conf_int())
    assert res.llf == pytest.approx(other.llf)


def test_wls_takes_the_delta_method_variances_as_known(cohort, fit_cohort):
    data, logits, design, variance = cohort
    res, other = (
        fit_cohort(mg.KannistoLogit, data, estimator="wls"),
        sm.WLS(logits, design, 1 / variance),
    )
    assert_same(res, other.fit(cov_type="fixed scale"))
    assert_same(res.model.fit(scale="X2"), other.fit())


def test_gls_takes_any_covariance(cohort, fit_cohort):
    data, logits, design, variance = cohort
    lags = np.abs(np.subtract.outer(*[np.arange(len(data))] * 2))
    sigma = 0.6**lags * np.sqrt(np.outer(variance, variance))
    res, other = fit_cohort(mg.KannistoLogit, data, sigma=sigma), sm.GLS(logits, design, sigma)
    assert_same(res, other.fit(cov_type="fixed scale"))
    assert_same(res.model.fit(scale="X2"), other.fit())


def test_dorays_equation_5_is_refused(men, fit_cohort):
    alive = men["exposure"].to_numpy()
    p = 1 - men["deaths"].to_numpy() / alive
    stretch = np.log(p) * (1 + np.log(p))
    sigma = -1 / (np.maximum.outer(alive, alive) * np.outer(stretch, stretch))
    np.fill_diagonal(sigma, (1 - p) / (alive * p * stretch**2))
    with pytest.raises(ValueError, match="not positive definite: 3 of its 20 eigenvalues"):
        fit_cohort(mg.KannistoLogit, men, estimator="gls", sigma=sigma)


def test_poisson_wls(old, fit):
    data = old.query("sex == 'male'")
    rate = data["deaths"] / data["exposure"]
    other = sm.WLS(
        special.logit(rate), sm.add_constant(data["age"]), data["deaths"] * (1 - rate) ** 2
    )
    assert_same(fit(mg.KannistoLogit, data, estimator="wls"), other.fit(cov_type="fixed scale"))


def test_rates_alone_are_fitted_by_ols(old):
    data = old.assign(rate=old["deaths"] / old["exposure"])
    other = sm.OLS.from_formula("np.log(rate) ~ age * sex", data).fit()
    assert_same(mg.Gompertz.from_formula("rate ~ age * sex", data).fit(), other)


@pytest.mark.parametrize("estimator", ["ols", "wls", "gls"])
def test_rows_without_a_logit_are_reported(old, fit, estimator):
    data = old.query("sex == 'male'").reset_index(drop=True).astype({"deaths": float})
    data.loc[[3, 38], "deaths"] = [0, 1.2 * data["exposure"][38]]
    sigma = np.diag(np.linspace(1, 2, len(data))) if estimator == "gls" else None
    with pytest.warns(mg.DataWarning, match="rows 3, 38.*no deaths, or a rate of 1 or more"):
        res = fit(mg.KannistoLogit, data, estimator=estimator, sigma=sigma)
    kept = data.drop([3, 38])
    sigma = None if sigma is None else np.diag(sigma)[kept.index]
    assert_same(res, fit(mg.KannistoLogit, kept, estimator=estimator, sigma=sigma))
    assert "rows 3, 38" in str(res.summary())
    assert fit(mg.KannistoLogit, data).nobs == len(data)


@pytest.mark.parametrize("terms", ["age * sex", "np.log(age) + sex", "age + I(age**2)"])
def test_gompertz_is_a_poisson_glm(old, fit, terms):
    data, formula = old if "sex" in terms else old.query("sex == 'male'"), f"deaths ~ {terms}"
    other = sm.GLM.from_formula(
        formula, data, family=sm.families.Poisson(), exposure=data["exposure"]
    )
    res, other = fit(mg.Gompertz, data, formula), other.fit(tol=1e-12)
    assert_same(res, other, rtol=1e-5)
    assert_allclose([res.llf, res.deviance], [other.llf, other.deviance])


def test_kannisto_is_a_logit_glm_of_the_rates(old, fit):
    with pytest.warns(match="domain"):
        family = sm.families.Poisson(sm.families.links.Logit(), check_link=False)
        other = sm.GLM.from_formula(
            "I(deaths / exposure) ~ age * sex", old, family=family, var_weights=old["exposure"]
        )
    res = fit(mg.KannistoLogit, old, "deaths ~ age * sex")
    assert_allclose(res.params, other.fit(tol=1e-13).params, rtol=1e-6)


def test_binomial_laws_are_binomial_glms(cohort, fit):
    data, _, design, _ = cohort
    outcomes = np.column_stack([data["deaths"], data["exposure"] - data["deaths"]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    other = sm.GLM(outcomes, design, family, offset=np.log(data["width"])).fit(tol=1e-12)
    res = fit(mg.Gompertz, data, family="binomial", integration="midpoint")
    assert_allclose([*res.params, res.llf], [*other.params, other.llf], rtol=1e-7)
    if (data["width"] == 1).all():
        other = sm.GLM(outcomes, design, sm.families.Binomial()).fit(tol=1e-12)
        assert_same(fit(mg.LogitQ, data, family="binomial", integration="midpoint"), other, 1e-5)


@pytest.mark.parametrize("estimator", ["ols", "wls"])
def test_perks_by_nonlinear_least_squares(old, fit, estimator):
    data = old.query("sex == 'female'")

    def log_rate(age, level, slope, makeham, beard):
        growth = np.exp(level + slope * age)
        return np.log((makeham + growth) / (1 + beard * growth))

    known = {"sigma": data["deaths"] ** -0.5, "absolute_sigma": True} if estimator == "wls" else {}
    observed, start = np.log(data["deaths"] / data["exposure"]), [-13, 0.12, 0.002, 0.5]
    params, covariance = optimize.curve_fit(
        log_rate, data["age"], observed, start, ftol=1e-14, xtol=1e-14, **known
    )
    res = fit(mg.PerksNLS, data, estimator=estimator)
    assert_allclose(res.params, params, rtol=1e-5)
    assert_allclose(res.cov_params(), covariance, rtol=1e-3)


def test_reweighted_least_squares_ends_at_the_maximum_likelihood(old, fit):
    fits = [fit(mg.PerksNLS, old, "deaths ~ age * sex", estimator=e) for e in ("irls", "mle")]
    assert_same(*fits, rtol=1e-6)


def test_least_squares_recovers_rates_without_noise():
    age = np.arange(60.0, 106)
    growth = np.exp(-11 + 0.11 * age)
    data = pd.DataFrame({"age": age, "rate": (0.003 + growth) / (1 + 0.8 * growth)})
    res = mg.PerksNLS.from_formula("rate ~ age", data).fit()
    assert res.converged
    assert_allclose(res.params, [-11, 0.11, 0.003, 0.8], rtol=1e-7)
