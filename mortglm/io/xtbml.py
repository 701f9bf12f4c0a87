"""XTbML."""

from itertools import chain
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from mortglm.io.files import require_size
from mortglm.io.numbers import cell_text
from mortglm.io.sheets import Row, Sheet


def xtbml_sheet(text: str) -> Sheet:
    """Lay the Society of Actuaries' XML out as its CSV of the same table is."""
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise ValueError(f"Its XML is damaged or unsafe: {error}. Download it again.") from error

    def stated(parent: Any, *labels: str) -> list[Row]:
        tags = {label: parent.iterfind(f".//{{*}}{label.replace(' ', '')}") for label in labels}
        return [(f"{label}:", *(cell_text(e.text) for e in tags[label])) for label in labels]

    rows = stated(root, "Table Name", "Table Identity", "Content Type")
    for table in root.iterfind("{*}Table"):
        rows += stated(table, "Table Description", "Scaling Factor", "AxisName", "MinScaleValue")
        values: dict[str, dict[str, str]] = {}
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for y in axis.iterfind(".//{*}Y"):
                row, column = (axis.get("t"), y.get("t")) if axis.get("t") else (y.get("t"), "1")
                values.setdefault(cell_text(row), {})[cell_text(column)] = cell_text(y.text)
        columns = list(dict.fromkeys(chain(*values.values())))
        require_size("Its table", 10 * len(values) * len(columns))
        rows.append(("Row\\Column", *columns))
        rows += [(row, *(cells.get(c, "") for c in columns)) for row, cells in values.items()]
    return Sheet("", lambda: enumerate(rows, 1))
