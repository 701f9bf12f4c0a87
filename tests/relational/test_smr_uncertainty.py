"""A mortality ratio has the uncertainty of its fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("ignore:Repeated age-year cells")

AGES = np.arange(60, 100)
STANDARD = pd.Series(np.exp(-10.8 + 0.1 * AGES), pd.Index(AGES, name="age"))


def cells(rng, n_schemes=30):
    data = pd.DataFrame({"age": np.tile(AGES, n_schemes), "exposure": 300.0})
    data["scheme"] = np.repeat(np.arange(n_schemes), len(AGES))
    data["expected"] = data["exposure"] * STANDARD[data["age"]].to_numpy()
    frailty = rng.gamma(25, 1 / 25, n_schemes)[data["scheme"]]
    return data.assign(deaths=rng.poisson(data["expected"] * frailty))


def lives(rng, n):
    entry = rng.integers(70, 95, n)
    time = rng.exponential(1 / STANDARD[entry].to_numpy())
    data = pd.DataFrame({"entry": entry, "exit": entry + np.minimum(time, 1), "died": time < 1})
    return data.assign(pension=rng.lognormal(8, 0.7, n), band=np.arange(n) % 2)


def model(data, **options):
    return mg.RelativeHazard.from_formula(
        "deaths ~ 1", data, exposure="exposure", standard=STANDARD, **options
    )


DATA = cells(np.random.default_rng(1))
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["scheme"]}}


def log_width(table):
    return np.log(table["upper"] / table["lower"]).to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "X2"},
        {"scale": 3},
        {"cov_type": "HC0"},
        {"cov_type": "HC3"},
        CLUSTERS,
        CLUSTERS | {"use_t": False},
    ],
)
def test_the_ratio_has_the_interval_of_the_intercept(options):
    res = model(DATA).fit(**options)
    smr = res.smr()
    # Garwood's limits are wider than Wald's, by about one death in the effective count.
    assert_allclose(log_width(smr), np.diff(res.conf_int().to_numpy())[0], rtol=0.02)
    assert (
        res.smr(alpha=smr["pvalue"].item())[["lower", "upper"]].sub(1).abs().min(axis=None) < 1e-6
    )
    res.remove_data()
    assert_allclose(res.smr(), smr)


def test_a_group_has_the_clustered_interval_of_its_own_rows():
    res = model(DATA).fit(**CLUSTERS)
    rows = DATA.query("scheme < 8")
    expected = rows["expected"].to_numpy()
    glm = sm.GLM(rows["deaths"], np.ones(len(rows)), sm.families.Poisson(), exposure=expected)
    own = glm.fit(cov_type="cluster", cov_kwds={"groups": rows["scheme"]}, use_t=True)
    is_early = DATA["scheme"] < 8
    for table in (res.smr(is_early), mg.actual_vs_expected(res, is_early, data=DATA)):
        assert_allclose(log_width(table)[1], np.diff(own.conf_int().to_numpy())[0], rtol=0.04)


def test_a_lone_cluster_has_the_scatter_between_clusters():
    table = model(DATA).fit(**CLUSTERS).smr(DATA["scheme"])
    assert_allclose(log_width(table).mean(), 4.1 * np.log(table["ratio"]).std(), rtol=0.15)


def test_the_negative_binomial_variance_is_that_of_the_total():
    res = model(DATA, family="negbin").fit()
    mean = res.fittedvalues
    variance = (mean + res.params["dispersion"] * mean**2).sum()
    assert_allclose(log_width(res.smr()), 2 * 1.96 * variance**0.5 / mean.sum(), rtol=0.02)


def test_a_ratio_by_amounts_is_in_money_with_the_variance_of_its_expected_deaths():
    data = lives(np.random.default_rng(2), 20_000)
    res = mg.RelativeHazard.from_records(
        "died ~ 0 + C(band)", data, amounts="pension", standard=STANDARD
    ).fit()
    table = res.smr("band")
    assert_allclose(table["actual"], (data["pension"] * data["died"]).groupby(data["band"]).sum())
    assert_allclose(table["ratio"], np.exp(res.params))
    variance = (data["pension"] ** 2 * res.fittedvalues).groupby(data["band"]).sum()
    assert_allclose(log_width(table), 2 * 1.96 * variance**0.5 / table["actual"], rtol=0.03)
    assert_allclose(log_width(mg.actual_vs_expected(res, "band")), log_width(table))


def test_counts_of_identical_lives_keep_the_exact_interval():
    data = lives(np.random.default_rng(3), 200).assign(count=3)
    counted = mg.RelativeHazard.from_records("died ~ 1", data, weights="count", standard=STANDARD)
    repeated = mg.RelativeHazard.from_records("died ~ 1", pd.concat([data] * 3), standard=STANDARD)
    assert_allclose(counted.fit().smr(), repeated.fit().smr())
