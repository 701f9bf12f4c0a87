"""A simulation as the standard: each path of the fund follows the same path of the nation."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

pytestmark = pytest.mark.filterwarnings("error")

ADULTS = DENMARK.query("year >= 1995 and age >= 50")
MEN = ADULTS.query("sex == 'male'")
GROUPED = mg.regroup_ages(MEN, [*range(50, 90, 5)], by=["sex", "year"])
FIT = mg.LeeCarter.from_formula("deaths ~ 1", MEN, **POISSON).fit()
NATION = FIT.simulate(70, nsim=6, rng=1)
CENTRAL = FIT.forecast(70)
KNOWN = {"parameter_uncertainty": False}
VALUE = {"year": 2013, "interest": 0.02}


def fund_of(forecast, ratio=1.0):
    """Return cells whose deaths are exactly this multiple of a forecast's fitted rates."""
    cells = forecast.to_frame().query("2008 <= year <= 2012 and 60 <= age < 85")
    deaths = ratio * 1000 * cells["rate"]
    return cells.drop(columns=["rate", "projected"]).assign(exposure=1000.0, deaths=deaths)


FUND = fund_of(CENTRAL)


def fitted(standard, model=mg.RelativeHazard, data=FUND, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, **POISSON, standard=standard, **options).fit()


@pytest.mark.parametrize("model", [mg.RelativeHazard, mg.Brass, mg.ShiftedStandard])
def test_a_fund_like_the_nation_has_its_values_on_every_path(model):
    paths = fitted(NATION, model).simulate(60, **KNOWN)
    assert_allclose(paths.annuity(65, **VALUE), NATION.annuity(65, **VALUE), rtol=1e-8)
    assert_allclose(paths.rates(70, year=2040), NATION.rates(70, year=2040), rtol=1e-8)


def other_nations():
    trend = mg.ConvergingTrend.from_formula("deaths ~ 1", GROUPED, **POISSON).fit()
    yield trend.simulate(70, nsim=6, rng=1), trend.forecast(70)
    yield NATION.scaled(0.8), CENTRAL.scaled(0.8)
    q = CENTRAL.probabilities()[2013][:60]
    table = mg.LifeTable.from_probabilities(q.where(q.index < 109, 1.0))
    yield table.project(NATION, base_year=2005), table.project(CENTRAL, base_year=2005)


@pytest.mark.parametrize(("nation", "central"), list(other_nations()))
def test_so_it_does_in_age_groups_and_on_a_derived_basis(nation, central):
    paths = fitted(nation, data=fund_of(central)).simulate(60, **KNOWN)
    assert_allclose(paths.annuity(65, **VALUE), nation.annuity(65, **VALUE), rtol=1e-10)


def test_so_it_does_for_lives():
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 80, 300)
    lives = pd.DataFrame(
        {"entry": entry, "exit": entry + 4, "birth": 2008.5 - entry, "died": rng.random(300) < 0.1}
    )
    model = mg.RelativeHazard.from_records("died ~ 1", lives, birth="birth", standard=NATION)
    paths = model.fit_constrained("Intercept = 0").simulate(60, **KNOWN)
    assert_allclose(paths.annuity(65, **VALUE), NATION.annuity(65, **VALUE), rtol=1e-10)


NOISY = FUND.assign(deaths=np.random.default_rng(1).poisson(0.8 * FUND["deaths"]))
NOISY_GROUPS = mg.regroup_ages(NOISY, [*range(60, 90, 5)], by="year")


@pytest.mark.parametrize(
    ("model", "data", "options", "rtol"),
    [
        (mg.RelativeHazard, NOISY, {"formula": "deaths ~ age"}, 1e-10),
        (mg.RelativeHazard, NOISY, {"family": "binomial", "estimator": "ratio"}, 1e-10),
        (mg.RelativeHazard, NOISY_GROUPS, {"family": "binomial"}, 1e-10),
        (mg.RelativeHazard, NOISY_GROUPS, {}, 1e-3),  # the ages' weights are the central path's
        (mg.RelativeHazard, NOISY.query("year == 2008").assign(year_width=5), {}, 1e-10),
        (mg.Brass, NOISY, {"slope": "age"}, 1e-10),
        (mg.ShiftedStandard, NOISY, {}, 1e-10),
        (mg.ShiftedStandard, NOISY, {"along": "year"}, 1e-10),
    ],
)
def test_a_path_is_the_prediction_on_that_path_of_the_standard(model, data, options, rtol):
    res = fitted(NATION, model, data, **options)
    found = res.simulate(9 if "year_width" in data else 35, **KNOWN).rates(70, year=2043)
    rows = data.query("age == 70")[:1].assign(year=2043)
    for path in (0, 5):
        on_path = fitted(NATION.life_table(year=range(1995, 2083))[path], model, data, **options)
        assert_allclose(found[path], on_path.model.predict(res.params, rows), rtol=rtol)


def test_the_fund_adds_its_own_error_independently_even_under_the_same_seed():
    nation = FIT.simulate(30, nsim=1500, rng=1)
    res = fitted(nation, data=NOISY)
    national = np.log(nation.rates(70, year=2040))
    rates = res.simulate(30, rng=1).rates(70, year=2040)
    assert_allclose((np.log(rates) - national).std(), res.bse["Intercept"], rtol=0.06)
    assert abs((np.log(rates) - national).corr(national)) < 0.08

    assert_array_equal(res.simulate(30, rng=1, n_jobs=2).rates(70, year=2040), rates)
    first = res.simulate(30, nsim=1100, **KNOWN).rates(70, year=2040)
    assert_allclose(np.log(first), national[:1100] + res.params["Intercept"])
    with pytest.raises(ValueError, match="has only 1,500"):
        res.simulate(30, nsim=2000)
    with pytest.raises(ValueError, match="lacks year 2043"):
        res.simulate(31)


def test_each_sex_follows_its_own_population():
    both = mg.fit_groups(mg.LeeCarter, "deaths ~ 1", ADULTS, "sex", **POISSON)
    nation = both.simulate(70, nsim=6, rng=1)
    expected = nation.annuity(65, **VALUE)
    fund = fund_of(both.forecast(70))
    res = fitted(nation, data=fund)
    groups = mg.fit_groups(mg.RelativeHazard, "deaths ~ 1", fund, "sex", **POISSON, standard=nation)
    for paths in (res.simulate(60, **KNOWN), groups.simulate(60, **KNOWN)):
        pd.testing.assert_frame_equal(paths.annuity(65, **VALUE), expected, rtol=1e-8)

    men = res.simulate(60, rng=1, at={"sex": "male"}, **KNOWN)
    couple = men.joint(nation["female"], (65, 62)).annuity(interest=0.02)
    assert_allclose(couple, nation["male"].joint(nation["female"], (65, 62)).annuity(interest=0.02))
    with pytest.raises(ValueError, match="Its sex is female, male"):
        fitted(nation, data=fund.replace({"sex": {"male": "M"}}))


def test_a_central_forecast_says_that_the_trend_is_left_out():
    res = fitted(CENTRAL)
    with pytest.warns(mg.DataWarning, match="leave out the risk of its trend"):
        res.simulate(10, nsim=5)
    res.simulate(10, nsim=5, process_uncertainty=False)
    assert_allclose(fitted(NATION).params, res.params)
    with pytest.warns(mg.DataWarning, match="leave out its simulated risk"):
        fitted(NATION).forecast(10).rates_conf_int()


def test_a_saved_fit_to_a_basis_keeps_its_tail_and_its_warning():
    basis = CENTRAL.life_table(year=2005).project(0.01, base_year=2005)
    file = io.BytesIO()
    fitted(basis, data=fund_of(basis)).save(file)
    res = mg.load(io.BytesIO(file.getvalue()))
    assert_allclose(res.forecast(60).annuity(65, **VALUE), basis.annuity(65, **VALUE), rtol=1e-10)
    with pytest.warns(mg.DataWarning, match="leave out the risk of its trend"):
        res.simulate(10, nsim=5)


def test_the_remedies_for_saving_work():
    res = fitted(NATION, data=NOISY)
    values = res.simulate(60, rng=2).annuity(65, **VALUE)
    with pytest.raises(ValueError, match="Save the standard's own fit"):
        res.save(io.BytesIO())

    file = io.BytesIO()
    FIT.save(file)
    nation = mg.load(io.BytesIO(file.getvalue())).simulate(70, nsim=6, rng=1)
    for again in (fitted(nation, data=NOISY), pickle.loads(pickle.dumps(res))):
        assert_allclose(again.simulate(60, rng=2).annuity(65, **VALUE), values, rtol=1e-8)
