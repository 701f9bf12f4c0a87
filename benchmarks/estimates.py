"""Do the intervals of ``estimate`` cover 95 % of the time, and its tests reject 5 % of true nulls?

Run ``python benchmarks/estimates.py [STUDY ...]``. It gives figures of docs/evidence.md. Deaths are
drawn by NumPy from known rates, whose own life table gives the truth.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import mortglm as mg

Outcomes = dict[str, float]

AGES = np.arange(60, 121)
FITTED = AGES < 100
LEVELS = {"a": 0.0, "b": 0.1, "c": 0.15, "d": 0.3, "e": 0.4}  # of the logit, by region
QUANTITIES = {
    "rate": {"age": 85},
    "aging_rate": {"age": 85},
    "life_expectancy": {"age": 65},
    "median_age": {"age": 65},
    "modal_age": {},
    "disparity": {},
    "entropy": {},
    "survival": {"age": 65, "until": 90},
    "standardized_rate": {"standard": "ESP2013", "age": 60},
    "annuity": {"age": 65, "interest": 0.02},
    "insurance": {"age": 65, "interest": 0.02},
}


def draw(rates: pd.Series, lives: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return a row for each age, with the person-years of so many lives at the first."""
    exposure = lives * np.exp(rates / 2 - rates.cumsum())
    return pd.DataFrame(
        {"age": rates.index, "exposure": exposure, "deaths": rng.poisson(exposure * rates)}
    )


def covered(limits: pd.DataFrame, truth: object) -> np.ndarray:
    """Mark the intervals that hold the truth. A missing limit is a miss."""
    return (limits["lower"].to_numpy() <= truth) & (truth <= limits["upper"].to_numpy())


@cache
def true_rates() -> pd.DataFrame:
    logits = {region: -11.5 + 0.11 * AGES + level for region, level in LEVELS.items()}
    return special.expit(pd.DataFrame(logits, pd.Index(AGES, name="age")))


@cache
def true_values(quantity: str) -> np.ndarray:
    rates = true_rates()
    if quantity == "rate":
        return rates.loc[85].to_numpy()
    if quantity == "aging_rate":
        return 0.11 * (1 - rates.loc[85].to_numpy())
    return getattr(mg.LifeTable.from_rates(rates), quantity)(**QUANTITIES[quantity]).to_numpy()


def regions(rng: np.random.Generator, ages: np.ndarray) -> pd.DataFrame:
    rates = true_rates().loc[ages]
    return pd.concat([draw(rates[name], 3000, rng).assign(region=name) for name in rates])


def law(rng: np.random.Generator) -> Outcomes:
    """Kannisto's law at ages 60 to 99, in five regions of 3,000 lives."""
    data = regions(rng, AGES[FITTED]).reset_index(drop=True)
    fit = mg.KannistoLogit.from_formula("deaths ~ age * region", data, exposure="exposure").fit()
    estimates = {name: fit.estimate(name, **keywords) for name, keywords in QUANTITIES.items()}
    outcomes = {
        name: covered(estimate.conf_int(), true_values(name)).mean()
        for name, estimate in estimates.items()
    }

    expectancy = estimates["life_expectancy"]
    truth = true_values("life_expectancy")
    earlier, later = np.triu_indices(len(truth), k=1)
    pairs = expectancy.contrast("region", against="pairs")
    true_pairs = truth[later] - truth[earlier]
    ratios = estimates["rate"].contrast("region", ratio=True)
    true_ratios = true_values("rate")[1:] / true_values("rate")[0]
    all_at_once = {"adjust": "simultaneous", "rng": rng}
    shifted = expectancy - pd.Series(truth, expectancy.index)
    return outcomes | {
        "difference": covered(pairs.conf_int(), true_pairs).mean(),
        "ratio": covered(ratios.conf_int(), true_ratios).mean(),
        "mean": covered(expectancy.mean().conf_int(), truth.mean()).mean(),
        "simultaneous: levels": covered(expectancy.conf_int(**all_at_once), truth).all(),
        "simultaneous: pairs": covered(pairs.conf_int(**all_at_once), true_pairs).all(),
        "simultaneous: ratios": covered(ratios.conf_int(**all_at_once), true_ratios).all(),
        "rank": covered(expectancy.rank(rng=rng), pd.Series(truth).rank().to_numpy()).mean(),
        "joint test accepts": shifted.test("region")["pvalue"] > 0.05,
    }


def counts(rng: np.random.Generator) -> Outcomes:
    """Life tables straight from the deaths of the same regions, at ages 60 to 120."""
    tables = mg.LifeTable.from_frame(regions(rng, AGES), by="region", last_width=np.inf)
    names = [name for name in QUANTITIES if name != "modal_age"]  # it warns of its noise
    return {
        name: covered(
            tables.estimate(name, **QUANTITIES[name]).conf_int(), true_values(name)
        ).mean()
        for name in names
    }


def no_difference(rng: np.random.Generator) -> Outcomes:
    """Two equal regions in two years, under a model in which the region only shifts the level."""
    rates = true_rates()[FITTED]
    parts = [
        draw(rates[column], 3000, rng).assign(region=region, year=year)
        for region in "xy"
        for year, column in ((2000, "d"), (2010, "a"))
    ]
    data = pd.concat(parts, ignore_index=True)
    model = mg.KannistoLogit.from_formula("deaths ~ age + region + year", data, exposure="exposure")
    fit = model.fit()
    return {
        f"joint test accepts: {name}": fit.estimate(name, age=[65, 80]).test("region")["pvalue"]
        > 0.05
        for name in ("life_expectancy", "rate")
    }


def beard(rng: np.random.Generator, shape: float, model: type = mg.Beard) -> Outcomes:
    """Beard's law at ages 80 to 99, from 10,000 lives."""
    growth = pd.Series(np.exp(-11.5 + 0.11 * AGES), pd.Index(AGES, name="age")).loc[80:]
    rates = growth / (1 + shape * growth)
    data = draw(rates.loc[:99], 10_000, rng).reset_index(drop=True)
    fit = model.from_formula("deaths ~ age", data, exposure="exposure").fit()
    by_default = fit.estimate("rate", age=110).conf_int()
    by_delta = fit.estimate("rate", age=110, method="delta").conf_int()
    expectancy = fit.estimate("life_expectancy", age=100).conf_int()
    true_expectancy = mg.LifeTable.from_rates(rates).life_expectancy(100)
    return {
        "rate at 110": covered(by_default, rates[110]).item(),
        "the same by the delta method": covered(by_delta, rates[110]).item(),
        "life expectancy at 100": covered(expectancy, true_expectancy).item(),
        "a limit is missing": pd.concat([by_default, expectancy]).isna().any(axis=None),
    }


STUDIES: dict[str, tuple[Callable[[np.random.Generator], Outcomes], int]] = {
    "law": (law, 1000),
    "counts": (counts, 400),
    "no-difference": (no_difference, 1000),
    "beard-0": (partial(beard, shape=0.0), 1000),
    "beard-0.3": (partial(beard, shape=0.3), 1000),
    "beard-0.8": (partial(beard, shape=0.8), 1000),
    "perks-0.3": (partial(beard, shape=0.3, model=mg.PerksNLS), 400),
    "beard-2": (partial(beard, shape=2.0), 1000),
}


def replicate(name: str, seed: np.random.SeedSequence) -> Outcomes:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the oldest ages, which have no deaths
        return STUDIES[name][0](np.random.default_rng(seed))


def study(name: str, replicates: int, n_jobs: int = 1) -> pd.DataFrame:
    """Return each outcome's rate in per cent, with its Monte Carlo standard error."""
    seeds = np.random.SeedSequence(list(STUDIES).index(name)).spawn(replicates)
    # Joblib's own workers cannot load the cached functions of a script.
    workers = Parallel(n_jobs, backend="multiprocessing")
    rows = workers(delayed(replicate)(name, seed) for seed in seeds)
    table = 100 * pd.DataFrame(rows).astype(float)
    return pd.DataFrame({"rate": table.mean(), "error": table.sem()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for chosen in arguments.studies or STUDIES:
        n_replicates = arguments.replicates or STUDIES[chosen][1]
        print(f"\n{chosen}, {n_replicates} data sets")
        print(study(chosen, n_replicates, arguments.n_jobs).round(1), flush=True)
