"""The birthday from which a table counts ages, and the move from there to exact ages."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortglm._messages import warn
from mortglm.io.labels import normalize
from mortglm.io.layout import RawTable
from mortglm.io.options import Options
from mortglm.io.vocabulary import AGE_REACHED, AGE_SHIFTS, Column, parse_header

#: The basis of ages that were moved to exact ages, which no model may move again.
EXACT = "exact"

_OTHER_BIRTHDAY = re.compile(r"\b(nearest|next) birthday|\bage (nearest|next)\b", re.I)
_BASES = {
    "last birthday": r"\blast birthday|\bage (at )?last\b|\balb\b|completed years"
    r"|\brevolu(e?s)?\b|vollendete[sn] alter",
    "nearest birthday": r"\bnearest birthday|\bage (at )?nearest\b|\bnearest age\b|\banb\b",
    "next birthday": r"\bnext birthday|\bage (at )?next\b|\baxb\b",
}


def stated_age_basis(texts: Iterable[str]) -> str | None:
    """Return the age basis that the texts name, or None if they name none or several."""
    text = normalize(" | ".join(texts).replace("_", " "))
    bases = [basis for basis, pattern in _BASES.items() if re.search(pattern, text)]
    return bases[0] if len(bases) == 1 else None


def to_exact_ages(
    frame: pd.DataFrame, table: RawTable, options: Options
) -> tuple[pd.DataFrame, str | None]:
    """Move ages that are counted in another way to the exact ages at which intervals start.

    Return the frame and the basis of its ages: `EXACT` if they were moved, and None if unknown.
    """
    if options.age_basis == "last":
        return frame, "last birthday"
    basis = options.age_basis
    evidence = None
    if basis is None:
        basis, evidence = _basis_to_convert(table)
    shift = AGE_SHIFTS[basis]
    if shift == 0:
        age_headers = [column.text for column in table.columns if column.name == "age"]
        from_header = stated_age_basis(age_headers)
        return frame, from_header or stated_age_basis([*table.title, *table.footnotes])

    start = frame["age"].to_numpy() - shift
    width = frame["width"].to_numpy() + np.minimum(start, 0)  # the first interval starts at birth
    remedy = "age_basis='last' keeps the ages as they stand."
    if (width <= 0).any():
        raise ValueError(f"Line {frame.index[width <= 0][0]}: nobody is 0 next birthday. {remedy}")
    if evidence is not None:
        warn(
            f"Lowered the ages by {shift:g} because of {evidence[:120]!r}, since 'age' is the "
            f"exact age at which an interval starts. age_basis={basis!r} confirms it, and {remedy}"
        )
    return frame.assign(age=np.maximum(start, 0), width=width), EXACT


def _basis_to_convert(table: RawTable) -> tuple[str, str | None]:
    """Return how the table clearly says that it counts ages, and the words in which it does."""
    age_column = next((column for column in table.columns if column.name == "age"), Column(""))
    if age_column.is_stated and parse_header(age_column.text).name == "age":
        return "last", None
    if not age_column.is_stated:
        for basis in ("nearest", "next"):
            is_abbreviated = stated_age_basis([age_column.text]) == f"{basis} birthday"
            if is_abbreviated or basis in normalize(age_column.text):
                return basis, age_column.text

    notes = [*table.title, *table.footnotes]
    headers = [column.text for column in table.columns]
    for text in notes + headers:
        if AGE_REACHED.search(normalize(text)):
            return "reached", text

    birthday_notes = [note for note in notes if _OTHER_BIRTHDAY.search(note)]
    if birthday_notes and not age_column.is_stated:
        warn(
            f"The remark {birthday_notes[0][:80]!r} counts ages from another birthday than the "
            "last, but they were left as they stand. Say age_basis='nearest', 'next' or 'last'."
        )
    return "last", None
