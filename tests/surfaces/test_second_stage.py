"""The second stage finds a kappa that Newton's method misses."""

import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, OLS


@pytest.mark.filterwarnings("ignore::mortglm.DataWarning")
@pytest.mark.parametrize(
    "rows", ["87 <= age <= 98 and 1994 <= year <= 2002", "65 <= age <= 94 and 1985 <= year <= 1993"]
)
def test_every_year_has_its_life_expectancy(rows):
    data = DENMARK.query(f"sex == 'male' and {rows}")
    res = mg.LeeCarter.from_formula("deaths ~ 1", data, adjust="expectancy", **OLS).fit()
    expectancies = []
    for rates in (data.rate, res.predict()):
        table = data.assign(rate=rates).pivot(index="age", columns="year", values="rate")
        expectancies.append(mg.LifeTable.from_rates(table).life_expectancy(data.age.min()))
    assert_allclose(*expectancies, rtol=1e-9)
