"""Contrasts, means, arithmetic, tests and ranks, against sums on the covariance matrix."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DENMARK = mg.datasets.load_denmark()
CELLS = DENMARK.query("year >= 2005 and 60 <= age <= 98")
YEARS = [2012, 2005, 2008]
Z = stats.norm.isf(0.025)


def fit(formula="deaths ~ age * sex + year * sex", law=mg.KannistoLogit, data=CELLS):
    return law.from_formula(formula, data, exposure="exposure").fit()


RES = fit()
E65 = RES.estimate("life_expectancy", age=65, at={"year": YEARS})
RATES = RES.estimate("rate", age=85, at={"year": YEARS})


def poisson_rates(deaths):
    """Independent rates by region, whose logs have the variance 1 / deaths."""
    counts = pd.DataFrame([deaths, [50] * len(deaths)], pd.Index([0, 1], name="age"))
    counts = counts.rename_axis(columns="region")
    return mg.LifeTable.from_deaths(counts, 0 * counts + 1e3).estimate("rate", age=0)


def test_the_index_has_a_level_for_all_that_varies():
    assert E65.index.tolist() == [(sex, year) for sex in ("female", "male") for year in YEARS]
    assert E65.summary_frame().columns.tolist() == ["estimate", "se", "lower", "upper"]
    by_keyword = RES.estimate("life_expectancy", age=[65, 80], year=YEARS)
    assert by_keyword.index.names == ["sex", "year", "age"]
    assert_allclose(by_keyword[:, :, 65].cov(), E65.cov())
    lone = RES.estimate("life_expectancy", age=65, at={"year": 2012, "sex": "male"})
    assert_allclose(lone.summary_frame(), E65["male", 2012].summary_frame())


def test_the_covariance_is_that_of_a_numerical_jacobian():
    def expectancies(params):
        return RES.life_table(params=params, year=YEARS).life_expectancy(65).to_numpy()

    steps = 1e-6 * np.diag(RES.bse)
    jacobian = np.transpose(
        [expectancies(RES.params + s) - expectancies(RES.params - s) for s in steps]
    )
    jacobian /= 2 * np.diag(steps)
    assert_allclose(E65.cov(), jacobian @ RES.cov_params().to_numpy() @ jacobian.T, atol=1e-7)


@pytest.mark.parametrize(
    ("level", "against", "weights"),
    [
        ("sex", None, np.kron([[-1, 1]], np.eye(3))),
        ("sex", "male", np.kron([[1, -1]], np.eye(3))),
        ("year", None, np.kron(np.eye(2), [[-1, 1, 0], [-1, 0, 1]])),
        ("year", 2008, np.kron(np.eye(2), [[1, 0, -1], [0, 1, -1]])),
        ("year", "mean", np.kron(np.eye(2), np.eye(3) - 1 / 3)),
        ("year", "pairs", np.kron(np.eye(2), [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])),
        (None, ("male", 2008), np.eye(5, 6) - np.eye(6)[5]),
    ],
)
def test_a_contrast_is_a_weighted_sum(level, against, weights):
    contrast = E65.contrast(level, against=against)
    assert_allclose(contrast.cov(), weights @ E65.cov().to_numpy() @ weights.T, atol=1e-12)
    table = contrast.summary_frame()
    assert_allclose(table["estimate"], weights @ E65.estimate)
    assert_allclose(table["upper"] - table["estimate"], Z * table["se"])
    assert_allclose(table["pvalue"], 2 * stats.norm.sf(abs(table["estimate"] / table["se"])))


def test_a_difference_of_differences():
    change = E65.contrast("sex").contrast("year", against=2005)
    weights = np.array([-1, 1, 0, 1, -1, 0])
    assert change.index.tolist() == [("male", 2012), ("male", 2008)]
    assert change.se.iloc[0] ** 2 == pytest.approx(weights @ E65.cov() @ weights)


@pytest.mark.parametrize(
    "weights",
    [[1, 2, 5], {2008: 5, 2005: 2, 2012: 1}, pd.Series({2005: 2, 2008: 5, 2012: 1, 1999: 7})],
)
def test_a_weighted_mean(weights):
    matrix = np.kron(np.eye(2), [[1 / 8, 2 / 8, 5 / 8]])
    mean = E65.mean("year", weights=weights)
    assert_allclose(mean.estimate, matrix @ E65.estimate)
    assert_allclose(mean.cov(), matrix @ E65.cov().to_numpy() @ matrix.T, atol=1e-12)


def test_weights_may_differ_between_the_means():
    exposure = CELLS.groupby(["year", "sex"])["exposure"].sum()
    weights = exposure.swaplevel()[E65.index]
    expected = (weights * E65.estimate).groupby("year").sum() / weights.groupby("year").sum()
    assert_allclose(E65.mean("sex", weights=exposure).estimate, expected[YEARS])


def test_arithmetic_keeps_the_covariance_of_separate_calls():
    women = RES.estimate("life_expectancy", age=65, at={"year": YEARS[::-1], "sex": "female"})
    gap = E65["male"] - women
    assert_allclose(gap.summary_frame(), E65.contrast("sex").summary_frame())
    ratio = RATES["male"] / RATES["female"]
    assert_allclose(ratio.summary_frame(), RATES.contrast("sex", ratio=True).summary_frame())
    assert_allclose((E65 - E65.mean("year")).se, E65.contrast("year", against="mean").se)
    assert_allclose((E65 + E65).se, 2 * E65.se)
    assert_allclose((E65 * E65).se, (E65**2).se)


def test_constants_carry_the_limits_and_tests_with_them():
    ratio = RATES.contrast("sex", ratio=True)
    table = ratio.summary_frame()
    per_cent = (100 * (ratio - 1)).summary_frame()
    assert_allclose(per_cent[["lower", "upper"]], 100 * (table[["lower", "upper"]] - 1))
    assert_allclose(per_cent["statistic"], table["statistic"])
    assert_allclose((1 - ratio).conf_int(), 1 - table[["upper", "lower"]])
    assert_allclose((np.float64(1) / ratio).conf_int(), 1 / table[["upper", "lower"]])
    assert_allclose(np.log(ratio).conf_int(), np.log(table[["lower", "upper"]]))
    factors = pd.Series({"male": 2.0, "female": 3.0}).rename_axis("sex")
    assert_allclose((factors * RATES).conf_int(), RATES.conf_int().mul(factors, axis=0, level=0))


def test_separate_data_are_independent_and_the_same_data_warn():
    men = fit("deaths ~ age", data=CELLS.query("sex == 'male'")).estimate("rate", age=85)
    rows = CELLS.query("sex == 'female'")
    women = fit("deaths ~ age", data=rows).estimate("rate", age=85)
    assert_allclose((men - women).se, np.hypot(men.se, women.se))
    with pytest.warns(mg.DataWarning, match="same deaths"):
        women - fit("deaths ~ age", mg.Gompertz, rows).estimate("rate", age=85)


def test_the_joint_test_of_independent_rates_is_the_test_of_homogeneity():
    deaths = np.array([40, 55, 70, 48])
    mean = np.average(np.log(deaths), weights=deaths)
    test = poisson_rates(deaths).test("region")
    assert test["statistic"] == pytest.approx(deaths @ (np.log(deaths) - mean) ** 2)
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(test["statistic"], 3))


def test_a_joint_test_does_not_depend_on_a_noisy_first_level():
    assert poisson_rates([1, 40_000, 40_100, 40_900]).test("region")["df"] == 3


def test_differences_that_one_coefficient_makes_are_one_hypothesis():
    women = CELLS.query("sex == 'female'")
    cells = women.assign(half=(women.age + women.year) % 2 == 0)
    res = fit("deaths ~ age + year + half", data=cells)
    test = res.estimate("life_expectancy", age=[65, 80], year=YEARS).test("half")
    assert test["df"] == 1
    assert test["pvalue"] == pytest.approx(res.pvalues["half[T.True]"], rel=0.01)


def test_a_test_within_each_year_is_the_square_of_its_contrast():
    tests = E65.test("sex", by="year")
    assert tests.index.tolist() == YEARS
    assert_allclose(tests["statistic"], E65.contrast("sex").summary_frame()["statistic"] ** 2)


def test_simultaneous_limits_of_independent_values_are_sidaks():
    rates = poisson_rates([400, 550, 700, 480])
    expected = rates.conf_int(1 - 0.95**0.25)
    assert_allclose(rates.conf_int(adjust="simultaneous"), expected, rtol=1e-3)


def test_simultaneous_limits_of_one_value_in_many_forms_are_its_own():
    ratios = fit("deaths ~ age + sex", mg.Gompertz).estimate("rate", age=range(60, 90))
    ratios = ratios.contrast("sex", ratio=True)
    assert_allclose(ratios.conf_int(adjust="simultaneous"), ratios.conf_int(), rtol=1e-4)


def test_ranks_are_uncertain_only_among_close_values():
    ranks = poisson_rates([100, 500, 505, 510, 900]).rank(ascending=False)
    assert ranks["estimate"].tolist() == [5, 4, 3, 2, 1]
    assert ranks["lower"].tolist() == [5, 2, 2, 2, 1]
    assert ranks["upper"].tolist() == [5, 4, 4, 4, 1]
    assert E65.rank("sex")["estimate"].tolist() == [2, 2, 2, 1, 1, 1]


def test_ranks_count_the_correlation():
    # The years' intervals overlap, but one slope orders them all.
    rates = RES.estimate("rate", age=85, at={"sex": "male", "year": [2011, 2011.01, 2011.02]})
    assert rates.conf_int()["lower"].max() < rates.conf_int()["upper"].min()
    assert (rates.rank()["se"] == 0).all()


def test_a_pickle_keeps_the_link_to_its_fit():
    stored = pickle.loads(pickle.dumps(E65["male"] * 2))
    assert_allclose((stored / 2 - E65["female"]).se, E65.contrast("sex").se)


def test_a_summary_says_what_it_shows():
    summary = RATES.contrast("sex", ratio=True).summary(adjust="holm")
    assert "Rate at 85: ratio to female" in summary.as_text()
    assert "holm" in summary.as_html()
    assert "$<$0.001" in summary.as_latex()
    assert_frame_equal(summary, RATES.contrast("sex", ratio=True).summary_frame(adjust="holm"))


def test_a_forest_plot_draws_each_interval():
    ratios = RATES.contrast("sex", ratio=True)
    figure = ratios.plot()
    (axes,) = figure.axes
    assert_allclose([line[:, 0] for line in axes.collections[0].get_segments()], ratios.conf_int())
    assert [label.get_text() for label in axes.get_yticklabels()] == [f"male, {y}" for y in YEARS]
    assert axes.get_xscale() == "log"
    pyplot.close(figure)


def test_many_populations_form_no_covariance():
    rates = poisson_rates(np.random.default_rng(0).poisson(100, 5000))
    tracemalloc.start()
    rates.contrast().summary_frame()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RES.estimate("life_expectancey"), "Did you mean 'life_expectancy'"),
        (lambda: RES.estimate("life_expectancy", sex="male"), "takes age, until"),
        (lambda: RES.estimate("rate"), "needs age="),
        (lambda: RES.estimate("rate", age="old"), "age must be a number"),
        (lambda: RES.estimate("rate", age=80, method="wald"), "method must be"),
        (lambda: RES.estimate("rate", age=80, at={"year": []}), "must list distinct"),
        (lambda: RES.estimate(lambda table: table), "must return a number"),
        (lambda: E65.contrast("region"), "do not vary by 'region'"),
        (lambda: E65.contrast("sex", against="men"), "a level of sex"),
        (lambda: E65["male", 2012].contrast(), "only one estimate"),
        (lambda: E65.contrast("sex").contrast("year", ratio=True), "needs positive"),
        (lambda: E65.summary_frame(adjust="holm"), "have none"),
        (lambda: E65.contrast("sex").summary_frame(adjust="tukey"), "multipletests"),
        (lambda: E65.mean("year", weights={2012: 1}), "lack 2005, 2008"),
        (lambda: E65.mean("year", weights=[1, -1, 1]), "not negative"),
        (lambda: E65["male"] - RES.estimate("rate", age=80, year=2012), "levels of one"),
        (lambda: E65 * [1, 2], "not with this list"),
        (lambda: E65["estimate"], "summary_frame"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        call()
