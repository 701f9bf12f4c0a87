"""The time and memory that a book takes, and how often life expectancy's interval covers.

Run ``python benchmarks/values.py`` with one of these words:

- ``book`` values 100,000 lives on 10,000 paths, and ``lifetimes`` draws their deaths on 1,000.
- ``spouses`` values 100,000 members of both sexes on 10,000 paths, without spouses and with them.
- ``monthly`` pays them and their spouses monthly, on 1,000 paths.
- ``loop`` values them on a forecast, beside a NumPy loop over the lives, and times ``joint``.
- ``covariates`` gives each of them a covariate of their own.
- ``coverage`` simulates small populations.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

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
        timed(name, simulation.value, lives, interest=0.02, lifetimes=lifetimes)


def timed(name: str, function: Callable, *arguments: object, **keywords: object) -> object:
    start = time.process_time()
    result = function(*arguments, **keywords)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e3
    print(f"{name}: {seconds:.2f} s of CPU, the process's peak {peak:.0f} MB")
    return result


def couples(size: int = 100_000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    ages = rng.uniform(60, 100, size)
    is_male = rng.random(size) < 0.5
    columns = {
        "age": ages,
        "amount": rng.lognormal(9, 1, size),
        "sex": np.where(is_male, "male", "female"),
        "spouse_age": (ages + rng.normal(np.where(is_male, -3, 3), 4)).clip(40, 105),
        "spouse_sex": np.where(is_male, "female", "male"),
        "spouse_share": 0.5,
    }
    return pd.DataFrame(columns)


def both_sexes() -> object:
    data = mg.datasets.load_denmark().query("40 <= age <= 98")
    return mg.LeeCarter.from_formula("deaths ~ sex", data, exposure="exposure").fit()


def spouses() -> None:
    simulation = both_sexes().simulate(90, nsim=10_000, rng=1, progress=False)
    members = couples()
    value = partial(simulation.value, interest=0.02)
    timed("without spouses", value, members[["age", "amount", "sex"]])
    timed("with spouses", value, members)
    timed("with spouses, within a year", value, members, year=2013.25)


def monthly() -> None:
    simulation = both_sexes().simulate(90, nsim=1000, rng=1, progress=False)
    timed("monthly", simulation.value, couples(), interest=0.02, year=2013.25, frequency=12)


def by_loop(rates: dict[str, np.ndarray], members: pd.DataFrame) -> float:
    """Value at the start of 2013, from rates at the ages 40 to 120 in the years from 2013."""

    def survival(age: float, sex: str, years: np.ndarray) -> np.ndarray:
        whole, part = divmod(age, 1)
        rows = int(whole) - 40 + years
        before = rates[sex][np.minimum(rows, 80), years]
        after = rates[sex][np.minimum(rows + 1, 80), years]
        return np.exp(-np.cumsum((1 - part) * before + part * after))

    total = 0.0
    for member in members.itertuples():
        years = np.arange(int(125 - min(member.age, member.spouse_age)))
        alive = survival(member.age, member.sex, years)
        widowed = survival(member.spouse_age, member.spouse_sex, years) * (1 - alive)
        total += member.amount * (alive + member.spouse_share * widowed) @ 1.02 ** -(years + 1.0)
    return total


def loop() -> None:
    forecast = both_sexes().forecast(90)
    members = couples()
    rates = {sex: forecast[sex].life_table().rates.to_numpy() for sex in forecast.labels}
    value = timed("value", forecast.value, members, interest=0.02)
    direct = timed("a loop over the lives", by_loop, rates, members)
    print(f"relative difference: {value / direct - 1:.0e}")
    timed("cash flows", forecast.cash_flows, members)
    timed("value, monthly", forecast.value, members, interest=0.02, frequency=12)
    ages = (members["age"][:500], members["spouse_age"][:500])
    joint = forecast["male"].joint(forecast["female"], ages, status="last")
    timed("joint, 500 couples", joint.annuity, interest=0.02)


def covariates() -> None:
    rng = np.random.default_rng(2)
    lives = couples(20_000)[["age", "amount", "sex"]].assign(entry=lambda lives: lives["age"])
    level = np.exp(-9.5 + 0.4 * (lives["sex"] == "male") - 0.15 * np.log(lives["amount"]))
    death = np.log(np.exp(0.1 * lives["entry"]) + 0.1 * rng.exponential(size=20_000) / level) / 0.1
    lives["exit"] = np.minimum(death, lives["entry"] + 4.9)
    lives = lives.drop(columns="age").assign(
        died=death == lives["exit"], birth=2008 - lives["entry"]
    )
    standard = both_sexes().forecast(90)
    formula = "died ~ sex + np.log(amount)"
    fit = mg.RelativeHazard.from_records(formula, lives, birth="birth", standard=standard).fit()
    members = couples().eval("spouse_age = spouse_age.clip(60, 105)")
    forecast = fit.forecast(70)
    timed("without spouses", forecast.value, members[["age", "amount", "sex"]], interest=0.02)
    timed("with spouses", forecast.value, members, interest=0.02)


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
    runs = {run.__name__: run for run in (book, spouses, monthly, loop, covariates, coverage)}
    {**runs, "lifetimes": partial(book, 1000, True)}[sys.argv[1]]()
