"""A portfolio in which nobody has died."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from tests.catalogue import STANDARD

FUND = pd.DataFrame({"age": range(40, 60), "exposure": 20.0, "deaths": 0})
AGAINST = {"exposure": "exposure", "standard": STANDARD}


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}, {"method": "bfgs"}])
@pytest.mark.parametrize("formula", ["deaths ~ 1", "deaths ~ age"])
def test_the_ratio_has_its_exact_interval(formula, options):
    with pytest.warns(ConvergenceWarning, match="no deaths.*smr"):
        res = mg.RelativeHazard.from_formula(formula, FUND, **AGAINST).fit(**options)
    upper = -np.log(0.025) / (20 * STANDARD[FUND.age].sum())
    res.save(file := io.BytesIO())
    again = mg.load(io.BytesIO(file.getvalue()))
    for table in (res.smr(), mg.actual_vs_expected(res), again.smr()):
        assert_allclose(table.loc["all", ["ratio", "lower", "upper"]], [0, 0, upper])
    assert not res.converged
    assert f"0.0000 to {upper:.4f}" in " ".join(res.summary().notes)


@pytest.mark.parametrize("model", [mg.Brass, mg.ShiftedStandard])
def test_other_models_refuse(model):
    with pytest.raises(ValueError, match="zero in every row"):
        model.from_formula("deaths ~ 1", FUND, **AGAINST)
