"""The Linear-Link model of Pascariu, Basellini, Aburto and Canudas-Romo (2020)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.keywords import passes_on
from mortglm.core.observations import check_observations, observe
from mortglm.core.rows import Rows
from mortglm.surfaces.cells import age_widths, table_widths
from mortglm.surfaces.gauge import Condition
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.link_results import LinearLinkResults
from mortglm.surfaces.link_tables import expectancies, observed_tables
from mortglm.surfaces.model import Surface
from mortglm.tables.plausibility import cut_short


class LinearLink(Surface):
    r"""The Linear-Link model: each age's log rate is linear in the log of life expectancy.

    .. math:: \log m_{xt} = X b + \beta_x \log e_{\theta t} + \nu_x k_t, \qquad
              \sum_x \nu_x = 1, \quad \sum_t k_t \log e_{\theta t} = 0

    From rates alone the fit is the paper's regression and singular value decomposition; from
    deaths and exposures it is maximum likelihood. Inference is conditional on the life
    expectancies. The results turn any life expectancy into a whole life table.

    From rates alone, a zero counts as the smallest positive rate at its age over the square root
    of 2, with a warning. A missing rate is left out.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    theta : float, optional
        The age of the life expectancy; by default the youngest. Younger ages are left out.
    expectancy : str or array_like, optional
        Each row's life expectancy at `theta`. By default it is computed from the year's rates,
        with a constant hazard within each age and the last age open. A missing rate, or a zero
        in the last age, is interpolated from the nearest years for this purpose only.
    population : str or array_like, optional
        Pools several populations into one model life table: they share beta and nu.
    terms : {2, 1}
        1 leaves out ``nu[age] * k[year]``, which gives the paper's equation (1).
    **options
        The keywords of `Surface`.
    """

    _results_class = LinearLinkResults
    _provided = (*Surface._provided, "expectancy")
    _pools_populations = True

    @passes_on(Surface.__init__, without=["predictor"])
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        theta: float | None = None,
        expectancy: Any = None,
        population: Any = None,
        terms: int = 2,
        **options: Any,
    ) -> None:
        say.require_choice("terms", terms, (1, 2))
        self.theta, self._expectancy_role = theta, expectancy
        index = "k[year]" if population is None else "k[population, year]"
        predictor = "beta[age] * np.log(expectancy)" + f" + nu[age] * {index}" * (terms == 2)
        super().__init__(endog, exog, predictor=predictor, population=population, **options)
        del self._expectancy_role

    def _more_roles(self) -> dict[str, Any]:
        return {"expectancy": self._expectancy_role}

    def _check_rows(self, rows: Rows) -> None:
        ages = rows.numbers("age")
        self.theta = float(ages.min() if self.theta is None else self.theta)
        if self.theta not in ages:
            raise ValueError(
                f"theta={say.label(self.theta)} is not the start of an age group; the ages are "
                f"{say.listing(np.unique(ages))}."
            )
        rows.leave_out(ages < self.theta, f"below theta={say.label(self.theta)}")
        super()._check_rows(rows)
        self._keys = [rows.columns[role] for role in ("population", "year") if role in rows.columns]
        # Covariates such as sex make tables of their own; one that moves with age does not.
        age = rows.columns["age"]
        if rows.frame.duplicated([*self._keys, age]).any():
            by_cell = rows.frame.groupby([*self._keys, age], observed=True)
            splitting = [n for n in rows.design().variables if by_cell[n].nunique().max() > 1]
            self._keys = splitting + self._keys
        tables = self._tables(rows.frame, observe(rows, self._estimator.family))
        if "expectancy" in rows.columns:
            self._expectancy = self._given_expectancy(rows)
        else:
            self._expectancy = expectancies(tables, table_widths(self._widths))
        self._cut_short = self._describe_cut(tables.median().to_numpy())
        if not self._estimator.has_exposure:
            _replace_zeros(rows)

    def _describe_cut(self, rates: Array) -> str | None:
        """Return a caution if the ages stop where many are still alive, with no open group."""
        ages, widths = self._widths.index.to_numpy(), self._widths.to_numpy()
        if np.isinf(widths[-1]) or not cut_short(rates, ages, widths):
            return None
        return (
            f"The data stop at age {say.label(ages[-1])}, which many reach. That age is taken as "
            "an open group at its own rate, which overstates life expectancy and distorts derived "
            "rates. Keep the older ages, or extend the rates with mg.close_rates."
        )

    def _tables(self, frame: pd.DataFrame, deaths: Any) -> pd.DataFrame:
        """Return the observed rates, tables by ages."""
        return observed_tables(frame, self._keys, self._rows.columns["age"], deaths)

    def _tables_of(self, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        """Check one population's data as the fit would; return its tables and their widths."""
        roles = {role: self._rows.columns.get(role) for role in ("exposure", "age", "year")}
        roles["width"] = self._rows.columns.get("width", "width")
        source = replace(self._rows.source(data), formula=None, exog_names=[])
        rows = Rows(source, roles, optional=("width",), missing="drop")
        rows.leave_out(rows.numbers("age") < self.theta, "below theta")
        check_observations(rows, self._estimator.family, open_groups=True)
        age, year = rows.columns["age"], rows.columns["year"]
        repeated = rows.frame.duplicated([age, year]).to_numpy()
        rows.refuse(repeated, "age", "repeats within a year", "Pass one population.")
        if rows.numbers("age").min() > self.theta:
            raise ValueError(
                f"The data must start at age {say.label(self.theta)}, as the fit does."
            )
        deaths = observe(rows, self._estimator.family)
        return observed_tables(rows.frame, [year], age, deaths), age_widths(rows)

    def _given_expectancy(self, rows: Rows) -> pd.Series:
        values = rows.numbers("expectancy")
        bad = ~((values > 0) & (values < 150))
        rows.refuse(bad, "expectancy", "is no life expectancy", "It must be a number of years.")
        by_table = pd.Series(values).groupby([rows.frame[key].to_numpy() for key in self._keys])
        rows.refuse(
            ~np.isclose(values, by_table.transform("first")),
            "expectancy",
            "differs within a year",
            "Give every age the life expectancy at theta, and name several populations in "
            "population=.",
        )
        return by_table.first().rename_axis(self._keys).rename("expectancy")

    def _cells(self, frame: pd.DataFrame) -> dict[str, Any]:
        cells = super()._cells(frame)
        column = self._rows.columns.get("expectancy")
        if column in frame.columns:
            return cells | {"expectancy": as_numbers(frame[column])}
        keys = frame.set_index(self._keys).index
        found = self._expectancy.index.get_indexer(keys)
        if (found < 0).any():
            raise ValueError(
                f"The fit has no life expectancy for {say.listing(keys[found < 0].unique())}. "
                "To derive rates from one, use res.rates(expectancy)."
            )
        return cells | {"expectancy": self._expectancy.to_numpy()[found]}

    def _conditions(self, layout: Layout) -> list[Condition]:
        if "k" not in layout.pieces:
            return []
        log_expectancy: Any = layout.fitted[0].factor
        index = layout.fitted[1].pieces[1]
        weights: Array = index.total(log_expectancy) / np.bincount(index.codes)
        return [Condition("k", weights, "sum(k * log(expectancy)) = 0")]

    def _known_identified(self) -> bool:
        return True

    def _equation(self) -> list[str]:
        lines = [line.replace("np.log", "log") for line in super()._equation()]
        return [
            *lines,
            f"Inference is conditional on the life expectancies at age {say.label(self.theta)}, "
            f"which run from {self._expectancy.min():.2f} to {self._expectancy.max():.2f}.",
            *([self._cut_short] if self._cut_short else []),
        ]


def _replace_zeros(rows: Rows) -> None:
    """Treat a zero rate as one too small to be seen; leaving it out would bias beta upwards."""
    rates = pd.Series(rows.numbers("response"))
    smallest = rates.where(rates > 0).groupby(rows.numbers("age")).transform("min")
    if (zero := ((rates == 0) & smallest.notna()).to_numpy()).any():
        note = (
            f"A zero rate has no log: in {say.rows(rows.frame.index[zero])} it counts as the "
            "smallest positive rate at that age, over the square root of 2."
        )
        rows.notes.append(note)
        say.warn(f"{note} Maximum likelihood, with deaths and exposure=, needs no such rule.")
        filled = np.where(zero, smallest / np.sqrt(2), rates)
        rows.frame = rows.frame.assign(**{rows.response: filled})
