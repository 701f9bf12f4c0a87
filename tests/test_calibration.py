"""The first replicates of benchmarks/calibration.py, which can only show a gross fault."""

import runpy
from pathlib import Path

import numpy as np
import pytest

STUDY = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "calibration.py"))
REPLICATES = {
    "Kannisto, Poisson": 50,
    "Perks, Poisson": 20,
    "Lee-Carter, Poisson": 40,
    "Kannisto, negbin": 15,
    "Lee-Carter, negbin": 6,
    "Gompertz against Makeham": 60,
}
KNOWN_MISSES = ["(a plain Poisson fit)", "Wald: dispersion"]


@pytest.mark.parametrize("name", STUDY["CASES"])
def test_no_method_is_clearly_outside_its_range(name):
    table = STUDY["study"](name, REPLICATES[name])
    for (method, kind), (rate, error) in table.iterrows():
        low, high = STUDY["TARGETS"][kind]
        if method in KNOWN_MISSES:
            continue
        if "each" not in method:  # one trial a replicate, so the error is binomial
            error = np.sqrt(5 * 95 / REPLICATES[name])
        assert low - 2.5 * error <= rate <= high + 2.5 * error, method
