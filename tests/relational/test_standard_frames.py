"""Standards whose columns say what they hold, and standards that stop early."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")


def fit(data, standard, **options):
    return mg.RelativeHazard.from_formula(
        "deaths ~ 1", data, exposure="exposure", standard=standard, **options
    ).fit()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("columns", [["qx"], ["mx"], ["qx", "lx"], ["mx", "qx", "ex"]])
def test_a_frame_is_read_by_its_columns_names(columns, family, rates, portfolio, tmp_path):
    data, table = portfolio(lambda d: d["reference"], family=family), mg.LifeTable.from_rates(rates)
    res = fit(data, table.to_frame()[columns], family=family)
    assert_allclose(res.params, fit(data, table, family=family).params, atol=1e-10)
    res.save(tmp_path / "fit")
    assert_allclose(mg.load(tmp_path / "fit").predict(data), res.predict())
    assert_allclose(mg.stability(res, ages=[(None, None)]).params.iloc[1], res.params)


def test_a_column_that_hints_at_the_other_kind_warns(rates, portfolio):
    with pytest.warns(mg.DataWarning, match="named 'qx_male'"):
        fit(portfolio(lambda d: d["reference"]), rates.to_frame("qx_male"))


@pytest.mark.parametrize("form", [lambda rates: rates, mg.LifeTable.from_rates])
def test_a_standard_that_stops_early_warns_in_the_life_table(form, rates, portfolio):
    res = fit(portfolio(lambda d: d["reference"]).query("age <= 80"), form(rates.loc[:80]))
    with pytest.warns(mg.DataWarning, match="of lives reach age 80"):
        doubted = res.life_table().life_expectancy(65)
    assert res.life_table(last_width=np.inf).life_expectancy(65) == doubted


def test_a_standard_with_an_open_group_does_not(rates, portfolio):
    standard = mg.LifeTable.from_rates(rates.loc[:80], last_width=np.inf)
    res = fit(portfolio(lambda d: d["reference"]).query("age < 80"), standard)
    assert res.life_table().life_expectancy(65) == pytest.approx(standard.life_expectancy(65), 0.02)
