"""Every kind of frame and index gives the numbers of a plain pandas frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortglm as mg
from tests.catalogue import EXAMPLES, OLD, fitted
from tests.samples.kinds import KINDS, pa, pl

MODELS = ["makeham by sex, exact", "brass", "li-lee"]
pytestmark = pytest.mark.filterwarnings("ignore:Repeated age-year cells")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_fits_any_frame(name, kind):
    res, right = EXAMPLES[name].build(KINDS[kind](EXAMPLES[name].data)).fit(), fitted(name)
    assert list(res.params.index) == list(right.params.index)
    assert_allclose(res.params, right.params, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", ["polars", "dictionary", "index of columns"])
def test_groups_tables_and_files_from_any_frame(kind, tmp_path):
    data, keywords = KINDS[kind](OLD), {"exposure": "exposure"}
    res, right = (
        mg.Gompertz.from_formula("deaths ~ age * sex", d, **keywords).fit() for d in (data, OLD)
    )
    res.save(tmp_path / "fit")
    for other in (res, mg.load(tmp_path / "fit")):
        assert_allclose(*(r.life_table().life_expectancy(65) for r in (other, right)))
    fits = [mg.fit_groups(mg.Gompertz, "deaths ~ age", d, "sex", **keywords) for d in (data, OLD)]
    assert_allclose(fits[0].params, fits[1].params)


@pytest.mark.parametrize("kind", ["polars", "arrow table", "arrow columns", "nullable"])
def test_nulls_are_missing_values(kind):
    gaps = OLD.assign(
        deaths=OLD.deaths.astype("Int64").mask(OLD.age == 70),
        exposure=OLD.exposure.mask(OLD.age == 71),
        sex=OLD.sex.mask(OLD.age == 72),
        band=(OLD.age // 20).astype("Int64").mask(OLD.age == 73),
        odd=(OLD.age % 2 == 1).astype("boolean").mask(OLD.age == 74),
    )
    formula = "deaths ~ age + sex + C(band) + odd"
    with pytest.warns(mg.DataWarning, match="Left out"):
        res = mg.Gompertz.from_formula(formula, KINDS[kind](gaps), exposure="exposure").fit()
    rest = gaps.dropna().astype({"deaths": int, "band": int, "odd": bool})
    right = mg.Gompertz.from_formula(formula, rest, exposure="exposure").fit()
    pd.testing.assert_series_equal(res.params, right.params)


def test_columns_without_labels_are_matched_by_position():
    data = OLD.iloc[::-1]
    other = KINDS["polars"](data.assign(const=1))
    right = mg.Gompertz.from_formula("deaths ~ age", data, exposure="exposure").fit().params
    for exposure in (other["exposure"], pa.array(data.exposure.to_numpy())):
        by_formula = mg.Gompertz.from_formula("deaths ~ age", data, exposure=exposure)
        assert_allclose(by_formula.fit().params, right)
    for deaths in (other["deaths"], data["deaths"]):
        res = mg.Gompertz(deaths, other["const", "age"], exposure=other["exposure"]).fit()
        assert_allclose(res.params[["const", "age"]], right)
    men = mg.Gompertz.from_formula("deaths ~ age", other, other["sex"] == "male", exposure=1e4)
    assert men.nobs == len(data) / 2


def test_polars_types_and_a_standard():
    frame = KINDS["polars"](OLD)
    typed = frame.with_columns(
        pl.col("sex").cast(pl.Enum(["male", "female"])),
        pl.col("exposure").cast(pl.Decimal(20, 6)),
        pl.col("age").cast(pl.UInt8),
        unused=pl.struct("age", "year"),
    )
    right = mg.Gompertz.from_formula("deaths ~ I(age**2) + sex", OLD, exposure="exposure").fit()
    res = mg.Gompertz.from_formula("deaths ~ I(age**2) + sex", typed.lazy(), exposure="exposure")
    assert_allclose(res.fit().params["sex[T.female]"], -right.params["sex[T.male]"], rtol=1e-6)
    res = mg.RelativeHazard.from_formula(
        "deaths ~ 1", frame, exposure="exposure", standard=frame["standard"]
    )
    ratio = OLD.deaths.sum() / (OLD.exposure @ OLD.standard)
    assert_allclose(np.exp(res.fit().params), ratio)


def test_the_users_frame_is_not_changed():
    data = KINDS["arrow columns"](OLD)
    before = data.copy()
    mg.Gompertz.from_formula("deaths ~ age + sex", data, exposure="exposure")
    pd.testing.assert_frame_equal(data, before)
