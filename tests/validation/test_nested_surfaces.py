from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import mortglm as mg

MODELS = {
    "law": (mg.Gompertz, {"formula": "deaths ~ age * year"}),
    "linear": (mg.LeeCarter, {"kappa": "year"}),
    "smooth": (mg.LeeCarter, {"beta": "bs(age, df=5)"}),
    "tied": (mg.LeeCarter, {"fix": "beta[65] = beta[70]"}),
    "LC": (mg.LeeCarterPoisson, {}),
    "CBD": (mg.CairnsBlakeDowd, {}),
    "M6": (mg.M6, {}),
    "M7": (mg.M7, {}),
    "APC": (mg.AgePeriodCohort, {}),
    "RH": (mg.RenshawHaberman, {"cohort_trend": False}),
}
INSIDE = {
    "law": {"linear", "smooth", "LC", "CBD", "M6", "M7", "APC", "RH"},
    "linear": {"LC", "RH"},
    "smooth": {"LC", "RH"},
    "tied": {"LC", "RH"},
    "LC": {"RH"},
    "CBD": {"M6", "M7"},
    "M6": {"M7"},
    "APC": {"RH"},
}


@pytest.fixture(scope="module")
def fits(fit, men):
    return {
        name: fit(model, **{"formula": "deaths ~ 1", "data": men, **options})
        for name, (model, options) in MODELS.items()
    }


@pytest.mark.filterwarnings("error")
def test_every_pair(fits):
    for a, b in combinations(MODELS, 2):
        if b in INSIDE.get(a, ()):
            test = mg.lr_test(fits[b], fits[a])
            assert (test.df, test.distribution) == (fits[a].df_resid - fits[b].df_resid, "chi2")
        else:
            with pytest.raises(ValueError, match="not nested"):
                mg.lr_test(fits[b], fits[a])


def test_a_null_that_leaves_parameters_unidentified(fit, fits, men):
    with pytest.warns(mg.DataWarning, match="leaves 18 of the parameters"):
        test = mg.lr_test(fits["LC"], fit(mg.LeeCarter, "deaths ~ 1", men, terms=2))
    assert test.df == 20 + 15 - 4
    with pytest.warns(mg.DataWarning, match="leaves 19 of the parameters"):
        mg.lr_test(fit(mg.Gompertz, "deaths ~ C(age) + 0", men, year=None, age=None), fits["LC"])


@pytest.mark.filterwarnings("error")
def test_simulation_keeps_a_true_null_that_chi_square_rejects(fit, fits, men):
    data = men.assign(deaths=np.random.default_rng(0).poisson(fits["LC"].fittedvalues))
    pair = [fit(mg.LeeCarter, "deaths ~ 1", data, terms=terms) for terms in (1, 2)]
    test = mg.lr_test(*pair, nsim=19, rng=1)
    assert stats.chi2.sf(test.statistic, test.df) < 0.05 < test.pvalue


def test_a_fit_in_stages_has_no_test(fit, denmark):
    data = denmark.query("70 <= age <= 79 and year >= 2000")
    pair = (
        fit(mg.LeeCarter, "deaths ~ sex", data),
        fit(mg.LiLee, "deaths ~ 1", data, population="sex"),
    )
    with pytest.raises(ValueError, match="joint=True"):
        mg.lr_test(*pair)


def test_families_and_links(fit, fits, men):
    negbin = fit(mg.LeeCarter, "deaths ~ 1", men.iloc[::-1], family="negbin")
    assert mg.lr_test(fits["linear"], negbin).on_bound == ["dispersion"]
    binomial = {"data": men, "family": "binomial"}
    cbd = fit(mg.CairnsBlakeDowd, "deaths ~ 1", **binomial)
    assert mg.lr_test(fit(mg.LogitQ, "deaths ~ age * year", **binomial), cbd).df == 26
    with pytest.raises(ValueError, match="not nested"):
        mg.lr_test(fit(mg.Gompertz, "deaths ~ age * year", **binomial), cbd)


def test_clipped_cohorts_are_other_data(fit, fits, men):
    with pytest.raises(ValueError, match=r"different data.*clip_cohorts=2"):
        mg.compare(fits["LC"], fit(mg.AgePeriodCohort, "deaths ~ 1", men, clip_cohorts=2))
