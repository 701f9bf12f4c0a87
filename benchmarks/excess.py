"""Score the limits of excess deaths in years that had no shock, where they should hold zero.

    python benchmarks/excess.py FOLDER [ordinary pandemic]

The folder holds one CSV file for each country, with the columns sex, year, age, deaths and
exposure, by single age and year. Each sex is fitted at ages 0 to 99.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from real_futures import populations

import mortglm as mg

ORIGINS = range(1980, 2017, 3)
HORIZON = 3
# The model, its formula, the years that it is fitted to, and the options of its fit.
BASELINES = {
    "converging trend": (mg.ConvergingTrend, "deaths ~ 1", np.inf, {}),
    "Lee-Carter, 30 years": (mg.LeeCarter, "deaths ~ 1", 30, {}),
    "yearly factors, 20 years": (mg.Gompertz, "deaths ~ C(age) + C(year)", 20, {}),
    "line, 5 years": (mg.Gompertz, "deaths ~ C(age) + year", 5, {}),
    "line, 5 years, scale": (mg.Gompertz, "deaths ~ C(age) + year", 5, {"scale": "X2"}),
    "line, 10 years, clusters": (
        mg.Gompertz,
        "deaths ~ C(age) + year",
        10,
        {"cov_type": "cluster", "cov_kwds": {"groups": "year"}},
    ),
    "smooth, 20 years": (mg.Smooth, "deaths ~ C(age) + wh(year)", 20, {}),
    "mean of 5 years": (mg.Gompertz, "deaths ~ C(age)", 5, {"scale": "X2"}),
}


def excesses(folder, baselines, origins):
    """Return the excess in each of the years after each origin that has 11 years behind it."""
    tables = {}
    for (country, sex), rows in populations(folder):
        for origin in origins:
            later = rows[rows.year.between(origin + 1, origin + HORIZON)]
            if later.empty or rows.year.min() + 10 > origin:
                continue
            for name, (model, formula, n_years, options) in baselines.items():
                past = rows[rows.year.between(origin - n_years + 1, origin)]
                fit = model.from_formula(formula, past, exposure="exposure").fit(**options)
                table = mg.actual_vs_expected(fit, "year", data=later)
                tables[name, country, sex, origin] = table.assign(horizon=table.index - origin)
    return pd.concat(tables, names=["baseline", "country", "sex", "origin"])


def scores(found, *by):
    """Return, in percent, how often the limits hold zero, and widths and errors over the deaths."""
    measures = pd.DataFrame(
        {
            "holds zero": (found.excess_lower <= 0) & (found.excess_upper >= 0),
            "width": (found.excess_upper - found.excess_lower) / found.actual,
            "error": found.excess.abs() / found.actual,
            "bias": found.excess / found.actual,
        }
    )
    groups = measures.set_index(found.horizon, append=True).groupby(["baseline", *by], sort=False)
    return (100 * groups.mean()).assign(years=groups.size())


def ordinary(folder):
    found = excesses(folder, BASELINES, ORIGINS)
    trend = found.loc[["converging trend"]]
    return scores(found), scores(trend, "horizon"), scores(trend, "country")


def pandemic(folder):
    trend = {"converging trend": BASELINES["converging trend"]}
    return (scores(excesses(folder, trend, [2019]), "year"),)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (ordinary, pandemic)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("studies", nargs="*", default=list(studies))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        tables = [table.round(1).to_string() for table in studies[name](arguments.folder)]
        print(f"== {name}", *tables, sep="\n\n")
