"""Building any model from a formula and a frame."""

import inspect
from collections.abc import Mapping
from functools import update_wrapper
from types import FunctionType
from typing import Any, Self

import pandas as pd

from mortglm._frames import to_pandas
from mortglm.samples import formulas
from mortglm.samples.source import Source


class FormulaModel:
    """A class whose constructor takes a `Source` in the place of ``endog``.

    Each subclass's ``from_formula`` lists the keywords of its own constructor, for ``help`` and
    notebooks. Type checkers do not run this code, so the base classes and the core models
    declare the keywords for them, under ``TYPE_CHECKING``.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        function = vars(FormulaModel)["from_formula"].__func__
        is_overridden = getattr(cls.from_formula, "__code__", None) is not function.__code__
        if not is_overridden:
            method = classmethod(_showing_keywords(function, inspect.signature(cls.__init__)))
            cls.from_formula = method  # type: ignore[assignment, method-assign]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        subset: Any = None,
        *,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a patsy formula and a long frame.

        Parameters
        ----------
        formula : str
            Deaths on the left, with ``exposure=``; otherwise a rate, or a probability under
            ``family="binomial"``.
        data : DataFrame
            One row per cell, from pandas, polars or Arrow. It is never changed.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where to find the names that are not columns; by default, where you call from.
        **options
            The keywords of the class. Those that give a value per row take a column's name, a
            Series (matched by its labels), or an array as long as `data`.
        """
        if isinstance(data, Mapping):
            data = pd.DataFrame(data)
        elif not isinstance(data, pd.DataFrame):
            data = to_pandas(data)
        if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
            raise TypeError("from_formula takes a formula as text, and then a pandas DataFrame.")

        environment = formulas.environment_of(eval_env, depth=1)
        response = formulas.split(formula)[0]
        source = Source(data, response, formula, environment=environment, subset=subset)
        return cls(source, **options)  # type: ignore[call-arg]


def _showing_keywords(function: FunctionType, constructor: inspect.Signature) -> FunctionType:
    """Return a copy of `function` whose signature has the constructor's keywords too."""
    # A wrapper would put a frame between the formula and the caller's variables.
    copy: Any = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    copy.__kwdefaults__ = function.__kwdefaults__
    update_wrapper(copy, function)

    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    keywords = []
    for name, parameter in constructor.parameters.items():
        if parameter.kind is not parameter.KEYWORD_ONLY or name in signature.parameters:
            continue
        # It is the constructor that requires a keyword, and `function` takes a call without it.
        is_required = parameter.default is parameter.empty
        keywords.append(parameter.replace(default=...) if is_required else parameter)
    copy.__signature__ = signature.replace(parameters=[*named, *keywords, options])
    return copy
