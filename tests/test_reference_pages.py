"""The calls in the manual's look-up tables run, and the API reference has every public name."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import mortglm as mg
from mortglm.base.model import MortalityModel

DOCS = Path(__file__).parent.parent / "docs"
# A block of Python, or a table's last cell if that is all code.
CODE = re.compile(r"^```python\n((?s:.*?))^```|\| `([^`\n]+)` \|$", re.MULTILINE)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", ["papers.md", "from-r.md"])
def test_tabulated_calls_run(page):
    namespace, fitted = {}, 0
    for block, call in CODE.findall((DOCS / page).read_text(encoding="utf-8")):
        if block:
            exec(block, namespace)
        elif isinstance(model := eval(compile(call, call, "eval"), namespace), MortalityModel):
            assert model.fit().converged, call
            fitted += 1
    pyplot.close("all")
    assert fitted > 10


def test_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (DOCS / "api").glob("*.md"))
    documented = re.findall(r"^\.\. auto\w+:: mortglm\.(\w+)(?:\(|$)", pages, re.MULTILINE)
    assert sorted(documented) == sorted(mg.__all__)
