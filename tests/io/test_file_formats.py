"""Number formats and damage in workbooks, and files of other formats."""

import gzip
import re
import zipfile

import pandas as pd
import pytest

import mortglm as mg
from mortglm.io.workbooks import workbook_sheets

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

TABLE = [["age", "deaths"], [60, 12], [61, 14]]


def rewritten(path, change):
    with zipfile.ZipFile(path) as old:
        parts = {name: change(name, old.read(name)) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, part in parts.items():
            new.writestr(name, part)
    return path


@pytest.mark.parametrize(
    ("header", "cells", "values"),
    [
        ("qx (%)", [(0.0081, "0.00%"), (1, "0%")], [0.0081, 1]),
        ("qx", [(0.0081, "0.00%")], [0.0081]),
        ("qx (%)", [(0.0081, "0.00%"), 0.92, "1.5%"], [0.0081, 0.0092, 0.015]),
        ("qx (%)", [(0.81, '0.00"%"'), (0.92, r"0.00\%")], [0.0081, 0.0092]),
        ("qx", [(0.8, "0.0 \u2030")], [0.0008]),
        ("qx (%)", [(0.81, "0.00_%")], [0.0081]),
        ("exposure (thousands)", [(15000, "#,##0,"), (14, "#,##0")], [15000, 14000]),
        ("exposure (millions)", [(2_500_000, '0.0,,"m"')], [2_500_000]),
        ("exposure", [(15000, "#,##0,;[Red]-#,##0,")], [15000]),
    ],
)
def test_number_formats_count(save_book, header, cells, values):
    path = save_book({"a": [["age", header], *enumerate(cells, 60)]})
    assert mg.read_table(path).iloc[:, -1].tolist() == pytest.approx(values)


def test_a_titles_unit_is_that_of_the_numbers_as_shown(save_book):
    rows = [["Population (thousands)"], ["age", 2000, 2001], [60, (15000, "0,"), (16000, "0,")]]
    assert mg.read_table(save_book({"a": rows}))["population"].tolist() == [15000, 16000]


def test_a_format_may_mark_the_open_group(save_book):
    path = save_book({"a": [["age", "deaths"], [(99, '0" years"'), 1], [(100, '0"+"'), 2]]})
    assert mg.read_table(path)["width"].tolist() == [1, float("inf")]


def test_strict_open_xml(save_book):
    def strict(_, xml):
        for part in (b"spreadsheetml", b"officeDocument"):
            xml = xml.replace(
                b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/" + part
            )
        return xml

    assert mg.read_table(rewritten(save_book({"a": TABLE}), strict))["deaths"].tolist() == [12, 14]


@pytest.mark.parametrize("part", ["sheet1.xml", "workbook.xml", "styles.xml"])
def test_a_damaged_part(save_book, part):
    path = rewritten(
        save_book({"a": TABLE}), lambda n, xml: xml[:-150] if n.endswith(part) else xml
    )
    with pytest.raises(ValueError, match="damaged"):
        mg.read_table(path)


@pytest.mark.parametrize("row", [[62, "#REF!"], [62, "#VALUE!"], ["#REF!", 15]])
def test_an_error_in_a_cell(save_book, row):
    with pytest.raises(ValueError, match="Line 4: '#"):
        mg.read_table(save_book({"a": [*TABLE, row]}))


def test_other_formats_are_named(tmp_path):
    path, frame = tmp_path / "table", pd.DataFrame(TABLE[1:], columns=TABLE[0])
    writers = {"Stata": frame.to_stata, "JSON": frame.to_json, "HTML": frame.to_html}
    starts = {"Parquet": b"PAR1\0", "R data": gzip.compress(b"X\n\0\0\0\3"), "PDF": b"%PDF-1.4"}
    starts["XML"] = b'<?xml version="1.0"?><rows><note>Login counts</note></rows>'
    for kind in [*writers, *starts]:
        writers[kind](path) if kind in writers else path.write_bytes(starts[kind])
        with pytest.raises(ValueError, match=f"{kind}.* file, .*DataFrame"):
            mg.read_table(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match="OpenDocument"):
        mg.read_table(path)


def test_gzip_within_the_size_limit(tmp_path, monkeypatch):
    path = tmp_path / "table.csv.gz"
    path.write_bytes(packed := gzip.compress(b"age,deaths\n60,12" + b"\n" * 5000))
    assert mg.read_table(path)["deaths"].tolist() == [12]
    monkeypatch.setattr("mortglm.io.files.MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="too large"):
        mg.read_table(path)
    path.write_bytes(packed[:20])
    with pytest.raises(ValueError, match="damaged gzip"):
        mg.read_table(path)


@pytest.mark.parametrize(
    ("header", "number_format", "values"),
    [
        ("qx (%)", '[<0.0001]"small";0.00%', [0.00005, 0.02]),
        ("qx (%)", "[Red][>0.5]0%;[Blue]0.00%", [0.02, 0.6]),
        ("qx (%)", '"a;b"0.0%;;"-"', [0, 0.02]),
        ("improvement (%)", "0.0%;[Red]-0.0%", [0.01, -0.02]),
        ("exposure (thousands)", '[=0]"nil";[<500]"<1";#,##0,', [0, 400, 15000]),
        ("deaths", '[<5]"<5";0', [3, 12]),
    ],
)
def test_the_section_of_a_format_that_applies(save_book, header, number_format, values):
    cells = [(value, number_format) for value in values]
    path = save_book({"a": [["age", header], *enumerate(cells, 60)]})
    assert mg.read_table(path).iloc[:, -1].tolist() == pytest.approx(values)


@pytest.mark.parametrize("number_format", ['[>=90]0"+";0', '[=90]"90 and over";0', '[<90]0;">="0'])
def test_a_condition_may_mark_the_open_group(save_book, number_format):
    rows = [[(age, number_format), 5] for age in (88, 89, 90)]
    widths = mg.read_table(save_book({"a": [TABLE[0], *rows]}))["width"]
    assert widths.tolist() == [1, 1, float("inf")]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*TABLE, ["=A3+1", "=B3"]], "Line 4: the age is a formula"),
        ([["age", 2030, 2031, "=C1+1"], [60, 1, 2, 3]], "header of column 4 is a formula"),
    ],
)
def test_a_label_that_was_never_calculated(save_book, rows, message):
    with pytest.raises(ValueError, match=message):
        mg.read_table(save_book({"deaths": rows}))


@pytest.mark.parametrize("stored", [b"<v />", b"", b"<v>0</v>"])
def test_a_number_that_was_never_calculated(save_book, stored):
    path = save_book({"a": [*TABLE, [62, "=B3+1"], ["Total", "=SUM(B2:B4)"]]})
    rewritten(path, lambda _, xml: re.sub(rb"<v ?/>|<v></v>", stored, xml))
    with pytest.warns(mg.DataWarning, match="lines 4, column 2 .* no stored result"):
        assert mg.read_table(path)["deaths"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("result", [0, 15])
def test_a_formula_with_its_result(save_book, result):
    def calculated(_, xml):
        xml = xml.replace(b'fullCalcOnLoad="1"', b"")
        return re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, xml)

    path = rewritten(save_book({"a": [*TABLE, [62, "=B3+1"]]}), calculated)
    assert mg.read_table(path)["deaths"].tolist() == [12, 14, result]


def test_escaped_characters(save_book):
    rows = [["Age_x000A_group", "Person_x000D__x000A_years"], ["85_x000D_\nand over", 7]]
    frame = mg.read_table(save_book({"a": rows}))
    assert frame.to_dict("list") == {"age": [85], "width": [float("inf")], "exposure": [7]}


def test_far_cells_do_not_widen_the_table(save_book):
    far = b'<row r="900000"><c r="XFC900000" s="0"/></row><row r="900001">'
    far += b'<c r="XFD900001" t="inlineStr"><is><t>Draft</t></is></c></row></sheetData>'
    path = rewritten(save_book({"a": TABLE}), lambda _, xml: xml.replace(b"</sheetData>", far))
    (sheet,) = workbook_sheets(path.read_bytes())
    assert sheet.rows[900001] == ("", "", "", "Draft")
    assert mg.read_table(path)["deaths"].tolist() == [12, 14]
