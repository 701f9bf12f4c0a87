"""The signs that a table is not what it is taken for."""

import numpy as np
import pytest

from mortglm.tables import plausibility as signs

AGES = np.arange(111)
WIDTHS = np.append(np.ones(110), np.inf)
RATES = 1e-5 * np.exp(0.105 * AGES)


def test_the_share_that_reaches_the_last_age():
    share = signs.share_reaching_last_age(np.array([0.1, 0.02, 9.0]), np.array([1, 4, np.inf]))
    assert share == pytest.approx(np.exp(-0.18))


@pytest.mark.parametrize(("last", "cut"), [(80, True), (90, True), (98, False), (100, False)])
def test_only_a_table_that_stops_early_is_cut_short(last, cut):
    rates = np.array([RATES, RATES / 3])[:, : last + 1]
    assert signs.seems_truncated(rates, AGES[: last + 1], WIDTHS[: last + 1]).tolist() == [cut, cut]


def test_a_collapse_is_told_from_noise_and_from_low_mortality():
    rates = np.array([RATES, RATES / 20, RATES, RATES, RATES])
    rates[2, 104:108] = 0, 4, 0, 0
    rates[3, -1] = 1 / 24
    rates[4, 95:109] = 0.01
    assert signs.rates_collapse(rates, AGES, WIDTHS).tolist() == [False, False, False, True, True]
    assert not signs.rates_collapse(RATES[:60], AGES[:60], WIDTHS[:60])


def test_rates_per_thousand_are_told_from_a_steep_law():
    assert signs.too_large_for_rates(1000 * RATES, AGES).any()
    assert signs.too_large_for_rates(1000 * RATES[100:], AGES[100:]).any()
    assert not signs.too_large_for_rates(4 * RATES[90:], AGES[90:]).any()
