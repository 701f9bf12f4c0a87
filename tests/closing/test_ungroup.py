"""Splitting age groups: exact totals, known truth, and awkward tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

SINGLE = mg.datasets.load_denmark().query("year == 2012 and age <= 98")
MEN = SINGLE.query("sex == 'male'")
GROUPED = mg.regroup_ages(MEN, "abridged")
pytestmark = pytest.mark.filterwarnings(
    "error::mortglm.DataWarning", "error::statsmodels.tools.sm_exceptions.ModelWarning"
)


@pytest.mark.parametrize("exposure", [SINGLE.sample(frac=1, random_state=0), None])
@pytest.mark.parametrize("open_age", [None, 85])
def test_every_table_keeps_its_totals(exposure, open_age):
    grouped = mg.regroup_ages(SINGLE, "abridged", open_age=open_age)
    found = mg.ungroup_ages(grouped[::-1], exposure=exposure)
    back = mg.regroup_ages(found.drop(columns="rate"), "abridged", open_age=open_age)
    pd.testing.assert_frame_equal(back, grouped, rtol=1e-12)
    assert found.age.max() == (110 if open_age and exposure is None else 98)
    assert np.isinf(found.width).sum() == 2 * bool(open_age)
    assert (found.rate > 0).all()


def test_a_known_curve_comes_back():
    age = MEN.age.to_numpy()
    rate = 0.004 * (age == 0) + 4e-4 / (age + 1) + np.exp(0.1 * age - 10.5)
    truth = MEN.assign(exposure=100 * MEN.exposure, deaths=100 * MEN.exposure * rate)
    by_age = truth.set_index("age").exposure
    found = mg.ungroup_ages(mg.regroup_ages(truth, "abridged", open_age=85), exposure=by_age)
    assert_allclose(found.rate[:91], rate[:91], rtol=0.04)
    assert_allclose(found.rate, rate, rtol=0.15)


def test_zeros_stay_zero_and_gaps_stay_gaps():
    deaths = GROUPED.deaths.mask(GROUPED.age.isin([0, 10]), 0).mask(GROUPED.age == 50)
    found = mg.ungroup_ages(GROUPED.assign(deaths=deaths), exposure=MEN).set_index("age").deaths
    assert (found.loc[[0, *range(10, 15)]] == 0).all()
    assert found.index[found.isna()].tolist() == list(range(50, 55))
    for lone in (0, 3):
        few = GROUPED.assign(deaths=lone * (GROUPED.age == 95))
        assert mg.ungroup_ages(few, exposure=MEN).deaths.sum() == pytest.approx(lone)


def test_missing_deaths_need_no_exposure():
    lost = SINGLE[["deaths", "exposure"]].mask((SINGLE.sex == "female") | (SINGLE.age // 5 == 10))
    single = SINGLE.assign(**lost)
    found = mg.ungroup_ages(mg.regroup_ages(single, "abridged"), exposure=single)
    assert found.rate.isna().tolist() == single.deaths.isna().tolist()
    assert found.deaths.sum() == pytest.approx(single.deaths.sum())


def test_counts_alone_and_the_unit_of_exposure():
    deaths = mg.ungroup_ages(GROUPED[["age", "deaths"]], to_age=105)
    assert list(deaths) == ["age", "width", "deaths"]
    assert (deaths.age.iloc[-1], deaths.deaths.sum()) == (105, pytest.approx(MEN.deaths.sum()))
    people = GROUPED.drop(columns="deaths")
    thousands = mg.ungroup_ages(people.assign(exposure=people.exposure / 1000))
    assert_allclose(1000 * thousands.exposure, mg.ungroup_ages(people).exposure, rtol=1e-5)
    assert np.median(np.abs(1000 * thousands.exposure / MEN.exposure.to_numpy() - 1)) < 0.03


def test_infants_hidden_in_a_group_draw_a_warning():
    with pytest.warns(mg.DataWarning, match="age 0"):
        mg.ungroup_ages(mg.regroup_ages(MEN, 5), exposure=MEN)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (GROUPED.query("age != 50"), {}, "does not end where the next"),
        (GROUPED.assign(age=GROUPED.age + 0.5), {}, "whole ages"),
        (GROUPED.assign(deaths=-1), {}, "negative"),
        (GROUPED.assign(exposure=0), {}, "deaths without exposure"),
        (GROUPED[["age", "width"]], {}, "no column 'deaths'"),
        (GROUPED.drop(columns="width"), {"to_age": 90}, "to_age must be"),
        (GROUPED, {"exposure": GROUPED}, "not by single ages"),
        (GROUPED, {"exposure": MEN.query("age != 7")}, "at age 7"),
        (GROUPED, {"exposure": MEN.assign(sex="female")}, "no rows for"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        mg.ungroup_ages(data, **options)


@pytest.mark.parametrize(
    ("name", "rows"),
    [("england_wales_males", "year % 10 == 1"), ("france", "year in (1950, 1980, 2000)")],
)
def test_real_tables(real_data, name, rows):
    single = pd.read_csv(real_data / f"{name}.csv").query(f"{rows} and age <= 100")
    found = mg.ungroup_ages(mg.regroup_ages(single, [0, 1, *range(5, 90, 5)]), exposure=single)
    both = found.merge(single, on=[key for key in ("sex", "year", "age") if key in single])
    squares = np.log(both.deaths_x / both.deaths_y) ** 2
    errors = squares.groupby(pd.cut(both.age, [0, 4, 84, 100]), observed=True).mean() ** 0.5
    assert (errors < [0.25, 0.065, 0.12]).all()


def test_polars_frames_are_split_as_pandas_frames_are(denmark):
    polars = pytest.importorskip("polars")
    single = denmark.query("sex == 'male' and year == 2012 and age >= 60")
    frames = mg.regroup_ages(single, 5, open_age=85), single
    grouped, exposure = (polars.DataFrame(frame.to_dict("list")) for frame in frames)
    expected = mg.ungroup_ages(frames[0], exposure=single)
    assert_allclose(mg.ungroup_ages(grouped, exposure=exposure)["deaths"], expected["deaths"])


@pytest.mark.parametrize("growth", [0, 0.02])
@pytest.mark.parametrize("open_age", [65, 70])
def test_an_early_open_group_of_a_stable_population_comes_back(open_age, growth):
    age = np.arange(40, 111)
    rate = 1 / (1 + np.exp(11 - 0.105 * (age + 0.5)))
    exposure = 1e6 * np.exp(rate / 2 - np.cumsum(rate) - growth * age)
    width = np.where(age == 110, np.inf, 1)
    truth = pd.DataFrame({"age": age, "width": width, "exposure": exposure})
    truth["deaths"] = rate * exposure
    grouped = mg.regroup_ages(truth, 5, open_age=open_age)
    with pytest.warns(mg.DataWarning, match=r"a guess.*exposure= by single ages"):
        guessed = mg.ungroup_ages(grouped)

    expected = mg.LifeTable.from_frame(truth).life_expectancy(open_age)
    for found in (guessed, mg.ungroup_ages(grouped, exposure=truth)):
        assert_allclose(mg.regroup_ages(found, 5, open_age=open_age)[list(grouped)], grouped)
        expectancy = mg.LifeTable.from_frame(found).life_expectancy(open_age)
        assert expectancy == pytest.approx(expected, abs=0.15)


def test_only_the_split_of_most_of_old_age_is_a_guess():
    adults = MEN.query("age >= 40")
    mg.ungroup_ages(mg.regroup_ages(adults, 5, open_age=80))
    mg.ungroup_ages(mg.regroup_ages(adults, 5, open_age=65), to_age=65)
    mg.ungroup_ages(mg.regroup_ages(adults.query("age < 70"), 5))
    with pytest.warns(mg.DataWarning, match="starts at age 65"):
        mg.ungroup_ages(mg.regroup_ages(adults, range(40, 70, 5)))
    with pytest.warns(mg.DataWarning, match="starts at 60 or later"):
        mg.ungroup_ages(mg.regroup_ages(adults, 5, open_age=55), exposure=adults)


@pytest.mark.parametrize("name", ["population", "births"])
def test_other_counts_are_split_as_exposures_are(name):
    people = GROUPED.drop(columns="deaths")
    found = mg.ungroup_ages(GROUPED.rename(columns={"exposure": name}))
    assert "rate" not in found
    assert_allclose(found[name], mg.ungroup_ages(people).exposure)
    assert_allclose(mg.regroup_ages(found, "abridged")[name], GROUPED.exposure)
    with pytest.raises(ValueError, match="Name a column of counts"):
        mg.ungroup_ages(people.rename(columns={"exposure": "residents"}))
