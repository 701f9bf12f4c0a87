import numpy as np
import pandas as pd
import pytest


def law(age, year=2000):
    """A made-up standard. Its logit is not straight in age, so Brass's slope is identified."""
    return 0.002 + 2e-5 * np.exp(0.1 * age - 0.02 * (year - 2000)) / (1 + np.exp(0.1 * (age - 108)))


@pytest.fixture(scope="session")
def true_rate():
    return law


@pytest.fixture
def rates():
    ages = pd.Index(np.arange(30, 111), name="age")
    return pd.Series(law(ages.to_numpy()), ages)


@pytest.fixture
def by_year():
    ages, years = np.arange(30, 111), np.arange(1990, 2041)
    return pd.DataFrame(law(ages[:, None], years), ages, years)


@pytest.fixture(scope="session")
def portfolio():
    """Draw deaths at ages 55 to 89 from a hazard, given as a function of the frame."""

    def draw(hazard, *, size=5000, family="poisson", years=(2000,), sexes="f", rng=0):
        index = pd.MultiIndex.from_product([list(sexes), years, range(55, 90)])
        data = index.to_frame(index=False, name=["sex", "year", "age"]).assign(exposure=size)
        data["reference"] = law(data["age"], data["year"])
        rng, rate = np.random.default_rng(rng), hazard(data)
        lives = family == "binomial"
        deaths = rng.binomial(size, -np.expm1(-rate)) if lives else rng.poisson(size * rate)
        return data.assign(deaths=deaths)

    return draw
