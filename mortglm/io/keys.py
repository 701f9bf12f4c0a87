"""Reading the sex, year, age and width of each row of a table."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN, listing, warn
from mortglm._typing import Array
from mortglm.io.labels import (
    HMD_OPEN_AGE,
    PARSERS,
    SEXES,
    Span,
    has_footnote,
    intervals,
    is_total,
    is_unknown,
    normalize,
    parse_age,
)
from mortglm.io.numbers import (
    MISSING,
    OPEN_END,
    UNCALCULATED,
    UNCALCULATED_REMEDY,
    NumberColumn,
    as_texts,
    factorize_cells,
    is_zero_or_missing,
    map_cells,
)
from mortglm.io.options import Options
from mortglm.io.vocabulary import Column

#: A parsed label: a sex, the span of an age or a year, or None for a missing cohort.
Key: TypeAlias = Span | str | None

#: What a message asks for in the place of a label that cannot be read.
PLACEHOLDERS = {
    "sex": "'female', 'male' or 'total'",
    "year": "its year or period",
    "age": "its age or age group",
    "cohort": "its year of birth",
}
_MONTH = r"(jan|feb|m[aä]r|a[pv]r|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])\w*\.?"
#: What a spreadsheet makes of an age group such as 1-4: a date, or a date's serial number.
DATE = re.compile(
    rf"\d+[-/. ]+{_MONTH}([-/ ]\d+)?|{_MONTH}[-/ ]*\d+|\d+[-/.]\d+[-/.]\d+.*|[34]\d{{4}}", re.I
)
# The words of a header such as "Age to".
_UPPER_BOUND = r"to|until|through|end|upper|max|maximum|high|bis|hasta|fin"
_BOUND_NOUNS = {"age": "ages?|alter|edad", "year": "years?|jahr|annee"}
# Headers that name the widths only if the numbers agree with the ages.
_WIDTH_HEADER = re.compile(r"nx?|(age)?(group)?(int|interval|span|length|step)(length)?(years|n)?")
_SAMPLE_ROWS = 1000  # on which a column is tested for being the widths
_OPEN_WIDTH_CODES = (99, 999)  # the first is the Human Life-Table Database's


class _Labels(NamedTuple):
    """A column of labels: its distinct texts, and for each row the position of its text."""

    codes: Array
    texts: list[str]

    def where(self, test: Callable[[str], bool]) -> Array:
        """Mark the rows whose text passes a test."""
        passes = np.array([test(text) for text in self.texts])
        return passes[self.codes] if passes.any() else np.zeros(len(self.codes), dtype=bool)

    def blanks(self) -> Array:
        """Mark the rows without a label."""
        return self.where(lambda text: text == "")


def join_bounds(columns: list[Column]) -> None:
    """Turn the columns "Age from" and "Age to" into one of labels such as 60-64; years too."""
    for name, noun in _BOUND_NOUNS.items():
        lower = next((column for column in columns if column.name == name), None)
        if lower is None:
            continue
        pattern = rf"({noun})? ?(?:group )?(?:{_UPPER_BOUND}) ?(?P<under>under|unter)? ?({noun})?"
        for upper in columns:
            words = re.findall("[a-z]+", normalize(upper.text).replace("(years)", ""))
            match = re.fullmatch(pattern, " ".join(words))
            if upper.name is not None or match is None:
                continue
            has_noun = match[1] is not None or match[3] is not None
            if has_noun or upper.number == lower.number + 1:
                lower.cells = _range_labels(lower, upper, "-<" if match["under"] else "-")
                columns.remove(upper)
                break


def _range_labels(lower: Column, upper: Column, dash: str) -> pd.Series:
    """Return a label such as 60-64 or 85+ for each row's two bounds."""
    pairs = list(zip(as_texts(lower.cells), as_texts(upper.cells), strict=True))
    distinct_pairs = set(pairs)
    ages = {}
    if lower.name == "age":
        spans = {start: parse_age(start) for start, _ in distinct_pairs}
        ages = {start: span.start for start, span in spans.items() if span is not None}

    labels = {}
    for start, end in distinct_pairs:
        has_no_end = end.lower() in MISSING or end == "-"
        is_endless = OPEN_END.fullmatch(end) or (end.isdecimal() and int(end) > MAX_LIFESPAN)
        is_oldest = start in ages and ages[start] == max(ages.values())
        if (start in ages and is_endless) or (is_oldest and has_no_end):
            labels[start, end] = f"{start.rstrip('+')}+"
        elif has_no_end or (lower.name == "age" and start not in ages):
            labels[start, end] = start
        else:
            labels[start, end] = f"{start}{dash}{end}"
    return pd.Series([labels[pair] for pair in pairs], upper.cells.index, object)


def find_widths(columns: list[Column], age_column: Column) -> Column | None:
    """Return a copy of an extra column that holds the steps between the ages, if there is one."""
    for column in columns:
        if column.name is not None or column.is_stated:
            continue
        steps = _matching_steps(
            column.cells.head(_SAMPLE_ROWS), age_column.cells.head(_SAMPLE_ROWS)
        )
        letters = "".join(re.findall("[a-z]+", normalize(column.text)))
        if len(steps) > 1 and _WIDTH_HEADER.fullmatch(letters):
            return replace(column, name="width")
        # Under any other header, a constant 1, 5 or 10 may be a code that agrees by chance.
        if len(steps) > 2 and set(steps) not in ({1}, {5}, {10}):
            return replace(column, name="width")
    return None


def _matching_steps(cells: pd.Series, age_cells: pd.Series) -> list[float]:
    """Return the steps from each bare age to the next, if the cells hold them, and else none.

    The next age is that of the next row, or else the next of all the table's ages.
    """
    numbers = NumberColumn(map_cells(cells, lambda cell: "" if OPEN_END.fullmatch(cell) else cell))
    widths = numbers.values["."]
    if not numbers.unreadable.empty or (widths <= 0).any():
        return []

    ages = map_cells(age_cells, _start_of_age, float)
    is_bare = map_cells(age_cells, _is_bare_age, bool)
    distinct_ages = pd.Series(np.unique(ages.dropna()))
    next_ages = dict(zip(distinct_ages, distinct_ages.shift(-1), strict=True))
    for following in (ages.shift(-1), ages.map(next_ages)):
        steps = following - ages
        is_step = is_bare & (steps > 0)
        agrees = is_step & (steps == widths)
        # One table of a file may end below the age at which the next one starts.
        if agrees.sum() > 0.9 * is_step.sum():
            return list(steps[agrees])
    return []


def _start_of_age(text: str) -> float:
    span = parse_age(text)
    return math.nan if span is None else span.start


def _is_bare_age(text: str) -> bool:
    span = parse_age(text)
    return span is not None and span.kind == "bare"


def read_keys(keys: dict[str, Column], values: list[Column], options: Options) -> pd.DataFrame:
    """Parse the columns that identify a row, and leave out totals and rows of unknown keys."""
    lines = next(iter(keys.values())).cells.index
    labels_by_key, is_kept = _select_rows(keys, values, lines, options)
    keeps_all = is_kept.all()
    if not keeps_all:
        lines = lines[is_kept]

    columns = {}
    for name, labels in labels_by_key.items():
        if not keeps_all or "" in labels.texts:  # some labels may be out of use
            codes, used = pd.factorize(labels.codes[is_kept])
            labels = _Labels(codes, [labels.texts[code] for code in used])
        widths = None
        if name == "age" and "width" in keys:
            widths = _read_widths(keys["width"], is_kept, options)
        parsed = _parse_labels(name, labels, lines, options)
        columns.update(key_values(name, parsed, labels.codes, options, widths))
    return pd.DataFrame(columns, lines, copy=False)


def _select_rows(
    keys: dict[str, Column], values: list[Column], lines: pd.Index, options: Options
) -> tuple[dict[str, _Labels], Array]:
    """Return each key's labels, filled down and replaced, and mark the rows that are kept."""
    labels_by_key = {}
    is_kept = np.ones(len(lines), dtype=bool)
    has_total = np.zeros(len(lines), dtype=bool)
    for name, column in keys.items():
        if name == "width":
            continue
        codes, texts = factorize_cells(column.cells)
        labels_by_key[name] = _Labels(codes, texts)
        is_total_row = labels_by_key[name].where(is_total)
        has_total |= is_total_row
        if name != "sex":  # "Total" under sex means both sexes
            is_kept &= ~is_total_row

    for name, labels in labels_by_key.items():
        if name != "age":
            labels = _filled_down(labels)
        labels, is_replaced_by_none = _replaced(labels, options.replacements(name, keys[name].text))
        labels_by_key[name] = labels
        is_kept &= ~is_replaced_by_none
        is_kept &= ~(has_total & labels.blanks())

        has_unknown = is_kept & labels.where(is_unknown)
        if has_unknown.any():
            _warn_of_unknown_rows(name, lines[has_unknown], values)
        is_kept &= ~has_unknown
    if not is_kept.any():
        raise ValueError("No row is left once the totals and the unknowns are left out.")
    return labels_by_key, is_kept


def _warn_of_unknown_rows(name: str, lines: pd.Index, values: list[Column]) -> None:
    """Warn that rows with an unknown key are left out, unless they hold only zeros."""
    has_value = np.zeros(len(lines), dtype=bool)
    for column in values:
        cells = column.cells[column.cells.index.isin(lines)]
        is_empty = map_cells(cells, is_zero_or_missing, bool)
        has_value |= lines.isin(cells.index[~is_empty])
    if has_value.any():
        warn(f"Left out the rows of unknown {name}, on lines {listing(lines[has_value])}.")


def _filled_down(labels: _Labels) -> _Labels:
    """Repeat labels that are written only at the top of their blocks, as merged cells are."""
    is_blank = labels.blanks()
    if is_blank[0] or is_blank.mean() < 0.5:
        return labels
    rows = np.arange(len(is_blank))
    last_labelled_row = np.maximum.accumulate(np.where(is_blank, 0, rows))
    return _Labels(labels.codes[last_labelled_row], labels.texts)


def _replaced(labels: _Labels, replacements: dict[str, str]) -> tuple[_Labels, Array]:
    """Apply ``replace=``, and mark the rows that it leaves out."""
    is_left_out = labels.where(lambda text: replacements.get(text) == "")
    texts = [replacements.get(text, text) for text in labels.texts]
    return _Labels(labels.codes, texts), is_left_out


def _parse_labels(name: str, labels: _Labels, lines: pd.Index, options: Options) -> list[Key]:
    """Parse each distinct text of a key."""
    if name == "sex":
        require_clear_sexes(labels.texts)
    parsed = [PARSERS[name](text) for text in labels.texts]
    for code, text in enumerate(labels.texts):
        # The open group of a table of Lexis triangles has no cohort.
        may_be_missing = name == "cohort" and text.lower() in MISSING
        if parsed[code] is None and not may_be_missing:
            raise _label_error(name, text, lines[labels.codes == code][0])
    if name == "age" and options.open_last is None:
        _warn_of_footnote_on_last_age(parsed, labels.texts)
    return parsed


def _label_error(name: str, text: str, line: int) -> ValueError:
    if text == "":
        return ValueError(f"Line {line} has no {name}. Add it, or say skip_lines=[{line}].")
    if text == UNCALCULATED:
        return ValueError(
            f"Line {line}: the {name} is a formula with no stored result. {UNCALCULATED_REMEDY}"
        )
    cause = f"is no {name} that can be read"
    if name == "age" and DATE.fullmatch(text):
        cause = "looks like an age group that Excel turned into a date"
    return ValueError(
        f"Line {line}: {text!r} {cause}. Say replace={{{name!r}: {{{text!r}: ...}}}} with "
        f"{PLACEHOLDERS[name]} in place of the dots, or with None to leave those rows out."
    )


def _warn_of_footnote_on_last_age(ages: list[Key], texts: list[str]) -> None:
    """A footnote on the last age often says that it is an open group."""
    last_age, text = max(zip(ages, texts, strict=True))
    if isinstance(last_age, Span) and last_age.kind == "bare" and has_footnote(text):
        warn(
            f"The last age, {text!r}, has a footnote. Say open_last=True if that makes it an "
            "open group, or open_last=False if not."
        )


def require_clear_sexes(words: Collection[str]) -> None:
    """Refuse H with M: they are hombres and mujeres, though M is male everywhere else."""
    if {"h", "m"} <= {word.lower() for word in words}:
        raise ValueError(
            "The sexes 'H' and 'M' could both be male. Spell them out, with "
            "replace={'sex': {'H': ..., 'M': ...}} if they stand in a column, or with columns= if "
            "they stand in the headers."
        )


def _read_widths(column: Column, is_kept: Array, options: Options) -> pd.Series:
    """Return the width of each row that is kept; inf for an open group and NaN for a blank."""
    replacements = options.replacements("width", column.text)
    cells = column.cells[is_kept]
    codes, texts = factorize_cells(cells)
    # Each different width is read once, at the first line that has it.
    first_lines = cells.index[~pd.Index(codes).duplicated()]
    labels = pd.Series([replacements.get(text, text) for text in texts], first_lines, object)

    is_open = map_cells(labels, OPEN_END.fullmatch, bool)
    widths = NumberColumn(labels.mask(is_open, ""), column.text).read(decimal=None, table_mark=".")
    widths = widths.mask(is_open, np.inf)
    if (widths <= 0).any():
        raise ValueError(f"Line {first_lines[widths <= 0][0]}: the width must be positive.")
    return widths.iloc[codes].set_axis(cells.index)


def key_values(
    name: str,
    labels: Sequence[Key],
    codes: Array,
    options: Options,
    stated_widths: pd.Series | None = None,
) -> dict[str, Array | pd.Categorical]:
    """Return the sexes, or the starts and widths, of the labels that `codes` picks."""
    if name == "sex":
        return {name: pd.Categorical(labels, SEXES).take(codes)}

    spans = [label if isinstance(label, Span) else None for label in labels]
    distinct_spans = {span for span in spans if span is not None}
    if name == "age" and stated_widths is None:
        bounds = _age_intervals(distinct_spans, options)
    else:
        bounds = intervals(distinct_spans)
    if stated_widths is None:
        _warn_of_unclear_end(name, bounds, options)
    pairs = [(np.nan, 1) if span is None else bounds[span] for span in spans]
    starts, widths = np.array(pairs, dtype=float).T
    starts = starts[codes]
    widths = widths[codes]

    if stated_widths is not None:
        is_bare = np.array([span is not None and span.kind == "bare" for span in spans])[codes]
        widths = _merge_widths(starts, widths, stated_widths, is_bare, options)
    width_name = "width" if name == "age" else f"{name}_width"
    return {name: starts, width_name: widths}


def _warn_of_unclear_end(
    name: str, bounds: dict[Span, tuple[float, float]], options: Options
) -> None:
    """Warn of a range such as 1950-1955, if no other label shows whether it includes its end."""
    ranges = sorted(span for span in bounds if span.kind == "range")
    if not ranges:
        return
    starts = {start for start, _ in bounds.values()}
    for span in ranges:
        _, width = bounds[span]
        is_round = span.start % 5 == 0 and span.end - span.start in (5, 10)
        includes_end = span.start + width > span.end
        if not (is_round and includes_end) or span.end + 1 in starts:
            return

    stated_spans = _stated_spans(name, options)
    unclear = [span for span in ranges if span not in stated_spans]
    if not unclear:
        return
    start, end, _ = unclear[0]
    as_written = f"{start:g}-{end:g}"
    without_end = f"{start:g}-{end - 1:g}"
    warn(
        f"Took the {name} {as_written} to include {end:g}, so that it is {end - start + 1:g} years "
        f"long. Say replace={{{name!r}: {{'<label>': {without_end!r}}}}} if it stops before "
        f"{end:g}, or give {as_written!r} there to confirm it. If it is a header, give either "
        "with columns=."
    )


def _stated_spans(name: str, options: Options) -> set[Key]:
    """Return the ages or years that the keywords name."""
    texts = [str(options.year), *options.replacements(name).values()]
    for column_name in options.columns.values():
        texts += str(column_name).split()
    return {PARSERS[name](text) for text in texts}


def _merge_widths(
    starts: Array, label_widths: Array, stated_widths: pd.Series, is_bare: Array, options: Options
) -> Array:
    """Give bare ages the widths of their column, and check those of age groups against it."""
    stated = stated_widths.to_numpy()
    is_blank = np.isnan(stated)
    is_oldest = starts == starts.max()
    is_open_code = (np.isin(stated, _OPEN_WIDTH_CODES) & (starts > 1)) | (
        starts + stated > MAX_LIFESPAN
    )
    widths = np.where(is_bare, stated, label_widths)
    widths[is_bare & (is_open_code | (is_blank & is_oldest))] = np.inf
    if options.open_last:
        widths[is_oldest] = np.inf

    differs = ~is_bare & ~is_blank & np.isfinite(label_widths) & (stated != label_widths)
    faulty_lines = stated_widths.index[np.isnan(widths) | differs]
    if len(faulty_lines) > 0:
        raise ValueError(
            f"Line {faulty_lines[0]}: the width is missing, or differs from that of the age "
            "group. Mend it, or give that column another name with columns=."
        )
    return widths


def _age_intervals(spans: set[Span], options: Options) -> dict[Span, tuple[float, float]]:
    """Return each age's start and width, where bare numbers may stand for groups."""
    bounds = intervals(spans)
    starts = sorted({start for start, _ in bounds.values()})
    steps = {start: next_start - start for start, next_start in pairwise(starts)}
    last_step = steps[starts[-2]] if steps else 1
    has_ranges = any(span.kind == "range" for span in spans)
    if has_ranges:
        _check_no_fractional_ages(spans)

    is_abridged = starts[:3] == [0, 1, 5]
    if options.single_ages is None:
        regular_starts = starts[2:] if is_abridged else starts
        is_in_fives = all(age % 5 == 0 and steps.get(age, 5) in (5, 10) for age in regular_starts)
        is_grouped = len(starts) > 2 and is_in_fives and not has_ranges
    else:
        is_grouped = not options.single_ages
    for span in spans:
        if span.kind == "bare":
            step = steps.get(span.start, last_step)
            bounds[span] = (span.start, step if is_grouped else min(1, round(step, 9)))

    last = max(spans, key=lambda span: (bounds[span][0], span.kind != "bare"))
    if last.kind == "bare" and is_grouped and not is_abridged and options.single_ages is None:
        warn(
            f"Took the ages {listing(starts, most=3)} as the starts of age groups. Say "
            "single_ages=False if they are, or single_ages=True if each is one year of age."
        )
    if not is_grouped and options.single_ages is None:
        _warn_of_gaps_after_bare_ages(spans, steps)
    follows_groups = (is_grouped and is_abridged) or (has_ranges and last_step > 1)
    if _is_open(last, options, follows_groups=follows_groups):
        bounds[last] = (bounds[last][0], math.inf)
    return bounds


def _warn_of_gaps_after_bare_ages(spans: set[Span], steps: dict[float, float]) -> None:
    """Warn of successive ages that are read as single years, but lie five or ten years apart."""
    bare_ages = {span.start for span in spans if span.kind == "bare"}
    before_gap = {age for age in bare_ages if steps.get(age) in (5, 10)}
    if any(age + steps[age] in before_gap for age in before_gap):
        warn(
            f"Took the ages {listing(sorted(before_gap), most=3)} as single years, though gaps "
            "follow them. Say single_ages=True if they are, or single_ages=False if each starts a "
            "group that runs to the next age."
        )


def _check_no_fractional_ages(spans: set[Span]) -> None:
    fractional = [span.start for span in spans if span.kind == "bare" and span.start % 1 != 0]
    if fractional:
        raise ValueError(
            f"The age {min(fractional):g} stands among age groups, and may be one that a "
            "spreadsheet changed. Say what it stands for with replace={'age': {'<label>': ...}}, "
            "or with columns= if it is a header."
        )


def _is_open(last: Span, options: Options, *, follows_groups: bool) -> bool:
    """Whether the last age is to be made an open group, with a warning if that is assumed."""
    if options.open_last is not None:
        return options.open_last
    seems_open = last.kind == "bare" and (follows_groups or last.start == HMD_OPEN_AGE)
    if seems_open:
        warn(
            f"Took the last age as the open group {last.start:g}+. Say open_last=True if it is, "
            "or open_last=False if it is not."
        )
    return seems_open
