"""Automatic derivatives, against differences and against those written by hand."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import mortglm as mg
from mortglm.engine.jets import Jet
from tests.catalogue import OLD

UNARY = [
    *(np.negative, np.positive, np.abs, np.square, np.reciprocal, np.sqrt, np.exp, np.expm1),
    *(np.log, np.log10, np.log1p, np.sin, np.cos, np.sinh, np.cosh, np.tanh, np.arctan),
    *(special.expit, special.logit, special.ndtr, special.gammaln, special.erf, special.erfc),
    *(np.exp2, np.log2),
]
BINARY = [np.add, np.subtract, np.multiply, np.divide, np.power, np.logaddexp, np.maximum]


def assert_exact(function, point=(0.4, 0.7)):
    point = np.array(point)
    jet = function(*Jet.arguments(point))
    hessian = [[jet.second.get((min(i, j), max(i, j)), 0) for j in (0, 1)] for i in (0, 1)]
    assert jet.value == pytest.approx(function(*point))
    gradient = approx_fprime(point, lambda p: function(*p), centered=True)
    assert_allclose([jet.first.get(i, 0) for i in (0, 1)], gradient, rtol=1e-7, atol=1e-9)
    assert_allclose(hessian, approx_hess3(point, lambda p: function(*p)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("function", UNARY, ids=lambda f: f.__name__)
def test_functions_of_one_argument(function):
    assert_exact(lambda a, b: function(a * b * b))


@pytest.mark.parametrize("function", [*BINARY, np.minimum], ids=lambda f: f.__name__)
def test_functions_of_two_arguments(function):
    assert_exact(lambda a, b: function(a * b, a + b * b))
    assert_exact(lambda a, b: function(a * b, 3) * function(2, b / a))


@pytest.mark.parametrize("ends", [(0, 1), (0.5, None), (None, 0.1)])
def test_clip(ends):
    assert_exact(lambda a, b: b * np.clip(a * b, *ends))


def test_where_and_assignment():
    def function(a, b):
        total = np.where(a < b, a * b, np.log(a))
        total += a**2
        return total

    assert_exact(function)
    assert_exact(function, (0.7, 0.4))


def test_a_power_of_age_zero_has_finite_derivatives():
    (power,) = Jet.arguments([1.5])
    jet = np.array([0.0, 2.0]) ** power
    assert_allclose(jet.first[0], [0, 2**1.5 * np.log(2)])
    assert_allclose(jet.second[0, 0], [0, 2**1.5 * np.log(2) ** 2])


@pytest.mark.parametrize(
    ("function", "named"),
    [(special.j0, "j0"), (np.cumsum, "cumsum"), (math.exp, "math"), (bool, "if statement")],
)
def test_an_unknown_function_is_named(function, named):
    with pytest.raises(TypeError, match=f"Cannot differentiate.*{named}"):
        function(Jet.arguments([np.ones(1)])[0])


class PlainPerks(mg.Law):
    equation = "as Perks"
    shape_names = ("makeham", "beard")
    nested = mg.PerksNLS.nested

    @staticmethod
    def hazard(eta, makeham, beard):
        return (makeham + np.exp(eta)) / (1 + beard * np.exp(eta))


def test_a_law_may_leave_out_its_derivatives():
    automatic, by_hand = (
        law.from_formula("deaths ~ age * sex", OLD, exposure="exposure", integration="exact").fit()
        for law in (PlainPerks, mg.PerksNLS)
    )
    assert_allclose(automatic.params, by_hand.params, rtol=1e-7)
    assert_allclose(automatic.bse, by_hand.bse, rtol=1e-7)
    params = {"Intercept": -11, "age": 0.1, "makeham": 0.001, "beard": 0.5}
    assert_allclose(*(law.life_table_from(params).rates for law in (PlainPerks, mg.PerksNLS)))
