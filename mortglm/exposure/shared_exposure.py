"""Finding the rows that repeat one exposure, as causes of death do, so that it is added once."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import listing, require_columns, warn
from mortglm._typing import Array
from mortglm.tables.grid import QUANTITIES
from mortglm.tables.long_frame import check_rows, read_numbers

# The argument ``shared_exposure=``.
SharedExposure: TypeAlias = bool | str | Sequence[str] | None

# Rows that differ in these columns are of different people or times, whatever their exposures.
_POPULATION_COLUMNS = ("sex", "year", "cohort")
# A word of a column's name, and a value in that column that stands for all causes together.
_CAUSE_NAME = re.compile(r"(?<![a-z])(causes?|icd|cod|ucod|decrement)(?![a-z])")
_ALL_CAUSES = re.compile(r"(all|total)([ _-]?(causes?|deaths))?")
HOW_TO_ADD_CAUSES = (
    'add them up first with mg.regroup_ages(data, by=[...], shared_exposure="<column>"), which '
    "counts their exposure once, and leave that column out of by="
)
_HOW_TO_SAY = (
    "If they are deaths among the same people, such as causes of death, name the column that tells "
    "them apart in shared_exposure=, or give True. If they are separate populations, give "
    "shared_exposure=False."
)


def repeated_exposures(
    data: pd.DataFrame, column: str, keys: list[str], age: str, shared: SharedExposure
) -> Array:
    """Mark the rows whose `column`, of exposures or populations, repeats that of another row.

    Only rows that are to be added up are compared: those of one age that agree in the `keys`.
    """
    is_repeat = np.zeros(len(data), dtype=bool)
    if shared is False:
        return is_repeat
    causes = _cause_columns(data, [*keys, age], shared)
    usual = [name for name in _POPULATION_COLUMNS if name in data and name not in causes]
    rows = pd.DataFrame({"table": _codes(data, [*keys, *usual]), "age": _codes(data, [age])})
    if not rows.duplicated().any():
        return is_repeat
    rows["exposure"] = read_numbers(data, column)
    is_exposed = (rows["exposure"] > 0).to_numpy()

    if shared is True:
        is_repeat = rows.duplicated().to_numpy()
        is_second_value = rows[is_exposed & ~is_repeat].duplicated(["table", "age"])
        check_rows(
            data,
            is_second_value.reindex(rows.index, fill_value=False).to_numpy(),
            f"Column {column!r} differs from that of another row of the same age",
            "Name the columns over which it is shared, as in shared_exposure='cause'.",
        )
    elif causes:
        rows["cause"] = _codes(data, causes)
        is_repeat = _repeats_over_causes(rows)
        if _differ_by_cause(rows[is_exposed], is_repeat[is_exposed]):
            problem = f"Column {column!r} differs between the values of {listing(causes)}"
            if shared is not None:
                raise ValueError(f"{problem}, so it is not shared. Give them all one {column}.")
            warn(
                f"{problem}, so it is added up as that of separate populations. Confirm this with "
                f"shared_exposure=False, or give all causes of death the same {column}."
            )
            return np.zeros(len(data), dtype=bool)
        check_rows(
            data,
            _stray_exposures(rows[is_exposed]).reindex(rows.index, fill_value=False).to_numpy(),
            f"Column {column!r} is shared by the values of {listing(causes)} at most ages, but not",
            f"Give all causes of death the same {column}, or keep populations apart with by=.",
        )
        _warn_of_totals(data, causes)

    if shared is None and seem_shared(rows[is_exposed & ~is_repeat]):
        warn(f"Rows of one age have the same {column}, which is added up for each. {_HOW_TO_SAY}")
    return is_repeat


def _cause_columns(data: pd.DataFrame, kept: list[str], shared: SharedExposure) -> list[str]:
    """Return the columns that `shared` names, or by default those named as causes of death."""
    if isinstance(shared, bool):
        return []
    if shared is None:
        others = [name for name in data.columns if name not in kept and name not in QUANTITIES]
        return [name for name in others if is_cause_column(name)]
    if not isinstance(shared, Sequence):
        raise TypeError(f"shared_exposure must be True, False or column names, not {shared!r}.")
    names = [shared] if isinstance(shared, str) else list(shared)
    require_columns(data, *names)
    return [name for name in names if name not in kept]


def is_cause_column(name: object) -> bool:
    """Whether a column's name says that it holds causes of death."""
    return _CAUSE_NAME.search(_separate_words(str(name))) is not None


def _separate_words(name: str) -> str:
    """Write "CauseOfDeath" as "cause of death"."""
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _codes(data: pd.DataFrame, names: list[str]) -> Array:
    """Number the distinct combinations of these columns, missing values included."""
    if not names:
        return np.zeros(len(data), dtype=int)
    columns = data[list(dict.fromkeys(names))].reset_index(drop=True)
    return columns.groupby(list(columns), observed=True, dropna=False).ngroup().to_numpy()


def _repeats_over_causes(rows: pd.DataFrame) -> Array:
    """Mark all but the first cause of each population at each age.

    A cause that comes twice with one exposure belongs to two populations of equal size.
    """
    occurrence = rows.groupby(list(rows), dropna=False).cumcount()
    return rows.drop(columns="cause").assign(occurrence=occurrence).duplicated().to_numpy()


def _differ_by_cause(rows: pd.DataFrame, is_repeat: Array) -> bool:
    """Whether most cells with several causes have more exposures than any cause has rows."""
    cell = ["table", "age"]
    rows_by_cause = rows.groupby([*cell, "cause"]).size().groupby(cell)
    has_several_causes = rows_by_cause.size() > 1
    n_exposures = rows[~is_repeat].groupby(cell).size()
    n_repeats = rows_by_cause.sum() - n_exposures
    differs = (n_exposures > rows_by_cause.max()) & (n_repeats < n_exposures / 2)
    return bool(differs.sum() > has_several_causes.sum() / 2)


def _stray_exposures(rows: pd.DataFrame) -> pd.Series:
    """Mark the cells with several exposures, in tables where no cause comes twice at an age."""
    cell = ["table", "age"]
    has_populations = rows.duplicated([*cell, "cause"]).groupby(rows["table"]).transform("any")
    return (rows.groupby(cell)["exposure"].transform("nunique") > 1) & ~has_populations


def names_all_causes(value: object) -> bool:
    """Whether a label, such as "Total", stands for all causes together."""
    return _ALL_CAUSES.fullmatch(str(value).strip().lower()) is not None


def _warn_of_totals(data: pd.DataFrame, causes: list[str]) -> None:
    for name in causes:
        values = data[name].unique()
        totals = [value for value in values if names_all_causes(value)]
        if totals and len(values) > 1:
            warn(
                f"Column {name!r} holds {totals[0]!r} beside single causes, whose deaths are then "
                "counted twice. Select that total, or leave it out."
            )


def seem_shared(rows: pd.DataFrame) -> bool:
    """Whether the rows of each age have equal exposures too regularly for chance.

    `rows` has codes in "table" and "age", and the column "exposure".
    Equal exposures that are also the same at all ages are those of an experiment or a simulation.
    """
    rows = rows[rows.duplicated(["table", "age"], keep=False)]
    sizes = rows.groupby(["table", "age", "exposure"]).size()
    ties = sizes[sizes > 1].index.to_frame(index=False)
    n_in_table = ties.groupby("table")["exposure"].nunique()
    n_at_one_age = ties.groupby(["table", "age"]).size().groupby("table").max()
    if (n_in_table == n_at_one_age).all():
        return False
    if np.gcd.reduce(sizes.to_numpy()) > 1:  # every exposure comes once for each cause
        return True

    # Causes without deaths may lack rows. Ties by chance are of a few values, which all ages have.
    n_pairs = len(ties.drop_duplicates(["age", "exposure"]))
    return len(ties) > len(sizes) / 2 and ties["exposure"].nunique() > n_pairs / 2
