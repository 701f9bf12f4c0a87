"""Books on select, cohort and nearest-birthday rates, against sums along each life."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")

AGES = np.arange(55, 101)
NOW = 2020.25
TERMS = {"year": NOW, "interest": 0.03, "term": 12}
SHARES = np.array([0.5, 0.75, 1.0])  # of the ultimate rate, by duration
STEPS = 40  # in a year of the sums. Every birthday and anniversary is at the end of one.


def ultimate(age):
    return np.exp(-10.8 + 0.1 * np.floor(age))


def select(age, duration):
    return ultimate(age) * SHARES[np.minimum(duration, 2).astype(int)]


def generational(age, birth):
    return ultimate(age) * 0.98 ** (np.floor(birth) - 1950)


PLAIN = pd.Series(ultimate(AGES), pd.Index(AGES, name="age"))
SELECT = pd.MultiIndex.from_product([[1, 2, 3], AGES], names=["duration", "age"]).to_frame(False)
SELECT["rate"] = select(SELECT["age"], SELECT["duration"] - 1)
COHORTS = pd.MultiIndex.from_product([range(1930, 1963), AGES], names=["cohort", "age"])
COHORTS = COHORTS.to_frame(False).query("cohort + age >= 2005")
COHORTS = COHORTS.assign(rate=generational(COHORTS["age"], COHORTS["cohort"]))

BOOK = pd.DataFrame(
    {
        "birth": [1955.0, 1954.7, 1952.9, 1944.1],
        "duration": [0.25, 0.4, 1.05, 11.0],
        "amount": [1.0, 2.0, 3.0, 4.0],
        "spouse_birth": [1958.6, np.nan, 1949.2, np.nan],
        "spouse_share": 0.5,
        "row": range(4),
    }
)


def sums(hazard):
    """Value each row of the book, for a `hazard` of the age, the duration and the birth."""
    times = (np.arange(TERMS["term"] * STEPS) + 0.5) / STEPS

    def survival(birth, duration):
        hazards = hazard(NOW - birth + times, duration + times, birth)
        return np.exp(-hazards.cumsum()[STEPS - 1 :: STEPS] / STEPS)

    values = []
    for row in BOOK.itertuples():
        paid = survival(row.birth, row.duration)
        if not np.isnan(row.spouse_birth):
            paid = paid + row.spouse_share * (1 - paid) * survival(row.spouse_birth, 50)
        values.append(row.amount * paid @ 1.03 ** -np.arange(1, len(paid) + 1))
    return np.array(values)


def values(rates, book=BOOK):
    return rates.value(book, by="row", **TERMS)


@pytest.fixture(scope="module")
def lives():
    rng = np.random.default_rng(1)
    entry = rng.uniform(2010, 2014, 1500)
    lives = pd.DataFrame({"entry": entry, "birth": entry - rng.uniform(58, 78, 1500)})
    death = entry + rng.exponential(0.5 / ultimate(entry - lives["birth"] + 3))
    lives["exit"] = np.minimum(death, 2019)
    lives["died"] = death < 2019
    lives["pension"] = rng.lognormal(9, 1, 1500).round()
    return lives


def fit_lives(lives, standard, formula="died ~ 1"):
    return mg.RelativeHazard.from_records(formula, lives, birth="birth", standard=standard).fit()


def fit_cells(lives, standard, formula):
    cells = mg.split_records(lives, duration=2)
    model = mg.RelativeHazard.from_formula(formula, cells, exposure="exposure", standard=standard)
    return model.fit()


@pytest.fixture(scope="module")
def insured(lives):
    return fit_lives(lives, SELECT)


@pytest.fixture(scope="module")
def future(insured):
    return insured.forecast(16, close="law")


def assert_follows_durations(future, hazard):
    expected = sums(hazard)
    actual = values(future)
    # The first entered on a birthday, and the last is past the select period.
    assert_allclose(actual[[0, 3]], expected[[0, 3]], rtol=1e-9)
    step = np.ptp([hazard(68.0, np.array(duration), 0) for duration in (0, 1, 2)])
    assert_allclose(actual, expected, rtol=step / 4)


@pytest.mark.parametrize("on_cells", [False, True])
def test_the_duration_runs_through_a_select_standard(lives, insured, on_cells):
    res = fit_cells(lives, SELECT, "deaths ~ 1") if on_cells else insured
    ratio = 0.8 * np.exp(res.params.iloc[0])
    future = pickle.loads(pickle.dumps(res.forecast(16, close="law"))).scaled(0.8)
    assert_follows_durations(future, lambda age, duration, _: ratio * select(age, duration))


def test_the_duration_runs_through_a_term_of_lives(lives):
    res = fit_lives(lives, PLAIN, "died ~ I(duration < 2)")
    level, early = res.params

    def hazard(age, duration, birth):
        return ultimate(age) * np.exp(level + early * (duration < 2))

    assert_follows_durations(res.forecast(16, close="law", at={"duration": 5}), hazard)
    ages = np.arange(65, 70)
    assert_allclose(res.life_table({"entry_age": 65}).rates[ages], hazard(ages, ages - 65, None))


def test_the_duration_runs_through_a_factor_of_cells(lives):
    res = fit_cells(lives, PLAIN, "deaths ~ 0 + C(duration)")
    ratios = np.exp(res.params.to_numpy())
    assert_follows_durations(
        res.forecast(16, close="law"),
        lambda age, duration, _: ultimate(age) * ratios[np.minimum(duration, 2).astype(int)],
    )
    with pytest.warns(mg.DataWarning, match="keeps the rates of its present 'duration'"):
        values(res.life_table(), BOOK.assign(duration=0))


@pytest.mark.parametrize(
    "column",
    [
        {"entry_age": NOW - BOOK["birth"] - BOOK["duration"]},
        {"entry": NOW - BOOK["birth"] - BOOK["duration"]},
        {"entry": NOW - BOOK["duration"]},
        {"duration": BOOK["duration"].where(BOOK["duration"] < 2)},
    ],
)
def test_the_ways_to_give_an_entry_agree(future, column):
    assert_allclose(values(future, BOOK.drop(columns="duration").assign(**column)), values(future))


def test_an_entry_may_be_a_date(future):
    book = pd.DataFrame({"birth": ["1955-01-01"], "amount": 1})
    terms = {"date": "2021-01-01", "interest": 0.03, "term": 10}
    by_date = future.value(book.assign(entry="2020-01-01"), **terms)
    assert_allclose(by_date, future.value(book.assign(entry_age=65), **terms))
    assert by_date > future.value(book, **terms)


def test_each_year_of_valuation_has_its_own_entries(future):
    terms = {"book": BOOK[:2], "interest": 0.03, "term": 5}
    each = [future.value(year=year, **terms) for year in (2020.5, 2022)]
    assert_allclose(future.value(year=[2020.5, 2022], **terms), each)


def test_a_member_between_two_entry_ages_dies_once(insured):
    still = insured.simulate(16, nsim=400, rng=1, close="law", parameter_uncertainty=False)
    book = pd.DataFrame({"age": [70.5], "duration": 0, "amount": 1})
    drawn = still.value(book, lifetimes=True, **TERMS)
    whole = still.value(book.drop(columns="duration"), lifetimes=True, **TERMS)
    assert drawn.std() > 0.85 * whole.std()  # two independent halves would have 0.7


def test_bad_entries_are_named(future):
    with pytest.raises(ValueError, match="duration puts the entry after the valuation in row 2"):
        values(future, BOOK.assign(duration=[0, 0, -1, 0]))
    with pytest.raises(ValueError, match="duration puts the entry before the birth in row 1"):
        values(future, BOOK.assign(duration=[0, 700, 1, 0]))
    with pytest.warns(mg.DataWarning, match="duration is a year or more from .* row 3"):
        values(future, BOOK.assign(entry_age=[65, 65, 66.3, 70]))


def test_a_table_says_that_it_cannot_follow_durations(insured, future):
    table = insured.life_table()
    for rates in (table, table.project(0.01, base_year=2018), future.life_table(year=2020)):
        with pytest.warns(mg.DataWarning, match="'duration' is not read: all its lives get"):
            values(rates)
    values(mg.LifeTable.from_rates(PLAIN))  # to which the duration is of no concern


def test_each_life_has_the_rates_of_its_own_cohort(lives):
    res = fit_lives(lives, COHORTS)
    ratio = np.exp(res.params.iloc[0])
    future = res.forecast(16, close="law")
    expected = sums(lambda age, _, birth: ratio * generational(age, birth))
    assert_allclose(values(future, BOOK.assign(cohort=BOOK["birth"] // 1)), expected, rtol=1e-9)
    with pytest.warns(mg.DataWarning, match="cohort is not the year of birth .* row 1"):
        values(future, BOOK.assign(cohort=[1955, 1955, 1952, 1944]))


def test_a_spouse_has_their_own_cohort(lives):
    book = BOOK.assign(cohort=BOOK["birth"] // 1, spouse_cohort=BOOK["spouse_birth"] // 1)
    tables = mg.LifeTable.from_frame(COHORTS.query("cohort > 1943 and age > 60"))
    assert_allclose(values(tables, book), sums(lambda age, _, birth: generational(age, birth)))

    res = fit_lives(lives.assign(cohort=lives["birth"] // 1), PLAIN, "died ~ cohort")
    level, slope = res.params
    future = res.forecast(16, close="law")
    expected = sums(lambda age, _, birth: ultimate(age) * np.exp(level + slope * (birth // 1)))
    assert_allclose(values(future, book), expected)
    for rates in (tables, future):
        with pytest.raises(ValueError, match="needs a column spouse_cohort"):
            values(rates, book.drop(columns="spouse_cohort"))


def test_the_faults_of_a_covariate_in_whole_numbers(lives):
    future = fit_lives(lives, PLAIN, "died ~ np.log(pension)").forecast(16, close="law")
    with pytest.raises(ValueError, match=r"depend on 'pension'.* columns are birth, duration, am"):
        values(future)
    book = BOOK.set_axis(list("abcd"))
    with pytest.raises(ValueError, match=r"^Cannot value row c .* undefined in row c\."):
        values(future, book.assign(pension=[10, 10, 0, 10]))
    with pytest.warns(mg.DataWarning, match="'spouse_pension' is not read"):
        values(future, book.assign(pension=10, spouse_pension=5))


def test_births_on_a_table_by_nearest_birthday_draw_a_warning():
    rates = PLAIN.copy()
    rates.attrs["age_basis"] = "nearest"
    table = mg.LifeTable.from_rates(rates)
    by_age = BOOK.assign(
        age=NOW - BOOK["birth"] + 0.5, spouse_age=NOW - BOOK["spouse_birth"] + 0.5
    ).drop(columns=["birth", "spouse_birth"])
    for each in (table, table.project(0.0, base_year=2018)):
        with pytest.warns(mg.DataWarning, match="by age nearest birthday.* plus 0.5"):
            values(each)
        assert_allclose(values(each, by_age), sums(lambda age, *_: ultimate(age + 0.5)))


def test_a_fits_refusals_name_the_call_that_serves(lives):
    res = fit_lives(lives, PLAIN)
    deferred = pd.DataFrame({"age": [56], "amount": 1})
    with pytest.raises(ValueError, match=r"below 58.*life_table\(age=\.\.\.\)"):
        res.life_table().value(deferred, **TERMS)
    value = res.life_table(age=55).value(deferred, **TERMS)
    with pytest.raises(ValueError, match=r"simulate\(steps\).estimate\('value'"):
        res.estimate("value", book=deferred, interest=0.03)
    paths = res.simulate(16, nsim=50, rng=1, close="law")
    estimate = paths.estimate("value", book=deferred, **TERMS).summary_frame()["estimate"]
    assert_allclose(estimate, value, rtol=1e-3)
