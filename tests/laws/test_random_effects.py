"""Random effects, against R, closed forms, and the same model written out with dense columns."""

import io
import pickle
import re  # noqa: F401  (the module must not hide the term)

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg
from mortglm.samples import formula_limits

DENMARK = mg.datasets.load_denmark()
OLD_MEN = DENMARK.query("sex == 'male' and year >= 2000 and 80 <= age <= 89")
pytestmark = pytest.mark.filterwarnings("ignore:Repeated age-year cells")

STANDARD = pd.Series(np.exp(-10 + 0.09 * np.arange(50, 111)), pd.RangeIndex(50, 111, name="age"))


def simulate_cells(n_regions=8, exposure=400.0, seed=0):
    rng = np.random.default_rng(seed)
    levels = [[f"r{i}" for i in range(n_regions)], ["f", "m"], range(2000, 2004), range(60, 100, 4)]
    index = pd.MultiIndex.from_product(levels, names=["region", "sex", "year", "age"])
    cells = index.to_frame(index=False).assign(exposure=exposure, width=4.0)
    eta = -10.5 + 0.1 * cells["age"] + 0.3 * (cells["sex"] == "m")
    eta += rng.normal(0, 0.2, n_regions)[index.codes[0]] + rng.normal(0, 0.1, 4)[index.codes[2]]
    return cells.assign(deaths=rng.poisson(exposure * (0.01 + 1 / (1 + np.exp(-eta)))))


def simulate_lives(n=1500):
    rng = np.random.default_rng(0)
    scheme = rng.integers(0, 6, n)
    entry = rng.uniform(65, 85, n)
    level = 3e-5 * np.exp(rng.normal(0, 0.4, 6))[scheme]
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) * 0.1 / level) / 0.1
    exit_age = np.minimum(death, entry + 5)
    lives = pd.DataFrame({"scheme": scheme, "entry": entry, "exit": exit_age})
    return lives.assign(died=death < entry + 5)


CELLS = simulate_cells()
LIVES = simulate_lives()


def fit(formula, data=CELLS, law=mg.Gompertz, fit_options=None, **options):
    model = law.from_formula(f"deaths ~ {formula}", data, exposure="exposure", **options)
    return model.fit(**(fit_options or {}))


@pytest.fixture(scope="module")
def crossed():
    return fit("age + sex + re(region) + re(region, sex) + re(region, curve=age) + re(year)")


# The estimates.


def test_reml_agrees_with_glmmtmb():
    # glmmTMB 1.1.5: deaths ~ I(age - 85) + offset(log(exposure)) + (1 | year), REML = TRUE.
    res = fit("I(age - 85) + re(year)", OLD_MEN, fit_options={"select": "reml"})
    assert res.random_sd["re(year)"] == pytest.approx(0.0778028, rel=1e-3)
    assert_allclose(res.params.iloc[:2], [-2.0224848, 0.1013834], atol=1e-5)
    assert_allclose(res.bse.iloc[:2], [0.0218221, 0.00111218], rtol=2e-3)
    limits = res.summary2().tables[2].loc["re(year)", ["[0.025", "0.975]"]]
    assert_allclose(limits.astype(float), [0.0517131, 0.1170552], rtol=5e-3)


@pytest.mark.parametrize(("select", "lost_df"), [("reml", 0), ("adjusted", 1)])
def test_least_squares_gives_the_analysis_of_variance(select, lost_df):
    rng = np.random.default_rng(1)
    group = np.arange(12).repeat(6)
    log_rates = -4 + rng.normal(0, 1, 12)[group] + rng.normal(0, 0.02, 72)
    data = pd.DataFrame({"group": group, "rate": np.exp(log_rates)})
    res = mg.Gompertz.from_formula("rate ~ re(group)", data).fit(select=select)

    means = log_rates.reshape(12, 6).mean(axis=1)
    within = np.square(log_rates - means[group]).sum() / 60
    between = np.square(means - means.mean()).sum() / (11 - lost_df)
    assert res.scale == pytest.approx(within, rel=1e-3)
    assert res.random_sd.iloc[0] ** 2 == pytest.approx(between - within / 6, rel=5e-3)


def assert_is_the_penalised_maximum(res):
    """Check the estimate and its covariance by differences of the log-likelihood alone."""
    params = res.params.to_numpy()
    precision = np.zeros(len(params))
    for term, sd in res.random_sd.items():
        precision[res.params.index.str.startswith(f"{term}[")] = 1 / sd**2

    def penalised(change):
        moved = params + change
        return res.model.loglike(moved) - precision @ moved**2 / 2

    root = np.linalg.cholesky(res.cov_params())
    for seed in range(3):
        direction = np.random.default_rng(seed).normal(size=len(params))
        step = 0.01 * root @ direction / np.linalg.norm(direction)
        above, centre, below = penalised(step), penalised(0), penalised(-step)
        assert abs(above - below) / 0.02 < 1e-3
        assert (2 * centre - above - below) / 0.01**2 == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "options"),
    [
        (mg.Gompertz, {}),
        (mg.KannistoLogit, {"integration": "exact"}),
        (mg.KannistoMakeham, {"makeham": "sex"}),
        (mg.Makeham, {"integration": "exact"}),
        (mg.LogitQ, {"family": "binomial"}),
        (mg.Brass, {"standard": STANDARD}),
    ],
)
def test_every_law_reaches_the_maximum_with_its_curvature(law, options):
    common = "sex" if law is mg.Brass else "age + sex"
    random = "re(region) + re(region, slope=age - 80, sd=0.01) + re(year, sd=0.1)"
    assert_is_the_penalised_maximum(fit(f"{common} + {random}", law=law, **options))


@pytest.mark.parametrize(
    ("law", "formula", "options"),
    [
        (mg.Gompertz, "age + re(scheme)", {}),
        (mg.KannistoLogit, "age + re(scheme)", {}),
        (mg.Gompertz, "age + re(scheme, slope=age - 80, sd=0.02)", {}),
        (mg.RelativeHazard, "0 + re(scheme)", {"standard": STANDARD}),
    ],
)
def test_lives_reach_the_maximum_with_its_curvature(law, formula, options):
    assert_is_the_penalised_maximum(law.from_records(f"died ~ {formula}", LIVES, **options).fit())


def test_lives_on_a_standard_give_the_fit_of_their_totals():
    res = mg.RelativeHazard.from_records("died ~ re(scheme)", LIVES, standard=STANDARD).fit()
    totals = res.smr("scheme").reset_index()
    totals = totals.assign(deaths=totals["actual"], exposure=100 * totals["expected"])
    of_totals = fit("re(scheme)", totals)
    assert_allclose(res.random_sd, of_totals.random_sd, rtol=1e-3)
    assert_allclose(res.bse, of_totals.bse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@pytest.mark.parametrize("groups", ["scheme", "age // 5"])
def test_a_vast_sd_on_lives_gives_the_fixed_effects(groups):
    random = mg.KannistoLogit.from_records(f"died ~ age + re({groups}, sd=100)", LIVES).fit()
    fixed = mg.KannistoLogit.from_records(f"died ~ age + C({groups})", LIVES).fit()
    assert random.llf == pytest.approx(fixed.llf, abs=1e-5)
    assert random.edf == pytest.approx(fixed.edf, abs=1e-4)


def test_nested_terms_of_unequal_sizes_reach_the_maximum():
    ragged = CELLS.query(
        "not (region == 'r0' and sex == 'm') and not (region == 'r1' and year > 2001)"
    )
    assert_is_the_penalised_maximum(fit("age + sex + re(region) + re(region, sex, year)", ragged))


@pytest.mark.parametrize("scale", [3.0, "X2"])
def test_a_given_sd_holds_at_any_scale(scale):
    res = fit("age + sex + re(region, sd=0.05)", fit_options={"scale": scale})
    assert res.scale > 1.2
    assert res.random_sd.iloc[0] == pytest.approx(0.05)


def test_a_curve_is_zero_at_the_oldest_age_and_gives_the_predictions(crossed):
    curves = crossed.random_effects["re(region, curve=age)"]
    assert (curves.xs(96, level="age")[["estimate", "se"]] == 0).all(axis=None)
    rows = pd.DataFrame({"region": "r3", "sex": "f", "year": 2001, "age": [64, 96], "width": 4})
    change = np.diff(np.log(crossed.predict(rows)))[0]
    assert change == pytest.approx(32 * crossed.params["age"] - curves.loc[("r3", 64), "estimate"])


def test_errors_from_the_blocks_are_those_of_the_whole_covariance(crossed):
    covariance = crossed.cov_params()
    assert_allclose(crossed.bse, np.sqrt(np.diag(covariance)))
    design = crossed.model.exog.toarray()
    variances = np.diag(design @ covariance.to_numpy() @ design.T)
    assert_allclose(crossed.get_prediction(which="linear").se, np.sqrt(variances))
    assert crossed.edf == pytest.approx(variances @ crossed.fittedvalues)


# New levels.


def test_a_new_year_has_no_effect_and_the_variance_of_the_years():
    res = fit("age + re(year)", OLD_MEN)
    prediction = res.get_prediction(pd.DataFrame({"age": [85], "year": [2013]}), which="linear")
    weights = np.array([1, 85])
    variance = weights @ res.cov_params().iloc[:2, :2] @ weights + res.random_sd.iloc[0] ** 2
    assert prediction.predicted[0] == pytest.approx(weights @ res.params.iloc[:2])
    assert prediction.se[0] ** 2 == pytest.approx(variance)


def test_the_ages_of_a_new_year_err_together_and_two_new_years_apart():
    res = fit("age + re(year)", OLD_MEN)
    sd = res.random_sd.iloc[0]

    def rate(age, year):
        return res.estimate("rate", age=age, at={"year": year})

    def relative_error(ratio):
        frame = ratio.summary_frame()
        return (frame["se"] / frame["estimate"]).iloc[0]

    assert relative_error(rate(85, 2013) / rate(85, 2014)) == pytest.approx(sd * 2**0.5)
    assert relative_error(rate(86, 2013) / rate(85, 2013)) == pytest.approx(res.bse["age"])
    with pytest.raises(ValueError, match="not fitted"):
        res.bootstrap(5, rng=0).estimate("rate", age=85, at={"year": 2013})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("region", ["r2", "unknown"])
def test_a_forecast_has_the_limits_of_the_predictions(crossed, region):
    at = {"region": region, "sex": "m"}
    forecast = crossed.forecast(2, at=at)
    rows = pd.DataFrame({"age": forecast.rates.index, "year": 2005, "width": 4, **at})
    expected = crossed.get_prediction(rows)
    assert_allclose(forecast.rates[2005], expected.predicted)
    assert_allclose(
        forecast.rates_conf_int().xs(2005, level="year"), expected.conf_int(), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_smooth_of_over_two_thousand_coefficients_is_forecast():
    cells = DENMARK.query("sex == 'male' and 30 <= age <= 89")
    res = fit("wh(age, year, penalty=1000)", cells, mg.Smooth)
    assert len(res.params) > 2000
    forecast = res.forecast(2)
    expected = res.get_prediction(pd.DataFrame({"age": range(30, 90), "year": 2014}))
    assert_allclose(forecast.rates[2014], expected.predicted)
    assert_allclose(
        forecast.rates_conf_int().xs(2014, level="year"), expected.conf_int(), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "n_regions", [8, 250]
)  # of the latter, a region draws only its own effects
def test_simulated_regions_share_a_new_year_but_not_their_own_effects(n_regions):
    cells = simulate_cells(n_regions, exposure=20.0).query("sex == 'm'")
    res = fit("age + re(region) + re(year, sd=0.2) + re(region, year, sd=0.05)", cells)
    future = res.simulate(1, nsim=2000, rng=0)
    first, second = (np.log(future[region].rates().to_numpy()[:, 0]) for region in ("r1", "r2"))
    rates = res.estimate("rate", age=60, at={"year": 2004})
    ratio = rates.contrast("region", against="r1", ratio=True).summary_frame()
    expected = (ratio["se"] / ratio["estimate"]).filter(regex=r"r2\b").iloc[0]
    assert np.std(second - first) == pytest.approx(expected, rel=0.06)
    assert np.std(first) > 0.2


# Inference.


@pytest.mark.parametrize("kind", ["parametric", "semiparametric"])
def test_a_bootstrap_has_the_fits_standard_errors_and_centre(kind):
    res = fit("age + sex + re(region) + re(year)", simulate_cells(exposure=10.0))
    draws = res.bootstrap(400, kind=kind, rng=0)
    assert_allclose(draws.bse, res.bse, rtol=0.15)
    assert (np.abs(draws.params.mean() - res.params) < 0.2 * res.bse).all()


def test_the_test_of_a_variance_has_glmmtmbs_statistic():
    # Twice the gain in REML over the same model with theta held at -12.
    cells = OLD_MEN.query("year >= 2003")
    test = mg.lr_test(fit("age + year", cells), fit("age + year + re(year)", cells))
    assert test.statistic == pytest.approx(1.35373, abs=5e-3)


def test_in_a_balanced_design_the_test_of_a_variance_is_the_chi_square_test():
    cells = pd.DataFrame({"region": range(6), "exposure": 1e6})
    cells["deaths"] = [10_000, 10_210, 9_830, 10_090, 9_950, 10_160]
    null = fit("1", cells)
    test = mg.lr_test(null, fit("re(region)", cells))
    assert test.pvalue == pytest.approx(stats.chi2(5).sf(null.pearson_chi2), abs=0.006)


def test_a_fixed_term_is_tested_beside_random_ones():
    large = fit("age + sex + I(year - 2000) + re(region) + re(year, sd=0.1)")
    test = mg.lr_test(fit("age + sex + re(region) + re(year, sd=0.1)"), large)
    assert test.df == 1
    assert test.pvalue == pytest.approx(large.pvalues["I(year - 2000)"], abs=0.005)
    with pytest.raises(ValueError, match="one change at a time"):
        mg.lr_test(fit("age + sex"), large)


def test_credibility_weights_the_raw_ratio_and_the_common_one():
    cells = simulate_cells(30, exposure=4.0)
    res = fit("re(region)", cells, mg.RelativeHazard, standard=STANDARD)
    table = res.smr("region")
    weights = table["credibility"]
    assert 0.2 < weights.min() < weights.max() < 0.9
    # This is the classical formula. The fit's own equation is the same in the logs, to first order.
    blend = weights * table["ratio"] + (1 - weights) * np.exp(res.params["Intercept"])
    assert_allclose(table["weighted_ratio"], blend, rtol=0.02)
    assert (
        table["weighted_upper"] / table["weighted_lower"] < table["upper"] / table["lower"]
    ).all()
    assert "credibility" not in res.smr("year")


# Showing, keeping, and many levels.


def test_the_summary_has_a_row_for_each_term_and_none_for_a_level(crossed):
    text = str(crossed.summary())
    assert "re(region, curve=age)" in text
    assert "r3" not in text
    assert crossed.penalties.empty


def test_the_caterpillar_plot_shows_the_sorted_effects(crossed):
    figure = crossed.plot_random_effects()
    effects = crossed.random_effects["re(region)"]["estimate"].sort_values()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(effects.index)
    assert_allclose(figure.axes[0].lines[-1].get_xdata(), effects)
    pyplot.close(figure)


def test_a_fit_survives_a_file_a_pickle_and_the_loss_of_its_data(crossed):
    file = io.BytesIO()
    crossed.save(file)
    file.seek(0)
    stripped = pickle.loads(pickle.dumps(crossed))
    stripped.remove_data()
    for other in (mg.load(file), stripped):
        assert str(other.summary()) == str(crossed.summary())
        assert_allclose(other.random_effects["re(year)"], crossed.random_effects["re(year)"])


def test_groups_are_fitted_as_they_are_alone():
    formula = "deaths ~ age + re(region)"
    groups = mg.fit_groups(mg.Gompertz, formula, CELLS, by="sex", exposure="exposure")
    alone = fit("age + re(region)", CELLS.query("sex == 'm'"))
    assert_allclose(groups["m"].random_sd, alone.random_sd)


def test_many_regions_have_tables_that_pair_with_those_by_sex():
    cells = simulate_cells(300).query("year == 2000")
    tables = fit("age + sex + re(region)", cells).life_table()
    nation = fit("age + sex", cells.assign(region=None).dropna(axis=1).head(20)).life_table()
    gaps = tables.decompose(nation).sum()
    assert len(gaps) == 600
    expected = tables.life_expectancy(60)["m", "r7"] - nation.life_expectancy(60)["m"]
    assert abs(gaps["m", "r7"]) == pytest.approx(abs(expected))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + (1 | region)", r"write re\(group\)"),
        ("age + (1 | year)", r"write re\(group\)"),
        ("age + (age | region)", r"re\(group, slope=x\)"),
        ("age + re(region / sex)", r"re\(region\) \+ re\(region, sex\)"),
        ("age + re(year * age)", r"re\(year\) \+ re\(age\)"),
        ("age + re(region:sex)", r"write re\(a, b\)"),
        ("age + re(1 | region)", r"write re\(group\)"),
        ("age + re(region):sex", "a term by itself"),
        ("age + re('region')", "Write region"),
        ("age + re()", "must name the columns"),
        ("age + re(region, 0.1)", "options go by name"),
        ("age + re(region, slope=sex)", r"write re\(region, sex\)"),
        ("age + re(region, slope=age, curve=age)", "two terms"),
        ("age + re(region, sd=0)", "must be positive"),
        ("age + re(region, by=sex)", "keyword of re"),
        ("age + re(sex)", "leave 1 to vary"),
        ("age + region + re(region)", "leave 0 to vary"),
    ],
)
def test_a_mistaken_term_is_refused_with_its_remedy(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


@pytest.mark.filterwarnings("error:.*(group the rows alike|more than one column)")
def test_terms_that_group_the_rows_alike_draw_a_warning():
    men = CELLS.query("sex == 'm'")
    with pytest.warns(mg.DataWarning, match="only the sum of their variances"):
        fit("age + re(region) + re(region, sex)", men)
    fit("age + re(region) + re(region, slope=age) + re(region, sex, sd=0.1)", men)


def test_a_refused_test_has_a_remedy_that_works():
    small = fit("age + re(region)")
    large = fit("age + sex + re(region) + re(year)")
    with pytest.raises(ValueError, match=r": re\(year\) between two fits"):
        mg.lr_test(small, large)
    assert mg.lr_test(fit("age + sex + re(region)"), large).distribution == "restricted"

    formulas = ("died ~ age + re(scheme)", "died ~ age + entry + re(scheme)")
    small, large = (mg.Gompertz.from_records(formula, LIVES).fit() for formula in formulas)
    with pytest.raises(ValueError, match="use wald_test"):
        mg.lr_test(small, large)
    assert large.wald_test("entry = 0", scalar=True).pvalue > 0.001  # it has no true effect


def test_too_many_levels_for_a_sandwich_get_a_remedy_that_suits_lives():
    lives = simulate_lives(4200).assign(scheme=np.arange(4200) // 2, pension=1.0)
    formula = "died ~ age + re(scheme)"
    with pytest.raises(ValueError, match=r"has 2,102\. Leave out amounts="):
        mg.Gompertz.from_records(formula, lives, amounts="pension").fit()
    with pytest.raises(ValueError, match="Leave out cov_type="):
        mg.Gompertz.from_records(formula, lives).fit(cov_type="HC0")


@pytest.mark.filterwarnings("error:.*(group the rows alike|more than one column)")
def test_marginal_effects_warn_of_a_curve_but_not_of_a_group(crossed):
    fit("age + sex + year + re(region, sex) + re(year)").get_margeff()
    with pytest.warns(mg.DataWarning, match="has age in more than one column"):
        crossed.get_margeff()


def test_regions_pair_with_national_tables_of_one_year():
    cells = CELLS.query("year == 2000")
    tables = fit("age + sex + re(region)", cells).life_table()
    counts = cells.groupby(["sex", "year", "age", "width"])[["deaths", "exposure"]].sum()
    nation = mg.LifeTable.from_frame(counts.reset_index(), last_width=np.inf)
    gap = tables.life_expectancy(60)["m", "r7"] - nation.life_expectancy(60)["m", 2000]
    assert tables.life_expectancy_test(nation, 60)["difference"]["m", "r7"] == pytest.approx(gap)


def test_a_wide_future_of_a_new_level_is_not_blamed_on_a_random_walk():
    res = fit("age + sex + re(region) + re(region, slope=year - 2001, sd=0.1)")
    with pytest.warns(Warning, match="far outside") as caught:
        res.simulate(30, nsim=10, rng=0, at={"region": "new", "sex": "m"}, close="law")
    assert "random walk" not in str(caught[0].message)


def test_a_term_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="main formula"):
        fit("age", law=mg.Makeham, makeham="re(region)")
    with pytest.raises(ValueError, match="main formula"):
        fit("re(sex)", DENMARK.query("year > 2005 and 70 <= age < 80"), mg.LeeCarter)
    with pytest.raises(ValueError, match="age // 1"):
        mg.Gompertz.from_records("died ~ age + re(age)", LIVES)
    with pytest.raises(ValueError, match="no level would be found"):
        fit("age + re(year)", OLD_MEN).predict(pd.DataFrame({"age": [80], "year": ["2005"]}))


def test_a_design_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(formula_limits, "usable_bytes", lambda: 2e8)
    cells = simulate_cells(400)
    with pytest.raises(ValueError, match=r"GB of memory.*re\(group\).*fit_groups"):
        fit("age + region", cells)
    with pytest.raises(ValueError, match=r"re\(region, curve=age\).*fit_groups"):
        fit("ps(age, by=region)", simulate_cells(130), mg.Smooth)
