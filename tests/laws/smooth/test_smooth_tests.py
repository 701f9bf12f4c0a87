"""Tests of smooth terms, against the restricted likelihood written out and against known truth."""

import numpy as np
import pytest
from scipy import optimize, stats

import mortglm as mg
from tests.catalogue import DENMARK, POISSON
from tests.laws.smooth.test_smooth_terms import BOTH, MEN, SMALL, fit, squares

pytestmark = pytest.mark.filterwarnings(
    "error::mortglm.DataWarning", "error::statsmodels.tools.sm_exceptions.ModelWarning"
)


def drawn(data, log_rate, rng):
    return data.assign(deaths=rng.poisson(data.exposure * np.exp(log_rate)))


def test_the_statistic_is_the_restricted_likelihood_ratio_of_a_normal_model():
    options, data = POISSON | {"estimator": "wls"}, MEN.query("age % 2 == 1")
    y, line = np.log(data.rate.to_numpy()), np.vander(data.age - 80.0, 2)

    def deviance(variance):
        inverse = np.linalg.inv(np.diag(1 / data.deaths) + variance * np.linalg.pinv(squares(24)))
        normal = line.T @ inverse @ line
        left = y - line @ np.linalg.solve(normal, line.T @ inverse @ y)
        return left @ inverse @ left + np.linalg.slogdet(normal)[1] - np.linalg.slogdet(inverse)[1]

    best = optimize.minimize_scalar(lambda log: deviance(np.exp(log)), bounds=(-16, -5))
    small, large = (fit(side, data, options=options) for side in ("age", "age + wh(age)"))
    row = large.wald_test_terms().table.loc["wh(age)"]
    assert row.statistic == pytest.approx(deviance(0) - best.fun, abs=0.05)  # it searches a grid
    assert row.statistic > 1
    assert mg.lr_test(small, large).pvalue == pytest.approx(row.pvalue, rel=1e-3)


def test_p_values_are_uniform_under_the_null():
    rng, data = np.random.default_rng(0), MEN.query("age % 4 == 0")
    draws = (drawn(data, 0.1 * data.age - 10.5, rng) for _ in range(30))
    fits = (fit("age + wh(age, penalty=10)", draw) for draw in draws)
    pvalues = np.array([res.wald_test_terms().table.pvalue.iloc[-1] for res in fits])
    # Some two thirds of the statistics are 0, as the best penalty is then endless.
    assert stats.binomtest(int((pvalues < 0.25).sum()), 30, 0.25).pvalue > 0.01
    assert (pvalues == 1).mean() > 0.4


def test_gompertz_is_not_enough_for_danish_men():
    law, more = fit("age", model=mg.Gompertz), fit("age + ps(age)", model=mg.Gompertz)
    test = mg.lr_test(more, law)
    assert test.statistic == pytest.approx(law.deviance - more.deviance)
    assert test.df == pytest.approx(more.edf - 2)
    assert 0 < test.pvalue < 1e-6
    assert more.compare_lr_test(law)[1] == test.pvalue
    table = mg.anova(more, fit("1"), law)
    assert table.df_resid.tolist() == [48, 47, more.df_resid]
    assert table.pvalue.iloc[-1] == test.pvalue


@pytest.mark.parametrize("larger", ["sex + ps(age, by=sex)", "sex + ps(age) + ps(age, by=sex)"])
@pytest.mark.parametrize("gap", [0.0, 0.1])
def test_whether_two_curves_differ(larger, gap):
    wave = np.sin(BOTH.age / 6) * (0.15 + gap * (BOTH.sex == "male"))
    data = drawn(BOTH, 0.1 * BOTH.age - 10.5 + wave, np.random.default_rng(0))
    pvalue = mg.lr_test(fit("sex + ps(age)", data), fit(larger, data)).pvalue
    assert pvalue < 1e-4 if gap else pvalue > 0.05


def test_an_ordinary_term_beside_a_smooth_has_its_usual_test():
    data = drawn(
        BOTH, 0.1 * BOTH.age - 10.5 + 0.02 * (BOTH.sex == "male"), np.random.default_rng(1)
    )
    with pytest.warns(mg.DataWarning, match="Repeated"):
        small, large = fit("ps(age)", data), fit("sex + ps(age)", data)
    assert mg.lr_test(small, large).pvalue == pytest.approx(large.pvalues["sex[T.male]"], rel=0.05)


def test_surfaces_and_laws_with_a_bound_are_tested_too():
    shapes = ({"beta": "age"}, {"beta": "ps(age)"}, {})
    data = DENMARK.query("sex == 'female' and year % 3 == 0 and 40 <= age <= 90 and age % 2 == 0")
    table = mg.anova([fit("1", data, mg.LeeCarter, POISSON | shape) for shape in shapes])
    assert table.pvalue.iloc[1] < 1e-3 < table.pvalue.iloc[2]
    makeham = drawn(MEN, np.log(0.002 + np.exp(0.11 * MEN.age - 11.5)), np.random.default_rng(2))
    assert (
        mg.lr_test(*(fit(side, makeham, mg.Makeham) for side in ("age", "ps(age)"))).pvalue > 0.05
    )
    bowl = 0.1 * SMALL.age - 10.5 + 0.002 * (SMALL.year - 2006) ** 2
    bent = drawn(SMALL, bowl, np.random.default_rng(3))
    assert mg.lr_test(fit("age * year", bent), fit("wh(age, year)", bent)).pvalue < 1e-4


def test_what_cannot_be_tested_is_refused():
    smooth = fit("ps(age)")
    with pytest.raises(ValueError, match="not nested"):
        mg.lr_test(fit("age", model=mg.KannistoLogit), fit("ps(age, segments=1)"))
    with pytest.raises(ValueError, match="not nested"):
        mg.lr_test(smooth, fit("ps(age, penalty=1)"))
    with pytest.raises(ValueError, match="within one family"):
        mg.lr_test(smooth, fit("ps(age)", options=POISSON | {"family": "negbin"}))
    with pytest.raises(ValueError, match="nsim= is not available"):
        mg.lr_test(fit("age"), smooth, nsim=9)
