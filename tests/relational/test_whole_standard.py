"""Pooled standards, fits and forecasts as standards, and standards of another population."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark().query("age >= 60 and year >= 1998")
MEN = DENMARK.query("sex == 'male'")
WOMEN = DENMARK.query("sex == 'female'")
CLOSED = DENMARK.query("age < 90")
MEN_2012 = CLOSED.query("sex == 'male' and year == 2012")
RELATIONAL = [mg.RelativeHazard, mg.Brass, mg.ShiftedStandard]


def fit(model, formula, data, **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit()


def against(standard, data, model=mg.RelativeHazard, **options):
    return fit(model, "deaths ~ 1", data, standard=standard, **options)


def in_periods(data):
    grouped = mg.regroup_ages(data, 5, open_age=80)
    grouped["year"] -= (grouped["year"] - 1998) % 5
    cells = grouped.groupby(["sex", "year", "age", "width"], as_index=False)
    return cells[["deaths", "exposure"]].sum().assign(year_width=5)


@pytest.mark.parametrize("model", RELATIONAL)
@pytest.mark.parametrize("read", [pd.DataFrame, mg.LifeTable.from_frame])
def test_a_population_in_groups_and_periods_is_its_own_standard(model, read):
    rows = in_periods(DENMARK)
    res = against(read(DENMARK), rows, model)
    assert_allclose(res.fittedvalues, rows["deaths"], rtol=1e-6)
    assert_allclose(mg.actual_vs_expected(res, "age", data=rows)["ratio"], 1, rtol=1e-6)
    assert_allclose(mg.fidelity(res)["expectancy_error"], 0, atol=1e-5)


def test_cells_without_deaths_keep_their_exposure():
    children = mg.datasets.load_denmark().query("sex == 'female' and year == 2008")
    assert (children["deaths"] == 0).any()
    rows = mg.regroup_ages(children, "abridged", open_age=75)
    assert_allclose(against(children, rows).smr("age")["ratio"], 1)


def test_smoothed_rates_are_pooled_by_the_exposures_beside_them():
    standard = MEN_2012.assign(rate=np.exp(0.1 * MEN_2012["age"] - 10))
    expected = against(standard, mg.regroup_ages(MEN_2012, 10)).smr()["expected"]
    assert_allclose(expected, standard["rate"] @ standard["exposure"])


def test_probabilities_multiply_over_ages_and_are_weighted_over_years():
    cells = MEN.query("70 <= age < 75 and year >= 2011")
    rates = (cells["deaths"] / cells["exposure"]).to_numpy().reshape(2, 5)
    alive = cells.query("age == 70")["deaths"].to_numpy() / -np.expm1(-rates[:, 0])
    q = np.average(-np.expm1(-rates.sum(axis=1)), weights=alive)
    row = {"year": 2011, "year_width": 2, "age": 70, "width": 5, "exposure": 1000, "deaths": 100}
    res = against(MEN, pd.DataFrame([row]), family="binomial")
    assert_allclose(res.smr()["expected"], 1000 * q)


def test_the_life_table_of_a_grouped_fit_has_the_standards_single_ages():
    standard = MEN.query("year == 2012")
    table = against(standard, mg.regroup_ages(standard, 5, open_age=75)).life_table()
    assert_allclose(table.rates, standard["deaths"] / standard["exposure"])


FITS = {
    "covariates": (mg.Gompertz, "deaths ~ age * sex + year", CLOSED, {}),
    "factors": (mg.Gompertz, "deaths ~ C(age) + C(year) + sex", CLOSED, {}),
    "smooth": (mg.Smooth, "deaths ~ ps(age)", MEN_2012, {}),
    "integrated": (
        mg.Gompertz,
        "deaths ~ age",
        mg.regroup_ages(MEN_2012, 5),
        {"integration": "exact"},
    ),
    "open surface": (mg.LeeCarterPoisson, "deaths ~ 1", MEN, {}),
    "populations": (mg.LiLee, "deaths ~ 1", CLOSED, {"population": "sex"}),
    "relational": (mg.Brass, "deaths ~ sex", CLOSED, {"standard": MEN}),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_as_a_standard_gives_its_fitted_deaths(name):
    model, formula, data, options = FITS[name]
    standard = fit(model, formula, data, **options)
    res = against(standard, data)
    assert_allclose(res.smr(np.arange(len(data)))["expected"], standard.fittedvalues)

    grouped = mg.regroup_ages(data, 10, open_age=80 if np.isinf(data["width"]).any() else None)
    total = standard.fittedvalues.sum()
    assert_allclose(against(standard, grouped).smr()["expected"], total)
    assert_allclose(mg.actual_vs_expected(standard, data=grouped)["expected"], total)

    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    for copy in (mg.load(file), pickle.loads(pickle.dumps(res))):
        assert_allclose(copy.predict(grouped), res.predict(grouped))


def test_a_law_serves_other_years_ages_and_covariate_values():
    data = CLOSED.assign(score=(CLOSED["sex"] == "male") * 2.0)
    law = fit(mg.Gompertz, "deaths ~ age + year + score", data)
    rows = pd.DataFrame({"age": [50, 95], "year": [2020, 1990], "score": [0.5, 3.0]})
    rows = rows.assign(exposure=1000.0, deaths=[3, 500])
    assert_allclose(against(law, rows).smr("age")["expected"], 1000 * law.predict(rows))


def test_a_trend_and_grouped_fits_are_standards():
    trend = fit(mg.ConvergingTrend, "deaths ~ 1", MEN)
    rows = MEN_2012.assign(year=2015)
    expected = trend.forecast(3).rates[2015].loc[rows["age"]] @ rows["exposure"].to_numpy()
    assert_allclose(against(trend, rows).smr()["expected"], expected)

    by_sex = mg.fit_groups(mg.Gompertz, "deaths ~ age", CLOSED, "sex", exposure="exposure")
    assert_allclose(against(by_sex, CLOSED).smr("sex")["ratio"], 1)


YOUNG = MEN.query("age < 90")
FORECASTS = {
    "trend": (mg.ConvergingTrend, "deaths ~ 1", YOUNG, "kannisto"),
    "unclosed": (mg.LeeCarterPoisson, "deaths ~ 1", YOUNG, False),
    "to 125": (mg.LeeCarterPoisson, "deaths ~ 1", YOUNG, {"from_age": 85, "to_age": 125}),
    "groups": (mg.LeeCarterPoisson, "deaths ~ 1", mg.regroup_ages(MEN, 5, open_age=90), "kannisto"),
    "law": (mg.Gompertz, "deaths ~ age + year", YOUNG, "law"),
}


@pytest.mark.parametrize("name", FORECASTS)
def test_a_fund_that_dies_like_the_standard_has_its_annuities(name):
    model, formula, data, close = FORECASTS[name]
    national = fit(model, formula, data).forecast(65, close=close)
    cells = national.to_frame().query("year == 2012 and age <= 80")
    fund = cells[["year", "age", "width"]].assign(exposure=1e4, deaths=1e4 * cells["rate"])
    terms = {"age": [65, 85, 88], "year": 2013, "interest": 0.02}
    for relational in RELATIONAL:
        future = against(national, fund, relational).forecast(65, close="law")
        assert_allclose(future.annuity(**terms), national.annuity(**terms), rtol=1e-5)


def women_2012():
    return WOMEN.query("year == 2012 and age < 95")


OF_WOMEN = {
    "frame": women_2012,
    "table": lambda: mg.LifeTable.from_frame(women_2012()),
    "selected table": lambda: mg.LifeTable.from_frame(DENMARK)["female"],
    "named": lambda: mg.LifeTable.from_frame(women_2012()).rates.rename("Women"),
    "fit": lambda: fit(mg.Gompertz, "deaths ~ age", women_2012()),
    "table of a fit": lambda: fit(mg.Gompertz, "deaths ~ age + sex", CLOSED).life_table(
        {"sex": "female"}
    ),
    "forecast": lambda: fit(mg.ConvergingTrend, "deaths ~ 1", WOMEN).forecast(2),
}


@pytest.mark.parametrize("name", OF_WOMEN)
def test_a_standard_of_the_other_sex_draws_a_warning_unless_confirmed(name):
    standard = OF_WOMEN[name]()
    with pytest.warns(mg.DataWarning, match='rows with sex male.*confirm="standard"'):
        against(standard, MEN_2012)
    against(standard, MEN_2012, confirm="standard")
    against(standard, MEN_2012.assign(sex="F"))


def test_lives_other_labels_and_other_data_draw_that_warning_too():
    lives = pd.DataFrame({"entry": [70.0, 75], "exit": [72.0, 80], "died": [1, 0], "sex": "M"})
    with pytest.warns(mg.DataWarning, match="rows with sex M"):
        mg.RelativeHazard.from_records("died ~ 1", lives, standard=women_2012())
    mg.RelativeHazard.from_records("died ~ 1", lives, standard=women_2012(), confirm="standard")

    with pytest.warns(mg.DataWarning, match="country DNK.*country SWE"):
        against(MEN.assign(country="DNK"), MEN_2012.assign(country="SWE"))

    law = fit(mg.Gompertz, "deaths ~ age", women_2012())
    with pytest.warns(mg.DataWarning, match="rows with sex male"):
        mg.actual_vs_expected(law, data=MEN_2012)
    mg.actual_vs_expected(law, data=MEN_2012, confirm="standard")


# Fits to age groups, as the standard of other rows.


def gompertz_in_groups():
    """Return a law fitted to five-year groups of a life table whose hazard is Gompertz's."""
    ages = np.arange(60, 90, 0.01) + 0.005
    hazard = np.exp(-10.5 + 0.09 * ages)
    exposure = 1e3 * np.exp(-hazard / 0.09)
    fine = pd.DataFrame({"age": ages // 5 * 5, "exposure": exposure, "deaths": exposure * hazard})
    return fit(mg.Gompertz, "deaths ~ age", fine.groupby("age", as_index=False).sum(), width=5)


@pytest.mark.parametrize("ages", [np.arange(60, 90), np.arange(60, 90, 5)])
def test_a_law_of_age_groups_serves_single_ages(ages):
    deaths = 1e5 * np.exp(-10.5 + 0.09 * (ages + 0.5))
    rows = pd.DataFrame({"age": ages, "width": 1, "exposure": 1e5, "deaths": deaths})
    assert_allclose(against(gompertz_in_groups(), rows).smr("age")["ratio"], 1, atol=0.004)


def test_a_law_of_age_groups_serves_lives():
    lives = pd.DataFrame({"entry": [70.0, 74.0], "exit": [71.0, 75.0], "died": [True, False]})
    res = mg.RelativeHazard.from_records("died ~ 1", lives, standard=gompertz_in_groups()).fit()
    hazards = np.exp(-10.5 + 0.09 * (lives["entry"] + 0.5))
    assert_allclose(res.smr("entry")["expected"], hazards, rtol=0.004)


def test_whole_groups_keep_their_rates_beside_single_ages():
    groups = mg.regroup_ages(MEN_2012, 5)
    law = fit(mg.Gompertz, "deaths ~ age", groups)
    rows = pd.concat([MEN_2012.query("age < 70"), groups.query("age >= 70")], ignore_index=True)
    assert_allclose(against(law, rows).smr("age")["expected"], law.predict(rows, which="deaths"))


def test_groups_are_their_own_standard_in_the_forecast_of_an_exact_law():
    groups = mg.regroup_ages(CLOSED.query("sex == 'male'"), 5)
    law = fit(mg.Gompertz, "deaths ~ age + year", groups, integration="exact")
    assert_allclose(against(law.forecast(2), groups).fittedvalues, law.fittedvalues, rtol=1e-6)


def test_single_ages_inside_a_surfaces_groups_are_told_what_serves():
    surface = fit(mg.LeeCarter, "deaths ~ 1", mg.regroup_ages(CLOSED.query("sex == 'male'"), 5))
    with pytest.raises(ValueError, match=r'wider than these rows.*integration="exact"'):
        against(surface, MEN_2012)
