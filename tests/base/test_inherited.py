"""What statsmodels' methods return on our fits, against plain arithmetic and its own GLM."""

import html.parser
import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from mortglm import _parallel
from tests.catalogue import BOTH, EXAMPLES, OLD, POISSON, STANDARD, WOMEN, fitted

MEN = OLD.query("sex == 'male'")
ROWS = BOTH.assign(plan=lambda d: np.array(list("abc"))[(d.age // 4 + d.year // 2) % 3])


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels_formula := sys.modules["statsmodels.formula"], "options"):
        monkeypatch.setattr(statsmodels_formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels has one formula engine before 0.15")


def gompertz(formula="deaths ~ age", data=MEN):
    return mg.Gompertz.from_formula(formula, data, **POISSON)


@pytest.mark.parametrize("name", EXAMPLES)
def test_inherited_values_follow_from_the_estimate_and_its_covariance(name, engine):
    res = fitted(name)
    b, cov, se = res.params.to_numpy(), res.cov_params().to_numpy(), res.bse.to_numpy()
    free, law = se > 0, stats.t(res.df_resid) if res.use_t else stats.norm
    assert_allclose(se[free] ** 2, np.diag(cov)[free])
    assert_allclose(cov, res.scale * res.normalized_cov_params)
    assert_allclose(res.pvalues[free], 2 * law.sf(np.abs(b[free] / se[free])))
    wald = res.params.index != "dispersion"
    assert_allclose(res.conf_int(0.2)[1][wald], (b + law.isf(0.1) * se)[wald])
    assert res.df_model + 1 + res.df_resid == res.nobs == len(res.model.endog)
    assert res.k_constant == 1
    assert res.model.exog_names == list(res.params.index)
    assert_allclose(res.llf, res.model.loglike(b))

    chosen = np.flatnonzero(free)[:2]
    rows, part = np.eye(len(b))[chosen], cov[np.ix_(chosen, chosen)]
    assert_allclose(res.cov_params(column=chosen), part)
    assert_allclose(res.cov_params(rows, other=rows[:1]), part[:, :1])
    assert_allclose(res.cov_params(scale=3), 3 * cov / res.scale)
    null = b[chosen] + se[chosen]
    chi2 = se[chosen] @ np.linalg.solve(part, se[chosen])
    assert_allclose(res.f_test((rows, null)).pvalue, stats.f.sf(chi2 / 2, 2, res.df_resid))
    assert_allclose(res.f_test((rows, null), invcov=np.linalg.inv(part)).fvalue, chi2 / 2)
    backwards = 4 * res.cov_params().iloc[::-1, ::-1]
    assert_allclose(res.t_test((rows, null), cov_p=backwards).tvalue, -0.5)
    assert_allclose(res.wald_test((rows, null), use_f=False, scalar=False).statistic, [[chi2]])


def test_terms_and_pairs_are_those_of_a_glm(engine):
    formula = "deaths ~ age * sex + C(plan, Sum)"
    res = gompertz(formula, ROWS).fit(scale="X2")
    deaths, exposure = ROWS.deaths.to_numpy(), ROWS.exposure.to_numpy()
    glm = sm.GLM(deaths, res.model.exog, sm.families.Poisson(), exposure=exposure)
    glm = glm.fit(scale="X2", use_t=True, tol=1e-12)
    table = res.wald_test_terms(combine_terms=["age"]).table
    assert list(table.index).count("age") == 2
    assert_allclose(table.statistic.iloc[-1], glm.f_test(np.eye(6)[-2:]).fvalue, rtol=1e-6)
    column = summary_col([res], float_format="%.8f").tables[0].iloc[:, 0].str.strip("()")
    assert_allclose(column.astype(float), np.c_[glm.params, glm.bse].ravel(), atol=1e-6)
    pairs = res.t_test_pairwise("C(plan, Sum)", ["hs", "bonferroni"], factor_labels=list("xyz"))
    peer = glm.t_test(pairs.contrasts)
    assert list(pairs.result_frame.index) == ["y-x", "z-x", "z-y"]
    assert_allclose(pairs.result_frame["std err"], peer.sd, rtol=1e-6)
    assert_allclose(pairs.result_frame["pvalue-bonferroni"], np.minimum(3 * peer.pvalue, 1), 1e-5)


@pytest.mark.parametrize("term", ["plan", "C(plan, Helmert)"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mg.Gompertz, {}),
        (mg.LeeCarter, {}),
        (mg.CairnsBlakeDowd, {}),
        (mg.ShiftedLogistic, {}),
        (mg.Brass, {"standard": STANDARD}),
    ],
)
def test_a_pair_is_the_difference_of_two_linear_predictors(model, options, term):
    res = model.from_formula(f"deaths ~ sex + {term}", ROWS, **POISSON, **options).fit()
    a, b, c = (res.predict(ROWS[:1].assign(plan=level), "linear").item() for level in "abc")
    found = res.t_test_pairwise(term).result_frame["coef"]
    assert_allclose(found[["b-a", "c-a", "c-b"]], [b - a, c - a, c - b], atol=1e-10)


def test_pairs_of_a_run_and_of_a_constrained_fit():
    res = fitted("lee-carter poisson")
    pair = res.t_test_pairwise("kappa").result_frame.loc["2012-1990"]
    assert_allclose(pair["z"], res.t_test("kappa[2012] = kappa[1990]").tvalue)
    held = gompertz("deaths ~ age + sex + plan", ROWS).fit_constrained("plan[T.b] = 0")
    frame = held.t_test_pairwise("plan", "bonferroni").result_frame
    assert np.isnan(frame.loc["b-a", "pvalue-bonferroni"])
    assert_allclose(frame.loc["c-a", "pvalue-bonferroni"], min(2 * held.pvalues["plan[T.c]"], 1))
    for term, cause in {"age": "not a single factor", "pln": "Did you mean 'plan'"}.items():
        with pytest.raises(ValueError, match=cause):
            held.t_test_pairwise(term)


def test_setting_use_t_reaches_every_test_and_a_saved_file():
    res, wanted = gompertz().fit(), gompertz().fit(use_t=True)
    assert res.pvalues["age"] < wanted.pvalues["age"]
    res.use_t = True
    res.save(file := io.BytesIO())
    for other in (res, mg.load(io.BytesIO(file.getvalue()))):
        assert str(other.summary()) == str(wanted.summary())
        assert other.wald_test("age = 0.1").pvalue == wanted.wald_test("age = 0.1").pvalue
        assert other.get_prediction().conf_int().equals(wanted.get_prediction().conf_int())


@pytest.mark.parametrize("formula", ["0 + age", "0 + sex", "age"])
def test_k_constant_and_df_model_are_a_glms(formula):
    res, glm = gompertz(f"deaths ~ {formula}", OLD).fit(), smf.glm(f"deaths ~ {formula}", OLD)
    assert (res.k_constant, res.df_model) == (glm.k_constant, glm.df_model)


@pytest.mark.parametrize("name", ["perks", "relative hazard", "lee-carter negbin", "li-lee"])
def test_a_model_is_rebuilt_as_statsmodels_rebuilds_one(name):
    model = fitted(name).model
    keywords = model._get_init_kwds()  # noqa: SLF001
    again = type(model)(model.endog, model.exog if model.exog.size else None, **keywords)
    assert_allclose(again.fit().llf, fitted(name).llf)


def test_arguments_act_or_say_why_not():
    res, robust = gompertz().fit(), gompertz().fit(cov_type="HC0")
    assert f"{res.params['age']:.7f}" in str(res.summary2(float_format="%.7f"))
    assert "slope" in str(res.summary(xname=pd.Index(["level", "slope"])))
    for call, cause in [
        (lambda: res.summary(xname=["one"]), "xname needs 2"),
        (lambda: res.conf_int(95), "alpha must"),
        (lambda: res.initialize(res.model, 2 * res.params), "cannot be changed"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    for call in [
        lambda: robust.cov_params(scale=2),
        lambda: res.wald_test("age", cov_p=np.eye(2), invcov=np.eye(1)),
        lambda: res.wald_test_terms(scalar=False),
        lambda: res.model.fit(tol=1e-3),
        lambda: res.model.fit(full_output=False),
        lambda: res.model.fit(method="bfgs", retall=True),
        lambda: res.model.fit(method="nm", gtol=1),
        lambda: res.model.fit(method="minimize", tol=1),
        lambda: mg.lr_test(fitted("gompertz"), fitted("makeham"), rng=1),
        lambda: (
            mg.Gompertz.from_formula("deaths ~ 1", MEN, exposure="exposure")
            .fit()
            .predict(MEN, width=5)
        ),
        lambda: res.get_prediction(MEN, exposure="exposure"),
        lambda: fitted("kannisto").predict(OLD, year=2050),
    ]:
        with pytest.warns(mg.DataWarning, match="has no effect"):
            call()


@pytest.mark.filterwarnings("error")
def test_keywords_that_act_draw_no_warning(capsys):
    res = gompertz().fit(full_output=True, disp=True)
    assert f"{res.llf:.6f}" in capsys.readouterr().out
    assert_allclose(res.predict(MEN, "deaths", exposure=10), 10 * res.predict())
    five_years = res.predict() * np.exp(res.params["age"] * np.arange(5)).sum()
    assert_allclose(res.predict(MEN, "probability", width=5), -np.expm1(-five_years))
    logit = fitted("lee-carter binomial")
    assert_allclose(logit.predict(WOMEN, width=0.5), logit.predict(WOMEN, width=1))
    res.model.fit(method="lbfgs", bounds=[(None, None), (-np.inf, np.inf)])


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "powell", "cg", "ncg", "minimize"])
def test_a_callback_gets_the_reported_parameters(method):
    steps = []
    res = gompertz().fit([-10, 0.09], method, callback=steps.append)
    assert_allclose(steps[-1], res.params, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lbfgs", "bounds": [(None, None), (0.12, None)]},
        {"method": "minimize", "min_method": "SLSQP", "constraints": {"type": "eq", "fun": sum}},
        {"method": "powell", "start_direc": np.eye(2)},
        {"method": "basinhopping", "minimizer": {"bounds": [(0, 1), (0, 1)]}},
    ],
)
def test_keywords_that_would_meet_the_working_coordinates_are_refused(options):
    with pytest.raises(TypeError, match="fit_constrained"):
        gompertz().fit(**options)


def test_no_optimiser_calls_an_infinite_maximum_converged():
    model = gompertz("deaths ~ age + sex", OLD.assign(deaths=OLD.deaths * (OLD.sex == "female")))
    with pytest.warns(ConvergenceWarning, match="no finite maximum"):
        assert not model.fit(method="bfgs").converged


AWKWARD = r"<b>$\x{^_~%&#$"


def test_labels_stay_text_in_html_and_latex():
    data = OLD.assign(plan=OLD.sex.map({"female": "!", "male": AWKWARD}))
    res = gompertz("deaths ~ age + plan", data).fit()
    for summary in (res.summary(AWKWARD, title=AWKWARD), res.summary2(AWKWARD, title=AWKWARD)):
        text, parser, before = [], html.parser.HTMLParser(), str(summary)
        parser.handle_data = text.append
        parser.feed(summary._repr_html_())
        assert "".join(text).count(AWKWARD) == 3
        escaped = r"$<$b$>$\$\textbackslash{}x\{\textasciicircum{}\_\textasciitilde{}\%\&\#\$"
        assert summary._repr_latex_().count(escaped) == 3
        assert str(summary) == before
    assert not re.search("<b>", res.summary().tables[1]._repr_html_())


def test_dollar_signs_in_a_plot_are_not_mathematics():
    data = BOTH.assign(sex=BOTH.sex.map({"female": "$0_$10", "male": AWKWARD}))
    law = gompertz("deaths ~ age + sex", data.query("year == 2012")).fit()
    surface = EXAMPLES["li-lee"].build(data).fit()
    for draw in [
        lambda ax: law.plot(ax=ax),
        lambda ax: law.plot_residuals("sex", ax=ax),
        lambda ax: surface.plot("k", ax=ax),
    ]:
        draw(Figure().subplots()).draw_without_rendering()


@pytest.mark.parametrize("console", ["open", "closed", "none"])
def test_a_progress_bar_needs_no_console(console, monkeypatch):
    stream = None if console == "none" else io.StringIO()
    if console == "closed":
        stream.close()
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    assert (
        len(fitted("gompertz").bootstrap(5, rng=0, n_jobs=None if console == "open" else 2).params)
        == 5
    )
    assert console != "open" or "Refitting" in stream.getvalue()
