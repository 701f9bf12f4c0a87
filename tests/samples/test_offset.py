"""``offset=`` means what it does in statsmodels' GLM."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import EXAMPLES, OLD, SQUARE, fitted

FORMULA, POISSON = "deaths ~ age + sex", sm.families.Poisson()
DATA = OLD.assign(logs=np.log(OLD.exposure), known=np.sin(OLD.age) / 5)
MODELS = ["perks weighted negbin", "kannisto wls", "shifted standard", "shifted logistic"]
MODELS += ["lee-carter adjusted", "linear-link", "apc", "li-lee"]


@pytest.mark.parametrize("names", [{"offset": "logs"}, {"offset": "known", "exposure": "exposure"}])
def test_an_offset_gives_the_glm(names, tmp_path):
    values = {keyword: DATA[name] for keyword, name in names.items()}
    right = smf.glm(FORMULA, DATA, family=POISSON, **values).fit()
    for keywords in (names, values):
        res = mg.Gompertz.from_formula(FORMULA, DATA, **keywords).fit()
        res.save(tmp_path / "fit")
        for fit in (res, mg.load(tmp_path / "fit")):
            assert_allclose(fit.params, right.params)
            assert_allclose(fit.bse, right.bse, rtol=1e-5)
            assert_allclose(fit.llf, right.llf)
            assert_allclose(fit.fittedvalues, right.fittedvalues)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_an_offset_for_its_exposure(name):
    example = EXAMPLES[name]
    res = example.build(exposure=None, offset=np.log(example.data.exposure)).fit()
    assert_allclose(res.params, fitted(name).params, rtol=1e-6, atol=1e-8)


def test_an_offset_follows_its_rows_into_groups_and_refits():
    logs = np.log(SQUARE.exposure)
    results = []
    for keywords in ({"exposure": "exposure"}, {"offset": logs.to_numpy()}, {"offset": logs[::-1]}):
        groups = mg.fit_groups(mg.Gompertz, "deaths ~ age", SQUARE, "year", **keywords)
        res = mg.Gompertz.from_formula("deaths ~ age + year", SQUARE, **keywords).fit()
        window = mg.stability(res, ages=[(72, 78)]).results["ages 72-78"]
        results.append([*groups.params["age"], *groups[2005].params, *window.params])
    assert_allclose(results[1:], [results[0]] * 2)


def test_an_offset_as_a_matrix():
    wide = SQUARE.pivot(index="age", columns="year")
    res = mg.AgePeriodCohort.from_matrices(wide["deaths"], offset=np.log(wide["exposure"])).fit()
    assert_allclose(res.llf, fitted("apc").llf)


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        (FORMULA, {"offset": "known", "exposure": "alive", "family": "binomial"}, "number alive"),
        (FORMULA, {"offset": "exposure"}, "as exposure="),
        (FORMULA, {"offset": -np.inf}, "gives no exposure"),
        ("deaths ~ age + offset(log(exposure))", {}, 'pass exposure="exposure"'),
        ("deaths ~ age + offset(logs)", {}, 'pass offset="logs"'),
        ("deaths ~ log(age)", {"exposure": "exposure"}, r"Write np\.log"),
    ],
)
def test_what_has_no_meaning_says_what_to_write(formula, options, text):
    with pytest.raises(ValueError, match=text):
        mg.Gompertz.from_formula(formula, DATA, **options)


@pytest.mark.parametrize("model", [mg.Gompertz, mg.PerksNLS, mg.Surface])
def test_a_misspelt_keyword_is_corrected(model):
    with pytest.raises(TypeError, match=rf"^{model.__name__}\(\).*Did you mean 'offset'"):
        model.from_formula(FORMULA, DATA, ofset="logs")
