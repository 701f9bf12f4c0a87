"""The keywords with which a user, or a publisher's declaration, says how a table is laid out."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mortglm._messages import label, require_choice, require_count
from mortglm.io.labels import PARSERS, SEXES, parse_age, parse_year, plain
from mortglm.io.long_frame import QUANTITIES
from mortglm.io.numbers import MARKS
from mortglm.io.vocabulary import YEARS_EARLY, Column, parse_header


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
    columns: Mapping[Any, str | None] = field(default_factory=dict)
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
        require_choice("decimal", self.decimal, [None, *MARKS])
        require_choice("content", self.content, [None, *QUANTITIES])
        require_choice("across", self.across, [None, *PARSERS])
        require_choice("age_basis", self.age_basis, [None, *YEARS_EARLY])
        require_choice("sex", self.sex, [None, *SEXES])
        for line in self.header_rows or ():
            require_count("Each of header_rows", line)
        if self.year is not None and not parse_year(label(self.year)):
            raise ValueError(f"year must be such as 2020 or '2018-2020', not {self.year!r}.")
        if not all(isinstance(cells, str) for cells in self.data_range):
            raise ValueError(f"data_range must be text such as 'B3:F90', not {self.data_range}.")
        mark = "," if self.separator is None else self.separator
        if not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n':
            raise ValueError(f"separator must be one character, such as ';': {self.separator!r}.")
        if not all(isinstance(pairs, Mapping) for pairs in self.replace.values()):
            raise ValueError("replace= takes a dict for each column, as in {'deaths': {'-': 0}}.")
        if not all(0 < factor < math.inf for factor in self.units.values()):
            raise ValueError("units= takes positive factors, as in {'rate': 0.001}.")

    def column(self, text: str, number: int = 0) -> Column:
        """Read a header, unless the user has said what it means."""
        column = parse_header(text)
        # The spelling must be exact, since "Ex" and "ex" may both be there.
        keys = [key for key in self.columns if key == number != 0 or str(key).strip() == text]
        name = self.columns[keys[0]] if keys else None
        if name in (*PARSERS, "width", *QUANTITIES):
            column.name, column.notation, column.understood = name, None, True
        elif keys:
            column = parse_header(name or "")
            if column.name not in QUANTITIES or not (column.sex or column.year):
                year = parse_year(name) if name and not parse_age(name) else None
                column = Column(name or "", year=year, understood=year is not None)
        column.number, column.stated = number, bool(keys)
        return column

    def replacements(self, *names: str | None) -> dict[str, str]:
        """The cells to be read as others in a column of these names; "" for a missing value."""
        wanted = {plain(name) for name in names if name}
        return {
            label(old): "" if new is None else label(new)
            for name, pairs in self.replace.items()
            if plain(name) in wanted
            for old, new in pairs.items()
        }
