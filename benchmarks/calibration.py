"""Do 95 % intervals cover 95 % of the time, and do 5 % tests reject 5 % of true nulls?

Run ``python benchmarks/calibration.py``. It gives figures of docs/evidence.md. Every data set
is drawn by NumPy from known rates, and fitted through the public interface.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import mortglm as mg

# For each method: whether it is an interval or a test, and whether it covered or rejected.
Outcomes = dict[tuple[str, str], float]
COVERS, REJECTS = "covers", "rejects"
TARGETS = {COVERS: (93, 97), REJECTS: (3, 7)}

INTERCEPT, SLOPE = -11.5, 0.11
MAKEHAM, BEARD = 0.002, 0.5
DISPERSION = 0.005  # deaths scatter by a further 7 %

AGES, YEARS = np.arange(60, 90), np.arange(1990, 2020)
ALPHA = -10 + 0.09 * AGES
BETA = np.linspace(1.5, 0.5, len(AGES)) / len(AGES)
KAPPA = np.linspace(10, -10, len(YEARS)) + np.sin(YEARS) - np.sin(YEARS).mean()


def draw_deaths(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    if dispersion:
        return rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean))
    return rng.poisson(mean)


def cohort(ages: np.ndarray, rate: np.ndarray, lives: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the design and the person-years of those who start at the first age."""
    return pd.DataFrame({"Intercept": 1.0, "age": ages}), lives * np.exp(rate / 2 - rate.cumsum())


def covered(limits: pd.DataFrame, truth: object) -> float:
    """Return the share of the intervals that hold the truth. A missing limit is a miss."""
    return float(np.mean((limits[0].to_numpy() <= truth) & (truth <= limits[1].to_numpy())))


def kannisto(rng: np.random.Generator, dispersion: float = 0.0) -> Outcomes:
    """Ages 80 to 104, from 50,000 lives."""
    ages = np.arange(80, 105)
    rate = special.expit(INTERCEPT + SLOPE * ages)
    design, exposure = cohort(ages, rate, 50_000)
    deaths = draw_deaths(exposure * rate, dispersion, rng)
    family = "negbin" if dispersion else "poisson"
    fit = mg.KannistoLogit(deaths, design, exposure=exposure, family=family).fit()
    null = f"age = {SLOPE}"
    outcomes = {
        ("Wald: both coefficients", COVERS): covered(fit.conf_int()[:2], [INTERCEPT, SLOPE]),
        ("Wald: slope", REJECTS): fit.wald_test(null).pvalue < 0.05,
    }
    if dispersion:
        outcomes["conf_int: dispersion", COVERS] = covered(fit.conf_int()[-1:], dispersion)
        poisson = mg.KannistoLogit(deaths, design, exposure=exposure).fit().conf_int()
        outcomes["(a plain Poisson fit)", COVERS] = covered(poisson, [INTERCEPT, SLOPE])
        return outcomes
    at_110 = fit.wald_test_nonlinear(lambda p: special.expit(p["Intercept"] + 110 * p["age"]))
    truth = special.expit(INTERCEPT + 110 * SLOPE)
    return outcomes | {
        ("delta method: rate at 110", COVERS): covered(at_110.conf_int(), truth),
        ("bootstrap of 400: both coefficients", COVERS): covered(
            fit.bootstrap(400, rng=rng).conf_int(), [INTERCEPT, SLOPE]
        ),
        ("score: slope", REJECTS): fit.score_test(null).pvalue < 0.05,
    }


def perks(rng: np.random.Generator) -> Outcomes:
    """Ages 60 to 104, from 100,000 lives."""
    ages = np.arange(60, 105)
    growth = np.exp(INTERCEPT + SLOPE * ages)
    rate = (MAKEHAM + growth) / (1 + BEARD * growth)
    design, exposure = cohort(ages, rate, 100_000)
    fit = mg.PerksNLS(draw_deaths(exposure * rate, 0, rng), design, exposure=exposure).fit()
    truth = {"age": SLOPE, "makeham": MAKEHAM, "beard": BEARD}
    limits = fit.profile_conf_int(list(truth))
    return {(f"profile: {n}", COVERS): covered(limits.loc[[n]], x) for n, x in truth.items()}


def lee_carter(rng: np.random.Generator, dispersion: float = 0.0) -> Outcomes:
    """30 ages by 30 years, with 50,000 person-years in each cell."""
    mean = 50_000 * np.exp(ALPHA[:, None] + np.outer(BETA, KAPPA))
    deaths, exposure = draw_deaths(mean, dispersion, rng), np.full(mean.shape, 50_000)
    family = "negbin" if dispersion else "poisson"
    model = mg.LeeCarter.from_matrices(deaths, exposure, AGES, YEARS, family=family)
    fit, truth = model.fit(), np.concatenate([ALPHA, BETA, KAPPA])
    limits, null = fit.conf_int(), f"beta[65] - beta[80] = {BETA[5] - BETA[20]}"
    outcomes = {
        (f"Wald: each {name}", COVERS): covered(limits[limits.index.str.startswith(name)], values)
        for name, values in {"alpha": ALPHA, "beta": BETA, "kappa": KAPPA}.items()
    }
    outcomes["Wald: beta[65] - beta[80]", REJECTS] = fit.wald_test(null).pvalue < 0.05
    if not dispersion:
        return outcomes
    scaled = model.fit(fit.params, scale="X2").conf_int()[:-1]
    return outcomes | {
        ('Wald, scale="X2": each alpha, beta, kappa', COVERS): covered(scaled, truth),
        ("conf_int: dispersion", COVERS): covered(limits[-1:], dispersion),
    }


def gompertz_against_makeham(rng: np.random.Generator) -> Outcomes:
    """Ages 60 to 99, from 100,000 lives that follow Gompertz's law."""
    ages = np.arange(60, 100)
    rate = np.exp(INTERCEPT + SLOPE * ages)
    design, exposure = cohort(ages, rate, 100_000)
    deaths = draw_deaths(exposure * rate, 0, rng)
    small, large = (
        law(deaths, design, exposure=exposure).fit() for law in (mg.Gompertz, mg.Makeham)
    )
    return {
        ("lr_test", REJECTS): mg.lr_test(small, large).pvalue < 0.05,
        ("score: makeham = 0", REJECTS): large.score_test("makeham = 0").pvalue < 0.05,
    }


class Case(NamedTuple):
    replicate: Callable[[np.random.Generator], Outcomes]
    replicates: int


CASES = {
    "Kannisto, Poisson": Case(kannisto, 2000),
    "Perks, Poisson": Case(perks, 1000),
    "Lee-Carter, Poisson": Case(lee_carter, 2000),
    "Kannisto, negbin": Case(partial(kannisto, dispersion=DISPERSION), 1500),
    "Lee-Carter, negbin": Case(partial(lee_carter, dispersion=DISPERSION), 600),
    "Gompertz against Makeham": Case(gompertz_against_makeham, 2000),
}


def study(name: str, replicates: int, n_jobs: int = 1) -> pd.DataFrame:
    """Return each method's rate in per cent, with its Monte Carlo standard error."""
    seeds = np.random.SeedSequence(list(CASES).index(name)).spawn(replicates)
    rows = Parallel(n_jobs)(delayed(CASES[name].replicate)(np.random.default_rng(s)) for s in seeds)
    table = 100 * pd.DataFrame(rows).astype(float)
    return pd.DataFrame({"rate": table.mean(), "error": table.sem()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--jobs", type=int, default=1)
    options, start = parser.parse_args(), time.process_time()
    warnings.simplefilter("error")  # a fit that fails must not pass unseen
    print("| case (data sets) | method | | % | s.e. | in range |\n" + "| --- " * 6 + "|")
    for name, case in CASES.items():
        replicates = round(options.share * case.replicates)
        heading = f"{name} ({replicates:,})"
        for (method, kind), (rate, error) in study(name, replicates, options.jobs).iterrows():
            verdict = "yes" if TARGETS[kind][0] <= rate <= TARGETS[kind][1] else "**no**"
            print(f"| {heading} | {method} | {kind} | {rate:.1f} | {error:.1f} | {verdict} |")
            heading = ""
    print(f"\n{time.process_time() - start:.0f} s of CPU time in the main process")


if __name__ == "__main__":
    main()
