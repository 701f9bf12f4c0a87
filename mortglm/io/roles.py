"""Sorting a table's columns into keys (sex, year, age), values (a quantity) and extra columns."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.keys import DATE, PLACEHOLDERS, find_widths, require_clear_sexes
from mortglm.io.labels import is_total, is_unknown, normalize, parse_age
from mortglm.io.layout import FOOTNOTE_START, RawTable
from mortglm.io.long_frame import COUNTS, QUANTITIES
from mortglm.io.numbers import (
    NumberColumn,
    as_texts,
    distinct_texts,
    factorize_cells,
    is_number,
    is_zero_or_missing,
)
from mortglm.io.options import Options
from mortglm.io.vocabulary import PERIOD_HEADER, Column, parse_header, quantities_in, unit_in

#: The keys that may run across the top of a table.
ACROSS = ("sex", "year", "age")
_FORCE_OF_MORTALITY = re.compile(r"(?<![a-z])(mu|\u03bc)x?(?![a-z])|force of mortality|hazard")
# Words by which a title names a function of a quantity, and not the quantity itself.
_DERIVED = re.compile(
    r"\b(reductions?|ratios?|log|logit|ln)\b"
    r"|\b(cumulative|with|without|no|after|before|including|excluding)\b.*\b(improvement|scale)",
    re.I,
)
_FLAG_HEADER = re.compile(r"\b((foot)?notes?|flags?|status|symbols?|remarks?|comments?)\b")
_QUANTITY_CHOICES = listing(map(repr, QUANTITIES), most=len(QUANTITIES))
_YOUNG_UNTIL = 20  # a matrix that starts by this age may lack the column of the young
_USUAL_RADIX = 100_000


def key_columns(columns: list[Column]) -> dict[str, Column]:
    """Find the sex, year, cohort, age and width, as far as each has a column."""
    keys: dict[str, Column] = {}
    for column in columns:
        if column.name is None or column.name in QUANTITIES:
            continue
        first = keys.setdefault(column.name, column)
        # Tables set side by side each repeat the ages.
        if not _have_equal_cells(first, column):
            raise duplicate_error(first, column, columns)

    for column in columns:
        is_period = "year" not in keys and PERIOD_HEADER.fullmatch(column.text)
        if is_period and _all_cells_match(column, r"[12]\d{3}"):
            column.name = "year"
            keys["year"] = column

    if "age" in keys and "width" not in keys:
        widths = find_widths(columns, keys["age"])
        if widths is not None:
            keys["width"] = widths
    return keys


def _all_cells_match(column: Column, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in distinct_texts(column.cells))


def _have_equal_cells(one: Column, other: Column) -> bool:
    return one is other or as_texts(one.cells).equals(as_texts(other.cells))


def duplicate_error(first: Column, second: Column, columns: list[Column]) -> ValueError:
    """Return the error for two columns of one meaning. Only an exact copy may be dropped."""
    name = second.name
    has_sexes_or_ages = any(column.name == "sex" or column.sex or column.age for column in columns)

    renamed = {second.number: f"other {name}"}
    remedy = f"Keep the second under a name of its own, as in columns={renamed}"
    if _have_equal_cells(first, second):
        remedy = f"They are equal, so drop one with columns={{{second.number}: None}}"
    elif name not in QUANTITIES and first.text == second.text:
        ranges = _side_by_side_ranges(first, columns)
        remedy = f"If the table continues there, or another starts, say data_range={ranges}"
    elif name == "age":
        renamed = {second.number: "width"}
        remedy += f", or say columns={renamed} if it holds the lengths of the age groups"
    elif name in QUANTITIES and not has_sexes_or_ages:
        quantity = f"{name} {first.year.start}" if first.year else name
        names = dict.fromkeys([first.number, second.number], f"<sex> {quantity}")
        remedy += f", or give their sexes, as in columns={names}"
    return ValueError(
        f"Columns {first.number} ({first.text!r}) and {second.number} ({second.text!r}) are "
        f"duplicates by name: both hold {name}. {remedy}."
    )


def _side_by_side_ranges(key: Column, columns: list[Column]) -> list[str]:
    """Return the ranges, such as "A:C" and "D:F", of tables that each repeat a key's header."""
    from openpyxl.utils import get_column_letter

    starts = [column.number - key.number + 1 for column in columns if column.text == key.text]
    ends = [start - 1 for start in starts[1:]]
    ends.append(max(column.number for column in columns))
    return [
        f"{get_column_letter(start)}:{get_column_letter(end)}"
        for start, end in zip(starts, ends, strict=True)
    ]


def value_columns(
    table: RawTable, keys: dict[str, Column], source_names: list[str], options: Options
) -> list[Column]:
    """Find the columns of numbers, and name those headed only by a year, an age or a sex.

    `source_names` are the file's and the sheet's, which may say what the table holds.
    """
    _resolve_keys_given_twice(table.columns, keys)
    values = [column for column in table.columns if column.name in QUANTITIES]
    if options.quantity_column is not None:
        values = _split_by_quantity(table, keys, options)
    elif not values:
        values = _matrix_columns(table, keys, source_names, options)
    elif options.content and {column.name for column in values} != {options.content}:
        raise ValueError(
            "content= is for tables whose headers are only years, ages or sexes. Name the "
            "columns of this one with columns=."
        )

    if not any(column.sex in ("female", "male") for column in values):
        for column in values:
            column.sex = None  # "Total deaths" on their own are just deaths
    elif "sex" not in keys:
        _complete_sexes(values, table.columns, options)
    return _without_totals_over_years(values)


def _resolve_keys_given_twice(columns: list[Column], keys: dict[str, Column]) -> None:
    """Deal with headers that name a sex or a year, although a column holds that key."""
    for column in columns:
        for key in ACROSS:
            if key not in keys or column.name not in QUANTITIES:
                continue
            if getattr(column, key) == "total":
                column.sex = None
            elif getattr(column, key) is not None:
                column.name = None  # "Deaths 1990" beside a column of years is an extra column


def _without_totals_over_years(values: list[Column]) -> list[Column]:
    """Leave out a column such as "Total deaths", where the other headers name years."""
    names_with_years = {column.name for column in values if column.year}
    if not names_with_years:
        return values
    for column in values:
        if column.year:
            continue
        if not any(map(is_total, column.text.split())):
            raise ValueError(
                f"Column {column.text!r} names no year, though others do. Give it one, or a name "
                f"of its own, as in columns={{{column.number}: '{column.name} <year>'}}."
            )
        if column.name not in names_with_years:
            warn(f"Left out the column {column.text!r}, which names no year.")
    return [column for column in values if column.year]


def _complete_sexes(values: list[Column], columns: list[Column], options: Options) -> None:
    """Take the columns that name no sex, where others do, to be for both sexes."""
    require_clear_sexes(re.findall(r"\w+", " ".join(column.text for column in values)))
    _check_no_x_and_y(values, columns)

    # A column that says it is a total goes without a warning, if its parts are there.
    names_by_sex = {column.name for column in values if column.sex in ("female", "male")}
    dropped = [column for column in values if column.sex is None or column.name not in names_by_sex]
    if dropped and not options.total:
        first = dropped[0]
        warn(
            f"Left out {listing(dropped)}, taken to be for both sexes together. Say total=True to "
            f"keep it, or give its sex, as in columns={{{first.number}: '<sex> {first.name}'}}."
        )
    for column in values:
        if column.sex is None:
            column.sex = "total"


def _check_no_x_and_y(values: list[Column], columns: list[Column]) -> None:
    """Refuse the actuaries' custom of writing q_x for men and q_y for women."""
    names: dict[int, str] = {}
    for x_column in values:
        if x_column.symbol is None or x_column.sex or "x" not in x_column.text:
            continue
        quantity = x_column.name if x_column.name in ("qx", "mx", "lx") else "<quantity>"
        for y_column in columns:
            if y_column.text == x_column.text.replace("x", "y"):
                names[x_column.number] = f"male {quantity}"
                names[y_column.number] = f"female {quantity}"
    if names:
        raise ValueError(
            "The headers seem to use x for men and y for women. Give each column its sex and its "
            f"quantity, as in columns={names}."
        )


def _matrix_columns(
    table: RawTable, keys: dict[str, Column], source_names: list[str], options: Options
) -> list[Column]:
    """Find the columns headed only by a year, an age or a sex, and name their quantity."""
    values = _columns_across(table.columns, keys, options)
    if not values:
        raise _no_values_error([column.text for column in _unnamed(table.columns)], options)
    content = options.content
    if content is None:
        content = _infer_content(table.title, source_names, values)
    for column in values:
        column.name = content
    return values


def _unnamed(columns: list[Column]) -> list[Column]:
    """Return the columns that have a header, but one that names no key or quantity."""
    return [column for column in columns if column.name is None and column.text != ""]


def _columns_across(
    columns: list[Column], keys: dict[str, Column], options: Options
) -> list[Column]:
    """Return the columns headed by an age, or else a year or a sex, and remove their totals."""
    candidates = ["age", "year", "sex"]
    if options.across is not None:
        candidates = [options.across.replace("cohort", "year")]

    unnamed = _unnamed(columns)
    for key in candidates:
        values = [column for column in unnamed if getattr(column, key)]
        if key in keys or not values:
            continue
        for column in unnamed:
            if column in values:
                continue
            if is_unknown(column.text) and not all(
                map(is_zero_or_missing, distinct_texts(column.cells))
            ):
                warn(f"Left out the column {column.text!r}.")
            if is_total(column.text) or is_unknown(column.text):
                columns.remove(column)
            elif column.number > values[0].number:
                _check_not_damaged_label(column, key)
        return values
    return []


def _check_not_damaged_label(column: Column, key: str) -> None:
    """Refuse a header that starts as a number does, or is a date or one of Excel's errors."""
    if re.match(r"\W?\d|#", column.text) or DATE.fullmatch(column.text):
        raise ValueError(
            f"Column {column.number}, {column.text!r}, is no {key} that can be read. Say "
            f"columns={{{column.number}: '...'}} with {PLACEHOLDERS[key]} in place of the dots, "
            "or give None to drop it."
        )


def _no_values_error(headers: list[str], options: Options) -> ValueError:
    forces = [header for header in headers if _FORCE_OF_MORTALITY.search(normalize(header))]
    ages = [header for header in headers if parse_age(header)]
    if forces:
        remedy = (
            f"{forces[-1]!r} seems to be a force of mortality. Say columns={{{forces[-1]!r}: "
            "'rate'} if it holds over each age interval; at exact ages it is about half a year "
            "early."
        )
    elif len(ages) > 1 and options.across is None:
        remedy = (
            "If they are ages, and each row is a quantity, say across='age', quantity_column=1."
        )
    else:
        example = headers[-1] if headers else 2
        remedy = (
            f"Say what each holds, as in columns={{{example!r}: ...}}, with 'qx' for probabilities "
            "of death, 'rate' for central death rates, 'lx' for survivors, 'improvement' for "
            "yearly falls in mortality, or 'deaths' or 'exposure' for counts; "
            "or quantity_column= if a column names each row's quantity."
        )
    among = listing(map(repr, headers)) if headers else "its headers"
    return ValueError(
        f"Found no deaths, exposure, rates or life-table columns among {among}. {remedy}"
    )


def _infer_content(title: list[str], source_names: list[str], columns: list[Column]) -> str:
    """Take the quantity from the title and the names, if they agree and the numbers allow it."""
    texts = [line for line in title if not FOOTNOTE_START.match(line)] + source_names
    quantities: set[str] = set()
    for text in texts:
        quantities |= quantities_in(text)

    is_derived = any(_DERIVED.search(line) and quantities_in(line) for line in title)
    if len(quantities) == 1 and not is_derived:
        content = quantities.pop()
        if content not in COUNTS or _could_be_counts(content, title, source_names, columns):
            return content
    raise ValueError(
        "Cannot tell what the numbers are from the headers, the title or the file's name. "
        f"Say so with content=, one of {_QUANTITY_CHOICES}."
    )


def _could_be_counts(
    content: str, title: list[str], source_names: list[str], columns: list[Column]
) -> bool:
    """Whether the numbers can be the counts that a title or a name mentions."""
    if any(map(unit_in, title)):
        return True
    # "Population" in a name often says only whose mortality it is.
    names_mortality = re.search("mortalit|life|surviv", normalize(" ".join(source_names)))
    if content == "population" and names_mortality and not any(map(quantities_in, title)):
        return False

    samples = []
    for column in columns:
        readings = NumberColumn(column.cells.head(200)).values
        samples.append(np.fmax(readings["."], readings[","]))
    are_survivors = all(
        len(sample) > 1 and sample[0] == _USUAL_RADIX > sample[1] for sample in samples
    )
    values = pd.Series(np.concatenate(samples))
    are_mostly_fractions = (values[values > 0] < 1).mean() > 0.5
    return not (are_survivors or are_mostly_fractions)


def _split_by_quantity(table: RawTable, keys: dict[str, Column], options: Options) -> list[Column]:
    """Make a column of the rows of each quantity that the quantity column names."""
    columns = table.columns
    quantity_column = _pop_quantity_column(columns, options)
    mixed_columns = _mixed_columns(columns, keys, options)
    replacements = options.replacements(quantity_column.text, "quantity")
    texts = as_texts(quantity_column.cells)
    codes, labels = factorize_cells(texts.mask(texts == "").ffill())

    values = []
    for code, label in enumerate(labels):
        text = replacements.get(label, label)
        if text == "":
            continue
        if label in replacements:
            meaning = Column(text, text)
        else:
            meaning = parse_header(re.split(" [-\u2013] ", text)[0])  # "nqx - probability of ..."
        if meaning.name not in QUANTITIES:
            raise ValueError(
                f"Line {texts.index[codes == code][0]}: {text!r} is no known quantity. Say "
                f"replace={{'quantity': {{{label!r}: ...}}}} with one of {_QUANTITY_CHOICES} in "
                "place of the dots, or with None to leave those rows out."
            )
        for column in mixed_columns:
            part = replace(column, text=text, cells=column.cells[codes == code])
            values.append(
                replace(part, name=meaning.name, symbol=meaning.symbol, unit=meaning.unit)
            )
    if not values:
        raise ValueError(f"No row is left: {quantity_column} names no quantity.")
    table.columns = [column for column in columns if column not in mixed_columns] + values
    return values


def _pop_quantity_column(columns: list[Column], options: Options) -> Column:
    for column in columns:
        if options.quantity_column in (column.text, column.number):
            columns.remove(column)
            return column
    headers = [column.text for column in columns]
    raise ValueError(f"quantity_column={options.quantity_column!r} is none of {headers}.")


def _mixed_columns(
    columns: list[Column], keys: dict[str, Column], options: Options
) -> list[Column]:
    """Return the columns of numbers in a table whose rows hold different quantities."""
    candidates = [column for column in columns if column.text and column not in keys.values()]
    across = _columns_across(columns, keys, options)
    if across:
        return across
    called_value = [column for column in candidates if normalize(column.text) == "value"]
    if called_value:
        return called_value
    if len(candidates) == 1:
        return candidates
    raise ValueError(
        f"Cannot tell which of {listing(repr(column.text) for column in candidates)} holds the "
        "numbers. Name it with columns={<its header>: 'value'}."
    )


def extra_columns(columns: list[Column], options: Options) -> dict[str, Column]:
    """Name the columns that are no keys or values, less dropped and empty ones and row numbers."""
    extras: dict[str, Column] = {}
    for column in columns:
        is_dropped = column.text == "" and not column.is_understood
        if column.name is not None or is_dropped:
            continue
        if re.fullmatch(r"(Unnamed: \d+)?", column.text):
            if _holds_row_numbers(column):
                _warn_unless_consecutive(column)
                continue
            if _all_cells_match(column, ""):
                continue
            _check_not_split_numbers(column)
        _check_not_quantity_names(column, options)

        name = column.text or f"column {column.number}"
        if name in extras:
            name = f"{name} ({column.number})"
        extras[name] = column
    return extras


def _holds_row_numbers(column: Column) -> bool:
    if column.number != 1 or not column.cells.is_unique:
        return False
    return column.cells.dtype == int or _all_cells_match(column, r"\d+")


def _warn_unless_consecutive(row_numbers: Column) -> None:
    steps = row_numbers.cells.astype(int).diff().dropna()
    if (steps != 1).any():
        warn(
            "Left out column 1, which has no header, as row numbers. Say "
            "columns={1: '<name>'} to keep it, or columns={1: None} to confirm."
        )


def _check_not_split_numbers(column: Column) -> None:
    if _all_cells_match(column, r"\d{3}([.,]\d+)?|"):
        raise ValueError(
            f"Column {column.number} has no header, and looks like the rest of numbers that were "
            "split at a comma. Put those numbers in quotation marks, or name the column "
            f"with columns={{{column.number}: '<name>'}}."
        )


def _check_not_quantity_names(column: Column, options: Options) -> None:
    """Refuse an extra column that names a different quantity in different rows."""
    labels = [str(cell).partition(" - ")[0] for cell in column.cells.unique()[:20]]
    names = {label: parse_header(label).name for label in labels if label}
    # The letters d, e and q also mark footnotes, so they count only where nothing else stands.
    are_all_quantities = all(name in QUANTITIES for name in names.values())
    if not are_all_quantities or _FLAG_HEADER.search(normalize(column.text.replace("_", " "))):
        names = {label: name for label, name in names.items() if len(label) > 1}

    quantities = sorted(name for name in QUANTITIES if name in names.values())
    if len(quantities) > 1:
        remedy = f"Say quantity_column={column.number}."
        if options.quantity_column is not None:
            remedy = f"If it only describes them, drop it with columns={{{column.number}: None}}."
        raise ValueError(
            f"Column {column.text!r} says the rows mix {listing(quantities)}. {remedy}"
        )


def warn_of_unread_columns(
    extras: list[Column], values: list[Column], keys: dict[str, Column]
) -> None:
    """Warn of extra columns of numbers that seem to belong to the years, ages or sexes across."""
    for key in ACROSS:
        if key in keys or getattr(values[0], key) is None:
            continue
        unread = [
            column
            for column in extras
            if not column.is_stated
            and _seems_to_belong(column, values, key)
            and _has_numbers(column)
        ]
        if not unread:
            continue
        number = unread[0].number
        label = f"<{key}>" if _is_matrix(values) else f"<quantity> <{key}>"
        warn(
            f"The numbers of {listing(unread)} were not read with those of the other {key} "
            f"columns, and are kept as they stand. Say columns={{{number}: {label!r}}} to read "
            f"them so, or columns={{{number}: '<name>'}} to confirm."
        )


def _is_matrix(values: list[Column]) -> bool:
    """Whether the headers of the values are only years, ages or sexes."""
    return all(parse_header(column.text).name is None for column in values)


def _seems_to_belong(column: Column, values: list[Column], key: str) -> bool:
    """Whether an extra column's header, or its place, is that of a year, an age or a sex."""
    if getattr(column, key) not in (None, "total"):
        return True
    if not _is_matrix(values):
        return False
    first = values[0]
    last = values[-1]
    if first.number < column.number < last.number:
        return True
    if key == "year":
        if last.name == "improvement" and column.number == last.number + 1:
            return True  # a scale often ends with its ultimate rates
        return re.search(r"\b(1[5-9]|2[0-2])\d\d\b", column.text) is not None
    if first.age is None or last.age is None:
        return False
    lacks_young = 0 < first.age.start <= _YOUNG_UNTIL
    lacks_old = last.age.end < np.inf
    return (lacks_young and column.number == first.number - 1) or (
        lacks_old and column.number == last.number + 1
    )


def _has_numbers(column: Column) -> bool:
    return any(map(is_number, distinct_texts(column.cells.head(200))))
