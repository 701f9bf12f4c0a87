"""Showing and checking the keywords that a function hands on through ``**options``."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

from mortglm import _messages as msg

Function = TypeVar("Function", bound=Callable[..., Any])


class Default(str):
    """A keyword's default, which can be told from the same text when a caller passes it."""


def passes_on(
    target: Callable[..., Any], *, without: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Put the keyword-only parameters of `target` in the place of a function's ``**options``.

    ``help`` and editors then list them, and a misspelt one is refused in the caller's own terms.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        known = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        for name, parameter in inspect.signature(target).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name not in without:
                known.setdefault(name, parameter)

        @wraps(function)
        def checked(*args: Any, **options: Any) -> Any:
            for name in sorted(options.keys() - known.keys()):
                is_class = function.__name__ == "__init__"
                called = type(args[0]).__name__ if is_class else function.__name__
                hint = msg.suggestion(name, (other for other in known if other != "self"))
                raise TypeError(f"{called}() got an unexpected keyword argument {name!r}. {hint}")
            return function(*args, **options)

        cast(Any, checked).__signature__ = signature.replace(parameters=list(known.values()))
        return cast(Function, checked)

    return decorate


def checks_keywords(function: Function) -> Function:
    """Refuse a misspelt keyword as `passes_on` does, for a function that hands none on."""
    return passes_on(function)(function)
