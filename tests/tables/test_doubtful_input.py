"""Tables that stop early, collapse or have the wrong unit; and annuities with terms per life."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")
Table = mg.LifeTable


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.query("sex == 'male' and year == 2012").set_index("age", drop=False)


@pytest.fixture(scope="module")
def rates(men):
    return men["deaths"] / men["exposure"]


BUILDERS = {
    "frame": lambda d, m, **k: Table.from_frame(d.reset_index(drop=True), **k),
    "no widths": lambda d, m, **k: Table.from_frame(m.rename("rate").reset_index(), **k),
    "rates": lambda d, m, **k: Table.from_rates(m, **k),
    "deaths": lambda d, m, **k: Table.from_deaths(d["deaths"], d["exposure"], **k),
    "probabilities": lambda d, m, **k: Table.from_probabilities(-np.expm1(-m), **k),
    "surface": lambda d, m, **k: Table.from_surface(m.to_frame(2012), year=2012, **k),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_table_that_merely_stops_warns_of_results_beyond_its_end(build, men, rates):
    parts = men.loc[60:80], rates.loc[60:80]
    table = build(*parts)
    for beyond in (
        lambda: table.life_expectancy(65),
        lambda: table.survival(65, 90),
        lambda: table.annuity(65, interest=0.02),
        lambda: table.annuity([60, 70], interest=0.02, term=15),
        table.to_frame,
    ):
        with pytest.warns(mg.DataWarning, match="59 % of lives reach age 80"):
            beyond()
    assert table.life_expectancy(65, until=81) < 16
    assert table.annuity(65, interest=0, term=16) < 16
    assert build(*parts, last_width=np.inf).life_expectancy(65) == pytest.approx(21.7, abs=0.05)
    assert build(men.loc[:98], rates.loc[:98]).life_expectancy(65) == pytest.approx(17.4, abs=0.05)


@pytest.mark.parametrize("groups", [1, "abridged"])
def test_a_true_open_group_passes(groups, denmark):
    data = mg.regroup_ages(denmark.query("year == 2012"), groups, open_age=85)
    tables = Table.from_frame(data)
    assert_allclose(Table.from_rates(tables.rates).life_expectancy(), tables.life_expectancy())


def test_a_table_picked_from_many_keeps_its_doubt(denmark):
    tables = Table.from_frame(denmark.query("age <= 80"))
    with pytest.warns(mg.DataWarning, match="of lives reach age 80"):
        tables["male", 2012].life_expectancy()


def test_collapsing_rates_warn():
    rates = pd.Series(1e-5 * np.exp(0.105 * np.arange(111)))
    rates[110] = 1 / 24
    with pytest.warns(mg.DataWarning, match="collapse at the oldest ages, up to age 110"):
        Table.from_rates(rates).life_expectancy()


@pytest.mark.parametrize("name", ["no widths", "rates", "surface"])
def test_rates_per_thousand_are_refused(name, men, rates):
    with pytest.raises(ValueError, match="not per 1,000"):
        BUILDERS[name](men, 1000 * rates)


def test_a_steep_law_is_not_taken_for_rates_per_thousand():
    assert mg.Gompertz.life_table_from([-20, 0.3], age=60).life_expectancy() < 5


def test_one_year_probabilities_at_pivotal_ages_warn(rates):
    pivotal = -np.expm1(-rates.loc[60:95:5])
    with pytest.warns(mg.DataWarning, match="If they are for one year"):
        Table.from_probabilities(pivotal)
    with pytest.warns(mg.DataWarning, match="If they are for one year"):
        Table.from_frame(pivotal.rename("qx").reset_index())
    assert Table.from_probabilities(1 - (1 - pivotal) ** 3).life_expectancy() > 20


def test_each_life_may_have_its_own_terms(rates):
    table, rng = Table.from_rates(rates), np.random.default_rng(0)
    lives = pd.DataFrame(
        {
            "age": rng.choice([45, 55.5], 30),
            "interest": rng.choice([0, 0.03], 30),
            "term": rng.choice([10, np.inf], 30),
            "deferred": rng.choice([0, 20], 30),
        }
    )
    alone = [table.annuity(**life, due=True) for life in lives.to_dict("records")]
    assert_allclose(table.annuity(**lives.to_dict("list"), due=True), alone)
    shuffled = dict(lives.sample(frac=1, random_state=0).items()) | {"age": lives["age"]}
    assert_allclose(table.annuity(**shuffled, due=True), alone)


def test_deferred_annuities_under_a_constant_hazard():
    table = Table.from_rates(pd.Series({0: 0.05}), last_width=np.inf)
    ratio = np.exp(-0.05) / np.array([1.02, 1.04])
    values = table.annuity([45, 55], interest=[0.02, 0.04], deferred=[20, 10])
    assert_allclose(values, ratio ** [21, 11] / (1 - ratio))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deferred": [1, 2, 3]}, "3 value.* for 2 age"),
        ({"term": [5, np.nan]}, "term is missing at age 55"),
        ({"deferred": [5, -1]}, "deferred must be"),
        ({"term": "long"}, "term must be a number"),
    ],
)
def test_bad_terms(options, message, rates):
    with pytest.raises(ValueError, match=message):
        Table.from_rates(rates).annuity([45, 55], interest=0.02, **options)
