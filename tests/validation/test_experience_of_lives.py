"""Actual against expected deaths along lives, in bands and by amounts, on lives and on cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("ignore:.*Repeated age-year cells")

WINDOW = {"start": 2015, "end": 2020}
AGES = pd.RangeIndex(55, 111, name="age")
STANDARD = pd.Series(np.exp(-10.45 + 0.1 * AGES), AGES)
BY_AMOUNT = {"exposure": "exposure_amount"}


def simulate(n=6000, seed=0):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(2008, 2020, n)
    age = rng.uniform(60, 85, n)
    exit = entry + np.log1p(0.1 * rng.exponential(size=n) / np.exp(-10.5 + 0.1 * age)) / 0.1
    return pd.DataFrame(
        {
            "birth": entry - age,
            "entry": entry,
            "exit": np.where(exit < 2022, exit, np.nan),
            "died": exit < 2022,
            "scheme": pd.Categorical(rng.choice(["b", "a"], n), ["b", "a"]),
            "pension": rng.lognormal(8, 0.8, n),
        }
    ).assign(born=lambda lives: lives.birth // 1)


MEMBERS = simulate()
CELLS = mg.split_records(MEMBERS, by=["scheme", "born"], duration=12, amounts="pension", **WINDOW)


def fit_lives(model=mg.RelativeHazard, formula="died ~ 1", **options):
    if model is mg.RelativeHazard:
        options["standard"] = STANDARD
    return model.from_records(formula, MEMBERS, birth="birth", **WINDOW, **options)


def fit_cells(formula="deaths_amount ~ 1", cells=CELLS, **options):
    return mg.RelativeHazard.from_formula(formula, cells, standard=STANDARD, **BY_AMOUNT | options)


def test_cells_carry_the_amounts_of_their_lives():
    some = MEMBERS.iloc[:40].assign(pension=lambda lives: lives.pension * (lives.index % 3 > 0))
    by_life = mg.split_records(some.reset_index(), by=["index", "pension"], **WINDOW)
    for name in ("deaths", "exposure"):
        by_life[f"{name}_amount"] = by_life[name] * by_life.pension
        by_life[f"{name}_amount_squared"] = by_life[name] * by_life.pension**2
    found = mg.split_records(some, amounts="pension", **WINDOW)
    wanted = by_life.groupby(["year", "age", "width"], as_index=False).sum()
    assert_frame_equal(found, wanted[found.columns], rtol=1e-9, atol=0)


@pytest.mark.parametrize("amounts", [None, "pension"])
@pytest.mark.parametrize("by", ["age", "year", "duration", "cohort", ["scheme", "year", "age"]])
def test_a_ratio_along_lives_is_that_of_their_cells(by, amounts):
    table = fit_lives(amounts=amounts).fit().smr(by)
    suffix = "" if amounts is None else "_amount"
    cells = CELLS.rename(columns={"born": "cohort"})
    cells["expected"] = cells[f"exposure{suffix}"] * cells.age.map(STANDARD)
    sums = cells.groupby(by, observed=True)[[f"deaths{suffix}", "expected"]].sum()
    assert table.index.tolist() == sums.index.tolist()
    assert_allclose(table[["actual", "expected"]], sums, rtol=1e-6)

    of_cells = fit_cells(f"deaths{suffix} ~ 1", cells, exposure=f"exposure{suffix}")
    assert_allclose(table, of_cells.fit().smr(by), rtol=1e-5)


def test_either_fit_shows_either_table():
    bands = {"age": [70, 80], "pension": [3000]}
    by_lives = fit_lives().fit()
    by_amounts = fit_lives(amounts="pension").fit()
    assert_frame_equal(by_amounts.smr(bands=bands, amounts=False), by_lives.smr(bands=bands))
    assert_frame_equal(by_lives.smr(bands=bands, amounts="pension"), by_amounts.smr(bands=bands))

    bands = {"age": 10, "year": [2017]}
    cells_by_lives = fit_cells("deaths ~ 1", exposure="exposure").fit()
    assert_frame_equal(fit_cells().fit().smr(bands=bands, amounts=False), by_lives.smr(bands=bands))
    assert_frame_equal(cells_by_lives.smr(bands=bands, amounts=True), by_amounts.smr(bands=bands))


def test_a_law_is_integrated_within_each_band():
    res = fit_lives(mg.Gompertz, "died ~ age", amounts="pension").fit()
    table = mg.actual_vs_expected(res, bands={"age": [72.5, 80]})
    level, slope = res.params
    start = MEMBERS.entry.clip(lower=2015) - MEMBERS.birth
    stop = np.maximum(MEMBERS.exit.fillna(2020).clip(upper=2020) - MEMBERS.birth, start)
    for band, expected in table.expected.items():
        first, last = (np.exp(slope * age.clip(band.left, band.right)) for age in (start, stop))
        assert_allclose(expected, MEMBERS.pension @ (last - first) * np.exp(level) / slope)
    assert_allclose(table.actual.sum(), table.expected.sum())


def test_other_lives_have_the_window_of_the_fit_or_their_own():
    res = fit_lives(mg.Gompertz, "died ~ age + I(duration < 2)").fit()
    own = mg.actual_vs_expected(res, ["scheme", "year"])
    assert_frame_equal(mg.actual_vs_expected(res, ["scheme", "year"], data=MEMBERS), own)

    later = mg.actual_vs_expected(res, "year", data=MEMBERS, start=2020, end=2022)
    assert later.actual.to_dict() == (MEMBERS.exit // 1).value_counts()[[2020, 2021]].to_dict()
    assert (later.lower < 1).all() and (later.upper > 1).all()
    with pytest.raises(ValueError, match="bands="):
        mg.actual_vs_expected(res, start=2018)


def test_grouped_fits_take_bands_and_amounts():
    options = {"birth": "birth", "entry": "entry", "exit": "exit", **WINDOW}
    groups = mg.fit_groups(mg.Gompertz, "died ~ age", MEMBERS, by="scheme", **options)
    joint = fit_lives(mg.Gompertz, "died ~ age * scheme").fit()
    table = {"bands": {"year": [2018]}, "amounts": "pension"}
    wanted = mg.actual_vs_expected(joint, "scheme", **table)
    found = mg.actual_vs_expected(groups, **table)
    assert found.index.tolist() == wanted.index.tolist()
    assert_allclose(found, wanted, rtol=1e-4)
    assert_allclose(mg.actual_vs_expected(groups, data=MEMBERS, **table), wanted, rtol=1e-4)


def test_clusters_hold_along_lives():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "born"}}
    of_lives = fit_lives().fit(**clusters).smr(bands={"year": [2018]})
    of_cells = fit_cells("deaths ~ 1", exposure="exposure").fit(**clusters)
    assert_allclose(of_lives, of_cells.smr(bands={"year": [2018]}), rtol=2e-3)


def test_cells_by_amounts_have_the_errors_of_their_lives(tmp_path):
    of_lives = fit_lives(formula="died ~ scheme", amounts="pension").fit()
    res = fit_cells("deaths_amount ~ scheme").fit()
    assert_allclose(res.params, of_lives.params, rtol=1e-6)
    assert_allclose(res.bse, of_lives.bse, rtol=0.06)
    assert_allclose(res.bootstrap(400, rng=0).bse, res.bse, rtol=0.15)
    res.save(tmp_path / "fit")
    assert_frame_equal(mg.load(tmp_path / "fit").smr("scheme"), res.smr("scheme"))

    options = {"by": "scheme", "standard": STANDARD, **BY_AMOUNT}
    groups = mg.fit_groups(mg.RelativeHazard, "deaths_amount ~ 1", CELLS, **options)
    assert_allclose(groups.bse.loc["b"], res.bse["Intercept"])


def test_regrouped_cells_keep_their_variance_even_if_saturated():
    grouped = mg.regroup_ages(CELLS, [60, 75, 85], by=[])
    res = mg.Gompertz.from_formula("deaths_amount ~ 0 + C(age)", grouped, **BY_AMOUNT).fit()
    assert_allclose(res.bse, grouped.deaths_amount_squared**0.5 / grouped.deaths_amount)


def test_money_is_not_taken_for_deaths_in_silence():
    bare = CELLS.drop(columns=["deaths_amount_squared", "exposure_amount_squared"])
    with pytest.warns(mg.DataWarning, match="each unit of money"):
        fit_cells(cells=bare).fit()
    assert_allclose(fit_cells(cells=bare).fit(cov_type="HC0").bse, fit_cells().fit().bse, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bands": {"age": [80, 70]}}, "rising"),
        ({"bands": {"age": 0}}, "must be a width"),
        ({"bands": {"scheme": 1}}, "no numbers"),
        ({"by": "schema"}, "no column 'schema'"),
        ({"amounts": True}, "name the column"),
        ({"amounts": "exit"}, "'exit' is missing"),
    ],
)
def test_bad_requests_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fit_lives().fit().smr(**options)


def test_a_band_cannot_split_a_cell():
    with pytest.raises(ValueError, match="starts inside"):
        fit_cells().fit().smr(bands={"age": [72.5]})
