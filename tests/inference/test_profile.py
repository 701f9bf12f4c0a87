import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortglm as mg

DEATHS = {"exposure": "exposure"}
CUTOFF = stats.chi2.isf(0.05, 1)


def test_gompertz_agrees_with_r(adults):
    # MASS 7.3's confint(glm(deaths ~ age + sex + offset(log(exposure)), poisson)), which
    # interpolates its profile.
    fit = mg.Gompertz.from_formula("deaths ~ age + sex", adults, **DEATHS).fit()
    expected = [[-11.36501081, -11.24623055], [0.10278355, 0.10425276], [0.34257720, 0.37788728]]
    limits = fit.profile_conf_int(["Intercept", "age", "sex[T.male]"])
    assert_allclose(limits, expected, atol=1e-6)


def test_a_single_rate_has_the_skewed_poisson_interval():
    fit = mg.Gompertz([1, 2], np.ones((2, 1)), exposure=[40, 60]).fit()
    means = 100 * np.exp(np.ravel(fit.profile_conf_int()))
    assert_allclose(2 * (3 * np.log(3 / means) - 3 + means), CUTOFF, rtol=1e-6)
    assert means[0] < 3 < means[1]


def test_linear_least_squares_has_the_exact_t_interval(old):
    fit = mg.Gompertz.from_formula("deaths ~ age", old, estimator="ols", **DEATHS).fit()
    peer = sm.OLS.from_formula("np.log(deaths / exposure) ~ age", old).fit()
    assert_allclose(fit.profile_conf_int(alpha=0.1), peer.conf_int(0.1), rtol=1e-7)


def test_quasi_likelihood_inverts_the_f_test(adults):
    fit = mg.Gompertz.from_formula("deaths ~ age + sex", adults, **DEATHS).fit(scale="X2")
    for limit in fit.profile_conf_int("age").iloc[0]:
        offset = np.log(adults.exposure) + limit * adults.age
        held = sm.GLM.from_formula(
            "deaths ~ sex", adults, family=sm.families.Poisson(), offset=offset
        )
        statistic = (held.fit().deviance - fit.deviance) / fit.scale
        assert_allclose(statistic, stats.f.isf(0.05, 1, fit.df_resid), rtol=1e-5)


def test_a_robust_profile_has_the_robust_width(adults):
    fit = mg.Gompertz.from_formula("deaths ~ age + sex", adults, **DEATHS).fit(cov_type="HC1")
    assert_allclose(np.diff(fit.profile_conf_int()), np.diff(fit.conf_int()), rtol=1e-3)


def test_perks_agrees_with_brute_force_and_stops_at_its_bounds(old):
    fit = mg.PerksNLS.from_formula("deaths ~ age", old, **DEATHS).fit()
    limits = fit.profile_conf_int(["makeham", "beard"])
    assert limits[0].tolist() == [0, 0]
    age, deaths, exposure = old[["age", "deaths", "exposure"]].to_numpy().T

    def residuals(free, name):
        other = {"makeham": free[2] / 100, "beard": free[2], name: limits.loc[name, 1]}
        growth = np.exp(free[0] + free[1] * (age - 85) / 10)
        mean = exposure * (other["makeham"] + growth) / (1 + other["beard"] * growth)
        unit = 2 * (deaths * np.log(deaths / mean) - deaths + mean)
        return np.sign(deaths - mean) * np.sqrt(np.abs(unit))

    for name in limits.index:
        bounds = [-np.inf, -np.inf, 0], np.inf
        best = optimize.least_squares(residuals, [-2, 1, 0.5], bounds=bounds, args=(name,))
        assert_allclose(2 * best.cost - fit.deviance, CUTOFF, rtol=1e-4)


def test_an_estimate_on_its_bound_gets_an_upper_limit(old):
    model = mg.Makeham.from_formula("deaths ~ age", old, **DEATHS)
    fit = model.fit()
    assert fit.on_bound == ["makeham"]
    lower, upper = fit.profile_conf_int("makeham").iloc[0]
    assert lower == 0
    assert_allclose(2 * (fit.llf - model.fit_constrained(f"makeham = {upper}").llf), CUTOFF, 1e-5)


def test_a_limit_that_the_data_do_not_set_is_infinite():
    # A rate near 1 is as likely at any larger logit.
    fit = mg.KannistoLogit([4, 5], np.ones((2, 1)), exposure=[5, 5]).fit()
    lower, upper = np.ravel(fit.profile_conf_int())
    assert np.isfinite(lower)
    assert upper == np.inf


def test_constraints_are_kept(old):
    model = mg.PerksNLS.from_formula("deaths ~ age", old, **DEATHS)
    limits = model.fit_constrained("beard = 1, makeham = 0").profile_conf_int()
    kannisto = mg.KannistoLogit.from_formula("deaths ~ age", old, **DEATHS).fit()
    assert_allclose(limits[:2], kannisto.profile_conf_int(), rtol=1e-7)
    assert_allclose(limits[2:], [[0, 0], [1, 1]], atol=1e-12)


def test_lee_carter_limits_invert_the_likelihood_ratio(denmark):
    data = denmark.query("sex == 'male' and 60 <= age < 66 and year >= 2003")
    model = mg.LeeCarter.from_formula("deaths ~ 1", data, **DEATHS)
    fit = model.fit()
    limits = fit.profile_conf_int(["beta", "kappa[2012]"])
    assert list(limits.index) == [*(f"beta[{age}]" for age in range(60, 66)), "kappa[2012]"]
    for name in ("beta[62]", "kappa[2012]"):
        for limit in limits.loc[name]:
            held = model.fit_constrained(f"{name} = {limit}")
            assert_allclose(2 * (fit.llf - held.llf), CUTOFF, rtol=1e-5)


def test_reml_recovers_the_classical_interval_for_a_variance():
    # With huge counts, log deaths are normal with the dispersion as their variance.
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(20), 3)
    data = pd.DataFrame({"deaths": 1e7 * rng.gamma(1e4, 1e-4, 60), "exposure": 1e9, "g": group})
    fit = mg.Gompertz.from_formula("deaths ~ C(g)", data, family="negbin", **DEATHS).fit(
        use_t=False
    )
    variance = np.log(data.deaths).groupby(group).var().mean()
    ratios = variance / fit.profile_conf_int("dispersion", reml=True).iloc[0]
    assert_allclose(40 * (ratios - np.log(ratios) - 1), CUTOFF, rtol=0.02)
    assert_allclose(fit.params["dispersion"], variance * 40 / 60, rtol=0.01)
    assert "understates the dispersion" in " ".join(fit.summary().notes)


def test_bad_requests_are_refused(old):
    fit = mg.Makeham.from_formula("deaths ~ age", old, **DEATHS).fit()
    with pytest.raises(ValueError, match="Did you mean 'makeham'"):
        fit.profile_conf_int("makham")
    with pytest.raises(ValueError, match="alpha must"):
        fit.profile_conf_int(alpha=95)
    with pytest.raises(ValueError, match="negbin"):
        fit.profile_conf_int(reml=True)
    with pytest.raises(ValueError, match="no robust variance"):
        fit.model.fit(cov_type="HC0").profile_conf_int()


def test_an_estimate_that_is_no_maximum_has_no_profile_or_score(denmark):
    data = denmark.query("sex == 'male' and 40 <= age < 90 and year >= 2000")
    options = DEATHS | {"estimator": "ols", "adjust": "deaths"}
    fit = mg.LeeCarter.from_formula("deaths ~ 1", data, **options).fit()
    with pytest.raises(ValueError, match="bootstrap"):
        fit.profile_conf_int("beta[65]")
    with pytest.raises(ValueError, match="bootstrap"):
        fit.score_test("beta[65] = beta[66]")
