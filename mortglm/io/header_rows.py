"""Joining a header of several rows, where a heading such as "Males" spans a group of columns."""

from collections import Counter
from collections.abc import Hashable
from itertools import groupby, pairwise, zip_longest

from mortglm._messages import listing, warn
from mortglm.io.labels import plain
from mortglm.io.long_frame import KEYS, QUANTITIES
from mortglm.io.options import Options
from mortglm.io.vocabulary import parse_header


def merged(parts: list[tuple[str, ...]], options: Options) -> list[str]:
    """Give one text for each column, with every heading put before the headers it spans."""
    rows = zip(*zip_longest(*parts, fillvalue=""), strict=True)
    *upper, texts = (["" if cell == "-" else cell for cell in row] for row in rows)
    for row in reversed(upper):
        pairs = zip(_spread(row, texts, options), texts, strict=True)
        texts = [
            text if heading == text else f"{heading} {text}".strip() for heading, text in pairs
        ]
    return [" ".join(text.split()) for text in texts]


def _is_key(text: str) -> bool:
    return parse_header(text).name in KEYS


def _meaning(text: str) -> Hashable:
    """What makes two headers the same, whatever their spelling; None for the user's own."""
    header = parse_header(text)
    meaning = (header.notation or header.name, header.sex, header.year)
    return meaning if any(meaning) else None


def _spread(row: list[str], below: list[str], options: Options) -> list[str]:
    """Give each column its heading. Empty headers and the ages divide the table into runs."""
    spread, beside = list(row), ""
    spanned = [b and not (_is_key(b) or _is_key(a)) for a, b in zip(row, below, strict=True)]
    for is_run, group in groupby(range(len(row)), lambda i: bool(spanned[i])):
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
        starts = _group_starts(run, headings, below, options) if headings else []
        for heading, (start, end) in zip(headings.values(), pairwise(starts), strict=True):
            spread[start:end] = [heading] * (end - start)
    return spread


def _reaches(heading: str, first: str, others: list[str]) -> bool:
    """Whether a heading over the ages belongs to the columns that follow them."""
    kinds = {(not h.name, not h.sex, not h.year) for h in map(parse_header, [heading, *others])}
    fits = heading and not _is_key(heading) and parse_header(f"{heading} {first}").understood
    return bool(fits) and len(kinds) == 1


def _group_starts(
    run: list[int], headings: dict[int, str], below: list[str], options: Options
) -> list[int]:
    """The first column of each heading's group within a run, and the end of the last."""
    meanings, at = list(map(_meaning, below)), list(headings)
    kinds = [meaning or plain(text) for meaning, text in zip(meanings, below, strict=True)]
    repeated = {kind for kind, count in Counter(kinds).items() if count > 1}
    # A column of the user's own at either end, such as remarks, belongs to no group.
    inner = [i for i in run if meanings[i] or i in headings or kinds[i] in repeated]
    first, end = inner[0], inner[-1] + 1

    def is_distinct(start: int, stop: int) -> bool:
        return max(Counter(filter(None, meanings[start:stop])).values(), default=1) == 1

    from_left = [*at, end]
    bare = (meanings[i] and not parse_header(below[i]).name for i in range(first, at[0]))
    needs_heading = any(bare) or repeated & set(kinds[first : at[0]])
    if not needs_heading and all(is_distinct(*group) for group in pairwise(from_left)):
        *others, last = (kinds[start:stop] for start, stop in pairwise(from_left))
        if others and all(other == last[: len(others[0])] for other in others):
            for i in range(at[-1] + len(others[0]), end):
                if parse_header(below[i]).name in QUANTITIES and i + 1 not in options.columns:
                    warn(
                        f"Took column {i + 1}, {below[i]!r}, to belong to the heading "
                        f"{headings[at[-1]]!r}. If it does not, name it with columns=."
                    )
        return from_left
    # Groups with the same headers, the widest first.
    for size in range((end - first) // len(at), 0, -1):
        starts = list(range(end - size * len(at), end + 1, size))
        alike = len({tuple(kinds[start:stop]) for start, stop in pairwise(starts)}) == 1
        under = all(start <= i < start + size for start, i in zip(starts, at, strict=False))
        if alike and under and is_distinct(*starts[:2]):
            return starts
    # Divisions in which no group has a header twice; two are enough to show an ambiguity.
    ways = [[first]]
    for stops in [*(range(a + 1, b + 1) for a, b in pairwise(at)), [end]]:
        longer = ([[*way, stop] for way in ways if is_distinct(way[-1], stop)] for stop in stops)
        ways = [way for found in list(longer) for way in found[:2]]
    doubtful = [i + 1 for i in range(first, end) if i not in headings]
    if len(ways) == 1 or all(number in options.columns for number in doubtful):
        return ways[0] if len(ways) == 1 else from_left
    raise ValueError(
        f"Cannot tell which of the headings {listing(map(repr, headings.values()))} stands for "
        f"columns {listing(doubtful, most=12)}. Write each heading over all its columns, or name "
        f"each of these in full, as in columns={{{doubtful[0]}: 'male deaths 1990'}}."
    )
