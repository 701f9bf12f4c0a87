"""Marginal effects, influence and the null model: against statsmodels' GLM, and against refits."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, POISSON, STANDARD

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

OLD = DENMARK.query("year >= 2010 and 75 <= age <= 94")
MEN = DENMARK.query("sex == 'male' and year >= 2001 and 75 <= age <= 89")
TERMS = "age + sex + I(year - 2009)"


def fit(terms=TERMS, model=mg.Gompertz, data=OLD, scale=None, **options):
    return model.from_formula(f"deaths ~ {terms}", data, **POISSON, **options).fit(scale=scale)


def glm(family=None, scale=None, **options):
    family = family or sm.families.Poisson()
    model = smf.glm(f"deaths ~ {TERMS}", OLD, family=family, exposure=OLD.exposure, **options)
    return model.fit(scale=scale, tol=1e-13)


def simulated_lives(n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    death = np.log(np.exp(7) + rng.exponential(size=n) * 0.1 / np.exp(-10.5 + 0.3 * x)) / 0.1
    return pd.DataFrame({"entry": 70.0, "exit": np.minimum(death, 90), "died": death < 90, "x": x})


def pair(name):
    """Return one model as mortglm and statsmodels fit it."""
    if name == "negbin":
        res = fit(family="negbin")
        return res, glm(sm.families.NegativeBinomial(alpha=res.params["dispersion"]))
    if name == "weights":
        weights = 1.0 + OLD.age % 3
        return fit(weights=weights), glm(var_weights=weights)
    if name == "binomial":
        alive = OLD.assign(exposure=(OLD.exposure + OLD.deaths / 2).round())
        family = sm.families.Binomial(sm.families.links.CLogLog())
        peer = smf.glm(f"deaths + I(exposure - deaths) ~ {TERMS}", alive, family=family)
        return fit(data=alive, family="binomial"), peer.fit(method="newton", tol=1e-13)
    scale = "X2" if name == "scaled" else None
    return fit(scale=scale), glm(scale=scale)


# Influence.


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("name", ["poisson", "scaled", "weights", "negbin", "binomial"])
def test_influence_is_that_of_a_glm(name, observed):
    res, peer = pair(name)
    ours = res.get_influence(observed)
    theirs = peer.get_influence(observed)
    assert_allclose(res.get_hat_matrix_diag(observed), theirs.hat_matrix_diag, rtol=1e-5)
    assert_allclose(ours.resid_studentized, theirs.resid_studentized, atol=1e-5)
    assert_allclose(ours.cooks_distance[0], theirs.cooks_distance[0], atol=1e-6)
    if name != "negbin":  # whose dispersion costs a degree of freedom here, and is given there
        assert_allclose(ours.cooks_distance[1], theirs.cooks_distance[1], atol=1e-6)
    assert_allclose(ours.d_params, theirs.d_params, atol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "scaled"])
def test_the_summary_frame_is_that_of_a_glm(name):
    res, peer = pair(name)
    ours = res.get_influence().summary_frame()
    theirs = peer.get_influence().summary_frame()
    pd.testing.assert_frame_equal(ours.iloc[:, :-1], theirs.iloc[:, :-1], atol=1e-6)

    # Statsmodels' dffits divides a change in deaths by the standard error of a rate.
    exog = peer.model.exog
    se = peer.fittedvalues * np.sqrt((exog @ peer.cov_params().to_numpy() * exog).sum(axis=1))
    change = peer.fittedvalues * (exog * peer.get_influence().d_params).sum(axis=1)
    assert_allclose(ours.dffits_internal, change / se, atol=1e-6)
    assert_allclose(res.get_influence().d_fittedvalues, change, atol=1e-5)


def test_least_squares_has_the_influence_and_r_squared_of_ols():
    res = fit(model=mg.KannistoLogit, estimator="ols")
    logits = OLD.assign(logit=np.log(OLD.deaths / (OLD.exposure - OLD.deaths)))
    peer = smf.ols(f"logit ~ {TERMS}", logits).fit()
    ours = res.get_influence()
    theirs = peer.get_influence()
    for name in ("hat_matrix_diag", "cooks_distance", "resid_studentized_external"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    assert_allclose(ours.params_one, theirs.params_not_obsi)
    assert res.pseudo_rsquared() == pytest.approx(peer.rsquared)
    assert res.null_deviance == pytest.approx(peer.centered_tss)


@pytest.mark.parametrize(
    ("model", "terms", "data"),
    [
        (mg.KannistoLogit, "age + year", MEN),
        (mg.Makeham, "age", DENMARK.query("sex == 'male' and year == 2012 and 30 <= age <= 89")),
        (mg.LeeCarter, "1", MEN),
        (mg.Smooth, "ps(age, penalty=50) + year", MEN),
        (mg.Smooth, "wh(age, year, penalty=1000)", MEN),
    ],
)
def test_one_step_is_near_the_fit_without_the_row(model, terms, data):
    res = fit(terms, model, data)
    influence = res.get_influence()
    row = np.argsort(influence.cooks_distance[0])[-3]
    without = fit(terms, model, data.drop(data.index[row]))
    change = res.fittedvalues.iloc[row] - without.predict(data.iloc[[row]], "deaths").iloc[0]
    assert influence.d_fittedvalues[row] == pytest.approx(change, rel=0.1)
    if "wh" not in terms and "ps" not in terms:  # a smooth is centred on the rows that it has
        dfbetas = ((res.params - without.params) / res.bse).to_numpy()
        assert_allclose(influence.dfbetas[row], dfbetas, atol=0.15 * np.abs(dfbetas).max())


def test_a_large_smooth_has_the_influence_of_its_penalised_regression():
    data = DENMARK.query("sex == 'male' and year >= 1985 and 50 <= age <= 89")
    res = fit("wh(age, year, penalty=1000)", mg.Smooth, data)
    influence = res.get_influence()
    log_rate_se = res.get_prediction().se / res.predict()
    assert_allclose(influence.hat_matrix_diag, res.fittedvalues * log_rate_se**2, rtol=1e-6)
    assert list(influence.summary_frame().columns[:2]) == ["dfb_Intercept", "cooks_d"]


def test_the_influence_of_a_life_is_near_that_of_leaving_it_out():
    lives = simulated_lives()
    res = mg.Gompertz.from_records("died ~ age + x", lives).fit()
    influence = res.get_influence()
    row = np.argmax(influence.cooks_distance[0])
    change = res.params - mg.Gompertz.from_records("died ~ age + x", lives.drop(row)).fit().params
    assert_allclose(influence.dfbetas[row], change / res.bse, atol=0.03)
    distance = change @ np.linalg.solve(res.cov_params(), change) / 3
    assert influence.cooks_distance[0][row] == pytest.approx(distance, rel=0.15)


def test_a_row_that_is_fitted_exactly_has_no_distance():
    res = mg.AgePeriodCohort.from_formula("deaths ~ 1", MEN, **POISSON, clip_cohorts=0).fit()
    influence = res.get_influence()
    frame = influence.summary_frame()
    corners = (MEN.year - MEN.age).isin([2001 - 89, 2012 - 75])
    assert frame.cooks_d.isna().equals(corners)
    assert_allclose(frame.hat_diag[corners], 1)
    pyplot.close(influence.plot_influence())


def test_the_plots_label_a_mistyped_row():
    label = OLD.index[7]
    data = OLD.assign(deaths=OLD.deaths.mask(OLD.index == label, 1.5 * OLD.deaths))
    influence = fit(data=data).get_influence()
    figures = [
        influence.plot_influence(),
        influence.plot_influence(external=True, criterion="dffits"),
        influence.plot_index(),
        influence.plot_index("dfbeta", idx="age"),
        influence.plot_index("resid_studentized", threshold=8),
    ]
    for figure in figures:
        assert figure.axes[0].texts[0].get_text() == str(label)
        assert len(figure.axes[0].texts) <= 10
        pyplot.close(figure)
    with pytest.raises(ValueError, match="idx"):
        influence.plot_index("dfbeta")


def test_correlated_rows_are_refused():
    res = fit(model=mg.KannistoLogit, sigma=np.eye(len(OLD)) + 0.5)
    with pytest.raises(ValueError, match="rows are correlated"):
        res.get_influence()


# Marginal effects.


@pytest.mark.parametrize(
    "options",
    [
        *({"at": at} for at in ("overall", "mean", "median", "zero")),
        *({"method": method} for method in ("eydx", "dyex", "eyex")),
        {"dummy": True},
        {"dummy": True, "count": True, "at": "mean"},
        {"atexog": {2: 85}},
        {"atexog": {1: 1}, "at": "mean", "method": "dyex"},
        {"atexog": np.array([[1, 0, 80, 1.0], [1, 1, 90, 2]])},
    ],
)
def test_marginal_effects_are_those_of_a_glm(options):
    ours = fit().get_margeff(**options)
    theirs = glm().get_margeff(**options)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), atol=1e-12)
    assert_allclose(ours.margeff_cov, theirs.margeff_cov, rtol=1e-5, atol=1e-18)


def test_the_effect_in_each_row_has_no_error():
    effects = fit().get_margeff("all")
    assert_allclose(effects.margeff, glm().get_margeff("all").margeff, rtol=1e-6)
    with pytest.raises(ValueError, match="only the effects"):
        effects.summary()


def test_binomial_effects_are_on_the_probability():
    res, peer = pair("binomial")
    assert_allclose(res.get_margeff().margeff, peer.get_margeff().margeff, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "terms", "options"),
    [
        (mg.KannistoLogit, "age + sex", {"integration": "exact"}),
        (mg.Beard, "age + sex", {"family": "negbin"}),
        (mg.LeeCarter, "sex", {}),
        (mg.Smooth, "ps(age) + sex", {}),
        (mg.Smooth, "wh(age, year, penalty=1000) + sex", {}),
    ],
)
def test_the_effect_of_a_dummy_is_a_difference_of_predictions(model, terms, options):
    data = DENMARK.query("year >= 1995 and 65 <= age <= 94")
    with warnings.catch_warnings(action="ignore"):
        res = fit(terms, model, data, **options)

    def gap(params):
        men = res.model.predict(params, data.assign(sex="male"))
        return np.mean(men - res.model.predict(params, data.assign(sex="female")))

    effects = res.get_margeff(dummy=True).summary().loc["sex[T.male]"]
    assert effects.estimate == pytest.approx(gap(res.params))
    if "wh" not in terms:
        assert effects.se == pytest.approx(res.wald_test_nonlinear(gap).sd, rel=1e-4)


def test_counted_lives_have_the_effects_and_null_model_of_their_copies():
    lives = simulated_lives().assign(n=lambda frame: 1 + frame.index % 3)
    counted = mg.Gompertz.from_records("died ~ age + x", lives, weights="n").fit()
    copies = lives.loc[lives.index.repeat(lives.n)].reset_index()
    copied = mg.Gompertz.from_records("died ~ age + x", copies).fit()
    for at in ("overall", "mean", "median"):
        assert_allclose(counted.get_margeff(at).summary(), copied.get_margeff(at).summary(), 1e-5)
    assert counted.pseudo_rsquared() == pytest.approx(copied.pseudo_rsquared())


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("age * sex", {}),
        ("age + I(age**2) + sex", {}),
        ("bs(age, df=4) + sex", {}),
        ("age + sex", {"model": mg.Beard, "beard": "sex"}),
    ],
)
def test_a_variable_in_several_columns_draws_a_warning(terms, options):
    with warnings.catch_warnings(action="ignore"):
        res = fit(terms, **options)
    with pytest.warns(mg.DataWarning, match="more than one column"):
        res.get_margeff()


def test_switching_one_level_of_three_draws_a_warning():
    res = fit("age + sex + C(year)")
    res.get_margeff()
    with pytest.warns(mg.DataWarning, match="year in more than one column"):
        res.get_margeff(dummy=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": {"age": 80}}, "atexog"),
        ({"method": "dxdy"}, "method"),
        ({"dummy": True, "method": "eyex"}, "dummy="),
        ({"atexog": {"sex": 1}}, r"sex\[T.male\]"),
        ({"atexog": {"age": np.nan}}, "missing"),
        ({"atexog": [1, 2]}, "4 columns"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        fit().get_margeff(**options)


# The null model.


@pytest.mark.parametrize("name", ["poisson", "weights", "negbin", "binomial"])
def test_the_null_model_is_that_of_a_glm(name):
    res, peer = pair(name)
    assert res.null_deviance == pytest.approx(peer.null_deviance)
    if name != "binomial":  # there statsmodels' llnull takes each row for one life
        assert res.llnull == pytest.approx(peer.llnull)
        for kind in ("cs", "mcf"):
            assert res.pseudo_rsquared(kind) == pytest.approx(peer.pseudo_rsquared(kind))


@pytest.mark.parametrize("model", [mg.RelativeHazard, mg.ShiftedStandard, mg.Brass])
@pytest.mark.filterwarnings("ignore::mortglm.DataWarning")
def test_the_null_model_keeps_the_standard(model):
    null = fit("1", mg.RelativeHazard, MEN, standard=STANDARD)
    res = fit("I(year - 2012)", model, MEN, standard=STANDARD)
    assert res.llnull == pytest.approx(null.llf, rel=1e-10)

    lives = simulated_lives()
    null = mg.RelativeHazard.from_records("died ~ 1", lives, standard=STANDARD).fit()
    res = model.from_records("died ~ x", lives, standard=STANDARD).fit()
    assert res.llnull == pytest.approx(null.llf, rel=1e-10)
    assert res.null_deviance == pytest.approx(null.deviance, rel=1e-6)


def test_the_null_model_of_lives_is_exponential():
    lives = simulated_lives()
    deaths = lives.died.sum()
    llnull = deaths * (np.log(deaths / (lives.exit - lives.entry).sum()) - 1)
    assert mg.Gompertz.from_records("died ~ age", lives).fit().llnull == pytest.approx(llnull)


# Pairwise tests under an interaction.


@pytest.mark.parametrize(
    "terms",
    [
        "age * sex",
        "0 + sex + age:sex",
        "np.log(age) * sex",
        "I(age - 60) * sex",
        "I(age - 80) * sex + year * sex",
        "ps(age) + year * sex",
    ],
)
def test_a_comparison_outside_the_data_draws_a_warning(terms):
    res = fit(terms)
    res.remove_data()
    with pytest.warns(mg.DataWarning, match=r'outside the data.*age=85\).contrast\("sex"'):
        res.t_test_pairwise("sex")


@pytest.mark.parametrize(
    "terms",
    [
        "age + sex",
        "I(age - 75) * sex",
        "center(age) * sex",
        "(I(age - 80.3) + I((age - 80.3)**2)) * sex",
        "bs(age, df=4) * sex",
        "age + C(year) * sex",
        "age * C(year) + sex",
        "age + sex + age:I(year - 2011):sex",
        "ps(age, by=sex) + sex",
    ],
)
def test_a_comparison_within_the_data_draws_none(terms):
    difference = fit(terms).t_test_pairwise("sex").result_frame["coef"].iloc[0]
    assert 1.1 < np.exp(difference) < 1.7
