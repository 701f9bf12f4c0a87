import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import mortglm as mg
from mortglm.schedules import schedule as arithmetic
from mortglm.valuation.interest import Interest
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import Life

AGES = np.arange(101)
RATES = pd.Series(5e-4 + 3e-5 * np.exp(0.1 * AGES) + 0.01 * (AGES == 0), index=AGES)
ABRIDGED = RATES[[0, 1, *range(5, 101, 5)]]
TABLES = {
    "constant": mg.LifeTable.from_rates(RATES),
    "hmd": mg.LifeTable.from_rates(RATES, ax="hmd", sex="male"),
    "graduated": mg.LifeTable.from_rates(ABRIDGED),
    "given": mg.LifeTable.from_rates(RATES, ax=0.8),
}


@pytest.fixture(params=TABLES)
def table(request):
    assert TABLES[request.param].ax_rule == request.param
    return TABLES[request.param]


@pytest.mark.parametrize("ages", [[0], range(50), [20, 21, 25, 30, 60]])
@pytest.mark.parametrize("age", [20, 22.3, 140.5])
def test_a_constant_hazard_has_closed_forms(ages, age):
    table = mg.LifeTable.from_rates(pd.Series(0.1, index=ages))
    ratio = np.exp(-0.1) / 1.03
    assert table.life_expectancy(age) == pytest.approx(10)
    assert table.life_expectancy(age, age + 7.5) == pytest.approx(10 * -np.expm1(-0.75))
    assert table.survival(age, age + 7.5) == pytest.approx(np.exp(-0.75))
    assert table.entropy(age) == pytest.approx(1)
    assert table.annuity(age, interest=0.03) == pytest.approx(ratio / (1 - ratio))
    assert table.annuity(age, interest=0.03, due=True, deferred=2, term=50) == pytest.approx(
        sum(ratio**k for k in range(2, 52))
    )


def test_de_moivre():
    table = mg.LifeTable.from_survivors(pd.Series(100.0 - AGES, index=AGES), ax=0.5)
    assert table.life_expectancy(30.25) == pytest.approx(69.75 / 2)
    assert table.entropy() == pytest.approx(0.5, abs=1e-6)
    assert table.annuity(60, interest=0) == pytest.approx(19.5)
    assert table.survival(60, 130) == 0


def test_columns_satisfy_their_definitions(table):
    frame = table.to_frame()
    assert list(frame) == ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    closed = frame.iloc[:-1]
    assert_allclose(frame["dx"] / frame["Lx"], frame["mx"])
    assert_allclose(-np.diff(frame["lx"], append=0), frame["dx"])
    assert_allclose(
        closed["Lx"], np.diff(frame.index) * frame["lx"].iloc[1:].array + closed.eval("ax * dx")
    )
    assert_allclose(frame["Lx"].iloc[::-1].cumsum().iloc[::-1], frame["Tx"])
    assert_allclose(table.life_expectancy(table.ages), frame["Tx"] / frame["lx"])


@pytest.mark.parametrize(("age", "until"), [(0, 0.6), (0.3, 3.2), (81.5, 81.9), (97.2, 103)])
def test_life_expectancy_is_the_area_under_survival(table, age, until):
    kinks = [x for x in table.ages if age < x < until]
    area, _ = quad(lambda x: table.survival(age, x), age, until, points=kinks or None)
    assert table.life_expectancy(age, until) == pytest.approx(area, rel=1e-9)
    rest = table.survival(age, until) * table.life_expectancy(until)
    assert table.life_expectancy(age) == pytest.approx(area + rest, rel=1e-9)


def test_probabilities_and_survivors_give_the_table_back(table):
    frame = table.to_frame()
    options = {"ax": frame["ax"], "last_width": np.inf}
    assert_allclose(mg.LifeTable.from_probabilities(frame["qx"], **options).to_frame(), frame)
    assert_allclose(mg.LifeTable.from_survivors(frame["lx"], **options).to_frame(), frame)


@pytest.mark.parametrize("rule", ["constant", "hmd", "graduated"])
def test_a_rule_means_the_same_from_probabilities(rule):
    options = {"ax": rule, "sex": "female", "last_width": 1 if rule != "graduated" else 5}
    frame = mg.LifeTable.from_rates(
        ABRIDGED if rule == "graduated" else RATES, **options
    ).to_frame()
    assert_allclose(mg.LifeTable.from_probabilities(frame["qx"], **options).to_frame(), frame)


@pytest.mark.parametrize(
    ("fractional", "first_quarter", "last_quarter"),
    [
        ("constant", 1 - 0.8**0.25, 1 - 0.8**0.25),
        ("uniform", 0.05, 0.05 / 0.85),
        ("balducci", 0.05 / 0.85, 0.05),
    ],
)
def test_fractional_ages(fractional, first_quarter, last_quarter):
    table = mg.LifeTable.from_probabilities(pd.Series({90: 0.2, 91: 0.3}))
    assert table.death_probability(90, 90.25, fractional=fractional) == pytest.approx(first_quarter)
    assert table.death_probability(90.75, 91, fractional=fractional) == pytest.approx(last_quarter)
    assert table.survival(90, 92, fractional=fractional) == pytest.approx(0.56)


def test_annuities_of_the_standard_ultimate_life_table():
    # Makeham's law of Dickson, Hardy and Waters, at 5 %.
    ages = np.arange(20, 131)
    lx = np.exp(-0.00022 * ages - 2.7e-6 * 1.124**ages / np.log(1.124))
    table = mg.LifeTable.from_survivors(pd.Series(lx, index=ages))
    due = table.annuity([20, 65], interest=0.05, due=True)
    assert_allclose(due, [19.9664, 13.5498], atol=5e-5)
    discounted = pd.Series(lx * 1.05**-ages, index=ages)
    assert table.annuity(50, interest=0.05, deferred=15, term=10) == pytest.approx(
        discounted.loc[66:75].sum() / discounted[50]
    )
    # Uniform deaths give the monthly annuity exactly as alpha(12) * due - beta(12).
    i, d = 12 * (1.05 ** (1 / 12) - 1), 12 * (1 - 1.05 ** (-1 / 12))
    monthly = table.annuity(65, interest=0.05, due=True, frequency=12, fractional="uniform")
    assert monthly == pytest.approx((0.05**2 / 1.05 * due[65] - (0.05 - i)) / (i * d))


def test_annuity_identities(table):
    whole = table.annuity(62.5, interest=0.02)
    assert table.annuity(62.5, interest=0.02, due=True) == pytest.approx(whole + 1)
    for years in (0, 10, 60):
        parts = (table.annuity(62.5, interest=0.02, **{key: years}) for key in ("term", "deferred"))
        assert sum(parts) == pytest.approx(whole)


def test_a_closed_table_stops_at_its_end():
    table = mg.LifeTable.from_rates(RATES.loc[40:64], last_width=1)
    assert table.life_expectancy() == pytest.approx(TABLES["constant"].life_expectancy(40, 65))
    temporary = TABLES["constant"].annuity(40, interest=0.02, term=25)
    assert table.annuity(interest=0.02, term=25) == pytest.approx(temporary)
    for ask in (lambda: table.survival(40, 66), lambda: table.annuity(interest=0.02, term=26)):
        with pytest.raises(ValueError, match="ends at age 65"):
            ask()


def test_arrays_with_leading_axes_and_zero_rates():
    rng = np.random.default_rng(0)
    rates = RATES.to_numpy() * rng.choice([0, 1, 2], (2, 3, 101))
    rates[..., -1] = 0.7
    widths = TABLES["constant"].widths.to_numpy()
    alive = np.exp(-np.cumsum(np.append(rates, np.full((2, 3, 99), 0.7), axis=-1), axis=-1))
    assert_allclose(
        Payments(Interest.flat(0.02)).value(Life(arithmetic.Schedule(rates, widths))),
        alive @ 1.02 ** -np.arange(1, 201),
    )
    one = mg.LifeTable.from_rates(pd.Series(rates[1, 2]))
    assert arithmetic.life_expectancy(rates, widths)[1, 2] == pytest.approx(one.to_frame()["ex"][0])
    assert arithmetic.life_expectancy(np.array([0, 0.5]), np.array([5, np.inf])) == 7


def test_many_tables_equal_each_alone(denmark):
    tables = mg.LifeTable.from_frame(denmark.sample(frac=1, random_state=0), ax="hmd")
    rows = denmark.query("sex == 'male' and year == 1990").set_index("age")
    one = mg.LifeTable.from_deaths(rows["deaths"], rows["exposure"][::-1], ax="hmd", sex="male")
    assert_allclose(tables.to_frame().loc["male", 1990], one.to_frame())
    assert_allclose(pickle.loads(pickle.dumps(tables))["male"][1990].rates, one.rates)
    assert tables.entropy(30)["male", 1990] == pytest.approx(one.entropy(30))
    assert_allclose(
        tables.annuity([70, 60], interest=0.01)["male", 1990], one.annuity([70, 60], interest=0.01)
    )


def test_period_and_cohort_tables():
    surface = pd.DataFrame({year: RATES * 0.99 ** (year - 2000) for year in range(2000, 2050)})
    assert_allclose(mg.LifeTable.from_surface(surface, year=2010).rates, surface[2010])
    cohorts = mg.LifeTable.from_surface(surface, cohort=[1940, 1945], age=65)
    assert_allclose(cohorts[1945].rates, [surface.loc[x, 1945 + x] for x in range(65, 101)])
    with pytest.raises(ValueError, match="Cohort 1960 needs 2025 to 2060"):
        mg.LifeTable.from_surface(surface, cohort=1960, age=65)


def test_a_frame_of_cohorts_gives_cohort_tables():
    frame = pd.concat(
        RATES.rename("rate").rename_axis("age").reset_index().assign(cohort=c) for c in (1900, 1901)
    )
    tables = mg.LifeTable.from_frame(frame.assign(year=frame["cohort"] + frame["age"]))
    assert list(tables.labels) == [1900, 1901]


@pytest.mark.parametrize("column", ["mx", "qx", "lx"])
def test_a_frame_may_hold_any_column_of_a_life_table(column):
    frame = TABLES["constant"].to_frame()
    table = mg.LifeTable.from_frame(frame[[column]].reset_index())
    assert_allclose(table.rates.loc[:99], RATES.loc[:99])


def test_smoothed_rates_are_preferred_to_the_counts_beside_them():
    data = pd.DataFrame({"age": AGES, "deaths": 5, "exposure": 100, "rate": RATES})
    assert_allclose(mg.LifeTable.from_frame(data).rates, RATES)


def test_abridged_tables_come_close_to_the_complete_ones(denmark):
    complete = mg.LifeTable.from_frame(denmark, ax="hmd").life_expectancy()
    abridged = mg.LifeTable.from_frame(mg.regroup_ages(denmark, "abridged")).life_expectancy()
    assert_allclose(abridged, complete, atol=0.1)


def test_rates_far_above_one_keep_probabilities_below_one():
    frame = mg.LifeTable.from_rates(pd.Series({100: 1.5, 101: 6, 102: 1}), ax="hmd").to_frame()
    assert_allclose(frame["qx"], [1.5 / 1.75, -np.expm1(-6), 1])


def test_a_thin_tail_equals_an_earlier_open_group():
    data = pd.DataFrame(
        {"age": range(96, 102), "deaths": [30, 20, 3, 0, 0, 0], "exposure": [90, 50, 5, 0, 1, 0]}
    )
    with pytest.warns(mg.DataWarning, match="pooled rate from age 98"):
        table = mg.LifeTable.from_frame(data)
    pooled = mg.LifeTable.from_rates(pd.Series({96: 1 / 3, 97: 0.4, 98: 0.5}))
    assert table.life_expectancy() == pytest.approx(pooled.life_expectancy())


def test_doubtful_tables_warn():
    with pytest.warns(mg.DataWarning, match="over 30 years"):
        mg.LifeTable.from_rates(RATES.loc[:50]).life_expectancy()
    with pytest.warns(mg.DataWarning, match="missing after 49"):
        mg.LifeTable.from_rates(RATES.drop(50))
    with pytest.warns(mg.DataWarning, match="Over 5 % of lives reach age 85"):
        mg.LifeTable.from_survivors(TABLES["graduated"].to_frame()["lx"].loc[:85])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mg.LifeTable.from_rates(RATES.mask(AGES == 7)), "missing or infinite at age 7"),
        (lambda: mg.LifeTable.from_rates(pd.DataFrame({"a": RATES, "b": -RATES})), "of table b"),
        (lambda: mg.LifeTable.from_rates(RATES * (AGES < 100)), "Nobody would ever die"),
        (lambda: mg.LifeTable.from_rates(pd.concat([RATES, RATES])), "repeats ages"),
        (lambda: mg.LifeTable.from_rates(pd.Series({"1-4": 0.1})), "as numbers"),
        (lambda: mg.LifeTable.from_rates(pd.Series({1990: 0.1})), "transpose"),
        (lambda: mg.LifeTable.from_rates(RATES, ax="hmd"), "depends on sex"),
        (lambda: mg.LifeTable.from_rates(ABRIDGED, ax="hmd"), "single ages"),
        (lambda: mg.LifeTable.from_rates(RATES, ax=1.5), "between 0 and"),
        (lambda: mg.LifeTable.from_rates(RATES * 5, ax=0.5), "q exceed 1"),
        (lambda: mg.LifeTable.from_probabilities(RATES * 1000), "exceed 1"),
        (lambda: mg.LifeTable.from_survivors(RATES), "Survivors rise"),
        (lambda: mg.LifeTable.from_deaths(RATES, RATES.iloc[1:]), "lacks ages 0"),
        (lambda: mg.LifeTable.from_deaths(RATES, 1e3 * (AGES != 30)), "exposed at age 30"),
        (lambda: TABLES["hmd"].life_expectancy(-1), "outside"),
        (lambda: TABLES["hmd"].life_expectancy(65, until=10), "until is an age"),
        (lambda: TABLES["hmd"].annuity(65, interest=2), "0.02 for 2 %"),
        (lambda: TABLES["hmd"].annuity(65, interest=-0.9), "no finite value"),
        (lambda: TABLES["hmd"].annuity(65, interest=0, term=2.5), "whole number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
