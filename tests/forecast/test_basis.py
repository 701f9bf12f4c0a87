"""`project`, `scaled` and `blend`, against direct products of factors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

AGES = pd.Index(np.arange(50, 111), name="age")
Q = pd.Series(np.append(1 - np.exp(-np.exp(0.1 * AGES[:-1] - 11)), 1.0), AGES)
YEARS = np.arange(2013, 2021)
SCALE = pd.DataFrame(
    np.random.default_rng(0).uniform(-0.01, 0.03, (31, len(YEARS))), np.arange(60, 91), YEARS
)
ADULTS = DENMARK.query("year >= 1995 and age >= 50")
MEN = ADULTS.query("sex == 'male'")
GROUPED = mg.regroup_ages(MEN, [*range(50, 90, 5)], by=["sex", "year"])
EXACT = {"rtol": 1e-12, "atol": 0}

TABLE = mg.LifeTable.from_probabilities(Q)
BY_SEX = mg.LifeTable.from_frame(ADULTS.query("year == 2012"))
TABLES = {
    "ends with q = 1": TABLE,
    "own ax": mg.LifeTable.from_probabilities(Q, ax=pd.Series(0.4, AGES)),
    "closed": mg.LifeTable.from_probabilities(Q[:40], last_width=1),
    "open": mg.LifeTable.from_frame(MEN.query("year == 2012")),
    "groups": mg.LifeTable.from_frame(GROUPED.query("year == 2012")),
    "groups to q = 1": mg.LifeTable.from_survivors(TABLE.to_frame()["lx"].iloc[::5]),
}
MODELS = {
    "single ages": mg.LeeCarter.from_formula("deaths ~ 1", MEN, **POISSON),
    "groups": mg.LeeCarter.from_formula("deaths ~ 1", GROUPED, **POISSON),
    "trend": mg.ConvergingTrend.from_formula("deaths ~ 1", GROUPED, **POISSON),
    "smooth hazard": mg.KannistoLogit.from_formula(
        "deaths ~ age + C(year)", MEN.query("70 <= age < 99"), **POISSON, integration="exact"
    ),
}
FITS = {name: model.fit() for name, model in MODELS.items()}
FIT = FITS["single ages"]


def column(table, name="qx"):
    return table.to_frame()[name]


def direct_product(steps):
    """Return q by age and year from `Q` and `SCALE`, a cell at a time."""
    q = {2012: Q}
    for year in range(2013, 2013 + steps):
        falls = [SCALE.loc[min(max(age, 60), 90), min(year, 2020)] for age in AGES]
        q[year] = (q[year - 1] * (1 - np.array(falls))).where(Q < 1, 1.0)
    return pd.DataFrame(q)


LONG = SCALE.rename_axis(index="age", columns="year").stack().rename("improvement")


@pytest.mark.parametrize(
    "scale",
    [SCALE, SCALE.rename(columns=str), SCALE.T.rename_axis("year"), LONG, LONG.reset_index()[::-1]],
)
def test_a_projection_is_a_product_of_factors(scale):
    basis = TABLE.project(scale, base_year=2012)
    q = direct_product(120)
    assert_allclose(basis.probabilities(), q.loc[:, 2013:], **EXACT)
    assert_allclose(column(basis.life_table(year=2040)), q[2040], **EXACT)
    for age in (65, 108):
        survival = np.cumprod([1 - q.loc[x, 2015 + x - age] for x in range(age, 111)])
        annuity = survival @ 1.03 ** -np.arange(1, len(survival) + 1)
        assert_allclose(basis.annuity(age, year=2015, interest=0.03), annuity, **EXACT)


def test_a_published_scale_by_sex(tmp_path):
    lines = ["sex,age,improvement (%)"]
    lines += [
        f"{sex},{age},{i}" for sex, i in [("male", 2), ("female", 1)] for age in range(60, 70)
    ]
    path = tmp_path / "scale.csv"
    path.write_text("\n".join(lines))
    scale = mg.read_table(path)
    basis = BY_SEX.project(scale, base_year=2012, on="rate", steps=60)
    assert list(basis.labels) == ["female", "male"]
    for sex, fall in [("male", 0.02), ("female", 0.01)]:
        expected = BY_SEX[sex, 2012].rates * (1 - fall) ** 10
        assert_allclose(basis[sex].rates[2022], expected, **EXACT)
    with pytest.raises(ValueError, match="lacks sex female: it has male"):
        BY_SEX.project(scale.query("sex == 'male'"), base_year=2012)
    with pytest.raises(ValueError, match="differs by sex"):
        TABLE.project(scale, base_year=2012)


@pytest.mark.parametrize("name", TABLES)
def test_without_improvement_a_table_keeps_its_values(name):
    table = TABLES[name]
    basis = table.project(0, base_year=2012)
    assert_allclose(basis.life_table(year=2030).to_frame(), table.to_frame(), rtol=1e-11)
    by_cohort = basis.life_table(cohort=1970, age=50).survival(50, 85)
    assert_allclose(by_cohort, table.survival(50, 85), **EXACT)

    options = {"interest": 0.02, "frequency": 12, "period": "groups" in name}
    ages = [60.5, table.ages[-1] + 0.25]
    expected = table.annuity(ages, interest=0.02, frequency=12)
    assert_allclose(basis.annuity(ages, **options), expected, rtol=1e-10)
    book = pd.DataFrame({"age": ages, "amount": 1.0})
    assert_allclose(basis.value(book, **options), expected.sum(), rtol=1e-9)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("on", "measure"), [("rate", "mx"), ("probability", "qx")])
def test_scaling_and_projecting_multiply_what_they_say(name, on, measure):
    table = TABLES[name]
    scaled = table.scaled(0.8, on=on)
    assert_allclose(column(scaled, measure)[:-1], 0.8 * column(table, measure)[:-1], **EXACT)
    assert (column(scaled).iloc[-1] == 1) == (name != "closed")
    projected = table.project(1 - 0.8**0.1, base_year=2012, on=on).life_table(year=2022)
    assert_allclose(projected.to_frame(), scaled.to_frame(), rtol=1e-10)


def test_a_single_age_keeps_its_own_ax_and_a_group_follows_its_rate():
    assert_allclose(column(TABLES["own ax"].scaled(0.5), "ax"), 0.4)
    halved = mg.LifeTable.from_rates(TABLES["groups"].rates / 2)
    assert_allclose(column(TABLES["groups"].scaled(0.5), "ax"), column(halved, "ax"), atol=0.01)


@pytest.mark.parametrize("name", ["ends with q = 1", "own ax"])
def test_rising_mortality_stops_at_one(name):
    q = TABLES[name].project(-0.02, base_year=2012, steps=60).life_table(year=2072)
    assert_allclose(column(q), np.minimum(Q * 1.02**60, 1), **EXACT)
    assert np.isfinite(TABLES[name].scaled(5).life_expectancy(100))


def test_an_age_group_takes_the_mean_of_a_scale_and_a_scale_may_have_groups():
    by_age = pd.Series(np.arange(40) / 1000, np.arange(50, 90))
    falls = TABLES["groups"].project(by_age, base_year=2012).improvement()[2013]
    assert_allclose(falls[[50, 80, 85]], [0.002, 0.032, 0.035])
    groups = pd.DataFrame({"age": [60, 70], "width": 10, "improvement": [0.02, 0.01]})
    falls = TABLE.project(groups, base_year=2012).improvement()[2013]
    assert_allclose(falls[[50, 69, 70, 100]], [0.02, 0.02, 0.01, 0.01])


def test_a_life_may_be_past_the_start_of_an_open_group():
    table = TABLES["open"]
    value = table.project(0.01, base_year=2012).annuity(103, interest=0.02)
    assert_allclose(value, table.annuity(103, interest=0.02), **EXACT)


@pytest.mark.parametrize(
    ("scale", "options", "words"),
    [
        (1.5, {}, "Divide per cent by 100"),
        (100 * SCALE, {}, "Divide per cent by 100"),
        (0.985, {}, "take yearly factors from 1"),
        (SCALE.loc[:, 2015:], {}, "needs the improvement of 2013, but the scale starts in 2015"),
        (SCALE.drop(columns=2016), {}, "lacks the year 2016"),
        (SCALE.drop(index=[70, 71]), {}, "lacks age 70, 71"),
        (SCALE.where(SCALE.max().max() > SCALE), {}, "no value at age"),
        (SCALE.T, {}, "Transpose"),
        (SCALE.rename(columns={2020: "2020+"}), {}, r"must be numbers, not 2020\+"),
        (SCALE.rename(columns=lambda year: year - 2012), {}, "no calendar years"),
        (pd.concat([LONG, LONG]), {}, "repeats age 60"),
        (LONG.reset_index()["improvement"], {}, "row numbers"),
        (0.01, {"on": "q"}, "on must be"),
        (0.01, {"steps": 0}, "steps must be"),
        (FIT.forecast(5), {"steps": 6}, "Use steps=5"),
        (FIT.forecast(5), {"base_year": 1990}, "run from 1995 to 2017"),
    ],
)
def test_a_bad_scale_is_refused(scale, options, words):
    with pytest.raises(ValueError, match=words):
        TABLE.project(scale, **{"base_year": 2012} | options)


def test_other_refusals():
    with pytest.raises(ValueError, match="several years"):
        mg.LifeTable.from_frame(MEN.query("year > 2010")).project(0.01, base_year=2012)
    with pytest.raises(TypeError, match="forecast"):
        TABLE.project(FIT, base_year=2012)
    with pytest.raises(ValueError, match="no rate at age 111"):
        TABLE.project(0.01, base_year=2012).annuity(111, interest=0.02)
    with pytest.raises(ValueError, match=r"A fall of 20 % is 0\.8"):
        TABLE.scaled(-0.2)
    with pytest.warns(mg.DataWarning, match="follows a future of sex male"):
        BY_SEX.project(FIT.forecast(5), base_year=2012)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("on", ["rate", "probability"])
def test_a_forecast_comes_back_from_its_own_scale(name, on):
    forecast = FITS[name].forecast(40, close="kannisto")
    base = forecast.life_table(year=2012)
    measure = "mx" if on == "rate" else "qx"
    expected = column(forecast.life_table(year=2050), measure)
    for improvement in (forecast, forecast.improvement(on=on)):
        basis = base.project(improvement, base_year=2012, on=on)
        assert_allclose(column(basis.life_table(year=2050), measure), expected, **EXACT)
    q = column(forecast.life_table(year=2050))
    assert_allclose(forecast.probabilities()[2050][:-1], q[:-1], **EXACT)


def test_a_forecast_by_periods_gives_a_scale_by_year():
    periods = MEN.query("year < 2010").assign(year=MEN["year"] // 5 * 5)
    periods = periods.groupby(["year", "age", "width"], as_index=False)[
        ["deaths", "exposure"]
    ].sum()
    forecast = mg.LeeCarter.from_formula("deaths ~ 1", periods, **POISSON).fit().forecast(4)
    basis = forecast.life_table(year=2005).project(forecast.improvement(), base_year=2005)
    assert_allclose(basis.probabilities()[forecast.years], forecast.probabilities(), **EXACT)


def test_both_sexes_follow_their_own_populations():
    both = mg.LiLee.from_formula("deaths ~ 1", ADULTS, **POISSON, population="sex").fit()
    nation = both.simulate(20, nsim=4, rng=1)
    basis = BY_SEX[[("male", 2012), ("female", 2012)]].project(nation, base_year=2012).scaled(0.9)
    for sex in ("male", "female"):
        ratios = nation[sex].rates(70, year=2030) / nation[sex].rates(70, year=2012)
        expected = 0.9 * BY_SEX[sex, 2012].rates[70] * ratios
        assert_allclose(basis.rates(70, year=2030)[sex], expected, **EXACT)
    forecast = both.forecast(20)
    again = forecast.life_table(year=2012).project(forecast.improvement(), base_year=2012, steps=20)
    pd.testing.assert_frame_equal(again.probabilities(), forecast.probabilities(), **EXACT)


def test_a_basis_gives_estimates_from_its_paths():
    basis = TABLE.project(FIT.simulate(20, nsim=50, rng=1), base_year=2012)
    table = basis.estimate("life_expectancy", age=65, year=2030).summary_frame()
    assert_allclose(table["se"], basis.life_expectancy(65, year=2030).std())


def test_a_table_follows_a_simulation_path_by_path():
    nation = FIT.simulate(50, nsim=1100, rng=1)
    basis = TABLE.project(nation, base_year=2010)
    assert isinstance(basis, mg.Simulation)
    ratios = nation.rates(70, year=2040) / nation.rates(70, year=2010)
    assert_allclose(basis.rates(70, year=2040), TABLE.rates[70] * ratios, **EXACT)

    in_threads = TABLE.project(FIT.simulate(50, nsim=1100, rng=1, n_jobs=2), base_year=2010)
    values = basis.annuity(65, interest=0.02)
    assert_array_equal(in_threads.annuity(65, interest=0.02), values)
    assert_array_equal(pickle.loads(pickle.dumps(basis)).annuity(65, interest=0.02), values)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(("on", "measure"), [("rate", "mx"), ("probability", "qx")])
def test_a_scaled_future_has_scaled_tables_on_the_same_paths(name, on, measure):
    paths = FITS[name].simulate(60, nsim=5, rng=1, close="kannisto")
    found = column(paths.scaled(0.8, on=on).life_table(year=2030), measure)
    expected = column(paths.life_table(year=2030).scaled(0.8, on=on), measure)
    if name == "smooth hazard" and on == "rate":  # its rates are mean hazards, and not m
        found = np.log1p(-column(paths.scaled(0.8).life_table(year=2030, until=120)))
        expected = 0.8 * np.log1p(-column(paths.life_table(year=2030, until=120)))
    assert_allclose(found, expected, rtol=1e-11)
    unchanged = paths.scaled(0.5).scaled(2).annuity(70, interest=0.02)
    assert_allclose(unchanged, paths.annuity(70, interest=0.02), **EXACT)


def test_a_scaled_forecast_keeps_its_ages_indices_and_limits():
    forecast = FIT.forecast(20)
    scaled = forecast.scaled(0.8)
    pd.testing.assert_frame_equal(scaled.rates, 0.8 * forecast.rates)
    pd.testing.assert_frame_equal(scaled.rates_conf_int(), 0.8 * forecast.rates_conf_int())
    pd.testing.assert_frame_equal(scaled.kappa_conf_int(), forecast.kappa_conf_int())
    with pytest.raises(ValueError, match="no limits in closed form"):
        TABLE.project(0.01, base_year=2012).rates_conf_int()


def test_a_scaled_future_warns_of_its_tail_only_where_that_is_used():
    young = mg.LeeCarter.from_formula("deaths ~ 1", MEN.query("age < 76"), **POISSON).fit()
    scaled = young.forecast(80).scaled(0.8)
    assert scaled.annuity(55, interest=0.02, term=10) > 8
    with pytest.warns(mg.DataWarning, match="from age 76 on is extrapolated"):
        scaled.annuity(55, interest=0.02)


def test_a_blend_is_linear_in_log_rates():
    table = TABLES["open"]
    blend = table.blend(TABLE, ages=(85, 95))
    weights = np.clip((AGES - 85) / 10, 0, 1)
    own = np.log(table.rates.reindex(AGES).fillna(1))
    assert_allclose(np.log(blend.rates), (1 - weights) * own + weights * np.log(TABLE.rates), 1e-11)
    assert_allclose(blend.annuity(96, interest=0.02), TABLE.annuity(96, interest=0.02), **EXACT)
    assert_allclose(blend.survival(50, 86), table.survival(50, 86), **EXACT)


def test_labels_without_a_name_are_paired_too():
    tables = mg.LifeTable.from_probabilities(pd.DataFrame({"a": Q, "b": Q**1.1}))
    basis = tables.project({"b": 0.02, "a": 0.01}, base_year=2012)
    assert_allclose(basis["b"].probabilities().loc[70, 2013], 0.98 * Q[70] ** 1.1, **EXACT)
    blend = tables.blend(tables[["b", "a"]].scaled(0.5), ages=(70, 80))
    assert_allclose(blend.rates.loc[90], 0.5 * tables.rates.loc[90], **EXACT)


def test_sets_are_blended_by_label():
    standards = mg.LifeTable.from_probabilities(
        pd.DataFrame({"male": Q, "female": (0.7 * Q).where(Q < 1, 1)}).rename_axis(columns="sex")
    )
    blend = BY_SEX.blend(standards, ages=(85, 95))
    assert_allclose(blend["female", 2012].rates[100], standards["female"].rates[100])
    future = BY_SEX.project(0.01, base_year=2012).blend(standards, ages=(85, 95))
    assert_allclose(future["female"].rates.loc[100], standards["female"].rates[100])


@pytest.mark.parametrize("name", FITS)
def test_a_blended_future_has_blended_tables(name):
    paths = FITS[name].simulate(40, nsim=5, rng=1, close="kannisto")
    basis = TABLE.project(0.01, base_year=2005)
    tables = paths.life_table(year=2030)
    for other, table in [(TABLE, TABLE), (basis, basis.life_table(year=2030))]:
        found = paths.blend(other, ages=(90, 105)).life_table(year=2030)
        assert_allclose(found.to_frame(), tables.blend(table, ages=(90, 105)).to_frame(), 1e-10)
    stressed = paths.blend(paths.scaled(0.5), ages=(90, 100))
    assert_allclose(stressed.rates(95, year=2030), 0.5**0.5 * tables.rates.loc[95], rtol=1e-3)


def test_a_forecast_that_passes_into_a_simulation_takes_its_paths():
    forecast = FIT.forecast(5).scaled(0.5)
    paths = FIT.simulate(5, nsim=3, rng=1)
    year = paths.years[-1]
    own = np.log(forecast.life_table(year=year).rates.loc[[80, 85, 90]].to_numpy())
    other = np.log(paths.rates([80, 85, 90], year=year))
    weights = np.array([0, 0.5, 1])
    blend = forecast.blend(paths, ages=(80, 90))
    expected = (1 - weights) * own + weights * other
    assert_allclose(np.log(blend.rates([80, 85, 90], year=year)), expected, 1e-11)


def test_a_blend_names_what_does_not_match():
    with pytest.raises(ValueError, match="its ages run from 50 to 110"):
        TABLES["open"].blend(TABLE, ages=(95, 115))
    with pytest.raises(ValueError, match="has them at ages 50 to 89"):
        TABLES["closed"].blend(TABLE, ages=(85, 95))
    with pytest.raises(ValueError, match="differ at age 70, 71"):
        TABLES["groups"].blend(TABLE, ages=(70, 80))
    with pytest.raises(ValueError, match="ages must rise"):
        TABLE.blend(TABLE, ages=(95, 85))
    with pytest.warns(mg.DataWarning, match=r"open group 99\+"):
        TABLES["open"].blend(TABLE, ages=(95, 110))
    with pytest.raises(ValueError, match="years 2012 to 2032, but the other has 2012 to 2022"):
        FIT.forecast(20).blend(TABLE.project(0.01, base_year=2012, steps=10), ages=(90, 100))
    with pytest.raises(ValueError, match="as many paths"):
        FIT.simulate(5, nsim=3).blend(FIT.simulate(5, nsim=4), ages=(90, 100))
