"""from_frame on tables that bring their own ax, Lx or ex."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

Table = mg.LifeTable


def published(ages, share=0.4):
    """A made-up table with a high infant mortality, early deaths, and an open last group."""
    ages = np.array(ages)
    width = np.append(np.diff(ages), np.inf)
    qx = np.append(-np.expm1(-np.diff(ages) * (0.003 + 1e-4 * np.exp(0.085 * ages[:-1]))), 1)
    qx[0] = 0.2
    ax = np.append(share * np.diff(ages), 6.0)
    lx = 100_000 * np.cumprod(np.append(1, 1 - qx[:-1]))
    lived = np.append(np.diff(ages) * lx[1:], 0) + ax * lx * qx
    left = lived[::-1].cumsum()[::-1]
    columns = {"mx": lx * qx / lived, "qx": qx, "ax": ax, "lx": lx, "Lx": lived, "Tx": left}
    return pd.DataFrame({"age": ages, "width": width, **columns, "ex": left / lx})


SINGLE, ABRIDGED = published(range(86)), published([0, 1, *range(5, 85, 5)])


@pytest.mark.parametrize("frame", [SINGLE, ABRIDGED])
@pytest.mark.parametrize(
    "names", ["mx ax", "qx ax", "lx ax", "lx Lx", "mx lx Lx", "qx ex", "lx ex", "lx Tx", "mx qx ex"]
)
def test_any_own_column_gives_the_published_table(frame, names):
    found = Table.from_frame(frame[["age", "width", *names.split()]]).to_frame()
    for name in ("qx", "ax", "ex"):
        assert_allclose(found[name], frame[name], rtol=1e-4)


def test_rounding_does_not_become_noise_in_ax():
    exact = published(range(86), share=0.5)
    rounded = exact[["age", "width", "qx", "ex"]].round({"qx": 5, "ex": 2})
    table = Table.from_frame(rounded)
    assert table.life_expectancy() == pytest.approx(exact["ex"][0], abs=0.01)
    assert table.to_frame()["ax"].iloc[1:-1].between(0.4, 0.6).all()


def test_a_rule_for_ax_ignores_the_own_columns():
    found = Table.from_frame(SINGLE, ax="constant")
    assert (
        found.life_expectancy()
        == Table.from_frame(SINGLE[["age", "width", "mx"]]).life_expectancy()
    )


@pytest.mark.parametrize("source", ["mx", "qx"])
def test_a_table_cut_short_keeps_its_last_age_and_what_follows(source):
    table = Table.from_frame(SINGLE.query("age <= 64")[["age", "width", source, "ax", "ex"]])
    assert table.survival(20, 65) == pytest.approx(SINGLE["lx"][65] / SINGLE["lx"][20])
    assert_allclose(table.life_expectancy([0, 65]), SINGLE["ex"][[0, 65]])


def test_a_closed_table_counts_nothing_beyond_its_end():
    table = Table.from_frame(SINGLE.query("age <= 64"), last_width=1)
    assert table.life_expectancy() == pytest.approx(SINGLE["Lx"][:65].sum() / 100_000)


def test_tables_that_end_at_different_ages():
    parts = {2000: SINGLE, 2001: published(range(96)), 2002: SINGLE.query("age <= 80")}
    frame = pd.concat(part.assign(year=year) for year, part in parts.items())
    expected = [part["ex"][0] for part in parts.values()]
    assert_allclose(Table.from_frame(frame).life_expectancy(), expected)


def test_changed_rates_count_and_draw_a_warning():
    with pytest.warns(mg.DataWarning, match="at age 0 comes out as .* the table's own is"):
        table = Table.from_frame(SINGLE.assign(mx=SINGLE["mx"] * 1.1))
    assert_allclose(table.rates.iloc[:-1], SINGLE["mx"][:-1] * 1.1)
    assert table.life_expectancy() < SINGLE["ex"][0] - 1


def test_columns_that_only_share_the_names():
    rates = SINGLE[["age", "width", "mx"]]
    expected = Table.from_frame(rates).life_expectancy()
    assert Table.from_frame(rates.assign(ex=5000.0)).life_expectancy() == expected
    with pytest.warns(mg.DataWarning, match="'ax' exceeds"):
        annuities = Table.from_frame(rates.assign(ax=12.0))
    assert annuities.life_expectancy() == Table.from_frame(rates, ax="graduated").life_expectancy()


def test_a_tables_own_frame_gives_it_back(denmark):
    tables = Table.from_frame(denmark.query("year >= 2010"))
    frame = tables.to_frame()
    assert_allclose(Table.from_frame(frame.reset_index()).to_frame(), frame, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["uk/fltper_1x1", "uk/mltper_1x1", "other_layouts/USA_v5.fltper_5x1"]
)
def test_the_databases_tables(real_data, name):
    frame = mg.read_hmd(real_data / "hmd" / f"{name}.txt")
    assert_allclose(
        Table.from_frame(frame).life_expectancy(), frame.query("age == 0")["ex"], atol=0.01
    )


def test_a_long_open_group_is_no_doubt_where_the_table_states_it():
    young = SINGLE.query("age <= 20").assign(width=[1] * 20 + [np.inf])
    young = young.assign(qx=young.qx.where(young.age < 20, 1))[["age", "width", "qx", "ex"]]
    assert_allclose(mg.LifeTable.from_frame(young).life_expectancy(), SINGLE.ex[0], rtol=1e-6)
