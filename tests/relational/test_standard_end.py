"""Rows that would misread the end of a standard draw a warning, and its remedies work."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

LIVES = pd.DataFrame({"entry": [70.5, 80.0, 83.25], "exit": [75.0, 84.5, 92.0], "died": [0, 1, 1]})


@pytest.fixture(scope="module")
def denmark():
    return mg.datasets.load_denmark().query("age >= 60")


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.query("sex == 'male' and year == 2012")


def with_open_group(cells, age):
    pooled = cells.assign(age=np.minimum(cells["age"], age))
    totals = pooled.groupby("age", as_index=False)[["deaths", "exposure"]].sum()
    return totals.assign(width=np.where(totals["age"] == age, np.inf, 1))


def rates_of(cells):
    by_age = cells.set_index("age")
    return by_age["deaths"] / by_age["exposure"]


def expected_in_lives(rates, lives=LIVES):
    """Sum the rates along the lives. The last rate holds at every older age."""
    starts = rates.index.to_numpy(dtype=float)
    ends = np.append(starts[1:], np.inf)
    entries = lives[["entry"]].to_numpy()
    exits = lives[["exit"]].to_numpy()
    years = np.maximum(np.minimum(exits, ends) - np.maximum(entries, starts), 0)
    return (years @ rates.to_numpy()).sum()


def fit_lives(standard, lives=LIVES, **options):
    keywords = {"entry": "entry", "exit": "exit", "standard": standard}
    return mg.RelativeHazard.from_records("died ~ 1", lives, **keywords, **options).fit()


def fit_cells(standard, cells, **options):
    keywords = {"exposure": "exposure", "standard": standard}
    return mg.RelativeHazard.from_formula("deaths ~ 1", cells, **keywords, **options).fit()


def expected(results):
    return results.smr().loc["all", "expected"]


def test_lives_past_the_standards_data(men, tmp_path):
    cut = men.query("age < 85")
    for standard in (cut, mg.LifeTable.from_frame(cut), mg.LifeTable.from_rates(rates_of(cut))):
        with pytest.warns(mg.DataWarning, match="seems to stop at age 85"):
            results = fit_lives(standard)
        assert expected(results) == pytest.approx(expected_in_lives(rates_of(cut)))

    fit_lives(cut, LIVES.assign(exit=np.minimum(LIVES["exit"], 85)))
    fit_lives(cut, confirm="standard").save(tmp_path / "fit.mortglm")
    assert expected(mg.load(tmp_path / "fit.mortglm")) == pytest.approx(expected(results))

    closed = mg.close_rates(cut, fit_ages=(70, 84), from_age=85)
    total = expected_in_lives(closed.set_index("age")["rate"])
    assert expected(fit_lives(closed)) == pytest.approx(total)

    marked = with_open_group(men, 84)
    assert expected(fit_lives(marked)) == pytest.approx(expected_in_lives(rates_of(marked)))


def test_open_row_past_the_standards_data(men):
    cut = men.query("age < 85")
    fund = with_open_group(men, 80)
    for standard in (cut, rates_of(cut)):
        with pytest.warns(mg.DataWarning, match="seems to stop at age 85"):
            fit_cells(standard, fund)
        assert expected(fit_cells(standard, cut)) == pytest.approx(cut["deaths"].sum())
    assert expected(fit_cells(men, fund)) == pytest.approx(men["deaths"].sum())


def test_only_the_rows_of_a_shorter_table_warn(denmark, men):
    both = denmark.query("year == 2012 and (sex == 'male' or age < 85)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        standard = mg.LifeTable.from_frame(both)
    assert expected(fit_cells(standard, both)) == pytest.approx(both["deaths"].sum())
    with pytest.warns(mg.DataWarning, match="seems to stop at age 85"):
        fit_cells(standard, men.query("age < 95").assign(sex="female"))


def test_row_that_is_part_of_an_open_group(men):
    standard = with_open_group(men, 85)
    fund = men.query("age <= 85")
    with pytest.warns(mg.DataWarning, match=r"open group 85\+"):
        fit_cells(standard, fund)
    assert expected(fit_cells(standard, standard)) == pytest.approx(men["deaths"].sum())

    closed = mg.close_rates(standard, fit_ages=(70, 84), from_age=85)
    rates = closed.set_index("age")["rate"][fund["age"]].to_numpy()
    assert expected(fit_cells(closed, fund)) == pytest.approx(fund["exposure"] @ rates)


def test_lives_that_reach_certain_death(men):
    q = -np.expm1(-rates_of(men.query("age <= 90")))
    q[90] = 1.0
    with pytest.warns(mg.DataWarning, match="within one more interval"):
        table = mg.LifeTable.from_probabilities(q)
    with pytest.warns(mg.DataWarning, match="q = 1 at age 90"):
        fit_lives(table)

    closed = mg.close_rates(table, fit_ages=(70, 89), from_age=90)
    total = expected_in_lives(closed.set_index("age")["rate"])
    assert expected(fit_lives(closed)) == pytest.approx(total)

    censored = LIVES.assign(exit=np.minimum(LIVES["exit"], 90), died=[0, 1, 0])
    total = expected_in_lives(rates_of(men), censored)
    assert expected(fit_lives(table, censored)) == pytest.approx(total)


def test_a_surface_says_that_its_tail_is_extrapolated(denmark, men):
    young = denmark.query("age < 75")
    keywords = {"exposure": "exposure"}
    alone = mg.LeeCarterPoisson.from_formula("deaths ~ 1", young.query("sex == 'male'"), **keywords)
    fit = alone.fit()
    by_sex = mg.fit_groups(mg.LeeCarterPoisson, "deaths ~ 1", young, by="sex", **keywords)
    lives = LIVES.assign(entry=70.0, birth=1920.0, sex="male")
    fund = men.query("age < 75")
    total = fit.predict(fund) @ fund["exposure"]

    for standard in (fit, by_sex, fit.forecast(5)):
        assert expected(fit_cells(standard, fund)) == pytest.approx(total)
        with pytest.warns(mg.DataWarning, match="from age 75 on is extrapolated"):
            fit_cells(standard, men.query("age < 90"))
        with pytest.warns(mg.DataWarning, match="from age 75 on is extrapolated"):
            fit_cells(standard, with_open_group(men, 70).assign(sex="male", year=2012))
        with pytest.warns(mg.DataWarning, match="from age 75 on is extrapolated"):
            fit_lives(standard, lives, birth="birth")
