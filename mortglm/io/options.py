"""The keywords with which a user settles what a table leaves open."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from mortglm._messages import label
from mortglm.io.frames import KEYS, QUANTITIES
from mortglm.io.headers import Header, parse_header
from mortglm.io.labels import parse_age, parse_year, plain


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table` that its later steps need."""

    columns: Mapping[Any, str | None]
    content: str | None
    decimal: str | None
    units: Mapping[str, float]
    replace: Mapping[str, Mapping[Any, Any]]
    skip_lines: Collection[int]
    single_ages: bool | None
    open_last: bool | None
    total: bool

    def header(self, text: str, position: int | None = None) -> Header:
        """Read a header, unless the user has said what it means."""
        header = parse_header(text)
        # The exact spelling comes first, since "Ex" and "ex" may both be there.
        keys = [key for key in self.columns if key == position or str(key).strip() == text]
        if not keys:
            return header
        name = self.columns[keys[0]]
        if name not in (*KEYS, *QUANTITIES):
            full = parse_header(name or "")
            if full.name in QUANTITIES and (full.sex or full.year):
                return full
            year = parse_year(name) if name and not parse_age(name) else None
            return Header(name or "", year=year, understood=year is not None)
        header.name, header.notation, header.understood = name, None, True
        header.early = 0
        return header

    def replacements(self, *names: str | None) -> dict[str, str]:
        """The cells to be read as others in a column of these names; "" for a missing value."""
        wanted = {plain(name) for name in names if name}
        return {
            label(old): "" if new is None else label(new)
            for name, pairs in self.replace.items()
            if plain(name) in wanted
            for old, new in pairs.items()
        }
