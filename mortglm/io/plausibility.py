"""Checking the numbers that were read against what a population can have."""

import pandas as pd

from mortglm._messages import warn
from mortglm.io.long_frame import QUANTITIES, RATIOS
from mortglm.io.options import Options

# A rate that differs from deaths / exposure by this factor has another unit.
_UNIT_FACTOR = 50
_OLDEST_AGES_FROM = 95


def check_values(frame: pd.DataFrame, options: Options) -> None:
    """Refuse negative values, and rates that must be per 1,000 though nothing says so."""
    for name in QUANTITIES:
        if name not in frame:
            continue
        if frame[name].isna().all():
            warn(
                f"Column {name!r} holds no numbers. If it holds formulas, open the workbook in a "
                "spreadsheet program and save it again."
            )
        _check_not_negative(frame[name])
        if name in RATIOS and name not in options.units:
            _check_per_person(frame, name)


def _check_not_negative(values: pd.Series) -> None:
    negative = values[values < 0]
    if not negative.empty:
        line, value = next(negative.items())
        raise ValueError(
            f"Line {line}: {values.name} is negative ({value:g}). If that is a code for a missing "
            f"value, say replace={{{values.name!r}: {{'{value:g}': None}}}}."
        )


def _check_per_person(frame: pd.DataFrame, name: str) -> None:
    off_scale = _off_scale_values(frame, name)
    if not off_scale.empty:
        line, value = next(off_scale.items())
        raise ValueError(
            f"Line {line}: {name} is {value:g}, which does not seem to be per person. Say "
            f"units={{{name!r}: 0.001}} if it is per 1,000, 1e-5 if per 100,000, or 1 to "
            "keep it."
        )


def _off_scale_values(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the values that show a rate or a probability not to be per person."""
    values = frame[name].where(frame[name] > 0)
    no_values = values.iloc[:0]
    exceeds_one = values > 1
    if name == "qx" and exceeds_one.any():
        return values[exceeds_one]

    at_risk = next((column for column in ("exposure", "population") if column in frame), None)
    if at_risk is not None and "deaths" in frame:
        ratios = (values * frame[at_risk] / frame["deaths"]).dropna()
        if not ratios.empty:
            agrees = 1 / _UNIT_FACTOR < ratios.median() < _UNIT_FACTOR
            return no_values if agrees else values.dropna()
    if not exceeds_one.any():
        return no_values

    # A true rate passes 1 only by chance in a tiny group, or at the very oldest ages.
    younger = values[frame["age"] < _OLDEST_AGES_FROM].dropna()
    if (younger > 1).mean() > 0.1:
        return younger[younger > 1]
    return values.dropna() if values.median() > 10 else no_values
