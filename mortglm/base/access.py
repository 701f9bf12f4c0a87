"""The functions by which other modules read the private parts of a model or of results."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mortglm.estimates.estimand import Estimand
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.samples.sample import Sample


class Setup(NamedTuple):
    """What the results of a method without a likelihood hold, in the place of a `Fit`.

    Attributes
    ----------
    name, keywords : str, dict
        The model's class, and the keywords that build it again from ``sample.source``.
    check_values : dict
        A few of its numbers, by which a rebuilt model is known to be the same.
    residual_variance : float
        The variance of the observed log rates around its own.
    """

    sample: Sample
    name: str
    keywords: Mapping[str, Any]
    check_values: Mapping[str, float]
    residual_variance: float


class NoLikelihood(TypeError, ValueError):
    """A method has no likelihood. Programs catch this as either kind of error."""


def fit_or_setup(results: Any) -> Fit | Setup:
    """Return the `Fit` of any results, or their `Setup` if they have no likelihood."""
    setup = getattr(results, "_setup", None)
    return setup if isinstance(setup, Setup) else fit_of(results)


def fit_of(results: Any) -> Fit[Any]:
    """Return the `Fit` of results, wrapped or not."""
    setup = getattr(results, "_setup", None)
    if isinstance(setup, Setup):
        raise NoLikelihood(
            f"{setup.name} has no likelihood and no fitted parameters, so it has no AIC and no "
            "tests. Compare its forecasts with other models' by mg.backtest(models, steps)."
        )
    if not isinstance(getattr(results, "_fit", None), Fit):
        hint = " Call its fit() first." if is_model_class(type(results)) else ""
        raise TypeError(f"Expected a fitted mortglm model, not {type(results).__name__}.{hint}")
    return results._fit


def rates_fit_of(results: Any) -> Fit[Any]:
    """Return a `Fit` for work that needs only the fitted rates, such as the expected deaths.

    For a method without a likelihood, it has no parameters and takes the rates as known.
    """
    basis = fit_or_setup(results)
    return results._rates_fit if isinstance(basis, Setup) else basis


def keywords_of(basis: Fit | Setup) -> Mapping[str, Any]:
    """Return the keywords that build the model again."""
    return basis.keywords if isinstance(basis, Setup) else basis.spec.keywords


def estimand_of(results: Any, quantity: Any, at: Any, keywords: Mapping[str, Any]) -> Estimand:
    """Return what ``results.estimate`` asks for with these arguments."""
    return results._estimand_of(quantity, at, keywords)


def specification_of(model: Any) -> Specification:
    return model._spec


def set_specification(model: Any, spec: Specification) -> None:
    model._spec = spec


def results_of(model: Any, fit: Fit) -> Any:
    """Return the unwrapped results of a model's fit."""
    return model._results_class(model, fit)


def is_model_class(value: Any) -> bool:
    return isinstance(value, type) and hasattr(value, "_results_class")
