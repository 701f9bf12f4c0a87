"""The CPU time and memory of choosing two penalties by REML, beside R's mgcv if it is installed.

Run ``python benchmarks/smoothing_speed.py FOLDER``, where the folder holds
``england_wales_males.csv``, of 101 ages by 51 years. Set ``OPENBLAS_NUM_THREADS=1``.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

WHITTAKER, SPLINES = "wh(age, year)", "ps(age, year, segments=(18, 10))"


def fit(term, cells):
    return mg.Smooth.from_formula(f"deaths ~ {term}", cells, exposure="exposure").fit()


def seconds(term, cells):
    start = time.process_time()
    fit(term, cells)
    return time.process_time() - start


def megabytes(term, cells):
    """Return the peak of a fit, its summary and every cell's interval."""
    tracemalloc.start()
    results = fit(term, cells)
    results.summary(), results.get_prediction().conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def mgcv(path):
    """Return mgcv's time and rates."""
    with tempfile.TemporaryDirectory() as folder:
        fitted = Path(folder) / "fitted.csv"
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), path, fitted]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return float(done.stdout), pd.read_csv(fitted)["rate"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    path = parser.parse_args().folder / "england_wales_males.csv"
    cells = pd.read_csv(path)
    warnings.simplefilter("ignore", mg.DataWarning)  # age 0 is not freed, as it is not in R
    for term in (WHITTAKER, SPLINES):
        best = min(seconds(term, cells) for _ in range(3))
        print(f"{term}: {best:.2f} s, {megabytes(term, cells):.0f} MB")
    if shutil.which("Rscript"):
        used, rates = mgcv(path)
        gap = np.abs(np.log(fit(SPLINES, cells).predict() / rates)).max()
        print(f"mgcv: {used:.2f} s; its log rates differ by at most {gap:.1e}")


if __name__ == "__main__":
    main()
