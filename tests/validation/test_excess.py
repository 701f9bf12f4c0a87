"""Excess deaths: limits that count the baseline's error, against closed forms and known truth."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark()
BOTH = DENMARK.query("year >= 1995 and 60 <= age <= 89")
MEN = BOTH.query("sex == 'male'")
PAST = MEN.query("year <= 2009")
LATER = MEN.query("year > 2009")
LIMITS = ["lower", "upper", "excess_lower", "excess_upper"]
Z = stats.norm.isf(0.025)


def fit(model=mg.Gompertz, formula="deaths ~ age + year", data=PAST, family="poisson", **options):
    return model.from_formula(formula, data, exposure="exposure", family=family).fit(**options)


def trend(data=PAST, **options):
    return mg.ConvergingTrend.from_formula("deaths ~ 1", data, exposure="exposure", **options).fit()


def standard_error(table):
    return (table["excess_upper"] - table["excess_lower"]) / (2 * Z)


def lives(rng, n):
    entry = rng.uniform(60, 85, n)
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) * 0.1 / np.exp(-10.5)) / 0.1
    exit = np.minimum(death, entry + 5)
    pension = rng.lognormal(8, 0.8, n)
    return pd.DataFrame({"entry": entry, "exit": exit, "died": death == exit, "pension": pension})


# Fits that predict by their formula.


@pytest.mark.parametrize("options", [{}, {"scale": 3.0}])
def test_the_variance_of_a_sum_is_that_of_the_glm(options):
    glm = smf.glm("deaths ~ age + year", PAST, family=sm.families.Poisson(), exposure=PAST.exposure)
    glm = glm.fit(**options)
    mean = glm.predict(LATER) * LATER.exposure
    gradient = mean @ np.column_stack([np.ones(len(LATER)), LATER.age, LATER.year])
    variance = glm.scale * LATER.deaths.sum() + gradient @ glm.cov_params() @ gradient

    table = mg.actual_vs_expected(fit(**options), data=LATER)
    assert_allclose(table["excess"], LATER.deaths.sum() - mean.sum())
    assert_allclose(standard_error(table), variance**0.5, rtol=0.003)


def test_binomial_deaths_have_the_error_of_their_probability():
    past = pd.DataFrame({"age": [100], "deaths": 4000, "exposure": 10_000})
    later = past.assign(deaths=8000, exposure=20_000)
    res = fit(mg.LogitQ, "deaths ~ 1", past, "binomial")
    table = mg.actual_vs_expected(res, data=later)
    assert_allclose(standard_error(table), 20_000 * np.sqrt(0.24 / 1e4 + 0.24 / 2e4), rtol=0.005)


@pytest.mark.parametrize("exposure", [3, 300])
def test_limits_cover_a_known_excess(exposure):
    # Each region is an independent trial, in which mortality rises by half.
    rng = np.random.default_rng(0)
    regions = pd.DataFrame({"region": np.arange(150), "exposure": 100.0 * exposure})
    hits = []
    for _ in range(8):
        past = regions.assign(deaths=rng.poisson(5 * exposure, len(regions)))
        later = regions.assign(deaths=rng.poisson(15 * exposure, len(regions)))
        later["exposure"] *= 2
        res = fit(formula="deaths ~ C(region)", data=past)
        table = mg.actual_vs_expected(res, "region", data=later)
        has_excess = (table.excess_lower < 5 * exposure) & (table.excess_upper > 5 * exposure)
        hits.append([has_excess.mean(), ((table.lower < 1.5) & (table.upper > 1.5)).mean()])
    assert_allclose(np.mean(hits, axis=0), 0.955, atol=0.02)


@pytest.mark.parametrize("baseline", [lambda: fit(scale="X2"), trend])
def test_the_ratio_the_excess_and_the_pvalue_agree(baseline):
    res = baseline()
    for rows in (LATER, LATER.assign(deaths=(1.05 * LATER.deaths).round())):
        pvalue = mg.actual_vs_expected(res, data=rows)["pvalue"].item()
        at_pvalue = mg.actual_vs_expected(res, data=rows, alpha=pvalue).iloc[0]
        side = "lower" if at_pvalue["excess"] > 0 else "upper"
        assert at_pvalue[side] == pytest.approx(1)
        assert at_pvalue[f"excess_{side}"] == pytest.approx(0, abs=0.01)


def test_extreme_counts_have_limits():
    none = mg.actual_vs_expected(fit(), data=LATER.assign(deaths=0)).iloc[0]
    assert (none.lower, none.pvalue) == (0, 0)
    assert none.excess_lower < -none.expected < none.excess_upper < 0
    twice = mg.actual_vs_expected(fit(), data=LATER.assign(deaths=2 * LATER.deaths)).iloc[0]
    assert twice.pvalue == 0


def test_a_smooth_adds_the_error_of_extrapolating():
    res = fit(mg.Smooth, "deaths ~ age + wh(year, penalty=1e4)")
    rows = LATER.query("age == 80")
    se = res.get_prediction(rows, "deaths").se.to_numpy()
    table = mg.actual_vs_expected(res, "year", data=rows)
    assert_allclose(standard_error(table), np.sqrt(rows.deaths + se**2), rtol=0.02)
    # The error of the year's level is shared by all ages.
    total = mg.actual_vs_expected(res, "year", data=LATER)
    assert_allclose(standard_error(total) / total.expected, se / table.expected, rtol=0.2)


def test_fitted_rows_add_no_error_of_the_baseline():
    res = fit()
    own = mg.actual_vs_expected(res, "year")
    mixed = mg.actual_vs_expected(res, "year", data=MEN.sample(frac=1, random_state=0))
    assert_allclose(mixed.loc[:2009], own)
    assert_allclose(mixed.loc[2010:], mg.actual_vs_expected(res, "year", data=LATER))

    grouped = mg.regroup_ages(PAST, 5)
    assert_allclose(mg.actual_vs_expected(res, "year", data=grouped)[LIMITS], own[LIMITS])
    by_group = mg.actual_vs_expected(fit(data=grouped), data=PAST)
    assert_allclose(standard_error(by_group), PAST.deaths.sum() ** 0.5, rtol=0.002)

    # Other deaths in the same cells are new, though some are equal by chance.
    again = PAST.assign(deaths=np.random.default_rng(0).poisson(PAST.deaths))
    assert (again.deaths == PAST.deaths).any()
    table = mg.actual_vs_expected(res, data=again)
    assert_allclose(standard_error(table), (2 * PAST.deaths.sum()) ** 0.5, rtol=0.002)


def test_a_period_has_the_error_of_its_years():
    period = LATER.groupby("age", as_index=False)[["deaths", "exposure"]].sum()
    table = mg.actual_vs_expected(fit(), data=period.assign(year=2010, year_width=3))
    by_year = mg.actual_vs_expected(fit(), data=LATER)
    assert_allclose(standard_error(table), standard_error(by_year), rtol=0.002)


def test_a_law_gives_an_open_group_its_rate():
    rows = DENMARK.query("sex == 'male' and year == 2012 and age >= 60")
    res = fit(mg.KannistoLogit)
    table = mg.actual_vs_expected(res, "age", data=rows)
    assert table["actual"].sum() == rows.deaths.sum()
    expectancy = res.life_table({"year": 2012}).life_expectancy(99)
    assert table["expected"][99] == pytest.approx(rows.exposure.iloc[-1] / expectancy, rel=0.01)

    by_age = fit(formula="deaths ~ C(age) + year")
    with pytest.warns(mg.DataWarning, match="open age group has no rate"):
        table = mg.actual_vs_expected(by_age, data=rows.query("age < 90 or age == 99"))
    assert table["actual"].item() == rows.query("age < 90").deaths.sum()


@pytest.mark.parametrize("amounts", [None, "pension"])
def test_other_lives(amounts):
    rng = np.random.default_rng(1)
    past = lives(rng, 20_000)
    later = lives(rng, 20_000)
    res = mg.Gompertz.from_records("died ~ age", past, amounts=amounts).fit()
    level, slope = res.params
    hazard = (np.exp(level + slope * later.exit) - np.exp(level + slope * later.entry)) / slope
    weights = later.get(amounts, 1)

    table = mg.actual_vs_expected(res, data=later)
    assert_allclose(table["expected"], (weights * hazard).sum())
    # The fit has as many lives, so its error is as large as the noise.
    assert_allclose(standard_error(table), np.sqrt(2 * (weights**2 * hazard).sum()), rtol=0.1)
    both = mg.actual_vs_expected(res, np.arange(40_000) < 20_000, data=pd.concat([past, later]))
    assert_allclose(both.iloc[:1], table)
    assert_allclose(both.iloc[1:][LIMITS], mg.actual_vs_expected(res)[LIMITS], rtol=0.1)


def test_lives_whose_columns_have_no_name_of_their_own():
    rng = np.random.default_rng(2)
    past, later = (lives(rng, 2000).assign(entry=60.0).eval("age = exit") for _ in range(2))
    named = mg.Gompertz.from_records("died ~ age", past).fit()
    wanted = mg.actual_vs_expected(named, data=later)
    res = mg.Gompertz.from_records("died ~ age", past, entry=60, exit="age").fit()
    assert_allclose(mg.actual_vs_expected(res, data=later[["died", "age"]]), wanted)
    by_values = mg.Gompertz.from_records("died ~ age", past.drop(columns="age"), exit=past.exit)
    with pytest.raises(ValueError, match="no name for its exit"):
        mg.actual_vs_expected(by_values.fit(), data=later)


# Baselines that are forecast.


def test_a_simulation_gives_the_quantiles_of_its_totals():
    simulation = trend().simulate(3, nsim=999, rng=0)
    rows = LATER.assign(deaths=1e4 * LATER.deaths, exposure=1e4 * LATER.exposure)  # no noise
    exposure = rows.set_index(["age", "year"]).exposure
    totals = np.sort(simulation.rates()[exposure.index] @ exposure)
    table = mg.actual_vs_expected(simulation, data=rows).iloc[0]
    assert table.excess_lower == pytest.approx(table.actual - totals[-25], rel=1e-4)
    assert table.excess_upper == pytest.approx(table.actual - totals[24], rel=1e-4)
    with pytest.raises(ValueError, match="nsim=20000"):
        mg.actual_vs_expected(simulation, data=rows, alpha=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_a_forecast_keeps_the_columns_and_the_scatter_of_its_fit(family):
    names = {"deaths": "D", "exposure": "N", "year": "t"}
    past, later = (rows.rename(columns=names) for rows in (PAST, LATER))
    model = mg.Gompertz.from_formula("D ~ age + t", past, exposure="N", year="t", family=family)
    res = model.fit(scale=None if family == "negbin" else "X2")
    wanted = mg.actual_vs_expected(res, "t", data=later)
    forecast = pickle.loads(pickle.dumps(res.forecast(3)))
    table = mg.actual_vs_expected(forecast, "t", data=later)
    assert_allclose(table["expected"], wanted["expected"])
    assert_allclose(standard_error(table), standard_error(wanted), rtol=0.02)


@pytest.mark.parametrize(
    "baseline",
    [
        trend,
        lambda: fit(mg.LeeCarter, "deaths ~ 1"),
        lambda: fit(formula="deaths ~ age + C(year)"),
    ],
)
def test_a_fit_is_forecast_to_the_years_that_it_lacks(baseline):
    res = baseline()
    table = mg.actual_vs_expected(res, "year", data=MEN)
    assert_allclose(table.loc[:2009], mg.actual_vs_expected(res, "year"), atol=1e-6)
    forecast = res.forecast(3)
    assert_allclose(mg.actual_vs_expected(forecast, "year", data=MEN), table, atol=1e-6)

    rows = LATER.query("age == 80").assign(deaths=1e8, exposure=1e9)
    limits = mg.actual_vs_expected(res, "year", data=rows)
    paths = res.simulate(3, nsim=10_000, rng=5).rates(80)
    assert_allclose(0.1 - limits["excess_lower"] / 1e9, paths.quantile(0.975), rtol=0.01)

    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    assert_allclose(mg.actual_vs_expected(mg.load(file), "year", data=MEN), table, atol=1e-6)
    assert not mg.actual_vs_expected(res, "year", data=MEN, rng=1).equals(table)


def test_populations_that_share_an_index_err_together():
    res = fit(formula="deaths ~ age + sex + C(year)", data=BOTH.query("year <= 2009"))
    rows = (
        BOTH.query("year == 2012").eval("deaths = 1e4 * deaths").eval("exposure = 1e4 * exposure")
    )
    by_sex = mg.actual_vs_expected(res, "sex", data=rows)
    total = mg.actual_vs_expected(res, data=rows)
    assert_allclose(standard_error(total), standard_error(by_sex).sum(), rtol=0.01)
    with pytest.warns(mg.DataWarning, match="for sex male"):
        mg.actual_vs_expected(res.simulate(3, at={"sex": "male"}), data=rows)


def test_age_groups_have_the_error_of_their_ages():
    men = DENMARK.query("sex == 'male'")
    res = trend(men.query("year <= 2009"))
    rows = men.query("year > 2009")
    single = mg.actual_vs_expected(res, "year", data=rows)
    grouped = mg.regroup_ages(rows, 5, open_age=95)
    for baseline in (res, res.forecast(3), res.simulate(3, nsim=4000, rng=0)):
        table = mg.actual_vs_expected(baseline, "year", data=grouped)
        assert_allclose(table["expected"], single["expected"], rtol=0.01)
        assert_allclose(standard_error(table), standard_error(single), rtol=0.12)


def test_wide_groups_warn_unless_they_were_fitted():
    men = DENMARK.query("sex == 'male' and year >= 1995")
    grouped = mg.regroup_ages(men, 5, open_age=75)
    single = trend(men.query("year <= 2009"))
    for baseline in (single, single.forecast(3)):
        with pytest.warns(mg.DataWarning, match="from age 75 are wider"):
            mg.actual_vs_expected(baseline, data=grouped.query("year > 2009"))
    mg.actual_vs_expected(trend(grouped.query("year <= 2009")), data=grouped)


def test_a_forecast_takes_the_covariates_of_the_rows():
    rows = MEN.assign(x=MEN.age - 80, t=MEN.year - 2000, z=np.sin(MEN.age * MEN.year))
    past, later = rows.query("year <= 2009"), rows.query("year > 2009")
    plain = mg.actual_vs_expected(fit(formula="deaths ~ age + C(year)"), "year", data=LATER)
    derived = fit(formula="deaths ~ x + C(t)", data=past)
    assert_allclose(mg.actual_vs_expected(derived, "year", data=later)["ratio"], plain["ratio"])

    res = fit(formula="deaths ~ age + z + C(year)", data=past)
    before, after = (mg.actual_vs_expected(res, data=later.assign(z=later.z + z)) for z in (0, 1))
    assert_allclose(after["expected"] / before["expected"], np.exp(res.params["z"]))


def test_a_smooth_without_a_penalty_could_do_anything():
    res = fit(mg.Smooth, "deaths ~ age + wh(year, penalty=0)")
    row = mg.actual_vs_expected(res, data=LATER).iloc[0]
    assert row[["lower", "upper", "excess_lower"]].tolist() == [0, np.inf, -np.inf]


def test_what_a_baseline_lacks_is_named():
    forecast = trend().forecast(2)
    with pytest.raises(ValueError, match="data="):
        mg.actual_vs_expected(forecast)
    with pytest.raises(ValueError, match="steps=3"):
        mg.actual_vs_expected(forecast, data=LATER)
    with pytest.raises(ValueError, match="no rate for"):
        mg.actual_vs_expected(forecast, data=DENMARK.query("sex == 'male' and year == 2010"))
    with pytest.raises(ValueError, match="'exposure'"):
        mg.actual_vs_expected(forecast, data=LATER.drop(columns="exposure"))
    with pytest.warns(mg.DataWarning) as caught:
        mg.actual_vs_expected(trend(MEN, weights=MEN.year != 2005), "year", data=MEN)
    assert any("too narrow" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of real shocks in the fitted years
def test_a_trend_finds_no_excess_in_ordinary_years_of_real_countries(real_data):
    holds_zero = []
    for path in sorted((real_data / "countries").glob("*.csv.gz")):
        men = pd.read_csv(path).query("sex == 'male' and age <= 99")
        for origin in (2000, 2010):
            later = men[men.year.between(origin + 1, origin + 3)]
            table = mg.actual_vs_expected(trend(men[men.year <= origin]), "year", data=later)
            holds_zero += list((table.excess_lower < 0) & (table.excess_upper > 0))
    assert np.mean(holds_zero) >= 0.92


@pytest.mark.parametrize(
    "baseline", [trend, fit, lambda: fit(mg.LeeCarter, "deaths ~ 1")], ids=["trend", "law", "lc"]
)
def test_age_groups_keep_their_widths_under_a_fit_to_single_ages(baseline):
    res = baseline()
    groups = mg.regroup_ages(LATER, range(60, 90, 5))
    by_single_ages = mg.actual_vs_expected(res, LATER["age"] // 5, data=LATER)
    by_groups = mg.actual_vs_expected(res, "age", data=groups)
    assert_allclose(by_groups["expected"], by_single_ages["expected"], rtol=0.02)


def test_grouped_fits_serve_each_row_by_its_own_group():
    past = BOTH.query("year <= 2009")
    later = BOTH.query("year > 2009").sample(frac=1, random_state=1)
    later.index = np.zeros(len(later), dtype=int)
    fits = mg.fit_groups(mg.Gompertz, "deaths ~ age + year", past, by="sex", exposure="exposure")
    table = mg.actual_vs_expected(fits, ["sex", "year", later["age"] >= 75], data=later)
    assert table.index.names == ["sex", "year", "age"]

    for sex, rows in later.reset_index(drop=True).groupby("sex"):
        own = past[past["sex"] == sex]
        glm = smf.glm(
            "deaths ~ age + year", own, family=sm.families.Poisson(), exposure=own.exposure
        )
        expected = glm.fit().predict(rows) * rows["exposure"]
        keys = [rows["year"], rows["age"] >= 75]
        assert_allclose(table.loc[sex, "expected"], expected.groupby(keys).sum(), rtol=1e-6)
        alone = mg.actual_vs_expected(fit(data=own), keys, data=rows)
        assert_allclose(table.loc[sex, LIMITS], alone[LIMITS], rtol=1e-5)

    assert_allclose(mg.actual_vs_expected(fits)["ratio"], [1, 1])
    with pytest.raises(ValueError, match="No group has the sex other"):
        mg.actual_vs_expected(fits, data=later.assign(sex="other"))


# Rows that are shorter than the fit's periods, or have no width.


def straight_trend():
    """Return single years whose log rates are a plane, and their sums over five-year periods."""
    cells = pd.MultiIndex.from_product([range(60, 70), range(1990, 2010)], names=["age", "year"])
    years = cells.to_frame(index=False).assign(exposure=1e6)
    years["deaths"] = 1e6 * np.exp(-10 + 0.1 * years["age"] - 0.02 * (years["year"] - 2000))
    periods = years.assign(year=years["year"] // 5 * 5).groupby(["age", "year"], as_index=False)
    return years, periods.sum().assign(year_width=5)


def test_a_single_year_gets_its_own_rate_from_a_trend_in_periods():
    years, periods = straight_trend()
    res = fit(data=periods.query("year < 2005"))
    table = mg.actual_vs_expected(res, "year", data=years)
    # A period's mean is above the rate of its middle year by this factor.
    assert_allclose(1 / table["ratio"], np.exp(0.02 * np.arange(-2, 3)).mean())

    middle = mg.actual_vs_expected(res, data=years.query("year == 2007"))
    period = periods.query("year == 2005").drop(columns="year_width").assign(exposure=1e6)
    whole = mg.actual_vs_expected(res, data=period.assign(deaths=middle["actual"].item() / 10))
    assert_allclose(middle[["expected", *LIMITS]], whole[["expected", *LIMITS]])


@pytest.mark.parametrize("terms", ["year + I(year >= 2000)", "year + re(year, sd=0.1)"])
def test_a_single_year_gets_its_periods_rate_from_steps_and_levels(terms):
    years, periods = straight_trend()
    res = fit(formula=f"deaths ~ age + {terms}", data=periods)
    assert_allclose(mg.actual_vs_expected(res, years["year"] // 5, data=years)["ratio"], 1)


@pytest.mark.parametrize("is_forecast", [False, True])
def test_age_groups_without_widths_draw_a_warning(is_forecast):
    baseline = fit().forecast(3) if is_forecast else fit()
    groups = mg.regroup_ages(LATER, 5)
    with pytest.warns(mg.DataWarning, match="taken to cover one year of age, not 5"):
        mg.actual_vs_expected(baseline, data=groups.drop(columns="width"))
    mg.actual_vs_expected(baseline, data=groups.assign(width=1))
    mg.actual_vs_expected(baseline, data=LATER.drop(columns="width"))
