"""A long frame cut into groups, with all that it takes to fit any of them."""

import inspect
from collections.abc import Mapping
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
from mortglm.base.wrapper import ResultsWrapper
from mortglm.fitting.specification import Specification
from mortglm.samples import formulas
from mortglm.samples.columns import aligned
from mortglm.samples.source import Source, chosen_rows

_ROLES = ("exposure", "offset", "weights", "age", "year", "width", "population", "expectancy")


@dataclass(frozen=True, eq=False)
class Recipe:
    """One call of ``from_formula`` and ``fit``, small enough to send to another process."""

    model_class: type[MortalityModel]
    formula: str
    data: pd.DataFrame
    namespace: formulas.Namespace
    options: dict[str, Any]
    fit_options: dict[str, Any]

    def model(self) -> MortalityModel:
        return self.model_class.from_formula(
            self.formula, self.data, eval_env=self.namespace, **self.options
        )

    def pooled(self, groups: Array) -> Specification:
        """Specify one model on the rows of many groups."""
        response = formulas.split(self.formula)[0]
        source: Any = Source(self.data, response, self.formula, [], self.namespace, groups=groups)
        return specification_of(self.model_class(source, **self.options))

    def fit(self) -> ResultsWrapper:
        return self.model().fit(**self.fit_options)


class _PerRow:
    """Values that go with the rows of the whole frame. A matrix does so along both axes."""

    def __init__(self, values: Any) -> None:
        self.values = values.copy()

    def take(self, rows: Array) -> Any:
        return self.values[np.ix_(rows, rows)] if self.values.ndim == 2 else self.values.take(rows)


class GroupedData:
    """A private copy of the arguments of `fit_groups`. Groups are numbered as in `keys`."""

    def __init__(
        self,
        model_class: type[MortalityModel],
        formula: str,
        data: pd.DataFrame,
        by: list[Any],
        environment: Any,
        options: Mapping[str, Any],
    ) -> None:
        self.model_class, self.formula, self.data = model_class, formula, data.copy()
        options = {name: to_pandas(value) for name, value in options.items()}
        subset = options.pop("subset", None)
        self._namespace = self._capture(environment, options)
        fitting = inspect.signature(model_class.fit).parameters
        self.fit_options = {name: options.pop(name) for name in list(options) if name in fitting}
        self._options = options
        self._mark_per_row()

        rows = np.arange(len(data))
        rows = rows if subset is None else rows[chosen_rows(subset, data.index)]
        if not len(rows):
            raise ValueError("Too few rows: the data are empty. Check the query or the subset.")
        labels = data[by].iloc[rows].reset_index(drop=True)
        codes = labels.groupby(by, observed=True, dropna=False).ngroup().to_numpy()
        order, self.sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        self._rows, self._starts = rows[order], np.cumsum(self.sizes) - self.sizes
        first = labels.iloc[order[self._starts]]
        self.keys = pd.MultiIndex.from_frame(first) if len(by) > 1 else pd.Index(first[by[0]])
        self.key_is_missing = first.isna().any(axis=1).to_numpy()

    def rows_of(self, groups: Any) -> Array:
        """Return the positions of these groups' rows, one group after another."""
        groups = np.atleast_1d(groups)
        sizes = self.sizes[groups]
        shift = np.repeat(self._starts[groups] - (np.cumsum(sizes) - sizes), sizes)
        return self._rows[shift + np.arange(sizes.sum())]

    def recipe(self, groups: Any) -> Recipe:
        """Return the call that fits one group, or the rows of several."""
        rows = self.rows_of(groups)

        def cut(value: Any) -> Any:
            return value.take(rows) if isinstance(value, _PerRow) else value

        def cut_all(values: Mapping[str, Any]) -> dict[str, Any]:
            return {name: cut(value) for name, value in values.items()}

        fit_options = dict(self.fit_options)
        if fit_options.get("cov_kwds"):
            fit_options["cov_kwds"] = cut_all(fit_options["cov_kwds"])
        namespace, data = formulas.Namespace(cut_all(self._namespace)), self.data.take(rows)
        return Recipe(
            self.model_class, self.formula, data, namespace, cut_all(self._options), fit_options
        )

    def why_key_fails(self, group: int) -> str:
        labels = self.data[self.keys.names].iloc[self.rows_of(group)]
        missing = msg.listing(map(repr, labels.columns[labels.isna().any()]))
        return (
            f"Column {missing} is missing in {msg.rows(labels.index)}, so the group is unknown. "
            "Fill it in, or leave out those rows."
        )

    def _capture(self, environment: Any, options: Mapping[str, Any]) -> dict[str, Any]:
        """Keep the caller's objects that the formula uses, or an option that is a formula."""
        left, right = formulas.split(self.formula)
        sides = [right] if left in self.data.columns else [right, f"0 + {left}"]
        running = ["age", "year"] * ("exit" in options)  # along individual lives
        namespace = formulas.capture(sides, [*self.data.columns, *running], environment)[1]
        for name, text in options.items():
            if isinstance(text, str) and name not in (*_ROLES, "family", "estimator", "method"):
                with suppress(ValueError):  # not a formula; or a bad one, which the model reports
                    namespace.update(formulas.capture([text], self.data.columns, environment)[1])
        return dict(namespace)

    def _mark_per_row(self) -> None:
        index, options = self.data.index, self._options
        for name, value in options.items():
            if isinstance(value, pd.Series) and name != "sigma":
                # Each group's model matches labels itself: to its rows, or a standard's ages.
                by_row = value.index.equals(index) and (name in _ROLES or not index.is_unique)
                options[name] = _PerRow(value) if by_row else value.copy()
            elif name in _ROLES and np.ndim(value):
                options[name] = _PerRow(aligned(value, index, name))
            elif (
                isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame)
                and name != "confirm"
            ):
                shapes = (index.shape, index.shape * 2) if name == "sigma" else (index.shape,)
                by_row = np.shape(value) in shapes
                options[name] = _PerRow(np.asarray(value)) if by_row else value.copy()
        for name, value in self._namespace.items():
            if isinstance(value, pd.Series | np.ndarray) and value.shape == index.shape:
                self._namespace[name] = _PerRow(aligned(value, index, name))
        keywords = self.fit_options.get("cov_kwds") or {}
        if (clusters := keywords.get("groups")) is not None:
            if isinstance(clusters, str):
                msg.require_columns(self.data, clusters)
                clusters = self.data[clusters]
            clusters = _PerRow(aligned(clusters, index, "groups"))
            self.fit_options["cov_kwds"] = {**keywords, "groups": clusters}
