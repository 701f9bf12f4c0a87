"""The long frame that both readers return."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._messages import warn

KEYS = ("sex", "year", "year_width", "age", "width", "cohort", "cohort_width")
LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
QUANTITIES = ("deaths", "exposure", "rate", "population", "births", *LIFE_TABLE)


def whole_as_integers(values: pd.Series) -> pd.Series:
    """Give integers if every value is whole."""
    whole = (values.abs() < 2**53).all() and (values % 1 == 0).all()
    return values.astype("int64") if whole else values


def tidy(frame: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
    """Put the columns in their usual order and types, and sort the rows."""
    for name in ("year_width", "cohort_width"):
        if name in frame and (frame[name] == 1).all():
            frame = frame.drop(columns=name)
    numbered = [name for name in KEYS if name in frame and name not in ("sex", "width")]
    frame = frame.assign(**{name: whole_as_integers(frame[name]) for name in numbered})
    usual = [name for name in (*KEYS, *QUANTITIES) if name in frame]
    frame = frame[[*usual, *(name for name in frame if name not in usual)]]
    by = [name for name in order if name in frame]
    return frame.sort_values(by, kind="stable", ignore_index=True).infer_objects()


def warn_if_deaths_exceed_exposure(frame: pd.DataFrame) -> None:
    """Point out counts that look swapped, or that are in different units."""
    if "deaths" in frame and "exposure" in frame:
        deaths, exposure = np.sum(frame[["deaths", "exposure"]].dropna().to_numpy(), axis=0)
        if deaths > exposure:
            warn(
                f"The deaths ({deaths:,.0f} in all) exceed the exposure ({exposure:,.0f}). "
                "Check that the two are not swapped, and that they are in the same unit."
            )
