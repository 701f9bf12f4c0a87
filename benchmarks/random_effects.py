"""Random effects: their speed beside R's glmmTMB, their growth, and the size of their test.

Run ``python benchmarks/random_effects.py PART``, where the part is ``speed``, ``growth`` or
``size``. Set ``OPENBLAS_NUM_THREADS=1``. The first needs R with glmmTMB for its comparison.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

RANDOM = "re(region) + re(region, curve=age)"
DENMARK = mg.datasets.load_denmark().query("sex == 'male' and year == 2012")
NATION = mg.regroup_ages(DENMARK, "abridged", open_age=90)[["age", "width", "deaths", "exposure"]]


def regions(n_regions):
    """Return regions of 25,000 person-years in 20 age groups, which differ most when young."""
    rng = np.random.default_rng(0)
    nation = NATION.assign(
        standard=NATION["deaths"] / NATION["exposure"],
        exposure=25_000 * NATION["exposure"] / NATION["exposure"].sum(),
    )
    cells = pd.DataFrame({"region": np.arange(n_regions)}).merge(nation, how="cross")
    levels = rng.normal(0, 0.07, n_regions)[cells["region"]]
    slopes = rng.normal(0, 0.25, n_regions)[cells["region"]]
    ratios = np.exp(levels + slopes * (1 - cells["age"] / 90))
    return cells.assign(deaths=rng.poisson(cells["exposure"] * cells["standard"] * ratios))


def fit_with_intervals(common, cells):
    """Return the fit, once every region's life expectancy has its interval."""
    formula = f"deaths ~ {common} + {RANDOM}"
    model = mg.RelativeHazard.from_formula(formula, cells, exposure="exposure", standard="standard")
    results = model.fit(select="reml")
    results.estimate("life_expectancy", age=0).summary_frame()
    return results


def seconds(common, cells):
    times = []
    for _ in range(3):
        start = time.process_time()
        fit_with_intervals(common, cells)
        times.append(time.process_time() - start)
    return min(times)


def speed():
    cells = regions(3000)
    for common in ("age", "ps(age)"):
        sds = fit_with_intervals(common, cells).random_sd.round(5).tolist()
        print(f"{common} + {RANDOM}: {seconds(common, cells):.2f} s, sd {sds}")
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "cells.csv"
            cells.to_csv(path)
            command = ["Rscript", Path(__file__).with_name("glmmtmb.R"), path]
            done = subprocess.run(command, capture_output=True, text=True, check=True)
        used, *sds = map(float, done.stdout.split())
        print(f"glmmTMB, with age: {used:.1f} s, sd {np.round(sds, 5).tolist()}")


def growth():
    for n_regions in (3000, 30_000):
        cells = regions(n_regions)
        used = seconds("age", cells)
        tracemalloc.start()
        fit_with_intervals("age", cells)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{n_regions} regions: {used:.2f} s, {peak / 1e6:.0f} MB")


def size(n_draws=1000):
    """Print how often a variance of zero is rejected at 5 %."""
    rng = np.random.default_rng(0)
    for n_regions, mean_deaths in ((5, 100), (30, 20), (200, 2)):
        cells = pd.DataFrame({"region": np.arange(n_regions)})
        cells["exposure"] = 100 * mean_deaths * rng.lognormal(-0.25, 0.7, n_regions)
        pvalues = []
        for _ in range(n_draws):
            cells["deaths"] = rng.poisson(cells["exposure"] / 100)
            fits = [
                mg.Gompertz.from_formula(formula, cells, exposure="exposure").fit()
                for formula in ("deaths ~ 1", "deaths ~ re(region)")
            ]
            pvalues.append(mg.lr_test(*fits).pvalue)
        rejected = np.mean(np.array(pvalues) <= 0.05)
        print(f"{n_regions} regions of about {mean_deaths} deaths: {rejected:.1%} rejected")


if __name__ == "__main__":
    parts = {"speed": speed, "growth": growth, "size": size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
