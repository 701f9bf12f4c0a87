"""Flags, footers and titles that qualify a table's numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf
PARTIAL = "2042 (provisional and partial)"


def wonder(years, *footer, variable="Year", rate="50.0"):
    lines = [f"Notes|{variable}|{variable} Code|Single-Year Ages|Single-Year Ages Code"]
    lines[0] += "|Deaths|Population|Crude Rate"
    for year in years:
        lines += [f"|{year}|{year[:4]}|{age} years|{age}|15|30000|{rate}" for age in (40, 45, 50)]
    return "\n".join([*lines, "---", *footer, ""]).replace("|", "\t")


def test_a_partial_year_is_left_out_unless_it_is_asked_for(read):
    text = wonder(["2041 (provisional)", PARTIAL], "Year: 2041; 2042 (provisional and", "partial)")
    with pytest.warns(mg.DataWarning, match="only some months") as caught:
        frame = read(text)
    assert len(caught) == 1
    assert set(frame["year"]) == {2041}
    assert "Flagged 'provisional': 2041" in frame.attrs["notes"]
    remedy = {"publisher": "wonder", "replace": {"year": {PARTIAL: 2042}}}
    assert f"replace={remedy['replace']}" in str(caught[0].message)
    assert set(read(text, **remedy)["year"]) == {2041, 2042}
    with pytest.raises(ValueError, match="only some months"):
        read(wonder([PARTIAL]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wonder(["2041"], "1. Rows with suppressed", "Deaths are hidden."), "too high"),
        (wonder(["North"], f"Year/Month: 2041; {PARTIAL}", variable="State"), "too low"),
        ("age,deaths\n60,5\nNote: rows with no deaths are omitted", "too high"),
        ("year,age,deaths\n2040*,60,5\n* Incomplete: January to May", "too low"),
        ("Monthly death rates\nage,rate\n60,0.001", "read as yearly"),
        ("Semi-annual death rates\nage,rate\n60,0.005", "read as yearly"),
    ],
)
def test_notes_that_qualify_the_numbers(read, text, message):
    with pytest.warns(mg.DataWarning, match=message):
        read(text)


def test_notes_that_do_not(read):
    text = wonder(["2041"], "Show Zero Values: False", "Data for 2043 are incomplete.")
    assert read(text)["width"].tolist() == [1, 1, 1]
    assert read("Monthly death rates\nage,rate\n60,0.001", units={"rate": 12})["rate"][0] == 0.012


@pytest.mark.parametrize("rate", ["Unreliable", "50.0 (Unreliable)", "0.5", "500.0"])
def test_wonders_rates_agree_with_its_counts(read, rate):
    assert_allclose(read(wonder(["2041"], rate=rate))["rate"], 15 / 30000)


@pytest.mark.parametrize("variable", ["Yearly July 1st Estimates", "MMWR Year"])
def test_wonders_other_names_for_the_year(read, variable):
    assert set(read(wonder(["2040", "2041"], variable=variable))["year"]) == {2040, 2041}


@pytest.fixture
def eurostat(read):
    def eurostat(cells, **keywords):
        lines = [f"A,NR,F,{age},XA\t{cell}\n" for age, cell in cells.items()]
        text = "freq,unit,sex,age,geo\\TIME_PERIOD\t2040\n" + "".join(lines)
        return read(text, "demo_magec.tsv", **keywords)

    return eurostat


@pytest.mark.parametrize(
    ("cells", "start"),
    [
        ({"Y98": 9, "Y99": 8}, 100),
        ({"Y98": 9, "Y99": ": c"}, 100),
        ({"Y98": ": @C", "Y99": ": @C"}, 100),
        ({"Y84": 9, "Y85": ":", "Y86": ": z"}, 85),
        ({"Y_LT1": 9, "Y1": 8, "TOTAL": 47}, 2),
    ],
)
def test_an_open_class_whose_start_the_file_shows(eurostat, cells, start):
    last = eurostat(cells | {"Y_OPEN": 30}).iloc[-1]
    assert last[["age", "width", "deaths"]].tolist() == [start, INF, 30]


@pytest.mark.parametrize(
    ("cells", "message", "ages"),
    [
        ({"Y60": 9, "Y70": 8}, "Left out the open class", [60, 70]),
        ({"Y60": 9, "Y99": ":"}, "Left out the open class", [60]),
        ({"Y_LT1": 9, "Y1": 8, "TOTAL": 900}, r"Took the open class as 2\+", [0, 1, 2]),
    ],
)
def test_an_open_class_in_an_extract(eurostat, cells, message, ages):
    cells = cells | {"Y_OPEN": 30}
    with pytest.warns(mg.DataWarning, match=message):
        assert eurostat(cells)["age"].tolist() == ages
    assert eurostat(cells, replace={"age": {"Y_OPEN": "100+"}})["age"].max() == 100
    assert INF not in eurostat(cells, replace={"age": {"Y_OPEN": None}})["width"].tolist()


def test_each_year_has_its_own_open_class(read):
    text = "unit,sex,age,geo\\time\t2040\t2041\n"
    text += "THS,M,Y98,XA\t3\t4\nTHS,M,Y99,XA\t:\t2\nTHS,M,Y_OPEN,XA\t5\t6\n"
    frame = read(text, "demo_pjan.tsv").query("width > 1")
    assert frame[["age", "population"]].to_numpy().tolist() == [[99, 5000], [100, 6000]]


def test_eurostats_flags(eurostat):
    frame = eurostat({"Y60": "9 bp", "Y61": ": c"})
    np.testing.assert_array_equal(frame["deaths"], [9, np.nan])
    for flag in ("break in time series", "provisional", "confidential"):
        assert f"Flagged {flag!r}: XA 2040" in frame.attrs["notes"]
    with pytest.warns(mg.DataWarning, match="XA 2040 as 'low reliability'"):
        eurostat({"Y60": "9 u"})


def test_titles_and_footnotes_are_kept(read):
    frame = read("Our members\nyear,age,deaths\n2040 (p),60,5\nSource: made up")
    assert frame.attrs == {"notes": "Our members\nSource: made up\nMarked years: 2040 (p)"}
    assert read("age,deaths\n60,5").attrs == {}
    hmd = "Utopia, Deaths, Last modified: 2040\n\nYear Age Female Male Total\n2000 110 1 2 3\n"
    assert read(hmd).attrs == {"notes": "Utopia, Deaths, Last modified: 2040"}


@pytest.mark.parametrize(
    ("top", "keywords", "basis"),
    [
        ("Age last birthday", {}, "last birthday"),
        ("Vollendetes Alter", {}, "last birthday"),
        ("Our table, ANB\nAge", {}, "nearest birthday"),
        ("Age next birthday", {"columns": {1: "age"}}, "next birthday"),
        ("Age", {"age_basis": "last"}, "last birthday"),
        ("Age", {"age_basis": "nearest"}, None),
        ("Age", {}, None),
    ],
)
def test_the_age_basis_is_that_of_the_ages_returned(read, top, keywords, basis):
    assert read(f"{top};qx\n60;0.01", **keywords).attrs.get("age_basis") == basis


def test_a_frames_attrs_are_kept():
    frame = pd.DataFrame({"age": [60, 61], "width": 1.0, "qx": [0.01, 0.02]})
    frame.attrs = {"owner": "us", "age_basis": "nearest birthday"}
    assert_frame_equal(mg.read_table(frame), frame)
    assert mg.read_table(frame).attrs == frame.attrs
    assert mg.read_table(frame, age_basis="nearest").attrs == {"owner": "us"}
    assert "age_basis" in frame.attrs


def test_unknown_ages_draw_a_warning_only_if_they_hold_something(read, eurostat):
    assert len(eurostat({"Y60": 9, "UNK": 0})) == 1
    assert len(eurostat({"Y60": 9, "UNK": "0 p"})) == 1
    assert len(read("Year,60,61,Unknown\n2040,5,6,0", content="deaths")) == 2
    with pytest.warns(mg.DataWarning, match="unknown age"):
        eurostat({"Y60": 9, "UNK": 2})
    with pytest.warns(mg.DataWarning, match=r"unknown age, on lines 4\."):
        read("year,age,deaths,population\n2040,60,5,90\n2040,UNK,0,\n2041,UNK,0,7")
    with pytest.warns(mg.DataWarning, match="Left out the column"):
        read("Year,60,61,Unknown\n2040,5,6,1", content="deaths")


def test_a_download_that_stops_at_the_end_of_a_line(read):
    *rows, last_row, rule = wonder(["2040", "2041"]).splitlines(keepends=True)
    with pytest.warns(mg.DataWarning, match="stop at age 45, but others run to 50"):
        read("".join(rows))
    assert len(read("".join([*rows, last_row]))) == 6
    assert len(read("".join([*rows, rule]))) == 5

    ssa = "Trustees Report\nYear,x,q(x),l(x)\n2030,0,0.01,1000\n2030,1,0.02,990\n2031,0,0.01,1000\n"
    with pytest.warns(mg.DataWarning, match="cut short"):
        read(ssa)


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("per 100 thousand", 1e5),
        ("per one hundred thousand", 1e5),
        ("per ten thousand", 1e4),
        ("per 10k", 1e4),
        ("per hundred", 100),
        ("per 1 million", 1e6),
        ("por 100 mil", 1e5),
        ("for every 1,000 people", 1000),
        ("multiplied by 1000", 1000),
    ],
)
def test_the_size_of_a_unit_is_read_whole(read, unit, size):
    assert_allclose(read(f"Rates {unit}\nage;rate\n20;0.5")["rate"], 0.5 / size)
    assert_allclose(read(f"age;rate {unit}\n20;0.5")["rate"], 0.5 / size)


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("hundreds", 100),
        ("100s", 100),
        ("1000s", 1000),
        ("10 000s", 1e4),
        ("tens of thousands", 1e4),
        ("units of 1,000", 1000),
    ],
)
def test_counts_in_lots_of_any_power_of_ten(read, unit, size):
    frame = read(f"age;deaths;exposure\n60;5;90\nExposure is in {unit}")
    assert frame[["deaths", "exposure"]].to_numpy().tolist() == [[5, 90 * size]]


@pytest.mark.parametrize(
    "note", ["Exposure is measured in months", "Person-months of exposure", "Time at risk in days"]
)
def test_exposure_that_is_not_in_years(read, note):
    text = f"age,deaths,exposure\n60,5,1200\n{note}"
    with pytest.raises(ValueError, match="not in years"):
        read(text)
    assert read(text, units={"exposure": 1 / 12})["exposure"][0] == 100


@pytest.mark.parametrize(
    "note",
    [
        "January to June only",
        "Note: 2040 Jan-Sep",
        "Deaths in weeks 1-26 of 2040",
        "Data for 2040 cover the first six months",
        "Deaths up to the first half of 2040",
    ],
)
def test_a_note_that_names_the_first_months_of_a_year(read, note):
    with pytest.warns(mg.DataWarning, match="part of a year"):
        read(f"year,age,deaths\n2040,60,5\n{note}")


@pytest.mark.parametrize(
    "note",
    [
        "Deaths from January to December",
        "Years run from July to June",
        "Weeks 1-52",
        "Checked January to March 2042",
        "In 2040 most infants died in the first months of life",
        "Ages 95 to 110 are smoothed",
    ],
)
def test_months_and_ages_that_qualify_nothing(read, note):
    assert len(read(f"year,age,deaths\n2040,60,5\n{note}")) == 1


def test_cells_that_are_omitted(read):
    with pytest.warns(mg.DataWarning, match="too high"):
        read("age,deaths\n60,5\nCells with fewer than 5 deaths are omitted")


def test_a_table_that_stops_before_the_ages_of_its_title(read):
    text = "Our table, ages 60 to 69\nage,deaths\n60-64,5\n"
    with pytest.warns(mg.DataWarning, match="'ages 60 to 69', but its last age is 60"):
        read(text)
    assert len(read(f"{text}65-69,6")) == 2


@pytest.mark.parametrize(
    "text", ["year,age,deaths\n2039,60,4\n{},60,5", "Deaths\nage,2039,{}\n60,4,5"]
)
def test_a_year_that_is_marked_in_words(read, text):
    frame = read(text.format("2040 (Provisional)"))
    assert frame["year"].tolist() == [2039, 2040]
    assert "2040 (Provisional)" in frame.attrs["notes"]
    with pytest.raises(ValueError, match="no year"):
        read(text.format("2040 (partial)"))


def test_a_table_from_birth_that_stops_early(read):
    text = "Tabelle: 12621-0001\n;männlich;\n;Sterbewahrscheinlichkeit [q(x)];Überlebende [l(x)]\n"
    rows = [f"{age} Jahre;0,05;{round(100_000 * 0.95**age)}\n" for age in range(101)]
    short = text + "".join(rows[:100])
    with pytest.warns(mg.DataWarning, match="stop at 99, with no open group"):
        read(short)
    assert len(read(short, open_last=False)) == 100
    assert len(read(f"{short}Stand: 2040\n")) == 100
    assert len(read(text + "".join(rows))) == 101


def test_a_download_that_stops_within_its_last_quantity(read):
    ages = [*(f"{age}-{age + 4} years" for age in range(0, 60, 5)), "60+ years"]
    lines = [",,2040", "Indicator,Age Group,Male"]
    for indicator in ("nMx - death rate", "nqx - probability of dying"):
        lines += [f"{indicator},{age},0.01" for age in ages]
    assert len(read("\n".join(lines) + "\n")) == 13
    with pytest.warns(mg.DataWarning, match="stop at age 55, but others run to 60"):
        read("\n".join(lines[:-1]) + "\n")


def test_wonders_counts_are_whole_numbers_whatever_their_points(read):
    text = wonder(["2041"], rate="4030.0")
    frame = read(text.replace("\t15\t30000", "\t1.209\t30.000"))
    assert frame[["deaths", "population"]].iloc[0].tolist() == [1209, 30_000]
    frame = read(text.replace("\t15\t30000", "\t12.000\t298.000"))
    assert frame[["deaths", "population"]].iloc[0].tolist() == [12, 298]
