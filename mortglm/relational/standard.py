"""A standard table, and its mortality over any age group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.simulation import Simulation
from mortglm.laws.forecasting import EXTRAPOLATED_STANDARD
from mortglm.samples.population_labels import sex_in_name
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.age_basis import basis_of
from mortglm.tables.build import warn_of_pivotal_ages
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import (
    own_last_positions,
    population_of_tables,
    sampling_of,
    schedule_and_truncation,
    shared_labels,
)
from mortglm.tables.plausibility import (
    MANY_LIVES,
    PER_PERSON_REMEDY,
    PLATEAU_AGE,
    jumps_at_last_age,
    seems_truncated,
    too_large_for_rates,
)
from mortglm.tables.sampling import PoissonSampling

# The cumulative hazard that stands for q = 1, which it gives to the last digit.
CERTAIN_DEATH = 37.0
_WIDEST_SEARCHED = 130  # years of a row in which a message looks for absent ages


@dataclass(frozen=True, eq=False)
class Standard:
    """Mortality by age, in one table or many. NaN marks a cell that the standard lacks.

    A saved fit holds these fields by name, so add fields but change none.
    """

    ages: Array
    widths: Array  # finite: an open group counts as long as the group before it
    rates: Array  # tables by ages
    hazards: Array  # -log(1 - q) / width
    labels: pd.MultiIndex | None  # its names are the columns that pick a row's table
    is_open: bool | None  # whether the last age is an open group; None if it does not say
    is_truncated: bool = False  # whether its last group is open only because its data stop
    exposures: Array | None = None  # person-years, as tables by ages; NaN where unknown
    population: Mapping[str, Any] = field(default_factory=dict)  # the labels of all its tables
    kept_open_group: tuple[float, float] | None = None  # as in `TableConventions`
    extrapolated_from: float | None = None  # the age at which a tail starts, if that is early
    # A model's own open group, which its closed tail has replaced: the age, and each table's rate.
    open_age: float | None = None
    open_rates: Array | None = None
    # Ages for each table, inf if it has none: where its data stop while mortality still rises,
    # and where an open group starts in which mortality still rises.
    data_ends: Array | None = None
    open_starts: Array | None = None
    is_forecast: bool = False  # whether its later years are a central forecast
    gives_tail: bool = False  # whether a fund's future takes its oldest ages by default
    simulation: Simulation | None = None  # whose central forecast it is; no file can hold this
    is_select: bool = False  # whether its tables by duration are select and ultimate ones
    age_shift: float = 0.0  # its age less that of the rows: 0.5 if it is by age nearest birthday

    @classmethod
    def of_life_table(cls, table: LifeTable) -> Self:
        """Take the rates and the probabilities of a life table."""
        schedule, is_truncated = schedule_and_truncation(table)
        widths = schedule.widths.copy()
        if schedule.is_open:
            widths[-1] = widths[-2] if len(widths) > 1 else 1.0
        hazards = as_hazards(schedule.qx, widths)
        if schedule.is_open:
            hazards[:, -1] = schedule.mx[:, -1]
        labels, population = split_labels(table.labels)
        sampling = sampling_of(table)
        ages = table.ages.to_numpy(dtype=float)
        last = own_last_positions(table)
        is_early = schedule.is_open & (ages[last] < PLATEAU_AGE)
        is_wide_group = is_early & ~is_truncated & _many_reach(schedule.mx, widths, last)
        return cls(
            ages=ages,
            widths=widths,
            rates=schedule.mx,
            hazards=hazards,
            labels=labels,
            is_open=schedule.is_open or bool((schedule.qx[:, -1] == 1).all()),
            is_truncated=bool(is_truncated.any()),
            exposures=sampling.exposure if isinstance(sampling, PoissonSampling) else None,
            population={**population_of_tables(table), **population},
            data_ends=_ages_where(is_truncated, (ages + widths)[last]),
            open_starts=_ages_where(is_wide_group, ages[last]),
        )

    @classmethod
    def of_values(cls, values: pd.Series | pd.DataFrame, kind: str, widest: float) -> Self:
        """Read values by age. Beyond `widest` years, a step between ages is taken for a gap."""
        grid = Grid.read(values, "standard")
        is_impossible = (grid.values < 0) | np.isinf(grid.values)
        grid.check_cells(is_impossible, "The standard is negative or infinite")
        ages = grid.ages.to_numpy(dtype=float)
        grid.check_cells(is_too_large(grid.values, kind, ages), *TOO_LARGE[kind])

        widths = np.minimum(_implied_widths(ages), widest)
        hazards = grid.values
        if kind == "probability":
            warn_of_pivotal_ages(grid, widths)
            hazards = as_hazards(grid.values, widths)
        labels, population = split_labels(grid.tables)
        names = [values.name] if isinstance(values, pd.Series) else values.columns
        if len(names) == 1:
            population = sex_in_name(names[0]) | population
        # Among wider groups, an open one cannot be told by its rate.
        stops = seems_truncated(hazards, ages, widths) & (widths[-1] == 1)
        stops &= ~jumps_at_last_age(hazards, ages)
        return cls(
            ages=ages,
            widths=widths,
            rates=hazards,
            hazards=hazards,
            labels=labels,
            is_open=None,
            population=population | basis_of(values),
            data_ends=_ages_where(stops, ages[-1] + widths[-1]),
        )

    @classmethod
    def stacked(cls, standards: Sequence["Standard"], labels: pd.DataFrame) -> Self:
        """Join standards into one. Each has a row of `labels`, whose columns then pick it."""
        groups = np.unique(np.hstack([[each.ages, each.widths] for each in standards]), axis=1)
        ages, widths = groups
        if (np.diff(ages) < widths[:-1] - AGE_TOLERANCE).any():
            raise ValueError("The standard's populations differ in their age groups. Select one.")

        def stack(name: str) -> Array:
            blocks = []
            for each in standards:
                block = np.full((len(each.rates), len(ages)), np.nan)
                if getattr(each, name) is not None:
                    block[:, np.searchsorted(ages, each.ages)] = getattr(each, name)
                blocks.append(block)
            return np.vstack(blocks)

        def by_table(name: str) -> Array | None:
            blocks = []
            for each in standards:
                block = getattr(each, name)
                blocks.append(np.full(len(each.rates), np.inf) if block is None else block)
            values = np.concatenate(blocks)
            return _ages_where(np.isfinite(values), values)

        frames = []
        for each, row in zip(standards, labels.to_dict("records"), strict=True):
            frame = pd.DataFrame(index=[0]) if each.labels is None else each.labels.to_frame()
            frames.append(frame.reset_index(drop=True).assign(**row))
        keys, population = split_labels(pd.MultiIndex.from_frame(pd.concat(frames)))
        for name, label in standards[0].population.items():
            if all(each.population.get(name) == label for each in standards):
                population[name] = label
        tails = [each.extrapolated_from for each in standards]
        kept_open_groups = {each.kept_open_group for each in standards}
        open_ages = {each.open_age for each in standards}
        open_age = open_ages.pop() if len(open_ages) == 1 else None
        open_rates = None
        if open_age is not None:
            open_rates = np.concatenate([np.asarray(each.open_rates) for each in standards])
        return cls(
            ages=ages,
            widths=widths,
            rates=stack("rates"),
            hazards=stack("hazards"),
            labels=keys,
            is_open=all(each.is_open for each in standards),
            exposures=stack("exposures"),
            open_age=open_age,
            open_rates=open_rates,
            population=population,
            extrapolated_from=min((age for age in tails if age is not None), default=None),
            data_ends=by_table("data_ends"),
            open_starts=by_table("open_starts"),
            kept_open_group=kept_open_groups.pop() if len(kept_open_groups) == 1 else None,
            is_forecast=any(each.is_forecast for each in standards),
            gives_tail=all(each.gives_tail for each in standards),
        )

    @property
    def keys(self) -> list[str]:
        """The columns that pick a row's table."""
        return [] if self.labels is None else list(self.labels.names)

    @property
    def ends_open(self) -> bool:
        """Whether the last rate is known to hold at every older age."""
        return bool(self.is_open) and not self.is_truncated

    @property
    def served_ages(self) -> Array:
        """The age of the rows that start in each of its groups, as whole ages do."""
        return self.ages - np.floor(self.age_shift)

    @property
    def has_single_ages(self) -> bool:
        """Whether no group is wider than a year, so that it serves rows that start anywhere."""
        return bool((self.widths <= 1 + AGE_TOLERANCE).all())

    @property
    def cohort_range(self) -> tuple[float, float] | None:
        """The first and the last year of birth, if it has a table for each."""
        cohorts = self.key_values("cohort") if "cohort" in self.keys else None
        if cohorts is None or cohorts.dtype.kind not in "iuf":
            return None
        return cohorts.min(), cohorts.max()

    def unclosed(self) -> Self:
        """Return the standard with its model's own open group in the place of the tail."""
        if self.open_age is None or self.open_rates is None:
            return self
        n_closed = int(np.searchsorted(self.ages, self.open_age - AGE_TOLERANCE))

        def ending_in(last: Array, values: Array) -> Array:
            return np.column_stack([values[:, :n_closed], last])

        exposures = self.exposures
        if exposures is not None:
            exposures = ending_in(exposures[:, n_closed:].sum(axis=1), exposures)
        return replace(
            self,
            ages=self.ages[: n_closed + 1],
            widths=self.widths[: n_closed + 1],
            rates=ending_in(self.open_rates, self.rates),
            hazards=ending_in(self.open_rates, self.hazards),
            exposures=exposures,
            open_age=None,
            open_rates=None,
        )

    def key_values(self, key: str) -> Array:
        """Return one of the `keys` for each table."""
        return np.empty(0) if self.labels is None else self.labels.get_level_values(key).to_numpy()

    def overlap(self, age: Array, width: Array) -> Array:
        """Return the years that each row shares with each age group."""
        ends = np.minimum((age + width)[:, None], self.ages + self.widths)
        years = ends - np.maximum(age[:, None], self.ages)
        return np.where(years < AGE_TOLERANCE, 0.0, years)

    def warn_if_extrapolated(self, ages: Array) -> None:
        """Warn if some of these ages lie in a tail that rests on much younger ages."""
        if self.extrapolated_from is not None and (ages >= self.extrapolated_from).any():
            msg.warn(
                f"Every rate of the standard from age {msg.label(self.extrapolated_from)} on is "
                "extrapolated by Kannisto's law. Fit the standard to older ages.",
                kind=EXTRAPOLATED_STANDARD,
            )

    def table_numbers(self, keys: Sequence[Array], n_rows: int) -> Array:
        """Return the table of each row, or -1 where there is none."""
        if self.labels is None:
            return np.zeros(n_rows, dtype=int)
        return self.labels.get_indexer(pd.MultiIndex.from_arrays(list(keys)))

    def width_at(self, age: Array) -> Array:
        """Return the width of the group that starts at each age, or else 1."""
        position = pd.Index(self.ages).get_indexer(age)
        return np.where(position < 0, 1.0, self.widths[position])

    def mortality(self, table: Array, age: Array, width: Array, measure: str) -> Array:
        """Return the mortality of each age group, or NaN if the standard does not cover it.

        The `measure` is "rate", the central death rate; "hazard", the cumulative hazard over the
        width; or "life", the same for spans that may start and end anywhere.
        """
        # The standard's group in which each row starts.
        group = np.searchsorted(self.ages, age + AGE_TOLERANCE) - 1
        start = self.ages[group]
        length = self.widths[group]
        is_in_last = group == len(self.ages) - 1
        is_inside = age < start + length - AGE_TOLERANCE
        may_pass_end = np.isinf(width) & (self.is_open is not False)
        if measure == "life" and self.is_open:
            may_pass_end = np.ones(len(age), dtype=bool)
            is_inside = is_inside | is_in_last
        # By age nearest birthday, the row of the last age runs half a year past the end.
        overhang = self.age_shift % 1
        if overhang > 0:
            end = self.ages[-1] + self.widths[-1] + overhang
            may_pass_end = may_pass_end | ((width >= 1) & (age + width < end + AGE_TOLERANCE))

        is_covered = is_inside & (group >= 0) & (table >= 0)
        if measure != "life":
            # A rate for several years of age says too little about any one of them.
            is_covered &= (age < start + overhang + AGE_TOLERANCE) | (length <= 1 + AGE_TOLERANCE)

        source = self.rates if measure == "rate" else self.hazards
        values = source[table, group]
        passes_group = age + width > start + length + AGE_TOLERANCE
        several = is_covered & passes_group & ~(is_in_last & may_pass_end)
        if several.any():
            values[several] = self._over_several_groups(
                table[several], age[several], width[several], may_pass_end[several], measure
            )
        return np.where(is_covered, values, np.nan)

    def labels_of(self, keys: Sequence[Array], marked: Array) -> pd.Index:
        """Return the labels of the tables that the marked rows ask for."""
        labels = pd.MultiIndex.from_arrays(list(keys))[marked].unique().sort_values()
        return labels.get_level_values(0) if len(self.keys) == 1 else labels

    def describe_gaps(self, keys: Sequence[Array], age: Array, width: Array) -> str:
        """Say what the standard lacks, for rows that it does not cover."""
        table = self.table_numbers(keys, len(age))
        if self.labels is not None and (table < 0).any():
            return f"{' and '.join(self.keys)} {msg.listing(self.labels_of(keys, table < 0), 12)}"

        # Try each single year of age within the rows.
        offsets = np.arange(int(np.ceil(min(width.max(), _WIDEST_SEARCHED))))
        row, offset = np.nonzero(offsets < finite_widths(width)[:, None])
        single_ages = age[row] + offsets[offset]
        instant = np.full(len(row), 1e-6)
        is_absent = np.isnan(self.mortality(table[row], single_ages, instant, "hazard"))

        ages = np.unique(np.floor(single_ages[is_absent]) if is_absent.any() else age)
        noun = "ages" if len(ages) > 1 else "age"
        text = f"{noun} {msg.listing(ages, 20)}"
        if not is_absent.any():
            text += " and over"
        tables = np.unique(table)
        if self.labels is not None and len(tables) < len(self.labels):
            labels = self.labels.get_level_values(0) if len(self.keys) == 1 else self.labels
            text += f" in {msg.listing(labels[tables])}"
        return text

    def remedy_for_labels(self, keys: Sequence[Array]) -> str:
        """Say what to do about labels, such as a sex or a year, that no table has."""
        for name, values in zip(self.keys, keys, strict=True):
            known = pd.Index(self.key_values(name)).unique()
            asked = pd.Index(values)
            if asked.isin(known).all():
                continue
            if name not in ("year", "cohort"):
                return f" Its {name} is {msg.listing(known, 12)}: label the rows in the same way."
            if name == "year" and asked.max() >= known.max() + 1:
                return (
                    f" It ends in {msg.label(known.max())}: for later years, the standard can be a "
                    "fit's forecast(steps) with enough steps."
                )
            if name == "cohort" and self.cohort_range is not None:
                first, last = map(msg.label, self.cohort_range)
                return (
                    f" Its cohorts are {first} to {last}. A fit's life table keeps to those with "
                    "cohort=, or with year= and the ages from age= to until=."
                )
            if name == "year" and len(known) > 1 and np.diff(np.sort(known)).min() > 1:
                return (
                    f" Its years are {msg.listing(np.sort(known))}. If those are periods, add up "
                    "the rows in the same periods, with a column year_width."
                )
        return ""

    def _over_several_groups(
        self, table: Array, age: Array, width: Array, may_pass_end: Array, measure: str
    ) -> Array:
        """Return `mortality` for rows that overlap several of the standard's age groups."""
        group_ends = self.ages + self.widths
        row_ends = age + width
        overlap = self.overlap(age, width)
        years_needed = np.where(may_pass_end, np.minimum(row_ends, group_ends[-1]), row_ends) - age
        is_covered = overlap.sum(axis=1) > years_needed - 1e-6
        overlap[:, -1] += np.where(may_pass_end, np.maximum(row_ends - group_ends[-1], 0), 0)

        with np.errstate(all="ignore"):
            cumulative_hazard = np.where(overlap > 0, overlap * self.hazards[table], 0.0)
            if measure != "rate":
                return np.where(is_covered, cumulative_hazard.sum(axis=1) / width, np.nan)

            # Deaths over person-years, among the standard's own survivors.
            earlier_hazard = np.pad(cumulative_hazard[:, :-1], [(0, 0), (1, 0)])
            survivors = np.exp(-np.cumsum(earlier_hazard, axis=1))
            q = -np.expm1(-cumulative_hazard)
            years_lived = np.where(cumulative_hazard > 0, q / self.rates[table], overlap)
            deaths = (survivors * q).sum(axis=1)
            person_years = (survivors * years_lived).sum(axis=1)
            return np.where(is_covered, deaths / person_years, np.nan)


# For each kind of standard, the fault and the remedy of an error.
TOO_LARGE = {
    "rate": ("The standard is too large for death rates", PER_PERSON_REMEDY),
    "probability": (
        "The standard is read as probabilities, but exceeds 1",
        'If it holds rates, pass standard_kind="rate".',
    ),
}


def is_too_large(values: Array, kind: str, ages: Array | None = None) -> Array:
    """Mark probabilities above 1, and rates above 2 if there are many."""
    return values > 1 if kind == "probability" else too_large_for_rates(values, ages)


def is_certain_death(cumulative_hazard: Array) -> Array:
    """Mark the cumulative hazards that stand for q = 1."""
    return cumulative_hazard > CERTAIN_DEATH - 1e-6


def as_hazards(probabilities: Array, widths: Array) -> Array:
    """Return the constant hazards that give these probabilities; an open group's is yearly."""
    with np.errstate(divide="ignore"):
        cumulative_hazard = np.minimum(-np.log1p(-probabilities), CERTAIN_DEATH)
    return cumulative_hazard / finite_widths(widths)


def _ages_where(marked: Array, ages: Array | float) -> Array | None:
    """Return the ages of the marked tables and inf for the others, or None if none is marked."""
    return np.where(marked, ages, np.inf) if marked.any() else None


def _many_reach(rates: Array, widths: Array, position: Array) -> Array:
    """Mark the tables in which many lives reach the age at each table's `position`."""
    is_earlier = np.arange(len(widths)) < position[:, None]
    cumulative_hazard = np.where(is_earlier, rates * widths, 0.0).sum(axis=1)
    return np.exp(-cumulative_hazard) > MANY_LIVES


def _implied_widths(ages: Array) -> Array:
    """Return the widths that ages imply. A step longer than those beside it holds a gap."""
    steps = np.diff(ages)
    if len(steps) < 2:
        return np.full(len(ages), steps[0] if len(steps) else np.inf)
    if ages[0] == 0 and list(ages[1:]) in ([1, 5], [1, 5, 10]):  # the start of an abridged table
        return np.append(steps, 5.0)
    following = np.append(steps[1:], steps[-2])
    preceding = np.append(steps[1], steps[:-1])
    steps = np.minimum(steps, np.maximum(following, preceding))
    return np.append(steps, steps[-1])


def split_labels(labels: pd.Index | None) -> tuple[pd.MultiIndex | None, dict[str, Any]]:
    """Return the levels in which the tables differ, and the label of each level that they share."""
    if labels is None:
        return None, {}
    return _key_index(labels), shared_labels(labels)


def _key_index(labels: pd.Index) -> pd.MultiIndex | None:
    """Return the levels in which the tables differ, named. Numbers without a name are years."""
    if len(labels) == 1:
        return None
    if labels.has_duplicates:
        raise ValueError(f"The standard repeats {msg.listing(labels[labels.duplicated()])}.")
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    levels = [level for level in levels if level.nunique() > 1]
    for i, level in enumerate(levels):
        if level.name in (None, "year"):
            years = pd.to_numeric(np.asarray(level, dtype=object), errors="coerce")
            if np.isnan(years).any():
                raise ValueError(
                    f"The standard's tables are labelled {msg.listing(level.unique(), 4)}, which "
                    "are not years. Select one, or say which column of the data picks among them: "
                    'standard.rename_axis(columns="sex").'
                )
            levels[i] = pd.Index(years, name="year")
    return pd.MultiIndex.from_arrays(levels)


def shifted_keys(keys: Sequence[Array], key_shift: tuple[int, float] | None) -> list[Array]:
    """Return the keys of some rows, with a number added to the key at some position."""
    shifted = list(keys)
    if key_shift is not None:
        position, shift = key_shift
        shifted[position] = shifted[position] + shift
    return shifted
