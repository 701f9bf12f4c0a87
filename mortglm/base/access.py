"""The only doors from a public model or results to the objects behind them."""

from typing import Any

from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification


def fit_of(results: Any) -> Fit:
    """Return the fit behind results, wrapped or not."""
    if not isinstance(getattr(results, "_fit", None), Fit):
        hint = " Call its fit() first." if is_model_class(type(results)) else ""
        raise TypeError(f"Expected a fitted mortglm model, not {type(results).__name__}.{hint}")
    return results._fit


def specification_of(model: Any) -> Specification:
    return model._spec


def set_specification(model: Any, spec: Specification) -> None:
    model._spec = spec


def results_of(model: Any, fit: Fit) -> Any:
    """Return the unwrapped results of a model's fit."""
    return model._results_class(model, fit)


def is_model_class(value: Any) -> bool:
    return isinstance(value, type) and hasattr(value, "_results_class")
