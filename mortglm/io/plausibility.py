"""Checking the numbers that were read against what a population can have."""

import numpy as np
import pandas as pd

from mortglm._messages import warn
from mortglm.io.long_frame import QUANTITIES, RATES, at_risk_column
from mortglm.io.options import Options
from mortglm.io.units import factor_remedy

# A rate that differs from deaths / exposure by this factor has another unit.
_UNIT_FACTOR = 50
_OLDEST_AGES_FROM = 95

# Bounds on the median yearly hazard. In the Society of Actuaries' collection it stays below 0.08
# from 1 to 69, disabled lives included, and above 0.04 from 80 to 99.
_HIGHEST_BEFORE_70 = 0.2
_LOWEST_FROM_80 = 0.015
_FEWEST_AGES = 4  # for a median to be judged
_LARGEST_MEDIAN_IMPROVEMENT = 0.1  # the Society's scales stay below 0.03


def check_values(frame: pd.DataFrame, unit_factors: dict[str, float], options: Options) -> None:
    """Refuse values that are impossible, and warn of those that no population is likely to have.

    A quantity in ``units=`` is taken to be on the right scale. `unit_factors` holds what the
    file's numbers were multiplied by, as a remedy must apply to the numbers before that.
    """
    for name in QUANTITIES:
        if name not in frame:
            continue
        if frame[name].isna().all():
            warn(f"Column {name!r} holds no numbers.")
            continue
        factor = unit_factors.get(name, 1)  # an extra column may have a quantity's name
        if name != "improvement":
            _check_not_negative(frame[name], factor)
        if name == "qx" and options.units.get(name, 1) != 1:
            _warn_of_probabilities_above_one(frame[name], factor)
        if name in options.units:
            continue
        if name == "improvement":
            _check_improvements(frame, factor)
        elif name in RATES:
            _check_per_person(frame, name, factor)
            _warn_of_unlikely_level(frame, name, factor)


def _warn_of_probabilities_above_one(qx: pd.Series, factor: float) -> None:
    too_high = qx[qx > 1]
    if not too_high.empty:
        line, value = next(too_high.items())
        warn(
            f"Line {line}: units= multiplies qx by {factor:g}, which makes it {value:g}, but a "
            "probability cannot pass 1. The factor takes the place of the file's own unit."
        )


def _check_improvements(frame: pd.DataFrame, factor: float) -> None:
    values = frame["improvement"].dropna()
    sizes = values[values != 0].abs()
    if sizes.max() >= 1 or sizes.median() > _LARGEST_MEDIAN_IMPROVEMENT:
        line, value = next(values[values.abs() == sizes.max()].items())
        remedy = "Say units={'improvement': 0.01} if it is in per cent, or 1 to keep it."
        if factor != 1:
            remedy = factor_remedy("improvement", factor)
        raise ValueError(
            f"Line {line}: an improvement of {value:g} does not seem to be the fraction by which "
            f"mortality falls in a year. {remedy} A factor that multiplies mortality is 1 less "
            "the improvement, and must be converted first."
        )
    if values.max() <= 0 and (values < 0).sum() >= _FEWEST_AGES:
        warn(
            "No improvement is positive, so mortality would fall at no age. Say "
            f"units={{'improvement': {-factor:g}}} if the file writes a fall as a negative number, "
            f"or {factor:g} to keep the signs."
        )


def _warn_of_unlikely_level(frame: pd.DataFrame, name: str, factor: float) -> None:
    """Warn of rates that are far too high before old age, or far too low in it."""
    if at_risk_column(frame) is not None:
        return  # the counts have confirmed them
    if _median_hazard(frame, name, 1, 70) > _HIGHEST_BEFORE_70:
        cause = "too high below age 70 for a population. It may be in per cent or per 1,000"
    # A "rate" may be that of one cause of death, and so as low as it likes.
    elif name != "rate" and _median_hazard(frame, name, 80, 100) < _LOWEST_FROM_80:
        cause = "too low from age 80 for a population. It may be for a month, or for one cause"
    else:
        return
    warn(f"Column {name!r} is {cause}, or hold something else. {factor_remedy(name, factor)}")


def _median_hazard(frame: pd.DataFrame, name: str, start: float, stop: float) -> float:
    """Return the median yearly hazard of the closed groups in a range; NaN if they are few."""
    is_used = frame["age"].between(start, stop, inclusive="left") & np.isfinite(frame["width"])
    is_used &= frame[name].between(0, 1, inclusive="neither")
    rows = frame.loc[is_used.to_numpy(), ["age", "width", name]]
    if rows["age"].nunique() < _FEWEST_AGES:
        return np.nan
    if name == "qx":
        return float(np.median(-np.log1p(-rows[name]) / rows["width"]))
    return float(rows[name].median())


def _check_not_negative(values: pd.Series, factor: float) -> None:
    negative = values[values < 0] / factor  # as the file has them
    if not negative.empty:
        line, value = next(negative.items())
        raise ValueError(
            f"Line {line}: {values.name} is negative ({value:g}). If that is a code for a missing "
            f"value, say replace={{{values.name!r}: {{'{value:g}': None}}}}."
        )


def _check_per_person(frame: pd.DataFrame, name: str, factor: float) -> None:
    off_scale = _off_scale_values(frame, name)
    if not off_scale.empty:
        line, value = next(off_scale.items())
        remedy = (
            f"Say units={{{name!r}: 0.001}} if it is per 1,000, 1e-5 if per 100,000, or 1 to "
            "keep it."
        )
        if factor != 1:
            remedy = factor_remedy(name, factor)
        raise ValueError(
            f"Line {line}: {name} is {value:g}, which does not seem to be per person. {remedy}"
        )


def _off_scale_values(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the values that show a rate or a probability not to be per person."""
    values = frame[name].where(frame[name] > 0)
    no_values = values.iloc[:0]
    exceeds_one = values > 1
    if name == "qx" and exceeds_one.any():
        return values[exceeds_one]

    at_risk = at_risk_column(frame)
    if at_risk is not None:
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
