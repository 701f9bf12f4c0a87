"""With age as a factor, a law can keep the open group, and its tables end where the factor does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

RECENT = mg.datasets.load_denmark().query("year >= 2008")
DATA = mg.regroup_ages(RECENT, "abridged", open_age=85)
DATA = DATA.assign(band=DATA.age.map("from {:02}".format), t=DATA.year - 2010, x=DATA.age - 50)


def fit(formula, data=DATA, model=mg.Gompertz, **options):
    return model.from_formula(f"deaths ~ {formula}", data, exposure="exposure", **options).fit()


@pytest.mark.parametrize("age_term", ["C(age)", "band", "C(age) * sex", "C(age // 10)"])
def test_a_kept_open_group_gives_the_poisson_glm(age_term):
    formula = f"{age_term} + sex + t"
    with pytest.warns(mg.DataWarning, match='open_group="keep"'):
        fit(formula)
    glm = smf.glm(f"deaths ~ {formula}", DATA, family=sm.families.Poisson(), exposure=DATA.exposure)
    expected = glm.fit()
    results = fit(formula, open_group="keep")
    np.testing.assert_allclose(results.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-5)


def test_the_age_column_may_hold_labels():
    labelled = fit("C(age) + sex + t", DATA.assign(age=DATA.band), open_group="keep")
    assert labelled.llf == pytest.approx(fit("C(age) + sex + t", open_group="keep").llf)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("age + sex + t", {}),
        ("x + sex + t", {}),
        ("C(age) + sex + age:t", {}),
        ("C(age) + sex + t", {"integration": "midpoint"}),
        ("C(age) + sex + t", {"family": "binomial"}),
        ("sex + t", {"model": mg.Siler}),
        ("sex", {"model": mg.CairnsBlakeDowd}),
    ],
)
def test_keeping_is_refused_and_not_offered_where_it_cannot_work(formula, options):
    with pytest.raises(ValueError, match='open_group="keep" is not possible'):
        fit(formula, open_group="keep", **options)
    options = {"model": mg.Gompertz} | options
    model = options.pop("model")
    with pytest.warns(mg.DataWarning, match="open age group") as record:
        model.from_formula(f"deaths ~ {formula}", DATA, exposure="exposure", **options)
    assert not any("keep" in str(warning.message) for warning in record)


@pytest.mark.parametrize(
    ("formula", "model"), [("age + sex + t", mg.Gompertz), ("sex", mg.LeeCarterPoisson)]
)
def test_dropping_on_request_draws_no_warning(formula, model):
    old = DATA.query("age >= 60")
    assert fit(formula, old, model, open_group="drop").nobs == np.isfinite(old.width).sum()


@pytest.mark.parametrize("age_term", ["C(age)", "band"])
def test_tables_end_with_the_open_groups_own_rate(age_term, tmp_path):
    men = DATA.query("sex == 'male'")
    results = fit(f"{age_term} + year", men, open_group="keep")
    rate = results.predict(men.query("age == 85 and year == 2012")).item()
    table = results.life_table(year=2012)
    assert table.ages[-1] == 85
    assert table.life_expectancy(85) == pytest.approx(1 / rate)
    for close in ("kannisto", "law"):
        projected = results.forecast(3, close=close).life_table(year=2012)
        assert projected.life_expectancy(85) == pytest.approx(1 / rate)

    results.save(tmp_path / "fit.mortglm")
    assert mg.load(tmp_path / "fit.mortglm").nobs == len(men)


def test_a_table_ends_where_the_factor_does():
    old = RECENT.query("year == 2012 and 60 <= age <= 98")
    results = fit("C(age) * sex", old)
    men = old.query("sex == 'male'")
    np.testing.assert_allclose(results.life_table()["male"].rates, men.deaths / men.exposure, 1e-6)
    assert fit("age + C(age >= 80) + sex", old).life_table().ages[-1] == 120
    with pytest.raises(ValueError, match=r"The factor C\(age\) has no level 99:"):
        results.predict({"age": 99, "sex": "male"})


def test_a_table_of_lives_ends_where_the_factor_does():
    lifetimes = np.random.default_rng(1).exponential(15, 500)
    lives = pd.DataFrame(
        {"entry": 60, "exit": 60 + lifetimes.clip(max=29.5), "died": lifetimes < 29.5}
    )
    table = mg.Gompertz.from_records("died ~ C(age // 10)", lives).fit().life_table()
    assert table.ages[-1] == 89
    deaths = (lives.died & (lives.exit > 80)).sum()
    assert table.rates[89] == pytest.approx(deaths / (lives.exit - 80).clip(lower=0).sum())
