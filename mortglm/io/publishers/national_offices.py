"""The life tables of the ONS (UK), SSA and NCHS (US), Destatis (Germany) and INSEE (France)."""

import re

from mortglm.io.assemble import ParsedTable
from mortglm.io.labels import label_kind, normalize, parse_age
from mortglm.io.numbers import is_number
from mortglm.io.publishers.page import ColumnNames, Page, single_sex_in
from mortglm.io.publishers.symbols import life_table_columns, symbol_columns, symbol_in
from mortglm.io.sheets import cell_at
from mortglm.io.vocabulary import AGE_REACHED, unit_in

# The columns of a flat file that hold the year, or the label of a variable's value.
_DESTATIS_LABELS = re.compile(r"time|zeit|\d_(variable_attribute_label|auspraegung_label)")
_DESTATIS_FLAG = r"^(p|r|s|v|\(\))$"  # all but "e", which marks a final value
_INSEE_QUANTITIES = {
    "lx": r"(?i)^(nombre de )?surviv|^S ?\(x",
    "qx": r"(?i)\bquotients? de mortalit|^Q ?\(x",
    "ex": r"(?i)esp.rances? de vie|^E ?\(x",
}
_INSEE_QUOTIENTS_PER = 100_000  # unless the sheet says otherwise


def _period_in(text: str) -> str | None:
    """Return the first year or period of a text, as "2020" or "2018-2020"."""
    match = re.search(r"(?<!\d)((?:19|20)\d\d)(?: ?(?:-|a|to) ?(\d{4}|\d\d))?(?!\d)", text)
    return "-".join(filter(None, match.groups())) if match else None


def read_ons(page: Page) -> ParsedTable:
    """Read one period, with the tables of males and females side by side."""
    _, _, after_years = page.title().rpartition("years")
    period = _period_in(after_years) or _period_in(page.source_names)
    names = life_table_columns(page, symbol_columns(page, page.header))
    return page.read(names, year=period, open_last=False)


def read_ssa(page: Page) -> ParsedTable:
    """Read the tables of one sex, by calendar year or by year of birth."""
    title = page.title()
    by_cohort = re.search(r"\bbirth\b|cohort", title) is not None
    names = life_table_columns(page, symbol_columns(page, page.header, has_mx=False))
    years = [position for position, cell in enumerate(page.header) if "year" in normalize(cell)]
    names[years[0]] = "cohort" if by_cohort else "year"
    return page.read(
        names,
        sex=single_sex_in(title),
        across="cohort" if by_cohort else None,
        decimal=page.decimal_mark(names),
    )


def read_nchs(page: Page) -> ParsedTable:
    """Read a table with a title such as "Life table for males: United States, 2021"."""
    _, _, subject = page.title().partition("life table for")
    population, _, place_and_year = subject.partition(":")
    names = life_table_columns(page, symbol_columns(page, page.header))
    sex = single_sex_in(population) or "total"
    return page.read(names, sex=sex, year=_period_in(place_and_year))


def read_destatis(page: Page) -> ParsedTable:
    """Read a table of GENESIS, as it is laid out on the screen or as a flat file."""
    headers = [normalize(header) for header in page.header]
    if any(re.fullmatch(r"statisti(cs|k)_code", header) for header in headers):
        return _read_destatis_flat(page, headers)

    names = life_table_columns(page, symbol_columns(page, page.header))
    names |= _destatis_label_columns(page, names)
    other_positions = [position for position in range(len(page.header)) if position not in names]
    page.take_flags(_DESTATIS_FLAG, other_positions)
    for position in other_positions:
        page.rewrite(position, lambda _: "")  # a year labels the rows below only if it is alone

    has_sexes = any(name == "sex" or " " in name for name in names.values())
    sex = None if has_sexes else single_sex_in(page.title())
    return page.read(names, sex=sex, single_ages=True)


def _destatis_label_columns(page: Page, names: ColumnNames) -> ColumnNames:
    """Find the columns of years and sexes, which have no headers, by their first cells."""
    age_position = next(position for position in names if names[position] == "age")
    has_ages_first = age_position < max(names)
    labels: ColumnNames = {}
    for position, cell in enumerate(page.rows[page.data_lines()[0]]):
        if position in names or cell_at(page.header, position) != "":
            continue
        is_flag = len(cell) <= 2
        is_value = is_number(cell) and position > age_position
        kind = None if is_flag or is_value else label_kind(cell)
        if kind is not None:
            labels[position] = kind
        elif has_ages_first and position < age_position:
            labels[position] = "year"  # it is written only above its rows
    return labels


def _read_destatis_flat(page: Page, headers: list[str]) -> ParsedTable:
    """Each variable has a code and a label. Quantities are a variable too, or else columns."""
    flag_positions = [position for position, header in enumerate(headers) if header.endswith("_q")]
    page.take_flags(_DESTATIS_FLAG, flag_positions)

    first_row = page.rows[page.data_lines()[0]]
    names: ColumnNames = {}
    for position, header in enumerate(headers):
        if _DESTATIS_LABELS.fullmatch(header):
            names[position] = label_kind(cell_at(first_row, position)) or "area"

    if "value_variable_label" not in headers:
        texts = [
            "" if position in flag_positions else header.replace("_", " ")
            for position, header in enumerate(page.header)
        ]
        return page.read(names | symbol_columns(page, texts), single_ages=True)

    quantity_position = headers.index("value_variable_label")
    names[quantity_position] = "quantity"
    names |= {position: "value" for position, header in enumerate(headers) if header == "value"}
    labels = {cell_at(row, quantity_position) for row in page.rows.values()}
    replace = {"quantity": {label: symbol_in(label) for label in labels}}
    return page.read(names, quantity_column="quantity", replace=replace, single_ages=True)


def _insee_quantity(text: str) -> str | None:
    names = (name for name, pattern in _INSEE_QUANTITIES.items() if re.search(pattern, text))
    return next(names, None)


def read_insee(page: Page) -> ParsedTable:
    """Read a whole life table for one period, or one quantity by year and age."""
    page.take_flags("^(nd)$", range(len(page.header)))  # "non disponible"
    title = page.title()
    words = f"{title} {normalize(' '.join(page.header))}"
    age_basis = "reached" if AGE_REACHED.search(words) else None
    unit = unit_in(words)
    units = {"qx": 1 / (_INSEE_QUOTIENTS_PER if unit is None else unit.size)}

    if "2 ans" not in map(normalize, page.header):
        by_position = dict(enumerate(map(_insee_quantity, page.header)))
        quantities = {position: name for position, name in by_position.items() if name}
        period = _period_in(title) or _period_in(page.source_names)
        names = life_table_columns(page, quantities)
        return page.read(names, year=period, units=units, age_basis=age_basis)

    names = {position: header for position, header in enumerate(page.header) if parse_age(header)}
    first_row = page.rows[page.data_lines()[0]]
    years = [
        position
        for position, cell in enumerate(first_row)
        if position not in names and label_kind(cell) == "year"
    ]
    names[years[0] if years else 0] = "year"
    area = "France métropolitaine" if "metropolitaine" in title else "France"
    names[_append_area(page, area)] = "area"

    content = _insee_quantity(title)
    return page.read(
        names,
        across="age",
        content=content,
        sex=single_sex_in(title),
        units=units if content == "qx" else {},
        age_basis=age_basis,
    )


def _append_area(page: Page, area: str) -> int:
    """Add a column that names the area to the header and the data, and return its position."""
    width = len(page.header)
    for line in page.data_lines():
        row = page.rows[line]
        if len(row) >= width:
            page.rows[line] = (*row[:width], area, *row[width:])
    page.rows[page.header_line] = (*page.header, "area")
    return width
