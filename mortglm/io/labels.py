"""What the labels of ages, years and sexes mean."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from mortglm._messages import MAX_LIFESPAN

HMD_OPEN_AGE = 110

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
_AGE_WORDS = re.compile(
    r"^age (at time of death,|groups?)|"
    r"(?<![a-z])(years?|yrs?|y|old|of age|aged?|ages|ans?|jahren?|jahr|anos?|anni|ar|jaar)"
    r"(?![a-z])\.?|-?jahrige|^de (?=\d)|歳|^x(?=\d)|^'|_"
)
_AGE = r"(\d+(?:[.,]\d+)?)"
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

Kind = Literal["bare", "range", "exact", "above"]


class Span(NamedTuple):
    """The two numbers of a label, before its neighbours settle where it ends.

    "bare" is one number, "range" may or may not include its end, "exact" stops just before
    its end, and "above" is an open group that may or may not include its start.
    """

    start: float
    end: float
    kind: Kind


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Drop the case, accents, odd dashes, raised footnote marks and spare spaces of a label."""
    # A mark at the start opens a footnote, which must not pass for the label that it explains.
    text = _RAISED.sub(lambda mark: " " if mark.start() else "*", text)
    text = unicodedata.normalize("NFKD", text.replace("\u2265", ">=").replace("\u2264", "<="))
    text = re.sub("[\u0300-\u036f]", "", re.sub("[\u2010-\u2015\u2212~]", "-", text))
    return " ".join(text.casefold().split())


def _unmarked(text: str) -> str:
    return _FOOTNOTE.sub("", plain(text)).strip()


def has_footnote(text: str) -> bool:
    """Whether the label carries the mark of a footnote."""
    return bool(_RAISED.search(text) or _FOOTNOTE.search(text))


def is_total(text: str) -> bool:
    """Whether the label stands for a sum of other rows."""
    return bool(_TOTAL.fullmatch(_unmarked(text)))


def is_unknown(text: str) -> bool:
    """Whether the label stands for people whose age or sex was not recorded."""
    return bool(_UNKNOWN.fullmatch(_unmarked(text)))


def parse_sex(text: str) -> str | None:
    """Give "female", "male" or "total", or None for any other label."""
    return SEX_WORDS.get(re.sub(r" (sexes|persons|sexos)$|[.:]$", "", _unmarked(text)))


@lru_cache(maxsize=4096)
def parse_age(text: str) -> Span | None:
    """Read "65", "<1", "1-4 years", "85 and over" and the like; None for anything else."""
    words = " ".join(_AGE_WORDS.sub(" ", _unmarked(text)).split())
    forms: list[tuple[str, float | None, float | None, Kind]] = [
        (_AGE, None, None, "bare"),
        (rf"{_AGE} ?(?:-+|to|a|bis|t) ?{_AGE}", None, None, "range"),
        (rf"{_AGE} ?(?:-|to|bis|and) ?(?:<|under|unter|less than) ?{_AGE}", None, None, "exact"),
        (rf"\[{_AGE} ?[,;-] ?{_AGE}[)\[]", None, None, "exact"),
        (rf"(?:<|lt|under|below|less than|unter|moins d[e']|menos de) ?{_AGE}", 0, None, "exact"),
        (rf"{_AGE} ?(?:{_AND_OVER})", None, math.inf, "exact"),
        (rf"(?:>=|ge) ?{_AGE}", None, math.inf, "exact"),
        (rf"\[{_AGE} ?[,;] ?inf[)\]]", None, math.inf, "exact"),
        (rf"(?:>|over|above) ?{_AGE}", None, math.inf, "above"),
    ]
    for pattern, start, end, kind in forms:
        if match := re.fullmatch(pattern, words):
            numbers = [float(number.replace(",", ".")) for number in match.groups()]
            span = Span(numbers[0] if start is None else start, end or numbers[-1], kind)
            ordered = span.start < span.end or (span.start == span.end and kind != "exact")
            return span if ordered and span.start <= MAX_LIFESPAN else None
    return None


def parse_year(text: str) -> Span | None:
    """Read "1990", "1990-1994", "1990-94", "1990/91", "2022/24" or "2023*"; else give None."""
    words = re.sub(r"^([xy']|year:? ?)(?=\d)| ?[pre]$", "", _unmarked(text))
    words = re.sub(r"^([12])[,.' ](\d{3})$", r"\1\2", words)
    if match := re.fullmatch(r"(\d{1,4})(?:[.,]0{1,2})?|(\d{4})-01-01", words):
        year = int(match[1] or match[2])
        return Span(year, year, "bare")
    if match := re.fullmatch(r"(\d{4}) ?(-|to|/) ?(\d{4}|\d{2})", words):
        start, end = int(match[1]), int(match[3])
        if len(match[3]) == 2:
            end = start + (end - start) % 100
        if match[2] == "/" and (end <= start + 1 or end > start + 2):
            return Span(start, end, "exact") if end == start + 1 else None
        return Span(start, end, "range") if 0 <= end - start <= 50 else None
    return None


PARSERS: dict[str, Callable[[str], Any]] = {"sex": parse_sex, "year": parse_year, "age": parse_age}
PARSERS["cohort"] = parse_year


def intervals(spans: Iterable[Span]) -> dict[Span, tuple[float, float]]:
    """Give each span's start and width, a bare number being one year wide.

    The range 1-5 stops before 5 if the next group is 5-10, and includes it if the next is 6-10.
    """
    distinct = set(spans)
    starts = sorted({span.start for span in distinct if span.kind in ("range", "exact")})
    following = dict(zip(starts, [*starts[1:], math.nan], strict=False))
    ranges = [span for span in distinct if span.kind == "range" and span.end > span.start]
    touching = {span for span in ranges if following[span.start] == span.end}
    touching |= {Span(0, 1, "range")} & distinct if Span(1, 1, "bare") in distinct else set()
    apart = {span for span in ranges if following[span.start] == span.end + 1}
    if len(touching) > len(apart):
        touching |= {span for span in ranges if span not in apart and span.end % 5 != 4}

    found = {}
    for span in distinct:
        excludes_end = span.kind == "exact" or span in touching
        found[span] = span.start, span.end - span.start + (0 if excludes_end else 1)
    ends = {start + width for start, width in found.values()}
    for span in distinct:
        if span.kind == "above" and span.start + 1 in ends:
            found[span] = span.start + 1, math.inf
    return found
