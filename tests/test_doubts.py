"""A fit that the data cannot support says so, and so does all that is made from it."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mortglm as mg
from mortglm._messages import collect_warnings

DENMARK = mg.datasets.load_denmark()
MEN = DENMARK.query("sex == 'male' and year >= 1993 and age <= 90")


def build(model, data, formula="deaths ~ 1", **options):
    with collect_warnings():
        return model.from_formula(formula, data, exposure="exposure", **options)


def said(action, *args, **options):
    """Return what the action gives, and its warnings by kind."""
    with collect_warnings() as notes:
        value = action(*args, **options)
    return value, {note.kind: str(note) for note in notes}


def one_death(year, data=MEN):
    return data.assign(deaths=data.deaths.where(data.age != 7, (data.year == year) * 1))


def portfolio(seed, lives=300):
    age = np.arange(60, 100)
    rate = 0.001 + 3e-5 * np.exp(0.095 * age)
    exposure = np.exp(-rate.cumsum())
    exposure *= lives / exposure.sum()
    deaths = np.random.default_rng(seed).poisson(exposure * rate)
    return pd.DataFrame({"age": age, "exposure": exposure, "deaths": deaths, "seed": seed})


@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
def test_a_thin_age_is_named(family):
    data = one_death(2008).query("age <= 60")
    res, notes = said(build(mg.LeeCarter, data, family=family).fit)
    assert res.converged
    assert list(notes) == ["thin age"]
    assert "at age 7 to determine alpha, beta" in notes["thin age"]


def test_doubts_travel_into_forecasts_simulations_and_files():
    res, _ = said(build(mg.LeeCarter, one_death(2008)).fit)
    res.save(file := io.BytesIO())
    file.seek(0)
    loaded = mg.load(file)
    res.remove_data()
    for copy in (res, loaded):
        for future in (copy.forecast, copy.simulate):
            assert "at age 7 " in said(future, 5)[1]["thin age"]
    assert "at age 7." in said(loaded.simulate, 20)[1]["implausible forecast"]


def test_pooling_a_thin_age_gives_the_forecast_of_the_whole_data():
    def expectancy(data):
        future = build(mg.LeeCarter, data).fit().forecast(20)
        return future.life_expectancy(0, year=2032, until=90)

    pooled, notes = said(expectancy, mg.regroup_ages(one_death(2011).query("age < 90"), 5))
    assert not notes
    assert pooled == pytest.approx(expectancy(MEN), abs=0.3)


def test_a_thin_cohort_and_a_thin_year_are_named_and_can_be_left_out():
    old = MEN.query("age >= 60")
    corner = old.assign(deaths=old.deaths.mask(old.year - old.age == 1952, 1))
    assert "cohort 1952 " in said(build(mg.AgePeriodCohort, corner).fit)[1]["thin cohort"]
    assert not said(build(mg.AgePeriodCohort, corner, clip_cohorts=1).fit)[1]
    year = old.assign(deaths=old.deaths.mask(old.year == 2000, (old.age == 80) * 1))
    assert "year 2000 " in said(build(mg.CairnsBlakeDowd, year).fit)[1]["thin year"]
    assert not said(build(mg.CairnsBlakeDowd, year.query("year != 2000")).fit)[1]


def test_a_line_through_the_whole_of_life_is_doubted():
    assert "at age 0," in said(build(mg.CairnsBlakeDowd, MEN).fit)[1]["missed ages"]
    assert not said(build(mg.CairnsBlakeDowd, MEN.query("age >= 50")).fit)[1]


@pytest.mark.parametrize("maxiter", [1, 3000])
def test_an_age_that_runs_off_never_converges(maxiter):
    res, notes = said(build(mg.LeeCarter, one_death(2012)).fit, maxiter=maxiter)
    assert not res.converged
    assert "age 7 " in notes["not converged"]
    assert "maxiter" not in notes["not converged"]


@pytest.mark.parametrize("options", [{"maxiter": 2}, {"maxiter": 5000}, {"method": "bfgs"}])
@pytest.mark.parametrize("law", [mg.Gompertz, mg.KannistoLogit, mg.Makeham])
def test_a_law_that_runs_off_never_converges(law, options):
    data = portfolio(0).assign(deaths=lambda d: (d.age == 60) * 1)  # the slope falls without end
    res, notes = said(build(law, data, "deaths ~ age").fit, **options)
    assert not res.converged
    assert "maxiter" not in notes["not converged"]


def test_maxiter_is_advised_where_it_helps():
    model = build(mg.LeeCarter, MEN)
    assert "Raise maxiter" in said(model.fit, maxiter=1)[1]["not converged"]
    assert model.fit(maxiter=50).converged


def test_no_step_is_silent_alone_or_among_groups():
    law = mg.Beard
    data, doubted = pd.concat(map(portfolio, range(12)), ignore_index=True), []
    for seed, rows in data.groupby("seed"):
        res, notes = said(build(law, rows, "deaths ~ age").fit)
        assert notes or abs(res.params["age"]) < 0.3
        if "undetermined slope" in notes:
            doubted.append(seed)
            simpler, notes = said(build(mg.Gompertz, rows, "deaths ~ age").fit)
            assert not notes
            assert abs(simpler.params["age"] - 0.095) < 3 * simpler.bse["age"]
    with collect_warnings() as notes:
        mg.fit_groups(law, "deaths ~ age", data, "seed", exposure="exposure", progress=False)
    (text,) = {str(note) for note in notes if "cannot determine" in note.text}
    assert text.startswith(f"In group {doubted[0]}:")
    assert ", ".join(map(str, doubted[1:4])) in text


def test_a_steep_law_that_the_data_do_give_is_not_doubted():
    age = np.arange(20)
    data = pd.DataFrame({"age": age, "exposure": 1e5, "deaths": np.exp(0.5 * age)})
    assert not said(build(mg.Gompertz, data, "deaths ~ age").fit)[1]


def test_a_law_on_thin_data_finds_its_steeper_maximum():
    data = portfolio(75)

    def loss(p):
        rate = p[2] + np.exp(p[0] + p[1] * (data.age - 75))
        return (data.exposure * rate - data.deaths * np.log(rate)).sum()

    gentle, steep = (
        optimize.minimize(loss, start, method="Nelder-Mead", bounds=[(-40, 9), (0, 5), (0, 1)])
        for start in ([-3, 0.1, 0.001], [-10, 0.5, 0.04])
    )
    assert steep.fun < gentle.fun - 0.01
    res, _ = said(build(mg.Makeham, data, "deaths ~ age").fit)
    assert res.params["age"] == pytest.approx(steep.x[1], rel=0.01)


def test_renshaw_haberman_without_a_trend_warns_and_its_remedy_works():
    data = DENMARK.query("sex == 'male' and age <= 89 and year >= 1998")
    res, notes = said(build(mg.RenshawHaberman, data, clip_cohorts=3, cohort_trend=False).fit)
    assert "cannot tell gamma from kappa" in notes["ridge"]
    assert "cohort_trend" not in notes["ridge"]
    assert said(res.forecast, 30)[1].keys() == {"ridge", "implausible forecast"}
    for model in (mg.AgePeriodCohort, mg.LeeCarter):
        future, notes = said(build(model, data, clip_cohorts=3).fit().forecast, 30)
        now, later = future.life_expectancy(0, year=[2012, 2042], until=90)
        assert not notes
        assert 3 < later - now < 8


def test_renshaw_haberman_finds_the_higher_of_two_maxima():
    data = DENMARK.query("sex == 'male' and 65 <= age <= 95 and year >= 2000")
    # The best of random starts; the other maximum is -1739.752.
    assert build(mg.RenshawHaberman, data, clip_cohorts=3).fit().llf > -1739.65


@pytest.mark.parametrize(
    ("pace", "fires"), [(-0.06, 0), (-0.02, 0), (0.015, 0), (0.1, 1), (-0.3, 1)]
)
def test_the_last_check_goes_by_pace_and_not_by_horizon(pace, fires):
    cells = pd.MultiIndex.from_product([range(20), range(60, 70)], names=["t", "age"])
    data = cells.to_frame(index=False).assign(year=lambda d: 2000 + d.t, exposure=1e7)
    trend = np.where(data.age == 63, pace, -0.02) * (data.t - 10)
    data["deaths"] = np.random.default_rng(0).poisson(1e7 * np.exp(0.1 * data.age - 11 + trend))
    res = build(mg.LeeCarter, data).fit()
    for future in (res.forecast, res.simulate):
        notes = said(future, 100)[1]
        assert len(notes) == fires
        assert all("at age 63." in text for text in notes.values())


def test_iceland_is_doubted_until_its_ages_are_pooled(real_data):
    data = pd.read_csv(real_data / "countries/ISL.csv.gz")
    data = data.query("sex == 'female' and age < 90 and year >= 1990")
    res, notes = said(build(mg.LeeCarter, data).fit)
    assert "thin age" in notes
    assert "implausible forecast" in said(res.simulate, 20)[1]
    paths, notes = said(build(mg.LeeCarter, mg.regroup_ages(data, 5)).fit().simulate, 20, rng=1)
    assert not notes
    assert paths.life_expectancy(0, year=2043, until=90).quantile(0.025) > 75  # it was 11


def test_chance_taken_for_a_random_walk_is_doubted_and_a_line_mends_it():
    old = MEN.query("age >= 60")
    deaths = np.random.default_rng(0).binomial(old.deaths.astype(int), 0.01)
    res = build(mg.CairnsBlakeDowd, old.assign(deaths=deaths, exposure=old.exposure / 100)).fit()
    assert "implausible forecast" in said(res.simulate, 30)[1]
    paths, notes = said(res.simulate, 30, method="linear", rng=1)
    assert not notes
    whole = build(mg.CairnsBlakeDowd, old).fit().forecast(30).life_expectancy(60, year=2042)
    low, high = paths.life_expectancy(60, year=2042).quantile([0.025, 0.975])
    assert 20 < low < whole < high


def test_an_epidemic_that_sets_the_width_is_doubted_until_left_out(real_data):
    data = pd.read_csv(real_data / "countries/USA.csv.gz")
    data = data.query("sex == 'male' and age <= 99 and year >= 2005")
    assert (
        "weights=" in said(build(mg.LeeCarter, data).fit().simulate, 30)[1]["implausible forecast"]
    )
    res = build(mg.LeeCarter, data, weights=~data.year.between(2020, 2022)).fit()
    paths, notes = said(res.simulate, 30, rng=1)
    assert not notes
    assert paths.life_expectancy(0, year=paths.years[-1]).quantile(0.025) > 75


def test_a_forecast_that_undoes_decades_of_progress_is_doubted(real_data):
    data = pd.read_csv(real_data / "countries/JPN.csv.gz")
    data = data.query("sex == 'female' and 55 <= age <= 89 and 1990 <= year <= 2019")
    notes = said(build(mg.M6, data, clip_cohorts=3).fit().forecast, 30)[1]
    assert "reverses the trend" in notes["implausible forecast"]
    assert not said(build(mg.LeeCarter, data).fit().forecast, 30)[1]


@pytest.mark.parametrize("country", ["PRT", "RUS", "USA"])
def test_a_large_country_draws_no_warning(real_data, country):
    data = pd.read_csv(real_data / f"countries/{country}.csv.gz")
    data = data.query("sex == 'male' and age <= 99 and 1970 <= year <= 2019")
    res, notes = said(build(mg.LeeCarter, data).fit)
    assert not notes | said(res.forecast, 100)[1] | said(res.simulate, 50)[1]
