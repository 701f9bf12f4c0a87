"""Reading a long frame as a standard. Its tables may start at different ages, as published."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.relational.pooling import ExposedCells, with_exposures
from mortglm.relational.select import DURATION, as_select
from mortglm.relational.standard import Standard
from mortglm.tables import LifeTable
from mortglm.tables.age_basis import basis_of
from mortglm.tables.inputs import read_long_frame
from mortglm.tables.long_frame import factorize_tables, read_numbers, read_widths, to_floats
from mortglm.tables.observed import source_columns

_ROUNDED_FROM_AGE = 100  # from here on, a published probability of 0 is no estimate


def standard_of_frame(frame: pd.DataFrame) -> Standard:
    """Read a long frame. Its exposures count even if its rates have been smoothed."""
    data, keys = read_long_frame(frame, None, "age", "width")
    is_select = _is_select(data, keys)
    if is_select:
        keys = [*keys, DURATION]
    if is_select and "qx" in data:  # some publishers fill their grid with zeros after its end
        data = data[(to_floats(data["qx"]) != 0) | (to_floats(data["age"]) < _ROUNDED_FROM_AGE)]
    is_early = _before_first_value(data, keys)
    first_ages = _by_table(pd.Series(to_floats(data["age"])).mask(is_early), data, keys, "min")
    if is_select or first_ages.nunique() > 1:
        data = data[~is_early]
        standard = _of_ragged_tables(data, keys)
        standard = replace(standard, population={**standard.population, **basis_of(frame)})
    else:
        standard = Standard.of_life_table(LifeTable.from_frame(frame))

    if source_columns(data) == ["lx"]:
        standard = _without_rounded_zeros(standard)
    if "projected" in data:  # as from a forecast's to_frame()
        standard = replace(standard, is_forecast=bool(data["projected"].eq(True).any()))
    if standard.exposures is None and "exposure" in data:
        ages = to_floats(data["age"])
        widths = read_widths(data) if "width" in data else standard.width_at(ages)
        cells = ExposedCells(_keys(standard, data), ages, widths, to_floats(data["exposure"]))
        standard = with_exposures(standard, cells)
    return as_select(standard) if is_select else standard


def _is_select(data: pd.DataFrame, keys: list[str]) -> bool:
    """Whether a numeric duration tells apart the rows of one age."""
    if DURATION in keys or DURATION not in data or data[DURATION].nunique() < 2:
        return False
    if not data.duplicated([*keys, "age"]).any():
        return False
    if source_columns(data) == ["lx"]:
        raise ValueError(
            "A select table's survivors run along each age at entry, and not along a duration. "
            "Give its probabilities, in a column 'qx' by attained age and duration."
        )
    return True


def _by_table(values: pd.Series, data: pd.DataFrame, keys: list[str], how: str) -> pd.Series:
    """Return, for each row, the "min" or the "max" of the values in its table."""
    return values.groupby(factorize_tables(data, keys)[0]).transform(how)


def _before_first_value(data: pd.DataFrame, keys: list[str]) -> Array:
    """Mark the rows before their table starts. Some publishers give those no survivors."""
    columns = source_columns(data)
    ages = pd.Series(read_numbers(data, "age", allow_missing=False))
    has_value = data[columns].notna().all(axis=1).to_numpy()
    if columns == ["lx"]:
        has_value = has_value & (to_floats(data["lx"]) != 0)
    return (ages < _by_table(ages.where(has_value), data, keys, "min")).to_numpy()


def _of_ragged_tables(data: pd.DataFrame, keys: list[str]) -> Standard:
    """Build the tables with their first rows repeated down to one age, and blank those cells."""
    widths = ["width"] if "width" in data else []
    data = data[[*keys, "age", *widths, *source_columns(data)]].reset_index(drop=True)
    data["age"] = to_floats(data["age"])
    first_ages = _by_table(data["age"], data, keys, "min")
    first_rows = data[data["age"] == first_ages].drop(columns=widths)
    age_groups = data[["age", *widths]].drop_duplicates("age")
    padding = first_rows.merge(age_groups, how="cross", suffixes=(" first", ""))
    padding = padding.loc[padding["age"] < padding["age first"], data.columns]
    tables = LifeTable.from_frame(pd.concat([data, padding], ignore_index=True), by=keys)
    standard = Standard.of_life_table(tables)

    # A shorter table carries its last rate on, but a select one gives way to the ultimate.
    last_ages = np.full(len(data), np.inf)
    if DURATION in keys:
        others = [key for key in keys if key != DURATION]
        is_ultimate = data[DURATION] == _by_table(data[DURATION], data, others, "max")
        last_ages = np.where(is_ultimate, np.inf, _by_table(data["age"], data, keys, "max"))
    table = standard.table_numbers(_keys(standard, data), len(data))
    limits = np.zeros((2, len(standard.rates), 1))
    limits[:, table[table >= 0], 0] = np.array([first_ages, last_ages])[:, table >= 0]
    is_absent = (standard.ages < limits[0]) | (standard.ages > limits[1])

    def blanked(values: Array) -> Array:
        return np.where(is_absent, np.nan, values)

    return replace(
        standard,
        rates=blanked(standard.rates),
        hazards=blanked(standard.hazards),
        exposures=None if standard.exposures is None else blanked(standard.exposures),
    )


def _without_rounded_zeros(standard: Standard) -> Standard:
    """Keep the rate of the age before, where survivors such as 2, 1, 1, 0 show no death."""
    is_rounded = (standard.hazards == 0) & (standard.ages >= _ROUNDED_FROM_AGE)
    sources = np.maximum.accumulate(np.where(is_rounded, 0, np.arange(len(standard.ages))), axis=1)
    return replace(
        standard,
        rates=np.take_along_axis(standard.rates, sources, axis=1),
        hazards=np.take_along_axis(standard.hazards, sources, axis=1),
    )


def _keys(standard: Standard, data: pd.DataFrame) -> list[Array]:
    return [data[key].to_numpy() for key in standard.keys]
