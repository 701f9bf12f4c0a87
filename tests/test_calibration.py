"""The first replicates of benchmarks/calibration.py, which can only show a gross fault."""

import runpy
from pathlib import Path

import pytest
from scipy import stats

STUDY = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "calibration.py"))
REPLICATES = {
    "Kannisto, Poisson": 50,
    "Perks, Poisson": 20,
    "Lee-Carter, Poisson": 40,
    "Kannisto, negbin": 15,
    "Lee-Carter, negbin": 10,
    "Gompertz against Makeham": 60,
}
KNOWN_MISSES = ["(a plain Poisson fit)"]


@pytest.mark.parametrize("name", STUDY["CASES"])
def test_no_method_is_clearly_outside_its_range(name):
    table = STUDY["study"](name, REPLICATES[name])
    for (method, kind), (rate, error) in table.iterrows():
        low, high = STUDY["TARGETS"][kind]
        count = REPLICATES[name]
        if "each" in method:  # a mean over many parameters, so nearly normal
            assert low - 2.5 * error <= rate <= high + 2.5 * error, method
        elif method not in KNOWN_MISSES:
            least, most = stats.binom.ppf([0.005, 0.995], count, [low / 100, high / 100])
            assert least <= round(rate * count / 100) <= most, method
