"""The life tables of the World Health Organization's Global Health Observatory."""

import re

from mortglm.io.assemble import ParsedTable
from mortglm.io.labels import label_kind, normalize
from mortglm.io.publishers.page import ColumnNames, Page
from mortglm.io.sheets import cell_at

# The headers of its several kinds of export.
_HEADERS = {
    "quantity": r"indicator|gho \(display\)",
    "country": r"location|country( \(display\))?",
    "year": r"period|year( \(display\))?",
    "sex": r"dim1|sex( \(display\))?",
    "age": r"dim2|age ?group( \(display\))?",
    "value": r"factvaluenumeric|numeric",
}
_SYMBOLS = {symbol.lower(): symbol for symbol in ("nMx", "nqx", "lx", "ndx", "nLx", "Tx", "ex")}


def _with_usual_case(indicator: str) -> str:
    """Spell the symbol that starts an indicator as the WHO does, so that nLx differs from lx."""
    symbol, dash, description = indicator.partition(" - ")
    return _SYMBOLS.get(symbol.lower(), symbol) + dash + description


def read_who(page: Page) -> ParsedTable:
    """Read a row for each number, or a row for each quantity and age with years across the top."""
    names: ColumnNames = {}
    for position, header in enumerate(page.header):
        for name, pattern in _HEADERS.items():
            if re.fullmatch(pattern, normalize(header)):
                names[position] = name
        if names.get(position) == "age":
            page.rewrite(position, lambda cell: cell.replace("&lt;", "<"))
        if names.get(position) == "quantity":
            page.rewrite(position, _with_usual_case)
    if "value" in names.values():
        return page.read(names, quantity_column="quantity", decimal=page.decimal_mark(names))

    # Years and sexes run across the top, in the header and in the rows above it.
    value_positions = [
        position
        for position, header in enumerate(page.header)
        if label_kind(header) in ("sex", "year")
    ]
    upper_lines = []
    for line, row in page.rows_above().items():
        has_empty_corner = all(cell_at(row, position) == "" for position in names)
        if has_empty_corner and any(map(label_kind, row)):
            upper_lines.append(line)
    return page.read(
        names,
        header_lines=[*upper_lines, page.header_line],
        parsed_positions=value_positions,
        quantity_column="quantity",
        decimal=page.decimal_mark(value_positions),
    )
