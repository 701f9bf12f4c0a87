"""The quantities of ``estimate``, from tables, fits, bootstraps and simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DENMARK = mg.datasets.load_denmark()
MEN = DENMARK.query("sex == 'male' and year == 2012")
OLD = DENMARK.query("sex == 'male' and year >= 2003 and 60 <= age <= 98")
LEVEL = 2e-5
SLOPE = 0.1
GOMPERTZ = mg.Gompertz.life_table_from({"B": LEVEL, "slope": SLOPE}, age=0, to_age=130)
ESP2013 = pd.Series(
    [10, 40, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 8, 2],
    [0, 1, *range(5, 100, 5)],
)
QUANTITIES = {
    "rate": {"age": [70, 85]},
    "aging_rate": {"age": 80},
    "life_expectancy": {"age": 66.5, "until": 90},
    "median_age": {"age": 65},
    "disparity": {"age": 65},
    "survival": {"age": 65, "until": 80},
    "annuity": {"age": [65, 70], "interest": 0.02, "term": 10},
    "standardized_rate": {"standard": "Segi", "age": 60},
}


def fit(law, formula="deaths ~ age + year", data=OLD, **options):
    return law.from_formula(formula, data, exposure="exposure", **options).fit()


def survival(age):
    return np.exp(-LEVEL / SLOPE * np.expm1(SLOPE * age))


def test_gompertzs_ages_at_death_have_closed_forms():
    assert GOMPERTZ.modal_age() == pytest.approx(np.log(SLOPE / LEVEL) / SLOPE, abs=0.02)
    median = np.log(np.exp(65 * SLOPE) + np.log(2) * SLOPE / LEVEL) / SLOPE
    assert GOMPERTZ.median_age(65) == pytest.approx(median, abs=0.001)
    disparity, _ = integrate.quad(lambda age: -survival(age) * np.log(survival(age)), 0, 125)
    assert GOMPERTZ.disparity() == pytest.approx(disparity, abs=0.001)


def test_the_mode_passes_over_infants_and_is_found_in_age_groups():
    rates = GOMPERTZ.rates.loc[:110].copy()
    rates[0] = 0.2
    assert mg.LifeTable.from_rates(rates).modal_age() == pytest.approx(85.17, abs=0.03)
    survivors = pd.Series(survival(np.arange(0, 125, 5)), np.arange(0, 125, 5))
    assert mg.LifeTable.from_survivors(survivors).modal_age() == pytest.approx(85.17, abs=0.3)


def test_an_age_outside_the_table_is_nan_and_the_remedy_works():
    res = fit(mg.Gompertz, "deaths ~ age", MEN.query("88 <= age <= 98"))
    with pytest.warns(mg.DataWarning, match="younger age="):
        assert np.isnan(res.life_table().modal_age())
    intercept, slope = res.params
    mode = (np.log(slope) - intercept) / slope + 0.5  # a rate is that of its year's middle
    assert res.estimate("modal_age", age=60).estimate.item() == pytest.approx(mode, abs=0.05)
    with pytest.warns(mg.DataWarning, match="outlive"):
        assert np.isnan(res.life_table(until=89).median_age())


def by_hand(cells, standard):
    """Return the weight of each group's deaths, and the deaths."""
    groups = cells.groupby(standard.index[np.searchsorted(standard.index, cells.age, "right") - 1])
    return standard / standard.sum() / groups.exposure.sum(), groups.deaths.sum()


def test_a_standardised_rate_from_counts_has_fay_and_feuers_interval():
    small = MEN.assign(exposure=MEN.exposure / 100, deaths=MEN.deaths // 100 + 1)
    weights, deaths = by_hand(small, ESP2013)
    mean = weights @ deaths
    variance = weights**2 @ deaths
    lower = stats.gamma.ppf(0.025, mean**2 / variance, scale=variance / mean)
    more = mean + weights.max()
    more_variance = variance + weights.max() ** 2
    upper = stats.gamma.ppf(0.975, more**2 / more_variance, scale=more_variance / more)

    rate = mg.LifeTable.from_frame(small).estimate("standardized_rate", standard="ESP2013")
    expected = 1e5 * np.array([[mean, variance**0.5, lower, upper]])
    assert_allclose((1e5 * rate).summary_frame(), expected)


def test_the_standards_groups_are_joined_or_cut_as_the_table_and_the_user_need():
    abridged = mg.LifeTable.from_frame(mg.regroup_ages(MEN, list(range(0, 90, 10))))
    joined = ESP2013.groupby(np.minimum(ESP2013.index // 10 * 10, 80)).sum()
    assert abridged.standardized_rate("ESP2013") == pytest.approx(np.dot(*by_hand(MEN, joined)))

    table = mg.LifeTable.from_frame(MEN)
    premature = np.dot(*by_hand(MEN.query("30 <= age < 75"), ESP2013.loc[30:70]))
    assert table.standardized_rate("ESP2013", age=30, until=75) == pytest.approx(premature)
    assert table.standardized_rate(ESP2013.loc[30:70], until=75) == pytest.approx(premature)
    with pytest.warns(mg.DataWarning, match="Pass age=60"):
        mg.LifeTable.from_frame(MEN.query("age >= 58")).standardized_rate("WHO2000")
    with pytest.warns(mg.DataWarning, match="taken as open"):
        table.standardized_rate(ESP2013.loc[30:60])
    with pytest.raises(ValueError, match="groups of both"):
        table.standardized_rate("Segi", until=72)


@pytest.mark.parametrize(
    ("standard", "share_from_65"),
    [("ESP2013", 0.195), ("WHO2000", 0.0823), ("Segi", 0.07), ("US2000", 0.1264)],
)
def test_the_standards_have_their_published_share_of_old_people(standard, share_from_65):
    ages = pd.Index(range(111), name="age")
    table = mg.LifeTable.from_rates(pd.Series(0.1 * (ages >= 65), ages))
    assert 10 * table.standardized_rate(standard) == pytest.approx(share_from_65, abs=5e-5)


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.parametrize("width", [1, 5])
def test_the_error_from_counts_is_that_of_changing_each_count(name, width):
    cells = mg.regroup_ages(MEN.query("age >= 60"), list(range(60, 96, width))).set_index("age")

    def estimate(deaths):
        table = mg.LifeTable.from_deaths(deaths, cells.exposure, ax="constant", last_width=np.inf)
        return table.estimate(name, **QUANTITIES[name])

    at_counts = estimate(cells.deaths)
    slopes = [
        (estimate(cells.deaths + 1e-3 * step).estimate - at_counts.estimate) / 1e-3
        for step in np.eye(len(cells))
    ]
    assert_allclose(at_counts.se**2, cells.deaths.to_numpy() @ np.square(slopes), rtol=1e-4)


def test_tables_of_one_set_keep_their_own_deaths_when_selected():
    tables = mg.LifeTable.from_frame(DENMARK.query("year >= 2011"))
    at_65 = tables["male"][2012].estimate("life_expectancy", age=65)
    both = tables.estimate("life_expectancy", age=[0, 65])
    assert_allclose((at_65 - both["male", 2012, 0]).se, both["male", 2012].contrast().se)
    assert both.cov().iloc[0, 2] == 0


def test_a_rate_without_deaths_has_poissons_upper_limit():
    counts = pd.Series([0, 16, 30], pd.Index([0, 1, 2], name="age"))
    rates = mg.LifeTable.from_deaths(counts, 0 * counts + 500).estimate("rate", age=[0, 1])
    log_limits = 16 / 500 * np.exp(stats.norm.ppf([0.025, 0.975]) / 4)
    assert_allclose(rates.conf_int(), [[0, -np.log(0.025) / 500], log_limits])


def test_a_mode_from_noisy_counts_warns():
    with pytest.warns(mg.DataWarning, match="Chance decides"):
        mg.LifeTable.from_frame(MEN).estimate("modal_age")
    smooth = fit(mg.Smooth, "deaths ~ ps(age)", MEN.query("60 <= age <= 98"))
    assert 0.1 < smooth.estimate("modal_age").se.item() < 1


@pytest.mark.parametrize("integration", [None, "midpoint", "exact"])
def test_a_laws_aging_rate_is_the_derivative_of_its_log_hazard(integration):
    res = fit(mg.KannistoLogit, "deaths ~ age", OLD, integration=integration)
    intercept, slope = res.params
    ages = np.array([50, 85.5, 110])
    expected = slope / (1 + np.exp(intercept + slope * ages))
    assert_allclose(res.estimate("aging_rate", age=ages).estimate, expected, rtol=1e-6)
    assert_allclose(res.estimate("rate", age=ages).estimate, res.predict({"age": ages}))


@pytest.mark.parametrize("formula", ["deaths ~ C(age)", "deaths ~ age + I(age >= 80)"])
def test_where_the_hazard_jumps_the_aging_rate_comes_from_the_neighbours(formula):
    res = fit(mg.Gompertz, formula)
    before, after = np.log(res.predict({"age": [79, 81]}))
    assert res.estimate("aging_rate", age=80).estimate.item() == pytest.approx((after - before) / 2)


@pytest.fixture(scope="module", params=["law", "surface"])
def bootstrapped(request):
    is_law = request.param == "law"
    res = fit(mg.KannistoLogit, integration="exact") if is_law else fit(mg.LeeCarter, "deaths ~ 1")
    return res, res.bootstrap(400, rng=0)


@pytest.mark.parametrize("name", QUANTITIES)
def test_a_bootstrap_has_about_the_error_of_the_delta_method(name, bootstrapped):
    res, draws = bootstrapped
    by_delta = res.estimate(name, year=[2003, 2012], **QUANTITIES[name])
    by_draws = draws.estimate(name, year=[2003, 2012], **QUANTITIES[name])
    assert_allclose(by_draws.estimate, by_delta.estimate)
    assert_allclose(by_draws.se, by_delta.se, rtol=0.15)
    assert_allclose(by_draws.contrast("year").se, by_delta.contrast("year").se, rtol=0.15)


def test_a_quantity_needs_only_its_own_ages_and_years():
    res = fit(mg.LeeCarter, "deaths ~ 1", DENMARK.query("sex == 'male' and 20 <= age <= 50"))
    rates = res.predict({"age": [40, 41], "year": [2010, 2011]})
    assert res.estimate("rate", age=40, year=2010).estimate.item() == pytest.approx(rates[0])
    alive = res.estimate("survival", age=40, until=42, cohort=1970)
    assert alive.estimate.item() == pytest.approx(np.exp(-rates.sum()))


def test_a_simulation_is_summarised_path_by_path():
    future = fit(mg.LeeCarter, "deaths ~ 1").simulate(60, nsim=200, rng=0)
    paths = future.life_expectancy([65, 80], year=[2020, 2030])
    estimates = future.estimate("life_expectancy", age=[65, 80], year=[2020, 2030])
    gain = paths[80, 2030] - paths[80, 2020]
    table = estimates.contrast("year")[2030, 80].summary_frame(0.1)
    expected = [gain.mean(), gain.std(), *gain.quantile([0.05, 0.95])]
    assert_allclose(table.iloc[0, :4], expected)

    annuity = future.annuity(65, interest=0.02)
    rate = future.rates(70, year=2030)
    product = future.estimate("annuity", age=65, interest=0.02) * future.estimate(
        "rate", age=70, year=2030
    )
    assert_allclose(product.conf_int().iloc[0], (annuity * rate).quantile([0.025, 0.975]))

    observed = mg.LifeTable.from_frame(MEN).estimate("life_expectancy", age=65)
    loss = estimates[2020, 65] - observed
    assert loss.se.item() == pytest.approx(np.hypot(paths[65, 2020].std(), observed.se.item()))
