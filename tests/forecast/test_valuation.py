"""Values and cash flows, against direct sums along each life's line."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

AGES = np.arange(50, 126)
YEARS = np.arange(2012, 2100)


def survival(rates, age, time, times):
    """Add up the hazard between all birthdays and new years. `rates` is `AGES` by `YEARS`."""
    whole = np.arange(200)
    edges = np.concatenate([[0], whole + -age % 1, whole + -time % 1, times])
    edges = np.unique(edges[edges <= max(times)])
    middles = (edges[1:] + edges[:-1]) / 2
    row = np.minimum(np.floor(age + middles).astype(int) - AGES[0], len(rates) - 1)
    column = np.minimum(np.floor(time + middles).astype(int) - YEARS[0], rates.shape[1] - 1)
    hazard = np.append(0, np.cumsum(rates[row, column] * np.diff(edges)))
    return np.exp(-np.interp(times, edges, hazard))


def direct_flows(rates, book, time, interest, frequency=1, due=False):
    """Return the discounted payments by calendar year. `rates` is by sex."""
    flows = np.zeros(200)
    for member in book.itertuples():
        number = np.arange(int(min(member.term, 85) * frequency))
        times = member.deferred + (number + (not due)) / frequency
        paid = member.amount / frequency * (1 + member.growth) ** (number // frequency)
        alive = survival(rates[member.sex], member.age, time, times)
        retires = survival(rates[member.sex], member.age, time, np.array([member.deferred]))
        share = np.where(number < member.guarantee * frequency, retires, alive)
        if not np.isnan(member.spouse_age):
            spouse = survival(rates[member.spouse_sex], member.spouse_age, time, times)
            share += member.spouse_share * spouse * (1 - alive)
        year = np.floor(time % 1 + times + 1e-9).astype(int)
        np.add.at(flows, year, paid * share * (1 + interest) ** -times)
    return flows


def members(size, ages=(55, 95), seed=0):
    rng = np.random.default_rng(seed)
    age = rng.uniform(*ages, size)
    is_male = rng.random(size) < 0.5
    spouse_age = np.clip(age + rng.normal(0, 2, size), 50, None)
    return pd.DataFrame(
        {
            "age": age,
            "amount": rng.lognormal(8, 1, size),
            "sex": np.where(is_male, "male", "female"),
            "deferred": np.maximum(65 - age, 0),
            "term": rng.choice([np.inf, np.inf, 12], size),
            "growth": rng.choice([0, 0.02], size),
            "guarantee": rng.choice([0, 0, 5], size),
            "spouse_age": np.where(rng.random(size) < 0.7, spouse_age, np.nan),
            "spouse_sex": np.where(is_male, "female", "male"),
            "spouse_share": rng.choice([0.5, 2 / 3], size),
        }
    )


@pytest.fixture(scope="module")
def fit(denmark):
    data = denmark.query("50 <= age <= 98 and year >= 1995")
    return mg.LeeCarter.from_formula("deaths ~ sex", data, exposure="exposure").fit()


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(87, close={"to_age": 125})


def rates_of(future, path=None):
    rates = {sex: future[sex].life_table(year=YEARS).rates for sex in ("female", "male")}
    return {sex: (each if path is None else each[path]).to_numpy() for sex, each in rates.items()}


@pytest.mark.parametrize(
    ("age", "time"),
    [(64.99, 2013), (65, 2013.99), (70.25, 2014.25), (50.2, 2013.7), (98.6, 2013.3)],
)
def test_one_life_and_two_follow_their_lines(forecast, age, time):
    rates = rates_of(forecast)
    times = np.arange(90 * 4) / 4
    his = survival(rates["male"], age, time, times)
    hers = survival(rates["female"], 61.4, time, times)
    discount = 1.03**-times
    options = {"interest": 0.03, "frequency": 4}
    men = forecast["male"]
    assert_allclose(men.annuity(age, year=time, due=True, **options), his @ discount / 4, 1e-11)
    assert_allclose(men.annuity(age, cohort=time - age, due=True, **options), his @ discount / 4)
    assert_allclose(men.insurance(age, year=time, **options), -np.diff(his) @ discount[1:], 1e-10)
    widow = men.joint(forecast["female"], (age, 61.4), status="reversionary", year=time)
    assert_allclose(widow.annuity(**options), (hers * (1 - his)) @ discount / 4, 1e-10)


@pytest.mark.parametrize(
    ("time", "frequency", "due"), [(2013, 1, False), (2014.3, 1, True), (2013.6, 12, False)]
)
def test_a_book_is_the_sum_over_its_lives(forecast, time, frequency, due):
    book = members(60)
    options = {"year": time, "frequency": frequency, "due": due, "interest": 0.03}
    expected = direct_flows(rates_of(forecast), book, time, 0.03, frequency, due)
    flows = forecast.cash_flows(book, **options)
    assert flows.index[0] == int(time)
    assert_allclose(flows, expected[: len(flows)], rtol=1e-9, atol=1e-6)
    assert_allclose(forecast.value(book, **options), [expected.sum(), flows.sum()], rtol=1e-11)


@pytest.mark.parametrize(("time", "frequency"), [(2013, 1), (2013.4, 1), (2013.4, 4)])
def test_each_path_has_the_sum_over_the_lives(fit, time, frequency):
    future = fit.simulate(87, nsim=8, rng=1, close={"to_age": 125})
    book = pd.concat([members(250, (63, 66)), members(100, (96, 97), seed=1)])
    options = {"year": time, "frequency": frequency, "interest": 0.03}
    values = future.value(book, by="sex", **options)
    flows = future.cash_flows(book, by="sex", **options)
    rates = rates_of(future, path=1)
    for sex, rows in book.groupby("sex"):
        expected = direct_flows(rates, rows, time, 0.03, frequency)
        assert_allclose(values.loc[1, sex], expected.sum(), rtol=1e-7)
        assert_allclose(flows.loc[1, sex], expected[: flows[sex].shape[1]], rtol=1e-6, atol=0.01)
        assert_allclose(flows[sex].sum(axis=1), values[sex], rtol=1e-12)


def test_yearly_cash_flows_discount_to_the_value(forecast):
    book = members(20).assign(deferred=0, scheme=["a", None] * 10)
    flows = forecast.cash_flows(book, date="2024-03-31", term=None, by="scheme", period=True)
    values = forecast.value(book, date="2024-03-31", interest=0.03, by="scheme", period=True)
    assert_allclose(flows @ 1.03 ** (2024 - flows.columns), values, rtol=1e-11)
    assert len(values) == 2


@pytest.fixture(scope="module")
def kinds(denmark):
    men = denmark.query("sex == 'male' and age >= 55 and year >= 2000")
    single = men.query("age <= 98")
    options = {"exposure": "exposure"}
    grouped = mg.LeeCarter.from_formula(
        "deaths ~ 1", mg.regroup_ages(men, 5, open_age=85), **options
    )
    law = mg.Gompertz.from_formula("deaths ~ age + year", single, integration="exact", **options)
    q = pd.Series(np.append(0.005 * 1.1 ** np.arange(50), 1), pd.RangeIndex(55, 106, name="age"))
    table = mg.LifeTable.from_probabilities(q)
    return {
        "groups": grouped.fit().forecast(70),
        "open": grouped.fit().forecast(70, close=False),
        "smooth": law.fit().forecast(70, close="law"),
        "published": table.project(0.02, base_year=2013),
        "scaled": table.project(0.02, base_year=2013).scaled(0.8),
    }


@pytest.mark.parametrize("kind", ["groups", "open", "smooth", "published", "scaled"])
def test_values_are_continuous_and_a_book_has_them_too(kinds, kind):
    future = kinds[kind]
    options = {"interest": 0.02, "frequency": 12}
    steps = np.array([-1e-7, 0, 1e-7])
    for age in (56, 70, 85, 90.5, 97):
        by_age = future.annuity(age + steps, year=2014, **options)
        by_time = future.annuity(age, year=2014 + steps, **options)
        assert_allclose([by_age, by_time], by_age.iloc[1], rtol=2e-5 if kind == "smooth" else 1e-6)

    book = pd.DataFrame(
        {"age": [55, 55.1, 70.8, 84.5, 92.3, 97.5 if kind == "open" else 105.5], "amount": 1}
    )
    for year, frequency in [(2013, 12), (2013.4, 1), (2013.4, np.inf)]:
        options = {"interest": 0.02, "frequency": frequency, "year": year}
        each = future.annuity(book["age"], **options)
        assert_allclose(future.value(book, by="age", **options), each, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("width", [1, 5])
def test_a_table_values_a_book_as_its_own_annuities_do(denmark, width):
    data = mg.regroup_ages(denmark.query("year == 2012 and age >= 50"), width, open_age=90)
    tables = mg.LifeTable.from_frame(data)
    book = members(12).assign(guarantee=0, sex="male", spouse_sex="female", growth=0.01)
    options = {"interest": {1: 0.01, 20: 0.03}, "frequency": 4}
    each = {**options, "growth": 0.01, "term": book["term"], "deferred": book["deferred"]}
    men, women = (mg.LifeTable.from_frame(data.query("sex == @sex")) for sex in ("male", "female"))
    couples = men.joint(women, (book["age"], book["spouse_age"].fillna(60)), status="reversionary")
    shares = book["spouse_share"] * book["spouse_age"].notna()
    factors = np.ravel(men.annuity(book["age"], **each)) + shares * np.ravel(
        couples.annuity(**each)
    )
    assert_allclose(tables.value(book, **options), factors @ book["amount"], rtol=1e-10)
    assert_allclose(tables.cash_flows(book, **options).sum(), factors @ book["amount"], rtol=1e-10)
    with pytest.warns(mg.DataWarning, match="spouse_sex is female"):
        men.value(book, **options)


def test_dates_become_exact_ages_and_times(forecast):
    book = pd.DataFrame({"birth": ["1950-03-31", "1952-09-30"], "amount": 1, "sex": "male"})
    book = book.assign(spouse_birth=["1955-04-01", None], spouse_sex="female", spouse_share=0.5)
    by_age = book.drop(columns=["birth", "spouse_birth"])
    by_age = by_age.assign(age=[74, 71 + 183 / 366], spouse_age=[68 + 365 / 366, np.nan])
    options = {"interest": 0.03, "term": 20}
    expected = forecast.value(by_age, year=2024 + 90 / 366, **options)
    assert_allclose(forecast.value(book, date="2024-03-31", **options), expected, rtol=1e-12)
    assert forecast.value(book, date="2024-01-01", **options) == pytest.approx(
        forecast.value(book, year=2024, **options), rel=1e-12
    )
    with pytest.raises(ValueError, match="not both"):
        forecast.value(book, date="2024-03-31", year=2024, **options)
    with pytest.raises(ValueError, match="one date"):
        forecast["male"].annuity(65, date="31/03/2024", **options)
    with pytest.raises(ValueError, match=r"'birth' is not a date.* row 1"):
        forecast.value(book.replace("1952-09-30", "soon"), date="2024-03-31", **options)
    with pytest.raises(ValueError, match="Pass date= or year="):
        forecast.life_table(year=2024).value(book, **options)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("growth", 2),
        ("guarantee", -1),
        ("guarantee", np.nan),
        ("sex", None),
        ("sex", "unknown"),
        ("spouse_age", 20),
        ("spouse_sex", None),
        ("spouse_sex", "unknown"),
        ("spouse_share", 50),
        ("spouse_share", np.nan),
    ],
)
def test_a_bad_row_is_named_with_its_column(forecast, column, value):
    book = members(2).set_axis(["ann", "bo"]).assign(spouse_age=70, sex="male").astype(object)
    book["spouse_sex"] = "female"
    book.loc["bo", column] = value
    with pytest.raises(ValueError, match=f"book's {column} .* in row bo"):
        forecast.value(book, interest=0.02)


@pytest.mark.parametrize("integration", ["midpoint", "exact"])
def test_drawn_lifetimes_have_the_expected_mean(denmark, integration):
    data = denmark.query("50 <= age <= 98 and year >= 2005")
    model = mg.Gompertz.from_formula(
        "deaths ~ age + sex + year", data, exposure="exposure", integration=integration
    )
    future = model.fit().simulate(80, nsim=300, rng=1, close="law")
    book = members(100, (63, 66)).assign(amount=1, guarantee=[0, 15] * 50)
    options = {"interest": 0.02, "year": 2013.4, "frequency": 2, "by": "guarantee"}
    errors = future.value(book, lifetimes=True, **options) - future.value(book, **options)
    assert (errors.mean().abs() < 3.5 * errors.sem()).all()


@pytest.fixture(scope="module")
def rated():
    """A fit whose rates depend on sex, a band and the size of the pension."""
    rng = np.random.default_rng(2)
    size = 3000
    cells = pd.DataFrame(
        {
            "age": rng.integers(50, 100, size),
            "year": rng.integers(2008, 2013, size),
            "sex": rng.choice(["female", "male"], size),
            "band": rng.choice(["a", "b"], size),
            "pension": rng.lognormal(8, 1, size),
        }
    )
    eta = -8.5 + 0.1 * cells["age"] + 0.4 * (cells["sex"] == "male") - 0.01 * (cells["year"] - 2010)
    cells["deaths"] = rng.poisson(100 * np.exp(eta - 0.25 * np.log(cells["pension"])))
    formula = "deaths ~ age + year + band + sex * np.log(pension)"
    return mg.KannistoLogit.from_formula(formula, cells.assign(n=100), exposure="n").fit()


@pytest.mark.parametrize("kind", ["forecast", "simulate", "scaled"])
def test_each_member_has_their_own_covariates(rated, kind):
    def future(**at):
        if kind == "simulate":
            return rated.simulate(45, nsim=8, rng=1, close="law", at=at)
        forecast = rated.forecast(45, close="law", at=at)
        return forecast.scaled(0.8) if kind == "scaled" else forecast

    book = members(40, (86, 88)).assign(band="b", pension=lambda book: book["amount"])
    values = future().value(book.reset_index(), interest=0.02, year=2013.5, by="index")
    for row in (book["pension"].idxmin(), book["pension"].idxmax(), 7):
        own = future(band="b", pension=book["pension"][row])
        assert_allclose(values[row], own.value(book.loc[[row]], interest=0.02, year=2013.5), 1e-7)


def test_a_future_with_an_open_covariate_serves_only_books(rated):
    future = pickle.loads(pickle.dumps(rated.forecast(70, close="law")))
    assert "2013" in future._repr_html_()
    for call in (lambda: future.rates, lambda: future.scaled(0.8)["a"].annuity(65, interest=0)):
        with pytest.raises(ValueError, match=r"depend on 'pension'. Say what to forecast"):
            call()
    book = members(30).assign(band="a")
    with pytest.raises(ValueError, match="'pension', which the book does not say"):
        future.value(book, interest=0.02)
    book["pension"] = book["amount"]
    with pytest.raises(ValueError, match="band is c in row 4"):
        future.value(book.assign(band=["c" if i == 4 else "a" for i in book.index]), interest=0.02)
    with pytest.raises(ValueError, match=r"row 9\b.*pension|pension.*row 9\b"):
        future.value(book.assign(pension=book["amount"].where(book.index != 9, 0)), interest=0.02)
    with pytest.warns(mg.DataWarning, match="get the rates of pension 3000"):
        rated.forecast(70, close="law", at={"pension": 3000}).value(book, interest=0.02)
    rising = rated.forecast(70, close="law", at={"pension": lambda cells: cells["year"]})
    with pytest.warns(mg.DataWarning, match="'pension' is not read"):
        rising.value(book, interest=0.02)


def test_a_stress_less_the_base_is_taken_path_by_path(fit):
    future = fit.simulate(80, nsim=50, rng=1)
    options = {"book": members(9), "interest": 0.02}
    cost = future.scaled(0.8).estimate("value", **options) - future.estimate("value", **options)
    by_path = future.scaled(0.8).value(**options) - future.value(**options)
    frame = cost.summary_frame()
    assert_allclose(frame[["estimate", "se"]].iloc[0], [by_path.mean(), by_path.std()])
    assert future.estimate("value", by="sex", **options).contrast("sex").summary_frame().size > 0


def test_a_scheme_that_the_fit_has_not_seen_has_the_average_rates(denmark):
    data = denmark.query("sex == 'male' and 70 <= age <= 98 and year >= 2010")
    factors = {1: 0.8, 2: 1.0, 3: 1.3}
    data = pd.concat(
        data.assign(scheme=scheme, exposure=data["exposure"] / factor)
        for scheme, factor in factors.items()
    )
    formula = "deaths ~ age + re(scheme)"
    fit = mg.Gompertz.from_formula(formula, data.reset_index(), exposure="exposure").fit()
    book = pd.DataFrame({"age": 80.5, "amount": 1, "scheme": [1, 3, 9]})
    values = fit.forecast(50, close="law").value(book, interest=0.02, by="scheme")
    for scheme, value in values.items():
        alone = fit.forecast(50, close="law", at={"scheme": scheme})
        assert value == pytest.approx(alone.annuity(80.5, interest=0.02), rel=1e-7)
    assert values[3] < values[9] < values[1]


@pytest.mark.parametrize("close", ["kannisto", False])
def test_many_paths_of_age_groups_have_their_annuities(denmark, close):
    men = mg.regroup_ages(denmark.query("sex == 'male' and age >= 55"), 5, open_age=85)
    fit = mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    future = fit.simulate(70, nsim=20, rng=1, close=close)
    book = pd.DataFrame({"age": np.linspace([55, 84], [56, 86], 40).ravel(), "amount": 1})
    for options in ({"frequency": 4, "year": 2013.3}, {"period": True}):
        each = future.annuity(book["age"], interest=0.02, **options)
        assert_allclose(future.value(book, interest=0.02, **options), each.sum(axis=1), rtol=1e-7)
