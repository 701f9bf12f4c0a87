"""The study window of a fit to lives, and the duration that runs along each life."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

WINDOW = {"start": 2015, "end": 2020}
TIMES = ["birth", "entry", "exit"]


def members(n=2500, seed=0):
    """Simulate pensioners in decimal years. The file was extracted in mid-2021."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(2005, 2021, n)
    age = rng.uniform(60, 85, n)
    lifetime = np.log1p(0.1 * rng.exponential(size=n) / np.exp(-10.5 + 0.1 * age)) / 0.1
    died = entry + lifetime < 2021.5
    exit = np.where(died, entry + lifetime + 0.01, np.nan)
    records = pd.DataFrame({"birth": entry - age, "entry": entry, "exit": exit, "died": died})
    return records.assign(sex=rng.choice(["female", "male"], n), pension=rng.lognormal(8, 1, n))


def as_dates(records):
    days = ((records[TIMES] - 1970) * 365.2425).round()
    return records.assign(**{name: pd.to_datetime(days[name], unit="D") for name in TIMES})


def as_ages(records):
    return records.assign(entry=records.entry - records.birth, exit=records.exit - records.birth)


def cut_by_hand(records):
    left = records.exit.fillna(2020)
    cut = records.assign(
        joined=records.entry - records.birth,
        entry=records.entry.clip(lower=2015),
        exit=left.clip(upper=2020),
        died=records.died & (left <= 2020),
    )
    return cut[cut.exit > cut.entry]


def fit(formula, records, **options):
    return mg.Gompertz.from_records(formula, records, birth="birth", **options).fit()


@pytest.mark.parametrize("n", [600, 2500])  # with nodes of their own, and with shared ones
@pytest.mark.parametrize(
    "terms",
    [
        "age + year",
        "age + duration",
        "age + I(duration < 2)",
        "age + sex * np.exp(-duration)",
        "I(age**2) + C(np.minimum(duration // 1, 3))",
    ],
)
def test_a_window_is_cutting_by_hand_and_the_duration_counts_from_entry(terms, n):
    records = members(n)
    found = fit(f"died ~ {terms}", records, **WINDOW)
    wanted = fit(f"died ~ {terms.replace('duration', 'I(age - joined)')}", cut_by_hand(records))
    assert found.nobs == wanted.nobs
    assert_allclose(found.llf, wanted.llf, rtol=1e-7)
    assert_allclose(found.fittedvalues, wanted.fittedvalues, rtol=1e-4)


@pytest.mark.parametrize("form", ["ages", "dates", "text", "mixed"])
def test_both_functions_take_every_form_of_the_records(form):
    records = members()
    dates = as_dates(records)
    other = {
        "ages": as_ages(records),
        "dates": dates,
        "text": dates.assign(**{n: dates[n].dt.strftime("%Y-%m-%d").fillna("") for n in TIMES}),
        "mixed": dates.assign(entry=records.entry - records.birth),
    }[form]
    window = {"start": "2015-01-01", "end": datetime.date(2020, 1, 1)}
    wanted = cut_by_hand(records)
    time = (wanted.exit - wanted.entry).sum()

    cells = mg.split_records(other, **window)
    res = fit("died ~ 1", other, confirm="constant", **window)
    assert cells.deaths.sum() == wanted.died.sum()
    assert_allclose(cells.exposure.sum(), time, rtol=1e-3)  # a day in a spell of three years
    assert_allclose(np.exp(res.params["Intercept"]), wanted.died.sum() / time, rtol=1e-3)


def test_ages_need_no_birth_to_be_split():
    records = cut_by_hand(members())
    by_age = mg.split_records(records).groupby(["age", "width"], as_index=False).sum()
    found = mg.split_records(as_ages(records).drop(columns="birth"))
    assert_frame_equal(found, by_age.drop(columns="year"))


def test_the_living_may_have_blanks_and_far_exits():
    records = members()
    wanted = fit("died ~ age", records, **WINDOW).params
    blank = records.assign(died=records.died.where(records.died))
    coded = records.assign(exit=records.exit.fillna(9999))
    for other in (blank, coded):
        assert_allclose(fit("died ~ age", other, **WINDOW).params, wanted)
        assert_frame_equal(mg.split_records(other, **WINDOW), mg.split_records(records, **WINDOW))
    assert_allclose(fit("died ~ age", records, missing="drop", **WINDOW).params, wanted)
    status = records.assign(status=np.where(records.died, "dead", "alive"))
    assert_allclose(fit("I(status == 'dead') ~ age", status, **WINDOW).params, wanted)


def test_survivors_are_never_lost_in_silence():
    records = members()
    with pytest.raises(ValueError, match="end="):
        fit("died ~ age", records)
    with pytest.warns(mg.DataWarning, match="Losing survivors.*end="):
        fit("died ~ age", records, missing="drop")
    unflagged = records.assign(
        exit=records.exit.fillna(2022), died=records.died.where(records.died)
    )
    with pytest.warns(mg.DataWarning, match="Losing survivors"):
        fit("died ~ age", unflagged, missing="drop")


@pytest.mark.parametrize(
    ("change", "window", "words"),
    [
        ({"died": True}, WINDOW, "missing for a death"),
        ({}, {"start": 2020, "end": 2015}, "before end"),
        ({}, {"start": 65, "end": 2020}, "not an age"),
        ({}, {"end": "01/02/2020"}, "end must be a date"),
        ({}, {"end": 1990}, "No life is observed"),
    ],
)
def test_both_functions_refuse_alike(change, window, words):
    records = members(50).assign(**change)
    with pytest.raises(ValueError, match=words):
        mg.split_records(records, **window)
    with pytest.raises(ValueError, match=words):
        fit("died ~ age", records, **window)


@pytest.mark.parametrize("end", [pd.Timestamp("2020-01-01"), np.datetime64("2020-01-01"), 2020])
def test_such_a_fit_is_saved_grouped_and_applied_to_other_lives(end, tmp_path):
    records = as_dates(members())
    formula = "died ~ age + I(duration < 2)"
    window = {"start": "2015-01-01", "end": end}
    res = fit(formula, records, **window)
    res.save(tmp_path / "fit")
    loaded = mg.load(tmp_path / "fit")
    assert_allclose(loaded.fittedvalues, res.fittedvalues)
    assert_allclose(res.bootstrap(60, rng=1).bse, res.bse, rtol=0.35)

    options = {"birth": "birth", "entry": "entry", "exit": "exit", **window}
    groups = mg.fit_groups(mg.Gompertz, formula, records, by="sex", **options)
    men = records.query("sex == 'male'")
    assert_allclose(groups.params.loc["male"], fit(formula, men, **window).params)

    table = mg.actual_vs_expected(loaded, data=men)
    assert_allclose(table.expected, res.fittedvalues.reindex(men.index).sum(), rtol=1e-6)


def test_a_column_or_a_constant_called_duration_keeps_its_meaning(tmp_path):
    records = as_ages(cut_by_hand(members()))
    own = records.assign(duration=np.arange(len(records)) % 7)
    res = fit("died ~ age + duration", own)
    assert_allclose(res.params, fit("died ~ age + x", own.assign(x=own.duration)).params)
    res.save(tmp_path / "fit")
    assert_allclose(mg.load(tmp_path / "fit").llf, res.llf)

    constant = fit("died ~ age + I(age - entry < duration)", records, eval_env={"duration": 2})
    assert_allclose(constant.params, fit("died ~ age + I(duration < 2)", records).params)
    with pytest.warns(mg.DataWarning, match="depends on its death"):
        fit("died ~ age + duration", records.assign(duration=records.exit - records.entry))


def test_a_table_needs_one_duration():
    res = fit("died ~ age + I(duration < 2)", members(), **WINDOW)
    with pytest.raises(ValueError, match="duration runs along each life"):
        res.life_table()
    select, ultimate = (res.life_table(age=70, at={"duration": t}).to_frame().qx for t in (0, 2))
    ratio = np.log1p(-select.iloc[0]) / np.log1p(-ultimate.iloc[0])
    assert_allclose(ratio, np.exp(res.params.filter(like="duration")))
