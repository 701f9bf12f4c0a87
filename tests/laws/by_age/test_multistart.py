"""Starts that are given up cost a law of age none of its maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from mortglm.base.access import fit_of
from mortglm.engine.information import DenseInformation
from mortglm.engine.multistart import local_maxima
from mortglm.engine.solver import solve


def test_a_climb_drops_followers_and_keeps_every_maximum():
    age = np.arange(91.0)
    rate = mg.Thiele.hazard(age, 0.02, 2.0, 1e-3, 0.1, 18.0, 3e-5, 0.1)
    rate += 1e-3 * np.exp(-0.05 * (age - 38) ** 2)  # a second hump, and so a second maximum
    table = pd.DataFrame({"age": age, "deaths": np.round(1e5 * rate), "exposure": 1e5})
    fit = fit_of(mg.Thiele.from_formula("deaths ~ 1", table, exposure="exposure").fit())
    starts = np.log([[0.02, 2.0, 1e-3, 0.1, centre, 3e-5, 0.1] for centre in (17, 20, 37, 40)])
    stack = fit.likelihood.select(np.tile(np.arange(len(age)), (len(starts), 1)))

    def log_rates(points):
        return np.log(mg.Thiele.hazard(age, *np.exp(np.moveaxis(points, -1, 0)[..., None])))

    full, (family, box) = solve(stack, [starts]), (fit.likelihood.family, stack.region.box)
    points = local_maxima(log_rates, family, starts, box, np.ones(7, dtype=bool))
    assert full.converged.all()
    assert np.ptp(full.value) > 1
    assert_allclose(fit.likelihood.at(points[0]).value, full.value.max(), rtol=0, atol=0.01)
    tops, own = [solve(fit.likelihood, [p]) for p in points], np.argsort(full.value)[[-1, 0]]
    assert_allclose([top.value for top in tops], full.value[own], rtol=1e-12)
    assert_allclose([top.params for top in tops], full.params[own], rtol=1e-8)


@pytest.mark.parametrize("count", [3, 12])
def test_one_bad_matrix_spoils_no_other_in_a_short_or_a_long_stack(count):
    rng = np.random.default_rng(0)
    roots, columns = rng.normal(size=(count, 6, 20)), rng.normal(size=(count, 6, 2))
    matrices = roots @ roots.swapaxes(1, 2)
    matrices[0] *= -1
    factor = DenseInformation(matrices).factor(np.empty((0, 6)))
    assert factor.definite.tolist() == [False] + [True] * (count - 1)
    assert_allclose(factor.solve(columns)[1:], np.linalg.solve(matrices, columns)[1:], rtol=1e-9)
