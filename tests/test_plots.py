"""What all plots share: maps, colour bars, ticks and colours."""

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import DENMARK

BOTH = DENMARK.query("60 <= age < 80 and year >= 1998")
MEN = BOTH.query("sex == 'male'")


def fit(model=mg.LeeCarter, data=MEN, formula="deaths ~ 1", **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit()


def meshes(figure):
    return [ax.collections[0] for ax in figure.axes if ax.get_label() != "<colorbar>"]


def bars(figure):
    return [ax.get_ylabel() for ax in figure.axes if ax.get_label() == "<colorbar>"]


def ticks(axis):
    axis.figure.draw_without_rendering()
    low, high = axis.get_view_interval()
    labels = axis.get_ticklabels(which="both")
    shown = [x for x in labels if low <= x.get_position()[axis.axis_name == "y"] <= high]
    return [x.get_text() for x in shown if x.get_text()]


def test_each_population_has_a_map_of_square_cells_under_one_bar():
    res = fit(data=BOTH, formula="deaths ~ sex")
    figure = res.plot_residuals("map")
    figure.draw_without_rendering()
    assert bars(figure) == ["deviance residual"]
    for mesh, (sex, rows) in zip(meshes(figure), BOTH.groupby("sex"), strict=True):
        grid = rows.assign(r=res.resid_deviance).pivot(index="age", columns="year", values="r")
        assert mesh.axes.get_title() == sex
        assert_allclose(mesh.get_array(), grid)
        assert mesh.axes.bbox.width / mesh.axes.bbox.height == pytest.approx(15 / 20)
    ax = plt.subplots()[1]
    res.plot_residuals("map", ax=ax)
    assert ax.get_title() == "populations pooled"


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_maps_drawn_in_turn_share_the_widest_scale(layout):
    fits = [fit(), fit(mg.Gompertz, formula="deaths ~ age + I(year > 2010)"), fit()]
    reach = max(meshes(res.plot_residuals("map"))[0].get_clim()[1] for res in fits)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout=layout)
    for res, ax in zip(fits, axes, strict=True):
        res.plot_residuals("map", ax=ax)
    figure.draw_without_rendering()
    assert len(bars(figure)) == 1
    assert [mesh.get_clim() for mesh in meshes(figure)] == [(-reach, reach)] * 3


def test_a_map_leaves_missing_years_and_ages_empty():
    data = MEN.query("not 2003 <= year <= 2005 and age != 70")
    (mesh,) = meshes(fit(data=data).plot_residuals("map"))
    corners, empty = mesh.get_coordinates(), np.ma.getmaskarray(mesh.get_array())
    (column,), (row,) = (np.flatnonzero(empty.all(axis=axis)) for axis in (0, 1))
    assert_allclose(corners[0, column : column + 2, 0], [2002.5, 2005.5])
    assert_allclose(corners[row : row + 2, 0, 1], [69.5, 70.5])


def test_an_age_group_covers_its_own_ages(denmark):
    data = mg.regroup_ages(denmark.query("sex == 'male'"), "abridged", open_age=90)
    (mesh,) = meshes(fit(data=data).plot_residuals("map"))
    assert_allclose(mesh.get_coordinates()[:, 0, 1] + 0.5, [0, 1, *range(5, 100, 5)])


def test_smooth_surfaces_have_one_bar_for_each_quantity():
    figure = fit(mg.Smooth, BOTH, "deaths ~ sex + ps(age, year, segments=4, penalty=10)").plot()
    assert bars(figure) == ["death rate", "fall in the death rate, % a year"]
    women, _, men, _ = meshes(figure)
    assert women.get_clim() == men.get_clim() == (women.get_array().min(), men.get_array().max())


def test_the_link_is_a_straight_line_for_each_population():
    data = DENMARK.query("age >= 50")
    res = fit(mg.LinearLink, data, "deaths ~ sex")
    (ax,) = res.plot_link([60]).axes
    rates = (res.fittedvalues / data["exposure"])[data["age"] == 60]
    for sex, line in zip(["female", "male"], ax.lines[1::2], strict=True):
        own = data["sex"][rates.index] == sex
        wanted = np.polyfit(np.log(res.expectancy[sex]), np.log(rates[own]), 1)
        assert len(line.get_xdata()) == 2
        assert_allclose(np.polyfit(*np.log(line.get_data()), 1), wanted)
    assert all(text.isdigit() for text in ticks(ax.xaxis))


@pytest.mark.parametrize("steps", [2, 30, 100])
def test_log_scales_have_plain_numbers_and_years_are_whole(steps):
    (ax,) = fit().forecast(steps).plot("rate", age=70).axes
    rates = ticks(ax.yaxis)
    assert 3 <= len(rates) <= 10
    assert all(text.startswith("0.0") and len(text.lstrip("0.")) <= 2 for text in rates)
    assert all(1980 <= int(text) <= 2120 for text in ticks(ax.xaxis))


def test_a_common_piece_has_no_populations_colour():
    alpha, beta, *_ = fit(mg.LiLee, BOTH, population="sex").plot().axes
    assert len({line.get_color() for line in [*alpha.lines, *beta.lines]}) == 3


def test_the_users_settings_are_followed_and_never_changed():
    res, before = fit(), dict(mpl.rcParams)
    assert res.plot().axes[0].lines[0].get_color() == "#0072b2"
    res.plot_residuals()
    assert dict(mpl.rcParams) == before
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["k"])}):
        assert res.plot().axes[0].lines[0].get_color() == "k"
