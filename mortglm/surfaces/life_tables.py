"""The life tables of a surface's fitted rates, for one population or for each."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._parallel import seeded_chunks
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.sources import ErrorSource
from mortglm.fitting.fit import Fit
from mortglm.forecast.closing import Close
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.sources import BATCH_SIZE, CentralPath, SampledPaths, Source
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.samples.populations import At, Populations, is_list, labels_by_time
from mortglm.schedules.schedule import Schedule
from mortglm.surfaces.forecasting import rate_model
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import schedule_and_truncation, with_sampling
from mortglm.tables.sampling import FitSampling, ModelTables, TablesReevaluation, cells_of

_DIFFERENCE_STEP = 1e-5  # of the numerical Jacobian, in standard errors


def fitted_life_tables(
    fit: Fit[SurfaceStructure], at: At, selection: Mapping[str, Any], close: Close
) -> LifeTable:
    """Tabulate each population. `selection` holds ``year``, ``cohort``, ``age`` and ``until``."""
    sample = fit.sample
    variables = fit.structure.variables
    settled = {sample.roles["age"], sample.roles["year"]}
    if isinstance(at, Mapping):
        settled.update(name for name, value in at.items() if not is_list(value))
    labels = None
    selections = [at]
    if not settled.issuperset(variables):  # otherwise this needs no data
        populations = Populations.over_years(sample, variables, at)
        labels = populations.labels
        selections = [populations.selection(position) for position in range(len(populations))]

    # The Jacobian is computed only when it is needed. By then the caller may have changed
    # the arguments, so they are copied.
    with msg.collect_warnings() as warnings:
        projectors = [IndexProjector(rate_model(fit, one), steps=None) for one in selections]
        model = _SurfaceTables(fit, projectors, deepcopy(dict(selection)), deepcopy(close))
        tables = [model.tabulate(projector) for projector in projectors]
    msg.issue_warnings(dict.fromkeys(warnings))
    table = tables[0] if labels is None else _join(tables, labels)
    return with_sampling(table, FitSampling(model, len(table.ages)))


@dataclass(frozen=True, eq=False)
class _SurfaceTables(ModelTables):
    """The closed life tables of some populations, as a function of the surface's parameters."""

    fit: Fit
    projectors: list[IndexProjector]  # one for each population
    selection: dict[str, Any]
    close: Close

    def tabulate(self, projector: IndexProjector, params: Array | None = None) -> LifeTable:
        """Return one population's tables: at the estimate, or for each row of reported `params`."""
        source: Source = CentralPath(drift=False)
        if params is not None:
            source = SampledPaths(
                seeded_chunks(len(params), BATCH_SIZE, 0),  # nothing is random, so any seed serves
                pd.RangeIndex(len(params)),
                params,
                drift=False,
                process=False,
                n_jobs=1,
                progress=False,
            )

        selection = self.selection
        if selection["year"] is None and selection["cohort"] is None:
            selection = selection | {"year": projector.years[projector.is_fitted]}
        return ProjectedTables(projector, source, self.close).life_table(**selection)

    def at_draws(self, params: Array) -> Schedule:
        reported = self.fit.coordinates.to_reported(params)
        tables = [self.tabulate(projector, reported) for projector in self.projectors]
        return _stack([schedule_and_truncation(table)[0] for table in tables], len(params))

    def log_rates(self, params: Array | None = None) -> Linearised:
        """Differentiate by forward differences."""
        fit = self.fit
        source = ParameterErrors(fit)
        centre = fit.working_params if params is None else params
        se = source.working_se()
        steps = _DIFFERENCE_STEP * np.where(se > 0, np.minimum(se, 1), 1e-3)

        # The first row has the centre, and each further row moves one parameter by its step.
        rates = self.at_draws(np.vstack([centre, centre + np.diag(steps)])).mx
        log_rates = np.log(np.maximum(rates, 1e-300)).reshape(len(centre) + 1, -1)
        return source.linearise(log_rates[0], (log_rates[1:] - log_rates[0]).T / steps)

    def reevaluation(self, tables: Array) -> TablesReevaluation:
        source = ParameterErrors(self.fit)

        def at(moved: Mapping[ErrorSource, Array]) -> tuple[Schedule, Linearised]:
            params = moved.get(source, self.fit.working_params)
            schedule = self.at_draws(params[None]).select(tables)
            return schedule, self.log_rates(params).take(cells_of(tables, len(schedule.widths)))

        return at


def _join(tables: list[LifeTable], populations: pd.Index) -> LifeTable:
    """Return the tables of all the populations as one set."""
    first = tables[0]
    if not all(table.widths.equals(first.widths) for table in tables):
        raise ValueError(
            "The populations have rates for different ages, so their tables make no set. Choose "
            "ages that all have with age= and until=, or one population: "
            f"at={{{populations.names[0]!r}: ...}}."
        )
    schedules, truncations = zip(*map(schedule_and_truncation, tables), strict=True)
    schedule = _stack(schedules, n_draws=1)
    grid = Grid(schedule.mx, first.ages, labels_by_time(populations, first.labels))
    return LifeTable(grid, schedule, first.ax_rule, np.concatenate(truncations))


def _stack(schedules: Sequence[Schedule], n_draws: int) -> Schedule:
    """Join the populations' schedules, so that each draw's tables stay together."""
    widths = schedules[0].widths

    def stacked(arrays: list[Array]) -> Array:
        by_draw = [array.reshape(n_draws, -1) for array in arrays]
        return np.hstack(by_draw).reshape(-1, len(widths))

    mx = stacked([schedule.mx for schedule in schedules])
    if schedules[0].given_ax is None:
        return Schedule(mx, widths)
    return Schedule(mx, widths, stacked([schedule.ax for schedule in schedules]))
