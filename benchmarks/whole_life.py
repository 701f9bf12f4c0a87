"""Fit the laws for the whole of life to real tables, and count how the fits end.

    python benchmarks/whole_life.py FOLDER [RANDOM_STARTS]

FOLDER holds a CSV file for each country, with sex, year, age, deaths and exposure. Both sexes and
every tenth year are fitted. With RANDOM_STARTS, each fit is compared with the best from so many
random points inside the bounds.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg
from mortglm.base.access import fit_of
from mortglm.engine.solver import solve


def best_of_random(results, count, rng):
    fit = fit_of(results)
    lower, upper = fit.likelihood.region.box
    lower = np.maximum(lower, -14)  # levels that real tables have
    rows = np.broadcast_to(np.arange(fit.spec.nobs), (count, fit.spec.nobs))
    starts = rng.uniform(lower, upper, (count, len(lower)))
    found = solve(fit.likelihood.select(rows), [starts], maxiter=80)
    return np.nanmax(found.value) - fit.point.value


def outcomes(folder, starts):
    rng = np.random.default_rng(0)
    for path in sorted(Path(folder).glob("*.csv*")):
        data = pd.read_csv(path).query("year % 10 == 0").dropna()
        for (sex, year), table in data.groupby(["sex", "year"]):
            table = table.query("exposure > 0")
            for law in (mg.Siler, mg.Thiele, mg.HeligmanPollard):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    began = time.process_time()
                    results = law.from_formula("deaths ~ 1", table, exposure="exposure").fit()
                    spent = time.process_time() - began
                if caught:
                    print(law.__name__, path.name, sex, year, *(w.message for w in caught))
                yield {
                    "law": law.__name__,
                    "converged": results.converged,
                    "warned": bool(caught),
                    "on a bound": bool(results.on_bound),
                    "beaten": bool(starts and best_of_random(results, starts, rng) > 0.01),
                    "ms": 1000 * spent,
                }


if __name__ == "__main__":
    by_law = pd.DataFrame(outcomes(sys.argv[1], int([*sys.argv, 0][2]))).groupby("law")
    counts = by_law.sum().drop(columns="ms").assign(tables=by_law.size())
    print(
        counts.assign(median_ms=by_law["ms"].median(), mean_ms=by_law["ms"].mean())
        .round(1)
        .to_string()
    )
