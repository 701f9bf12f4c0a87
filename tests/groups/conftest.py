import numpy as np
import pytest

from mortglm.base.model import MortalityModel


@pytest.fixture(scope="session")
def old(denmark):
    """Six groups by sex and year, which end at different ages. The rows are shuffled."""
    data = denmark.query("2010 <= year and 75 <= age <= 98 - 3 * (year - 2010)")
    data = data.assign(rate=data.deaths / data.exposure, alive=data.exposure + data.deaths / 2)
    return data.sample(frac=1, random_state=1)


@pytest.fixture(scope="session")
def with_failure(old):
    """The same, but the group ("male", 2011) has no deaths."""
    return old.assign(deaths=np.where((old.sex == "male") & (old.year == 2011), 0, old.deaths))


@pytest.fixture
def builds(monkeypatch):
    """Gets an entry for each model that is built."""
    built = []
    build = MortalityModel.__init__
    monkeypatch.setattr(MortalityModel, "__init__", lambda *a: built.append(1) or build(*a))
    return built
