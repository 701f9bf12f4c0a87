"""Every kind of model by every verb: the answer is checked, or the manual lists the refusal.

To add a verb, write a function with ``@verb``. To add a refusal, add a row to docs/verbs.md.
"""

import io
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg
from tests.catalogue import BINOMIAL, DENMARK, NEGBIN, OLS, POISSON, STANDARD

# Other tests hold the warnings. These small fits draw true ones, such as that of an early last age.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LAST_YEAR = 2012
AGES = np.arange(75, 90)
BOTH = DENMARK.query("year >= 2001 and 75 <= age <= 89")
MEN = BOTH.query("sex == 'male'")
ADULTS = DENMARK.query("sex == 'male' and year >= 2001 and 35 <= age <= 89")
OLDEST = DENMARK.query("sex == 'male' and year >= 2001 and 35 <= age <= 98")
ALL_AGES = DENMARK.query("sex == 'male' and year >= 2008 and age <= 89")
TREND = "deaths ~ age + I(year - 2012)"


def simulate_lives(n=4000):
    """Lives from 2001 to the end of 2012, under about the mortality of `MEN`."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(70, 85, n)
    entry_year = rng.uniform(2001, 2011, n)
    death = np.log(np.exp(0.11 * entry) + rng.exponential(size=n) * 0.11 / np.exp(-11.35)) / 0.11
    end = np.minimum(entry + 2012.99 - entry_year, 95)
    return pd.DataFrame(
        {
            "birth": entry_year - entry,
            "entry": entry,
            "exit": np.minimum(death, end),
            "died": death < end,
            "amount": rng.lognormal(8, 0.5, n),
            "count": rng.integers(1, 4, n),
        }
    )


def with_amounts(cells, amount=50.0):
    """Give every life of the cells the same amount."""
    for name in ("deaths", "exposure"):
        sums = {f"{name}_amount": amount, f"{name}_amount_squared": amount**2}
        cells = cells.assign(**{column: cells[name] * value for column, value in sums.items()})
    return cells


LIVES = simulate_lives()


class Kind(NamedTuple):
    """A model with its data. `traits` are the words by which the manual's table refers to it."""

    model: type
    formula: str
    data: pd.DataFrame
    options: dict
    traits: tuple = ()
    at: dict | None = None

    @property
    def is_lives(self):
        return "lives" in self.traits

    def build(self, data=None):
        constructor = self.model.from_records if self.is_lives else self.model.from_formula
        return constructor(self.formula, self.data if data is None else data, **self.options)


def law(model, options=POISSON, traits=(), formula=TREND, data=MEN, **more):
    return Kind(model, formula, data, options | more, traits)


def whole_life(model):
    return law(model, formula="deaths ~ year", data=ALL_AGES)


def relational(model, options=POISSON, traits=(), **more):
    return law(model, options, traits, "deaths ~ I(year - 2012)", standard=STANDARD, **more)


def surface(model, options=POISSON, traits=(), **more):
    return Kind(model, "deaths ~ 1", MEN, options | more, traits)


def lives(model, formula="died ~ age + I(year - 2012)", traits=(), **more):
    return Kind(model, formula, LIVES, {"birth": "birth"} | more, ("lives", *traits))


MALE = {"sex": "male"}
NO_MAXIMUM = ("no maximum",)
KINDS = {
    "gompertz": law(mg.Gompertz),
    "gompertz by sex": Kind(mg.Gompertz, f"{TREND} + sex", BOTH, POISSON, at=MALE),
    "gompertz by factors": law(mg.Gompertz, formula="deaths ~ C(age) + C(year)"),
    "gompertz negbin": law(mg.Gompertz, NEGBIN),
    "makeham exact": law(mg.Makeham, data=ADULTS, integration="exact"),
    "kannisto": law(mg.KannistoLogit),
    "kannisto ols": law(mg.KannistoLogit, OLS),
    "kannisto rates": law(
        mg.KannistoLogit, {}, ("rates alone",), formula="rate ~ age + I(year - 2012)"
    ),
    "kannisto-makeham": law(mg.KannistoMakeham, data=ADULTS),
    "beard": law(mg.Beard),
    "perks": law(mg.PerksNLS, data=OLDEST),
    "perks by taylor": law(
        mg.PerksNLS,
        traits=("taylor", *NO_MAXIMUM),
        data=ADULTS.query("age >= 60"),
        estimator="taylor",
    ),
    "logit q": law(mg.LogitQ, BINOMIAL),
    "siler": whole_life(mg.Siler),
    "thiele": whole_life(mg.Thiele),
    "heligman-pollard": whole_life(mg.HeligmanPollard),
    "shifted logistic": law(mg.ShiftedLogistic, formula="deaths ~ 1", data=ADULTS, makeham="1"),
    "smooth": law(mg.Smooth, formula="deaths ~ ps(age) + I(year - 2012)"),
    "smooth surface": law(mg.Smooth, formula="deaths ~ wh(age, year, penalty=1000)"),
    "random years": law(mg.Gompertz, formula=f"{TREND} + re(year)"),
    "random curves": Kind(
        mg.KannistoLogit,
        f"{TREND} + re(sex, sd=0.3) + re(sex, curve=age, sd=0.05)",
        BOTH,
        POISSON,
        at=MALE,
    ),
    "random ages": law(mg.Makeham, formula=f"{TREND} + re(age)", data=ADULTS),
    "random level on a standard": law(
        mg.RelativeHazard, formula="deaths ~ I(year - 2012) + re(age)", standard=STANDARD
    ),
    "random years of lives": lives(
        mg.Gompertz, "died ~ age + I(year - 2012) + re(year // 1)", ("smooth of lives",)
    ),
    "relative hazard": relational(mg.RelativeHazard),
    "relative hazard by chi2": relational(mg.RelativeHazard, traits=NO_MAXIMUM, estimator="chi2"),
    "relative hazard by ratio": relational(mg.RelativeHazard, traits=NO_MAXIMUM, estimator="ratio"),
    "brass": relational(mg.Brass, BINOMIAL, standard_kind="rate"),
    "shifted standard": relational(mg.ShiftedStandard),
    "lives": lives(mg.Gompertz),
    "lives by counts": lives(mg.Gompertz, weights="count"),
    "lives by amounts": lives(mg.Gompertz, traits=("amounts",), amounts="amount"),
    "lives in a window": Kind(
        mg.Gompertz,
        "died ~ age + I(year - 2012)",
        LIVES.assign(exit=LIVES["exit"].mask(LIVES["birth"] + LIVES["exit"] > 2012.99 - 1e-9)),
        {"birth": "birth", "start": 2001, "end": 2012.99},
        ("lives",),
    ),
    "cells by amounts": Kind(
        mg.Gompertz,
        "deaths_amount ~ age + I(year - 2012)",
        with_amounts(MEN),
        {"exposure": "exposure_amount"},
        ("amounts", "cells by amounts"),
    ),
    "lives by calendar year": lives(mg.Gompertz, "died ~ age + C(year // 1)"),
    "smooth of lives": lives(
        mg.Smooth, "died ~ ps(age, penalty=100) + I(year - 2012)", ("smooth of lives",)
    ),
    "lives on a standard": lives(mg.RelativeHazard, "died ~ I(year - 2012)", standard=STANDARD),
    "lee-carter": surface(mg.LeeCarterPoisson),
    "lee-carter smooth": surface(mg.LeeCarter, beta="ps(age)", kappa="ps(year)"),
    "lee-carter by sex": Kind(mg.LeeCarter, "deaths ~ sex", BOTH, POISSON, at=MALE),
    "lee-carter adjusted": surface(mg.LeeCarter, OLS, (*NO_MAXIMUM, "stages"), adjust="deaths"),
    "li-lee": Kind(
        mg.LiLee, "deaths ~ 1", BOTH, POISSON | {"population": "sex"}, (*NO_MAXIMUM, "stages"), MALE
    ),
    "linear-link": surface(mg.LinearLink),
    "cbd": surface(mg.CairnsBlakeDowd, BINOMIAL),
    "apc": surface(mg.AgePeriodCohort),
    "m6": surface(mg.M6, BINOMIAL),
    "m7": surface(mg.M7, BINOMIAL),
    "renshaw-haberman": surface(mg.RenshawHaberman, cohort_trend=False),
    "own surface": surface(mg.Surface, predictor="alpha[age] + kappa[year]"),
    "converging trend": surface(mg.ConvergingTrend, traits=("ConvergingTrend",)),
    "converging trend by sex": Kind(
        mg.ConvergingTrend,
        "deaths ~ 1",
        BOTH,
        POISSON | {"population": "sex"},
        ("ConvergingTrend",),
        MALE,
    ),
}


class Case(NamedTuple):
    """A fitted kind, and the sums that several verbs are checked against."""

    kind: Kind
    res: object

    def rows(self):
        frame = pd.DataFrame({"age": AGES, "year": self.time, "width": 1.0, **(self.kind.at or {})})
        if self.kind.model is mg.LinearLink:
            frame["expectancy"] = self.res.expectancy[LAST_YEAR]
        return frame

    @property
    def time(self):
        """The last year. A fit to lives takes an exact time, so it gets the year's middle."""
        return LAST_YEAR + 0.5 if self.kind.is_lives else LAST_YEAR

    @property
    def at(self):
        return {} if self.kind.at is None else {"at": self.kind.at}

    def rates(self):
        return self.res.predict(self.rows()).to_numpy()

    def table(self):
        return self.res.life_table(year=self.time, **self.at)

    def forecast(self, steps=10):
        return self.res.forecast(steps, **self.at)

    def deaths(self):
        data = self.kind.data
        return data["died"] if self.kind.is_lives else data["deaths"]

    def hypothesis(self):
        """Return one that lies two standard errors from the estimate of a well-known parameter."""
        res = self.res
        names = [name for name in res.params.index if not name.startswith("re(")]
        name = [name for name in names if re.search("year|kappa|k\\[|level", name)][-1]
        return f"{name} = {float(res.params[name] + 2 * res.bse[name])!r}", name


@cache
def case_of(name):
    return Case(KINDS[name], KINDS[name].build().fit())


def years_lived(rates):
    """Return the years lived over these single ages, under a constant hazard within each."""
    alive = np.exp(-np.r_[0, np.cumsum(rates)])
    return (-np.diff(alive) / rates).sum()


def assert_within_factor(found, expected, factor):
    ratio = np.asarray(found, dtype=float) / np.asarray(expected, dtype=float)
    assert (np.abs(np.log(ratio)) < np.log(factor)).all(), ratio


VERBS = {}


def verb(name):
    """Register the check of a verb, under the name that the manual's table has for it."""
    return lambda check: VERBS.setdefault(name, check)


# Rates and tables.


@verb("predict")
def predictions_are_near_the_observed_rates(case):
    observed = MEN.query("year == @LAST_YEAR")
    ratio = observed.deaths.sum() / (case.rates() @ observed.exposure)
    assert ratio == pytest.approx(1, abs=0.25 if case.kind.is_lives else 0.06)


@verb("get_prediction")
def intervals_surround_the_prediction(case):
    frame = case.res.get_prediction(case.rows()).summary_frame()
    assert_allclose(frame["mean"], case.rates())
    assert_within_factor(frame.mean_ci_upper - frame.mean_ci_lower, 3.92 * frame.mean_se, 1.1)


@verb("fittedvalues")
def residuals_and_fitted_values_add_up(case):
    response = case.kind.data[case.kind.formula.split()[0]].astype(float)
    assert_allclose(case.res.fittedvalues + case.res.resid_response, response, atol=1e-9)


@verb("life_table")
def a_table_has_the_predicted_rates(case):
    table = case.table()
    assert table.life_expectancy(75, until=90) == pytest.approx(years_lived(case.rates()), abs=0.02)
    survival = np.exp(-np.cumsum(case.rates()[:10]))
    annuity = survival @ 1.03 ** -np.arange(1, 11)
    assert table.annuity(75, interest=0.03, term=10) == pytest.approx(annuity, rel=1e-6)


@verb("life_expectancy_se")
def the_error_of_an_expectancy_is_that_of_the_delta_method(case):
    found = case.table().life_expectancy_se(75, until=90)
    model = case.res.model
    by_hand = case.res.wald_test_nonlinear(lambda b: years_lived(model.predict(b, case.rows())))
    assert found == pytest.approx(np.ravel(by_hand.sd)[0], rel=0.02)


@verb("estimate")
def an_estimate_is_that_of_the_tables_and_of_the_predictions(case):
    where = {"year": case.time, "method": "delta", **case.at}
    expectancy = case.res.estimate("life_expectancy", age=75, until=90, **where)
    assert_allclose(expectancy.estimate, years_lived(case.rates()), atol=0.02)
    assert_allclose(expectancy.se, case.table().life_expectancy_se(75, until=90), rtol=1e-3)

    width = {"width": 1.0} if case.kind.is_lives else {}  # or else it is the hazard at that age
    rates = case.res.estimate("rate", age=AGES, **width, **where)
    predicted = case.res.get_prediction(case.rows())
    assert_allclose(
        rates.summary_frame()[["estimate", "se"]], predicted.summary_frame().iloc[:, :2], rtol=1e-3
    )
    aging = case.res.estimate("aging_rate", age=82, **where)
    assert_allclose(aging.estimate, np.log(case.rates()[8] / case.rates()[6]) / 2, rtol=0.02)

    ratio = case.res.estimate("rate", age=[75, 85], year=case.time, **case.at).contrast(ratio=True)
    lower, upper = ratio.conf_int().iloc[0]
    assert lower <= case.rates()[10] / case.rates()[0] * (1 + 1e-9) <= upper * (1 + 2e-9)


@verb('method="profile"')
def profiled_limits_are_near_those_of_the_delta_method(case):
    where = {"age": 80, "until": 85, "year": case.time, **case.at}
    profiled = case.res.estimate("survival", method="profile", **where).conf_int()
    by_delta = case.res.estimate("survival", method="delta", **where).conf_int()
    assert_allclose(profiled, by_delta, atol=0.25 * np.ptp(by_delta))


@verb("close_rates")
def a_table_can_be_closed(case):
    closed = mg.close_rates(case.table(), fit_ages=(80, 88), from_age=89).set_index("age")["rate"]
    assert closed.index[-1] == 120
    assert_allclose(closed.loc[75:88], case.table().rates.loc[75:88], rtol=1e-9)


@verb("standard=")
def deaths_as_a_fit_expects_have_a_ratio_of_one_against_it(case):
    rows = case.rows().assign(year=LAST_YEAR, exposure=1e4, deaths=1e4 * case.rates())
    fund = mg.RelativeHazard.from_formula("deaths ~ 1", rows, **POISSON, standard=case.res).fit()
    assert fund.smr()["ratio"].iloc[0] == pytest.approx(1, abs=1e-6)


# Futures.


@verb("forecast")
def a_forecast_continues_the_fit(case):
    forecast = case.forecast()
    assert_within_factor(forecast.rates.loc[AGES, LAST_YEAR + 1], case.rates(), 1.25)
    diagonal = np.diag(forecast.rates.loc[75:84])
    annuity = np.exp(-np.cumsum(diagonal)) @ 1.03 ** -np.arange(1, 11)
    assert forecast.annuity(75, interest=0.03, term=10) == pytest.approx(annuity, rel=1e-6)
    in_last_year = forecast.life_expectancy(75, year=LAST_YEAR, until=90)
    assert in_last_year == pytest.approx(years_lived(case.rates()), abs=0.03)


@verb("rates_conf_int")
def forecast_limits_are_those_of_a_simulation(case):
    forecast = case.forecast()
    limits = forecast.rates_conf_int(0.2).loc[(80, LAST_YEAR + 10)]
    # Beside a random index, the limits leave out the error of the parameters.
    draws_parameters = forecast.index_models.empty
    paths = case.res.simulate(
        10, nsim=1000, rng=1, parameter_uncertainty=draws_parameters, **case.at
    ).rates(80, year=LAST_YEAR + 10)
    assert_within_factor(np.ptp(limits), np.ptp(paths.quantile([0.1, 0.9])), 1.2)


@verb("simulate")
def simulated_paths_centre_on_the_forecast(case):
    paths = case.res.simulate(10, nsim=200, rng=1, **case.at)
    values = paths.annuity(75, interest=0.03, term=10)
    central = case.forecast().annuity(75, interest=0.03, term=10)
    assert abs(values.median() - central) < 0.5 * values.std()
    survival = paths.estimate("survival", age=75, until=76, year=LAST_YEAR + 5)
    limits = np.exp(-paths.rates(75, year=LAST_YEAR + 5)).quantile([0.025, 0.975])
    assert_allclose(survival.conf_int().iloc[0], limits, rtol=1e-6)


BOOK = pd.DataFrame(
    {"age": [75, 77.5], "amount": [1, 2], "spouse_age": [np.nan, 76.2], "spouse_share": 0.5}
)


@verb("value")
def a_book_is_worth_its_annuities(case):
    future = case.forecast()
    options = {"interest": 0.03, "term": 8}
    year = future.years[0] + 0.25
    widow = future.joint(future, (77.5, 76.2), status="reversionary", year=year).annuity(**options)
    own = future.annuity(BOOK["age"], year=year, **options) @ BOOK["amount"]
    assert future.value(BOOK, year=year, **options) == pytest.approx(own + widow, rel=1e-9)


@verb("cash_flows")
def discounted_cash_flows_are_the_value(case):
    future = case.forecast()
    for basis in (future, future.life_table(year=future.years[0], until=90)):
        flows = basis.cash_flows(BOOK, term=8)
        discounted = flows @ 1.03 ** -np.arange(9)
        assert basis.value(BOOK, interest=0.03, term=8) == pytest.approx(discounted, rel=1e-9)


@verb("project")
def a_table_comes_back_from_its_forecasts_own_scale(case):
    improved = case.table().project(0.01, base_year=LAST_YEAR, steps=2, on="rate")
    assert_allclose(improved.rates.loc[AGES, LAST_YEAR + 2], 0.99**2 * case.table().rates[AGES])
    forecast = case.forecast()
    base = forecast.life_table(year=LAST_YEAR)
    basis = base.project(forecast.improvement(), base_year=LAST_YEAR, steps=10)
    assert_allclose(basis.probabilities(), forecast.probabilities(), rtol=1e-11)


@verb("scaled")
def a_scaled_table_or_forecast_has_scaled_rates(case):
    assert_allclose(case.table().scaled(0.8).rates, 0.8 * case.table().rates)
    assert_allclose(case.forecast().scaled(0.8).rates, 0.8 * case.forecast().rates)


@verb("blend")
def a_blend_is_half_way_at_the_middle_age(case):
    table = case.table()
    blend = table.blend(table.scaled(0.25), ages=(80, 88))
    assert_allclose(blend.rates[[80, 84, 88]], table.rates[[80, 84, 88]] * [1, 0.5, 0.25])
    forecast = case.forecast()
    blended = forecast.blend(table, ages=(80, 88)).probabilities()
    assert_allclose(blended.loc[80], forecast.probabilities().loc[80])
    assert_allclose(blended.loc[88], table.to_frame()["qx"][88])


@verb("standard=simulation")
def a_fund_with_a_ratio_of_one_follows_each_path(case):
    nation = case.res.simulate(10, nsim=5, rng=1, **case.at)
    rows = case.rows().assign(year=LAST_YEAR, exposure=1e4, deaths=1e4 * case.rates())
    model = mg.RelativeHazard.from_formula("deaths ~ 1", rows, **POISSON, standard=nation)
    fund = model.fit_constrained("Intercept = 0").simulate(10)
    assert_allclose(fund.rates(80), nation.rates(80), rtol=1e-9)


@verb("backtest")
def a_backtest_scores_the_forecast_of_a_refit(case):
    origin = LAST_YEAR - 1
    test = mg.backtest(case.res, 1, origins=[origin], nsim=0, progress=False)
    forecasts = test.forecasts.reset_index().query("age >= 75")
    assert set(forecasts["year"]) == {LAST_YEAR}
    assert_within_factor(forecasts["forecast"].sum(), forecasts["observed"].sum(), 1.15)


# Inference.


@verb("wald_test")
def two_standard_errors_give_a_wald_statistic_of_four(case):
    hypothesis, name = case.hypothesis()
    assert case.res.wald_test(hypothesis).statistic == pytest.approx(4)
    doubled = case.res.wald_test_nonlinear(lambda params: 2 * params[name])
    assert np.ravel(doubled.sd)[0] == pytest.approx(2 * case.res.bse[name], rel=1e-5)


@verb("fit_constrained")
def a_constrained_fit_meets_its_constraint(case):
    hypothesis, name = case.hypothesis()
    restricted = case.res.model.fit_constrained(hypothesis)
    assert restricted.params[name] == pytest.approx(float(hypothesis.split("= ")[-1]))


@verb("lr_test")
def the_likelihood_ratio_is_near_the_wald_statistic(case):
    hypothesis, _ = case.hypothesis()
    test = mg.lr_test(case.res.model.fit_constrained(hypothesis), case.res)
    assert_within_factor(stats.chi2(1).isf(test.pvalue), 4, 1.6)


@verb("score_test")
def the_score_statistic_is_near_the_wald_statistic(case):
    # Renshaw-Haberman's likelihood is far from quadratic, so there the two tests differ more.
    factor = 2.5 if case.kind.model is mg.RenshawHaberman else 1.6
    assert_within_factor(case.res.score_test(case.hypothesis()[0]).statistic, 4, factor)


@verb("profile_conf_int")
def a_profile_interval_is_near_the_wald_interval(case):
    _, name = case.hypothesis()
    limits = case.res.profile_conf_int([name], progress=False).loc[name]
    assert_within_factor(np.ptp(limits), np.ptp(case.res.conf_int().loc[name]), 1.3)


@verb("bootstrap")
def a_bootstrap_has_about_the_standard_error(case):
    _, name = case.hypothesis()
    draws = case.res.bootstrap(25, rng=1, progress=False)
    assert_within_factor(draws.bse[name], case.res.bse[name], 1.8)
    where = {"age": 75, "until": 90, "year": case.time, **case.at}
    se = case.res.estimate("life_expectancy", **where).se
    assert_within_factor(draws.estimate("life_expectancy", **where).se, se, 1.8)


@verb('scale="X2"')
def an_estimated_scale_multiplies_the_variance(case):
    _, name = case.hypothesis()
    scaled = case.res.model.fit(scale="X2")
    expected = case.res.bse[name] * np.sqrt(scaled.scale / case.res.scale)
    if " re(" in case.kind.formula:  # a scale does not multiply the variance of random effects
        expected = case.res.model.fit(scale=scaled.scale).bse[name]
    assert_within_factor(scaled.bse[name], expected, 1.05)


@verb("cov_type=")
def clusters_of_one_row_give_the_robust_covariance(case):
    _, name = case.hypothesis()
    model = case.kind.build(case.kind.data.assign(row=np.arange(len(case.kind.data))))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "row"})
    if "weights" in case.kind.options:  # the lives of one row then move together
        assert clustered.bse[name] > model.fit(cov_type="HC1").bse[name]
    else:
        assert_within_factor(clustered.bse[name], model.fit(cov_type="HC1").bse[name], 1.02)


# Checks of a fit.


@verb("compare")
def a_comparison_of_a_fit_with_itself_is_a_tie(case):
    table = mg.compare({"one": case.res, "other": case.res})
    assert_allclose(table["weight"], 0.5)


@verb("goodness_of_fit")
def the_chi_square_is_the_sum_over_the_cells(case):
    test = case.res.goodness_of_fit()
    expected = case.res.predict(which="deaths")
    poisson_chi2 = ((case.deaths() - expected) ** 2 / expected).sum()
    assert_within_factor(test.statistic, poisson_chi2, 1.5)


@verb("graduation_tests")
def the_signs_are_those_of_the_residuals(case):
    table = mg.graduation_tests(case.res, min_expected=0)
    assert table.loc["signs", "statistic"] == (case.res.resid_response > 1e-9).sum()


@verb("actual_vs_expected")
def actual_and_expected_deaths_are_sums(case):
    total = mg.actual_vs_expected(case.res).iloc[0]
    weights = case.kind.data.get(case.kind.options.get("weights"), 1)
    if "amounts" not in case.kind.traits:
        assert total["actual"] == pytest.approx((weights * case.deaths()).sum())
    assert total["ratio"] == pytest.approx(1, abs=0.01)
    assert total["lower"] < total["ratio"] < total["upper"]

    # With other deaths the same rows are new, and the error of the fit widens the limits.
    data = case.kind.data
    if "end" in case.kind.options:  # a life in force cannot be given a death
        data = data.fillna({"exit": case.kind.options["end"] - data["birth"]})
    response = case.kind.formula.split()[0]
    other = data.assign(**{response: np.roll(data[response], 1)})
    new = mg.actual_vs_expected(case.res, data=other).iloc[0]
    assert new["expected"] == pytest.approx(total["expected"], rel=1e-5)
    widths = [row["excess_upper"] - row["excess_lower"] for row in (new, total)]
    if "taylor" in case.kind.traits:  # an estimate that is not efficient adds more than Poisson's
        assert widths[0] / widths[1] > 2**0.5
    elif "ConvergingTrend" not in case.kind.traits:  # which warns that its past has no error
        assert widths[0] / widths[1] == pytest.approx(2**0.5, rel=0.1)


@verb("fidelity")
def fidelity_has_the_fitted_expectancy(case):
    table = mg.fidelity(case.res, age=75, until=90).reset_index()
    assert table["fitted_expectancy"].iloc[-1] == pytest.approx(years_lived(case.rates()), abs=0.03)


@verb("stability")
def a_window_is_a_fit_to_its_rows(case):
    window = mg.stability(case.res, ages=[(None, 87)]).results.popitem()[1]
    alone = case.kind.build(case.kind.data.query("age <= 87")).fit()
    assert_allclose(window.fittedvalues, alone.fittedvalues, rtol=1e-3)


@verb("fit_groups")
def each_group_is_fitted_as_it_is_alone(case):
    kind = case.kind
    data = pd.concat([kind.data.assign(copy=1), kind.data.assign(copy=2)], ignore_index=True)
    options = kind.options | ({"entry": "entry", "exit": "exit"} if kind.is_lives else {})
    fits = mg.fit_groups(kind.model, kind.formula, data, "copy", progress=False, **options)
    assert_allclose(fits[2].fittedvalues, case.res.fittedvalues, rtol=1e-4)
    assert_allclose(fits.predict()[data["copy"] == 2], case.res.predict(), rtol=1e-4)
    assert_allclose(mg.compare(fits).aic, mg.compare(case.res).aic.iloc[0], rtol=1e-6)


@verb("get_influence")
def cooks_distance_is_at_least_the_square_of_any_dfbeta(case):
    influence = case.res.get_influence()
    leverage = case.res.get_hat_matrix_diag()
    assert ((leverage >= 0) & (leverage < 1 + 1e-8)).all()
    frame = influence.summary_frame().dropna(subset="cooks_d")
    if not case.kind.is_lives:
        n_held = len({"dispersion", *case.res.on_bound} & set(case.res.params.index))
        assert leverage.sum() == pytest.approx(case.res.edf - n_held, abs=0.01)
    largest_dfbeta = frame.filter(like="dfb_").abs().max(axis=1).fillna(0)
    assert (largest_dfbeta**2 <= 1.5 * case.res.edf * frame.cooks_d + 1e-12).all()


@verb("get_margeff")
def the_effect_of_the_last_column_is_a_change_in_the_log_rate(case):
    res = case.res
    effects = res.get_margeff(method="eydx")
    name = effects.names[-1]
    expected = res.params[name]  # where the log rate is linear in the column
    if name in ("year", "I(year - 2012)") and not case.kind.is_lives:
        data = case.kind.data
        which = "probability" if case.kind.options.get("family") == "binomial" else "rate"
        later, earlier = (res.predict(data.assign(year=data.year + h), which) for h in (0.01, 0))
        expected = np.log(later / earlier).mean() / 0.01
    assert effects.margeff[-1] == pytest.approx(expected, rel=1e-3)
    assert 0 < effects.margeff_se[-1] < 1.5 * res.bse[name]


@verb("llnull")
def the_null_model_fits_worse(case):
    res = case.res
    assert res.llnull < res.llf
    assert 0 < res.pseudo_rsquared() <= 1
    if not case.kind.is_lives and res.scale == 1:
        assert res.null_deviance - res.deviance == pytest.approx(2 * (res.llf - res.llnull))


# Files, summaries and plots.


@verb("save")
def a_saved_fit_predicts_as_before(case):
    file = io.BytesIO()
    case.res.save(file)
    opened = Case(case.kind, mg.load(io.BytesIO(file.getvalue())))
    assert_allclose(opened.rates(), case.rates(), rtol=1e-10)
    assert str(opened.res.summary()) == str(case.res.summary())


@verb("plot")
def a_plot_draws_something(case):
    is_law = isinstance(case.res, mg.LawResults)
    figure = case.res.plot(at={"year": LAST_YEAR}) if is_law else case.res.plot()
    assert any(axes.has_data() for axes in figure.axes)
    pyplot.close(figure)


@verb("plot_residuals")
def a_residual_plot_draws_something(case):
    figure = case.res.plot_residuals("age")
    assert any(axes.has_data() for axes in figure.axes)
    pyplot.close(figure)


# The table of refusals.


class Refusal(NamedTuple):
    trait: str
    words: str  # a pattern for the error's message
    verbs: list


# The models as the manual's table names them: their trait, and what the error must say.
TRAITS = {
    "`ConvergingTrend`": ("ConvergingTrend", "no parameters|no likelihood"),
    "`ConvergingTrend`, in fitted years": ("ConvergingTrend", "its smoothing|no sampling error"),
    "estimators that maximise no likelihood": ("no maximum", "finds the maximum|is found"),
    "estimators that maximise no likelihood, or have correlated rows": ("no maximum", "is found"),
    "estimators in stages": ("stages", "in stages"),
    '`estimator="taylor"`': ("taylor", "two regressions"),
    "smooths and random terms of individual lives": ("smooth of lives", "not individual lives"),
    "formulas with no covariate outside a smooth": ("no covariate", "no covariate"),
    "rates without an exposure": ("rates alone", "exposure="),
    "cells by amounts": ("cells by amounts", "too skewed"),
    "individual lives": ("lives", "not individual lives"),
}
PAGE = (Path(__file__).parent.parent / "docs" / "verbs.md").read_text(encoding="utf-8")
LIST_OF_VERBS, TABLE_OF_REFUSALS = PAGE.split("## Refusals")
REFUSALS = [
    Refusal(*TRAITS[models], re.findall("`(.*?)`", verbs))
    for models, verbs in re.findall(r"^\| ([^|]*) \| (`[^|]*) \|", TABLE_OF_REFUSALS, re.MULTILINE)
]


@pytest.mark.parametrize("verb_name", VERBS)
@pytest.mark.parametrize("name", KINDS)
def test_a_model_answers_or_refuses_as_the_manual_says(name, verb_name):
    case = case_of(name)
    traits = case.kind.traits
    if re.fullmatch(r"deaths ~ (1|wh\(.*\))", case.kind.formula):
        traits = (*traits, "no covariate")
    refusals = [r for r in REFUSALS if r.trait in traits and verb_name in r.verbs]
    if not refusals:
        VERBS[verb_name](case)
        return
    with pytest.raises((ValueError, TypeError, AttributeError)) as caught:
        VERBS[verb_name](case)
    assert any(re.search(refusal.words, str(caught.value)) for refusal in refusals), caught.value


def test_every_public_model_is_of_some_kind():
    public = {item for item in vars(mg).values() if hasattr(item, "from_formula")}
    assert public - {mg.Law, mg.ParametricLaw} == {kind.model for kind in KINDS.values()}


def test_the_manual_lists_every_verb_and_no_other():
    assert [name for name in VERBS if f"`{name}`" not in LIST_OF_VERBS] == []
    assert {name for refusal in REFUSALS for name in refusal.verbs} <= VERBS.keys()
