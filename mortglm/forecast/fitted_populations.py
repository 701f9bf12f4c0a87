"""The populations of a fit that ``at=`` leaves open, and a projector for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from mortglm import _messages as msg
from mortglm.forecast.blocks import correlate
from mortglm.forecast.covariates import Covariates, Probe
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.samples.along_lives import Durations, YearOfBirth
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At, Populations
from mortglm.samples.sample import Sample

_MAX_MEASUREMENTS = 500  # a covariate with more fractional values than this names no populations

# Takes a population's ``at=``, and the first population's projector unless it is making that one.
ProjectorAt = Callable[[At, Any], Projector]


def projectors_of_fit(
    sample: Sample,
    variables: Sequence[str],
    at: At,
    projector_at: ProjectorAt,
    probe_at: Callable[[At, float], Probe] | None = None,
    durations: Durations | None = None,
) -> Projectors:
    """Return a projector for each population in the data that has the values in `at`.

    A model that can project any values of its covariates gives `probe_at`, which takes one
    population's ``at=`` and the last year of the future. `durations` are those of a select one.
    """
    labels, measurements = _open_populations(sample, variables, at)
    unset = {}
    # A fit may know births as decimal years, and a book as dates, so `at` must give those.
    if probe_at is not None and sample.roles.get("birth") not in measurements:
        unset = {name: float(f"{sample.frame[name].median():.4g}") for name in measurements}
    typical = {**(at or {}), **unset} if unset else at
    first_at = typical if labels is None else _at_position(typical, labels, 0)
    projector_at = partial(_with_population, sample, variables, projector_at)
    with msg.collect_warnings() as warnings:
        first = projector_at(first_at, None)
    msg.issue_warnings(warnings)

    make_at = partial(_make_at, projector_at, dict(typical or {}), first, frozenset(warnings))
    cohort = (at or {}).get("cohort")
    births = cohort if isinstance(cohort, YearOfBirth) else None
    covariates = None
    if probe_at is not None and (unset or labels is not None or durations or births):
        probe = probe_at(first_at, first.years[-1])
        covariates = Covariates(make_at, probe, unset, durations, births)
    selection = {
        name: value if pd.api.types.is_scalar(value) else ... for name, value in (at or {}).items()
    }
    if labels is None:
        return replace(Projectors.of([first]), selection=selection, covariates=covariates)
    return Projectors(labels, partial(_make, make_at, labels, first), selection, None, covariates)


def with_correlated_indices(projectors: Projectors) -> Projectors:
    """Correlate the shocks to the indices of different populations, as they were in the data.

    That takes every population's past, so it makes all the projectors.
    """
    if projectors.covariates is not None:
        projectors.covariates.require_set()
    made = projectors.each()
    correlate([projector.blocks for projector in made])
    key = ("correlated", projectors.key)
    return replace(projectors, make=made.__getitem__, key=key, covariates=None)


def _open_populations(
    sample: Sample, variables: Sequence[str], at: At
) -> tuple[pd.Index | None, list[str]]:
    """Return the labels of the populations that `at` does not choose between; None for just one.

    Also return the covariates that have too many values to be labels.
    Any fault is left for the first projector to report, which knows what the model needs.
    """
    if not {"age", "year"} <= sample.roles.keys() or not len(sample):
        return None, []
    never_keys = [sample.roles.get(role) for role in ("age", "year", "width", "standard")]
    given = at if isinstance(at, Mapping) else {}
    if all(name in never_keys or name in given for name in variables):
        return None, []
    try:
        with msg.collect_warnings():
            labels = Populations.over_years(sample, variables, at, most=len(sample)).labels
    except ValueError:
        return None, []
    if labels is None:
        return None, []

    levels = labels.to_frame(index=False)
    keys = [name for name in levels if name not in never_keys]
    keys = [name for name in keys if _names_populations(sample, name, keys)]
    measurements = [str(name) for name in keys if _is_measurement(sample.frame[name])]
    keys = [name for name in keys if name not in measurements]
    if not keys:
        return None, measurements
    return levels[keys].drop_duplicates().set_index(keys).sort_index().index, measurements


def _is_measurement(column: pd.Series) -> bool:
    has_many_values = column.dtype.kind == "f" and column.nunique() > _MAX_MEASUREMENTS
    return has_many_values and bool((column % 1 != 0).any())


def _names_populations(sample: Sample, name: str, keys: list[Any]) -> bool:
    """Whether a covariate tells populations apart, rather than changing within each."""
    column = sample.frame[name]
    if column.dtype.kind not in "iuf":
        return True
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
    make_at: Callable[[Mapping[str, Any]], Projector],
    labels: pd.Index,
    first: Projector,
    position: int,
) -> Projector:
    return first if position == 0 else make_at(_at_position(None, labels, position))


def _make_at(
    projector_at: ProjectorAt,
    at: Mapping[str, Any],
    first: Projector,
    issued: frozenset[msg.WarningRecord],
    values: Mapping[str, Any],
) -> Projector:
    """Return one population's projector, without the warnings that the first has `issued`."""
    with msg.collect_warnings() as warnings:
        projector = projector_at({**at, **values}, first)
    msg.issue_warnings(record for record in warnings if record not in issued)
    return projector
