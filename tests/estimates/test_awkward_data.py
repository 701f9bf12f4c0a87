"""Estimates from few deaths, unbalanced populations, missing values and too few draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

DENMARK = mg.datasets.load_denmark()
RECENT = DENMARK.query("year >= 2010")
OLD = RECENT.query("70 <= age <= 98")
TABLES = mg.LifeTable.from_frame(RECENT)
Z = stats.norm.isf(0.025)


def fit(formula, data=OLD, model=mg.Gompertz):
    return model.from_formula(formula, data, exposure="exposure").fit()


def regions(deaths, exposure):
    """Tables with these counts at age 0, and many deaths after it."""
    ages = pd.Index([0, 1], name="age")
    counts = pd.DataFrame([deaths, [50] * len(deaths)], ages).rename_axis(columns="region")
    return mg.LifeTable.from_deaths(counts, 0 * counts + np.asarray(exposure, dtype=float))


def garwood(deaths):
    lower = stats.chi2.ppf(0.025, 2 * deaths) / 2 if deaths else 0
    return np.array([lower, stats.chi2.isf(0.025, 2 * deaths + 2) / 2])


def test_rates_of_few_deaths_and_their_means_have_exact_limits():
    rates = regions([0, 1, 9, 0], 500).estimate("rate", age=0)
    assert_allclose(rates.conf_int(), [garwood(deaths) / 500 for deaths in (0, 1, 9, 0)])
    assert_allclose((1e5 * rates[[0, 3]]).mean().conf_int(), [100 * garwood(0)])
    assert_allclose(rates[[0, 1]].mean().conf_int(), [garwood(1) / 1000])
    assert_allclose((rates[0] + rates[1]).conf_int(), [garwood(1) / 500])


@pytest.mark.parametrize("quantity", ["rate", "standardized_rate"])
def test_a_village_without_deaths_is_not_healthier_than_a_city(quantity):
    keywords = {} if quantity == "rate" else {"standard": {0: 1, 1: 1}, "until": 1}
    rates = regions([400, 0], [1e5, 100]).estimate(quantity, age=0, **keywords)
    se = np.hypot(20 / 1e5, garwood(0)[1] / 100 / Z)
    pvalue = 2 * stats.norm.sf(0.004 / se)
    for gap in (rates.contrast(), rates[1] - rates[0]):
        assert_allclose(gap.summary_frame()[["se", "pvalue"]], [[se, pvalue]])
    assert_allclose(rates.test()["pvalue"], pvalue)
    assert rates.rank().loc[1, ["lower", "upper"]].tolist() == [1, 2]
    with pytest.warns(mg.DataWarning, match="no deaths for 1"):
        rates.contrast(ratio=True)


@pytest.mark.parametrize("expected", [0.5, 2, 3, 5, 8])
def test_differences_of_few_deaths_keep_their_level(expected):
    counts = np.arange(40)
    tables = regions([1e6 * expected, *counts], [1e9, *[1e3] * len(counts)])
    pvalues = tables.estimate("rate", age=0).contrast().summary_frame()["pvalue"]
    assert stats.poisson.pmf(counts, expected) @ (pvalues < 0.05) < 0.055


def test_an_aging_rate_without_deaths_warns():
    counts = pd.Series([0, 5, 9, 30], pd.Index(range(4), name="age"))
    with pytest.warns(mg.DataWarning, match="an age without deaths"):
        mg.LifeTable.from_deaths(counts, 0 * counts + 100).estimate("aging_rate", age=1)


def test_what_the_model_fixes_is_not_tested_by_its_rounding():
    res = fit("deaths ~ age + sex")
    for source in (res, res.life_table(), res.bootstrap(20, rng=1)):
        ratios = source.estimate("rate", age=range(70, 99)).contrast("sex", ratio=True)
        slopes = source.estimate("aging_rate", age=range(71, 98))
        for fixed in (ratios.contrast("age"), slopes.contrast("sex"), slopes - slopes["male"]):
            frame = fixed.summary_frame()
            assert (frame[["estimate", "se"]] == 0).all(axis=None)
            assert frame["pvalue"].isna().all()
        assert ratios.test("age")["df"] == 0


def test_unbalanced_populations():
    data = RECENT.query("sex == 'male' or year > 2010")
    e0 = mg.LifeTable.from_frame(data, by=["year", "sex"]).estimate("life_expectancy")
    values = e0.estimate.unstack().dropna()
    gaps = values["male"] - values["female"]
    assert_allclose(e0.contrast("sex").estimate, gaps)

    chi2 = gaps**2 / (e0.se.unstack() ** 2).sum(axis=1)
    assert_allclose(e0.test("sex")[["statistic", "df"]], [chi2.sum(), 2])
    assert_allclose(e0.test("sex", by="year")["statistic"], chi2)
    assert e0.test("year")["df"] == 3

    with pytest.warns(mg.DataWarning, match="no estimate in 2010"):
        e0.mean("sex")
    with pytest.warns(mg.DataWarning, match="no estimate in female"):
        e0.contrast("year", against="mean")
    assert_allclose(e0[[2011, 2012]].mean("sex").estimate, values.mean(axis=1))


def test_a_missing_first_value_leaves_the_others_in_a_test():
    deaths = np.array([100, 120, 150, 90])
    rates = regions(deaths, 1e4).estimate("rate", age=0) * 1
    logs = np.log(rates) + pd.Series([np.nan, 0, 0, 0], rates.index)
    known = deaths[1:]
    chi2 = known @ (np.log(known) - np.average(np.log(known), weights=known)) ** 2
    with pytest.warns(mg.DataWarning, match="test leaves out 0"):
        assert_allclose(logs.test()[["statistic", "df"]], [chi2, 2], rtol=1e-6)
    with pytest.warns(mg.DataWarning, match="ranking leaves out 0"):
        assert_allclose(logs.rank()["estimate"], [np.nan, 2, 3, 1])


def test_refits_without_a_mode_warn():
    small = OLD.query("sex == 'male' and year == 2012").eval("exposure = exposure / 100")
    small["deaths"] = (small["deaths"] / 100).round()
    refits = fit("deaths ~ age", small).bootstrap(50, rng=1)
    with pytest.warns(mg.DataWarning, match="of the 50 refits"):
        refits.estimate("modal_age", age=83)


def test_simultaneous_limits_reach_beyond_a_few_draws():
    res = fit("deaths ~ C(age) * sex", OLD.query("year == 2012"))
    ages = range(70, 99)
    limits = res.bootstrap(100, rng=1).estimate("rate", age=ages).conf_int(adjust="simultaneous")
    deaths = OLD.query("year == 2012")["deaths"].to_numpy()
    critical = np.log(limits["upper"] / limits["lower"]) / 2 * np.sqrt(deaths)
    assert_allclose(critical.mean(), stats.norm.isf((1 - 0.95 ** (1 / 58)) / 2), rtol=0.05)


@pytest.mark.parametrize("formula", ["deaths ~ age", "deaths ~ center(age)"])
def test_groups_have_scales_of_their_own(formula):
    cells = DENMARK.query("year >= 2003 and 80 <= age <= 84")
    fits = mg.fit_groups(
        mg.Gompertz, formula, cells, by=["sex", "year"], exposure="exposure", scale="X2"
    )
    logs = np.log(fits.estimate("rate", age=82))

    # Welch's test from the two standard errors, as of means of 4 observations.
    male, female = ([logs.estimate[sex], 2 * logs.se[sex], 4] for sex in ("male", "female"))
    welch = stats.ttest_ind_from_stats(*male, *female, equal_var=False)
    assert_allclose(logs.contrast("sex").summary_frame()["pvalue"], welch.pvalue)
    assert_allclose(logs.test("sex", by="year")["pvalue"], welch.pvalue)

    limits = logs.conf_int(adjust="simultaneous")
    sidak = stats.t.isf((1 - 0.95 ** (1 / 20)) / 2, 3)
    assert_allclose((limits["upper"] - logs.estimate) / logs.se, sidak, rtol=0.01)


def test_tables_and_simulations_are_selected_as_fits_are():
    every = TABLES.estimate("life_expectancy", age=65).summary_frame()
    chosen = TABLES.estimate("life_expectancy", age=65, at={"sex": "male"}, year=[2012, 2010])
    assert_frame_equal(chosen.summary_frame(), every.loc["male"].loc[[2012, 2010]])
    lone = TABLES.estimate("life_expectancy", age=65, at={"sex": "male", "year": 2012})
    assert (chosen - lone).se[2012] == 0
    with pytest.raises(ValueError, match="No population has the year 1900"):
        TABLES.estimate("life_expectancy", year=1900)
    with pytest.raises(ValueError, match="do not vary by region"):
        TABLES.estimate("life_expectancy", at={"region": "north"})

    res = fit("deaths ~ 1", DENMARK.query("sex == 'male' and 60 <= age <= 98"), mg.LeeCarter)
    simulation = res.simulate(3, nsim=50, rng=1)
    by_at = simulation.estimate("life_expectancy", age=65, at={"year": 2014})
    assert_allclose(by_at.estimate, simulation.life_expectancy(65, year=2014).mean())
    with pytest.raises(TypeError, match=r"simulate\(3\)"):
        res.forecast(3).estimate("life_expectancy", age=65)


def test_a_true_or_false_label_selects_its_row():
    res = fit("deaths ~ age + male", OLD.assign(male=OLD["sex"] == "male"))
    rate = res.estimate("rate", age=85)[True]
    assert_allclose(rate.estimate, np.exp(res.params @ [1, 1, 85]))


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}])
def test_a_group_and_another_estimate_from_its_deaths_warn(options):
    fits = mg.fit_groups(
        mg.Gompertz, "deaths ~ age", OLD, by=["sex", "year"], exposure="exposure", **options
    )
    rates = fits.estimate("rate", age=80)
    alone = fit("deaths ~ age", OLD.query("sex == 'male' and year == 2012"), mg.KannistoLogit)
    other = alone.estimate("rate", age=80)
    with pytest.warns(mg.DataWarning, match="same deaths"):
        rates["male", 2012] - other
    gap = rates["female", 2012] - other
    assert_allclose(gap.se, np.hypot(rates.se["female", 2012], other.se))


@pytest.mark.parametrize(("n_regions", "n_labels"), [(98, 98), (400, 20)])
def test_a_long_forest_plot_has_labels(n_regions, n_labels):
    figure = regions([30] * n_regions, 1e3).estimate("rate", age=0).plot()
    assert len(figure.axes[0].get_yticklabels()) == n_labels
    pyplot.close(figure)


def test_at_selects_among_the_populations_of_a_simulation():
    simulation = fit("deaths ~ age + year + sex").simulate(2, nsim=50, rng=1, close="law")
    for quantity in ("life_expectancy", "rate"):
        chosen = simulation.estimate(quantity, age=80, at={"sex": "male"})
        alone = simulation["male"].estimate(quantity, age=80)
        assert_frame_equal(chosen.summary_frame(), alone.summary_frame())
