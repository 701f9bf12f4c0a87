"""The first ages of a table, and indexes that are no ages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from mortglm import _messages as msg

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("width", [5, 10])
def test_a_first_group_with_infants_has_its_deaths_early(denmark, width):
    year = denmark.query("sex == 'male' and year == 1974")
    single = mg.LifeTable.from_frame(year, ax="hmd").to_frame()
    true = (single["Lx"][:width].sum() - width * single["lx"][width]) / single["dx"][:width].sum()
    grouped = mg.LifeTable.from_frame(mg.regroup_ages(year, width, open_age=90))
    assert grouped.to_frame()["ax"][0] == pytest.approx(true, abs=0.03 * width)


def test_life_expectancy_from_a_first_group_under_high_mortality(real_data):
    year = pd.read_csv(real_data / "france.csv").query(
        "sex == 'male' and year == 1900 and age < 100"
    )
    single, grouped = (
        mg.LifeTable.from_frame(mg.regroup_ages(year, width, open_age=90), ax=ax)
        for width, ax in [(1, "hmd"), (5, None)]
    )
    assert grouped.life_expectancy() == pytest.approx(single.life_expectancy(), abs=0.1)


def test_ax_at_some_ages_leaves_the_rule_to_the_others():
    values = pd.Series([0.05, 0.004, 0.002, 0.5], pd.Index([0, 1, 5, 10], name="age"))
    for build in (mg.LifeTable.from_rates, mg.LifeTable.from_probabilities):
        usual, own = (build(values, ax=ax, last_width=np.inf).to_frame() for ax in (None, {0: 0.1}))
        assert own["ax"][0] == 0.1
        assert own["qx"][0] == pytest.approx(own["mx"][0] / (1 + 0.9 * own["mx"][0]))
        assert_allclose(own[["ax", "qx"]][1:], usual[["ax", "qx"]][1:])
    with pytest.raises(ValueError, match="ax names age 2"):
        mg.LifeTable.from_rates(values, ax={2: 0.5})


def test_row_numbers_are_not_taken_for_ages_in_silence(denmark):
    year = denmark.query("sex == 'male' and year == 2012")
    abridged = mg.regroup_ages(year, "abridged", open_age=90)
    for rows in (abridged, year.query("age >= 20"), year.query("60 <= age <= 80")):
        rows = rows.reset_index(drop=True)
        with pytest.warns(mg.DataWarning, match="row numbers"):
            mg.LifeTable.from_deaths(rows.deaths, rows.exposure)
        mg.LifeTable.from_rates((rows.deaths / rows.exposure).rename_axis("age"))
    whole = year.reset_index(drop=True)
    assert mg.LifeTable.from_deaths(whole.deaths, whole.exposure).ages[-1] == 99


def test_a_multiple_of_q_is_not_called_per_mille():
    q = pd.Series(np.geomspace(1e-4, 0.4, 100)).rename_axis("age")
    with pytest.raises(ValueError, match="cap them"):
        mg.LifeTable.from_probabilities(3 * q)
    assert mg.LifeTable.from_probabilities((3 * q).clip(upper=1)).survival(0, 99) == 0
    with pytest.raises(ValueError, match="by 1000"):
        mg.LifeTable.from_probabilities(1000 * q)


@pytest.mark.parametrize("per_year", [12, 365.25])
def test_ages_in_days_or_months_warn(denmark, per_year):
    old = denmark.query("sex == 'male' and year == 2012 and age >= 60").drop(columns="width")
    with msg.collect_warnings() as notes:
        mg.LifeTable.from_frame(old.assign(age=old.age * per_year))
    assert any("counts in years" in note.text for note in notes)
