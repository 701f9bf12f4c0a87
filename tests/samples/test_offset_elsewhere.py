"""An offset in predictions, comparisons and back-tests; and two refusals of a surface."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import SQUARE, fitted

DATA = SQUARE.assign(logs=np.log(SQUARE.exposure), known=np.sin(SQUARE.age) / 5)
FORMULA, NEW = "deaths ~ age + year", DATA.iloc[::7]


@pytest.mark.parametrize("names", [{"offset": "logs"}, {"offset": "known", "exposure": "exposure"}])
def test_expected_deaths_are_those_of_the_glm(names):
    values, new = ({key: rows[name] for key, name in names.items()} for rows in (DATA, NEW))
    glm = smf.glm(FORMULA, DATA, family=sm.families.Poisson(), **values).fit()
    res, right = mg.Gompertz.from_formula(FORMULA, DATA, **names).fit(), glm.predict(NEW, **new)
    assert_allclose(res.predict(which="deaths"), glm.fittedvalues)
    assert_allclose(res.predict(NEW, "deaths"), right)
    assert_allclose(res.predict(NEW[["age", "year"]], "deaths", **new), right)
    assert_allclose(res.predict(NEW), glm.predict(NEW))
    assert_allclose(mg.actual_vs_expected(res, data=NEW)["expected"], right.sum())
    with pytest.raises(ValueError, match="no column"):
        res.predict(NEW[["age", "year", "exposure"]], "deaths")


def test_an_offset_serves_wherever_an_exposure_does():
    results, year = [], DATA.query("year == 2012")
    for keywords in ({"exposure": "exposure"}, {"exposure": None, "offset": "logs"}):
        res = mg.LeeCarter.from_formula("deaths ~ 1", DATA, **keywords).fit()
        shifted = mg.ShiftedLogistic.from_formula("deaths ~ 1", DATA, estimator="wls", **keywords)
        assert shifted.estimator == "chi2"
        laws = mg.compare_laws(year, **keywords)["aic"].sort_index()
        results.append([*laws, *res.predict(NEW, "deaths", exposure=1000)])
    assert_allclose(*results, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The data stop at age 81")
def test_linear_link_reads_the_offset_of_other_data():
    link = mg.LinearLink.from_formula("deaths ~ 1", DATA, offset="logs").fit()
    assert_allclose(link.errors(DATA), fitted("linear-link").errors(DATA), atol=1e-7)


def test_a_forecast_from_dates_blames_the_years():
    with pytest.warns(mg.DataWarning, match="not a year"):
        coded = DATA.assign(year=DATA.year * 10000 + 101)
        res = mg.LeeCarter.from_formula("deaths ~ 1", coded, exposure="exposure").fit()
    with pytest.raises(ValueError, match="not dates or days"):
        res.forecast(10)


def test_too_many_terms_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 50 terms"):
        mg.LeeCarter.from_formula("deaths ~ 1", DATA, exposure="exposure", terms=10**10)
