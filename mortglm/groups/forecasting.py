"""One future for all the groups of `fit_groups`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.base.access import fit_of
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.fitted_populations import with_correlated_indices
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.projected_tables import projectors_of
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors, checksum, for_each_population
from mortglm.forecast.simulation import NSIM, Simulation
from mortglm.groups.group_fits import GroupFits
from mortglm.groups.outcomes import Outcomes
from mortglm.samples.populations import At, NotAMapping


def forecast_groups(
    fits: GroupFits,
    steps: int,
    *,
    drift_uncertainty: bool = True,
    close: Close = KANNISTO,
    at: At = None,
    **options: Any,
) -> Forecast:
    """Return the forecast of every group. The `options` go to each group's own ``forecast``."""
    projectors = _projectors(fits, at, {"steps": steps, "close": close, **options})
    return Forecast(projectors, close=close, drift_uncertainty=drift_uncertainty)


def simulate_groups(
    fits: GroupFits,
    steps: int,
    *,
    nsim: int = NSIM,
    rng: Seed = None,
    parameter_uncertainty: bool = True,
    drift_uncertainty: bool = True,
    process_uncertainty: bool = True,
    close: Close = KANNISTO,
    at: At = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Simulation:
    """Return the simulation of every group. The `options` go to each group's own ``forecast``."""
    if options.pop("bootstrap", None) is not None:
        raise ValueError(
            "A bootstrap is of one fit. Drop bootstrap, or simulate one group: fits[key].simulate."
        )
    # The groups are chosen last, so that a group's paths do not depend on the choice.
    of_groups, of_fits = _split_at(fits, at)
    projectors = _projectors(fits, of_fits, {"steps": steps, "close": close, **options})
    with msg.collect_warnings():  # they come again when the future takes this population
        first = projectors.make(0)
    if first.blocks:
        projectors = with_correlated_indices(projectors)
    if process_uncertainty:
        first.warn_if_smooth()
    return Simulation(
        projectors.where(of_groups),
        nsim,
        rng,
        parameters=parameter_uncertainty,
        drift=drift_uncertainty,
        process=process_uncertainty,
        close=close,
        n_jobs=n_jobs,
        progress=progress,
        identity=first.followed_paths,
    )


class _GroupProjectors:
    """Takes a position among the `groups`, and returns the projectors of that one's forecast."""

    def __init__(self, fits: GroupFits, groups: Array, options: Mapping[str, Any]) -> None:
        self._fits = fits
        self._groups = groups
        self._options = options
        with msg.collect_warnings() as warnings:
            self.first = self._project(0)
        self._first_warnings = warnings

    def __call__(self, group: int) -> Projectors:
        if group > 0:
            return self._project(group)
        msg.issue_warnings(self._first_warnings)
        return self.first

    def only_projector(self, group: int) -> Projector:
        """Return the projector of a group that should be one population."""
        projectors = self(group)
        if projectors.labels is not None:
            raise ValueError(
                f"This group's populations differ in {msg.listing(projectors.labels.names)}, and "
                "the first group's do not. Choose one of them with at=."
            )
        return projectors.make(0)

    def _project(self, group: int) -> Projectors:
        results = self._fits.results(int(self._groups[group]))
        projectors = projectors_of(results.forecast(**self._options))
        return projectors.map(partial(_with_own_parameters, group))


def _split_at(fits: GroupFits, at: At) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the part of `at` that chooses groups, and the part that is for each group's fit."""
    if at is not None and not isinstance(at, Mapping):
        raise NotAMapping(f"at must be a dict by column, such as {{'sex': 'male'}}, not {at!r}.")
    by = fits.keys.names
    of_groups = {name: value for name, value in (at or {}).items() if name in by}
    of_fits = {name: value for name, value in (at or {}).items() if name not in by}
    return of_groups, of_fits


def _projectors(fits: GroupFits, at: At, options: Mapping[str, Any]) -> Projectors:
    """Return a projector for each group, or for each population within each group."""
    of_groups, of_fits = _split_at(fits, at)
    groups = _converged_groups(fits)
    keys = fits.keys[groups]
    of_group = _GroupProjectors(fits, groups, {**options, "at": of_fits or None})
    first = of_group.first

    if first.labels is None:
        projectors = Projectors(keys, of_group.only_projector)
    else:
        projectors = _with_inner_levels(keys, for_each_population(keys, of_group), first.labels)
    key = (len(groups), checksum(fit_of(fits.example()).params))
    return replace(projectors, selection=first.selection, key=key).where(of_groups)


def _converged_groups(fits: GroupFits) -> Array:
    """Return the numbers of the groups that have not failed, with a warning of any others."""
    groups = np.setdiff1d(np.arange(len(fits.keys)), list(fits.failures))
    outcomes = Outcomes(fits.keys, fits.failures)
    if len(groups) > 0:
        outcomes.succeed()
    outcomes.report("are left out")
    return groups


def _with_own_parameters(group: int, projector: Projector) -> Projector:
    projector.fit_number = group
    return projector


def _with_inner_levels(keys: pd.Index, by_group: list[Projectors], inner: pd.Index) -> Projectors:
    """Join the groups' populations. Their labels have the groups' levels, then `inner`'s."""
    made = []
    rows = []
    for key, projectors in zip(keys.to_frame().to_dict("records"), by_group, strict=True):
        own = [{}] if projectors.labels is None else projectors.labels.to_frame().to_dict("records")
        for labels, projector in zip(own, projectors.each(), strict=True):
            made.append(projector)
            rows.append({**projector.population, **key, **labels})
    frame = pd.DataFrame(rows).reindex(columns=[*keys.names, *inner.names])
    is_unlabelled = np.asarray(frame.isna().any(axis=1)) | frame.duplicated()
    if is_unlabelled.any():
        raise ValueError(
            f"The groups' populations do not all differ in {msg.listing(inner.names)} alone. "
            "Choose the same ones for all with at=."
        )
    return Projectors.of(made, pd.MultiIndex.from_frame(frame))
