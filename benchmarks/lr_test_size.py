"""How often ``mg.lr_test`` rejects a true null hypothesis at 5 %.

Run ``python benchmarks/lr_test_size.py``. The truth is the smaller model, fitted to Danish data.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import stats

import mortglm as mg

DENMARK = mg.datasets.load_denmark()
OLD = DENMARK.query("year == 2012 and 60 <= age <= 98")
MEN = DENMARK.query("sex == 'male' and 60 <= age <= 79 and year >= 1993")


def fit(model, formula, data, *, scale=None, **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit(scale=scale)


def law(model, **options):
    return partial(fit, model, "deaths ~ age + sex", **options)


def lee_carter(**options):
    return partial(fit, mg.LeeCarter, "deaths ~ 1", **options)


GOMPERTZ, KANNISTO, PERKS = law(mg.Gompertz), law(mg.KannistoLogit), law(mg.PerksNLS)
# The data, the null, the alternative, and the ratio of the deaths' variance to their mean.
CASES = {
    "Gompertz in Makeham": (OLD, GOMPERTZ, law(mg.Makeham), 1),
    "Gompertz in Perks": (OLD, GOMPERTZ, PERKS, 1),
    "Kannisto in Perks": (OLD, KANNISTO, PERKS, 1),
    "Gompertz in Perks by sex": (OLD, GOMPERTZ, law(mg.PerksNLS, makeham="sex", beard="sex"), 1),
    "Poisson in negbin": (OLD, GOMPERTZ, law(mg.Gompertz, family="negbin"), 1),
    "Gompertz in Makeham, F": (OLD, GOMPERTZ, law(mg.Makeham, scale="X2"), 3),
    "linear kappa in Lee-Carter": (MEN, lee_carter(kappa="year"), lee_carter(), 1),
    "one bilinear term in two": (MEN, lee_carter(), lee_carter(terms=2), 1),
}


def sizes(data, null, alternative, inflation, nsim, rng):
    """Return the share of rejections by ``lr_test``, and by the plain chi-square test."""
    mean, rejected = null(data).fittedvalues.to_numpy(), []
    for _ in range(nsim):
        level = rng.gamma(mean / (inflation - 1), inflation - 1) if inflation > 1 else mean
        sample = data.assign(deaths=rng.poisson(level))
        small, large = null(sample), alternative(sample)
        test = mg.lr_test(small, large)
        plain = stats.chi2.sf(2 * (large.llf - small.llf), test.df)
        rejected.append((test.pvalue < 0.05, plain < 0.05, np.isnan(test.pvalue)))
    return np.mean(rejected, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nsim", type=int, default=1000)
    nsim = parser.parse_args().nsim
    warnings.simplefilter("ignore", mg.DataWarning)
    print(f"{'':28}{'lr_test':>9}{'chi2':>9}{'no p':>9}")
    for seed, (name, case) in enumerate(CASES.items()):
        shares = sizes(*case, nsim, np.random.default_rng(seed))
        print(f"{name:28}" + "".join(f"{share:9.1%}" for share in shares), flush=True)
