"""The error of ``mg.ungroup_ages`` in the log rate, on tables whose single ages are known.

Run ``python benchmarks/ungrouping.py FOLDER``, where the folder holds ``england_wales_males.csv``
and ``france.csv``. Every year is grouped as 0, 1-4, 5-9, ..., 80-84, 85-100, and split again.
"""

import argparse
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for name in ("england_wales_males", "france"):
        single = pd.read_csv(folder / f"{name}.csv").query("age <= 100")
        for label, exposure in (("single", single), ("grouped", None)):
            print(f"{name}, {label} exposures:", *errors(single, exposure).round(3), flush=True)


if __name__ == "__main__":
    main()
