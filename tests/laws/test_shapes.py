"""Formulas for ``makeham`` and ``beard``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortglm as mg


def test_cells_of_everything_are_separate_fits(old, fit):
    res = fit(mg.PerksNLS, old, "deaths ~ age * sex", makeham="sex", beard="sex")
    alone = {sex: fit(mg.PerksNLS, part) for sex, part in old.groupby("sex")}
    assert res.llf == pytest.approx(sum(each.llf for each in alone.values()))
    for sex, each in alone.items():
        names = [f"makeham[{sex}]", f"beard[{sex}]"]
        assert_allclose(res.params[names], each.params[["makeham", "beard"]], rtol=1e-6)
        assert_allclose(res.law_params({"sex": sex}), each.law_params(), rtol=1e-5)


def test_each_cell_has_a_bound_of_its_own(canada, men, fit_cohort):
    res = fit_cohort(mg.Beard, canada, "deaths ~ age * sex", beard="sex")
    assert res.on_bound == ["beard[female]"]
    assert res.bse["beard[male]"] == pytest.approx(fit_cohort(mg.Beard, men).bse["beard"])
    assert list(res.law_params()["se"].xs("C", level=1).isna()) == [True, False]


def test_a_continuous_formula_stops_where_its_first_row_reaches_zero(fit):
    age, year = (values.ravel() for values in np.meshgrid(np.arange(30, 90), np.arange(5)))
    rate = np.array([3e-3, 1.5e-3, 3e-4, 0, 0])[year] + np.exp(-10 + 0.1 * age)
    deaths = np.random.default_rng(3).poisson(5e4 * rate)
    data = pd.DataFrame({"age": age, "year": year, "deaths": deaths, "exposure": 5e4})
    res = fit(mg.Makeham, data, makeham="year")

    def misfit(p):  # the constant in the first and last years, per thousand
        rate = (p[2] + (p[3] - p[2]) * year / 4) / 1e3 + np.exp(p[0] + p[1] * (age - 70) / 100)
        return -stats.poisson.logpmf(deaths, 5e4 * rate).sum()

    bounds = [(-4, -2), (8, 12), (0, 9), (0, 9)]
    best = optimize.minimize(misfit, [-3, 10, 2, 1], bounds=bounds, tol=1e-14, jac="3-point")
    assert best.x[3] == 0
    assert res.converged
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    assert "On its bound" in str(res.summary())

    constants = res.law_params().xs("A", level=1)
    assert_allclose(constants["estimate"], np.linspace(best.x[2], 0, 5) / 1e3, rtol=1e-4)
    assert list(constants["se"].isna()) == [False] * 4 + [True]
    with pytest.raises(ValueError, match="makeham is negative"):
        res.law_params({"year": 6})
