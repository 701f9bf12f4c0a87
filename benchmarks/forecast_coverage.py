"""Measure how often 95 % forecast intervals hold the truth, and what a simulation costs.

    python benchmarks/forecast_coverage.py simulated
    python benchmarks/forecast_coverage.py real FOLDER [FOLDER ...]
    python benchmarks/forecast_coverage.py cost

Each folder holds one country's Deaths_1x1.txt and Exposures_1x1.txt from mortality.org.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg
from mortglm.tables.kannisto import close_kannisto

HORIZONS = np.array([1, 10, 20])


def fit(data):
    return mg.LeeCarterPoisson.from_formula("deaths ~ 1", data, exposure="exposure").fit()


def inside(truth, lower, upper):
    return (np.asarray(lower) <= truth) & (truth <= np.asarray(upper))


def simulated_coverage(repeats=1000, futures=20, nsim=1000, ages=range(50, 90), exposure=1e6):
    """Fit 30 years of Poisson Lee-Carter data, and compare with many futures of the true model."""
    rng = np.random.default_rng(0)
    ages, years = np.array(ages), np.arange(1990, 2020)
    width, until, ahead = ages[1] - ages[0], 2 * ages[-1] - ages[-2], years[-1] + HORIZONS
    alpha, beta = -10.5 + 0.1 * ages, (120.0 - ages) / (120.0 - ages).sum()
    drift, sigma = -0.02 * len(ages), 0.025 * len(ages)
    cells = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
    found = []
    for _ in range(repeats):
        kappa = rng.normal(drift, sigma, len(years)).cumsum()
        kappa -= kappa.mean()
        deaths = rng.poisson(exposure * np.exp(alpha + np.outer(kappa, beta))).ravel()
        res = fit(cells.assign(deaths=deaths, exposure=exposure, width=width))

        future = kappa[-1] + rng.normal(drift, sigma, (futures, 20)).cumsum(axis=1)[:, HORIZONS - 1]
        rates = np.exp(alpha + future[..., None] * beta)
        tables = pd.DataFrame(rates.reshape(-1, len(ages)).T, ages)
        lived = mg.LifeTable.from_rates(tables, last_width=width).life_expectancy()

        forecast, plain = res.forecast(20), res.forecast(20, drift_uncertainty=False)
        middle = len(ages) // 2
        paths = res.simulate(20, nsim=nsim, rng=rng).life_expectancy(year=ahead, until=until)
        checks = {
            "kappa": (future, forecast.kappa_conf_int().loc[ahead].T),
            "rate": (rates[..., middle], forecast.rates_conf_int().loc[ages[middle]].loc[ahead].T),
            "life expectancy": (
                lived.to_numpy().reshape(futures, -1),
                paths.quantile([0.025, 0.975]),
            ),
            "kappa, drift taken as known": (future, plain.kappa_conf_int().loc[ahead].T),
        }
        found.append([inside(x, *limits.to_numpy()).mean(axis=0) for x, limits in checks.values()])
    return pd.DataFrame(np.mean(found, axis=0), list(checks), pd.Index(HORIZONS, name="horizon"))


def real_coverage(folders, nsim=5000):
    """Count the years, of 20, whose observed e0 lies in the interval from the 30 years before."""
    rows = []
    for folder in map(Path, folders):
        data = mg.read_hmd(folder / "Deaths_1x1.txt", folder / "Exposures_1x1.txt")
        for sex, one in data.query("age < 100 and year >= 1950").groupby("sex"):
            rates = one.assign(rate=one["deaths"] / one["exposure"])
            rates = rates.pivot(index="age", columns="year", values="rate")
            observed = closed_expectancy(rates)
            for last in (1979, 1989, 1999):
                res = fit(one[one["year"].between(last - 29, last)])
                for jump_off in ("fitted", "observed"):
                    paths = res.simulate(20, nsim=nsim, rng=0, jump_off=jump_off).life_expectancy(0)
                    lower, upper = paths.quantile([0.025, 0.975]).to_numpy()
                    truth = observed[paths.columns].to_numpy()
                    counts = inside(truth, lower, upper).sum(), (truth > upper).sum()
                    rows.append((jump_off, folder.name, sex, last, *counts))
    return pd.DataFrame(rows, columns=["jump_off", "country", "sex", "last", "inside", "above"])


def closed_expectancy(rates):
    """Life expectancy at birth by year, with the tables closed as a forecast closes them."""
    closed = close_kannisto(rates.to_numpy().T, rates.index, np.ones(len(rates)))
    tables = pd.DataFrame(closed.rates.T, closed.ages, rates.columns)
    return mg.LifeTable.from_rates(tables).life_expectancy(0)


def cost():
    """CPU time and the process's peak memory for a cohort annuity, ages 0 to 98 and 60 years."""
    import resource

    res = fit(mg.datasets.load_denmark().query("sex == 'male' and age <= 98"))
    for nsim in (10_000, 10_000, 100_000, 1_000_000):
        start = time.process_time()
        res.simulate(60, nsim=nsim, rng=1, progress=False).annuity(65, year=2013, interest=0.02)
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kilobytes on Linux
        print(f"{nsim:>9,} paths: {seconds:5.2f} s, peak {peak:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["simulated", "real", "cost"])
    parser.add_argument("folders", nargs="*")
    arguments = parser.parse_args()
    if arguments.what == "simulated":
        for exposure in (1e6, 2e4):
            print(f"{exposure:,.0f} person-years in each cell")
            print(simulated_coverage(exposure=exposure).round(3))
    elif arguments.what == "cost":
        cost()
    elif not arguments.folders:
        parser.error("real needs at least one folder")
    else:
        found = real_coverage(arguments.folders)
        print(
            found.set_index(["country", "sex", "jump_off", "last"])["inside"]
            .unstack([2, 3])
            .sort_index(axis=1)
        )
        print(found.groupby("jump_off")[["inside", "above"]].mean() / 20)


if __name__ == "__main__":
    main()
