"""Building a `Sample`: copying the columns that a model uses out of the user's data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import FAMILIES
from mortglm.exposure.amounts import AMOUNT_COLUMNS, DEATHS_AMOUNT, EXPOSURE_AMOUNT
from mortglm.samples import formulas
from mortglm.samples.checks import check_observations
from mortglm.samples.columns import aligned, has_numpy_numeric_dtype
from mortglm.samples.corrections import Correction
from mortglm.samples.plausibility import CHECK_NAMES
from mortglm.samples.r_syntax import RANDOM_EFFECT_HINT
from mortglm.samples.sample import CallDetails, Sample, UserData
from mortglm.samples.source import Source, subset_mask

# Kept if the data have them, even if no formula uses them: plots and checks group by these.
_DESCRIPTIVE_COLUMNS = ("sex", "year", "year_width", "age")
_ROWS_COMPARED = 50  # to see whether the exposure is the log of another column
_LARGEST_LOG = 50  # a column that goes above this is not taken for a log


@dataclass(frozen=True, eq=False)
class Request:
    """What a model needs from its data, besides the columns of its formula.

    Attributes
    ----------
    roles : dict
        For each role ("exposure", "age", ...), the name of a column, the values, or None.
    family : str
        The user's ``family=``.
    optional : collection of str
        The roles whose column may be absent, if the user has kept its default name (the role's).
    formulas : sequence of str
        Further right sides that the model will evaluate on these rows.
    provided : collection of str
        Names in `formulas` that the model itself supplies.
    open_groups : bool
        Whether the model can give an open age group a rate.
    missing : {"drop", "raise", "none", None}
        By default a formula drops incomplete rows with a warning, and arrays raise an error.
    confirm : str or collection of str, optional
        The plausibility checks to skip, because the user has confirmed that input.
    user_frame : DataFrame, optional
        The user's data, if the model has replaced some of their columns in the source.
    """

    roles: Mapping[str, Any]
    family: str
    optional: Collection[str] = ("width",)
    formulas: Sequence[str] = ()
    provided: Collection[str] = ()
    open_groups: bool = False
    missing: str | None = None
    confirm: str | Collection[str] | None = None
    user_frame: pd.DataFrame | None = None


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
    bars = formulas.lme4_bars(source.formula or "")
    if bars and source.applies(Correction.LME4_BAR):
        raise ValueError(f"In {bars[0]}, | is Python's bitwise or. {RANDOM_EFFECT_HINT}")
    source = replace(source, frame=source.plain_frame())
    data = source.frame

    columns, namespace, required = _formula_columns(source, request)
    roles, constants = _add_role_columns(request, data, columns)
    roles |= _add_amount_columns(source, request, roles, columns)
    required += [name for role, name in roles.items() if role not in request.optional]
    if "width" in roles:  # the column may be absent, but may not have gaps
        required.append(roles["width"])
    for name in _DESCRIPTIVE_COLUMNS:
        if name in data.columns and name not in columns:
            columns[name] = _column_values(data, name)

    frame, subset = _copy_subset(columns, source)
    msg.require_choice("family", request.family, FAMILIES)
    groups = None if source.groups is None else source.groups[subset]
    main_formula = [source.formula] if source.formula else []
    checks_exposure = "exposure" in roles and not source.skip_plausibility
    call = CallDetails(
        confirmed=_read_confirm(request.confirm),
        formulas=(*main_formula, *request.formulas),
        required_columns=frozenset(required),
        exposure_is_log=checks_exposure and _is_log_of_a_column(columns[roles["exposure"]], data),
    )
    sample = Sample(
        source=replace(source, frame=frame, environment=namespace, subset=None, groups=groups),
        roles=roles,
        constants=constants,
        family_name=request.family,
        allows_open_groups=request.open_groups,
        data_index=data.index,
        subset=subset,
        frame=frame,
        positions=np.arange(len(subset)),
        call=call,
        user_data=UserData(data if request.user_frame is None else request.user_frame),
    )
    required_values = {name: columns[name] for name in required if name in columns}
    return _complete_rows(sample, required_values, request.missing)


def read_new_data(
    sample: Sample, data: pd.DataFrame, variables: Sequence[str], missing: str | None = None
) -> Sample:
    """Read and check other data as `sample` was, for a model that uses these `variables`."""
    msg.require_columns(data, *variables)
    roles = roles_in(data, sample.roles, sample.constants)
    # A role of its own makes each variable a required column.
    roles |= {name: name for name in variables if name not in roles.values()}
    request = Request(
        roles, sample.family_name, open_groups=sample.allows_open_groups, missing=missing
    )
    new_sample = read_sample(sample.source_with_data(data), request)
    if "width" not in new_sample.roles and (sample.deaths.width != 1).any():
        msg.require_columns(data, sample.roles["width"])
    return check_observations(new_sample, needs_deaths=False)


def roles_in(
    data: pd.DataFrame, roles: Mapping[str, str], constants: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the `Request.roles` of other data, from a sample's roles and constants."""
    return {"width": "width"} | {  # other rows may be age groups, though the fitted ones were not
        # The new rows' own widths come before one that was given for the fitted rows.
        role: name if role == "width" and name in data else constants.get(name, name)
        for role, name in roles.items()
        if name in data.columns or role in ("exposure", "offset", "width")
    }


def _formula_columns(
    source: Source, request: Request
) -> tuple[dict[str, Any], formulas.Namespace, list[str]]:
    """Return the formulas' columns, their other objects, and the names that must be complete."""
    data = source.frame
    response = source.response
    right_side = [] if source.formula is None else [formulas.split(source.formula)[1]]
    is_expression = response not in data.columns
    left_side = [f"0 + {response}"] if is_expression else []  # `capture` reads right sides

    names, namespace = formulas.capture(right_side + left_side, data.columns, source.environment)
    available = [*data.columns, *request.provided]
    other_names, other_objects = formulas.capture(request.formulas, available, source.environment)
    namespace.update(other_objects)
    names += [name for name in other_names if name not in request.provided]

    columns = {name: _column_values(data, name) for name in [*source.exog_names, *names]}
    columns |= _pop_row_variables(namespace, data.index)
    if is_expression:
        frame = pd.DataFrame(columns, index=data.index)
        columns[response] = _evaluate_left_side(response, frame, namespace)
    else:
        columns[response] = _column_values(data, response)

    required = list(source.exog_names)
    for formula in [*right_side, *request.formulas]:
        required += formulas.names_in(formula).values
    required.append(response)
    return columns, namespace, required


def _pop_row_variables(namespace: formulas.Namespace, index: pd.Index) -> dict[str, Any]:
    """Remove and return the user's arrays with one value for each row, which become columns."""
    columns = {}
    for name, value in list(namespace.items()):
        if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(index),):
            columns[name] = aligned(namespace.pop(name), index, name)
        elif isinstance(value, pd.DataFrame) and _has_other_labels(value, index):
            raise ValueError(
                f"The formula takes values from the frame {name!r}, whose rows are not those "
                "of the data, in order. Name the data's own columns instead."
            )
    return columns


def _has_other_labels(frame: pd.DataFrame, index: pd.Index) -> bool:
    """Whether a frame has as many rows as `index`, but not its labels in its order."""
    return len(frame) == len(index) and not frame.index.equals(index)


def _add_role_columns(
    request: Request, data: pd.DataFrame, columns: dict[str, Any]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Add each role's values to `columns`. Return `Sample.roles` and `Sample.constants`."""
    roles = {}
    constants = {}
    for role, value in request.roles.items():
        if isinstance(value, str):
            may_be_absent = value == role and role in request.optional
            if value in data.columns or not may_be_absent:
                columns[value] = _column_values(data, value)
                roles[role] = value
        elif value is not None:
            _refuse_several_columns(role, value, data)
            values = aligned(value, data.index, role)
            name = role
            # A column of that name with other values must not be taken for these in a prediction.
            if name in data.columns and not np.array_equal(_column_values(data, name), values):
                name = f"_{role}"
            columns[name] = values
            roles[role] = name
            if np.ndim(value) == 0:
                constants[name] = value
    return roles, constants


def _refuse_several_columns(role: str, value: object, data: pd.DataFrame) -> None:
    if not isinstance(value, list | tuple) or len(value) in (0, len(data)):
        return
    if all(isinstance(name, str) and name in data.columns for name in value):
        raise ValueError(
            f"{role}= names one column here, and not a list. To join several, make a column of "
            f'them, as with data[{list(value)}].astype(str).agg(" ".join, axis=1).'
        )


def _add_amount_columns(
    source: Source, request: Request, roles: Mapping[str, str], columns: dict[str, Any]
) -> dict[str, str]:
    """For a fit to the amounts of `split_records`, add what their variance needs, and its roles."""
    data = source.frame
    is_by_amount = source.response == DEATHS_AMOUNT and roles.get("exposure") == EXPOSURE_AMOUNT
    is_plain_poisson = request.family == "poisson" and "offset" not in roles
    if not (is_by_amount and is_plain_poisson and set(AMOUNT_COLUMNS) <= set(data.columns)):
        return {}
    for name in (*AMOUNT_COLUMNS, "deaths", "exposure"):
        if name in data.columns:
            columns.setdefault(name, _column_values(data, name))
    return {name: name for name in AMOUNT_COLUMNS[2:]}


def _copy_subset(columns: Mapping[str, Any], source: Source) -> tuple[pd.DataFrame, Array]:
    """Return a copy of the columns on the rows of ``subset=``, and those rows' positions."""
    index = source.frame.index
    # Copying column by column saves pandas a second copy, into one block.
    copies = {name: values.copy() for name, values in columns.items()}
    frame = pd.DataFrame(copies, index=index, copy=False)
    positions = np.arange(len(index))
    if source.subset is not None:
        positions = positions[subset_mask(source.subset, index)]
        frame = frame.take(positions)
    if not len(positions):
        raise ValueError("Too few rows: the data are empty. Check the query or the subset.")
    return frame, positions


def _complete_rows(sample: Sample, columns: Mapping[str, Any], missing: str | None) -> Sample:
    """Leave out the rows with a missing value, or raise an error, as ``missing=`` asks.

    `columns` cover all rows of the user's data.
    """
    masks = {}
    for name, values in columns.items():
        is_missing = pd.isna(values)
        if is_missing.any() and is_missing[sample.subset].any():
            masks[name] = is_missing[sample.subset]
    if not masks:
        return sample

    is_incomplete = np.logical_or.reduce(list(masks.values()))
    reason = f"a value is missing in column {msg.listing(map(repr, masks))}"
    if missing == "drop":
        return sample.leave_out(is_incomplete, reason)
    if missing is None and sample.source.formula is not None:
        remedy = 'Pass missing="drop" to accept this without a warning.'
        return sample.leave_out(is_incomplete, reason, remedy=remedy)
    raise MissingValues(
        f"In {msg.rows(sample.frame.index[is_incomplete])}, {reason}. "
        'Pass missing="drop" to leave such rows out.'
    )


def _read_confirm(confirm: Any) -> frozenset[str]:
    """Return the names of the plausibility checks in the user's ``confirm=``."""
    if confirm is None:
        return frozenset()
    names = confirm if pd.api.types.is_list_like(confirm) else [confirm]
    for name in names:
        msg.require_choice("confirm", name, CHECK_NAMES)
    return frozenset(names)


def _is_log_of_a_column(values: Any, data: pd.DataFrame) -> bool:
    """Whether ``exp(values)`` is a column of the data, judging by some evenly spaced rows."""
    rows = slice(None, None, len(data) // _ROWS_COMPARED + 1)
    logs = np.asarray(values[rows])
    if logs.dtype.kind != "f":
        return False
    if not 0 < np.fmax.reduce(logs) < _LARGEST_LOG or (logs == logs[0]).all():
        return False
    numeric_columns = data.iloc[rows].select_dtypes(["integer", "floating"])
    candidates = numeric_columns.to_numpy(dtype=float, na_value=np.nan).T
    is_close = np.isclose(candidates, np.exp(logs), rtol=1e-3, equal_nan=True)
    return bool(is_close.all(axis=1).any())


def _column_values(data: pd.DataFrame, name: str) -> Any:
    """Return a column as an array of NumPy or of pandas, without copying it."""
    msg.require_columns(data, name)
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}.")
    return column.values if has_numpy_numeric_dtype(column) else column.array


def _evaluate_left_side(expression: str, frame: pd.DataFrame, namespace: formulas.Namespace) -> Any:
    """Compute the left side of a formula. Any NaN is kept, for ``missing=`` to deal with."""
    patsy_functions = {"I": lambda values: values, "Q": lambda name: frame[name]}
    try:
        with np.errstate(all="ignore"):
            values = eval(expression, {**patsy_functions, **namespace}, dict(frame.items()))
    except Exception as error:
        hint = formulas.caret_hint(expression)
        raise ValueError(f"Cannot evaluate {expression!r}:{hint} {error}") from error
    return aligned(values, frame.index, expression)
