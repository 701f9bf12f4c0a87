"""The publishers whose files are read without keywords.

To add one, write a function that reads a `Page` by saying what its columns hold, and list it in
`PUBLISHERS` with the patterns that recognise its files.
"""

from mortglm.io.publishers.eurostat import read_eurostat
from mortglm.io.publishers.national_offices import (
    read_destatis,
    read_insee,
    read_nchs,
    read_ons,
    read_ssa,
)
from mortglm.io.publishers.page import Publisher
from mortglm.io.publishers.soa import read_soa
from mortglm.io.publishers.who import read_who
from mortglm.io.publishers.wonder import read_wonder


def _all_of(*patterns: str) -> str:
    """Return a pattern for a line that holds all of these, in any order."""
    return "^" + "".join(f"(?=.*(?:{pattern}))" for pattern in patterns)


PUBLISHERS = {
    "ons": Publisher(
        signature="(national|interim) life tables",
        header=_all_of(*(rf"\b{letter}x\b.*\b{letter}x\b" for letter in "mqlde")),
        read=read_ons,
    ),
    "ssa": Publisher(
        signature="trustees report",
        header=_all_of(r"\byear\b", r"(?<!\()\bx\b", r"q\(x\)", r"l\(x\)"),
        read=read_ssa,
    ),
    "nchs": Publisher(
        signature=r"table [\w-]+\. life table for",
        header=_all_of(r"q ?\(?x\b", r"l ?\(?x\b", r"d ?\(?x\b"),
        read=read_nchs,
    ),
    "destatis": Publisher(
        signature=r"sterbetafel \(|\b12621\b",
        header=r"\[[qle]\(x\)\]|\bstatisti(cs|k)_code",
        read=read_destatis,
    ),
    "insee": Publisher(
        signature=r"(triennale|table de mortalite des annees|(mortalite|de vie) par sexe et)"
        r".*insee",
        header="|".join(
            [
                _all_of(r"\b0 an\b", r"\b1 an\b"),
                _all_of("surviv", "quotient", "esperance"),
                _all_of(r"\bs\(x\)", r"\bq\(x"),
            ]
        ),
        read=read_insee,
        has_even_ages=False,
    ),
    "who": Publisher(
        signature=r"\b(nmx|nqx|lx|ndx|nlx|tx|ex) - \w",
        header="|".join(
            [
                _all_of(r"\bindicator\b", "age group"),
                _all_of(r"\bdim1\b", r"\bdim2\b"),
                r"gho \(display\)",
            ]
        ),
        read=read_who,
    ),
    "eurostat": Publisher(
        signature=r"\\time|estat:",
        header=_all_of(r"\bage\b", r"\\time|time.period"),
        read=read_eurostat,
        has_even_ages=False,
    ),
    "wonder": Publisher(
        signature="",
        header=_all_of(r"\bnotes\b", r"\b(ages?|age groups?) code\b", r"\b(deaths|population)\b"),
        read=read_wonder,
    ),
    "soa": Publisher(
        signature="table identity",
        header=r"row\\column",
        read=read_soa,
        is_one_table=False,
        has_even_ages=False,
    ),
}
