"""Design matrices, for the fitted rows and for new ones."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers, is_text
from mortglm.samples.formula_limits import require_few_columns
from mortglm.samples.formulas import Namespace, has_random_terms, names_in, parse, smooths_in
from mortglm.samples.r_syntax import syntax_hint

_KEEP_NAN = patsy.NAAction("raise", NA_types=[])  # "drop" would copy every column
_WIDEST_DTYPES = {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}  # by dtype.kind
# A column is collinear if its part orthogonal to the earlier ones has this share of its norm.
_COLLINEAR = 1e-11
_NEGLIGIBLE_SHARE = 1e-7  # of a collinear column; a term that gives less of it is not named
_GRID_POINTS = 2001  # at which a factor of one variable is tried for a zero


class Design:
    """The right side of a formula, with the levels and knots that it took from a training frame.

    Attributes
    ----------
    formula : str
    variables : list of str
        The columns that the formula uses.
    """

    def __init__(self, formula: str, frame: pd.DataFrame, namespace: Namespace) -> None:
        smooths = smooths_in(formula, namespace)
        if smooths:
            raise ValueError(
                f"{min(smooths)}() cannot stand in {formula!r}. A smooth is a term of a law's own "
                'formula, or of the formula of a piece of a surface, as in beta="ps(age)". '
                "Elsewhere, use a spline without a penalty, such as "
                'cr(age, df=4, constraints="center").'
            )
        if has_random_terms(formula, namespace):
            raise ValueError(
                f"re() cannot stand in {formula!r}. A random effect is a term of the main formula "
                "of a law, such as mg.Gompertz, mg.Smooth or mg.RelativeHazard. Elsewhere, write "
                "C(group) for a level in each group."
            )
        self.formula = formula
        self.variables = [name for name in names_in(formula).values if name in frame.columns]
        self._namespace = namespace
        self._index = frame.index
        self._columns = {name: self._training_column(frame[name]) for name in self.variables}
        # Such a design skips patsy, whose overhead would be most of the cost of fitting a surface.
        self._is_intercept_only = parse(formula).rhs_termlist == [patsy.INTERCEPT]

    def __getstate__(self) -> dict[str, Any]:
        # Patsy's objects cannot be pickled. `info` is built again when it is next read.
        return {name: value for name, value in vars(self).items() if name != "info"}

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """Patsy's description of the design."""
        terms = parse(self.formula).rhs_termlist
        environment = patsy.EvalEnvironment([self._namespace])
        with _patsy_errors(self.formula):
            require_few_columns(terms, self._columns, self._namespace, len(self._index))
            return patsy.design_matrix_builders(
                [terms], lambda: iter([self._columns]), environment, _KEEP_NAN
            )[0]

    @cached_property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        if self._is_intercept_only:
            return ["Intercept"]
        return list(self.info.column_names)

    @cached_property
    def terms(self) -> dict[str, slice]:
        """The columns of each term."""
        if self._is_intercept_only:
            return {"Intercept": slice(0, 1)}
        return dict(self.info.term_name_slices)

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the design of `frame`, which has no missing values, or of the training rows."""
        if frame is None:
            return self._evaluate(self._columns, self._index)
        msg.require_columns(frame, *self.variables)
        columns = {name: self._new_column(frame[name]) for name in self.variables}
        if self.is_row_wise:
            return self._evaluate(columns, frame.index)
        return self._look_up(columns)

    def of_terms(self, names: list[str]) -> "Design":
        """Return the design of some terms of a row-wise design, with their present columns."""
        subset = copy(self)
        subset.info = self.info.subset(names)
        subset.names = list(subset.info.column_names)
        subset.terms = dict(subset.info.term_name_slices)
        mentioned = names_in(
            " + ".join(name for name in names if name != "Intercept") or "1"
        ).values
        subset.variables = [name for name in self.variables if name in mentioned]
        subset.is_row_wise = True
        return subset

    def reaches_zero(self, factor: patsy.EvalFactor) -> bool:
        """Whether each column of a numeric factor is zero somewhere among the training values."""
        state = self.info.factor_infos[factor].state
        columns = self._columns
        names = [name for name in names_in(factor.code).values if name in columns]
        if len(names) == 1 and columns[names[0]].dtype.kind in "iuf" and self.is_row_wise:
            # A square may touch zero between two of the values.
            column = columns[names[0]]
            between = np.linspace(column.min(), column.max(), _GRID_POINTS)
            columns = {names[0]: pd.Series(np.append(column, between))}
        with np.errstate(all="ignore"):
            values = np.asarray(factor.eval(state, columns), dtype=float)
        lowest = np.nanmin(values, axis=0)
        highest = np.nanmax(values, axis=0)
        tolerance = (highest - lowest) * (2 / _GRID_POINTS) ** 2
        return bool(np.all((lowest <= tolerance) & (highest >= -tolerance)))

    @cached_property
    def is_row_wise(self) -> bool:
        """Whether a row's design needs no other rows. That of ``I(age - age.mean())`` does."""
        if not names_in(self.formula).in_expressions and not self._namespace:
            return True
        # Evaluate some extreme rows alone, and see whether they change.
        matrix = self.matrix()
        lowest_rows = matrix.argmin(axis=0)[-3:]
        highest_rows = matrix.argmax(axis=0)[-3:]
        for row in {0, len(matrix) - 1, *lowest_rows, *highest_rows}:
            one_row = {name: column.iloc[[row]] for name, column in self._columns.items()}
            try:
                alone = self._evaluate(one_row, self._index[[row]])
            except ValueError:
                return False
            if not np.allclose(alone, matrix[row], rtol=1e-10):
                return False
        return True

    @property
    def is_data_dependent(self) -> bool:
        """Whether a row's design depends on the training rows: through knots or a mean, say."""
        factors = [] if self._is_intercept_only else self.info.factor_infos.values()
        has_stateful_transform = any(factor.state["transforms"] for factor in factors)
        return has_stateful_transform or not self.is_row_wise

    def _evaluate(self, columns: dict[str, pd.Series], index: pd.Index) -> Array:
        if self.names in ([], ["Intercept"]):
            return np.ones((len(index), len(self.names)))
        with _patsy_errors(self.formula):
            matrix = np.asarray(patsy.build_design_matrices([self.info], columns, _KEEP_NAN)[0])
        if len(matrix) != len(index):
            raise ValueError(
                f"The formula {self.formula!r} gives {len(matrix)} rows for {len(index)} rows of "
                "data. Make every variable that it uses a column of the data."
            )
        _require_finite(matrix, self.names, index)
        return matrix

    def _look_up(self, columns: dict[str, pd.Series]) -> Array:
        """Return for each new row the design of a training row with the same variables."""
        matrix = self.matrix()
        if columns:
            training_keys = pd.MultiIndex.from_arrays(list(self._columns.values()))
            is_first = ~training_keys.duplicated()
            distinct_keys = training_keys[is_first]
            distinct_rows = matrix[is_first]
            positions = distinct_keys.get_indexer(pd.MultiIndex.from_arrays(list(columns.values())))
            if (positions >= 0).all():
                # Training rows with the same variables must also have the same design.
                rebuilt = distinct_rows[distinct_keys.get_indexer(training_keys)]
                if np.allclose(rebuilt, matrix):
                    return distinct_rows[positions]
        raise ValueError(
            f"The formula {self.formula!r} computes a row's value from other rows or from data "
            "outside the frame, so it would mean something else on new data. Write center(x) or "
            "standardize(x) for x - x.mean(), or make the term a column."
        )

    def _training_column(self, column: pd.Series) -> pd.Series:
        """Check a column of the training frame, and give it the dtype that patsy is to read."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        names = names_in(self.formula)
        if column.dtype.kind == "m" and column.name in names.as_factors:
            raise ValueError(f"Column {column.name!r} holds durations. Give them in years.")
        if not is_text(column):
            return _with_wide_dtype(column)

        if column.name in names.as_factors:
            levels = pd.Series(column.unique())
            is_mostly_numbers = pd.to_numeric(levels, errors="coerce").notna().mean() >= 0.5
            if is_mostly_numbers:  # `as_numbers` raises the error that names the text
                as_numbers(column, hint=f" If these are categories, write C({column.name}).")
        # Patsy reads a categorical far more quickly than text.
        return column.astype(object if column.name in names.in_expressions else "category")

    def _new_column(self, column: pd.Series) -> pd.Series:
        """Give a column of new rows the dtype and the levels that it had in the training frame."""
        training = self._columns[str(column.name)]
        if isinstance(training.dtype, pd.CategoricalDtype):
            levels = training.cat.categories
            is_unseen = ~column.isin(levels)
            if is_unseen.any():
                raise ValueError(
                    f"Column {column.name!r} has {msg.listing(column[is_unseen].unique())}, but "
                    f"the model was fitted to {msg.listing(levels)}."
                )
            codes = levels.get_indexer(column.astype(object))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=training.dtype), column.index)
        if training.dtype.kind in "iuf" and column.dtype.kind not in "iuf":
            return pd.Series(as_numbers(column), column.index)
        if training.dtype == object:
            return column.astype(object)
        return _with_wide_dtype(column)


class ColumnDesign:
    """A design that the user passed as ``exog``: some columns of the frame, as they are.

    It has the attributes of a `Design`, and each column is a term.
    """

    formula = None
    info = None
    is_row_wise = True
    is_data_dependent = False

    def __init__(self, names: list[str], frame: pd.DataFrame) -> None:
        self.names = names
        self.variables = names
        self.terms = {name: slice(index, index + 1) for index, name in enumerate(names)}
        self._frame = frame[names]

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the design of `frame`, or of the training rows."""
        if frame is None:
            frame = self._frame
        msg.require_columns(frame, *self.names)
        columns = [as_numbers(frame[name]) for name in self.names]
        matrix = np.column_stack(columns) if columns else np.empty((len(frame), 0))
        _require_finite(matrix, self.names, frame.index)
        return matrix


class _HasTerms(Protocol):
    @property
    def terms(self) -> Mapping[str, slice]: ...


def terms_among(design: _HasTerms, kept: Array | list[int]) -> dict[str, slice]:
    """Return the columns of each term, once only those at the sorted positions `kept` remain."""
    terms = {}
    for name, columns in design.terms.items():
        start, stop = np.searchsorted(kept, [columns.start, columns.stop]).tolist()
        if stop > start:
            terms[name] = slice(start, stop)
    return terms


def whitening_basis(matrix: Array, names: list[str]) -> Array:
    """Return T such that ``matrix @ T`` has orthogonal columns of unit mean square.

    With n rows and the QR decomposition ``matrix = Q R``, it is ``T = sqrt(n) R^-1``. Collinear
    columns raise an error that gives their `names`.
    """
    n_rows, n_columns = matrix.shape
    if n_columns == 0:
        return np.empty((0, 0))
    require_rows(n_rows, n_columns)
    r = np.asarray(np.linalg.qr(matrix, mode="r"))
    _require_full_rank(r, names)
    return linalg.solve_triangular(r, np.sqrt(n_rows) * np.eye(n_columns))


def require_rows(count: int, needed: int) -> None:
    """Raise an error if there are fewer rows than the model needs."""
    if count < needed:
        raise ValueError(
            f"Too few rows: {count} can be used, and this model needs at least {needed}. "
            "Add data, or choose a model with fewer parameters."
        )


def row_hashes(*columns: Array) -> Array:
    """Return a hash of each row of these numeric columns. Equal rows have equal hashes."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        bits = (column + 0.0).view(np.uint64)  # adding 0.0 gives floats, and turns -0.0 into 0.0
        keys = pd.util.hash_array(keys ^ bits)
    return keys


def _require_full_rank(r: Array, names: list[str]) -> None:
    """Name the first column that is a combination of earlier ones. `r` is R of the design's QR."""
    norms = np.linalg.norm(r, axis=0)
    is_collinear = np.abs(np.diag(r)) <= _COLLINEAR * norms
    if not is_collinear.any():
        return
    first = int(is_collinear.argmax())
    if norms[first] == 0:
        raise ValueError(f"The term {names[first]!r} is zero in every row; leave it out.")
    coefficients = linalg.solve_triangular(r[:first, :first], r[:first, first])
    contributes = np.abs(coefficients) * norms[:first] > _NEGLIGIBLE_SHARE * norms[first]
    others = np.array(names[:first])[contributes].tolist()
    raise ValueError(
        f"The terms are collinear: {names[first]!r} is a combination of "
        f"{msg.listing(map(repr, others))} in these rows. Leave one out."
    )


def _require_finite(matrix: Array, names: list[str], index: pd.Index) -> None:
    is_invalid = ~np.isfinite(matrix)
    if is_invalid.any():
        column = int(is_invalid.any(axis=0).argmax())
        raise ValueError(
            f"The term {names[column]!r} is infinite or undefined in "
            f"{msg.rows(index[is_invalid[:, column]].unique())}. Correct or leave out those rows."
        )


def _with_wide_dtype(column: pd.Series) -> pd.Series:
    """Give a column a NumPy dtype for patsy, wide enough that ``age**3`` cannot overflow."""
    if column.dtype == object:
        column = column.infer_objects()
    dtype = _WIDEST_DTYPES.get(column.dtype.kind)
    if dtype is None or column.dtype == dtype:
        return column
    return column.astype(dtype)


def _later_years_hint(factor: str) -> str:
    """Return a sentence on how to carry a factor of the year on, or nothing for another factor."""
    if "year" not in factor:
        return ""
    if re.fullmatch(r"\w+|C\(\w+(,.*)?\)", factor):
        return " For later years, use forecast()."
    return (
        " forecast() carries a factor on only if it has a level for each year. Otherwise "
        "make the year a number in the formula, as in year or ps(year)."
    )


@contextmanager
def _patsy_errors(formula: str) -> Iterator[None]:
    """Turn patsy's errors into ValueError. Terms that are not finite are reported later, by row."""
    try:
        with np.errstate(all="ignore"):
            yield
    except patsy.PatsyError as error:
        unseen = re.search(r"value (.*) does not match .*\(expected: \[(.*)\]\)", error.message)
        if unseen and error.origin is not None:
            value, levels = (re.sub(r"np\.\w+\((.*?)\)", r"\1", text) for text in unseen.groups())
            factor = error.origin.relevant_code()
            hint = _later_years_hint(factor)
            raise ValueError(
                f"The factor {factor} has no level {value.removesuffix('.0')}: it was fitted to "
                f"{levels}.{hint}"
            ) from None
        is_beyond_knots = isinstance(error.__cause__, NotImplementedError)
        hint = " bs() does not extrapolate; cr() does." if is_beyond_knots else syntax_hint(formula)
        raise ValueError(f"Cannot evaluate the formula.{hint}\n{error}") from error
    except TypeError as error:  # patsy takes durations for numbers, and then fails
        if "m8[" not in str(error) and "timedelta" not in str(error).lower():
            raise
        raise ValueError(f"A term of {formula!r} holds durations. Give them in years.") from error
