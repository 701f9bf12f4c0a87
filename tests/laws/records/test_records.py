"""Laws fitted to individual lives."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.numdiff import approx_fprime

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")

CHANNING = mg.datasets.load_channing_house()
STANDARD = pd.Series(np.exp(0.1 * np.arange(125) - 11), pd.RangeIndex(125, name="age"))


def simulate(size, seed=0):
    rng = np.random.default_rng(seed)
    entry, x, seen = rng.uniform(55, 85, size), rng.normal(size=size), rng.uniform(1, 15, size)
    death = np.log1p(0.1 * rng.exponential(size=size) / np.exp(0.1 * entry - 10.5 + 0.3 * x)) / 0.1
    lives = {"entry": entry, "exit": entry + np.minimum(death, seen), "died": death < seen, "x": x}
    birth = rng.uniform(2000, 2005, size) - entry
    return pd.DataFrame(lives).assign(birth=birth, male=rng.integers(0, 2, size))


LIVES = simulate(600)
FEW = LIVES[:25]


def by_quad(hazard, lives=FEW, points=None):
    """Each life's log-likelihood, from a hazard of the age and the life."""
    return [
        life.died * np.log(hazard(life.exit, life))
        - integrate.quad(hazard, life.entry, life.exit, (life,), points=points and points(life))[0]
        for life in lives.itertuples()
    ]


def test_channing_house_agrees_with_r():
    res = mg.Makeham.from_records("died ~ age + sex", CHANNING).fit()  # R's optim
    assert (res.nobs, res.llf) == (457, pytest.approx(-642.417936))
    assert_allclose(res.params, [-10.8995433, 0.366226499, 0.0976876062, 0.00135192062], rtol=1e-4)
    assert_allclose(res.bse, [2.43617045, 0.181519045, 0.026507379, 0.0135143918], rtol=5e-3)


@pytest.mark.parametrize("formula", ["died ~ age", "died ~ age + sex"])
def test_perks_on_channing_house_says_that_it_runs_to_a_step(formula):
    with pytest.warns(Warning) as caught:
        mg.PerksNLS.from_records(formula, CHANNING).fit()
    assert "a step" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("law", "shapes"),
    [
        (mg.Gompertz, []),
        (mg.KannistoLogit, []),
        (mg.LogitQ, []),
        (mg.Makeham, [0.004]),
        (mg.KannistoMakeham, [0.004]),
        *((mg.Beard, [beard]) for beard in (0.0, 1e-9, 3.0)),
        (mg.PerksNLS, [0.004, 2.0]),
    ],
)
@pytest.mark.parametrize("slope", [0.1, 0.0, -0.02])
def test_closed_forms_agree_with_quadrature(law, shapes, slope):
    params = np.array([-3 - 75 * slope, slope, 0.3, *shapes])
    closed = law.from_records("died ~ age + x", FEW)
    # np.abs hides from the model that this too is a straight line.
    summed = law.from_records("died ~ np.abs(age) + x", FEW)

    def hazard(age, life):
        return law.hazard(np.array(params[:3] @ [1, age, life.x]), *np.array(shapes)).value.item()

    assert_allclose(closed.loglikeobs(params), by_quad(hazard), rtol=1e-9)
    for name in ("loglikeobs", "score_obs", "hessian", "information"):
        own, other = (getattr(model, name)(params) for model in (closed, summed))
        assert_allclose(own, other, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("law", "formula", "options", "params", "hazard"),
    [
        (
            mg.Gompertz,
            "age + I(age - entry < 2)",
            {},
            [-10, -0.5, 0.1],
            lambda age, life: np.exp(0.1 * age - 10 - 0.5 * (age - life.entry < 2)),
        ),
        (
            mg.Makeham,
            "age:I(year - 2000)",
            {"birth": "birth", "makeham": "I(year - 2000)"},
            [-3, -1e-3, 0.01, 1e-4],
            lambda age, life: (
                0.01 + 1e-4 * (t := life.birth + age - 2000) + np.exp(-3 - 1e-3 * age * t)
            ),
        ),
    ],
)
def test_terms_run_along_each_life(law, formula, options, params, hazard):
    model, params = law.from_records(f"died ~ {formula}", FEW, **options), np.array(params)
    wanted = by_quad(hazard, points=lambda life: [min(life.entry + 2, life.exit)])
    assert_allclose(model.loglikeobs(params), wanted, rtol=1e-7)
    assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, 1e-8, (), {}, True), 1e-5
    )
    assert_allclose(
        model.hessian(params), approx_fprime(params, model.score, 1e-8, (), {}, True), 1e-5
    )


def test_lives_from_birth():
    lives = pd.DataFrame({"exit": np.geomspace(0.01, 95, 12), "died": np.arange(12) % 3 > 0})
    weibull = mg.Gompertz.from_records("died ~ np.log(age)", lives, entry=0)
    wanted = lives.died * (-3 - 0.6 * np.log(lives.exit)) - np.exp(-3) * lives.exit**0.4 / 0.4
    assert_allclose(weibull.loglikeobs([-3, -0.6]), wanted, rtol=1e-6)
    truth = np.array([0.3, 12, 8e-4, 0.2, 22, 3e-5, 0.1])
    wanted = by_quad(
        lambda x, _: mg.Thiele.hazard(x, *truth), lives.assign(entry=0), lambda _: [0.01]
    )
    found = mg.Thiele.from_records("died ~ 1", lives, entry=0).loglikeobs(np.log(truth))
    assert_allclose(found, wanted, rtol=1e-5)


def test_a_law_of_age_is_the_same_on_lives():
    class Own(mg.ParametricLaw):
        parameters = ("level", "slope")

        @staticmethod
        def hazard(age, level, slope):
            return np.exp(level + slope * age)

    own = Own.from_records("died ~ x", LIVES).fit()
    known = mg.Gompertz.from_records("died ~ age + x", LIVES).fit()
    assert own.llf == pytest.approx(known.llf)
    assert_allclose(own.bse[["level", "slope", "x"]], known.bse, rtol=1e-6)
    tables = (res.life_table({"x": 1}).life_expectancy(65) for res in (own, known))
    assert next(tables) == pytest.approx(next(tables))


@pytest.mark.parametrize("law", [mg.RelativeHazard, mg.Brass, mg.ShiftedStandard])
def test_a_standard_gives_the_fit_to_split_lives(law):
    years = pd.RangeIndex(2000, 2021, name="year")
    standard = pd.DataFrame(np.outer(STANDARD, 0.98 ** (years - 2000)), STANDARD.index, years)
    timed = LIVES.assign(entry=LIVES.birth + LIVES.entry, exit=LIVES.birth + LIVES.exit)
    own = law.from_records("died ~ male", timed, birth="birth", standard=standard).fit()
    cells = mg.split_records(timed, by="male")
    split = law.from_formula("deaths ~ male", cells, exposure="exposure", standard=standard).fit()
    assert_allclose(own.params, split.params, rtol=1e-7)
    assert_allclose(own.bse, split.bse, rtol=1e-6)
    assert_allclose(*(res.life_table({"year": 2010}).life_expectancy(70) for res in (own, split)))
    if law is mg.RelativeHazard:
        assert_allclose(own.smr("male"), split.smr("male"))
        with pytest.raises(ValueError, match="need birth"):
            law.from_records("died ~ 1", LIVES, standard=standard)


def test_dates_give_ages_by_the_calendar():
    dates = pd.DataFrame(
        {
            "birth": ["1940-02-29", "1939-07-01", "1940-01-01"],
            "entry": ["2005-03-01", "2004-07-01", "2005-01-01"],
            "exit": ["2008-02-29", "2007-12-31", "2010-01-01"],
            "died": [1, 0, 1],
        }
    )
    by_year = pd.DataFrame(0.01, pd.RangeIndex(65, 70, name="age"), range(2004, 2010))
    model = mg.RelativeHazard.from_records("died ~ 1", dates, birth="birth", standard=by_year)
    assert_allclose(model.exposure, [3, 3.5, 5])
    assert model.fit().smr().loc["all", "expected"] == pytest.approx(0.115)


def test_a_table_needs_a_year_and_a_standard_every_age():
    res = mg.Gompertz.from_records("died ~ age + year", LIVES, birth="birth").fit()
    with pytest.raises(ValueError, match="Choose one"):
        res.life_table()
    level, slope, trend = res.params
    period = mg.Gompertz.life_table_from({"Intercept": level + 2020 * trend, "age": slope})
    found = res.life_table({"year": 2020})
    assert found.life_expectancy(65) == pytest.approx(period.life_expectancy(65))
    with pytest.raises(ValueError, match="lacks ages 90, 91, "):
        mg.RelativeHazard.from_records("died ~ 1", LIVES, standard=STANDARD[:90])


def test_cutting_a_life_in_two_changes_nothing():
    middle = (LIVES.entry + LIVES.exit) / 2
    halves = pd.concat([LIVES.assign(exit=middle, died=False), LIVES.assign(entry=middle)])
    whole = mg.Gompertz.from_records("died ~ age + x", LIVES).fit(cov_type="HC0")
    clusters = {"groups": halves.index.to_numpy(), "use_correction": False}
    cut = mg.Gompertz.from_records("died ~ age + x", halves)
    cut = cut.fit(cov_type="cluster", cov_kwds=clusters)
    assert cut.llf == pytest.approx(whole.llf)
    assert_allclose(cut.bse, whole.bse, rtol=1e-7)
    assert_allclose(cut.bootstrap(20, rng=1).params, whole.bootstrap(20, rng=1).params, rtol=1e-6)


def test_weights_count_lives_and_amounts_do_not():
    counts = 1 + np.arange(len(LIVES)) % 3
    counted = mg.Gompertz.from_records("died ~ age", LIVES, weights=counts).fit()
    repeated = mg.Gompertz.from_records("died ~ age", LIVES.loc[LIVES.index.repeat(counts)]).fit()
    assert_allclose([counted.llf, *counted.bse], [repeated.llf, *repeated.bse])
    by_amount = mg.Gompertz.from_records("died ~ age", LIVES, amounts=5000 * counts).fit()
    assert_allclose(by_amount.params, counted.params)
    halves = mg.Gompertz.from_records("died ~ age", LIVES, weights=counts / 2)
    assert_allclose(by_amount.bse, halves.fit(cov_type="HC0").bse)
    with pytest.warns(mg.DataWarning, match="no true likelihoods"):
        mg.compare([by_amount])
    with pytest.warns(mg.DataWarning, match="amounts="):
        mg.Gompertz.from_records("died ~ age", LIVES, weights=5000 * counts).fit()


def test_residuals_predictions_and_tests():
    res = mg.Gompertz.from_records("died ~ age + x", LIVES).fit()
    level, slope, effect = res.params
    spent = (
        np.exp(level + effect * LIVES.x) * np.diff(np.exp(slope * LIVES[["entry", "exit"]]))[:, 0]
    )
    martingale = LIVES.died - spent / slope
    assert_allclose(res.resid_martingale, martingale, atol=1e-9)
    squares = -2 * (martingale + LIVES.died * np.log(spent / slope))
    assert_allclose(res.resid_deviance, np.sign(martingale) * np.sqrt(squares), atol=1e-7)

    new, hazard = {"age": 80, "x": 0}, np.exp(level + 80 * slope)
    assert res.predict(new)[0] == pytest.approx(hazard)
    q = 1 - np.exp(-hazard * np.expm1(slope) / slope)
    assert res.predict(new, which="probability")[0] == pytest.approx(q)

    smaller = mg.Gompertz.from_records("died ~ age", LIVES).fit()
    assert mg.lr_test(smaller, res).statistic == pytest.approx(2 * (res.llf - smaller.llf))
    null = np.append(smaller.params, 0)
    score = res.model.score(null)
    statistic = score @ np.linalg.solve(-res.model.hessian(null), score)
    assert res.score_test("x = 0").statistic == pytest.approx(statistic, rel=1e-5)
    limit = res.model.fit_constrained(f"x = {res.profile_conf_int('x').iloc[0, 1]:.17g}")
    assert 2 * (res.llf - limit.llf) == pytest.approx(3.841459, rel=1e-5)
    assert_allclose(res.bootstrap(100, rng=1).bse, res.bse, rtol=0.25)


def test_many_lives_start_from_some():
    lives = simulate(12_000)
    res = mg.Gompertz.from_records("died ~ age + x", lives).fit()
    assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-6
    assert (np.abs(res.params - [-10.5, 0.1, 0.3]) < 3 * res.bse).all()


def test_groups_and_every_law():
    options = {"entry": "entry", "exit": "exit"}
    groups = mg.fit_groups(mg.Gompertz, "died ~ age", LIVES, by="male", **options)
    men = mg.Gompertz.from_records("died ~ age", LIVES, LIVES.male == 1).fit()
    assert_allclose(groups.params.loc[1], men.params)
    table = mg.compare_laws(LIVES.query("male == 1"), "died ~ age", **options)
    assert table.loc["Gompertz", "llf"] == pytest.approx(men.llf)


def test_the_plot_has_kaplan_meier_with_late_entry():
    res = mg.Gompertz.from_records("died ~ age", LIVES).fit()
    observed, fitted = res.plot_survival(age=60).axes[0].lines
    rows = LIVES.query("exit > 60")
    known = SurvfuncRight(rows.exit, rows.died.astype(int), entry=rows.entry)
    assert_allclose(observed.get_ydata()[1:-1], known.surv_prob)
    growth = np.exp(res.params["Intercept"] + res.params["age"] * fitted.get_xdata())
    assert_allclose(fitted.get_ydata(), np.exp((growth[0] - growth) / res.params["age"]), atol=2e-3)
    assert len(res.plot_survival(LIVES.male).axes[0].lines) == 4
    res.plot(), res.plot_residuals()
    pyplot.close("all")


def test_a_jump_that_the_rule_misses_warns_and_its_remedy_works():
    formula = "died ~ age + I(age > 72.37)"
    with pytest.warns(mg.DataWarning, match="cut each life into two rows"):
        mg.Gompertz.from_records(formula, LIVES).fit()
    before = LIVES.assign(
        exit=LIVES.exit.clip(upper=72.37), died=LIVES.died & (LIVES.exit <= 72.37)
    )
    cut = pd.concat([before, LIVES.assign(entry=LIVES.entry.clip(lower=72.37))]).query(
        "exit > entry"
    )
    plain = mg.Gompertz.from_records("died ~ age + I(entry >= 72.37)", cut).fit()
    assert mg.Gompertz.from_records(formula, cut).fit().llf == pytest.approx(plain.llf)


def test_saving_keeps_an_exit_that_is_called_age(tmp_path):
    res = mg.Gompertz.from_records(
        "died ~ age", FEW.rename(columns={"exit": "age"}), exit="age"
    ).fit()
    res.save(tmp_path / "lives.mortglm")
    wanted = mg.Gompertz.from_records("died ~ age", FEW).fit().llf
    assert mg.load(tmp_path / "lives.mortglm").llf == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"exit": 50.0}, "'exit' is before 'entry' in row 3"),
        ({"exit": FEW.entry[3], "died": 1}, "moment of entry in row 3"),
        ({"exit": np.nan}, "'exit' is missing in row 3"),
        ({"birth": np.nan}, "'birth' is missing in row 3"),
        ({"exit": 2010.0}, "mixes ages and years in row 3"),
        ({"died": 2}, "1 or 0 in row 3"),
    ],
)
def test_a_bad_record_is_named(changes, words):
    lives = FEW.astype({"died": int})
    lives.loc[3, list(changes)] = list(changes.values())
    with pytest.raises(ValueError, match=words):
        mg.Gompertz.from_records("died ~ age", lives, birth="birth")
    assert mg.Gompertz.from_records("died ~ age", lives, lives.index != 3, birth="birth").nobs == 24


@pytest.mark.parametrize("name", ["age", "year"])
def test_a_running_variable_has_levels_only_in_bands(name):
    with pytest.raises(ValueError, match=rf"C\({name} // 5\)"):
        mg.Gompertz.from_records(f"died ~ C({name})", LIVES, birth="birth")
    lives = LIVES.assign(exit=LIVES["exit"].clip(upper=90), entry=LIVES["entry"].clip(lower=65))
    lives = lives.query("exit > entry")
    res = mg.Gompertz.from_records(f"died ~ C({name} // 5)", lives, birth="birth").fit()
    cells = lives.assign(entry=lives["birth"] + lives["entry"], exit=lives["birth"] + lives["exit"])
    split = mg.split_records(cells).groupby(name)[["deaths", "exposure"]].sum()
    bands = split.groupby(split.index // 5).sum()
    rates = np.log(bands["deaths"] / bands["exposure"]).to_numpy()
    assert_allclose(res.params, [rates[0], *(rates[1:] - rates[0])], atol=1e-6)


def test_an_age_that_the_running_age_hides_is_pointed_out():
    trial = LIVES.assign(age=LIVES["entry"], time=LIVES["exit"] - LIVES["entry"])
    with pytest.warns(mg.DataWarning, match="'age' runs along each life"):
        mg.Gompertz.from_records("died ~ age", trial, entry=0, exit="time")
    mg.Gompertz.from_records("died ~ age", trial)  # here the column is the same age, at entry


def test_what_has_no_meaning_for_lives_is_refused():
    res = mg.Gompertz.from_records("died ~ age", LIVES, birth="birth").fit()
    smaller = mg.Gompertz.from_records("died ~ 1", LIVES, confirm="constant").fit()
    for call in (
        res.goodness_of_fit,
        lambda: res.model.fit(scale="X2"),
        lambda: res.bootstrap(10, kind="parametric"),
        lambda: mg.lr_test(smaller, res, nsim=9),
        lambda: mg.backtest(res, 2),
        lambda: mg.stability(res, ages=[(60, 80)]),
        lambda: mg.fidelity(res),
        lambda: mg.graduation_tests(res),
    ):
        with pytest.raises(ValueError, match="not individual lives"):
            call()
    for name, value in {"family": "negbin", "exposure": "x", "estimator": "ols"}.items():
        with pytest.raises(ValueError, match=f"drop {name}="):
            mg.Gompertz.from_records("died ~ age", LIVES, **{name: value})
    older = LIVES.assign(entry=LIVES.entry + 1, exit=LIVES.exit + 1)
    with pytest.raises(ValueError, match="different ages"):
        mg.compare(res, mg.Gompertz.from_records("died ~ age", older).fit())
    cells = mg.datasets.load_canada_cohort().query("sex == 'male'")
    grouped = mg.Gompertz.from_formula("deaths ~ age", cells, exposure="exposure").fit()
    with pytest.raises(ValueError, match="grouped deaths"):
        mg.compare(res, grouped)
