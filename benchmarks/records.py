"""Fits to individual lives: the coverage of their intervals, and their speed.

    python benchmarks/records.py coverage [DATA_SETS]
    python benchmarks/records.py amounts overall|groups [RATIOS]
    python benchmarks/records.py speed
    python benchmarks/records.py terms
    python benchmarks/records.py lifelines    # in an environment that has lifelines

Times are of the processor, the least of several runs.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

TRUTH = {"Intercept": -10.5, "age": 0.1, "x": 0.3}


def simulate(size, rng, makeham=0.0, beard=0.0):
    """Lives that enter at 50 to 85, are censored within 20 years, and follow Beard or Makeham."""
    entry, x = rng.uniform(50, 85, size), rng.normal(size=size)
    slope = TRUTH["age"]
    growth = np.exp(TRUTH["Intercept"] + slope * entry + TRUTH["x"] * x)
    spent = slope * rng.exponential(size=size)
    spent = np.expm1(beard * spent) / beard * (1 + beard * growth) if beard else spent
    death = np.log1p(spent / growth) / slope
    if makeham:
        death = np.minimum(death, rng.exponential(1 / makeham, size))
    seen = rng.uniform(1, 20, size)
    exit = entry + np.minimum(death, seen)
    return pd.DataFrame({"entry": entry, "exit": exit, "died": death < seen, "x": x})


def coverage(count=1000):
    import mortglm as mg

    cases = {
        "Gompertz, 1,000 lives": (mg.Gompertz, 1000, {}),
        "Gompertz by amount, 3,000": (mg.Gompertz, 3000, {}),
        "Makeham, 3,000": (mg.Makeham, 3000, {"makeham": 0.01}),
        "Beard, 3,000": (mg.Beard, 3000, {"beard": 3.0}),
    }
    rng, table = np.random.default_rng(0), {}
    for name, (law, size, shapes) in cases.items():
        truth, covered = pd.Series(TRUTH | shapes), []
        for _ in range(int(count)):
            amounts = rng.lognormal(9, 0.7, size) if "amount" in name else None
            lives = simulate(size, rng, **shapes)
            limits = law.from_records("died ~ age + x", lives, amounts=amounts).fit().conf_int()
            covered.append((limits[0] < truth) & (truth < limits[1]))
        table[name] = 100 * pd.DataFrame(covered).mean()
    print(pd.DataFrame(table).T.round(1).to_string())


STANDARD = pd.Series(np.exp(-10.5 + 0.1 * np.arange(60.5, 100)), pd.RangeIndex(60, 100, name="age"))
SPLIT_AGE = 85
N_SCHEMES = 10


def pensioners(size, rng, log_sd, power):
    """Follow lives for five years, at 0.9 times the standard times their pension**power.

    Also return the means of each life's actual and expected amounts in each year, given its age
    and pension. The ratio of their sums is the true one.
    """
    entry = rng.integers(65, 90, size)
    pension = rng.lognormal(0, log_sd, size)
    ratio = 0.9 * pension[:, None] ** power
    ages = entry[:, None] + np.arange(5)
    hazards = ratio * STANDARD.to_numpy()[ages - 60]
    times = rng.exponential(1 / hazards)
    is_reached = np.cumprod(np.c_[np.ones(size), times[:, :-1] > 1], axis=1)
    lived = (is_reached * np.minimum(times, 1)).sum(axis=1)
    lives = pd.DataFrame({"entry": entry, "exit": entry + lived, "died": lived < 5})
    lives["pension"] = pension
    lives["scheme"] = np.arange(size) % N_SCHEMES

    deaths = np.exp(hazards - hazards.cumsum(axis=1)) * -np.expm1(-hazards)
    actual = pension[:, None] * deaths
    means = {"deaths": deaths, "actual": actual, "expected": actual / ratio}
    means["is_old"] = ages >= SPLIT_AGE
    means = pd.DataFrame({name: values.ravel() for name, values in means.items()})
    return lives, means.assign(scheme=lives["scheme"].to_numpy().repeat(5))


def amounts(kind, count=1000):
    """The coverage of `count` mortality ratios by amounts: "overall", or by "groups"."""
    import mortglm as mg

    is_grouped = kind == "groups"
    by = "scheme" if is_grouped else None
    bands = {"age": [SPLIT_AGE]} if is_grouped else None

    def covers(lives, means):
        sums = means.groupby(["scheme", "is_old"] if is_grouped else np.zeros(len(means))).sum()
        truth = (sums["actual"] / sums["expected"]).to_numpy()
        cells = mg.split_records(lives, by=by, amounts="pension")
        right = "C(scheme)" if is_grouped else "1"
        models = {
            "lives": mg.RelativeHazard.from_records(
                f"died ~ {right}", lives, amounts="pension", standard=STANDARD
            ),
            "cells": mg.RelativeHazard.from_formula(
                f"deaths_amount ~ {right}", cells, exposure="exposure_amount", standard=STANDARD
            ),
        }
        found = {"deaths": sums["deaths"].to_numpy()}
        for name, model in models.items():
            limits = model.fit().smr(by, bands=bands)[["lower", "upper"]].to_numpy()
            found[name] = 100.0 * ((limits[:, 0] < truth) & (truth < limits[:, 1]))
        return pd.DataFrame(found)

    size = 3600 * N_SCHEMES if is_grouped else 1600
    n_sets = int(count) // (2 * N_SCHEMES) if is_grouped else int(count)
    rng = np.random.default_rng(0)
    for power in (0, -0.2) if is_grouped else (0,):
        for log_sd in (0.5, 1, 1.5):
            found = pd.concat(covers(*pensioners(size, rng, log_sd, power)) for _ in range(n_sets))
            mean = found.mean()
            print(
                f"power {power}, log sd {log_sd}: lives {mean['lives']:.1f} %, cells "
                f"{mean['cells']:.1f} %, {found['deaths'].min():.0f} to "
                f"{found['deaths'].max():.0f} expected deaths",
                flush=True,
            )


def least_time(work, runs=5):
    times = []
    for _ in range(runs):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def speed():
    import mortglm as mg

    for size in (100_000, 1_000_000):
        lives = simulate(size, np.random.default_rng(0))

        def fit(lives=lives):
            return mg.Gompertz.from_records("died ~ age + x", lives).fit()

        spent = least_time(fit, 700_000 // size + 2)
        tracemalloc.start()
        llf, peak = fit().llf, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{size:,} lives: {spent:.3f} s, {peak / 1e6:.0f} MB, log-likelihood {llf:.3f}")


SELECT = "I(age - entry < 2)"
TERMS = [
    ("Gompertz", "age + sex"),
    ("Gompertz", f"age + sex + {SELECT}"),
    ("Gompertz", "age + sex + x + np.exp(entry - age)"),
    ("Gompertz", "age + sex + C(np.minimum((age - entry) // 1, 3))"),
    ("Makeham", f"age + sex + x + {SELECT}"),
    ("Gompertz", "ps(age) + sex"),
    ("Gompertz", "wh(age // 1) + sex"),
    ("Gompertz", "ps(age) + sex + x"),
    ("Gompertz", f"ps(age) + sex + {SELECT}"),
    ("Gompertz", "ps(age, by=sex) + sex"),
    ("Gompertz", "age + sex + ps(year)"),
    ("Makeham", "ps(age) + sex"),
    ("Makeham", "ps(age) + sex + x"),
    ("Gompertz", "ps(age) + sex + ps(year)"),
]


def terms():
    """Time terms that change along 100,000 lives, beside a straight line in age."""
    import mortglm as mg

    rng = np.random.default_rng(0)
    lives = simulate(100_000, rng, makeham=0.002)
    lives["sex"] = rng.choice(["female", "male"], len(lives))
    lives["birth"] = rng.uniform(2000, 2005, len(lives)) - lives["entry"]
    line = None
    for law, side in TERMS:

        def fit(law=law, side=side):
            birth = "birth" if "year" in side else None
            return getattr(mg, law).from_records(f"died ~ {side}", lives, birth=birth).fit()

        spent = least_time(fit, 1)
        if spent < 5:
            spent = least_time(fit)
        line = line or spent
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{law}, {side}: {spent:.3f} s, {spent / line:.0f} times, {peak / 1e6:.0f} MB")


def lifelines():
    from autograd import numpy as anp
    from lifelines.fitters import ParametricRegressionFitter

    class Gompertz(ParametricRegressionFitter):
        _fitted_parameter_names = ("level", "slope")

        def _cumulative_hazard(self, params, age, covariates):
            # In decades from 80, without which its optimiser overflows.
            level, slope = (anp.exp(anp.dot(covariates[n], params[n])) for n in ("level", "slope"))
            return level * (anp.exp(slope * (age - 80) / 10) - anp.exp(-8 * slope)) / slope

    lives, fitter = simulate(100_000, np.random.default_rng(0)), Gompertz()
    options = {"entry_col": "entry", "regressors": {"level": "x", "slope": "1"}}
    spent = least_time(lambda: fitter.fit(lives, "exit", "died", **options), 3)
    print(f"100,000 lives: {spent:.3f} s, log-likelihood {fitter.log_likelihood_:.3f}")


if __name__ == "__main__":
    tasks = {
        "coverage": coverage,
        "amounts": amounts,
        "speed": speed,
        "terms": terms,
        "lifelines": lifelines,
    }
    tasks[sys.argv[1]](*sys.argv[2:])
