"""Life tables from fits and from given parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

# Doray (2008): the OLS rows of Tables 3 and 4, and Table 5's q (in 1/10,000) and l.
TABLE_5 = {
    "male": (
        {"Intercept": -9.35411, "age": 0.0889989},
        "958 1033 1113 1198 1287 1382 1481 1586 1695 1810 1928 2051 2178 2309 2443 2580 2720 "
        "2861 3003 3147",
        "113437 102572 91977 81741 71952 62690 54027 46023 38724 32159 26340 21261 16900 13218 "
        "10166 7682 5700 4150 2963 2073 1421",
    ),
    "female": (
        {"Intercept": -10.7377, "age": 0.100516},
        "641 701 767 838 914 996 1084 1178 1279 1385 1498 1618 1743 1875 2012 2154 2301 2453 "
        "2608 2766",
        "150715 141057 131164 121104 110958 100816 90773 80932 71396 62267 53641 45603 38226 "
        "31562 25645 20486 16073 12374 9339 6903 4994",
    ),
}


@pytest.fixture(scope="module")
def perks(old, fit):
    return fit(mg.PerksNLS, old, "deaths ~ age * sex", integration="exact")


@pytest.mark.parametrize("sex", TABLE_5)
def test_dorays_table_5(sex):
    params, *columns = TABLE_5[sex]
    q, alive = (np.array(column.split(), dtype=float) for column in columns)
    table = mg.KannistoLogit.life_table_from(params, age=80, to_age=100, integration="midpoint")
    frame = table.to_frame(radix=alive[0])
    assert_allclose(1e4 * frame["qx"].iloc[:-1], q, atol=1)
    assert_allclose(frame["lx"], alive, atol=1)


@pytest.mark.parametrize("integration", [None, "midpoint", "exact"])
def test_a_fits_table_has_its_probabilities(men, fit_cohort, integration):
    res = fit_cohort(mg.Beard, men, integration=integration)
    frame = res.life_table().to_frame()
    assert list(frame.index) == list(range(80, 121))
    assert_allclose(frame["qx"].loc[:99], res.predict(which="probability"))
    given = mg.Beard.life_table_from(res.params, age=80, integration=integration)
    assert_allclose(given.to_frame(), frame)


def test_each_level_has_the_table_of_its_textbook_parameters(perks):
    tables = perks.life_table(age=65)
    for sex in ("female", "male"):
        letters = perks.law_params({"sex": sex})["estimate"][["A", "B", "C", "slope"]]
        expected = mg.PerksNLS.life_table_from(letters, age=65).to_frame()
        assert_allclose(tables[sex].to_frame(), expected)
        assert_allclose(perks.life_table({"sex": sex}, age=65).to_frame(), expected)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_age_groups_keep_their_width_without_integration(old, fit, family):
    single = old.query("sex == 'male' and age < 95")
    if family == "binomial":
        alive = 1e5 * mg.LifeTable.from_frame(single, last_width=1).to_frame(radix=1)[["lx", "dx"]]
        single = single.assign(exposure=alive["lx"].to_numpy(), deaths=alive["dx"].to_numpy())
    size = ("exposure", "first" if family == "binomial" else "sum")
    groups = single.groupby(single["age"] // 5 * 5).agg(deaths=("deaths", "sum"), exposure=size)
    res = fit(mg.Makeham, groups.reset_index().assign(width=5), family=family)
    table, fine = res.life_table(), fit(mg.Makeham, single, family=family).life_table()
    assert list(table.ages) == list(range(60, 125, 5))
    assert table.life_expectancy(60) == pytest.approx(fine.life_expectancy(60), abs=0.06)
    column, which = ("qx", "probability") if family == "binomial" else ("mx", "rate")
    assert_allclose(table.to_frame()[column].loc[:90], res.predict(which=which))


def test_uneven_age_groups_go_on_at_the_last_width(men, fit):
    data = men.query("age in [80, 81, 85, 90, 95]").assign(width=[1, 4, 5, 5, 5])
    res = fit(mg.Gompertz, data)
    assert list(res.life_table(age=81, to_age=107).ages) == [81, 85, 90, 95, 100, 105]
    with pytest.raises(ValueError, match="differ in width"):
        res.life_table(age=83)


def test_life_expectancy_as_a_function_of_the_parameters(men, fit_cohort):
    res = fit_cohort(mg.KannistoLogit, men)
    test = res.wald_test_nonlinear(lambda p: res.life_table(params=p).life_expectancy(80))
    draws = res.bootstrap(150, rng=0, progress=False).params.to_numpy()
    tables = (mg.KannistoLogit.life_table_from(p, age=80, integration="midpoint") for p in draws)
    spread = np.std([table.life_expectancy() for table in tables])
    assert test.effect == res.life_table().life_expectancy(80)
    assert test.sd == pytest.approx(spread, rel=0.15)


def test_a_very_high_hazard_does_no_harm():
    params = {"B": 1e-5, "slope": 0.15}
    short, long = (mg.Gompertz.life_table_from(params, to_age=end) for end in (95, 200))
    assert np.isfinite(long.to_frame()).all(axis=None)
    assert long.life_expectancy() == pytest.approx(short.life_expectancy(), rel=1e-12)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"Intercept": -10, "age": 0.1}, {}, "must name Intercept, age, makeham"),
        ({"A": -0.1, "B": 1e-5, "slope": 0.1}, {}, "A cannot be negative"),
        ({"A": 0, "B": -10, "slope": 0.1}, {}, "B must be positive"),
        ([-10, np.nan, 0], {}, "finite"),
        ([-10, 0.1, 0], {"age": 130}, "at least 130"),
    ],
)
def test_bad_parameters_are_refused(params, options, message):
    with pytest.raises(ValueError, match=message):
        mg.Makeham.life_table_from(params, **options)
