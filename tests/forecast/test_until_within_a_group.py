"""A table stops at `until`, even within an age group."""

import pytest
from numpy.testing import assert_allclose

import mortglm as mg

MEN = mg.datasets.load_denmark().query("sex == 'male' and age >= 50 and year >= 2000")
GROUPS = mg.regroup_ages(MEN, 5, open_age=85)


@pytest.mark.parametrize("until", [80, 82, 82.5, 88, 90.5])
@pytest.mark.parametrize(
    ("model", "formula", "options", "tolerance"),
    [
        (mg.LeeCarterPoisson, "deaths ~ 1", {}, 1e-8),
        (mg.ConvergingTrend, "deaths ~ 1", {}, 1e-8),
        # A law's last a_x has no older neighbour.
        (mg.Gompertz, "deaths ~ age + year", {"open_group": "drop"}, 0.01),
        (mg.Gompertz, "deaths ~ C(age) + year", {"open_group": "keep"}, 0.01),
    ],
)
def test_a_table_ends_at_until(model, formula, options, tolerance, until):
    res = model.from_formula(formula, GROUPS, exposure="exposure", **options).fit()
    whole = res.life_table(year=2012)
    table = res.life_table(year=2012, until=until)
    if model is not mg.ConvergingTrend:
        assert_allclose(
            table.life_expectancy_se(65), whole.life_expectancy_se(65, until), rtol=0.02
        )
    assert table.ages[0] + table.widths.sum() == until
    assert_allclose(table.life_expectancy(65), whole.life_expectancy(65, until), atol=tolerance)
    assert_allclose(table.survival(65, until), whole.survival(65, until), atol=tolerance / 2)
