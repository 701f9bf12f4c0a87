"""Life tables, life expectancies and annuities of a forecast, against the long way round."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import mortglm as mg

GROUPS = np.r_[0, 1, 5:100:5]


def closed_surface(forecast):
    """Ages to 120 by years, each year extended along its own line of logits."""
    rates = forecast.to_frame().pivot(index="age", columns="year", values="rate")
    slope, level = np.polyfit(np.arange(80, 96), logit(rates.loc[80:95]), 1)
    tail = expit(level + slope * np.arange(100, 121)[:, None])
    return pd.concat([rates, pd.DataFrame(tail, range(100, 121), rates.columns)])


def test_rates_follow_the_index(known, walk):
    res = known(walk)
    forecast = res.forecast(5)
    assert_allclose(np.log(forecast.rates), res.alpha[:, None] + np.outer(res.beta, forecast.kappa))
    frame = forecast.to_frame()
    assert list(frame.loc[frame["projected"], "year"].unique()) == list(forecast.years)


def test_period_and_cohort_tables_join_fitted_and_projected_years(known, walk):
    forecast = known(walk).forecast(60)
    surface = closed_surface(forecast)
    for when in [{"year": 1990}, {"year": 2050}, {"cohort": 1950}, {"cohort": [1955, 1940]}]:
        wanted = mg.LifeTable.from_surface(surface, age=60, **when)
        assert_allclose(forecast.life_table(age=60, **when).to_frame(), wanted.to_frame())
        for age, until in [(60, None), (65.5, None), (70, 90), (70.25, 104.5), (110, None)]:
            got = forecast.life_expectancy(age, until=until, **when)
            assert_allclose(got, wanted.life_expectancy(age, until))
    assert forecast.life_table(cohort=1920).ages[0] == 60
    assert list(forecast.life_expectancy(65).index) == list(forecast.years)


def test_an_annuity_follows_the_cohort(known, walk):
    forecast = known(walk).forecast(60)
    surface = closed_surface(forecast)
    hazards = [surface.loc[min(65 + j, 120), 2020 + min(j, 55)] for j in range(200)]
    wanted = np.exp(-np.cumsum(hazards)) @ 1.02 ** -np.arange(1.0, 201)
    assert forecast.annuity(65, year=2020, interest=0.02) == pytest.approx(wanted)
    assert forecast.annuity(65, cohort=1955, interest=0.02) == pytest.approx(wanted)
    assert forecast.annuity(65, interest=0.02) == pytest.approx(wanted)
    period = forecast.annuity(65, year=2020, interest=0.02, period=True)
    assert period == pytest.approx(forecast.life_table(year=2020).annuity(65, interest=0.02))
    assert period < wanted


@pytest.mark.parametrize(
    "terms",
    [
        {"term": 10},
        {"term": 1, "due": True},
        {"term": 11, "due": True},
        {"term": 5, "deferred": 4.5, "frequency": 12},
        {"term": 0},
    ],
)
def test_a_temporary_annuity_needs_only_its_own_years(known, walk, terms):
    wanted = known(walk).forecast(60).life_table(cohort=1955).annuity(65, interest=0.03, **terms)
    assert known(walk).forecast(10).annuity(65, interest=0.03, **terms) == pytest.approx(wanted)


@pytest.mark.parametrize("period", [1, 5])
def test_a_short_horizon_names_the_one_that_suffices(known, walk, period):
    res = known(walk[::period], np.arange(1980, 2020, period))
    needed = {1: 56, 5: 12}[period]
    with pytest.raises(ValueError, match=f"up to 2075.*steps={needed} or more"):
        res.forecast(needed - 1).life_expectancy(65, cohort=[1950, 1955])
    assert res.forecast(needed).life_expectancy(65, cohort=1955) > 0


def test_closing_can_be_changed_or_left_out(known, walk):
    res = known(walk)
    rates = res.forecast(1).rates[2020]
    assert_allclose(res.forecast(1, close=False).life_table(year=2020).rates, rates)
    close = {"fit_ages": (70, 85), "from_age": 90, "to_age": 110}
    got = res.forecast(1, close=close).life_table(year=2020).rates
    line = np.polyfit(np.arange(70, 86), logit(rates.loc[70:85]), 1)
    assert_allclose(got, np.r_[rates.loc[:89], expit(np.polyval(line, np.arange(90, 111)))])


def test_age_groups_are_read_as_life_table_reads_them(known, walk):
    res = known(walk, ages=GROUPS, widths=np.append(np.diff(GROUPS), np.inf))
    forecast = res.forecast(40, close=False)
    wanted = mg.LifeTable.from_rates(forecast.rates[2030])
    assert_allclose(forecast.life_table(year=2030).to_frame(), wanted.to_frame())
    assert forecast.life_expectancy(67, year=2030, until=82) == pytest.approx(
        wanted.life_expectancy(67, 82)
    )
    cohort = forecast.life_table(cohort=1960, age=62).rates
    later = forecast.life_table(cohort=1961, age=62).rates
    change = forecast.rates.loc[60, 2024] / forecast.rates.loc[60, 2023]
    assert later[63] / cohort[63] == pytest.approx(change)
    assert cohort[95] == pytest.approx(forecast.rates.loc[95, 2055])
    assert list(res.forecast(1).life_table(year=2020).ages[19:23]) == [90, 95, 96, 97]


def test_age_groups_give_nearly_the_single_age_cohort_value(known, walk):
    still = known(0 * walk).forecast(60)
    groups = still.life_table(year=2020).to_frame().loc[:99].groupby(lambda age: age // 5).sum()
    central = np.log(groups["dx"] / groups["Lx"]).to_numpy()
    grouped = known(0 * walk, ages=np.arange(50, 100, 5), widths=[5] * 10, alpha=central)
    single = still.life_expectancy(65, cohort=1955)
    assert grouped.forecast(60).life_expectancy(65, cohort=1955) == pytest.approx(single, abs=0.02)


def test_a_logit_model_keeps_its_probabilities(known, walk):
    res = known(walk, ages=np.arange(50, 100, 5), widths=[5] * 10, link="logit")
    forecast = res.forecast(1)
    wanted = expit(res.alpha + res.beta[0] * forecast.kappa[2020])
    assert_allclose(forecast.life_table(year=2020).to_frame()["qx"].iloc[:10], wanted)


def test_jump_off_from_observed_rates(known, walk):
    fitted = known(walk).forecast(5)
    factor = np.linspace(0.8, 1.2, 50)
    factor[3] = 0
    observed = fitted.life_table(year=2019).rates.to_numpy()[:50] * factor
    with pytest.warns(mg.DataWarning, match="at age 53"):
        moved = known(walk, observed=lambda: observed).forecast(5, jump_off="observed")
    factor[3] = 1
    assert_allclose(moved.rates, fitted.rates.mul(factor, axis=0))
    assert moved.life_expectancy(year=2019) == fitted.life_expectancy(year=2019)


def test_doubtful_closings_warn(known, walk):
    young = known(walk, ages=np.arange(20, 61)).forecast(1)
    with pytest.warns(mg.DataWarning, match="from age 61 on is extrapolated"):
        young.life_expectancy()
    falling = known(walk, alpha=np.linspace(-1, -3, 50)).forecast(1)
    with pytest.warns(mg.DataWarning, match="do not rise with age"):
        assert falling.life_table(year=2020).rates[120] == falling.rates.loc[80, 2020]
    with pytest.warns(mg.DataWarning, match="On 1200 of 1200 paths"):
        known(walk, alpha=np.linspace(-1, -3, 50)).simulate(2, nsim=1200, rng=0).life_expectancy()


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"age": 0}, "no rate at age 0"),
        ({"age": 55}, "no rate at age 60, 61"),
        ({"age": 65, "cohort": 1900}, "needs the year 1965"),
        ({"age": 65, "year": 2030}, "steps=11 or more"),
        ({"age": 65, "year": 2020, "cohort": 1950}, "not both"),
        ({"age": 65, "until": 10}, "until is an age"),
        ({"age": 65, "year": np.nan}, "year must be one finite number"),
    ],
)
def test_requests_beyond_the_fit_are_refused(known, walk, request_, message):
    with pytest.raises(ValueError, match=message):
        known(walk, ages=np.r_[50:60, 62:100]).forecast(5).life_expectancy(**request_)
