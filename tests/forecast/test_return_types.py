"""The overloads of a forecast's and a simulation's methods, against the methods themselves."""

import inspect
from typing import get_overloads

import pytest

import mortglm as mg


@pytest.mark.parametrize(
    "name", ["life_expectancy", "annuity", "insurance", "joint", "value", "rates"]
)
def test_overloads_have_the_parameters_and_defaults_of_their_method(name):
    method = getattr(mg.Simulation, name)
    parameters = inspect.signature(method).parameters
    overloads = get_overloads(method)
    assert overloads
    for overload in overloads:
        declared = inspect.signature(overload).parameters
        assert parameters.keys() - declared.keys() <= {"year", "cohort"}
        for parameter in declared.values():
            assert parameter.kind == parameters[parameter.name].kind
            assert parameter.default in (parameter.empty, parameters[parameter.name].default)
