"""Results that are too large over all the paths are refused before they take memory."""

import pandas as pd
import pytest

from mortglm.forecast import sources
from tests.base.test_limits import refused_cheaply
from tests.catalogue import fitted


def test_steps_and_paths_have_a_joint_limit():
    future = fitted("apc").simulate(300, nsim=10**7, rng=1)
    book = pd.DataFrame({"age": [70, 75], "amount": 1.0})
    for call in [
        lambda: future.kappa,
        lambda: future.gamma,
        future.rates,
        future.life_expectancy,
        lambda: future.life_table(year=2020),
        lambda: future.annuity([70] * 100, interest=0.02),
        lambda: future.value(book, interest=0.02, year=range(2013, 2113)),
        lambda: future.joint(future, (70, 70)).annuity(interest=0.02),
        lambda: future.joint(future, ([70] * 100, 70)),
        future.plot,
        lambda: future.plot("rate"),
        lambda: future.plot("life_expectancy"),
    ]:
        refused_cheaply(call, "beyond the limit.*nsim=")


def test_the_remedies_work(monkeypatch):
    monkeypatch.setattr(sources, "MAX_NUMBERS", 1000)
    future = fitted("apc").simulate(10, nsim=1000, rng=1)
    with pytest.raises(ValueError, match="fewer steps, or simulate with nsim=100 or fewer"):
        _ = future.kappa
    assert fitted("apc").simulate(10, nsim=100, rng=1).kappa.shape == (100, 10)
    assert len(future.annuity(70, interest=0.02, term=5)) == 1000
