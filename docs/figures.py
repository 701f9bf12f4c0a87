"""Pictures made from the examples' own code.

As a Sphinx extension, this puts each figure below the example that draws it. Run as
``python docs/figures.py``, it saves the README's last figure as ``docs/forecast.png``.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
DPI = 200  # shown at half its size, a picture is sharp on a dense screen


def draw(page):
    """Run a page's examples, and return each figure as where its example ends and a picture."""
    plt.switch_backend("Agg")
    namespace, pictures = {"__name__": "example"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.finditer(page):
            with contextlib.redirect_stdout(io.StringIO()):
                exec(example[1], namespace)
            for number in plt.get_fignums():
                plt.figure(number).savefig(file := io.BytesIO(), dpi=DPI)
                pictures.append((example.end(), Image.open(file)))
            plt.close("all")
    return pictures


def add_figures(app, docname, source):
    """Show the figures of a page whose examples mention a plot."""
    if not any("plot" in code for code, _ in EXAMPLE.findall(source[0])):
        return
    (app.outdir / "_images").mkdir(parents=True, exist_ok=True)
    for number, (end, picture) in reversed(list(enumerate(draw(source[0]), 1))):
        path = f"_images/{docname}-{number}.png"
        picture.save(app.outdir / path)
        image = f'<img src="{path}" width="{picture.width // 2}" alt="What the example draws">'
        source[0] = f"{source[0][:end]}\n\n<p>{image}</p>\n\n{source[0][end:]}"


def setup(app):
    app.connect("source-read", add_figures)


if __name__ == "__main__":
    _, picture = draw((DOCS.parent / "README.md").read_text(encoding="utf-8"))[-1]
    picture.convert("RGB").quantize().save(DOCS / "forecast.png", optimize=True)
