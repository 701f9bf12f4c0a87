"""Reading and joining files of the Human Mortality Database."""

import os
import re
from collections.abc import Sequence
from itertools import chain, combinations
from pathlib import Path

import pandas as pd

from mortglm._messages import listing, require_choice, warn
from mortglm.io.files import FilePath, decode, read_bytes
from mortglm.io.hmd_file import CONTENTS, HmdFile, parse_hmd
from mortglm.io.labels import normalize
from mortglm.io.long_frame import KEYS, LIFE_TABLE, overlaps, tidy
from mortglm.io.notes import store_notes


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
        ``attrs["notes"]`` holds the files' titles.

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
    files = _parse_files([Path(path) for path in paths], content)
    for first, second in combinations(files, 2):
        _require_one_country(first, second)
        _require_one_layout(first, second)
    frame = _join(files, total=total)
    _warn_of_different_releases(files)

    time = "cohort" if files[0].by_cohort else "year"
    if time == "year" and "cohort" in frame:
        # Within a year and an age the lower triangle, of the later cohort, comes first.
        frame = frame.sort_values("cohort", ascending=False)
    frame = tidy(frame, ["sex", time, "age"])
    store_notes(frame, chain.from_iterable(file.notes for file in files))
    return frame


def _parse_files(paths: list[Path], content: str | Sequence[str | None] | None) -> list[HmdFile]:
    """Parse each file. One `content` for several files is for those that do not say theirs."""
    fallback = content if isinstance(content, str) else None
    contents: list[str | None]
    if content is not None and not isinstance(content, str):
        contents = list(content)
    elif len(paths) == 1:
        contents = [content]
    else:
        contents = [None] * len(paths)
    if len(contents) != len(paths):
        raise ValueError(f"content has {len(contents)} entries for {len(paths)} files.")
    for choice in filter(None, [*contents, fallback]):
        require_choice("content", choice, CONTENTS)

    files = []
    for path, stated_content in zip(paths, contents, strict=True):
        text, _ = decode(read_bytes(path), path.name)
        files.append(parse_hmd(text, path, stated_content, fallback))
    return files


def _warn_of_different_releases(files: list[HmdFile]) -> None:
    releases = {file.title.modified: file.name for file in files if file.title.modified}
    if len(releases) > 1:
        warn(
            "The files come from different releases, whose figures may not agree: "
            f"{listing(f'{name} ({date})' for date, name in releases.items())}. "
            "Download them together."
        )


def _require_one_country(first: HmdFile, second: HmdFile) -> None:
    one = first.title.country
    other = second.title.country
    if one is None or other is None:
        one = first.country_code
        other = second.country_code
    if one is None or other is None:
        return
    if re.findall(r"\w+", normalize(one)) != re.findall(r"\w+", normalize(other)):
        raise ValueError(
            f"{first.name} is for {one}, but {second.name} is for {other}. Read each country or "
            "population on its own, and stack the frames with pandas.concat."
        )


def _require_one_layout(first: HmdFile, second: HmdFile) -> None:
    difference = _layout_difference(first, second)
    if difference is not None:
        raise ValueError(
            f"{first.name} and {second.name} cannot be joined, as their layouts differ: "
            f"{difference}. Read them separately, or download both in one layout, such as 1x1."
        )


def _layout_difference(first: HmdFile, second: HmdFile) -> str | None:
    """Describe two different layouts, or two intervals that overlap without being equal."""
    if _layout_name(first) != _layout_name(second):
        return f"one has {_layout_name(first)}, the other {_layout_name(second)}"

    time = "cohort" if first.by_cohort else "year"
    both = pd.concat([first.frame, second.frame])
    for key, width_name in [("age", "width"), (time, f"{time}_width")]:
        if key not in both:
            continue
        starts, widths = both[[key, width_name]].drop_duplicates().to_numpy().T
        pairs = overlaps(starts, widths)
        if pairs:
            one, other = (f"{key} {starts[row]:g} has width {widths[row]:g}" for row in pairs[0])
            return f"{one} in one, and {other} in the other"
    return None


def _layout_name(file: HmdFile) -> str:
    if file.by_cohort:
        time = "birth cohorts"
    elif "cohort" in file.frame:
        time = "Lexis triangles"
    else:
        time = "calendar years"
    return f"{time} by age" if "age" in file.frame else f"{time} without age"


def _has_only_totals(file: HmdFile) -> bool:
    return bool((file.frame["sex"] == "total").all())


def _join(files: list[HmdFile], *, total: bool) -> pd.DataFrame:
    """Stack the files that hold the same quantity, then set the stacks side by side."""
    keys = [name for name in KEYS if name in files[0].frame]
    only_totals = [file.name for file in files if _has_only_totals(file)]
    if len(only_totals) == len(files):
        total = True
    if only_totals and not total:
        warn(f"Left out {listing(only_totals)}, for both sexes together. total=True keeps it.")
        files = [file for file in files if not _has_only_totals(file)]

    files_by_quantity: dict[str, list[HmdFile]] = {}
    for file in files:
        first_column = next(name for name in file.frame if name not in keys)
        quantity = "life tables" if first_column in LIFE_TABLE else first_column
        files_by_quantity.setdefault(quantity, []).append(file)

    frames = {}
    for quantity, members in files_by_quantity.items():
        frame = _stack_files(members, keys, quantity)
        frames[quantity] = frame if total else frame[frame["sex"] != "total"]

    joined, *others = frames.values()
    for other in others:
        joined = joined.merge(other, on=keys, how="outer")
    for quantity, frame in frames.items():
        if len(frame) < len(joined):
            _warn_of_gaps(joined[keys], frame[keys], quantity, files_by_quantity)
    return joined


def _stack_files(files: list[HmdFile], keys: list[str], quantity: str) -> pd.DataFrame:
    frame = pd.concat([file.frame for file in files], ignore_index=True)
    if frame.duplicated(keys).any():
        raise ValueError(
            f"{listing(file.name for file in files)} hold {quantity} for the same sex, year "
            "and age, which would count twice. Pass only one of them."
        )
    if "population_before" in frame:
        frame = frame.fillna({"population_before": frame["population"]})
    return frame


def _warn_of_gaps(
    all_keys: pd.DataFrame,
    present_keys: pd.DataFrame,
    quantity: str,
    files_by_quantity: dict[str, list[HmdFile]],
) -> None:
    """Warn of the rows that other files have, but those of this quantity lack."""
    merged = all_keys.merge(present_keys, how="left", indicator=True)
    absent = merged[merged["_merge"] == "left_only"]
    if "population" in files_by_quantity and quantity != "population":
        # Populations run to the 1 January after the last year of everything else.
        absent = absent[absent["year"] != present_keys["year"].max() + 1]
    if absent.empty:
        return

    files = files_by_quantity[quantity]
    time = "cohort" if files[0].by_cohort else "year"
    places = []
    for name in ("sex", time, "age"):
        if name in absent and (name == time or absent[name].nunique() < all_keys[name].nunique()):
            places.append(f"{name} {listing(sorted(absent[name].unique()))}")
    warn(
        f"The files cover different rows: {len(absent)} have NaN for {quantity} "
        f"({'; '.join(places)}), which {listing(file.name for file in files)} does not reach. "
        "Check that the files belong together."
    )
