"""Time read_table beside pandas.read_csv, on clean files of a million made-up rows.

Usage: python benchmarks/reading.py

Each is the least processor time of seven runs, taken in turns.
"""

import csv
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg


def tables():
    """Yield a name, a frame, and the options with which it is written and pandas reads it."""
    rng = np.random.default_rng(0)
    labels = {
        "region": [f"R{i}" for i in range(50)],
        "sex": ["female", "male"],
        "year": range(1920, 2020),
        "age": range(100),
    }
    frame = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    exposure = rng.uniform(1e3, 1e5, len(frame))
    frame = frame.assign(deaths=rng.poisson(exposure / 100), exposure=exposure.round(2))
    yield "region, sex, year, age", frame, {}
    yield "rows in random order", frame.sample(frac=1, random_state=0), {}
    yield "semicolons, decimal commas", frame, {"sep": ";", "decimal": ","}
    yield (
        "every digit of a float",
        frame.assign(exposure=exposure, rate=frame.deaths / exposure),
        {},
    )
    yield "with a column of widths", frame.assign(width=np.where(frame.age < 99, 1, np.inf)), {}
    groups = frame.age.astype(str).replace("99", "99+")
    yield "ages as labels, 99+", frame.assign(age=groups), {}
    years = frame.index // 20_000 * 100 + frame.year - 1920
    yield "sex, year, age", frame.drop(columns="region").assign(year=years), {}
    yield "every cell in quotation marks", frame.assign(age=groups), {"quoting": csv.QUOTE_ALL}
    numbered = frame.assign(region=frame.index // 10_000).drop(columns="sex")
    yield "whole numbers only", numbered.assign(exposure=exposure.astype(int)), {}


def processor_time(read):
    return timeit.timeit(read, timer=time.process_time, number=1)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, frame, options in tables():
            frame.to_csv(path, index=False, **options)
            readers = partial(pd.read_csv, path, **options), partial(mg.read_table, path)
            times = [[processor_time(read) for read in readers] for _ in range(7)]
            theirs, ours = np.min(times, axis=0)
            print(f"{name:30} pandas {theirs:.2f} s, ours {ours:.2f} s: {ours / theirs:.1f} times")


if __name__ == "__main__":
    main()
