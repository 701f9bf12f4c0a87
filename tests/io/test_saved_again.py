"""A publisher's file reads the same after a user has saved it again."""

import csv
import io
import re

import pytest
from pandas.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

# Each file's rows, with a bar between the cells and a ^ before the header.
FILES = {
    "ssa": """Functions used in the 2040 Trustees Report
Males
^Year|x|q(x)|l(x)|d(x)|L(x)|T(x)|e(x)|D(x)|M(x)
2030|65|0.02|80000|1600|79200|1400000|17.50|18000|12000
2030|66|0.025|78400|1960|77420|1320800|16.85|17200|11700""",
    "nchs": """Table 2. Life table for males: Utopia, 2033
^Age (years)|qx|lx|dx|Lx|Tx|ex
0-5|0.01|100000|1000|496000|7000000|70.0
5 and over|1.0|99000|99000|6504000|6504000|65.7""",
    "ons": """National Life Tables, Utopia, for the years 2030-2032
Males||||||Females
^age|mx|qx|lx|dx|ex|age|mx|qx|lx|dx|ex
0|0.02|0.02|100000.0|2000.0|70.1|0|0.01|0.01|100000.0|1000.0|75.2""",
    "destatis": """^statistics_code|time|1_variable_attribute_label|2_variable_attribute_label|\
value|value_variable_label|value_q
12621|2030/32|weiblich|0 Jahre|0.0021|Sterbewahrscheinlichkeit [q(x)]|e
12621|2030/32|weiblich|0 Jahre|85.2|Lebenserwartung [e(x)]|p""",
    "who": """||2030|2030
^Indicator|Age Group|Male|Female
nqx - dying|<1 year|0.02|0.01
ex - expectation|<1 year|70.125|75.25""",
    "eurostat tsv": """^freq,indic_de,sex,age,geo\\TIME_PERIOD|2030|2031
A,PROBDEATH,F,Y84,XA|0.1 p|0.125
A,PROBDEATH,F,Y_GE85,XA|1.0|1.0 e""",
    "eurostat sdmx": """^DATAFLOW|freq|indic_de|sex|age|geo|TIME_PERIOD|OBS_VALUE|OBS_FLAG
ESTAT:DEMO_MLIFETABLE(1.0)|A|DEATHRATE|F|Y_LT1|XA|2030|0.004|e
ESTAT:DEMO_MLIFETABLE(1.0)|A|DEATHRATE|F|Y1|XA|2030|0.0005|""",
    "wonder": """^Notes|Year|Year Code|Single-Year Ages|Single-Year Ages Code|Deaths|Population|\
Crude Rate
|2030|2030|1 year|1|30|80000|37.5
Total|2030|2030|||30|80000|37.5
Calculate Rates Per: 100,000""",
    "soa": """Table Name:|Utopia - Male, ANB
Table Identity:|0
Row, Column (if applicable)->AxisName:|Age|Duration
^Row\\Column|1|2
40|0.001|0.002
41|0.003|0.004""",
}


def saved(name, change):
    lines = FILES[name].split("\n")
    header = next(number for number, line in enumerate(lines) if line.startswith("^"))
    rows = [line.lstrip("^").split("|") for line in lines]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]

    if "commas" in change:
        rows = [[re.sub(r"^(\d+)\.(?=\d)", r"\1,", cell) for cell in row] for row in rows]
    for case in ("upper", "lower"):
        if case in change:
            rows[header] = [getattr(cell, case)() for cell in rows[header]]
    if "extra" in change:
        for number, row in enumerate(rows):
            is_data = number > header and sum(cell != "" for cell in row) > 1
            row.insert(0, "checked" if number == header else f"by {number}" if is_data else "")
    if "reversed" in change:
        rows = [row[::-1] for row in rows]
    separator = ";" if "semicolons" in change else "\t" if "tabs" in change else ","
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "change",
    [
        "semicolons",
        "semicolons commas",
        "tabs commas",
        "upper",
        "lower",
        "extra",
        "reversed",
        "semicolons commas upper extra reversed",
    ],
)
def test_the_same_frame(read, name, change):
    publisher = name.split()[0]
    assert_frame_equal(read(saved(name, change)), read(saved(name, ""), publisher=publisher))


CODES = {
    "freq": ["A"] * 3,
    "indic_de": ["PYLIVED", "TOTPYLIVED", "PROBSURV"],
    "sex": ["M"] * 3,
    "age": ["Y_GE85"] * 3,
    "geo": ["XA"] * 3,
}
LABELS = {
    "freq": ["Annual"] * 3,
    "indic_de": ["Person-years lived (Lx)", "Total person-years lived", "Probability of surviving"],
    "sex": ["Males"] * 3,
    "age": ["85 years or over"] * 3,
    "geo": ["XA"] * 3,
}


@pytest.mark.parametrize("form", ["labels", "both in a cell", "both in columns"])
def test_eurostats_labels(read, form):
    columns = {"STRUCTURE_ID": ["ESTAT:DEMO_MLIFETABLE(1.0)"] * 3}
    for code, labels in LABELS.items():
        if form == "labels":
            columns[code] = labels
        elif form == "both in a cell":
            columns[f"{code}: Name"] = list(map("{}: {}".format, CODES[code], labels))
        else:
            columns |= {code: CODES[code], code.capitalize(): labels}
    columns |= {"TIME_PERIOD": ["2030"] * 3, "OBS_VALUE": ["400", "500", "0"]}
    frame = read("\n".join(map(",".join, [columns, *zip(*columns.values(), strict=True)])))
    assert " ".join(frame) == "sex year age width Lx Tx geo"
    assert frame.iloc[0].tolist() == ["male", 2030, 85, float("inf"), 400, 500, "XA"]


def test_another_dimension_of_eurostats_is_no_extra_column(read):
    text = "DATAFLOW,sex,age,geo,TIME_PERIOD,OBS_VALUE,cause\n"
    text += "ESTAT:X,F,Y60,XA,2030,5,C\nESTAT:X,F,Y60,XA,2030,7,I\n"
    assert read(text, content="deaths")["cause"].tolist() == ["C", "I"]


def test_switching_a_publisher_off_is_offered_only_where_it_works(read):
    text = saved("nchs", "").replace("0.01", "lost")
    with pytest.raises(ValueError, match="publisher='nchs'") as raised:
        read(text)
    assert "publisher=None" not in str(raised.value)
    text = "Trustees Report\nYear,x,q(x),l(x),sex\n2030,0,0.01,1000,m\n2030,0-4,0.02,1000,f\n"
    with pytest.raises(ValueError, match="publisher=None"):
        read(text)
    assert len(read(text, publisher=None)) == 2


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_whos_indicators_in_one_case(read, case):
    text = ",,2030\nIndicator,Age Group,Male\nlx - alive,<1 year,1000\nnLx - lived,<1 year,990\n"
    assert read(case(text))[["lx", "Lx"]].to_numpy().tolist() == [[1000, 990]]
