"""Gompertz's law is a GLM, so its contrasts are those of emmeans 1.8.4 (benchmarks/emmeans.R)."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortglm as mg

REFERENCE = json.loads((Path(__file__).parent / "emmeans.json").read_text(encoding="utf-8"))
CELLS = mg.datasets.load_denmark().query("year >= 2009 and 70 <= age <= 89")
# R lists the pairs by their later level, and we by their earlier one.
PAIRS = [0, 1, 3, 2, 4, 5]


@pytest.fixture(scope="module", params=["poisson", "quasi"])
def case(request):
    formula = "deaths ~ age * sex + age * C(year)"
    model = mg.Gompertz.from_formula(formula, CELLS, exposure="exposure")
    rates = model.fit(scale="X2" if request.param == "quasi" else None).estimate("rate", age=85)
    return rates, {name: np.array(table).T for name, table in REFERENCE[request.param].items()}


def test_rates(case):
    rates, emmeans = case
    assert_allclose(rates["male"].summary_frame(), emmeans["rates"], rtol=1e-6)


def test_pairs_with_holms_correction(case):
    rates, emmeans = case
    pairs = rates["male"].contrast("year", against="pairs", ratio=True)
    table = pairs.summary_frame(adjust="holm")[["estimate", "se", "statistic", "pvalue"]]
    assert table.index[0] == "2010 / 2009"
    assert_allclose(table, emmeans["holm"][PAIRS], rtol=1e-5)


def test_simultaneous_limits_and_tests(case):
    rates, emmeans = case
    pairs = rates["male"].contrast("year", against="pairs", ratio=True)
    table = pairs.summary_frame(adjust="simultaneous")
    # Both sides simulate.
    assert_allclose(table[["lower", "upper"]], emmeans["simultaneous"][PAIRS, :2], atol=3e-4)
    assert_allclose(table["pvalue"], emmeans["simultaneous"][PAIRS, 2], atol=4e-3)


def test_ratios_to_the_mean(case):
    rates, emmeans = case
    table = rates["male"].contrast(against="mean", ratio=True).summary_frame(adjust="fdr_bh")
    assert_allclose(table.drop(columns=["lower", "upper"]), emmeans["against_mean"], rtol=1e-5)


def test_the_joint_test(case):
    rates, emmeans = case
    df, f_ratio, pvalue = emmeans["joint"][0]
    test = rates.test("year")  # the years differ alike in both sexes, which adds no hypothesis
    assert test["df"] == df
    assert test["statistic"] / (1 if "df_denom" in test else df) == pytest.approx(f_ratio, abs=1e-3)
    if "df_denom" in test:  # emmeans refers its joint test to chi-square even under a scale
        pvalue = stats.f.sf(f_ratio, df, len(CELLS) - 10)
    assert test["pvalue"] == pytest.approx(pvalue, rel=1e-2, abs=0)


def test_marginal_means(case):
    rates, emmeans = case
    means = rates.mean("year").summary_frame()
    assert_allclose(means[["estimate", "se"]], emmeans["means"], rtol=1e-6)
    geometric = np.exp(np.log(rates).mean("year")).summary_frame()
    assert_allclose(geometric, emmeans["geometric_means"], rtol=1e-6)
