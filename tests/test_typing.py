"""What editors and type checkers are told agrees with what the code does."""

import ast
import inspect
import runpy
import textwrap
import typing
from pathlib import Path

import pytest

import mortglm as mg
from tests.catalogue import EXAMPLES, fitted

TYPED_EXAMPLE = Path(__file__).parent.parent / "docs" / "typed_example.py"
LIVES_KEYWORDS = {"entry", "exit", "birth", "start", "end", "amounts"}  # those of from_records


def declared_results_class(model):
    """Return the class that a type checker expects from ``model(...).fit()``."""
    for cls in model.__mro__:
        if parameters := vars(cls).get("__parameters__"):
            return parameters[0].__default__
        for base in vars(cls).get("__orig_bases__", ()):
            if arguments := typing.get_args(base):
                return arguments[0]
    raise AssertionError(f"{model.__name__} declares no results class.")


def declared_keywords(model):
    """Return the keywords and defaults of the ``from_formula`` that only type checkers read."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(model)))
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    arguments = next(node.args for node in functions if node.name == "from_formula")
    names = [argument.arg for argument in arguments.kwonlyargs]
    return dict(zip(names, map(ast.literal_eval, arguments.kw_defaults), strict=True))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_fit_is_of_the_exported_class_that_its_model_declares(name):
    results = fitted(name)
    declared = declared_results_class(EXAMPLES[name].model)
    assert getattr(mg, declared.__name__) is declared
    assert isinstance(results, declared)
    assert not any(isinstance(results, narrower) for narrower in declared.__subclasses__())


@pytest.mark.parametrize(
    "model", [mg.Law, mg.Surface, mg.LeeCarter, mg.LinearLink, mg.ConvergingTrend]
)
def test_the_keywords_declared_for_editors_are_the_real_ones(model):
    parameters = inspect.signature(model.from_formula).parameters.values()
    real = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    # The named surfaces inherit the declaration, and state their own predictor.
    for name in LIVES_KEYWORDS | {"predictor", "restrict"}:
        real.pop(name, None)
    assert declared_keywords(model) == real


def test_from_formula_shows_a_models_own_keywords():
    shown = inspect.signature(mg.LeeCarterPoisson.from_formula).parameters
    assert {"formula", "data", "exposure", "beta", "adjust"} <= shown.keys()
    assert "predictor" not in shown


def test_the_typed_example_has_the_types_that_it_asserts(monkeypatch):
    checked = []

    def assert_type(value, expected):
        assert isinstance(value, expected)
        checked.append(expected)

    monkeypatch.setattr(typing, "assert_type", assert_type)
    runpy.run_path(str(TYPED_EXAMPLE))
    assert len(checked) == TYPED_EXAMPLE.read_text(encoding="utf-8").count("\nassert_type(")
