"""Closing takes every frame that a life table does."""

import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("column", ["qx", "lx"])
@pytest.mark.parametrize("groups", [1, "abridged"])
def test_probabilities_and_survivors_close_as_their_rates_do(column, groups, denmark):
    data = mg.regroup_ages(denmark.query("year == 2012"), groups, open_age=95)
    table = mg.LifeTable.from_frame(data).to_frame().reset_index()
    closed, expected = (
        mg.close_rates(table[["sex", "age", name]], fit_ages=(75, 94)) for name in (column, "mx")
    )
    assert_allclose(closed["rate"], expected["rate"], rtol=1e-9 if groups == 1 else 0.01)


def test_rates_per_thousand_are_refused(denmark):
    rates = denmark[["sex", "year", "age"]].assign(rate=1000 * denmark.eval("deaths / exposure"))
    with pytest.raises(ValueError, match="not per 1,000"):
        mg.close_rates(rates)
