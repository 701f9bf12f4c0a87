import pytest


@pytest.fixture(scope="module")
def adults(denmark):
    return denmark.query("year == 2012 and 40 <= age <= 98")


@pytest.fixture(scope="module")
def old(adults):
    return adults.query("sex == 'male' and age >= 70")
