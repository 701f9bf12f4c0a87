"""Score joint futures of the two sexes against what then happened, and time them.

    python benchmarks/joint_futures.py [FOLDER]

The folder is that of real_futures.py, and so are the origins and horizons. Without one, only the
times are measured.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

ORIGINS = range(1980, 2006, 5)
PATHS = 399
CORRELATIONS = (0, 0.7, 1)
REPEATS = 7


def trend(rows, **options):
    return mg.ConvergingTrend.from_formula("deaths ~ 1", rows, exposure="exposure", **options).fit()


def observed_expectancy(rows, age):
    """The years lived before age 100, as years by sexes, with a constant hazard within each age."""
    table = rows[rows.age >= age].pivot(index=["year", "sex"], columns="age")
    rates = (table.deaths / table.exposure).where(table.exposure > 0, 0.5).clip(lower=1e-9)
    lived = np.exp(rates - rates.cumsum(axis=1)) * -np.expm1(-rates) / rates
    return lived.sum(axis=1).unstack()


def gap_and_mean(by_sex):
    women = by_sex["female"]
    men = by_sex["male"]
    return {"gap": women - men, "mean": (women + men) / 2}


def country_scores(rows):
    seen = {age: gap_and_mean(observed_expectancy(rows, age)) for age in (0, 65)}
    for origin in ORIGINS:
        years = range(origin + 1, min(origin + 20, rows.year.max()) + 1)
        for correlation in CORRELATIONS:
            fit = trend(rows[rows.year <= origin], population="sex", correlation=correlation)
            future = fit.simulate(len(years), nsim=PATHS, rng=origin, progress=False)
            for age in seen:
                simulated = gap_and_mean(future.life_expectancy(age, until=100))
                for name, paths in simulated.items():
                    lower, upper = np.quantile(paths, [0.025, 0.975], axis=0, method="weibull")
                    held = seen[age][name][list(years)].between(lower, upper)
                    yield pd.DataFrame(
                        {"correlation": correlation, "age": age, "of": name, "held": held}
                    )


def coverage(folder):
    """The share of what happened that 95 % intervals held."""
    parts = []
    for path in sorted(Path(folder).glob("*.csv*")):
        parts += country_scores(pd.read_csv(path).query("age <= 99 and year <= 2019"))
    return pd.concat(parts).pivot_table("held", "correlation", ["of", "age"])


def seconds(fit, **options):
    started = time.process_time()
    future = fit.simulate(60, nsim=10_000, rng=1, progress=False, **options)
    future.annuity(65, interest=0.02)
    return time.process_time() - started


def times():
    """The least CPU time of an annuity on 10,000 paths, for Danish men and for both sexes."""
    both = mg.datasets.load_denmark().query("age <= 98")
    men = both.query("sex == 'male'")
    li_lee = mg.LiLee.from_formula("deaths ~ 1", both, exposure="exposure", population="sex").fit()
    lee_carter = mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    groups = mg.fit_groups(mg.LeeCarter, "deaths ~ 1", both, "sex", exposure="exposure")
    cases = {
        "converging trend": (trend(men), {}, trend(both, population="sex")),
        "Li-Lee": (li_lee, {"at": {"sex": "male"}}, li_lee),
        "Lee-Carter by group": (lee_carter, {}, groups),
    }
    least = {
        name: np.min([(seconds(one, **options), seconds(two)) for _ in range(REPEATS)], axis=0)
        for name, (one, options, two) in cases.items()
    }
    table = pd.DataFrame(least, index=["one", "two"]).T
    return table.assign(ratio=table["two"] / table["one"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    print(times().round(2))
    if folder is not None:
        print(coverage(folder).round(3))
