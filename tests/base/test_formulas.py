"""Formulas, array constructors and optimisers, against statsmodels' GLM."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel

import mortglm as mg
from tests.catalogue import EXAMPLES, OLD, WOMEN, fitted


def gompertz(formula="deaths ~ age * sex", data=OLD, **options):
    return mg.Gompertz.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "deaths ~ age * sex",
        "deaths ~ bs(age, df=5) + C(sex, Sum)",
        "deaths ~ 0 + sex + np.log(age)",
    ],
)
def test_gompertz_is_a_poisson_glm(formula):
    ours = gompertz(formula)
    glm = smf.glm(formula, OLD, family=sm.families.Poisson(), exposure=OLD.exposure).fit(tol=1e-12)
    for name in ("params", "bse", "llf", "aic", "deviance", "pearson_chi2", "df_resid", "df_model"):
        assert_allclose(getattr(ours, name), getattr(glm, name), rtol=1e-6, err_msg=name)
    assert_allclose(ours.resid_deviance, glm.resid_deviance, atol=1e-7)
    assert_allclose(
        ours.wald_test_terms().table,
        glm.wald_test_terms(scalar=True).table.astype(float),
        rtol=1e-5,
        atol=1e-12,
    )
    new = OLD.iloc[::9]
    assert_allclose(
        ours.get_prediction(new).summary_frame(), glm.get_prediction(new).summary_frame(), rtol=1e-6
    )


def test_raw_powers_of_the_year_keep_their_digits(denmark):
    data = denmark.query("sex == 'male' and 60 <= age <= 70")
    raw = gompertz("deaths ~ age + year + I(year**2) + I(year**3)", data)
    centred = gompertz(
        "deaths ~ age + center(year) + I(center(year)**2) + I(center(year)**3)", data
    )
    assert raw.llf == pytest.approx(centred.llf, abs=1e-6)
    assert raw.bse.iloc[-1] == pytest.approx(centred.bse.iloc[-1], rel=1e-6)
    assert_allclose(raw.get_prediction().se, centred.get_prediction().se, rtol=1e-6)
    tests = [res.wald_test(np.eye(5)[2:]).statistic for res in (raw, centred)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-4)


def test_local_names_reach_the_formula():
    knots, extra = [70, 85], OLD.age.to_numpy() % 2  # noqa: F841

    def squared(values):
        return values**2

    formula = "deaths ~ cr(age, knots=knots, constraints='center') + squared(weight) + extra + sex"
    res = mg.Gompertz.from_formula(formula, OLD, OLD.age < 95, exposure="exposure").fit()
    assert res.nobs == 70
    assert "extra" in res.params


def test_a_pickle_keeps_the_formulas_constants_and_its_own_data():
    knots, data = [70, 85], OLD.copy()
    res = mg.Gompertz.from_formula(
        "deaths ~ bs(age, knots=knots) + sex", data, exposure="exposure"
    ).fit()
    expected = res.predict(OLD)
    knots[0], data.loc[:, "age"] = 61, 0
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(OLD), expected)


def test_exposure_is_matched_by_label_and_cut_by_subset():
    expected = gompertz(data=OLD.query("age < 90")).params
    chosen = OLD.index[OLD.age < 90]
    assert_allclose(gompertz(exposure=OLD.exposure.iloc[::-1], subset=chosen).params, expected)
    assert_allclose(
        gompertz(exposure=OLD.exposure.to_numpy(), subset=OLD.age < 90).params, expected
    )


def test_a_level_that_loses_all_its_rows_leaves_the_design():
    data = OLD.assign(band=pd.cut(OLD.age, [0, 70, 80, 120]), deaths=OLD.deaths.where(OLD.age > 70))
    res = gompertz("deaths ~ band + age + sex", data, missing="drop")
    assert len(res.params) == 4
    with pytest.raises(ValueError, match="but the model was fitted to"):
        res.predict(data)


def test_nullable_and_narrow_dtypes():
    data = OLD.convert_dtypes().assign(age=OLD.age.astype("int8"))
    formula = "deaths ~ age + I(age**2) + sex"
    assert_allclose(gompertz(formula, data).params, gompertz(formula).params)


def test_a_term_computed_from_other_rows_never_predicts_wrongly():
    res = gompertz("deaths ~ I(age - age.mean()) + sex")
    assert_allclose(res.predict(OLD.head(3)), res.predict().head(3))
    with pytest.raises(ValueError, match=r"center\(x\)"):
        res.predict({"age": [110], "sex": ["male"]})


def test_an_expression_on_the_left():
    computed = mg.KannistoLogit.from_formula("I(deaths / exposure) ~ age * sex", OLD).fit()
    assert_allclose(computed.params, fitted("kannisto rates").params)


@pytest.mark.parametrize("model", [mg.KannistoLogit, mg.PerksNLS])
def test_array_constructors_of_laws(model):
    men = OLD.query("sex == 'male'")
    exog = sm.add_constant(men.age.to_numpy())
    res = model(men.deaths.to_numpy(), exog, exposure=men.exposure.to_numpy()).fit()
    expected = model.from_formula("deaths ~ age", men, exposure="exposure").fit()
    assert isinstance(res.model, LikelihoodModel)
    assert list(res.params.index[:2]) == ["const", "x1"]
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict([[1, 100]]), expected.predict({"age": 100}))
    assert_allclose(
        res.predict([1, 100], "deaths", exposure=10), 10 * expected.predict({"age": 100})
    )


@pytest.mark.parametrize("name", ["lee-carter poisson", "linear-link"])
def test_array_constructors_of_surfaces(name):
    model, data, expected = EXAMPLES[name].model, EXAMPLES[name].data, fitted(name)
    columns = {key: data[key].to_numpy() for key in ("age", "year", "exposure")}
    res = model(data.deaths.to_numpy(), **columns).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(age=[70], year=[2002]), expected.predict({"age": 70, "year": 2002}))
    deaths, exposure = (
        data.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure")
    )
    assert_allclose(model.from_matrices(deaths, exposure.iloc[::-1]).fit().params, expected.params)
    plain = model.from_matrices(
        deaths.to_numpy(), exposure.to_numpy(), deaths.index, deaths.columns
    )
    assert_allclose(plain.fit().params, expected.params)
    with pytest.raises(ValueError, match="other ages or years"):
        model.from_matrices(deaths, exposure.iloc[1:])


def test_columns_under_other_names():
    renamed = WOMEN.rename(columns={"age": "x", "year": "t", "deaths": "D", "exposure": "E"})
    options = {"exposure": "E", "age": "x", "year": "t", "beta": "bs(x, df=4)", "kappa": "year"}
    res = mg.LeeCarter.from_formula("D ~ 1", renamed, **options).fit()
    assert_allclose(res.params, fitted("lee-carter smooth").params)
    assert_allclose(res.predict(renamed.head()), res.predict().head())


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "ncg", "cg", "powell"])
@pytest.mark.parametrize("name", ["perks", "kannisto ols", "beard", "lee-carter poisson"])
@pytest.mark.filterwarnings("error")
def test_statsmodels_optimisers_reach_the_same_maximum(name, method):
    res = fitted(name).model.fit(method=method)
    assert res.llf == pytest.approx(fitted(name).llf, abs=1e-3)
    assert res.mle_settings["optimizer"] == method


def test_other_optimisers_respect_the_bounds(canada):
    women = canada.query("sex == 'female'")
    model = mg.PerksNLS.from_formula("deaths ~ age", women, exposure="exposure", family="binomial")
    res = model.fit(method="nm")
    assert res.on_bound == ["makeham", "beard"]
    assert res.llf == pytest.approx(model.fit().llf, abs=1e-3)


@pytest.mark.parametrize("name", ["gompertz", "kannisto", "makeham", "logit q"])
def test_newton_converges_from_zeros(name):
    res = fitted(name)
    assert_allclose(res.model.fit(np.zeros(len(res.params))).params, res.params, rtol=1e-6)


def test_pairwise_tests_find_the_formulas_terms():
    data = mg.datasets.load_mesothelioma()
    res = gompertz("deaths ~ C(age) + period", data)
    assert len(res.t_test_pairwise("period").result_frame) == 10


@pytest.mark.parametrize("start", [[0, 1], [1, 1], [-10, 1]])
@pytest.mark.filterwarnings("error")
def test_a_hopeless_start_is_replaced(start):
    men = OLD.query("sex == 'male'")
    model = mg.KannistoLogit.from_formula("deaths ~ age", men, exposure="exposure")
    assert_allclose(model.fit(start).params, model.fit().params)


def test_values_given_for_the_exposure_are_not_swapped_for_a_column():
    res = gompertz(exposure=OLD.alive, family="binomial")
    with pytest.raises(ValueError, match="Pass exposure= here too"):
        res.predict(OLD, "deaths")
    assert_allclose(res.predict(OLD, "deaths", exposure="alive"), res.fittedvalues)


def test_a_width_that_new_rows_have_lost():
    data = mg.datasets.load_mesothelioma()
    res = gompertz("deaths ~ age + period", data, integration="midpoint")
    with pytest.warns(mg.DataWarning, match="count as single ages"):
        res.predict(data[["age", "period"]])
    assert_allclose(res.predict(data[["age", "period"]], width=5), res.predict())


def test_another_frame_is_not_matched_by_position():
    with pytest.raises(ValueError, match="from the frame 'OLD'"):
        gompertz("deaths ~ OLD.age", OLD.iloc[::-1])


def test_masked_and_transposed_tables():
    deaths, exposure = (
        WOMEN.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure")
    )
    masked = np.ma.masked_array(deaths, np.eye(*deaths.shape, dtype=bool))
    model = mg.LeeCarter.from_matrices(masked, exposure, deaths.index, deaths.columns)
    assert model.nobs == len(WOMEN) - len(deaths)
    with pytest.raises(ValueError, match="Transpose"):
        mg.LeeCarter.from_matrices(deaths.T, exposure.T)


def test_compare_lr_test_answers_as_statsmodels_does():
    small, large = gompertz("deaths ~ age + sex"), gompertz()
    statistic, pvalue, df = large.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(2 * (large.llf - small.llf)), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(ValueError, match="fewer"):
        small.compare_lr_test(large)


@pytest.mark.parametrize("model", [mg.CairnsBlakeDowd, mg.M7, mg.LinearLink])
@pytest.mark.parametrize("own", [70, lambda values: values - 1])
def test_a_users_names_do_not_change_a_built_in_equation(denmark, model, own):
    data = denmark.query("sex == 'male' and year >= 2001 and 70 <= age <= 81")
    plain, shadowed = (
        model.from_formula("deaths ~ 1", data, exposure="exposure", eval_env=names).fit()
        for names in ({}, dict.fromkeys(["center", "I", "np"], own))
    )
    assert shadowed.params.equals(plain.params)


def test_a_variable_does_not_hide_patsys_function_but_a_function_does(adults):
    def intercept(center):
        options = {"exposure": "exposure", "eval_env": {"center": center, "C": 3}}
        model = mg.Gompertz.from_formula("deaths ~ center(age) + C(sex)", adults, **options)
        return model.fit().params["Intercept"]

    mean = adults.age.mean()
    assert intercept(70) == pytest.approx(intercept(lambda age: age - mean))
    assert intercept(lambda age: age) < intercept(70) - 3
