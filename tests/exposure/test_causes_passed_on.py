"""Rows by cause of death in models, and through ungrouping and regrouping."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

MEN = mg.datasets.load_denmark().query("sex == 'male' and age >= 50")
OLD = MEN.query("age < 95 and year >= 2000")


def by_cause(data):
    cancer = data["deaths"] // 3
    parts = [data.assign(cause="cancer", deaths=cancer)]
    parts.append(data.assign(cause="other", deaths=data["deaths"] - cancer))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("model", "formula"), [(mg.Gompertz, "deaths ~ age"), (mg.LeeCarterPoisson, "deaths ~ 1")]
)
def test_a_model_of_causes_names_the_remedy(model, formula):
    with pytest.warns(mg.DataWarning, match="mean of their rates.*shared_exposure"):
        model.from_formula(formula, by_cause(OLD), exposure="exposure")
    total = mg.regroup_ages(by_cause(OLD), by=["year"], shared_exposure="cause")
    assert_allclose(total[["deaths", "exposure"]], OLD[["deaths", "exposure"]])


def test_the_trend_names_the_remedy():
    with pytest.raises(ValueError, match="shared_exposure"):
        mg.ConvergingTrend.from_formula("deaths ~ 1", by_cause(OLD), exposure="exposure").fit()


@pytest.mark.parametrize("factor", [1, 2])
def test_copies_and_populations_are_not_called_causes(factor):
    other = OLD.assign(deaths=factor * OLD["deaths"], exposure=factor * OLD["exposure"])
    with pytest.warns(mg.DataWarning, match="Repeated age-year") as caught:
        mg.Gompertz.from_formula("deaths ~ age", pd.concat([OLD, other]), exposure="exposure")
    assert not any("causes" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:The last group")
@pytest.mark.parametrize("has_total", [False, True])
def test_ungrouped_causes_have_the_exposure_of_the_total(has_total):
    total = mg.regroup_ages(MEN.query("year == 2012"), 5, open_age=70)
    causes = by_cause(total)
    if has_total:
        causes = pd.concat([causes, total.assign(cause="All causes")])
    expected = mg.ungroup_ages(total)["exposure"]
    for _, rows in mg.ungroup_ages(causes).groupby("cause"):
        assert_allclose(rows["exposure"], expected)


def test_an_exposure_that_differs_at_a_few_ages_is_not_doubled():
    causes = by_cause(OLD)
    causes["exposure"] += np.where((causes["cause"] == "other") & (causes["age"] > 90), 0.01, 0)
    with pytest.raises(ValueError, match="at most ages, but not in rows"):
        mg.regroup_ages(causes, by="year")
