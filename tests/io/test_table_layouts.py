"""Tables as statistical offices, actuaries and spreadsheet users lay them out."""

from itertools import product
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf
BY_SEX = "sex,age,deaths,exposure,rate\nmale,60,10,1000,0.01\nfemale,60,4,2000,0.002"
MATRIX = "sex,year,age,deaths\nm,2019,60,1\nf,2019,60,2\nm,2020,60,10\nf,2020,60,20"


def cells(width, headings):
    return ",".join(headings.get(i, "") for i in range(width))


@pytest.mark.parametrize(("males", "females"), list(product(range(3), repeat=2)))
@pytest.mark.parametrize("between", ["", ",", "Age,"])
def test_a_heading_may_stand_over_any_column_of_its_group(read, males, females, between):
    top = cells(8, {1 + males: "Males", 4 + bool(between) + females: "Females"})
    header = f"Age,Deaths,Exposure,Rate,{between}Deaths,Exposure,Rate"
    values = f"60,10,1000,0.01,{between.replace('Age', '60')}4,2000,0.002"
    assert_frame_equal(read(f"{top}\n{header}\n{values}"), read(BY_SEX))


@pytest.mark.parametrize("seed", range(8))
def test_headings_in_two_levels(read, seed):
    rng = np.random.default_rng(seed)
    top = cells(13, {1 + rng.integers(6): "Deaths", 7 + rng.integers(6): "Exposure"})
    middle = cells(13, {1 + 3 * i + rng.integers(3): str(2019 + i % 2) for i in range(4)})
    values = "60,3,1,2,7,3,4,30,10,20,70,30,40"
    frame = read(f"{top}\n{middle}\nAge{',Total,Male,Female' * 4}\n{values}")
    assert frame["deaths"].tolist() == [2, 4, 1, 3]
    assert frame["exposure"].tolist() == [20, 40, 10, 30]


@pytest.mark.parametrize(
    "text",
    [
        ",,2019,,,2020,\nAge,Male,Female,Total,Male,Female,Total\n60,1,2,3,10,20,30",
        ",,2019,,,2020,\nAge,Total,Male,Female,Total,Male,Female\n60,3,1,2,30,10,20",
        ",,2019,,,2020,\n,Total,Male,Female,Total,Male,Female\n60,3,1,2,30,10,20",
        "Age,,Males,,Females\n,2019,2020,2019,2020\n60,1,10,2,20",
        "Row Labels,2019,2020,Grand Total\nMale,1,10,11\n60,1,10,11\nFemale,2,20,22\n60,2,20,22",
        "Age,Deaths\nMales 2019\n60,1\nFemales 2019\n60,2\nMales 2020\n60,10\nFemales 2020\n60,20",
        "Sex,Age,Mid-2019,1 January 2020\nmen,60,1,10\nwomen,60,2,20",
        "Sex¹,Age²,2019³,2020 [note 4]\nmenᵃ,60,1,10\nwomen,60,2,20\n¹ 60 and over,,,",
        "Year,Age,Sex,\n,,Males,Females\n2019 1),60,1,2\nYear 2020¹,60,10,20",
    ],
)
def test_layouts_of_one_matrix(read, text):
    assert_frame_equal(read(text, "deaths.csv"), read(MATRIX))


def test_own_columns_follow_a_centred_heading(read):
    frame = read(",,Males,,Females\nAge,Cases,Rate,Cases,Rate\n60,10,0.01,4,0.002")
    assert frame.iloc[0][["Males Cases", "Females Cases"]].tolist() == [10, 4]


def test_ages_under_a_heading(read):
    frame = read("Year,Age group,,\n,0,1-4,5+\n2019,10,2,90", "deaths.csv")
    assert frame[["width", "deaths"]].to_numpy().tolist() == [[1, 10], [4, 2], [INF, 90]]


def test_headings_that_could_be_divided_in_two_ways(read):
    text = ",,Males,,Females,\nAge,Deaths,Exposure,Rate,Deaths,Exposure\n60,10,1000,0.01,4,2000"
    with pytest.raises(ValueError, match=r"headings 'Males', 'Females'.* 2, 4, 6.*columns="):
        read(text)
    frame = read(text, columns={2: "male deaths", 4: "male rate", 6: "female exposure"})
    assert frame[["deaths", "exposure"]].to_numpy().tolist() == [[4, 2000], [10, 1000]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",,Males,Females\nAge,Deaths,Deaths,Deaths\n60,3,1,2", r"column 2 \('Deaths'\)"),
        ("Age,Male deaths,Female deaths,Total exposure\n60,1,2,90", "column 4"),
        ("Age,Deaths 2019,Deaths 2020,Total exposure\n60,1,2,90", "'Total exposure'"),
        (",Age,Deaths\n900,60,1\n800,61,2", "column 1, which has no header"),
        (",Males,Females,\nAge,Deaths,Deaths,Population\n60,1,2,90", "Took column 4"),
        ("Age,Deaths,Exposure\n1,2,3\n60,1,90", "line 2, which numbers the columns"),
        ("Age,Deaths\n84,1\n85¹,9", "has a footnote.*open_last="),
        ("Age nearest birthday\nAge,qx\n60,0.01", "another birthday"),
    ],
)
def test_nothing_goes_or_is_guessed_unannounced(read, text, message):
    with pytest.warns(mg.DataWarning, match=message):
        read(text)


@pytest.mark.parametrize("mark", ["¹", "²³", "¹,²", "⁴⁾", "ᵃ", "†", "①", " (1)", "[a]", " 1)"])
def test_footnote_marks_are_no_digits(read, mark):
    text = "Year{0},Age{0},Deaths{0},qx per 1000{0}\n2020{0},1{0},5,2\n2020,5-9{0},6,3"
    text = text.replace(",", ";")
    assert_frame_equal(read(text.format(mark)), read(text.format("")))
    across = "Year;1{0};2-9{0};10{0};11+\n2020;0.1;0.2;0.3;0.4"
    assert_frame_equal(read(across.format(mark), "qx.csv"), read(across.format(""), "qx.csv"))


def test_a_mark_raised_by_its_format(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Age", "Deaths"])
    mark = TextBlock(InlineFont(vertAlign="superscript"), "1")
    book.active.append([CellRichText("5-9", mark), 3])
    book.save(tmp_path / "book.xlsx")
    assert mg.read_table(tmp_path / "book.xlsx").to_numpy().tolist() == [[5, 5, 3]]


def test_an_xls_workbook(read):
    # It has a sheet of notes, merged headings, and a raised 1 after the age 1-4.
    path = Path(__file__).parent / "files" / "made_up.xls"
    clean = read(
        "year,age,f deaths,f exposure,m deaths,m exposure\n2000,0,30,4000.5,40,4100.5\n"
        "2000,1-4,8,16000,9,17000\n2000,5+,1204,90000.25,1304,80000.25"
    )
    assert_frame_equal(mg.read_table(path, sheet="Table"), clean)
    with pytest.raises(ValueError, match=r"Line 3: '2024-01-04' .* Excel"):
        mg.read_table(path, sheet="Damaged")
    # Its last cell is the error #DIV/0!, which the format stores as the number 7.
    frame = mg.read_table(path, sheet="Damaged", skip_lines=[3])
    np.testing.assert_array_equal(frame["rate"], [0.125, np.nan])


@pytest.mark.parametrize(
    "names", ["qx lx dx Dx Nx", "qx Dx Nx", "lx Dx Nx Cx Mx", "lx DX NX", "qx D(x) N(x)"]
)
def test_commutation_columns_stay_the_users_own(read, names):
    lx = np.array([1000, 900, 700, 400])
    dx, discount = -np.diff(lx, append=0), 1.03 ** -np.arange(60, 64)
    known = {"qx": dx / lx, "lx": lx, "dx": dx, "D": lx * discount, "C": dx * discount / 1.03}
    known |= {total: known[part][::-1].cumsum()[::-1] for total, part in ["ND", "MC"]}
    names = names.split()
    rows = np.column_stack([range(60, 64), *(known.get(n, known.get(n[0])) for n in names)])
    frame = read("\n".join(",".join(map(str, row)) for row in [["x", *names], *rows]))
    assert list(frame)[2:] == names
    np.testing.assert_allclose(frame[names], rows[:, 1:])


def test_dx_is_told_by_its_numbers(read):
    assert "deaths" in read("x,Dx,Nx\n60,10,1000\n61,12,1100")
    assert "dx" in read("x,lx,Dx\n60,1000,10\n61,990,12")
    text = "x,lx,Dx\n60,90000,27430.4\n61,89000,26593.7"
    with pytest.raises(ValueError, match=r"'Dx' is ambiguous.*commutation"):
        read(text)
    assert list(read(text, columns={"Dx": "Dx"}))[2:] == ["lx", "Dx"]


@pytest.mark.parametrize(
    ("header", "bounds", "widths"),
    [
        ("Age from,Age to", "60,61|62,63|64,", [2, 2, INF]),
        ("From age,To age", "60,65|65,70|70,999", [5, 5, INF]),
        ("age_start,age_end", "0,0|1,4|5,9", [1, 4, 5]),
        ("Age,to", "0,|1,4|5,+", [1, 4, INF]),
        ("Alter von,bis unter", "60,62|70,72", [2, 2]),
    ],
)
def test_ages_by_their_two_ends(read, header, bounds, widths):
    frame = read(f"{header},Deaths\n" + "".join(f"{pair},1\n" for pair in bounds.split("|")))
    assert list(frame) == ["age", "width", "deaths"]
    assert frame["width"].tolist() == widths


def test_years_by_their_two_ends(read):
    assert read("Start year,End year,Age,Deaths\n2000,2004,60,1")["year_width"].tolist() == [5]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Death rates x 10^3\nAge;Rate\n30;0.5", {"rate": 0.0005}),
        ("Death rates (\u00d710⁻³)\nAge;Rate\n30;0.5", {"rate": 0.0005}),
        ("Table 10³\nAge;Rate\n30;0.5", {"rate": 0.5}),
        ("Age;10^5 qx\n30;50", {"qx": 0.0005}),
        ("Age;10⁵ qx\n30;50", {"qx": 0.0005}),
        ("Age;100,000 q(x)\n30;50", {"qx": 0.0005}),
        ("Age;mx * 1e5\n30;50", {"rate": 0.0005}),
        ("Age;Deaths per 10⁵\n30;50", {"rate": 0.0005}),
        ("Age;Quotient de mortalité pour 100 000\n30;50", {"qx": 0.0005}),
        ("Age;Deaths;Exposure\n30;5;4\nExposure in thousands", {"deaths": 5, "exposure": 4000}),
        ("Age;lx;qx\n30;900;5\nNote: rates are per 1,000", {"lx": 900, "qx": 0.005}),
    ],
)
def test_stated_units(read, text, values):
    assert read(text).iloc[0, 2:].to_dict() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Age,Deaths,Exposure\n30,5,4\nWe round exposure to thousands", "1, 'exposure': 1000"),
        ("Exposure in months\nAge,Deaths,Exposure\n30,5,400", "not in years"),
        ("Age,Male qx,Female qx\n,per 1000,\n60,0.5,0.4", "'Female qx' does not"),
        ("Age,mu_x\n60,0.01", "force of mortality.*{'mu_x': 'rate'}"),
        ("Age,TH 00-02\n60,0.01", r"{'TH 00-02': \.\.\.}"),
        ("Ratios of mortality rates\nAge,2019,2020\n60,0.01,0.02", "content="),
        ("Age next birthday,Deaths\n0,1", "nobody is 0 next birthday"),
        ("Age,Deaths\n0,1\n*1-4,2", r"'\*1-4' is no age"),
        ("Age,60,61\nDeaths,1,2\nExposure,90,80", "across='age', quantity_column=1"),
    ],
)
def test_advice_fits_the_table(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("header", "first", "ages", "widths"),
    [
        ("Age nearest", 60, [59.5, 60.5], [1, INF]),
        ("Age nearest birthday", 0, [0, 0.5], [0.5, INF]),
        ("Age next birthday", 60, [59, 60], [1, INF]),
    ],
)
def test_ages_from_another_birthday(read, header, first, ages, widths):
    text = f"{header},Deaths\n{first},1\n{first + 1}+,2"
    with pytest.warns(mg.DataWarning, match="Lowered the ages"):
        frame = read(text)
    assert (frame["age"].tolist(), frame["width"].tolist()) == (ages, widths)
    assert_frame_equal(read(text, columns={header: "age"}), read(text.replace(header, "Age last")))


@pytest.mark.parametrize(
    "labels",
    [
        "unter 1 Jahr|1-Jährige|2 Jahre und mehr",
        "0 años|De 1 a 1 años|2 y más años",
        "Age at time of death, under 1 year|1 year|2 years and over",
    ],
)
def test_ages_as_offices_write_them(read, labels):
    frame = read("age;deaths\n" + "".join(f"{label};1\n" for label in labels.split("|")))
    assert (frame["age"].tolist(), frame["width"].tolist()) == ([0, 1, 2], [1, 1, INF])


def test_an_unknown_encoding_is_named_as_the_cause(read):
    text = "年齢,死亡数\n0歳,10\n1歳以上,2"
    with pytest.raises(ValueError, match=r"no header.*encoding=.*shift_jis"):
        read(text, saved_as="shift_jis")
    assert read(text, saved_as="shift_jis", encoding="shift_jis")["deaths"].tolist() == [10, 2]
    with pytest.raises(ValueError, match="encoding='nonsense'"):
        read(text, encoding="nonsense")
