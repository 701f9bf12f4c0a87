"""Every Python example in the README and the manual runs, and prints what the page shows."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

from docs.figures import EXAMPLE, draw

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.filterwarnings("error::UserWarning")  # good data draw no warning
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), namespace)
        pyplot.close("all")
        printed = capsys.readouterr().out
        assert printed.split() == shown.split()


def test_pages_that_the_readme_and_the_code_name_exist():
    sources = [ROOT / "README.md", *ROOT.glob("mortglm/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    text = "".join(source.read_text(encoding="utf-8") for source in sources)
    named = set(re.findall(r"docs/[\w/-]+\.(?:md|png)", text))
    assert "docs/getting-started.md" in named
    assert not [name for name in named if not (ROOT / name).exists()]


def test_each_figure_follows_its_example_and_no_file_is_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quiet = "```python\nimport matplotlib.pyplot as plt\nopen('left', 'w').close()\n```\n"
    drawing = "```python\nplt.figure(figsize=(2, 1))\nprint(1)\n```\n\n```text\n1\n```"
    ((end, picture),) = draw(quiet + drawing + "\nProse.\n" + quiet)
    assert (end, picture.size) == (len(quiet + drawing), (400, 200))
    assert not list(tmp_path.iterdir())
