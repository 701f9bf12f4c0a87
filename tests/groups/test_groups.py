import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from mortglm.groups import fit as groups_module

STATISTICS = "llf", "aic", "bic", "deviance", "pearson_chi2", "scale", "nobs", "df_resid"
KNOT = 80


@pytest.fixture(scope="module")
def ragged(denmark):
    """Four years of unequal size, shuffled, with labels that repeat."""
    data = denmark.query("2009 <= year and 2 * (year - 2009) + 60 <= age <= 98")
    data = data.assign(rate=data.deaths / data.exposure, alive=data.exposure + data.deaths / 2)
    data = data.assign(w=1 + data.age % 3).sample(frac=1, random_state=1)
    return data.set_axis(np.arange(len(data)) % 50)


@pytest.fixture
def fitted_alone(monkeypatch):
    """The groups that were not solved in a stack."""
    seen = []
    fit_alone = groups_module._fit_alone  # noqa: SLF001
    monkeypatch.setattr(groups_module, "_fit_alone", lambda *t: seen.append(t) or fit_alone(*t))
    return seen


def assert_equals_a_loop(fits, law, formula, data, by, fit=None, **options):
    for key, group in data.groupby(by, observed=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                alone = law.from_formula(formula, group, **options).fit(**fit or {})
            except ValueError as error:
                assert fits.failures[key] == str(error)
                assert fits.params.loc[key].isna().all() and not fits.converged[key]
                continue
        names = alone.params.index
        assert set(fits.params.loc[key].dropna().index) == set(names)
        assert_allclose(fits.params.loc[key][names], alone.params, rtol=1e-7, atol=1e-10)
        assert_allclose(fits.bse.loc[key][names], alone.bse, rtol=1e-6)
        assert fits.converged[key] == alone.converged
        for name in STATISTICS:
            assert_allclose(getattr(fits, name)[key], getattr(alone, name), rtol=1e-7, atol=1e-9)


DEATHS = {"exposure": "exposure"}
LAWS = mg.Gompertz, mg.KannistoLogit, mg.LogitQ, mg.Makeham, mg.KannistoMakeham, mg.Beard


@pytest.mark.parametrize(
    ("law", "left", "options", "fit"),
    [
        *((law, "deaths", DEATHS, {}) for law in (*LAWS, mg.PerksNLS)),
        (mg.Makeham, "deaths", DEATHS | {"family": "negbin"}, {}),
        (mg.Makeham, "deaths", DEATHS | {"makeham": "sex"}, {"scale": "X2"}),
        (mg.LogitQ, "deaths", {"exposure": "alive", "family": "binomial"}, {"scale": "dev"}),
        (mg.Beard, "deaths", DEATHS | {"integration": "exact"}, {"scale": 2}),
        (mg.Gompertz, "deaths", DEATHS | {"integration": "midpoint", "weights": "w"}, {}),
        (mg.PerksNLS, "deaths", DEATHS | {"estimator": "wls"}, {}),
        (mg.KannistoLogit, "rate", {}, {}),
        (mg.Makeham, "I(deaths / exposure)", {"weights": "w", "estimator": "wls"}, {}),
    ],
)
def test_stacked_groups_equal_single_fits(ragged, fitted_alone, law, left, options, fit):
    formula = f"{left} ~ age + sex"
    fits = mg.fit_groups(law, formula, ragged, by="year", **options, **fit)
    assert not fitted_alone
    assert_equals_a_loop(fits, law, formula, ragged, "year", fit, **options)


@pytest.mark.parametrize(
    ("right", "options", "fit"),
    [
        ("center(age)", {}, {}),
        ("bs(age, df=4)", {}, {}),
        ("I(age - age.min())", {}, {}),
        ("age + np.maximum(age - KNOT, 0)", {}, {}),
        ("C(age // 2)", {}, {}),
        ("age", {}, {"cov_type": "HC1"}),
        ("age", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}),
        ("age", {}, {"method": "bfgs"}),
    ],
)
def test_formulas_learn_within_each_group(ragged, right, options, fit):
    formula = f"deaths ~ sex + {right}"
    options = DEATHS | options
    fits = mg.fit_groups(mg.Gompertz, formula, ragged, by="year", **options, **fit)
    assert fits.converged.all()
    assert_equals_a_loop(fits, mg.Gompertz, formula, ragged, "year", fit, **options)


@pytest.mark.parametrize("makeham", ["sex", "age"])
def test_a_level_may_be_absent_from_a_group(ragged, makeham):
    data = ragged.query("year != 2010 or sex == 'male'")
    options = DEATHS | {"makeham": makeham}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = mg.fit_groups(mg.Makeham, "deaths ~ age", data, by="year", **options)
    assert_equals_a_loop(fits, mg.Makeham, "deaths ~ age", data, "year", **options)


class Scaled(mg.Gompertz):
    def fit(self, *args, scale="X2", **options):
        return super().fit(*args, scale=scale, **options)


class Centred(mg.Gompertz):
    @classmethod
    def from_formula(cls, formula, data, **options):
        return super().from_formula(formula, data.eval("age = age - age.min()"), **options)


@pytest.mark.parametrize("law", [Scaled, Centred])
def test_a_law_that_is_built_or_fitted_in_its_own_way_is_not_stacked(ragged, law):
    fits = mg.fit_groups(law, "deaths ~ age + sex", ragged, by="year", **DEATHS)
    assert_equals_a_loop(fits, law, "deaths ~ age + sex", ragged, "year", **DEATHS)


def test_models_that_are_solved_one_by_one(denmark):
    data = denmark.query("year >= 2006 and 70 <= age <= 90 and (sex == 'male' or age <= 88)")
    fits = mg.fit_groups(mg.LeeCarter, "deaths ~ 1", data, "sex", scale="X2", **DEATHS)
    assert_equals_a_loop(fits, mg.LeeCarter, "deaths ~ 1", data, "sex", {"scale": "X2"}, **DEATHS)
    assert fits.params["alpha[90]"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mg.Brass, {}),
        (mg.Brass, {"slope": "center(age)"}),
        (mg.RelativeHazard, {"estimator": "chi2"}),
        (mg.ShiftedStandard, {}),
    ],
)
def test_a_standard_serves_every_group(ragged, model, options):
    ages = pd.RangeIndex(40, 111, name="age")
    options = DEATHS | options | {"standard": pd.Series(np.exp(0.1 * ages - 11), ages)}
    fits = mg.fit_groups(model, "deaths ~ sex", ragged, "year", **options)
    assert fits.converged.all()
    assert_equals_a_loop(fits, model, "deaths ~ sex", ragged, "year", **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("law", "options"),
    [(mg.Makeham, {"family": "negbin"}), (mg.KannistoLogit, {"estimator": "ols"})],
)
def test_small_random_groups_equal_single_fits(law, options):
    rng = np.random.default_rng(3)
    frames = []
    for group in range(20):
        age = rng.integers(50, 85) + np.arange(rng.integers(2, 25))
        exposure = np.full(len(age), 10 ** rng.uniform(1, 4))
        deaths = rng.poisson(exposure * (0.002 + np.exp(0.1 * age - 11)))
        frames.append(
            pd.DataFrame({"g": group, "age": age, "deaths": deaths, "exposure": exposure})
        )
    data = pd.concat(frames)
    options = DEATHS | options
    fits = mg.fit_groups(law, "deaths ~ age", data, "g", **options)
    assert_equals_a_loop(fits, law, "deaths ~ age", data, "g", **options)


def test_gompertz_groups_equal_statsmodels_glm(ragged):
    fits = mg.fit_groups(mg.Gompertz, "deaths ~ age", ragged, by=["sex", "year"], **DEATHS)
    assert list(fits)[:2] == [("female", 2009), ("female", 2010)] and len(fits) == 8
    for key, group in ragged.groupby(["sex", "year"], observed=True):
        design = sm.add_constant(group.age.to_numpy())
        family = sm.families.Poisson()
        glm = sm.GLM(group.deaths.to_numpy(), design, family, exposure=group.exposure.to_numpy())
        glm = glm.fit(tol=1e-12)
        assert_allclose(fits.params.loc[key], glm.params, rtol=1e-8)
        assert_allclose(fits.bse.loc[key], glm.bse, rtol=1e-6)
        assert_allclose(fits.llf[key], glm.llf, rtol=1e-10)


def test_each_failure_is_reported_and_stops_nothing(denmark, fitted_alone):
    data = denmark.query("sex == 'male' and 80 <= age <= 95 and year >= 1985").astype(
        {"deaths": float, "age": float, "year": float}
    )
    year = data.year.copy()
    first = data.age == 80
    data.loc[(year == 1990) & first, "deaths"] = -1
    data.loc[(year == 1991) & first, "exposure"] = 0
    data.loc[year == 1992, "deaths"] = 0
    data.loc[year == 1993, "age"] = 85
    data.loc[(year == 1994) & ~first, "deaths"] = 0
    data.loc[(year == 1995) & first, "age"] = 0
    data.loc[year == 1996, "deaths"] = np.nan
    data.loc[(year == 1997) & first, "year"] = np.nan
    data = data[(year != 1998) | first]
    before = data.copy()
    formula = "deaths ~ np.log(age)"
    with pytest.warns(mg.DataWarning) as caught:
        fits = mg.fit_groups(mg.Gompertz, formula, data, by="year", **DEATHS)
    assert "9 of 29 groups failed" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    causes = "negative|is zero though|no deaths|collinear|converge|infinite|none is left|Too few"
    for message, cause in zip(
        fits.failures, [*causes.split("|"), "'year' is missing"], strict=True
    ):
        assert cause in message
    assert len(fitted_alone) < 14
    assert_equals_a_loop(fits, mg.Gompertz, formula, data, "year", **DEATHS)
    assert fits.summary_frame().failure.notna().equals(~fits.converged)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(ValueError, match="negative"):
        fits[1990]


def test_rows_left_out_give_one_warning_and_stay_stacked(denmark, fitted_alone):
    data = denmark.query("age >= 85")
    with pytest.warns(mg.DataWarning, match="open age group") as caught:
        fits = mg.fit_groups(mg.KannistoLogit, "deaths ~ age", data, ["sex", "year"], **DEATHS)
    assert len(caught) == 1 and not fitted_alone and (fits.nobs == 14).all()
    with pytest.warns(mg.DataWarning, match="In group .female, 1974.*Likewise") as caught:
        few = data.query("year < 1976")
        mg.fit_groups(mg.KannistoLogit, "deaths ~ center(age)", few, ["sex", "year"], **DEATHS)
    assert len(caught) == 1


def test_mixed_populations_and_unfinished_fits_warn(ragged):
    with pytest.warns(mg.DataWarning, match="Both sexes"):
        mg.fit_groups(mg.Gompertz, "deaths ~ age", ragged, "year", **DEATHS)
    with pytest.warns(ConvergenceWarning, match="4 of 4 groups failed"):
        fits = mg.fit_groups(mg.Beard, "deaths ~ age + sex", ragged, "year", maxiter=0, **DEATHS)
    assert fits.params.notna().all(axis=None)


def test_values_outside_the_frame_are_cut_into_the_groups(ragged):
    data = ragged.reset_index(drop=True)
    expected = mg.fit_groups(
        mg.Gompertz, "deaths ~ age + sex", data[data.age > 70], "year", **DEATHS
    )
    years = data.age.to_numpy()  # noqa: F841
    options = {"exposure": data.exposure[::-1], "subset": data.age > 70}
    fits = mg.fit_groups(mg.Gompertz, "deaths ~ years + sex", data, "year", **options)
    assert_allclose(fits.params, expected.params)
    assert_allclose(fits[2010].params, expected.params.loc[2010])

    variance = 1 / data.deaths.to_numpy()
    gls = mg.fit_groups(mg.Gompertz, "rate ~ age + sex", data, "year", sigma=np.diag(variance))
    wls = mg.fit_groups(mg.Gompertz, "deaths ~ age + sex", data, "year", estimator="wls", **DEATHS)
    assert_allclose(gls.bse, wls.bse)


def test_tables_and_full_results(ragged):
    data = ragged.copy()
    fits = mg.fit_groups(mg.Makeham, "deaths ~ age", data, ["sex", "year"], **DEATHS)
    data["deaths"] = 0
    fits = pickle.loads(pickle.dumps(fits))
    assert_allclose(fits["male", 2012].params, fits.params.loc["male", 2012], rtol=1e-7)
    long = fits.to_frame()
    assert list(long) == ["sex", "year", "parameter", "estimate", "bse", "converged"]
    assert (
        long.set_index(["sex", "year", "parameter"]).estimate["male", 2012, "age"]
        == (fits.params.age["male", 2012])
    )
    assert repr(fits) == "<Makeham results by sex, year: 8 groups, 0 failed>"
    for key in ("male", ("male", 1900)):
        with pytest.raises(KeyError, match="There is no group"):
            fits[key]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"by": "yaer"}, ValueError, "Did you mean 'year'"),
        ({"by": []}, ValueError, "names of columns"),
        ({"exposure": "pop"}, ValueError, "no column 'pop'"),
        ({"family": "normal"}, ValueError, "family must be"),
        ({"scale": "X3"}, ValueError, "scale must be"),
        ({"cov_type": "HC9"}, ValueError, "cov_type must be"),
        ({"formula": "deaths ~ aeg"}, ValueError, "Did you mean 'age'"),
        ({"exposur": "exposure"}, TypeError, "exposur"),
        ({"model_class": "Gompertz"}, TypeError, "class first"),
    ],
)
def test_a_fault_of_the_call_is_raised(ragged, changes, error, message):
    call = {"model_class": mg.Gompertz, "formula": "deaths ~ age", "data": ragged, "by": "year"}
    with pytest.raises(error, match=message):
        mg.fit_groups(**call | DEATHS | changes)
