"""Annuities and insurances, against direct sums, closed forms and the identities between them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import mortglm as mg
from mortglm.schedules.schedule import Schedule

A, B, C = 0.00022, 2.7e-6, 1.124
MAKEHAM = mg.Makeham.life_table_from({"A": A, "B": B, "slope": np.log(C)})
SPOT = {1: 0.01, 2.5: -0.005, 10: 0.03, 150: 0.02}


def random_table(seed):
    """Single or grouped ages, with an early open group or an end that nobody outlives."""
    rng = np.random.default_rng(seed)
    ages = pd.Index(np.arange(40, rng.choice([86, 111]), rng.choice([1, 5])), name="age")
    rates = pd.Series(np.exp(0.09 * (ages - 110) + rng.normal(0, 0.1, len(ages))), ages)
    if seed % 3:
        return mg.LifeTable.from_rates(rates, last_width=np.inf)
    probabilities = mg.LifeTable.from_rates(rates, last_width=np.inf).to_frame()["qx"]
    with pytest.warns(mg.DataWarning) if ages[-1] < 90 else np.errstate():
        return mg.LifeTable.from_probabilities(probabilities)


def alive(table, age, times):
    return np.array([table.survival(age, age + time) for time in times])


def discount(times):
    terms, rates = np.array([(0, 0), *SPOT.items()]).T
    within = np.exp(-np.interp(times, terms, terms * np.log1p(rates)))
    return np.where(times > 150, 1.02**-times, within)


def test_the_textbook_figures_of_makehams_law():
    # Dickson, Hardy and Waters' Standard Ultimate Survival Model, at 5 %.
    assert MAKEHAM.annuity(65, interest=0.05, due=True) == pytest.approx(13.5498, abs=5e-5)
    assert MAKEHAM.insurance(65, interest=0.05) == pytest.approx(0.35477, abs=5e-6)
    years = np.arange(100)
    x, y = (np.exp(-A * years - B * C**age * (C**years - 1) / np.log(C)) for age in (65, 60))
    for status, lasts in {"joint": x * y, "last": x + y - x * y, "reversionary": y - x * y}.items():
        couple = MAKEHAM.joint(MAKEHAM, ages=(65, 60), status=status)
        assert_allclose(couple.annuity(interest=0.05, due=True), lasts @ 1.05**-years, rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_values_are_direct_sums(seed):
    table, other, age, deferred = random_table(seed), random_table(seed + 1), 63.3, 2.4
    times = deferred + np.arange(801) / 2
    first, second, v = alive(table, age, times), alive(other, 71, times), discount(times)
    lives = {
        table: first,
        table.joint(other, (age, 71)): first * second,
        table.joint(other, (age, 71), status="last"): first + second - first * second,
    }
    for (life, p), term in itertools.product(lives.items(), [None, 0, 7.5, 180]):
        n = 800 if term is None else int(2 * term)
        options = {"interest": SPOT, "term": term, "deferred": deferred, "frequency": 2}
        options |= {"age": age} if life is table else {}
        paid = 1.03 ** (np.arange(n) // 2) / 2
        due, late = (life.annuity(**options, growth=0.03, due=due) for due in (True, False))
        assert_allclose([due, late], [paid @ (p * v)[:n], paid @ (p * v)[1 : n + 1]], rtol=1e-10)
        endowment = 0 if term is None else 2
        expected = -np.diff(p)[:n] @ v[1 : n + 1] + endowment * p[n] * v[n]
        assert_allclose(life.insurance(**options, endowment=endowment), expected, rtol=1e-10)


@pytest.mark.parametrize("seed", range(24))
def test_an_insurance_is_one_less_the_discount_on_an_annuity(seed):
    rng, table = np.random.default_rng(seed), random_table(seed)
    ages, rate = rng.uniform(40, 85, 2), rng.uniform(-0.02, 0.1)
    couples = (table.joint(random_table(seed + 7), ages, status=s) for s in ("joint", "last"))
    for life, m, term in itertools.product([table, *couples], [1, 12, np.inf], [None, 17]):
        options = {"interest": rate, "frequency": m, "term": term}
        options |= {"age": ages[0]} if life is table else {}
        d = np.log1p(rate) if m == np.inf else m * (1 - (1 + rate) ** (-1 / m))
        insurance = life.insurance(**options, endowment=term is not None)
        assert_allclose(insurance, 1 - d * life.annuity(**options, due=True), rtol=1e-10)
    whole, early = (table.insurance(ages, interest=rate, term=term) for term in (None, 9))
    assert_allclose(whole, early + table.insurance(ages, interest=rate, deferred=9), rtol=1e-10)
    lived = table.annuity(ages, interest=0, frequency=np.inf)
    assert_allclose(lived, table.life_expectancy(ages), rtol=1e-10)
    growing = table.annuity(ages, interest=rate, due=True, growth=0.02)
    assert_allclose(growing, table.annuity(ages, interest=(1 + rate) / 1.02 - 1, due=True))


def test_continuous_payments_under_a_curve_are_integrals():
    table = mg.LifeTable.from_rates(pd.Series({60: 0.05, 61: 0.2}), last_width=np.inf)

    def integral(weight):
        def integrand(t):
            return weight(t) * discount(t) * np.exp(-0.05 * min(t, 0.7) - 0.2 * max(t - 0.7, 0))

        cuts = np.union1d(0.2 + np.arange(160), [0.7, *SPOT])
        return sum(quad(integrand, *panel)[0] for panel in itertools.pairwise(cuts))

    options = {"interest": SPOT, "deferred": 0.2, "frequency": np.inf}
    expected = integral(lambda t: 1.01 ** np.floor(t - 0.2))
    assert_allclose(table.annuity(60.3, **options, growth=0.01), expected, rtol=1e-10)
    expected = integral(lambda t: 0.05 if t < 0.7 else 0.2)
    assert_allclose(table.insurance(60.3, **options), expected, rtol=1e-10)


def test_a_curve_is_not_a_rate_for_each_age():
    curve = pd.Series({5: 0.01, 20: 0.03}).rename_axis("term")
    by_curve = [MAKEHAM.annuity(age, interest=curve) for age in (60, 70, 80)]
    assert_allclose(MAKEHAM.annuity([60, 70, 80], interest=curve), by_curve)
    assert_allclose(MAKEHAM.annuity([60, 70], interest=curve.to_dict()), by_curve[:2])
    with pytest.warns(mg.DataWarning, match="rate for each age"):
        each = MAKEHAM.annuity([60, 70], interest=curve)
    assert_allclose(each, MAKEHAM.annuity([60, 70], interest=curve.to_numpy()))
    assert each[70] == pytest.approx(MAKEHAM.annuity(70, interest=0.03))
    flat = MAKEHAM.insurance(60, interest={0: 0.5, 1: 0.03, 30: 0.03})
    assert flat == pytest.approx(MAKEHAM.insurance(60, interest=0.03))


def test_many_couples_on_many_tables(denmark):
    tables = mg.LifeTable.from_frame(denmark.query("year >= 2011"))
    men, women = tables["male"], tables["female"]
    values = men.joint(women[[2012, 2011]], ([65, 70], [60, 71.5])).annuity(interest=[0.01, 0.02])
    one = men[2011].joint(women[2011], (70, 71.5)).annuity(interest=0.02)
    assert values.loc[(70, 71.5), 2011] == pytest.approx(one)
    his, hers = pd.Series({"a": 65, "b": 70}), pd.Series({"b": 71.5, "a": 60})
    assert men[2011].joint(women, (his, hers)).annuity(interest=0.02)[2011]["b"] == pytest.approx(
        one
    )
    with pytest.raises(ValueError, match="paired by label"):
        men.joint(tables, (65, 60))


def test_an_insurance_says_that_lives_outlast_a_closed_table():
    short = mg.LifeTable.from_rates(MAKEHAM.rates.loc[:89], last_width=1)
    with pytest.warns(mg.DataWarning, match="outlive the table") as caught:
        value = short.insurance([65, 66], interest=0.05)[65]
    assert len(caught) == 1
    assert value == pytest.approx(short.insurance(65, interest=0.05, term=25))
    with pytest.warns(mg.DataWarning, match="outlive the table"):
        MAKEHAM.joint(short, (65, 60)).insurance(interest=0.05)
    with pytest.raises(ValueError, match="ends at age 90"):
        MAKEHAM.joint(short, (65, 60)).annuity(interest=0.05, term=40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.insurance(65, interest=5), "0.02 for 2 %"),
        (lambda t: t.insurance(65, interest={1: 0.02, 5: 3}), "interest at term 5"),
        (lambda t: t.insurance(65, interest={2030: 0.02}), "years from the valuation"),
        (lambda t: t.insurance(65, interest={}), "takes terms in years"),
        (lambda t: t.insurance(65, interest=pd.Series([0.01, 0.02])), "named 'term'"),
        (lambda t: t.insurance(65, interest=0.02, endowment=True), "finite term"),
        (lambda t: t.insurance(65, interest=0.02, term=5, endowment="yes"), "endowment must"),
        (lambda t: t.insurance(65, interest=0.02, term=2.5), "whole number of payments"),
        (lambda t: t.annuity(65, interest=0.02, growth=2), "growth must"),
        (lambda t: t.joint(t, 65), "must be a pair"),
        (lambda t: t.joint(t, ([65, 66], [60])), "ages has 1 value"),
        (lambda t: t.joint(t, (65, 60), status="both"), "status must"),
        (lambda t: t.joint(t, (65, -1)).annuity(interest=0.02), "Age -1 is outside"),
        (lambda t: t.joint(t, (65, 60), status="reversionary").insurance(interest=0), "only an"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(MAKEHAM)


@pytest.mark.parametrize("last", [np.inf, 2.0])
def test_survival_is_inverted_and_differentiated_for_any_ax(last):
    rng, widths = np.random.default_rng(3), np.array([1, 4, 5, last])
    rates, times = rng.uniform(0.01, 0.15, (6, 4)), np.array([0.3, 2.2, 7.5, 11.9])
    for ax in None, rng.uniform(0.1, 0.9, (6, 4)) * [1, 4, 5, 2]:
        schedule = Schedule(rates, widths, ax)
        alive, density, decay = schedule.survival_density_and_decay(times)
        before, after = (schedule.survival(times + step) for step in (-1e-3, 1e-3))
        assert_allclose(schedule.inverse_survival(alive), np.tile(times, (6, 1)))
        assert_allclose(density, (before - after) / 2e-3, rtol=1e-4)
        assert_allclose(decay * density, (before - 2 * alive + after) / 1e-6, rtol=1e-4, atol=1e-8)
