"""The short cuts that many rows take give what the plain way does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import mortglm as mg
from mortglm.engine.levels import levels_and_codes


@pytest.mark.parametrize(
    "pool",
    [
        np.arange(-100, 120, dtype=np.int8),
        np.arange(1950.0, 2020, 5),
        np.arange(40) + 0.5,
        np.arange(40) / 10,
        np.array([1, 4, 5, np.inf]),
        np.array([np.inf]),
        np.array([-np.inf, 0]),
        np.array([1.0, np.nan]),
        np.array([0, 10**15]),
    ],
)
@pytest.mark.parametrize("size", [0, 1, 300])
def test_distinct_values_are_numpys(pool, size):
    values = np.random.default_rng(size).choice(pool, size)
    for ours, theirs in zip(
        levels_and_codes(values), np.unique(values, return_inverse=True), strict=True
    ):
        assert_array_equal(ours, theirs, strict=True)


@pytest.fixture(scope="module")
def policies():
    rng, size = np.random.default_rng(0), 25_000
    data = pd.DataFrame({"age": rng.uniform(60, 95, size), "x": rng.normal(size=size)})
    # Of this group, a regular sample of the rows holds none.
    data = data.assign(rare=(data.index % 30 == 1) * 1.0, exposure=rng.uniform(0.5, 1, size))
    return data.assign(deaths=rng.poisson(data.exposure * np.exp(0.1 * data.age - 10 + data.x / 5)))


@pytest.mark.parametrize("formula", ["deaths ~ age + x", "deaths ~ age * rare + I(age**2)"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_long_design_agrees_with_glm(policies, formula, cov_type):
    ours = mg.Gompertz.from_formula(formula, policies, exposure="exposure").fit(cov_type=cov_type)
    glm = smf.glm(formula, policies, family=sm.families.Poisson(), exposure=policies.exposure)
    theirs = glm.fit(cov_type=cov_type, tol=1e-12)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


def test_a_long_design_is_still_refused_if_collinear(policies):
    with pytest.raises(ValueError, match="collinear"):
        mg.Gompertz.from_formula("deaths ~ age + x + I(age - x)", policies, exposure="exposure")


def test_one_repeated_row_among_many_is_noticed(policies):
    twice = pd.concat([policies, policies[7:8]], ignore_index=True)
    with pytest.warns(mg.DataWarning, match="Repeated .* row 25000"):
        mg.Gompertz.from_formula("deaths ~ age + x", twice, exposure="exposure")


@pytest.mark.parametrize("order", [["age", "year"], ["year", "age"], ["deaths", "exposure"]])
def test_a_surfaces_errors_are_those_of_its_hessian_in_any_order_of_rows(denmark, order):
    data = denmark.query("sex == 'male' and 60 <= age < 75 and year >= 1998").sort_values(order)
    res = mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure").fit()
    held = np.array([res.params.index.str.startswith(name) for name in ("beta", "kappa")], float)
    bordered = np.block([[-res.model.hessian(res.params), held.T], [held, np.zeros((2, 2))]])
    assert_allclose(res.bse**2, np.linalg.inv(bordered).diagonal()[:-2], rtol=1e-7)
    assert_allclose(res.bse**2, np.diag(res.cov_params()), rtol=1e-10)
