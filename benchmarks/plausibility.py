"""Count absurd forecasts that come without a warning, and warnings on good data.

    python benchmarks/plausibility.py FOLDER [--countries ISL SWE] [--models LeeCarter M7]

FOLDER holds a file such as SWE.csv.gz for each country, with the columns sex, year, age, deaths
and exposure. Each model is fitted to both sexes, several windows, and single and abridged ages,
and is forecast and simulated for 30 years. The exit status is 1 if an absurd forecast is silent,
or if Lee-Carter warns at ages 0-99, up to 2019, in a country of ten million.

What is absurd is judged from the observed deaths alone, and not as the package judges it:

- a central rate is over 10 times the highest that its age has had in five years running, or the
  97.5 % quantile over 100 times; or it falls 100 times further than it ever has;
- the years lived over the fitted ages are three fewer than if every age started from its worst
  five years, and went on rising if it has been; or
- their 2.5 % quantile is below the worst year's by six years and four standard deviations of a
  random walk with the observed five-year changes.
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import mortglm as mg

STEPS = 30
WINDOWS = [(1950, 2019), (1970, 1999), (1990, 2019), (2005, 2024)]
ALL_AGES, ADULTS, OLD = (0, 99), (20, 64), (55, 89)
CLIPPED = {"clip_cohorts": 3}
# The class, its options, its ranges of single ages, and whether it also takes abridged ones.
MODELS = {
    "LeeCarter": (mg.LeeCarter, {}, [ALL_AGES, OLD], True),
    "LeeCarter-ols": (mg.LeeCarter, {"estimator": "ols"}, [ALL_AGES], True),
    "LeeCarter-2": (mg.LeeCarter, {"terms": 2}, [ALL_AGES], True),
    "LiLee": (mg.LiLee, {"population": "sex"}, [ALL_AGES], True),
    "CairnsBlakeDowd": (mg.CairnsBlakeDowd, {}, [ALL_AGES, OLD], False),
    "AgePeriodCohort": (mg.AgePeriodCohort, CLIPPED, [ALL_AGES, OLD], False),
    "M6": (mg.M6, CLIPPED, [OLD], False),
    "M7": (mg.M7, CLIPPED, [ADULTS, OLD], False),
    "RenshawHaberman": (mg.RenshawHaberman, CLIPPED, [OLD], False),
    "RenshawHaberman-no-trend": (
        mg.RenshawHaberman,
        CLIPPED | {"cohort_trend": False},
        [ALL_AGES, ADULTS, OLD],
        False,
    ),
}


def years_lived(rates, widths):
    """From the first age to the end of the last, with ages on the last axis."""
    hazard = np.clip(rates * widths, 1e-12, 700)
    alive = np.exp(hazard - hazard.cumsum(-1))
    return (alive * widths * -np.expm1(-hazard) / hazard).sum(-1)


def absurdity(data, central, simulated):
    """Say what is absurd in the last year's rates, or nothing."""
    deaths, exposure = (
        data.pivot(index="year", columns="age", values=name) for name in ("deaths", "exposure")
    )
    widths = data.groupby("age")["width"].first().to_numpy()
    runs, lived_in = deaths.rolling(5).sum().dropna(), exposure.rolling(5).sum().dropna()
    smooth = ((runs + 0.5) / lived_in.clip(lower=1)).to_numpy()
    highest, lowest = smooth.max(axis=0), smooth.min(axis=0)
    if not (central < 10 * highest).all():
        return "high rate"
    if (central < lowest * (lowest / highest) / 100).any():
        return "low rate"
    rise = np.maximum(np.polyfit(runs.index, np.log(smooth), 1)[0], 0)
    if years_lived(central, widths) < years_lived(highest * np.exp(rise * STEPS), widths) - 3:
        return "years lost"
    lived = years_lived((deaths / exposure).fillna(0).to_numpy(), widths)
    walk = np.std(lived[5:] - lived[:-5]) * np.sqrt(STEPS / 5)
    low = np.quantile(years_lived(simulated, widths), 0.025) < lived.min() - 6 - 4 * walk
    high = (np.quantile(simulated, 0.975, axis=0) > 100 * highest).any()
    return "wide interval" if low or high else ""


def trial(model, options, data, sex):
    own = data[data["sex"] == sex]
    at = {"sex": sex} if "population" in options else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            built = model.from_formula(
                "deaths ~ 1", data if at else own, exposure="exposure", **options
            )
            caught.clear()  # rows that were left out say nothing about the forecast
            res = built.fit()
            central = res.forecast(STEPS, at=at, close=False).rates.iloc[:, -1]
            paths = res.simulate(STEPS, nsim=200, rng=1, at=at, close=False, progress=False)
            simulated = paths.rates(year=central.name).to_numpy()
        except ValueError as error:
            return {"refused": True, "absurd": "", "warning": str(error)}
    return {
        "refused": False,
        "absurd": absurdity(own, central.to_numpy(), simulated),
        "warning": str(caught[0].message) if caught else "",
    }


def sweep(path, models):
    whole = pd.read_csv(path).query("age <= 99").assign(width=1.0)
    people = whole.query("year <= 2019").groupby("year")["exposure"].sum().iloc[-1]
    for (first, last), name in itertools.product(WINDOWS, models):
        model, options, ranges, abridged = MODELS[name]
        years = whole[whole["year"].between(first, last)]
        grids = {f"{a}-{b}": years[years["age"].between(a, b)] for a, b in ranges}
        if abridged:
            grids["abridged"] = mg.regroup_ages(years, "abridged")
        for (ages, data), sex in itertools.product(grids.items(), ["female", "male"]):
            if data["year"].nunique() < 10:
                continue
            good = name == "LeeCarter" and ages != "55-89" and last <= 2019 and people >= 1e7
            case = {"country": path.name[:3], "model": name, "sex": sex, "ages": ages}
            yield case | {"from": first, "good": good} | trial(model, options, data, sex)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--countries", nargs="+", help="by default, all")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--save", type=Path, help="a CSV file for every case")
    args = parser.parse_args()
    paths = sorted(args.folder.glob("*.csv*"))
    paths = [path for path in paths if not args.countries or path.name[:3] in args.countries]
    if not paths:
        parser.error("no country's file was found")
    every = (case for path in paths for case in sweep(path, args.models))
    cases = pd.DataFrame(list(tqdm(every, unit=" cases", disable=None)))
    if args.save:
        cases.to_csv(args.save, index=False)

    absurd, warned = cases["absurd"] != "", cases["warning"] != ""
    counts = {
        "cases": True,
        "refused": cases["refused"],
        "absurd": absurd,
        "absurd, silent": absurd & ~warned,
        "others warned": warned & ~absurd & ~cases["refused"],
        "good, warned": warned & cases["good"],
    }
    table = pd.DataFrame(counts).groupby(cases["model"], sort=False).sum()
    print(pd.concat([table, table.sum().to_frame("all").T]).to_string())
    faults = cases[counts["absurd, silent"] | counts["good, warned"]]
    if len(faults):
        print(faults.drop(columns=["good", "refused"]).to_string(max_colwidth=70))
    return int(len(faults) > 0)


if __name__ == "__main__":
    sys.exit(main())
