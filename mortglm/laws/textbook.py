"""A law's parameters as textbooks write them: A, B, C and the slope."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.laws.by_age.parameters import populations_table
from mortglm.laws.quadrature import over_nodes
from mortglm.laws.structure import LawStructure
from mortglm.samples.populations import Populations

_QUANTITIES = ["A", "B", "C", "slope", "plateau", "frailty_variance"]
_LETTERS = {"makeham": "A", "beard": "C"}
# The quantities that lose their standard error when a shape lies on its bound.
_RESTING_ON = {"makeham": ["A"], "beard": ["C", "plateau", "frailty_variance"]}


class Form(NamedTuple):
    """How a law is a case of ``(A + B exp(slope x)) / (1 + C exp(slope x))``."""

    beard: float = 0.0  # C / B, where the law has no parameter for it
    additive: bool = False  # A stands outside the fraction
    quantities: Sequence[str] = tuple(_QUANTITIES)  # none, if the law is no such case
    of_age_alone: bool = True  # whether an intercept, a slope and the shapes give its rates
    meanings: Mapping[tuple[str, str], str] = {}  # of a parameter at its "least" or "greatest"


@np.errstate(over="ignore", invalid="ignore")  # a fit that ran away has warned already
def law_params(fit: Fit[LawStructure], form: Form, populations: Populations) -> pd.DataFrame:
    """Return each population's textbook parameters, with delta-method standard errors."""
    if not form.quantities:
        raise ValueError(f"{fit.name} has no textbook form in A, B and C; see params.")
    tables = []
    for loadings, known in zip(*_straight_lines(fit, populations, form), strict=True):
        level, slope, makeham, beard = loadings @ fit.working + known
        shapes = {"makeham": makeham, "beard": beard}
        bound = {
            name: len(fit.active_set.bounds) > 0
            and row.any()
            and fit.active_set.bounds.spans(row[None])[0]
            for name, row in zip(shapes, loadings[2:], strict=True)
        }
        shapes = {name: 0.0 if bound[name] else value for name, value in shapes.items()}
        if negative := [name for name, value in shapes.items() if value < -1e-12]:
            raise ValueError(f"The formula of {negative[0]} is negative there, beyond the data.")
        values, gradient = _convert(form, level, slope, **shapes)
        gradient = gradient @ loadings
        variance = fit.covariance.along(gradient)
        se = np.where(np.isfinite(values), np.sqrt(variance), np.nan)
        table = pd.DataFrame({"estimate": values, "se": se}, _QUANTITIES)
        table.loc[[q for name in shapes if bound[name] for q in _RESTING_ON[name]], "se"] = np.nan
        tables.append(table.loc[list(form.quantities)])
    return populations_table(tables, populations)


def read_params(params: Any, shape_names: Sequence[str], form: Form) -> Array:
    """Return the intercept, slope and shapes, given by these names or the textbook's."""
    own = ["Intercept", "age", *shape_names]
    letters = ["B", "slope", *(_LETTERS.get(name, name) for name in shape_names)]
    names = own
    if isinstance(params, pd.DataFrame) and "estimate" in params:
        params = params["estimate"]
    if isinstance(params, Mapping | pd.Series):
        params = dict(params)
        names = letters if "B" in params else own
        if names is letters:
            params = _without_implied(params, letters, form)
        elif "dispersion" not in own:
            params.pop("dispersion", None)
        if params.keys() != set(names):
            raise ValueError(
                f"params must name {msg.listing(own)}, or else {msg.listing(letters)}; "
                f"it names {msg.listing(params)}."
            )
        params = [params[name] for name in names]
    values = np.array(params, dtype=float)
    if values.shape != (len(own),) or not np.isfinite(values).all():
        raise ValueError(f"params must hold one finite number for each of {msg.listing(names)}.")
    if (values[2:] < 0).any():
        raise ValueError(f"{msg.listing(np.array(names[2:])[values[2:] < 0])} cannot be negative.")
    if names is letters:
        if values[0] <= 0:
            raise ValueError("B must be positive. Give its logarithm as Intercept.")
        values[np.array(letters) == "C"] /= values[0]
        values[0] = np.log(values[0])
    return values


def _without_implied(params: dict[str, Any], letters: list[str], form: Form) -> dict[str, Any]:
    """Leave out what `law_params` lists though this law has no parameter for it."""
    for letter, fixed in {"A": 0.0, "C": form.beard * params["B"]}.items():
        if letter not in letters and not np.isclose(params.get(letter, fixed), fixed, 1e-3, 0):
            raise ValueError(f"This law has {letter} = {fixed:.4g}, not {params[letter]:.4g}.")
    return {name: v for name, v in params.items() if name in letters or name not in _QUANTITIES}


def _straight_lines(
    fit: Fit[LawStructure], populations: Populations, form: Form
) -> tuple[Array, Array]:
    """Write (level, slope, makeham, beard) as ``loadings @ working + known``, by population."""
    count = len(populations)
    refusal = (
        "A, B and C describe a law whose eta is a straight line in age and whose shapes do not "
        'change with age, such as "deaths ~ age * sex". This one is not of that form; see params.'
    )
    fitted = np.unique(fit.sample.age_groups()[0])
    ages = np.union1d(fitted, fitted[0] + np.linspace(0, np.ptp(fitted) or 1, 8))
    try:
        frame = populations.frame(ages, widths=np.zeros(len(ages)))
        predictor = fit.structure.predictor_on(frame, np.zeros(len(frame)))
    except ValueError as error:
        raise ValueError(f"{error}\n{refusal}") from None

    design = over_nodes(predictor.design, predictor.rule.weights)
    eta = np.column_stack([design, predictor.offset]).reshape(count, len(ages), -1)
    slope = (eta[:, -1] - eta[:, 0]) / np.ptp(ages)
    level = eta[:, 0] - slope * ages[0]
    if not np.allclose(eta, level[:, None] + slope[:, None] * ages[:, None], rtol=0, atol=1e-7):
        raise ValueError(refusal)

    loadings, known = np.zeros((count, 4, len(fit.params))), np.zeros((count, 4))
    line = np.stack([level, slope], axis=1)
    loadings[:, :2, predictor.slices[0]], known[:, :2] = line[..., :-1], line[..., -1]
    known[:, 3] = form.beard
    for (name, shape), where in zip(predictor.shapes.items(), predictor.slices[1:], strict=True):
        values = shape.design.reshape(count, len(ages), -1)
        if not np.allclose(values, values[:, :1]):
            raise ValueError(refusal)
        loadings[:, 2 + list(_LETTERS).index(name), where] = values[:, 0]
    return loadings, known


def _convert(
    form: Form, level: float, slope: float, makeham: float, beard: float
) -> tuple[Array, Array]:
    """Return the quantities, and their derivatives in these four arguments."""
    scale, outside = np.exp(level), float(form.additive)
    plateau, steepness = (1 / beard + outside * makeham, -1 / beard**2) if beard else (np.inf, 0)
    # A gamma frailty of variance v lets the hazard rise by slope / v above A.
    room = 1 - (1 - outside) * makeham * beard
    rising = slope > 0 and room > 0
    ratio = 1 / room if rising else 0.0
    limits = [plateau, slope * beard * ratio] if rising else [np.nan, np.nan]
    gradient = [
        [0, 0, 1, 0],
        [scale, 0, 0, 0],
        [beard * scale, 0, 0, scale],
        [0, 1, 0, 0],
        [0, 0, outside, steepness],
        [0, beard * ratio, (1 - outside) * slope * (beard * ratio) ** 2, slope * ratio**2],
    ]
    return np.array([makeham, scale, beard * scale, slope, *limits]), np.array(gradient)
