"""The lighter prospective models of Planchet and Durand, and forecasts of laws."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mortglm as mg

LIVES = {"exposure": "exposure", "family": "binomial", "width": 1}
AGES = np.arange(40, 100, 5)
YEARS = np.arange(2000, 2008)


def grid(years=YEARS):
    return pd.MultiIndex.from_product([AGES, years]).to_frame(index=False, name=["age", "year"])


def drawn(q, size=10**6):
    data = grid().assign(exposure=size)
    data["deaths"] = np.random.default_rng(0).binomial(size, q(data))
    data["alive"] = size - data.deaths
    return data.assign(y=np.log(data.deaths / data.alive))


def logits(forecast):
    return np.log(np.expm1(forecast.rates.to_numpy())).ravel()


def assert_recovers(res, truth, data):
    """The fitted logits lie within a few standard errors of the true ones."""
    prediction = res.get_prediction(data, which="linear")
    assert (abs(prediction.predicted - truth(data)) < 4 * prediction.se).all()


def test_age_period_regression_on_mesothelioma():
    data = mg.datasets.load_mesothelioma().assign(year=lambda d: d.period.str[:4].astype(int))
    res = mg.Gompertz.from_formula("deaths ~ C(age) + period", data, exposure="exposure").fit()
    family = sm.families.Poisson()
    glm = smf.glm("deaths ~ C(age) + period", data, family=family, exposure=data.exposure).fit()
    assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-5)
    assert_allclose(res.aic, glm.aic)
    last = res.predict(data.query("year == 1990")).to_numpy()
    drift = res.params["period[T.1990-95]"] / 4
    forecast = res.forecast(2)
    assert list(forecast.years) == [1995, 2000]
    assert_allclose(forecast.rates, np.outer(last, np.exp(drift * np.array([1, 2]))))


def gamma(d):
    return -0.6 + 0.005 * (d.age - 40)


T = "I(year - 1999)"
ROOT = "I((year - 1999) ** 0.5)"
SPLINE = "bs(age, knots=[60, 80])"
LINEAR = {
    f"0 + C(age) + C(age):{T}": lambda d: d.age / 10 - 10 + gamma(d) * (d.year - 1999) / 20,
    f"0 + C(age) + C(age):({T} + {ROOT})": lambda d: (
        d.age / 10 - 10 + gamma(d) * (d.year - 1999) ** 0.5
    ),
    f"{SPLINE} + year": lambda d: ((d.age - 20) / 40) ** 3 - 8 - (d.year - 2000) / 50,
}


@pytest.mark.parametrize("terms", LINEAR)
def test_models_that_are_linear_in_known_functions_of_the_year(terms):
    data = drawn(lambda d: special.expit(LINEAR[terms](d)))
    res = mg.LogitQ.from_formula(f"deaths ~ {terms}", data, estimator="ols", **LIVES).fit()
    ols = smf.ols(f"y ~ {terms}", data).fit()
    assert_allclose([res.params, res.bse], [ols.params, ols.bse], rtol=1e-6)
    assert_allclose(logits(res.forecast(3)), ols.predict(grid(range(2008, 2011))))

    res = mg.LogitQ.from_formula(f"deaths ~ {terms}", data, **LIVES).fit()
    assert_recovers(res, LINEAR[terms], grid(range(2000, 2011)))
    paths = res.simulate(3, nsim=4000, rng=0).rates(70, year=2010)
    assert_allclose(paths.std(), res.get_prediction(age=70, year=2010).se, rtol=0.05)


def tied(p, d):
    return p[0] + (p[1] + d.year - 1999) * p[2:][(d.age.to_numpy() - 40) // 5]


def tied_and_slowing(p, d):
    t = d.year - 1999
    return p[0] + p[1] * t + p[4:][(d.age.to_numpy() - 40) // 5] * (t**0.5 + p[2] * t + p[3])


@pytest.mark.parametrize(
    ("model", "truth", "predictor", "restrict"),
    [
        (
            tied,
            np.r_[-0.5, 100, np.linspace(-0.05, -0.005, 12)],
            "alpha[age] + beta[age] * kappa[year]",
            {"alpha": "1", "kappa": "year"},
        ),
        (
            tied_and_slowing,
            np.r_[-0.5, -0.01, -0.05, 10, np.linspace(-0.5, -0.05, 12)],
            "trend[year] + beta[age] * kappa[year]",
            {"trend": f"year + {ROOT}", "kappa": f"year + {ROOT}"},
        ),
    ],
)
def test_tied_log_linear_models(model, truth, predictor, restrict):
    data = drawn(lambda d: special.expit(model(truth, d)))
    future = grid(range(2008, 2028))
    options = {"predictor": predictor, "restrict": restrict, **LIVES}
    res = mg.Surface.from_formula("deaths ~ 1", data, estimator="ols", **options).fit()
    search = optimize.least_squares(
        lambda p: model(p, data) - data.y, truth, x_scale="jac", ftol=1e-14, xtol=1e-14
    )
    assert res.nobs - res.df_resid == len(truth)
    assert_allclose(res.deviance, 2 * search.cost)
    forecast = res.forecast(20, method="formula")
    assert_allclose(logits(forecast), model(search.x, future), atol=1e-5)
    assert set(forecast.index_models["model"]) == {"its formula"}

    res = mg.Surface.from_formula("deaths ~ 1", data, **options).fit()
    assert_recovers(res, lambda d: model(truth, d), future)
    with pytest.warns(mg.DataWarning, match="smooth"):
        paths = res.simulate(20, method="formula", nsim=4000, rng=0).rates(70, year=2027)
    assert_allclose(paths.std(), res.get_prediction(age=70, year=2027).se, rtol=0.05)


@pytest.mark.parametrize("terms", [f"C(year) + {SPLINE}", f"0 + C(year) + C(year):{SPLINE}"])
def test_splines_with_yearly_coefficients(terms):
    wander = np.random.default_rng(1).normal(-0.02, 0.02, 8).cumsum()

    def truth(d):
        tilt = (d.age / 70) ** 2 if ":" in terms else 1
        return ((d.age - 20) / 40) ** 3 - 8 + wander[d.year - 2000] * tilt

    data = drawn(lambda d: special.expit(truth(d)))
    res = mg.LogitQ.from_formula(f"deaths ~ {terms}", data, **LIVES).fit()
    glm = smf.glm(f"deaths + alive ~ {terms}", data, family=sm.families.Binomial()).fit()
    assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-5, atol=1e-9)
    assert_recovers(res, truth, data)

    # Random walks in the coefficients make the logit of each age a random walk.
    past = res.predict(which="linear").to_numpy().reshape(12, 8)
    steps = np.diff(past)
    ahead = np.arange(1, 4)
    centre = past[:, -1:] + steps.mean(axis=1, keepdims=True) * ahead
    reach = stats.t.isf(0.025, 6) * np.outer(
        steps.std(axis=1, ddof=1), (ahead + ahead**2 / 7) ** 0.5
    )
    forecast = res.forecast(3)
    assert_allclose(logits(forecast), centre.ravel())
    upper = forecast.rates_conf_int()["upper"].to_numpy().reshape(12, 3)
    assert_allclose(upper[:6], np.logaddexp(0, centre + reach)[:6], rtol=1e-3)  # linearised
    drawn_twice = pd.DataFrame([res.params] * 2)
    still = {"drift_uncertainty": False, "process_uncertainty": False}
    paths = res.simulate(3, nsim=2, bootstrap=drawn_twice, **still)
    assert_allclose(paths.rates(70).iloc[1], forecast.rates.loc[70])


def test_covariates_and_jump_off_in_a_laws_forecast(denmark):
    data = denmark.query("year >= 2005 and 60 <= age < 70")
    model = mg.Makeham.from_formula
    res = model(
        "deaths ~ age + sex + sex:year", data, exposure="exposure", integration="exact"
    ).fit()
    forecast = res.forecast(5, at={"sex": "male"})
    wanted = res.predict(pd.DataFrame({"age": range(60, 70), "year": 2017, "sex": "male"}))
    assert_allclose(forecast.rates[2017], wanted)
    assert_allclose(pickle.loads(pickle.dumps(forecast)).rates, forecast.rates)
    last = data.query("year == 2012 and sex == 'male'")
    moved = res.forecast(5, at={"sex": "male"}, jump_off="observed").rates[2017]
    assert_allclose(moved, wanted * (last.deaths / res.fittedvalues[last.index]).to_numpy())
    assert_allclose(res.forecast(5).rates.loc["male"], forecast.rates)
    with pytest.raises(ValueError, match="needs the year"):
        model("deaths ~ age", last.drop(columns="year"), exposure="exposure").fit().forecast(5)


def test_a_law_with_a_period_factor_can_be_back_tested(denmark):
    data = denmark.query("sex == 'male' and year >= 2005 and 60 <= age < 70")

    def fit(data):
        return mg.Gompertz.from_formula("deaths ~ age + C(year)", data, exposure="exposure").fit()

    cells = mg.backtest(fit(data), 1, origins=[2011]).forecasts
    assert_allclose(cells["forecast"], fit(data.query("year < 2012")).forecast(1).rates[2012])


def test_a_yearly_level_on_a_standard_that_has_its_own_future():
    standard = pd.DataFrame(
        np.exp(AGES[:, None] / 10 - 10 - np.sqrt(np.arange(12)) / AGES[:, None])
    )
    standard = standard.set_axis(AGES).set_axis(range(2000, 2012), axis=1)
    data = drawn(lambda d: standard.loc[:, :2007].to_numpy().ravel() * 0.99 ** (d.year - 2000))
    options = {"exposure": "exposure", "standard": standard}
    res = mg.RelativeHazard.from_formula("deaths ~ 0 + C(year)", data, **options).fit()
    first, last = res.params.iloc[[0, -1]]
    level = last + (last - first) / 7 * np.arange(1, 5)
    assert_allclose(res.forecast(4).rates, standard.loc[:, 2008:] * np.exp(level))
    with pytest.raises(ValueError, match="itself changes by year"):
        mg.Brass.from_formula("deaths ~ 1", data, slope="C(year)", **options).fit().forecast(4)


def exact_q(params, data, width=1):
    """The closed form of section 3.2.4."""
    slope = params[0]
    level = params[1:9][data.year - 2000]
    makeham = params[9:][data.year - 2000]
    start, end = (1 + np.exp(level + slope * (data.age + x)) for x in (0, width))
    return 1 - np.exp(-makeham * width) * (start / end) ** (1 / slope)


TRUTH = np.r_[0.11, -10.5 - 0.03 * np.arange(8), 0.002 - 0.0002 * np.arange(8)]


@pytest.fixture(scope="module")
def logistic_data():
    return drawn(lambda d: exact_q(TRUTH, d))


@pytest.fixture(scope="module")
def logistic(logistic_data):
    return mg.ShiftedLogistic.from_formula("deaths ~ 1", logistic_data, **LIVES).fit()


def test_shifted_logistic_by_likelihood(logistic, logistic_data):
    data = logistic_data

    def deviance_residuals(params):
        mean = data.exposure * exact_q(params, data)
        return sm.families.Binomial().resid_dev(data.deaths / 1e6, mean / 1e6, var_weights=1e6)

    search = optimize.least_squares(deviance_residuals, TRUTH, x_scale="jac", ftol=1e-12)
    assert (abs(logistic.params - search.x) < 1e-3 * logistic.bse).all()
    assert_allclose(logistic.bse, np.diag(np.linalg.inv(search.jac.T @ search.jac)) ** 0.5, 0.01)
    assert (abs(logistic.params - TRUTH) < 3.5 * logistic.bse).all()
    fitted = exact_q(logistic.params.to_numpy(), data)
    assert_allclose(logistic.llf, stats.binom.logpmf(data.deaths, 10**6, fitted).sum())
    wide = logistic.predict(data, which="probability", width=5)
    assert_allclose(wide, exact_q(logistic.params.to_numpy(), data, 5))
    assert_allclose(np.r_[logistic.slope, logistic.level, logistic.makeham], logistic.params)


def test_shifted_logistic_by_the_papers_least_squares(logistic, logistic_data):
    data = logistic_data

    def residuals(params):
        q = exact_q(params, data)
        return (data.deaths / data.exposure - q) * np.sqrt(data.exposure / q)

    res = mg.ShiftedLogistic.from_formula("deaths ~ 1", data, estimator="wls", **LIVES).fit()
    search = optimize.least_squares(residuals, TRUTH, x_scale="jac", ftol=1e-12)
    assert (abs(res.params - search.x) < 1e-3 * res.bse).all()
    assert_allclose(res.bse, logistic.bse, rtol=0.02)  # with so many deaths, nearly as efficient
    assert 0 < res.aic - logistic.aic < 1


def test_the_shift_moves_the_ageing_term(logistic):
    shift = logistic.shift(2002)
    assert (abs(shift["shift"] - 0.03 * (YEARS - 2002) / 0.11) <= 3 * shift["se"]).all()
    then = logistic.predict(age=80, year=2002) - logistic.makeham[2002]
    now = logistic.predict(age=80 + shift.loc[2007, "shift"], year=2007) - logistic.makeham[2007]
    assert_allclose(now, then)
    draws = np.random.default_rng(0).multivariate_normal(
        logistic.params, logistic.cov_params(), 9999
    )
    assert_allclose(shift.loc[2007, "se"], ((draws[:, 3] - draws[:, 8]) / draws[:, 0]).std(), 0.03)


def test_the_forecast_makeham_term_stops_at_zero(logistic):
    forecast = logistic.forecast(8)
    ahead = np.arange(1, 9)
    level, makeham = (
        series.iloc[-1] + series.diff().mean() * ahead
        for series in (logistic.level, logistic.makeham)
    )
    assert makeham[0] > 0 > makeham[-1]
    makeham = np.maximum(makeham, 0)
    assert_allclose(forecast.kappa[["level", "makeham"]].T, [level, makeham])
    wanted = exact_q(np.r_[logistic.slope, level, makeham], grid())
    assert_allclose(-np.expm1(-forecast.rates.to_numpy().ravel()), wanted)
    assert forecast.kappa_conf_int()["makeham"].min(axis=None) == 0
    paths = logistic.simulate(8, nsim=200, rng=0)
    assert paths.kappa["makeham"].min(axis=None) == 0 < paths.rates().min(axis=None)


def test_shifted_logistic_with_covariates_and_other_columns(denmark):
    data = denmark.query("year >= 2009 and 50 <= age <= 98").rename(columns={"year": "t"})
    options = {"exposure": "exposure", "year": "t", "makeham": "1"}
    res = mg.ShiftedLogistic.from_formula("deaths ~ sex", data, **options).fit()
    same = mg.KannistoMakeham.from_formula(
        "deaths ~ sex + C(t) + age", data, integration="exact", **options
    ).fit()
    assert_allclose(res.params[["sex[T.male]", "slope"]], same.params[["sex[T.male]", "age"]])
    assert list(res.wald_test_terms().table.index) == ["sex", "slope", "level"]
    res.save(file := io.BytesIO())
    file.seek(0)
    at = {"sex": "male"}
    assert_allclose(mg.load(file).forecast(3, at=at).rates, same.forecast(3, at=at).rates)


def test_shifted_logistic_refuses_what_it_cannot_fit(logistic, logistic_data):
    for formula, data, message in [
        ("deaths ~ year", logistic_data, "collinear"),
        ("deaths ~ 1", logistic_data.query("year == 2000"), "two years"),
        ("deaths ~ 1", logistic_data.drop(columns="year"), "no column 'year'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mg.ShiftedLogistic.from_formula(formula, data, **LIVES)
    with pytest.raises(ValueError, match="use forecast"):
        logistic.predict(age=60, year=2030)
    with pytest.raises(ValueError, match="not a fitted year"):
        logistic.shift(1990)


def test_forecasting_a_law_that_did_not_converge_warns(denmark):
    data = denmark.query("sex == 'male' and 60 <= age <= 70")
    model = mg.Gompertz.from_formula("deaths ~ age + year", data, exposure="exposure")
    with pytest.warns(Warning, match="did not converge"):
        res = model.fit([0, 0, 0], maxiter=1)
    with pytest.warns(Warning, match="behind this forecast"):
        res.forecast(5)


def test_shifted_logistic_takes_age_in_the_formula_for_its_slope(denmark):
    data = denmark.query("sex == 'male' and 40 <= age <= 90 and year >= 2009")
    plain, spelt = (
        mg.ShiftedLogistic.from_formula(formula, data, exposure="exposure").fit()
        for formula in ("deaths ~ 1", "deaths ~ age")
    )
    assert spelt.params.equals(plain.params)
    assert spelt.forecast(2).rates.equals(plain.forecast(2).rates)
