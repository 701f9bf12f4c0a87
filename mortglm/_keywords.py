"""Showing and checking the keywords that a function forwards through ``**options``."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

from mortglm import _messages as msg

Function = TypeVar("Function", bound=Callable[..., Any])


class Default(str):
    """A keyword's default value. Its type distinguishes it from the same text from a caller."""


class DefaultCount(int):
    """As `Default`, for a whole number."""


def forwards_keywords(
    target: Callable[..., Any], *, without: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Put the keyword-only parameters of `target` in the place of a function's ``**options``.

    ``help`` and editors then list them. The error for a misspelt one names the function that the
    user called, and not `target`. The keywords in `without` are left out.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = {
            name: parameter
            for name, parameter in signature.parameters.items()
            if parameter.kind is not parameter.VAR_KEYWORD
        }
        for name, parameter in inspect.signature(target).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name not in without:
                parameters.setdefault(name, parameter)

        @wraps(function)
        def checked(*args: object, **options: object) -> object:
            unknown = options.keys() - parameters.keys()
            if unknown:
                keyword = min(unknown)
                is_constructor = function.__name__ == "__init__"
                called = type(args[0]).__name__ if is_constructor else function.__name__
                hint = msg.suggestion(keyword, [name for name in parameters if name != "self"])
                raise TypeError(
                    f"{called}() got an unexpected keyword argument {keyword!r}. {hint}"
                )
            return function(*args, **options)

        cast(Any, checked).__signature__ = signature.replace(parameters=list(parameters.values()))
        return cast(Function, checked)

    return decorate


def checks_keywords(function: Function) -> Function:
    """Refuse a misspelt keyword as `forwards_keywords` does, for a function that forwards none."""
    return forwards_keywords(function)(function)
