"""The integrals that serve many lives, against SciPy's quadrature and each life's own nodes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mortglm as mg
from mortglm.base.access import specification_of
from mortglm.base.saving import archive
from mortglm.laws.records import gauss_quadrature, integrator
from mortglm.laws.records.gauss_quadrature import QuadratureIntegral
from mortglm.laws.records.node_blocks import NodeBlocks
from tests.laws.records.test_records import STANDARD, simulate

pytestmark = pytest.mark.filterwarnings("error")

LIVES = simulate(2000).assign(period=lambda lives: 1 + lives.index % 3)
SELECT = "I(age - entry < 2)"
YEARS = pd.RangeIndex(2000, 2021, name="year")
IMPROVING = pd.DataFrame(np.outer(STANDARD, 0.98 ** (YEARS - 2000)), STANDARD.index, YEARS)


class OwnLaw(mg.ParametricLaw):
    parameters = ("level", "slope")

    @staticmethod
    def hazard(age, level, slope):
        return np.exp(level + slope * age)


def integral_of(model):
    return specification_of(model).structure.predictor.integral


def assert_same_derivatives(model, other, params, tolerance):
    for name in ("loglikeobs", "score_obs", "hessian", "information"):
        found = np.asarray(getattr(model, name)(params))
        wanted = np.asarray(getattr(other, name)(params))
        scale = np.abs(wanted).max(axis=0)
        assert_allclose(found / scale, wanted / scale, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(
    "term",
    [
        "age - entry < 2",
        "age < entry + 0.25",
        "age - entry < period",
        "(age - entry < 2) * male",
        "age > 72.37",
        "np.maximum(age - 70.3, 0)",
        "np.exp(-3 * (age - entry))",
        "np.sqrt(age - entry)",
        "np.cos(2 * np.pi * year)",
    ],
)
def test_each_integral_is_scipys(term):
    lives = LIVES.copy()
    lives.loc[0, "exit"] = lives["entry"][0] + 1e-6
    model = mg.Gompertz.from_records(f"died ~ age + x + I(1.0 * ({term}))", lives, birth="birth")
    assert not isinstance(integral_of(model), QuadratureIntegral)
    found = np.asarray(model.loglikeobs([-10.5, 0.1, 0.3, 0.2]))

    def hazard(age, life):
        value = eval(term, {"np": np, "age": age, "year": life.birth + age, **life._asdict()})
        return np.exp(-10.5 + 0.1 * age + 0.3 * life.x + 0.2 * value)

    for life in lives[:12].itertuples():
        jumps = [70.3, 72.37, *(life.entry + np.array([0.25, 1, 2, 3]))]
        jumps = [age for age in jumps if life.entry < age < life.exit]
        spent, _ = integrate.quad(hazard, life.entry, life.exit, (life,), points=jumps, limit=200)
        wanted = life.died * np.log(hazard(life.exit, life)) - spent
        assert found[life.Index] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "side", "options"),
    [
        (mg.Gompertz, "ps(age, segments=6) + male", {}),
        (
            mg.Gompertz,
            "ps(age, segments=6, by=C(male), penalty=9) + male + x",
            {"weights": "period"},
        ),
        (mg.Gompertz, "wh(age // 5) + x", {"amounts": "period"}),
        (mg.Gompertz, f"ps(age, segments=6, penalty=9) + x + {SELECT}", {}),
        (mg.Gompertz, f"age * {SELECT} + x", {}),
        (mg.Gompertz, "center(age) * male + C(np.minimum((age - entry) // 1, 3))", {}),
        (mg.Gompertz, "age + ps(x, segments=4, penalty=9) + np.exp(entry - age)", {}),
        (mg.Gompertz, "age + ps(year, segments=5)", {"birth": "birth"}),
        (mg.Gompertz, "ps(age, segments=6) + C(year // 10)", {"birth": "birth"}),
        (mg.KannistoLogit, f"ps(age, segments=6) + male + {SELECT}", {}),
        (mg.Makeham, f"age + x + {SELECT}", {"makeham": "C(male)"}),
        (mg.Beard, f"age + x + {SELECT}", {}),
        (OwnLaw, f"male + {SELECT}", {}),
        (mg.RelativeHazard, f"x + {SELECT}", {"standard": STANDARD}),
        (
            mg.RelativeHazard,
            "ps(age, segments=4, penalty=9)",
            {"standard": IMPROVING, "birth": "birth"},
        ),
    ],
)
def test_the_fit_is_that_with_nodes_for_each_life(law, side, options, monkeypatch):
    quick = law.from_records(f"died ~ {side}", LIVES, **options).fit()
    monkeypatch.setattr(integrator, "_MANY_LIVES", np.inf)
    slow = law.from_records(f"died ~ {side}", LIVES, **options).fit()
    assert not isinstance(integral_of(quick.model), QuadratureIntegral)
    assert isinstance(integral_of(slow.model), QuadratureIntegral)

    assert quick.llf == pytest.approx(slow.llf, abs=2e-3)
    assert_allclose(quick.fittedvalues, slow.fittedvalues, rtol=5e-4)
    assert_allclose(quick.bse, slow.bse, rtol=1e-3, atol=1e-9)
    assert_same_derivatives(quick.model, slow.model, slow.params, 2e-3 if "ps" in side else 1e-5)


def test_leap_days_move_a_trend_by_little(monkeypatch):
    times = LIVES[["entry", "exit"]].add(LIVES["birth"], axis=0).assign(birth=LIVES["birth"])
    days = ((times - 2000) * 365.25).round().eval("exit = exit + 1")
    dates = {name: pd.to_datetime(days[name], unit="D", origin="2000-01-01") for name in days}
    arguments = ("died ~ ps(age, segments=6, penalty=9) + year", LIVES.assign(**dates))
    quick = mg.Gompertz.from_records(*arguments, birth="birth")
    monkeypatch.setattr(integrator, "_MANY_LIVES", np.inf)
    slow = mg.Gompertz.from_records(*arguments, birth="birth").fit()
    assert_allclose(quick.fit().fittedvalues, slow.fittedvalues, rtol=2e-5)


@pytest.mark.parametrize(
    ("law", "side"),
    [
        (mg.Gompertz, "ps(age, segments=8, penalty=9) + ps(year, segments=8, penalty=9)"),
        (mg.Makeham, f"ps(age, segments=8, penalty=9) + x + {SELECT}"),
        (OwnLaw, "ps(year, segments=8, penalty=9)"),
    ],
)
def test_blocks_of_nodes_change_nothing(law, side, monkeypatch):
    monkeypatch.setattr(gauss_quadrature, "_MOST_DENSE_ENTRIES", 0)
    blocks = law.from_records(f"died ~ {side}", LIVES, birth="birth").fit()
    assert isinstance(integral_of(blocks.model).nodes, NodeBlocks)
    monkeypatch.setattr(gauss_quadrature, "_MOST_DENSE_ENTRIES", np.inf)
    dense = law.from_records(f"died ~ {side}", LIVES, birth="birth").fit()
    assert_allclose(blocks.params, dense.params, atol=1e-7)
    assert_same_derivatives(blocks.model, dense.model, dense.params, 1e-9)


def test_cutting_only_at_the_select_period_changes_nothing(monkeypatch):
    arguments = (f"died ~ age + x + {SELECT}", LIVES)
    few_cuts = mg.LogitQ.from_records(*arguments)
    monkeypatch.setattr(integrator, "_MANY_LIVES", np.inf)
    all_cuts = mg.LogitQ.from_records(*arguments)
    assert integral_of(few_cuts).weights.nnz < integral_of(all_cuts).weights.nnz
    assert_same_derivatives(few_cuts, all_cuts, [-10.5, -0.3, 0.1, 0.3], 1e-9)


def test_a_hazard_that_no_polynomial_follows_warns():
    class Wavy(mg.ParametricLaw):
        parameters = ("level",)

        @staticmethod
        def hazard(age, level):
            return np.exp(level + np.sin(40 * age))

    with pytest.warns(mg.DataWarning, match="integral is inaccurate"):
        Wavy.from_records("died ~ 1", LIVES).fit()


def test_a_fit_that_was_saved_with_nodes_for_each_life_keeps_them(monkeypatch):
    arguments = ("died ~ age + np.sqrt(age - entry)", LIVES)
    new = mg.Gompertz.from_records(*arguments).fit()
    with monkeypatch.context() as patch:
        patch.setattr(integrator, "_MANY_LIVES", np.inf)
        old = mg.Gompertz.from_records(*arguments).fit()
        saved = io.BytesIO()
        old.save(saved)
    assert abs(new.llf - old.llf) > 1e-4
    document, arrays = archive.unpack(saved.getvalue(), "")
    first_version = archive.pack(document | {"version": 1}, arrays)
    assert mg.load(io.BytesIO(first_version)).llf == pytest.approx(old.llf, rel=1e-12)
