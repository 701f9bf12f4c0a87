"""A message names the real cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from mortglm._messages import collect_warnings
from tests.catalogue import DENMARK, OLD, POISSON, SQUARE

MEN = DENMARK.query("sex == 'male' and year == 2005 and 35 <= age <= 75")


def warnings_of(model, formula, data, **options):
    with collect_warnings() as records:
        model.from_formula(formula, data, **POISSON, **options)
    return " ".join(map(str, records))


def in_two_bands(data):
    return pd.concat([data.assign(band="low"), data.assign(band="high")], ignore_index=True)


@pytest.mark.parametrize(
    ("model", "formula", "data", "options"),
    [
        (mg.Gompertz, "deaths ~ age + sex", OLD, {}),
        (mg.Makeham, "deaths ~ age", OLD, {"makeham": "sex"}),
        (mg.RelativeHazard, "deaths ~ 1", OLD, {"standard": DENMARK}),
        (mg.LeeCarter, "deaths ~ sex", DENMARK.query("year > 2005 and 70 < age < 80"), {}),
        (mg.LeeCarter, "deaths ~ 1", SQUARE, {}),
    ],
)
def test_the_sexes_are_not_blamed_for_rows_that_differ_in_another_column(
    model, formula, data, options
):
    text = warnings_of(model, formula, in_two_bands(data), **options)
    assert "Repeated age-year cells" in text
    assert "sexes" not in text


def test_the_sexes_are_named_when_they_are_pooled():
    assert "Both sexes" in warnings_of(mg.Gompertz, "deaths ~ age", OLD)
    assert "Both sexes" in warnings_of(mg.Gompertz, "deaths ~ age", in_two_bands(OLD))


class Vitality(mg.ParametricLaw):
    """Gompertz's law, written with four parameters."""

    parameters = positive = ("level", "reserve", "decline", "demand")

    @staticmethod
    def hazard(age, level, reserve, decline, demand):
        return level * np.exp(reserve * (decline * age - 1) / demand)


class TwoLevels(mg.ParametricLaw):
    parameters = positive = ("first", "second", "slope")

    @staticmethod
    def hazard(age, first, second, slope):
        return (first + second) * np.exp(slope * age)


@pytest.mark.parametrize(
    ("law", "named", "constraints"),
    [
        (Vitality, "log_level, log_reserve, log_decline", "log_reserve = 2, log_demand = 0"),
        (TwoLevels, "log_first, log_second are", "log_first = log_second"),
    ],
)
def test_redundant_parameters_are_named_and_fixing_some_gives_gompertz(law, named, constraints):
    model = law.from_formula("deaths ~ 1", MEN, **POISSON)
    with pytest.warns((ConvergenceWarning, mg.DataWarning), match=f"{named}.* not identified"):
        model.fit()
    fixed = model.fit_constrained(constraints)
    gompertz = mg.Gompertz.from_formula("deaths ~ age", MEN, **POISSON).fit()
    assert fixed.converged
    assert_allclose(fixed.fittedvalues, gompertz.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("term", ["re(region, curve=age)", "re(region, slope=age - 75)"])
def test_the_groups_of_a_random_term_are_no_repeats_where_it_is_zero(term):
    men = DENMARK.query("sex == 'male' and 60 <= age <= 80 and year % 10 == 0")
    regions = men.rename(columns={"year": "region"})
    formula = f"deaths ~ age + {term}"
    with collect_warnings() as warnings:
        mg.Gompertz.from_formula(formula, regions, exposure="exposure")
    assert not warnings
    with pytest.warns(mg.DataWarning, match="Repeated age-year cells"):
        mg.Gompertz.from_formula(formula, pd.concat([regions, regions]), exposure="exposure")


def test_a_coefficient_that_its_penalty_holds_does_not_rest_on_one_cluster():
    men = DENMARK.query("sex == 'male' and 60 <= age <= 80 and year >= 1995")
    men = men[(men["age"] < 80) | (men["year"] == 2000)]  # one year alone has the last age
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    stiff, loose = (
        mg.Smooth.from_formula(f"deaths ~ wh(age, penalty={penalty})", men, exposure="exposure")
        for penalty in (1e6, 1)
    )
    with collect_warnings() as warnings:
        stiff.fit(**clusters)
    assert not warnings
    with pytest.warns(mg.DataWarning, match=r"wh\(age, penalty=1\)\[80\] rests on one cluster"):
        loose.fit(**clusters)
