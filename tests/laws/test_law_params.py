"""The textbook parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mortglm as mg


@pytest.fixture(scope="module")
def perks(old, fit):
    return fit(mg.PerksNLS, old, "deaths ~ age * sex", integration="midpoint")


@pytest.mark.parametrize("law", [mg.PerksNLS, mg.KannistoMakeham])
def test_values_and_errors_of_a_chosen_level(law, old, fit):
    def textbook(p):
        b, slope = np.exp(p["Intercept"] + p["sex[T.male]"]), p["age"] + p["age:sex[T.male]"]
        plateau = 1 / p["beard"] if "beard" in p else 1 + p["makeham"]
        variance = slope / (plateau - p["makeham"])
        return [p["makeham"], b, b * p.get("beard", 1), slope, plateau, variance]

    res = fit(law, old, "deaths ~ age * sex")
    table, numerical = res.law_params({"sex": "male"}), res.wald_test_nonlinear(textbook)
    assert list(table.index) == ["A", "B", "C", "slope", "plateau", "frailty_variance"]
    assert_allclose(table["estimate"], numerical.effect)
    assert_allclose(table["se"], numerical.sd, rtol=1e-5)
    assert_allclose(res.law_params().loc["male"], table)


def test_the_frailty_variance_generates_the_hazard(perks):
    a, b, c, slope, _, variance = perks.law_params({"sex": "female"})["estimate"]
    frailty, baseline = stats.gamma(1 / variance, scale=variance), (b - a * c) / (1 + c)
    cumulative = baseline * np.expm1(slope * 100) / slope
    z = np.linspace(0, 4, 2001)
    alive = frailty.pdf(z) * np.exp(-z * cumulative)
    mean = integrate.trapezoid(z * alive) / integrate.trapezoid(alive)
    fitted = perks.predict({"age": 99.5, "sex": "female"}).item()
    assert a + mean * baseline * np.exp(slope * 100) == pytest.approx(fitted)


def test_what_the_law_fixes_and_what_lies_on_a_bound(canada, men, fit_cohort):
    women = canada.query("sex == 'female'")
    gompertz, perks = (fit_cohort(law, women).law_params() for law in (mg.Gompertz, mg.PerksNLS))
    assert_allclose(perks["estimate"], gompertz["estimate"])
    assert gompertz["estimate"]["plateau"] == np.inf
    assert (gompertz.loc[["A", "C", "frailty_variance"]] == 0).all(axis=None)
    assert list(perks.dropna().index) == ["B", "slope"]

    kannisto = fit_cohort(mg.KannistoLogit, men).law_params()
    assert list(kannisto.loc["plateau"]) == [1, 0]
    assert_allclose(kannisto.loc[["C", "frailty_variance"]], kannisto.loc[["B", "slope"]])
    held = fit_cohort(mg.Beard, men).model.fit_constrained("beard = 1").law_params()
    assert_allclose(held, kannisto, rtol=1e-6, atol=1e-9)


def test_it_does_not_depend_on_how_the_line_is_written(old, fit):
    data = old.query("sex == 'male'").assign(x=lambda d: d["age"] - 80)
    expected = fit(mg.Beard, data).law_params()
    for formula in ("deaths ~ I((age - 80) / 10)", "deaths ~ center(age)", "deaths ~ x"):
        assert_allclose(fit(mg.Beard, data, formula).law_params(), expected, rtol=1e-6)
    design = np.column_stack([np.ones(len(data)), data["age"]])
    arrays = {"exposure": data["exposure"].to_numpy(), "age": data["age"].to_numpy()}
    res = mg.Beard(data["deaths"].to_numpy(), design, **arrays).fit()
    assert_allclose(res.law_params(), expected, rtol=1e-6)


def test_a_numeric_covariate_can_take_any_value(denmark, fit):
    data = denmark.query("60 <= age <= 98 and year >= 2010")
    res = fit(mg.Gompertz, data, "deaths ~ age + sex + year")
    b = res.law_params({"sex": "female", "year": 2020})["estimate"]["B"]
    assert b == pytest.approx(np.exp(res.params["Intercept"] + 2020 * res.params["year"]))
    assert res.law_params().index.names == ["sex", "year", None]


def test_logit_q_has_only_a_level_and_a_slope(men, fit):
    res = fit(mg.LogitQ, men, family="binomial")
    b, slope = res.law_params()["estimate"]
    assert_allclose(res.predict(which="probability"), 1 / (1 + np.exp(-slope * men["age"]) / b))


def test_a_falling_hazard_has_no_plateau(denmark, fit):
    res = fit(mg.KannistoLogit, denmark.query("year == 1980 and sex == 'male' and 1 <= age <= 9"))
    assert res.law_params().loc[["plateau", "frailty_variance"]].isna().all(axis=None)


@pytest.mark.parametrize("terms", ["np.log(age)", "age + I(age**2)", "C(age)", "age + square"])
def test_curved_laws_are_refused(men, fit, terms):
    res = fit(mg.Gompertz, men.assign(square=men["age"] ** 2), f"deaths ~ {terms}")
    with pytest.raises(ValueError, match="straight line in age"):
        res.law_params()


def test_bad_levels_are_refused(perks):
    for at, message in [
        ({"Sex": "male"}, "Did you mean 'sex'"),
        ({"sex": "men"}, "fitted to female, male"),
        ({"sex": pd.Series(["male"])}, "one value"),
        ({"age": 80}, "no covariate"),
    ]:
        with pytest.raises(ValueError, match=message):
            perks.law_params(at)


def test_a_subclass_with_a_hazard_of_its_own_has_no_textbook_form():
    class Shifted(mg.Gompertz):
        shape_names = ("c",)

        @staticmethod
        def hazard(eta, c):
            return np.exp(eta) + c

    men = mg.datasets.load_denmark().query("sex == 'male' and year == 2012 and 30 <= age < 95")
    results = Shifted.from_formula("deaths ~ age", men, exposure="exposure").fit()
    with pytest.raises(ValueError, match="Shifted has no textbook form"):
        results.law_params()
