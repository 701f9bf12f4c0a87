"""Measure how often 95 % forecast intervals hold the truth, and what a simulation costs.

    python benchmarks/forecast_coverage.py simulated
    python benchmarks/forecast_coverage.py cost

For the coverage of what really happened, see real_futures.py.
"""

import argparse
import time

import numpy as np
import pandas as pd

import mortglm as mg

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
    parser.add_argument("what", choices=["simulated", "cost"])
    arguments = parser.parse_args()
    if arguments.what == "simulated":
        for exposure in (1e6, 2e4):
            print(f"{exposure:,.0f} person-years in each cell")
            print(simulated_coverage(exposure=exposure).round(3))
    else:
        cost()


if __name__ == "__main__":
    main()
