import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg


@pytest.fixture
def triangles():
    return pd.DataFrame(
        {
            "year": 2000,
            "age": [70, 70, 71],
            "width": [1, 1, np.inf],
            "cohort": [1930, 1929, np.nan],
            "deaths": [10, 20, 50],
        }
    )


@pytest.fixture
def population():
    return pd.DataFrame(
        {
            "year": np.repeat([2000, 2001], 3),
            "age": [70, 71, 72] * 2,
            "population": [1000, 300, 100, 990, 400, 200],
        }
    )


def test_lexis_rates_by_hand(triangles, population):
    result = mg.lexis_rates(triangles, population)
    assert_allclose(result["exposure"], [995, 500])
    assert_allclose(result["rate"], [30 / 995, 0.1])
    assert_allclose(result["qx"], [1 - 0.99 * 0.98, 1])


def test_a_year_ends_on_its_own_territory(triangles, population):
    grown = population.assign(population_before=population["population"])
    grown.loc[grown["year"] == 2001, "population"] *= 2
    assert mg.lexis_rates(triangles, grown).equals(mg.lexis_rates(triangles, population))


def test_lexis_faults_are_reported(triangles, population):
    with pytest.raises(ValueError, match="not of a Lexis triangle in rows 0, 1"):
        mg.lexis_rates(triangles.assign(cohort=1900), population)
    with pytest.raises(ValueError, match="No year"):
        mg.lexis_rates(triangles, population.query("year == 2000"))
    with pytest.raises(ValueError, match="population comes twice"):
        mg.lexis_rates(triangles, pd.concat([population, population]))
    with pytest.warns(mg.DataWarning, match="One triangle is absent"):
        mg.lexis_rates(triangles[1:], population)
    with pytest.warns(mg.DataWarning, match="qx is set to 1"):
        assert mg.lexis_rates(triangles.assign(deaths=2000), population)["qx"][0] == 1


def test_american_triangles_come_close_to_the_published_exposures(real_data):
    folder = real_data / "hmd"
    deaths = mg.read_hmd(folder / "other_layouts/USA.Deaths_lexis.txt")
    population = mg.read_hmd(folder / "other_layouts/USA_v5.Population.txt")
    with pytest.warns(mg.DataWarning, match="Left out the years.*2014"):
        result = mg.lexis_rates(deaths, population)
    published = mg.read_hmd(folder / "usa/Exposures_1x1.txt")
    both = result.merge(published, on=["sex", "year", "age"]).query("age < 90")
    assert len(both) == 2 * 81 * 90
    assert (both["exposure_x"] / both["exposure_y"] - 1).abs().median() < 0.005
    assert (both["qx"] / -np.expm1(-both["rate"]) - 1).abs().median() < 0.005


@pytest.mark.parametrize("fractional", [None, "uniform", "constant"])
def test_exposure_there_and_back(denmark, fractional):
    data = mg.regroup_ages(denmark, "abridged", open_age=85)
    initial = data.assign(exposure=mg.initial_exposure(data, fractional=fractional))
    assert_allclose(mg.central_exposure(initial, fractional=fractional), data["exposure"])


def test_initial_exposure_by_hand():
    data = pd.DataFrame(
        {"deaths": [10, 0, 10, 0], "exposure": [95, 7, 475, 0], "width": [1, 1, 5, 1]}
    )
    assert_allclose(mg.initial_exposure(data, fractional="uniform"), [100, 7, 100, 0])
    assert_allclose(mg.initial_exposure(data), [100, 7, 10 / -np.expm1(-50 / 475), 0])
    alive = mg.initial_exposure(data, fractional="constant")
    assert_allclose(alive, [10 / -np.expm1(-10 / 95), 7, 10 / -np.expm1(-50 / 475), 0])


def test_the_default_exposure_of_a_wide_group_is_near_the_number_alive():
    cohort = mg.KannistoLogit.life_table_from([-10.5, 0.105], age=80).to_frame().loc[:99]
    groups = cohort.groupby(cohort.index // 5 * 5).agg({"dx": "sum", "Lx": "sum", "lx": "first"})
    data = groups.assign(width=5)
    assert_allclose(mg.initial_exposure(data, deaths="dx", exposure="Lx"), data["lx"], rtol=0.025)
    with pytest.warns(mg.DataWarning, match="one year of age, not 5"):
        mg.initial_exposure(groups.reset_index(), deaths="dx", exposure="Lx")


def test_a_wide_group_in_which_all_die_has_lived():
    data = pd.DataFrame({"deaths": [4], "exposure": [4], "width": [5]})
    assert mg.central_exposure(data)[0] == 10


def test_more_deaths_than_lives():
    data = pd.DataFrame({"deaths": [1.0], "exposure": [0.2]})
    with pytest.warns(mg.DataWarning, match="exceed the initial exposure in row 0"):
        mg.initial_exposure(data)
    assert mg.initial_exposure(data, fractional="constant")[0] > 1
    with pytest.raises(ValueError, match="exceed the number alive in row 0"):
        mg.central_exposure(data)


@pytest.mark.parametrize(
    ("options", "ages", "last_width"),
    [
        ({"groups": 10}, range(0, 100, 10), np.inf),
        ({"groups": "abridged", "open_age": 85}, [0, 1, *range(5, 90, 5)], np.inf),
        ({"groups": [0, 20, 65]}, [0, 20, 65], np.inf),
        ({"open_age": 90}, range(91), np.inf),
    ],
)
def test_regrouping_agrees_with_pandas(denmark, options, ages, last_width):
    result = mg.regroup_ages(denmark.sample(frac=1, random_state=0), **options)
    cut = pd.cut(denmark["age"], [*ages, np.inf], right=False)
    expected = denmark.groupby(["sex", "year", cut], observed=True)[["deaths", "exposure"]].sum()
    assert list(result) == list(denmark)
    assert_allclose(result[["deaths", "exposure"]], expected)
    assert_allclose(result["width"][: len(ages)], [*np.diff(ages), last_width])


def test_groups_cover_only_the_ages_of_the_data(denmark):
    result = mg.regroup_ages(denmark.query("62 <= age <= 72"), 5, by=[])
    assert result[["age", "width"]].to_numpy().tolist() == [[62, 3], [65, 5], [70, 3]]
    assert result["deaths"].sum() == denmark.query("62 <= age <= 72")["deaths"].sum()


def test_a_missing_count_is_not_taken_for_zero():
    data = pd.DataFrame(
        {"age": range(4), "deaths": [1, np.nan, 1, np.nan], "exposure": [9, 9, 4, 0]}
    )
    assert_allclose(mg.regroup_ages(data.assign(rate=0), 2)["rate"], [np.nan, 0.25])


def test_a_numeric_covariate_does_not_vanish_unseen():
    data = pd.DataFrame({"smoker": [0, 1], "age": [50, 51], "deaths": 1})
    with pytest.warns(mg.DataWarning, match="regardless of smoker"):
        mg.regroup_ages(data, 5)
    assert mg.regroup_ages(data, 5, by="smoker")["deaths"].tolist() == [1, 1]


def test_regrouping_refuses_what_it_cannot_do(denmark):
    with pytest.raises(ValueError, match="split between groups"):
        mg.regroup_ages(mg.regroup_ages(denmark, 5), open_age=87)
    with pytest.raises(ValueError, match="use close_rates"):
        mg.regroup_ages(denmark, open_age=110)
    with pytest.raises(ValueError, match="below the first group"):
        mg.regroup_ages(denmark, [20, 65])
    with pytest.raises(ValueError, match="comes twice"):
        mg.regroup_ages(denmark.drop(columns="sex"), 5)
    with pytest.raises(ValueError, match="Rates cannot be pooled"):
        mg.regroup_ages(pd.DataFrame({"age": [0, 1], "rate": 0.1}), 5)
