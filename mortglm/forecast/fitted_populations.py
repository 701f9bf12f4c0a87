"""The populations of a fit that ``at=`` leaves open, and a projector for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from mortglm import _messages as msg
from mortglm.forecast.blocks import correlate
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At, Populations
from mortglm.samples.sample import Sample

_MAX_MEASUREMENTS = 500  # a covariate with more fractional values than this names no populations

# Takes a population's ``at=``, and the first population's projector unless it is making that one.
ProjectorAt = Callable[[At, Any], Projector]


def projectors_of_fit(
    sample: Sample, variables: Sequence[str], at: At, projector_at: ProjectorAt
) -> Projectors:
    """Return a projector for each population in the data that has the values in `at`."""
    labels = _open_populations(sample, variables, at)
    projector_at = partial(_with_population, sample, variables, projector_at)
    with msg.collect_warnings() as warnings:
        first = projector_at(at if labels is None else _at_position(at, labels, 0), None)
    msg.issue_warnings(warnings)

    selection = {name: value for name, value in (at or {}).items() if pd.api.types.is_scalar(value)}
    if labels is None:
        return replace(Projectors.of([first]), selection=selection)
    make = partial(_make, projector_at, dict(at or {}), labels, first, frozenset(warnings))
    return Projectors(labels, make, selection)


def with_correlated_indices(projectors: Projectors) -> Projectors:
    """Correlate the shocks to the indices of different populations, as they were in the data.

    That takes every population's past, so it makes all the projectors.
    """
    made = projectors.each()
    correlate([projector.blocks for projector in made])
    return replace(projectors, make=made.__getitem__, key=("correlated", projectors.key))


def _open_populations(sample: Sample, variables: Sequence[str], at: At) -> pd.Index | None:
    """Return the labels of the populations that `at` does not choose between; None for just one.

    Any fault is left for the first projector to report, which knows what the model needs.
    """
    if not {"age", "year"} <= sample.roles.keys() or not len(sample):
        return None
    never_keys = [sample.roles.get(role) for role in ("age", "year", "width", "standard")]
    given = at if isinstance(at, Mapping) else {}
    if all(name in never_keys or name in given for name in variables):
        return None
    try:
        with msg.collect_warnings():
            labels = Populations.over_years(sample, variables, at, most=len(sample)).labels
    except ValueError:
        return None
    if labels is None:
        return None

    levels = labels.to_frame(index=False)
    keys = [name for name in levels if name not in never_keys]
    keys = [name for name in keys if _names_populations(sample, name, keys)]
    return levels[keys].drop_duplicates().set_index(keys).sort_index().index if keys else None


def _names_populations(sample: Sample, name: str, keys: list[Any]) -> bool:
    """Whether a covariate tells populations apart, rather than changing within each."""
    column = sample.frame[name]
    if column.dtype.kind not in "iuf":
        return True
    if column.nunique() > _MAX_MEASUREMENTS and (column % 1 != 0).any():
        return False
    if not sample.has_one_rate_per_row:  # a life's covariates stay the same as the years pass
        return True
    coarser = [key for key in keys if sample.frame[key].nunique() < column.nunique()]
    cell = [sample.roles["age"], sample.roles["year"]]
    by_cell = column.groupby([sample.frame[key] for key in [*coarser, *cell]], observed=True)
    return bool(by_cell.nunique().max() > 1)


def _at_position(at: At, labels: pd.Index, position: int) -> dict[Any, Any]:
    values = labels[position] if isinstance(labels, pd.MultiIndex) else [labels[position]]
    return {**(at or {}), **dict(zip(labels.names, values, strict=True))}


def _with_population(
    sample: Sample,
    variables: Sequence[str],
    projector_at: ProjectorAt,
    at: At,
    first: Projector | None,
) -> Projector:
    projector = projector_at(at, first)
    projector.population = population_of(sample, variables, at)
    return projector


def _make(
    projector_at: ProjectorAt,
    at: At,
    labels: pd.Index,
    first: Projector,
    issued: frozenset[msg.WarningRecord],
    position: int,
) -> Projector:
    """Return one population's projector, without the warnings that the first has `issued`."""
    if position == 0:
        return first
    with msg.collect_warnings() as warnings:
        projector = projector_at(_at_position(at, labels, position), first)
    msg.issue_warnings(record for record in warnings if record not in issued)
    return projector
