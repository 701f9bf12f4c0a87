import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg

DEATHS = {"exposure": "exposure"}


@pytest.fixture(scope="module")
def gompertz(adults):
    return mg.Gompertz.from_formula("deaths ~ age + sex", adults, **DEATHS).fit()


@pytest.fixture(scope="module")
def lee_carter(denmark):
    data = denmark.query("sex == 'male' and 60 <= age < 70 and year >= 1995")
    return mg.LeeCarter.from_formula("deaths ~ 1", data, **DEATHS).fit()


def test_score_agrees_with_r(gompertz):
    rao = 1615.40557  # anova(glm, glm, test = "Rao")
    null = "sex[T.male] = 0"
    assert_allclose(gompertz.score_test(null).statistic, rao, rtol=1e-7)
    assert_allclose(gompertz.model.fit_constrained(null).score_test().statistic, rao, rtol=1e-7)
    quasi = gompertz.model.fit(scale="X2")
    assert_allclose(quasi.score_test(null).fvalue, rao / quasi.scale, rtol=1e-7)


def test_score_is_the_f_test_under_linear_least_squares(adults):
    fit = mg.Gompertz.from_formula("deaths ~ age * sex", adults, estimator="ols", **DEATHS).fit()
    peer = sm.OLS.from_formula("np.log(deaths / exposure) ~ age * sex", adults).fit()
    null = "sex[T.male] = 0.5, age:sex[T.male] = 0"
    assert_allclose(fit.score_test(null).pvalue, peer.f_test(null).pvalue, rtol=1e-6)


def test_robust_score_is_the_sum_of_efficient_scores_over_their_squares(gompertz, adults):
    null = gompertz.model.fit_constrained("sex[T.male] = 0")
    others = np.column_stack([np.ones(len(adults)), adults.age])
    mean = null.fittedvalues
    scores = sm.WLS(1.0 * (adults.sex == "male"), others, mean).fit().resid * null.resid
    test = gompertz.model.fit(cov_type="HC0").score_test("sex[T.male] = 0")
    assert_allclose(test.statistic, scores.sum() ** 2 / (scores**2).sum())


def test_score_for_overdispersion_is_dean_and_lawless(gompertz, adults):
    model = mg.Gompertz.from_formula("deaths ~ age + sex", adults, family="negbin", **DEATHS)
    fit = model.fit(use_t=False)
    mean = gompertz.fittedvalues
    z = ((adults.deaths - mean) ** 2 - adults.deaths).sum() / np.sqrt(2 * (mean**2).sum())
    test = fit.score_test("dispersion = 0")
    assert_allclose([test.statistic, test.pvalue], [z**2, stats.norm.sf(z)], rtol=1e-6)
    with pytest.raises(ValueError, match="profile_conf_int"):
        fit.score_test("dispersion = 0.1")


def test_a_score_that_points_past_the_bound_is_no_evidence(old):
    test = mg.Makeham.from_formula("deaths ~ age", old, **DEATHS).fit().score_test("makeham = 0")
    assert (test.statistic, test.pvalue) == (0, 1)


def test_a_nuisance_parameter_on_its_bound_is_held(old):
    makeham, gompertz = (
        law.from_formula("deaths ~ age", old, **DEATHS).fit().score_test("age = 0.107")
        for law in (mg.Makeham, mg.Gompertz)
    )
    assert_allclose(makeham.pvalue, gompertz.pvalue, rtol=1e-6)


def test_score_on_a_surface_is_near_the_likelihood_ratio(lee_carter):
    null = "beta[60] = beta[65] = beta[69]"
    ratio = 2 * (lee_carter.llf - lee_carter.model.fit_constrained(null).llf)
    assert_allclose(lee_carter.score_test(null).statistic, ratio, rtol=0.03)
    with pytest.raises(ValueError, match="restates"):
        lee_carter.score_test(" + ".join(f"beta[{age}]" for age in range(60, 70)) + " = 1")
    with pytest.raises(ValueError, match="needs a hypothesis"):
        lee_carter.score_test()


def test_the_delta_method_agrees_with_a_closed_form(gompertz):
    test = gompertz.wald_test_nonlinear(lambda p: p["sex[T.male]"] / p["age"], 3.5)
    gap, slope = gompertz.params[["sex[T.male]", "age"]]
    gradient = np.array([0, 1 / slope, -gap / slope**2])
    sd = np.sqrt(gradient @ gompertz.cov_params() @ gradient)
    assert_allclose([test.effect, test.sd], [gap / slope, sd], rtol=1e-7)
    assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(gap / slope - 3.5) / sd), rtol=1e-6)
    assert_allclose(test.conf_int(0.1).iloc[0], stats.norm.interval(0.9, gap / slope, sd))


@pytest.mark.parametrize("scale", [None, "X2"])
def test_linear_functions_give_the_wald_test(lee_carter, scale):
    fit = lee_carter.model.fit(scale=scale)
    test = fit.wald_test_nonlinear(
        lambda p: {"gap": p["beta[60]"] - p["beta[65]"], "last": p["kappa[2012]"]},
        {"last": -2.5, "gap": 0},
    )
    null = "beta[60] = beta[65], kappa[2012] = -2.5"
    assert_allclose(test.statistic, fit.wald_test(null).statistic, rtol=1e-6)
    assert_allclose(test.pvalue, fit.wald_test(null).pvalue, rtol=1e-5)
    assert_allclose(test.summary_frame()["pvalue"], fit.t_test(null).pvalue, rtol=1e-5)
    assert_allclose(test.conf_int().loc["last"], fit.conf_int().loc["kappa[2012]"])


def test_raw_powers_of_the_year_keep_their_digits(denmark):
    data = denmark.query("sex == 'male' and age == 80")
    fit = mg.Gompertz.from_formula("deaths ~ year + I(year**2)", data, **DEATHS).fit()
    test = fit.wald_test_nonlinear(lambda p: np.exp(p @ [1, 2000, 2000**2]))
    assert_allclose(test.sd, fit.get_prediction({"year": 2000}).se.iloc[0], rtol=1e-5)


def test_what_cannot_vary_gets_no_p_value(lee_carter, old):
    with pytest.warns(mg.DataWarning, match="does not vary"):
        assert np.isnan(
            lee_carter.wald_test_nonlinear(lambda p: p.filter(like="kappa").sum()).pvalue
        )
    fit = mg.Makeham.from_formula("deaths ~ age", old, **DEATHS).fit()
    with pytest.warns(mg.DataWarning, match="does not vary"):
        assert np.isnan(fit.wald_test_nonlinear(lambda p: p["makeham"]).pvalue)
    with pytest.warns(mg.DataWarning, match="uses makeham"):
        fit.wald_test_nonlinear(lambda p: p["makeham"] + p["age"])


def test_bad_functions_are_refused(gompertz):
    with pytest.raises(TypeError, match="wald_test"):
        gompertz.wald_test_nonlinear("age = 0")
    with pytest.raises(ValueError, match="finite"):
        gompertz.wald_test_nonlinear(lambda p: np.nan)
    with pytest.raises(ValueError, match="value must"):
        gompertz.wald_test_nonlinear(lambda p: p, [1, 2])
