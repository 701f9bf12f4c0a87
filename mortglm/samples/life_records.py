"""From a user's records to the columns of a `LivesSample`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.exposure.spells import Moments, Window, read_records, with_plain_times
from mortglm.samples import formulas
from mortglm.samples.columns import aligned
from mortglm.samples.corrections import Correction
from mortglm.samples.reading import Request
from mortglm.samples.source import Source, subset_mask

# The roles that `with_spells` computes.
COMPUTED_ROLES = (
    "age",
    "width",
    "exposure",
    "exit year",
    "entry duration",
    "exit duration",
    "is censored",
)
_COMPUTED_COLUMNS = ("age", "year", "width")  # these replace the user's
_FEW_DAYS = 0.01  # years


class _Spells(NamedTuple):
    """What is observed of each row. The moments are NaN in rows that could not be read."""

    entries: Moments
    exits: Moments
    cohort: Array
    is_outside: Array  # of the study window
    is_censored: Array  # by the end of the window


def with_spells(
    source: Source, request: Request, spell: Mapping[str, Any], window: Window
) -> tuple[Source, Request]:
    """Add each life's ``age``, ``year`` and ``duration`` at entry, and its ``width``.

    A spell is the time for which a life was observed, within the `window`. `spell` holds the
    user's ``entry``, ``exit`` and ``birth``, each as the name of a column or as values. ``birth``
    may be None. Lives outside the window are taken out of the source's subset.
    """
    if source.formula is None:
        raise TypeError("Individual lives need a formula: call from_records(formula, data).")
    data = source.plain_frame()
    request = replace(request, user_frame=data)
    has_birth = spell["birth"] is not None
    all_formulas = (source.formula, *request.formulas)
    variables = {name for formula in all_formulas for name in formulas.names_in(formula).values}
    running = ["age", "year"] if has_birth else ["age"]
    if _duration_runs(data, variables, source.environment):
        running.append("duration")
    _check_formulas(all_formulas, variables, data, running)

    data, spell_columns = _with_spell_columns(data, spell)
    if source.applies(Correction.NUMBER_TYPES):
        data = with_plain_times(data, list(spell_columns.values()))
    is_used = np.ones(len(data), bool)
    if source.subset is not None:
        is_used = subset_mask(source.subset, data.index)
    spells = _read_spells(data, spell_columns, window, is_used, request.missing)
    entries = spells.entries
    exits = spells.exits
    _warn_of_own_columns(data, variables - set(spell_columns.values()), running, spells)

    lengths = exits.age - entries.age
    new_columns = {"age": entries.age, "width": lengths}
    for role, name in spell_columns.items():
        # With exit="age", say, keep the user's column under another name for a saved fit to read.
        if name in _COMPUTED_COLUMNS:
            spell_columns[role] = f"_{role}"
            new_columns[f"_{role}"] = data[name].array
    roles = {**request.roles, **spell_columns, "age": "age", "width": "width", "exposure": lengths}
    if has_birth:
        new_columns["year"] = entries.year
        roles["exit year"] = exits.year
        if "cohort" not in data:  # for a standard by year of birth
            new_columns["cohort"] = spells.cohort.astype(float)
    optional = [*request.optional, "entry duration", "exit duration"]  # missing with the ages
    if "duration" in running:
        new_columns["duration"] = entries.duration
        new_columns["entry duration"] = entries.duration
        new_columns["exit duration"] = exits.duration
        roles |= {name: name for name in ("entry duration", "exit duration")}
    if window.end is not None:
        roles["is censored"] = spells.is_censored
        optional.append("exit")
        if source.response in data:
            new_columns[source.response] = _with_survivals(data[source.response], spells)
    if spells.is_outside.any():
        source = replace(source, subset=is_used & ~spells.is_outside)

    data = data.copy(deep=False)
    for name, values in new_columns.items():
        data[name] = values
    request = replace(request, roles=roles, optional=optional)
    # The plausibility checks are meant for cells.
    return replace(source, frame=data, skip_plausibility=True), request


def _duration_runs(data: pd.DataFrame, variables: set[str], environment: Any) -> bool:
    """Whether ``duration`` is the time since entry, and not the user's own column or constant."""
    if "exit duration" in data:  # the rows of a model, as in a saved fit
        return True
    if "duration" in data:
        return False
    if "duration" not in variables or "duration" not in environment:
        return True
    if np.ndim(environment["duration"]) == 0:
        return False
    msg.warn(
        "In the formula, 'duration' runs along each life from its entry, and is not your variable "
        "of that name. Rename the variable, and use its new name if you mean it as a covariate."
    )
    return True


def _check_formulas(
    all_formulas: tuple[str, ...], variables: set[str], data: pd.DataFrame, running: list[str]
) -> None:
    """Raise an error if a formula uses ``width``, or a `running` column, as it cannot for lives."""
    for name in running:
        if re.search(rf"\bC\(\s*{name}\s*[,)]", " ".join(all_formulas)):
            raise ValueError(
                f"The {name} runs along each life, so it has no levels. Write C({name} // 1) for "
                f"whole years, or C({name} // 5) for bands."
            )
    if "width" in variables:
        raise ValueError("Rename the covariate 'width': the length of a life has that name.")
    if "year" in variables and "year" not in running and "year" not in data:
        raise ValueError('The year runs along a life only if birth="<column>" is given.')


def _with_spell_columns(
    data: pd.DataFrame, spell: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the data with a column for entry, exit and any birth, and those columns' names."""
    names = {}
    for role, value in spell.items():
        if isinstance(value, str):
            msg.require_columns(data, value)
            names[role] = value
        elif value is not None:
            names[role] = f"_{role}"
            data = data.assign(**{names[role]: aligned(value, data.index, role)})
    return data, names


def _read_spells(
    data: pd.DataFrame,
    spell_columns: Mapping[str, str],
    window: Window,
    is_used: Array,
    missing: str | None,
) -> _Spells:
    """Read the rows in the mask `is_used`, less those that will be left out as incomplete."""
    if missing == "drop":
        may_be_blank = [] if window.end is None else ["exit"]
        needed = [name for role, name in spell_columns.items() if role not in may_be_blank]
        is_used = is_used & data[needed].notna().all(axis=1).to_numpy()
    are_all_used = is_used.all()

    def on_all_rows(values: Array, fill: float) -> Array:
        if are_all_used:
            return values
        filled = np.full(len(data), fill)
        filled[is_used] = values
        return filled

    rows = data if are_all_used else data[is_used]
    birth = spell_columns.get("birth")
    records = read_records(rows, birth, spell_columns["entry"], spell_columns["exit"], window)
    observed = records.within()
    if len(rows) > 0 and not observed.is_kept.any():
        raise ValueError("No life is observed between start and end.")
    entries, exits = (
        Moments._make(on_all_rows(values, np.nan) for values in moments)
        for moments in records.moments(observed)
    )
    is_outside = on_all_rows(~observed.is_kept, False)
    is_censored = on_all_rows(observed.is_censored, False)
    return _Spells(entries, exits, on_all_rows(records.born.year, np.nan), is_outside, is_censored)


def _with_survivals(died: pd.Series, spells: _Spells) -> Any:
    """Fill in the blanks of those who were alive at the end of the window."""
    is_blank = died.isna().to_numpy() & spells.is_censored
    if not is_blank.any():
        return died.array
    return died.astype(object).mask(is_blank, 0).infer_objects().array


def _warn_of_own_columns(
    data: pd.DataFrame, variables: set[str], running: list[str], spells: _Spells
) -> None:
    """Warn if a formula's ``age``, ``year`` or ``duration`` is hardly what the user means."""
    n_lives = np.isfinite(spells.entries.age).sum()
    for name in sorted(variables.intersection(Moments._fields, data.columns)):
        if data[name].dtype.kind not in "iuf":
            continue
        values = data[name].to_numpy(dtype=float, na_value=np.nan)
        at_entry = getattr(spells.entries, name) - spells.entries.duration  # the record's own
        at_exit = getattr(spells.exits, name)
        if name in running:
            is_apart = (values < at_entry - 1) | ((values > at_exit + 1) & ~spells.is_censored)
            if (is_apart & ~spells.is_outside).sum() > n_lives / 2:
                msg.warn(
                    f"In the formula, {name!r} runs along each life from entry to exit, and is not "
                    "the column of that name, whose values mostly lie outside those spans. Rename "
                    "the column, and use its new name if you mean it as a covariate."
                )
        elif name == "duration" and (np.abs(values - at_exit) < _FEW_DAYS).sum() > n_lives / 2:
            msg.warn(
                "In the formula, 'duration' is your column of that name. It holds each life's time "
                "from entry to exit, which depends on its death, and so biases the fit. Drop or "
                "rename the column, and 'duration' runs along each life."
            )
