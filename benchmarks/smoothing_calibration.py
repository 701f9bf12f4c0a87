"""The size of the tests of smooth terms at 5 %, and the coverage of their 95 % bands.

Run ``python benchmarks/smoothing_calibration.py``. Exposures are Danish, the true rates are known
curves, and every penalty is chosen by REML in each draw.
"""

import argparse
import warnings

import numpy as np

import mortglm as mg

DENMARK = mg.datasets.load_denmark().query("40 <= age <= 95")
BOTH = DENMARK.query("year == 2012")
MEN, YEARS = BOTH.query("sex == 'male'"), DENMARK.query("sex == 'male' and year >= 1998")
FUND = MEN.assign(exposure=MEN["exposure"] / 100)  # about 250 deaths
X2, NEGBIN = {"scale": "X2"}, {"family": "negbin"}


def line(cells):
    return 0.1 * cells["age"] - 10.7


def curve(cells):
    wave = 0.15 * np.sin(cells["age"] / 6) * (1 + (cells["year"] - 2012) / 30)
    return line(cells) + wave - 0.02 * (cells["year"] - 2012) - 0.4 * (cells["sex"] == "female")


# The cells, their true log rates, the options, and the right sides: the null's, then the larger's.
TESTS = {
    "Gompertz, ps": (MEN, line, {}, "age", "age + ps(age)"),
    "Gompertz, wh, few deaths": (FUND, line, {}, "age", "age + wh(age)"),
    "Gompertz, wh, X2": (MEN, line, X2, "age", "age + wh(age)"),
    "Gompertz, ps, negbin": (MEN, line, NEGBIN, "age", "age + ps(age)"),
    "a curve each": (BOTH, curve, {}, "sex + ps(age)", "sex + ps(age, by=sex)"),
    "a curve of the gap": (BOTH, curve, {}, "sex + ps(age)", "sex + ps(age) + ps(age, by=sex)"),
}
BANDS = {
    "wh": (MEN, curve, {}, "wh(age)"),
    "ps": (MEN, curve, {}, "ps(age)"),
    "wh, few deaths": (FUND, curve, {}, "wh(age)"),
    "wh, X2": (MEN, curve, X2, "wh(age)"),
    "wh, negbin": (MEN, curve, NEGBIN, "wh(age)"),
    "wh(age, year)": (YEARS, curve, {}, "wh(age, year)"),
    "wh(age, year), negbin": (YEARS, curve, NEGBIN, "wh(age, year)"),
}


def draw(cells, truth, options, rng):
    """Draw deaths: under X2 with three times the variance, and under negbin with 10 % frailty."""
    mean = cells["exposure"] * np.exp(truth(cells))
    if options:
        spread = 2 / mean if options is X2 else 0.01
        mean = mean * rng.gamma(1 / spread, spread, len(mean))
    return cells.assign(deaths=rng.poisson(mean))


def fit(side, data, options):
    family = options.get("family", "poisson")
    model = mg.Smooth.from_formula(f"deaths ~ {side}", data, exposure="exposure", family=family)
    return model.fit(scale=options.get("scale"))


def pvalues(cells, truth, options, null, larger, rng):
    data = draw(cells, truth, options, rng)
    small, large = fit(null, data, options), fit(larger, data, options)
    return mg.lr_test(small, large).pvalue, large.wald_test_terms().table["pvalue"].iloc[-1]


def coverage(cells, truth, options, side, rng):
    results = fit(side, draw(cells, truth, options, rng), options)
    limits = results.get_prediction(which="linear").conf_int()
    return truth(cells).between(limits["lower"], limits["upper"]).mean(), results.edf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400, help="for a test; a tenth for a band")
    count, rng = parser.parse_args().draws, np.random.default_rng(1)
    warnings.simplefilter("ignore", mg.DataWarning)
    for name, case in BANDS.items():
        covered, edf = np.mean([coverage(*case, rng) for _ in range(count // 10)], axis=0)
        print(f"{name:28} covers {covered:.1%} of cells, on {edf:.1f} parameters", flush=True)
    rng = np.random.default_rng(2)
    for name, case in TESTS.items():
        ratio, own = (np.array([pvalues(*case, rng) for _ in range(count)]) < 0.05).mean(axis=0)
        added = f", the summary's test {own:.1%}" if case[-1].startswith(case[-2]) else ""
        print(f"{name:28} lr_test rejects {ratio:.1%}{added}", flush=True)


if __name__ == "__main__":
    main()
