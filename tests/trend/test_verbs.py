"""The trend's rates, tables and residuals against sums by hand, and its refusals."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mortglm as mg
from tests.catalogue import DENMARK, fitted

MEN = DENMARK.query("sex == 'male' and year >= 1995 and 60 <= age <= 89")
FUTURE = pd.DataFrame({"age": [60, 75, 89], "year": [2013, 2020, 2040], "exposure": 1000.0})


def fit(data=MEN, formula="deaths ~ 1", **options):
    options = {"exposure": "exposure"} | options
    return mg.ConvergingTrend.from_formula(formula, data, **options).fit()


def smoothed_rates():
    """Step 1 of the manual's method, for the rows of MEN."""
    deaths, exposure = (
        MEN.pivot(index="year", columns="age", values=name) for name in ("deaths", "exposure")
    )
    weights = 0.5 ** ((2012 - deaths.index.to_numpy()) / 10)
    pattern = (weights @ deaths + 0.5) / (weights @ exposure + 0.5)
    expected = exposure * pattern
    level = deaths.sum(axis=1) / expected.sum(axis=1)
    kernel = np.exp(-0.5 * (np.subtract.outer(*[np.arange(30)] * 2) / 4) ** 2)
    ratio = ((deaths @ kernel).div(level, axis=0) + 1) / (expected @ kernel + 1)
    rates = ratio.mul(level, axis=0).to_numpy() * pattern.to_numpy()
    return pd.Series(rates[MEN.year - 1995, MEN.age - 60], MEN.index)


def test_fitted_values_and_residuals():
    res, mean = fit(), smoothed_rates() * MEN.exposure
    deviance = 2 * (special.xlogy(MEN.deaths, MEN.deaths / mean) - MEN.deaths + mean)
    for found, wanted in [
        (res.predict(), smoothed_rates()),
        (res.predict(MEN[::-1], "deaths"), mean[::-1]),
        (res.fittedvalues, mean),
        (res.resid, MEN.deaths - mean),
        (res.resid_pearson, (MEN.deaths - mean) / np.sqrt(mean)),
        (res.resid_deviance, np.sign(MEN.deaths - mean) * np.sqrt(deviance)),
    ]:
        pd.testing.assert_series_equal(found, wanted, check_names=False)
    assert len(res.plot_residuals("age").axes) == 1


def test_predictions_follow_the_equation():
    res = fit()
    start = np.log(res.predict(age=[75], year=[2013]))[0]
    long_term, recent = res.long_term[75], res.improvement[75]
    fall = sum(long_term + (recent - long_term) * 2 ** (-j / 5) for j in range(2, 9))
    rate = np.exp(start - fall)
    assert res.forecast(8).rates.loc[75, 2020] == pytest.approx(rate)
    wanted = {"rate": rate, "linear": np.log(rate), "probability": -np.expm1(-rate)}
    for which, value in (wanted | {"deaths": 1000 * rate, "mean": 1000 * rate}).items():
        assert res.predict(FUTURE, which)[1] == pytest.approx(value)
        assert res.get_prediction(FUTURE, which).predicted[1] == pytest.approx(value)
    assert res.predict(FUTURE.assign(age=[np.nan, 75, 89])).isna().tolist() == [True, False, False]


@pytest.mark.parametrize("weight", [1, 0.5])
def test_intervals_are_those_of_the_paths(weight):
    res = fit(weights=np.where(MEN.year == 2012, weight, 1))
    paths = res.simulate(8, nsim=20_000, rng=1).rates(75, year=2020)
    linear = res.get_prediction(FUTURE, "linear")
    assert linear.se[1] == pytest.approx(np.log(paths).std(), rel=0.03)
    frame = res.get_prediction(FUTURE, "deaths").summary_frame(0.1)
    assert_allclose(frame.iloc[1, 2:], 1000 * paths.quantile([0.05, 0.95]), rtol=0.01)


def test_fitted_years_have_no_intervals():
    res = fit()
    with pytest.raises(ValueError, match=r"only for the years after 2012.*forecast"):
        res.get_prediction()
    with pytest.warns(mg.DataWarning, match="earlier years have NaN"):
        limits = res.get_prediction(age=70, year=[2012, 2013]).conf_int()
    assert limits.lower.isna().tolist() == [True, False]


def years_lived(rates):
    rates = np.asarray(rates)
    return np.sum(np.exp(rates - rates.cumsum()) * -np.expm1(-rates) / rates)


def test_life_tables():
    res, ages = fit(), np.arange(65, 85)
    for time, years in [
        ({"year": 2000}, 2000),
        ({"year": 2030}, 2030),
        ({"cohort": 1940}, 1940 + ages),
    ]:
        table = res.life_table(age=65, until=85, **time)
        wanted = years_lived(res.predict(age=ages, year=years))
        assert table.life_expectancy(65, until=85) == pytest.approx(wanted)
    assert res.life_table().labels.tolist() == list(range(1995, 2013))
    whole = res.forecast(60).life_expectancy(65, cohort=1948)
    assert res.life_table(cohort=1948).life_expectancy(65) == pytest.approx(whole)


def test_actual_against_expected_counts_each_death_once():
    res = fit(weights=np.where(MEN.year == 2012, 0.5, 1))
    table = mg.actual_vs_expected(res, "year")
    assert_allclose(table.actual, MEN.groupby("year").deaths.sum())
    assert_allclose(table.expected, res.fittedvalues.groupby(MEN.year).sum())

    earlier, later = fit(MEN.query("year <= 2010")), MEN.query("year == 2012")
    wanted = earlier.forecast(2).rates[2012].to_numpy() @ later.exposure
    assert mg.actual_vs_expected(earlier, data=later).expected.item() == pytest.approx(wanted)
    found = mg.fidelity(fit()).fitted_expectancy[2012]
    assert found == pytest.approx(years_lived(smoothed_rates()[later.index]))


def test_numbers_alive_and_rates_alone():
    res = fit(exposure="alive", family="binomial")
    q = res.predict(which="probability")
    assert_allclose(res.fittedvalues, MEN.alive * q)
    assert_allclose(res.resid_pearson, res.resid / np.sqrt(MEN.alive * q * (1 - q)))

    rates = MEN.rate.mask(MEN.index == MEN.index[3], 0.0)
    res = fit(MEN.assign(rate=rates), "rate ~ 1", exposure=None)
    assert_allclose(res.resid_deviance, np.log(rates.where(rates > 0) / res.fittedvalues))
    res.plot_residuals("normal")


def test_cells_that_the_trend_lacks():
    res = fit()
    for cell, cause in [
        ({"age": 95, "year": 2000}, "life_table"),
        ({"age": 70, "year": 1900}, "starts in 1995"),
        ({"age": 70, "year": 20300}, "beyond the limit"),
        ({"age": 70, "year": np.inf}, "year"),
    ]:
        with pytest.raises(ValueError, match=cause):
            res.predict(cell)
    with pytest.raises(ValueError, match="no covariate"):
        res.life_table({"sex": "female"})
    with pytest.warns(mg.DataWarning, match="no data for 2003"):
        fit(MEN.query("year != 2003")).predict(age=70, year=2003)


def test_every_other_member_says_what_to_use():
    res, other = fit(), fitted("gompertz")
    names = {name for name in dir(mg.MortalityResults) if not name.startswith("_")}
    names |= {name for name in vars(vars(other)["_results"]) if not name.startswith("_")}
    for name in names - set(dir(res)):
        with pytest.raises(AttributeError, match=f"no {name}.*(forecast|simulate|backtest)"):
            getattr(res, name)
    with pytest.raises(AttributeError, match="object has no attribute"):
        _ = res.parms


def test_copies_predict_alike():
    res = fit()
    wanted = res.predict(FUTURE)
    res.save(saved := io.BytesIO())
    saved.seek(0)
    for other in (pickle.loads(pickle.dumps(res)), type(res).load(saved)):
        assert_allclose(other.predict(FUTURE), wanted)
