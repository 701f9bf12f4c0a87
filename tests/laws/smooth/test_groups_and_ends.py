"""A smooth's groups, the rows that it leaves out, and how it goes on past the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

BOTH = DENMARK.query("year == 2012 and 70 <= age <= 89").eval("smoker = sex == 'male'")
MEN = DENMARK.query("sex == 'male' and 70 <= age <= 81 and year >= 1996")
pytestmark = pytest.mark.filterwarnings(
    "error::mortglm.DataWarning", "ignore:A forecast carries:mortglm.DataWarning"
)


def fit(side, data, model=mg.Smooth, **options):
    return model.from_formula(f"deaths ~ {side}", data, **POISSON, **options).fit()


@pytest.mark.parametrize("kind", ["ps", "wh"])
@pytest.mark.parametrize(
    ("by", "dtype"),
    [
        ("C(smoker)", bool),
        ("C(smoker)", "boolean"),
        ("C(smoker)", object),
        ("C(smoker)", int),
        ("C(sex == 'male')", bool),
        ("smoker", bool),
        ("smoker", "boolean"),
        ("smoker", "category"),
    ],
)
def test_each_group_gets_the_curve_of_its_own_fit(kind, by, dtype):
    data = BOTH.astype({"smoker": dtype})
    res = fit(f"smoker + {kind}(age, by={by}, penalty=30)", data)
    for _, group in BOTH.groupby("sex"):
        alone = fit(f"{kind}(age, penalty=30)", group)
        assert_allclose(res.fittedvalues[group.index], alone.fittedvalues, rtol=1e-6)


def test_a_surface_has_a_curve_for_each_level():
    text = MEN.assign(band=np.where(MEN.age > 75, "old", "young"))
    by_text = fit("1", text, mg.LeeCarter, beta="ps(age, by=band, penalty=1e4)")
    by_condition = fit("1", MEN, mg.LeeCarter, beta="ps(age, by=C(age > 75), penalty=1e4)")
    assert_allclose(by_condition.fittedvalues, by_text.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("by", ["smoker", "C(smoker)"])
def test_beside_a_common_curve_a_boolean_gives_the_difference(by):
    res = fit(f"smoker + ps(age, penalty=9) + ps(age, by={by}, penalty=9)", BOTH)
    expected = fit("sex + ps(age, penalty=9) + ps(age, by=sex, penalty=9)", BOTH)
    assert_allclose(res.fittedvalues, expected.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize(
    ("side", "by"),
    [("age + sex", "smoker"), ("sex", "sex == 'male'"), ("sex", "male")],
)
def test_a_group_without_a_curve_is_named_and_both_remedies_work(side, by):
    data = BOTH.assign(male=BOTH.smoker.astype(int))
    with pytest.warns(mg.DataWarning, match="have no curve in age") as caught:
        one_curve = fit(f"{side} + ps(age, by={by})", data)
    assert len(caught) == 1
    assert fit(f"{side} + ps(age, by=1 * ({by}))", data).llf == pytest.approx(one_curve.llf)
    assert len(fit(f"{side} + ps(age, by=C({by}))", data).penalties) == 2


def test_curves_for_some_rows_are_silent_where_the_others_have_one():
    fit("ps(age, by=smoker) + ps(age, by=~smoker)", BOTH)
    fit("ps(age) + ps(year, by=age == 70)", MEN)


def without_rows(way, is_unwanted):
    """Return the data and the keywords that leave rows out of `MEN` in one way."""
    if way == "weights":
        return MEN, {"weights": ~is_unwanted}
    if way == "subset":
        return MEN, {"subset": ~is_unwanted}
    if way == "missing":
        return MEN.assign(deaths=MEN.deaths.mask(is_unwanted)), {"missing": "drop"}
    empty = {name: MEN[name].mask(is_unwanted, 0) for name in ("deaths", "exposure")}
    return MEN.assign(**empty), {}


@pytest.mark.parametrize("way", ["weights", "subset", "missing", "exposure"])
@pytest.mark.parametrize(
    ("model", "side", "options"),
    [
        (mg.Gompertz, "age + ps(year)", {}),
        (mg.Gompertz, "wh(age, penalty=99) + wh(year, order=3, penalty=99)", {}),
        (mg.Gompertz, "center(age) + cr(year, df=3, constraints='center')", {}),
        (mg.Smooth, "ps(age, year, penalty=9)", {}),
        (mg.Smooth, "wh(age, year, penalty=99)", {}),
        (mg.LeeCarter, "1", {"beta": "ps(age, penalty=1e4)", "alpha": "bs(age, df=4)"}),
    ],
)
def test_rows_that_are_not_fitted_are_as_good_as_dropped(way, model, side, options):
    is_unwanted = MEN.year < 1998
    if way != "exposure":  # an age that nobody reached stays on the grid
        is_unwanted |= MEN.age == 81
    if way != "exposure" or "age, year" not in side:  # such rows would ask for a projection
        is_unwanted |= MEN.year > 2009
    data, keywords = without_rows(way, is_unwanted)
    res = fit(side, data, model, **options, **keywords)
    dropped = fit(side, MEN[~is_unwanted], model, **options)
    assert res.llf == pytest.approx(dropped.llf, rel=1e-8)
    assert_allclose(res.forecast(6).rates, dropped.forecast(6).rates, rtol=1e-6)


def test_the_knots_span_an_age_that_nobody_reached():
    rows = MEN.query("year == 2012")
    is_oldest = rows.age == 81
    empty = rows.assign(deaths=rows.deaths * ~is_oldest, exposure=rows.exposure * ~is_oldest)
    side = "ps(age, segments=4, penalty=9)"
    almost_left_out = fit(side, rows, weights=np.where(is_oldest, 1e-10, 1))
    assert_allclose(fit(side, empty).params, almost_left_out.params, rtol=1e-6)
    left_out = fit(side, empty, weights=~is_oldest)
    assert_allclose(left_out.params, fit(side, rows[~is_oldest]).params, rtol=1e-6)


def test_rows_of_weight_zero_fill_the_gaps_of_an_irregular_grid():
    rows = MEN.query("year == 2012")
    is_fitted = rows.age.isin([70, 72, 74, 76, 78, 79, 81])
    res = fit("wh(age, penalty=99)", rows, weights=is_fitted)
    assert res.params.index.str.startswith("wh").sum() == len(rows)


def test_future_rows_without_exposure_make_a_projection_smoother_across_ages():
    future = MEN.query("year > 2002").assign(year=lambda d: d.year + 10, deaths=0, exposure=0.0)
    roughness = []
    for data in (MEN, pd.concat([MEN, future], ignore_index=True)):
        rates = fit("wh(age, year, penalty=999)", data).predict(
            {"age": range(70, 82), "year": 2022}
        )
        roughness.append(np.abs(np.diff(np.log(rates), 2)).max())
    assert roughness[1] < roughness[0] / 5


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("term", ["age + ps(year", "age + wh(year", "ps(age, year", "wh(age, year"])
@pytest.mark.parametrize("years", [range(2012, 2024), range(1996, 1984, -1)])
def test_from_each_end_a_smooth_is_its_polynomial_and_the_band_widens(order, term, years):
    res = fit(f"{term}, order={order}, penalty=5)", MEN)
    prediction = res.get_prediction({"age": 75, "year": years}, which="linear")
    assert_allclose(np.diff(prediction.predicted, order), 0, atol=1e-9)
    assert (np.diff(prediction.se) > 0).all()


def test_a_smooth_vector_of_a_surface_goes_on_as_a_line():
    res = fit("1", MEN, mg.LeeCarter, kappa="ps(year, penalty=1)")
    rates = res.predict({"age": 75, "year": range(2012, 2022)})
    assert_allclose(np.diff(np.log(rates), 2), 0, atol=1e-9)
