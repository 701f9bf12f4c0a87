"""One small example of every model, for the tests that run over all of them."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import mortglm as mg

DENMARK = mg.datasets.load_denmark().assign(
    alive=lambda d: d.exposure + d.deaths / 2,
    rate=lambda d: d.deaths / d.exposure,
    weight=lambda d: 1.0 + d.age % 3,
    standard=lambda d: np.exp(0.1 * d.age - 11 + 0.1 * np.sin(d.age / 4)),
)
OLD = DENMARK.query("year == 2012 and 60 <= age <= 98")
BOTH = DENMARK.query("year >= 1990 and year % 2 == 0 and 50 <= age <= 90 and age % 4 == 2")
WOMEN = BOTH.query("sex == 'female'")
SQUARE = DENMARK.query("sex == 'male' and year >= 2001 and 70 <= age <= 81")
WIDER = DENMARK.query("sex == 'male' and year >= 2001 and 70 <= age <= 82")
YEARS = DENMARK.query("sex == 'male' and year % 8 == 0 and 30 <= age <= 98 and age % 3 == 0")
ALL_AGES = DENMARK.query("year == 1980 and age <= 90 and (age < 30 or age % 5 == 0)")
STANDARD = pd.Series(np.exp(0.105 * np.arange(40, 120) - 11.4), pd.RangeIndex(40, 120))

POISSON = {"exposure": "exposure"}
BINOMIAL = {"exposure": "alive", "family": "binomial"}
NEGBIN = POISSON | {"family": "negbin"}
OLS, WLS = POISSON | {"estimator": "ols"}, POISSON | {"estimator": "wls"}


class Example(NamedTuple):
    model: type
    formula: str
    data: object
    options: dict

    def build(self, data=None, **changes):
        data = self.data if data is None else data
        return self.model.from_formula(self.formula, data, **self.options | changes)


def law(model, options=POISSON, **more):
    return Example(model, "deaths ~ age * sex", OLD, options | more)


def whole_life(model):
    return Example(model, "deaths ~ sex", ALL_AGES, POISSON)


def surface(model, data, options=POISSON, formula="deaths ~ 1", **more):
    return Example(model, formula, data, options | more)


M8 = "kappa1[year] + center(age) * kappa2[year] + (110 - age) * gamma[cohort]"
EXAMPLES = {
    "gompertz": law(mg.Gompertz),
    "gompertz negbin": law(mg.Gompertz, NEGBIN),
    "makeham": law(mg.Makeham),
    "makeham by sex, exact": law(mg.Makeham, makeham="sex", integration="exact"),
    "kannisto": law(mg.KannistoLogit),
    "kannisto ols": law(mg.KannistoLogit, OLS),
    "kannisto wls": law(mg.KannistoLogit, WLS, integration="midpoint"),
    "kannisto gls": law(mg.KannistoLogit, sigma=0.01 * (np.eye(len(OLD)) + 0.1)),
    "kannisto rates": Example(mg.KannistoLogit, "rate ~ age * sex", OLD, {}),
    "kannisto-makeham binomial": law(mg.KannistoMakeham, BINOMIAL),
    "beard": Example(mg.Beard, "deaths ~ age + sex", OLD.query("age >= 80"), POISSON),
    "perks": law(mg.PerksNLS),
    "perks weighted negbin": law(mg.PerksNLS, NEGBIN, weights="weight"),
    "perks binomial exact": law(mg.PerksNLS, BINOMIAL, integration="exact"),
    "perks wls": law(mg.PerksNLS, WLS),
    "logit q": law(mg.LogitQ, BINOMIAL),
    "logit q ols": law(mg.LogitQ, BINOMIAL, estimator="ols"),
    "siler": whole_life(mg.Siler),
    "thiele": whole_life(mg.Thiele),
    "heligman-pollard": whole_life(mg.HeligmanPollard),
    "relative hazard": law(mg.RelativeHazard, standard="standard"),
    "brass": Example(mg.Brass, "deaths ~ sex", OLD, BINOMIAL | {"standard": "standard"}),
    "shifted standard": Example(
        mg.ShiftedStandard, "deaths ~ sex", OLD, POISSON | {"standard": STANDARD}
    ),
    "shifted logistic": Example(mg.ShiftedLogistic, "deaths ~ 1", YEARS, POISSON),
    "whittaker": Example(mg.Smooth, "deaths ~ sex + wh(age, penalty=1e4)", OLD, POISSON),
    "splines by sex": Example(
        mg.LogitQ, "deaths ~ sex + ps(age, by=sex, penalty=50)", OLD, BINOMIAL
    ),
    "whittaker surface": Example(mg.Smooth, "deaths ~ wh(age, year, penalty=300)", WIDER, POISSON),
    "lee-carter penalised": surface(mg.LeeCarter, WOMEN, beta="ps(age, penalty=1e4)"),
    "lee-carter poisson": surface(mg.LeeCarterPoisson, WOMEN),
    "lee-carter covariate": surface(mg.LeeCarter, BOTH, formula="deaths ~ sex"),
    "lee-carter binomial": surface(mg.LeeCarter, WOMEN, BINOMIAL),
    "lee-carter negbin": surface(mg.LeeCarter, BOTH, NEGBIN, "deaths ~ sex"),
    "lee-carter svd": surface(mg.LeeCarter, WOMEN, {}, "rate ~ 1"),
    "lee-carter adjusted": surface(mg.LeeCarter, WOMEN, OLS, adjust="deaths"),
    "lee-carter two terms": surface(mg.LeeCarter, WOMEN, terms=2),
    "lee-carter smooth": surface(mg.LeeCarter, WOMEN, beta="bs(age, df=4)", kappa="year"),
    "linear-link": surface(mg.LinearLink, SQUARE),
    "linear-link rates": surface(mg.LinearLink, SQUARE, {}, "rate ~ 1"),
    "cbd": surface(mg.CairnsBlakeDowd, WOMEN, BINOMIAL),
    "cbd covariate wls": surface(mg.CairnsBlakeDowd, BOTH, WLS, "deaths ~ sex"),
    "apc": surface(mg.AgePeriodCohort, SQUARE),
    "m6": surface(mg.M6, SQUARE, BINOMIAL),
    "m7": surface(mg.M7, SQUARE, OLS),
    "renshaw-haberman": surface(mg.RenshawHaberman, SQUARE, cohort_trend=False),
    "li-lee": surface(mg.LiLee, BOTH, population="sex"),
    "m8": surface(mg.Surface, SQUARE, predictor=M8),
}


@cache
def fitted(name):
    return EXAMPLES[name].build().fit()
