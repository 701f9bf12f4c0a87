"""Finding the constraints that a surface needs, and refusing one that the data cannot determine."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.engine.information import orthonormal
from mortglm.surfaces.gauge import Condition, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.predictor import SurfacePredictor

_FLAT = 1e-11  # an eigenvalue of the information, scaled to a unit diagonal


def missing_conditions(predictor: SurfacePredictor, *, may_add: bool) -> list[Condition]:
    """Return the customary conditions that remove the directions in which no rate changes.

    A model that states its own conditions may add none: a direction that is left is then a gap
    in the data, and a further condition would fill it arbitrarily.
    """
    layout, flat = predictor.layout, _flat_directions(predictor)
    if not flat.size:
        return []
    covariates = len(predictor.basis)
    moved = np.abs(predictor.basis @ flat[:covariates]).max(axis=1, initial=0)
    if np.abs(flat[:covariates]).max(initial=0) > 1e-5:
        sizes = moved * np.linalg.norm(np.linalg.inv(predictor.basis), axis=0)
        raise _spanned(predictor.names[int(sizes.argmax())], "its own pieces")

    candidates = list(_candidates(layout, predictor)) if may_add else []
    reach = np.array([c.weights @ flat[layout.where[c.piece]] for c in candidates])
    chosen: list[Condition] = []
    for condition, row in zip(candidates, reach, strict=True):
        if (size := np.linalg.norm(row)) > 1e-6 * np.linalg.norm(condition.weights):
            chosen.append(condition)
            reach -= np.outer(reach @ row, row) / size**2
    if len(chosen) < flat.shape[1]:
        loose = np.array(predictor.names)[np.argsort(-np.square(flat).sum(axis=1))[:4]]
        raise ValueError(
            f"The data do not determine this surface: {msg.listing(loose)} and others can move "
            "without changing any rate. Look for ages or years with too few cells, for blocks of "
            "cells that share no age or year, and for terms that repeat each other."
        )
    return chosen


def refuse_spanned_covariates(layout: Layout, exog: Array, names: list[str]) -> None:
    """Refuse covariates that, alone or together, are a function of a free piece's axis."""
    if not names:
        return
    for placed in (placed for term in layout.fitted for placed in term.pieces):
        if placed.piece.name in layout.restrict:
            continue
        within = exog - pd.DataFrame(exog).groupby(placed.codes).transform("mean").to_numpy()
        varies = np.linalg.norm(within, axis=0) > 1e-10 * np.linalg.norm(exog, axis=0)
        new = independent_rows((within * varies).T)
        if not new.all():
            piece = placed.piece
            raise _spanned(names[int(new.argmin())], f"{piece.name}[{', '.join(piece.axes)}]")


def _spanned(covariate: str, by: str) -> ValueError:
    return ValueError(
        f"The surface already spans the term {covariate!r}, through {by}: the two are collinear. "
        'The formula holds covariates only: write "deaths ~ 1" for the plain model, and '
        "I(age * (sex == 'male')) for a difference in slope."
    )


def _flat_directions(predictor: SurfacePredictor) -> Array:
    """Return an orthonormal basis of the feasible changes that leave every rate as it is."""
    params = np.random.default_rng(0).standard_normal(len(predictor.names))
    for name, weights in predictor.gauge.on_piece.items():
        where = predictor.layout.where[name]
        params[where] -= np.linalg.pinv(weights) @ (weights @ params[where])
    rates = predictor.at(params)
    matrix = rates.linear_information(np.ones(len(rates.log_rate)), None).dense()
    scale = 1 / np.sqrt(np.where(np.diag(matrix) > 1e-20, np.diag(matrix), 1.0))
    held = predictor.step_constraints(params) * scale
    held = orthonormal(held.T)
    matrix = matrix * scale * scale[:, None] + held @ held.T
    with suppress(np.linalg.LinAlgError):  # this shows far sooner that there is none
        np.linalg.cholesky(matrix - _FLAT * np.eye(len(matrix)))
        return np.empty((len(matrix), 0))
    values, vectors = np.linalg.eigh(matrix)
    return np.linalg.qr(scale[:, None] * vectors[:, values < _FLAT])[0]


def _candidates(layout: Layout, predictor: SurfacePredictor) -> Iterator[Condition]:
    """Yield conditions in the order in which the literature prefers them."""
    on = {
        axis: [name for name, piece in layout.pieces.items() if piece.axis == axis]
        for axis in ("cohort", "year", "age")
    }
    scaled = {name for group in predictor.gauge.products for name in group.loading_names}
    for degree in range(4):
        for name in on["cohort"]:
            yield from centred(layout, name, degree)
    for degree in range(3):
        for name in on["year"]:
            yield from centred(layout, name, degree)
        yield from _against_factors(layout, on["year"]) if degree == 0 else ()
    for degree in range(3):
        for name in on["age"]:
            yield from centred(layout, name, degree) if name not in scaled else ()
    for name in sorted(scaled):  # their sum is taken, so fix a level instead
        first = np.eye(len(layout.levels[name]))[0]
        yield Condition(name, first, f"{name}[{msg.label(layout.levels[name][0])}] = 0")


def _against_factors(layout: Layout, names: list[str]) -> Iterator[Condition]:
    """Make a piece orthogonal to a known factor that another term has on the same axis."""
    placed = {placed.piece.name: placed for term in layout.fitted for placed in term.pieces}
    for term, fitted in zip(layout.terms, layout.fitted, strict=True):
        if fitted.factor is None:
            continue
        for name in names:
            weights = np.zeros(placed[name].size)
            weights[placed[name].codes] = fitted.factor
            if np.array_equal(weights[placed[name].codes], fitted.factor):
                yield Condition(name, weights, f"sum({name} * {term.factor}) = 0")
