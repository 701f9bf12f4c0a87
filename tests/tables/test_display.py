"""How a life table shows itself in a notebook."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import mortglm as mg
from mortglm.schedules.schedule import Schedule

AGES = pd.Index(np.arange(101), name="age")
RATES = pd.Series(5e-4 + 3e-5 * np.exp(0.1 * AGES), index=AGES)


def display(table):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return table._repr_html_()


def body_rows(table):
    """Return the text of each cell below the header, row by row."""
    body = display(table).partition("<tbody>")[2]
    rows = re.findall(r"<tr>(.*?)</tr>", body, re.DOTALL)
    return [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in rows]


def tables_with(labels, rates=RATES):
    values = np.outer(rates, np.linspace(1, 2, len(labels)))
    return mg.LifeTable.from_rates(pd.DataFrame(values, rates.index, labels))


def test_it_has_the_heading_and_both_ends_of_the_frame():
    table = mg.LifeTable.from_rates(RATES)
    assert repr(table) == "<LifeTable: ages 0 to 100+, ax='constant'>"
    assert html.escape(repr(table)) in display(table)
    rows = body_rows(table)
    assert " ".join(row[0] for row in rows) == "0 1 2 3 4 ... 96 97 98 99 100"
    last_row = [float(cell) for cell in rows[-1][1:]]
    assert last_row == pytest.approx(table.to_frame().iloc[-1].tolist(), abs=0.5)
    assert rows[0][-1] == f"{table.life_expectancy():.2f}"


def test_a_short_table_is_shown_whole():
    rows = body_rows(mg.LifeTable.from_rates(RATES.loc[98:]))
    assert [row[0] for row in rows] == ["98", "99", "100"]


def test_thousands_of_tables_cost_only_those_at_the_ends(monkeypatch):
    tables = tables_with(pd.RangeIndex(5000))
    sizes = []
    columns = Schedule.columns

    def counted_columns(schedule, radix):
        sizes.append(len(schedule.mx))
        return columns(schedule, radix)

    monkeypatch.setattr(Schedule, "columns", counted_columns)
    rows = body_rows(tables)
    assert max(sizes) <= 12
    assert rows[0][:2] == ["0", "0"]
    assert rows[-1][:2] == ["4999", "100"]
    assert rows[-1][-1] == f"{tables[4999].life_expectancy(100):.2f}"


def test_omitted_tables_of_one_age_are_marked():
    rows = body_rows(tables_with(pd.RangeIndex(50), RATES.loc[100:]))
    assert " ".join(row[0] for row in rows) == "0 1 2 3 4 ... 45 46 47 48 49"


def test_labels_and_their_names_are_escaped():
    labels = pd.MultiIndex.from_product([["<i>a</i>", "b & c"], [2000]], names=["<b>", "year"])
    text = display(tables_with(labels))
    assert "<i>" not in text
    assert "<b>" not in text
    for escaped in ("&lt;i&gt;a&lt;/i&gt;", "b &amp; c", "&lt;b&gt;"):
        assert escaped in text


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["a", "a"]),
        pd.Index(["a", 1, None]),
        pd.Index([1.5, np.nan], name="age"),
        pd.Index([("a", 1), ("b",)], tupleize_cols=False),
        pd.CategoricalIndex(["female", "male"]),
        pd.period_range("2000", periods=20, freq="Y"),
        pd.interval_range(0, 3),
    ],
)
def test_any_labels_can_be_shown(labels):
    assert len(body_rows(tables_with(labels))) == 11


def test_an_empty_selection_can_be_shown():
    assert body_rows(tables_with(pd.Index(["a", "b"]))[[]]) == []


@pytest.mark.parametrize("rates", [RATES.loc[:70], RATES.where(AGES < 100, 1e-320)])
def test_it_gives_none_of_the_warnings_of_the_frame(rates):
    table = mg.LifeTable.from_rates(rates)
    assert len(body_rows(table)) == 11
    with np.errstate(all="ignore"), pytest.warns(mg.DataWarning):
        table.to_frame()
