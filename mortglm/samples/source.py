"""What a user hands to a model: a frame with a formula, or arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.samples.columns import aligned, unmasked


@dataclass(frozen=True, eq=False)
class Source:
    """Data with a formula, or arrays gathered into a frame."""

    frame: pd.DataFrame
    response: str
    formula: str | None = None
    exog_names: list[str] = field(default_factory=list)  # the design, when there is no formula
    environment: Any = field(default_factory=dict)
    subset: Any = None
    groups: Array | None = None  # each row's group, when groups are to be fitted apart
    searched: bool = False  # for slips, as the rows of a refit have been

    @classmethod
    def of(cls, endog: Any, exog: Any) -> "Source":
        """Gather the arguments of an array constructor; ``from_formula`` passes a Source."""
        if isinstance(endog, Source):
            return endog
        if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
            endog = endog.iloc[:, 0]
        if isinstance(endog, str):
            raise TypeError("To fit a formula, call from_formula(formula, data).")
        labelled = [
            item.index for item in (endog, exog) if isinstance(item, pd.Series | pd.DataFrame)
        ]
        index = labelled[0] if labelled else pd.RangeIndex(len(endog))
        if not isinstance(exog, pd.DataFrame) and isinstance(
            table := to_pandas(exog), pd.DataFrame
        ):
            exog = table.set_axis(index) if len(table) == len(index) else table.to_numpy()
        columns = {name: aligned(v, index, "exog") for name, v in _named_columns(exog).items()}
        response = str(getattr(endog, "name", None) or "y")
        if response in columns:
            raise ValueError(f"{response!r} names both endog and a column of exog.")
        frame = pd.DataFrame({response: aligned(endog, index, "endog"), **columns}, index=index)
        return cls(frame, response, exog_names=list(columns))


def _named_columns(exog: Any) -> dict[str, Any]:
    """Split a design into columns, with statsmodels' names where it has none."""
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
    if info := getattr(exog, "design_info", None):
        return dict(zip(info.column_names, columns, strict=True))
    names = [f"x{number + 1}" for number in range(len(columns))]
    ones = [position for position, column in enumerate(columns) if (column == 1).all()]
    if ones:
        names = [*names[: ones[0]], "const", *names[ones[0] : -1]]
    return dict(zip(names, columns, strict=True))


def chosen_rows(subset: Any, index: pd.Index) -> Array:
    """Read statsmodels' ``subset``: a mask, or row labels."""
    subset = to_pandas(subset)
    if isinstance(subset, str):
        raise TypeError("subset takes a mask or row labels. For a condition, use data.query().")
    if isinstance(subset, slice):
        return np.isin(np.arange(len(index)), pd.Series(np.arange(len(index)), index).loc[subset])
    if pd.api.types.infer_dtype(subset) == "boolean":
        return pd.array(aligned(subset, index, "subset")).to_numpy(dtype=bool, na_value=False)
    labels = pd.Index(subset)
    if (unknown := ~labels.isin(index)).any():
        raise ValueError(f"subset names {msg.rows(labels[unknown])}, which the data do not have.")
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset names a row twice. To repeat rows, pass data.loc[subset].")
    return index.isin(labels)
