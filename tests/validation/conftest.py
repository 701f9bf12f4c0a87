import pytest


@pytest.fixture(scope="session")
def old(denmark):
    return denmark.query("year == 2012 and 60 <= age <= 98")


@pytest.fixture(scope="session")
def men(denmark):
    return denmark.query("sex == 'male' and 60 <= age <= 79 and year >= 1998")


@pytest.fixture(scope="session")
def fit(old):
    def fit(model, formula="deaths ~ age * sex", data=old, *, scale=None, fix=None, **options):
        model = model.from_formula(formula, data, **{"exposure": "exposure", **options})
        return model.fit_constrained(fix, scale=scale) if fix else model.fit(scale=scale)

    return fit
