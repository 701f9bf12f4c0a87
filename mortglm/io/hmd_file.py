"""Parsing one text file in the layout of the Human Mortality Database."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import listing
from mortglm.io.labels import HMD_OPEN_AGE, SEXES, Span, intervals, parse_age, parse_year
from mortglm.io.long_frame import LIFE_TABLE, as_cohorts
from mortglm.io.numbers import ends_within_number


class _Naming(NamedTuple):
    """The patterns of what a kind of file is called in its title, and in its name."""

    in_title: str
    in_name: str


_NAMINGS = {
    "life table": _Naming(r"life[ -]?tables?", r"[fmb]lt(?:per|coh)"),
    "e0": _Naming(r"life expectanc(?:y|ies)", r"e0(?:per|coh)?"),
    "rate": _Naming(r"(?:death|mortality) rates?", r"c?mx|(?:death|mortality)[ _-]?rates?"),
    "exposure": _Naming(r"exposures?", r"c?exposures?"),
    "deaths": _Naming(r"deaths", r"c?deaths"),
    "population": _Naming(r"population size|population(?= *(?:\(|$))", r"population"),
    "births": _Naming(r"births", r"births"),
}
_SEX_OF_LETTER = {"f": "female", "m": "male", "b": "total"}  # as in "fltper"
_PERIOD_CONTENTS = [
    *(kind for kind in reversed(_NAMINGS) if kind != "life table"),
    *(f"{sex} life table" for sex in SEXES),
]
CONTENTS = _PERIOD_CONTENTS + [
    f"cohort {kind}" for kind in _PERIOD_CONTENTS if kind not in ("births", "population")
]
_COUNTRY_CODE = re.compile(r"([A-Z]{3}(?:[A-Z]{1,4}|_[A-Z]{2,3})?)[._]")
_HEADER_WITHIN = 5000  # characters from the start of the file
_HEADER = re.compile(
    r"^[^\S\n]*year(?:[^\S\n]+(?:age|cohort|female|male|total|[mqaldte]x)){2,}[^\S\n]*$",
    re.I | re.M,
)


class Title(NamedTuple):
    """What a file says about itself; None where it is silent."""

    content: str | None = None
    country: str | None = None
    modified: str | None = None


class HmdFile(NamedTuple):
    """A file's rows in long form, and where they come from."""

    name: str
    title: Title
    country_code: str | None
    by_cohort: bool
    frame: pd.DataFrame
    notes: list[str]  # the lines above the header


def has_hmd_layout(text: str) -> bool:
    """Whether the text starts as the database's files do, title included."""
    header = _HEADER.search(text, 0, _HEADER_WITHIN)
    return header is not None and _parse_title(text[: header.start()]).modified is not None


def parse_hmd(text: str, path: Path, content: str | None, fallback: str | None) -> HmdFile:
    """Read a file, which holds `content` if given, and `fallback` if nothing else tells."""
    name = path.name
    header = _HEADER.search(text, 0, _HEADER_WITHIN)
    if header is None:
        raise ValueError(
            f"{name} is not in the Human Mortality Database's layout: it has no header such as "
            f"'Year Age Female Male Total', and begins {text.strip()[:60]!r}. "
            "read_table reads other tables."
        )
    title = _parse_title(text[: header.start()])
    if content and title.content and content != title.content:
        raise ValueError(
            f"The title of {name} says that it holds {title.content!r}, not content={content!r}."
        )

    cells = _split_cells(text, header, name)
    sources = [content, title.content, _content_from_name(path.stem), fallback]
    content = next(filter(None, sources), None)
    is_life_table = not any(sex in cells for sex in SEXES)
    if content is None or is_life_table != content.endswith("life table"):
        choices = [kind for kind in _PERIOD_CONTENTS if kind.endswith("table") == is_life_table]
        raise ValueError(
            f"Cannot tell what {name} holds from its title, its name and its columns. Say so with "
            f"content=, one of {listing(map(repr, choices))}; put 'cohort ' in front if its years "
            "are years of birth."
        )

    by_cohort = content.startswith("cohort ")
    frame = _long_frame(cells, content.removeprefix("cohort "), name)
    if by_cohort:
        frame = as_cohorts(frame)
    code = _COUNTRY_CODE.match(name)
    notes = text[: header.start()].split("\n")
    return HmdFile(name, title, code[1] if code else None, by_cohort, frame, notes)


def _parse_title(text: str) -> Title:
    """Parse the first line above the header that names a kind of file."""
    lines = [" ".join(line.split()) for line in text.split("\n") if line.strip()]
    # The database's own title goes before any line that a user typed above it.
    lines.sort(key=lambda line: "last modified" not in line.lower())
    for line in lines:
        subject, *dates = re.split(r"last modified ?:?", line, flags=re.I)
        for kind, naming in _NAMINGS.items():
            match = re.search(rf"\b(?:{naming.in_title})", subject.strip(" ,"), re.I)
            if match is None:
                continue
            content = _content_from_title(kind, subject, subject[match.end() :])
            country = re.sub(r"(?i)\b(cohort|period) *$", "", subject[: match.start()])
            modified = re.split("[;,]", dates[0])[0].strip() if dates else None
            return Title(content, country.strip(" ,#") or None, modified)
    return Title()


def _content_from_title(kind: str, subject: str, after_kind: str) -> str | None:
    """Add the sex of a life table, and "cohort", to the kind of file that a title names."""
    if kind == "life table":
        sex = re.search(r"\b(female|male|total|both)", after_kind, re.I)
        if sex is None:
            return None
        kind = f"{sex[1].lower().replace('both', 'total')} {kind}"
    names_cohort = re.search(r"(?<!period-)\bcohort\b", subject, re.I) is not None
    if names_cohort and "lexis" not in subject.lower():
        return f"cohort {kind}"
    return kind


def _content_from_name(stem: str) -> str | None:
    stem = re.sub(r"(death|mortality)[ _-]?rates?", "mx", stem.lower())
    words = {}
    for kind, naming in _NAMINGS.items():
        match = re.search(rf"(?<![a-z])(?:{naming.in_name})(?![a-z])", stem)
        if match:
            words[kind] = match[0]
    if len(words) != 1:
        return None

    kind, word = words.popitem()
    if kind == "life table":
        kind = f"{_SEX_OF_LETTER[word[0]]} {kind}"
    by_cohort = word.startswith("c") or word.endswith("coh") or "cohort" in stem
    return f"cohort {kind}" if by_cohort else kind


def _split_cells(text: str, header: re.Match[str], name: str) -> pd.DataFrame:
    """Split the lines under the header into text cells, indexed by line number."""
    columns = [word if word in LIFE_TABLE else word.lower() for word in header[0].split()]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} names a column twice in its header: {' '.join(columns)}.")

    header_line = text.count("\n", 0, header.end()) + 1
    split_lines = map(str.split, text[header.end() :].split("\n"))
    rows = {line: row for line, row in enumerate(split_lines, header_line) if row}
    if not rows:
        raise ValueError(f"{name} has no rows under its header. Download it again.")

    last_line = max(rows)
    for line, row in rows.items():
        if len(row) != len(columns):
            remedy = "Mend that line."
            if line == last_line and len(row) < len(columns):
                remedy = "The file looks truncated: download it again."
            raise ValueError(
                f"{name}, line {line} has {len(row)} values for {len(columns)} columns: "
                f"{' '.join(row)[:80]!r}. {remedy}"
            )

    cells = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=object)
    if not text[-1].isspace() and len(cells) > 2 and ends_within_number(list(cells.iloc[-50:, -1])):
        raise ValueError(
            f"{name} stops within the number {rows[last_line][-1]!r} on line {last_line}. "
            "The file looks truncated: download it again."
        )
    return cells


def _long_frame(cells: pd.DataFrame, content: str, name: str) -> pd.DataFrame:
    keys = _parse_keys(cells, content, name)
    if content.endswith("life table"):
        columns = [column for column in LIFE_TABLE if column in cells]
        values = {column: _parse_numbers(cells[column], name) for column in columns}
        return keys.drop(columns="is_before").assign(sex=content.split()[0], **values)

    sexes = [sex for sex in SEXES if sex in cells]
    frame = pd.concat(
        keys.assign(sex=sex, **{content: _parse_numbers(cells[sex], name)}) for sex in sexes
    )
    is_before = frame.pop("is_before").to_numpy()
    if not is_before.any():
        return frame

    # The populations before a change of territory go beside those after it.
    key_names = [column for column in frame if column != content]
    before = frame[is_before].rename(columns={content: "population_before"})
    frame = frame[~is_before].merge(before, on=key_names, how="outer", indicator=True)
    is_unchanged = frame.pop("_merge") == "left_only"
    frame.loc[is_unchanged, "population_before"] = frame["population"]
    return frame


def _parse_keys(cells: pd.DataFrame, content: str, name: str) -> pd.DataFrame:
    """Return each line's year, age and cohort, and whether it precedes a change of territory."""
    years = cells["year"]
    keys = pd.DataFrame({"is_before": False}, index=cells.index)
    if content == "population":
        keys["is_before"] = years.str.endswith("-")
        years = years.str.rstrip("+-")
    keys["year"], keys["year_width"] = _parse_intervals(years, parse_year, name)
    if "age" in cells:
        keys["age"], keys["width"] = _parse_intervals(cells["age"], parse_age, name)
        if keys["age"].max() == HMD_OPEN_AGE:
            keys.loc[keys["age"] == HMD_OPEN_AGE, "width"] = np.inf
        _require_complete_last_year(cells["year"], keys["age"], name)
    if "cohort" in cells:
        keys["cohort"] = _parse_numbers(cells["cohort"], name)

    is_repeat = keys.duplicated([column for column in keys if "width" not in column])
    if is_repeat.any():
        line = is_repeat.idxmax()
        raise ValueError(
            f"{name}, line {line} repeats the year and age of an earlier line: "
            f"{' '.join(cells.loc[line])!r}. Remove one of them, or download the file again."
        )
    return keys


def _parse_intervals(
    labels: pd.Series, parse: Callable[[str], Span | None], name: str
) -> tuple[pd.Series, pd.Series]:
    """Return the start and the width of each label."""
    spans = {}
    for text in labels.unique():
        span = parse(text)
        if span is not None:
            spans[text] = span
    _require_valid(labels, labels.isin(list(spans)), name)

    bounds = intervals(spans.values())
    starts = {}
    widths = {}
    for text, span in spans.items():
        starts[text], widths[text] = bounds[span]
    return labels.map(starts).astype(float), labels.map(widths).astype(float)


def _parse_numbers(cells: pd.Series, name: str) -> pd.Series:
    is_missing = cells.isin([".", "NA"])
    values = pd.to_numeric(cells.mask(is_missing), errors="coerce").astype(float)
    _require_valid(cells, is_missing | values.between(0, np.inf, inclusive="left"), name)
    return values


def _require_valid(cells: pd.Series, is_valid: pd.Series, name: str) -> None:
    invalid = cells[~is_valid]
    if not invalid.empty:
        raise ValueError(
            f"{name}, line {invalid.index[0]}: {invalid.iloc[0]!r} is not a valid value of the "
            f"column {invalid.name!r}. Download the file again; read_table reads a copy that was "
            "saved from a spreadsheet."
        )


def _require_complete_last_year(years: pd.Series, ages: pd.Series, name: str) -> None:
    is_last_year = years == years.iloc[-1]
    if is_last_year.all():
        return
    previous_year = years[~is_last_year].iloc[-1]
    last_ages = list(ages[is_last_year])
    previous_ages = list(ages[years == previous_year])
    if len(last_ages) < len(previous_ages) and last_ages == previous_ages[: len(last_ages)]:
        raise ValueError(
            f"{name} stops at age {last_ages[-1]:g} of {years.iloc[-1]} (line {years.index[-1]}), "
            f"though the year before goes on to {previous_ages[-1]:g}. The file looks truncated: "
            "download it again."
        )
