"""`GroupedResults.predict` gives each group the predictions of its own fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

BY = ["sex", "year"]
NEW = pd.DataFrame({"age": [70, 90, np.nan, 110], "exposure": 100.0}, index=list("abcd"))


def fit(law, data, formula="deaths ~ age", by=BY, **options):
    return mg.fit_groups(law, formula, data, by, **{"exposure": "exposure", **options})


def assert_agrees(fits, exog, which="rate", **columns):
    predicted = fits.predict(exog, which, **columns)
    for key in fits:
        alone = fits[key].predict(exog, which, **columns)
        pd.testing.assert_series_equal(predicted[key], alone, rtol=1e-7, check_index_type=False)


@pytest.mark.parametrize("which", ["rate", "probability", "deaths", "linear"])
@pytest.mark.parametrize(
    ("law", "options"),
    [
        (mg.PerksNLS, {"integration": "exact"}),
        (mg.Beard, {"family": "negbin"}),
        (mg.LogitQ, {"family": "binomial", "exposure": "alive"}),
        (mg.Gompertz, {"cov_type": "HC1"}),
    ],
)
def test_every_group_predicts_every_row(old, law, options, which):
    assert_agrees(fit(law, old, **options), NEW.assign(alive=50.0), which)


def test_rows_of_other_widths(old, denmark):
    assert_agrees(fit(mg.Beard, old), NEW, width=[5, 1, 1, np.inf])
    abridged = mg.regroup_ages(old.query("age < 90").drop(columns=["rate", "alive"]), 5)
    assert_agrees(fit(mg.Gompertz, abridged), {"age": [77, 80, 95], "width": [1, 10, 5]})


def test_a_standard(old, denmark):
    standard = mg.LifeTable.from_frame(denmark.query("year == 2000 and sex == 'male'"))
    fits = fit(mg.Brass, old, "deaths ~ 1", standard=standard, confirm="standard")
    assert_agrees(fits, {"age": [60, 85]})


def test_a_row_with_keys_is_predicted_by_its_group(old):
    fits = fit(mg.Beard, old)
    rows = old.assign(age=old.age + 10).set_axis(np.arange(len(old)) % 7)
    predicted = fits.predict(rows, "deaths", exposure=2 * rows.exposure.to_numpy())
    assert predicted.index.equals(rows.index)
    for key, where in rows.groupby(BY, observed=True).indices.items():
        expected = 2 * fits[key].predict(rows.iloc[where], "deaths")
        assert_allclose(predicted.iloc[where], expected, rtol=1e-7)


def test_some_keys_missing_keys_and_unknown_keys(old):
    fits = fit(mg.Gompertz, old)
    predicted = fits.predict({"age": [80, 90], "sex": ["male", "female"]})
    assert predicted.index.tolist() == [
        (year, row) for year in (2010, 2011, 2012) for row in (0, 1)
    ]
    assert_allclose(predicted[2011, 1], fits["female", 2011].predict({"age": 90})[0])

    predicted = fits.predict({"age": 80, "sex": ["male", None], "year": 2012})
    assert predicted.isna().tolist() == [False, True]
    with pytest.raises(ValueError, match=r"No group has the year of row 1, such as 2050"):
        fits.predict({"age": 80, "year": [2012, 2050]})


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
def test_the_fitted_rows_keep_their_labels_and_order(with_failure, options):
    data = with_failure.assign(exposure=with_failure.exposure.where(with_failure.age != 76))
    with pytest.warns(mg.DataWarning):
        fits = pickle.loads(pickle.dumps(fit(mg.Beard, data, **options)))
    with pytest.warns(mg.DataWarning, match="1 of 6 groups failed, and get NaN"):
        deaths = fits.predict(which="deaths")
    with pytest.warns(mg.DataWarning, match="get NaN"):
        per_thousand = fits.predict(which="deaths", exposure=1000.0)

    has_failed = (data.sex == "male") & (data.year == 2011)
    assert deaths.index.equals(data.index[has_failed | (data.age != 76)])
    assert deaths.isna().equals(has_failed[deaths.index])
    assert_allclose(per_thousand, 1000 * deaths / data.exposure[deaths.index])
    with pytest.warns(mg.DataWarning, match="Left out"):
        alone = fits["female", 2012].fittedvalues
    assert_allclose(deaths[alone.index], alone, rtol=1e-7)


def test_warnings_come_once_and_errors_are_those_of_one_fit(old):
    fits = fit(mg.Gompertz, old)
    flat = fit(mg.Gompertz, old, "deaths ~ 1", confirm="constant")
    for keywords in ({"exposure": 1.0}, {"width": 0.5}):
        with pytest.warns(mg.DataWarning, match="has no effect") as caught:
            flat.predict(NEW, **keywords)
        assert len(caught) == 1
    with pytest.raises(ValueError, match=r"^The data have no column 'age'"):
        fits.predict({"x": [1]})
    with pytest.raises(ValueError, match=r"^which must be"):
        fits.predict(NEW, "hazard")


def test_stacked_groups_are_not_built_again(old, builds):
    fits = fit(mg.Beard, old)
    builds.clear()
    fits.predict(NEW)
    fits.predict()
    assert not builds
