"""The labels of matrices and standards, and the limits on a model's size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, OLD, SQUARE, STANDARD

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")
E = {"exposure": "exposure"}
MEN = DENMARK.query("sex == 'male' and year % 5 == 0")
ABRIDGED = mg.regroup_ages(
    MEN[["year", "age", "width", "deaths", "exposure"]], "abridged", open_age=85
)
FIVES = range(5, 85, 5)


def tables(data):
    return [data.pivot(index="age", columns="year", values=n) for n in ("deaths", "exposure")]


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1-4", *(f"{age}-{age + 4}" for age in FIVES), "85+"],
        ["<1", "1-5", *(f"{age}-{age + 5}" for age in FIVES), "85 and over"],
        [0, 1, *FIVES, "85+"],
        pd.IntervalIndex.from_breaks([0, 1, *FIVES, 85, np.inf], closed="left"),
    ],
)
def test_labels_give_ages_widths_and_years(labels):
    wide = [
        table.set_axis(labels).rename(columns=lambda year: f"{year}-{year + 4}").iloc[::-1]
        for table in tables(ABRIDGED)
    ]
    res = mg.LeeCarter.from_matrices(*wide).fit()
    right = mg.LeeCarter.from_formula("deaths ~ 1", ABRIDGED, **E).fit()
    pd.testing.assert_series_equal(res.params, right.params, atol=1e-7)
    assert_allclose(*(np.sort(fit.predict(which="probability")) for fit in (res, right)))


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (["60-64", "65+", "Total"], "include Total"),
        (["60-64", "65+", "70+"], r"65\+ overlap"),
        (["1990-1994", "1995-1999", "2000-2004"], "Transpose"),
    ],
)
def test_labels_that_make_no_table_are_refused(labels, text):
    with pytest.raises(ValueError, match=text):
        mg.LeeCarter.from_matrices(pd.DataFrame(0.01, labels, [60, 61, 62]))


def test_row_numbers_are_not_quietly_taken_for_ages():
    wide = tables(SQUARE)
    right = mg.LeeCarter.from_matrices(*wide).fit().params
    numbered = [table.reset_index(drop=True) for table in wide]
    with pytest.warns(mg.DataWarning, match="row numbers.*Pass ages="):
        mg.LeeCarter.from_matrices(*numbered)
    with pytest.warns(mg.DataWarning, match="column numbers.*Pass years="):
        mg.LeeCarter.from_matrices(*(pd.DataFrame(t.to_numpy(), t.index) for t in wide))
    for model in (
        mg.LeeCarter.from_matrices(*numbered, ages=range(70, 82)),
        mg.LeeCarter.from_matrices(*(table.reset_index().convert_dtypes() for table in wide)),
    ):
        pd.testing.assert_series_equal(model.fit().params, right)
    mg.LeeCarter.from_matrices(*(table.reset_index(drop=True) for table in tables(MEN)))


def test_row_numbers_of_a_standard_are_not_quietly_taken_for_ages():
    young, numbered = OLD.query("age < 70"), STANDARD.reset_index(drop=True)
    for standard in (numbered, numbered.to_frame("mx")):
        with pytest.warns(mg.DataWarning, match="row numbers"):
            mg.RelativeHazard.from_formula("deaths ~ sex", young, standard=standard, **E)
    from_birth = MEN.query("year == 2010")["rate"].reset_index(drop=True).rename(None)
    for standard in (numbered.rename_axis("age"), from_birth):
        mg.RelativeHazard.from_formula("deaths ~ sex", young, standard=standard, **E)


@pytest.mark.parametrize(
    "right",
    [
        "(" + " + ".join(f"x{number}" for number in range(30)) + ")**9",
        "*".join(f"x{number}" for number in range(40)),
        ":".join(f"C(age > {number})" for number in range(30)),
        "C(id)",
        "C(age, levels=range(10**5))",
        "name",
        "I(name + 'x')",
        "C(id % 150):C(id // 150)",
        "bs(age, df=10**6)",
        "cr(age, 10**6)",
        "te(cr(age, df=300), cr(id, df=300))",
    ],
    ids=lambda right: right[:20],
)
def test_a_vast_formula_is_refused(right):
    ids = np.arange(20_000)
    data = pd.DataFrame({"id": ids, "name": [f"n{i}" for i in ids], "age": ids % 90, "deaths": 2})
    with pytest.raises(ValueError, match="limit is"):
        mg.Gompertz.from_formula(f"deaths ~ {right}", data, exposure=100)


@pytest.mark.parametrize(("ages", "years"), [(30_000, 2), (3_000, 3), (2, 30_000)])
def test_a_vast_surface_is_refused(ages, years):
    labels = np.linspace(0, 100, ages), np.linspace(1900, 2000, years)
    with pytest.raises(ValueError, match="limit is"):
        mg.LeeCarter.from_matrices(np.full((ages, years), 0.01), None, *labels)
