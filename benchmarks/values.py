"""The time and memory that a book takes, and how often life expectancy's interval covers.

``python benchmarks/values.py book`` values 100,000 lives on 10,000 paths; ``lifetimes`` draws their
deaths too, on 1,000 paths. ``python benchmarks/values.py coverage`` simulates small populations.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mortglm as mg

MEN = mg.datasets.load_denmark().query("sex == 'male'")


def book(nsim: int = 10_000, lifetimes: bool = False) -> None:
    fit = mg.LeeCarter.from_formula("deaths ~ 1", MEN.query("age <= 98"), exposure="exposure").fit()
    simulation, rng = fit.simulate(101, nsim=nsim, rng=1, progress=False), np.random.default_rng(1)
    pensioners, members = rng.uniform(60, 100, 100_000), rng.uniform(25, 100, 100_000)
    books = {
        "whole ages 60-99": {"age": np.floor(pensioners)},
        "fractional ages 60-100": {"age": pensioners},
        "fractional ages 25-100, from 65": {"age": members, "deferred": (65 - members).clip(0)},
    }
    for name, columns in books.items():
        lives = pd.DataFrame(columns).assign(amount=rng.lognormal(9, 1, 100_000))
        wall, cpu = time.perf_counter(), time.process_time()
        simulation.value(lives, interest=0.02, lifetimes=lifetimes)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 1e6 if sys.platform == "darwin" else 1e3
        print(f"{name}: {wall:.1f} s, {cpu:.1f} s of CPU, the process's peak {peak:.0f} MB")


def coverage(draws: int = 10_000) -> None:
    """Draw Poisson deaths at the rates and age structure of Danish men in 2008-2012."""
    rng, found = np.random.default_rng(1), {}
    single = MEN.query("year >= 2008").groupby("age")[["deaths", "exposure"]].sum()
    starts = np.where(single.index < 5, single.index > 0, np.minimum(single.index // 5 * 5, 85))
    for name, data in {"single": single, "abridged": single.groupby(starts).sum()}.items():
        truth = mg.LifeTable.from_deaths(data["deaths"], data["exposure"], last_width=np.inf)
        for size in (5_000, 10_000, 50_000, 1_000_000):
            expected = data * size / data["exposure"].sum()
            deaths = pd.DataFrame(rng.poisson(expected[["deaths"]], (len(data), draws)), data.index)
            tables = mg.LifeTable.from_deaths(deaths, expected["exposure"], last_width=np.inf)
            for age in (0, 65):
                limits, true = tables.life_expectancy_conf_int(age), truth.life_expectancy(age)
                found[name, age, size] = limits.eval(f"lower < {true} < upper").mean()
    print((100 * pd.Series(found)).unstack().round(1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"book": book, "lifetimes": lambda: book(1000, True), "coverage": coverage}[sys.argv[1]]()
