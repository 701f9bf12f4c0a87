"""The rate model of a relational fit, which can follow the paths of a simulated standard."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.forecast.basis.followed import Followed, FollowedPaths
from mortglm.forecast.basis.futures import followed_by
from mortglm.forecast.projected_tables import axis_of
from mortglm.forecast.rate_model import Cells, RateModel
from mortglm.forecast.simulation import identity_of
from mortglm.forecast.sources import PathIdentity
from mortglm.laws.forecasting import LawRateModelBuilder
from mortglm.laws.structure import LawStructure
from mortglm.relational.fund_grid import FundGrid
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.responses import FundCells, Response
from mortglm.relational.standard import Standard
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.pairing import Labels


@dataclass(frozen=True, kw_only=True)
class FundRateModel(RateModel):
    """A `RateModel`, with what it needs to know of its standard.

    Attributes
    ----------
    nation : Followed or None
        The fund's population of a simulated standard.
    on_nation : callable
        ``on_nation(params, indices, cells, paths)`` is `predictor` on these paths of the nation.
    nation_paths : PathIdentity or None
        The identity of that simulation's paths.
    omits_trend_risk : bool
        Whether the standard is a central forecast.
    tail_age : float or None
        The standard's last age, if tables are by default to take their oldest rates from it.
    cohort_range : (float, float) or None
        The first and last year of birth of a standard by cohort.
    younger_groups : array
        The standard's age groups below those of the grid: a row of starts and a row of widths.
    with_younger : callable or None
        Returns the same model with some of those groups too.
    """

    on_nation: Callable[[Array, Mapping[str, Array], Cells, FollowedPaths], Array]
    nation: Followed | None = None
    nation_paths: PathIdentity | None = None
    omits_trend_risk: bool = False
    tail_age: float | None = None
    cohort_range: tuple[float, float] | None = None
    younger_groups: Array = field(default_factory=lambda: np.empty((2, 0)))
    with_younger: Callable[[Array], RateModel] | None = None


class FundRateModelBuilder(LawRateModelBuilder):
    """Builds a `FundRateModel`."""

    _response: Response  # if the standard is a simulation

    def __init__(
        self,
        fit: Fit[LawStructure],
        at: At,
        *,
        on_table_ages: bool = False,
        younger: Array | None = None,
        drawn: Array | None = None,
    ) -> None:
        super().__init__(fit, at, on_table_ages=on_table_ages, younger=younger, drawn=drawn)
        self._on_table_ages = on_table_ages
        period = None if self._rows.is_of_lives else period_length(fit.sample)
        lookup = self._lookup
        shift = 0.0 if lookup.table is None else lookup.table.age_shift
        ages = self._rows.ages + shift
        self._grid = FundGrid(ages, self._rows.widths, period or 1.0, lookup.measure)

    def rate_model(self) -> RateModel:
        model = FundRateModel(**vars(super().rate_model()), on_nation=self._log_rates_on_nation)
        table = self._lookup.table
        if table is None:
            return model
        follows_cohorts = not pd.api.types.is_number((self._at or {}).get("cohort"))
        model = replace(
            model,
            tail_age=table.served_ages[-1] if table.gives_tail else None,
            cohort_range=table.cohort_range if follows_cohorts else None,
            younger_groups=self._younger_groups(table),
            with_younger=self._rate_model_with_younger,
        )
        if table.simulation is None:
            return replace(model, omits_trend_risk=table.is_forecast)
        nation = followed_by(self._population(table), axis_of(table.simulation), "The standard")
        return replace(model, nation=nation, nation_paths=identity_of(table.simulation))

    @property
    def _lookup(self) -> StandardLookup:
        return cast(RelationalStructure, self._structure).lookup

    def _younger_groups(self, table: Standard) -> Array:
        """Return the starts and widths of the standard's groups below the first one here."""
        first = self._rows.ages[0]
        starts = table.served_ages
        if table.has_single_ages or (self._rows.is_of_lives and not self._on_table_ages):
            starts = first - np.arange(np.floor(first - starts[0]), 0, -1)
        starts = starts[(starts >= 0) & (starts < first - AGE_TOLERANCE)]
        return np.array([starts, np.diff(starts, append=first)])

    def _rate_model_with_younger(self, groups: Array) -> RateModel:
        return self._rate_model_on(on_table_ages=self._on_table_ages, younger=groups)

    def _population(self, table: Standard) -> Labels:
        """Return the labels by which this population of the fund picks its tables."""
        last_year = self._rows.years[-1:]
        with msg.collect_warnings():  # `_prepare_cells` issues those of the same cells
            keys = self._lookup.keys(self._rows.all_ages(last_year, factor_years=last_year))
        return {name: key[0] for name, key in zip(table.keys, keys, strict=True)}

    def _prepare_cells(self, ages: Array, years: Array) -> Array:
        """Prepare the response too, and return each cell's row in that as a second column."""
        rows = super()._prepare_cells(ages, years)
        structure = cast(RelationalStructure, self._structure)
        if structure.lookup.table is None or structure.lookup.table.simulation is None:
            return rows
        last_year = np.full(len(years), self._rows.years[-1])
        with msg.collect_warnings():
            frame = self._rows.cells(ages, years, factor_years=last_year)
            self._response = structure.response(structure.nodes(frame, self._rows.widths_of(frame)))
        return np.column_stack([rows, np.arange(len(rows))])

    def _log_rates_on_nation(
        self, params: Array, indices: Mapping[str, Array], cells: Cells, paths: FollowedPaths
    ) -> Array:
        rows = np.asarray(cells.design)[..., 1]
        age = np.broadcast_to(cells.age, rows.shape).ravel()
        year = np.broadcast_to(cells.year, rows.shape).ravel()

        def flat(values: Array) -> Array:
            return np.broadcast_to(values, (len(values), *rows.shape)).reshape(len(values), -1)

        def eta() -> Array:
            return flat(np.mean(list(self._etas(params, indices, cells)), axis=0))

        fund_cells = FundCells(
            rates=flat(np.exp(self._log_rates(params, indices, cells))),
            widths=finite_widths(self._grid.widths)[age],
            rows=rows.ravel(),
            params=params,
            eta=eta,
            standard=partial(self._grid.mortality, paths, age, year),
        )
        return np.log(self._response(fund_cells)).reshape(-1, *rows.shape)
