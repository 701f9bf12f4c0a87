import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg


def read(real_data, country, *names):
    names = names or ("Deaths", "Exposures")
    return mg.read_hmd(*(real_data / "hmd" / country / f"{name}_1x1.txt" for name in names))


@pytest.mark.filterwarnings("error")
def test_every_published_life_expectancy_of_the_united_kingdom(real_data):
    tables = mg.hmd_life_tables(read(real_data, "uk"))
    published = read(real_data, "uk", "fltper", "mltper")
    assert tables[["sex", "year", "age"]].equals(published[["sex", "year", "age"]])
    assert_allclose(tables["ex"], published["ex"], rtol=0, atol=0.01)
    assert_allclose(tables["ax"], published["ax"], rtol=0, atol=0.01)


@pytest.mark.filterwarnings("ignore::mortglm.DataWarning")
@pytest.mark.parametrize(
    ("country", "last_age", "missing"), [("iceland", 100, []), ("belgium", 110, range(1914, 1919))]
)
def test_awkward_countries_need_no_cleaning(real_data, country, last_age, missing):
    data = read(real_data, country).query(f"age <= {last_age}")
    tables = mg.hmd_life_tables(data).set_index(["sex", "year", "age"])
    assert set(data["year"]) - set(tables.index.unique("year")) == set(missing)
    assert np.isfinite(tables.drop(columns="width")).all(axis=None)
    unsmoothed = mg.LifeTable.from_frame(data, ax="hmd").life_expectancy()
    assert (tables["ex"].xs(0, level="age") - unsmoothed).abs().median() < 0.05


def test_both_sexes_are_smoothed_from_the_same_age(denmark):
    data = denmark.query("year == 1980").eval("deaths = deaths / 4").eval("exposure = exposure / 4")
    first = data.query("age >= 80 and deaths <= 100")["age"].min()
    assert first < data.query("sex == 'female' and age >= 80 and deaths <= 100")["age"].min() < 95
    both = data.merge(mg.hmd_life_tables(data), on=["sex", "year", "age"])
    assert (
        np.isclose(both["mx"], both["deaths"] / both["exposure"]) == (both["age"] < first)
    ).all()


def test_falling_rates_are_held_level():
    ages = np.arange(80, 113)
    data = pd.DataFrame({"sex": "male", "age": ages, "deaths": 120.0 - ages, "exposure": 100.0})
    with pytest.warns(mg.DataWarning, match="only one sex"), pytest.warns(match="held level"):
        tables = mg.hmd_life_tables(data)
    assert tables["age"].max() == 110
    assert_allclose(tables["mx"], data["deaths"].mean() / 100)


def test_data_outside_the_protocol_are_refused(denmark):
    with pytest.raises(ValueError, match="single ages"):
        mg.hmd_life_tables(mg.regroup_ages(denmark, 5))
    with pytest.raises(ValueError, match="'sex' is not"):
        mg.hmd_life_tables(denmark.assign(sex=1))
    with pytest.raises(ValueError, match="no column 'exposure'"):
        mg.hmd_life_tables(denmark.drop(columns="exposure"))
