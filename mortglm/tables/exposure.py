"""Central exposure (person-years) to initial exposure (lives at the start), and back."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from mortglm._messages import require_choice, rows, warn
from mortglm._typing import Array
from mortglm.tables.ages import finite_widths
from mortglm.tables.long_frame import numbers, refuse_rows, widths_of


def initial_exposure(
    data: pd.DataFrame,
    *,
    fractional: str = "uniform",
    deaths: str = "deaths",
    exposure: str = "exposure",
    width: str = "width",
) -> pd.Series:
    """The number alive at the start of each age interval, from person-years.

    Parameters
    ----------
    data : DataFrame
        With deaths D, person-years E and, optionally, widths n. An open group counts as one year.
    fractional : {"uniform", "constant"}
        Uniform deaths give :math:`E / n + D / 2`. A constant force gives
        :math:`D / (1 - e^{-n D / E})`, which is never below the deaths.
    deaths, exposure, width : str
        The names of these columns.
    """
    died, person_years, n = _columns(data, fractional, deaths, exposure, width)
    if fractional == "uniform":
        alive = person_years / n + died / 2
    else:
        exposed = np.where(person_years == 0, 1.0, person_years)
        alive = np.where(person_years == 0, died, exposed / n / exprel(-n * died / exposed))
        alive = np.maximum(alive, died)
    if (excess := died > alive).any():
        warn(
            f"Deaths exceed the initial exposure in {rows(data.index[excess])}, which a binomial "
            "model cannot fit. Use fractional='constant', or pool those ages."
        )
    return pd.Series(alive, index=data.index, name=exposure)


def central_exposure(
    data: pd.DataFrame,
    *,
    fractional: str = "uniform",
    deaths: str = "deaths",
    exposure: str = "exposure",
    width: str = "width",
) -> pd.Series:
    r"""Person-years, from the number alive at the start; the inverse of `initial_exposure`.

    Uniform deaths give :math:`n (E - D / 2)`, and a constant force :math:`-n D / \log(1 - D / E)`.
    """
    died, alive, n = _columns(data, fractional, deaths, exposure, width)
    fault, remedy = "Deaths exceed the number alive", "Is the exposure in person-years already?"
    if fractional == "uniform":
        refuse_rows(data, died > 2 * alive, fault, remedy)
        if (excess := died > alive).any():
            warn(f"{fault} in {rows(data.index[excess])}. {remedy}")
        years = alive - died / 2
    else:
        refuse_rows(data, died > alive, fault, remedy)
        with np.errstate(divide="ignore"):  # where all die, the force is infinite
            years = alive * exprel(np.log1p(-died / np.where(alive == 0, 1.0, alive)))
    return pd.Series(n * years, index=data.index, name=exposure)


def _columns(
    data: pd.DataFrame, fractional: str, deaths: str, exposure: str, width: str
) -> tuple[Array, Array, Array]:
    require_choice("fractional", fractional, ["uniform", "constant"])
    widths = widths_of(data, width)
    return numbers(data, deaths), numbers(data, exposure), finite_widths(widths)
