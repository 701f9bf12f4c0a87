"""Reading and joining files of the Human Mortality Database."""

import os
import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import pandas as pd

from mortglm._messages import listing, require_choice, warn
from mortglm.io.files import FilePath, decode, read_bytes
from mortglm.io.hmd_file import CONTENTS, HmdFile, parse_hmd
from mortglm.io.labels import plain
from mortglm.io.long_frame import KEYS, overlaps, tidy


def read_hmd(
    *paths: FilePath, total: bool = False, content: str | Sequence[str | None] | None = None
) -> pd.DataFrame:
    """Read text files of the Human Mortality Database, and join them into one long frame.

    The Japanese and Canadian databases use the same layout.

    Parameters
    ----------
    *paths : str or path
        Files of one country with the same ages and periods, of up to 100 MB each: deaths,
        exposures, death rates, populations, life tables, births or life expectancies at birth.
    total : bool, default False
        Also return both sexes together, as ``sex == "total"``. Those rows count everybody a
        second time. They are always returned if the files hold nothing else.
    content : str or list of str, optional
        What a file holds, where neither its title nor its name tells: "deaths", "exposure",
        "rate", "population", "births", "e0", or "female life table" (or male, or total), with
        "cohort " in front for a cohort file. A list has one entry, or None, for each path.

    Returns
    -------
    DataFrame
        ``sex``, ``year``, ``age`` and ``width`` (``inf`` for 110+), then ``deaths``,
        ``exposure``, ``rate``, ``population`` or the life-table columns; NaN where a file has
        a dot. Periods of several years add ``year_width``. Lexis triangles add ``cohort`` (NaN
        in the open group). So do cohort files, where ``year`` is ``cohort + age``. Where the
        territory changed, ``population`` is that of ``1959+``, and ``population_before`` that
        of ``1959-``; in other years they are equal. A year ends with the next one's
        ``population_before``. ``births`` and ``e0`` come without ``age``.

    Raises
    ------
    ValueError
        If a file is truncated, is a saved login page, or does not say what it holds, or if the
        files differ in country or layout.

    Warns
    -----
    DataWarning
        If the files cover different years, ages or sexes, or come from different releases.

    See Also
    --------
    read_table : Read a CSV, TSV or Excel table of your own.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError("read_hmd takes one or more paths; pass a list of them as *paths.")
    fallback = content if isinstance(content, str) else None
    if content is None or isinstance(content, str):
        contents = [fallback if len(paths) == 1 else None] * len(paths)
    else:
        contents = list(content)
    if len(contents) != len(paths):
        raise ValueError(f"content has {len(contents)} entries for {len(paths)} files.")
    for choice in filter(None, [*contents, fallback]):
        require_choice("content", choice, CONTENTS)

    files = []
    for path, stated in zip(map(Path, paths), contents, strict=True):
        text, _ = decode(read_bytes(path), path.name)
        files.append(parse_hmd(text, path, stated, fallback))
    for first, second in combinations(files, 2):
        _require_one_country(first, second)
        _require_one_layout(first, second)
    frame = _join(files, total)
    releases = {file.title.modified: file.name for file in files if file.title.modified}
    if len(releases) > 1:
        warn(
            "The files come from different releases, whose figures may not agree: "
            f"{listing(f'{name} ({date})' for date, name in releases.items())}. "
            "Download them together."
        )
    if files[0].by_cohort:
        return tidy(frame, ["sex", "cohort", "age"])
    # Within a year and an age the lower triangle, of the later cohort, comes first.
    frame = frame.sort_values("cohort", ascending=False) if "cohort" in frame else frame
    return tidy(frame, ["sex", "year", "age"])


def _require_one_country(first: HmdFile, second: HmdFile) -> None:
    one, other = first.title.country, second.title.country
    if not (one and other):
        one, other = first.code, second.code
    if one and other and re.findall(r"\w+", plain(one)) != re.findall(r"\w+", plain(other)):
        raise ValueError(
            f"{first.name} is for {one}, but {second.name} is for {other}. Read each country or "
            "population on its own, and stack the frames with pandas.concat."
        )


def _require_one_layout(first: HmdFile, second: HmdFile) -> None:
    layouts = _layout(first), _layout(second)
    if layouts[0] != layouts[1]:
        problem = f"one has {layouts[0]}, the other {layouts[1]}"
    else:
        problem = _overlap(first, second, "age", "width")
        time = "cohort" if first.by_cohort else "year"
        problem = problem or _overlap(first, second, time, f"{time}_width")
    if problem:
        raise ValueError(
            f"{first.name} and {second.name} cannot be joined, as their layouts differ: "
            f"{problem}. Read them separately, or download both in one layout, such as 1x1."
        )


def _layout(file: HmdFile) -> str:
    if file.by_cohort:
        time = "birth cohorts"
    else:
        time = "Lexis triangles" if "cohort" in file.frame else "calendar years"
    return f"{time} {'by' if 'age' in file.frame else 'without'} age"


def _overlap(first: HmdFile, second: HmdFile, start: str, width: str) -> str:
    """Describe two intervals, one from each file, that overlap without being equal."""
    if start not in first.frame:
        return ""
    both = pd.concat([first.frame, second.frame])[[start, width]].drop_duplicates().to_numpy()
    for i, j in overlaps(*both.T):
        one, other = (f"{start} {at:g} has width {length:g}" for at, length in both[[i, j]])
        return f"{one} in one, and {other} in the other"
    return ""


def _join(files: list[HmdFile], total: bool) -> pd.DataFrame:
    """Stack the files that hold the same columns, then set the stacks side by side."""
    keys = [name for name in KEYS if name in files[0].frame]
    only_totals = [file.name for file in files if (file.frame["sex"] == "total").all()]
    total = total or len(only_totals) == len(files)
    if only_totals and not total:
        warn(f"Left out {listing(only_totals)}, for both sexes together. total=True keeps it.")

    stacks: dict[str, list[HmdFile]] = {}
    for file in files:
        held = next(name for name in file.frame if name not in keys)
        if total or not (file.frame["sex"] == "total").all():
            stacks.setdefault("life tables" if held.endswith("x") else held, []).append(file)
    frames = {}
    for held, members in stacks.items():
        stack = pd.concat([file.frame for file in members], ignore_index=True)
        if stack.duplicated(keys).any():
            raise ValueError(
                f"{listing(file.name for file in members)} hold {held} for the same sex, year "
                "and age, which would count twice. Pass only one of them."
            )
        if "population_before" in stack:
            stack = stack.fillna({"population_before": stack["population"]})
        frames[held] = stack if total else stack[stack["sex"] != "total"]

    joined, *others = frames.values()
    for other in others:
        joined = joined.merge(other, on=keys, how="outer")
    for held, frame in frames.items():
        if len(frame) < len(joined):
            _warn_of_gaps(joined[keys], frame[keys], held, stacks)
    return joined


def _warn_of_gaps(
    wanted: pd.DataFrame, present: pd.DataFrame, held: str, stacks: dict[str, list[HmdFile]]
) -> None:
    absent = wanted.merge(present, how="left", indicator=True).query("_merge == 'left_only'")
    if "population" in stacks and held != "population":
        # Populations run to the 1 January after the last year of everything else.
        absent = absent[absent["year"] != present["year"].max() + 1]
    if absent.empty:
        return
    time = "cohort" if stacks[held][0].by_cohort else "year"
    where = "; ".join(
        f"{name} {listing(sorted(absent[name].unique()))}"
        for name in ("sex", time, "age")
        if name in absent and (name == time or absent[name].nunique() < wanted[name].nunique())
    )
    warn(
        f"The files cover different rows: {len(absent)} have NaN for {held} ({where}), which "
        f"{listing(file.name for file in stacks[held])} does not reach. Check that the files "
        "belong together."
    )
