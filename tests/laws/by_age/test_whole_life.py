"""Siler, Thiele, Heligman-Pollard and a user's own law of age."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

import mortglm as mg
from tests.catalogue import DENMARK

pytestmark = pytest.mark.filterwarnings("error")

BOTH = DENMARK.query("year == 2000 and age <= 97")
MEN = BOTH.query("sex == 'male'")
PLAIN = MEN[["age", "width", "deaths", "exposure"]]
AGES = np.arange(100.0)


def siler(x, A, B, C, D, E):
    return A * np.exp(-B * x) + C + D * np.exp(E * x)


def thiele(x, A, B, C, D, E, F, G):
    return A * np.exp(-B * x) + C * np.exp(-D * (x - E) ** 2 / 2) + F * np.exp(G * x)


def pollard(x, A, B, C, D, E, F, G, H):
    hump = np.where(x > 0, D * np.exp(-E * np.log(np.maximum(x, 1e-9) / F) ** 2), 0)
    return np.log(1 + A ** ((x + B) ** C) + hump + G * H**x)


TRUTHS = {
    mg.Siler: (siler, [0.02, 1.5, 4e-4, 3e-5, 0.1]),
    mg.Thiele: (thiele, [0.02, 1.5, 8e-4, 0.03, 22, 3e-5, 0.1]),
    mg.HeligmanPollard: (pollard, [1e-3, 0.02, 0.12, 8e-4, 12, 21, 3e-5, 1.105]),
}


def table(rates, ages=AGES, **more):
    return pd.DataFrame({"age": ages, "deaths": 1e5 * rates, "exposure": 1e5, **more})


def fit(law, data=MEN, formula="deaths ~ 1", **options):
    return law.from_formula(formula, data, exposure="exposure", **options).fit()


@pytest.mark.parametrize("law", TRUTHS)
def test_the_truth_and_its_information_are_recovered(law):
    hazard, truth = TRUTHS[law]
    res = fit(law, table(rates := hazard(AGES, *truth)))
    found = res.law_params()
    assert_allclose(found["estimate"], truth, rtol=1e-6)
    steps = 1e-6 * np.diag(truth)
    slopes = [(hazard(AGES, *(truth + h)) - hazard(AGES, *(truth - h))) / 2e-6 for h in steps]
    information = (slopes * (1e5 / rates)) @ np.transpose(slopes)
    assert_allclose(found["se"], truth * np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)
    assert_allclose(law.life_table_from(found).rates, res.life_table().rates)
    assert_allclose(law.life_table_from(res.params).rates[:100], rates, rtol=1e-6)


@pytest.mark.parametrize("law", TRUTHS)
def test_age_groups_are_integrated(law):
    (hazard, truth), edges = TRUTHS[law], np.r_[0, 1, 5:101:5]
    spans = list(pairwise(edges))
    means = [integrate.quad(hazard, *span, tuple(truth))[0] / np.ptp(span) for span in spans]
    data = table(np.array(means), edges[:-1], width=np.diff(edges))
    model = law.from_formula("deaths ~ 1", data, exposure="exposure", integration="exact")
    assert_allclose(model.predict(np.log(truth)), means, rtol=1e-6)
    assert model.fit().deviance < 1e-6


def test_a_formula_for_every_parameter_fits_each_sex_apart():
    joint = fit(mg.Thiele, BOTH, **dict.fromkeys("ABCDEFG", "sex"))
    for sex, rows in BOTH.groupby("sex"):
        assert_allclose(joint.law_params().loc[sex], fit(mg.Thiele, rows).law_params(), rtol=1e-5)


def test_a_trend_in_the_year_leaves_the_levels_inside_their_bounds():
    truth = TRUTHS[mg.Siler][1]
    years = [table(siler(AGES, *truth) * 0.97**t, year=2000 + t) for t in range(4)]
    res = fit(mg.Siler, pd.concat(years, ignore_index=True), "deaths ~ year")
    assert_allclose(res.law_params({"year": 2002})["estimate"], [*truth, 0.97**2], rtol=1e-6)
    assert "counting year from 2000" in " ".join(res.summary().notes)
    assert_allclose(res.forecast(2).rates[2005], siler(AGES, *truth) * 0.97**5, rtol=1e-6)


def test_a_forecast_of_an_integrated_law_is_its_prediction():
    data = DENMARK.query("sex == 'male' and year >= 2010 and age < 90 and age % 6 < 2")
    res = fit(mg.Siler, data, D="year", integration="exact")
    rates = res.forecast(1).rates[2013]
    new = pd.DataFrame({"age": rates.index, "year": 2013})
    assert_allclose(rates, res.predict(new), rtol=0.02)


def test_an_upper_bound_is_held_explained_and_not_tested():
    res = fit(mg.Thiele, bounds={"E": (10, 18)})
    assert res.on_bound == ["log_E"]
    assert res.law_params().loc["E", "estimate"] == pytest.approx(18)
    assert np.isnan([res.pvalues["log_E"], res.law_params().loc["E", "se"]]).all()
    assert "E is at its greatest, 18: the data would take it further" in " ".join(
        res.summary().notes
    )
    with pytest.warns(mg.DataWarning, match="lies on its bound"):
        assert np.isnan(res.wald_test("log_E = 2.5").pvalue)

    held = mg.Thiele.from_formula("deaths ~ 1", MEN, exposure="exposure")
    held = held.fit_constrained(f"log_E = {np.log(18):.17g}")
    assert_allclose(res.params, held.params, rtol=1e-6)
    assert_allclose(res.bse.drop("log_E"), held.bse.drop("log_E"), rtol=1e-5)
    assert_allclose(res.model.fit(method="bfgs").params, res.params, rtol=1e-4)
    assert res.profile_conf_int("log_E").iloc[0, 1] == pytest.approx(np.log(18))
    assert res.bootstrap(20, rng=1).params["log_E"].max() == pytest.approx(np.log(18))
    with pytest.raises(ValueError, match="within bounds"):
        res.model.fit_constrained("log_E = 3")


def test_a_null_on_an_upper_bound_gets_the_mixture():
    model = mg.Thiele.from_formula("deaths ~ 1", MEN, exposure="exposure", bounds={"E": (10, 22)})
    test = mg.lr_test(model.fit_constrained(f"log_E = {np.log(22):.17g}"), model.fit())
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_a_missing_component_is_named():
    rates = siler(AGES, 0.02, 1.5, -1e-5, 3e-5, 0.1)
    res = fit(mg.Siler, table(rates))
    assert res.on_bound == ["log_C"]
    assert "no risk that is the same at every age" in " ".join(res.summary().notes)
    notes = " ".join(fit(mg.Thiele, MEN.query("age >= 60")).summary().notes)
    assert "no infant mortality" in notes
    assert "no accident hump" in notes
    assert "spike" not in notes


def test_a_component_that_one_row_must_determine_is_named():
    grouped = mg.regroup_ages(PLAIN, [0, 1, *range(5, 96, 5)]).query("age < 95")
    with pytest.warns(Warning) as caught:
        fit(mg.Siler, grouped, integration="midpoint")
    assert "too little of infant mortality" in str(caught[-1].message)


def test_the_plot_shows_components_that_add_up():
    res = fit(mg.Thiele)
    lines = res.plot(alpha=None, to_age=None).axes[0].lines
    labels = [line.get_label() for line in lines]
    names = ["infant mortality", "accident hump", "senescence"]
    parts = [lines[labels.index(name) + 1].get_ydata() for name in names]
    assert_allclose(np.sum(parts, axis=0), res.predict())
    pyplot.close("all")


def test_compare_laws_adds_them():
    data = BOTH.query("age >= 1")
    with pytest.raises(TypeError, match="classes"):
        mg.compare_laws(data, add=["Siler"])
    found = mg.compare_laws(data, "deaths ~ age * sex", add=[mg.Siler])
    apart = sum(fit(mg.Siler, rows).llf for _, rows in data.groupby("sex"))
    assert found.loc["Siler", "llf"] == pytest.approx(apart)


class Plain(mg.ParametricLaw):
    parameters = ("a", "b", "c")

    @staticmethod
    def hazard(age, a, b, c):
        return a + b * np.exp(c * age)


class Logged(mg.ParametricLaw):
    parameters = positive = ("a", "b", "c")

    @staticmethod
    def hazard(age, a, b, c):
        return a + b * c**age


@pytest.mark.parametrize("law", [Plain, Logged])
def test_an_own_law_needs_no_start(law, tmp_path):
    adults = MEN.query("age >= 30")
    own, known = fit(law, adults), fit(mg.Makeham, adults, "deaths ~ age")
    assert own.llf == pytest.approx(known.llf)
    assert_allclose(own.law_params().iloc[:2], known.law_params().iloc[:2], rtol=1e-5)
    own.save(tmp_path / "own.mortglm")
    assert mg.load(tmp_path / "own.mortglm", model_class=law).llf == own.llf


def own_law(function, *names, **members):
    members |= {"parameters": names, "hazard": staticmethod(function)}
    return type("Own", (mg.ParametricLaw,), members)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x, a, b, c: a + b * c**x, [5e-4, 3e-5, 1.1]),
        (lambda x, a, b: a * x**b, [1e-15, 7.2]),
        (lambda x, a: 1 / (a - x), [112]),
    ],
)
def test_the_search_finds_parameters_of_any_size(function, truth):
    ages, law = AGES[30:], own_law(function, *"abc"[: len(truth)])
    assert_allclose(fit(law, table(function(ages, *truth), ages)).params, truth, rtol=1e-6)


def test_a_hazard_may_change_its_arguments_in_place():
    def of_age(age, a, b):
        age -= 80
        b /= 10
        a += b * age
        return np.exp(a)

    class OfEta(mg.Law):
        @staticmethod
        def hazard(eta):
            eta *= 2
            return np.exp(eta)

    adults = MEN.query("age >= 30")
    known = fit(mg.Gompertz, adults, "deaths ~ I((age - 80) / 10)")
    own, halved = fit(own_law(of_age, "a", "b"), adults), fit(OfEta, adults, known.model.formula)
    assert_allclose([own.params, own.bse], [known.params, known.bse], rtol=1e-7)
    assert_allclose([2 * halved.params, 2 * halved.bse], [known.params, known.bse], rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda age, b, a: a * b**age, TypeError, r"takes \(age, a, b\), in that order"),
        (lambda self, age, a, b: a * b**age, TypeError, "static method"),
        (lambda age, a: a * age, TypeError, r"takes \(age, a\), but"),
        (lambda age, a, b: a if age < 50 else b, TypeError, "np.where for an if"),
        (lambda age, a, b: a * math.exp(b * age), TypeError, "np.exp for math.exp"),
        (lambda age, a, b: a * b * age, ValueError, "not positive and finite at every age"),
    ],
)
def test_a_slip_in_a_hazard_is_named(function, error, words):
    with pytest.raises(error, match=words):
        fit(own_law(function, "a", "b"))


def test_siler_finds_a_high_constant_risk_with_late_senescence():
    truth = [0.1, 1.2, 0.03, 1e-6, 0.14]
    assert_allclose(fit(mg.Siler, table(siler(AGES, *truth))).params, np.log(truth), rtol=1e-6)


@pytest.mark.parametrize("centre", [12, 33, 41])
def test_a_narrow_hump_is_found_at_any_age(centre):
    truth = [0.02, 1.5, 8e-4, 0.8, centre, 3e-5, 0.1]
    assert_allclose(fit(mg.Thiele, table(thiele(AGES, *truth))).params, np.log(truth), rtol=1e-6)


def test_an_own_law_finds_siler():
    class Free(mg.ParametricLaw):
        parameters = ("infant", "decline", "constant", "level", "slope")

        @staticmethod
        def hazard(age, infant, decline, constant, level, slope):
            return np.exp(infant - decline * age) + np.exp(constant) + np.exp(level + slope * age)

    assert fit(Free).llf == pytest.approx(fit(mg.Siler).llf)


@pytest.mark.parametrize("family", ["binomial", "negbin"])
def test_other_families_reach_a_maximum(family):
    exposure = "alive" if family == "binomial" else "exposure"
    model = mg.HeligmanPollard.from_formula("deaths ~ 1", MEN, exposure=exposure, family=family)
    res = model.fit()
    assert (
        np.abs(approx_fprime(res.params, model.loglike, 1e-6, centered=True) * res.bse).max() < 1e-3
    )
    assert_allclose(res.predict()[20:], fit(mg.HeligmanPollard).predict()[20:], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": {"Z": (1, 2)}}, ValueError, "no parameter 'Z'"),
        ({"bounds": {"E": (30, 20)}}, ValueError, "no room"),
        ({"bounds": {"E": 20}}, ValueError, "two numbers"),
        ({"E": 20}, TypeError, "fit_constrained"),
        ({"makeham": "sex"}, TypeError, "unexpected keyword"),
        ({"formula": "deaths ~ 0 + sex"}, ValueError, "own level"),
        ({"E": "age", "integration": "exact"}, ValueError, "cannot use the age"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        fit(mg.Thiele, BOTH, **options)


def test_they_cannot_close_a_table():
    with pytest.raises(ValueError, match="cannot close"):
        mg.close_rates(PLAIN, method=mg.Siler)


@pytest.mark.parametrize(
    ("law", "year", "best"),
    [
        (mg.Siler, 1900, -3713.1467),
        (mg.Thiele, 1900, -3532.39239),
        (mg.HeligmanPollard, 1960, -786.129527),
    ],
)  # the best of many starts in SciPy, which R's nlminb could not improve
def test_the_best_maximum_on_real_data(real_data, law, year, best):
    rows = pd.read_csv(real_data / "france.csv")
    res = fit(law, rows.query(f"year == {year} and age <= 100 and sex == 'female'"))
    assert res.llf == pytest.approx(best, abs=0.01)
    assert "Overdispersion" in " ".join(res.summary().notes)
