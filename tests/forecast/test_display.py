"""What a notebook shows for a forecast and for a simulation."""

# ruff: noqa: SLF001

import html
import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mortglm as mg
from mortglm.forecast.index_projector import IndexProjector


def shown_rates(text):
    rows = [re.findall(r"<td>(.*?)</td>", row) for row in text.split("<tr")]
    return np.array([row for row in rows if row], dtype=float)


def test_a_forecast_shows_its_heading_and_a_few_rates(known, walk):
    forecast = known(walk).forecast(41)
    text = forecast._repr_html_()
    assert html.escape(repr(forecast)) in text
    ages, years = [50, 60, 70, 79, 89, 99], [2020, 2030, 2040, 2050, 2060]
    assert [int(label) for label in re.findall(r"<th>(\d+)</th>", text)] == years + ages
    np.testing.assert_allclose(shown_rates(text), forecast.rates.loc[ages, years], rtol=5e-3)


def test_a_short_forecast_of_few_ages_shows_each_once(known, walk):
    assert shown_rates(known(walk, ages=[60, 61]).forecast(1)._repr_html_()).shape == (2, 1)


def test_a_simulation_shows_the_central_rates_and_draws_no_paths(known, walk, monkeypatch):
    draw_paths, batches = IndexProjector._draw_paths, []

    def counted(*args, **options):
        batches.append(args)
        return draw_paths(*args, **options)

    monkeypatch.setattr(IndexProjector, "_draw_paths", counted)
    simulation = known(walk).simulate(30, nsim=1_000_000, rng=0)
    assert len(batches) == 1  # the check of plausibility
    text = simulation._repr_html_()
    assert len(batches) == 1
    assert html.escape(repr(simulation)) in text
    assert "central forecast" in text
    assert "life_expectancy()" in text
    central = known(walk).forecast(30)._repr_html_()
    np.testing.assert_array_equal(shown_rates(text), shown_rates(central))


def test_showing_a_simulation_changes_no_later_draw(known, walk):
    shown_rng, other_rng = np.random.default_rng(1), np.random.default_rng(1)
    shown, other = (known(walk).simulate(5, nsim=20, rng=rng) for rng in (shown_rng, other_rng))
    shown._repr_html_()
    assert_frame_equal(shown.rates(), other.rates(), check_exact=True)
    assert shown_rng.random() == other_rng.random()


def test_an_index_name_stays_text(known, walk):
    results = known(walk)
    results.indices = [replace(results.indices[0], name="<b>k&</b>")]
    text = results.forecast(3)._repr_html_()
    assert "&lt;b&gt;k&amp;&lt;/b&gt;" in text
    assert "<b>" not in text


def test_an_implausible_forecast_does_not_warn_again(known, walk):
    with pytest.warns(UserWarning, match="far outside"):
        forecast = known(-walk, beta=np.ones((1, 50))).forecast(1000, close=False)
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(shown_rates(forecast._repr_html_())).all()


@pytest.mark.parametrize(
    "model",
    [mg.LeeCarter, mg.LinearLink, mg.ConvergingTrend, mg.Gompertz],
    ids=lambda m: m.__name__,
)
def test_each_kind_of_model_is_shown_without_a_warning(model, denmark):
    women = denmark.query("sex == 'female'")
    with warnings.catch_warnings(action="ignore"):
        if model is mg.Gompertz:  # a trend, and no index
            old = women.query("60 <= age < 95")
            results = model.from_formula("deaths ~ age + year", old, exposure="exposure").fit()
        else:
            results = model.from_formula("deaths ~ 1", women, exposure="exposure").fit()
        futures = [results.forecast(10), results.simulate(10, nsim=10, rng=0)]
    with warnings.catch_warnings(action="error"):
        for future in futures:
            text = future._repr_html_()
            assert (shown_rates(text) > 0).all()
            assert pickle.loads(pickle.dumps(future))._repr_html_() == text


def test_age_groups_are_shown_as_groups(denmark):
    men = mg.regroup_ages(denmark.query("sex == 'male' and age >= 70"), 5, open_age=85)
    forecast = mg.LeeCarter.from_formula("deaths ~ 1", men, exposure="exposure").fit().forecast(1)
    labels = re.findall(r"<th>(\d+[-+]\d*)</th>", forecast._repr_html_())
    assert labels == ["70-74", "75-79", "80-84", "85+"]
