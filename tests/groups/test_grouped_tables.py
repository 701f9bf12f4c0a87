"""`life_table` and `estimate` of grouped fits give each group the numbers of its own fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

BY = ["sex", "year"]


def fit(law, data, formula="deaths ~ age", by=BY, **options):
    return mg.fit_groups(law, formula, data, by, **{"exposure": "exposure", **options})


def assert_tables_agree(fits, x=80, **options):
    tables = fits.life_table(**options)
    expectancies = tables.life_expectancy(x)
    errors = tables.life_expectancy_se(x)
    for key in fits:
        alone = fits[key].life_table(**options)
        n_ages = len(alone.ages)
        assert_allclose(tables[key].rates.iloc[:n_ages], alone.rates, rtol=1e-6)
        assert_allclose(expectancies[key], alone.life_expectancy(x), rtol=1e-7)
        assert_allclose(errors[key], alone.life_expectancy_se(x), rtol=1e-5)
        assert_allclose(tables[key].life_expectancy_se(x), errors[key])
    return tables


def assert_estimates_agree(fits, quantity, **keywords):
    estimates = fits.estimate(quantity, **keywords)
    table = estimates.summary_frame()
    for key in fits:
        alone = fits[key].estimate(quantity, **keywords).summary_frame()
        assert_allclose(np.atleast_2d(table.loc[key]), alone, rtol=2e-5)
    return estimates


@pytest.mark.parametrize(
    ("law", "options"),
    [
        (mg.PerksNLS, {"scale": "X2"}),
        (mg.KannistoLogit, {"integration": "exact"}),
        (mg.Gompertz, {"family": "negbin", "integration": "midpoint"}),
        (mg.LogitQ, {"family": "binomial", "exposure": "alive"}),
        (mg.KannistoLogit, {"estimator": "ols"}),
        (mg.Beard, {"cov_type": "HC1"}),
    ],
)
def test_each_group_has_its_own_table_and_estimates(old, law, options):
    fits = fit(law, old, **options)
    assert assert_tables_agree(fits).labels.equals(fits.params.index)
    assert_estimates_agree(fits, "life_expectancy", age=[70, 90], method="delta")
    assert_estimates_agree(fits, "rate", age=110, method="delta")


@pytest.mark.parametrize(
    "options", [{"age": 60, "to_age": 110}, {"until": 90.5}, {"to_age": 100, "last_width": 4}]
)
def test_the_options_of_a_table(old, options):
    assert_tables_agree(fit(mg.KannistoLogit, old), **options)


def test_populations_and_years_within_groups(old):
    by_year = fit(mg.KannistoLogit, old, "deaths ~ age * sex", "year")
    assert assert_tables_agree(by_year).labels.names == ["year", "sex"]
    assert_tables_agree(by_year, at={"sex": "male"})
    by_sex = fit(mg.Gompertz, old, "deaths ~ age + year", "sex")
    assert_tables_agree(by_sex, year=[2012, 2030])
    assert_tables_agree(by_sex, cohort=1935)
    assert_estimates_agree(by_sex, "aging_rate", age=[80, 85], at={"year": [2012, 2010]})
    assert_estimates_agree(by_sex, "annuity", age=80, interest=0.03)
    assert_estimates_agree(by_sex, lambda table: table.survival(80, 90), year=2012)


def test_a_column_that_follows_age_in_its_own_way_in_each_group(old):
    data = old.assign(cohort=old.year - old.age)
    assert_tables_agree(fit(mg.Gompertz, data, "deaths ~ cohort", confirm="constant"))


def test_a_group_with_one_population_keeps_its_label(old):
    data = old.query("year > 2010 or sex == 'male'").astype({"sex": str})
    fits = fit(
        mg.Gompertz, data.assign(male=1.0 * (data.sex == "male")), "deaths ~ age + sex", "year"
    )
    expectancies = fits.life_table().life_expectancy(80)
    assert expectancies.index[:2].tolist() == [(2010, "male"), (2011, "female")]
    assert_allclose(expectancies.iloc[0], fits[2010].life_table().life_expectancy(80))


def test_the_sex_of_a_group_does_not_change_its_infants(denmark):
    data = mg.regroup_ages(denmark.query("year >= 2010 and age < 95"), [0, 1, *range(5, 95, 5)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.DataWarning)
        assert_tables_agree(fit(mg.Gompertz, data, "deaths ~ cr(age, df=6) - 1"), x=0)
        assert_tables_agree(fit(mg.Gompertz, data, "deaths ~ I(age == 0) + age"), x=0)


def test_tables_that_end_at_different_ages(old):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.DataWarning)  # that lives outlast the tables
        assert_tables_agree(fit(mg.Gompertz, old, "deaths ~ C(age)", "year"))


def test_tables_that_start_at_different_ages(old):
    fits = fit(mg.KannistoLogit, old.query("age >= 75 + year - 2010"))
    with pytest.warns(mg.DataWarning, match="all tables start at 77"):
        assert fits.life_table().ages[0] == 77
    assert_tables_agree(fits, age=75)
    assert_estimates_agree(fits, "life_expectancy")


def test_a_standard_a_surface_and_a_smooth(old, denmark):
    standard = mg.LifeTable.from_frame(denmark.query("year == 2000 and sex == 'male'"))
    assert_tables_agree(fit(mg.Brass, old, "deaths ~ 1", standard=standard, confirm="standard"))

    data = denmark.query("75 <= age <= 95 and year >= 2008")
    surfaces = fit(mg.LeeCarterPoisson, data, "deaths ~ 1", "sex")
    assert assert_tables_agree(surfaces).labels.names == BY
    assert_estimates_agree(surfaces, "life_expectancy", age=80, year=2012)

    smooths = fit(mg.Gompertz, old, "deaths ~ ps(age)")
    assert_tables_agree(smooths)
    rates = assert_estimates_agree(smooths, "rate", age=[105, 110])
    alone = smooths["male", 2012].estimate("rate", age=[105, 110])
    assert_allclose(rates.cov().iloc[-2:, -2:], alone.cov(), rtol=1e-6)


def test_lives():
    rng = np.random.default_rng(1)
    death = 60 + np.log1p(rng.exponential(size=900) * 10) / 0.1
    lives = pd.DataFrame({"scheme": np.arange(900) % 3, "exit": death, "entry": 60.0, "died": 1})
    fits = mg.fit_groups(mg.Gompertz, "died ~ age", lives, "scheme", entry="entry", exit="exit")
    assert_tables_agree(fits)
    assert_allclose(fits.predict()[lives.scheme == 1], fits[1].predict())
    assert mg.compare(fits).aic.to_numpy() == pytest.approx(fits.aic)


@pytest.mark.parametrize("options", [{"scale": "X2"}, {"cov_type": "HC0"}])
def test_groups_are_independent_and_each_keeps_its_covariance(old, options):
    fits = fit(mg.Gompertz, old, **options)
    both = fits.estimate("life_expectancy", age=[80, 90])
    alone = fits["female", 2010].estimate("life_expectancy", age=[80, 90])
    assert_allclose(both.cov().iloc[:2, :2], alone.cov(), rtol=1e-6)
    assert not both.cov().iloc[:2, 2:].any(axis=None)

    young, older = (fits.estimate("life_expectancy", age=age) for age in (80, 90))
    assert_allclose((older - young).se.iloc[0], alone.contrast("age").se, rtol=1e-6)
    assert_allclose(young.contrast("sex").se, np.hypot(young.se["female"], young.se["male"]))
    stored = pickle.loads(pickle.dumps(fits.life_table()))
    assert_allclose(stored.life_expectancy_se(80), young.se)


def test_limits_are_profiled_near_a_bound_and_only_when_asked_for(old, builds):
    fits = fit(mg.Beard, old.query("year == 2012 or sex == 'male'"))
    builds.clear()
    rates = fits.estimate("rate", age=110)
    assert rates.se.notna().all() and len(builds) <= 2

    assert_estimates_agree(fits, "rate", age=110)
    by_table = fits.life_table()["male"].estimate("life_expectancy", age=100).conf_int()
    alone = fits["male", 2011].estimate("life_expectancy", age=100).conf_int()
    assert_allclose(by_table.loc[2011], alone.iloc[0], rtol=1e-4)
    by_delta = fits.estimate("rate", age=110, method="delta").conf_int()
    assert not np.allclose(rates.conf_int(), by_delta, rtol=0.01)

    female, male = (fits[sex, 2012].estimate("rate", age=110) for sex in ("female", "male"))
    ratio = fits.estimate("rate", age=110, at={"year": 2012}).contrast("sex", ratio=True)
    assert_allclose(ratio.summary_frame(), (male / female).summary_frame(), rtol=1e-3)


def test_at_selects_groups(old):
    fits = fit(mg.Gompertz, old)
    every = fits.life_table().life_expectancy(80)
    chosen = fits.life_table({"year": [2012, 2010], "sex": "male"}).life_expectancy(80)
    pd.testing.assert_series_equal(chosen, every["male"][[2012, 2010]], check_index_type=False)
    assert fits.estimate("life_expectancy", age=80, year=2012).index.tolist() == ["female", "male"]
    lone = fits.life_table({"year": 2012, "sex": "male"}).life_expectancy(80)
    assert lone == pytest.approx(every["male", 2012], rel=1e-12)
    with pytest.raises(ValueError, match="No group has the year 2050"):
        fits.life_table(year=2050)


def test_a_failed_group_is_left_out(with_failure):
    with pytest.warns(mg.DataWarning):
        fits = fit(mg.Gompertz, with_failure)
    for call in (fits.life_table, lambda: fits.estimate("rate", age=80)):
        with pytest.warns(
            mg.DataWarning, match=r"1 of 6 groups failed, and are left out"
        ) as caught:
            answer = call()
        labels = answer.index if isinstance(answer, mg.Estimates) else answer.labels
        assert len(caught) == 1 and labels.equals(fits.params.dropna().index)
    assert len(fits.life_table({"sex": "female"}).labels) == 3


def test_refusals_are_those_of_one_fit(old):
    fits = fit(mg.Gompertz, old)
    with pytest.raises(ValueError, match=r"^at names 'smoker'"):
        fits.life_table({"smoker": 1})
    with pytest.raises(ValueError, match=r"^There is no quantity"):
        fits.estimate("lifespan")
    with pytest.raises(ValueError, match="do not change with the year"):
        fits.life_table(cohort=1930)
    with pytest.raises(TypeError, match="one group's table"):
        fits.life_table(params=fits.params.iloc[0])


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
def test_wald_limits_warn_if_they_mislead_in_any_group(denmark, options):
    fits = fit(mg.Beard, denmark.query("80 <= age <= 98 and 1991 <= year <= 1994"), **options)
    fits.life_table({"sex": "female"}).life_expectancy_conf_int(100)
    with pytest.warns(mg.DataWarning, match="near its bound") as caught:
        fits.life_table().life_expectancy_conf_int(100)
    assert len(caught) == 1


def test_groups_that_lack_what_is_asked_for_are_left_out(denmark):
    data = denmark.query("sex == 'male' and 80 <= age <= 90 - 5 * (year < 2000)")
    fits = fit(mg.Gompertz, data, "deaths ~ C(age)", "year")
    with pytest.warns(mg.DataWarning, match="26 of 39 groups failed, and are left out"):
        rates = fits.estimate("rate", age=88)
    totals = data.query("age == 88").groupby("year")[["deaths", "exposure"]].sum()
    assert_allclose(rates.estimate, totals.deaths / totals.exposure)
    assert_allclose(rates.se / rates.estimate, totals.deaths**-0.5)


def test_each_group_reads_the_standard_of_its_own_sex_and_year(old, denmark):
    standard = mg.LifeTable.from_frame(denmark.query("year >= 2010"))
    data = old.assign(deaths=old.deaths + old.age % 3)
    assert_tables_agree(fit(mg.RelativeHazard, data, "deaths ~ 1", standard=standard), x=85)
