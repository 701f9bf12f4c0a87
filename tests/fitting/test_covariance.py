"""Scaled and robust covariances, and constrained fits, against statsmodels and R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime

import mortglm as mg

DEATHS = {"exposure": "exposure"}
FORMULA = "deaths ~ age + sex + I(year - 2000)"


@pytest.fixture(scope="module")
def data(denmark):
    data = denmark.query("70 <= age < 90 and year >= 2003")
    return data.assign(alive=np.round(data.exposure + data.deaths / 2), weight=1 + data.age % 3)


@pytest.fixture(scope="module")
def model(data):
    return mg.Gompertz.from_formula(FORMULA, data, **DEATHS)


def poisson(formula, data, **options):
    family = sm.families.Poisson()
    return sm.GLM.from_formula(formula, data, family=family, exposure=data.exposure, **options)


def robust(cov_type, data):
    keywords = {"groups": data.year.to_numpy()} if cov_type == "cluster" else None
    return {"cov_type": cov_type, "cov_kwds": keywords}


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
@pytest.mark.parametrize("weighted", [False, True])
def test_scale_agrees_with_glm(data, scale, weighted):
    weights = data.weight if weighted else None
    fit = mg.Gompertz.from_formula(FORMULA, data, weights=weights, **DEATHS).fit(scale=scale)
    peer = poisson(FORMULA, data, var_weights=weights).fit(tol=1e-12)
    phi = {"X2": peer.pearson_chi2 / peer.df_resid, "dev": peer.deviance / peer.df_resid}
    assert_allclose(fit.scale, phi.get(scale, scale))
    assert_allclose(fit.cov_params(), fit.scale * peer.cov_params(), rtol=1e-5, atol=1e-15)
    assert fit.use_t == isinstance(scale, str)


def test_quasi_binomial_agrees_with_glm(data):
    fit = mg.LogitQ.from_formula(FORMULA, data, exposure="alive", family="binomial").fit(scale="X2")
    outcomes = np.column_stack([data.deaths, data.alive - data.deaths])
    peer = sm.GLM(outcomes, fit.model.exog, sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose(fit.bse, peer.bse * np.sqrt(peer.pearson_chi2 / peer.df_resid), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_sandwiches_agree_with_glm(model, data, cov_type):
    peer = poisson(FORMULA, data).fit(tol=1e-12, **robust(cov_type, data))
    assert_allclose(model.fit(**robust(cov_type, data)).bse, peer.bse, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_sandwiches_agree_with_weighted_regression(model, data, cov_type):
    options = robust(cov_type, data)
    fit = model.fit(**options)
    # At the maximum, a Poisson fit is the regression of its working response.
    mean = fit.fittedvalues
    peer = sm.WLS(fit.resid / mean, model.exog, mean).fit(**options)
    assert_allclose(fit.bse, peer.bse, rtol=1e-6)

    squares = mg.Gompertz.from_formula(FORMULA, data, estimator="ols", weights="weight", **DEATHS)
    peer = sm.WLS(np.log(data.deaths / data.exposure), model.exog, data.weight)
    fit, peer = squares.fit(use_t=True, **options), peer.fit(use_t=True, **options)
    assert_allclose(fit.conf_int(), peer.conf_int(), rtol=1e-7)


def test_clusters_follow_the_rows_that_are_kept(data):
    gaps = data.assign(deaths=data.deaths.mask(data.age == 75))
    with pytest.warns(mg.DataWarning):
        model = mg.Gompertz.from_formula(FORMULA, gaps, **DEATHS)
    peer = poisson(FORMULA, gaps.dropna()).fit(tol=1e-12, **robust("cluster", gaps.dropna()))
    for groups in ("year", gaps.year[::-1], gaps.year.to_numpy()):
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(fit.bse, peer.bse, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC3", "cluster"])
def test_lee_carter_agrees_with_an_unconstrained_parametrisation(data, cov_type):
    cells = data.query("sex == 'male' and age < 76")
    groups = ((cells.age + cells.year) % 7).to_numpy()
    keywords = {"groups": groups, "use_correction": False} if cov_type == "cluster" else None
    fit = mg.LeeCarter.from_formula("deaths ~ 1", cells, **DEATHS).fit(
        cov_type=cov_type, cov_kwds=keywords
    )
    age, year = (cells.age - 70).to_numpy(int), (cells.year - 2003).to_numpy(int)
    free = linalg.block_diag(np.eye(6), *(linalg.null_space(np.ones((1, n))) for n in (6, 10)))
    centre, zero = fit.params.to_numpy(), np.zeros(20)

    def log_mean(shift):
        alpha, beta, kappa = np.split(centre + free @ shift, [6, 12])
        return np.log(cells.exposure.to_numpy()) + alpha[age] + beta[age] * kappa[year]

    def scores(shift):
        residual = cells.deaths.to_numpy() - np.exp(log_mean(shift))
        return approx_fprime(shift, log_mean, 0.01, centered=True) * residual[:, None]

    bread = -np.linalg.inv(approx_fprime(zero, lambda x: scores(x).sum(0), 1e-5, centered=True))
    rows = scores(zero)
    weighted = approx_fprime(zero, log_mean, centered=True) * np.exp(log_mean(zero) / 2)[:, None]
    rows = {
        "HC1": rows * np.sqrt(60 / 40),
        "HC3": rows / (1 - np.diag(weighted @ np.linalg.pinv(weighted)))[:, None],
        "cluster": pd.DataFrame(rows).groupby(groups).sum().to_numpy(),
    }.get(cov_type, rows)
    covariance = bread if cov_type == "nonrobust" else bread @ rows.T @ rows @ bread
    assert_allclose(fit.bse, np.sqrt(np.diag(free @ covariance @ free.T)), rtol=1e-5)


def test_a_sandwich_that_cannot_see_the_scatter_says_so(data):
    men = data.query("sex == 'male'")
    cohorts = mg.AgePeriodCohort.from_formula("deaths ~ 1", men, **DEATHS)
    with pytest.warns(mg.DataWarning, match="exactly, whatever the deaths"):
        cohorts.fit(cov_type="HC1")
    with pytest.raises(ValueError, match="HC3 is undefined"):
        cohorts.fit(cov_type="HC3")
    with pytest.warns(mg.DataWarning, match="one cluster alone"):
        mg.LeeCarter.from_formula("deaths ~ 1", men, **DEATHS).fit(**robust("cluster", men))


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}, {"cov_type": "HC0"}])
def test_a_constrained_fit_agrees_with_the_reduced_glm(model, data, options):
    fit = model.fit_constrained("sex[T.male] = 4 * age + 0.01", **options)
    reduced = data.assign(male=1.0 * (data.sex == "male"))
    formula = "deaths ~ I(age + 4 * male) + I(year - 2000)"
    peer = poisson(formula, reduced, offset=0.01 * reduced.male).fit(tol=1e-12, **options)
    assert_allclose(fit.params.drop("sex[T.male]"), peer.params, rtol=1e-8)
    assert_allclose(fit.bse.drop("sex[T.male]"), peer.bse, rtol=1e-5)
    assert_allclose([fit.deviance, fit.df_resid], [peer.deviance, peer.df_resid])


def test_constrained_lee_carter_agrees_with_gnm(denmark):
    # gnm 1.1-2, with ages 65 and 80 merged into one level of the multiplicative term.
    men = denmark.query("sex == 'male' and 60 <= age <= 89 and year >= 1993")
    fit = mg.LeeCarter.from_formula("deaths ~ 1", men, **DEATHS).fit_constrained(
        "beta[65] = beta[80]"
    )
    assert_allclose([fit.deviance, fit.df_resid], [629.70402109, 523], rtol=1e-9)


@pytest.mark.parametrize(("share", "lump", "least", "most"), [(2000, 1, 0, 3), (200, 3, 55, 60)])
def test_overdispersion_is_told_from_the_scatter_of_thin_cells(denmark, share, lump, least, most):
    cells = denmark.query("sex == 'male' and 20 <= age <= 95 and year >= 2003")
    cells, rng = cells.assign(exposure=cells.exposure / share), np.random.default_rng(0)
    mean, noted = cells.exposure * np.exp(0.1 * cells.age - 10.5), 0
    for _ in range(60):
        drawn = cells.assign(deaths=lump * rng.poisson(mean / lump))
        res = mg.Gompertz.from_formula("deaths ~ age", drawn, exposure="exposure").fit()
        noted += "Overdispersion" in " ".join(res.summary().notes)
    assert least <= noted <= most


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_a_penalised_sandwich_adds_the_bias_of_smoothing(data, cov_type):
    men = data.query("sex == 'male'")
    penalty_weight = 5000.0
    formula = f"deaths ~ wh(age, penalty={penalty_weight})"
    fit = mg.Gompertz.from_formula(formula, men, **DEATHS).fit(cov_type=cov_type)

    # The parameters are an intercept, and then one coefficient for each age.
    design = fit.model.exog
    n_ages = men.age.nunique()
    differences = np.diff(np.eye(n_ages), 2, axis=0)
    penalty = linalg.block_diag(0.0, penalty_weight * differences.T @ differences)
    mean = fit.fittedvalues.to_numpy()
    information = design.T @ (mean[:, None] * design)
    scores = (men.deaths.to_numpy() - mean)[:, None] * design

    # The intercept and the level of the smooth are confounded. The covariance of the fitted log
    # rates is the same for every generalised inverse, whichever constraint separates the two.
    bread = np.linalg.pinv(information + penalty, rcond=1e-10, hermitian=True)
    edf = np.trace(bread @ information)
    correction = len(men) / (len(men) - edf) if cov_type == "HC1" else 1.0
    expected = bread @ (correction * scores.T @ scores + penalty) @ bread

    one_row_per_age = np.unique(design, axis=0)
    assert_allclose(
        one_row_per_age @ fit.cov_params().to_numpy() @ one_row_per_age.T,
        one_row_per_age @ expected @ one_row_per_age.T,
        rtol=1e-6,
        atol=1e-12,
    )
