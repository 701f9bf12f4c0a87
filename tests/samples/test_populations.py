"""``at=`` means the same to every model, in tables and in forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")
MALE = {"sex": "male"}


@pytest.fixture(scope="module")
def made(denmark):
    data = denmark.query("year >= 2001 and 70 <= age <= 89")
    return data.assign(
        t=data.year - 2000,
        t2=(data.year - 2000) ** 2,
        x=data.age - 75,
        age2=(data.age - 75) ** 2,
        am=data.age * (data.sex == "male"),
        tm=(data.year - 2000) * (data.sex == "male"),
        born=data.year - data.age,
        gdp=np.sin(data.year),
    )


def fit(model, right, data, **options):
    return model.from_formula(f"deaths ~ {right}", data, exposure="exposure", **options).fit()


@pytest.mark.parametrize(
    ("model", "by_hand", "in_formula"),
    [
        (mg.Gompertz, "age + t", "age + year"),
        (mg.Gompertz, "age + t + t2", "age + year + I((year - 2000)**2)"),
        (mg.Gompertz, "age + born", "age + year"),
        (mg.Gompertz, "age + age2 + x:t + t", "age * year + I(age**2)"),
        (mg.Makeham, "age + am + C(year)", "age + age:sex + C(year)"),
        (mg.LeeCarter, "am", "I(age * (sex == 'male'))"),
        (mg.LeeCarter, "tm", "I((year - 2000) * (sex == 'male'))"),
    ],
)
def test_columns_made_from_age_or_year_are_followed(made, model, by_hand, in_formula):
    own, proper = (fit(model, f"sex + {right}", made) for right in (by_hand, in_formula))
    assert_allclose(own.forecast(30, at=MALE).rates, proper.forecast(30, at=MALE).rates, rtol=1e-6)
    assert_allclose(own.forecast(30).rates, proper.forecast(30).rates, rtol=1e-6)


def test_a_known_factor_made_from_age_is_followed(made):
    own, proper = (
        fit(mg.Surface, "1", made.query("sex == 'male'"), predictor=f"a[year] + {x} * b[year]")
        for x in ("x", "(age - 75)")
    )
    assert_allclose(own.forecast(9).rates, proper.forecast(9).rates)


def test_holding_a_column_that_should_move_draws_a_warning(made):
    res = fit(mg.Gompertz, "sex + age + age2 + t", made)
    with pytest.warns(mg.DataWarning, match="'t' moves with the age or the year"):
        frozen = res.forecast(3, at=MALE | {"t": 12}).rates
    assert_allclose(frozen[2013], frozen[2015])
    with pytest.warns(mg.DataWarning, match="'age2' moves with the age"):
        res.life_table(MALE | {"t": 12, "age2": 0})


def test_no_constant_is_offered_for_a_column_that_changes_by_year(made):
    res = fit(mg.Gompertz, "sex + age + gdp", made)
    with pytest.raises(ValueError, match="as a Series by year"):
        res.forecast(3, at=MALE)
    years = np.arange(2001, 2016)
    rates = res.forecast(3, at=MALE | {"gdp": pd.Series(np.sin(years), years)}).rates
    assert rates.loc[80, 2015] == pytest.approx(
        res.predict({"age": 80, "sex": "male", "gdp": np.sin(2015)}).item()
    )


def test_a_table_takes_a_function_of_age(made):
    res = fit(mg.Gompertz, "sex + age + age2", made.query("year == 2012"))
    given = res.life_table(MALE | {"age2": lambda cells: (cells["age"] - 75) ** 2})
    proper = fit(mg.Gompertz, "sex + age + I(age**2)", made.query("year == 2012"))
    assert_allclose(given.rates, proper.life_table(MALE).rates, rtol=1e-6)


@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_at_must_be_a_dict(made, error):
    law, surface = fit(mg.Gompertz, "sex + age + year", made), fit(mg.LeeCarter, "sex", made)
    for call in (law.life_table, lambda at: surface.forecast(2, at=at)):
        with pytest.raises(error, match="at must be a dict"):
            call("male")
