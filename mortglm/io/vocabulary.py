"""Parsing headers and titles: the quantity, unit, sex and year that their words name."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd

from mortglm.io.labels import SEX_WORDS, YEAR_MARK, Span, normalize, parse_year
from mortglm.io.long_frame import QUANTITIES

# Matched against a header's words run together, so "Person-years" is "personyears".
_NAMES = {
    "age": r"(exact|attained|completed|start|lower|from|min|(single|five|ten)year)?ages?"
    r"(groups?|grp|band|class|interval|range|start|from|lower|low|min|at(time)?death"
    r"|(at)?(last|nearest|next)(birthday)?|a[lnx]b|x)*"
    r"(completed|single)?(years?|yrs?)?(x|n)?|yearsage|x|years?ages?|alb|(nearest|next)age|altervon"
    r"|(vollendetes)?alter(sgruppe|sjahre?)?|edad|eta|idade|alder|leeftijd|年齢"
    r"|ageatteint(dans|aucours)lannee",
    "year": r"(calendar|cal|reference|start|from)?(year|yr)(death|t|from|start)?|jahr|annee|ano"
    r"|refdate|anno|ar|aar|jaar|年",
    "sex": r"sex|gender|sexe|sexo|sesso|geschlecht|geslacht|køn|kon|kjønn|性別",
    "cohort": r"(birth)?cohort|birthyear|yearbirth|yob|generation",
    "width": r"(age|interval)?width|agegrpspan",
    "deaths": r"n?deaths?(dx)?|d|dxt|died|dead|deces|sterbefalle|gestorbene|todesfalle|tote"
    r"|defunciones|muertes|decessi|obitos|døde|doda|死亡数",
    "exposure": r"(population)?(exposures?|exposed|expo|expos|exposition|exposicion)((to|at)risk)?"
    r"(personyears|years|ex)?|personyears?(atrisk|ex)?|pyrs?|py|etr|ext|exc|ecx|personenjahre",
    "rate": r"(agespecific)?(death|mortality)?rates?(n?mx)?|n?mxrate|asdr|asmr|mxt"
    r"|taux(mortalite)?|sterberate|死亡率",
    "population": r"(year|midyear|resident)?(population|pop)(size|estimates?)?|bevolkerung"
    r"|poblacion|popolazione|人口",
    "births": r"(live)?births",
    "qx": r"q|qxt|n?qx(rate|probability)"
    r"|(death|mortality)probabilit(y|ies)(n?qx)?|probability(death|dying)(n?qx)?"
    r"|(mortality|death)rates?n?qx|quotients?(mortalite|deces)?(qx)?|probabilites?deces"
    r"|sterbewahrscheinlichkeit(en)?(qx)?|probabilidad(es)?(muerte|morir)|probabilitadimorte",
    "improvement": r"(annual|yearly)?(mortality)?improvements?(rates?|scale|factors?)?"
    r"|rates?(mortality)?improvement",
    "lx": r"survivors(lx)?|surviving|survivants|uberlebende|supervivientes|sopravviventi",
    "Lx": r"annivissuti",
    "ex": r"lifeexpectancy(ex)?(years)?|exyears|expectationlife(ex)?"
    r"|esperancevie|lebenserwartung|esperanzavida|speranzadivita",
}
#: How long before the stated age its interval starts, for each way of counting ages.
AGE_SHIFTS = {"last": 0, "nearest": 0.5, "reached": 0.5, "next": 1}
AGE_REACHED = re.compile(
    r"\bages? atteints? (dans|au cours de) l.annee|\bages? reached (in|during) the"
)
#: Headers that name the year only if the cells are years.
PERIOD_HEADER = re.compile(r"(time[ _]?)?period|time|years|t", re.I)
_SYMBOL = re.compile(r"n?([mqaldte])x(?:n)?")
_HEADER_YEAR = re.compile(
    r"(?:\b[xy])?(?<!\d)(?:1[5-9]|2[0-2])\d\d"
    # A letter that stands apart may be a symbol, as in "1990 e(x)".
    rf"(?: ?(?:-|to|/) ?\d{{2,4}}|\.0+|(?! [pre]|e){YEAR_MARK})?(?!\d)"
)
# Words that add nothing to a header, as in "Number of observed deaths".
_FILLERS = {"of", "in", "the", "de", "number", "no", "num", "nb", "nombre", "anzahl", "count"}
_FILLERS |= {"counts", "observed", "actual", "central", "crude"}

UnitKind = Literal["per", "count", "either"]

# What may stand before a word such as "thousand", and multiplies it.
_MULTIPLE = r"(?:(?:one|ten|hundred|10{0,2})s?[ -](?:of )?){0,2}"
_SIZE_IN_WORDS = rf"{_MULTIPLE}(?:hundred|thousand|tausend|[mb]illion)s?"
_SIZE_IN_DIGITS = r"10{0,2}(?:[,.' ]000)+|10{2,6}(?!\d)"
_SIZE = rf"{_SIZE_IN_WORDS}|{_MULTIPLE}(?:mille|mil\b)|10{{0,2}} ?k\b|{_SIZE_IN_DIGITS}|cent"
# Raised digits after 10 are a power where they follow a sign of scale or precede qx or mx.
_POWER = re.compile(
    r"(?<![\d.,])(?:10 ?(?:\^|\*\*) ?-?|1e[-+]?0?)([2-6])(?!\d)"
    r"|(?:(?<=[x*\u00d7\u00b7/(])|(?<=[x*\u00d7\u00b7/] )|(?<=per )|(?<=pour )|(?<=in )"
    r"|^(?=10\S{1,2}\W*[qm]))10\u207b?([\u00b2\u00b3\u2074-\u2076])",
    re.I,
)
_UNITS: dict[UnitKind, str] = {
    "per": r"(?:\b(?:per|pour|pro|je|por|for every|for each|multiplied by) ?|/ ?)"
    rf"\^?({_SIZE})(?: (?:[a-z]+[ -])?(?:population"
    r"|persons?|people|inhabitants|habitants|einwohner|years|lives|births))?"
    r"|(\u2030|%|\bpercent\b)",
    "either": rf"(?:(?<![a-z])x|[*\u00d7\u00b7]) ?\^?({_SIZE})"
    rf"|^\^?({_SIZE}) ?[*\u00d7\u00b7x]? ?(?=n?[qm] ?\(?x)|\^({_SIZE})",
    "count": rf"(?<!\d )\b({_MULTIPLE}(?:thousands|millions|milliers))\b"
    rf"|(?:\bin |\()(?:({_SIZE_IN_WORDS}|1[,. ]?000)|({_SIZE_IN_DIGITS})'?s)\b"
    rf"|\bin units of ({_SIZE})"
    r"|(?<![\d,.])(?<!\d[' ])(000)s?\b",
}
# The first that a word starts with gives its size.
_WORD_SIZES = {
    "ten": 10,
    "hundred|cent|percent|%": 100,
    "million": 10**6,
    "billion": 10**9,
    "thousand|tausend|mil|k|\u2030": 1000,
}

# Longer phrases come first, and hide the words within them.
_PHRASES = {
    "improvement": r"(rates? of )?(mortality )?\bimprovements?\b( (rates?|scales?|factors?)\b)?"
    r"|projection scale",
    "qx": r"probabilit\w+ of (death|dying)|(death|mortality) probabilit\w+|\bn?qx\b"
    r"|quotients? de mortalite|sterbewahrscheinlichkeit\w*",
    "rate": r"((death|mortality) )?\brates?\b( of (death|mortality))?|\bn?mx\b|\bdeaths? per unit",
    "ex": r"life expectanc\w+",
    "lx": r"\blx\b",
    "exposure": r"(population )?\bexpos(ures?|ed)\b|person years",
    "deaths": r"\bdeaths\b|death counts",
    "population": r"\bpopulations?\b",
    "births": r"\bbirths\b",
}


class Unit(NamedTuple):
    """A stated unit: "per" `size` people, a "count" in lots of `size`, or "either"."""

    size: int
    kind: UnitKind


@dataclass(eq=False)
class Column:
    """The parts of a header such as "Male deaths 1990 (thousands)", and what stands under it.

    Attributes
    ----------
    text : str
        The header as it is written.
    name : str or None
        The key or the quantity that it names; None for any other column.
    symbol : str or None
        Its life-table symbol as it is spelt, since "Ex" and "ex" may differ.
    is_understood : bool
        Whether every word of the header has a meaning here.
    is_stated : bool
        Whether ``columns=`` named it, so that nothing about it is inferred.
    number : int
        Its position, counted from 1.
    cells, values : Series
        The cells under the header, and the numbers read from them, by line. They are set later.
    """

    text: str
    name: str | None = None
    symbol: str | None = None
    sex: str | None = None
    year: Span | None = None
    age: Span | None = None
    unit: Unit | None = None
    is_understood: bool = True
    is_stated: bool = False
    number: int = 0
    cells: pd.Series = None
    values: pd.Series = None

    @property
    def holds_values(self) -> bool:
        """Whether the header names a quantity, or the year, age or sex of one."""
        return bool(self.name in QUANTITIES or self.year or self.age or self.sex)

    def __str__(self) -> str:
        return f"column {self.number} ({self.text!r})"


def split_unit(text: str) -> tuple[str, Unit | None]:
    """Return the normalized text without its unit, and the unit."""
    text = _POWER.sub(_power_in_full, text.replace("_", " "))
    text = normalize(text)
    for kind, pattern in _UNITS.items():
        match = re.search(pattern, text)
        if match:
            size = _unit_size(next(group for group in match.groups() if group))
            return f"{text[: match.start()]} {text[match.end() :]}", Unit(size, kind)
    return text, None


def unit_in(text: str) -> Unit | None:
    """Return the unit that a text states."""
    _, unit = split_unit(text)
    return unit


def _power_in_full(power: re.Match[str]) -> str:
    """Write 10^3 as ^1000."""
    exponent = unicodedata.digit(power[1] or power[2])
    return f"^{10**exponent}"


def _unit_size(text: str) -> int:
    """Multiply the digits and the words of a size such as "100 thousand"."""
    digits = re.sub(r"\D", "", text)
    factors = [int(digits) or 1000] if digits else []  # "000s" are thousands
    for word in re.findall("[a-z%\u2030]+", text):
        sizes = (size for start, size in _WORD_SIZES.items() if re.match(start, word))
        factors.append(next(sizes, 1))
    return math.prod(factors)


def parse_header(text: str) -> Column:
    """Take a header apart. One with words that mean nothing here is not understood."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text)  # as in "MaleDeaths"
    remainder, unit = split_unit(spaced)
    remainder = re.sub(r"\(\d\)|\[(note ?\d+|\w)\]| \d\)$", " ", remainder)  # footnote marks
    column = Column(text, unit=unit)

    year = _HEADER_YEAR.search(remainder)
    if year:
        column.year = parse_year(year[0])
        if column.year:
            remainder = remainder.replace(year[0], " ")
        remainder = re.sub(r"\bmid\b(?!.?year)|\b(1 )?jan(uary)?\b( 1\b)?", " ", remainder)

    words = [word for word in re.findall(r"\w+", remainder) if word not in _FILLERS]
    if column.year and words == ["years"]:  # the unit of a life expectancy
        words = []
    if not _set_name(column, words) and not _set_sex_and_name(column, words):
        return Column(text, is_understood=False)

    # "Year 1990" and "Sex: male" head the values of that year or sex, and are no keys.
    if (column.name in ("year", "cohort") and column.year) or (column.name == "sex" and column.sex):
        column.name = None
    return column


def _set_name(column: Column, words: list[str]) -> bool:
    """Set the name that the words spell, and return whether they are understood."""
    joined = "".join(words)
    symbol = _SYMBOL.fullmatch(joined)
    if symbol:
        letter = symbol[1]
        header = unicodedata.normalize("NFKD", column.text)
        as_spelt = re.search(rf"({letter})[\W_]*x", header, re.I)
        column.name = "Tx" if letter == "t" else f"{letter}x"
        column.symbol = f"{as_spelt[1] if as_spelt else letter}x"
    elif joined == "e":
        column.name = "ex"
        column.symbol = "Ex" if "E" in column.text else "ex"
    else:
        names = (name for name, pattern in _NAMES.items() if re.fullmatch(pattern, joined))
        column.name = next(names, None)
    return column.name is not None or joined == ""


def _set_sex_and_name(column: Column, words: list[str]) -> bool:
    """Take one word as the sex and the others as the name, and return whether that works."""
    sex_words = [word for word in words if word in SEX_WORDS]
    # "Total male deaths" are male, and in "m(x), f" the first letter is no sex.
    sex_words.sort(key=lambda word: (SEX_WORDS[word] == "total", len(word) == 1))
    for sex_word in sex_words:
        ignored = {"sexes", "sexos", "sexe", "total"} - {sex_word}
        other_words = [word for word in words if word not in ignored]
        other_words.remove(sex_word)
        if _set_name(column, other_words):
            column.sex = SEX_WORDS[sex_word]
            return True
    return False


def quantities_in(text: str) -> set[str]:
    """Return the quantities that a title or a file's name mentions."""
    text, unit = split_unit(text)
    text = " ".join(re.findall(r"[a-z]+", text))
    is_per_head = unit is not None and unit.kind == "per"

    quantities = set()
    for name, pattern in _PHRASES.items():
        text, n_mentions = re.subn(pattern, " ", text)
        if n_mentions > 0:
            quantities.add("rate" if name == "deaths" and is_per_head else name)
    return quantities
