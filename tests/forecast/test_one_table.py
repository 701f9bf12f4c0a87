"""One fit has one table, and on data without noise it is the true one."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")
YEARS = np.arange(2000, 2008)
SLOPE = 0.1


def cumulative(age, year=2007):
    """A Gompertz hazard's integral, whose level wanders from year to year."""
    level = np.exp(-0.02 * (year - 2007) + 0.01 * np.sin(year - 2007))
    return 2e-4 * level * np.exp(SLOPE * age)


def lived(first, last, year=2007):
    return quad(lambda x: np.exp(cumulative(first, year) - cumulative(x, year)), first, last)[0]


def population(width, *, first=50, last=100, is_open=False):
    """The exact deaths, person-years and numbers alive of each year's life table."""
    cells = [(y, a, width) for y in YEARS for a in range(first, last, width)]
    cells += [(y, last, np.inf) for y in YEARS] * is_open
    data = pd.DataFrame(cells, columns=["year", "age", "width"])
    end = np.minimum(data.age + data.width, 130)
    alive = 1e6 * np.exp(-cumulative(data.age, data.year))
    years = [lived(*cell) for cell in zip(data.age, end, data.year, strict=True)]
    deaths = alive - 1e6 * np.exp(-cumulative(end, data.year))
    return data.assign(alive=alive, deaths=deaths, exposure=alive * years)


def fit(model, right, data, family="poisson", **options):
    exposure = "alive" if family == "binomial" else "exposure"
    options |= {"exposure": exposure, "family": family}
    return model.from_formula(f"deaths ~ {right}", data, **options).fit()


def from_predictions(res, data, family):
    rows = data[data.year == 2007].set_index("age", drop=False)
    if family == "binomial":
        return mg.LifeTable.from_probabilities(res.predict(rows, "probability"), last_width=np.inf)
    return mg.LifeTable.from_rates(res.predict(rows), last_width=np.inf)


@pytest.mark.parametrize(
    ("family", "width", "integration"),
    [
        *product(["poisson", "binomial"], [1], [None, "midpoint", "exact"]),
        *product(["poisson", "binomial"], [5], [None]),
        ("binomial", 5, "exact"),
    ],
)
def test_a_law_has_one_table(family, width, integration):
    data = population(width)
    res = fit(mg.Gompertz, "age + C(year)", data, family, integration=integration)
    own = res.life_table({"year": 2007})
    by_law = res.forecast(2, close="law")
    assert by_law.life_table(year=2007).ages.equals(own.ages)
    for age in (50, 65, 90):
        expected = own.life_expectancy(age)
        assert by_law.life_expectancy(age, year=2007) == pytest.approx(expected, abs=1e-3)
        assert by_law.life_table(year=2007).life_expectancy(age) == pytest.approx(
            expected, abs=1e-3
        )
    if integration is None or (integration, family) == ("exact", "binomial"):
        tables = [from_predictions(res, data, family), res.forecast(2).life_table(year=2007)]
        assert_allclose([t.survival(50, 90) for t in tables], own.survival(50, 90), rtol=1e-6)
    # Central rates of five years do not follow Gompertz's law exactly, though the hazard does.
    off = 0.1 if (family, width) == ("poisson", 5) else 0.015
    assert own.life_expectancy(65) == pytest.approx(lived(65, 130), abs=off)


def test_central_rates_fitted_as_mean_hazards_say_how_far_their_table_is_off():
    data = population(5)
    res = fit(mg.Gompertz, "age + C(year)", data, integration="exact")
    with pytest.warns(mg.DataWarning, match=r"about 0\.1\d years higher") as caught:
        own = res.life_table({"year": 2007}).life_expectancy(65)
        assert res.forecast(2).life_expectancy(65, year=2007) == pytest.approx(own, abs=0.02)
    assert len(caught) == 2
    assert 0.1 < own - lived(65, 130) < 0.2


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("model", [mg.LeeCarter, mg.Surface])
def test_a_surface_has_one_table(family, width, model):
    data = population(width)
    options = {"predictor": "a[age] + k[year]"} if model is mg.Surface else {}
    res = fit(model, "1", data, family, **options)
    forecast = res.forecast(2)
    tables = [res.life_table()[2007], forecast.life_table(year=2007)]
    tables.append(from_predictions(res, data, family))
    found = [table.life_expectancy(65, until=75) for table in tables]
    assert_allclose(found, forecast.life_expectancy(65, year=2007, until=75), rtol=1e-9)
    assert tables[0].life_expectancy(65) == pytest.approx(lived(65, 130), abs=0.02)


def test_a_surfaces_table_needs_no_time_series_and_stays_within_the_fit():
    res = fit(mg.LeeCarter, "1", population(1).query("year >= 2006"))
    assert res.life_table().labels.tolist() == [2006, 2007]
    with pytest.raises(ValueError, match=r"Ask the same of forecast\(3\)"):
        res.life_table(year=2010)


def test_a_default_closing_that_differs_from_the_laws_own_table_says_so():
    res = fit(mg.Gompertz, "age + year", population(1, last=85))
    with pytest.warns(mg.DataWarning, match="above that of the law's own table"):
        default = res.forecast(2).life_expectancy(80, year=2009)
    assert res.forecast(2, close="kannisto").life_expectancy(80, year=2009) == default
    own = res.life_table({"year": 2009}).life_expectancy(80)
    assert res.forecast(2, close="law").life_expectancy(80, year=2009) == pytest.approx(own)
    paths = res.simulate(2, nsim=50, rng=0, close="law").life_expectancy(80, year=2009)
    assert paths.median() == pytest.approx(own, abs=0.01)
    with pytest.raises(ValueError, match="for a law of mortality"):
        fit(mg.LeeCarter, "1", population(5)).forecast(2, close="law")


@pytest.mark.parametrize("last", [75, 80, 85, 90, 95])
@pytest.mark.parametrize("width", [1, 5])
def test_an_open_group_keeps_its_rate(width, last):
    data = population(width, last=last, is_open=True)
    res = fit(mg.LeeCarter, "1", data)
    closed, left_open = res.forecast(60), res.forecast(60, close=False)
    for age in (65, last):
        assert_allclose(closed.life_expectancy(age), left_open.life_expectancy(age), rtol=1e-9)
    paths = res.simulate(5, nsim=20, rng=1)
    assert_allclose(paths.life_expectancy(last), 1 / paths.rates(last), rtol=1e-9)

    true = sum(1.03**-k * np.exp(cumulative(65) - cumulative(65 + k)) for k in range(1, 60))
    tables = [closed.life_table(year=2007), mg.LifeTable.from_frame(mg.close_rates(data))[2007]]
    for table in tables:
        assert table.annuity(65, interest=0.03) == pytest.approx(true, rel=0.003)
        assert table.life_expectancy(65) == pytest.approx(lived(65, 130), abs=0.06)

    cohorts = (future.life_expectancy(65, cohort=[1945, 1950]) for future in (closed, left_open))
    assert_allclose(*cohorts, rtol=1e-9)


@pytest.mark.parametrize("width", [1, 5])
def test_an_unmarked_open_group_is_noticed(width):
    marked = population(width, last=85, is_open=True)
    unmarked = marked.assign(width=width)
    with pytest.warns(mg.DataWarning, match=r"open group 85\+"):
        forecast, closed = fit(mg.LeeCarter, "1", unmarked).forecast(3), mg.close_rates(unmarked)
    assert_allclose(
        forecast.life_expectancy(), fit(mg.LeeCarter, "1", marked).forecast(3).life_expectancy()
    )
    assert_allclose(closed["rate"], mg.close_rates(marked)["rate"])


@pytest.mark.parametrize(
    ("model", "terms"), [(mg.Gompertz, "age + year"), (mg.CairnsBlakeDowd, "1")]
)
def test_a_curve_through_an_unmarked_open_group_warns(model, terms):
    rows = population(1, last=85, is_open=True).query("age >= 60").assign(width=1)
    with pytest.warns(mg.DataWarning, match=r"open group 85\+.*Leave that age out"):
        fit(model, terms, rows)
    assert fit(model, terms, rows.query("age < 85")).converged
    assert fit(model, terms, rows, confirm="last age").converged


@pytest.mark.parametrize(("model", "right"), [(mg.LeeCarter, "1"), (mg.Gompertz, "age + C(year)")])
def test_censuses_are_single_years(denmark, model, right):
    men = denmark.query("sex == 'male' and 1980 <= year <= 2010 and 50 <= age <= 98")
    censuses = men[men.year % 10 == 0]
    stated = fit(model, right, censuses.assign(year_width=1)).forecast(20).rates
    weighted = fit(model, right, men, weights=men.year % 10 == 0).forecast(20).rates
    assert_allclose(stated, weighted)

    periods = fit(model, right, censuses).forecast(2)
    assert_allclose(stated[[2020, 2030]], periods.rates)
    assert_allclose(stated[2025], np.sqrt(stated[2020] * stated[2030]))
    with pytest.warns(mg.DataWarning, match="year_width"):
        inside = periods.life_expectancy(65, year=2025)
    confirmed = fit(model, right, censuses.assign(year_width=10)).forecast(2)
    assert confirmed.life_expectancy(65, year=2025) == inside


def test_a_table_left_open_warns_as_a_life_table_does():
    res = fit(mg.LeeCarter, "1", population(1, first=30, last=60))
    with pytest.warns(mg.DataWarning, match="over 30 years"):
        res.forecast(2, close=False).life_expectancy()


@pytest.mark.parametrize(
    "law", [mg.Gompertz, mg.Makeham, mg.Beard, mg.KannistoLogit, mg.KannistoMakeham, mg.PerksNLS]
)
def test_the_textbook_parameters_give_the_fits_table(denmark, law):
    old = denmark.query("sex == 'male' and year == 2012 and 60 <= age <= 98")
    res = fit(law, "age", old, integration="exact")
    for params in (res.params, res.law_params(), res.law_params()["estimate"]):
        assert_allclose(law.life_table_from(params, age=60).rates, res.life_table().rates)


@pytest.mark.parametrize("width", [1, 5])
def test_parameters_that_mean_another_table_say_so(denmark, width):
    old = denmark.query("sex == 'male' and year == 2012 and 60 <= age < 95")
    res = fit(mg.Gompertz, "age", mg.regroup_ages(old, width))
    for params in (res.params, res.law_params(), res.law_params()["estimate"]):
        with pytest.warns(mg.DataWarning, match="fitted without integration="):
            mg.Gompertz.life_table_from(params, age=60)
    assert_allclose(res.life_table(params=res.params).rates, res.life_table().rates)
    if width == 1:
        table = mg.Gompertz.life_table_from(res.params, age=60, integration=None)
        assert_allclose(table.rates, res.life_table().rates)
    else:
        with pytest.warns(mg.DataWarning, match="groups of up to 5 years"):
            mg.Gompertz.life_table_from(res.params, age=60, integration=None)


def test_textbook_parameters_of_another_law_are_refused():
    with pytest.raises(ValueError, match="This law has A = 0, not"):
        mg.Gompertz.life_table_from({"A": 1e-3, "B": 1e-5, "slope": 0.1})
    with pytest.raises(ValueError, match="to_age can be at most 200"):
        mg.Gompertz.life_table_from({"B": 1e-5, "slope": 0.1}, to_age=1e9)
