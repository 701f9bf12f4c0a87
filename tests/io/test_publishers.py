"""Publishers' layouts, in several editions, with made-up numbers; and their real files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

INF = np.inf


def rows_of(frame, names):
    return frame[names.split()].to_numpy().tolist()


@pytest.mark.parametrize("edition", ["ages twice", "ages once"])
def test_ons(save_book, edition):
    def sheet(period):
        symbols, again = ["mx", "qx", "lx", "dx", "ex"], edition == "ages twice"
        return [
            ["National Life Tables, Utopia"],
            [f"Based on data for the years {period}"],
            ["Table 1, Males", *[None] * 6, "Females"]
            if again
            else ["Age", None, "Males", *[None] * 5, "Females"],
            ["age" if again else "x", *symbols, None, *["age"] * again, *symbols],
            [0, 0.02, 0.02, 100000, 2000, 70, None, *[0] * again, 0.01, 0.01, 100000, 1000, 75],
            ["Rates per 1,000 are in another release"],
        ]

    path = save_book(
        {"Notes": [["Age", "Weight"], [1, 2]], "b": sheet("2031-2033"), "a": sheet("2030-32")}
    )
    frame = mg.read_table(path)
    assert rows_of(frame, "sex year year_width qx ex") == [
        [sex, year, 3, qx, ex]
        for sex, qx, ex in [("female", 0.01, 75), ("male", 0.02, 70)]
        for year in (2030, 2031)
    ]
    assert mg.read_table(path, sheet="b")["year"].tolist() == [2031, 2031]
    with pytest.raises(ValueError, match="Several sheets"):
        mg.read_table(path, publisher=None)


SSA = """Functions used in the 2040 Trustees Report.
Males

{},,,,,,,o,,
Year,x,q(x),l(x),d(x),L(x),T(x),e(x),D(x),a(x)
2030,0,0.01,100000,1000,99100,7000000,70.00,100000,30.1
2030,1,0.002,99000,198,98901,6900900,69.71,96000,30.2
"""


def test_ssa(read):
    frame = read(SSA.format(""))
    assert " ".join(frame) == "sex year age width qx lx dx Lx Tx ex"
    assert rows_of(frame, "sex year Lx") == [["male", 2030, 99100], ["male", 2030, 98901]]
    assert_frame_equal(read(SSA.format("").replace(",", "  ")), frame)
    assert rows_of(read(SSA.format("Birth")), "cohort year") == [[2030, 2030], [2030, 2031]]
    with pytest.raises(ValueError, match="truncated"):
        read(SSA.format("")[:-30])


def test_keywords_beside_a_publisher(read):
    text = SSA.format("")
    frame = read(text, columns={"a(x)": "annuity"}, skip_lines=[6], publisher="ssa")
    assert rows_of(frame, "sex age annuity") == [["male", 1, 30.2]]
    assert "sex" in read(text.replace("Trustees", "Board"), publisher="ssa")
    # Keywords that are enough on their own keep their meaning.
    assert "Dx" in read(text, columns={"D(x)": "Dx", "a(x)": None}).columns.str.replace("_", "")


@pytest.mark.parametrize(
    ("who", "sex"), [("non-Hispanic females", "female"), ("the total population", "total")]
)
@pytest.mark.parametrize("symbols", ["qx lx dx Lx Tx ex", "q(x) l(x) d(x) L(x) T(x) e(x)"])
def test_nchs(save_book, who, sex, symbols):
    rows = [
        [f"Table 7. Life table for {who}: Utopia, 2033"],
        [None, "Probability of dying", "Number surviving"],
        ["Age (years)", *symbols.split()],
        ["0\u20131", 0.1, 100000, 10000, 92000, 992000, 9.92],
        ["1 and over", 1, 90000, 90000, 900000, 900000, 10],
    ]
    frame = mg.read_table(save_book({"T": rows}))
    assert rows_of(frame, "sex year width dx") == [[sex, 2033, 1, 10000], [sex, 2033, INF, 90000]]


@pytest.mark.parametrize(
    "body",
    [
        ";männlich;;;;weiblich;;;\n;Q [q(x)];;Leben [e(x)];;Q [q(x)];;Leben [e(x)];\n"
        ";Ziffer;;Jahre\n2030/32;;\n0 Jahre;0,002;e;80,1;e;0,001;e;85,2;e\n"
        "2031/33;;\n0 Jahre;0,004;e;80,1;e;0,003;p;85,2;e",
        ";;Male;Male;Female;Female\n;;Q [q(x)];Life [e(x)];Q [q(x)];Life [e(x)]\n"
        "2030/32;0 years;0.002;80.1;0.001;85.2\n2031/33;0 years;0.004;80.1;0.003;85.2",
        ";;Q [q(x)];Life [e(x)]\n;;rate;years\n2030/32;;;\nMale;0 years;0.002;80.1\n"
        "Female;0 years;0.001;85.2\n2031/33;;;\nMale;0 years;0.004;80.1\nFemale;0 years;0.003;85.2",
    ],
)
def test_destatis(read, body):
    frame = read(
        f"Tabelle: 12621-0001\nUtopia, Jahre, Alter;;\n{body}\n____\nStand: 2035", saved_as="cp1252"
    )
    assert frame["qx"].tolist() == [0.001, 0.003, 0.002, 0.004]
    assert rows_of(frame, "sex year year_width ex")[1] == ["female", 2031, 3, 85.2]


@pytest.mark.parametrize("edition", ["a row for each quantity", "a column for each"])
def test_destatis_flat(read, edition):
    quantities = ["Sterbewahrscheinlichkeit [q(x)]", "Überleben [p(x)]", "Lebenserwartung [e(x)]"]
    cells = {
        "GESW;weiblich;ALT001;1 Jahr": ["0,0001", "0,9999", "84,3"],
        "GESM;männlich;ALT000;0 Jahre": ["0,002", "0,998", "80,1"],
        "GESW;weiblich;ALT000;0 Jahre": ["0,001", "0,999", "85,2"],
    }
    start = "12621;Sterbetafeln;JAHRZ;2030/32;DG;Deutschland"
    if edition == "a column for each":
        labels = [f"{i}_Auspraegung_{part}" for i in "123" for part in ("Code", "Label")]
        tops = [f"LEB__{q.replace(' ', '_')}__{end}" for q in quantities for end in ("Ziffer", "q")]
        lines = [["Statistik_Code;Statistik_Label;Zeit_Code;Zeit", *labels, *tops]]
        lines += [[start, key, *(f"{value};e" for value in row)] for key, row in cells.items()]
    else:
        labels = [f"{i}_variable_attribute_{part}" for i in "123" for part in ("code", "label")]
        tops = ["value;value_unit;value_variable_label;value_q"]
        lines = [["statistics_code;statistics_label;time_code;time", *labels, *tops]]
        for key, row in cells.items():
            lines += [
                [start, key, v, "Ziffer", q, "e"] for v, q in zip(row, quantities, strict=True)
            ]
    frame = read("\n".join(map(";".join, lines)))
    assert " ".join(frame) == "sex year year_width age width qx ex"
    assert rows_of(frame, "sex year age qx ex") == [
        ["female", 2030, 0, 0.001, 85.2],
        ["female", 2030, 1, 0.0001, 84.3],
        ["male", 2030, 0, 0.002, 80.1],
    ]


def test_insee_by_year(save_book):
    def sheet(title):
        return [
            [f"Quotients de mortalité par sexe et âge, {title}"],
            ["Année", "Pour 100 000 (âge atteint dans l'année)"],
            [None, "0 an", "1 an", "2 ans"],
            ["2030 (p)", 300, 50, 20],
            ["Source : Insee"],
        ]

    path = save_book({"a": sheet("France - Femmes"), "b": sheet("France métropolitaine - Femmes")})
    assert mg.read_table(path)["area"].tolist() == ["France"] * 3 + ["France métropolitaine"] * 3
    frame = mg.read_table(path, sheet="a")
    assert " ".join(frame) == "sex year age width qx"
    assert rows_of(frame, "age width qx") == [[0, 0.5, 0.003], [0.5, 1, 0.0005], [1.5, 1, 0.0002]]


@pytest.mark.parametrize(
    "headers",
    [
        ["Nombre de survivants", "Quotient de mortalité", "Espérance de vie"],
        ["S(x)", "Q(x, x+1)", "E(x)"],
    ],
)
def test_insee_by_period(save_book, headers):
    rows = [
        ["Table de mortalité triennale - Années de 2030 à 2032"],
        ["Âge", "Ensemble", None, None, "Hommes", None, None, "Femmes"],
        [None, *headers * 3],
        ["0 ", "nd ", "nd ", "nd ", 100000, 400, 80.5, 100000, 300, 85.5],
        ["Source : Insee"],
    ]
    frame = mg.read_table(save_book({"2032": rows}))
    assert rows_of(frame, "sex year qx ex") == [
        ["female", 2030, 0.003, 85.5],
        ["male", 2030, 0.004, 80.5],
    ]


@pytest.mark.parametrize(
    "text",
    [
        ',," 2030"," 2030"," 2025"," 2025"\nIndicator,Age Group, Male, Female, Male, Female\n'
        "nqx - dying, &lt;1 year,0.2,0.1,0.4,0.3\nlx - alive, &lt;1 year,1e5,1e5,1e5,1e5",
        "Indicator,Location,Period,Dim1 type,Dim1,Dim2,FactValueNumeric,Value\n"
        + "".join(
            f"nqx - dying,Utopia,{year},Sex,{sex},<1 year,{qx},0\n"
            for year, sex, qx in [
                (2030, "Male", 0.2),
                (2030, "Female", 0.1),
                (2025, "Male", 0.4),
                (2025, "Female", 0.3),
            ]
        ),
    ],
)
def test_who(read, text):
    assert rows_of(read(text), "year qx") == [[2025, 0.3], [2030, 0.1], [2025, 0.4], [2030, 0.2]]


def test_eurostat_life_tables(read):
    text = (
        "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2030 \t2031 \n"
        "A,PROBDEATH,F,Y84,XA\t0.1 ep\t0.2 \nA,PROBDEATH,F,Y85,XA\t: \t0.3 b\n"
        "A,PROBDEATH,F,Y_GE85,XA\t1 \t: z\nA,PROBDEATH,F,Y_GE86,XA\t: \t1 \n"
        "A,PROBSURV,F,Y84,XA\t0.9 \t0.8 \nA,LIFEXP,F,Y_GE85,XA\t6 \t: \n"
        "A,LIFEXP,F,Y_GE86,XA\t: \t5\n"
    )
    frame = read(text)
    assert " ".join(frame) == "sex year age width qx ex geo"
    assert rows_of(frame, "age width qx") == [
        [84, 1, 0.1],
        [85, INF, 1],
        [84, 1, 0.2],
        [85, 1, 0.3],
        [86, INF, 1],
    ]
    assert_allclose(mg.LifeTable.from_frame(frame).life_expectancy(85).iloc[0], 6)


def test_eurostat_counts(read):
    lines = [
        "Y_LT1,XA\t9",
        "Y1,XA\t:",
        "Y_OPEN,XA\t5",
        "Y_LT1,XB\t8",
        "Y1,XB\t7",
        "Y_OPEN,XB\t6",
        "TOTAL,XB\t21",
    ]
    text = "unit,sex,age,geo\\time\t2030\n" + "".join(f"NR,M,{line}\n" for line in lines)
    with pytest.raises(ValueError, match="content="):
        read(text)
    frame = read(text, "estat_demo_magec.tsv")
    assert rows_of(frame, "age width deaths") == [
        [0, 1, 9],
        [1, INF, 5],
        [0, 1, 8],
        [1, 1, 7],
        [2, INF, 6],
    ]
    assert_frame_equal(read(text, content="deaths"), frame)


@pytest.mark.parametrize(
    "cells",
    [
        "A,DEATHRATE,F,Y_LT1,XA",
        "A:Annual,DEATHRATE:Death rate (Mx),F:Females,Y_LT1:Less than 1 year,XA:Utopia",
    ],
)
def test_eurostat_sdmx(read, cells):
    text = (
        "DATAFLOW,LAST UPDATE,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        f"ESTAT:DEMO_MLIFETABLE(1.0),01/02/35 23:00:00,{cells},2030,0.004,e"
    )
    assert read(text).iloc[0].tolist() == ["female", 2030, 0, 1, 0.004, "XA"]


@pytest.mark.parametrize("separator", ["\t", ","])
def test_wonder(read, separator):
    text = """"Notes"|"State"|"State Code"|"Ten-Year Age Groups"|"Ten-Year Age Groups Code"|"Sex"|\
"Sex Code"|"Year"|"Year Code"|Deaths|Population|Crude Rate|% of Total Deaths
|"Utopia"|"01"|"< 1 year"|"1"|"Male"|"M"|"2030 (provisional)"|"2030"|30|10000|3.0|75%
|"Utopia"|"01"|"1-4 years"|"1-4"|"Male"|"M"|"2030 (provisional)"|"2030"|10|40000|Unreliable|25%
|"Utopia"|"01"|"5+ years"|"5+"|"Male"|"M"|"2030 (provisional)"|"2030"|Suppressed|\
Not Applicable|Suppressed|
"Total"|"Utopia"|"01"|||||||40|50000|0.8|100%
"---"
"Calculate Rates Per: 1,000"
""".replace("|", separator)
    frame = read(text)
    assert list(frame)[4:] == ["deaths", "rate", "population", "State", "State Code"]
    assert_array_equal(frame[["deaths", "rate"]].T, [[30, 10, np.nan], [0.003, 10 / 40000, np.nan]])


SOA_CSV = """Table Name:,"Utopia Select - Male, ANB"
Table Identity:,0
Content Type:,Insured Lives Mortality
Table # ,1
Scaling Factor:,0
"Row, Column (if applicable)->AxisName:",Age,Duration
Row\\Column,1,2
40,0.001,0.002
41,0.003,
Table # ,2
"Row, Column (if applicable)->AxisName:",Age,
Row\\Column,1,
42,0.004,
"""
SOA_XML = """<?xml version="1.0" encoding="utf-8"?>
<XTbML><ContentClassification><TableIdentity>0</TableIdentity>
<ContentType>Insured Lives Mortality</ContentType><TableName>Utopia Select - Male, ANB</TableName>
</ContentClassification><Table><MetaData><ScalingFactor>0</ScalingFactor>
<AxisDef><AxisName>Age</AxisName></AxisDef><AxisDef><AxisName>Duration</AxisName></AxisDef>
</MetaData><Values><Axis t="40"><Axis><Y t="1">0.001</Y><Y t="2">0.002</Y></Axis></Axis>
<Axis t="41"><Axis><Y t="1">0.003</Y><Y t="2"></Y></Axis></Axis></Values></Table>
<Table><MetaData><AxisDef><AxisName>Age</AxisName></AxisDef></MetaData>
<Values><Axis><Y t="42">0.004</Y></Axis></Values></Table></XTbML>"""


@pytest.mark.parametrize("text", [SOA_CSV, SOA_XML])
def test_soa(read, text):
    frame = read(text)
    assert set(frame["sex"]) == {"male"}
    assert rows_of(frame, "duration age qx") == [
        [1, 40, 0.001],
        [1, 41, 0.003],
        [2, 41, 0.002],
        [3, 42, 0.004],
    ]
    assert "sex" not in read(text.replace("Male", "80% Male"))
    with pytest.raises(ValueError, match="'Claim Incidence', not mortality"):
        read(text.replace("Insured Lives Mortality", "Claim Incidence"))


@pytest.mark.parametrize(
    "text", [SOA_XML[:-30], SOA_XML.replace("<XTbML>", '<!DOCTYPE XTbML [<!ENTITY a "b">]><XTbML>')]
)
def test_xml_that_is_damaged_or_declares_entities(read, text):
    with pytest.raises(ValueError, match="damaged or unsafe"):
        read(text)


@pytest.mark.parametrize(
    "name", ["destatis", "insee_triennale", "istat", "nchs", "ons", "ssa", "who"]
)
def test_real_tables_give_their_life_expectancy(real_data, name):
    frame = mg.read_table(next((real_data / "official").glob(f"{name}*")))
    found = mg.LifeTable.from_frame(frame).life_expectancy()
    assert_allclose(found, frame.query("age == 0")["ex"], atol=0.011)


def test_insees_real_quotients_give_its_life_expectancy(real_data):
    quotients, published = (
        mg.read_table(real_data / "official" / f"insee_{name}.xlsx")
        for name in ("quotients", "esperance")
    )
    found = mg.LifeTable.from_frame(quotients).life_expectancy()
    errors = found - published.query("age == 0").set_index(found.index.names)["ex"]
    # The published figures have one decimal, and come from other quotients, by age last birthday.
    assert abs(errors.mean(skipna=False)) < 0.01
    assert errors.abs().max() < 0.09
    # Its three-year tables have four decimals, and show what is not rounding.
    exact = mg.read_table(real_data / "official" / "insee_triennale_strict.xlsx").query("age == 0")
    for sex in ("female", "male"):
        yearly = found.xs("France métropolitaine", level="area").xs(sex, level="sex")
        stated = exact[exact["sex"] == sex].set_index("year")["ex"]
        assert_allclose(yearly.rolling(3).mean().shift(-2)[stated.index], stated, atol=0.03)


@pytest.mark.parametrize("name", ["soa_t17", "soa_t1152"])
def test_the_soas_two_real_formats_agree(real_data, name):
    csv, xml = (mg.read_table(real_data / "official" / f"{name}.{end}") for end in ("csv", "xml"))
    assert_frame_equal(csv, xml)
