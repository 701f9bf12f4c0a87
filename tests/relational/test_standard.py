"""Every form of ``standard=`` means the same, and what a standard lacks is named."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg


def build(data, standard, model=mg.RelativeHazard, **options):
    return model.from_formula("deaths ~ 1", data, exposure="exposure", standard=standard, **options)


def ratio(data, standard, **options):
    return np.exp(build(data, standard, **options).fit().params.iloc[0])


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_forms_by_age(portfolio, rates, family):
    data = portfolio(lambda d: d.reference, family=family).sample(frac=1, random_state=0)
    q = -np.expm1(-rates)
    own = rates if family == "poisson" else q
    data["own"] = own[data.age].to_numpy()
    wanted = ratio(data, rates, standard_kind="rate", family=family)
    long = rates.rename("rate").reset_index()
    tables = mg.LifeTable.from_rates(rates), mg.LifeTable.from_probabilities(q), long
    tables += (tables[0].to_frame(),)
    columns = "own", data["own"], data["own"].sort_index(), data["own"].to_numpy()
    for standard in (own, own[::-1].rename_axis(None), own.to_dict(), *tables, *columns):
        assert_allclose(ratio(data, standard, family=family), wanted)
    assert_allclose(ratio(data, q, standard_kind="probability", family=family), wanted)
    arrays = {"exposure": data.exposure, "family": family}
    for given in ({"standard": data.own}, {"standard": own, "age": data.age}):
        assert_allclose(
            np.exp(mg.RelativeHazard(data.deaths, **arrays, **given).fit().params), wanted
        )


def test_forms_by_year_sex_and_cohort(portfolio, by_year, true_rate):
    data = portfolio(lambda d: d.reference, years=[2000, 2005], sexes="fm")
    data["reference"] *= np.where(data.sex == "m", 2, 1)
    both = pd.concat({"f": by_year, "m": 2 * by_year}, axis=1, names=["sex", "year"])
    series = both.rename_axis("age").unstack()
    ages, cohorts = np.arange(30, 111), pd.Index(range(1900, 1960), name="cohort")
    generations = pd.DataFrame(
        true_rate(ages[:, None], cohorts.values + ages[:, None]), ages, cohorts
    )

    def params(standard, data=data, **names):
        options = {"exposure": "exposure", "standard": standard, **names}
        return mg.RelativeHazard.from_formula("deaths ~ sex", data, **options).fit().params

    wanted = params("reference")
    for standard in (
        both,
        series,
        series.rename("rate").reset_index(),
        mg.LifeTable.from_rates(both),
    ):
        assert_allclose(params(standard), wanted)
    for standard in (by_year, by_year.rename(columns=str), generations):
        assert_allclose(params(standard), wanted + np.log([1, 2]))
    renamed = data.rename(columns={"age": "x", "year": "t"})
    assert_allclose(params(both, renamed, age="x", year="t"), wanted)


@pytest.mark.parametrize("ax", ["constant", 0.5])
def test_groups_take_the_standards_own_deaths_and_years_lived(rates, ax):
    table = mg.LifeTable.from_rates(rates, ax=ax)
    starts, columns = np.array([60, 61, 65, 70, 80, 90]), table.to_frame().loc[60:]
    sums = columns.groupby(starts[np.searchsorted(starts, columns.index, "right") - 1]).sum()
    data = pd.DataFrame({"age": starts, "width": np.diff(starts, append=np.inf)})
    data = data.assign(deaths=sums.dx.to_numpy(), exposure=sums.Lx.to_numpy())
    assert_allclose(build(data, table).fit().fittedvalues, data.deaths)
    assert_allclose(ratio(data, table), 1)
    alive = data.assign(exposure=columns.lx[starts].to_numpy())[:-1]
    assert_allclose(ratio(alive, table, family="binomial"), 1)
    if ax == "constant":
        assert_allclose(ratio(data, rates), 1)


def test_an_abridged_standard_of_probabilities():
    q = pd.Series([0.02, 0.004, 0.002, 0.003, 0.005], pd.Index([0, 1, 5, 10, 15], name="age"))
    data = pd.DataFrame({"age": q.index, "width": [1, 4, 5, 5, 5], "exposure": 1e4})
    data["deaths"] = 1e4 * q.to_numpy()
    res = build(data, q, family="binomial").fit()
    assert_allclose(res.params, 0, atol=1e-9)
    assert_allclose(res.predict(age=[1, 15], which="probability"), q[[1, 15]])
    with pytest.raises(ValueError, match="lacks age 2\\."):
        res.predict(age=[2])
    with pytest.raises(ValueError, match="Give width="):
        build(data.drop(columns="width"), mg.LifeTable.from_probabilities(q), family="binomial")


def test_what_the_standard_lacks_is_listed(portfolio, rates, by_year):
    data = portfolio(lambda d: d.reference)
    groups = pd.DataFrame({"age": [60, 65], "width": 5, "deaths": 9, "exposure": 900})
    cases = [
        (data, rates.loc[57:87], "ages 55, 56, 88, 89"),
        (data, mg.LifeTable.from_rates(rates.loc[:87]), "ages 88, 89"),
        (data, rates.drop([60, 70]), "ages 60, 70"),
        (data, rates.mask(rates.index == 61), "age 61"),
        (groups, rates.drop(62), "age 62"),
        (groups, rates.loc[:67], "ages 68, 69"),
        (data, by_year.drop(columns=2000), "year 2000"),
        (data, by_year.mask(by_year == by_year.loc[60, 2000]), "age 60 in 2000"),
    ]
    for frame, standard, message in cases:
        with pytest.raises(ValueError, match=f"lacks {message}\\."):
            build(frame, standard)


def test_a_gap_in_a_column_is_an_error_unless_dropped(portfolio):
    data = portfolio(lambda d: d.reference)
    data["reference"] = data["reference"].mask(data.age > 87)
    with pytest.raises(ValueError, match="lacks a value at age 88, 89"):
        build(data, "reference")
    assert build(data, "reference", missing="drop").nobs == 33


def test_a_forecast_is_a_standard(denmark):
    data = denmark.query("sex == 'male' and 60 <= age < 70 and year > 2002")
    forecast = (
        mg.LeeCarterPoisson.from_formula("deaths ~ 1", data, exposure="exposure").fit().forecast(5)
    )
    res = build(data, forecast).fit()  # the fit has reproduced the total of the deaths
    assert_allclose(res.forecast(5).rates, forecast.rates, rtol=1e-6)


def test_impossible_and_ambiguous_standards(portfolio, rates, by_year):
    data = portfolio(lambda d: d.reference)
    cases = [
        (-rates, {}, "negative"),
        (1000 * rates, {}, "per 1,000"),
        (rates.mask(rates.index == 60, 0), {}, "no mortality at age 60"),
        (rates.mask(rates.index == 60, 1), {"standard_kind": "probability"}, "q = 1 at age 60"),
        (5 * rates, {"standard_kind": "probability"}, "exceeds 1"),
        (pd.concat([rates, rates]), {}, "repeats ages"),
        (pd.DataFrame({"a": rates, "b": rates}), {}, "not years"),
        (mg.LifeTable.from_rates(rates), {"standard_kind": "rate"}, "drop standard_kind"),
        ("absent", {}, "no column"),
    ]
    for standard, options, message in cases:
        with pytest.raises(ValueError, match=message):
            build(data, standard, **options)
    with pytest.raises(ValueError, match="no column 'year'"):
        build(data.drop(columns="year"), by_year)
    with pytest.warns(mg.DataWarning, match="standard_kind"):
        build(data, rates.rename("qx"))
    data = portfolio(lambda d: d.reference, years=range(2000, 2003))
    with pytest.raises(ValueError, match="ages or the data's rows"):
        build(data, pd.Series(data.reference.to_numpy()))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mg.RelativeHazard, {"estimator": "chi2"}),
        (mg.RelativeHazard, {}),
        (mg.Brass, {"slope": "age"}),
        (mg.Brass, {"estimator": "expectancy", "expectancy_age": 60}),
        (mg.ShiftedStandard, {"along": "year"}),
    ],
)
def test_a_fit_survives_saving_and_grouping(portfolio, by_year, model, options):
    data = portfolio(lambda d: 0.9 * d.reference, years=[2000, 2001, 2002])
    res = build(data, by_year, model, **options).fit()
    groups = mg.fit_groups(
        model, "deaths ~ 1", data, by="year", exposure="exposure", standard=by_year, **options
    )
    alone = build(data.query("year == 2001"), by_year, model, **options).fit()
    assert_allclose(
        [groups.params.loc[2001], groups.bse.loc[2001]], [alone.params, alone.bse], 1e-5
    )

    later = pd.DataFrame({"age": [40, 100], "year": 2020})
    wanted = res.predict(later)
    by_year *= 2  # the model keeps its own copy
    res.save(file := io.BytesIO())
    file.seek(0)
    for copy in (mg.load(file), pickle.loads(pickle.dumps(res))):
        assert_allclose(copy.bse, res.bse)
        assert_allclose(copy.predict(later), wanted)
    assert res.plot({"year": 2001}).axes
    assert_allclose(res.life_table({"year": 2020}, age=40).rates[[40, 100]], wanted)
    res.remove_data()
    assert_allclose(res.predict(later), wanted)
    assert model.__name__ in str(res.summary())


def test_a_zero_in_one_table_of_a_standard_names_that_table(portfolio, rates):
    data = portfolio(lambda d: d.reference).assign(year=2001)
    standard = pd.DataFrame({2000: rates, 2001: rates.mask(rates.index == 60, 0)})
    with pytest.raises(ValueError, match="no mortality at age 60 in 2001"):
        build(data, standard)
