"""More than ten groups get a panel each, on common scales."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

pytestmark = pytest.mark.filterwarnings("ignore::mortglm.DataWarning")

MEN = DENMARK.query("sex == 'male' and year >= 2000 and 70 <= age <= 89")
REGIONS = [f"region {letter}" for letter in "ABCDEFGHIJK"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def by_region(data=MEN):
    rng = np.random.default_rng(0)
    parts = [
        data.assign(region=name, deaths=rng.poisson(data.deaths * (0.8 + number / 20)))
        for number, name in enumerate(REGIONS)
    ]
    return pd.concat(parts, ignore_index=True)


def by_year(law=mg.Gompertz, data=MEN):
    return law.from_formula("deaths ~ age + C(year)", data, **POISSON).fit()


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def assert_common_scales(axes):
    assert len({(panel.get_xlim(), panel.get_ylim()) for panel in axes}) == 1


def test_each_panel_has_the_rates_of_its_own_population():
    res = by_year()
    figure = res.plot(to_age=None)
    assert len(figure.axes) == 13
    assert_common_scales(figure.axes)
    assert legend_of(figure) == ["Gompertz", "observed"]
    for panel, (year, rows) in zip(figure.axes, MEN.groupby("year"), strict=True):
        assert str(year) in panel.get_title()
        fitted, observed = (line.get_ydata() for line in panel.lines)
        assert_allclose(fitted, res.predict(rows))
        assert_allclose(observed, rows.deaths / rows.exposure)
        low, high = panel.get_ylim()
        assert low < observed.min() < observed.max() < high


def test_ten_populations_share_one_panel():
    assert len(by_year(data=MEN.query("year >= 2003")).plot().axes) == 1


def test_a_law_keeps_its_colour_where_another_lacks_the_population():
    fits = {"late": by_year(data=MEN.query("year >= 2005")), "all": by_year(mg.KannistoLogit)}
    figure = mg.plot_laws(fits, to_age=None)
    assert len(figure.axes) == 13
    assert len({panel.lines[1].get_color() for panel in figure.axes}) == 1


def test_many_laws_get_a_panel_each():
    fits = {
        str(year): mg.Gompertz.from_formula("deaths ~ age", rows, **POISSON).fit()
        for year, rows in MEN.groupby("year")
    }
    assert titles(mg.plot_laws(fits)) == list(fits)


def test_the_users_axes_are_used_if_there_is_one_for_each_group():
    figure, axes = pyplot.subplots(13)
    assert mg.plot_logit(MEN, ax=axes) is figure
    assert all(panel.has_data() for panel in axes)
    with pytest.raises(ValueError, match="ax must hold 13 Axes"):
        mg.plot_logit(MEN, ax=axes[0])


def test_survival_by_many_groups():
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"entry": 70.0, "exit": 70 + 15 * rng.weibull(2, 1100), "died": True})
    res = mg.Gompertz.from_records("died ~ age", lives).fit()
    figure = res.plot_survival(np.tile(REGIONS, 100))
    assert titles(figure) == REGIONS
    assert legend_of(figure) == ["Kaplan-Meier", "fitted"]


def test_each_piece_of_a_surface_has_its_own_scales():
    res = mg.LiLee.from_formula("deaths ~ 1", by_region(), population="region", **POISSON).fit()
    figure = res.plot(["alpha", "kappa"])
    assert titles(figure) == [*REGIONS, "all populations"]
    assert_common_scales(figure.axes[:11])
    assert_allclose(figure.axes[3].lines[0].get_ydata(), res.alpha[REGIONS[3]])

    _, panel = pyplot.subplots()
    res.plot("alpha", ax=panel)
    assert len(panel.lines) == 11


def test_the_link_of_many_populations():
    res = mg.LinearLink.from_formula("deaths ~ 1", by_region(), population="region", **POISSON)
    figure = res.fit().plot_link([70, 80])
    assert titles(figure) == REGIONS
    assert legend_of(figure) == ["age 70", "age 80"]


def test_many_windows_are_each_drawn_beside_the_full_fit():
    res = mg.LeeCarter.from_formula("deaths ~ 1", MEN, **POISSON).fit()
    windows = mg.stability(res, ages=[(None, age) for age in range(78, 89)])
    figure = windows.plot("beta")
    assert [len(panel.lines) for panel in figure.axes] == [2] * 11


def test_a_backtest_of_many_models():
    formula = "deaths ~ age + year"
    models = {
        f"from {year}": mg.Gompertz.from_formula(formula, MEN, **POISSON) for year in range(11)
    }
    figure = mg.backtest(models, 2, origins=[2010], nsim=0, progress=False).plot()
    assert titles(figure)[:11] == list(models)


def test_decompositions_of_many_pairs():
    tables = by_year().life_table()
    figure = tables.plot_decomposition(by_year(mg.KannistoLogit).life_table())
    assert len(figure.axes) == 13
    assert_common_scales(figure.axes)
