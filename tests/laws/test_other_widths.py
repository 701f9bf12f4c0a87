"""A fit that meets other age groups than its own gives their rates, or warns."""

import copy

import numpy as np
import pandas as pd
import pytest

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark()
MEN = DENMARK.query("sex == 'male' and year >= 2008")
SINGLE = MEN.query("40 <= age < 95")
GROUPED = mg.regroup_ages(SINGLE, 5)
ABRIDGED = mg.regroup_ages(MEN.query("age < 95"), "abridged")
WOMEN = mg.LifeTable.from_frame(DENMARK.query("sex == 'female' and year == 2012"))


def fit(model, formula, data, **options):
    return model.from_formula(f"deaths ~ {formula}", data, exposure="exposure", **options).fit()


def ratio(results, data):
    return data.deaths.sum() / results.predict(data, which="deaths").sum()


CURVES = [
    (mg.Gompertz, "age + year", {}),
    (mg.Makeham, "age + year", {}),
    (mg.Gompertz, "bs(age, df=4) + year", {}),
    (mg.Smooth, "ps(age) + year", {}),
    (mg.Smooth, "wh(age) + year", {}),
    (mg.CairnsBlakeDowd, "1", {}),
    (mg.RelativeHazard, "age + year", {"standard": WOMEN, "confirm": "standard"}),
    (mg.RelativeHazard, "C(age) + year", {"standard": WOMEN, "confirm": "standard"}),
]
FACTORS = [(mg.Gompertz, "C(age) + year", {}), (mg.LeeCarterPoisson, "1", {})]


@pytest.mark.parametrize(("model", "formula", "options"), CURVES)
def test_a_fit_to_groups_expects_the_deaths_of_single_ages(model, formula, options):
    assert ratio(fit(model, formula, GROUPED, **options), SINGLE) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("model", "formula", "options"), CURVES + FACTORS)
def test_a_fit_to_single_ages_expects_the_deaths_of_groups(model, formula, options):
    assert ratio(fit(model, formula, SINGLE, **options), GROUPED) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("model", "formula", "options"), FACTORS)
def test_a_rate_for_each_group_is_interpolated_with_a_warning(model, formula, options):
    results = fit(model, formula, GROUPED, **options)
    with pytest.warns(mg.DataWarning, match="interpolated.*integration="):
        assert ratio(results, SINGLE) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("fitted", "wanted"), [(5, 1), (1, 5), (5, 10), (10, 4), (5, 0.5)])
def test_gompertz_probabilities_are_exact_at_any_width(fitted, wanted):
    def q(ages, width):
        return -np.expm1(-2e-5 / 0.1 * np.exp(0.1 * ages) * np.expm1(0.1 * width))

    ages = np.arange(50, 90, fitted)
    data = pd.DataFrame({"age": ages, "width": fitted, "exposure": 1e6})
    results = fit(mg.Gompertz, "age", data.assign(deaths=1e6 * q(ages, fitted)), family="binomial")
    new_ages = np.arange(43, 100)
    predicted = results.predict({"age": new_ages, "width": wanted}, which="probability")
    np.testing.assert_allclose(predicted, q(new_ages, wanted), rtol=1e-6)


def test_wide_and_open_groups_have_the_life_tables_rates():
    results = fit(mg.Gompertz, "age + year", SINGLE)
    table = results.life_table(year=2012).to_frame()
    rows = pd.DataFrame({"age": [80, 85, 60], "width": [5, np.inf, 1], "year": 2012})
    group = table.loc[80:84]
    expected = [group.dx.sum() / group.Lx.sum(), 1 / table.ex[85], table.mx[60]]
    np.testing.assert_allclose(results.predict(rows), expected)
    q = results.predict(rows, which="probability")
    np.testing.assert_allclose(q, [1 - table.lx[85] / table.lx[80], 1, table.qx[60]])


def test_standard_errors_follow_the_regrouped_rates():
    results = fit(mg.Makeham, "age", GROUPED.query("year == 2012"))
    rows = pd.DataFrame({"age": [41, 62, 90, 83, 70], "width": [1, 10, np.inf, 0, 5]})
    steps = np.diag(results.bse * 1e-4)
    differences = [
        results.model.predict(results.params + step, rows)
        - results.model.predict(results.params - step, rows)
        for step in steps
    ]
    jacobian = np.transpose(differences) / (2 * np.diag(steps))
    se = np.sqrt(np.diag(jacobian @ results.cov_params().to_numpy() @ jacobian.T))
    np.testing.assert_allclose(results.get_prediction(rows).se, se, rtol=1e-4)


def test_rows_like_the_fitted_ones_keep_their_rates():
    results = fit(mg.Smooth, "ps(age) + I(age == 0) + year", ABRIDGED)
    for rows in (ABRIDGED, ABRIDGED.drop(columns="width")):
        np.testing.assert_allclose(results.predict(rows), results.predict())


def test_abridged_groups_are_split_silently_only_after_early_childhood():
    results = fit(mg.Smooth, "ps(age) + I(age == 0) + year", ABRIDGED)
    assert ratio(results, MEN.query("5 <= age < 95")) == pytest.approx(1, abs=0.015)
    with pytest.warns(mg.DataWarning, match="integration="):
        results.predict(MEN.query("age == 2"))


def test_single_ages_without_widths_warn():
    rows = SINGLE.drop(columns="width")
    with pytest.warns(mg.DataWarning, match="count as single ages.*integration="):
        rates = fit(mg.Gompertz, "age + year", GROUPED).predict(rows)
    assert SINGLE.deaths.sum() / (rates @ SINGLE.exposure) == pytest.approx(1, abs=0.015)

    given_width = fit(mg.Gompertz, "age + year", GROUPED.drop(columns="width"), width=5)
    with pytest.warns(mg.DataWarning, match="groups of 5 years"):
        given_width.predict(rows)
    table = mg.actual_vs_expected(given_width, data=SINGLE)
    assert table.ratio.item() == pytest.approx(1, abs=0.015)


def test_a_column_derived_from_the_age_moves_with_it():
    by_column = fit(mg.Gompertz, "x + year", GROUPED.assign(x=GROUPED.age - 70))
    expected = fit(mg.Gompertz, "age + year", GROUPED).predict(SINGLE)
    np.testing.assert_allclose(by_column.predict(SINGLE.assign(x=SINGLE.age - 70)), expected, 1e-6)


def test_a_fit_without_its_data_still_knows_its_groups():
    results = fit(mg.Gompertz, "age + sex + year", mg.regroup_ages(DENMARK.query("age < 95"), 5))
    stripped = copy.deepcopy(results)
    stripped.remove_data()
    np.testing.assert_allclose(stripped.predict(SINGLE), results.predict(SINGLE))


def test_the_linear_predictor_of_another_width_warns():
    with pytest.warns(mg.DataWarning, match="integration="):
        fit(mg.Gompertz, "age + year", GROUPED).predict(SINGLE, which="linear")


def test_two_columns_of_one_name_are_refused():
    rows = pd.concat([SINGLE, SINGLE[["age"]]], axis=1)
    with pytest.raises(ValueError, match="2 columns named 'age'"):
        fit(mg.Gompertz, "age + year", SINGLE).predict(rows)


@pytest.mark.parametrize("integration", [None, "midpoint", "exact"])
def test_the_infancy_warning_names_a_term_that_works(integration):
    data = ABRIDGED.query("year == 2012")
    with pytest.warns(mg.DataWarning, match="Age 0 stands") as record:
        fit(mg.Smooth, "ps(age)", data, integration=integration)
    term = str(record[0].message).split("adding the term ")[1].split(" beside")[0]
    results = fit(mg.Smooth, f"ps(age) + {term}", data, integration=integration)
    assert results.fittedvalues.iloc[0] == pytest.approx(data.deaths.iloc[0], rel=1e-4)


@pytest.mark.parametrize("integration", ["midpoint", "exact"])
@pytest.mark.parametrize("term", ["I(age == 0)", "ps(year, by=age == 0)"])
def test_a_test_of_one_exact_age_is_refused(integration, term):
    with pytest.raises(ValueError, match=r"Write I\(age < 1\)"):
        fit(mg.Smooth, f"ps(age) + {term}", ABRIDGED, integration=integration)


def test_a_binomial_surface_has_probabilities_for_any_length_of_time():
    results = fit(mg.CairnsBlakeDowd, "1", SINGLE, family="binomial")
    rows = pd.DataFrame({"age": [80, 81, 80, 80], "width": [1, 1, 2, 0.5], "year": 2012})
    first, second, both, half = 1 - results.predict(rows, which="probability")
    assert both == pytest.approx(first * second)
    assert half == pytest.approx(np.sqrt(first))
