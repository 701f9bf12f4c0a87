import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit

import mortglm as mg
from mortglm.tables.kannisto_closing import LogitLines

AGES = np.arange(60, 101)
CURVES = {
    "kannisto": lambda x: expit(-11 + 0.11 * x),
    "gompertz": lambda x: np.exp(-11 + 0.1 * x),
    "makeham": lambda x: 0.01 + np.exp(-11 + 0.1 * x),
    "beard": lambda x: 1 / (0.8 + np.exp(11 - 0.11 * x)),
    mg.LogitQ: lambda x: np.log1p(np.exp(-11 + 0.11 * x)),
}


@pytest.fixture(scope="module")
def recent(denmark):
    return denmark.query("year >= 2010")


def men_of_2012(frame):
    return frame.query("sex == 'male' and year == 2012").set_index("age")


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("method", CURVES)
def test_a_law_continues_itself(method, counted):
    data = pd.DataFrame({"age": AGES, "rate": CURVES[method](AGES + 0.5)})
    if counted:
        data = data.assign(exposure=1e5, deaths=1e5 * data["rate"])
    closed = mg.close_rates(data, method)
    assert closed["age"].tolist() == list(range(60, 121))
    assert closed["width"].tolist() == [1] * 60 + [np.inf]
    assert_allclose(closed["rate"], CURVES[method](closed["age"] + 0.5), rtol=1e-6)


def test_kannisto_maximises_the_likelihood(recent):
    closed = men_of_2012(mg.close_rates(recent))["rate"]
    rows = men_of_2012(recent)
    old = rows.loc[80:95]

    def loss(line):
        rate = expit(line[0] + line[1] * (old.index - 80).to_numpy())
        return (old["exposure"].array * rate - old["deaths"].array * np.log(rate)).sum()

    level, slope = minimize(loss, [-2, 0.1], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(closed.loc[85:], expit(level + slope * np.arange(5, 41)), rtol=1e-6)
    assert_allclose(closed.loc[:84], rows.eval("deaths / exposure").loc[:84])


def test_gompertz_is_a_poisson_regression(recent):
    old = men_of_2012(recent).loc[70:98]
    design = sm.add_constant(old.index.to_numpy())
    glm = sm.GLM(old["deaths"], design, sm.families.Poisson(), exposure=old["exposure"]).fit()
    closed = mg.close_rates(recent, mg.Gompertz, fit_ages=(70, 99), from_age=99, to_age=105)
    expected = np.exp(np.polyval(glm.params.to_numpy()[::-1], np.arange(99, 106)))
    assert_allclose(men_of_2012(closed)["rate"].loc[99:], expected)


def test_logit_lines_agree_with_polyfit_and_skip_rates_without_a_logit():
    rates = CURVES["kannisto"](AGES + 0.5) * np.random.default_rng(0).uniform(0.9, 1.1, (2, 3, 41))
    rates[1, 2, [22, 25, 34]] = 0, np.nan, 1.5
    used = np.setdiff1d(np.arange(20, 36), [22, 25, 34])
    line = np.polyfit(AGES[used], logit(rates[1, 2, used]), 1)
    new_ages = np.arange(101, 121)
    expected = expit(np.polyval(line, new_ages))
    lines = LogitLines.fit(rates[..., None, 20:36], AGES[20:36] + 0.5)
    assert_allclose(lines.rates(new_ages)[1, 2], expected)

    def close(rates):
        index = pd.MultiIndex.from_product([range(6), AGES], names=["table", "age"])
        data = pd.DataFrame({"rate": rates.ravel()}, index).reset_index()
        return mg.close_rates(data, by="table", from_age=101)["rate"].to_numpy().reshape(2, 3, -1)

    with pytest.raises(ValueError, match=r"table 5: there is no rate, .* at age 85"):
        close(rates)
    rates[1, 2, 25] = 0
    closed = close(rates)
    assert_allclose(closed[1, 2, 41:], expected)
    np.testing.assert_array_equal(closed[..., :41], rates)
    rates[0, 1] = rates[0, 1, ::-1]
    with pytest.raises(ValueError, match=r"table 1: .* do not rise"):
        close(rates)


@pytest.mark.parametrize("method", ["kannisto", "gompertz"])
def test_age_groups_are_fitted_at_mid_age_without_the_open_group(method):
    ages = np.arange(60, 100, 5)
    rates = np.append(CURVES[method](ages[:-1] + 2.5), 0.9)
    data = pd.DataFrame({"age": ages, "width": [5] * 7 + [np.inf], "rate": rates})
    closed = mg.close_rates(data, method)
    assert closed["width"].tolist() == [5] * 5 + [1] * 35 + [np.inf]
    assert_allclose(closed["rate"][5:], CURVES[method](np.arange(85.5, 121)))


@pytest.mark.parametrize("target", [1.0, 0.8])
def test_coale_kisker_follows_its_recursion(recent, target):
    rates = men_of_2012(recent).eval("deaths / exposure").loc[:80].to_dict()
    growth = np.log(rates[80] / rates[65]) / 15
    bend = -(np.log(rates[79] / target) + 31 * growth) / 465
    for age in range(80, 111):
        rates[age] = rates[age - 1] * np.exp(growth + bend * (age - 80))
    closed = men_of_2012(mg.close_rates(recent, "coale-kisker", rate_at_110=target))["rate"]
    assert_allclose(closed.loc[:110], list(rates.values()))
    assert_allclose(closed.loc[110:], target)


@pytest.mark.parametrize("method", ["kannisto", "gompertz", "coale-kisker"])
@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows["exposure"] * 0.2 * 0.98 ** rows["age"], "do not rise"),
        (
            lambda rows: rows["deaths"].where(rows["age"] < 80, 0),
            "fewer than 3 ages|zero or missing",
        ),
        (lambda rows: rows["deaths"].mask(rows["age"] == 40), "no rate.* at age 40"),
    ],
)
def test_a_failure_names_its_table_and_cause(recent, method, counted, spoil, cause):
    data = recent.assign(
        deaths=recent["deaths"].mask(recent.eval("sex == 'male' and year == 2011"), spoil(recent))
    )
    if not counted:
        data = data.eval("rate = deaths / exposure").drop(columns=["deaths", "exposure"])
    with pytest.raises(ValueError, match=rf"table \(male, 2011\): .*({cause})"):
        mg.close_rates(data, method)
    with pytest.warns(mg.DataWarning, match=r"\(male, 2011\).*Left out"):
        closed = mg.close_rates(data, method, errors="drop")
    assert len(closed) == 5 * 121
    assert closed["rate"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kanisto"}, "method must be one of"),
        ({"from_age": 105}, "nearest such age is 99"),
        ({"to_age": 70}, "to_age must be"),
        ({"fit_ages": (95, 80)}, "a first and a last age"),
        ({"fit_ages": (100, 110)}, "fewer than 3 ages"),
        ({"rate_at_110": 0.8}, "belongs to"),
        ({"by": "year"}, "comes twice"),
    ],
)
def test_bad_options_are_named(recent, options, message):
    with pytest.raises(ValueError, match=message):
        mg.close_rates(recent, **options)


def test_other_column_names_and_periods_are_kept(recent):
    data = recent.rename(columns={"age": "x", "width": "n"}).assign(year_width=1, region="north")
    closed = mg.close_rates(data.sample(frac=1, random_state=0), age="x", width="n")
    assert list(closed) == ["sex", "year", "region", "year_width", "x", "n", "rate"]
    assert_allclose(closed["rate"], mg.close_rates(recent)["rate"])
