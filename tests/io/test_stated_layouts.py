"""The keywords that say how a table is laid out, and the misreads that they end."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf
PLAIN = "age,deaths,exposure\n60,12,1500\n61,14,1450"
LONG = "age,what,value\n60,deaths,12\n60,exposure,1500\n61,exposure,1450\n61,deaths,14"
NAMES = {1: "age", 2: "deaths", 3: "exposure"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN.replace(",", "~"), {"separator": "~"}),
        ("Age,all,of them\nA,B,C\n60,12,1500\n61,14,1450", {"header_rows": 2, "columns": NAMES}),
        (
            "t\nu\nv\nw\nx\ny\nz\nA;B;C\n60;12;1500\n61;14;1450",
            {"header_rows": 8, "columns": NAMES},
        ),
        ("60;12;1500\n61;14;1450", {"header_rows": [], "columns": NAMES}),
        ("60 12 1500\n61 14 1450", {"header_rows": [], "columns": NAMES}),
        ("age  deaths  Person years\n60  12  1500\n61  14  1450", {"header_rows": 1}),
        (",No. of,Person\nAge,deaths,years\n60,12,1500\n61,14,1450", {"header_rows": [1, 2]}),
        (f"Rates per 1000\nage,rate\n60,8\n\n{PLAIN}\nage,rate\n60,9", {"data_range": "5:7"}),
        (f"{PLAIN}\n62,1,1".replace("\n", ",9\n"), {"data_range": "a1:c3"}),
        (
            "age,deaths,exposure\n59,1,1\n60,12,1500\n61,14,1450",
            {"header_rows": 1, "data_range": "3:4"},
        ),
        (f"{PLAIN}\nlegend", {"skip_lines": range(4, 99)}),
        (LONG, {"quantity_column": "what"}),
        (
            LONG.replace("deaths", "D1"),
            {"quantity_column": 2, "replace": {"what": {"D1": "deaths"}}},
        ),
        (f"{LONG}\n61,other,1", {"quantity_column": 2, "replace": {"quantity": {"other": None}}}),
        ("Age,60,61\nDeaths,12,14\nExposure,1500,1450", {"across": "age", "quantity_column": 1}),
    ],
)
def test_a_stated_layout(read, text, options):
    assert_frame_equal(read(text, **options), read(PLAIN))


def test_a_range_keeps_its_own_title(read):
    text = "Deaths\nAge,2000,2001\n60,5,6\nExposure (thousands)\nAge,2000,2001\n60,1,2"
    assert read(text, data_range="5:6")["exposure"].tolist() == [1000, 2000]


def test_quantities_with_years_across_and_their_own_units(read):
    text = "item;age;2000;2001\nDeaths;60;5;6\nExposure (thousands);60;1;2\nDeaths;61;7;8"
    with pytest.raises(ValueError, match="quantity_column=1"):
        read(text, content="deaths")
    frame = read(text, quantity_column=1)
    expected = [
        [2000, 60, 5, 1000],
        [2000, 61, 7, np.nan],
        [2001, 60, 6, 2000],
        [2001, 61, 8, np.nan],
    ]
    np.testing.assert_array_equal(frame.drop(columns="width"), expected)


def test_a_quantity_that_stands_twice_is_not_lost(read):
    with pytest.warns(mg.DataWarning, match="Lines 6 repeat"):
        assert read(f"{LONG}\n61,deaths,3", quantity_column=2)["deaths"].sum() == 29


def test_constants(read):
    frame = read(PLAIN, sex="male", year="2018-2020")
    assert frame.iloc[1].tolist() == ["male", 2018, 3, 61, 1, 14, 1450]
    assert read(f"Males\n{PLAIN}", sex="female")["sex"].tolist() == ["female"] * 2


@pytest.mark.parametrize(
    ("basis", "ages"),
    [("last", [60, 61]), ("nearest", [59.5, 60.5]), ("reached", [59.5, 60.5]), ("next", [59, 60])],
)
def test_a_stated_age_basis_overrides_the_header(read, basis, ages):
    assert read(PLAIN.replace("age", "Age next birthday"), age_basis=basis)["age"].tolist() == ages


@pytest.mark.parametrize(
    "top", ["Âge atteint dans l'année", "Par âge atteint dans l\u2019année\nÂge"]
)
def test_the_age_reached_in_the_year(read, top):
    with pytest.warns(mg.DataWarning, match="age_basis='reached'"):
        frame = read(f"{top};qx\n0;0,003\n1;0,001")
    assert frame[["age", "width"]].to_numpy().tolist() == [[0, 0.5], [0.5, 1]]


def test_cohorts_across_the_top(read):
    text = "Age,1980,1981,1982\n0,0,0,1000\n1,0,1000,990\n2,1000,995,980"
    with pytest.raises(ValueError, match="across='cohort'"):
        read(text, content="lx")
    frame = read(text, content="lx", across="cohort")
    assert frame["cohort"].tolist() == [1980, 1981, 1981, 1982, 1982, 1982]
    assert frame["year"].tolist() == [1982, 1982, 1983, 1982, 1983, 1984]
    assert len(read(text, content="lx", across="year")) == 9


@pytest.mark.parametrize(
    "text",
    [
        "Age,1980,1981,1982\n0,,,.1\n1,,.1,.1\n2,.1,.1,.1",
        "Age,1980,1981,1982\n0,.1,.1,.1\n1,.1,.1,\n2,.1,,",
        "Age / Génération,1980,1981\n0,.1,.1",
        ",Year of birth,\nAge,1980,1981\n0,.1,.1",
        "Age,Year of birth,\n,1980,1981\n0,.1,.1",
    ],
)
def test_signs_of_cohorts_are_pointed_out(read, text):
    with pytest.warns(mg.DataWarning, match="across='cohort'"):
        read(text, content="qx")
    assert read(text, content="qx", across="cohort")["cohort"].min() == 1980


@pytest.mark.parametrize(
    ("name", "cell"),
    [("population_men", 0.01), ("deaths", 0.01), ("population_mortality", 12), ("births", 100000)],
)
def test_a_name_does_not_make_counts_of_other_numbers(read, name, cell):
    with pytest.raises(ValueError, match="content="):
        read(f"age,2000,2001\n60,{cell},{cell}\n61,{cell * 0.99},{cell * 0.99}", f"{name}.csv")


@pytest.mark.parametrize("survivors", ["Sopravviventi", "Survivors", "Elossa"])
def test_a_life_tables_deaths_are_dx(read, survivors):
    text = f"Età;{survivors};Decessi;qx\n0;100000;400;0,004\n1;99600;50;0,0005\n2;99550;20;0,0002"
    assert "deaths" not in read(text)
    assert read(text)["dx"].tolist() == [400, 50, 20]
    assert "deaths" in read(text, columns={"Decessi": "deaths"})


def test_the_deaths_of_a_real_cohort_stay_deaths(read):
    assert "deaths" in read("age,survivors,deaths\n80,5321,400\n81,4921,450\n82,4471,470")


def test_a_folded_table(read):
    text = "qx per 1000\nx,qx,,x,qx\n60,8,,62,10\n61,9,,,"
    with pytest.raises(ValueError, match=r"data_range=\['A:C', 'D:E'\]") as raised:
        read(text)
    assert "None" not in str(raised.value)
    assert read(text, data_range=["A:C", "D:E"])["qx"].tolist() == [0.008, 0.009, 0.01]


@pytest.mark.parametrize(
    ("text", "columns", "name", "values"),
    [
        ("Age,AgeInterval,Deaths\n0,1,5\n1,+,6", {2: "width"}, "width", [1, INF]),
        ("x,qx,x,qx\n60,.2,60,.1", {2: "male qx", 4: "female qx"}, "qx", [0.1, 0.2]),
        ("x,q_x,q_y,Tote^M\n60,.2,.1,5", {2: "male qx", 3: "female qx"}, "qx", [0.1, 0.2]),
    ],
)
def test_differing_twins_are_named_not_dropped(read, text, columns, name, values):
    with pytest.raises(ValueError, match="columns=") as raised:
        read(text)
    # Which of two equal headers is the men's is for the user to say.
    unknown_sexes = re.sub("(fe)?male", "<sex>", str(columns))
    assert (unknown_sexes if text.startswith("x,qx") else str(columns)) in str(raised.value)
    assert "None" not in str(raised.value)
    assert read(text, columns=columns)[name].tolist() == values


def test_an_exact_copy_may_be_dropped(read):
    with pytest.raises(ValueError, match=r"equal, so drop one with columns=\{3: None\}"):
        read("age,deaths,Deaths\n0,5,5")


def test_rs_row_names(read):
    frame = read('"1970" "1971"\n"60" 12 11\n"61" 13 14\n', content="deaths")
    assert frame["deaths"].tolist() == [12, 13, 11, 14]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separator": ";;"}, "one character"),
        ({"header_rows": 0}, "at least 1"),
        ({"header_rows": 9}, "line 9, which is empty"),
        ({"data_range": "B3"}, "data_range must be"),
        ({"data_range": "40:50"}, "no header"),
        ({"across": "years"}, "across must be"),
        ({"across": "year"}, "no year heads a column"),
        ({"quantity_column": "what"}, "is none of"),
        ({"sex": "men"}, "sex must be"),
        ({"year": "soon"}, "year must be"),
        ({"year": 2001}, "gives the year itself"),
        ({"age_basis": "exact"}, "age_basis must be"),
        ({"publisher": "un"}, "publisher must be"),
        ({"publisher": "ons"}, "no header of publisher='ons'"),
    ],
)
def test_bad_keywords(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("year,age,deaths\n2000,60,1", **options)


def test_frames(read, denmark):
    frame = pd.DataFrame({"Age": ["85 to 89", "90+"], "Deaths": [30, 7], "Exposure": [1.234, 99]})
    before, expected = frame.copy(), read(frame.to_csv(index=False), decimal=".")
    headless = pd.DataFrame([["Our table", None, None], list(frame), *frame.to_numpy().tolist()])
    for form in [frame, frame.set_index("Age"), frame[::-1], frame.convert_dtypes(), headless]:
        assert_frame_equal(mg.read_table(form), expected)
    assert_frame_equal(frame, before)
    assert_frame_equal(mg.read_table(denmark.sample(frac=1, random_state=0)), denmark)
    wide = denmark.query("age < 99").pivot(index="age", columns=["sex", "year"], values="deaths")
    assert mg.read_table(wide, content="deaths")["deaths"].sum() == wide.sum().sum()


@pytest.mark.parametrize("seed", range(24))
def test_long_files_read_as_short_ones_do(read, monkeypatch, seed):
    """Pandas splits a long body; a change far down must give what going row by row gives."""
    rng = np.random.default_rng(seed)
    rows = [
        ["007" if year % 2 else "NA", str(year), str(age), str(age), repr(rng.uniform(1e3, 1e4))]
        for year in range(2000, 2005)
        for age in range(90)
    ]
    changes = [
        (0, "12"),
        (1, "Total"),
        (2, "unknown"),
        (3, "1.234"),
        (3, "-"),
        (3, "NA"),
        (3, "inf"),
    ]
    changes += [(4, '"1,234.5"'), (4, "5,6"), (4, ""), (4, "5%"), (4, None)]
    column, cell = changes[seed // 2]
    rows[400][column : column + 1] = [] if cell is None else [cell]
    text = "\n".join(map(",".join, [["code", "year", "age", "deaths", "exposure"], *rows]))
    text = text.translate(str.maketrans(",.", ";,")) if seed % 2 else text

    def outcome():
        try:
            return read(text).to_csv()
        except (ValueError, mg.DataWarning) as error:
            return str(error)

    at_once = outcome()
    monkeypatch.setattr("mortglm.io.layout.split_at_once", lambda *_: None)
    assert at_once == outcome()


@pytest.mark.parametrize("length", [2, 300])
@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("lx;qx", "99,731;0,0027", "'99,731' in column 'lx' as a decimal"),
        ("exposure;rate", "1.520;0.0027", "'1.520' in column 'exposure' as a decimal"),
        ("ex;qx", "84,227;0.0027", "'84,227' in column 'ex' as thousands"),
    ],
)
def test_a_mark_borrowed_from_another_column_is_doubted(read, header, row, message, length):
    text = f"year;age;{header}\n" + "".join(f"{1700 + i};1;{row}\n" for i in range(length))
    with pytest.warns(mg.DataWarning, match=message):
        doubted = read(text)
    assert_frame_equal(read(text, decimal=row[-5]), doubted)


def test_thousands_that_begin_far_down_are_doubted(read):
    rows = [f"{1700 + i};1;{'950' if i < 250 else '1,250'};0,5" for i in range(300)]
    with pytest.warns(mg.DataWarning, match="'1,250' in column 'deaths'"):
        read("\n".join(["year;age;deaths;rate", *rows]))


def test_a_likely_mark_is_borrowed_in_silence(read):
    frame = read("age;lx;qx;ex\n0;100.000;0,003;85,000\n1;99.700;0,001;84,255")
    assert frame[["lx", "ex"]].to_numpy().tolist() == [[100_000, 85], [99_700, 84.255]]


def test_row_numbers_of_a_long_file_with_an_odd_cell(read):
    rows = [f"{i},{1700 + i},1,{'n/a' if i == 250 else 2.5}" for i in range(300)]
    frame = read("\n".join([",year,age,exposure", *rows]))
    assert " ".join(frame) == "year age width exposure"
    assert frame["exposure"].sum() == 299 * 2.5
