"""Design matrices, for the fitted rows and for new ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers, is_text
from mortglm.samples.formulas import Namespace, caret_hint, describe, mentions, smooths_in
from mortglm.samples.size import require_few_columns

_KEEP_NAN = patsy.NAAction("raise", NA_types=[])  # "drop" would copy every column


class Design:
    """The right side of a formula, with the levels and knots that it learnt from a frame."""

    def __init__(self, formula: str, frame: pd.DataFrame, namespace: Namespace) -> None:
        if smooths := smooths_in(formula, namespace):
            raise ValueError(
                f"{min(smooths)}() cannot stand in {formula!r}. A smooth is a term of a law's own "
                'formula, or of the formula of a piece of a surface, as in beta="ps(age)". '
                "Elsewhere, use a spline without a penalty, such as cr(age, df=4)."
            )
        self.formula, self._namespace = formula, namespace
        self.variables = [name for name in mentions(formula).values if name in frame.columns]
        self._index = frame.index
        self._columns = {name: self._learn(frame[name]) for name in self.variables}
        # Patsy's overhead would be most of the cost of a plain surface.
        self._constant = describe(formula).rhs_termlist == [patsy.INTERCEPT]

    def __getstate__(self) -> dict[str, Any]:
        # Patsy's objects cannot be pickled; `info` learns them again when next asked.
        return {name: value for name, value in vars(self).items() if name != "info"}

    @cached_property
    def info(self) -> patsy.DesignInfo:
        terms = [describe(self.formula).rhs_termlist]
        environment = patsy.EvalEnvironment([self._namespace])
        with _patsy_errors(self.formula):
            require_few_columns(terms[0], self._columns, self._namespace, len(self._index))
            return patsy.design_matrix_builders(
                terms, lambda: iter([self._columns]), environment, _KEEP_NAN
            )[0]

    @cached_property
    def names(self) -> list[str]:
        return ["Intercept"] if self._constant else list(self.info.column_names)

    @cached_property
    def terms(self) -> dict[str, slice]:
        return {"Intercept": slice(0, 1)} if self._constant else dict(self.info.term_name_slices)

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the design of `frame`, which has no missing values, or of the rows learnt."""
        if frame is None:
            return self._evaluate(self._columns, self._index)
        msg.require_columns(frame, *self.variables)
        columns = {name: self._conform(frame[name]) for name in self.variables}
        return self._evaluate(columns, frame.index) if self.row_by_row else self._look_up(columns)

    @cached_property
    def row_by_row(self) -> bool:
        """Whether a row's design is free of the other rows; ``I(age - age.mean())`` is not."""
        if not mentions(self.formula).inside and not self._namespace:
            return True
        whole = self.matrix()
        extremes = {0, len(whole) - 1, *whole.argmin(axis=0)[-3:], *whole.argmax(axis=0)[-3:]}
        for row in extremes:
            alone = {name: column.iloc[[row]] for name, column in self._columns.items()}
            try:
                if not np.allclose(self._evaluate(alone, self._index[[row]]), whole[row], 1e-10):
                    return False
            except ValueError:
                return False
        return True

    @property
    def learns(self) -> bool:
        """Whether a row's design depends on the rows learnt from: by knots or a mean, say."""
        factors = [] if self._constant else self.info.factor_infos.values()
        return any(factor.state["transforms"] for factor in factors) or not self.row_by_row

    def _evaluate(self, columns: dict[str, pd.Series], index: pd.Index) -> Array:
        if self._constant or not self.names:
            return np.ones((len(index), len(self.names)))
        with _patsy_errors(self.formula):
            matrix = np.asarray(patsy.build_design_matrices([self.info], columns, _KEEP_NAN)[0])
        if len(matrix) != len(index):
            raise ValueError(
                f"The formula {self.formula!r} gives {len(matrix)} rows for {len(index)} rows of "
                "data. Make every variable that it uses a column of the data."
            )
        require_finite(matrix, self.names, index)
        return matrix

    def _look_up(self, columns: dict[str, pd.Series]) -> Array:
        whole = self.matrix()
        if columns:
            known = pd.MultiIndex.from_arrays(list(self._columns.values()))
            distinct, rows = known[~known.duplicated()], whole[~known.duplicated()]
            found = distinct.get_indexer(pd.MultiIndex.from_arrays(list(columns.values())))
            if (found >= 0).all() and np.allclose(rows[distinct.get_indexer(known)], whole):
                return rows[found]
        raise ValueError(
            f"The formula {self.formula!r} computes a row's value from other rows or from data "
            "outside the frame, so it would mean something else on new data. Write center(x) or "
            "standardize(x) for x - x.mean(), or make the term a column."
        )

    def _learn(self, column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        if column.dtype.kind == "m" and column.name in mentions(self.formula).bare:
            raise ValueError(f"Column {column.name!r} holds durations. Give them in years.")
        if not is_text(column):
            return _plain(column)
        found = mentions(self.formula)
        if column.name in found.bare:
            levels = pd.Series(column.unique())
            if pd.to_numeric(levels, errors="coerce").notna().mean() >= 0.5:
                as_numbers(column, hint=f" If these are categories, write C({column.name}).")
        # Patsy reads a categorical far more quickly than text.
        return column.astype(object if column.name in found.inside else "category")

    def _conform(self, column: pd.Series) -> pd.Series:
        learnt = self._columns[str(column.name)]
        if isinstance(learnt.dtype, pd.CategoricalDtype):
            unseen = ~column.isin(learnt.cat.categories)
            if unseen.any():
                raise ValueError(
                    f"Column {column.name!r} has {msg.listing(column[unseen].unique())}, but the "
                    f"model was fitted to {msg.listing(learnt.cat.categories)}."
                )
            codes = learnt.cat.categories.get_indexer(column.astype(object))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=learnt.dtype), column.index)
        if learnt.dtype.kind in "iuf" and column.dtype.kind not in "iuf":
            return pd.Series(as_numbers(column), column.index)
        return column.astype(object) if learnt.dtype == object else _plain(column)


class ColumnDesign:
    """A design that the user built: some columns of the frame, as they are."""

    formula = None
    info = None
    row_by_row = True
    learns = False

    def __init__(self, names: list[str], frame: pd.DataFrame) -> None:
        self.names = self.variables = names
        self.terms = {name: slice(index, index + 1) for index, name in enumerate(names)}
        self._frame = frame[names]

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        frame = self._frame if frame is None else frame
        msg.require_columns(frame, *self.names)
        columns = [as_numbers(frame[name]) for name in self.names]
        matrix = np.column_stack(columns) if columns else np.empty((len(frame), 0))
        require_finite(matrix, self.names, frame.index)
        return matrix


def require_finite(matrix: Array, names: list[str], index: pd.Index) -> None:
    if (bad := ~np.isfinite(matrix)).any():
        column = int(bad.any(axis=0).argmax())
        raise ValueError(
            f"The term {names[column]!r} is infinite or undefined in "
            f"{msg.rows(index[bad[:, column]].unique())}. Correct or leave out those rows."
        )


def terms_among(design: Any, kept: Any) -> dict[str, slice]:
    """Return the positions of the design's terms once only the columns `kept` remain."""
    ends = {
        n: np.searchsorted(kept, [at.start, at.stop]).tolist() for n, at in design.terms.items()
    }
    return {name: slice(first, last) for name, (first, last) in ends.items() if last > first}


def whitening_basis(matrix: Array, names: list[str]) -> Array:
    """Return T such that ``matrix @ T`` has orthogonal columns of unit mean square.

    Collinear terms are refused by name.
    """
    count, size = matrix.shape
    if size == 0:
        return np.empty((0, 0))
    require_rows(count, size)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    norms = np.linalg.norm(triangle, axis=0)
    if (dependent := np.abs(np.diag(triangle)) <= 1e-11 * norms).any():
        first = int(dependent.argmax())
        if norms[first] == 0:
            raise ValueError(f"The term {names[first]!r} is zero in every row; leave it out.")
        mix = linalg.solve_triangular(triangle[:first, :first], triangle[:first, first])
        others = np.array(names[:first])[np.abs(mix) * norms[:first] > 1e-7 * norms[first]]
        raise ValueError(
            f"The terms are collinear: {names[first]!r} is a combination of "
            f"{msg.listing(map(repr, others.tolist()))} in these rows. Leave one out."
        )
    return linalg.solve_triangular(triangle, np.sqrt(count) * np.eye(size))


def require_rows(count: int, needed: int) -> None:
    if count < needed:
        raise ValueError(
            f"Too few rows: {count} can be used, and this model needs at least {needed}. "
            "Add data, or choose a model with fewer parameters."
        )


def row_keys(*columns: Array) -> Array:
    """Return one integer per row, equal where the rows are equal."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        keys = pd.util.hash_array(keys ^ (column + 0.0).view(np.uint64))
    return keys


def _plain(column: pd.Series) -> pd.Series:
    """Give patsy NumPy dtypes, wide enough that ``age**3`` cannot overflow."""
    column = column.infer_objects() if column.dtype == object else column
    wide = {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}.get(column.dtype.kind)
    return column if wide is None or column.dtype == wide else column.astype(wide)


@contextmanager
def _patsy_errors(formula: str) -> Iterator[None]:
    """Turn patsy's errors into ValueError; non-finite terms are reported later, by row."""
    try:
        with np.errstate(all="ignore"):
            yield
    except patsy.PatsyError as error:
        beyond_knots = isinstance(error.__cause__, NotImplementedError)
        hint = " bs() does not extrapolate; cr() does." if beyond_knots else caret_hint(formula)
        raise ValueError(f"Cannot evaluate the formula.{hint}\n{error}") from error
