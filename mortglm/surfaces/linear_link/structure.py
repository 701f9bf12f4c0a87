"""The Linear-Link surface, whose known factor is each table's life expectancy."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.transforms import Transform
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample
from mortglm.surfaces.checks import age_widths, table_widths
from mortglm.surfaces.gauge import Condition
from mortglm.surfaces.linear_link.observed import expectancies, observed_tables
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import Equation
from mortglm.tables.plausibility import cut_short


class Expectancies(NamedTuple):
    """The life expectancies at age `theta` that a fit is conditional on."""

    theta: float
    keys: list[str]  # the columns that tell tables apart, the year last
    values: pd.Series
    cut_short: str | None  # a caution, if the ages stop where many are still alive

    @classmethod
    def of(cls, sample: Sample, theta: float) -> Self:
        frame, age, widths = sample.frame, sample.roles["age"], age_widths(sample)
        keys = [sample.roles[role] for role in ("population", "year") if role in sample.roles]
        # Covariates such as sex make tables of their own; one that moves with age does not.
        if frame.duplicated([*keys, age]).any():
            by_cell = frame.groupby([*keys, age], observed=True)
            keys = [n for n in sample.design().variables if by_cell[n].nunique().max() > 1] + keys
        tables = observed_tables(sample, keys)
        given = "expectancy" in sample.roles
        values = _given(sample, keys) if given else expectancies(tables, table_widths(widths))
        return cls(theta, keys, values, _describe_cut(tables.median().to_numpy(), widths))


class LinkStructure(SurfaceStructure):
    """A surface that gives every row its table's life expectancy."""

    provided = (*SurfaceStructure.provided, "expectancy")

    def __init__(
        self, stated: Equation, sample: Sample, link: Transform, expectancies: Expectancies
    ) -> None:
        self.theta, self.keys, self.expectancy, self.cut_short = expectancies
        super().__init__(stated, sample, link)
        self.equation = [
            *(line.replace("np.log", "log") for line in self.equation),
            f"Inference is conditional on the life expectancies at age {msg.label(self.theta)}, "
            f"which run from {self.expectancy.min():.2f} to {self.expectancy.max():.2f}.",
            *([self.cut_short] if self.cut_short else []),
        ]

    def cells(self, frame: pd.DataFrame) -> dict[str, Any]:
        cells = super().cells(frame)
        column = self.roles.get("expectancy")
        if column in frame.columns:
            return cells | {"expectancy": as_numbers(frame[column])}
        keys = frame.set_index(self.keys).index
        found = self.expectancy.index.get_indexer(keys)
        if (found < 0).any():
            raise ValueError(
                f"The fit has no life expectancy for {msg.listing(keys[found < 0].unique())}. "
                "To derive rates from one, use res.rates(expectancy)."
            )
        return cells | {"expectancy": self.expectancy.to_numpy()[found]}

    def conditions(self) -> list[Condition]:
        if "k" not in self.layout.pieces:
            return []
        log_expectancy: Any = self.layout.fitted[0].factor
        index = self.layout.fitted[1].pieces[1]
        weights: Array = index.total(log_expectancy) / np.bincount(index.codes)
        return [Condition("k", weights, "sum(k * log(expectancy)) = 0")]


def _given(sample: Sample, keys: list[str]) -> pd.Series:
    values = sample.numbers("expectancy")
    bad = ~((values > 0) & (values < msg.LONGEST_LIFE))
    sample.refuse(bad, "expectancy", "is no life expectancy", "It must be a number of years.")
    by_table = pd.Series(values).groupby([sample.frame[key].to_numpy() for key in keys])
    sample.refuse(
        ~np.isclose(values, by_table.transform("first")),
        "expectancy",
        "differs within a year",
        "Give every age the life expectancy at theta, and name several populations in population=.",
    )
    return by_table.first().rename_axis(keys).rename("expectancy")


def _describe_cut(rates: Array, by_age: pd.Series) -> str | None:
    ages, widths = by_age.index.to_numpy(), by_age.to_numpy()
    if np.isinf(widths[-1]) or not cut_short(rates, ages, widths):
        return None
    return (
        f"The data stop at age {msg.label(ages[-1])}, which many reach. That age is taken as "
        "an open group at its own rate, which overstates life expectancy and distorts derived "
        "rates. Keep the older ages, or extend the rates with mg.close_rates. If that age does "
        "hold all older ones, give it a width of inf."
    )
