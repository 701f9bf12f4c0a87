"""Joining a header of several rows, where a heading such as "Males" spans a group of columns."""

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import groupby, islice, pairwise, zip_longest

from mortglm._messages import listing, warn
from mortglm.io.frames import KEYS, QUANTITIES
from mortglm.io.headers import parse_header
from mortglm.io.labels import plain
from mortglm.io.options import Options


def merged(parts: list[tuple[str, ...]], options: Options) -> list[str]:
    """Give one text for each column, with every heading put before the headers it spans."""
    *upper, texts = (
        ["" if cell == "-" else cell for cell in row]
        for row in zip(*zip_longest(*parts, fillvalue=""), strict=True)
    )
    for row in reversed(upper):
        texts = [
            heading if heading == text else f"{heading} {text}"
            for heading, text in zip(_spread(row, texts, options), texts, strict=True)
        ]
        texts = [text.strip() for text in texts]
    return [" ".join(text.split()) for text in texts]


def _is_key(text: str) -> bool:
    return parse_header(text).name in KEYS


def _meaning(text: str) -> Hashable:
    """What makes two headers the same, whatever their spelling; None for the user's own."""
    header = parse_header(text)
    meaning = (header.notation or header.name, header.sex, header.year)
    return meaning if any(meaning) else None


def _identity(text: str) -> Hashable:
    return _meaning(text) or plain(text)


def _spread(row: list[str], below: list[str], options: Options) -> list[str]:
    """Give each column its heading. Empty headers and the ages divide the table into runs."""
    spread, beside = list(row), ""
    spanned = [
        bool(b) and not (_is_key(b) or _is_key(cell)) for cell, b in zip(row, below, strict=True)
    ]
    counts = Counter(map(_identity, below))
    for is_run, group in groupby(range(len(row)), spanned.__getitem__):
        run = list(group)
        if not is_run:
            beside = next((row[i] for i in reversed(run) if row[i]), "")
            for i in run:
                if _is_key(below[i]) and _meaning(row[i]) and not _is_key(row[i]):
                    spread[i] = ""
            continue
        headings = {i: row[i] for i in run if row[i]}
        if run[0] not in headings and _reaches(beside, below[run[0]], [*headings.values()]):
            headings = {run[0]: beside, **headings}
        if headings:
            starts = _Run(run, headings, below, counts).starts(options)
            for heading, (start, end) in zip(headings.values(), pairwise(starts), strict=True):
                spread[start:end] = [heading] * (end - start)
    return spread


def _reaches(heading: str, first: str, others: list[str]) -> bool:
    """Whether a heading over the ages belongs to the columns that follow them."""
    if not heading or _is_key(heading) or not parse_header(f"{heading} {first}").understood:
        return False
    kinds = {(not h.name, not h.sex, not h.year) for h in map(parse_header, [heading, *others])}
    return len(kinds) == 1


class _Run:
    """Neighbouring columns of numbers, and the headings that stand somewhere over them."""

    def __init__(
        self, run: list[int], headings: dict[int, str], below: list[str], counts: Counter[Hashable]
    ) -> None:
        self.headings, self.below, self.at = headings, below, list(headings)
        self.meanings = {i: _meaning(below[i]) for i in run}
        self.repeated = {i for i in run if counts[_identity(below[i])] > 1}
        # A column of the user's own at either end, such as remarks, belongs to no group.
        inner = [i for i in run if self.meanings[i] or i in headings or i in self.repeated]
        self.first, self.end = inner[0], inner[-1] + 1

    def starts(self, options: Options) -> list[int]:
        """The first column of each group, and the end of the last."""
        from_left = [*self.at, self.end]
        if not any(map(self._needs_heading, range(self.first, self.at[0]))) and all(
            self._is_distinct(*group) for group in pairwise(from_left)
        ):
            self._warn_of_longer_last_group(from_left, options)
            return from_left
        if alike := next(self._alike(), None):
            return alike
        if len(possible := list(islice(self._divisions(), 2))) == 1:
            return possible[0]
        doubtful = [i + 1 for i in range(self.first, self.end) if i not in self.headings]
        if all(number in options.columns for number in doubtful):
            return from_left
        raise ValueError(
            f"Cannot tell which of the headings {listing(map(repr, self.headings.values()))} "
            f"stands for columns {listing(doubtful, most=12)}. Write each heading over all its "
            f"columns, or name each of these in full, as in columns={{{doubtful[0]}: "
            "'male deaths 1990'}."
        )

    def _needs_heading(self, i: int) -> bool:
        """Whether a header stands twice, or is only a year or a sex."""
        return i in self.repeated or bool(self.meanings[i] and not parse_header(self.below[i]).name)

    def _is_distinct(self, start: int, end: int) -> bool:
        known = [self.meanings[i] for i in range(start, end) if self.meanings[i]]
        return len(set(known)) == len(known)

    def _pattern(self, start: int, end: int) -> tuple[Hashable, ...]:
        return tuple(map(_identity, self.below[start:end]))

    def _alike(self) -> Iterator[list[int]]:
        """Divisions into groups with the same headers, the widest first."""
        for size in range((self.end - self.first) // len(self.at), 0, -1):
            starts = list(range(self.end - size * len(self.at), self.end + 1, size))
            if (
                all(start <= i < start + size for start, i in zip(starts, self.at, strict=False))
                and len({self._pattern(*group) for group in pairwise(starts)}) == 1
                and self._is_distinct(*starts[:2])
            ):
                yield starts

    def _divisions(self) -> Iterator[list[int]]:
        """Divisions of the whole run in which no group has a header twice."""
        reached = {self.first: [[self.first]]}
        for ends in [*(range(a + 1, b + 1) for a, b in pairwise(self.at)), [self.end]]:
            reached = {
                end: [
                    [*way, end]
                    for start, ways in reached.items()
                    if self._is_distinct(start, end)
                    for way in ways
                ][:2]  # two are enough to show an ambiguity
                for end in ends
            }
        yield from reached[self.end]

    def _warn_of_longer_last_group(self, starts: list[int], options: Options) -> None:
        *others, last = (self._pattern(*group) for group in pairwise(starts))
        if len(set(others)) != 1 or last[: len(others[0])] != others[0]:
            return
        for i in range(starts[-2] + len(others[0]), self.end):
            if parse_header(self.below[i]).name in QUANTITIES and i + 1 not in options.columns:
                warn(
                    f"Took column {i + 1}, {self.below[i]!r}, to belong to the heading "
                    f"{self.headings[self.at[-1]]!r}. If it does not, name it with columns=."
                )
