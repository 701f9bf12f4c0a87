"""Central exposure (person-years) to initial exposure (lives at the start), and back."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import exprel

from mortglm._frames import require_frame_type, to_pandas
from mortglm._messages import require_choice, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths, warn_of_unstated_width
from mortglm.tables.long_frame import check_rows, read_numbers, read_widths, to_floats


class _Columns(NamedTuple):
    """A frame's counts and widths, and whether each row's deaths are uniform in its interval."""

    deaths: Array
    exposure: Array
    widths: Array
    is_uniform: Array


def initial_exposure(
    data: pd.DataFrame,
    *,
    fractional: str | None = None,
    deaths: str = "deaths",
    exposure: str = "exposure",
    width: str = "width",
) -> pd.Series:
    """The number alive at the start of each age interval, from person-years.

    Parameters
    ----------
    data : DataFrame
        With deaths D, person-years E and, optionally, widths n. An open group counts as one year.
    fractional : {"uniform", "constant"}, optional
        Uniform deaths give :math:`E / n + D / 2`. A constant force gives
        :math:`D / (1 - e^{-n D / E})`, which is never below the deaths. The default is uniform
        deaths for single ages, and a constant force for wider groups.
    deaths, exposure, width : str
        The names of these columns.
    """
    data = to_pandas(data)
    died, person_years, n, is_uniform = _read_columns(data, fractional, deaths, exposure, width)

    alive_if_uniform = person_years / n + died / 2
    is_unexposed = person_years == 0
    safe_years = np.where(is_unexposed, 1.0, person_years)
    alive_if_constant = np.where(
        is_unexposed, died, safe_years / n / exprel(-n * died / safe_years)
    )
    alive = np.where(is_uniform, alive_if_uniform, np.maximum(alive_if_constant, died))

    has_excess = died > alive
    if has_excess.any():
        warn(
            f"Deaths exceed the initial exposure in {rows(data.index[has_excess])}, which a "
            "binomial model cannot fit. Use fractional='constant', or pool those ages."
        )
    return pd.Series(alive, index=data.index, name=exposure)


def central_exposure(
    data: pd.DataFrame,
    *,
    fractional: str | None = None,
    deaths: str = "deaths",
    exposure: str = "exposure",
    width: str = "width",
) -> pd.Series:
    r"""Person-years, from the number alive at the start; the inverse of `initial_exposure`.

    Uniform deaths give :math:`n (E - D / 2)`, and a constant force :math:`-n D / \log(1 - D / E)`.
    """
    data = to_pandas(data)
    died, alive, n, is_uniform = _read_columns(data, fractional, deaths, exposure, width)
    if fractional is None:
        is_uniform |= died == alive  # a constant force would leave them no time at all

    problem = "Deaths exceed the number alive"
    remedy = "Is the exposure in person-years already?"
    max_deaths = np.where(is_uniform, 2 * alive, alive)  # more would leave a negative exposure
    check_rows(data, died > max_deaths, problem, remedy)
    has_excess = died > alive
    if has_excess.any():
        warn(f"{problem} in {rows(data.index[has_excess])}. {remedy}")

    q = np.minimum(died / np.where(alive == 0, 1.0, alive), 1)
    with np.errstate(divide="ignore"):  # where all die, the force is infinite
        mean_alive = np.where(is_uniform, alive - died / 2, alive * exprel(np.log1p(-q)))
    return pd.Series(n * mean_alive, index=data.index, name=exposure)


def _read_columns(
    data: pd.DataFrame, fractional: str | None, deaths: str, exposure: str, width: str
) -> _Columns:
    require_frame_type(data)
    require_choice("fractional", fractional, [None, "uniform", "constant"])
    widths = finite_widths(read_widths(data, width))
    if width not in data and "age" in data:
        require_columns(data, "age")
        warn_of_unstated_width(to_floats(data["age"]), "Add that column.")
    is_uniform = widths <= 1 if fractional is None else np.full(len(data), fractional == "uniform")
    return _Columns(read_numbers(data, deaths), read_numbers(data, exposure), widths, is_uniform)
