import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg


def glm(formula, data):
    return smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.exposure)


def test_table_agrees_with_glm(fit, old):
    formulas = ["deaths ~ age + sex", "deaths ~ age * sex"]
    table = mg.compare([fit(mg.Gompertz, formula) for formula in formulas])
    peers = [glm(formula, old).fit() for formula in formulas]
    assert list(table.index) == [f"Gompertz ({formula})" for formula in formulas]
    assert list(table.n_params) == [3, 4]
    for ours, theirs in {
        "llf": "llf",
        "aic": "aic",
        "bic": "bic_llf",
        "deviance": "deviance",
    }.items():
        np.testing.assert_allclose(table[ours], [getattr(peer, theirs) for peer in peers])
    odds = np.exp((peers[1].aic - peers[0].aic) / 2)
    np.testing.assert_allclose(table.weight, np.array([odds, 1]) / (1 + odds))
    assert table.delta_aic.min() == table.delta_bic.min() == 0


def test_names(fit):
    res = fit(mg.Gompertz)
    assert list(mg.compare({"b": res, "a": res}).index) == ["b", "a"]
    assert list(mg.compare(res, res, fit(mg.Beard)).index) == ["Gompertz 1", "Gompertz 2", "Beard"]
    names = mg.compare(res, fit(mg.Gompertz, fix="age = 0.1")).index
    assert list(names) == ["Gompertz", "Gompertz (age = 0.1)"]
    assert len(mg.compare(res)) == 1
    with pytest.raises(TypeError, match=r"fit\(\) first"):
        mg.compare([res.model])
    with pytest.raises(ValueError, match="no fits"):
        mg.compare([])


def test_least_squares_is_judged_by_all_the_deaths(fit, old):
    data = old.assign(deaths=old.deaths.where(old.age != 98, 0))
    with pytest.warns(mg.DataWarning, match="Left out"):
        ols = fit(mg.KannistoLogit, data=data, estimator="ols")
    table = mg.compare({"ols": ols, "mle": fit(mg.KannistoLogit, data=data)})
    expected = stats.poisson.logpmf(data.deaths, ols.predict(data, which="deaths")).sum()
    assert table.llf["ols"] == pytest.approx(expected)
    assert table.llf["mle"] > expected


def test_qaic_uses_the_largest_model_s_dispersion(fit, old):
    table = mg.compare(fit(mg.Gompertz, "deaths ~ age", scale="X2", age=None), fit(mg.Gompertz))
    scale = glm("deaths ~ age * sex", old).fit(scale="X2").scale
    assert table.attrs["scale"] == pytest.approx(scale)
    np.testing.assert_allclose(table.qaic, -2 * table.llf / scale + 2 * np.array([3, 5]))
    assert "qaic" not in mg.compare(fit(mg.Gompertz, scale="X2"), fit(mg.Beard, family="negbin"))


def test_the_order_of_rows_and_the_coding_of_columns_are_free(fit, old):
    other = (
        old.sample(frac=1, random_state=1).reset_index(drop=True).assign(age=lambda d: d.age - 80)
    )
    table = mg.compare(fit(mg.Makeham), fit(mg.Makeham, data=other))
    assert table.delta_aic.max() < 1e-7


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.iloc[1:], {}, "78 rows and 77"),
        (lambda d: d.assign(deaths=d.deaths + (d.age == 70)), {}, "deaths differ"),
        (lambda d: d.assign(exposure=d.exposure * 1.00001), {}, "exposures differ"),
        (lambda d: d.assign(w=2.0), {"weights": "w"}, "weights differ"),
        (lambda d: d, {"family": "binomial"}, "do not compare"),
        (lambda d: d.assign(deaths=d.deaths / d.exposure), {"exposure": None}, "rates alone"),
    ],
)
def test_refusals(fit, old, change, options, message):
    pair = fit(mg.Gompertz), fit(mg.Makeham, data=change(old), **options)
    for function in (mg.compare, mg.lr_test, mg.anova):
        with pytest.raises(ValueError, match=message):
            function(*pair)


def test_rates_alone_compare_on_one_scale(fit, old):
    rates = {"formula": "I(deaths / exposure) ~ age * sex", "exposure": None}
    gompertz = fit(mg.Gompertz, **rates)
    table = mg.compare(gompertz, fit(mg.KannistoLogit, transform="log", **rates))
    peer = smf.ols("np.log(deaths / exposure) ~ age * sex", old).fit()
    assert table.aic["Gompertz"] == pytest.approx(peer.aic)
    with pytest.raises(ValueError, match="same transform="):
        mg.compare(gompertz, fit(mg.KannistoLogit, **rates))


def test_an_unconverged_fit_is_marked(fit):
    with pytest.warns(ConvergenceWarning):
        early = fit(mg.Makeham).model.fit([-9, 0, 0.05, 0, 0.01], maxiter=1)
    with pytest.warns(ConvergenceWarning, match="Makeham did not converge"):
        assert list(mg.compare(fit(mg.Gompertz), early).converged) == [True, False]


def test_compare_laws(old):
    def male(sex):
        return sex == "male"

    table = mg.compare_laws(old, "deaths ~ age * male(sex)")
    assert len(table) == 9
    assert table.aic.is_monotonic_increasing
    for name, term in {"Weibull": "np.log(age)", "Quadratic": "(age + I(age**2))"}.items():
        assert table.aic[name] == pytest.approx(glm(f"deaths ~ {term} * sex", old).fit().aic)


def test_compare_laws_reports_what_it_leaves_out_once(denmark):
    with pytest.warns(mg.DataWarning) as caught:
        table = mg.compare_laws(denmark.query("sex == 'male' and year == 2000"))
    assert ["Weibull" in str(warning.message) for warning in caught] == [False, True]
    assert len(table) == 8
    with pytest.raises(ValueError, match="no column 'pop'"):
        mg.compare_laws(denmark, exposure="pop")
