import tracemalloc
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import mortglm as mg


def random_records(size, seed, years=30):
    rng = np.random.default_rng(seed)
    birth = rng.uniform(1900, 1960, size)
    entry = rng.uniform(1960, 1990, size)
    return pd.DataFrame(
        {
            "birth": birth,
            "entry": entry,
            "exit": entry + rng.uniform(0, years, size) * rng.choice([0.02, 1], size),
            "died": rng.random(size) < 0.4,
            "plan": rng.choice(["a", "b", "c"], size),
        }
    )


def as_dates(records):
    return records.assign(
        **{
            name: pd.Timestamp("1900-01-01")
            + pd.to_timedelta((records[name] - 1900) * 365 // 1, "D")
            for name in ("birth", "entry", "exit")
        }
    )


def walk(records, birthday, new_year, duration):
    """Cut one life at a time."""
    exposure, deaths = Counter(), Counter()
    for life in records.itertuples():
        birthdays = [birthday(life.birth, age) for age in range(125)]
        new_years = [new_year(year) for year in range(1950, 2030)]
        inner = {time for time in birthdays + new_years if life.entry < time < life.exit}
        for start, stop in pairwise([life.entry, *sorted(inner), life.exit]):
            age = sum(time <= start for time in birthdays) - 1
            cell = (life.plan, 1949 + sum(time <= start for time in new_years), age)
            exposure[cell] += duration(stop - start)
        deaths[cell] += life.died
    return pd.DataFrame({"deaths": deaths, "exposure": exposure}).fillna(0).sort_index()


def assert_same_cells(records, expected):
    cells = mg.split_records(records, by="plan").set_index(["plan", "year", "age"])
    assert list(cells.index) == list(expected.index)
    np.testing.assert_array_equal(cells["deaths"], expected["deaths"])
    np.testing.assert_allclose(cells["exposure"], expected["exposure"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("grain", [2**-30, 0.25, 1.0])
def test_decimal_years_agree_with_cutting_each_life(grain):
    records = random_records(200, 0)
    times = ["birth", "entry", "exit"]
    records[times] = (records[times] / grain).round() * grain
    records = records.query("exit > entry")
    assert_same_cells(records, walk(records, lambda born, age: born + age, float, float))


def test_dates_agree_with_the_calendar():
    records = as_dates(random_records(120, 1)).query("exit > entry").reset_index(drop=True)
    awkward = ["1940-02-29", "1940-03-01", "1941-03-01", "1941-02-28", "1940-12-31", "1900-03-01"]
    records.loc[:5, "birth"] = pd.to_datetime(awkward)
    records.loc[:5, "exit"] = pd.Timestamp("1996-03-01")

    def birthday(born, age):
        return pd.Timestamp(born.year + age, born.month, 1) + pd.Timedelta(days=born.day - 1)

    expected = walk(records, birthday, lambda y: pd.Timestamp(y, 1, 1), lambda d: d.days / 365.25)
    assert_same_cells(records, expected)
    assert_same_cells(records.astype({"birth": str, "entry": str, "exit": str}), expected)
    assert_same_cells(records.assign(birth=records["birth"].dt.date), expected)


@pytest.mark.parametrize("seed", range(5))
def test_time_and_deaths_are_conserved(seed):
    records = random_records(5000, seed)
    sums = mg.split_records(records, by="plan").groupby("plan")[["deaths", "exposure"]].sum()
    truth = records.assign(time=records["exit"] - records["entry"]).groupby("plan").sum()
    np.testing.assert_array_equal(sums["deaths"], truth["died"])
    np.testing.assert_allclose(sums["exposure"], truth["time"], rtol=1e-13)


def test_memory_does_not_grow_with_the_years_observed():
    peaks = []
    for years in (2, 55):
        records = random_records(100_000, 0, years)
        tracemalloc.start()
        mg.split_records(records)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_rounding_leaves_no_sliver_at_a_birthday():
    life = pd.DataFrame({"birth": [1990.3], "entry": 2050.3, "exit": 2051.3, "died": 1})
    cells = mg.split_records(life)
    assert cells[["year", "age", "deaths"]].to_numpy().tolist() == [[2050, 60, 0], [2051, 60, 1]]


def test_a_death_at_entry_is_kept_and_reported():
    life = pd.DataFrame({"birth": [2000.5], "entry": 2000.5, "exit": 2000.5, "died": 1})
    with pytest.warns(mg.DataWarning, match="moment of entry"):
        assert mg.split_records(life).iloc[0].tolist() == [2000, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exit": 1900.0}, "'exit' is before 'entry' in rows 0, 1, 2"),
        ({"entry": 1800.0}, "'entry' is before 'birth'"),
        ({"exit": 9999.0}, "over 150"),
        ({"exit": np.nan}, "'exit' is missing"),
        ({"birth": "03/04/1950"}, "not a date"),
        ({"birth": 19500403}, "not a decimal year"),
        ({"died": 2}, "not true, false"),
        ({"died": "no"}, "not true, false"),
        ({"plan": None}, "'plan' is missing"),
    ],
)
def test_bad_records_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mg.split_records(random_records(3, 0).assign(**change), by="plan")
