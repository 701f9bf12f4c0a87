"""One text file in the layout of the Human Mortality Database."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import listing
from mortglm.io.labels import HMD_OPEN_AGE, PARSERS, SEXES, intervals
from mortglm.io.long_frame import LIFE_TABLE, as_cohorts

# What each kind of file is called in its title, and in its name.
_NAMES = {
    "life table": (r"life[ -]?tables?", r"[fmb]lt(?:per|coh)"),
    "e0": (r"life expectanc(?:y|ies)", r"e0(?:per|coh)?"),
    "rate": (r"(?:death|mortality) rates?", r"c?mx|(?:death|mortality)[ _-]?rates?"),
    "exposure": (r"exposures?", r"c?exposures?"),
    "deaths": (r"deaths", r"c?deaths"),
    "population": (r"population size|population(?= *(?:\(|$))", r"population"),
    "births": (r"births", r"births"),
}
_PERIOD_CONTENTS = [
    *(kind for kind in reversed(_NAMES) if kind != "life table"),
    *(f"{sex} life table" for sex in SEXES),
]
CONTENTS = _PERIOD_CONTENTS + [
    f"cohort {kind}" for kind in _PERIOD_CONTENTS if kind not in ("births", "population")
]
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
    code: str | None
    by_cohort: bool
    frame: pd.DataFrame


def has_hmd_layout(text: str) -> bool:
    """Whether the text starts as the database's files do, title included."""
    header = _HEADER.search(text, 0, 5000)
    return header is not None and _read_title(text[: header.start()]).modified is not None


def parse_hmd(text: str, path: Path, content: str | None, fallback: str | None) -> HmdFile:
    """Read a file, which holds `content` if given, and `fallback` if nothing else tells."""
    name = path.name
    header = _HEADER.search(text, 0, 5000)
    if header is None:
        raise ValueError(
            f"{name} is not in the Human Mortality Database's layout: it has no header such as "
            f"'Year Age Female Male Total', and begins {text.strip()[:60]!r}. "
            "read_table reads other tables."
        )
    title = _read_title(text[: header.start()])
    if content and title.content and content != title.content:
        raise ValueError(
            f"The title of {name} says that it holds {title.content!r}, not content={content!r}."
        )
    cells = _cells(text, header, name)
    content = content or title.content or _content_from_name(path.stem) or fallback
    is_life_table = not set(SEXES) & set(cells)
    if content is None or is_life_table != content.endswith("life table"):
        choices = [kind for kind in _PERIOD_CONTENTS if kind.endswith("table") == is_life_table]
        raise ValueError(
            f"Cannot tell what {name} holds from its title, its name and its columns. Say so with "
            f"content=, one of {listing(map(repr, choices))}; put 'cohort ' in front if its years "
            "are years of birth."
        )
    by_cohort = content.startswith("cohort ")
    frame = _long(cells, content.removeprefix("cohort "), name)
    frame = as_cohorts(frame) if by_cohort else frame
    code = re.match(r"([A-Z]{3}(?:[A-Z]{1,4}|_[A-Z]{2,3})?)[._]", name)
    return HmdFile(name, title, code[1] if code else None, by_cohort, frame)


def _read_title(text: str) -> Title:
    lines = [" ".join(line.split()) for line in text.split("\n") if line.strip()]
    # The database's own title goes before any line that a user typed above it.
    for line in sorted(lines, key=lambda line: "last modified" not in line.lower()):
        subject, *rest = re.split(r"last modified ?:?", line, flags=re.I)
        for kind, (pattern, _) in _NAMES.items():
            if match := re.search(rf"\b(?:{pattern})", subject.strip(" ,"), re.I):
                country = re.sub(r"(?i)\b(cohort|period) *$", "", subject[: match.start()])
                if kind == "life table":
                    sex = re.search(r"\b(female|male|total|both)", subject[match.end() :], re.I)
                    kind = f"{sex[1].lower().replace('both', 'total')} {kind}" if sex else ""
                if kind and re.search(r"(?<!period-)\bcohort\b", subject, re.I):
                    kind = kind if "lexis" in subject.lower() else f"cohort {kind}"
                modified = re.split("[;,]", rest[0])[0].strip() if rest else None
                return Title(kind or None, country.strip(" ,#") or None, modified)
    return Title()


def _content_from_name(stem: str) -> str | None:
    stem = re.sub(r"(death|mortality)[ _-]?rates?", "mx", stem.lower())
    found = [
        (kind, match[0])
        for kind, (_, pattern) in _NAMES.items()
        if (match := re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", stem))
    ]
    if len(found) != 1:
        return None
    kind, word = found[0]
    if kind == "life table":
        kind = f"{SEXES['fmb'.index(word[0])]} {kind}"
    by_cohort = word.startswith("c") or word.endswith("coh") or "cohort" in stem
    return f"cohort {kind}" if by_cohort else kind


def _cells(text: str, header: re.Match[str], name: str) -> pd.DataFrame:
    """Split the lines under the header into text cells, indexed by line number."""
    columns = [word if word in LIFE_TABLE else word.lower() for word in header[0].split()]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} names a column twice in its header: {' '.join(columns)}.")
    first = text.count("\n", 0, header.end()) + 1
    lines = enumerate(text[header.end() :].split("\n"), first)
    fields = {number: words for number, line in lines if (words := line.split())}
    if not fields:
        raise ValueError(f"{name} has no rows under its header. Download it again.")
    last = max(fields)
    for number, words in fields.items():
        if len(words) != len(columns):
            cut = number == last and len(words) < len(columns)
            raise ValueError(
                f"{name}, line {number} has {len(words)} values for {len(columns)} columns: "
                f"{' '.join(words)[:80]!r}. "
                + ("The file looks truncated: download it again." if cut else "Mend that line.")
            )
    cells = pd.DataFrame(list(fields.values()), list(fields), columns, dtype=object)
    if not text[-1].isspace() and len(cells) > 2:
        # Every number of a column has as many decimals, unless the file stops within one.
        decimals = cells.iloc[-50:, -1].str.partition(".")[2].str.len()
        above = decimals[cells.iloc[-50:, -1] != "."].drop(last, errors="ignore")
        if fields[last][-1] != "." and above.nunique() == 1 and decimals[last] < above.iloc[0]:
            raise ValueError(
                f"{name} stops within the number {fields[last][-1]!r} on line {last}. "
                "The file looks truncated: download it again."
            )
    return cells


def _long(cells: pd.DataFrame, content: str, name: str) -> pd.DataFrame:
    keys = _keys(cells, content, name)
    if content.endswith("life table"):
        values = {column: _numbers(cells[column], name) for column in LIFE_TABLE if column in cells}
        return keys.drop(columns="before").assign(sex=content.split()[0], **values)
    frame = pd.concat(
        keys.assign(sex=sex, **{content: _numbers(cells[sex], name)})
        for sex in SEXES
        if sex in cells
    )
    before = frame.pop("before").to_numpy()
    if not before.any():
        return frame
    on = [column for column in frame if column != content]
    old = frame[before].rename(columns={content: "population_before"})
    frame = frame[~before].merge(old, on=on, how="outer", indicator=True)
    unchanged = frame.pop("_merge") == "left_only"
    frame.loc[unchanged, "population_before"] = frame["population"]
    return frame


def _keys(cells: pd.DataFrame, content: str, name: str) -> pd.DataFrame:
    """Give each line's year, age and cohort, and whether it precedes a change of territory."""
    years = cells["year"]
    keys = pd.DataFrame({"before": False}, index=cells.index)
    if content == "population":
        keys["before"] = years.str.endswith("-")
        years = years.str.rstrip("+-")
    keys["year"], keys["year_width"] = _intervals(years, name)
    if "age" in cells:
        keys["age"], keys["width"] = _intervals(cells["age"], name)
        if keys["age"].max() == HMD_OPEN_AGE:
            keys.loc[keys["age"] == HMD_OPEN_AGE, "width"] = np.inf
        _require_complete_last_year(cells["year"], keys["age"], name)
    if "cohort" in cells:
        keys["cohort"] = _numbers(cells["cohort"], name)
    repeated = keys.duplicated([column for column in keys if "width" not in column])
    if repeated.any():
        line = repeated.idxmax()
        raise ValueError(
            f"{name}, line {line} repeats the year and age of an earlier line: "
            f"{' '.join(cells.loc[line])!r}. Remove one of them, or download the file again."
        )
    return keys


def _intervals(labels: pd.Series, name: str) -> list[pd.Series]:
    spans = {text: span for text in labels.unique() if (span := PARSERS[str(labels.name)](text))}
    _refuse(labels[~labels.isin(list(spans))], name)
    found = intervals(spans.values())
    return [labels.map({t: found[s][i] for t, s in spans.items()}).astype(float) for i in (0, 1)]


def _numbers(cells: pd.Series, name: str) -> pd.Series:
    missing = cells.isin([".", "NA"])
    values = pd.to_numeric(cells.mask(missing), errors="coerce").astype(float)
    _refuse(cells[~(missing | values.between(0, np.inf, inclusive="left"))], name)
    return values


def _refuse(bad: pd.Series, name: str) -> None:
    if len(bad):
        raise ValueError(
            f"{name}, line {bad.index[0]}: {bad.iloc[0]!r} is not a valid value of the column "
            f"{bad.name!r}. Download the file again; read_table reads a copy that was saved "
            "from a spreadsheet."
        )


def _require_complete_last_year(years: pd.Series, ages: pd.Series, name: str) -> None:
    last = years == years.iloc[-1]
    if last.all():
        return
    found, expected = list(ages[last]), list(ages[years == years[~last].iloc[-1]])
    if len(found) < len(expected) and found == expected[: len(found)]:
        raise ValueError(
            f"{name} stops at age {found[-1]:g} of {years.iloc[-1]} (line {years.index[-1]}), "
            f"though the year before goes on to {expected[-1]:g}. The file looks truncated: "
            "download it again."
        )
