"""Terms in age that need care: poles at birth, jumps, hand-made columns and unstated widths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mortglm as mg
from mortglm.base.access import fit_of

pytestmark = pytest.mark.filterwarnings("error")
WEIBULL = "deaths ~ np.log(age)"


def weibull(slope, edges=range(11), makeham=0.0):
    edges = np.array(edges, dtype=float)
    rate = makeham + np.exp(-7) * np.diff(edges ** (slope + 1)) / (slope + 1) / np.diff(edges)
    columns = {"age": edges[:-1], "width": np.diff(edges), "exposure": 1e6, "deaths": 1e6 * rate}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("edges", [range(11), [0, 1, 5, 10, 15], [0.001, 1, 2, 3, 4]])
@pytest.mark.parametrize("slope", [-0.93, -0.5, 0.3, 2])
def test_weibull_from_birth(slope, edges, fit):
    res = fit(mg.Gompertz, weibull(slope, edges), WEIBULL, integration="exact")
    assert_allclose(res.params, [-7, slope], atol=1e-6)


def test_weibull_with_a_constant(fit):
    res = fit(mg.Makeham, weibull(-0.9, makeham=1e-4), WEIBULL, integration="exact")
    assert_allclose(res.params, [-7, -0.9, 1e-4], rtol=1e-6)


@pytest.mark.parametrize("first", [0, 1])
def test_weibulls_table_from_birth(first, fit):
    res = fit(mg.Gompertz, weibull(-0.9)[first:], WEIBULL, integration="exact")
    table = res.life_table(age=0, to_age=9, last_width=1)

    def survival(age):
        return np.exp(-np.exp(-7) * age**0.1 / 0.1)

    assert table.survival(0, 10) == pytest.approx(survival(10), rel=1e-9)
    assert table.life_expectancy() == pytest.approx(integrate.quad(survival, 0, 10)[0], rel=1e-7)


def test_an_integral_that_stays_inaccurate_warns(fit):
    with pytest.warns(mg.DataWarning, match="inaccurate in row 0"):
        fit(mg.Gompertz, weibull(-0.99), WEIBULL, integration="exact")
    later = weibull(-0.9).eval("age = age + 20")
    with pytest.warns(mg.DataWarning, match="inaccurate in row 0"):
        fit(mg.Gompertz, later, "deaths ~ np.log(age - 20)", integration="exact")


@pytest.mark.parametrize("term", ["age", "np.log(age)", "bs(age, df=6)", "age + I(age >= 80)"])
def test_smooth_terms_keep_ten_nodes(term, old, fit):
    res = fit(mg.Gompertz, old, f"deaths ~ sex + {term}", integration="exact")
    assert len(fit_of(res).structure.rule.weights) == 10


@pytest.fixture(scope="module")
def made(denmark):
    data = denmark.query("year >= 2010 and 60 <= age <= 98")
    male = 1.0 * (data["sex"] == "male")
    return data.assign(male=male, am=data["age"] * male, age2=data["age"] ** 2)


@pytest.mark.parametrize("sex", ["sex", "male"])
def test_a_hand_made_interaction_is_followed(sex, made, fit):
    own, proper = (
        fit(mg.Gompertz, made, f"deaths ~ {terms} + I(year - 2010)")
        for terms in (f"am + age + {sex}", f"age * {sex}")
    )
    for at in (None, {"year": 2020}):
        pd.testing.assert_frame_equal(own.law_params(at), proper.law_params(at), rtol=1e-6)
        assert_allclose(own.life_table(at).rates, proper.life_table(at).rates, rtol=1e-6)


def test_a_hand_made_column_that_cannot_be_followed_is_refused(made, fit):
    data = made.query("year == 2012")
    with pytest.raises(ValueError, match="'am' moves with age in some rows"):
        fit(mg.Gompertz, data, "deaths ~ age + am").life_table()
    with pytest.raises(ValueError, match="'am2' moves with age, and is unknown"):
        fit(mg.Gompertz, data.eval("am2 = am**2"), "deaths ~ age + sex + am + am2").life_table()


@pytest.mark.parametrize("column", ["age2", "am"])
def test_integration_warns_of_columns_that_it_leaves_behind(column, made, fit):
    with pytest.warns(mg.DataWarning, match=f"'{column}' moves with age, but integration"):
        fit(mg.Gompertz, made, f"deaths ~ age + sex + year + {column}", integration="midpoint")


def test_cohorts_and_age_bands_are_rightly_left_behind(made, fit):
    data = made.eval("cohort = year - age").assign(band=made["age"] // 10)
    assert fit(
        mg.Gompertz, data, "deaths ~ age + sex + cohort + band", integration="exact"
    ).converged


@pytest.mark.parametrize("options", [{"integration": "midpoint"}, {"family": "binomial"}])
def test_groups_without_a_width_warn(options, fit):
    data = mg.datasets.load_mesothelioma().query("period == '1985-89'").drop(columns="width")
    with pytest.warns(mg.DataWarning, match="one year of age, not 5"):
        unstated = fit(mg.Gompertz, data, **options)
    assert_allclose(fit(mg.Gompertz, data, width=1, **options).params, unstated.params)
    plain = fit(mg.Gompertz, data)
    with pytest.warns(mg.DataWarning, match="one year of age, not 5"):
        plain.life_table()
