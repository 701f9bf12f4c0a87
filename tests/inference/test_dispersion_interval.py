"""The default interval of the negative binomial's dispersion."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortglm as mg
from mortglm.inference.dispersion import DispersionProfile
from tests.catalogue import EXAMPLES, NEGBIN, OLD, fitted


def test_the_limits_are_those_of_a_cox_reid_profile_of_glms():
    res = fitted("gompertz negbin")
    design = res.model.exog

    def adjusted(a):
        family = sm.families.NegativeBinomial(alpha=a)
        glm = sm.GLM(OLD.deaths.to_numpy(), design, family, exposure=OLD.exposure.to_numpy()).fit()
        weights = glm.mu / (1 + a * glm.mu)
        return glm.llf - np.linalg.slogdet(design.T * weights @ design)[1] / 2

    top = -optimize.minimize_scalar(lambda x: -adjusted(np.exp(x)), bounds=(-9, -4)).fun
    for alpha in (0.5, 0.05, 0.001):
        falls = [2 * (top - adjusted(a)) for a in res.conf_int(alpha).loc["dispersion"]]
        assert_allclose(falls, stats.t.isf(alpha / 2, res.df_resid) ** 2, rtol=1e-3)
    assert_allclose(res.conf_int()[-1:], res.profile_conf_int("dispersion", reml=True))


@pytest.mark.parametrize("name", ["gompertz", "lee-carter negbin", "apc", "li-lee"])
def test_it_survives_remove_data_at_every_level(name):
    data = EXAMPLES[name].data
    data = data.assign(deaths=data.deaths * np.random.default_rng(0).gamma(100, 0.01, len(data)))
    kept, res = (EXAMPLES[name].build(data.round(), family="negbin").fit() for _ in range(2))
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert str(res.summary()) == str(kept.summary())
    lower, upper = np.array([res.conf_int(a).loc["dispersion"] for a in (0.3, 0.01, 1e-12)]).T
    assert_allclose(upper[1], kept.conf_int(0.01).loc["dispersion", 1])
    assert (np.diff([0, *lower[::-1], *upper]) >= 0).all()


def test_on_its_bound_it_is_left_to_the_profile_as_any_parameter_is():
    exact = OLD.assign(deaths=fitted("gompertz").fittedvalues.round())
    res = EXAMPLES["gompertz"].build(exact, **NEGBIN).fit()
    assert res.on_bound == ["dispersion"]
    assert res.conf_int().loc["dispersion"].isna().all()
    assert "profile_conf_int" in str(res.summary())
    lower, upper = res.profile_conf_int("dispersion").iloc[0]
    assert lower == 0 < upper < 1e-3


def test_a_dispersion_that_is_held_has_no_width():
    res = fitted("gompertz negbin").model.fit_constrained("dispersion = 0.01")
    assert_allclose(res.conf_int().loc["dispersion"], 0.01)


def test_it_is_computed_once_and_only_when_asked_for(monkeypatch):
    calls = []
    build = DispersionProfile.tabulate
    monkeypatch.setattr(
        DispersionProfile, "tabulate", lambda *args: calls.append(1) or build(*args)
    )
    res = mg.Gompertz.from_formula("deaths ~ age + sex", OLD, **NEGBIN).fit()
    res.t_test("age"), res.get_prediction().conf_int()
    assert not calls
    res.summary(), res.conf_int(0.2)
    assert len(calls) == 1
