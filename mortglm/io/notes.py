"""Keeping a table's titles and footnotes, and warning of those that qualify its numbers."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from mortglm._messages import warn
from mortglm.io.long_frame import RATES
from mortglm.io.numbers import UNCALCULATED, UNCALCULATED_REMEDY
from mortglm.io.options import Options
from mortglm.io.units import factor_remedy

#: Words that say that rates are for less than a year.
NOT_YEARLY = re.compile(
    r"\b(monthly|weekly|daily|quarterly|semi.?annual|half.yearly) (\w+ ){0,2}"
    r"(rates?|probabilit\w+|mortality|n?[qm]x)\b"
    r"|\b(rates?|probabilit\w+|mortality)( \w+){0,4} per (month|week|day|quarter)\b",
    re.I,
)
_HIDDEN_ROWS = re.compile(
    r"\b(rows|(cells|ages|groups) with)\b[^.]{0,60}\b(hidden|omitted|not shown)\b", re.I
)
# A year, or a footnote's mark, and then a word that says that the year is not complete.
_PARTIAL_YEAR = re.compile(
    r"(?:\b(?P<year>\d{4})\b|[*\u2020])[^\d.]{0,40}?\b(partial|incomplete|year.to.date)\b\)?", re.I
)
# A stretch that starts with a year and stops before its end, with the year before or after it.
_FIRST_MONTHS = re.compile(
    r"(?:\b(?P<year>\d{4})\b[^\d.]{0,40}?)?\b"
    r"(?:jan(?:uary|\.)? ?(?:[-\u2013]|to|through) ?(?:feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may"
    r"|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?)"
    r"|weeks 1 ?(?:[-\u2013]|to) ?[1-4]?\d"
    r"|(?P<may_be_age>first (?:(?:\w+ )?(?:months|quarters?)|half)))\b"
    r"(?:[ ,]+(?:of )?(?P<year_after>\d{4})\b)?",
    re.I,
)
_STATED_AGES = re.compile(r"\bages? (\d+) ?(?:[-\u2013]|to|through) ?(\d+)\b", re.I)


def store_notes(frame: pd.DataFrame, notes: Iterable[str]) -> None:
    """Set ``attrs["notes"]``, if there are any.

    They are one text, a note on each line, because pandas copies ``attrs`` at every operation.
    """
    lines = (" ".join(note.split()) for note in notes)
    distinct_lines = dict.fromkeys(line for line in lines if re.search(r"\w", line))
    if distinct_lines:
        frame.attrs["notes"] = "\n".join(distinct_lines)


def warn_of_qualifying_notes(
    notes: list[str], frame: pd.DataFrame, unit_factors: dict[str, float], options: Options
) -> None:
    """Warn of notes that say that rows are missing, a year is partial, or rates are not yearly."""
    text = " ".join(notes)  # a sentence may run over several lines
    if UNCALCULATED in text:
        warn(f"A title or footnote is a formula with no stored result. {UNCALCULATED_REMEDY}")

    hidden = _HIDDEN_ROWS.search(text)
    if hidden:
        warn(
            f"The file says {hidden[0]!r}. If those rows have few or no deaths, rates fitted to "
            "the others are too high. Export the table again with every row shown."
        )

    _warn_of_partial_years(text, frame, options)
    _warn_if_short_of_stated_ages(text, frame)

    not_yearly = NOT_YEARLY.search(text)
    rates = [name for name in RATES if name in frame and name not in options.units]
    if not_yearly and rates:
        remedy = factor_remedy(rates[0], unit_factors.get(rates[0], 1))
        warn(f"The file says {not_yearly[0]!r}, but {rates[0]!r} was read as yearly. {remedy}")


def _warn_of_partial_years(text: str, frame: pd.DataFrame, options: Options) -> None:
    replaced_labels = options.replacements("year")
    for words, year in _partial_year_remarks(text, frame):
        is_absent = year and "year" in frame and not (frame["year"] == int(year)).any()
        if is_absent or words in replaced_labels:
            continue
        warn(
            f"The file says {words!r}. Deaths of part of a year, over the population of a whole "
            "year, give rates that are too low. Leave that year out before fitting."
        )
        return


def _partial_year_remarks(text: str, frame: pd.DataFrame) -> Iterator[tuple[str, str | None]]:
    """Yield the words that say that a year is not complete, and that year if they name it."""
    for match in _PARTIAL_YEAR.finditer(text):
        yield match[0], match["year"]
    # Months in a life table's notes date its making, and "the first six months" may be of life.
    if "deaths" not in frame and "rate" not in frame:
        return
    for match in _FIRST_MONTHS.finditer(text):
        year = match["year_after"] or match["year"]
        is_of_life = match["may_be_age"] and (not year or text.startswith(" of life", match.end()))
        if not is_of_life:
            yield match[0], year


def _warn_if_short_of_stated_ages(text: str, frame: pd.DataFrame) -> None:
    """Warn of a table that starts where a stated range of ages does, but stops before its end."""
    for match in _STATED_AGES.finditer(text):
        end = (frame["age"] + frame["width"]).max()
        if frame["age"].min() == int(match[1]) and end < int(match[2]):
            warn(
                f"The file says {match[0]!r}, but its last age is {frame['age'].max():g}. If it "
                "was cut short, download it again."
            )
            return
