"""The parameters of a law of age: their scales and bounds, and reading and tabulating them."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.laws.parameter_tables import (
    GivenParams,
    as_finite_array,
    drop_dispersion,
    estimate_column,
    require_non_negative,
    stack_populations,
)
from mortglm.laws.predictor import LawClass
from mortglm.laws.structure import LawStructure
from mortglm.samples.populations import Populations

# The least and the greatest value of some parameters, by name. None is no bound.
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

_MOST_LISTED = 12  # parameters in a message


class LawParameter(NamedTuple):
    """One argument of a hazard of age, with its bounds.

    The hazard takes it on its natural scale. If it `is_positive`, its log is fitted and reported.
    """

    name: str
    is_positive: bool
    lower: float  # on the natural scale
    upper: float

    @property
    def label(self) -> str:
        """Its name in ``params``."""
        return f"log_{self.name}" if self.is_positive else self.name

    @property
    def limits(self) -> tuple[float, float]:
        """Its bounds on the fitted scale."""
        return self.to_fitted_scale(self.lower), self.to_fitted_scale(self.upper)

    def to_fitted_scale(self, value: Any) -> Any:
        if not self.is_positive:
            return value
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value, 0))

    def to_natural_scale(self, value: Any) -> Any:
        return np.exp(value) if self.is_positive else value

    def describe_bounds(self) -> str:
        """Return a text such as "10 <= E <= 45"."""
        has_lower, has_upper = np.isfinite(self.limits)
        text = self.name
        if has_lower:
            text = f"{self.lower:.4g} <= {text}"
        if has_upper:
            text = f"{text} <= {self.upper:.4g}"
        return text


# The parameters that a law declares.


def declared_parameters(law: LawClass, bounds: Bounds | None = None) -> tuple[LawParameter, ...]:
    """Return a law's parameters, with the user's `bounds` in the place of its own."""
    names = law.parameters
    if isinstance(names, str) or not names or len(set(names)) < len(names):
        raise TypeError(f'{law.__name__}.parameters must be distinct names, such as ("a", "b").')
    if isinstance(law.positive, str):
        raise TypeError(f'{law.__name__}.positive must be a tuple of names, such as ("a",).')
    _check_hazard_signature(law)
    if not isinstance(bounds, Mapping | None):
        raise TypeError('bounds= takes a pair for each name, as in {"E": (15, 30)}.')

    all_bounds = {**law.bounds, **(bounds or {})}
    in_components = [name for component in law.components.values() for name in component]
    for name in (*all_bounds, *law.positive, *in_components):
        if name not in names:
            hint = msg.suggestion(str(name), names)
            raise ValueError(f"{law.__name__} has no parameter {name!r}. {hint}")

    return tuple(
        _make_parameter(name, all_bounds.get(name, (None, None)), is_positive=name in law.positive)
        for name in names
    )


def _check_hazard_signature(law: LawClass) -> None:
    """Refuse a hazard that does not take the age and then the parameters, in their order."""
    signature = inspect.signature(law.hazard)
    arguments = list(signature.parameters)
    names = list(law.parameters)

    # An argument may have any name, but not that of another parameter.
    is_valid = all(
        argument == expected or argument not in names
        for argument, expected in zip(arguments, ["age", *names], strict=False)
    )
    try:
        signature.bind("age", *names)
    except TypeError:
        is_valid = False
    if not is_valid:
        raise TypeError(
            f"{law.__name__}.hazard takes ({', '.join(arguments)}), but must be a static method "
            f"that takes (age, {', '.join(names)}), in that order."
        )


def _make_parameter(name: str, bounds: Any, *, is_positive: bool) -> LawParameter:
    """Check a pair of bounds as the user gave it, and return the parameter."""
    if np.shape(bounds) != (2,) or not all(isinstance(bound, Real | None) for bound in bounds):
        raise ValueError(f"The bounds of {name} must be two numbers, or None for no bound.")
    lower, upper = bounds
    parameter = LawParameter(
        name,
        is_positive,
        lower=-np.inf if lower is None else float(lower),
        upper=np.inf if upper is None else float(upper),
    )

    fitted_lower, fitted_upper = parameter.limits
    if not fitted_lower < fitted_upper:
        reason = ", as it is positive" if is_positive else ""
        raise ValueError(
            f"The bounds {tuple(bounds)} leave {name} no room{reason}. To "
            f'fix its value, use fit_constrained("{parameter.label} = ...").'
        )
    return parameter


# Their estimates.


def natural_scale_params(
    fit: Fit[LawStructure], parameters: tuple[LawParameter, ...], populations: Populations
) -> pd.DataFrame:
    """Return each population's parameters as the hazard takes them, with delta-method errors."""
    reported = list(parameters)
    if fit.structure.coefficient_names:
        reported.append(LawParameter("multiplier", is_positive=True, lower=0, upper=np.inf))
    names = [parameter.name for parameter in reported]
    is_positive = [parameter.is_positive for parameter in reported]

    tables = []
    for loadings in _loadings(fit, populations)[:, : len(reported)]:
        pairs = zip(reported, loadings @ fit.working_params, strict=True)
        values = np.array([parameter.to_natural_scale(value) for parameter, value in pairs])
        jacobian = loadings * np.where(is_positive, values, 1)[:, None]
        se = ParameterErrors(fit).linearise(values, jacobian).se
        if len(fit.active_set.bounds) > 0:
            se[fit.active_set.bounds.spans(loadings) & loadings.any(axis=1)] = np.nan
        tables.append(pd.DataFrame({"estimate": values, "se": se}, names))
    return stack_populations(tables, populations)


def _loadings(fit: Fit[LawStructure], populations: Populations) -> Array:
    """Return the matrices that take the working parameters to each law parameter, and then to eta.

    The result is populations by (law parameters + 1) by working parameters.
    """
    test_ages = np.nanquantile(fit.sample.numbers("age"), [0, 0.5, 1], method="nearest")
    frame = populations.frame(test_ages, widths=np.zeros(len(test_ages)))
    predictor = fit.structure.predictor_on(frame, np.zeros(len(frame)))

    loadings: Array = np.zeros((len(frame), len(predictor.shapes) + 1, len(fit.params)))
    for number, (name, shape) in enumerate(predictor.shapes.items()):
        loadings[:, number, predictor.shape_slices[name]] = shape.design
    loadings[:, -1, predictor.eta_slice] = predictor.mean_design()

    by_age = loadings.reshape(len(populations), len(test_ages), *loadings.shape[1:])
    if not np.allclose(by_age, by_age[:, :1]):
        raise ValueError("A formula changes the law's parameters with age; see params.")
    return by_age[:, 0]


# Values that a user gives.


def read_hazard_arguments(params: GivenParams, parameters: tuple[LawParameter, ...]) -> list[float]:
    """Return the hazard's arguments, from a fit's ``params`` or its ``law_params()``."""
    names = [parameter.name for parameter in parameters]
    labels = [parameter.label for parameter in parameters]

    params = estimate_column(params)
    if isinstance(params, Mapping | pd.Series):
        by_name = drop_dispersion(params, names)
        if by_name.keys() == set(names):
            params = [by_name[name] for name in names]
        elif by_name.keys() == set(labels):
            params = [
                parameter.to_natural_scale(by_name[parameter.label]) for parameter in parameters
            ]
        else:
            raise ValueError(
                f"params must name {msg.listing(names, _MOST_LISTED)}; "
                f"it names {msg.listing(by_name, _MOST_LISTED)}."
            )

    values = as_finite_array(params, names, _MOST_LISTED)
    positive = [i for i, parameter in enumerate(parameters) if parameter.is_positive]
    require_non_negative(values[positive], [names[i] for i in positive])
    return values.tolist()
