import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg


@pytest.mark.parametrize("start", [None, [-6.09, -1, 1.1e-4, 1]])
def test_a_fit_that_runs_away_only_warns(denmark, start):
    young = denmark.query("sex == 'male' and year == 2007 and age <= 30")
    model = mg.PerksNLS.from_formula("deaths ~ age", young, exposure="exposure")
    with pytest.warns(ConvergenceWarning):
        res = model.fit(start)
    assert not res.converged
    assert len(res.get_prediction().summary_frame()) == len(young)
