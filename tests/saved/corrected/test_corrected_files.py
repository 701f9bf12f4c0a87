"""A fit that was saved before a correction keeps its estimates, and says that they would differ."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

FOLDER = Path(__file__).parent
MAKE = runpy.run_path(str(FOLDER / "make.py"))
CAUSES = {
    "pooled_standard": "without the standard's exposures",
    "boolean_factor": "true/false factor",
    "contrasts": "its contrasts for groups",
    "surface_contrasts": "its contrasts for groups",
    "knots": "knots",
    "quadrature": "too coarse a rule",
    "penalty_selection": "chose the penalties",
    "number_types": "by its type",
    "lme4_bar": "as a bitwise or",
}


def load_with_its_warning(path, name):
    with pytest.warns(mg.DataWarning, match=f"{CAUSES[name]}.*A new fit would differ") as caught:
        results = mg.load(path)
    other_causes = set(CAUSES.values()) - {CAUSES[name]}
    assert not [cause for cause in other_causes if f" {cause}" in str(caught[-1].message)]
    return results


@pytest.mark.parametrize("name", CAUSES)
def test_an_old_file_keeps_its_numbers_also_when_saved_again(name, tmp_path):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    opened = load_with_its_warning(FOLDER / f"{name}.mortglm", name)
    opened.save(tmp_path / "again.mortglm")
    again = load_with_its_warning(tmp_path / "again.mortglm", name)
    for results in (opened, again):
        found = MAKE["numbers"](results)
        assert found["params"] == expected["params"]
        assert found["llf"] == pytest.approx(expected["llf"], rel=1e-9)
        assert_allclose(found["fittedvalues"], expected["fittedvalues"], rtol=1e-7)


@pytest.mark.parametrize("name", [name for name in CAUSES if name != "lme4_bar"])  # is refused
@pytest.mark.filterwarnings("error::mortglm.DataWarning")
def test_a_new_fit_differs_and_its_file_opens_in_silence(name, tmp_path):
    old = json.loads((FOLDER / f"{name}.json").read_text())
    results = MAKE[name]().fit()
    assert not np.isclose(results.llf, old["llf"], rtol=1e-7, atol=0)
    results.save(tmp_path / "new.mortglm")
    assert mg.load(tmp_path / "new.mortglm").params.equals(results.params)
