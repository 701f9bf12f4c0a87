import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("ignore::mortglm.DataWarning")


def read(real_data, country):
    folder = real_data / "hmd" / country
    return mg.read_hmd(folder / "Deaths_1x1.txt", folder / "Exposures_1x1.txt")


def test_abridged_tables_match_the_published_life_expectancy(real_data):
    published = mg.read_hmd(real_data / "hmd/other_layouts/USA_v5.fltper_5x1.txt")
    expected = published.query("age == 0")["ex"]
    assert_allclose(mg.LifeTable.from_frame(published).life_expectancy(), expected, atol=0.05)
    rates = published.pivot(index="age", columns="year", values="mx")
    assert_allclose(mg.LifeTable.from_rates(rates).life_expectancy(), expected, atol=0.05)


@pytest.mark.parametrize("last_age", [100, 110])
@pytest.mark.parametrize(("country", "missing"), [("iceland", []), ("belgium", range(1914, 1919))])
def test_awkward_countries_need_no_cleaning(real_data, country, missing, last_age):
    data = read(real_data, country).query(f"age <= {last_age}")
    tables = mg.LifeTable.from_frame(data)
    assert set(data["year"]) - set(tables.labels.get_level_values("year")) == set(missing)
    assert np.isfinite(tables.to_frame()).all(axis=None)
    pooled = mg.LifeTable.from_frame(mg.regroup_ages(data, open_age=85))
    assert_allclose(tables.life_expectancy(0, until=85), pooled.life_expectancy(0, until=85))
    assert (tables.life_expectancy() - pooled.life_expectancy()).abs().median() < 0.1
