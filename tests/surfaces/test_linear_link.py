import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import brentq

import mortglm as mg
from mortglm.surfaces.linear_link import curves as link_curves
from tests.catalogue import DENMARK

WOMEN = DENMARK.query("sex == 'female'")
MEN = DENMARK.query("sex == 'male' and age >= 20")
PUBLISHED_ERRORS = {"GBRTENW": 2.82, "FRATNP": 2.36, "SWE": 3.23, "USA": 2.67}  # Pascariu et al.


def linear_link(data=WOMEN, formula="deaths ~ 1", **options):
    return mg.LinearLink.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()


@pytest.fixture(scope="module")
def link():
    return linear_link()


def test_least_squares_is_the_papers_regression_and_svd():
    res = linear_link(MEN, "rate ~ 1", exposure=None)
    rates = MEN.pivot(index="age", columns="year", values="rate")
    assert_allclose(res.expectancy, mg.LifeTable.from_rates(rates).life_expectancy(20))
    logs = np.log(rates.to_numpy())
    log_e = np.log(res.expectancy.to_numpy())
    beta = logs @ log_e / (log_e @ log_e)
    left = np.linalg.svd(logs - np.outer(beta, log_e))[0][:, 0]
    assert_allclose(res.beta, beta)
    assert_allclose(res.nu, left / left.sum(), atol=1e-9)
    assert res.k @ log_e == pytest.approx(0, abs=1e-8)


def test_known_parameters_are_recovered_from_poisson_deaths(link):
    rng = np.random.default_rng(1)
    data = WOMEN.assign(deaths=rng.poisson(link.fittedvalues), e0=WOMEN.year.map(link.expectancy))
    res = linear_link(data, expectancy="e0")
    errors = (res.params - link.params) / res.bse
    assert errors.abs().max() < 4
    assert errors.std() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*unidentified")
def test_the_one_term_model_is_nested(link):
    one = linear_link(terms=1)
    assert mg.lr_test(one, link).df == 99 + 38
    assert one.life_table(80).life_expectancy() == pytest.approx(80, abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smooth": False},
        {"rotate": False},
        {"rotation_start": 75, "rotation_power": 1},
        {"anchor": 3},
    ],
)
def test_every_derived_table_has_its_target(link, options):
    targets = np.random.default_rng(1).uniform(68, 91, 1500)
    derived = link.derive(targets, **options)
    assert_allclose(derived.life_table().life_expectancy(), targets, rtol=0, atol=1e-8)
    assert_allclose(link.rates(targets[7], **options), derived.rates.iloc[:, 7], rtol=1e-9)


def test_k_is_reported_and_gives_the_papers_equation(link):
    rates = link.rates(84, smooth=False, rotate=False)
    nu = link.nu - min(link.nu.min(), 0)
    assert_allclose(np.log(rates), link.beta * np.log(84) + nu / nu.sum() * rates.attrs["k"])
    assert link.life_table(84, smooth=False, rotate=False).k == rates.attrs["k"]


def test_rotation_follows_equations_a5_and_a6(link):
    derived = link.derive(88.0)
    plain = link.derive([79.0, 88.0], rotate=False)
    assert_allclose(link.rates(79.0), plain.rates[79.0])
    # Two unrotated curves reveal the smoothed beta and nu.
    system = np.array([[np.log(79), plain.k[79.0]], [np.log(88), plain.k[88.0]]])
    beta, nu = np.linalg.solve(system, np.log(plain.rates.T))
    ultimate = np.append(np.ones(66), 1 - 1 / (1 + np.exp(-np.linspace(-6, 6, 65))))[:100]
    weight = (0.5 * (1 + np.sin(np.pi / 2 * (2 * 8 / 22 - 1)))) ** 0.5
    turned = (1 - weight) * nu + weight * ultimate / ultimate.sum()
    assert_allclose(np.log(derived.rates), beta * np.log(88) + turned * derived.k, rtol=1e-7)


def test_smoothing_is_a_spline_with_one_degree_of_freedom_per_five_ages():
    ages = np.arange(30.0)
    values = np.random.default_rng(1).normal(size=30)

    def df(log_penalty):
        return sum(
            make_smoothing_spline(ages, unit, lam=np.exp(log_penalty))(ages) @ unit
            for unit in np.eye(30)
        )

    penalty = np.exp(brentq(lambda x: df(x) - 6, 0, 6, xtol=1e-8))
    expected = make_smoothing_spline(ages, values, lam=penalty)(ages)
    assert_allclose(link_curves.smoothing_spline(ages, np.ones(30), values), expected, atol=1e-6)


def test_an_anchor_of_one_unsmoothed_year_returns_that_year():
    res = linear_link(MEN)
    derived = res.derive(res.expectancy[2012], anchor=1, smooth=False)
    assert derived.k == pytest.approx(0, abs=1e-7)
    assert_allclose(derived.rates, MEN.query("year == 2012").rate)


def test_targets_out_of_reach_or_far_away(link):
    for target in (200, -1, np.inf):
        with pytest.raises(ValueError, match=r"reachable range is [\d.]+ to [\d.]+"):
            link.rates([80, target])
    with pytest.raises(ValueError, match="missing at position 1"):
        link.rates([80, np.nan])
    with pytest.warns(mg.DataWarning, match="far outside the fitted range, 76.7 to 82.0"):
        assert link.life_table(45).life_expectancy() == pytest.approx(45, abs=1e-8)


def test_life_expectancy_at_another_age():
    res = linear_link(theta=65)
    assert res.beta.index[0] == 65
    assert res.life_table(22).life_expectancy(65) == pytest.approx(22, abs=1e-8)
    assert res.rates(22).equals(res.rates(22, rotate=False))


def test_pooled_populations_share_beta_and_nu():
    res = linear_link(DENMARK, population="sex")
    assert res.nobs - res.df_resid == 100 + 99 + 77
    assert res.expectancy["female", 2000] > res.expectancy["male", 2000]
    with pytest.raises(ValueError, match="at="):
        res.rates(80, anchor=3)
    male, female = (res.rates(80, anchor=3, at={"sex": sex}) for sex in ("male", "female"))
    assert male[25] > female[25]


def test_zero_and_missing_rates_stay_finite():
    data = WOMEN.assign(rate=WOMEN.rate.mask(WOMEN.index % 97 == 0))
    with pytest.warns(mg.DataWarning, match="smallest positive rate at that age"):
        res = linear_link(data, "rate ~ 1", exposure=None, missing="drop")
    assert res.nobs == data.rate.count()
    assert_allclose(res.expectancy, linear_link().expectancy, atol=0.1)
    assert np.isfinite(np.log(res.rates(83, anchor=3))).all()


def test_a_simulation_goes_straight_in(link):
    model = mg.LeeCarter.from_formula("deaths ~ 1", WOMEN, exposure="exposure").fit()
    targets = model.simulate(20, nsim=200, rng=1).life_expectancy(age=0, year=2030)
    derived = link.derive(targets)
    band = derived.conf_int()
    assert (band.lower < band.upper).all()
    assert len(derived.plot().axes[0].collections) == 1
    path = link.rates(model.forecast(5).life_expectancy(age=0, year=[2013, 2017]))
    assert list(path.columns) == [2013, 2017]


def test_plots(link):
    assert link.plot_link([0, 60]).axes[1].get_title().startswith("age 60, r = -0.")
    means = link.plot_errors(WOMEN).axes[1].lines[0].get_ydata()
    assert_allclose(means, 100 * link.errors(WOMEN).abs().mean())


@pytest.mark.parametrize("country", PUBLISHED_ERRORS)
@pytest.mark.filterwarnings("ignore:A zero rate")
def test_the_papers_parameters_and_back_test(real_data, country):
    data = pd.read_csv(real_data / "female_rates_four_countries.csv").query("country == @country")
    closed = mg.close_rates(data.query("year <= 1990"), fit_ages=(80, 95), from_age=85, to_age=120)
    res = mg.LinearLink.from_formula("rate ~ 1", closed).fit()
    later = data.query("year > 1990 and age <= 100")
    plain, anchored = (
        100 * res.errors(later, rotation_start=75, anchor=anchor).abs().mean().mean()
        for anchor in (None, 3)
    )
    assert plain < PUBLISHED_ERRORS[country] + 0.1
    assert anchored < PUBLISHED_ERRORS[country]
    published = real_data.parent / "reference" / "linear_link_parameters.csv"
    if not published.exists():
        pytest.skip("the authors' parameters are not beside the data")
    assert_allclose(res.beta, pd.read_csv(published).query("country == @country").beta, atol=0.002)


def test_ages_that_stop_early_are_flagged():
    res = linear_link(WOMEN.query("age <= 80"))
    assert "The data stop at age 80" in " ".join(res.summary().notes)
    with pytest.warns(mg.DataWarning, match="stop at age 80"):
        res.rates(85)
    with pytest.warns(mg.DataWarning, match="overstates life expectancy"):
        assert res.expectancy[2012] > 88


def test_rates_that_collapse_at_the_oldest_ages_are_flagged():
    res = linear_link(WOMEN.assign(deaths=WOMEN.deaths.mask(WOMEN.age > 96, WOMEN.deaths / 30)))
    with pytest.warns(mg.DataWarning, match="fall at the oldest ages"):
        res.rates(res.expectancy[2012])
