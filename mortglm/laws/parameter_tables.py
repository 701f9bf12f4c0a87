"""The steps that all laws share in reading given parameters and in tabulating fitted ones."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.populations import Populations

# Parameters as a user may give them: by name, as the table of ``law_params()``, or in order.
GivenParams: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame | ArrayLike


def estimate_column(params: GivenParams) -> GivenParams:
    """Return the estimates in a table from ``law_params()``, and any other input unchanged."""
    if isinstance(params, pd.DataFrame) and "estimate" in params:
        return params["estimate"]
    return params


def drop_dispersion(
    params: Mapping[str, float] | pd.Series, law_names: Collection[str]
) -> dict[str, float]:
    """Leave out the negative binomial's ``dispersion``, unless the law itself has that name."""
    return {
        name: value for name, value in params.items() if name != "dispersion" or name in law_names
    }


def as_finite_array(values: GivenParams, names: Sequence[str], most_listed: int = 6) -> Array:
    """Return one finite number for each name. The error lists up to `most_listed` of the names."""
    array = np.array(values, dtype=float)
    if array.shape != (len(names),) or not np.isfinite(array).all():
        listed = msg.listing(names, most_listed)
        raise ValueError(f"params must hold one finite number for each of {listed}.")
    return array


def require_non_negative(values: Array, names: Sequence[str]) -> None:
    negative = [name for name, value in zip(names, values, strict=True) if value < 0]
    if negative:
        raise ValueError(f"{msg.listing(negative)} cannot be negative.")


def fit_attribute(params: GivenParams, key: str) -> Any:
    """Return what a fit recorded in ``params.attrs``, or None if no fit recorded it."""
    return getattr(params, "attrs", {}).get(key)


def stack_populations(tables: list[pd.DataFrame], populations: Populations) -> pd.DataFrame:
    """Join one table for each population, with the populations as outer levels of the index."""
    labels = populations.labels
    if labels is None:
        return tables[0]
    return pd.concat(tables, keys=list(labels), names=[*labels.names, None])
