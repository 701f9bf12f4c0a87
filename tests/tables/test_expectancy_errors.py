"""The error of a life expectancy, and the test and decomposition of a gap between two."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("ignore:The oldest ages have no deaths")
SPANS = [(0, None), (66.5, None), (20, 72.5), (80, 120)]


@pytest.fixture(scope="module")
def year(denmark):
    return denmark.query("year == 2012")


def counts(denmark, grouped):
    men = (
        denmark.query("sex == 'male' and year >= 2008").groupby("age")[["deaths", "exposure"]].sum()
    )
    starts = np.where(men.index < 5, men.index > 0, np.minimum(men.index // 5 * 5, 95))
    men = men.groupby(starts).sum() if grouped else men
    return men["deaths"], men["exposure"]


RULES = [(False, "constant"), (False, "hmd"), (False, "graduated")]
RULES += [(True, "constant"), (True, "graduated"), (True, 0.4)]


@pytest.mark.parametrize(("grouped", "ax"), RULES)
def test_the_error_is_that_of_rebuilding_the_table(denmark, grouped, ax):
    deaths, exposure = counts(denmark, grouped)
    options = {"ax": ax, "sex": "male", "last_width": np.inf}
    table = mg.LifeTable.from_deaths(deaths, exposure, **options)
    steps = pd.DataFrame(1e-4 * np.diag(deaths**0.5), deaths.index)
    moved = mg.LifeTable.from_deaths(steps.add(deaths, axis=0), exposure, **options)
    for span in SPANS:
        exact = np.linalg.norm(moved.life_expectancy(*span) - table.life_expectancy(*span)) / 1e-4
        rtol = 1e-4 if ax == "constant" or (span == (0, None) and ax != "graduated") else 0.02
        assert_allclose(table.life_expectancy_se(*span), exact, rtol=rtol)


@pytest.mark.parametrize(("grouped", "ax"), RULES[:-1])
@pytest.mark.parametrize("size", [10_000, 200_000])
@pytest.mark.filterwarnings("ignore:The open group at", "ignore:Rates collapse")
def test_the_interval_covers(denmark, grouped, ax, size):
    deaths, exposure = counts(denmark, grouped)
    share, options = size / exposure.sum(), {"ax": ax, "sex": "male", "last_width": np.inf}
    truth = mg.LifeTable.from_deaths(deaths, exposure, **options).life_expectancy([0, 65])
    drawn = np.random.default_rng(1).poisson(share * deaths, (3000, len(deaths))).T
    tables = mg.LifeTable.from_deaths(
        pd.DataFrame(drawn, deaths.index), share * exposure, **options
    )
    for age, true in truth.items():
        limits = tables.life_expectancy_conf_int(age)
        assert 0.93 < ((limits["lower"] < true) & (true < limits["upper"])).mean() < 0.97


def test_an_open_group_and_pooled_ages_have_the_error_of_their_deaths():
    deaths, exposure = pd.Series({90: 400, 91: 0, 92: 0}), pd.Series({90: 990, 91: 10, 92: 0})
    table = mg.LifeTable.from_deaths(deaths, exposure, last_width=np.inf)
    assert_allclose(table.life_expectancy_se([90, 91.5, 95]), 2.5 / 20)
    assert_allclose(table.life_expectancy_conf_int(), 2.5 + np.array([-1, 1]) * 1.959964 / 8)


def test_small_populations_warn_and_tables_without_deaths_refuse(denmark, year):
    deaths, exposure = counts(denmark, grouped=True)
    share = 4000 / exposure.sum()
    with pytest.warns(mg.DataWarning, match="too small") as caught:
        mg.LifeTable.from_deaths(share * deaths, share * exposure).life_expectancy_conf_int([0, 65])
    assert [warning.filename for warning in caught] == [__file__]
    old = year.query("60 < age < 99")
    res = mg.Gompertz.from_formula("deaths ~ age + sex", old, exposure="exposure").fit()
    for table in mg.LifeTable.from_rates(deaths / exposure), res.life_table(params=res.params):
        with pytest.raises(ValueError, match="no sampling error"):
            table.life_expectancy_conf_int()


def test_a_test_between_independent_tables(year):
    tables = mg.LifeTable.from_frame(year, by="sex")
    test = tables["female"].life_expectancy_test(tables["male"], [0, 99])
    se = tables.life_expectancy_se([0, 99])
    assert_allclose(test["se"], np.hypot(se["female"], se["male"]))
    assert_allclose(test["difference"], -tables.life_expectancy([0, 99]).diff(axis=1)["male"])
    edge = tables["female"].life_expectancy_test(tables["male"], 99, alpha=test["pvalue"][99])
    assert min(abs(edge["lower"]), abs(edge["upper"])) < 1e-9
    limits = tables.life_expectancy_conf_int([0, 65])
    assert_allclose(limits.loc["male", 65], tables["male"].life_expectancy_conf_int(65))


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("options", [{}, {"integration": "exact"}, {"family": "binomial"}])
@pytest.mark.filterwarnings("ignore:Life expectancy in old age")
def test_a_laws_tables_have_the_error_of_its_parameters(year, width, options):
    data = mg.regroup_ages(year.query("50 <= age < 95"), width)
    if "family" in options:
        data["exposure"] = data["exposure"] / width + data["deaths"] / 2
    model = mg.Makeham.from_formula("deaths ~ age + sex", data, exposure="exposure", **options)
    res = model.fit(scale="X2")

    def expectancies(params):
        both = res.life_table(params=params).life_expectancy(65)
        return [*both, both["female"] - both["male"]]

    delta = res.wald_test_nonlinear(expectancies, 0)
    assert_allclose(res.life_table().life_expectancy_se(65), delta.sd[:2], rtol=0.01)
    women, men = res.life_table({"sex": "female"}), pickle.loads(pickle.dumps(res.life_table()))
    test = women.life_expectancy_test(men["male"], 65)
    assert_allclose(test["se"], delta.sd[2], rtol=0.01)
    assert_allclose(test[["lower", "upper"]], delta.conf_int().iloc[2], rtol=0.001)


def test_a_surfaces_tables_have_the_error_that_simulation_gives(denmark):
    data = denmark.query("sex == 'male' and 70 <= age <= 95 and year >= 2005")
    res = mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure").fit()
    drawn = res.simulate(1, nsim=6000, rng=1).life_expectancy(75, year=[2005, 2012])
    tables = res.life_table()
    assert_allclose(tables[[2005, 2012]].life_expectancy_se(75), drawn.std(), rtol=0.03)
    test = tables[2012].life_expectancy_test(res.life_table(year=2005), 75)
    assert_allclose(test["se"], (drawn[2012] - drawn[2005]).std(), rtol=0.03)


def test_the_decomposition_is_arriagas(year):
    tables = mg.LifeTable.from_frame(mg.regroup_ages(year, 5, open_age=90), by="sex")
    women, men = tables["female"], tables["male"]
    two, one = women.to_frame(radix=1), men.to_frame(radix=1)
    ratio = one["lx"] / two["lx"]
    direct = one["lx"] * (two["Lx"] / two["lx"] - one["Lx"] / one["lx"])
    later = (two["Tx"].shift(-1) * (ratio - ratio.shift(-1))).fillna(0)
    assert_allclose(women.decompose(men), direct + later, atol=1e-12)
    single = mg.LifeTable.from_frame(year, by="sex")
    for span in SPANS:
        parts = single.decompose(men, *span)
        gaps = single.life_expectancy(*span) - men.life_expectancy(*span)
        assert_allclose(parts.sum(), gaps, atol=1e-12)
    (panel,) = women.plot_decomposition(men).axes
    area = sum(bar.get_width() * bar.get_height() for bar in panel.patches)
    assert area == pytest.approx(women.life_expectancy() - men.life_expectancy())
    pyplot.close("all")
