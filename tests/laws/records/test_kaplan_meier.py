"""Greenwood's band about the Kaplan-Meier curve of ``plot_survival``."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error")


def drawn_band(res, death_ages, **options):
    """Return the lower and upper limits that the plot shows just after each age at death."""
    figure = res.plot_survival(**options)
    (band,) = figure.axes[0].collections
    corners = band.get_paths()[0].vertices
    pyplot.close(figure)

    # The outline has one horizontal edge for each limit, from each age at death to the next.
    left = np.minimum(corners[:-1, 0], corners[1:, 0])
    has_length = corners[:-1, 0] != corners[1:, 0]
    limits = [np.sort(corners[:-1, 1][has_length & (left == age)]) for age in death_ages]
    return np.transpose(limits)


def log_log_band(survival, variance_of_log, alpha):
    log_log_se = np.sqrt(variance_of_log) / -np.log(survival)
    margin = stats.norm.isf(alpha / 2) * log_log_se
    log_log = np.log(-np.log(survival))
    return np.exp(-np.exp([log_log + margin, log_log - margin]))


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_band_agrees_with_statsmodels_under_late_entry(alpha):
    rng = np.random.default_rng(0)
    entry = rng.integers(60, 70, 200) + 0.25
    exit = entry + rng.integers(1, 15, 200) + 0.5  # deaths tie, but never with an entry
    died = (rng.random(200) < 0.4) & (exit < exit.max())
    lives = pd.DataFrame({"entry": entry, "exit": exit, "died": died})
    res = mg.Gompertz.from_records("died ~ age", lives).fit()

    curve = SurvfuncRight(exit, died.astype(int), entry=entry)
    variance_of_log = (curve.surv_prob_se / curve.surv_prob) ** 2
    expected = log_log_band(curve.surv_prob, variance_of_log, alpha)
    assert_allclose(drawn_band(res, curve.surv_times, age=60.25, alpha=alpha), expected)


def test_the_band_by_amounts_uses_the_effective_number_at_risk():
    lives = pd.DataFrame(
        {
            "entry": [60, 60, 60, 61.5, 60],
            "exit": [61, 62, 63, 64, 64],
            "died": [True, False, True, False, False],
            "pension": [1, 2, 3, 4, 2],
        }
    )
    res = mg.Gompertz.from_records("died ~ 1", lives, amounts="pension", confirm="constant").fit()

    # At 61 the amounts at risk are 1, 2, 3 and 2, and 1 dies. At 63 they are 3, 4 and 2; 3 dies.
    q = np.array([1 / 8, 3 / 9])
    effective_lives = np.array([8**2 / (1 + 4 + 9 + 4), 9**2 / (9 + 16 + 4)])
    variance_of_log = np.cumsum(q / (1 - q) / effective_lives)
    expected = log_log_band(np.cumprod(1 - q), variance_of_log, 0.05)
    assert_allclose(drawn_band(res, [61, 63], age=60), expected)
