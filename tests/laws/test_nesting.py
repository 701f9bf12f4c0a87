"""Every law converges, and never ends below a law nested in it."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg

NESTED = {
    mg.Gompertz: [],
    mg.KannistoLogit: [],
    mg.LogitQ: [],
    mg.Makeham: [mg.Gompertz],
    mg.KannistoMakeham: [mg.KannistoLogit],
    mg.Beard: [mg.Gompertz, mg.KannistoLogit],
    mg.PerksNLS: [mg.Makeham, mg.Beard, mg.KannistoMakeham],
}


def check_all_laws(data, by, **options):
    options |= {"by": by, "exposure": "exposure", "progress": False}
    fits = {law: mg.fit_groups(law, "deaths ~ age", data, **options) for law in NESTED}
    for law, inner in NESTED.items():
        assert len(fits[law].converged) == data.groupby(by).ngroups
        assert fits[law].converged.all(), law
        for simpler in inner:
            assert (fits[law].llf >= fits[simpler].llf - 1e-6).all(), (law, simpler)


@pytest.mark.parametrize("youngest", [30, 80])
def test_france(real_data, youngest):
    france = pd.read_csv(real_data / "france.csv")
    check_all_laws(france[france["age"].between(youngest, 100)], ["sex", "year"])


@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
def test_small_portfolios(family):
    age, portfolio = (values.ravel() for values in np.meshgrid(np.arange(60, 100), np.arange(20)))
    lives = np.ceil(300 * np.exp(-(((age - 60) / 25) ** 2))).astype(int)
    deaths = np.random.default_rng(5).binomial(lives, -np.expm1(-0.002 - np.exp(0.105 * age - 11)))
    data = pd.DataFrame({"portfolio": portfolio, "age": age, "deaths": deaths, "exposure": lives})
    check_all_laws(data, "portfolio", family=family)


def test_a_step_in_the_rates_has_no_maximum_and_is_reported(fit):
    age = np.arange(60, 100)
    data = pd.DataFrame({"age": age, "deaths": np.where(age < 80, 0, 2), "exposure": 10.0})
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(mg.Beard, data).converged
