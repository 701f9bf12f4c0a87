"""The study window and the bands of duration in split_records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg


def random_records(dates):
    rng = np.random.default_rng(0)
    birth, entry = rng.integers(0, 4000, 300), rng.integers(20_000, 24_000, 300)
    days = pd.DataFrame(
        {"birth": birth, "entry": entry, "exit": entry + rng.integers(1, 3000, 300)}
    )
    times = days.apply(pd.to_datetime, unit="D", origin="1945") if dates else 1945 + days / 365
    return times.assign(died=rng.random(300) < 0.5)


@pytest.mark.parametrize("dates", [False, True])
def test_a_window_of_whole_years_keeps_those_years(dates):
    records = random_records(dates)
    whole = (
        mg.split_records(records, duration=3).query("2004 <= year < 2009").reset_index(drop=True)
    )
    assert_frame_equal(mg.split_records(records, start=2004, end=2009, duration=3), whole)
    if dates:
        found = mg.split_records(records, start="2004-01-01", end="2009-01-01", duration=3)
        assert_frame_equal(found, whole)


@pytest.mark.parametrize("dates", [False, True])
def test_bands_of_duration_add_up(dates):
    records = random_records(dates)
    bands = mg.split_records(records, duration=[0.5, 2, 5])
    summed = bands.groupby(["year", "age", "width"], as_index=False)[["deaths", "exposure"]].sum()
    assert_frame_equal(summed, mg.split_records(records))
    lived = records.exit - records.entry
    lived = lived.dt.days / 365.25 if dates else lived
    wanted = [(lived.clip(a, b) - a).sum() for a, b in [(0, 0.5), (0.5, 2), (2, 5), (5, 99)]]
    assert_allclose(bands.groupby("duration").exposure.sum(), wanted, rtol=3e-3 if dates else 1e-9)


def test_a_death_on_a_cut_belongs_to_what_ends_there():
    record = pd.DataFrame({"birth": [1950.0], "entry": 2010.3, "exit": 2012.3, "died": True})
    assert mg.split_records(record, duration=3).query("deaths > 0").duration.tolist() == [1]
    assert mg.split_records(record, end=2012.3).deaths.sum() == 1
    assert mg.split_records(record, end=2012.2).deaths.sum() == 0
    with pytest.raises(ValueError, match="No life is observed"):
        mg.split_records(record, start=2012.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": 2009, "end": 2004}, "before end"),
        ({"start": "January"}, "a decimal year"),
        ({"duration": [2, 1]}, "rising"),
        ({"duration": 1.5}, "whole number"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mg.split_records(random_records(False), **options)
