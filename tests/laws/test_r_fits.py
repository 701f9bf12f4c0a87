"""The laws against R. Each case in r_fits.json names the R functions that gave its numbers."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mortglm as mg

CASES = json.loads(Path(__file__).with_name("r_fits.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['model']}-{case['data']}")
def test_agrees_with_r(case, request):
    if load := getattr(mg.datasets, f"load_{case['data']}", None):
        data = load()
    else:
        data = pd.read_csv(request.getfixturevalue("real_data") / f"{case['data']}.csv")
    law, expected = getattr(mg, case["model"]), case["expect"]
    res = law.from_formula(case["formula"], data.query(case["query"]), **case["options"]).fit()

    assert res.converged
    for name in expected.keys() & {"llf", "aic", "deviance"}:
        assert getattr(res, name) == pytest.approx(expected[name], abs=1e-6)
    params = expected.get("params", {})
    assert dict(res.params[list(params)]) == pytest.approx(
        params, rel=1e-4
    )  # nlminb stops near 1e-5
    assert res.on_bound == [name for name, value in params.items() if value == 0]
    errors = expected.get("bse", {})
    assert dict(res.bse[list(errors)]) == pytest.approx(errors, rel=1e-3)
