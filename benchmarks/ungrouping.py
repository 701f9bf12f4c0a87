"""The error of ``mg.ungroup_ages``, on tables whose single ages are known.

Run ``python benchmarks/ungrouping.py FOLDER [rates | open]``, where the folder holds
``england_wales_males.csv``, ``france.csv`` and ``countries/``.

- ``rates``: every year is grouped as 0, 1-4, 5-9, ..., 80-84, 85-100, and split again.
- ``open``: three years of each country are grouped by five years from age 30, with open groups that
  start at various ages, and split again. The error is that of life expectancy at the open age.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg


def errors(single, exposure):
    """Return the root mean square error at ages 1-4, 5-84 and 85-100, where anyone died."""
    grouped = mg.regroup_ages(single, [0, 1, *range(5, 90, 5)])
    found = mg.ungroup_ages(grouped, exposure=exposure, progress=False)
    keys = [name for name in ("sex", "year", "age") if name in single]
    both = found[[*keys, "rate"]].merge(single.query("deaths > 0"), on=keys)
    squares = np.log(both["rate"] * both["exposure"] / both["deaths"]) ** 2
    return np.sqrt(squares.groupby(pd.cut(both["age"], [0, 4, 84, 100]), observed=True).mean())


def open_age_errors(single, open_age, exposure):
    """Return each table's error in life expectancy at the open age, and whether a warning came."""
    grouped = mg.regroup_ages(single, 5, open_age=open_age)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = mg.ungroup_ages(grouped, exposure=exposure, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of small countries, where nobody is 100
        tables, truth = (mg.LifeTable.from_frame(frame) for frame in (found, single))
        return tables.life_expectancy(open_age) - truth.life_expectancy(open_age), bool(caught)


def study_open_ages(folder):
    paths = sorted((folder / "countries").glob("*.csv.gz"))
    single = pd.concat([pd.read_csv(path).assign(country=path.name[:3]) for path in paths])
    single = single.query("year in (1965, 1990, 2015) and age >= 30").reset_index(drop=True)
    single["width"] = np.where(single["age"] == 100, np.inf, 1.0)
    for label, exposure in (("grouped", None), ("single", single)):
        for open_age in (50, 60, 65, 70, 75, 80, 85):
            error, warned = open_age_errors(single, open_age, exposure)
            print(
                f"{open_age}+, {label} exposures, {len(error)} tables: mean {error.mean():.2f},",
                f"rms {np.sqrt((error**2).mean()):.2f}, worst {error.abs().max():.2f},",
                "warning" if warned else "no warning",
                flush=True,
            )


def study_rates(folder):
    for name in ("england_wales_males", "france"):
        single = pd.read_csv(folder / f"{name}.csv").query("age <= 100")
        for label, exposure in (("single", single), ("grouped", None)):
            print(f"{name}, {label} exposures:", *errors(single, exposure).round(3), flush=True)


def main():
    studies = {"rates": study_rates, "open": study_open_ages}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("study", nargs="?", choices=studies)
    arguments = parser.parse_args()
    for name, study in studies.items():
        if arguments.study in (None, name):
            study(arguments.folder)


if __name__ == "__main__":
    main()
