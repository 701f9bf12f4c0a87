"""Smooth terms against R, against their definitions written out, and against bad input."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize
from scipy.linalg import lapack

import mortglm as mg
from tests.catalogue import BINOMIAL, DENMARK, POISSON, STANDARD

BOTH = DENMARK.query("year == 2012 and 50 <= age <= 98")
MEN = BOTH.query("sex == 'male'")
SMALL = DENMARK.query("sex == 'male' and year >= 2001 and 70 <= age <= 83")
pytestmark = pytest.mark.filterwarnings(
    "error::mortglm.DataWarning", "error::statsmodels.tools.sm_exceptions.ModelWarning"
)


def fit(side, data=MEN, model=mg.Smooth, options=POISSON, **fitting):
    return model.from_formula(f"deaths ~ {side}", data, **options).fit(**fitting)


def log_rates(res, rows=None):
    found = res.get_prediction(rows, which="linear")
    return np.array([found.predicted, found.se])


def splines(x, segments, more=0):
    """The documented basis, by SciPy, with `more` segments past the end."""
    reach = np.ptp(x[: len(MEN)]) if more else np.ptp(x)
    knots = x.min() - 0.01 * reach + 1.02 * reach / segments * np.arange(-3, segments + more + 4)
    return interpolate.BSpline.design_matrix(x.astype(float), knots, 3).toarray()


def squares(size, order=2):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


class ByHand:
    """Penalised Poisson regression, with dense matrices and no intercept."""

    def __init__(self, basis, penalty, deaths, exposure):
        deaths, exposure = np.asarray(deaths, float), np.asarray(exposure, float)
        eta = np.log((deaths + 1) / (exposure + 1))
        for _ in range(12):
            mean = exposure * np.exp(eta)
            information = basis.T @ (basis * mean[:, None])
            inverse = np.linalg.inv(information + penalty)
            coefficients = inverse @ basis.T @ (mean * eta + deaths - mean)
            eta = basis @ coefficients
        self.log_rates = np.array([eta, np.sqrt(((basis @ inverse) * basis).sum(axis=1))])
        self.edf, seen = np.trace(inverse @ information), exposure > 0
        deaths, mean = deaths[seen], mean[seen]
        self.deviance = 2 * (deaths * np.log(deaths / mean) - deaths + mean).sum()
        self.roughness = coefficients @ penalty @ coefficients
        values = np.linalg.eigvalsh(penalty)
        positive = values[values > 1e-11 * values.max()]
        self.volume = -np.linalg.slogdet(inverse)[1] - np.log(positive).sum()


# The numbers are from R: WH 2.0.0 for wh(), and mgcv 1.8-41 for ps().
@pytest.mark.parametrize(
    ("side", "rows", "edf", "penalties"),
    [
        ("wh(age)", "year == 2012 and 1 <= age <= 98 and sex == 'female'", 15.538192, [3659.47]),
        (
            "wh(age, order=1)",
            "year == 2000 and 20 <= age <= 60 and sex == 'male'",
            23.0202,
            [49.169],
        ),
        (
            "ps(age, segments=10)",
            "year == 2012 and 50 <= age <= 98 and sex == 'male'",
            5.7146,
            [366.72],
        ),
        (
            "wh(age, year)",
            "year >= 1998 and 1 <= age <= 40 and sex == 'female'",
            32.0916,
            [30.477, 1834.06],
        ),
        (
            "ps(age, year, segments=(8, 3))",
            "year >= 1998 and 1 <= age <= 40 and sex == 'female'",
            15.8975,
            [0.34155, 587.64],
        ),
    ],
)
def test_reml_agrees_with_r(side, rows, edf, penalties):
    res = fit(side, DENMARK.query(rows))
    assert res.edf == pytest.approx(edf, rel=2e-3)
    assert_allclose(res.penalties[side], penalties, rtol=0.01)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_empty_cells_and_those_beyond_are_cells_without_exposure(order):
    ages = np.arange(44, 107)
    holed = MEN.query("age not in (60, 61, 75)")
    cells = holed.set_index("age")[["deaths", "exposure"]].reindex(ages, fill_value=0)
    wanted = ByHand(np.eye(len(ages)), 500 * squares(len(ages), order), *cells.to_numpy().T)
    res = fit(f"wh(age, order={order}, penalty=500)", holed)
    assert_allclose(log_rates(res, {"age": ages}), wanted.log_rates, rtol=1e-6)
    assert res.edf == pytest.approx(wanted.edf)
    assert res.deviance == pytest.approx(wanted.deviance)


def test_splines_go_on_as_the_line_through_their_last_segment():
    ages = np.arange(50, 115)
    counts = (np.append(MEN[name], np.zeros(16)) for name in ("deaths", "exposure"))
    wanted = ByHand(splines(ages, 8, more=3), 40 * squares(14), *counts).log_rates
    res = fit("ps(age, segments=8, penalty=40)")
    found = log_rates(res, {"age": ages})
    assert_allclose(found[:, :49], wanted[:, :49], rtol=1e-7)

    step = 1.02 * 48 / 8
    before, last = log_rates(res, {"age": [98 - step, 98]})[0]
    assert_allclose(found[0, 49:], last + (ages[49:] - 98) * (last - before) / step, rtol=1e-7)
    # The band is about that of the same penalty on a longer grid.
    assert_allclose(found[1, 49:], wanted[1, 49:], rtol=0.2)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("kind", ["wh", "ps"])
def test_a_large_surface_is_the_dense_formula(kind, swapped):
    data = SMALL.sample(frac=0.9, random_state=0)
    axes = ["year", "age"] if swapped else ["age", "year"]
    x, y = (data[name].to_numpy() for name in axes)
    if kind == "wh":
        first, second, more = (
            np.eye(np.ptp(x) + 1)[x - x.min()],
            np.eye(np.ptp(y) + 1)[y - y.min()],
            "",
        )
    else:
        first, second, more = splines(x, 11), splines(y, 9), ", segments=(11, 9)"
    m, n = first.shape[1], second.shape[1]
    basis = (first[:, :, None] * second[:, None]).reshape(len(data), -1)
    penalty = 30 * np.kron(squares(m, 3), np.eye(n)) + 700 * np.kron(np.eye(m), squares(n))
    wanted = ByHand(basis, penalty, data.deaths, data.exposure)
    res = fit(f"{kind}({', '.join(axes)}, order=(3, 2), penalty=(30, 700){more})", data)
    assert_allclose(log_rates(res), wanted.log_rates, rtol=1e-7)
    assert res.edf == pytest.approx(wanted.edf)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_the_band_agrees_with_a_dense_law_beside_other_terms(family):
    data = DENMARK.query("year >= 2001 and 70 <= age <= 82")
    side = "sex + wh(age, year, by=sex, penalty=1e5) + ps(year - age, penalty=5e4)"
    banded, dense = (
        fit(side, data, m, POISSON | {"family": family}) for m in (mg.Smooth, mg.Gompertz)
    )
    far = pd.DataFrame({"age": [60, 75.5, 90], "year": [2005, 2020.5, 1990], "sex": "male"})
    assert_allclose(log_rates(banded, far), log_rates(dense, far), rtol=1e-6)
    assert_allclose(banded.bse, dense.bse, rtol=1e-6)
    assert banded.params.attrs == dense.params.attrs
    assert_allclose(banded.wald_test_terms().table, dense.wald_test_terms().table, rtol=1e-4)


def test_a_large_grid_forms_nothing_of_cells_by_cells():
    data = DENMARK.query("sex == 'male' and 1 <= age <= 98")
    tracemalloc.start()
    res = fit("wh(age, year, penalty=1000)", data)
    res.summary(), res.get_prediction().conf_int()
    res.life_table(at={"year": 2015}).life_expectancy_conf_int(65)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) ** 2 * 0.6
    with pytest.raises(ValueError, match="robust covariance takes at most"):
        res.model.fit(cov_type="HC0")


@pytest.mark.parametrize("scale", [None, 2.5, "X2"])
@pytest.mark.parametrize("select", ["reml", "aic", "bic"])
def test_the_chosen_penalty_minimises_its_criterion_at_the_fitted_scale(select, scale):
    res = fit("ps(age, segments=10)", select=select, scale=scale)
    basis = splines(MEN.age.to_numpy(), 10)

    def criterion(log_penalty):
        own = ByHand(basis, np.exp(log_penalty) * squares(13), MEN.deaths, MEN.exposure)
        if select == "reml":
            return (own.deviance + own.roughness) / res.scale + own.volume
        return own.deviance / res.scale + own.edf * (2 if select == "aic" else np.log(len(MEN)))

    found = np.log(res.penalties.item())
    best = optimize.minimize_scalar(criterion, bounds=(found - 1, found + 1))
    assert found == pytest.approx(best.x, abs=0.03)


def test_rounding_is_not_taken_for_a_curve():
    exact = MEN.assign(deaths=MEN.exposure * np.exp(0.1 * MEN.age - 11))
    for estimator in ("mle", "ols"):
        res = fit("wh(age)", exact, options=POISSON | {"estimator": estimator}, scale="X2")
        assert res.edf == pytest.approx(2, abs=0.01)


def test_overdispersion_is_not_taken_for_a_curve():
    rng = np.random.default_rng(0)
    mean = MEN.exposure * np.exp(0.1 * MEN.age - 10.5)
    noisy = MEN.assign(deaths=rng.poisson(mean * rng.gamma(25, 1 / 25, len(MEN))))
    assert fit("wh(age)", noisy).edf > 30
    assert fit("wh(age)", noisy, scale="X2").edf < 6
    dispersed = fit("wh(age)", noisy, options=POISSON | {"family": "negbin"})
    assert dispersed.edf < 6
    assert dispersed.conf_int().loc["dispersion", 0] < 0.04 < dispersed.conf_int().iloc[-1, 1]


def test_a_large_surface_leaves_slight_scatter_to_the_dispersion():
    rng = np.random.default_rng(0)
    mean = SMALL.exposure * np.exp(0.1 * SMALL.age - 10.5)
    noisy = SMALL.assign(deaths=rng.poisson(mean * rng.gamma(500, 2e-3, len(SMALL))))
    res = fit("wh(age, year)", noisy, options=POISSON | {"family": "negbin"})
    assert res.edf < 15
    assert res.params["dispersion"] == pytest.approx(2e-3, rel=0.4)


@pytest.mark.parametrize("scale", ["X2", "dev"])
@pytest.mark.parametrize("select", ["reml", "aic"])
def test_an_estimated_scale_does_not_collapse_on_few_deaths(select, scale):
    fund = DENMARK.query("year == 2012 and sex == 'male' and 20 <= age <= 95")
    fund = fund.assign(exposure=fund.exposure / 1000)
    deaths = np.random.default_rng(0).poisson(fund.exposure * np.exp(0.1 * fund.age - 10.7))
    res = fit("wh(age)", fund.assign(deaths=deaths), select=select, scale=scale)
    assert res.edf < 10
    assert res.scale > 0.3


def test_a_large_surface_is_chosen_with_few_factorisations(monkeypatch):
    calls, factor = [], lapack.dpbtrf
    monkeypatch.setattr(lapack, "dpbtrf", lambda *a, **k: calls.append(1) or factor(*a, **k))
    cells = DENMARK.query("sex == 'male' and year >= 1998 and 1 <= age <= 98")
    assert fit("ps(age, year, segments=(18, 6))", cells).converged
    assert 0 < len(calls) <= 40


@pytest.mark.parametrize("model", [mg.LogitQ, mg.Makeham, mg.Smooth])
def test_a_heavy_penalty_leaves_the_law(model):
    law, smooth = (fit(side, MEN, model, BINOMIAL) for side in ("age", "wh(age, penalty=1e12)"))
    assert_allclose(smooth.get_prediction().conf_int(), law.get_prediction().conf_int(), rtol=1e-4)
    assert smooth.aic == pytest.approx(law.aic, abs=0.01)


def test_each_group_has_its_own_curve_and_penalty():
    joint = fit("sex + ps(age, by=sex)", BOTH)
    apart = mg.fit_groups(mg.Smooth, "deaths ~ ps(age)", BOTH, "sex", **POISSON)
    assert apart.edf["male"] == pytest.approx(apart["male"].edf)
    assert joint.df_resid == pytest.approx(apart.df_resid.sum(), abs=0.02)
    assert_allclose(joint.predict(MEN), apart["male"].predict(), rtol=1e-3)
    assert joint.penalties["ps(age, by=sex)[male]", "age"] == pytest.approx(
        apart["male"].penalties.item(), rel=0.01
    )


def test_a_smooth_ratio_to_a_standard_of_gompertz_is_the_graduation():
    ratio = fit("ps(age)", model=mg.RelativeHazard, options=POISSON | {"standard": STANDARD})
    assert_allclose(ratio.predict(), fit("ps(age)").predict(), rtol=1e-5)


def test_a_smooth_piece_maximises_the_penalised_likelihood_under_its_constraints():
    options = POISSON | {"beta": "ps(age, segments=4, penalty=2e5)"}
    res, free = fit("1", SMALL, mg.LeeCarter, options), fit("1", SMALL, mg.LeeCarter)
    basis = splines(res.beta.index.to_numpy(), 4)
    coefficients = np.linalg.lstsq(basis, res.beta, rcond=None)[0]
    assert_allclose(basis @ coefficients, res.beta)
    assert res.beta.sum() == pytest.approx(1)
    # Lagrange's condition: what is left of the gradient lies along the constraint on the sum.
    score = pd.Series(res.model.score(res.params), res.params.index)
    left = basis.T @ score.filter(like="beta") - 2e5 * squares(7) @ coefficients
    assert_allclose(left / basis.sum(axis=0), left[3] / basis[:, 3].sum(), rtol=1e-5)
    assert_allclose(score.filter(regex="alpha|kappa"), 0, atol=1e-6)
    assert free.edf - 12 < res.edf < free.edf - 7
    assert res.forecast(5).rates.notna().all(axis=None)


def test_a_smooth_of_time_has_widening_bands():
    res = fit("ps(age, year, segments=(10, 9), penalty=100)", SMALL)
    ahead = res.get_prediction({"age": 75, "year": [2012, 2015, 2025]})
    assert (ahead.se / ahead.predicted).is_monotonic_increasing
    assert res.forecast(3).rates.loc[75, 2015] == pytest.approx(ahead.predicted[1])
    pieces = POISSON | {"alpha": "wh(age)", "beta": "ps(age)"}
    beyond = log_rates(fit("1", SMALL, mg.LeeCarter, pieces), {"age": [83, 100], "year": 2012})
    assert beyond[1, 1] > 2 * beyond[1, 0]


def test_life_expectancy_counts_the_bends_beyond_the_data():
    young = MEN.query("age <= 75")
    empty = pd.DataFrame({"age": range(76, 121), "deaths": 0, "exposure": 0.0})
    whole = pd.concat([young[["age", "deaths", "exposure"]], empty], ignore_index=True)
    tables = (fit("wh(age, penalty=1e5)", data).life_table() for data in (young, whole))
    found, exact = (np.ravel(table.life_expectancy_conf_int(65)) for table in tables)
    assert_allclose(found, exact, atol=0.02 * np.ptp(exact))


def test_infancy_is_named_and_its_remedy_works():
    whole = DENMARK.query("year == 2012 and sex == 'male' and age <= 98")
    with pytest.warns(mg.DataWarning, match=r"I\(age == 0\)"):
        rough = fit("wh(age)", whole)
    freed, older = fit("wh(age) + I(age == 0)", whole), fit("wh(age)", whole.query("age > 0"))
    assert freed.edf == pytest.approx(older.edf + 1, abs=0.02)
    assert freed.edf < rough.edf / 2
    assert freed.fittedvalues.iloc[0] == pytest.approx(whole.deaths.iloc[0])


def test_the_summary_has_one_line_for_a_smooth():
    res = fit("sex + wh(age, by=sex)", BOTH, select="bic")
    text = res.summary().as_text()
    assert text.count("wh(age, by=sex)[male] ") == 1
    assert "[male][70]" not in text
    assert f"{res.edf:.2f}" in text
    assert "chosen by BIC" in text
    assert res.summary2().tables[2]["edf"].sum() == pytest.approx(res.edf - 2)
    assert res.goodness_of_fit().df == pytest.approx(len(BOTH) - res.edf)
    assert mg.compare(res, fit("age * sex", BOTH))["n_params"].tolist() == [res.edf, 4]


def test_a_saved_fit_keeps_its_penalties():
    res, file = fit("wh(age, year)", SMALL, select="aic"), io.BytesIO()
    res.save(file)
    again = mg.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_series_equal(again.penalties, res.penalties, check_exact=True)
    assert again.summary().as_text() == res.summary().as_text()


def test_constraints_and_profiles_keep_the_penalty():
    res = fit("sex + ps(age, penalty=100)", BOTH)
    held = res.model.fit_constrained("sex[T.male] = 0")
    with pytest.warns(mg.DataWarning, match="Repeated"):
        assert_allclose(held.predict(), fit("ps(age, penalty=100)", BOTH).predict())
    assert held.edf == pytest.approx(res.edf - 1, abs=0.05)
    assert_allclose(res.profile_conf_int("sex[T.male]"), res.conf_int().iloc[[1]], rtol=1e-3)


def test_closing_by_a_smooth():
    closed = mg.close_rates(MEN, mg.Smooth, fit_ages=(50, 98)).query("age >= 85")
    assert_allclose(closed["rate"], fit("ps(age)", scale="X2").predict(closed), rtol=1e-5)


def test_plots():
    import matplotlib.pyplot as plt

    res = fit("age + ps(age)")
    (line,) = res.plot_smooths().axes[0].lines
    straight = res.params["Intercept"] + res.params["age"] * line.get_xdata()
    assert_allclose(line.get_ydata() + straight, res.predict({"age": line.get_xdata()}, "linear"))
    surface = fit("wh(age, year, penalty=1e3)", SMALL)
    rates, improvement = (ax.collections[0].get_array() for ax in surface.plot().axes[:2])
    assert_allclose(rates.ravel(), surface.predict(SMALL.sort_values(["age", "year"])))
    assert_allclose(improvement, 100 * (1 - rates[:, 1:] / rates[:, :-1]))
    assert len(surface.plot(at={"year": 2010}).axes) == 1
    assert surface.plot_smooths().axes[0].get_xlabel() == "year"
    plt.close("all")


def test_the_users_own_names_come_first():
    def ps(x):
        return x

    wh = 50.0  # no function, so it hides nothing
    own = mg.Smooth.from_formula("deaths ~ ps(age)", MEN, **POISSON).fit()
    assert own.edf == 2
    assert isinstance(own.df_resid, int)
    assert fit("wh", MEN.assign(wh=MEN.age)).llf == pytest.approx(own.llf)
    heavy = wh  # a keyword may name a variable
    given = mg.Smooth.from_formula("deaths ~ wh(age, penalty=heavy)", MEN, **POISSON).fit()
    assert given.penalties.item() == heavy


@pytest.mark.parametrize(
    ("side", "data", "message"),
    [
        ("wh(age, penalty=-1)", MEN, "is negative"),
        ("wh(age, penalty=np.inf)", MEN, "finite number"),
        ("wh(age, penalty=1e20)", MEN, "too heavy"),
        ("wh(age, penalty=(1, 2))", MEN, "one for each axis"),
        ("wh(age, order=0)", MEN, "at least 1"),
        ("wh(age, order=3)", MEN[:3], "too high for its grid"),
        ("ps(age, order=4, segments=1)", MEN, "too high for its 4 splines"),
        ("wh(age, year)", MEN, "more than 2 values of year"),
        ("wh(age, by=age == 60)", MEN, "do not determine"),
        ("wh(age)", MEN.query("age in (50, 51, 55, 60, 65, 70)"), "irregular"),
        ("wh(age ** 0.5)", MEN, "irregular"),
        ("ps(age, segments=10**9)", MEN, "limit is 1,000"),
        ("ps(age, year, segments=300)", SMALL, "limit is 40,000"),
        ("wh(age, segments=4)", MEN, "keyword of wh"),
        ("ps(age, 10)", MEN, "options go by name"),
        ("ps(sex)", BOTH, "needs a number"),
        ("sex:ps(age)", BOTH, "by=sex"),
        ("np.exp(ps(age))", BOTH, "term by itself"),
    ],
)
def test_bad_terms_are_refused(side, data, message):
    with pytest.raises(ValueError, match=message):
        fit(side, data)


@pytest.mark.parametrize(
    ("model", "side", "options", "message"),
    [
        (mg.Makeham, "age", {"makeham": "ps(year)"}, "cannot stand in"),
        (mg.LeeCarter, "ps(age)", {}, "cannot stand in"),
        (mg.LeeCarter, "1", {"beta": "ps(age)", "terms": 2}, "one bilinear term"),
        (mg.LeeCarter, "1", {"beta": "ps(age) + wh(age)"}, "one smooth of one variable"),
        (mg.PerksNLS, "ps(age)", {"estimator": "taylor"}, "cannot take the penalty"),
        (mg.LogitQ, "ps(age, year, segments=50)", {}, "limit is 2,000"),
    ],
)
def test_where_a_smooth_cannot_go(model, side, options, message):
    with pytest.raises(ValueError, match=message):
        fit(side, SMALL, model, POISSON | options)


def test_select_is_checked():
    with pytest.raises(ValueError, match="select must be one of"):
        fit("wh(age)", select="gcv")
    with pytest.warns(mg.DataWarning, match="select"):
        fit("wh(age, penalty=1)", select="bic")
