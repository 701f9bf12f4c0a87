"""Populations that use different parameters of one fit draw them from their joint distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mortglm.forecast.parameter_draws import ParameterDraws
from mortglm.forecast.rate_model import RateModel

NAMES = ["level", "north", "south", "a", "b", "c"]
POPULATIONS = [["level", "north", "a"], ["level", "south", "b"], ["level", "south", "c"]]
ESTIMATES = pd.Series(np.arange(6.0), NAMES)


@pytest.fixture
def cov():
    """That of nested random effects, with one observation of each population."""
    design = np.array([np.isin(NAMES, names) for names in POPULATIONS], dtype=float)
    return pd.DataFrame(np.linalg.inv(4 * design.T @ design + np.eye(6)), NAMES, NAMES)


def draws_of(cov, parameters, size):
    first = None
    for names in POPULATIONS:
        own_cov = cov.loc[names, names].to_numpy()
        model = RateModel(None, ESTIMATES[names].to_numpy(), names, own_cov, [], None)
        draws = ParameterDraws(model, first)
        first = first or draws
        values = draws.sampler(parameters)(0, size, np.random.SeedSequence(1))
        yield pd.DataFrame(values, columns=names)


def test_normal_draws_have_the_joint_covariance(cov):
    draws = pd.concat(draws_of(cov, True, 100_000), axis=1)
    assert_allclose(draws.mean(), ESTIMATES[draws.columns], atol=0.01)
    assert_allclose(np.cov(draws.T), cov.loc[draws.columns, draws.columns], atol=0.01)


def test_given_draws_are_matched_by_name(cov):
    given = pd.DataFrame(np.arange(12.0).reshape(2, 6), columns=NAMES[::-1])
    for draws in draws_of(cov, np.asarray(given.to_records(index=False)), 2):
        assert draws.equals(given[draws.columns])
