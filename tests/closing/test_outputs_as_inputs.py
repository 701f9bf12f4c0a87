"""What one function returns, the next one takes, or refuses with a remedy that works."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")
DENMARK = mg.datasets.load_denmark()
RECENT = DENMARK.query("year >= 2011")
MEN = RECENT.query("sex == 'male' and year == 2012")
FORMS = {
    "table": lambda table: table,
    "frame": lambda table: table.to_frame(),
    "long frame": lambda table: table.to_frame().reset_index(),
    "rates": lambda table: table.rates,
    "column": lambda table: table.to_frame()["mx"],
}
TABLE_FORMS = list(FORMS)[:3]


def rates_only(frame):
    return frame.assign(rate=frame.deaths / frame.exposure).drop(columns=["deaths", "exposure"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("data", [MEN.drop(columns=["sex", "year"]), RECENT], ids=["one", "many"])
def test_every_form_of_a_table_is_closed_and_read_again(form, data):
    table = mg.LifeTable.from_frame(data)
    source = FORMS[form](table)
    assert_frame_equal(mg.close_rates(source), mg.close_rates(rates_only(data)))
    again = mg.LifeTable.from_frame(source)
    assert_allclose(again.to_frame(), table.to_frame())


@pytest.mark.parametrize("form", TABLE_FORMS)
@pytest.mark.parametrize("groups", [None, "abridged"])
def test_closing_keeps_a_life_tables_open_group(form, groups):
    table = mg.LifeTable.from_frame(mg.regroup_ages(RECENT, groups, open_age=85))
    closed = mg.LifeTable.from_frame(mg.close_rates(FORMS[form](table)), ax="constant")
    assert_allclose(closed.life_expectancy(85), table.life_expectancy(85), rtol=1e-6)


def test_closing_extends_a_table_that_merely_stops():
    data = MEN.query("age < 90").drop(columns=["sex", "year"])
    table = mg.LifeTable.from_frame(data)
    with pytest.warns(mg.DataWarning, match="close_rates"):
        frame = table.to_frame()
    closed_table = mg.LifeTable.from_frame(data, last_width=1)
    for source in (table, frame, closed_table, closed_table.to_frame()):
        assert_frame_equal(mg.close_rates(source), mg.close_rates(rates_only(data)))


def test_the_frame_of_a_closed_table_stays_closed():
    table = mg.LifeTable.from_frame(mg.regroup_ages(MEN.query("age < 88"), 5), last_width=3)
    again = mg.LifeTable.from_frame(table.to_frame())
    assert_allclose(again.widths, table.widths)
    assert again.annuity(65, interest=0.02) == pytest.approx(table.annuity(65, interest=0.02))


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_an_abridged_table_keeps_its_survivors_and_expectancies(form):
    table = mg.LifeTable.from_frame(RECENT)
    abridged = mg.regroup_ages(FORMS[form](table), "abridged", open_age=85)
    found = mg.LifeTable.from_frame(abridged).to_frame()[["lx", "ex"]]
    assert_allclose(found, table.to_frame().loc[found.index, ["lx", "ex"]])
    with pytest.raises(ValueError, match="cannot be added up"):
        mg.regroup_ages(FORMS[form](table), 5, by="year")


def test_forecasts_and_simulations():
    data = DENMARK.query("sex == 'male' and 60 <= age < 99 and year > 2000")
    fit = mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure").fit()
    forecast = fit.forecast(2)
    expected = mg.close_rates(forecast.to_frame())
    assert_frame_equal(mg.close_rates(forecast), expected)
    assert_allclose(mg.close_rates(forecast.rates), expected.query("year > 2012"))

    simulation = fit.simulate(2, nsim=3, rng=1)
    paths = simulation.rates(year=2014)
    for read in (mg.LifeTable.from_rates, mg.LifeTable.from_frame):
        assert_allclose(read(paths).rates, paths.T)
    with pytest.raises(TypeError, match="life_table"):
        mg.close_rates(fit)
    assert mg.close_rates(fit.life_table()).year.nunique() == 12
    with pytest.raises(TypeError, match="Pass its rates"):
        mg.LifeTable.from_surface(forecast, year=2014)


def test_the_remedies_for_a_life_table_work():
    table = mg.LifeTable.from_frame(mg.regroup_ages(MEN, "abridged", open_age=85))
    with pytest.raises(ValueError, match="rename 'dx' to 'deaths'"):
        mg.ungroup_ages(table)
    counts = table.to_frame().rename(columns={"dx": "deaths", "Lx": "exposure"})
    single = mg.LifeTable.from_frame(mg.ungroup_ages(counts))
    assert single.life_expectancy() == pytest.approx(table.life_expectancy(), abs=0.05)

    tables = mg.LifeTable.from_frame(RECENT)
    with pytest.raises(ValueError, match="ax='hmd'"):
        mg.hmd_life_tables(tables)
    assert mg.LifeTable.from_frame(mg.close_rates(tables), ax="hmd").ax_rule == "hmd"
    with pytest.raises(ValueError, match=r"pass the frame to LifeTable\.from_frame"):
        mg.LifeTable.from_rates(tables.to_frame())
    with pytest.raises(ValueError, match="from_probabilities"):
        mg.LifeTable.from_rates(table.to_frame()["qx"])


@pytest.mark.parametrize("name", ["population", "births", "deaths", "count"])
@pytest.mark.parametrize("read", [mg.close_rates, mg.LifeTable.from_frame])
def test_counts_are_never_taken_for_rates(name, read):
    counts = pd.DataFrame({"age": range(60, 100), name: np.arange(40) % 3})
    for source in (counts, counts.set_index("age"), counts.set_index("age")[name]):
        with pytest.raises(ValueError, match="'exposure'"):
            read(source)


def test_two_columns_of_one_name():
    expected = mg.LifeTable.from_frame(MEN).life_expectancy()
    twice = pd.concat([MEN, MEN[["deaths"]]], axis=1)
    assert mg.LifeTable.from_frame(twice).life_expectancy() == expected
    with pytest.raises(ValueError, match=r"column.* 'deaths'"):
        mg.LifeTable.from_frame(pd.concat([MEN, 2 * MEN[["deaths"]]], axis=1))
