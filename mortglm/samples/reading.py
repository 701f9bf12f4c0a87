"""Copying the columns that a model uses out of the user's data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.engine.families import FAMILIES
from mortglm.samples import formulas
from mortglm.samples.checks import check_observations
from mortglm.samples.columns import aligned, is_plain_number
from mortglm.samples.plausibility import SUBJECTS
from mortglm.samples.sample import CallDetails, Sample
from mortglm.samples.source import Source, chosen_rows

# Kept where the data have them, though no formula uses them: plots and checks group by these.
_DESCRIPTIVE = ("sex", "year", "year_width", "age")


@dataclass(frozen=True, eq=False)
class Request:
    """What a model wants of its data, besides the columns of its formula.

    Attributes
    ----------
    roles : dict
        For each part that a column can play ("exposure", "age"), its name, its values, or None.
    family : str
    optional : collection of str
        The roles whose column may be absent while it goes by the role's own name.
    formulas : sequence of str
        Further right sides that the model will evaluate on these rows.
    provided : collection of str
        Names in `formulas` that the model itself supplies.
    open_groups : bool
        Whether the model can give an open age group a rate.
    missing : {"drop", "raise", "none", None}
        By default a formula drops incomplete rows with a warning, and arrays raise.
    confirm : str or collection of str, optional
        What the user has declared to be no slip.
    """

    roles: Mapping[str, Any]
    family: str
    optional: Collection[str] = ("width",)
    formulas: Sequence[str] = ()
    provided: Collection[str] = ()
    open_groups: bool = False
    missing: str | None = None
    confirm: str | Collection[str] | None = None


class MissingValues(MissingDataError, ValueError):
    """The error that statsmodels raises for NaN, and a ValueError like all other bad input."""


def read_sample(source: Source, request: Request) -> Sample:
    """Return the complete rows of the subset, with the columns in use."""
    msg.require_choice("missing", request.missing, (None, "drop", "raise", "none"))
    if request.family == "binomial" and request.roles.get("offset") is not None:
        raise ValueError(
            'offset= scales person-years, which family="binomial" does not have. Pass the number '
            "alive as exposure=; to fit against known rates, use mg.RelativeHazard or mg.Brass."
        )
    source = replace(source, frame=to_pandas(source.frame))
    data, optional = source.frame, request.optional
    columns, namespace, needed = _formula_columns(source, request)
    roles, constants = _add_roles(request, data, columns)
    needed += [name for role, name in roles.items() if role not in optional]
    needed += [roles["width"]] if "width" in roles else []
    for name in _DESCRIPTIVE:
        if name in data.columns and name not in columns:
            columns[name] = _column(data, name)

    # Copying column by column spares pandas a second copy, into one block.
    copies = {name: values.copy() for name, values in columns.items()}
    frame, subset = pd.DataFrame(copies, index=data.index, copy=False), np.arange(len(data))
    if source.subset is not None:
        subset = subset[chosen_rows(source.subset, data.index)]
        frame = frame.take(subset)
    if not len(subset):
        raise ValueError("Too few rows: the data are empty. Check the query or the subset.")
    msg.require_choice("family", request.family, FAMILIES)
    groups = None if source.groups is None else source.groups[subset]
    sample = Sample(
        source=replace(source, frame=frame, environment=namespace, subset=None, groups=groups),
        roles=roles,
        constants=constants,
        family_name=request.family,
        open_groups=request.open_groups,
        data_index=data.index,
        subset=subset,
        frame=frame,
        positions=np.arange(len(subset)),
        call=CallDetails(
            _confirmed(request.confirm),
            (*filter(None, [source.formula]), *request.formulas),
            frozenset(needed),
            "exposure" in roles and _is_log_of_a_column(columns[roles["exposure"]], data),
        ),
    )
    gaps = {name: pd.isna(columns[name]) for name in needed if name in columns}
    gaps = {name: gap[subset] for name, gap in gaps.items() if gap.any() and gap[subset].any()}
    return _complete_rows(sample, gaps, request.missing) if gaps else sample


def read_alike(
    sample: Sample, data: pd.DataFrame, variables: Sequence[str], missing: str | None = None
) -> Sample:
    """Read and check other data as `sample` was, for a model that uses these `variables`."""
    msg.require_columns(data, *variables)
    roles = {
        role: sample.constants.get(name, name)
        for role, name in sample.roles.items()
        if name in data.columns or role in ("exposure", "offset", "width")
    }
    roles |= {name: name for name in variables if name not in roles.values()}
    request = Request(roles, sample.family_name, open_groups=sample.open_groups, missing=missing)
    other = read_sample(sample.source_of(data), request)
    if "width" not in other.roles and (sample.deaths.width != 1).any():
        msg.require_columns(data, sample.roles["width"])
    return check_observations(other)


def _formula_columns(
    source: Source, request: Request
) -> tuple[dict[str, Any], formulas.Namespace, list[str]]:
    """Return the formulas' columns, their other objects, and the names that must be complete."""
    data, response = source.frame, source.response
    sides = [] if source.formula is None else [formulas.split(source.formula)[1]]
    computed = response not in data.columns
    left = [f"0 + {response}"] if computed else []
    used, namespace = formulas.capture(sides + left, data.columns, source.environment)
    known = [*data.columns, *request.provided]
    more, objects = formulas.capture(request.formulas, known, source.environment)
    namespace.update(objects)
    used += [name for name in more if name not in request.provided]
    columns = {name: _column(data, name) for name in [*source.exog_names, *used]}
    for name, value in list(namespace.items()):
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(data),):
            columns[name] = aligned(namespace.pop(name), data.index, name)
        elif isinstance(value, pd.DataFrame) and _reordered(value.index, data.index):
            raise ValueError(
                f"The formula takes values from the frame {name!r}, whose rows are not those "
                "of the data, in order. Name the data's own columns instead."
            )
    if computed:
        columns[response] = _evaluate(response, pd.DataFrame(columns, index=data.index), namespace)
    else:
        columns[response] = _column(data, response)
    mentioned = (n for side in [*sides, *request.formulas] for n in formulas.mentions(side).values)
    return columns, namespace, [*source.exog_names, *mentioned, response]


def _add_roles(
    request: Request, data: pd.DataFrame, columns: dict[str, Any]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Add each role's values to `columns`; return the roles' names there, and the constants."""
    roles, constants = {}, {}
    for role, value in request.roles.items():
        if isinstance(value, str):
            if value in data.columns or value != role or role not in request.optional:
                columns[value], roles[role] = _column(data, value), value
        elif value is not None:
            values, name = aligned(value, data.index, role), role
            # A column of that name with other values must not be taken for these in a prediction.
            if name in data.columns and not np.array_equal(_column(data, name), values):
                name = f"_{role}"
            columns[name], roles[role] = values, name
            if np.ndim(value) == 0:
                constants[name] = value
    return roles, constants


def _complete_rows(sample: Sample, gaps: dict[str, Array], missing: str | None) -> Sample:
    incomplete = np.logical_or.reduce(list(gaps.values()))
    reason = f"a value is missing in column {msg.listing(map(repr, gaps))}"
    if missing == "drop" or (missing is None and sample.source.formula is not None):
        remedy = None if missing else 'Pass missing="drop" to accept this without a warning.'
        return sample.leave_out(incomplete, reason, remedy=remedy)
    raise MissingValues(
        f"In {msg.rows(sample.frame.index[incomplete])}, {reason}. "
        'Pass missing="drop" to leave such rows out.'
    )


def _confirmed(confirm: Any) -> frozenset[str]:
    words = [] if confirm is None else confirm if pd.api.types.is_list_like(confirm) else [confirm]
    for word in words:
        msg.require_choice("confirm", word, SUBJECTS)
    return frozenset(words)


def _is_log_of_a_column(values: Any, data: pd.DataFrame) -> bool:
    """Judge by some rows spread over the data."""
    rows = slice(None, None, len(data) // 50 + 1)
    logs = np.asarray(values[rows])
    if logs.dtype.kind != "f" or not 0 < np.fmax.reduce(logs) < 50 or (logs == logs[0]).all():
        return False
    others = data.iloc[rows].select_dtypes(["integer", "floating"])
    numbers = others.to_numpy(dtype=float, na_value=np.nan)
    return bool(np.isclose(numbers.T, np.exp(logs), 1e-3, equal_nan=True).all(axis=1).any())


def _reordered(index: pd.Index, expected: pd.Index) -> bool:
    return len(index) == len(expected) and not index.equals(expected)


def _column(data: pd.DataFrame, name: str) -> Any:
    msg.require_columns(data, name)
    if isinstance(column := data[name], pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}.")
    return column.values if is_plain_number(column) else column.array


def _evaluate(expression: str, frame: pd.DataFrame, namespace: formulas.Namespace) -> Any:
    """Compute the left side of a formula, keeping the NaN that `missing` then deals with."""
    helpers = {"I": lambda values: values, "Q": frame.__getitem__}
    try:
        with np.errstate(all="ignore"):
            values = eval(expression, {**helpers, **namespace}, dict(frame.items()))
    except Exception as error:
        hint = formulas.caret_hint(expression)
        raise ValueError(f"Cannot evaluate {expression!r}:{hint} {error}") from error
    return aligned(values, frame.index, expression)
