import pytest


@pytest.fixture(scope="session")
def men(canada):
    """Doray's Table 1, males: the exposure is the number alive."""
    return canada.query("sex == 'male'")


@pytest.fixture(scope="session")
def old(denmark):
    return denmark.query("year == 2012 and 60 <= age <= 98")


@pytest.fixture(scope="session")
def fit():
    def fit(law, data, formula="deaths ~ age", **options):
        return law.from_formula(formula, data, **{"exposure": "exposure"} | options).fit()

    return fit


@pytest.fixture(scope="session")
def fit_cohort(fit):
    """Fit as Doray does."""

    def fit_cohort(law, data, formula="deaths ~ age", **options):
        return fit(
            law, data, formula, **{"family": "binomial", "integration": "midpoint"} | options
        )

    return fit_cohort
