"""Parsing the labels of ages, years and sexes."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

from mortglm._messages import MAX_LIFESPAN

HMD_OPEN_AGE = 110  # where the Human Mortality Database's open group starts
_LONGEST_PERIOD = 50  # years; two years that are further apart are not read as one period

_SEXES = {
    "female": "f w k female females woman women girls femme femmes feminin frauen weiblich mujer "
    "mujeres femmine donne vrouwen kvinder kvinnor kvinner mulheres 女",
    "male": "m h male males man men boys homme hommes masculin manner maenner mannlich hombre "
    "hombres maschi uomini mannen mænd menn homens 男",
    "total": "t b total totals both all persons people unisex ensemble insgesamt zusammen gesamt "
    "totale totaal totalt ambos 総数",
}
SEXES = tuple(_SEXES)
SEX_WORDS = {word: sex for sex, words in _SEXES.items() for word in words.split()}

_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|totalt|tot|all|sum|overall|ensemble|insgesamt"
    r"|gesamt|zusammen|summe|i alt|tous|総数)\b.*|.* (total|all ages)"
)
_UNKNOWN = re.compile(r"(age )?(unk|unknown|not stated|not specified|unspecified|ns|inconnu)")
# Words that stand around the numbers of an age label, and add nothing to them.
_AGE_WORDS = re.compile(
    r"^age (at time of death,|groups?)|"
    r"(?<![a-z])(years?|yrs?|y|old|of age|aged?|ages|ans?|jahren?|jahr|anos?|anni|ar|jaar)"
    r"(?![a-z])\.?|-?jahrige|^(de|from) (?=\d)|歳|^x(?=\d)|^'|_"
)
_AGE = r"(\d+(?:[.,]\d+)?)"
_UNDER = r"<|lt|under|below|less than|unter|moins d[e']|menos de"
_AND_OVER = (
    r"\+|-|plus|(?:and|or|&) ?(?:over|older|above|more|up|upwards?|\+)|(?:et|ou) (?:plus|\+)"
    r"|(?:und|oder) (?:mehr|alter)|(?:[eoy] |ou )?(?:mas|piu|mais|oltre)"
    r"|(?:og|en|of) (?:derover|ouder)|以上"
)

#: Footnote marks that Unicode would normalise to digits and letters, and daggers.
RAISED = (
    "\u00b9\u00b2\u00b3\u2070-\u2079\u207d\u207e\u02b0-\u02b8\u02e1-\u02e3\u1d2c-\u1d61\u1d9c\u1da0"
    "\u2460-\u24ea\u2020\u2021"
)
_RAISED = re.compile(f"[{RAISED}]+(?:[, ]+[{RAISED}]+)*")
_FOOTNOTE = re.compile(r"(?<=.)(\((\d|[a-z])\)|\[(note ?\d+|\w)\]| \w\)$|\*+$)")
_ACCENTS = re.compile("[\u0300-\u036f]")
_DASHES = re.compile("[\u2010-\u2015\u2212~]")
#: What marks a whole year as provisional, revised or estimated.
YEAR_MARK = r" ?(?:[pre]\b|\((?:provisional|preliminary|revised|estimated?|final)\))"

SpanKind = Literal["bare", "range", "exact", "above"]


class Span(NamedTuple):
    """The two numbers of a label, before the neighbouring labels settle where it ends.

    "bare" is one number, "range" may or may not include its end, "exact" stops just before
    its end, and "above" is an open group that may or may not include its start.
    """

    start: float
    end: float
    kind: SpanKind


class _AgeForm(NamedTuple):
    """One way to write an age. A `start` or `end` of None is taken from the label's numbers."""

    pattern: str
    kind: SpanKind
    start: float | None = None
    end: float | None = None


_AGE_FORMS = [
    _AgeForm(_AGE, "bare"),
    _AgeForm(rf"{_AGE} ?(?:-+|to|a|bis|t) ?{_AGE}", "range"),
    _AgeForm(rf"{_AGE} ?(?:-|to|bis|and) ?(?:<|under|unter|less than) ?{_AGE}", "exact"),
    _AgeForm(rf"\[{_AGE} ?[,;-] ?{_AGE}[)\[]", "exact"),
    _AgeForm(rf"(?:{_UNDER}) ?{_AGE}", "exact", start=0),
    _AgeForm(rf"<= ?{_AGE}", "range", start=0),
    _AgeForm(rf"{_AGE} (?:and|or) (?:under|younger)", "range", start=0),
    _AgeForm(rf"{_AGE} ?(?:{_AND_OVER})", "exact", end=math.inf),
    _AgeForm(rf"(?:>=|ge) ?{_AGE}", "exact", end=math.inf),
    _AgeForm(rf"\[{_AGE} ?[,;] ?inf[)\]]", "exact", end=math.inf),
    _AgeForm(rf"(?:>|over|above) ?{_AGE}", "above", end=math.inf),
]


@lru_cache(maxsize=4096)
def normalize(text: str) -> str:
    """Drop the case, accents, odd dashes, raised footnote marks and spare spaces of a label."""
    # A mark at the start opens a footnote, which must not pass for the label that it explains.
    text = _RAISED.sub(lambda mark: " " if mark.start() > 0 else "*", text)
    text = text.replace("\u2265", ">=").replace("\u2264", "<=").replace("\u2019", "'")
    text = unicodedata.normalize("NFKD", text)
    text = _DASHES.sub("-", text)
    text = _ACCENTS.sub("", text)
    return " ".join(text.casefold().split())


def _without_footnote(text: str) -> str:
    return _FOOTNOTE.sub("", normalize(text)).strip()


def has_footnote(text: str) -> bool:
    """Whether the label carries the mark of a footnote."""
    return bool(_RAISED.search(text) or _FOOTNOTE.search(text))


def is_total(text: str) -> bool:
    """Whether the label stands for a sum of other rows."""
    return bool(_TOTAL.fullmatch(_without_footnote(text)))


def is_unknown(text: str) -> bool:
    """Whether the label stands for people whose age or sex was not recorded."""
    return bool(_UNKNOWN.fullmatch(_without_footnote(text)))


def parse_sex(text: str) -> str | None:
    """Return "female", "male" or "total", or None for any other label."""
    word = re.sub(r" (sexes|persons|sexos)$|[.:]$", "", _without_footnote(text))
    return SEX_WORDS.get(word)


@lru_cache(maxsize=4096)
def parse_age(text: str) -> Span | None:
    """Parse "65", "<1", "1-4 years", "85 and over" and the like; None for anything else."""
    words = _AGE_WORDS.sub(" ", _without_footnote(text))
    words = " ".join(words.split())
    words = re.sub(rf"^({_UNDER}) ?(one|un)$", "<1", words)  # infants, as in "under one year"
    for form in _AGE_FORMS:
        match = re.fullmatch(form.pattern, words)
        if match is None:
            continue
        numbers = [float(number.replace(",", ".")) for number in match.groups()]
        start = numbers[0] if form.start is None else form.start
        end = numbers[-1] if form.end is None else form.end
        is_ordered = start < end or (start == end and form.kind != "exact")
        if is_ordered and start <= MAX_LIFESPAN:
            return Span(start, end, form.kind)
        return None
    return None


def parse_year(text: str) -> Span | None:
    """Parse "1990", "1990-1994", "1990-94", "1990/91", "2022/24" or "2023*"; else return None."""
    # R writes X1990.
    words = re.sub(rf"^([xy']|year:? ?)(?=\d)|{YEAR_MARK}$", "", _without_footnote(text))
    words = re.sub(r"^([12])[,.' ](\d{3})$", r"\1\2", words)  # a thousands separator

    single = re.fullmatch(r"(\d{1,4})(?:[.,]0{1,2})?|(\d{4})-01-01", words)
    if single:
        year = int(single[1] or single[2])
        return Span(year, year, "bare")

    period = re.fullmatch(r"(\d{4}) ?(-|to|/) ?(\d{4}|\d{2})", words)
    if period is None:
        return None
    start = int(period[1])
    end = int(period[3])
    if len(period[3]) == 2:
        end = start + (end - start) % 100
    # 1990/91 is one year that starts within 1990, but 2022/24 is three calendar years.
    if period[2] == "/" and end != start + 2:
        return Span(start, end, "exact") if end == start + 1 else None
    return Span(start, end, "range") if 0 <= end - start <= _LONGEST_PERIOD else None


PARSERS: dict[str, Callable[[str], Span | str | None]] = {
    "sex": parse_sex,
    "year": parse_year,
    "age": parse_age,
    "cohort": parse_year,
}


def label_kind(text: str) -> str | None:
    """Return "sex", "age" or "year" for a text that is only such a label."""
    return next((kind for kind in ("sex", "age", "year") if PARSERS[kind](text)), None)


def intervals(spans: Iterable[Span]) -> dict[Span, tuple[float, float]]:
    """Return each span's start and width, a bare number being one year wide.

    The range 1-5 stops before 5 if the next group is 5-10, and includes it if the next is 6-10.
    """
    distinct_spans = set(spans)
    half_open = _half_open_ranges(distinct_spans)

    bounds = {}
    for span in distinct_spans:
        width = span.end - span.start
        if span.kind != "exact" and span not in half_open:
            width += 1
        bounds[span] = (span.start, width)

    # "Over 84" starts at 85 if another group ends there.
    ends = {start + width for start, width in bounds.values()}
    for span in distinct_spans:
        if span.kind == "above" and span.start + 1 in ends:
            bounds[span] = (span.start + 1, math.inf)
    return bounds


def _half_open_ranges(spans: set[Span]) -> set[Span]:
    """Return the ranges that stop before their second number."""
    starts = sorted({span.start for span in spans if span.kind in ("range", "exact")})
    next_start = dict(zip(starts, [*starts[1:], math.nan], strict=False))
    ranges = [span for span in spans if span.kind == "range" and span.end > span.start]

    half_open = {span for span in ranges if next_start[span.start] == span.end}
    infants = Span(0, 1, "range")
    if infants in spans and Span(1, 1, "bare") in spans:
        half_open.add(infants)

    # The other ranges follow the majority, unless they end in 4 or 9, as closed groups of five do.
    closed = {span for span in ranges if next_start[span.start] == span.end + 1}
    if len(half_open) > len(closed):
        half_open |= {span for span in ranges if span not in closed and span.end % 5 != 4}
    return half_open
