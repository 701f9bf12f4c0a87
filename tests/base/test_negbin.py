import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import mortglm as mg

NEGBIN = {"exposure": "exposure", "family": "negbin"}


@pytest.fixture(scope="module")
def adults(denmark):
    return denmark.query("year == 2012 and 40 <= age <= 98")


@pytest.fixture(scope="module")
def fit(adults):
    return mg.Gompertz.from_formula("deaths ~ sex + age", adults, **NEGBIN).fit()


def test_gompertz_agrees_with_r(fit):
    # glm.nb of MASS 7.3, whose theta is one over the dispersion.
    expected = [-11.20467818820, 0.38370799125, 0.10217455233, 6.3092513693e-03]
    assert_allclose(fit.params, expected, rtol=1e-7)
    assert_allclose([fit.llf, fit.deviance], [-575.12453235, 120.82091290], rtol=1e-8)


def test_lee_carter_agrees_with_r(denmark):
    # gnm 1.1-2 with MASS's family, in turn with a search of dnbinom for the dispersion.
    men = denmark.query("sex == 'male' and 60 <= age <= 89 and year >= 1993")
    fit = mg.LeeCarter.from_formula("deaths ~ 1", men, **NEGBIN).fit()
    assert_allclose(fit.llf, -2812.2404404, rtol=1e-9)
    assert_allclose(fit.params["dispersion"], 2.94947e-05, rtol=1e-4)


def test_covariances_agree_with_statsmodels(fit, adults):
    peer = sm.NegativeBinomial(adults.deaths, fit.model.exog, exposure=adults.exposure)
    start = 1.001 * fit.params.to_numpy()
    for cov_type in ("nonrobust", "HC0"):
        expected = peer.fit(start, method="newton", cov_type=cov_type, disp=False).bse
        assert_allclose(fit.model.fit(cov_type=cov_type).bse, expected, rtol=1e-4)


def test_intervals_allow_for_an_estimated_dispersion(fit):
    half = fit.conf_int()[1] - fit.params
    assert_allclose(half[:-1], stats.t.isf(0.025, fit.df_resid) * fit.bse[:-1])
    assert not fit.model.fit(use_t=False).use_t


@pytest.mark.parametrize("dispersion", [1e-5, 0.01, 0.0299, 0.0301, 0.5, 20])
def test_likelihood_and_derivatives_at_any_dispersion(adults, dispersion):
    data = adults.assign(deaths=adults.deaths // 20, exposure=adults.exposure / 20)
    model = mg.KannistoLogit.from_formula("deaths ~ I(age / 50) + sex", data, **NEGBIN)
    params = np.array([-11.5, 0.4, 5.3, dispersion])
    mean = model.predict(params, which="deaths")
    expected = stats.nbinom.logpmf(data.deaths, 1 / dispersion, 1 / (1 + dispersion * mean))
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-8)
    step = {"epsilon": 1e-6, "centered": True}
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, **step), rtol=1e-5)
    assert_allclose(model.hessian(params), approx_fprime(params, model.score, **step), rtol=1e-5)


def test_deaths_that_scatter_less_than_poisson_give_the_poisson_fit(adults):
    smooth = adults.assign(deaths=np.round(adults.exposure * np.exp(-11 + 0.1 * adults.age)))
    fit = mg.Gompertz.from_formula("deaths ~ age + sex", smooth, **NEGBIN).fit()
    poisson = mg.Gompertz.from_formula("deaths ~ age + sex", smooth, exposure="exposure").fit()
    assert fit.on_bound == ["dispersion"]
    assert np.isnan(fit.pvalues["dispersion"])
    assert_allclose(fit.llf, poisson.llf)
    assert_allclose(fit.bse[:3], poisson.bse)
