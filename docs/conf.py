"""Sphinx settings. Build with ``sphinx-build -W -b html docs docs/_build``."""

import inspect
import os
import shutil
import sys
from pathlib import Path

from sphinx.util.inspect import stringify_signature

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
sys.path.insert(1, str(Path(__file__).resolve().parent))

import mortglm

project = "mortglm"
release = mortglm.__version__

extensions = [
    "figures",
    "myst_nb",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, as "mle" in a docstring is code

os.environ["PYTHONPATH"] = sys.path[0]  # the notebooks' kernels run this checkout too
os.environ.pop("MPLBACKEND", None)  # and draw inline
os.environ["TQDM_DISABLE"] = "1"  # a slow machine's progress bar would count as a warning
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "warn"  # so a warning in a notebook fails the build

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # the docstrings give the types, in the user's terms
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_param = False  # keeps "age, year, width" as one entry
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"mortglm {release}"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def link_public_name(app, env, node, text):
    """Link a name such as `Law` in the docstring of a class that lives in a submodule."""
    if node.get("refdomain") != "py":
        return None
    node["refspecific"] = True  # match by the end of the dotted name
    domain, target = env.get_domain("py"), node["reftarget"]
    if target.split(".")[0] not in mortglm.__all__ and not target[0].isupper():
        return None
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)


def show_arguments(app, what, name, obj, options, signature, returns):
    """Show a model's ``__init__``, where autodoc would show the catch-all ``__new__``."""
    if what != "class" or signature != "(*args, **options)":
        return None
    own = list(inspect.signature(obj.__init__).parameters.values())[1:]
    return stringify_signature(inspect.Signature(own), show_annotation=False), None


def copy_notebooks(app):
    """Copy the notebooks into ``docs/``, as Sphinx reads nothing outside it."""
    source = Path(app.srcdir)
    shutil.rmtree(source / "notebooks", ignore_errors=True)
    shutil.copytree(source.parent / "notebooks", source / "notebooks")


def link_notebooks(app, docname, source):
    """Mend the links between pages and notebooks, as the site sees the notebooks in ``docs/``."""
    source[0] = source[0].replace("](../docs/", "](../").replace("](../notebooks/", "](notebooks/")


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_notebooks)
    app.connect("autodoc-process-signature", show_arguments)
    app.connect("missing-reference", link_public_name)
