"""Starting values for a law: the maxima of the laws nested in it, or a regression."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import solve
from mortglm.laws.quadrature import over_nodes

if TYPE_CHECKING:
    from mortglm.laws.predictor import LawPredictor

_FEW_DEATHS = 100
_STEEPER, _SHIFTS = 4, (-0.5, 0.5)  # times the slope; and where, in eta, from the mean death
# From the overall death rate: a floor well below it, and a plateau well above.
_STEEP_SHAPES = {"makeham": lambda rate: rate / 3, "beard": lambda rate: 1 / (3 * rate)}


def starting_points(
    predictor: "LawPredictor", family: Family, solved: dict[type, Array]
) -> list[Array]:
    """Start at the maximum of each nested law, so that none of them can end up higher."""
    starts = []
    for law, fixed in predictor.law.nested.items():
        simpler = replace(
            predictor, law=law, shapes={n: predictor.shapes[n] for n in law.shape_names}
        )
        if law not in solved:
            likelihood = Likelihood(simpler, family)
            solved[law] = solve(likelihood, starting_points(simpler, family, solved)).params
        starts.append(_from_nested(predictor, simpler, solved[law], fixed))
    if not starts:
        return [_by_regression(predictor, family)]
    return starts + _steeper_maxima(predictor, family, starts[0])


def _steeper_maxima(predictor: "LawPredictor", family: Family, start: Array) -> list[Array]:
    """Look, where deaths are few, for a maximum that rises fast between a floor and a plateau.

    Only a finite maximum counts: a step at some age nearly always fits such data a little better.
    """
    known = predictor.curve is None and any(name in _STEEP_SHAPES for name in predictor.shapes)
    if not (known and isinstance(family, DeathFamily)):
        return []
    deaths = family.weights * family.response
    total = deaths.sum(-1, keepdims=True)
    if not (thin := (total > 0) & (total < _FEW_DEATHS)).any():
        return []
    eta, design = predictor.at(start[..., : len(predictor.names)]).linear()
    level = total / (family.weights * family.exposure).sum(-1, keepdims=True)
    centre = (deaths * eta).sum(-1, keepdims=True) / total
    root = np.sqrt(family.weights)
    inverse, maxima = np.linalg.pinv(design * root[..., None]), []
    for shift in _SHIFTS:
        target = np.log(level) + _STEEPER * (eta - centre - shift) - predictor.offset
        steep = start.copy()
        steep[..., predictor.slices[0]] = (inverse @ (root * target)[..., None])[..., 0]
        for (name, shape), where in zip(
            predictor.shapes.items(), predictor.slices[1:], strict=True
        ):
            if name in _STEEP_SHAPES:
                steep[..., where] = _STEEP_SHAPES[name](level) * shape.unit
        found = solve(Likelihood(predictor, family), [np.where(thin, steep, start)], maxiter=25)
        if (usable := thin & found.converged[..., None]).any():
            maxima.append(np.where(usable, found.params, start))
    return maxima


def _from_nested(
    predictor: "LawPredictor", simpler: "LawPredictor", params: Array, fixed: dict[str, float]
) -> Array:
    known = dict(zip(simpler.shapes, simpler.slices[1:], strict=True))
    ones = np.ones((*params.shape[:-1], 1))
    shapes = [
        params[..., known[name]] if name in known else ones * fixed[name] * shape.unit
        for name, shape in predictor.shapes.items()
    ]
    extra = params[..., len(simpler.names) :]
    return np.concatenate([params[..., simpler.slices[0]], *shapes, extra], axis=-1)


def _by_regression(predictor: "LawPredictor", family: Family) -> Array:
    """Regress the crude rates, on the law's own scale, with every shape at zero."""
    log_rate, precision = family.crude()
    value, slope, _ = predictor.transform.forward(
        predictor.transform.inside(log_rate), family.width
    )
    design, weights = over_nodes(predictor.design, predictor.rule.weights), precision / slope**2
    if predictor.rule.kind == "graded":
        # Beside a pole, a line through crude rates may have no finite integral; a level has.
        total = (weights * value).sum(axis=-1, keepdims=True)
        value = total / weights.sum(axis=-1, keepdims=True)
    normal = DenseInformation(gram(design, weights, design))
    normal = normal.plus_diagonal(1e-12 * normal.diagonal())
    moments = design.swapaxes(-1, -2) @ (weights * (value - predictor.offset))[..., None]
    params = np.zeros((*value.shape[:-1], len(predictor.names)))
    params[..., predictor.slices[0]] = normal.factor(np.empty((0, 0))).solve(moments)[..., 0]
    # A line through crude rates may leave the domain of least squares; a level cannot.
    if (
        predictor.law.default_transform != "logit"
        and not np.isfinite(_value(predictor, family, params)).all()
    ):
        level = np.linalg.pinv(design) @ (np.log(0.1) - predictor.offset)[..., None]
        failed = ~np.isfinite(_value(predictor, family, params))[..., None]
        params[..., predictor.slices[0]] = np.where(
            failed, level[..., 0], params[..., predictor.slices[0]]
        )
    extra = (
        family.start_extra(predictor.at(params).log_rate) if family.extra_names else params[..., :0]
    )
    return np.concatenate([params, extra], axis=-1)


def _value(predictor: "LawPredictor", family: Family, params: Array) -> Array:
    extra = np.zeros((*params.shape[:-1], len(family.extra_names)))
    return family.derivatives(predictor.at(params).log_rate, extra).value
