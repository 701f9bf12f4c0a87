"""Fits whose estimates a later release corrected, as the release of format 1 saved them.

Only that release writes these files, by ``python tests/saved/corrected/make.py``.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

FOLDER = Path(__file__).parent
DENMARK = mg.datasets.load_denmark()


def lives(n):
    rng = np.random.default_rng(1)
    entry = rng.uniform(70, 90, n)
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) * 0.1 / np.exp(-10.8)) / 0.1
    return pd.DataFrame(
        {
            "birth": 2014 - entry,
            "entry": entry,
            "exit": np.minimum(death, entry + 10),
            "died": death < entry + 10,
            "amount": rng.lognormal(8, 1.1, n),
        }
    )


def pooled_standard():
    men = DENMARK.query("sex == 'male' and year == 2012")
    grouped = mg.regroup_ages(men, "abridged", open_age=75)
    return mg.RelativeHazard.from_formula("deaths ~ 1", grouped, exposure="exposure", standard=men)


def boolean_factor():
    data = DENMARK.query("70 <= age <= 89 and year == 2012").eval("smoker = sex == 'male'")
    formula = "deaths ~ C(smoker) + ps(age, by=C(smoker))"
    return mg.Smooth.from_formula(formula, data, exposure="exposure")


def contrasts():
    data = DENMARK.query("70 <= age <= 89 and year == 2012")
    formula = "deaths ~ sex + ps(age, by=C(sex, Sum))"
    return mg.Smooth.from_formula(formula, data, exposure="exposure")


def surface_contrasts():
    men = DENMARK.query("sex == 'male' and 60 <= age <= 85 and year >= 2005")
    beta = "ps(age, by=C(age // 73, Sum), penalty=1e4)"
    return mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure", beta=beta)


def knots():
    men = DENMARK.query("sex == 'male' and 70 <= age <= 79 and year >= 1990")
    formula = "deaths ~ age + ps(year)"
    return mg.Gompertz.from_formula(formula, men, exposure="exposure", weights=men.year <= 2007)


def quadrature():
    formula = "died ~ age + np.cos(2 * np.pi * year) + np.sin(2 * np.pi * year)"
    return mg.Gompertz.from_records(formula, lives(300), birth="birth")


def penalty_selection():
    return mg.Smooth.from_records("died ~ ps(age)", lives(300), amounts="amount")


def number_types():
    data = lives(100).eval("entry = birth + entry").eval("exit = birth + exit")
    times = data[["birth", "entry", "exit"]].astype(int).astype(str)
    times = times.add([".5", ".1", ".9"])
    return mg.Gompertz.from_records("died ~ age", data.assign(**times), birth="birth")


def lme4_bar():
    men = DENMARK.query("sex == 'male' and 70 <= age <= 74 and year >= 2009")
    return mg.Gompertz.from_formula("deaths ~ age + (1 | year)", men, exposure="exposure")


def cohorts_of_wide_rows():
    men = DENMARK.query("sex == 'male' and 60 <= age <= 79 and year == 2012")
    ages = pd.RangeIndex(60, 80, name="age")
    tables = {born: np.exp(0.1 * ages - 10.6) * 0.98 ** (born - 1940) for born in range(1930, 1955)}
    standard = pd.DataFrame(tables, ages).rename_axis(columns="cohort")
    grouped = mg.regroup_ages(men, 5)
    return mg.RelativeHazard.from_formula(
        "deaths ~ 1", grouped, exposure="exposure", standard=standard
    )


MODELS = [
    pooled_standard,
    boolean_factor,
    contrasts,
    surface_contrasts,
    knots,
    quadrature,
    penalty_selection,
    number_types,
    lme4_bar,
    cohorts_of_wide_rows,
]


def numbers(results):
    return {
        "params": results.params.to_dict(),
        "llf": results.llf,
        "fittedvalues": results.fittedvalues.iloc[:20].tolist(),
    }


if __name__ == "__main__":
    for model in MODELS:
        path = FOLDER / f"{model.__name__}.mortglm"
        if not path.exists():
            results = model().fit()
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(results)) + "\n")
