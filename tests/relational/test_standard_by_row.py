"""A Series may hold a standard by age or by row, and must never be taken for the other."""

import numpy as np
import pandas as pd
import pytest

import mortglm as mg

BY_AGE = pd.Series(np.exp(0.1 * np.arange(111) - 11))


def portfolio(years, ages=range(60, 97)):
    data = pd.DataFrame([(y, x) for y in range(years) for x in ages], columns=["year", "age"])
    data = data.assign(exposure=1e5 - 900 * data.age)
    return data.assign(deaths=0.8 * data.exposure * data.age.map(BY_AGE))


def ratio(data, standard):
    model = mg.RelativeHazard.from_formula(
        "deaths ~ 1", data, exposure="exposure", standard=standard
    )
    return np.exp(model.fit().params.item())


@pytest.mark.parametrize("years", [1, 2, 4, 6])
@pytest.mark.parametrize("kind", ["age", "row"])
@pytest.mark.parametrize(
    "change", [lambda d: d.sort_values("age", ascending=False), lambda d: d.query("age < 90")]
)
def test_sorting_or_filtering_gives_the_truth_or_asks(years, kind, change):
    data = portfolio(years)
    if kind == "age":
        assert ratio(change(data), BY_AGE) == pytest.approx(0.8)
    elif years == 4:  # 148 row labels, which take in every age
        with pytest.raises(ValueError, match="could be ages or the data's rows"):
            ratio(change(data), data.age.map(BY_AGE).rename(None))
    elif years < 4:  # few enough row labels to be ages, though not these
        with pytest.raises(ValueError, match="lacks age"):
            ratio(change(data), data.age.map(BY_AGE).rename(None))
    else:
        assert ratio(change(data), data.age.map(BY_AGE).rename(None)) == pytest.approx(0.8)


def test_groups_keep_a_standard_by_age_that_is_as_long_as_the_data():
    options = {"by": "year", "exposure": "exposure", "standard": BY_AGE.rename_axis("age")}
    fits = mg.fit_groups(mg.RelativeHazard, "deaths ~ 1", portfolio(3), **options)
    assert np.exp(fits.params["Intercept"]).tolist() == pytest.approx([0.8] * 3)


@pytest.mark.parametrize("last", [50, 80])
def test_a_standard_that_lacks_ages_is_not_read_by_row_instead(last):
    # Its labels take in the 37 rows', and it follows their order better than it does the ages'.
    noisy = BY_AGE * np.where(BY_AGE.index > 55, 1 + 0.3 * (BY_AGE.index % 2), 1)
    with pytest.raises(ValueError, match="lacks age"):
        ratio(portfolio(1), noisy.loc[:last])
