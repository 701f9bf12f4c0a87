import os
from pathlib import Path

import matplotlib
import pytest

import mortglm as mg

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of Human Mortality Database files, which may not be passed on."""
    folder = os.environ.get("MORTGLM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MORTGLM_TEST_DATA does not name a folder")
    return Path(folder)


@pytest.fixture(scope="session")
def denmark():
    return mg.datasets.load_denmark()


@pytest.fixture(scope="session")
def canada():
    return mg.datasets.load_canada_cohort()


@pytest.fixture(scope="module")
def adults(denmark):
    return denmark.query("year == 2012 and 40 <= age <= 98")


@pytest.fixture(scope="module")
def old(adults):
    return adults.query("sex == 'male' and age >= 70")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
