import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark()
MEN = DENMARK.query("sex == 'male'")
OLD = MEN.query("age >= 60")


def fit(data=MEN, formula="deaths ~ 1", **options):
    options = {"exposure": "exposure"} | options
    return mg.ConvergingTrend.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def trend():
    return fit()


def steady(fall, years=range(1980, 2011)):
    """Rates that fall at one pace, without noise, in a population too large for any prior."""
    cells = pd.MultiIndex.from_product([years, range(30, 80)], names=["year", "age"])
    cells = cells.to_frame(index=False).assign(exposure=1e12)
    return cells.assign(deaths=1e12 * np.exp(0.1 * cells.age - 10 - fall * (cells.year - 2010)))


def by_the_book(data):
    """The method written out step by step: central log rates, and sigma and covariances."""
    deaths, exposure = (
        data.pivot(index="year", columns="age", values=v).to_numpy() for v in ("deaths", "exposure")
    )
    x = np.arange(deaths.shape[1])

    def w(n, half_life):
        return 0.5 ** (np.arange(n - 1, -1, -1) / half_life)

    def mean(values, half_life):
        return np.average(values, axis=0, weights=w(len(values), half_life))

    def fall(z, h):
        r = mean(z[:-1] - z[1:], 5)
        last = np.interp(x, [0, 25, 80, 105], [0.03, 0.02, 0.02, 0])
        return sum(last + (r - last) * 0.5 ** (j / 5) for j in range(1, h + 1))

    n = len(deaths)
    p = (w(n, 10) @ deaths + 0.5) / (w(n, 10) @ exposure + 0.5)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 32) * ((x[:, None] == 0) == (x == 0))
    rho = (deaths.sum(1) / (exposure @ p))[:, None]
    z = np.log(p * (deaths @ kernel + rho) / (exposure * p @ kernel + 1))
    falls = z[:-1] - z[1:]
    start = mean(z - np.outer(np.arange(n)[::-1], mean(falls, 5)), 0.5)
    shares = deaths[-5:].sum(0) / deaths[-5:].sum()
    errors = np.array([(z[t] - fall(z[: t + 1], 5) - z[t + 5]) @ shares for t in range(5, n - 5)])
    noise = np.cov(falls.T, aweights=w(n - 1, 20), ddof=0)
    square = 0.008**2 + 0.08 * max(mean(errors**2, 20) - shares @ noise @ shares, 0)
    g = 2 - 0.014 * x
    lasting = square * np.outer(g, g) * (0.3 + 0.7 * np.exp(-((x[:, None] - x) ** 2) / 450))
    return start - fall(z, 10), lasting, noise


def test_the_method_as_written_out():
    data = MEN.query("age <= 98")
    centre, lasting, noise = by_the_book(data)
    res = fit(data)
    ages = [0, 20, 70, 95]
    assert_allclose(np.log(res.forecast(10).rates[2022]), centre, rtol=1e-12)
    paths = np.log(res.simulate(10, nsim=8000, rng=1).rates(ages, year=2022))
    expected = (10 / 8 * (10 + 100 / 5) * lasting + noise / 2)[np.ix_(ages, ages)]
    deviations = np.sqrt(np.diag(expected))
    assert_allclose(paths.std(), deviations, rtol=0.04)
    assert_allclose(paths.corr(), expected / np.outer(deviations, deviations), atol=0.05)
    plain = np.log(res.forecast(10, drift_uncertainty=False).rates_conf_int().xs(2022, level=1))
    reach = 1.959964 * np.sqrt(np.diag(10 * lasting + noise / 2))
    assert_allclose(plain.upper - centre, reach, rtol=1e-3)


@pytest.mark.parametrize("years", [range(1980, 2011), range(1980, 2011, 5), range(1980, 2011, 10)])
def test_a_steady_fall_fades_into_the_long_term_rate(years):
    res = fit(steady(0.03, years), long_term=0.01)
    assert_allclose(res.improvement, 0.03, rtol=1e-6)
    rates = res.forecast(20 // years.step).rates[2030]
    fall = sum(0.01 + 0.02 * 0.5 ** (j / 5) for j in range(1, 21))
    assert_allclose(np.log(rates), 0.1 * rates.index - 10 - fall, rtol=1e-7)


def test_the_long_term_rate(trend):
    assert_allclose(trend.long_term[[0, 25, 80, 90]], [0.03, 0.02, 0.02, 0.012])
    given = fit(long_term=pd.Series({90: 0.0, 50: 0.02})).long_term
    assert_allclose(given[[0, 50, 70, 99]], [0.02, 0.02, 0.01, 0])
    assert_allclose(fit(long_term=trend.long_term).forecast(5).rates, trend.forecast(5).rates)
    assert_allclose(fit(steady(0.03), long_term="history").long_term, 0.03, rtol=1e-6)
    assert_allclose(fit(steady(-0.01), long_term="history").long_term, 0)


@pytest.mark.parametrize("weight", [1, 0.3])
def test_the_limits_are_those_of_the_paths(weight):
    data = OLD.assign(deaths=OLD.deaths * np.where(OLD.year == 2012, 1.08, 1))
    res = fit(data, weights=np.where(data.year == 2012, weight, 1))
    paths = res.simulate(8, nsim=10_000, rng=2).rates([60, 85, 99], year=[2013, 2020])
    limits = res.forecast(8).rates_conf_int(0.1).loc[paths.columns]
    assert_allclose(
        [(paths < limits.lower).mean(), (paths > limits.upper).mean()], 0.05, atol=0.009
    )


def test_a_seed_names_the_paths():
    res = fit(OLD, weights=np.where(OLD.year == 2012, 0.5, 1))
    short = res.simulate(3, nsim=1200, rng=3)
    long = pickle.loads(pickle.dumps(res)).simulate(9, nsim=1200, rng=3)
    assert_allclose(short.rates(), long.rates(year=short.years), rtol=1e-12)
    with pytest.importorskip("joblib").parallel_config("threading"):
        shared = res.simulate(3, nsim=1200, rng=3, n_jobs=2).rates(70)
    assert_allclose(shared, short.rates(70), rtol=1e-12)


def test_without_uncertainty_a_path_is_the_forecast(trend):
    off = {f"{source}_uncertainty": False for source in ("parameter", "drift", "process")}
    contract = {"age": 65, "year": 2013, "interest": 0.02}
    paths = trend.simulate(60, nsim=2, **off).annuity(**contract)
    assert_allclose(paths, trend.forecast(60).annuity(**contract))


def test_weights_leave_years_out_or_mix_the_futures():
    data = steady(0.02)
    data = data.assign(deaths=data.deaths * np.where(data.year.isin([1995, 2009, 2010]), 1.5, 1))
    late = data.year >= 2009
    out = fit(data, weights=~late & (data.year != 1995))
    assert_allclose(np.log(out.forecast(4).rates[2012]), np.arange(30, 80) / 10 - 10.04, rtol=1e-7)
    with pytest.warns(mg.DataWarning, match="no data for 1995"):
        out.forecast(1).life_expectancy(year=1995, until=80)

    weights = (data.year != 1995) * (1 - 0.75 * late)
    with pytest.warns(mg.DataWarning, match="end in 2009, 2010"):
        high = fit(data, weights=data.year != 1995).forecast(2).rates[2012]
    low = out.forecast(4).rates[2012]
    mixed = fit(data, weights=weights)
    assert_allclose(mixed.forecast(2).rates[2012], high**0.25 * low**0.75)
    paths = mixed.simulate(2, nsim=4000, rng=1).rates(70, year=2012)
    assert (paths > np.sqrt(high * low)[70]).mean() == pytest.approx(0.25, abs=0.03)
    assert "25% of the futures" in str(mixed.summary())


def kinds_of_data():
    lives = MEN.query("age <= 98").assign(exposure=lambda d: d.exposure + d.deaths / 2)
    periods = MEN.query("year >= 1978").assign(year=lambda d: d.year - (d.year - 1978) % 5)
    periods = periods.groupby(["year", "age", "width"], as_index=False)[["deaths", "exposure"]]
    holes = np.random.default_rng(0).random(len(MEN)) < 0.1
    return {
        "abridged": {"data": mg.regroup_ages(MEN, [0, 1, *range(5, 95, 5)])},
        "periods": {"data": periods.sum()},
        "rates": {"formula": "I(deaths / exposure) ~ 1", "exposure": None},
        "lives": {"data": lives, "family": "binomial"},
        "old": {"data": OLD.iloc[::-1]},
        "holes": {"data": MEN[~holes & ~MEN.year.isin([1980, 2005])]},
        "late ages": {"data": MEN.query("year >= 1990 or age < 85")},
    }


@pytest.mark.parametrize("kind", kinds_of_data())
def test_other_kinds_of_data_give_much_the_same_forecast(trend, kind):
    simulation = fit(**kinds_of_data()[kind]).simulate(3 if kind == "periods" else 13, rng=1)
    found = simulation.life_expectancy(65, year=2025)
    expected = trend.simulate(13, rng=1).life_expectancy(65, year=2025)
    # Periods hide some of the latest pace, so they are the furthest off.
    assert found.median() == pytest.approx(expected.median(), abs=expected.std() / 2)
    assert found.std() == pytest.approx(expected.std(), rel=0.25)


@pytest.mark.parametrize("rates", [False, True])
def test_a_small_population(trend, rates):
    deaths = np.random.default_rng(0).binomial(MEN.deaths.astype(int), 0.02)
    small = MEN.assign(deaths=deaths, exposure=0.02 * MEN.exposure)
    assert (deaths == 0).mean() > 0.2
    res = fit(small, "I(deaths / exposure) ~ 1", exposure=None) if rates else fit(small)
    found = res.simulate(10, nsim=400, rng=1).life_expectancy(0, year=2022, until=99)
    expected = trend.forecast(10).life_expectancy(0, year=2022, until=99)
    assert found.quantile(0.1) < expected < found.quantile(0.9) < expected + 4


def test_matrices(trend):
    tables = (MEN.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure"))
    model = mg.ConvergingTrend.from_matrices(*tables, width=[1] * 99 + [np.inf])
    assert_allclose(model.fit().forecast(3).rates, trend.forecast(3).rates)


@pytest.mark.parametrize("close", ["kannisto", False, {"from_age": 90}])
@pytest.mark.parametrize("kind", ["abridged", "lives", "old", "periods"])
def test_given_life_expectancies_are_met(kind, close):
    res = fit(**kinds_of_data()[kind])
    plain = res.forecast(4, close=close)
    targets = plain.life_expectancy() + np.array([-3, 0, 1, 6])
    found = res.forecast(4, expectancy=targets, close=close)
    assert_allclose(found.life_expectancy(), targets, atol=1e-8)
    moved = np.log(found.rates / plain.rates).iloc[:, 3]
    assert_allclose(moved / moved.iloc[0], res.long_term / res.long_term.iloc[0])


def test_paths_lie_around_given_life_expectancies(trend):
    targets = pd.Series({2013: 80.0, 2014: 83.0})
    paths = trend.simulate(2, expectancy=targets, rng=1).life_expectancy()
    assert_allclose(paths.median(), targets, atol=0.05)


def test_a_forecast_is_a_standard(trend):
    forecast = trend.forecast(5)
    fund = forecast.to_frame().query("year >= 2010 and 60 <= age <= 90").assign(exposure=1e4)
    fund = fund.assign(deaths=0.8e4 * fund.rate)
    model = mg.RelativeHazard.from_formula("deaths ~ 1", fund, exposure=1e4, standard=forecast)
    assert np.exp(model.fit().params.iloc[0]) == pytest.approx(0.8)


def test_summary_and_plots(trend):
    summary = trend.summary()
    row = next(line for line in str(summary).splitlines() if line.startswith("age 70"))
    assert row.split()[3:] == [f"{100 * trend.improvement[70]:.2f}", "2.00"]
    assert "age 99" in trend.summary(full=True).as_html()
    assert r"\%" in summary.as_latex()
    shown = trend.plot(10).axes[0].collections[0].get_array().reshape(100, -1)
    rates = np.log(trend.forecast(10).rates)
    assert_allclose(shown[:, -1], 100 * (rates[2021] - rates[2022]))
    assert trend.forecast(5).plot(age=70).axes[0].collections
    assert trend.simulate(5, nsim=50).plot("life_expectancy").axes[0].collections


def test_saving():
    weights = np.where(OLD.year >= 2011, 0.5, 1)
    res = fit(OLD, weights=weights, long_term="history", subset=OLD.year > 1980)
    res.save(file := io.BytesIO())
    opened = mg.load(io.BytesIO(file.getvalue()))
    assert str(opened.summary()) == str(res.summary())
    assert_allclose(*(r.simulate(3, nsim=9, rng=1).rates() for r in (res, opened)))


def test_it_has_no_likelihood(trend):
    other = mg.LeeCarter.from_formula("deaths ~ 1", MEN, exposure="exposure").fit()
    for compare in (mg.compare, mg.lr_test, mg.anova):
        with pytest.raises(TypeError, match=r"no likelihood.*backtest"):
            compare(other, trend)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DENMARK}, "takes one population"),
        ({"data": DENMARK, "formula": "deaths ~ sex"}, "no covariates"),
        ({"data": MEN.query("year > 2002")}, "11 years.*there are 10"),
        ({"weights": np.where(MEN.year > 1980, 0.5, 1)}, "full weight, and there are 7"),
        ({"weights": np.where(MEN.age == 50, 0.5, 1)}, "Age 50 has no row of weight 1"),
        ({"weights": 2}, "above 1"),
        ({"weights": 0.99 ** (2012 - MEN.year)}, "39 different values"),
        ({"long_term": 1.5}, "0.015 for 1.5 %"),
        ({"long_term": pd.Series({0: np.nan})}, "not nan"),
        ({"long_term": pd.Series({2020: 0.01})}, "labelled by ages"),
        ({"long_term": "own"}, '"history"'),
        ({"family": "negbin"}, "family must be one of"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (80, "Series"),
        (pd.Series({2014: 80}), "no positive number for 2013"),
        (pd.Series({2013: 80, 2014: 300}), "300 in 2014"),
    ],
)
def test_bad_targets(trend, targets, message):
    with pytest.raises(ValueError, match=message):
        trend.forecast(2, expectancy=targets)
