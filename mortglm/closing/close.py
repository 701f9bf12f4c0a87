"""Closing every table of a long frame."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortglm import laws
from mortglm._frames import to_frame
from mortglm._messages import require_choice, warn
from mortglm._typing import Array
from mortglm.closing.by_law import fit_curves
from mortglm.closing.coale_kisker import coale_kisker_rates
from mortglm.tables import build
from mortglm.tables.closing_errors import ClosingError, require_rates, require_rising, table_names
from mortglm.tables.grid import Grid
from mortglm.tables.kannisto_closing import (
    FEWEST_AGES,
    close_kannisto,
    closed_ages,
    default_fit_ages,
    end_of_closed,
    fit_window,
)
from mortglm.tables.long_frame import By, table_keys, to_grids, to_long
from mortglm.tables.observed import crude_rates, source_columns
from mortglm.tables.open_group import keeps_its_rate, marked_open, with_open_rate

_LAWS: dict[str, type[laws.Law]] = {
    "kannisto": laws.KannistoLogit,
    "gompertz": laws.Gompertz,
    "makeham": laws.Makeham,
    "kannisto-makeham": laws.KannistoMakeham,
    "beard": laws.Beard,
    "perks": laws.PerksNLS,
    "logit-q": laws.LogitQ,
    "smooth": laws.Smooth,
}


def close_rates(
    data: pd.DataFrame,
    method: str | type[laws.Law] = "kannisto",
    *,
    fit_ages: tuple[float, float] | None = None,
    from_age: float | None = None,
    to_age: float = 120,
    rate_at_110: float | None = None,
    errors: str = "raise",
    by: By = None,
    age: str = "age",
    width: str = "width",
) -> pd.DataFrame:
    r"""Replace the death rates of the oldest ages by a fitted curve, in every table of a frame.

    Kannisto's curve is :math:`\operatorname{logit} m_x = a + b (x + 1/2)`. A law is fitted by
    Poisson likelihood to deaths and exposures, or by least squares to rates. Over an open group
    that many reach, such as 85+, the curve is bent so that the group keeps its death rate.

    Parameters
    ----------
    data : DataFrame
        A long frame with ``deaths`` and ``exposure`` (person-years), or with ``rate``, ``mx``,
        ``qx`` or ``lx``.
    method : str or law class
        "kannisto", "coale-kisker", "gompertz", "makeham", "kannisto-makeham", "beard", "perks",
        "logit-q", "smooth" (``ps(age)``, which goes on in a line), or a class such as
        ``mg.Gompertz``.
    fit_ages : tuple, default (80, 95)
        The first and last age of the fit, in which an open group takes no part. If that leaves
        too few, the default is the last 16 years of age before it. For Coale-Kisker, the two ages
        that give the starting slope: (65, 80) by default.
    from_age : float, default 85
        The first age to replace; the open group's, where the default `fit_ages` are moved. For
        Coale-Kisker, the last of ``fit_ages`` by default.
    to_age : float
        The start of the new open group.
    rate_at_110 : float, default 1
        The rate that Coale-Kisker's curve reaches at 110, and keeps. If you give it, it comes
        before an open group's rate.
    errors : {"raise", "drop"}
        Refuse the tables that cannot be closed, or leave them out with a warning.
    by : str or list of str, optional
        The columns that tell tables apart: by default ``sex``, ``year`` (or ``cohort``) and any
        column of text. Tables without any data are left out, with a warning.
    age, width : str
        The names of these columns.

    Returns
    -------
    DataFrame
        The ``by`` columns, the age, the width and ``rate``, which is never NaN.

    Notes
    -----
    The bend is a factor that grows from 1 over the open group's first years. It is applied to a
    group that starts below 95, and to 95+ if the curve starts there. A last age from 60 to 94 that
    is not marked as open is taken as open, with a warning, if its rate is over 15 % above the trend
    and far outside the scatter of the ages before it.

    ``qx`` and ``lx`` become rates by the default rule of `LifeTable`. From rates alone, Kannisto's
    fit leaves out those of 0 and of 1 or more.
    """
    law = _law(method)
    require_choice("errors", errors, ["raise", "drop"])
    if law is not None and rate_at_110 is not None:
        raise ValueError("rate_at_110 belongs to method='coale-kisker'.")
    data = to_frame(data)
    keys = table_keys(data, by, age=age)
    source = source_columns(data, build.SOURCES)
    grids, widths = to_grids(data, source, keys, age, width)
    if source[0] in ("qx", "lx"):
        grids = [build.rates_in(grids[0], source[0], widths)]
    build.require_per_person(grids[0].holding(crude_rates(*(grid.values for grid in grids))))
    ages = grids[0].ages.to_numpy(dtype=float)
    if from_age is None or from_age <= ages[-1]:
        remedy = f"Give it a {width} of inf to confirm this, or leave it out."
        widths = marked_open(crude_rates(*(grid.values for grid in grids)), ages, widths, remedy)
    fit_ages, from_age = _ages_to_use(law, ages, widths, fit_ages, from_age)
    window = fit_window(ages, widths, fit_ages)
    kept, new_ages, new_widths = closed_ages(ages, widths, from_age, to_age)

    def close(observed: list[Array], names: Sequence[Any] | None) -> Array:
        rates = crude_rates(*observed)
        require_rates(rates[:, :kept], ages, names)
        if law is None:
            target = 1.0 if rate_at_110 is None else rate_at_110
            tail = coale_kisker_rates(rates, ages, widths, new_ages[kept:], fit_ages, target, names)
        elif law is laws.KannistoLogit and len(observed) == 1:
            return close_kannisto(
                rates,
                ages,
                widths,
                fit_ages=fit_ages,
                from_age=from_age,
                to_age=to_age,
                names=names,
            ).rates
        else:
            inside = [values[:, window] for values in observed]
            mid_ages = (ages + widths / 2)[window]
            tail, rising = fit_curves(law, inside, mid_ages, new_ages[kept:] + 0.5, fit_ages, names)
            require_rising(rising, fit_ages, names)
        return np.hstack([rates[:, :kept], tail])

    while True:
        try:
            closed = close([grid.values for grid in grids], table_names(grids[0]))
            break
        except ClosingError as error:
            if len(error.positions) == len(grids[0].values):
                raise ValueError(str(error)) from None
            if errors == "raise":
                raise ValueError(f"{error} errors='drop' closes the others.") from None
            warn(f"{error} Left out.")
            grids = [grid.without(error.positions) for grid in grids]
    if keeps_its_rate(ages, widths, from_age, new_ages) and rate_at_110 is None:
        old, open_rate = new_ages >= ages[-1], crude_rates(*(g.values[:, -1] for g in grids))
        closed[:, old] = with_open_rate(closed[:, old].T, open_rate, ages[-1]).T
    columns = {width: new_widths, "rate": closed}
    return to_long(Grid(closed, pd.Index(new_ages), grids[0].tables), columns, data, age)


def _ages_to_use(
    law: type[laws.Law] | None, ages: Array, widths: Array, fit_ages: Any, from_age: float | None
) -> tuple[tuple[float, float], float]:
    """Return the defaults of `fit_ages` and `from_age`, moved down if the data end too soon."""
    if law is None:
        fit_ages = (65, 80) if fit_ages is None else fit_ages
        fit_window(ages, widths, fit_ages)
        return fit_ages, fit_ages[1] if from_age is None else from_age
    end, first_replaced = end_of_closed(ages, widths), 85.0
    if fit_ages is None:
        fit_ages = (80, 95)
        too_few = fit_window(ages, widths, fit_ages).sum() < FEWEST_AGES + len(law.shape_names)
        if too_few and np.isinf(widths[-1]):
            last = ages[-1 - min(FEWEST_AGES + len(law.shape_names), len(ages) - 1)]
            low, high = default_fit_ages(ages, widths)
            fit_ages, first_replaced = (min(low, last), high), end
    return fit_ages, min(first_replaced, end) if from_age is None else from_age


def _law(method: str | type[laws.Law]) -> type[laws.Law] | None:
    """The law that a method names; None for Coale-Kisker."""
    if isinstance(method, type) and issubclass(method, laws.Law):
        return method
    name = re.sub("[ _]", "-", method.lower()) if isinstance(method, str) else method
    require_choice("method", name, [*_LAWS, "coale-kisker"])
    return _LAWS.get(name)
