"""Joining a header of several rows, where a heading such as "Males" spans a group of columns."""

from collections import Counter
from collections.abc import Hashable
from itertools import groupby, pairwise

from mortglm._messages import listing, warn
from mortglm.io.labels import label_kind, normalize
from mortglm.io.long_frame import KEYS, QUANTITIES
from mortglm.io.options import Options
from mortglm.io.sheets import Row, padded
from mortglm.io.vocabulary import parse_header


def join_header_rows(rows: list[Row], options: Options) -> list[str]:
    """Return one text for each column, with every heading put before the headers it spans."""
    width = max(map(len, rows))
    padded_rows = [_without_dashes(padded(row, width)) for row in rows]
    for upper, lower in pairwise(padded_rows):
        _repeat_units(upper, lower)

    *upper_rows, headers = padded_rows
    for row in reversed(upper_rows):
        headings = _spread_headings(row, headers, options)
        headers = [
            header if heading == header else f"{heading} {header}".strip()
            for heading, header in zip(headings, headers, strict=True)
        ]
    return [" ".join(header.split()) for header in headers]


def _without_dashes(row: Row) -> list[str]:
    return ["" if cell == "-" else cell for cell in row]


def _repeat_units(upper: list[str], lower: list[str]) -> None:
    """Repeat a unit or a quantity that stands only under the first of some years, ages or sexes."""
    for position in range(1, len(lower)):
        previous = lower[position - 1]
        if lower[position] != "" or previous == "":
            continue
        kind = label_kind(upper[position])
        if kind is None or kind != label_kind(upper[position - 1]):
            continue
        column = parse_header(previous)
        if (column.unit or column.name in QUANTITIES) and not (column.sex or column.year):
            lower[position] = previous


def _is_key(text: str) -> bool:
    return parse_header(text).name in KEYS


def _meaning(text: str) -> Hashable:
    """Return what makes two headers the same, whatever their spelling; None for an unknown one."""
    column = parse_header(text)
    meaning = (column.symbol or column.name, column.sex, column.year)
    return meaning if any(meaning) else None


def _spread_headings(row: list[str], headers: list[str], options: Options) -> list[str]:
    """Return the heading of each column. Empty headers and keys divide the table into runs."""
    can_be_spanned = [
        header != "" and not _is_key(header) and not _is_key(heading)
        for heading, header in zip(row, headers, strict=True)
    ]
    spread = list(row)
    heading_before_run = ""
    for is_run, group in groupby(range(len(row)), lambda position: can_be_spanned[position]):
        positions = list(group)
        headings = {position: row[position] for position in positions if row[position]}
        if not is_run:
            heading_before_run = next(reversed(headings.values()), "")
            for position, heading in headings.items():
                if _is_key(headers[position]) and _meaning(heading) and not _is_key(heading):
                    spread[position] = ""  # "Males" over "Age" is no part of that header
            continue

        first = positions[0]
        if first not in headings and _extends_over_run(
            heading_before_run, headers[first], list(headings.values())
        ):
            headings = {first: heading_before_run, **headings}
        if not headings:
            continue
        bounds = _Run(positions, headings, headers).group_bounds(options)
        for heading, (start, stop) in zip(headings.values(), pairwise(bounds), strict=True):
            spread[start:stop] = [heading] * (stop - start)
    return spread


def _extends_over_run(heading: str, first_header: str, other_headings: list[str]) -> bool:
    """Whether a heading over the ages belongs to the columns that follow them."""
    if heading == "" or _is_key(heading):
        return False
    if not parse_header(f"{heading} {first_header}").is_understood:
        return False
    columns = map(parse_header, [heading, *other_headings])
    kinds = {(column.name is None, column.sex is None, column.year is None) for column in columns}
    return len(kinds) == 1


class _Run:
    """Adjacent columns, to be divided into one group for each of the headings over them.

    A division is a list of bounds: the first position of each group, and the end of the last.
    """

    def __init__(self, positions: list[int], headings: dict[int, str], headers: list[str]) -> None:
        self.headings = headings
        self.heading_positions = list(headings)
        self.headers = headers
        self.meanings = [_meaning(header) for header in headers]
        # Unknown headers are compared by their spelling.
        self.identities = [
            normalize(header) if meaning is None else meaning
            for meaning, header in zip(self.meanings, headers, strict=True)
        ]
        counts = Counter(self.identities)
        self.is_repeated = [counts[identity] > 1 for identity in self.identities]

        # An extra column at either end, such as one of comments, belongs to no group.
        inner = [
            position
            for position in positions
            if self.meanings[position] or position in headings or self.is_repeated[position]
        ]
        self.start = inner[0]
        self.stop = inner[-1] + 1

    def group_bounds(self, options: Options) -> list[int]:
        """Divide the run by the first rule that fits it."""
        left_aligned = [*self.heading_positions, self.stop]
        if self._fits_left_aligned(left_aligned):
            self._warn_of_longer_last_group(left_aligned, options)
            return left_aligned

        equal_groups = self._equal_groups()
        if equal_groups is not None:
            return equal_groups

        divisions = self._divisions_without_duplicates()
        if len(divisions) == 1:
            return divisions[0]
        positions = range(self.start, self.stop)
        unassigned = [position + 1 for position in positions if position not in self.headings]
        if all(number in options.columns for number in unassigned):
            return left_aligned
        raise ValueError(
            f"Cannot tell which of the headings {listing(map(repr, self.headings.values()))} "
            f"stands for columns {listing(unassigned, most=12)}. Write each heading over all its "
            "columns, or name each of these in full, as in "
            f"columns={{{unassigned[0]}: '<sex> <quantity> <year>'}}, as far as it has these."
        )

    def _has_no_duplicates(self, start: int, stop: int) -> bool:
        meanings = [meaning for meaning in self.meanings[start:stop] if meaning is not None]
        return len(set(meanings)) == len(meanings)

    def _fits_left_aligned(self, bounds: list[int]) -> bool:
        """Whether each heading can stand over the first column of its group."""
        for position in range(self.start, bounds[0]):
            name = parse_header(self.headers[position]).name
            is_only_sex_or_year = self.meanings[position] is not None and name is None
            if is_only_sex_or_year or self.is_repeated[position]:
                return False  # a column before the first heading needs a heading too
        return all(self._has_no_duplicates(start, stop) for start, stop in pairwise(bounds))

    def _warn_of_longer_last_group(self, bounds: list[int], options: Options) -> None:
        """Warn of quantities that only the last of otherwise equal groups has."""
        *groups, last_group = (self.identities[start:stop] for start, stop in pairwise(bounds))
        if not groups:
            return
        size = len(groups[0])
        if any(group != last_group[:size] for group in groups):
            return
        last_start = self.heading_positions[-1]
        for position in range(last_start + size, self.stop):
            header = self.headers[position]
            if parse_header(header).name in QUANTITIES and position + 1 not in options.columns:
                warn(
                    f"Took column {position + 1}, {header!r}, to belong to the heading "
                    f"{self.headings[last_start]!r}. If it does not, name it with columns=."
                )

    def _equal_groups(self) -> list[int] | None:
        """Return the widest division into groups with the same headers, if there is one."""
        n_groups = len(self.headings)
        for size in range((self.stop - self.start) // n_groups, 0, -1):
            bounds = list(range(self.stop - size * n_groups, self.stop + 1, size))
            groups = list(pairwise(bounds))
            are_alike = len({tuple(self.identities[start:stop]) for start, stop in groups}) == 1
            are_under_headings = all(
                start <= position < stop
                for (start, stop), position in zip(groups, self.heading_positions, strict=True)
            )
            if are_alike and are_under_headings and self._has_no_duplicates(bounds[0], bounds[1]):
                return bounds
        return None

    def _divisions_without_duplicates(self) -> list[list[int]]:
        """Return divisions in which no group has a header twice; two show an ambiguity."""
        possible_stops = [
            range(left + 1, right + 1) for left, right in pairwise(self.heading_positions)
        ]
        possible_stops.append(range(self.stop, self.stop + 1))

        divisions = [[self.start]]
        for stops in possible_stops:
            extended = []
            for stop in stops:
                valid = [
                    bounds for bounds in divisions if self._has_no_duplicates(bounds[-1], stop)
                ]
                extended += [[*bounds, stop] for bounds in valid[:2]]
            divisions = extended
        return divisions
