"""Excel's number formats, as far as they change what a number means.

A format has up to three sections for numbers, separated by semicolons. Without conditions they are
for positive numbers, negative numbers and zero. A condition such as [<500] replaces that rule.
"""

import operator
import re
from functools import cache
from typing import NamedTuple

from mortglm.io.labels import parse_age
from mortglm.io.numbers import SIGN_DIVISORS, StoredNumber, cell_text

# Quoted or escaped text, padding, and anything in brackets, such as a colour or a condition.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*]')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *([-+]?[\d.]+(?:e[-+]?\d+)?)\]", re.I)
_DIGITS = re.compile(r"[0#?](.*[0#?])?|General", re.I)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class _Section(NamedTuple):
    """One section of a format."""

    condition: tuple[str, float] | None  # a comparison and its bound; None for any number
    shows_number: bool  # False for a section of text alone, such as "-"
    scale: float  # what it multiplies the number by to show it
    divisor: int  # that of its % or per-mille sign; 0 without a sign
    prefix: str  # the text before the number, or all the text if it shows no number
    suffix: str

    def applies_to(self, value: float) -> bool:
        if self.condition is None:
            return True
        comparison, bound = self.condition
        return bool(_COMPARISONS[comparison](value, bound))


def formatted_cell(value: float, number_format: str) -> str:
    """Return a number as a cell, with the scale or the age label that its format gives it."""
    text = cell_text(value)
    sections = _parse_format(number_format)
    section = next((section for section in sections if section.applies_to(value)), None)
    if section is None:
        return text

    label = _age_label(section, text, value)
    if label is not None:
        return label
    if not section.shows_number:
        # A number that is shown as a dash has the unit of the numbers that are shown.
        section = next((other for other in sections if other.shows_number), section)
    if section.scale == 1 and section.divisor == 0:
        return text
    number = StoredNumber(text)
    number.scale = section.scale
    number.divisor = section.divisor
    return number


def _age_label(section: _Section, text: str, value: float) -> str | None:
    """Return the age group that a section shows, as 0"+" shows 100 as an open group."""
    if section.scale != 1 or section.prefix + section.suffix == "":
        return None
    label = section.prefix
    if section.shows_number:
        label = f"{section.prefix} {text} {section.suffix}".strip()
    age = parse_age(label)
    if age is None or age.kind == "bare":
        return None
    # "<5" in the place of a count of 3 hides that count, and is no label.
    return label if section.shows_number or age.start == value else None


@cache
def _parse_format(number_format: str) -> tuple[_Section, ...]:
    """Return the sections for numbers, each with its stated or implied condition."""
    masked = _mask_literals(number_format)
    sections = []
    for part in re.finditer(r"(?:^|(?<=;))[^;]*", masked):
        if "@" not in part[0]:  # a section with @ is for text
            sections.append(_parse_section(number_format[part.start() : part.end()]))
    sections = sections[:3]

    implied_conditions = {2: [(">=", 0.0)], 3: [(">", 0.0), ("<", 0.0)]}.get(len(sections), [])
    for position, condition in enumerate(implied_conditions):
        if sections[position].condition is None:
            sections[position] = sections[position]._replace(condition=condition)
    return tuple(sections)


def _mask_literals(code: str) -> str:
    """Overwrite the literal text with spaces, so that every code keeps its position."""
    return _LITERAL.sub(lambda literal: " " * len(literal[0]), code)


def _shown_text(code: str) -> str:
    return _LITERAL.sub(lambda literal: literal[1] or literal[2] or "", code)


def _parse_section(code: str) -> _Section:
    stated = _CONDITION.search(code)
    condition = (stated[1], float(stated[2])) if stated else None

    # Each % multiplies by 100, and each comma after the last digit divides by 1,000.
    codes = _LITERAL.sub("", code)
    commas = re.search(r"[0#?](,+)(?![,0#?])", codes)
    n_commas = len(commas[1]) if commas else 0
    scale = 100 ** codes.count("%") / 1000**n_commas
    shown = _shown_text(code)
    divisor = next((size for sign, size in SIGN_DIVISORS.items() if sign in shown), 0)

    digits = _DIGITS.search(_mask_literals(code))
    if digits is None:
        return _Section(condition, False, scale, divisor, prefix=shown.strip(), suffix="")
    prefix = _shown_text(code[: digits.start()]).strip(" -")
    suffix = _shown_text(code[digits.end() :]).strip(" -")
    return _Section(condition, True, scale, divisor, prefix, suffix)
