from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortglm as mg


def test_actual_vs_expected_has_exact_poisson_limits(fit, old):
    res = fit(mg.Gompertz)
    band = pd.cut(old.age, [59, 79, 98]).rename("band")
    table = mg.actual_vs_expected(res, ["sex", band.iloc[::-1]], alpha=0.1)
    sums = old.assign(expected=res.fittedvalues).groupby(["sex", band], observed=True)
    actual = sums.deaths.sum()
    expected = sums.expected.sum()
    np.testing.assert_allclose(table.ratio, actual / expected)
    np.testing.assert_allclose(stats.poisson.sf(actual - 1, table.lower * expected), 0.05)
    np.testing.assert_allclose(stats.poisson.cdf(actual, table.upper * expected), 0.05)
    tails = stats.poisson.cdf(actual, expected), stats.poisson.sf(actual - 1, expected)
    np.testing.assert_allclose(table.pvalue, 2 * np.minimum(*tails))
    assert table.index.names == ["sex", "band"]
    assert mg.actual_vs_expected(res).ratio["all"] == pytest.approx(1)

    wide = mg.actual_vs_expected(fit(mg.Gompertz, scale=4), ["sex", band], alpha=0.1)
    np.testing.assert_allclose((wide.upper - wide.lower) / (table.upper - table.lower), 2, 0.01)


def test_actual_vs_expected_covers_rows_that_least_squares_left_out(fit, old):
    data = old.assign(deaths=old.deaths.where(old.age != 98, 0)).reset_index(drop=True)
    data.index = data.index // 2
    with pytest.warns(mg.DataWarning):
        res = fit(mg.Gompertz, data=data, estimator="ols", subset=(data.age > 60).to_numpy())
    row = mg.actual_vs_expected(res, data.age.to_numpy()).loc[98]
    assert (row.actual, row.lower) == (0, 0)
    assert row.upper * row.expected == pytest.approx(-np.log(0.025))
    assert row.expected == pytest.approx(res.predict(data[data.age == 98], "deaths").sum())


def test_actual_vs_expected_on_other_rows(fit, denmark):
    res = fit(mg.KannistoLogit)
    other = denmark.query("year == 2000 and 70 <= age <= 90").assign(odd=lambda d: d.age % 2)
    table = mg.actual_vs_expected(res, ["odd", "cohort"], data=other)
    assert table.expected.sum() == pytest.approx(res.predict(other, "deaths").sum())
    assert table.actual[1, 1929] == other.query("age == 71").deaths.sum()
    with pytest.raises(ValueError, match="no column 'odd'"):
        mg.actual_vs_expected(res, "odd")
    with pytest.raises(ValueError, match="'deaths' is negative"):
        mg.actual_vs_expected(res, data=other.assign(deaths=-1))
    with pytest.raises(ValueError, match="exposure="):
        mg.actual_vs_expected(fit(mg.Gompertz, "I(deaths / exposure) ~ age * sex", exposure=None))


def test_fidelity_agrees_with_life_tables(fit, men):
    res = fit(mg.LeeCarter, "deaths ~ 1", men.sample(frac=1, random_state=0))
    row = mg.fidelity(res, age=65, until=75).loc[2005]
    cells = men.query("year == 2005 and 65 <= age < 75")
    observed = cells.deaths / cells.exposure
    fitted = res.predict(cells)
    for rates, value in ((observed, row.observed_expectancy), (fitted, row.fitted_expectancy)):
        alive = np.exp(-np.r_[0, rates.cumsum()])
        assert value == pytest.approx((-np.diff(alive) / rates).sum())
    q = 1 - np.exp(-observed)
    error = np.exp(-observed) - np.exp(-fitted)
    assert row.q_rmse == pytest.approx(np.sqrt((error**2).mean()))
    assert row.q_mape == pytest.approx((error.abs() / q).mean())
    assert len(mg.fidelity(res, [])) == 1
    with pytest.raises(ValueError, match="60 to 79"):
        mg.fidelity(res, age=50)


def test_fidelity_of_a_saturated_fit_and_across_a_gap(fit, canada, old):
    table = mg.fidelity(fit(mg.LogitQ, "deaths ~ C(age) * sex", canada, family="binomial"))
    np.testing.assert_allclose(table[["q_rmse", "expectancy_error"]], 0, atol=1e-9)
    with pytest.warns(mg.DataWarning, match="of male leave gaps"):
        table = mg.fidelity(fit(mg.Gompertz, data=old.query("age != 70 or sex == 'female'")))
    assert list(table.expectancy_error.isna()) == [False, True]


def test_a_covariate_of_age_and_year_does_not_split_the_tables(fit, men):
    res = fit(mg.Gompertz, "deaths ~ x", men.assign(x=men.age - 0.2 * (men.year - 2000)))
    assert list(mg.fidelity(res).index) == list(range(1998, 2013))


def test_graduation_tests_against_enumeration():
    errors = np.array([1, 2, 1, -1, -2, -1, 1, -1, -2, 2]) / 100
    data = pd.DataFrame({"age": range(60, 70), "rate": 0.02 * np.exp(errors)})
    table = mg.graduation_tests(mg.Gompertz.from_formula("rate ~ 1", data).fit())
    orders = [np.isin(range(10), plus) for plus in combinations(range(10), 5)]
    runs = np.array([1 + np.diff(order).sum() for order in orders])
    np.testing.assert_allclose(table.loc["runs"], [5, runs.mean(), np.mean(runs <= 5)])
    np.testing.assert_allclose(table.loc["signs"], [5, 5, 1])
    correlation = np.mean(errors[1:] * errors[:-1]) / errors.var()
    expected = [correlation, 0, stats.norm.sf(3 * correlation)]
    np.testing.assert_allclose(table.loc["serial_correlation"], expected)


def test_graduation_tests_pass_the_truth_and_catch_a_wrong_shape(fit, denmark):
    data = denmark.query("sex == 'male' and 40 <= age <= 98").assign(exposure=300.0)
    rate = 0.01 + np.exp(0.1 * data.age - 10.5)
    data = data.assign(deaths=np.random.default_rng(0).poisson(data.exposure * rate))
    right, wrong = (fit(law, "deaths ~ age + year", data) for law in (mg.Makeham, mg.Gompertz))
    assert (mg.graduation_tests(right).pvalue > 0.01).all()
    assert (mg.graduation_tests(wrong).pvalue.drop("signs") < 1e-4).all()
    shuffled = fit(mg.Makeham, "deaths ~ age + year", data.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(mg.graduation_tests(shuffled), mg.graduation_tests(right))


def test_stability_equals_fits_to_the_windows(fit, men):
    options = {"model": mg.LeeCarter, "formula": "deaths ~ 1", "scale": "X2"}
    options["fix"] = "beta[70] = beta[71]"
    whole = fit(data=men, **options)
    found = mg.stability(whole, ages=[(None, 72), (68, 79)], years=[(2002, None)])
    rows = men.query("age >= 68 and year >= 2002")
    name = "ages 68-79, years 2002-2012"
    part = fit(data=rows, **options)
    np.testing.assert_allclose(found.bse.loc[name, part.bse.index], part.bse)
    change = np.log(part.predict(rows) / whole.predict(rows))
    assert found.table.max_change[name] == pytest.approx(change.abs().max())
    np.testing.assert_allclose(found.rates[name].dropna(), part.predict(rows))
    assert [ax.get_ylabel() for ax in found.plot().axes] == ["alpha", "beta", "kappa"]
    with pytest.raises(ValueError, match=r"ages 60-65.*constrains beta\[70\]"):
        mg.stability(whole, ages=(60, 65))
    with pytest.raises(ValueError, match="run from 1998 to 2012"):
        mg.stability(whole, years=[(1950, 1960)])


def test_stability_cuts_what_was_given_row_by_row(fit, men):
    def fits(data):
        sigma = 0.01 * 0.5 ** np.abs(np.subtract.outer(*[data.index.to_numpy()] * 2).astype(float))
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": data.year.to_numpy()}}
        formula = "deaths ~ age + year"
        yield fit(mg.Gompertz, formula, data, sigma=sigma)
        yield mg.Gompertz.from_formula(formula, data, exposure=data.exposure.values).fit(**clusters)

    men = men.set_axis(range(len(men)))
    for whole, part in zip(fits(men), fits(men.query("age >= 70").copy()), strict=True):
        found = mg.stability(whole, ages=[(70, None)])
        np.testing.assert_allclose(found.bse.loc["ages 70-79"], part.bse)
    assert found.plot("age").axes[0].get_xlabel() == "age"
