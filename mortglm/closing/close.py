"""Closing every table of a long frame: replacing its oldest rates by a fitted curve."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import laws
from mortglm._messages import collect_warnings, require_choice, warn
from mortglm._typing import Array
from mortglm.closing.by_law import fit_curves, min_fit_ages
from mortglm.closing.coale_kisker import coale_kisker_rates
from mortglm.closing.errors import ClosingError, TableNames, require_rates, require_rising
from mortglm.closing.life_table_rates import rates_to_close
from mortglm.tables import build
from mortglm.tables.age_basis import with_basis
from mortglm.tables.blocks import Block, to_blocks
from mortglm.tables.grid import Grid
from mortglm.tables.inputs import TableData, basis_in, is_exact_life_table, read_long_frame
from mortglm.tables.kannisto_closing import (
    USUAL_FIT_AGES,
    check_fit_ages,
    closed_ages,
    default_fit_ages,
    end_of_closed_intervals,
    fit_window,
)
from mortglm.tables.life_table_base import LifeTableBase, population_of_tables
from mortglm.tables.long_frame import By, to_long_frame
from mortglm.tables.observed import crude_rates, source_columns
from mortglm.tables.open_group import detect_open_group, match_open_rate, must_keep_open_rate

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
_USUAL_FROM_AGE = 85.0
_COALE_KISKER_FIT_AGES = (65, 80)


def close_rates(
    data: TableData,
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
    data : DataFrame, Series, LifeTable or Forecast
        A long frame with ``deaths`` and ``exposure`` (person-years), or with ``rate``, ``mx``,
        ``qx`` or ``lx``; or whatever else `LifeTable.from_frame` takes. A `LifeTable` is closed
        from its rates. Tables may end at different ages.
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
        The ``by`` columns, the age, the width and ``rate``, which is never NaN. A `LifeTable`
        that knows its sex keeps it, in a column.

    Notes
    -----
    The bend is a factor that grows from 1 over the open group's first years. It is applied to a
    group that starts below 95, and to 95+ if the curve starts there. A last age from 60 to 94 that
    is not marked as open is taken as open, with a warning, if its rate is over 15 % above the trend
    and far outside the scatter of the ages before it.

    ``qx`` and ``lx`` become rates by the default rule of `LifeTable`. From rates alone, Kannisto's
    fit leaves out those of 0 and of 1 or more.
    """
    law = _law_of_method(method)
    require_choice("errors", errors, ["raise", "drop"])
    if law is not None and rate_at_110 is not None:
        raise ValueError("rate_at_110 belongs to method='coale-kisker'.")
    with collect_warnings():  # a life table warns of its end, which is to be replaced
        frame, keys = read_long_frame(data, by, age, width)
    if is_exact_life_table(frame):
        frame = rates_to_close(frame, keys, age, width, data)
    columns = source_columns(frame)
    blocks = to_blocks(frame, columns, keys, age, width)
    options = _Options(law, fit_ages, from_age, to_age, rate_at_110, errors, width)
    n_tables = sum(len(block.positions) for block in blocks)

    results = []
    for block in blocks:
        n_others = n_tables - len(block.positions)
        grid = _close(_read_tables(block, columns), block.widths, options, n_others)
        n_tables = n_others + len(grid.values)
        if len(grid.values) > 0:
            closed_columns = {width: grid.widths(np.inf), "rate": grid.values}
            results.append(to_long_frame(grid, closed_columns, frame, age))
    closed = results[0]
    if len(results) > 1:
        closed = pd.concat(results).sort_values([*keys, age], ignore_index=True)
    sex = population_of_tables(data).get("sex") if isinstance(data, LifeTableBase) else None
    if sex is not None and "sex" not in closed:
        closed.insert(0, "sex", sex)
    return with_basis(closed, basis_in(data))


class _Options(NamedTuple):
    """The arguments of `close_rates` that say how to close. No `law` means Coale-Kisker."""

    law: type[laws.Law] | None
    fit_ages: tuple[float, float] | None
    from_age: float | None
    to_age: float
    rate_at_110: float | None
    errors: str
    width: str


def _close(observed: "_Observed", widths: Array, options: _Options, n_others: int) -> Grid:
    """Return the closed rates of tables that end alike. The frame has `n_others` besides."""
    law, fit_ages, from_age, to_age, rate_at_110, errors, width = options
    ages = observed.response.ages.to_numpy(dtype=float)
    if from_age is None or from_age <= ages[-1]:
        remedy = f"Give it a {width} of inf to confirm this, or leave it out."
        widths = detect_open_group(observed.rates, ages, widths, remedy)
    fit_ages, from_age = _choose_ages(law, ages, widths, fit_ages, from_age)
    check_fit_ages(fit_ages)
    n_kept, new_ages, _ = closed_ages(ages, widths, from_age, to_age)

    def close(tables: _Observed) -> Array:
        rates = tables.rates
        require_rates(rates[:, :n_kept], ages, tables.names)
        tail_ages = new_ages[n_kept:]
        if law is None:
            target = 1.0 if rate_at_110 is None else rate_at_110
            tail = coale_kisker_rates(
                rates, ages, widths, tail_ages, fit_ages, target, tables.names
            )
        else:
            tail = _rates_by_law(law, tables, ages, widths, tail_ages, fit_ages)
        return np.hstack([rates[:, :n_kept], tail])

    closed, observed = _close_or_drop(close, observed, errors, n_others)
    if (
        len(closed) > 0
        and must_keep_open_rate(ages, widths, from_age, new_ages)
        and rate_at_110 is None
    ):
        in_open_group = new_ages >= ages[-1]
        adjusted = match_open_rate(closed[:, in_open_group].T, observed.rates[:, -1], ages[-1])
        closed[:, in_open_group] = adjusted.T

    return Grid(closed, pd.Index(new_ages), observed.response.tables)


@dataclass(frozen=True)
class _Observed:
    """The tables to close. The `response` is deaths, or rates if there is no `exposure`."""

    response: Grid
    exposure: Grid | None = None

    @property
    def rates(self) -> Array:
        if self.exposure is None:
            return self.response.values
        return crude_rates(self.response.values, self.exposure.values)

    @property
    def names(self) -> TableNames:
        return None if self.response.tables is None else list(self.response.tables)

    def drop_tables(self, positions: Sequence[int]) -> "_Observed":
        exposure = None if self.exposure is None else self.exposure.drop_tables(positions)
        return _Observed(self.response.drop_tables(positions), exposure)


def _law_of_method(method: str | type[laws.Law]) -> type[laws.Law] | None:
    """Return the law that a method names; None for Coale-Kisker."""
    if isinstance(method, type) and issubclass(method, laws.Law):
        return method
    name = re.sub("[ _]", "-", method.lower()) if isinstance(method, str) else method
    require_choice("method", name, [*_LAWS, "coale-kisker"])
    return _LAWS.get(name)


def _read_tables(block: Block, columns: list[str]) -> _Observed:
    """Return the tables of a block, whose grids are those of these columns."""
    grids = block.grids
    if columns == ["deaths", "exposure"]:
        observed = _Observed(response=grids[0], exposure=grids[1])
    elif columns[0] in ("qx", "lx"):
        observed = _Observed(build.rates_from_column(grids[0], columns[0], block.widths))
    else:
        observed = _Observed(grids[0])
    build.require_per_person(observed.response.with_values(observed.rates))
    return observed


def _choose_ages(
    law: type[laws.Law] | None,
    ages: Array,
    widths: Array,
    fit_ages: tuple[float, float] | None,
    from_age: float | None,
) -> tuple[tuple[float, float], float]:
    """Fill in the defaults of `fit_ages` and `from_age`, moved down if the data end too soon."""
    if law is None:
        if fit_ages is None:
            fit_ages = _COALE_KISKER_FIT_AGES
        check_fit_ages(fit_ages)
        return fit_ages, fit_ages[1] if from_age is None else from_age

    end = end_of_closed_intervals(ages, widths)
    default_from_age = min(_USUAL_FROM_AGE, end)
    if fit_ages is None:
        fit_ages = USUAL_FIT_AGES
        has_too_few = fit_window(ages, widths, fit_ages).sum() < min_fit_ages(law)
        if has_too_few and np.isinf(widths[-1]):
            first, last = default_fit_ages(ages, widths)
            n_intervals = min(min_fit_ages(law), len(ages) - 1)
            fit_ages = (min(first, ages[-1 - n_intervals]), last)
            default_from_age = end
    return fit_ages, default_from_age if from_age is None else from_age


def _rates_by_law(
    law: type[laws.Law],
    tables: _Observed,
    ages: Array,
    widths: Array,
    new_ages: Array,
    fit_ages: tuple[float, float],
) -> Array:
    """Fit a law on `fit_ages`, and return each table's rates at the single `new_ages`."""
    in_fit = fit_window(ages, widths, fit_ages)
    response = tables.response.values[:, in_fit]
    exposure = None if tables.exposure is None else tables.exposure.values[:, in_fit]
    mid_ages = (ages + widths / 2)[in_fit]
    curves = fit_curves(law, response, exposure, mid_ages, new_ages, fit_ages, tables.names)
    require_rising(curves.is_rising, fit_ages, tables.names)
    return curves.rates


def _close_or_drop(
    close: Callable[[_Observed], Array], tables: _Observed, errors: str, n_others: int
) -> tuple[Array, _Observed]:
    """Return the closed rates and their tables, without those that fail if `errors` is "drop"."""
    while len(tables.response.values) > 0:
        try:
            return close(tables), tables
        except ClosingError as error:
            if len(error.positions) == len(tables.response.values) + n_others:
                raise ValueError(str(error)) from None
            if errors == "raise":
                raise ValueError(f"{error} errors='drop' closes the others.") from None
            warn(f"{error} Left out.")
            tables = tables.drop_tables(error.positions)
    return tables.response.values, tables
