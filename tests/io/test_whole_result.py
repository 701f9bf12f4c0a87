"""Columns of numbers are understood or reported, and messages offer nothing made up."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        ("Age,2030,2031\n,Population (thousands),\n60,5,6", "population", [5000, 6000]),
        ("Death rates\nAge,2030,2031\n,per 1000,\n60,5,6", "rate", [0.005, 0.006]),
        ("Year,0,1-4 years\n,Deaths per 1000,\n2030,5,6", "rate", [0.005, 0.006]),
        ("Life expectancy\nAge,2030,2031\n,Years,\n60,25,26", "ex", [25, 26]),
        ("Age,Females,Males\n,qx per 1000,\n60,5,6", "qx", [0.005, 0.006]),
        ("Age,2030,2031,2030,2031\n,Deaths,,Exposure,\n60,5,6,70,80", "exposure", [70, 80]),
    ],
)
def test_a_unit_under_the_first_column_holds_for_the_next(read, text, name, values):
    assert read(text)[name].tolist() == values


@pytest.mark.parametrize(
    ("text", "keywords", "name"),
    [
        ("Year,Infants,1-4,5+\n2030,9,2,80", {"content": "deaths"}, "0"),
        ("Year,80-84,85-89,Older\n2030,9,2,80", {"content": "deaths"}, "90+"),
        ("Year,55-59,60-64,Seniors\n2030,9,2,80", {"content": "deaths"}, "65+"),
        ("Age,2030,next,2032\n60,9,2,80", {"content": "deaths"}, "2031"),
        ("Age,Deaths 2030,2031,Deaths 2032\n60,9,2,80", {}, "deaths 2031"),
        ("Age,Male deaths,Female\n60,9,82", {}, "female deaths"),
    ],
)
def test_a_column_that_is_not_read_with_its_neighbours(read, text, keywords, name):
    with pytest.warns(mg.DataWarning, match="not read with") as caught:
        assert read(text, **keywords)["deaths"].sum() < 91
    number = int(re.search(r"columns=\{(\d)", str(caught[0].message))[1])
    assert read(text, columns={number: name}, **keywords)["deaths"].sum() == 91
    assert "mine" in read(text, columns={number: "mine"}, **keywords)


@pytest.mark.parametrize("label", ["Under one year", "moins d\u2019un an", "less than one"])
def test_infants_in_words(read, label):
    frame = read(f"Year,{label},1-4\n2030,9,2", content="deaths")
    assert frame["age"].tolist() == [0, 1]


@pytest.mark.parametrize("header", ["n", "AgeInt", "Interval length", "Breite"])
@pytest.mark.parametrize("end", ["99", "+", ""])
def test_a_column_of_widths(read, header, end):
    rows = [(0, 1, 5), (1, 1, 5), (2, 3, 5), (5, 10, 5), (15, end, 5)]
    assert read(table(f"x,{header},deaths", rows))["width"].tolist() == [1, 1, 3, 10, INF]


def test_counts_called_n_are_no_widths(read):
    frame = read(table("age,n,deaths", [(60, 2, 1), (61, 1, 0), (62, 3, 1), (63, 1, 1)]))
    assert frame["width"].tolist() == [1] * 4


def test_single_ages_followed_by_groups(read):
    text = table("age,deaths", [(age, 5) for age in (0, 1, 2, 3, 4, 5, 10, "15+")])
    with pytest.warns(mg.DataWarning, match="gaps follow"):
        read(text)
    assert read(text, single_ages=False)["width"].tolist() == [1] * 5 + [5, 5, INF]
    assert read(text, single_ages=True)["width"].tolist() == [1] * 7 + [INF]


def test_an_abridged_table_among_complete_ones(read):
    rows = [("full", age, 5, 1) for age in range(60, 71)]
    rows += [("short", age, 5, 5) for age in (60, 65, 70)]
    text = table("kind,age,deaths", [row[:3] for row in rows])
    with pytest.warns(mg.DataWarning, match="lines 13, 14, 15 the ages are multiples of five"):
        read(text)
    assert set(read(text, single_ages=True)["width"]) == {1}
    assert read(table("kind,age,deaths,size", rows))["width"].tolist() == [1] * 11 + [5] * 3


def test_a_column_of_widths_does_not_hide_a_subtotal(read):
    rows = [(0, 1, 5), (1, 1, 5), (2, 1, 5), (3, 1, 5), (0, 2, 10), (2, 2, 10)]
    with pytest.raises(ValueError, match="Ages overlap"):
        read(table("age,n,deaths", rows))


@pytest.mark.parametrize(
    ("name", "ages", "value", "message"),
    [
        ("rate", range(20, 30), 0.6, "too high"),
        ("qx", range(40, 50), 0.997, "too high"),
        ("qx", range(85, 95), 0.0002, "too low"),
    ],
)
def test_rates_that_no_population_has(read, name, ages, value, message):
    text = table(f"age,{name}", [(age, value) for age in ages])
    with pytest.warns(mg.DataWarning, match=f"{message}.*units="):
        read(text)
    assert set(read(text, units={name: 1})[name]) == {value}


def test_the_rate_of_one_cause_may_be_low(read):
    assert len(read(table("age,rate", [(age, 0.0002) for age in range(85, 95)]))) == 10


def test_a_population_in_unstated_thousands(read):
    with pytest.warns(mg.DataWarning, match="exceed the population"):
        read("age,deaths,population\n60,500,61.5")


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("age,improvement\n109,0.015\n110,-0.002", {}),
        ("Age,Mortality improvement rate (%)\n109,1.5\n110,-0.2", {}),
        ("Age;Improvement\n109;1,5%\n110;\u22120,2%", {}),
        ("Improvement scale\nAge,2030,2031\n109,0.015,0.015\n110,-0.002,-0.002", {}),
        ("Age,2030,2031\n109,0.015,0.015\n110,-0.002,-0.002", {"content": "improvement"}),
    ],
)
def test_improvement_scales(read, text, keywords):
    frame = read(text, **keywords)
    assert [name for name in frame if name != "year"] == ["age", "improvement"]
    assert_allclose(frame["improvement"][:2], [0.015, -0.002])


def test_improvements_that_are_no_fractions(read):
    text = "age,improvement\n60,0.9\n61,0.8"
    with pytest.raises(ValueError, match=r"units=\{'improvement': 0.01\}"):
        read(text)
    assert_allclose(read(text, units={"improvement": 0.01})["improvement"], [0.009, 0.008])
    with pytest.warns(mg.DataWarning, match="No improvement is positive"):
        read(table("age,improvement", [(age, -0.01) for age in range(60, 70)]))
    with pytest.raises(ValueError, match="content="):
        read("Table after 10 years of improvement\nAge,2030,2031\n60,0.01,0.01")


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("sex,age,deaths\n2,60,5", {}),
        ("sex,age,deaths\nH,60,5\nM,60,5", {}),
        ("year,age,deaths\nlater,60,5", {}),
        ("age,deaths\nInfant,5\n1-4,5", {}),
        ("age,deaths\n0-9,5\n5-9,5", {}),
        ("age,2030,2O31\n60,5,5", {"content": "deaths", "across": "year"}),
        ("age,deaths 2030,exposure\n60,5,50", {}),
        ("age,qx,qx\n60,0.1,0.2", {}),
        ("age,what,value\n60,Central rate of dying,0.1", {"quantity_column": 2}),
        ("age,what,one,two\n60,qx,0.1,0.2", {"quantity_column": 2}),
        ("age,Population/1000\n60,5", {}),
        ("a,b\n60,5", {}),
    ],
)
def test_a_message_offers_no_made_up_value(read, text, keywords):
    with pytest.raises(ValueError, match=r"\.\.\.|<[a-z ]+>") as raised:
        read(text, **keywords)
    made_up = r": '((fe)?male|qx|\d)[^']*'[,}]|: \d[\d.]*\}|header_rows=\d|'0-4'|'Amount'"
    assert not re.search(made_up, str(raised.value))


@pytest.mark.parametrize(
    "keywords", [{"across": "age"}, {"header_rows": 1}, {"across": "age", "header_rows": 1}]
)
def test_a_message_asks_for_no_keyword_that_was_given(read, keywords):
    text = "Place,When,0,1,2\nNorth,2030,9,2,1"
    with pytest.raises(ValueError, match="no header") as raised:
        read(text, content="deaths", **keywords)
    assert not any(f"{name}=" in str(raised.value) for name in keywords)
    keywords = keywords | {"across": "age", "columns": {"When": "year"}}
    assert read(text, content="deaths", **keywords)["deaths"].sum() == 12


@pytest.mark.parametrize(("header", "marks"), [("Footnote", "de"), ("Kind", "dex")])
def test_letters_are_no_quantities(read, header, marks):
    rows = [(60 + number, 5, mark) for number, mark in enumerate(marks)]
    assert read(table(f"age,deaths,{header}", rows))[header].tolist() == list(marks)


def test_letters_that_are_quantities(read):
    with pytest.raises(ValueError, match="quantity_column=2"):
        read("age,item,2030,2031\n60,D,5,6\n60,E,90,80", content="deaths")


def scale(header, value):
    return table(f"age,{header}", [(age, value) for age in range(60, 65)])


@pytest.mark.parametrize(
    ("header", "value"),
    [("improvement", -0.015), ("improvement (%)", -1.5), ("improvement", "-1.5%")],
)
def test_the_factor_that_changes_the_signs_keeps_the_unit(read, header, value):
    with pytest.warns(mg.DataWarning, match="No improvement is positive") as caught:
        read(scale(header, value))
    factor = float(re.search(r"'improvement': (\S+)\}", str(caught[0].message))[1])
    assert_allclose(read(scale(header, value), units={"improvement": factor})["improvement"], 0.015)


@pytest.mark.parametrize(
    "text",
    [
        "Monthly mortality rates per 1,000\nage,qx\n60,0.8\n61,0.9",
        table("age,qx per 1000", [(age, 0.5) for age in range(85, 95)]),
        table("age,qx (%)", [(age, 60) for age in range(20, 30)]),
    ],
)
def test_the_factor_that_confirms_keeps_the_unit(read, text):
    with pytest.warns(mg.DataWarning, match="file's own unit") as caught:
        frame = read(text)
    factor = float(re.search(r"(\S+) confirms it", str(caught[0].message))[1])
    assert_allclose(read(text, units={"qx": factor})["qx"], frame["qx"])


def test_a_factor_that_takes_a_probability_above_one(read):
    with pytest.warns(mg.DataWarning, match="makes it 9.6"):
        read("Monthly mortality rates per 1,000\nage,qx\n60,0.8", units={"qx": 12})


def test_messages_quote_the_numbers_of_the_file(read):
    text = "age,rate per 1000\n60,8\n61,-99"
    with pytest.raises(ValueError, match=re.escape("replace={'rate': {'-99': None}}")):
        read(text)
    assert read(text, replace={"rate": {"-99": None}})["rate"].count() == 1
    with pytest.raises(ValueError, match=r"Line 3: an improvement of -2 "):
        read("age,improvement\n60,1.5\n61,-2")


@pytest.mark.parametrize(
    ("text", "name", "width", "label", "shorter"),
    [
        ("year,age,deaths\n1950-1955,60,5", "year", "year_width", "1950-1955", "1950-1954"),
        ("cohort,age,deaths\n1950-55,60,5", "cohort", "cohort_width", "1950-55", "1950-1954"),
        ("age,deaths\n60-65,5", "age", "width", "60-65", "60-64"),
    ],
)
def test_a_lone_range_that_may_stop_before_its_end(read, text, name, width, label, shorter):
    with pytest.warns(mg.DataWarning, match=f"6 years long.*{shorter}"):
        assert read(text)[width][0] == 6
    assert read(text, replace={name: {label: shorter}})[width][0] == 5
    assert read(text, replace={name: {label: label}})[width][0] == 6


def test_a_lone_period_in_a_header(read):
    text = "Deaths\nage,1950-1955\n60,5"
    with pytest.warns(mg.DataWarning, match="6 years long"):
        read(text)
    assert read(text, columns={2: "1950-1954"})["year_width"][0] == 5
    assert read(text, columns={2: "1950-1955"})["year_width"][0] == 6


@pytest.mark.parametrize(
    ("periods", "widths"),
    [(["2018-2020"], [3]), (["2000-2009", "2010-2015"], [10, 6]), (["1950-1955", "1956"], [6, 1])],
)
def test_periods_whose_ends_are_clear(read, periods, widths):
    text = table("year,age,deaths", [(period, 60, 5) for period in periods])
    assert read(text)["year_width"].tolist() == widths


def test_a_period_that_is_given_includes_its_end(read):
    assert read("age,deaths\n60,5", year="2015-2020")["year_width"][0] == 6


def test_the_ultimate_column_of_a_scale(read):
    text = "Improvement (%)\nAge,2030,2031,Ultimate\n60,1.5,1.2,1"
    with pytest.warns(mg.DataWarning, match="'Ultimate'.*not read with"):
        read(text)
    assert_allclose(read(text, columns={4: "2032"})["improvement"], [0.015, 0.012, 0.01])


@pytest.mark.parametrize("minus", ["-", "\u2212", "\u2013"])
def test_the_minus_signs_of_printed_scales(read, minus):
    assert_allclose(read(f"age;improvement\n60;{minus}0,4%\n61;1%")["improvement"], [-0.004, 0.01])


def test_a_commutation_column_with_the_name_of_a_quantity(read):
    frame = read("age,qx,dx,nx\n60,0.01,100,600\n61,0.01,90,500\n62,0.01,80,410")
    assert frame["qx"].tolist() == [0.01] * 3


@pytest.mark.parametrize("label", ["\u2264 20", "<=20", "20 and under"])
def test_a_scale_that_starts_with_all_the_young(read, label):
    frame = read(f"Improvement scale\nAge,2030,2031+\n{label},0.01,0.02\n21,0.01,-0.01")
    assert frame[["age", "width"]][:2].to_numpy().tolist() == [[0, 21], [21, 1]]


def test_an_age_basis_that_a_header_abbreviates(read):
    assert read("Age (ALB),qx\n60,0.01").attrs["age_basis"] == "last birthday"
    with pytest.warns(mg.DataWarning, match="Lowered the ages by 0.5"):
        assert read("Age (ANB),qx\n60,0.01")["age"][0] == 59.5
    kept = read("Age (ANB),qx\n60,0.01", columns={1: "age"})
    assert kept["age"][0] == 60
    assert kept.attrs["age_basis"] == "nearest birthday"
