"""Terms that change quickly along a life, against SciPy's adaptive quadrature."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mortglm as mg
from mortglm.laws.records import refinement
from tests.catalogue import STANDARD

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")


def draw_lives(n):
    rng = np.random.default_rng(0)
    entry = rng.uniform(75, 92, n)
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) * 0.1 / np.exp(-10.5)) / 0.1
    return pd.DataFrame(
        {
            "birth": rng.uniform(2014, 2016, n) - entry,
            "entry": entry,
            "exit": np.minimum(death, entry + 4),
            "died": death < entry + 4,
        }
    )


LIVES = draw_lives(300)


def value_of(term, age, life):
    return eval(term, {"np": np, "age": age, "year": life.birth + age, "entry": life.entry})


def quad(function, start, stop, offset=0.0):
    """Integrate month by month, of the time ``offset + age``."""
    months = np.arange(np.ceil((start + offset) * 12), (stop + offset) * 12) / 12 - offset
    edges = np.r_[start, months, stop]
    return sum(integrate.quad(function, *edges[i : i + 2])[0] for i in range(len(edges) - 1))


@pytest.mark.parametrize(
    "term",
    [
        "np.cos(2 * np.pi * year)",
        "np.sin(6 * np.pi * year)",
        "np.cos(24 * np.pi * year)",
        "np.cos(2 * np.pi * year * 26)",
        "np.cos(2 * np.pi * age)",
        "np.sin(2 * np.pi * (age - entry) / 0.3)",
        "np.exp(-12 * (age - entry))",
        "np.exp(-(((year - 2016.3) / 0.15) ** 2))",
        "1.0 * (year % 1 < 0.25)",
        "1.0 * (year * 12 // 1 % 12 == 1)",
    ],
)
def test_each_integral_is_scipys(term):
    res = mg.Gompertz.from_records(f"died ~ age + I({term})", LIVES[:60], birth="birth").fit()
    params = np.array([-10.5, 0.1, 0.4])
    for life in LIVES.iloc[:2].itertuples():

        def hazard(age, params, life=life):
            return np.exp(params[0] + params[1] * age + params[2] * value_of(term, age, life))

        fitted = quad(partial(hazard, params=res.params.to_numpy()), *life[2:4], life.birth)
        assert res.resid_martingale[life.Index] == pytest.approx(life.died - fitted, abs=2e-5)
        integral = quad(partial(hazard, params=params), *life[2:4], life.birth)
        loglike = life.died * np.log(hazard(life.exit, params)) - integral
        assert res.model.loglikeobs(params)[life.Index] == pytest.approx(loglike, abs=2e-5)


@pytest.mark.parametrize(
    ("law", "side", "options"),
    [
        (mg.Smooth, "age + ps(year % 1, segments=5, penalty=1)", {}),
        (mg.Smooth, "age + ps(year, segments=30, penalty=1)", {}),
        (mg.Gompertz, "age + cc(year % 1, df=4, constraints='center')", {}),
        (mg.Gompertz, "age + C(year * 4 // 1 % 4)", {}),
        (mg.KannistoLogit, "age * np.cos(2 * np.pi * year)", {}),
        (mg.RelativeHazard, "np.cos(4 * np.pi * year)", {"standard": STANDARD}),
    ],
)
def test_other_models_pass_the_check_of_accuracy_and_are_saved(law, side, options, tmp_path):
    res = law.from_records(f"died ~ {side}", LIVES, birth="birth", **options).fit()
    res.save(tmp_path / "fit.mortglm")
    assert mg.load(tmp_path / "fit.mortglm").llf == pytest.approx(res.llf)


def test_predictions_and_tables_follow_a_cycle_in_age():
    res = mg.Gompertz.from_records("died ~ age + np.cos(8 * np.pi * age)", LIVES).fit()
    level, slope, amplitude = res.params

    def hazard(age):
        return np.exp(level + slope * age + amplitude * np.cos(8 * np.pi * age))

    widths = [0.3, 1, 7.5]
    means = [quad(hazard, 80, 80 + width) / width for width in widths]
    assert_allclose(res.predict({"age": 80, "width": widths}), means, rtol=1e-6)
    q = res.life_table().to_frame()["qx"].loc[85]
    assert q == pytest.approx(-np.expm1(-quad(hazard, 85, 86)), rel=1e-6)


def test_the_fitted_survival_curve_follows_a_season():
    lives = LIVES.assign(birth=1930.0)  # so that all lives have one hazard at each age
    res = mg.Gompertz.from_records("died ~ age + np.sin(24 * np.pi * year)", lives, birth="birth")
    res = res.fit()
    level, slope, amplitude = res.params

    def hazard(age):
        return np.exp(level + slope * age + amplitude * np.sin(24 * np.pi * age))

    lines = res.plot_survival(age=80).axes[0].lines
    ages, survival = next(line for line in lines if len(line.get_xdata()) == 101).get_data()
    assert survival[20] == pytest.approx(np.exp(-quad(hazard, 80, ages[20])), rel=1e-3)


def test_past_the_limit_on_memory_the_fit_warns(monkeypatch):
    monkeypatch.setattr(refinement, "_MAX_ENTRIES", 10_000)
    model = mg.Gompertz.from_records("died ~ age + np.cos(104 * np.pi * age)", LIVES)
    with pytest.warns(mg.DataWarning, match="inaccurate"):
        model.fit()
