"""Ages and years given by their two ends, and ages counted from another birthday."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import warn
from mortglm.io.headers import Header
from mortglm.io.labels import OLDEST_AGE, parse_age, plain
from mortglm.io.layout import Table
from mortglm.io.numbers import MISSING, OPEN_END

_END = r"to|until|through|end|upper|max|maximum|high|bis|hasta|fin"
_NOUNS = {"age": "ages?|alter|edad", "year": "years?|jahr|annee"}
_OTHER_BIRTHDAY = re.compile(r"\b(nearest|next) birthday|\bage (nearest|next)\b", re.I)


def join_bounds(table: Table) -> None:
    """Turn the columns "Age from" and "Age to" into one of labels such as 60-64; years too."""
    names = [header.name for header in table.headers]
    for name, noun in _NOUNS.items():
        if name not in names:
            continue
        start = names.index(name)
        for i, header in enumerate(table.headers):
            words = " ".join(re.findall("[a-z]+", plain(header.text).replace("(years)", "")))
            form = rf"({noun})? ?(?:group )?(?:{_END}) ?(under|unter)? ?({noun})?"
            match = re.fullmatch(form, words)
            if match and not header.name and (match[1] or match[3] or i == start + 1):
                pairs = list(zip(table.cells[start], table.cells[i], strict=True))
                labels = _labels(set(pairs), name, "-<" if match[2] else "-")
                table.cells[start] = np.array([labels[pair] for pair in pairs], dtype=object)
                table.headers[i] = Header("", understood=False)
                break


def _labels(pairs: set[tuple[str, str]], name: str, dash: str) -> dict[tuple[str, str], str]:
    ages = {start: age.start for start, _ in pairs if name == "age" and (age := parse_age(start))}
    labels = {}
    for start, end in pairs:
        blank = end.lower() in {*MISSING, "-"}
        endless = OPEN_END.fullmatch(end) or (end.isdecimal() and int(end) > OLDEST_AGE)
        if start in ages and (endless or (blank and ages[start] == max(ages.values()))):
            labels[start, end] = f"{start.rstrip('+')}+"
        elif blank or (name == "age" and start not in ages):
            labels[start, end] = start
        else:
            labels[start, end] = f"{start}{dash}{end}"
    return labels


def from_last_birthday(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Move ages nearest or next birthday to the exact ages at which their intervals start."""
    header = next((header for header in table.headers if header.name == "age"), Header(""))
    if not header.early:
        stated = [line for line in [*table.title, *table.notes] if _OTHER_BIRTHDAY.search(line)]
        if stated and header.early is None:
            warn(
                f"The remark {stated[0][:80]!r} counts ages from another birthday than the last, "
                "but they were left as they stand. Subtract 0.5 (nearest) or 1 (next) for the "
                f"start of each interval; columns={{{header.text!r}: 'age'}} confirms them."
            )
        return frame
    keep = f"Say columns={{{header.text!r}: 'age'}} to keep the ages as they stand."
    start = frame["age"].to_numpy() - header.early
    width = frame["width"].to_numpy() + np.minimum(start, 0)
    if (width <= 0).any():
        raise ValueError(f"Line {frame.index[width <= 0][0]}: nobody is 0 next birthday. {keep}")
    warn(
        f"Lowered the ages of {header.text!r} by {header.early:g}, since 'age' is the exact age at "
        f"which an interval starts: 60 became {60 - header.early:g}. {keep}"
    )
    return frame.assign(age=np.maximum(start, 0), width=width)
