"""What an open age group costs a forecast, against the same deaths by single age.

``python benchmarks/open_group.py FOLDER`` reads a file for each country, with the columns ``sex``,
``year``, ``age`` (to an open group at 100), ``deaths`` and ``exposure``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg


def values(data: pd.DataFrame, **options) -> pd.Series:
    fit = mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure").fit()
    future = fit.forecast(60, **options)
    expectancy = future.life_expectancy(65, year=data["year"].max())
    return pd.Series({"e65": expectancy, "annuity": future.annuity(65, interest=0.02)})


def main(folder: Path) -> None:
    errors = {}
    for path in sorted(folder.glob("*.csv*")):
        country = pd.read_csv(path).query("1980 <= year <= 2019 and age >= 50")
        for sex, rows in country.groupby("sex"):
            rows = rows.assign(width=np.where(rows["age"] == 100, np.inf, 1.0))
            single = values(rows)
            for last in (80, 85):
                grouped = mg.regroup_ages(rows, 5, open_age=last)
                for close in ("kannisto", False):
                    errors[last, str(close), path.name, sex] = values(grouped, close=close) - single
    table = pd.DataFrame(errors).T.rename_axis(["open age", "close", "country", "sex"])
    print(table.abs().groupby(["open age", "close"]).agg(["mean", "max"]).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
