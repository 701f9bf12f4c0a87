"""The converging trend and Linear-Link, where they meet standards, books and odd input."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

MEN = mg.datasets.load_denmark().query("sex == 'male' and year >= 1995")
OLD = MEN.query("60 <= age <= 85")


def fit(data=OLD, model=mg.ConvergingTrend, **options):
    return model.from_formula("deaths ~ 1", data, **{"exposure": "exposure"} | options).fit()


def saved(results):
    results.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(scope="module")
def abridged():
    return mg.regroup_ages(MEN, [0, 1, *range(5, 90, 5)], by="year")


def test_an_offset_stands_for_the_exposure():
    logs = np.log(OLD.exposure)
    tables = (
        OLD.assign(logs=logs).pivot(index="age", columns="year", values=v)
        for v in ("deaths", "logs")
    )
    others = [
        fit(exposure=None, offset=logs),
        fit(exposure=OLD.exposure / 2, offset=np.log(2)),
        mg.ConvergingTrend.from_matrices(next(tables), offset=next(tables)).fit(),
    ]
    for other in [*others, mg.load(io.BytesIO(saved(others[0])))]:
        assert_allclose(other.forecast(3).rates, fit().forecast(3).rates)
    assert_allclose(*(mg.backtest(res, 1, nsim=0).overall for res in (others[0], fit())))


def test_long_term_rates_are_not_read_by_row_number():
    values = np.linspace(0.03, 0.01, 26)
    with pytest.raises(ValueError, match="as pandas numbers rows"):
        fit(long_term=pd.Series(values))
    assert_allclose(fit(long_term=pd.Series(values, range(60, 86))).long_term, values)
    assert_allclose(fit(long_term=pd.Series(values).rename_axis("age")).long_term, 0.01)
    by_dict = mg.load(io.BytesIO(saved(fit(long_term={60: 0.03, 85: 0.01}))))
    assert_allclose(by_dict.long_term, values)
    assert "by age" in str(by_dict.summary())


def test_the_map_draws_a_group_over_its_own_ages(abridged):
    edges = fit(abridged).plot().axes[0].collections[0].get_coordinates()[:, 0, 1]
    assert_allclose(edges[3:], np.arange(10, 95, 5) - 0.5)


@pytest.mark.filterwarnings("error:divide by zero")
def test_linear_link_meets_targets_quietly_in_age_groups(abridged):
    forecast = fit(abridged, mg.LinearLink).forecast(1, expectancy={2013: 78.5})
    assert_allclose(forecast.life_expectancy(), 78.5)


def test_a_life_far_into_the_open_group_is_named():
    book = pd.DataFrame({"age": [70, 110], "amount": 1}, ["Ann", "Bo"])
    with pytest.raises(ValueError, match=r"row Bo of the book.*open group 85\+.*'to_age': 125"):
        fit().forecast(60, close=False).value(book, interest=0.02)
    closed = fit().forecast(60, close={"to_age": 125})
    assert_allclose(
        closed.value(book, interest=0.02), closed.annuity([70, 110], interest=0.02).sum()
    )


def test_a_trend_and_its_futures_serve_as_a_standard():
    trend = fit()
    for standard in trend, trend.forecast(1), trend.simulate(2, nsim=5):
        assert abs(fit(model=mg.RelativeHazard, standard=standard).params.iloc[0]) < 0.01


def test_a_standard_is_saved_without_its_sampling_error():
    table = fit(model=mg.LeeCarter).life_table()
    plain = mg.LifeTable.from_rates(table.rates, last_width=np.inf)
    sizes = [len(saved(fit(model=mg.Brass, standard=each))) for each in (table, plain)]
    assert sizes[0] < 1.1 * sizes[1]
    assert (table.life_expectancy_se() > 0).all()


def test_a_backtest_takes_linear_links_anchor():
    models = {"link": fit(MEN, mg.LinearLink), "trend": fit(MEN)}
    found = mg.backtest(models, 1, origins=2010, anchor=3, nsim=20).forecasts
    expected = fit(MEN.query("year <= 2010"), mg.LinearLink).forecast(1, anchor=3).rates
    assert_allclose(found.query("model == 'link'").forecast, expected[2011])
