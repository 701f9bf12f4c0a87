"""`lr_test`, `compare` and `compare_laws` give each group the numbers of its own fits."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg

BY = ["sex", "year"]


def fit(law, data, formula="deaths ~ age", by=BY, **options):
    return mg.fit_groups(law, formula, data, by, **{"exposure": "exposure", **options})


def assert_tests_agree(a, b, **options):
    table = mg.lr_test(a, b, **options)
    assert table.index.equals(a.params.index)
    for key in a:
        alone = mg.lr_test(a[key], b[key], **options)
        row = table.loc[key]
        numbers = ["statistic", "df", "pvalue", "scale"]
        expected = [getattr(alone, name) for name in numbers]
        assert_allclose(row[numbers].astype(float), expected, rtol=1e-6, atol=1e-8)
        assert_allclose(row["df_denom"], alone.df_denom or np.nan)
        assert row["distribution"] == alone.distribution
        assert row["overdispersed"] == ("scatter more" in " ".join(alone.notes))
    return table


def assert_comparisons_agree(models):
    table = mg.compare(models)
    for key in next(iter(models.values())):
        alone = mg.compare({name: fits[key] for name, fits in models.items()})
        own = table.loc[key]
        if "scale" in alone.attrs:
            assert_allclose(own.pop("scale"), alone.attrs["scale"], rtol=1e-7)
        pd.testing.assert_frame_equal(own, alone, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("small", "large", "options", "distribution"),
    [
        (mg.Gompertz, mg.Beard, {}, "chi-bar2"),
        (mg.KannistoLogit, mg.Beard, {"integration": "exact"}, "chi2"),
        (mg.Gompertz, mg.PerksNLS, {}, "chi-bar2"),
        (mg.Gompertz, mg.PerksNLS, {"scale": "X2"}, "F-bar"),
        (mg.Gompertz, mg.Makeham, {"scale": 2.0}, "chi-bar2"),
        (mg.Gompertz, mg.PerksNLS, {"family": "binomial", "exposure": "alive"}, "chi-bar2"),
        (mg.Gompertz, mg.Beard, {"estimator": "ols", "transform": "log"}, "F-bar"),
        (mg.Gompertz, mg.Beard, {"estimator": "wls", "transform": "log"}, "chi-bar2"),
        (mg.Gompertz, mg.Beard, {"cov_type": "HC1"}, "chi-bar2"),
    ],
)
def test_each_group_has_its_own_test(old, small, large, options, distribution):
    table = assert_tests_agree(fit(large, old, **options), fit(small, old, **options))
    assert set(table["distribution"]) == {distribution}


def test_mixtures_of_many_bounds_and_of_a_dispersion(old):
    small = fit(mg.Gompertz, old, "deaths ~ age * sex", "year")
    assert_tests_agree(small, fit(mg.PerksNLS, old, "deaths ~ age * sex", "year", makeham="sex"))
    assert_tests_agree(small, fit(mg.Beard, old, "deaths ~ age * sex", "year", family="negbin"))


def test_against_glm(old):
    table = mg.lr_test(fit(mg.Gompertz, old), fit(mg.Gompertz, old, "deaths ~ age + I(age**2)"))
    for key, rows in old.groupby(BY, observed=True):
        powers = np.vander(rows.age - 80.0, 3)
        small, large = (
            sm.GLM(rows.deaths, design, sm.families.Poisson(), exposure=rows.exposure).fit()
            for design in (powers[:, 1:], powers)
        )
        assert_allclose(table.pvalue[key], stats.chi2.sf(small.deviance - large.deviance, 1), 1e-6)


def test_overdispersion_is_noted_where_it_is(old):
    noise = np.where(old.sex == "male", 1 + 0.2 * (old.age % 2), 1)
    data = old.assign(deaths=(old.deaths * noise).round())
    table = assert_tests_agree(fit(mg.Gompertz, data), fit(mg.Beard, data))
    assert table.overdispersed["male"].all() and not table.overdispersed["female"].all()
    assert "The deaths scatter more around Beard" in " ".join(repr(table).split())


def test_nesting_that_holds_only_within_groups(old):
    data = old.assign(cohort=old.year - old.age)
    small = fit(mg.Gompertz, data, "deaths ~ cohort", confirm="constant")
    assert_tests_agree(small, fit(mg.Beard, data))


def test_rows_in_another_order_smooths_and_simulation(old):
    small = fit(mg.Gompertz, old)
    assert_tests_agree(small, fit(mg.Beard, old.sort_index()))
    assert_tests_agree(small, fit(mg.Gompertz, old, "deaths ~ ps(age)"))
    assert_tests_agree(small, fit(mg.Beard, old), nsim=19, rng=1)


def test_surfaces(denmark):
    data = denmark.query("70 <= age <= 80 and year >= 2003")
    small = fit(mg.Gompertz, data, "deaths ~ C(age) + C(year)", "sex")
    large = fit(mg.LeeCarterPoisson, data, "deaths ~ 1", "sex")
    assert_tests_agree(small, large)
    assert_comparisons_agree({"additive": small, "bilinear": large})


def test_stacked_groups_are_not_built_again(denmark, builds):
    data = denmark.query("80 <= age <= 98")
    small = fit(mg.Gompertz, data)
    large = fit(mg.PerksNLS, data)
    builds.clear()
    mg.lr_test(small, large)
    mg.compare(small, large)
    assert len(builds) <= 10 < len(small)


def test_refusals(old):
    small = fit(mg.Gompertz, old)
    with pytest.raises(ValueError, match="not nested"):
        mg.lr_test(fit(mg.KannistoLogit, old), fit(mg.Makeham, old))
    with pytest.raises(ValueError, match="not nested"):
        mg.lr_test(small, fit(mg.KannistoLogit, old))
    for verb in (mg.lr_test, mg.compare):
        with pytest.raises(ValueError, match="different data"):
            verb(small, fit(mg.Beard, old.query("age > 75")))
        with pytest.raises(ValueError, match="different senses"):
            verb(small, fit(mg.Beard, old, family="binomial"))
        with pytest.raises(ValueError, match="different groups: only one has"):
            verb(small, fit(mg.Beard, old.query("year > 2010")))
        with pytest.raises(TypeError, match="only with other grouped fits"):
            verb(small, small["male", 2012])


def test_a_group_with_other_data_is_not_compared(old):
    is_changed = (old.sex == "male") & (old.year == 2011) & (old.age == 80)
    small = fit(mg.Gompertz, old)
    large = fit(mg.Beard, old.assign(deaths=old.deaths + is_changed))
    with pytest.warns(mg.DataWarning, match=r"1 of 6 groups.*\(male, 2011\).*different data"):
        table = mg.lr_test(small, large)
    assert table.index[table.pvalue.isna()].tolist() == [("male", 2011)]
    with pytest.warns(mg.DataWarning, match="are left out.*different data"):
        assert len(mg.compare(small, large)) == 10


def test_failed_groups(old, with_failure):
    with pytest.warns(mg.DataWarning):
        small, large = (fit(law, with_failure) for law in (mg.Gompertz, mg.Beard))
    with pytest.warns(mg.DataWarning, match="1 of 6 groups failed, and get NaN") as caught:
        assert mg.lr_test(small, large).pvalue.isna().sum() == 1
    assert len(caught) == 1

    with pytest.warns(mg.DataWarning, match="Left out Beard in 1 of 6 groups"):
        table = mg.compare(fit(mg.Gompertz, old), large)
    assert table.loc["male", 2011].weight.to_dict() == {"Gompertz": 1}

    with pytest.warns(ConvergenceWarning):
        stopped = fit(mg.PerksNLS, old, maxiter=1)
    with pytest.warns(ConvergenceWarning, match="PerksNLS did not converge in") as caught:
        table = mg.compare(fit(mg.Gompertz, old), stopped)
    assert len(caught) == 1
    assert table.converged.xs("PerksNLS", level="model").equals(stopped.converged)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("deaths ~ age", {}),
        ("deaths ~ age", {"scale": "dev"}),
        ("deaths ~ age", {"scale": 1.5}),
        ("deaths ~ age", {"scale": None, "family": "negbin"}),
        ("deaths ~ age", {"cov_type": "HC0"}),
        ("rate ~ age", {"exposure": None, "transform": "log"}),
    ],
)
def test_each_group_has_its_own_comparison(old, formula, options):
    laws = mg.Gompertz, mg.Beard, mg.Makeham
    assert_comparisons_agree({law.__name__: fit(law, old, formula, **options) for law in laws})


def test_least_squares_is_judged_on_the_rows_that_it_left_out(old):
    data = old.assign(deaths=old.deaths.where((old.age != 90) | (old.year == 2011), 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.DataWarning)
        models = {name: fit(mg.KannistoLogit, data, estimator=name) for name in ("mle", "ols")}
        assert_comparisons_agree(models | {"smooth": fit(mg.Gompertz, data, "deaths ~ ps(age)")})


def test_grouped_fits_are_named_as_single_ones_are(old):
    models = [fit(mg.Gompertz, old), fit(mg.Gompertz, old, family="negbin")]
    expected = mg.compare(fits["male", 2012] for fits in models).index
    assert mg.compare(iter(models)).loc["male", 2012].index.equals(expected)
    assert len(mg.compare(models[0])) == 6


@pytest.mark.parametrize("scale", [None, "X2"])
def test_compare_laws_by_group(old, scale):
    table = mg.compare_laws(old, by=BY, scale=scale)
    assert table.index.names == [*BY, "model"]
    for key, rows in old.groupby(BY, observed=True):
        alone = mg.compare_laws(rows, scale=scale)
        own = table.loc[key]
        assert own["aic" if scale is None else "qaic"].is_monotonic_increasing
        expected = alone.loc[own.index]
        pd.testing.assert_frame_equal(own[alone.columns], expected, rtol=1e-6, atol=1e-6)


def test_compare_laws_warns_once_of_what_all_laws_share(with_failure):
    data = with_failure.assign(exposure=with_failure.exposure.where(with_failure.age != 76))
    with pytest.warns(mg.DataWarning) as caught:
        table = mg.compare_laws(data, by=BY)
    assert len(table) == 5 * 9
    assert [str(warning.message)[:8] for warning in caught] == ["Left out", "1 of 6 g"]
