"""A smooth's curves belong to the levels in their names, whatever the contrasts of ``by``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

WAVES = {"a": 0.0, "b": 0.3, "c": -0.2}
CELLS = pd.DataFrame([(age, g) for age in range(60, 90) for g in WAVES], columns=["age", "g"])
CELLS["exposure"] = 1e7
LOG_RATES = -10 + 0.09 * CELLS.age + CELLS.g.map(WAVES) * np.sin(CELLS.age / 5)
CELLS["deaths"] = np.random.default_rng(0).poisson(CELLS.exposure * np.exp(LOG_RATES))
pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")


def fit(side, data=CELLS):
    return mg.Smooth.from_formula(f"deaths ~ {side}", data, exposure="exposure").fit()


def curve(results, label):
    """Return a curve of ``wh`` by age, less its mean."""
    values = results.params.filter(like=label).to_numpy()
    return values - values.mean()


@pytest.mark.parametrize(
    "by",
    [
        "C(g, Sum)",
        "C(g, contrast=Helmert)",
        "C(g, Poly, ['c', 'a', 'b'])",
        "C(g, Diff)",
        "C(g, Treatment('b'))",
        "C(g, [[1], [0], [-1]])",
    ],
)
def test_each_level_has_the_curve_of_its_own_fit(by):
    res = fit(f"g + wh(age, by={by}, penalty=30)")
    for level, group in CELLS.groupby("g"):
        alone = fit("wh(age, penalty=30)", group)
        assert_allclose(curve(res, f")[{level}]"), curve(alone, "wh("), atol=1e-6)


@pytest.mark.parametrize(
    ("by", "reference"),
    [("C(g, Sum)", "a"), ("C(g, Treatment('b'))", "b"), ("C(g, Treatment(-1))", "c")],
)
def test_a_gap_is_from_the_reference_level(by, reference):
    res = fit(f"g + wh(age, penalty=30) + wh(age, by={by}, penalty=30)")
    wave = np.sin(np.arange(60, 90) / 5)
    for level in WAVES.keys() - {reference}:
        gap = (WAVES[level] - WAVES[reference]) * (wave - wave.mean())
        assert_allclose(curve(res, f")[T.{level}]"), gap, atol=0.02)


@pytest.mark.parametrize(
    ("contrast", "label", "sign"), [("Sum", "by=", 1), ("Treatment(1)", ")[T.False]", -1)]
)
def test_a_true_or_false_factor_with_contrasts(contrast, label, sign):
    data = CELLS.query("g != 'c'").eval("b = g == 'b'")
    res = fit(f"b + wh(age, penalty=30) + wh(age, by=C(b, {contrast}), penalty=30)", data)
    wave = np.sin(np.arange(60, 90) / 5)
    assert_allclose(curve(res, label), sign * WAVES["b"] * (wave - wave.mean()), atol=0.02)
