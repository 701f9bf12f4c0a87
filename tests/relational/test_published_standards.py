"""Select, cohort and nearest-birthday standards, against direct sums along each life."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")

MODELS = [mg.RelativeHazard, mg.Brass, mg.ShiftedStandard]
AGES = np.arange(40, 111)


def gompertz(age):
    return np.exp(-10.8 + 0.1 * age)


def select_hazard(age, duration):
    """Two select years, for entry up to age 80."""
    is_select = (duration < 2) & (age - duration <= 80)
    return gompertz(age) * np.where(is_select, 0.5 + 0.25 * duration, 1.0)


def cohort_hazard(age, cohort):
    return gompertz(age) * 0.98 ** (cohort - 1940)


def by_age(basis=None):
    table = pd.DataFrame({"age": AGES, "qx": -np.expm1(-gompertz(AGES))})
    if basis is not None:
        table.attrs["age_basis"] = basis
    return table


def select_table(first=1):
    rows = [(entry + t, t) for t in (0, 1) for entry in range(40, 81)]
    table = pd.DataFrame(rows + [(age, 2) for age in AGES[2:]], columns=["age", "duration"])
    table["qx"] = -np.expm1(-select_hazard(table["age"], table["duration"]))
    return table.assign(duration=table["duration"] + first)


def cohort_table():
    """Survivors from 2005 on, so that each cohort starts at its own age."""
    tables = []
    for cohort in range(1905, 1981):
        ages = AGES[2005 - cohort <= AGES]
        hazards = cohort_hazard(ages, cohort)
        survivors = 1e5 * np.exp(hazards - hazards.cumsum())
        tables.append(pd.DataFrame({"cohort": cohort, "age": ages, "lx": survivors}))
    return pd.concat(tables, ignore_index=True)


def simulate(hazard, n=3000, seed=1):
    """Return lives and their total integrated hazard. All their times are eighths of a year."""
    rng = np.random.default_rng(seed)
    entry = 2008 + rng.integers(0, 16, n) / 8
    birth = entry - rng.integers(60 * 8, 88 * 8, n) / 8
    durations = (np.arange(40) + 0.5) / 8
    hazards = hazard((entry - birth)[:, None] + durations, durations, birth[:, None]) / 8
    target = rng.exponential(size=n)
    steps = (hazards.cumsum(axis=1) < target[:, None]).sum(axis=1)
    is_whole = np.arange(40) < steps[:, None]
    rest = target - (hazards * is_whole).sum(axis=1)
    died = steps < 40
    part = np.where(died, rest / hazards[np.arange(n), np.minimum(steps, 39)], 0)
    lives = pd.DataFrame({"birth": birth, "entry": entry, "died": died})
    lives["exit"] = entry + (steps + part) / 8
    return lives, np.where(died, target, hazards.sum(axis=1)).sum()


def on_lives(lives, standard, formula="died ~ 1", model=mg.RelativeHazard, **options):
    return model.from_records(formula, lives, birth="birth", standard=standard, **options).fit()


def on_cells(cells, standard, model=mg.RelativeHazard, **options):
    options |= {"exposure": "exposure", "standard": standard}
    return model.from_formula("deaths ~ 1", cells, **options).fit()


def expected(res):
    return res.smr()["expected"].iloc[0]


def assert_is_standard(res):
    """Assert that the parameters are within sampling error of the standard's own."""
    truth = (res.params.index == "standard").astype(float)
    assert (np.abs(res.params - truth) < 3 * res.bse).all()


def reopened(res, tmp_path):
    res.save(tmp_path / "fit.mortglm")
    return mg.load(tmp_path / "fit.mortglm")


@pytest.fixture(scope="module")
def selected():
    return simulate(lambda age, duration, birth: select_hazard(age // 1, duration // 1))


@pytest.fixture(scope="module")
def nearest():
    return simulate(lambda age, duration, birth: gompertz((age + 0.5) // 1))


# The age basis.


@pytest.mark.parametrize(("basis", "ahead"), [("last", 0), ("nearest", 0.5), ("next", 1)])
def test_a_life_meets_each_rate_between_the_right_ages(basis, ahead, tmp_path):
    lives, total = simulate(lambda age, duration, birth: gompertz((age + ahead) // 1))
    labelled = on_lives(lives, by_age(f"{basis} birthday"))
    rates = pd.Series(gompertz(AGES), pd.Index(AGES, name="age"))
    stated = on_lives(lives, rates, standard_age_basis=basis)
    for res in (labelled, stated, reopened(stated, tmp_path)):
        assert_allclose(expected(res), total, rtol=1e-9)
    assert_allclose(expected(on_cells(mg.split_records(lives), by_age(basis))), total, rtol=3e-3)

    ages = np.arange(60, 100)
    halves = (gompertz((ages + ahead) // 1) + gompertz((ages + 0.5 + ahead) // 1)) / 2
    ratio = np.exp(labelled.params.iloc[0])
    assert_allclose(labelled.life_table().rates[ages], ratio * halves)
    assert_allclose(labelled.forecast(2).rates.loc[60:90, 2016], ratio * halves[:31])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("width", [1, 5])
def test_cells_that_die_by_the_table_have_a_ratio_of_one(model, width):
    instants = (np.arange(6000, 9500) + 0.5) / 100
    hazards = gompertz((instants + 0.5) // 1)
    alive = 1e4 * np.exp((hazards / 2 - hazards.cumsum()) / 100)
    cells = pd.DataFrame({"age": instants // width * width, "exposure": alive})
    cells = cells.assign(deaths=alive * hazards).groupby("age", as_index=False).sum()
    res = on_cells(cells.assign(width=width), by_age("nearest birthday"), model)
    assert_allclose(res.params, res.params.index == "standard", atol=1e-4)
    assert res.life_table().ages[0] == 60


def test_the_keyword_and_the_cells_own_basis_come_first():
    cells = pd.DataFrame({"age": AGES, "exposure": 1e4, "deaths": 1e4 * gompertz(AGES)})
    table = by_age("nearest birthday")
    assert_allclose(on_cells(cells, table, standard_age_basis="last").params, 0, atol=1e-9)
    assert on_cells(cells, table).params.iloc[0] < -0.03
    cells.attrs["age_basis"] = "nearest birthday"
    assert_allclose(on_cells(cells, table).params, 0, atol=1e-9)
    with pytest.raises(ValueError, match="standard_age_basis"):
        on_cells(cells, table, standard_age_basis="closest")
    with pytest.raises(ValueError, match="no ages of its own"):
        on_cells(cells.assign(rate=0.1), "rate", standard_age_basis="next")


def unchanging(table):
    return table.project(0.0, base_year=2005, steps=20)


@pytest.mark.parametrize(
    "derive",
    [
        lambda table: table,
        lambda table: table.rates,
        lambda table: table.to_frame(),
        lambda table: table.scaled(1),
        lambda table: table.blend(table, ages=(70, 80)),
        lambda table: mg.close_rates(table, from_age=105),
        lambda table: mg.LifeTable.from_rates(table.rates),
        unchanging,
        lambda table: unchanging(table).scaled(1).blend(table, ages=(70, 80)),
        lambda table: unchanging(table).to_frame(),
        lambda table: unchanging(table).rates,
        lambda table: unchanging(table).life_table(year=2010),
        lambda table: mg.LifeTable.from_frame(unchanging(table)),
    ],
)
def test_the_basis_passes_through_tables_and_futures(derive, nearest):
    lives, total = nearest
    standard = derive(mg.LifeTable.from_frame(by_age("nearest birthday")))
    assert_allclose(expected(on_lives(lives, standard)), total, rtol=1e-9)


def test_a_blend_of_two_bases_warns():
    table = mg.LifeTable.from_frame(by_age("nearest birthday"))
    for first in (table, unchanging(table)):
        with pytest.warns(mg.DataWarning, match="by age last birthday"):
            first.blend(mg.LifeTable.from_frame(by_age()), ages=(70, 80))


def test_ages_that_the_reader_has_lowered_give_the_same_fit(nearest):
    lives, _ = nearest
    lowered = on_lives(lives, mg.read_table(by_age(), age_basis="nearest", open_last=True))
    labelled = on_lives(lives, by_age("nearest birthday"))
    tables = [
        res.forecast(2, close="law").life_table(age=45, until=100) for res in (lowered, labelled)
    ]
    assert_allclose(tables[0].rates, tables[1].rates)


def test_a_shifted_table_ends_where_the_standards_q_is_one():
    table = by_age()
    table.loc[table.index[-1], "qx"] = 1.0
    cells = pd.DataFrame({"age": range(60, 90), "exposure": 1e4})
    res = on_cells(cells.assign(deaths=1e4 * gompertz(cells["age"] + 3)), table, mg.ShiftedStandard)
    assert_allclose(
        res.life_table().life_expectancy(60),
        mg.LifeTable.from_frame(table).life_expectancy(63),
        rtol=1e-6,
    )


# Select and ultimate.


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("as_series", [False, True])
def test_select_rates_and_then_ultimate_ones(first, as_series, selected, tmp_path):
    lives, total = selected
    table = select_table(first)
    options = {}
    if as_series:
        table = table.set_index(["age", "duration"])["qx"]
        options = {"standard_kind": "probability"}
    of_lives = on_lives(lives, table, **options)
    of_cells = on_cells(mg.split_records(lives, duration=4), table, **options)
    for res in (of_lives, of_cells, reopened(of_lives, tmp_path), reopened(of_cells, tmp_path)):
        assert_allclose(expected(res), total, rtol=1e-9)


@pytest.mark.parametrize("formula", ["age", "ps(age)", "C(duration // 2)", "duration + year"])
def test_terms_that_run_along_lives_on_a_select_standard(formula, selected):
    lives, total = selected
    res = on_lives(lives, select_table(), f"died ~ {formula}")
    assert_allclose(expected(res), total, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_on_a_select_standard(model, selected):
    lives = selected[0].query("entry - birth < 76")
    cells = mg.split_records(lives, duration=2)
    for res in (
        on_lives(lives, select_table(), model=model),
        on_cells(cells, select_table(), model),
    ):
        assert_is_standard(res)
        ultimate = res.life_table().rates.loc[60:79]
        assert_allclose(res.life_table({"duration": 7}).rates.loc[60:79], ultimate)
        assert_allclose(res.forecast(3).rates.loc[60:79, 2016], ultimate)
        assert res.plot().axes


def test_tables_and_forecasts_by_duration_or_age_at_entry(selected):
    lives, _ = selected
    cells = mg.split_records(lives, duration=2)
    ages = np.arange(65, 80)
    for res in (on_lives(lives, select_table()), on_cells(cells, select_table())):
        ratio = np.exp(res.params.iloc[0])
        cases = [(None, 2), ({"duration": 0}, 0), ({"entry_age": 65}, ages - 65)]
        for at, duration in cases:
            rates = ratio * select_hazard(ages, duration)
            assert_allclose(res.life_table(at).rates[ages], rates)
            annuity = res.forecast(20, at=at).annuity(65, interest=0, term=15)
            assert_allclose(annuity, np.exp(-rates.cumsum()).sum())
        assert res.life_table({"entry_age": 65}).ages[0] == 65
        assert_allclose(on_lives(lives, res).params, 0, atol=1e-6)


def test_each_sex_has_its_own_select_period(selected):
    lives, total = selected
    women = select_table().query("duration == 3").assign(sex="female", duration=1)
    table = pd.concat([select_table().assign(sex="male"), women])
    assert_allclose(expected(on_lives(lives.assign(sex="male"), table)), total)
    as_women = on_lives(lives.assign(sex="female"), table)
    assert_allclose(expected(as_women), expected(on_lives(lives, by_age())))


def test_durations_that_may_not_meet(selected):
    lives, _ = selected
    with pytest.warns(mg.DataWarning, match="duration=2"):
        on_cells(mg.split_records(lives, duration=1), select_table())
    with pytest.raises(ValueError, match="as split_records does"):
        on_cells(mg.split_records(lives), select_table())
    with pytest.raises(ValueError, match="without that column"):
        on_lives(lives.assign(duration=lives["exit"] - lives["entry"]), select_table())

    later = mg.split_records(lives, duration=2).query("duration > 0")
    total = later["exposure"] @ select_hazard(later["age"], later["duration"])
    assert_allclose(expected(on_cells(later, select_table())), total)
    later.attrs.clear()
    with pytest.warns(mg.DataWarning, match="second year"):
        assert_allclose(expected(on_cells(later, select_table())), total)


def test_a_series_whose_labels_the_rows_have_is_matched_by_them():
    cells = select_table().assign(exposure=1e4)
    cells["deaths"] = -1e4 * np.log1p(-cells["qx"])
    rates = (cells["deaths"] / 1e4).set_axis(pd.MultiIndex.from_frame(cells[["age", "duration"]]))
    with pytest.warns(mg.DataWarning, match="first year"):
        res = on_cells(cells.query("age < 90"), rates)
    assert_allclose(res.params, 0, atol=1e-9)


# By year of birth.


@pytest.mark.parametrize("model", MODELS)
def test_cohorts_that_start_at_different_ages(model):
    lives, total = simulate(lambda age, duration, birth: cohort_hazard(age // 1, birth // 1))
    cells = mg.split_records(lives.assign(cohort=lives["birth"] // 1), by="cohort")
    ages = np.arange(50, 90)
    for res in (
        on_lives(lives, cohort_table(), model=model),
        on_cells(cells, cohort_table(), model),
    ):
        assert_is_standard(res)
        table = res.life_table(cohort=1966, age=50, until=90)
        future = res.forecast(70)
        assert_allclose(future.life_table(cohort=1966, age=50, until=90).rates, table.rates)
        with pytest.warns(mg.DataWarning, match="cohorts 1905 to 1980"):
            future.annuity(60, year=2050, interest=0, term=5)
        if model is mg.RelativeHazard:
            assert_allclose(expected(res), total, rtol=1e-9)
            assert_allclose(table.rates, np.exp(res.params.iloc[0]) * cohort_hazard(ages, 1966))


def test_an_age_before_a_cohort_starts_is_named():
    cells = pd.DataFrame({"year": 2000, "age": [70, 71], "exposure": 100.0, "deaths": 2})
    with pytest.raises(ValueError, match="lacks ages 70, 71 in 1929, 1930"):
        on_cells(cells, cohort_table())


def test_the_french_generation_tables():
    path = Path(os.environ.get("MORTGLM_TEST_DATA", "")) / "official" / "TGF05-TGH05.xls"
    if not path.exists():
        pytest.skip("needs the official tables")
    table = mg.read_table(path, sheet="TGF05", content="lx", across="cohort")
    lx = table.pivot(index="age", columns="cohort", values="lx")
    rates = np.log(lx.loc[:110] / lx.shift(-1).loc[:110]).fillna(0).to_numpy()
    lives, total = simulate(lambda age, _, birth: rates[age.astype(int), birth.astype(int) - 1900])
    res = on_lives(lives, table)
    assert_allclose(expected(res), total, rtol=1e-9)
    survival = (lx.loc[66:121, 1971] / lx.loc[45, 1971]) ** np.exp(res.params.iloc[0])
    annuity = res.forecast(90, close="law").annuity(45, year=2016, interest=0, deferred=20)
    assert_allclose(annuity, survival.sum(), rtol=1e-6)


# Ages below the fitted ones.


@pytest.fixture(scope="module")
def nation():
    men = mg.datasets.load_denmark().query("sex == 'male' and 40 <= age <= 98")
    return mg.ConvergingTrend.from_formula("deaths ~ 1", men, exposure="exposure").fit()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("close", ["law", "kannisto"])
def test_a_deferred_member_on_pensioners_experience(model, close, nation, nearest):
    lives, _ = nearest
    standard = nation.forecast(90)
    for res in (
        on_lives(lives, standard, model=model),
        on_cells(mg.split_records(lives), standard, model),
    ):
        future = res.forecast(80, close=close)
        rates = res.life_table(cohort=1971, age=45, until=85).rates.to_numpy()
        value = np.exp(-rates.cumsum())[20:].sum()
        for each in (future, future.scaled(1), pickle.loads(pickle.dumps(future))):
            assert_allclose(each.annuity(45, year=2016, interest=0, deferred=20, term=20), value)
            assert each.ages[0] == each.life_table(cohort=1990, until=62).ages[0] == 60
        book = pd.DataFrame({"age": [45, 70], "amount": 1.0})
        singly = future.annuity([45, 70], year=2016, interest=0.02).sum()
        assert_allclose(future.value(book, year=2016, interest=0.02), singly)
        blend = future.blend(standard, ages=(80, 90))
        assert_allclose(blend.life_expectancy(until=80), future.life_expectancy(60, until=80))
        with pytest.raises(ValueError, match="no rate at age 30"):
            future.life_expectancy(30)


def test_younger_ages_follow_the_nations_paths(nation, nearest):
    paths = nation.simulate(60, nsim=20, rng=1)
    res = on_lives(nearest[0], paths)
    fund = res.simulate(50, parameter_uncertainty=False, rng=2)
    ratios = fund.rates(45, year=2030) / paths.rates(45, year=2030)
    assert_allclose(ratios, np.exp(res.params.iloc[0]))
    assert fund.annuity(45, interest=0.02, term=30).std() > 0


def test_younger_ages_end_where_the_standard_or_the_formula_does(nearest):
    lives, _ = nearest
    table = by_age()
    table.loc[table["age"] == 49, "qx"] = 0.0
    banded = on_lives(lives, by_age(), "died ~ C(age // 20)")
    for res, youngest in [(on_lives(lives, table), 50), (banded, 60)]:
        future = res.forecast(2)
        assert future.life_table(year=2016, age=youngest, until=70).ages[0] == youngest
        with pytest.raises(ValueError, match="no rate at age"):
            future.life_table(year=2016, age=youngest - 1)


# Lives against cells.


def test_a_calendar_years_table_is_the_forecasts():
    lives, _ = simulate(lambda age, duration, birth: cohort_hazard(age, birth))
    res = mg.Gompertz.from_records("died ~ age + year", lives, birth="birth").fit()
    future = res.forecast(70, close="law")
    for time in ({"year": 2020}, {"cohort": 1950, "age": 70}):
        qx = [each.life_table(**time, until=100).to_frame()["qx"] for each in (res, future)]
        assert_allclose(*qx)
    assert_allclose(res.life_table(year=2020).rates, res.life_table({"year": 2020.5}).rates)


def test_a_ratio_that_changes_with_age_is_taken_at_mid_age():
    lives, _ = simulate(lambda age, _, birth: gompertz(age // 1) * np.exp(0.04 * (90 - age)))
    rates = on_lives(lives, by_age(), "died ~ age").life_table().rates
    by_cells = mg.RelativeHazard.from_formula(
        "deaths ~ age", mg.split_records(lives), exposure="exposure", standard=by_age()
    ).fit()
    assert_allclose(rates.loc[70:85], by_cells.life_table().rates.loc[70:85], rtol=0.006)


# The standard's sex.


def test_the_standards_sex_is_kept_and_checked():
    men = mg.LifeTable.from_frame(by_age().assign(sex="male"))
    cells = pd.DataFrame({"age": range(60, 80), "exposure": 500.0, "deaths": 9})
    with pytest.warns(mg.DataWarning, match="is for sex male"):
        on_cells(cells.assign(sex="female"), mg.close_rates(men))
    res = on_cells(cells, men)
    with pytest.warns(mg.DataWarning, match="is for sex male"):
        res.predict({"age": [65], "sex": "female"})
    assert_allclose(res.predict({"age": [65], "sex": "M"}), res.predict({"age": [65]}))


# Rows that hold several cohorts.


def cohort_rates():
    tables = {cohort: cohort_hazard(AGES, cohort) for cohort in range(1890, 1970)}
    return pd.DataFrame(tables, pd.Index(AGES, name="age")).rename_axis(columns="cohort")


def wide_rows(ages, width, year_width):
    return pd.DataFrame({"age": ages, "width": width, "year": 2010, "year_width": year_width})


@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize(("width", "year_width"), [(5, 1), (1, 5), (10, 3)])
def test_the_probability_of_a_wide_row_is_that_of_its_cohorts(model, width, year_width):
    rows = wide_rows([60, 70, 80], width, year_width).assign(exposure=1e6)
    ages = rows["age"].to_numpy()[:, None, None] + np.arange(width)
    years = 2010 + np.arange(year_width)[:, None]
    q = -np.expm1(-cohort_hazard(ages, years - ages).sum(axis=2)).mean(axis=1)
    options = {"family": "binomial", "standard_kind": "rate"}
    res = on_cells(rows.assign(deaths=1e6 * q), cohort_rates(), model, **options)
    assert_allclose(res.params, res.params.index == "standard", atol=1e-6)


@pytest.mark.parametrize(("model", "shift"), [(mg.RelativeHazard, 0), (mg.ShiftedStandard, 2)])
def test_the_rate_of_a_wide_row_is_that_of_its_cohorts(model, shift):
    rows = wide_rows([60, 70, 80], 10, 2).assign(exposure=1e6)
    ages = rows["age"].to_numpy()[:, None, None] + np.arange(10)
    cohorts = np.array([[2010], [2011]]) - ages
    rates = cohort_hazard(ages, cohorts)
    years_lived = np.exp(rates - rates.cumsum(axis=2)) * -np.expm1(-rates) / rates
    deaths = years_lived * cohort_hazard(ages + shift, cohorts)
    rows["deaths"] = 1e6 * deaths.sum(axis=(1, 2)) / years_lived.sum(axis=(1, 2))
    assert_allclose(on_cells(rows, cohort_rates(), model).params, shift, atol=1e-6)


def test_a_population_in_groups_has_a_ratio_of_one_against_its_own_cohorts():
    men = mg.datasets.load_denmark().query("sex == 'male' and age >= 60")
    standard = men.assign(cohort=men["year"] - men["age"]).drop(columns="year")
    standard = standard.query("1900 <= cohort <= 1945")
    grouped = mg.regroup_ages(men.query("2000 <= year <= 2002"), 5, open_age=85)
    assert_allclose(on_cells(grouped, standard).smr("age")["ratio"], 1)


@pytest.mark.parametrize("model", MODELS)
def test_a_table_that_needs_other_cohorts_names_the_keywords_that_serve(model):
    rows = wide_rows(np.arange(60, 90), 1, 1).assign(exposure=1e6)
    rows["deaths"] = 1e6 * cohort_hazard(rows["age"], 2010 - rows["age"])
    res = on_cells(rows, cohort_rates().loc[:, 1910:], model)
    with pytest.raises(ValueError, match="cohort=") as error:
        res.life_table()
    assert "until=" in str(error.value)
    assert_allclose(res.life_table(cohort=1940, until=95).rates[80], cohort_hazard(80, 1940))
    assert_allclose(res.life_table(year=2010, until=95).rates[80], cohort_hazard(80, 1930))


def test_a_younger_spouse_is_pointed_to_a_longer_table():
    rows = wide_rows(np.arange(60, 90), 1, 1).assign(exposure=1e6)
    res = on_cells(rows.assign(deaths=1e6 * gompertz(rows["age"])), by_age())
    table = res.life_table()
    with pytest.raises(ValueError, match=r"life_table\(age=...\) can start younger"):
        table.joint(table, ages=(65, 55)).annuity(interest=0.02)
    assert_allclose(res.life_table(age=55).rates[55], gompertz(55))


def test_single_years_are_told_of_a_standard_in_periods():
    rates = pd.DataFrame({2005: gompertz(AGES), 2010: gompertz(AGES)}, pd.Index(AGES, name="age"))
    rows = pd.DataFrame({"age": 70, "year": [2005, 2006], "exposure": 100, "deaths": 2})
    with pytest.raises(ValueError, match="add up the rows in the same periods"):
        on_cells(rows, rates)


# Fits with durations, as standards.


@pytest.mark.parametrize("formula", ["died ~ 1", "died ~ sex"])
def test_a_fit_to_a_select_table_is_the_standard_of_lives(selected, formula):
    lives = selected[0][:500].assign(sex=["female", "male"] * 250)
    res = on_lives(lives, select_table(), formula)
    assert_allclose(expected(on_lives(lives, res)), lives["died"].sum())


def test_a_formula_in_the_exact_duration_is_no_standard(selected):
    lives = selected[0][:500]
    law = mg.Gompertz.from_records("died ~ age + I(duration < 2)", lives, birth="birth").fit()
    with pytest.raises(ValueError, match=r'life_table\({"duration"'):
        on_lives(lives, law)
    on_lives(lives, law.life_table({"duration": 2}))
