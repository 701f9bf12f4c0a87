"""Every model still gives the numbers and the seeded draws that were released.

``numbers.json`` has a few values of each quantity of each fit. It shows that they have not moved;
the other tests show that they are right.

At a release, add what is new. What is there is never rewritten::

    PYTHONPATH=. python tests/released/test_released_numbers.py --add

Nothing recorded may rest on one machine's rounding. After adding, run this file under the oldest
libraries too, and with another kernel, such as ``OPENBLAS_CORETYPE=Sandybridge``.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import mortglm as mg
from tests.catalogue import DENMARK, EXAMPLES, STANDARD, fitted

RECORD = Path(__file__).with_name("numbers.json")
VALUES_KEPT = 6
DIGITS_KEPT = 10
# The released results that were wrong.
CORRECTED = {
    # A life aged 71.5 had the rates of the cohort aged 71, which moved one drawn death by a year.
    "m8": {"simulated book"},
    # The paths left out the error of extrapolating the smooth.
    "whittaker surface": {
        "simulation",
        "simulated annuity",
        "simulated book",
        "simulated life expectancy",
    },
    # Past the last fitted age, the splines did not go on in a straight line.
    "lives smooth": {"annuity", "life expectancy"},
    "splines by sex": {"annuity", "life expectancy"},
}
TOLERANCE = 1e-6  # relative to each value
FLOOR = 1e-9  # relative to the largest value of its quantity, for those that are nearly zero

SEEDED = {"rng": 1, "progress": False}
MAN = {"sex": "male"}

LIVES = mg.datasets.load_channing_house().assign(
    number=lambda d: 1 + d.index % 3,
    pension=lambda d: 100.0 + 40 * (d.index % 11),
)
FITS_TO_LIVES = {
    "lives gompertz": (mg.Gompertz, "died ~ age + sex", {}),
    "lives makeham weighted": (mg.Makeham, "died ~ age + sex", {"weights": "number"}),
    "lives kannisto amounts": (mg.KannistoLogit, "died ~ age + sex", {"amounts": "pension"}),
    "lives logit q": (mg.LogitQ, "died ~ age + sex", {}),
    "lives smooth": (mg.Smooth, "died ~ sex + ps(age, penalty=100)", {}),
    "lives relative hazard": (mg.RelativeHazard, "died ~ sex", {"standard": STANDARD}),
}
TRENDS = {"trend": {}, "trend history": {"long_term": "history"}}
NAMES = [*EXAMPLES, *FITS_TO_LIVES, *TRENDS]


def of_any_fit(res):
    rates = res.get_prediction()
    return {
        "params": res.params,
        "bse": res.bse,
        "llf, aic, edf": [res.llf, res.aic, res.edf],
        "rates": rates.predicted,
        "errors of rates": rates.se,
        "bootstrap": res.bootstrap(3, **SEEDED).params,
    }


def of_a_table(table):
    return {
        "life expectancy": table.life_expectancy([80, 85]),
        "annuity": table.annuity(80, interest=0.02),
    }


def of_the_future(res, **population):
    """The rates ahead, on the central path and on seeded ones."""
    simulation = res.simulate(5, nsim=4, **SEEDED, **population)
    forecast = res.forecast(5, **population)
    return {
        "forecast": forecast.rates,
        "simulation": simulation.rates(year=simulation.years[-1]),
    }


def of_future_lives(res, **population):
    """What is read from the rates ahead. It needs every single age."""
    forecast = res.forecast(10, **population)
    simulation = res.simulate(10, nsim=4, **SEEDED, **population)
    terms = {"interest": 0.02, "year": 2013, "term": 8}
    book = pd.DataFrame({"age": [70, 71.5, 73], "amount": [100, 200, 300]})
    return {
        "forecast life expectancy": forecast.life_expectancy(70),
        "forecast annuity": forecast.annuity(70, **terms),
        "simulated life expectancy": simulation.life_expectancy(70),
        "simulated annuity": simulation.annuity(70, **terms),
        "simulated book": simulation.value(book, lifetimes=True, **terms),
    }


def of_an_example(name):
    example = EXAMPLES[name]
    res = fitted(name)
    found = of_any_fit(res)
    found["deviance, pearson"] = [res.deviance, res.pearson_chi2]
    found["residual bootstrap"] = res.bootstrap(3, kind="residual", **SEEDED).params
    at = MAN if example.data["sex"].nunique() > 1 else None
    if example.data["year"].nunique() == 1:
        return found | of_a_table(res.life_table(at))
    found |= of_the_future(res, at=at)
    has_every_age = np.diff(np.unique(example.data["age"])).max() == 1
    if has_every_age:
        found |= of_future_lives(res, at=at)
    return found


def of_lives(name):
    model, formula, options = FITS_TO_LIVES[name]
    res = model.from_records(formula, LIVES, **options).fit()
    return of_any_fit(res) | of_a_table(res.life_table(MAN))


def of_a_trend(name):
    men = DENMARK.query("sex == 'male'")
    model = mg.ConvergingTrend.from_formula("deaths ~ 1", men, exposure="exposure", **TRENDS[name])
    res = model.fit()
    found = {"improvement": res.improvement, "long term": res.long_term}
    return found | of_the_future(res) | of_future_lives(res)


def a_few(values):
    """Return some evenly spaced values, the first and the last among them."""
    flat = np.ravel(np.asarray(values, dtype=float))
    positions = np.linspace(0, len(flat) - 1, min(VALUES_KEPT, len(flat)))
    return flat[positions.round().astype(int)]


def measure(name):
    """Return a few values of each quantity of one fit."""
    with warnings.catch_warnings():
        # Some examples have too few ages or years to forecast well, and say so.
        warnings.simplefilter("ignore", mg.DataWarning)
        warnings.simplefilter("ignore", SpecificationWarning)
        if name in EXAMPLES:
            found = of_an_example(name)
        elif name in FITS_TO_LIVES:
            found = of_lives(name)
        else:
            found = of_a_trend(name)
    return {quantity: a_few(values) for quantity, values in found.items()}


def read_record():
    return json.loads(RECORD.read_text())


def write_record(record):
    """Write a line for each quantity, so that an addition is plain in a diff."""
    blocks = []
    for name, quantities in sorted(record.items()):
        lines = [f'  "{key}": {json.dumps(values)}' for key, values in sorted(quantities.items())]
        blocks.append(f'"{name}": {{\n' + ",\n".join(lines) + "\n}")
    RECORD.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


@pytest.mark.parametrize("name", read_record())
def test_the_released_numbers_have_not_moved(name):
    current = measure(name)
    for quantity, released in read_record()[name].items():
        if quantity in CORRECTED.get(name, ()):
            continue
        floor = FLOOR * np.abs(np.nan_to_num(released)).max()
        assert_allclose(current[quantity], released, rtol=TOLERANCE, atol=floor, err_msg=quantity)


def main():
    parser = argparse.ArgumentParser(description="Add the present numbers to the record.")
    parser.add_argument("--add", action="store_true", required=True, help="add what is missing")
    parser.parse_args()
    record = read_record()
    for name in NAMES:
        quantities = record.setdefault(name, {})
        for quantity, values in measure(name).items():
            rounded = [float(f"{value:.{DIGITS_KEPT}g}") for value in values]
            quantities.setdefault(quantity, rounded)
    write_record(record)


if __name__ == "__main__":
    main()
