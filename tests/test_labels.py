"""A user's labels stay text in CSV, and in the legends and titles of plots."""

import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("ignore::mortglm.DataWarning")

DENMARK = mg.datasets.load_denmark().query("year >= 2001 and 70 <= age <= 81")
LABELS = {"female": "_other", "male": r"$5 \nonsense to $10"}
DATA = DENMARK.assign(band=DENMARK["sex"].astype(str).map(LABELS)).drop(columns="sex")
ONE_YEAR = DATA.query("year == 2012")


def fit(model, formula, data=DATA, **options):
    return model.from_formula(formula, data, exposure="exposure", **options).fit()


def read(text, **options):
    return [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), **options)]


@pytest.mark.parametrize("kind", ["summary", "summary2"])
@pytest.mark.parametrize("label", ["a, b", 'say "a"', "a\nb", "a\rb", "=1+1", "+a", "-a, b", "@a"])
def test_a_label_is_one_cell_of_text(label, kind):
    results = fit(mg.Gompertz, "deaths ~ age", ONE_YEAR)
    summary = getattr(results, kind)(xname=[label, "age"], yname=label, title=label)
    rows = read(summary.as_csv())
    shown = "'" + label if label[0] in "=+-@" else label
    assert rows[0] == [shown]
    assert sum(row.count(shown) for row in rows) == 3
    (estimates,) = [row for row in rows if len(row) == 7 and row[0] == shown]
    assert float(estimates[1]) == pytest.approx(results.params.iloc[0], abs=1e-4)  # negative


def test_notes_and_other_separators():
    summary = fit(mg.Smooth, "deaths ~ band + ps(age, penalty=10)", ONE_YEAR).summary()
    assert ["Formula: deaths ~ band + ps(age, penalty=10)"] in read(summary.as_csv())
    for separator in ",;\t":
        rows = read(summary.tables[2].as_csv(colsep=separator), delimiter=separator)
        assert [len(row) for row in rows] == [5, 5]


def lives():
    data = mg.datasets.load_channing_house()
    data = data.assign(band=data["sex"].astype(str).str.lower().map(LABELS)).drop(columns="sex")
    return mg.Gompertz.from_records("died ~ age + band", data).fit()


def backtest():
    model = mg.LeeCarter.from_formula("deaths ~ band", DATA, exposure="exposure")
    return mg.backtest(dict.fromkeys(LABELS.values(), model), origins=[2010], steps=2)


def laws():
    results = fit(mg.Gompertz, "deaths ~ age", ONE_YEAR)
    return mg.plot_laws(dict.fromkeys(LABELS.values(), results))


def decomposition():
    tables = mg.LifeTable.from_frame(ONE_YEAR, by="band")
    return tables.plot_decomposition(tables["_other"])


PLOTS = {
    "law": lambda: fit(mg.Gompertz, "deaths ~ age + band", ONE_YEAR).plot(),
    "laws": laws,
    "logit": lambda: mg.plot_logit(ONE_YEAR, by="band"),
    "residuals": lambda: fit(mg.LiLee, "deaths ~ 1", population="band").plot_residuals("age"),
    "survival": lambda: lives().plot_survival("band"),
    "surface": lambda: fit(mg.LiLee, "deaths ~ 1", population="band").plot(),
    "link": lambda: fit(mg.LinearLink, "deaths ~ 1", population="band").plot_link(),
    "maps": lambda: fit(mg.Smooth, "deaths ~ band + wh(age, year, penalty=100)").plot(),
    "windows": lambda: mg.stability(
        fit(mg.LiLee, "deaths ~ 1", population="band"), years=[(2003, None)]
    ).plot(),
    "back-test": lambda: backtest().plot(),
    "decomposition": decomposition,
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_shows_every_label_as_it_is(name):
    figure = PLOTS[name]()
    try:
        figure.draw_without_rendering()  # fails if Matplotlib reads a label as mathematics
        texts = [text.get_text().replace(r"\$", "$") for text in figure.findobj(Text)]
    finally:
        plt.close(figure)
    for label in LABELS.values():
        assert np.any([text.startswith(label) for text in texts]), label
