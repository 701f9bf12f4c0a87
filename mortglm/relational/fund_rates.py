"""The rate model of a relational fit, which can follow the paths of a simulated standard."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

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
from mortglm.relational.responses import FundCells, StandardOnPaths
from mortglm.relational.standard import Standard
from mortglm.relational.structure import RelationalStructure
from mortglm.samples.populations import At
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.model_rates import is_grouped
from mortglm.tables.pairing import Labels

_TINY_RATE = 1e-300  # in the place of 0, whose ratios would be NaN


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
    """

    on_nation: Callable[[Array, Mapping[str, Array], Cells, FollowedPaths], Array]
    nation: Followed | None = None
    nation_paths: PathIdentity | None = None
    omits_trend_risk: bool = False
    tail_age: float | None = None


class FundRateModelBuilder(LawRateModelBuilder):
    """Builds a `FundRateModel`."""

    def __init__(self, fit: Fit[LawStructure], at: At, *, on_table_ages: bool = False) -> None:
        super().__init__(fit, at, on_table_ages=on_table_ages)
        self._ages = self._rows.ages
        self._widths = self._rows.widths

    def rate_model(self) -> RateModel:
        model = super().rate_model()
        lookup = cast(RelationalStructure, self._structure).lookup
        table = lookup.table
        if table is None:
            return FundRateModel(**vars(model), on_nation=self._log_rates_on_nation)

        nation = self._nation(table)
        self._period = model.period or 1.0
        self._reads_central_rates = lookup.measure == "rate" and is_grouped(table.widths)
        self._weights_by_survivors = lookup.measure == "rate"
        return FundRateModel(
            **vars(model),
            nation=nation,
            nation_paths=None if table.simulation is None else identity_of(table.simulation),
            on_nation=self._log_rates_on_nation,
            omits_trend_risk=table.is_forecast and nation is None,
            tail_age=table.ages[-1] if table.gives_tail else None,
        )

    def _nation(self, table: Standard) -> Followed | None:
        if table.simulation is None:
            return None
        lookup = cast(RelationalStructure, self._structure).lookup
        last_year = self._rows.years[-1:]
        with msg.collect_warnings():  # `_prepare_cells` issues those of the same cells
            keys = lookup.keys(self._rows.all_ages(last_year, factor_years=last_year))
        population: Labels = {name: key[0] for name, key in zip(table.keys, keys, strict=True)}
        return followed_by(population, axis_of(table.simulation), "The standard")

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
            widths=finite_widths(self._widths)[age],
            rows=rows.ravel(),
            params=params,
            eta=eta,
            standard=partial(self._standard, paths, age, year),
        )
        return np.log(self._response(fund_cells)).reshape(-1, *rows.shape)

    def _standard(
        self,
        paths: FollowedPaths,
        age: Array,
        year: Array,
        age_shift: float = 0,
        year_shift: float = 0,
    ) -> StandardOnPaths:
        """Return the nation's mortality in the fund's cells, each as a mean over its parts.

        The parts' weights are those of the central path. Past the nation's ages or years, a cell
        takes the nearest.
        """
        closing = paths.closing
        grid = closing.projector
        starts = np.append(-np.inf, closing.ages[1:])
        ends = np.append(closing.ages[1:], np.inf)
        first_ages = self._ages[age, None] + age_shift
        last_ages = first_ages + self._widths[age, None]
        # An open row ends a year after the nation's last age, or after its own if that is later.
        last_ages = np.minimum(last_ages, np.maximum(first_ages, closing.ages[-1]) + 1)
        overlap = np.minimum(last_ages, ends) - np.maximum(first_ages, starts)
        cell, part_age = np.nonzero(overlap > AGE_TOLERANCE)
        weights = overlap[cell, part_age][:, None]
        first_parts = np.searchsorted(cell, np.arange(len(age)))

        offsets = grid.period * np.arange(max(round(self._period / grid.period), 1))
        years = np.clip(year[cell, None] + year_shift + offsets, grid.years[0], grid.years[-1])
        part_year = grid.year_position(years, "The standard")

        def mortality(source: FollowedPaths) -> Array:
            if self._reads_central_rates:
                return source.intervals(part_age[:, None], part_year).mx
            return source.hazards(part_age[:, None], part_year)

        central = mortality(paths.central)
        if self._weights_by_survivors:
            hazards = central[0] * weights
            before = np.cumsum(hazards, axis=0) - hazards
            weights = weights * np.exp(before[first_parts[cell]] - before - hazards / 2)
        weights = np.broadcast_to(weights, part_year.shape)
        totals = np.add.reduceat(weights.sum(axis=-1), first_parts)

        def mean(values: Array) -> Array:
            sums = np.add.reduceat((values * weights).sum(axis=-1), first_parts, axis=1)
            return np.maximum(sums / totals, _TINY_RATE)

        return StandardOnPaths(mean(mortality(paths)), mean(central))
