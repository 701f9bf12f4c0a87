"""Files saved by earlier releases open, and give the numbers that they gave then."""

import json
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mortglm as mg

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("*.mortglm"))
MAKE = runpy.run_path(str(FOLDER / "make.py"))


def test_every_model_has_a_file():
    missing = set(MAKE["public_models"]()) - {path.stem for path in FILES}
    assert not missing, "Add a case to tests/saved/make.py, and run it."


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error::mortglm.DataWarning", "ignore:The forecast rates run")
def test_a_saved_file_gives_its_numbers(path):
    results = mg.load(path)
    assert type(results.model) is getattr(mg, path.stem.split(".")[0])
    expected, found = json.loads(path.with_suffix(".json").read_text()), MAKE["numbers"](results)
    assert found["names"] == expected.pop("names")
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-12, err_msg=name)
