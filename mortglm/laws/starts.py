"""Starting values for a law: the maxima of the laws nested in it, or a regression."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.penalty import Penalty
from mortglm.engine.solver import solve
from mortglm.laws.quadrature import sum_over_nodes

if TYPE_CHECKING:
    from mortglm.laws.predictor import LawPredictor

# With fewer deaths than this, a much steeper curve is tried as a start too.
_FEW_DEATHS = 100
_STEEP_SLOPE_FACTOR = 4
_STEEP_CENTRE_SHIFTS = (-0.5, 0.5)  # in eta, from its mean over the deaths
# Its shapes, from the overall death rate: a floor well below that rate, and a plateau well above.
_STEEP_SHAPES = {"makeham": lambda rate: rate / 3, "beard": lambda rate: 1 / (3 * rate)}
_STEEP_MAXITER = 25

_RIDGE = 1e-12  # relative to the diagonal; it keeps the normal equations regular
_FALLBACK_RATE = 0.1  # a rate that every transform can take


def starting_points(
    predictor: "LawPredictor", family: Family, nested_maxima: dict[type, Array]
) -> list[Array]:
    """Return a start at the maximum of each nested law, so that none of them can fit better.

    `nested_maxima` stores the estimate of each nested law, so that each is fitted only once. A law
    with no nested laws starts from a regression.
    """
    if not predictor.law.nested:
        return [_regression_start(predictor, family)]

    starts = []
    for law, fixed_shapes in predictor.law.nested.items():
        shapes = {name: predictor.shapes[name] for name in law.shape_names}
        nested = replace(predictor, law=law, shapes=shapes)
        if law not in nested_maxima:
            likelihood = Likelihood(nested, family)
            nested_starts = starting_points(nested, family, nested_maxima)
            nested_maxima[law] = solve(likelihood, nested_starts).params
        starts.append(_embed_nested(predictor, nested, nested_maxima[law], fixed_shapes))
    return starts + _steeper_maxima(predictor, family, starts[0])


def penalised_regression_start(
    predictor: "LawPredictor", family: Family, penalty: Penalty
) -> Array:
    """Regress the crude log rates on X, with a moderate penalty. Eta must be the log rate."""
    log_rate, precision = family.crude_log_rates()
    zeros = np.zeros(len(predictor.names))
    rates = predictor.at(zeros)
    information = rates.information(precision, None)
    largest = max(penalty.smooths, key=lambda smooth: np.prod(smooth.shape))
    moderate_weight = information.diagonal()[largest.positions].mean() / 10
    penalty = penalty.with_weights(np.full(len(penalty.weights), moderate_weight))

    factor = information.plus(penalty.entries).factor(predictor.constraints(zeros).matrix)
    params = factor.solve(rates.gradient(precision * log_rate)[:, None])[:, 0]
    return np.append(params, family.start_extra(predictor.at(params).log_rate))


def _embed_nested(
    predictor: "LawPredictor",
    nested: "LawPredictor",
    nested_params: Array,
    fixed_shapes: dict[str, float],
) -> Array:
    """Return the parameters of `predictor` that give the nested law at `nested_params`."""
    ones = np.ones((*nested_params.shape[:-1], 1))
    blocks = [nested_params[..., nested.eta_slice]]
    for name, shape in predictor.shapes.items():
        if name in nested.shapes:
            blocks.append(nested_params[..., nested.shape_slices[name]])
        else:
            blocks.append(ones * fixed_shapes[name] * shape.unit)
    family_params = nested_params[..., len(nested.names) :]
    return np.concatenate([*blocks, family_params], axis=-1)


def _steeper_maxima(predictor: "LawPredictor", family: Family, start: Array) -> list[Array]:
    """Look, where deaths are few, for a maximum that rises fast between a floor and a plateau.

    Only a finite maximum counts: a step at some age nearly always fits such data a little better.
    """
    steep_shapes = [name for name in predictor.shapes if name in _STEEP_SHAPES]
    if predictor.row_hazard is not None or not steep_shapes or not isinstance(family, DeathFamily):
        return []
    deaths = family.weights * family.response
    total_deaths = deaths.sum(-1, keepdims=True)
    has_few_deaths = (total_deaths > 0) & (total_deaths < _FEW_DEATHS)  # for each stacked problem
    if not has_few_deaths.any():
        return []

    eta, design = predictor.at(start[..., : len(predictor.names)]).linear()
    overall_rate = total_deaths / (family.weights * family.exposure).sum(-1, keepdims=True)
    mean_eta = (deaths * eta).sum(-1, keepdims=True) / total_deaths
    root_weights = np.sqrt(family.weights)
    pseudo_inverse = np.linalg.pinv(design * root_weights[..., None])

    maxima = []
    for shift in _STEEP_CENTRE_SHIFTS:
        steep_eta = np.log(overall_rate) + _STEEP_SLOPE_FACTOR * (eta - mean_eta - shift)
        response = root_weights * (steep_eta - predictor.offset)
        steep_start = start.copy()
        steep_start[..., predictor.eta_slice] = (pseudo_inverse @ response[..., None])[..., 0]
        for name in steep_shapes:
            value = _STEEP_SHAPES[name](overall_rate)
            steep_start[..., predictor.shape_slices[name]] = value * predictor.shapes[name].unit

        trial = np.where(has_few_deaths, steep_start, start)
        solution = solve(Likelihood(predictor, family), [trial], maxiter=_STEEP_MAXITER)
        is_usable = has_few_deaths & solution.converged[..., None]
        if is_usable.any():
            maxima.append(np.where(is_usable, solution.params, start))
    return maxima


def _regression_start(predictor: "LawPredictor", family: Family) -> Array:
    """Regress the crude rates on X, on the law's own scale, and set every shape to zero."""
    log_rate, precision = family.crude_log_rates()
    transform = predictor.transform
    response, derivative, _ = transform.forward(transform.clip_to_domain(log_rate), family.width)
    weights = precision / derivative**2
    design = sum_over_nodes(predictor.design, predictor.rule.weights)
    if predictor.rule.kind == "tanh-sinh":
        # Beside a pole, a line through crude rates may have no finite integral; a constant has.
        weighted_sum = (weights * response).sum(axis=-1, keepdims=True)
        response = weighted_sum / weights.sum(axis=-1, keepdims=True)

    coefficients = _weighted_least_squares(design, response - predictor.offset, weights)
    params = np.zeros((*response.shape[:-1], len(predictor.names)))
    params[..., predictor.eta_slice] = coefficients

    # A line through crude rates may leave the domain of least squares; a constant cannot.
    if predictor.law.default_transform != "logit":
        is_outside = ~np.isfinite(_criterion(predictor, family, params))[..., None]
        if is_outside.any():
            constant_eta = np.log(_FALLBACK_RATE) - predictor.offset
            constant = (np.linalg.pinv(design) @ constant_eta[..., None])[..., 0]
            params[..., predictor.eta_slice] = np.where(is_outside, constant, coefficients)

    if not family.extra_names:
        return params
    family_params = family.start_extra(predictor.at(params).log_rate)
    return np.concatenate([params, family_params], axis=-1)


def _weighted_least_squares(design: Array, response: Array, weights: Array) -> Array:
    """Solve ``X'WX b = X'Wy`` for b, for one problem or a stack."""
    normal_matrix = DenseInformation(gram(design, weights, design))
    normal_matrix = normal_matrix.plus_diagonal(_RIDGE * normal_matrix.diagonal())
    right_side = design.swapaxes(-1, -2) @ (weights * response)[..., None]
    no_constraints = np.empty((0, 0))
    return normal_matrix.factor(no_constraints).solve(right_side)[..., 0]


def _criterion(predictor: "LawPredictor", family: Family, params: Array) -> Array:
    """Return the criterion that the fit maximises, with the family's own parameters at zero."""
    family_params = np.zeros((*params.shape[:-1], len(family.extra_names)))
    return family.derivatives(predictor.at(params).log_rate, family_params).value
