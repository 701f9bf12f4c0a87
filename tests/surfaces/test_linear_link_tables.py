"""Linear-Link's life tables of its fitted years."""

import numpy as np
import pytest

from tests.catalogue import fitted


def test_a_fitted_year_has_the_table_of_its_rates():
    res = fitted("linear-link")
    rates = res.predict(age=np.arange(70, 80), year=2010).to_numpy()
    years_lived = np.sum(np.exp(rates - rates.cumsum()) * -np.expm1(-rates) / rates)
    table = res.life_table(year=2010, until=80)
    assert table.life_expectancy(70, until=80) == pytest.approx(years_lived)
    with pytest.raises(ValueError, match="not both"):
        res.life_table(14.0, year=2010)
    with pytest.raises(ValueError, match="give an expectancy"):
        res.life_table(year=2010, anchor=2)
