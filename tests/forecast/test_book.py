"""Values under a forecast or a simulation: many ages, two lives, and a whole book."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg


def lee_carter(data):
    return mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure").fit()


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.query("sex == 'male' and age >= 55 and year >= 1995")


@pytest.fixture(scope="module")
def fit(men):
    return lee_carter(men.query("age <= 98"))


@pytest.fixture(scope="module")
def futures(men, fit):
    grouped = lee_carter(mg.regroup_ages(men, 5, open_age=85))
    single = men.query("age <= 98")
    law = mg.Gompertz.from_formula(
        "deaths ~ age + year", single, exposure="exposure", integration="exact"
    ).fit()
    return {
        "closed": fit.simulate(70, nsim=4, rng=1),
        "groups": grouped.simulate(70, nsim=4, rng=1),
        "open": grouped.simulate(70, nsim=4, rng=1, close=False),
        "law": law.simulate(70, nsim=4, rng=1, close="law"),
    }


def random_book(size, seed=0):
    rng = np.random.default_rng(seed)
    ages = rng.choice([61, 87], size) + rng.random(size)
    ages[:2] = 55, 99.5
    return pd.DataFrame({"age": ages, "amount": rng.uniform(1, 9, size)})


@pytest.mark.parametrize("kind", ["closed", "groups", "open", "law"])
@pytest.mark.parametrize(
    "options",
    [
        {"interest": 0.02},
        {"interest": {1: 0.01, 80: 0.03}, "due": True, "frequency": 4, "growth": 0.02},
        {"interest": 0.02, "frequency": np.inf, "period": True},
    ],
)
def test_a_book_is_the_sum_of_its_annuities(futures, kind, options):
    future, book = futures[kind], random_book(28)
    book.loc[2, "age"] = 100 if kind == "open" else 121
    own = {}
    if len(options) > 1:
        term = np.resize([np.inf, np.inf, np.inf, np.inf, 0, 6, 70], len(book))
        own = {"term": term, "deferred": (65 - book["age"]).clip(lower=0)}
    each = future.annuity(book["age"], **options, **own)
    # A smooth hazard's a_x comes from its neighbours, so it depends on where a period table starts.
    rtol = 1e-7 if kind == "law" and "period" in options else 1e-10
    assert_allclose(future.value(book.assign(**own), **options), each @ book["amount"], rtol=rtol)


def test_many_lives_in_a_cohort_and_many_years(fit):
    forecast, rng = fit.forecast(70), np.random.default_rng(1)
    book = pd.DataFrame({"age": 70 + rng.integers(40, size=9000) / 40, "amount": 1.0})
    book["deferred"] = np.sort(rng.choice([0, 0.5, 53], len(book)))
    book.loc[:999, "age"] += rng.random(1000) * 1e-12  # so that they are not merged
    options = {"interest": 0.02, "frequency": 12}
    values = forecast.value(book, year=[2013, 2015], **options)
    for year, value in values.items():
        ages = book["age"].round(6)
        each = forecast.annuity(ages, year=year, deferred=book["deferred"], **options)
        assert_allclose(value, each.sum(), rtol=1e-10)
    assert isinstance(forecast.value(book.head(), interest=0.02), float)


def test_many_ages_are_labelled_like_one(fit, futures):
    forecast, simulation = fit.forecast(70), futures["closed"]
    frame = forecast.life_expectancy([70, 65.5])
    assert_allclose(frame.loc[65.5], forecast.life_expectancy(65.5))
    by_age = forecast.annuity([70, 60, 70], interest=0.02, deferred=[0, 5, 0])
    assert by_age[60] == pytest.approx(forecast.annuity(60, interest=0.02, deferred=5))
    frame = simulation.insurance([70, 60], interest=0.02, year=[2013, 2014], term=9, endowment=True)
    table = simulation.life_table(cohort=1954, age=60)
    assert_allclose(frame[60, 2014], table.insurance(60, interest=0.02, term=9, endowment=True))
    with pytest.raises(ValueError, match="steps=61 or more"):
        fit.forecast(5).annuity([80, 60], interest=0.02)
    with pytest.raises(ValueError, match="steps=66 or more"):
        fit.forecast(5).value(random_book(9), interest=0.02)


def test_two_lives_follow_their_cohorts(fit, futures):
    his, hers = futures["closed"], futures["groups"]
    tables = his.life_table(cohort=1948, age=65), hers.life_table(cohort=1953, age=60)
    expected = tables[0].joint(tables[1], (65, 60), status="last").annuity(interest=0.02)
    couples = his.joint(hers, ([65, 70.5], [60, 70]), status="last")
    assert_allclose(couples.annuity(interest=0.02)[65, 60], expected)
    short, table = fit.forecast(10), fit.life_table(year=2012)
    own = short.life_table(cohort=1948, age=65, until=75)
    options = {"interest": 0.02, "term": 10}
    value = short.joint(table, (65, 60)).insurance(**options)
    assert value == pytest.approx(own.joint(table, (65, 60)).insurance(**options))
    with pytest.raises(ValueError, match="as many paths"):
        his.joint(short, (65, 60))


@pytest.mark.parametrize(("close", "width"), [("kannisto", 1), (False, 5)])
def test_drawn_lifetimes_have_the_textbook_mean_and_variance(men, close, width):
    still = {f"{source}_uncertainty": False for source in ("parameter", "drift", "process")}
    fit = lee_carter(mg.regroup_ages(men, width, open_age=90))
    simulation = fit.simulate(60, nsim=4000, rng=1, close=close, **still)
    book = pd.DataFrame({"age": [65.3, 65.3, 65.9, 82, 93.5], "amount": [1, 1, 2, 3, 4]})
    forecast = fit.forecast(60, close=close)
    for frequency, d in [(1, 0.04 / 1.04), (np.inf, np.log(1.04))]:
        options = {"frequency": frequency, "period": width > 1}
        first, second = (
            forecast.insurance(book["age"], interest=i, **options) for i in (0.04, 1.04**2 - 1)
        )
        sd = np.sqrt((second - first**2) @ book["amount"] ** 2) / d
        drawn = simulation.value(book, interest=0.04, due=True, lifetimes=True, **options)
        mean = forecast.value(book, interest=0.04, due=True, **options)
        assert abs(drawn.mean() - mean) < 3.5 * sd / np.sqrt(4000)
        assert drawn.std() == pytest.approx(sd, rel=0.04)
    again = simulation.value(book, interest=0.04, due=True, lifetimes=True, **options)
    other = simulation.value(book.assign(amount=1), interest=0.04, lifetimes=True, **options)
    assert again.equals(drawn)
    assert abs(drawn.corr(other)) < 0.06
    with pytest.raises(ValueError, match="Use simulate"):
        forecast.value(book, interest=0.04, lifetimes=True)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", np.nan, "age is missing"),
        ("age", "old", "not a number"),
        ("age", 30, "below 55"),
        ("age", 1950, "over 125"),
        ("amount", None, "amount is missing"),
        ("amount", -1, "negative"),
        ("deferred", -2, "negative"),
        ("deferred", 65, "runs past"),
        ("term", 2.5, "whole number"),
    ],
)
def test_a_bad_row_is_named(futures, column, value, message):
    book = pd.DataFrame(
        {"age": 65, "amount": 1, "deferred": 0, "term": 5}, ["ann", "bo"], dtype="O"
    )
    book.loc["bo", column] = value
    with pytest.raises(ValueError, match=f"{message}.* in row bo"):
        futures["closed"].value(book, interest=0.02)


def test_columns_that_are_not_read(futures):
    book, value = pd.DataFrame({"age": [60, 70], "amount": 1}), futures["closed"].value
    with pytest.warns(mg.DataWarning, match="'deferment' is not read"):
        value(book.assign(deferment=5), interest=0.02)
    with pytest.warns(mg.DataWarning, match="sex is f in row 0, but all .* of sex male"):
        value(book.assign(sex=["f", "m"]), interest=0.02)
    with pytest.warns(mg.DataWarning, match="get frequency=1"):
        value(book.assign(frequency=[1, 12]), interest=0.02)
    with pytest.raises(ValueError, match="both a column"):
        value(book.assign(deferred=5), interest=0.02, deferred=3)
    assert_allclose(
        value(book.assign(deferred=5), interest=0.02), value(book, interest=0.02, deferred=5)
    )
