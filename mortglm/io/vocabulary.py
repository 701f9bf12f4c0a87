"""What a column's header, or a table's title, says about the numbers under it."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

from mortglm.io.labels import SEX_WORDS, Span, parse_year, plain
from mortglm.io.long_frame import QUANTITIES

# Matched against a header's words run together, so "Person-years" is "personyears".
_NAMES = {
    "age": r"(exact|attained|completed|start|lower|from|min|(single|five|ten)year)?ages?"
    r"(groups?|grp|band|class|interval|range|start|from|lower|low|min|at(time)?death"
    r"|(at)?(last|nearest|next)(birthday)?|x)*"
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
    "lx": r"survivors(lx)?|surviving|survivants|uberlebende|supervivientes|sopravviventi",
    "Lx": r"annivissuti",
    "ex": r"lifeexpectancy(ex)?(years)?|exyears|expectationlife(ex)?"
    r"|esperancevie|lebenserwartung|esperanzavida|speranzadivita",
}
#: How long before the stated age its interval starts, for each way of counting ages.
YEARS_EARLY = {"last": 0, "nearest": 0.5, "reached": 0.5, "next": 1}
AGE_REACHED = re.compile(r"\bage atteint (dans|au cours de) l.annee|age reached (in|during) the")
_NOTATION = re.compile(r"n?([mqaldte])x(?:n)?")
_FILLERS = {"of", "in", "the", "de", "number", "no", "num", "nb", "nombre", "anzahl", "count"}
_FILLERS |= {"counts", "observed", "actual", "central", "crude"}

_SIZE = (
    r"10{0,2}(?:[,.' ]000)+|100 ?k|10{2,6}(?!\d)|hundred thousand|thousands?|millions?|mille|cent"
)
# Raised digits after 10 are a power where they follow a sign of scale or precede qx or mx.
_POWER = re.compile(
    r"(?<![\d.,])(?:10 ?(?:\^|\*\*) ?-?|1e[-+]?0?)([2-6])(?!\d)"
    r"|(?:(?<=[x*\u00d7\u00b7/(])|(?<=[x*\u00d7\u00b7/] )|(?<=per )|(?<=pour )|(?<=in )"
    r"|^(?=10\S{1,2}\W*[qm]))10\u207b?([\u00b2\u00b3\u2074-\u2076])",
    re.I,
)
_UNITS = {
    "per": rf"(?:\b(?:per|pour|pro|je|por) ?|/ ?)\^?({_SIZE})(?: (?:[a-z]+[ -])?(?:population"
    r"|persons?|people|inhabitants|habitants|einwohner|years|lives|births))?"
    r"|(\u2030|%|\bpercent\b)",
    "either": rf"(?:(?<![a-z])x|[*\u00d7\u00b7]) ?\^?({_SIZE})"
    rf"|^\^?({_SIZE}) ?[*\u00d7\u00b7x]? ?(?=n?[qm] ?\(?x)|\^({_SIZE})",
    "count": r"(?<!\d )\b(thousands|millions|milliers)\b"
    r"|(?:\bin |\()(1[,. ]?000|thousand|million|tausend)s?\b"
    r"|(?<![\d,.])(?<!\d[' ])(000)s?\b",
}
_WORD_SIZES = {"million": 10**6, "100k": 10**5, "100 k": 10**5, "cent": 100, "%": 100}
_WORD_SIZES["hundred thousand"] = 10**5

# Longer phrases come first, and hide the words within them.
_PHRASES = {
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
    kind: str


@dataclass(eq=False)
class Column:
    """The parts of a header such as "Male deaths 1990 (thousands)", and what stands under it."""

    text: str
    name: str | None = None
    notation: str | None = None  # as spelt, where "Ex" and "ex" may differ
    sex: str | None = None
    year: Span | None = None
    age: Span | None = None
    unit: Unit | None = None
    understood: bool = True
    stated: bool = False  # named by columns=, so beyond doubt
    number: int = 0
    cells: Any = None  # Series by line number: the text, and the numbers read from it
    values: Any = None

    @property
    def holds_values(self) -> bool:
        """Whether the header names a quantity, or the year, age or sex of one."""
        return bool(self.name in QUANTITIES or self.year or self.age or self.sex)

    def __str__(self) -> str:
        return f"column {self.number} ({self.text!r})"


def split_unit(text: str) -> tuple[str, Unit | None]:
    """Give the text in plain form without its unit, and the unit."""
    text = _POWER.sub(
        lambda power: f"^{10 ** unicodedata.digit(power[1] or power[2])}", text.replace("_", " ")
    )
    text = plain(text)
    for kind, pattern in _UNITS.items():
        if match := re.search(pattern, text):
            word = next(group for group in match.groups() if group)
            sizes = [size for name, size in _WORD_SIZES.items() if name in word]
            size = sizes[0] if sizes else int(re.sub(r"\D", "", word) or 0) or 1000
            return f"{text[: match.start()]} {text[match.end() :]}", Unit(size, kind)
    return text, None


def parse_header(text: str) -> Column:
    """Take a header apart; one with words that mean nothing here is not `understood`."""
    rest, unit = split_unit(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text))
    rest = re.sub(r"\(\d\)|\[(note ?\d+|\w)\]| \d\)$", " ", rest)
    header = Column(text, unit=unit)
    years = r"(?:\b[xy])?(?<!\d)(?:1[5-9]|2[0-2])\d\d(?: ?(?:-|to|/) ?\d{2,4}|\.0+|p\b)?(?!\d)"
    if match := re.search(years, rest):
        header.year = parse_year(match[0])
        rest = rest.replace(match[0], " ") if header.year else rest
        rest = re.sub(r"\bmid\b(?!.?year)|\b(1 )?jan(uary)?\b( 1\b)?", " ", rest)
    words = [word for word in re.findall(r"\w+", rest) if word not in _FILLERS]
    if not _name(header, words):
        sexes = [word for word in words if word in SEX_WORDS]
        # "Total male deaths" are male, and in "m(x), f" the first letter is no sex.
        for word in sorted(sexes, key=lambda word: (SEX_WORDS[word] == "total", len(word) == 1)):
            others = [w for w in words if w not in ("sexes", "sexos", "sexe", "total") or w == word]
            others.remove(word)
            if _name(header, others):
                header.sex = SEX_WORDS[word]
                break
        else:
            return Column(text, understood=False)
    if (header.name in ("year", "cohort") and header.year) or (header.name == "sex" and header.sex):
        header.name = None
    return header


def _name(header: Column, words: list[str]) -> bool:
    joined = "".join(words)
    if match := _NOTATION.fullmatch(joined):
        letter = re.search(
            rf"({match[1]})[\W_]*x", unicodedata.normalize("NFKD", header.text), re.I
        )
        header.name = "Tx" if match[1] == "t" else f"{match[1]}x"
        header.notation = f"{letter[1] if letter else match[1]}x"
    elif joined == "e":
        header.name, header.notation = "ex", "Ex" if "E" in header.text else "ex"
    else:
        header.name = next((n for n, form in _NAMES.items() if re.fullmatch(form, joined)), None)
    return header.name is not None or not joined


def quantities_in(text: str) -> set[str]:
    """The quantities that a title or a file's name mentions."""
    text, unit = split_unit(text)
    text = " ".join(re.findall(r"[a-z]+", text))
    found = set()
    for name, pattern in _PHRASES.items():
        text, count = re.subn(pattern, " ", text)
        if count:
            found.add("rate" if name == "deaths" and unit and unit.kind == "per" else name)
    return found
