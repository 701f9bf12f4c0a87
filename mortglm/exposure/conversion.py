"""Central exposure (person-years) to initial exposure (lives at the start), and back."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from mortglm._frames import to_pandas
from mortglm._messages import require_choice, rows, warn
from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths, warn_of_unstated_width
from mortglm.tables.long_frame import numbers, refuse_rows, widths_of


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
    died, person_years, n, uniform = _columns(data, fractional, deaths, exposure, width)
    exposed = np.where(person_years == 0, 1.0, person_years)
    constant = np.where(person_years == 0, died, exposed / n / exprel(-n * died / exposed))
    alive = np.where(uniform, person_years / n + died / 2, np.maximum(constant, died))
    if (excess := died > alive).any():
        warn(
            f"Deaths exceed the initial exposure in {rows(data.index[excess])}, which a binomial "
            "model cannot fit. Use fractional='constant', or pool those ages."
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
    died, alive, n, uniform = _columns(data, fractional, deaths, exposure, width)
    if fractional is None:
        uniform |= died == alive  # a constant force would leave them no time at all
    fault, remedy = "Deaths exceed the number alive", "Is the exposure in person-years already?"
    refuse_rows(data, died > np.where(uniform, 2, 1) * alive, fault, remedy)
    if (excess := died > alive).any():
        warn(f"{fault} in {rows(data.index[excess])}. {remedy}")
    share = np.minimum(died / np.where(alive == 0, 1.0, alive), 1)
    with np.errstate(divide="ignore"):  # where all die, the force is infinite
        years = np.where(uniform, alive - died / 2, alive * exprel(np.log1p(-share)))
    return pd.Series(n * years, index=data.index, name=exposure)


def _columns(
    data: pd.DataFrame, fractional: str | None, deaths: str, exposure: str, width: str
) -> tuple[Array, Array, Array, Array]:
    """Give the deaths, exposures and widths, and mark the rows whose deaths are uniform."""
    require_choice("fractional", fractional, [None, "uniform", "constant"])
    widths = finite_widths(widths_of(data, width))
    if width not in data and "age" in data:
        ages = pd.to_numeric(data["age"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        warn_of_unstated_width(ages, "Add that column.")
    uniform = widths <= 1 if fractional is None else np.full(len(data), fractional == "uniform")
    return numbers(data, deaths), numbers(data, exposure), widths, uniform
