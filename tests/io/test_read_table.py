import datetime
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf
CLEAN = """sex,year,age,deaths,exposure
female,2000,0,30,4000.5
female,2000,1-4,8,16000
female,2000,5+,1204,90000.25
male,2000,0,40,4100.5
male,2000,1-4,9,17000
male,2000,5+,1304,80000.25
"""
EXPECTED = pd.DataFrame(
    {
        "sex": ["female"] * 3 + ["male"] * 3,
        "year": 2000,
        "age": [0, 1, 5] * 2,
        "width": [1, 4, INF] * 2,
        "deaths": [30, 8, 1204, 40, 9, 1304],
        "exposure": [4000.5, 16000, 90000.25, 4100.5, 17000, 80000.25],
    }
)
HEADER, *LINES = CLEAN.splitlines()
SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    ").replace("5+", "5 and over"),
    "padded": CLEAN.replace(",", " , ").replace("\n", ",,\r\n"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "european": CLEAN.replace(",", ";").replace(".", ",").replace("1204", "1.204"),
    "thousands": CLEAN.replace("1204", '"1,204"').replace("16000", "16\u202f000"),
    "notation": CLEAN.replace(HEADER, "Gender,YEAR,x,Dx,Ex"),
    "capitals": CLEAN.replace(HEADER, "sex,year,age,dx,ex").upper(),
    "words": CLEAN.replace(HEADER, "Sex,Calendar year,Age (years),No. of deaths,Person-years [1]"),
    "titled": f"Deaths by sex, age, year\nAge,all\n,,,\n{CLEAN}\nSource: Office, 2020\nDraft\n",
    "shuffled": "\n\n".join([HEADER, *LINES[::-1]]),
    "totals": f"{CLEAN}male,2000,All ages,9,9\nBoth sexes,2000,0,70,8101\nTotal,,,9,9\n",
    "total first": "\n".join([HEADER, "male,2000,All ages,5,100", *LINES]),
    "summed columns": f"{CLEAN}Total,,12,2595,211201.5",
    "units row": "\n".join([HEADER, "-,-,-,number,years", *LINES]),
    "full width": CLEAN.replace("4000.5", "\uff14\uff10\uff10\uff10\uff0e\uff15"),
    "repeated header": "\n".join([HEADER, *LINES[:3], HEADER, *LINES[3:]]),
    "row numbers": "\n".join([f",{HEADER}", *(f"{i},{line}" for i, line in enumerate(LINES))]),
    "merged cells": CLEAN.replace("female,2000,1", ",,1")
    .replace("female,2000,5", ",,5")
    .replace("male,2000,1", ",,1")
    .replace("male,2000,5", ",,5"),
    "sections": "Females\n"
    + "\n".join(line.partition(",")[2] or line for line in [HEADER, *LINES[:3], "Men", *LINES[3:]]),
    "sexes across": "year,age,Female deaths,deaths_m,Total deaths,Exposure (F),MaleExposure\n"
    "2000,0,30,40,70,4000.5,4100.5\n2000,1-4,8,9,17,16000,17000\n"
    "2000,5+,1204,1304,2508,90000.25,80000.25",
    "two header rows": ",,Females,,Males,\nyear,age,deaths,exposure,deaths,exposure\n"
    "2000,0,30,4000.5,40,4100.5\n2000,1-4,8,16000,9,17000\n2000,5+,1204,90000.25,1304,80000.25",
    "years below": "sex,age,Deaths,Exposure\n,,2000,2000\n" + "\n".join(LINES).replace(",2000", ""),
}


@pytest.fixture
def read_book(save_book):
    return lambda sheets, **options: mg.read_table(save_book(sheets), **options)


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_frame(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    text = CLEAN.replace(HEADER, "Sexe,Année,Âge,Décès,Exposition").replace("-", "\u2013")
    assert_frame_equal(read(text, saved_as=encoding), EXPECTED)


def test_a_guessed_code_page_warns_only_for_text_that_is_kept(read):
    text = "age,deaths,town\n0,1,Łódź"
    with pytest.warns(mg.DataWarning, match="encoding="):
        read(text, saved_as="cp1250")
    assert read(text, saved_as="cp1250", encoding="cp1250")["town"][0] == "Łódź"


def test_round_trip_of_the_bundled_data(read, denmark):
    assert_frame_equal(read(denmark.to_csv()), denmark)


@pytest.mark.parametrize("seed", range(12))
def test_random_matrices_come_back_whatever_the_style(read, seed):
    rng = np.random.default_rng(seed)
    values = (10 ** rng.uniform(0, 7, (4, 3))).round(2)
    thousands, decimal = [("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")][seed % 5]
    marks = str.maketrans({",": thousands, ".": decimal})
    matrix = pd.DataFrame(values, ["60", "61", "62", "63+"], [1990, 1991, 1992])
    matrix = matrix.map(lambda value: f"{value:,.2f}".translate(marks))
    matrix = matrix.T.rename_axis("Year") if seed % 2 else matrix
    frame = read(matrix.to_csv(sep=",;\t"[seed % 3]), content="exposure")
    assert frame["exposure"].tolist() == values.T.ravel().tolist()
    assert frame["year"].tolist() == [1990] * 4 + [1991] * 4 + [1992] * 4
    assert frame["width"].tolist() == [1, 1, 1, INF] * 3


def test_a_matrix_is_named_by_its_title_or_its_file(read):
    matrix = "Age,X1990,1991*,Total\n0,5,6,11\n1,2,3,5\nTotal,7,9,16\n"
    assert read(matrix, "uk_deaths.csv")["deaths"].tolist() == [5, 2, 6, 3]
    assert read(f"Deaths per 1,000 population\n{matrix}")["rate"][0] == 0.005
    assert read(f"Population (thousands)\n{matrix}")["population"][0] == 5000
    for title in ("", "Deaths and exposures", "Source: population register"):
        with pytest.raises(ValueError, match="content="):
            read(f"{title}\n{matrix}")


def test_headers_that_were_mangled(read):
    text = "year,5-9,Oct-14,15+\n2000,1,2,3"
    with pytest.raises(ValueError, match=r"'Oct-14', is no age.*columns="):
        read(text, "deaths.csv")
    assert read(text, "deaths.csv", columns={3: "10-14"})["age"].tolist() == [5, 10, 15]
    frame = read("age,1990,199I\n0,1,2", "deaths.csv", columns={3: "1991"})
    assert frame["year"].tolist() == [1990, 1991]


def test_totals_on_request(read):
    assert read(SAME["totals"], total=True)["sex"].tolist()[-1] == "total"
    assert read("sex,age,deaths\nBoth,0,1")["sex"].tolist() == ["total"]
    assert list(read("age,Total deaths\n0,1")) == ["age", "width", "deaths"]


@pytest.mark.parametrize(
    ("labels", "ages", "widths"),
    [
        ("<1|1-4 years|5 to 84|85 and over", [0, 1, 5, 85], [1, 4, 80, INF]),
        ("Under 1 year|01\u201304|5-9 yrs|≥10", [0, 1, 5, 10], [1, 4, 5, INF]),
        ("Y_LT1|Y1|Y2-4|Y_GE5", [0, 1, 2, 5], [1, 1, 3, INF]),
        ("0-1|1-2|2-3", [0, 1, 2], [1, 1, 1]),
        ("0-1|1-5|5-10|10-15", [0, 1, 5, 10], [1, 4, 5, 5]),
        ("0-1|1-4|5-9", [0, 1, 5], [1, 4, 5]),
        ("0-1|2-4|5-9", [0, 2, 5], [2, 3, 5]),
        ("[0,5)|5 to under 10|[10,Inf)", [0, 5, 10], [5, 5, INF]),
        ("80-84|over 85", [80, 85], [5, INF]),
        ("80-84|>84", [80, 85], [5, INF]),
        ("0|1|5|10|15+", [0, 1, 5, 10, 15], [1, 4, 5, 5, INF]),
        ("60|61|63.0", [60, 61, 63], [1, 1, 1]),
        ("60.5|61.5", [60.5, 61.5], [1, 1]),
    ],
)
def test_ages(read, labels, ages, widths):
    frame = read("age;deaths\n" + "".join(f"{label};1\n" for label in labels.split("|")))
    assert (frame["age"].tolist(), frame["width"].tolist()) == (ages, widths)


@pytest.mark.parametrize(
    ("ages", "guess", "options", "widths"),
    [
        ([109, 110], [1, INF], {"open_last": False}, [1, 1]),
        ([0, 1, 5, 10], [1, 4, 5, INF], {"open_last": False}, [1, 4, 5, 5]),
        (["80-84", 85], [5, INF], {"open_last": True}, [5, INF]),
        ([60, 65, 70], [5, 5, 5], {"single_ages": True}, [1, 1, 1]),
    ],
)
def test_guessed_widths_warn(read, ages, guess, options, widths):
    text = "age,deaths\n" + "".join(f"{age},1\n" for age in ages)
    with pytest.warns(mg.DataWarning, match=next(iter(options))):
        assert read(text)["width"].tolist() == guess
    assert read(text, **options)["width"].tolist() == widths


@pytest.mark.parametrize(
    ("headers", "values", "names"),
    [
        ("mx,qx,lx,dx,Lx,Tx,ex", ".1,.1,1000,9,990,7000,70", "mx qx lx dx Lx Tx ex"),
        ("nMx,nqx,Lx,Dx,Ex", ".1,.1,1000,9,70", "mx qx lx dx ex"),
        ("m(x),q_x", ".1,.1", "rate qx"),
        ("Dx,Ex", "1,70", "deaths exposure"),
        ("Dx,Ex,ex", "1,70,70", "deaths exposure ex"),
        ("deaths,exposure,EX", "1,70,70", "deaths exposure ex"),
        ("qx,ex", ".1,70", "qx ex"),
    ],
)
def test_notation(read, headers, values, names):
    assert list(read(f"age,{headers}\n0,{values}"))[2:] == names.split()


@pytest.mark.parametrize(
    ("header", "cell", "name", "value"),
    [
        ("Rate per 100 000", "52", "rate", 0.00052),
        ("Deaths per 1,000 population", "5", "rate", 0.005),
        ("1000qx", "5", "qx", 0.005),
        ("mx (\u2030)", "5", "rate", 0.005),
        ("qx (%)", "0.5%", "qx", 0.005),
        ("qx (%)", "0.5", "qx", 0.005),
        ("Exposure ('000)", "5", "exposure", 5000),
        ("Population in millions", "5", "population", 5e6),
    ],
)
def test_units(read, header, cell, name, value):
    assert read(f"age;{header}\n0;{cell}")[name][0] == value


# A table, what its message names, the keyword that settles it, and the last value then read.
AMBIGUOUS = [
    ("age;deaths\n0;9\n1;1.234", "Line 3: '1.234'", {"decimal": ","}, 1234),
    ("age\tdeaths\n0\t1,234", "Line 2: '1,234'", {"decimal": ","}, 1.234),
    ("age;deaths\n0;0.5\n1;0,5", "Line 3: '0,5'", {"replace": {"deaths": {"0,5": 0.5}}}, 0.5),
    ("age,deaths\n0,-", "Line 2: '-'", {"replace": {"deaths": {"-": 0}}}, 0),
    ("age,deaths\n0,-9\n1,2", "Line 2: deaths is neg", {"replace": {"deaths": {-9: None}}}, 2),
    ("sex,age,deaths\n1,0,5", "Line 2: '1'", {"replace": {"sex": {1: "male"}}}, 5),
    ("sex,age,deaths\nH,0,5\nM,0,6", "'H' and 'M'", {"replace": {"sex": {"M": "F"}}}, 5),
    ("age,deaths\n0,5\n4-Jan,6", "Line 3.*Excel", {"replace": {"age": {"4-Jan": "1-4"}}}, 6),
    ("age,deaths\n0,5\n45295,6", "Line 3.*Excel", {"replace": {"age": {45295: "1-4"}}}, 6),
    ("age,deaths\n0,5\n1-4,6\n0-4,11", "line 4", {"replace": {"age": {"0-4": None}}}, 6),
    (
        "year,age,pop\n1959-,0,5\n1959+,0,6",
        "Line 2",
        {"replace": {"year": {"1959-": None, "1959+": 1959}}},
        6,
    ),
    ("age,deaths,ex\n0,5,70", "'ex' is ambiguous", {"columns": {"ex": "exposure"}}, 70),
    ("age,Lx\n0,99500", "'Lx' is ambiguous", {"columns": {"Lx": "Lx"}}, 99500),
    ("age,deaths,Deaths\n0,5,6", "Columns 2 .* and 3", {"columns": {3: "revised"}}, 6),
    ("age,value\n0,5", "among 'value'", {"columns": {"value": "deaths"}}, 5),
    ("vek,deaths\n0,5", "no header", {"columns": {"vek": "age"}}, 5),
    ("age,rate\n60,8", "Line 2: rate is 8", {"units": {"rate": 0.001}}, 0.008),
    ("age,deaths,exposure,mx\n9,1,2000,0.5", "Line 2", {"units": {"rate": 0.001}}, 0.0005),
    ("age,Population/1000\n9,5", "does not suit", {"units": {"population": 1000}}, 5000),
    ("Deaths per 1000\nage,deaths\n9,5", "are rates", {"columns": {"deaths": "rate"}}, 0.005),
    ("age,qx\n9,0.5\nNote: per 1000", "states a unit", {"units": {"qx": 0.001}}, 0.0005),
    ("age,deaths\n0,5\nRevised\n1,6", "Line 3, 'Revised'", {"skip_lines": [3]}, 6),
    ("age,deaths\n0,5\n1,1,234", "Line 3 has 3 cells", {"skip_lines": [3]}, 5),
    ("age,deaths,exposure\n0,5,9\n1,6", "Line 3 has 2 cells", {"skip_lines": [3]}, 9),
    ("age,deaths\n0,5\n,5", "Line 3 has no age", {"skip_lines": [3]}, 5),
    (
        "age,deaths\n0,5\nthe rest,6",
        "Line 3: 'the rest'",
        {"replace": {"age": {"the rest": "1+"}}},
        6,
    ),
]


@pytest.mark.parametrize(("text", "message", "options", "value"), AMBIGUOUS)
def test_an_ambiguity_names_the_keyword_that_settles_it(read, text, message, options, value):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}.*{next(iter(options))}="):
        read(text)
    assert read(text, **options).iloc[-1, -1] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,deaths\n0,5\nUnknown,1", "unknown age, on lines 3"),
        ("age,deaths\n0,5\n0,5", "Lines 3 repeat"),
        ("region,age,deaths\nNorth,0,5\nTotal,0,9", "'Total' beside its parts"),
        ("year,age,deaths\n2018-2020,0,5\n2019-2021,0,6", "Periods overlap in 2019"),
        ("age,deaths,exposure\n0,500,1.5", "same unit"),
        ("Cohort rates\nage,1950,1951\n0,.1,.1", "years of birth"),
        ("age,deaths\n0,1.234", "as a decimal"),
    ],
)
def test_doubtful_tables_warn(read, text, message):
    with pytest.warns(mg.DataWarning, match=message):
        read(text)


def test_own_columns_are_kept(read):
    frame = read("Land;age;deaths;code;Income\nNA;0;1;01;2,5\nDK;0;..;02;3\nDK;1;3;02;")
    assert frame["Land"].tolist() == ["DK", "DK", "NA"]
    assert frame["code"].tolist() == ["02", "02", "01"]
    np.testing.assert_array_equal(frame[["deaths", "Income"]].T, [[np.nan, 3, 1], [3, np.nan, 2.5]])


def test_periods(read):
    for labels in (["1950-54", "1955-59"], ["1950-1955", "1955-1960"]):
        frame = read("age,{},{}\n0,1,2".format(*labels), content="deaths")
        assert frame[["year", "year_width"]].to_numpy().tolist() == [[1950, 5], [1955, 5]]


def test_hmd_files_are_handed_over(read):
    text = "Utopia, Deaths, Last modified: 2020\n\nYear Age Female Male Total\n2000 110 1 2 3\n"
    assert read(text)[["width", "deaths"]].to_numpy().tolist() == [[INF, 1], [INF, 2]]


def test_workbooks(read_book):
    table = [["Table 1"], [], ["Age", 1990, 1991], [0, 1.234, 5], ["1+", 7, None], ["Source: us"]]
    frame = read_book({"Notes": [["Made up"]], "Deaths": table})
    np.testing.assert_array_equal(frame["deaths"], [1.234, 7, 5, np.nan])
    with pytest.raises(ValueError, match=r"'Deaths', 'Exposures'.*sheet="):
        read_book({"Deaths": table, "Exposures": table})
    assert "exposure" in read_book({"Deaths": table, "Exposures": table}, sheet=1)
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read_book({"Deaths": table}, sheet="x")
    with pytest.raises(ValueError, match=r"Line 3: '2024-01-04' .* Excel"):
        read_book({"a": [["age", "deaths"], [0, 1], [datetime.date(2024, 1, 4), 2]]})
    with pytest.raises(ValueError, match=r"Line 3: '1\.234'.*decimal="):
        read_book({"a": [["age", "deaths"], [0, 0.5], [1, "1.234"]]})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (" \n", {}, "empty"),
        ("age,deaths\n", {}, "no header"),
        ("0,5,100\n1,6,200", {}, "no header"),
        ("PK\x03\x04 cut short", {}, "cannot be opened"),
        ("<html>Password</html>", {}, "login page"),
        ('age,deaths,note\n0,1,"a\n1,2,b', {}, "Line 2 opens a quotation"),
        (CLEAN + "male,2001", {}, "truncated"),
        (CLEAN + "ma", {}, "truncated"),
        ("age,deaths,exposure,note\n0,1,234,5000,", {}, "5 cells under 4 headers"),
        ("age,what,2000\n0,deaths,1\n0,exposure,9", {"content": "deaths"}, "rows mix"),
        ("age,deaths\n1.4,1\n5-9,1", {}, "1.4 stands among age groups"),
        ("age,deaths,\n0,1,234\n1,5,", {}, "split at a comma"),
        ("age,1990,1991,199O\n0,1,2,3", {"content": "deaths"}, "'199O', is no year"),
        ("age,width,deaths\n1-4,5,1", {}, "differs from that of the age group"),
        (CLEAN, {"decimal": ","}, "does not fit the decimal mark"),
        (CLEAN, {"decimal": ";"}, "decimal must be one of"),
        (CLEAN, {"columns": {"dead": "deaths"}}, "columns= names 'dead'"),
        (CLEAN, {"units": {"rate": 0.1}}, "units= names rate"),
        (CLEAN, {"replace": {"-": 0}}, "a dict for each column"),
        (CLEAN, {"content": "rate"}, "content= is for"),
    ],
)
def test_bad_input(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_size_limit_covers_an_unpacked_workbook(tmp_path, monkeypatch):
    monkeypatch.setattr("mortglm.io.files.MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 5000)
    with pytest.raises(ValueError, match="unpacked workbook is too large"):
        mg.read_table(tmp_path / "big.xlsx")


@pytest.mark.parametrize("name", ["france", "england_wales_males", "female_rates_four_countries"])
def test_real_tables_agree_with_pandas(real_data, name):
    path = real_data / f"{name}.csv"
    expected = pd.read_csv(path)
    keys = list(expected.columns[: expected.columns.get_loc("age") + 1])
    found = mg.read_table(path, open_last=False)[expected.columns]
    assert_frame_equal(found, expected.sort_values(keys, ignore_index=True))
