"""Score forecasts of life expectancy at birth against what then happened.

    python benchmarks/real_futures.py FOLDER [main variants eras shock targets]
    python benchmarks/real_futures.py FOLDER early

The folder holds one CSV file for each country, with the columns sex, year, age, deaths and
exposure, by single age and year. Each sex is fitted at ages 0 to 99, from the first year.
For `early` it holds a folder for each country, with mortality.org's Deaths_1x1.txt and
Exposures_1x1.txt, which are read from 1933.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

ORIGINS = range(1980, 2006, 5)
PATHS = 399
PANDEMIC = [2020, 2021, 2022]
RIVALS = {"Lee-Carter": (mg.LeeCarter, {}), "trend": (mg.ConvergingTrend, {})}
VARIANTS = {str(rate): (mg.ConvergingTrend, {"long_term": rate}) for rate in (0.015, "history")}


def populations(folder):
    frames = {p.name.split(".")[0]: pd.read_csv(p) for p in sorted(Path(folder).glob("*.csv*"))}
    for path in sorted(Path(folder).glob("*/Deaths_1x1.txt")):
        data = mg.read_hmd(path, path.with_name("Exposures_1x1.txt"))
        frames[path.parent.name] = data.query("year >= 1933")
    for country, data in frames.items():
        for sex, rows in data.query("age <= 99 and sex != 'total'").groupby("sex"):
            yield (country, sex), rows


def fit(model, rows, **options):
    return model.from_formula("deaths ~ 1", rows, exposure="exposure", **options).fit()


def scores(folder, models, origins, last=2019):
    """Back-test 20 years ahead, from those origins that have 11 years behind them."""
    parts = {}
    for seed, (key, rows) in enumerate(populations(folder)):
        rows = rows[rows.year <= last]
        if usable := [year for year in origins if rows.year.min() + 10 <= year < rows.year.max()]:
            fits = {name: fit(model, rows, **options) for name, (model, options) in models.items()}
            test = mg.backtest(fits, 20, origins=usable, nsim=PATHS, rng=seed, progress=False)
            parts[key] = test.simulations
    found = pd.concat(parts, names=["country", "sex", None]).reset_index(["country", "sex"])
    return found.assign(within=(found["horizon"] + 4) // 5 * 5)


def means(found, *by):
    found = found.assign(error=(found["median"] - found["observed"]).abs())
    return found.groupby([*by, "model"])[["error", "covered_80", "covered_95", "crps"]].mean()


def main(folder):
    found = scores(folder, RIVALS, ORIGINS)
    women = means(found.query("sex == 'female'"), "country")["error"].unstack()
    return means(found), means(found, "sex"), means(found, "within"), women


def variants(folder):
    return (means(scores(folder, VARIANTS, ORIGINS)),)


def eras(folder):
    found = scores(folder, RIVALS, [1960, 1965, 1970, 1975, 2010, 2015])
    found["era"] = pd.cut(found["origin"], [1959, 1960, 1975, 2015]).astype(str)
    return means(found, "era"), found.groupby("era")["country"].nunique()


def early(folder):
    return (means(scores(folder, RIVALS, [1955, 1960], last=1980)),)


def shock(folder):
    """The pandemic as seen from 2019, and the years after it as seen from 2022."""
    before = scores(folder, {"trend": RIVALS["trend"]}, [2019], last=2022)
    after = {}
    for key, rows in populations(folder):
        for name, weight in {"with": 1, "mixed": 0.5, "without": 0}.items():
            if rows.year.max() > 2022:
                weights = np.where(rows.year.isin(PANDEMIC), weight, 1)
                fits = {name: fit(mg.ConvergingTrend, rows, weights=weights)}
                origin = 2022 if weight else 2019
                after[key, name] = mg.backtest(fits, 2024 - origin, origins=origin).simulations
    return means(before), means(pd.concat(after.values())), len(after) // 3


def targets(folder):
    """The mean relative error of the log rates of 1991-2018, given their life expectancies."""
    errors = {}
    for key, rows in populations(folder):
        past, later = rows.query("1965 <= year <= 1990"), rows.query("1991 <= year <= 2018")
        rates = later.assign(rate=later.deaths / later.exposure)
        rates = rates.pivot(index="age", columns="year", values="rate").ffill()
        rates.iloc[-1] = rates.iloc[-1].clip(lower=0.1)  # the open group needs a rate
        given = mg.LifeTable.from_rates(rates, ax="constant", last_width=np.inf).life_expectancy(0)
        options = {"steps": len(given), "expectancy": given, "close": False}
        link, observed = fit(mg.LinearLink, past), np.log(rates.where(rates.gt(0) & rates.lt(0.9)))
        forecasts = {
            "trend": fit(mg.ConvergingTrend, past).forecast(**options),
            "Linear-Link": link.forecast(**options),
            "Linear-Link, anchor=3": link.forecast(**options, anchor=3),
        }
        errors[key] = {
            name: 100 * np.nanmean((1 - np.log(forecast.rates) / observed).abs())
            for name, forecast in forecasts.items()
        }
    return (pd.DataFrame(errors).mean(axis=1),)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (main, variants, eras, shock, targets)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("studies", nargs="*", default=list(studies))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    studies["early"] = early
    for name in arguments.studies:
        print(f"== {name}", *(np.round(x, 3) for x in studies[name](arguments.folder)), sep="\n\n")
