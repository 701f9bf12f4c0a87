"""The keywords with which a user, or a publisher's declaration, says how a table is laid out."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from mortglm._messages import label, require_choice, require_count
from mortglm.io.labels import PARSERS, SEXES, normalize, parse_age, parse_year
from mortglm.io.long_frame import QUANTITIES
from mortglm.io.numbers import DECIMAL_MARKS
from mortglm.io.vocabulary import AGE_SHIFTS, Column, parse_header

#: Keywords of `read_table` by name, from which `Options` are made.
Keywords: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, which describes them. What is None is worked out."""

    separator: str | None = None
    header_rows: Sequence[int] | None = None
    data_range: Sequence[str] = ()
    skip_lines: Collection[int] = ()
    across: str | None = None
    quantity_column: str | int | None = None
    content: str | None = None
    columns: Mapping[str | int, str | None] = field(default_factory=dict)
    decimal: str | None = None
    units: Mapping[str, float] = field(default_factory=dict)
    replace: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    sex: str | None = None
    year: int | str | None = None
    age_basis: str | None = None
    single_ages: bool | None = None
    open_last: bool | None = None
    total: bool = False

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, [None, *DECIMAL_MARKS])
        require_choice("content", self.content, [None, *QUANTITIES])
        require_choice("across", self.across, [None, *PARSERS])
        require_choice("age_basis", self.age_basis, [None, *AGE_SHIFTS])
        require_choice("sex", self.sex, [None, *SEXES])
        for line in self.header_rows or ():
            require_count("Each of header_rows", line)
        if self.year is not None and not parse_year(label(self.year)):
            raise ValueError(f"year must be such as 2020 or '2018-2020', not {self.year!r}.")
        if not all(isinstance(cells, str) for cells in self.data_range):
            raise ValueError(f"data_range must be text such as 'B3:F90', not {self.data_range}.")
        if self.separator is not None and not _is_separator(self.separator):
            raise ValueError(f"separator must be one character, such as ';': {self.separator!r}.")
        if not all(isinstance(pairs, Mapping) for pairs in self.replace.values()):
            raise ValueError("replace= takes a dict for each column, as in {'deaths': {'-': 0}}.")
        for name, factor in self.units.items():
            # Some scales write a fall in mortality as a negative number.
            size = abs(factor) if name == "improvement" else factor
            if not 0 < size < math.inf:
                raise ValueError("units= takes positive factors, as in {'rate': 0.001}.")

    def column(self, text: str, number: int = 0) -> Column:
        """Parse a header, unless `columns` names it by its text or by its number from 1."""
        column = parse_header(text)
        for key, name in self.columns.items():
            # The spelling must be exact, since "Ex" and "ex" may both be there.
            if (number > 0 and key == number) or str(key).strip() == text:
                column = _renamed(column, name)
                column.is_stated = True
                break
        column.number = number
        return column

    def replacements(self, *names: str | None) -> dict[str, str]:
        """Return the cells to be read as others in a column of these names; "" is missing."""
        normalized_names = {normalize(name) for name in names if name}
        replacements = {}
        for name, pairs in self.replace.items():
            if normalize(name) in normalized_names:
                for old, new in pairs.items():
                    replacements[label(old)] = "" if new is None else label(new)
        return replacements


def _is_separator(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _renamed(column: Column, name: str | None) -> Column:
    """Return the column under the name that `columns` gives it. None drops the column."""
    if not name:
        return Column("", is_understood=False)
    if name in (*PARSERS, "width", *QUANTITIES):  # the header keeps its unit, sex and year
        column.name = name
        column.symbol = None
        column.is_understood = True
        return column

    parsed = parse_header(name)
    if parsed.name in QUANTITIES and (parsed.sex or parsed.year):
        return parsed
    sex = name if name in SEXES else None
    year = None if parse_age(name) else parse_year(name)
    return Column(name, sex=sex, year=year, is_understood=bool(sex or year))
