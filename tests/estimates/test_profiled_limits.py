"""Profiled limits and tests, against likelihoods that are maximised here by SciPy."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OLD = mg.datasets.load_denmark().query("80 <= age <= 98")
MEN = OLD.query("sex == 'male' and year == 1980")  # their beard is estimated at 0
WOMEN = OLD.query("sex == 'female' and year == 1980")


def beard(data=MEN, formula="deaths ~ age", fit_options=None, **options):
    model = mg.Beard.from_formula(formula, data, exposure="exposure", **options)
    return model.fit(**(fit_options or {}))


def loglike_given_rate(rate, data=MEN):
    """Beard's greatest log-likelihood with this rate at 110."""

    def loss(params):
        slope, share = params  # `share` is the rate over the plateau
        growth = rate / (1 - share) * np.exp(slope * (data.age - 110))
        mean = data.exposure * growth / (1 + share / rate * growth)
        return -(special.xlogy(data.deaths, mean) - mean - special.gammaln(data.deaths + 1)).sum()

    options = {"xatol": 1e-8, "fatol": 1e-9}
    bounds = [(0.01, 0.3), (0, 0.99)]
    return -optimize.minimize(
        loss, [0.09, 0.2], method="Nelder-Mead", bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize("data", [MEN, WOMEN])
@pytest.mark.parametrize("scale", [None, 2.5])
def test_the_deviance_at_each_limit_is_the_critical_value(data, scale):
    res = beard(data, fit_options={"scale": scale})
    for limit in res.estimate("rate", age=110).conf_int(0.1).iloc[0]:
        deviance = 2 * (res.llf - loglike_given_rate(limit, data)) / (scale or 1)
        assert deviance == pytest.approx(stats.chi2.isf(0.1, 1), abs=2e-3)


def test_a_quantity_of_tables_has_the_limits_of_the_same_rate():
    res = beard()
    rate = res.estimate("rate", age=110).conf_int()
    probability = res.estimate("death_probability", age=110, until=111).conf_int()
    assert_allclose(-np.log1p(-probability), rate, rtol=1e-4)
    by_function = res.estimate(lambda table: table.rates[110], to_age=111).conf_int()
    assert_allclose(by_function, rate, rtol=1e-4)


def test_a_test_is_the_likelihood_ratio_and_agrees_with_the_limits():
    res = beard()
    table = (res.estimate("rate", age=110) - 0.9).summary_frame()
    deviance = 2 * (res.llf - loglike_given_rate(0.9))
    assert table["statistic"].item() ** 2 == pytest.approx(deviance, abs=1e-3)


def test_a_ratio_between_two_fits_adds_their_deviances():
    men = beard()
    women = beard(WOMEN)
    ratio = men.estimate("rate", age=110) / women.estimate("rate", age=110)
    both = beard(OLD.query("year == 1980"), "deaths ~ age * sex", beard="sex")
    together = both.estimate("rate", age=110)
    table = ratio.summary_frame()
    assert_allclose(table, together.contrast("sex", ratio=True).summary_frame(), rtol=2e-3)
    assert together.test("sex")["pvalue"] == pytest.approx(table["pvalue"].item(), rel=2e-3)

    def loss(rate):
        return -loglike_given_rate(rate * table["lower"].item()) - loglike_given_rate(rate, WOMEN)

    least = optimize.minimize_scalar(loss, bounds=(0.6, 1.6), options={"xatol": 1e-3}).fun
    assert 2 * (men.llf + women.llf + least) == pytest.approx(stats.chi2.isf(0.05, 1), abs=5e-3)


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_gompertzs_aging_rate_has_the_profile_of_its_slope(options, family):
    data = OLD.query("sex == 'male' and year >= 2008")
    model = mg.Gompertz.from_formula("deaths ~ age", data, exposure="exposure", family=family)
    res = model.fit(**options)
    limits = res.estimate("aging_rate", age=90, method="profile").conf_int()
    assert_allclose(limits, res.profile_conf_int("age"), rtol=1e-5)


def test_the_delta_method_is_used_far_from_a_bound_and_on_request():
    res = beard()
    by_delta = res.estimate("rate", age=110, method="delta").summary_frame()
    assert by_delta["se"].item() == pytest.approx(res.get_prediction({"age": 110}).se.item())
    assert by_delta["lower"].item() > 1.2
    assert "delta" in repr(res.model.fit_constrained("beard = 0").estimate("rate", age=110))
    assert "delta" in repr(beard(OLD.query("sex == 'female'")).estimate("rate", age=110))


def test_released_intervals_point_to_the_profile_only_where_it_differs():
    res = beard()
    with pytest.warns(mg.DataWarning, match=r'estimate\("rate"'):
        res.get_prediction({"age": [85, 110]}).conf_int()
    with pytest.warns(mg.DataWarning, match=r'estimate\("life_expectancy"'):
        res.life_table().life_expectancy_conf_int(100)
    res.get_prediction({"age": [85]}).conf_int()
    res.life_table().life_expectancy_conf_int(80)


def test_without_a_likelihood_the_limits_warn_and_the_remedy_works():
    res = beard()
    stored = pickle.loads(pickle.dumps(res.estimate("rate", age=110)))
    with pytest.warns(mg.DataWarning, match="cannot be profiled"):
        stored.conf_int()
    assert res.bootstrap(200, rng=0).estimate("rate", age=110).conf_int()["lower"].item() < 1
    with pytest.raises(ValueError, match="needs a fit"):
        pickle.loads(pickle.dumps(res.life_table())).estimate("rate", age=90, method="profile")


def in_groups_of_lives(model, year, youngest):
    """A fit whose tables have a Jacobian that is only approximate, as their a_x is the law's."""
    cells = mg.datasets.load_denmark().query(f"year == {year} and {youngest} <= age < 95")
    groups = mg.regroup_ages(cells, 5)
    groups["exposure"] = groups["exposure"] / 5 + groups["deaths"] / 2
    options = {"exposure": "exposure", "family": "binomial"}
    return model.from_formula("deaths ~ age + sex", groups, **options).fit(scale="X2")


@pytest.mark.parametrize(
    ("model", "year", "youngest"), [(mg.Makeham, 2012, 50), (mg.Beard, 1990, 70)]
)
def test_limits_in_age_groups_are_found_and_agree_with_the_test(model, year, youngest):
    res = in_groups_of_lives(model, year, youngest)
    expectancy = res.estimate("life_expectancy", age=75, at={"sex": "male"}, method="profile")
    for limit in expectancy.conf_int().iloc[0]:
        assert (expectancy - limit).summary_frame()["pvalue"].item() == pytest.approx(
            0.05, abs=1e-3
        )


@pytest.mark.parametrize("scale", [4, 400])
def test_a_difference_of_small_values_has_the_likelihood_ratio_of_the_smaller_model(scale):
    data = mg.regroup_ages(mg.datasets.load_denmark().query("year == 2012 and 50 <= age < 95"), 5)
    larger = mg.Makeham.from_formula("deaths ~ age + sex", data, exposure="exposure").fit(
        scale=scale
    )
    with pytest.warns(mg.DataWarning, match="Both sexes"):
        smaller = mg.Makeham.from_formula("deaths ~ age", data, exposure="exposure").fit()
    survival = larger.estimate("survival", age=75, until=105, method="profile")
    row = survival.contrast("sex").summary_frame().iloc[0]
    assert row["statistic"] ** 2 == pytest.approx(2 * (larger.llf - smaller.llf) / scale, rel=1e-3)
    assert (row["upper"] >= 0) == (row["pvalue"] > 0.05)


def test_a_pickled_value_moves_with_the_fit_that_it_came_from():
    res = beard(OLD.query("year == 1980"), "deaths ~ age + sex")
    women = res.estimate("life_expectancy", age=80, at={"sex": "female"})
    men = res.estimate("life_expectancy", age=80, at={"sex": "male"})
    stored = pickle.loads(pickle.dumps(men))
    assert_allclose((women - stored).conf_int(), (women - men).conf_int(), rtol=0.005)


def test_a_difference_that_fades_on_a_shared_plateau_has_its_likelihood_ratio():
    data = mg.datasets.load_denmark().query("year == 1990 and 70 <= age < 95")
    larger = beard(data, "deaths ~ age + sex")
    with pytest.warns(mg.DataWarning, match="Both sexes"):
        smaller = beard(data)
    expectancy = larger.estimate("life_expectancy", age=100, method="profile")
    statistic = expectancy.contrast("sex").summary_frame()["statistic"].item()
    assert statistic**2 == pytest.approx(2 * (larger.llf - smaller.llf), rel=1e-3)


def test_a_part_of_a_law_that_has_vanished_does_not_narrow_the_limits():
    men = mg.datasets.load_denmark().query("year == 2012 and sex == 'male' and age < 99")
    res = mg.Thiele.from_formula("deaths ~ age", men, exposure="exposure").fit()
    row = res.estimate("life_expectancy", age=0, method="profile").summary_frame().iloc[0]
    # So many deaths make the profile of life expectancy nearly a parabola.
    assert_allclose(
        (row[["lower", "upper"]] - row["estimate"]) / row["se"], [-1.96, 1.96], rtol=0.05
    )


def test_only_the_values_that_move_with_a_shape_near_its_bound_are_profiled():
    men = mg.datasets.load_denmark().query("year == 2012 and sex == 'male' and age < 99")
    res = mg.Siler.from_formula("deaths ~ age", men, exposure="exposure").fit()
    assert "delta method" in repr(res.estimate("life_expectancy", age=65))
    assert "profile" in repr(beard(WOMEN).estimate("life_expectancy", age=100))


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_a_difference_that_needs_a_beard_has_the_likelihood_ratio_of_no_beard(seed):
    rng = np.random.default_rng(seed)
    data = OLD.query("year == 2012").assign(exposure=lambda cells: cells["exposure"] / 10)
    data["deaths"] = rng.binomial(data["deaths"].astype(int), 0.1)
    larger = beard(data, "deaths ~ age + sex")
    smaller = mg.Gompertz.from_formula("deaths ~ age + sex", data, exposure="exposure").fit()
    row = larger.estimate("aging_rate", age=95).contrast("sex").summary_frame().iloc[0]
    assert row["statistic"] ** 2 == pytest.approx(2 * (larger.llf - smaller.llf), abs=2e-3)
