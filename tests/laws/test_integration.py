"""Hazards on age groups of any width, against closed forms and adaptive quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mortglm as mg

A, K, LEVEL, SLOPE = 0.004, 0.7, -10.5, 0.105
LAWS = {
    mg.Gompertz: (lambda e: e, []),
    mg.Makeham: (lambda e: A + e, [A]),
    mg.KannistoLogit: (lambda e: e / (1 + e), []),
    mg.KannistoMakeham: (lambda e: A + e / (1 + e), [A]),
    mg.Beard: (lambda e: e / (1 + K * e), [K]),
    mg.PerksNLS: (lambda e: (A + e) / (1 + K * e), [A, K]),
    mg.LogitQ: (np.log1p, []),
}
EDGES = np.array([30, 55, 65, 70, 75, 80, 82.5, 83, 84, 90, 95, 105])
GROUPS = pd.DataFrame({"age": EDGES[:-1], "width": np.diff(EDGES), "exposure": 1e5})


def hazard(law, age):
    return LAWS[law][0](np.exp(LEVEL + SLOPE * age))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("integration", ["midpoint", "exact"])
@pytest.mark.parametrize("law", LAWS)
def test_expected_deaths_give_back_the_parameters(law, integration, family, fit):
    rate = hazard(law, GROUPS["age"] + GROUPS["width"] / 2)
    if integration == "exact":
        spans = zip(GROUPS["age"], EDGES[1:], strict=True)
        rate = [integrate.quad(lambda x: hazard(law, x), *span)[0] for span in spans] / GROUPS[
            "width"
        ]
    share = rate if family == "poisson" else -np.expm1(-GROUPS["width"] * rate)
    res = fit(law, GROUPS.assign(deaths=1e5 * share), family=family, integration=integration)
    assert_allclose(res.params, [LEVEL, SLOPE, *LAWS[law][1]], rtol=1e-7)
    assert_allclose(res.predict(), rate, rtol=1e-7)


def test_kannistos_exact_probability_has_a_closed_form(men, fit_cohort):
    res = fit_cohort(mg.KannistoLogit, men, integration="exact")
    level, slope = res.params
    start, end = (1 + np.exp(level + slope * age) for age in (EDGES[:-1], EDGES[1:]))
    expected = 1 - (start / end) ** (1 / slope)
    assert_allclose(res.predict(GROUPS, which="probability"), expected, rtol=1e-12)


def test_integration_only_moves_gompertzs_intercept(fit):
    data = mg.datasets.load_mesothelioma().query("period == '1985-89'")
    plain, middle, exact = (
        fit(mg.Gompertz, data, integration=rule).params for rule in (None, "midpoint", "exact")
    )
    level, slope = plain
    assert_allclose(middle, [level - 2.5 * slope, slope])
    assert_allclose(exact, [level - np.log(np.expm1(5 * slope) / (5 * slope)), slope])


@pytest.mark.parametrize("law", LAWS)
def test_the_exact_life_table_is_the_integral_of_survival(law):
    def dynamics(age, state):
        return [hazard(law, age), np.exp(-state[0])]

    cumulative, lived = integrate.solve_ivp(
        dynamics, (80, 160), [0, 0], t_eval=[100, 160], rtol=1e-10, atol=1e-12
    ).y
    table = law.life_table_from([LEVEL, SLOPE, *LAWS[law][1]], to_age=160)
    assert table.life_expectancy(80) == pytest.approx(lived[1], rel=1e-8)
    assert table.survival(80, 100) == pytest.approx(np.exp(-cumulative[0]), rel=1e-8)
