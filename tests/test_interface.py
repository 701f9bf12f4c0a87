"""What holds across the package: keywords, rebuilt models, and the labels of tables."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from mortglm.base.model import MortalityModel

MODELS = [
    model
    for model in map(vars(mg).get, mg.__all__)
    if isinstance(model, type) and issubclass(model, MortalityModel)
]


@pytest.fixture
def men(denmark):
    return denmark.query("sex == 'male' and 70 <= age <= 89 and year >= 2003")


@pytest.mark.parametrize("model", MODELS)
def test_a_model_shows_its_keywords_and_refuses_others(model, men):
    shown = inspect.signature(model.__init__).parameters
    assert {"exposure", "family", "weights"} <= shown.keys()
    assert "options" not in shown
    with pytest.raises(TypeError, match="unexpected keyword argument 'exposur'"):
        model.from_formula("deaths ~ 1", men, exposur="exposure")


def test_derived_tables_show_their_keywords_and_keep_k(men):
    link = mg.LinearLink.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    assert "rotation_start" in inspect.signature(link.rates).parameters
    with pytest.raises(TypeError, match=r"life_table\(\).*Did you mean 'anchor'"):
        link.life_table(13, ancor=3)
    assert link.life_table([13, 14])[14.0].k == pytest.approx(link.life_table(14).k)


def test_lee_carter_poisson_warns_of_another_family(men):
    with pytest.warns(mg.DataWarning, match="Use mg.LeeCarter"):
        mg.LeeCarterPoisson.from_formula("deaths ~ 1", men, exposure="exposure", family="negbin")


def test_a_rebuilt_model_keeps_a_constant_exposure(men):
    res = mg.Gompertz.from_formula("deaths ~ age + year", men, exposure=1000).fit()
    window = mg.stability(res, ages=[(70, 79)]).results["ages 70-79"]
    new = {"age": 75, "year": 2010}
    assert_allclose(window.predict(new, "deaths"), 1000 * window.predict(new))


def test_a_rebuilt_model_cuts_sigma_to_its_rows(men):
    data = men.query("year == 2012").assign(deaths=lambda d: d.deaths.mask(d.age == 74, 0))
    sigma = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(20), range(20))) + np.diag(data.age / 1e4)
    options = {"exposure": "exposure", "sigma": sigma}
    with pytest.warns(mg.DataWarning, match="Left out"):
        whole, part = (
            mg.Gompertz.from_formula(
                "deaths ~ age", data, data.age.between(72, last), **options
            ).fit()
            for last in (89, 80)
        )
        window = mg.stability(whole, ages=[(72, 80)]).results["ages 72-80"]
    assert_allclose([window.params, window.bse], [part.params, part.bse])


def test_an_unknown_method_is_a_fault_of_the_call(men):
    with pytest.raises(ValueError, match="method must be one of"):
        mg.fit_groups(mg.Gompertz, "deaths ~ age", men, "year", exposure="exposure", method="bgfs")


def test_a_forecasts_tables_are_labelled_by_year(men):
    res = mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    tables = mg.LifeTable.from_frame(res.forecast(3).to_frame())
    assert tables.labels.tolist() == list(range(2003, 2016))
