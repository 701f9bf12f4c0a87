"""Laws and surfaces choose the years and cohorts of their life tables in the same way."""

import numpy as np
import pandas as pd
import pytest

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DATA = mg.datasets.load_denmark().query("year >= 2000 and 70 <= age <= 98")
DATA = DATA.assign(t=DATA.year - 2000)


def fit(model, formula, **options):
    return model.from_formula(f"deaths ~ {formula}", DATA, exposure="exposure", **options).fit()


@pytest.fixture(
    scope="module",
    params=[
        (mg.Gompertz, "year + age + sex", {}),
        (mg.Gompertz, "age + sex + t", {}),
        (mg.KannistoLogit, "age + sex + C(year)", {}),
        (mg.LeeCarterPoisson, "sex", {}),
        (mg.LiLee, "1", {"population": "sex"}),
    ],
)
def results(request):
    model, formula, options = request.param
    return fit(model, formula, **options)


def test_period_tables_have_the_predicted_rates(results):
    tables = results.life_table(year=[2012, 2005])
    expected = pd.MultiIndex.from_product([["female", "male"], [2012, 2005]], names=["sex", "year"])
    pd.testing.assert_index_equal(tables.labels, expected, exact=False)
    rows = DATA.query("sex == 'male' and year == 2005")
    np.testing.assert_allclose(tables.rates["male", 2005].loc[:98], results.predict(rows))
    assert results.life_table(year=2005).labels.tolist() == ["female", "male"]
    assert results.life_table({"sex": "male"}, year=2005).labels is None


def test_a_cohort_runs_along_the_diagonal_until_an_age(results):
    table = results.life_table({"sex": "male"}, cohort=1925, until=85)
    rates = results.predict(DATA.query("sex == 'male' and year - age == 1925 and age < 85"))
    assert table.ages.tolist() == list(range(75, 85))
    assert table.survival(75, 85) == pytest.approx(np.exp(-rates.sum()))


def test_a_table_of_a_set_has_its_own_standard_error(results):
    both = results.life_table(year=[2005, 2012])["male", 2012]
    alone = results.life_table({"sex": "male"}, year=2012)
    np.testing.assert_allclose(both.life_expectancy_se(80), alone.life_expectancy_se(80), 1e-6)


@pytest.mark.parametrize(
    "options", [(mg.Gompertz, "age + sex + year"), (mg.LeeCarterPoisson, "sex")]
)
def test_the_year_may_be_in_at(options):
    results = fit(*options)
    by_at = results.life_table({"year": 2012})
    pd.testing.assert_frame_equal(by_at.rates, results.life_table(year=2012).rates)
    with pytest.raises(ValueError, match="not both"):
        results.life_table({"year": 2012}, year=2011)


def test_a_law_without_a_trend_has_no_other_years():
    results = fit(mg.Gompertz, "age + sex")
    with pytest.raises(ValueError, match="do not change with the year"):
        results.life_table(year=2030)
