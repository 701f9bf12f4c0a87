"""A law's parameters as textbooks write them: A, B, C and the slope."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.laws.derivatives import evaluate_hazard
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

_QUANTITIES = ["A", "B", "C", "slope", "plateau", "frailty_variance"]
_TEXTBOOK_NAMES = {"makeham": "A", "beard": "C"}
# The quantities that lose their standard error when a shape lies on its bound.
_DEPENDENT_QUANTITIES = {"makeham": ["A"], "beard": ["C", "plateau", "frailty_variance"]}

_ROUNDING = 1e-12  # a shape may fall this far below zero
_N_TEST_AGES = 8  # besides the fitted ages, at which eta must lie on a straight line
_NOT_A_LINE = (
    "A, B and C describe a law whose eta is a straight line in age and whose shapes do not "
    'change with age, such as "deaths ~ age * sex". This one is not of that form; see params.'
)


class TextbookForm(NamedTuple):
    """How a law is a case of the textbook's ``(A + B exp(slope x)) / (1 + C exp(slope x))``.

    Attributes
    ----------
    fixed_beard : float
        C / B, where the law has no parameter for it.
    is_additive : bool
        Whether A stands outside the fraction.
    quantities : sequence of str
        The rows of ``law_params()``; none, if the law is no such case.
    needs_only_age : bool
        Whether an intercept, a slope and the shapes give the law's rates.
    bound_meanings : dict
        What a summary says of a parameter on a bound, by its name and "least" or "greatest".
    """

    fixed_beard: float = 0.0
    is_additive: bool = False
    quantities: Sequence[str] = tuple(_QUANTITIES)
    needs_only_age: bool = True
    bound_meanings: Mapping[tuple[str, str], str] = {}


# From a fit to the textbook's parameters.


@np.errstate(over="ignore", invalid="ignore")  # a fit that diverged has warned already
def textbook_params(
    fit: Fit[LawStructure], form: TextbookForm, populations: Populations
) -> pd.DataFrame:
    """Return each population's textbook parameters, with delta-method standard errors."""
    if not form.quantities or _has_other_hazard(fit.structure.law):
        raise ValueError(f"{fit.name} has no textbook form in A, B and C; see params.")
    loadings, constants = _linear_maps(fit, populations, form)
    tables = [
        _population_table(fit, form, loading, constant)
        for loading, constant in zip(loadings, constants, strict=True)
    ]
    return stack_populations(tables, populations)


def _has_other_hazard(law: LawClass) -> bool:
    """Whether a subclass has changed the hazard that its inherited textbook form describes."""
    parent = next(cls for cls in law.__mro__ if "_textbook_form" in vars(cls))
    if law.hazard is parent.hazard:
        return False
    if tuple(law.shape_names) != tuple(parent.shape_names):
        return True
    eta = np.linspace(-10, 2, _N_TEST_AGES)
    shapes = [np.full(len(eta), 0.3 / number) for number in range(1, len(law.shape_names) + 1)]
    hazards = [evaluate_hazard(cls.hazard, eta, *shapes).value for cls in (law, parent)]
    return not np.allclose(hazards[0], hazards[1], rtol=1e-9, atol=0)


def _linear_maps(
    fit: Fit[LawStructure], populations: Populations, form: TextbookForm
) -> tuple[Array, Array]:
    """Write (intercept, slope, makeham, beard) as ``loadings @ fit.working + constants``.

    The loadings are populations by 4 by parameters, and the constants are populations by 4.
    """
    n_populations = len(populations)
    fitted_ages = np.unique(fit.sample.age_groups()[0])
    age_range = np.ptp(fitted_ages) or 1
    ages = np.union1d(fitted_ages, fitted_ages[0] + np.linspace(0, age_range, _N_TEST_AGES))
    try:
        frame = populations.frame(ages, widths=np.zeros(len(ages)))
        predictor = fit.structure.predictor_on(frame, np.zeros(len(frame)))
    except ValueError as error:
        raise ValueError(f"{error}\n{_NOT_A_LINE}") from None

    # Each column of the design must be a straight line in age, and so must the offset.
    design = predictor.mean_design()
    columns = np.column_stack([design, predictor.offset]).reshape(n_populations, len(ages), -1)
    slopes = (columns[:, -1] - columns[:, 0]) / np.ptp(ages)
    intercepts = columns[:, 0] - slopes * ages[0]
    on_lines = intercepts[:, None] + slopes[:, None] * ages[:, None]
    if not np.allclose(columns, on_lines, rtol=0, atol=1e-7):
        raise ValueError(_NOT_A_LINE)

    lines = np.stack([intercepts, slopes], axis=1)
    loadings = np.zeros((n_populations, 4, len(fit.params)))
    loadings[:, :2, predictor.eta_slice] = lines[..., :-1]
    constants = np.zeros((n_populations, 4))
    constants[:, :2] = lines[..., -1]  # from the offset
    constants[:, _position("beard")] = form.fixed_beard

    for name, shape in predictor.shapes.items():
        shape_design = shape.design.reshape(n_populations, len(ages), -1)
        if not np.allclose(shape_design, shape_design[:, :1]):
            raise ValueError(_NOT_A_LINE)
        loadings[:, _position(name), predictor.shape_slices[name]] = shape_design[:, 0]
    return loadings, constants


def _position(shape_name: str) -> int:
    """Return the position of a shape in (intercept, slope, makeham, beard)."""
    return 2 + ["makeham", "beard"].index(shape_name)


def _population_table(
    fit: Fit, form: TextbookForm, loadings: Array, constants: Array
) -> pd.DataFrame:
    """Return the estimate and standard error of each quantity, for one population."""
    intercept, slope, makeham, beard = loadings @ fit.working_params + constants
    shapes = {"makeham": makeham, "beard": beard}
    without_se = []
    for name in shapes:
        if _is_on_bound(fit, loadings[_position(name)]):
            shapes[name] = 0.0
            without_se += _DEPENDENT_QUANTITIES[name]
        elif shapes[name] < -_ROUNDING:
            raise ValueError(f"The formula of {name} is negative there, beyond the data.")

    values, jacobian = _to_textbook(form, intercept, slope, shapes["makeham"], shapes["beard"])
    se = ParameterErrors(fit).linearise(values, jacobian @ loadings).se
    se[np.isinf(values)] = np.nan
    table = pd.DataFrame({"estimate": values, "se": se}, _QUANTITIES)
    table.loc[without_se, "se"] = np.nan
    return table.loc[list(form.quantities)]


def _is_on_bound(fit: Fit, loading: Array) -> bool:
    """Whether the bounds that the estimate lies on fix the value of ``loading @ params``."""
    active_bounds = fit.active_set.bounds
    if len(active_bounds) == 0 or not loading.any():
        return False
    return bool(active_bounds.spans(loading[None])[0])


def _to_textbook(
    form: TextbookForm, intercept: float, slope: float, makeham: float, beard: float
) -> tuple[Array, Array]:
    """Return the values of `_QUANTITIES`, and their Jacobian in the last four arguments."""
    B = np.exp(intercept)
    C = beard * B
    # The plateau is 1 / beard + outside * A.
    outside = 1.0 if form.is_additive else 0.0
    plateau = 1 / beard + outside * makeham if beard else np.inf
    plateau_derivative = -1 / beard**2 if beard else 0  # in beard

    # A gamma frailty of variance v lets the hazard rise by slope / v above A.
    relative_rise = 1 - (1 - outside) * makeham * beard  # (plateau - A) * beard
    if slope > 0 and relative_rise > 0:
        inverse_rise = 1 / relative_rise
        frailty_variance = slope * beard * inverse_rise
    else:  # the hazard does not rise with age
        inverse_rise = 0.0
        frailty_variance = np.nan
        plateau = np.nan
    frailty_gradient = [
        0,
        beard * inverse_rise,
        (1 - outside) * slope * (beard * inverse_rise) ** 2,
        slope * inverse_rise**2,
    ]

    values = [makeham, B, C, slope, plateau, frailty_variance]
    jacobian = [
        [0, 0, 1, 0],
        [B, 0, 0, 0],
        [C, 0, 0, B],
        [0, 1, 0, 0],
        [0, 0, outside, plateau_derivative],
        frailty_gradient,
    ]
    return np.array(values), np.array(jacobian)


# From parameters that a user gives to the arguments of a hazard.


def read_law_params(params: GivenParams, shape_names: Sequence[str], form: TextbookForm) -> Array:
    """Return the intercept, slope and shapes, given in order, by a fit's names or a textbook's."""
    fit_names = ["Intercept", "age", *shape_names]
    textbook_names = ["B", "slope", *(_TEXTBOOK_NAMES.get(name, name) for name in shape_names)]

    params = estimate_column(params)
    is_textbook = isinstance(params, Mapping | pd.Series) and "B" in params
    names = textbook_names if is_textbook else fit_names
    if isinstance(params, Mapping | pd.Series):
        if is_textbook:
            by_name = _drop_implied(dict(params), textbook_names, form)
        else:
            by_name = drop_dispersion(dict(params), fit_names)
        if by_name.keys() != set(names):
            raise ValueError(
                f"params must name {msg.listing(fit_names)}, or else "
                f"{msg.listing(textbook_names)}; it names {msg.listing(by_name)}."
            )
        params = [by_name[name] for name in names]

    values = as_finite_array(params, names)
    require_non_negative(values[2:], names[2:])
    if is_textbook:
        B = values[0]
        if B <= 0:
            raise ValueError("B must be positive. Give its logarithm as Intercept.")
        values[np.array(names) == "C"] /= B  # beard is C / B
        values[0] = np.log(B)
    return values


def _drop_implied(
    params: dict[str, float], law_names: list[str], form: TextbookForm
) -> dict[str, float]:
    """Leave out what ``law_params()`` lists though this law has no parameter for it."""
    implied_values = {"A": 0.0, "C": form.fixed_beard * params["B"]}
    for name, implied in implied_values.items():
        if name in law_names:
            continue
        if not np.isclose(params.get(name, implied), implied, rtol=1e-3, atol=0):
            raise ValueError(f"This law has {name} = {implied:.4g}, not {params[name]:.4g}.")
    return {
        name: value
        for name, value in params.items()
        if name in law_names or name not in _QUANTITIES
    }
