"""``at=`` keeps the groups of random terms where the data have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg


def simulate_cells():
    rng = np.random.default_rng(0)
    regions = pd.DataFrame({"region": range(12), "province": list("abc") * 4})
    regions["poverty"] = rng.normal(0, 0.2, 12)
    levels = [["f", "m"], range(2000, 2003), range(70, 90)]
    grid = pd.MultiIndex.from_product(levels, names=["sex", "year", "age"]).to_frame(index=False)
    cells = regions.merge(grid, how="cross").assign(exposure=500.0)
    eta = -11 + 0.1 * cells["age"] + cells["poverty"] + 0.2 * (cells["region"] % 3)
    return cells.assign(deaths=rng.poisson(500 * np.exp(eta)))


CELLS = simulate_cells()


@pytest.fixture(scope="module", params=["re(province)", "province"])
def res(request):
    formula = f"deaths ~ age + sex + year + poverty + {request.param} + re(region)"
    return mg.Gompertz.from_formula(formula, CELLS, exposure="exposure").fit()


@pytest.mark.parametrize(
    ("at", "regions"),
    [
        ({"region": 4}, [4]),
        ({"region": [5, 0, 4]}, [5, 0, 4]),
        ({"province": "b"}, [1, 4, 7, 10]),
        ({"province": ["c", "a"]}, [0, 2, 3, 5, 6, 8, 9, 11]),
    ],
)
def test_regions_stay_in_their_own_province(res, at, regions):
    own = CELLS.assign(rate=res.predict()).query("sex == 'm' and year == 2001 and age == 80")
    expected = own.set_index("region")["rate"][regions]
    at = {**at, "sex": "m"}
    for tables in (res.life_table(at={**at, "year": 2001}), res.life_table(at=at, year=2001)):
        assert_allclose(np.sort(np.ravel(tables.rates.loc[80])), np.sort(expected))


def test_regions_of_different_provinces_can_be_contrasted(res):
    estimates = res.estimate("rate", age=80, at={"region": [0, 1], "sex": "m"}, year=2001)
    rows = CELLS.query("sex == 'm' and year == 2001 and age == 80 and region < 2")
    first, second = res.predict(rows)
    gap = estimates.contrast("region").summary_frame()["estimate"]
    assert_allclose(gap, [second - first])


def test_a_region_goes_where_at_puts_it(res):
    at = {"region": 0, "province": "b", "poverty": 0.0, "sex": "m", "year": 2001}
    rate = res.estimate("rate", age=80, at=at).summary_frame()["estimate"]
    assert_allclose(rate, res.predict(pd.DataFrame([{**at, "age": 80}])))


def test_a_measurement_is_set_in_every_region(res):
    at = {"poverty": CELLS["poverty"][0], "sex": "m", "year": 2001}
    assert len(res.estimate("rate", age=80, at=at)) == 12


@pytest.mark.parametrize("year", [{"at": {"year": 2001}}, {"at": {}, "year": 2001}])
def test_a_new_region_does_not_borrow_the_province_of_a_listed_one(res, year):
    with pytest.raises(ValueError, match="region 99, which was not fitted"):
        res.life_table(**{**year, "at": {**year["at"], "region": [0, 99]}})


def test_listed_levels_of_a_factor_do_not_take_the_covariates_of_the_first():
    cells = CELLS.query("sex == 'm' and region < 3").copy()
    cells["heat"] = np.sin(cells["year"] * (1 + cells["region"]))
    formula = "deaths ~ age + C(region) + heat"
    res = mg.Gompertz.from_formula(formula, cells, exposure="exposure").fit()
    rates = res.estimate("rate", age=80, at={"region": [0, 1]}, year=2001).summary_frame()
    row = cells.query("region == 1 and year == 2001 and age == 80")
    assert rates["estimate"][row["heat"].item(), 1] == pytest.approx(res.predict(row).item())
