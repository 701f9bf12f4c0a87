"""Frames whose tables end at different ages, or run along cohorts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")
DENMARK = mg.datasets.load_denmark().query("year >= 2011")
COLUMNS = [["deaths", "exposure"], ["rate"], ["qx"], ["lx"], ["mx", "ax"], ["qx", "ex"]]


def table(year, last_age, *, step=1, ends_at_one=False):
    age = np.arange(40, last_age + 1, step)
    rate = np.exp(-9.4 + 0.09 * age + 0.02 * (year - 2000))
    qx = 1 - np.exp(-step * rate)
    if ends_at_one:
        qx[-1] = 1
    lx = np.append(1, np.cumprod(1 - qx[:-1]))
    columns = {"deaths": 1e5 * lx * rate, "exposure": 1e5 * lx, "rate": rate, "mx": rate}
    columns |= {"qx": qx, "lx": lx, "ax": np.minimum(0.45 * step, 0.9 / rate)}
    ex = np.where(age == last_age, 1.1 / rate, np.nan)
    return pd.DataFrame({"year": year, "age": age, **columns, "ex": ex})


def values(tables):
    ages = [40, 65.5, 94]
    return np.array(
        [
            tables.life_expectancy(ages),
            tables.entropy(ages),
            tables.annuity(ages, interest=0.02),
            tables.annuity(ages, interest=0.02, frequency=np.inf),
            tables.insurance(ages, interest=0.02, frequency=12),
        ]
    )


@pytest.mark.parametrize("columns", COLUMNS, ids="-".join)
@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("has_widths", [False, True])
@pytest.mark.parametrize("ends_at_one", [(), (2001,), (2000, 2002), (2000, 2001, 2002)])
def test_each_table_has_the_values_that_it_has_alone(columns, step, has_widths, ends_at_one):
    frames = {}
    for year, last_age in [(2000, 100), (2001, 110), (2002, 95)]:
        frame = table(year, last_age, step=step, ends_at_one=year in ends_at_one)
        frames[year] = frame[["year", "age", *columns]]
        if has_widths:
            frames[year] = frames[year].assign(width=np.where(frame.age == last_age, np.inf, step))
    together = mg.LifeTable.from_frame(pd.concat(frames.values()).sample(frac=1, random_state=0))

    assert together.labels.tolist() == list(frames)
    for year, frame in frames.items():
        alone = mg.LifeTable.from_frame(frame)
        assert_allclose(values(together[year]), values(alone), rtol=1e-7)
        if "deaths" in columns:
            errors = [item.life_expectancy_se([40, 94]) for item in (together[year], alone)]
            assert_allclose(*errors, rtol=1e-7)


def test_a_short_table_agrees_with_a_sum_by_hand():
    short = table(2000, 100, ends_at_one=True)
    both = mg.LifeTable.from_frame(pd.concat([short, table(2001, 110)])[["year", "age", "qx"]])
    by_hand = (np.cumprod(1 - short.qx) / 1.03 ** np.arange(1, len(short) + 1)).sum()
    assert both.annuity(40, interest=0.03)[2000] == pytest.approx(by_hand)


def test_blank_probabilities_end_a_table():
    frame = pd.concat([table(2000, 110), table(2001, 110)], ignore_index=True)
    frame = frame[["year", "age", "qx"]]
    is_blank = (frame.year == 2000) & (frame.age > 100)
    blank = mg.LifeTable.from_frame(frame.assign(qx=frame.qx.mask(is_blank)))
    assert_allclose(values(blank), values(mg.LifeTable.from_frame(frame[~is_blank])))


def test_a_table_that_stops_early_is_named_with_its_own_last_age():
    frame = pd.concat([table(2000, 80), table(2001, 110)])[["year", "age", "rate"]]
    tables = mg.LifeTable.from_frame(frame)
    with pytest.warns(mg.DataWarning, match="reach age 80 of table 2000"):
        tables.life_expectancy()
    with pytest.warns(mg.DataWarning, match="reach age 80,"):
        tables[2000].survival(60, until=90)
    tables[2001].life_expectancy()
    tables.survival(60, until=81)
    with pytest.raises(ValueError, match="2000 is closed at age 81"):
        mg.LifeTable.from_frame(frame, last_width=1)
    with pytest.raises(ValueError, match="missing"):
        mg.LifeTable.from_frame(frame.query("not (year == 2000 and age == 50)"))


@pytest.mark.parametrize("ax", [{40: 0.3, 105: 0.4}, np.full(71, 0.4), 0.4, "hmd"])
def test_ax_serves_tables_of_every_length(ax):
    frame = pd.concat([table(2000, 100), table(2001, 110)])[["year", "age", "rate"]]
    alone = mg.LifeTable.from_frame(frame.query("year == 2001"), ax=ax)
    assert_allclose(values(mg.LifeTable.from_frame(frame, ax=ax)[2001]), values(alone))


@pytest.mark.parametrize("through_table", [False, True])
def test_open_groups_at_different_ages_are_closed_as_alone(through_table):
    frames = [
        mg.regroup_ages(DENMARK.query("year == 2011"), open_age=85),
        DENMARK.query("year == 2012"),
    ]
    read = mg.LifeTable.from_frame if through_table else pd.DataFrame
    alone = pd.concat([mg.close_rates(read(frame)) for frame in frames])
    together = mg.close_rates(read(pd.concat(frames)))
    expected = alone.sort_values(["sex", "year", "age"], ignore_index=True)
    pd.testing.assert_frame_equal(together, expected)


def test_a_block_that_cannot_be_closed_may_be_dropped():
    frame = pd.concat([table(2000, 70), table(2001, 110)])[["year", "age", "rate"]]
    with pytest.raises(ValueError, match=r"2000.*errors='drop'"):
        mg.close_rates(frame)
    with pytest.warns(mg.DataWarning, match="Left out"):
        assert set(mg.close_rates(frame, errors="drop").year) == {2001}


def test_the_hmd_protocol_takes_open_groups_at_different_ages():
    early = mg.regroup_ages(DENMARK.query("year == 2011"), open_age=90)
    together = mg.hmd_life_tables(pd.concat([early, DENMARK.query("year == 2012")]))
    assert_allclose(together.query("year == 2011").ex, mg.hmd_life_tables(early).ex, rtol=1e-6)


def cohort(born):
    frame = table(born + 60, 110, ends_at_one=True)
    return frame.assign(year=born + frame.age)[["year", "age", "qx", "deaths", "exposure"]]


def test_a_year_that_runs_on_with_age_is_a_cohort():
    one = cohort(1940)[["year", "age", "qx"]]
    lone = mg.LifeTable.from_frame(one)
    assert lone.labels is None
    assert lone.annuity(interest=0) == pytest.approx(np.cumprod(1 - one.qx).sum())

    several = pd.concat([one, cohort(1941)[list(one)], cohort(1950)[list(one)]])
    for tables in map(mg.LifeTable.from_frame, [several, mg.close_rates(several, from_age=110)]):
        assert tables.labels.name == "cohort"
        assert tables.labels.tolist() == [1940, 1941, 1950]
        assert tables[1940].life_expectancy() == pytest.approx(lone.life_expectancy(), abs=1e-4)
    sexes = mg.LifeTable.from_frame(pd.concat([one.assign(sex="male"), one.assign(sex="female")]))
    assert sexes.labels.tolist() == [(1940, "female"), (1940, "male")]


def test_a_cohort_is_regrouped_across_its_years():
    grouped = mg.regroup_ages(cohort(1940), 10)
    assert grouped.age.tolist() == list(range(40, 111, 10))
    assert grouped.deaths[0] == pytest.approx(cohort(1940).deaths[:10].sum())


def test_a_shorter_closed_table_has_no_values_beyond_its_end():
    frames = [table(2000, 100, ends_at_one=True), table(2001, 110, ends_at_one=True)]
    tables = mg.LifeTable.from_frame(pd.concat(frames)[["year", "age", "qx"]])
    assert_allclose(tables.life_expectancy(100)[2000], 0.5)
    for beyond in (tables.life_expectancy(101), tables.annuity(105, interest=0.02)):
        assert beyond.isna().tolist() == [True, False]
    assert np.isnan(tables[2000].survival(103, until=104))

    gap = tables[2000].life_expectancy(40) - tables[2001].life_expectancy(40)
    assert_allclose(tables[2000].decompose(tables[2001]).to_numpy().sum(), gap)
