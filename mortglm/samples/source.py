"""The data as a user passes them to a model: a frame with a formula, or arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.samples.columns import aligned, unmasked
from mortglm.samples.corrections import Correction


@dataclass(frozen=True, eq=False)
class Source:
    """Data with a formula, or arrays gathered into a frame.

    Attributes
    ----------
    frame : DataFrame
        The data.
    response : str
        The left side of the formula: the name of a column, or an expression.
    formula : str or None
        None if the user passed arrays.
    exog_names : list of str
        The columns that make the design, when there is no formula.
    environment : mapping
        The user's variables and functions, which a formula may name.
    subset : mask, row labels or None
        As in statsmodels.
    groups : array of int or None
        Each row's group, when groups are to be fitted separately.
    skip_plausibility : bool
        Whether to skip the plausibility checks. A refit does, as its rows have been checked.
    missing_corrections : frozenset of Correction
        Empty, except in a fit that an earlier release saved.
    """

    frame: pd.DataFrame
    response: str
    formula: str | None = None
    exog_names: list[str] = field(default_factory=list)
    environment: Any = field(default_factory=dict)
    subset: Any = None
    groups: Array | None = None
    skip_plausibility: bool = False
    missing_corrections: frozenset[Correction] = frozenset()

    def applies(self, correction: Correction) -> bool:
        """Whether a model of these data makes the correction. Only an old saved fit does not."""
        return correction not in self.missing_corrections

    def plain_frame(self) -> pd.DataFrame:
        """Return the frame as `to_pandas` converts it. An old saved fit keeps its own types."""
        return to_pandas(self.frame) if self.applies(Correction.NUMBER_TYPES) else self.frame

    @classmethod
    def from_arrays(cls, endog: Any, exog: Any) -> "Source":
        """Gather the arrays given to a model's constructor; ``from_formula`` passes a Source."""
        if isinstance(endog, Source):
            return endog
        if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
            endog = endog.iloc[:, 0]
        if isinstance(endog, str):
            raise TypeError("To fit a formula, call from_formula(formula, data).")

        index = _row_labels(endog, exog)
        if not isinstance(exog, pd.DataFrame):
            # A table of polars or Arrow has no row labels, so it is matched by position.
            table = to_pandas(exog)
            if isinstance(table, pd.DataFrame):
                exog = table.set_axis(index) if len(table) == len(index) else table.to_numpy()
        columns = {
            name: aligned(values, index, "exog") for name, values in _named_columns(exog).items()
        }

        response = str(getattr(endog, "name", None) or "y")
        if response in columns:
            raise ValueError(f"{response!r} names both endog and a column of exog.")
        frame = pd.DataFrame({response: aligned(endog, index, "endog"), **columns}, index=index)
        return cls(frame, response, exog_names=list(columns))


def subset_mask(subset: Any, index: pd.Index) -> Array:
    """Return the mask of the rows in statsmodels' ``subset``, which is a mask or row labels."""
    subset = to_pandas(subset)
    if isinstance(subset, str):
        raise TypeError("subset takes a mask or row labels. For a condition, use data.query().")
    if isinstance(subset, slice):
        positions = np.arange(len(index))
        return np.isin(positions, pd.Series(positions, index).loc[subset])
    if pd.api.types.infer_dtype(subset) == "boolean":
        return pd.array(aligned(subset, index, "subset")).to_numpy(dtype=bool, na_value=False)

    labels = pd.Index(subset)
    is_unknown = ~labels.isin(index)
    if is_unknown.any():
        raise ValueError(
            f"subset names {msg.rows(labels[is_unknown])}, which the data do not have."
        )
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset names a row twice. To repeat rows, pass data.loc[subset].")
    return index.isin(labels)


def _row_labels(endog: Any, exog: Any) -> pd.Index:
    """Return the index of `endog`, or else that of `exog`, or else the numbers from 0."""
    for values in (endog, exog):
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.index
    return pd.RangeIndex(len(endog))


def _named_columns(exog: Any) -> dict[str, Any]:
    """Split a design into columns. Unnamed ones get statsmodels' names: const, x1, x2, ..."""
    if exog is None:
        return {}
    if np.ndim(exog) == 1 and hasattr(exog, "name"):
        return {str(exog.name or "x1"): exog}
    if isinstance(exog, pd.DataFrame):
        if not exog.columns.is_unique:
            raise ValueError("Two columns of exog have the same name.")
        return {str(name): exog[name] for name in exog.columns}

    matrix = unmasked(exog)
    columns = list(matrix.T) if matrix.ndim == 2 else [matrix]
    design_info = getattr(exog, "design_info", None)  # a matrix from patsy has this
    if design_info is not None:
        return dict(zip(design_info.column_names, columns, strict=True))

    names = [f"x{number + 1}" for number in range(len(columns))]
    columns_of_ones = [position for position, column in enumerate(columns) if (column == 1).all()]
    if columns_of_ones:
        names.pop()
        names.insert(columns_of_ones[0], "const")
    return dict(zip(names, columns, strict=True))
