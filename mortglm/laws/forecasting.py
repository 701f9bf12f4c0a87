"""The rate model from which a law is forecast.

Terms in a numeric year are extrapolated as they are. Coefficients for each year, as from
``C(year)``, become period indices, which are forecast as time series.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.estimates.profile import wald_misleads
from mortglm.fitting.fit import Fit
from mortglm.forecast.rate_model import Cells, FittedGrid, Index, RateModel, TableConventions
from mortglm.inference.prediction import PredictionRows, extrapolation_errors, linearised_log_rates
from mortglm.laws.forecast_parameters import covariance_of, drawn_parameters
from mortglm.laws.life_tables import grouping_warnings
from mortglm.laws.records import calendar_years
from mortglm.laws.structure import LawStructure
from mortglm.samples.formulas import names_in
from mortglm.samples.periods import period_length
from mortglm.samples.populations import At, Populations
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole

# A column that holds a cell's true year while the year's own column is set to a fitted level.
CALENDAR_YEAR_COLUMN = "_calendar_year"
# The `kind` of the warning that a standard's tail rests on much younger ages.
EXTRAPOLATED_STANDARD = "extrapolated standard"

_LAST_TABLE_AGE = 120  # as in a law's life table
_LARGEST_ETA = 100.0  # so that exp(eta) stays finite on an extreme path


class _ForecastRows:
    """Builds the rows of data that a law needs, for one population at any ages and years.

    With `on_table_ages`, the age groups are those of the law's life table, and not those fitted.
    The `younger` ones, as a row of starts and a row of widths, come before either.

    Attributes
    ----------
    ages, widths, years : ndarray
        The age groups, and the fitted years.
    year_factors : list of str
        The categorical columns that have one level for each fitted year.
    has_other_trend : bool
        Whether anything else in a row changes with the year.
    has_own_indices : bool
        Whether the year factors' coefficients differ between populations.
    """

    def __init__(
        self, fit: Fit[LawStructure], at: At, *, on_table_ages: bool, younger: Array | None = None
    ) -> None:
        sample = fit.sample
        structure = fit.structure
        _check_can_forecast(sample)
        self.is_of_lives = bool(sample.time_varying_columns)
        self._age_column = sample.roles["age"]
        self._year_column = sample.roles["year"]
        self._width_column = sample.roles.get("width", "width")

        ages, self.widths = sample.age_groups()
        if (np.diff(ages) == 0).any():
            raise ValueError("A forecast needs the same age groups in every year.")
        if on_table_ages:
            has_standard = structure.step_ages() is not None  # which is kept to its own end
            last_age = np.inf if has_standard else _LAST_TABLE_AGE
            ages, self.widths = structure.age_groups(sample, ages[0], last_age)
        if younger is not None:
            ages, self.widths = np.hstack([younger, [ages, self.widths]])
        self.ages = integers_if_whole(ages)
        self.years = integers_if_whole(np.unique(sample.numbers("year")))
        if self.is_of_lives:
            years = calendar_years.observed_years(sample)
            if self._year_column not in _categorical_columns(structure, len(years)):
                years = calendar_years.years_of_lives(sample)  # the formula covers any gap
            self.years = integers_if_whole(years)

        self._levels_by_year = self._find_year_factors(structure, sample.frame)
        self.year_factors = list(self._levels_by_year)
        set_by_cell = (self._width_column, *self.year_factors)
        covariates = [name for name in structure.variables if name not in set_by_cell]
        self.population = Populations.one(sample, covariates, at)
        self.has_own_indices = _interact(structure, self.year_factors, self.population.levels)

        self._uses_year = self._year_column in structure.variables
        self._by_calendar = structure.uses_calendar_year
        self._year_width = period_length(sample) if "year_width" in sample.frame else None
        has_changing_covariates = bool(self.population.at_functions or self.population.derived)
        self.has_other_trend = (
            self._by_calendar or self._year_column in covariates or has_changing_covariates
        )

    def cells(self, ages: Array, years: Array, factor_years: Array) -> pd.DataFrame:
        """Return a row for each age and year, with the year factors' levels in `factor_years`."""
        cells = self.population.frame(ages, years=years)
        if self.is_of_lives:
            cells[self._year_column] = years + calendar_years.MID_YEAR
        if not self._uses_year:
            del cells[self._year_column]
        cells[self._width_column] = self.widths_of(cells)
        if self._by_calendar:
            cells[CALENDAR_YEAR_COLUMN] = years
            if self._year_width is not None:
                cells["year_width"] = self._year_width
        for name, levels in self._levels_by_year.items():
            cells[name] = levels.reindex(factor_years).array
        return cells

    def all_ages(self, years: Array, factor_years: Array) -> pd.DataFrame:
        """Return the rows of every age in each year."""
        n_ages = len(self.ages)
        ages = np.tile(self.ages, len(years))
        return self.cells(ages, years.repeat(n_ages), factor_years.repeat(n_ages))

    def widths_of(self, cells: pd.DataFrame) -> Array:
        return self.widths[np.searchsorted(self.ages, cells[self._age_column])]

    def _find_year_factors(
        self, structure: LawStructure, frame: pd.DataFrame
    ) -> dict[str, pd.Series]:
        """Return the level in each year, for each column whose levels are the fitted years."""
        n_years = len(self.years)
        levels_by_year = {}
        for name in _categorical_columns(structure, n_years):
            if self.is_of_lives:  # the year runs along each life, as in C(year // 1)
                if name == self._year_column:
                    middles = self.years + calendar_years.MID_YEAR
                    levels_by_year[name] = pd.Series(middles, index=self.years)
                continue
            distinct_pairs = frame[list({name, self._year_column})].drop_duplicates()
            if len(distinct_pairs) == n_years:
                row_years = frame[self._year_column].to_numpy()
                levels_by_year[name] = frame[name].groupby(row_years).first()
        return levels_by_year


def typical_cells(fit: Fit[LawStructure], at: At, future_year: float) -> pd.DataFrame:
    """Return rows of the first and last age in the last fitted year, and a middle age's later."""
    rows = _ForecastRows(fit, at, on_table_ages=False)
    ages = rows.ages[[0, -1, len(rows.ages) // 2]]
    fitted = np.full(len(ages), rows.years[-1])
    return rows.cells(ages, np.append(fitted[:-1], future_year), factor_years=fitted)


def _check_can_forecast(sample: Sample) -> None:
    sample.require_data()
    if sample.time_varying_columns:
        calendar_years.require_birth(sample)
    for role in ("age", "year"):
        if role not in sample.roles:
            raise ValueError(
                f"A forecast needs the {role} at which each row starts, as a number. Add a "
                f'column {role!r}, or name it with {role}="<column>", and fit again.'
            )


def _categorical_columns(structure: LawStructure, n_levels: int) -> list[str]:
    """Return the columns that some term reads as a factor of `n_levels` levels, if over one."""
    if n_levels <= 1:
        return []
    columns = []
    for design in structure.designs:
        if not design.variables or design.info is None:
            continue
        for factor, info in design.info.factor_infos.items():
            if info.categories is not None and len(info.categories) == n_levels:
                mentioned = names_in(factor.code).values
                columns += [name for name in mentioned if name in design.variables]
    return list(dict.fromkeys(columns))


def _interact(structure: LawStructure, columns: Iterable[str], others: Iterable[Hashable]) -> bool:
    """Return whether some term uses one of the `columns` and one of the `others`."""
    for design in structure.designs:
        if not design.variables or design.info is None:
            continue
        for term in design.info.terms:
            used = {name for factor in term.factors for name in names_in(factor.code).values}
            if used.intersection(columns) and used.intersection(others):
                return True
    return False


def _with_derived(covariance: Array, derived: Array) -> Array:
    """Return the covariance of the parameters, followed by `derived` times them."""
    if len(derived) == 0:
        return covariance
    cross = derived @ covariance
    return np.block([[covariance, cross.T], [cross, cross @ derived.T]])


class LawRateModelBuilder:
    """Builds a law's `RateModel`, and evaluates that model's log rates in any year.

    At age x in year t, with T the last fitted year,

        eta(x, t) = X(x, t) b + sum_j profile_j(x) (index_j(t) - index_j(T)),

    where the year factors in X stay at their levels of year T. A shape that has a value for each
    year is an index too.
    """

    def __init__(
        self,
        fit: Fit[LawStructure],
        at: At,
        *,
        on_table_ages: bool = False,
        younger: Array | None = None,
        drawn: Array | None = None,
    ) -> None:
        self._fit = fit
        self._structure = fit.structure
        self._at = at
        self._rows = _ForecastRows(fit, at, on_table_ages=on_table_ages, younger=younger)
        if self._rows.is_of_lives:
            last_year = self._rows.years[-1:]
            cells = self._rows.all_ages(last_year, factor_years=last_year)
            calendar_years.require_no_seasons(fit, cells, self._rows.widths)
        self._drawn = self._choose_drawn_parameters() if drawn is None else drawn
        self._estimate = fit.params
        self._n_params = len(self._drawn)
        self._coordinates = fit.coordinates

        # An index's fitted values are its loadings, years by parameters, times the parameters.
        self._loadings: dict[str, Array] = {}
        self._profiles: dict[str, Array] = {}  # of each index of eta, as ages by nodes
        if self._rows.year_factors:
            self._add_eta_indices()
            self._add_shape_indices()

        # The rate model's parameters are the drawn ones, and then each index's values by year.
        n_years = len(self._rows.years)
        self._index_positions = {
            name: self._n_params + n_years * number + np.arange(n_years)
            for number, name in enumerate(self._loadings)
        }

    def __getstate__(self) -> dict[str, Any]:
        # After `_prepare_cells`, workers and pickles can do without the fit and its data.
        unneeded = ("_fit", "_structure", "_rows", "_at")
        return {name: value for name, value in vars(self).items() if name not in unneeded}

    def rate_model(self) -> RateModel:
        fit = self._fit
        rows = self._rows
        is_exact = self._structure.integration == "exact"
        estimates = fit.params[self._drawn]
        derived = np.vstack([np.empty((0, self._n_params)), *self._loadings.values()])
        floors = {name: shape.limits[0] for name, shape in self._structure.predictor.shapes.items()}
        indices = [
            Index(name, rows.years, positions, floor=floors.get(name, -np.inf))
            for name, positions in self._index_positions.items()
        ]
        observed = partial(rows.population.crude_rates, rows.ages, rows.widths, rows.years[-1])
        period = 1.0 if rows.is_of_lives else period_length(fit.sample)
        conventions = TableConventions(
            keeps_q=fit.sample.family.counts_lives or is_exact,
            smooth=is_exact,
            widths_confirmed="last age" in fit.sample.call.confirmed,
            kept_open_group=self._structure.kept_open_group,
            warnings=grouping_warnings(fit),
        )
        return RateModel(
            grid=FittedGrid(rows.ages, rows.widths, rows.years, period),
            params=np.append(estimates, derived @ estimates),
            names=[fit.names[position] for position in self._drawn],
            other_names=set(np.delete(fit.names, self._drawn).tolist()),
            cov=_with_derived(covariance_of(fit, self._drawn), derived),
            indices=indices,
            has_own_indices=rows.has_own_indices,
            predictor=self._log_rates,
            design=self._prepare_cells,
            observed=None if rows.is_of_lives else observed,
            derived=derived,
            conventions=conventions,
            by_own_law=self._rate_model_on_table_ages,
            transform=self._structure.transform,
            error_distribution=fit.error_distribution,
            extrapolation_errors=None if fit.spec.penalty is None else self._extrapolation_errors,
            new_effects=self._new_effects if self._structure.random_terms else None,
            is_skewed=self._is_skewed if self._structure.shapes else None,
        )

    def _choose_drawn_parameters(self) -> Array:
        """Return the positions among the fit's parameters of those that the rate model has."""
        rows = self._rows
        if not self._structure.predictor.is_sparse:
            return np.arange(len(self._fit.params))
        for term in self._structure.random_terms:
            if set(term.variables) & set(rows.year_factors):
                raise ValueError(
                    f"{term.name} cannot be forecast beside a factor with a level for each year. "
                    "Leave out one of them, or make the year a number, as in year + re(year)."
                )
        last_year = np.full(len(rows.years), rows.years[-1])
        with msg.collect_warnings():  # `_prepare_cells` issues those of the same cells
            cells = rows.all_ages(rows.years, factor_years=last_year)
            return drawn_parameters(self._fit, cells, rows.widths_of(cells), len(rows.years))

    def _drawn_positions(self, positions: slice) -> slice:
        """Return where those of these parameters that are drawn stand in the rate model."""
        start, stop = np.searchsorted(self._drawn, [positions.start, positions.stop])
        return slice(start, stop)

    # The functions that the rate model calls.

    def _rate_model_on_table_ages(self) -> RateModel:
        """Return the rate model on all the ages of the law's life table, for ``close="law"``."""
        return self._rate_model_on(on_table_ages=True)

    def _rate_model_on(self, *, on_table_ages: bool, younger: Array | None = None) -> RateModel:
        """Return the rate model on other ages, which are as in `_ForecastRows`."""
        with msg.collect_warnings() as records:  # the warnings on `at` have been issued already
            builder = type(self)(
                self._fit, self._at, on_table_ages=on_table_ages, younger=younger, drawn=self._drawn
            )
            extended = builder.rate_model()
        msg.issue_warnings(record for record in records if record.kind == EXTRAPOLATED_STANDARD)
        params = self.rate_model().params
        if extended.params.shape != params.shape or not np.allclose(extended.params, params):
            raise ValueError('The yearly coefficients do not reach other ages: drop close="law".')
        return extended

    def _extrapolation_errors(self, ages: Array, years: Array) -> Array:
        """Return the errors of going beyond the smooths' grids and the fitted levels, by cell."""
        fit = self._fit
        rows = self._prediction_rows(ages, years)
        return extrapolation_errors(fit, rows, rows.rates(fit.working_params).sparse_jacobian())

    def _is_skewed(self) -> bool:
        """Whether the delta method misleads about the rates of the last fitted year."""
        ages = self._rows.ages
        rows = self._prediction_rows(ages, np.full(len(ages), self._rows.years[-1]))
        return wald_misleads(linearised_log_rates(self._fit, rows))

    def _new_effects(self, ages: Array, years: Array) -> list[str]:
        """Return the names of the random effects of these cells that were not fitted."""
        new_levels = self._prediction_rows(ages, years).new_levels(self._fit, linear=False)
        pairs = zip(self._structure.random_terms, new_levels, strict=True)
        return [name for term, new in pairs for name in term.names_of(new.levels)]

    def _prediction_rows(self, ages: Array, years: Array) -> PredictionRows:
        last_year = np.full(len(years), self._rows.years[-1])
        with msg.collect_warnings():  # `_prepare_cells` issues those of the same cells
            frame = self._rows.cells(ages, years, factor_years=last_year)
            return PredictionRows(self._fit.spec, frame, "rate", {})

    def _prepare_cells(self, ages: Array, years: Array) -> Array:
        """Store the predictor of the distinct cells, and return each cell's row in it."""
        last_year = np.full(len(years), self._rows.years[-1])
        frame = self._rows.cells(ages, years, factor_years=last_year)
        cell_rows = frame.groupby(list(frame), sort=False, observed=True).ngroup().to_numpy()
        _, first_cells = np.unique(cell_rows, return_index=True)
        distinct = frame.iloc[first_cells]
        self._cell_predictor = self._structure.predictor_on(
            distinct, self._rows.widths_of(distinct)
        )
        return cell_rows[:, None]

    def _log_rates(self, params: Array, indices: Mapping[str, Array], cells: Cells) -> Array:
        """Return the log rates as paths by cells. `params` is paths by parameters."""
        predictor = self._cell_predictor
        cell_rows = np.asarray(cells.design)[..., 0]
        rows, to_cells = np.unique(cell_rows, return_inverse=True)
        to_cells = to_cells.reshape(cell_rows.shape)

        shapes = []
        for name, shape in predictor.shapes.items():
            lower, upper = shape.limits
            if name in indices:  # the index has its own floor
                shapes.append(np.minimum(indices[name], upper))
            else:
                positions = self._drawn_positions(predictor.shape_slices[name])
                values = params[:, positions] @ shape.design[rows].T
                shapes.append(np.clip(values, lower, upper)[:, to_cells])

        rates: Array | float = 0.0
        for node, eta in enumerate(self._etas(params, indices, cells)):
            # The hazard takes a last axis of nodes, which here has length 1.
            arguments = [values[..., None] for values in (eta, *shapes)]
            selection = cell_rows if predictor.rule.n_nodes == 1 else (cell_rows[..., None], node)
            hazard = predictor.hazard(*arguments, rows=selection).value[..., 0]
            rates = rates + predictor.rule.weights[node] * hazard
        return np.log(rates)

    def _etas(self, params: Array, indices: Mapping[str, Array], cells: Cells) -> Iterator[Array]:
        """Yield eta at each node of the cells' age groups, as paths by cells."""
        predictor = self._cell_predictor
        cell_rows = np.asarray(cells.design)[..., 0]
        rows, to_cells = np.unique(cell_rows, return_inverse=True)
        to_cells = to_cells.reshape(cell_rows.shape)
        coefficients = self._coordinates.to_working(params[:, : predictor.design.shape[-1]])

        by_path = (-1,) + (1,) * cell_rows.ndim  # an array shape that broadcasts over the cells
        index_changes = {}
        for name in self._profiles:
            last_fitted = params[:, self._index_positions[name][-1]]
            index_changes[name] = indices[name] - last_fitted.reshape(by_path)

        for node in range(predictor.rule.n_nodes):
            eta = coefficients @ predictor.design[rows, node].T + predictor.offset[rows]
            if predictor.is_sparse:
                eta += self._sparse_terms(params, rows * predictor.rule.n_nodes + node)
            eta = eta[:, to_cells]
            for name, change in index_changes.items():
                eta = eta + change * self._profiles[name][cells.age, node]
            yield np.minimum(eta, _LARGEST_ETA)

    def _sparse_terms(self, params: Array, nodes: Array) -> Array:
        """Return what the sparse columns add to eta, as paths by these nodes of the cells."""
        predictor = self._cell_predictor
        matrix = cast(SparseColumns, predictor.sparse_columns).matrix[nodes]
        positions = slice(predictor.design.shape[-1], predictor.eta_slice.stop)
        in_model = self._drawn_positions(positions)
        drawn = self._drawn[in_model]
        changes = params[:, in_model] - self._estimate[drawn]
        from_changes = matrix[:, drawn - positions.start] @ changes.T
        return matrix @ self._estimate[positions] + from_changes.T

    # Finding the indices.

    def _add_eta_indices(self) -> None:
        """Write the columns of X that change with the year factors as profiles times loadings."""
        years = self._rows.years
        matrix = self._design_matrix(np.full(len(years), years[-1]), factor_years=years)
        if self._rows.has_other_trend:
            self._check_no_interaction_with_trend(matrix)
        columns = np.flatnonzero((matrix != matrix[-1]).any(axis=(0, 1, 2)))
        if len(columns) == 0:
            return

        # Each column in each year is a candidate profile. Keep a linearly independent set.
        by_year = matrix[..., columns].reshape(len(years), -1, len(columns))
        candidate_columns, candidate_years = np.nonzero(by_year.any(axis=1).T)
        candidates = by_year[candidate_years, :, candidate_columns]
        kept = independent_rows(candidates)
        profiles = candidates[kept]
        profile_columns = columns[candidate_columns[kept]]

        # Regress each column in each year on the profiles, which are scaled for accuracy.
        norms = np.linalg.norm(profiles, axis=1, keepdims=True)
        regression_matrix = np.linalg.pinv((profiles / norms).T) / norms
        loadings = np.zeros((len(profiles), len(years), self._n_params))
        loadings[..., columns] = (regression_matrix @ by_year).swapaxes(0, 1)

        for profile, loading, column in zip(profiles, loadings, profile_columns, strict=True):
            name = self._new_index_name(profile, self._structure.coefficient_names[column])
            self._profiles[name] = profile.reshape(matrix.shape[1:3])
            self._loadings[name] = loading

    def _check_no_interaction_with_trend(self, matrix: Array) -> None:
        """Refuse year factors whose effect differs between a row's own year and the last year.

        `matrix` is X in the last year, at each level of the year factors.
        """
        years = self._rows.years
        last_year = np.full(len(years), years[-1])
        as_fitted = self._design_matrix(years, factor_years=years)
        at_last_level = self._design_matrix(years, factor_years=last_year)
        if not np.allclose(as_fitted - at_last_level, matrix - matrix[-1]):
            raise ValueError(
                f"The yearly coefficients of {msg.listing(self._rows.year_factors)} multiply "
                "something that itself changes by year, which cannot be forecast. Take that "
                "interaction out of the model."
            )

    def _new_index_name(self, profile: Array, coefficient_name: str) -> str:
        """Name an index "level" if its profile is flat, or after what its factor multiplies."""
        if np.ptp(profile) == 0:
            name = "level"
        else:
            prefixes: tuple[str, ...] = ()
            for factor in self._rows.year_factors:
                prefixes += (f"C({factor}", f"{factor}[")
            others = [text for text in coefficient_name.split(":") if not text.startswith(prefixes)]
            name = ":".join(others) or coefficient_name
        while name in self._loadings or name in self._structure.shapes:
            name += "'"
        return name

    def _add_shape_indices(self) -> None:
        """Make an index of each shape whose formula uses a year factor."""
        years = self._rows.years
        frame = self._rows.all_ages(np.full(len(years), years[-1]), factor_years=years)
        for name, shape in self._structure.shapes.items():
            if not set(shape.variables) & set(self._rows.year_factors):
                continue
            design = shape.design_on(frame).design.reshape(len(years), len(self._rows.ages), -1)
            if not np.allclose(design, design[:, :1]):
                raise ValueError(f"A {name} that changes by both year and age cannot be forecast.")
            loadings = np.zeros((len(years), self._n_params))
            positions = self._structure.predictor.shape_slices[name]
            loadings[:, self._drawn_positions(positions)] = design[:, 0]
            self._loadings[name] = loadings

    def _design_matrix(self, years: Array, factor_years: Array) -> Array:
        """Return X as years by ages by nodes by coefficients."""
        frame = self._rows.all_ages(years, factor_years)
        nodes = self._structure.nodes(frame, self._rows.widths_of(frame))
        matrix = self._structure.design_matrix(nodes)
        return matrix.reshape(len(years), len(self._rows.ages), *matrix.shape[1:])
