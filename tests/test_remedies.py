"""Doing literally what a message says makes it go away, and gives the right answer.

The data are free of noise: a Kannisto hazard that falls by 1.5 % a year.
"""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import mortglm as mg
from mortglm import _messages as msg

YEAR = 2010


def hazard(age, year=YEAR):
    return 1 / (1 + np.exp(11 - 0.105 * age + 0.015 * (year - YEAR)))


def survival(start, age, year=YEAR):
    return ((1 - hazard(age, year)) / (1 - hazard(start, year))) ** (1 / 0.105)


def table(ages, years):
    """A stationary population in each year."""
    data = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
    rate = hazard(data.age + 0.5, data.year)
    exposure = 1e5 * survival(50, data.age + 0.5, data.year)
    return data.assign(deaths=rate * exposure, exposure=exposure)


E65 = integrate.quad(lambda age: survival(65, age), 65, 130)[0]
WHOLE = table(range(50, 115), range(2001, 2011))
DATA = WHOLE.query("age < 100")
NOW = DATA.query("year == @YEAR")
RATES = (NOW.deaths / NOW.exposure).set_axis(NOW.age)
WITH_RATES = NOW.assign(mx=RATES.to_numpy(), qx=-np.expm1(-RATES.to_numpy()))
LOGGED = NOW.assign(logged=np.log(NOW.exposure))
OPEN = mg.regroup_ages(WHOLE, open_age=85)
UNMARKED = OPEN.drop(columns="width")
PUBLISHED = mg.LifeTable.from_frame(OPEN.query("year == @YEAR").drop(columns="year")).to_frame()
GROUPS = mg.regroup_ages(DATA, 5)
SUMMED = mg.regroup_ages(DATA.assign(exposure=mg.initial_exposure(DATA)), 5)
EARLIER = DATA.query("year <= 2007")


def law(data, formula="deaths ~ age", **options):
    return mg.KannistoLogit.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()


def surface(data, model=mg.LeeCarter, **options):
    return model.from_formula("deaths ~ 1", data, exposure="exposure", **options).fit()


def matrices(data, **options):
    tables = (data.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure"))
    return mg.LeeCarter.from_matrices(*tables, **options).fit()


def by_law(*arguments, **options):
    return law(*arguments, **options).life_table().life_expectancy(65)


def by_surface(data, model=mg.LeeCarter, close="kannisto", **options):
    return surface(data, model, **options).life_table(year=YEAR, close=close).life_expectancy(65)


def by_frame(data):
    return mg.LifeTable.from_frame(data).life_expectancy(65)


def spoilt(data, age, factor):
    return data.assign(deaths=data.deaths * np.where(data.age >= age, factor, 1))


def thinned(data, age):
    share = np.where(data.age == age, 1e-4, 1)
    return data.assign(deaths=data.deaths * share, exposure=data.exposure * share)


# The words of the remedy, the call that draws them, and the call that follows them.
REMEDIES = {
    "probabilities with an exposure": (
        'pass exposure=None and family="binomial"',
        lambda: law(WITH_RATES, "qx ~ age"),
        lambda: by_law(WITH_RATES, "qx ~ age", exposure=None, family="binomial"),
    ),
    **{
        f"rates with an exposure, {family}": (
            'pass exposure=None and family="poisson"',
            lambda family=family: law(WITH_RATES, "mx ~ age", family=family),
            lambda: by_law(WITH_RATES, "mx ~ age", exposure=None, family="poisson"),
        )
        for family in ("binomial", "negbin")
    },
    "logged exposure": (
        "pass it as offset=, with exposure=None",
        lambda: law(LOGGED, exposure="logged"),
        lambda: by_law(LOGGED, offset="logged", exposure=None),
    ),
    "exposure named in days": (
        "Divide it by 365.25, and rename it",
        lambda: law(NOW.assign(days=NOW.exposure * 365.25), exposure="days"),
        lambda: by_law(NOW.assign(lived=NOW.exposure), exposure="lived"),
    ),
    "age named in months": (
        "Divide it by 12, .* Leave the unit out of the new column's name",
        lambda: law(NOW.assign(months=NOW.age * 12), "deaths ~ months", age="months"),
        lambda: by_law(NOW.assign(x=NOW.age), "deaths ~ x", age="x"),
    ),
    "lives summed over ages, in a surface": (
        'for person-years, such as mg.regroup_ages adds up, use family="poisson"',
        lambda: surface(SUMMED, family="binomial"),
        lambda: by_surface(GROUPS),
    ),
    "lives summed over ages, in a law": (
        "takes the number alive at its start",
        lambda: law(SUMMED.query("year == @YEAR"), family="binomial"),
        lambda: by_law(
            GROUPS.query("year == @YEAR").assign(exposure=lambda d: 1e5 * survival(50, d.age)),
            family="binomial",
            integration="exact",
        ),
    ),
    "a thin age": (
        re.escape("pool them: mg.regroup_ages(data, 5)"),
        lambda: surface(thinned(DATA, 52)),
        lambda: by_surface(mg.regroup_ages(thinned(DATA, 52), 5)),
    ),
    "a thin age among cohorts": (
        "Cut the data to a range without these ages, .* not for cohort models",
        lambda: surface(thinned(DATA, 50), mg.AgePeriodCohort),
        lambda: by_surface(DATA.query("age > 50"), mg.AgePeriodCohort),
    ),
    "a line that misses the oldest ages": (
        "Keep to the ages from about 50 to 100",
        lambda: surface(spoilt(WHOLE.query("age < 103"), 102, 0.1), mg.CairnsBlakeDowd),
        lambda: by_surface(
            DATA.assign(exposure=mg.initial_exposure(DATA)), mg.CairnsBlakeDowd, family="binomial"
        ),
    ),
    "an unmarked open group, marked": (
        "Fit with a width of inf there",
        lambda: by_surface(UNMARKED),
        lambda: by_surface(OPEN),
    ),
    "an unmarked open group, left out": (
        "Leave that age out",
        lambda: surface(UNMARKED, mg.AgePeriodCohort),
        lambda: by_surface(UNMARKED.query("age < 85"), mg.AgePeriodCohort),
    ),
    "a fitted tail that collapses": (
        re.escape("close={'from_age': 90}"),
        lambda: by_surface(spoilt(DATA, 97, 0.03), close=False),
        lambda: by_surface(spoilt(DATA, 97, 0.03), close={"from_age": 90}),
    ),
    "rates that stop": (
        "pass close_rates a frame of age and rate",
        lambda: mg.LifeTable.from_rates(RATES.loc[:84]).life_expectancy(65),
        lambda: by_frame(mg.close_rates(RATES.loc[:84].reset_index(name="rate"))),
    ),
    "a law's table that stops": (
        "a higher to_age",
        lambda: law(NOW).life_table(to_age=85).life_expectancy(65),
        lambda: law(NOW).life_table(to_age=115).life_expectancy(65),
    ),
    "a last q of 1": (
        "give its life expectancy as the last value of ax=",
        lambda: mg.LifeTable.from_probabilities(PUBLISHED.qx),
        lambda: mg.LifeTable.from_probabilities(
            PUBLISHED.qx, ax={85: PUBLISHED.ex[85]}
        ).life_expectancy(65),
    ),
    "groups without widths, in a law": (
        "Give width=",
        lambda: by_law(GROUPS.query("year == @YEAR").drop(columns="width")),
        lambda: by_law(GROUPS.query("year == @YEAR").drop(columns="width"), width=5),
    ),
    "groups without widths, in matrices": (
        "give the model width=",
        lambda: matrices(GROUPS).life_table(year=YEAR),
        lambda: matrices(GROUPS, width=5).life_table(year=YEAR).life_expectancy(65),
    ),
    "a year beyond the fit": (
        re.escape("Ask the same of forecast(3)"),
        lambda: surface(EARLIER).life_table(year=YEAR),
        lambda: surface(EARLIER).forecast(3).life_table(year=YEAR).life_expectancy(65),
    ),
}


def said(call):
    """Return the warnings of a call, and its error."""
    with msg.collect_warnings() as notes:
        try:
            call()
        except ValueError as error:
            notes.append(error)
    return " ".join(map(str, notes))


@pytest.mark.parametrize(("words", "provoke", "follow"), REMEDIES.values(), ids=REMEDIES)
def test_a_remedy_gives_the_true_life_expectancy(words, provoke, follow):
    assert re.search(words, said(provoke))
    with msg.collect_warnings() as notes:
        found = follow()
    assert not notes
    assert found == pytest.approx(E65, abs=0.06)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("qx ~ age", {"family": "binomial"}), ("deaths ~ age", {"offset": "logged"})],
)
def test_compare_laws_has_an_exposure_unless_told_otherwise(formula, options):
    data = WITH_RATES.assign(logged=LOGGED.logged)
    assert "None" in said(lambda: mg.compare_laws(data, formula, **options))
    assert "confirm=" not in said(lambda: mg.compare_laws(data, formula, exposure=None, **options))


@pytest.mark.parametrize("model", [mg.LeeCarter, mg.AgePeriodCohort])
def test_a_confirmed_last_age_stays_closed_in_tables_and_files(model, tmp_path):
    assert 'confirm="last age"' in said(lambda: by_surface(UNMARKED, model))
    surface(UNMARKED, model, confirm="last age").save(tmp_path / "fit.mortglm")
    with msg.collect_warnings() as notes:
        rates = mg.load(tmp_path / "fit.mortglm").life_table(year=YEAR).rates
    assert not notes
    last = UNMARKED.iloc[-1]
    assert rates[85] == pytest.approx(last.deaths / last.exposure, rel=0.02)


def test_a_table_left_open_early_is_not_told_to_close_from_an_age_that_it_lacks():
    young = DATA.query("age <= 66")
    assert "Leave out close=" in said(lambda: by_surface(young, close=False))
    with pytest.warns(mg.DataWarning, match="from age 67 on is extrapolated"):
        assert by_surface(young) == pytest.approx(E65, abs=0.06)


def test_periods_of_ten_years_can_be_confirmed():
    decades = mg.regroup_ages(table(range(40, 100), range(1970, 2011, 10)), 10)
    labels = [f"{year}-{year + 9}" for year in range(1970, 2011, 10)]

    def ask(fit):
        return fit.forecast(6, close=False).life_expectancy(60, cohort=1955)

    stated, cohorts = decades.assign(year_width=10), mg.AgePeriodCohort
    for unsure, sure in [
        (matrices(decades, width=10), matrices(decades, width=10, years=labels)),
        (surface(decades, cohorts), surface(stated, cohorts)),
    ]:
        with pytest.warns(mg.DataWarning, match="10 to confirm"):
            expected = ask(unsure)
        with msg.collect_warnings() as notes:
            assert ask(sure) == pytest.approx(expected)
        assert not notes


def test_a_line_mends_a_wild_walk_where_all_ages_are_thin():
    data = table(range(50, 100), range(1981, 2011))
    small = data.assign(exposure=data.exposure / 1000)
    small["deaths"] = np.random.default_rng(1).poisson(data.deaths / 1000)
    fit = surface(small, mg.CairnsBlakeDowd)
    options = {"nsim": 200, "rng": 0, "progress": False}
    assert 'If all ages have few, pass method="linear"' in said(lambda: fit.simulate(30, **options))
    with msg.collect_warnings() as notes:
        paths = fit.simulate(30, method="linear", **options).life_expectancy(65, year=2011)
    assert not notes
    assert paths.quantile(0.025) < E65 < paths.quantile(0.975)
