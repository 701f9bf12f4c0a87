"""The life tables of a surface's fitted rates, for one population or for each."""

from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._parallel import seeded_chunks
from mortglm.engine.information import quadratic_forms
from mortglm.fitting.fit import Fit
from mortglm.forecast.closing import Close
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.sources import BATCH_SIZE, CentralPath, SampledPaths
from mortglm.samples.populations import At, Populations, labels_by_time
from mortglm.schedules.schedule import Schedule
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable, with_sampling
from mortglm.tables.life_table_base import sampling_of, schedule_and_truncation
from mortglm.tables.sampling import FitSampling, Linearisation

_DIFFERENCE_STEP = 1e-5  # of the numerical Jacobian, in standard errors


def fitted_life_tables(
    fit: Fit[SurfaceStructure], at: At, selection: Mapping[str, Any], close: Close
) -> LifeTable:
    """Tabulate each population. `selection` holds ``year``, ``cohort``, ``age`` and ``until``."""
    sample = fit.sample
    variables = fit.structure.variables
    settled = {sample.roles["age"], sample.roles["year"]}
    if isinstance(at, Mapping):
        settled.update(at)
    if settled.issuperset(variables):  # this needs no data
        return _population_tables(fit, at, selection, close)

    populations = Populations.over_years(sample, variables, at)
    with msg.collect_warnings() as warnings:
        tables = [
            _population_tables(fit, populations.selection(position), selection, close)
            for position in range(len(populations))
        ]
    msg.issue_warnings(dict.fromkeys(warnings))
    return tables[0] if populations.labels is None else _join(tables, populations)


def _population_tables(
    fit: Fit[SurfaceStructure], at: At, selection: Mapping[str, Any], close: Close
) -> LifeTable:
    # The Jacobian is computed only when it is needed. By then the caller may have changed
    # the arguments, so they are copied.
    selection = deepcopy(dict(selection))
    projector = IndexProjector(rate_model(fit, at), steps=None)
    if selection["year"] is None and selection["cohort"] is None:
        selection["year"] = projector.years[projector.is_fitted]
    central = CentralPath(drift=False)
    tables: ProjectedTables = ProjectedTables(projector, central, close)

    linearise = partial(_linearise_tables, fit, projector, deepcopy(close), selection)
    return with_sampling(tables.life_table(**selection), FitSampling.lazily(linearise))


def _join(tables: list[LifeTable], populations: Populations) -> LifeTable:
    """Return the tables of all the populations as one set."""
    first = tables[0]
    if not all(table.widths.equals(first.widths) for table in tables):
        raise ValueError(
            "The populations have rates for different ages, so their tables make no set. Choose "
            f"ages that all have with age= and until=, or one population: at={{"
            f"{cast(pd.Index, populations.labels).names[0]!r}: ...}}."
        )
    schedules, truncations = zip(*map(schedule_and_truncation, tables), strict=True)
    mx = np.vstack([schedule.mx for schedule in schedules])
    ax = None
    if schedules[0].given_ax is not None:
        ax = np.vstack([schedule.ax for schedule in schedules])

    grid = Grid(mx, first.ages, labels_by_time(populations.labels, first.labels))
    schedule = Schedule(mx, schedules[0].widths, ax)
    sampling = FitSampling.lazily(partial(_join_linearisations, tables))
    return LifeTable(grid, schedule, first.ax_rule, np.concatenate(truncations), sampling)


def _join_linearisations(tables: list[LifeTable]) -> Linearisation:
    parts = [cast(FitSampling, sampling_of(table)).linearisation for table in tables]
    return parts[0]._replace(jacobian=np.concatenate([part.jacobian for part in parts]))


def _linearise_tables(
    fit: Fit, projector: IndexProjector, close: Close, selection: dict[str, Any]
) -> Linearisation:
    """Differentiate the log rates of the closed life tables, by forward differences."""
    # The first path has the estimates, and each further path moves one parameter by its step.
    scales = np.where(fit.bse > 0, np.minimum(fit.bse, 1), 1e-3)
    steps = _DIFFERENCE_STEP * scales
    params_by_path = np.vstack([fit.params, fit.params + np.diag(steps)])
    n_paths = len(params_by_path)

    batches = seeded_chunks(n_paths, BATCH_SIZE, 0)  # nothing is random, so any seed serves
    paths = SampledPaths(
        batches,
        pd.RangeIndex(n_paths),
        params_by_path,
        drift=False,
        process=False,
        n_jobs=1,
        progress=False,
    )
    tables = ProjectedTables(projector, paths, close).life_table(**selection)
    rates = schedule_and_truncation(tables)[0].mx

    # The log rates are paths by tables by ages, and the Jacobian is tables by ages by parameters.
    log_rates = np.log(np.maximum(rates, 1e-300)).reshape(n_paths, -1, rates.shape[1])
    jacobian = np.moveaxis(log_rates[1:] - log_rates[0], 0, -1) / steps
    return Linearisation.from_fit(
        fit, jacobian, partial(quadratic_forms, matrix=fit.covariance.reported)
    )
