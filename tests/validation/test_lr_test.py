from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from mortglm.inference.chi_bar_square import mixture_weights

NESTED = {
    ("Gompertz", "Makeham"): ["makeham"],
    ("Gompertz", "Beard"): ["beard"],
    ("Gompertz", "PerksNLS"): ["makeham", "beard"],
    ("Makeham", "PerksNLS"): ["beard"],
    ("Beard", "PerksNLS"): ["makeham"],
    ("KannistoLogit", "Beard"): [],
    ("KannistoLogit", "KannistoMakeham"): ["makeham"],
    ("KannistoLogit", "PerksNLS"): ["makeham"],
    ("KannistoMakeham", "PerksNLS"): [],
}
LAWS = ["PerksNLS", "Gompertz", "Beard", "KannistoLogit", "Makeham", "KannistoMakeham", "LogitQ"]


@pytest.mark.parametrize("ages", [(30, 98), (85, 98), (55, 70)])
def test_every_pair_of_laws(fit, denmark, ages):
    data = denmark[denmark.age.between(*ages)].query("year == 2005")
    fits = {name: fit(getattr(mg, name), data=data) for name in LAWS}
    for a, b in combinations(LAWS, 2):
        on_bound = NESTED.get((a, b), NESTED.get((b, a)))
        if on_bound is None:
            with pytest.raises(ValueError, match=r"not nested.*AIC"):
                mg.lr_test(fits[a], fits[b])
        else:
            test = mg.lr_test(fits[a], fits[b])
            assert test.on_bound == on_bound
            assert test.statistic == pytest.approx(2 * abs(fits[a].llf - fits[b].llf), abs=1e-6)


@pytest.mark.parametrize(
    ("small", "large", "on_bound"),
    [
        ({"formula": "deaths ~ I(age - 80) + sex"}, {"formula": "deaths ~ 0 + sex / age"}, []),
        ({"formula": "deaths ~ age + sex"}, {"formula": "deaths ~ bs(age, df=5) + sex"}, []),
        ({"formula": "deaths ~ np.log(age) + sex"}, {}, None),
        ({}, {"formula": "deaths ~ bs(age, df=6) + sex"}, None),
        ({"fix": "age = 0.1"}, {}, []),
        ({"fix": "age = 0.1, sex[T.male] = 0"}, {"fix": "age = 0.11"}, None),
        ({}, {"family": "negbin"}, ["dispersion"]),
        ({"family": "negbin", "fix": "dispersion = 0.01"}, {"family": "negbin"}, []),
        ({"family": "negbin"}, {"model": mg.PerksNLS}, None),
        ({"family": "negbin"}, {"model": mg.Makeham, "family": "negbin"}, ["makeham"]),
        ({"model": mg.Makeham}, {"model": mg.Makeham, "makeham": "sex"}, []),
        ({}, {"model": mg.Makeham, "makeham": "sex"}, ["makeham[female]", "makeham[male]"]),
        ({}, {"model": mg.PerksNLS, "fix": "beard = 0"}, ["makeham"]),
        ({}, {"model": mg.PerksNLS, "fix": "beard = 1"}, None),
        ({"model": mg.PerksNLS, "fix": "beard = 0"}, {"model": mg.PerksNLS}, ["beard"]),
        ({"model": mg.PerksNLS, "fix": "beard = 1"}, {"model": mg.PerksNLS}, []),
        ({"model": mg.Beard, "fix": "age = 0.1"}, {"model": mg.Beard}, []),
        ({"integration": "exact"}, {"model": mg.Makeham}, ["makeham"]),
        ({"model": mg.KannistoLogit}, {"model": mg.Beard, "integration": "midpoint"}, []),
        ({"model": mg.KannistoLogit}, {"model": mg.Beard, "integration": "exact"}, None),
        (
            {"model": mg.KannistoMakeham, "formula": "deaths ~ 0 + I(age - 105):sex"},
            {"model": mg.PerksNLS, "formula": "deaths ~ 0 + I(age - 105):sex"},
            None,
        ),
    ],
)
def test_formulas_constraints_and_families(fit, small, large, on_bound):
    pair = [fit(**{"model": mg.Gompertz, **options}) for options in (large, small)]
    if on_bound is None:
        with pytest.raises(ValueError, match="not nested"):
            mg.lr_test(*pair)
    else:
        test = mg.lr_test(*pair)
        assert (test.on_bound, test.df) == (on_bound, pair[1].df_resid - pair[0].df_resid)


def test_p_values_in_closed_form(fit):
    gompertz, kannisto, beard, perks = map(
        fit, (mg.Gompertz, mg.KannistoLogit, mg.Beard, mg.PerksNLS)
    )
    for pair, weights in [
        ((kannisto, beard), {1: 1}),
        ((beard, perks), {1: 0.5}),
        ((kannisto, perks), {1: 0.5, 2: 0.5}),
    ]:
        test = mg.lr_test(*pair)
        expected = sum(w * stats.chi2.sf(test.statistic, df) for df, w in weights.items())
        assert test.pvalue == pytest.approx(expected, rel=1e-9, abs=0)
    assert beard.on_bound == ["beard"]
    assert mg.lr_test(gompertz, beard).pvalue == 1

    covariance = np.linalg.inv(perks.model.information([*gompertz.params, 0, 0]))[-2:, -2:]
    correlation = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    test = mg.lr_test(gompertz, perks)
    assert test.weights[0] == pytest.approx(np.arccos(correlation) / (2 * np.pi))
    assert "0.500 chi2(1)" in " ".join(str(test).split())


@pytest.mark.parametrize(("bounds", "size"), [(2, 2), (3, 3), (4, 4), (5, 2)])
def test_mixture_has_the_mean_of_the_projection_on_its_cone(bounds, size):
    rng = np.random.default_rng(bounds)
    normals = rng.normal(size=(bounds, size)) + 3 * np.eye(1, size) * (bounds > size)
    weights = mixture_weights(normals @ normals.T)
    squares = [optimize.nnls(normals.T, z)[1] ** 2 for z in rng.normal(size=(4000, size))]
    assert weights.sum() == pytest.approx(1)
    assert weights @ np.arange(size + 1) == pytest.approx(
        np.mean(squares), abs=4 * stats.sem(squares)
    )


def test_independent_bounds_give_binomial_weights():
    np.testing.assert_allclose(
        mixture_weights(np.diag([1.0, 2, 3, 4, 5])), stats.binom.pmf(range(6), 5, 0.5)
    )


def test_size_on_the_bound(old):
    rng = np.random.default_rng(3)
    data = old.query("sex == 'male'")
    exog = sm.add_constant(data.age.to_numpy() - 80.0)
    exposure = data.exposure.to_numpy()
    pvalues = []
    for deaths in rng.poisson(exposure * np.exp(exog @ [-2.7, 0.1]), (100, len(data))):
        pair = (law(deaths, exog, exposure=exposure).fit() for law in (mg.Gompertz, mg.Makeham))
        pvalues.append(mg.lr_test(*pair).pvalue)
    for level in (0.05, 0.25, 0.5):
        assert stats.binomtest(int(np.sum(np.array(pvalues) < level)), 100, level).pvalue > 0.01


def test_f_tests_agree_with_statsmodels(fit, old):
    formulas = ["deaths ~ age + sex", "deaths ~ age * sex", "deaths ~ (age + I(age**2)) * sex"]
    fits = [fit(mg.Gompertz, formula, scale="X2") for formula in formulas]
    family = {"family": sm.families.Poisson(), "exposure": old.exposure}
    peers = [smf.glm(formula, old, **family).fit() for formula in formulas]
    statistic = -np.diff([peer.deviance for peer in peers]) / [1, 2] / (peers[2].pearson_chi2 / 72)
    table = mg.anova(*fits[::-1])
    assert list(table.df_resid) == [75, 74, 72]
    np.testing.assert_allclose(table.statistic[1:], statistic)
    np.testing.assert_allclose(table.pvalue[1:], stats.f.sf(statistic, [1, 2], 72))
    assert mg.lr_test(fit(mg.Gompertz), fits[2]).pvalue == pytest.approx(table.pvalue.iloc[2])

    test = mg.lr_test(*(fit(mg.Gompertz, formula, estimator="ols") for formula in formulas[::2]))
    small, large = (
        smf.ols(f.replace("deaths", "np.log(deaths / exposure)"), old).fit() for f in formulas[::2]
    )
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(large.compare_f_test(small))


@pytest.mark.parametrize("scale", [None, "X2"])
def test_a_simulated_p_value_agrees_where_the_theory_holds(fit, old, scale):
    small = fit(mg.Gompertz, fix="age = 0.1095", scale=scale)
    large = fit(mg.Gompertz, data=old.iloc[::-1], scale=scale)
    exact = mg.lr_test(small, large).pvalue
    assert 0.1 < exact < 0.6
    simulated = mg.lr_test(small, large, nsim=150, rng=0).pvalue
    assert simulated == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 150))


def test_scales(fit):
    plain = mg.lr_test(fit(mg.Gompertz), fit(mg.Makeham))
    assert "p-value is too small" in plain.notes[0]
    given = mg.lr_test(fit(mg.Gompertz, scale=2), fit(mg.Makeham, scale=2))
    assert (given.statistic, given.distribution) == (pytest.approx(plain.statistic / 2), "chi-bar2")
    quasi = mg.lr_test(fit(mg.Gompertz, scale="X2"), fit(mg.Makeham, scale="X2"))
    assert quasi.pvalue == pytest.approx(stats.f.sf(quasi.statistic, 1, 73) / 2)
    assert mg.lr_test(fit(mg.Gompertz, scale="X2"), fit(mg.Gompertz, family="negbin")).scale == 1
    robust = fit(mg.Makeham).model.fit(cov_type="HC1")
    with pytest.warns(mg.DataWarning, match="robust covariance"):
        mg.lr_test(fit(mg.Gompertz), robust, nsim=2, rng=1)


def test_rows_with_equal_deaths_and_exposure_are_matched_by_their_columns(fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": np.tile(np.arange(70, 100), 2), "sex": np.repeat(["f", "m"], 30)})
    data = data.assign(exposure=30.0, deaths=rng.poisson(30 * np.exp(0.1 * data.age - 10.5)))
    shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
    small = fit(mg.Gompertz, "deaths ~ age + sex", data)
    tests = [mg.lr_test(small, fit(mg.Gompertz, data=rows)) for rows in (data, shuffled)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_fits_that_are_not_maxima_of_one_likelihood(fit):
    with pytest.raises(ValueError, match='estimator="mle"'):
        mg.lr_test(fit(mg.Gompertz, estimator="ols"), fit(mg.Makeham))
    with pytest.raises(ValueError, match="weight or scale the rows differently"):
        mg.lr_test(fit(mg.Gompertz, estimator="ols"), fit(mg.Makeham, estimator="wls"))
    with pytest.warns(ConvergenceWarning):
        early = fit(mg.Makeham).model.fit([-9, 0, 0.05, 0, 0.01], maxiter=1)
    with pytest.warns(ConvergenceWarning):
        assert np.isnan(mg.lr_test(fit(mg.Gompertz), early).pvalue)
    with pytest.raises(ValueError, match="wald_test_terms"):
        mg.anova(early)
