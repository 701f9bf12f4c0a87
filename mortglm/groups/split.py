"""Splitting a long frame into groups, along with each argument that has a value per row."""

import inspect
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.base.access import specification_of
from mortglm.base.model import MortalityModel
from mortglm.base.results import MortalityResults
from mortglm.fitting.clusters import cluster_columns
from mortglm.fitting.specification import Specification
from mortglm.groups.runs import Runs
from mortglm.samples import formulas
from mortglm.samples.columns import aligned
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source, subset_mask

# The keywords that take the name of a column, or a value for each row.
_COLUMN_KEYWORDS = (
    "exposure",
    "offset",
    "weights",
    "age",
    "year",
    "width",
    "population",
    "expectancy",
)
# Under any other keyword, a text may be a formula.
_NON_FORMULA_KEYWORDS = (*_COLUMN_KEYWORDS, "family", "estimator", "method")


@dataclass(frozen=True, eq=False)
class ModelCall:
    """The arguments of ``from_formula`` and ``fit``, small enough to send to another process."""

    model_class: type[MortalityModel]
    formula: str
    data: pd.DataFrame
    namespace: formulas.Namespace  # the caller's objects that the formulas use
    model_options: dict[str, Any]
    fit_options: dict[str, Any]

    def build_model(self) -> MortalityModel:
        return self.model_class.from_formula(
            self.formula, self.data, eval_env=self.namespace, **self.model_options
        )

    def fit(self) -> MortalityResults:
        return self.build_model().fit(**self.fit_options)

    def pooled_specification(self, group_of_row: Array) -> Specification:
        """Return the specification of one model on the rows of many groups."""
        response, _ = formulas.split(self.formula)
        # A model's constructor takes a `Source` in the place of its arrays.
        source: Any = Source(
            self.data, response, self.formula, [], self.namespace, groups=group_of_row
        )
        return specification_of(self.model_class(source, **self.model_options))


class GroupedData:
    """A private copy of the arguments of `fit_groups`, from which any group can be fitted.

    A group's number is its position in `keys`.

    Attributes
    ----------
    keys : Index
        Each group's values of the columns `by`.
    sizes : array
        Each group's number of rows.
    key_is_missing : array
        Whether any of those values is missing.
    """

    def __init__(
        self,
        model_class: type[MortalityModel],
        formula: str,
        data: pd.DataFrame,
        by: list[Hashable],
        environment: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.model_class = model_class
        self.formula = formula
        self.data = data.copy()

        options = {name: to_pandas(value) for name, value in options.items()}
        subset = options.pop("subset", None)
        namespace = _capture_namespace(formula, self.data, environment, options)
        fit_keywords = inspect.signature(model_class.fit).parameters
        fit_options = {name: options.pop(name) for name in list(options) if name in fit_keywords}

        # Mark the values that have to be split with the rows.
        index = self.data.index
        self._model_options = {
            name: _mark_option(name, value, index) for name, value in options.items()
        }
        self._namespace = {
            name: _mark_variable(name, value, index) for name, value in namespace.items()
        }
        self.fit_options = _mark_clusters(fit_options, self.data)

        # Number the groups, and sort the rows by group.
        rows = np.arange(len(data))
        if subset is not None:
            rows = rows[subset_mask(subset, data.index)]
        if not len(rows):
            raise ValueError("Too few rows: the data are empty. Check the query or the subset.")
        labels = data[by].iloc[rows].reset_index(drop=True)
        group_of_row = labels.groupby(by, observed=True, dropna=False).ngroup().to_numpy()
        order = np.argsort(group_of_row, kind="stable")
        self.sizes = np.bincount(group_of_row)
        self._sorted_rows = rows[order]
        self._starts = np.cumsum(self.sizes) - self.sizes  # of each group, in `_sorted_rows`

        keys = labels.iloc[order[self._starts]]
        self.keys = pd.MultiIndex.from_frame(keys) if len(by) > 1 else pd.Index(keys[by[0]])
        self.key_is_missing = keys.isna().any(axis=1).to_numpy()

    def rows_of(self, groups: int | Array) -> Array:
        """Return the positions in `data` of these groups' rows, one group after another."""
        groups = np.atleast_1d(groups)
        return self._sorted_rows[Runs(groups, self._starts[groups], self.sizes[groups]).rows()]

    def fitted_rows(self, groups: int | Array, sample: Sample) -> Array:
        """Return the positions in `data` of the rows of a sample read from these groups."""
        return self.rows_of(groups)[sample.subset[sample.positions]]

    def model_call(self, groups: int | Array) -> ModelCall:
        """Return the arguments that fit one group, or the rows of several."""
        rows = self.rows_of(groups)
        fit_options = dict(self.fit_options)
        if fit_options.get("cov_kwds"):
            fit_options["cov_kwds"] = _take_rows(fit_options["cov_kwds"], rows)
        return ModelCall(
            model_class=self.model_class,
            formula=self.formula,
            data=self.data.take(rows),
            namespace=formulas.Namespace(_take_rows(self._namespace, rows)),
            model_options=_take_rows(self._model_options, rows),
            fit_options=fit_options,
        )

    def missing_key_message(self, group: int) -> str:
        """Return why a group whose key is missing cannot be fitted."""
        labels = self.data[self.keys.names].iloc[self.rows_of(group)]
        columns = msg.listing(map(repr, labels.columns[labels.isna().any()]))
        return (
            f"Column {columns} is missing in {msg.rows(labels.index)}, so the group is unknown. "
            "Fill it in, or leave out those rows."
        )


def _capture_namespace(
    formula: str, data: pd.DataFrame, environment: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the caller's objects that the formula uses, or that an option's formula uses."""
    left, right = formulas.split(formula)
    sides = [right] if left in data.columns else [right, f"0 + {left}"]
    columns = list(data.columns)
    if "exit" in options:  # individual lives have an age and a year without such columns
        columns += ["age", "year"]
        if "duration" not in environment:
            columns.append("duration")
    _, namespace = formulas.capture(sides, columns, environment)

    for name, text in options.items():
        if isinstance(text, str) and name not in _NON_FORMULA_KEYWORDS:
            with suppress(ValueError):  # not a formula; or a bad one, which the model reports
                _, objects = formulas.capture([text], data.columns, environment)
                namespace.update(objects)
    return dict(namespace)


# Arguments that have a value for each row.


class _PerRow:
    """Marks values that go with the rows of the whole frame. A matrix does so on both axes."""

    def __init__(self, values: pd.Series | pd.DataFrame | Array) -> None:
        self.values = values.copy()

    def take(self, rows: Array) -> pd.Series | pd.DataFrame | Array:
        if isinstance(self.values, np.ndarray) and self.values.ndim == 2:
            return self.values[np.ix_(rows, rows)]
        return self.values.take(rows)


def _take_rows(arguments: Mapping[str, object], rows: Array) -> dict[str, Any]:
    """Return the arguments, with those that are `_PerRow` reduced to these rows."""
    return {
        name: value.take(rows) if isinstance(value, _PerRow) else value
        for name, value in arguments.items()
    }


def _mark_option(name: str, value: Any, index: pd.Index) -> object:
    """Return a model's option as `_PerRow` if it goes with the rows. Other arrays are copied."""
    if isinstance(value, pd.Series) and name != "sigma":
        # A Series that stays whole is matched by each group's model: to its rows, or to a
        # standard's ages. That needs unique labels.
        is_per_row = value.index.equals(index) and (name in _COLUMN_KEYWORDS or not index.is_unique)
        return _PerRow(value) if is_per_row else value.copy()

    if name in _COLUMN_KEYWORDS and np.ndim(value) > 0:
        return _PerRow(aligned(value, index, name))

    # ``confirm`` is a list of names, whatever its length.
    if isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame) and name != "confirm":
        n_rows = len(index)
        shape = np.shape(value)
        is_per_row = shape == (n_rows,) or (name == "sigma" and shape == (n_rows, n_rows))
        return _PerRow(np.asarray(value)) if is_per_row else value.copy()
    return value


def _mark_variable(name: str, value: object, index: pd.Index) -> object:
    """Return an object that a formula uses, as `_PerRow` if it has a value for each row."""
    if isinstance(value, pd.Series | np.ndarray) and value.shape == index.shape:
        return _PerRow(aligned(value, index, name))
    return value


def _mark_clusters(fit_options: dict[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """Return the options of ``fit``, with any ``cov_kwds["groups"]`` as `_PerRow`."""
    cov_kwds = fit_options.get("cov_kwds") or {}
    clusters = cov_kwds.get("groups")
    if clusters is None:
        return fit_options
    columns = {}
    for way, column in enumerate(cluster_columns(clusters)):
        if isinstance(column, str):
            msg.require_columns(data, column)
            column = data[column]
        columns[way] = aligned(column, data.index, "groups")
    per_row = _PerRow(pd.DataFrame(columns, index=data.index))
    return {**fit_options, "cov_kwds": {**cov_kwds, "groups": per_row}}
