"""What a statsmodels user reaches for works on every model."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import mortglm as mg
from tests.catalogue import EXAMPLES, fitted


@pytest.fixture(params=EXAMPLES)
def name(request):
    return request.param


@pytest.fixture
def res(name):
    return fitted(name)


def test_every_public_model_has_an_example():
    public = (getattr(mg, name) for name in dir(mg))
    models = {
        item for item in public if isinstance(item, type) and issubclass(item, LikelihoodModel)
    }
    assert models - {mg.Law, mg.ParametricLaw} == {example.model for example in EXAMPLES.values()}


@pytest.mark.filterwarnings("error")
def test_estimates_are_labelled_and_consistent(name):
    res = EXAMPLES[name].build().fit()
    assert isinstance(res, LikelihoodResultsWrapper)
    assert res.converged
    assert res.mle_retvals["converged"]
    names = res.model.exog_names
    for table in (res.params, res.bse, res.pvalues, res.conf_int(), res.cov_params()):
        assert list(table.index) == names
    free = res.params.index.difference(res.on_bound)
    assert_allclose(res.bse[free], np.sqrt(np.diag(res.cov_params().loc[free, free])))
    assert (res.bse[free] > 0).all()
    law = stats.t(res.df_resid) if res.use_t else stats.norm
    assert_allclose(res.pvalues, 2 * law.sf(abs(res.params / res.bse)))
    wald = res.params.index != "dispersion"
    assert_allclose(res.conf_int(0.1)[1][wald], (res.params + law.ppf(0.95) * res.bse)[wald])


def test_fit_statistics(res):
    free = res.nobs - res.df_resid
    count = np.linalg.matrix_rank(res.cov_params().to_numpy(), hermitian=True) + len(res.on_bound)
    assert free == pytest.approx(res.edf)
    assert 1 < free < count if len(res.penalties) else free == count
    assert res.llf == pytest.approx(res.model.loglike(res.params))
    assert res.aic == pytest.approx(-2 * res.llf + 2 * free)
    assert res.bic == pytest.approx(-2 * res.llf + np.log(res.nobs) * free)
    assert res.deviance == pytest.approx((res.resid_deviance**2).sum())
    assert res.pearson_chi2 == pytest.approx((res.resid_pearson**2).sum())


def test_residuals_follow_the_rows(name, res):
    data = EXAMPLES[name].data
    for values in (res.fittedvalues, res.resid_response, res.resid_pearson, res.resid_deviance):
        assert values.index.equals(data.index)
    assert_allclose(res.fittedvalues + res.resid_response, data[res.model.endog_names])


def test_prediction_on_a_new_frame(name, res):
    example = EXAMPLES[name]
    rows = example.data.sample(9, random_state=1)
    new = rows.set_axis([7] * 9)  # repeated labels must not mix rows up
    complete = np.arange(9) != 4
    new = new.assign(age=new.age.where(complete), standard=new.standard.where(complete))
    quantities = ["rate", "probability", "linear", "mean"]
    for which in quantities + ["deaths"] * ("exposure" in example.options):
        predicted = res.predict(new, which=which)
        assert predicted.index.equals(new.index)
        assert np.isnan(predicted.iloc[4])
        assert_allclose(predicted[complete], res.predict(which=which)[rows.index][complete])
        frame = res.get_prediction(new, which=which).summary_frame()[complete]
        assert_allclose(frame["mean"], predicted[complete])
        assert (frame.mean_ci_lower < frame["mean"]).all()
        assert (frame["mean"] < frame.mean_ci_upper).all()
    assert_allclose(res.predict(which="mean"), res.fittedvalues)
    assert_allclose(res.predict(which="probability"), 1 - np.exp(-res.predict()))


@pytest.mark.parametrize("which", ["rate", "probability", "linear"])
def test_prediction_errors_are_the_delta_method(name, res, which):
    new = EXAMPLES[name].data.iloc[[3, -2]]
    values, vectors = np.linalg.eigh(res.cov_params())
    # The same variance, from differences along each principal axis of the covariance.
    steps = (1e-4 * vectors * np.sqrt(np.maximum(values, 0))).T
    whole = res.model.predict
    rises = [
        (whole(res.params + h, which=which) - whole(res.params - h, which=which)) for h in steps
    ]
    expected = np.linalg.norm(rises, axis=0)[[3, -2]] / 2e-4
    assert_allclose(res.get_prediction(new, which=which).se, expected, rtol=1e-5)


def test_wald_tests(res):
    name = res.params.index[1]
    value = float(res.params[name] + 2 * res.bse[name])
    assert res.t_test(f"{name} = {value!r}").tvalue == pytest.approx(-2)
    joint = res.wald_test(f"{name} = {value!r}")
    assert joint.statistic == pytest.approx(4)
    assert joint.pvalue == pytest.approx(res.t_test(f"{name} = {value!r}").pvalue)
    terms = res.wald_test_terms().table
    assert len(terms)
    assert terms.pvalue.between(0, 1).all()
    if "age:sex" in terms.index:
        assert terms.statistic["age:sex"] == pytest.approx(res.tvalues["age:sex[T.male]"] ** 2)


def test_summaries(res):
    text = res.summary().as_text()
    assert f"{res.aic:.3f}" in text
    assert "Constraints:" in text
    assert re.search(r"^Model: (hazard|log m|logit q) = ", text, re.MULTILINE)
    assert len(text.splitlines()) < 65
    assert res.params.index[0] in res.summary().as_html()
    latex = res.summary().as_latex()
    assert r"\begin{tabular}" in latex
    assert " ~ " not in latex
    full = res.summary(full=True).as_text()
    assert all(name in full for name in res.params.index)
    second = res.summary2(full=True)
    assert_allclose(second.tables[1]["Coef."], res.params)
    assert "Constraints:" in second.as_html()
    assert "Constraints:" in second.as_latex()
    assert f"{res.params.iloc[0]:.4f}" in str(summary_col([res, res], stars=True))


@pytest.mark.filterwarnings("error")
def test_missing_and_subset_leave_out_the_same_rows(name):
    example = EXAMPLES[name]
    data, response = example.data, example.formula.split()[0]
    keep = np.arange(len(data)) != len(data) // 2 + 3
    holed = data.assign(**{response: data[response].where(keep)})
    before = holed.copy()
    dropped = example.build(holed, missing="drop").fit()
    pd.testing.assert_frame_equal(holed, before)
    chosen = example.build(subset=pd.Series(keep, data.index).iloc[::-1]).fit()
    assert dropped.nobs == chosen.nobs == len(data) - 1
    assert_allclose(dropped.params, chosen.params)
    assert "a value is missing" in " ".join(dropped.summary().notes)
    with pytest.raises(ValueError, match=f"missing in column '{response}'"):
        example.build(holed, missing="raise")
    with pytest.warns(mg.DataWarning, match="Left out row"):
        example.build(holed)


def test_the_order_of_the_rows_does_not_matter(name, res):
    example = EXAMPLES[name]
    shuffled = example.build(example.data.sample(frac=1, random_state=2)).fit()
    assert_allclose(shuffled.params, res.params, rtol=1e-7, atol=1e-9)
    assert_allclose(shuffled.bse, res.bse, rtol=1e-6)


def test_pickling_and_remove_data(name, res):
    new = EXAMPLES[name].data.iloc[:5]
    slim = copy.deepcopy(res)
    slim.remove_data()
    assert len(pickle.dumps(slim)) < len(pickle.dumps(res))
    for stored in (res, slim):
        again = pickle.loads(pickle.dumps(stored))
        assert again.aic == res.aic
        assert again.summary().as_text() == res.summary().as_text()
        assert_allclose(again.get_prediction(new).conf_int(), res.get_prediction(new).conf_int())
    with pytest.raises(ValueError, match="remove_data"):
        _ = slim.resid_pearson


@pytest.mark.filterwarnings("ignore:The model fits rows")  # the corner cohorts
def test_overdispersion_scales_the_covariance(name, res):
    scaled = res.model.fit(scale="X2")
    ratio = res.pearson_chi2 / res.df_resid / res.scale
    assert_allclose(scaled.bse, res.bse * np.sqrt(ratio))
    if "gls" not in name:
        robust = res.model.fit(cov_type="HC1")
        assert 0.3 < np.nanmedian(robust.bse / scaled.bse) < 3


def test_bootstrap_agrees_in_size_with_the_standard_errors(res):
    draws = res.bootstrap(30, rng=1)
    assert list(draws.params.columns) == res.model.exog_names
    assert 0.5 < np.nanmedian(draws.bse / res.bse) < 2


def slope_along(function, params, direction, step=1e-4):
    """A fourth-order central difference."""
    values = [function(params + k * step * direction) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


@pytest.mark.parametrize("seed", range(2))
def test_derivatives_match_differences_away_from_the_optimum(res, seed):
    model, rng = res.model, np.random.default_rng(seed)
    # Steps along the covariance's axes keep the differences well scaled; a little independent
    # noise also leaves the constraints.
    spread = res.bse.fillna(1e-4).to_numpy()
    values, vectors = np.linalg.eigh(res.cov_params())
    root = vectors * np.sqrt(np.maximum(values, 0))

    def direction():
        return root @ rng.normal(size=len(spread)) + 0.01 * spread * rng.normal(size=len(spread))

    params = res.params.to_numpy() + seed * direction() + 0.02 * spread * rng.random(len(spread))
    bounded = res.params.index.str.match("makeham|beard|dispersion")
    params = np.where(bounded, np.abs(params), params)
    score, rows, hessian = model.score(params), model.score_obs(params), model.hessian(params)
    assert_allclose(rows.sum(axis=0) * spread, score * spread, atol=1e-7)
    assert_allclose(hessian, hessian.T, rtol=1e-9, atol=1e-9 * np.abs(hessian).max())
    for _ in range(4):
        step = direction()
        slopes = slope_along(model.loglikeobs, params, step)
        if res.model.estimator != "gls":  # correlated rows have no terms of their own
            assert_allclose(rows @ step, slopes, rtol=1e-5, atol=1e-6)
        assert score @ step == pytest.approx(slopes.sum(), rel=1e-5, abs=1e-5)
        change = slope_along(model.score, params, step)
        assert_allclose(hessian @ step * spread, change * spread, rtol=1e-5, atol=1e-5)
