"""The plots draw the numbers that they claim to."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mortglm as mg


def drawn(ax, linestyle):
    lines = (line for line in ax.lines if line.get_linestyle() == linestyle)
    return [pd.Series(line.get_ydata(), line.get_xdata()).dropna() for line in lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_logit_plot(canada, men, fit_cohort):
    (ax,) = mg.plot_logit(canada, family="binomial").axes
    assert legend(ax) == ["female", "male"]
    points, line = drawn(ax, "None")[1], drawn(ax, "-")[1]
    assert_allclose(points.index, men["age"] + 0.5)
    assert_allclose(points, special.logit(-np.log1p(-men["deaths"] / men["exposure"])))
    assert_allclose(
        line, fit_cohort(mg.KannistoLogit, men, estimator="wls").predict(which="linear")
    )


def test_the_logit_plot_reports_rows_without_a_logit():
    data = pd.DataFrame({"age": [90, 95, 100, 105], "width": 5, "rate": [0, 0.3, 0.5, 1.1]})
    with pytest.warns(mg.DataWarning, match="rows 0, 3"):
        (ax,) = mg.plot_logit(data, deaths="rate", exposure=None).axes
    assert drawn(ax, "None")[0].to_dict() == pytest.approx({97.5: np.log(3 / 7), 102.5: 0})


def test_a_fit_is_extrapolated_with_its_band(old, fit):
    res, ax = fit(mg.PerksNLS, old, "deaths ~ age * sex"), plt.subplots()[1]
    assert res.plot({"sex": "male"}, alpha=0.1, ax=ax) is ax.figure
    men = old.query("sex == 'male'")
    assert_allclose(drawn(ax, "None")[0], men["deaths"] / men["exposure"])
    assert_allclose(drawn(ax, "-")[0], res.predict(men))
    last = res.get_prediction({"age": 120, "sex": "male"})
    assert drawn(ax, "--")[0][120.5] == pytest.approx(last.predicted.item())
    profiled = res.estimate("rate", age=120, at={"sex": "male"}).conf_int(0.1).iloc[0]
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 120.5, 1]), profiled, rtol=1e-4)
    assert legend(res.plot().axes[0]) == ["female", "male"]


def test_laws_overlaid_share_one_set_of_points(men, fit_cohort):
    fits = [fit_cohort(law, men) for law in (mg.Gompertz, mg.KannistoLogit)]
    (ax,) = mg.plot_laws(fits).axes
    assert legend(ax) == ["Gompertz", "KannistoLogit", "observed"]
    assert [len(points) for points in drawn(ax, "None")] == [20]
    for res, curve in zip(fits, drawn(ax, "-"), strict=True):
        assert_allclose(curve, res.predict())


def test_a_formula_that_cannot_extrapolate_is_drawn_over_its_ages(fit):
    res = fit(mg.Gompertz, mg.datasets.load_mesothelioma(), "deaths ~ bs(age, df=4) + period")
    with pytest.warns(mg.DataWarning, match="fitted ages only"):
        (ax,) = res.plot({"period": "1970-74"}).axes
    assert list(drawn(ax, "-")[0].index) == list(np.arange(27.5, 90, 5))
    assert "no deaths" in legend(ax)


def test_too_many_curves_ask_for_a_choice(denmark, fit):
    old = denmark.query("90 <= age <= 98")
    regions = pd.concat([old.assign(region="a"), old.assign(region="b")], ignore_index=True)
    res = fit(mg.Gompertz, regions, "deaths ~ age + year + sex + region")
    with pytest.raises(ValueError, match=r"at=\{.*'year': 2012"):
        res.plot()


def test_residual_panels(denmark, men, fit, fit_cohort):
    assert len(fit_cohort(mg.Gompertz, men).plot_residuals().axes) == 3
    data = denmark.query("sex == 'male' and 60 <= age < 70 and year > 2000")
    res = fit(mg.LeeCarterPoisson, data, "deaths ~ 1").model.fit(scale="X2")
    axes = res.plot_residuals(kind="pearson").axes
    scaled = res.resid_pearson / np.sqrt(res.scale)
    by_cohort = drawn(axes[2], "None")[0]
    assert_allclose(by_cohort.index, data["year"] - data["age"])
    assert_allclose(by_cohort, scaled)
    grid = data.assign(scaled=scaled).pivot(index="age", columns="year", values="scaled")
    assert_allclose(axes[5].collections[0].get_array(), grid)
    with pytest.raises(ValueError, match="against='age'"):
        res.plot_residuals(ax=plt.subplots()[1])


def test_uneven_age_groups_with_gaps_are_drawn_as_fitted(men, fit):
    res = fit(mg.Gompertz, men.query("age in [80, 85, 90, 95]").assign(width=[1, 2, 5, 5]))
    with pytest.warns(mg.DataWarning, match="differ in width"):
        (ax,) = res.plot().axes
    assert list(drawn(ax, "-")[0].index) == [80.5, 86, 92.5, 97.5]


def test_a_legend_names_a_covariate_that_is_a_number():
    lives = mg.datasets.load_channing_house().assign(male=lambda d: (d.sex == "male").astype(int))
    res = mg.Gompertz.from_records("died ~ age + male", lives).fit()
    assert legend(res.plot().axes[0])[:2] == ["male = 0", "male = 1"]
    assert "male = 1, fitted" in legend(res.plot_survival(by="male").axes[0])
