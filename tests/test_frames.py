"""Every function that takes a frame or a Series, on every variation of a small clean one.

A variation gives the clean frame's result. Some may instead give an error that names a column.
"""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mortglm as mg

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore::mortglm.DataWarning")


# Clean frames. Every number is exact in half precision.


def cells(ages, years, sexes=("female",)):
    index = pd.MultiIndex.from_product([sexes, years, ages], names=["sex", "year", "age"])
    data = index.to_frame(index=False).assign(width=int(np.diff(ages)[0]))
    rng = np.random.default_rng(0)
    exposure = rng.integers(800, 1000, len(data)) + 0.5
    rates = 0.02 + 0.1 * np.exp(0.07 * (data["age"] - 80) - 0.04 * (data["year"] - 2000))
    return data.assign(deaths=rng.poisson(exposure * rates), exposure=exposure)


def lives(n=40):
    rng = np.random.default_rng(1)
    entry = rng.integers(280, 320, n) / 4
    exit = entry + rng.integers(1, 100, n) / 4
    columns = {"birth": rng.integers(1900, 1910, n), "entry": entry, "exit": exit}
    return pd.DataFrame(columns | {"died": rng.integers(0, 2, n), "sex": ["female", "male"] * 20})


SURFACE = cells(range(96, 102), range(2000, 2008))
TABLES = cells(range(78, 102), [2000], ["female", "male"])
GROUPED = cells(range(85, 105, 5), [2000])
LIVES = lives()
SPELLS = LIVES.assign(entry=LIVES["birth"] + 70, exit=LIVES["birth"] + LIVES["exit"] // 1 + 1)
BY_AGE = pd.DataFrame({"age": range(70, 111), "rate": np.arange(4, 45) / 64})
TRIANGLES = pd.concat([SURFACE.eval(f"cohort = year - age - {lag}") for lag in (0, 1)])
POPULATION = cells(range(96, 102), range(2000, 2009)).rename(columns={"exposure": "population"})
BOOK = pd.DataFrame({"age": [96, 99, 100], "amount": [100, 120, 110], "deferred": [0, 2, 2]})
TARGETS = pd.DataFrame({"year": [2008, 2009], "expectancy": [3.5, 3.75]})


# Variations.


def numbers_as(convert):
    def vary(data):
        return data.assign(**{name: convert(data[name]) for name in data.select_dtypes("number")})

    return vary


def narrowest(kind):
    return numbers_as(lambda column: pd.to_numeric(column, downcast=kind))


def with_index(data, labels):
    return data.set_axis(pd.Index(labels, name=data.columns[0]))


def arrow_columns(data):
    table = pa.Table.from_pandas(narrowest("unsigned")(data), preserve_index=False)
    return table.to_pandas(types_mapper=pd.ArrowDtype)


MUST_WORK = {
    "index of columns": lambda data: data.set_index(list(data.columns[:3]), drop=False),
    "repeated index": lambda data: with_index(data, [0] * len(data)),
    "unsorted text index": lambda data: with_index(data, [f"r{-i}" for i in range(len(data))]),
    "date index": lambda data: with_index(data, pd.date_range("2000", periods=len(data), tz="CET")),
    "small integers": narrowest("integer"),
    "unsigned": narrowest("unsigned"),
    "float16": numbers_as(lambda column: column.astype("float16")),
    "float32": numbers_as(lambda column: column.astype("float32")),
    "nullable": lambda data: narrowest("integer")(data).convert_dtypes(),
    "arrow": arrow_columns,
    "polars": lambda data: pl.from_pandas(narrowest("integer")(data)),
    "Decimal": numbers_as(lambda column: column.map(Decimal)),
    "object": lambda data: data.astype(object),
    "sparse": numbers_as(lambda column: column.astype(pd.SparseDtype(column.dtype, 0))),
}
# These change one column at a time.
MAY_BE_REFUSED = {
    "text": lambda data, name: data.astype({name: str}),
    "categories": lambda data, name: data.astype({name: "category"}),
    "two of one name": lambda data, name: pd.concat([data, data[[name]]], axis=1),
    "durations": lambda data, name: data.assign(**{name: pd.to_timedelta(data[name], "D")}),
}
LABELS = ("durations", "year")  # to a table, the year is a label of any type
OTHER_MEANINGS = {
    ("fit_groups", "categories", "age"),  # a factor, with a warning
    ("ungroup_ages exposure", "text", "year"),  # the label "2000", which the deaths do not have
}


# Functions. Each returns a list of frames, Series or numbers.


class Case(NamedTuple):
    data: pd.DataFrame
    call: Callable
    takes_frame: bool = True  # and not a Series or a matrix that is made from the frame


def use(results, data, **at):
    outputs = [results.params, results.predict(data)]
    return [*outputs, results.life_table(**at).to_frame()]


def law(model, formula="deaths ~ age + sex", data=TABLES, **options):
    def call(data):
        results = model.from_formula(formula, data, exposure="exposure", **options).fit()
        return use(results, data)

    return Case(data, call)


def surface(model, data=SURFACE, **options):
    def call(data):
        results = model.from_formula("deaths ~ 1", data, exposure="exposure", **options).fit()
        outputs = [results.forecast(2).rates]
        if model is mg.LinearLink:
            outputs += [results.rates(3, anchor=2), results.errors(data)]
        if model is not mg.ConvergingTrend:
            outputs += [results.params, results.predict(data)]
        return outputs

    return Case(data, call)


@cache
def fitted(model):
    formula = "deaths ~ age + year" if model is mg.Gompertz else "deaths ~ 1"
    return model.from_formula(formula, SURFACE, exposure="exposure").fit()


def series(data, name="rate", index="age"):
    return pd.Series(data[name].array, pd.Index(data[index].to_numpy().tolist(), name=index))


def matrix(data, name):
    values = data[name].array
    columns = {year: values[6 * i : 6 * i + 6] for i, year in enumerate(data["year"].iloc[::6])}
    return pd.DataFrame(columns, index=pd.Index(data["age"].iloc[:6].tolist()))


def from_records(data):
    results = mg.Gompertz.from_records("died ~ age + year", data, birth="birth").fit()
    return [results.params, results.bse]


def from_matrices(data):
    model = mg.LeeCarter.from_matrices(matrix(data, "deaths"), matrix(data, "exposure"))
    return [model.fit().forecast(2).rates]


def from_arrays(data):
    exog = data[["width", "age"]]
    return [mg.Gompertz(data["deaths"], exog, exposure=data["exposure"]).fit().params]


def from_lifetimes(data):
    standard = series(BY_AGE)
    model = mg.RelativeHazard.from_lifetimes("exit ~ sex", data, standard=standard, entry="entry")
    return [model.fit().params]


def with_standard(standard):
    model = mg.RelativeHazard.from_formula(
        "deaths ~ 1", TABLES, exposure="exposure", standard=standard
    )
    return [model.fit().params]


def fit_groups(data):
    return [mg.fit_groups(mg.Gompertz, "deaths ~ age", data, by="year", exposure="exposure").params]


def backtest(data):
    model = mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure")
    return [mg.backtest({"model": model}, origins=[2005], steps=2).table]


def plot_logit(data):
    ax = Figure().add_subplot()
    mg.plot_logit(data, ax=ax)
    return [line.get_xydata() for line in ax.lines]


def one(data, function, takes_frame=True):
    def call(data):
        result = function(data)
        return [result.to_frame() if isinstance(result, mg.LifeTable) else result]

    return Case(data, call, takes_frame)


STANDARD = series(BY_AGE)
CASES = {
    "law": law(mg.Gompertz, "I(deaths + deaths) ~ I(age**2) + sex"),
    "smooth": law(mg.Smooth, "deaths ~ sex + ps(age, penalty=10)"),
    "relational": law(mg.Brass, "deaths ~ sex", standard=STANDARD),
    "Lee-Carter": surface(mg.LeeCarter),
    "cohorts": surface(mg.AgePeriodCohort),
    "Linear-Link": surface(mg.LinearLink),
    "trend": surface(mg.ConvergingTrend, cells(range(90, 102), range(2000, 2013)), long_term=0.01),
    "from_records": Case(LIVES, from_records),
    "from_lifetimes": Case(LIVES, from_lifetimes),
    "from_matrices": Case(SURFACE, from_matrices, takes_frame=False),
    "arrays": Case(TABLES, from_arrays, takes_frame=False),
    "fit_groups": Case(SURFACE, fit_groups),
    "backtest": Case(SURFACE, backtest),
    "predict": one(SURFACE, lambda data: fitted(mg.Gompertz).predict(data, which="deaths")),
    "actual_vs_expected": one(
        SURFACE, lambda data: mg.actual_vs_expected(fitted(mg.Gompertz), "year", data=data)
    ),
    "long standard": Case(TABLES, with_standard),
    "standard by age": Case(BY_AGE, lambda data: with_standard(series(data)), takes_frame=False),
    "from_frame": one(SURFACE, mg.LifeTable.from_frame),
    "from_rates": one(BY_AGE, lambda data: mg.LifeTable.from_rates(series(data)), False),
    "from_probabilities": one(
        BY_AGE, lambda data: mg.LifeTable.from_probabilities(series(data)), False
    ),
    "from_survivors": one(
        BY_AGE.assign(rate=np.arange(123, 0, -3)),
        lambda data: mg.LifeTable.from_survivors(series(data)),
        False,
    ),
    "from_deaths": one(
        SURFACE,
        lambda data: mg.LifeTable.from_deaths(matrix(data, "deaths"), matrix(data, "exposure")),
        False,
    ),
    "from_surface": one(
        SURFACE.eval("rate = deaths / 1024"),
        lambda data: mg.LifeTable.from_surface(matrix(data, "rate"), cohort=1905),
        False,
    ),
    "split_smokers": one(
        BY_AGE, lambda data: mg.split_smokers(series(data), prevalence=0.3, attributable=0.1), False
    ),
    "close_rates": one(TABLES, mg.close_rates),
    "ungroup_ages": one(GROUPED, mg.ungroup_ages),
    "ungroup_ages exposure": one(
        cells(range(85, 105), [2000]),
        lambda data: mg.ungroup_ages(GROUPED.drop(columns="exposure"), exposure=data),
    ),
    "regroup_ages": one(SURFACE, lambda data: mg.regroup_ages(data, 2)),
    "hmd_life_tables": one(TABLES, mg.hmd_life_tables),
    "split_records": one(SPELLS, lambda data: mg.split_records(data, by="sex")),
    "lexis_rates deaths": one(TRIANGLES, lambda data: mg.lexis_rates(data, POPULATION)),
    "lexis_rates population": one(POPULATION, lambda data: mg.lexis_rates(TRIANGLES, data)),
    "initial_exposure": one(GROUPED, mg.initial_exposure),
    "central_exposure": one(GROUPED, mg.central_exposure),
    "book": one(BOOK, lambda data: fitted(mg.LeeCarter).forecast(30).value(data, interest=0.02)),
    "targets": one(
        TARGETS,
        lambda data: (
            fitted(mg.LinearLink).forecast(2, expectancy=series(data, "expectancy", "year")).rates
        ),
        False,
    ),
    "plot_logit": Case(TABLES, plot_logit),
}


def as_array(outputs):
    """Return all the numbers of the outputs. Labels that were given as text may come back so."""
    columns = []
    for output in outputs:
        frame = pd.DataFrame(np.atleast_1d(output) if np.ndim(output) == 0 else output)
        for _, column in frame.items():
            columns.append(pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float))
    return np.concatenate(columns)


@cache
def expected(name):
    return as_array(CASES[name].call(CASES[name].data))


@pytest.mark.parametrize("variation", MUST_WORK)
@pytest.mark.parametrize("name", CASES)
def test_any_index_and_number_type_gives_the_clean_result(name, variation):
    case = CASES[name]
    if variation == "polars" and not case.takes_frame:
        return
    data = MUST_WORK[variation](case.data)
    before = repr(data.dtypes)
    assert_allclose(as_array(case.call(data)), expected(name), rtol=1e-9)
    assert repr(data.dtypes) == before


@pytest.mark.parametrize("variation", MAY_BE_REFUSED)
@pytest.mark.parametrize("name", CASES)
def test_any_other_column_gives_the_clean_result_or_is_named(name, variation):
    case = CASES[name]
    if variation == "two of one name" and not case.takes_frame:
        return
    columns = case.data if variation == "two of one name" else case.data.select_dtypes("number")
    for column in columns:
        if (name, variation, column) in OTHER_MEANINGS or (variation, column) == LABELS:
            continue
        try:
            outputs = case.call(MAY_BE_REFUSED[variation](case.data, column))
        except ValueError as error:
            # A Series is called by the name of its argument.
            assert column in str(error) or (not case.takes_frame and "numeric" in str(error))
        else:
            assert_allclose(as_array(outputs), expected(name), rtol=1e-9, err_msg=column)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.takes_frame])
def test_what_is_no_frame_works_or_is_refused(name):
    case = CASES[name]
    for data in (case.data.to_dict("list"), case.data.to_numpy(), None):
        try:
            case.call(data)
        except (TypeError, ValueError) as error:
            assert re.search("[Ff]rame|standard", str(error))


# Labels and single cases.


def gompertz(formula, data):
    return mg.Gompertz.from_formula(formula, data, exposure="exposure").fit()


@pytest.mark.parametrize("variation", ["small integers", "nullable", "polars", "Decimal", "object"])
def test_factors_keep_their_names(variation):
    data = SURFACE.query("year <= 2001").assign(code=lambda d: np.where(d["age"] % 2, "01", "02"))
    names = gompertz("deaths ~ C(year) + C(code)", MUST_WORK[variation](data)).params.index
    assert list(names) == ["Intercept", "C(year)[T.2001]", "C(code)[T.02]"]


def test_outputs_keep_the_index_and_labels():
    data = SURFACE.assign(dose=np.float32(0.1)).astype({"year": "int16"})
    data = data.set_index(["year", "age"], drop=False)
    pd.testing.assert_index_equal(gompertz("deaths ~ age", data).fittedvalues.index, data.index)
    pd.testing.assert_index_equal(mg.initial_exposure(data).index, data.index)
    groups = mg.fit_groups(mg.Gompertz, "deaths ~ age", data, by="dose", exposure="exposure")
    assert [str(label) for label in groups.params.index.to_numpy()] == ["0.1"]


def test_long_identifiers_stay_distinct():
    data = SURFACE.assign(policy=[Decimal(10**20 + year) for year in SURFACE["year"]])
    assert mg.regroup_ages(data, 2, by="policy")["policy"].nunique() == 8


def test_ages_as_categories_are_a_factor_with_a_warning():
    data = SURFACE.astype({"age": "category"})
    with pytest.warns(mg.DataWarning, match="'age' holds numbers as categories"):
        gompertz("deaths ~ age", data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(gompertz("deaths ~ C(age)", data).params) == 6
        assert len(gompertz("deaths ~ age", data.astype({"age": float})).params) == 2


def test_durations_in_a_formula_or_an_array():
    data = SURFACE.assign(held=pd.to_timedelta(SURFACE["year"] - 2000, "D") * 365.25)
    with pytest.raises(ValueError, match=r"held.*durations"):
        gompertz("deaths ~ I(held)", data)
    in_years = gompertz("deaths ~ I(held / pd.Timedelta(days=365.25))", data)
    assert_allclose(in_years.params, gompertz("deaths ~ I(year - 2000)", data).params)
    with pytest.raises(ValueError, match="exposure must be numeric"):
        mg.LifeTable.from_deaths(STANDARD, np.full(len(STANDARD), 100, "m8[D]"))
    table = mg.LifeTable.from_rates(STANDARD)
    with pytest.raises(ValueError, match="age must be numeric"):
        table.annuity(np.array([70], "m8[D]"), interest=0.02)
    with pytest.raises(ValueError, match="deferred must be numeric"):
        table.annuity([70], interest=0.02, deferred=np.array([5], "m8[D]"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data,
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda data: data.astype(object),
        lambda data: data.astype(str),
    ],
)
@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo"])
def test_a_time_zone_gives_local_dates(convert, zone):
    dates = {"birth": ["1950-01-01"] * 2, "entry": ["2019-01-01", "2019-07-01"]}
    dates["exit"] = ["2020-01-01"] * 2
    zoned = pd.DataFrame({name: pd.to_datetime(dates[name]).tz_localize(zone) for name in dates})
    cells = mg.split_records(convert(zoned.assign(died=1)))
    assert cells[["year", "age", "deaths"]].to_numpy().tolist() == [[2019, 69, 2]]
    assert cells["exposure"].item() == pytest.approx((365 + 184) / 365.25)


@pytest.mark.parametrize("kind", [str, Decimal])
def test_decimal_years_are_not_months(kind):
    times = {"birth": "1950.5", "entry": "2019.1", "exit": "2019.9"}
    data = pd.DataFrame({name: [kind(time)] for name, time in times.items()}).assign(died=1)
    assert mg.split_records(data)["exposure"].sum() == pytest.approx(0.8)
    assert mg.split_records(data, start=kind("2019.5"))["exposure"].sum() == pytest.approx(0.4)
    results = mg.Gompertz.from_records("died ~ 1", data, birth="birth").fit()
    assert np.exp(results.params.item()) == pytest.approx(1 / 0.8)


def test_text_that_may_be_months_is_refused():
    data = pd.DataFrame({"birth": ["1950.05"], "entry": "2019.01", "exit": "2019.10", "died": 1})
    with pytest.raises(ValueError, match=r"'birth'.*decimal year or a month"):
        mg.split_records(data)
    months = {name: pd.to_datetime(data[name], format="%Y.%m") for name in data.columns[:3]}
    assert mg.split_records(data.assign(**months))["exposure"].sum() == pytest.approx(273 / 365.25)
    with pytest.raises(ValueError, match="'exit' mixes numbers"):
        mg.split_records(pd.concat([data.assign(exit="2019-10-01"), data]))
